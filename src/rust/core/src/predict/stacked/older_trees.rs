//! What becomes of a stack's trees when rows are added. They learn nothing, while the processes do, so the left-out
//! errors of all the rows say how much of their share they still deserve.

use std::sync::Arc;

use super::Stacked;
use super::growth::Growth;
use crate::data::pick;
use crate::predict::inputs::{Extended, Inputs};
use crate::refine::{Forecast, HeldOut, Stack, Stacking, best_unordered_share};
use crate::support::points::all_rows;
use crate::support::runtime::Result;

/// Differences between shares that are this small say nothing.
const SLIGHT_SHARE: f64 = 0.05;

impl Stacked {
    /// The `grown` stack has this one's trees, and the likelihood of its processes. It conditions on the `training` rows.
    pub(super) fn with_older_trees(
        &self,
        growth: &Growth,
        training: Arc<Inputs>,
        groups: Option<Vec<u32>>,
        grown: Extended,
    ) -> Result<Extended> {
        let Extended { stack, mut estimates } = grown;
        if stack.trees.is_none() && stack.unordered.is_none() {
            return Ok(Extended { stack, estimates });
        }
        let (runtime, places) = (growth.runtime, growth.checked());
        let of_first_rows = places.partition_point(|&place| (place as usize) < self.stack.pooled);
        // The share falls as far as the new rows lower what the trees deserve, so that one row more changes little.
        let kept = |deserved: &dyn Fn(usize) -> Result<f64>| -> Result<f64> {
            let at_first = if of_first_rows > 1 { deserved(of_first_rows)? } else { 1.0 };
            Ok(((deserved(places.len())? + SLIGHT_SHARE) / (at_first + SLIGHT_SHARE)).min(1.0))
        };
        let mut stacked = Self::new(stack, training, groups, false);
        stacked.stack.trees.iter_mut().for_each(|trees| trees.linear_mean.beta.clone_from(&estimates.beta));
        let inputs = stacked.training_rows(&pick(&stacked.stack.records, &places));
        let processes = stacked.left_out_processes(runtime, &places, &inputs)?;
        let joined =
            |stacked: &Self| stacked.left_out_with_trees(runtime, &places, &inputs, processes.clone());
        let first =
            |forecast: &Forecast, rows: usize| HeldOut { forecast: forecast.head(rows), optimism: 0.0 };

        if let Some(mut trees) = stacked.stack.trees.clone() {
            let with_trees = joined(&stacked)?;
            let deserved = |rows: usize| {
                let rivals = vec![first(&processes, rows), first(&with_trees, rows)];
                let weights =
                    growth.judged(growth.earlier, &places[..rows], rivals, |own| own.weights(|_| true));
                Ok(weights?[1].mean)
            };
            trees.shares = trees.shares.times(kept(&deserved)?);
            trees.likelihood_of_processes = stacked.stack.likelihood.clone();
            estimates.noise *= trees.shares.noise;
            stacked.stack.trees = Some(trees);
            if !stacked.stack.is_gaussian() {
                let (outcomes, beliefs) =
                    (growth.sample.outcomes_of_family(growth.evidence), joined(&stacked)?.with_noise());
                stacked.stack.likelihood =
                    stacked.stack.likelihood.clone().concluded(runtime, outcomes, &places, &beliefs)?;
            }
        }

        let ordered = joined(&stacked)?;
        let mut stack: Stack = stacked.stack;
        if let Some(unordered) = &mut stack.unordered {
            let links = unordered.grown.predict(runtime, &inputs.table, &stack.fills, &places)?;
            let deserved = |rows: usize| {
                let best = |own: &Stacking| best_unordered_share(own, &links.select(&all_rows(rows)));
                let fits = vec![first(&ordered, rows)];
                Ok(growth.judged(&stack.likelihood, &places[..rows], fits, best)?.unwrap_or(0.0))
            };
            unordered.share *= kept(&deserved)?;
        }
        Ok(Extended { stack, estimates })
    }
}
