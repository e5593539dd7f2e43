//! What becomes of a stack's boosted trees when rows are added.
//!
//! The trees are not grown further, while the processes learn from the new rows. So the trees' *share* of the
//! prediction should fall. Left-out errors give the share that the trees deserve beside the grown processes, once on
//! the old rows and once on all the rows. The trees' share is multiplied by the ratio of the second to the first, and
//! never rises. One more row thus changes little.

use std::sync::Arc;

use super::growth::Growth;
use super::indexed::Stacked;
use crate::data::pick;
use crate::predict::inputs::Inputs;
use crate::refine::{Estimates, Forecast, HeldOut, Stack, Stacking, best_unordered_share};
use crate::support::points::all_rows;
use crate::support::runtime::Result;

/// This much is added to both deserved shares before their ratio is taken, since differences between very small shares
/// say nothing.
const SLIGHT_SHARE: f64 = 0.05;

/// The records (distinct training rows) on which the trees are judged, with the old ones first.
struct CheckedRecords<'a> {
    growth: &'a Growth<'a>,
    /// Their places among the grown stack's records.
    places: Vec<u32>,
    /// How many of them the processes conditioned on before the stack grew.
    old_count: usize,
    inputs: Inputs,
    /// The grown processes' forecast of each when it is left out.
    processes: Forecast,
}

impl Stacked {
    /// Lowers the trees' shares in a grown `stack`, which still has this stack's trees and has the likelihood of its
    /// processes alone. `training` and `groups` describe all its training rows.
    pub(super) fn with_older_trees(
        &self,
        growth: &Growth,
        training: Arc<Inputs>,
        groups: Option<Vec<u32>>,
        stack: Stack,
        estimates: &mut Estimates,
    ) -> Result<Stack> {
        if stack.trees.is_none() && stack.unordered.is_none() {
            return Ok(stack);
        }
        let mut stacked = Self::unguarded(stack, training, groups);
        // The trees are set against the processes less their linear mean, whose coefficients have changed.
        if let Some(trees) = &mut stacked.stack.trees {
            trees.linear_mean.beta.clone_from(&estimates.beta);
        }
        let places = growth.checked();
        let old_count = places.partition_point(|&place| (place as usize) < self.stack.pooled);
        let inputs = stacked.training_rows(&pick(&stacked.stack.records, &places));
        let processes = stacked.left_out_processes(growth.runtime, &places, &inputs)?;
        let checked = CheckedRecords { growth, places, old_count, inputs, processes };
        checked.lower_shares_of_trees(&mut stacked, estimates)?;
        checked.lower_share_of_unordered_trees(&mut stacked)?;
        Ok(stacked.stack)
    }
}

impl CheckedRecords<'_> {
    /// Returns the left-out forecast with the trees at the shares that they have in `stacked`.
    fn with_trees(&self, stacked: &Stacked) -> Result<Forecast> {
        stacked.left_out_with_trees(self.growth.runtime, &self.places, &self.inputs, self.processes.clone())
    }

    /// Returns the factor on the trees' share. `deserved` gives the share that they earn on a given number of the first
    /// records.
    fn kept_fraction(&self, deserved: impl Fn(usize) -> Result<f64>) -> Result<f64> {
        let on_old = if self.old_count > 1 { deserved(self.old_count)? } else { 1.0 };
        let on_all = deserved(self.places.len())?;
        Ok(((on_all + SLIGHT_SHARE) / (on_old + SLIGHT_SHARE)).min(1.0))
    }

    /// Lowers the shares of any trees on the scale of the linear predictor. The noise, or the family's dispersion or
    /// baseline, is then made to suit the stack with those trees.
    fn lower_shares_of_trees(&self, stacked: &mut Stacked, estimates: &mut Estimates) -> Result<()> {
        let Some(mut trees) = stacked.stack.trees.clone() else { return Ok(()) };
        let growth = self.growth;
        let with_trees = self.with_trees(stacked)?;
        // The trees deserve the stacking weight of the forecast with them, against the forecast without.
        let deserved = |count: usize| {
            let rivals = vec![first_rows(&self.processes, count), first_rows(&with_trees, count)];
            let weigh = |stacking: &Stacking| stacking.weights(|_| true);
            let weights = growth.judged(growth.earlier_likelihood, &self.places[..count], rivals, weigh)?;
            Ok(weights[1].mean)
        };
        trees.shares = trees.shares.times(self.kept_fraction(deserved)?);
        trees.likelihood_of_processes = stacked.stack.likelihood.clone();
        estimates.noise *= trees.shares.noise;
        stacked.stack.trees = Some(trees);
        if !stacked.stack.is_gaussian() {
            let outcomes = growth.sample.outcomes_of_family(growth.evidence);
            let beliefs = self.with_trees(stacked)?.with_noise();
            stacked.stack.likelihood = stacked.stack.likelihood.clone().settled_on_rows(
                growth.runtime,
                outcomes,
                &self.places,
                &beliefs,
            )?;
        }
        Ok(())
    }

    /// Lowers the share of any trees that treat ordered classes as unordered. They are set against all the rest of the
    /// stack, so the other trees' shares must have been settled.
    fn lower_share_of_unordered_trees(&self, stacked: &mut Stacked) -> Result<()> {
        let ordered = self.with_trees(stacked)?;
        let stack = &mut stacked.stack;
        let Some(unordered) = &mut stack.unordered else { return Ok(()) };
        let links =
            unordered.grown.predict(self.growth.runtime, &self.inputs.table, &stack.fills, &self.places)?;
        let deserved = |count: usize| {
            let best_share =
                |stacking: &Stacking| best_unordered_share(stacking, &links.select(&all_rows(count)));
            let fits = vec![first_rows(&ordered, count)];
            Ok(self.growth.judged(&stack.likelihood, &self.places[..count], fits, best_share)?.unwrap_or(0.0))
        };
        unordered.share *= self.kept_fraction(deserved)?;
        Ok(())
    }
}

/// Returns a left-out `forecast`'s first `count` rows, as a rival in stacking.
fn first_rows(forecast: &Forecast, count: usize) -> HeldOut {
    HeldOut { forecast: forecast.head(count), optimism: 0.0 }
}
