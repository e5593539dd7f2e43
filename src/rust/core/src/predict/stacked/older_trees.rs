//! What becomes of a stack's trees when rows are added. They learn nothing, while the processes do, so the left-out
//! errors of all the rows say how much of their share they still deserve.

use std::sync::Arc;

use super::Stacked;
use super::growth::Growth;
use crate::data::pick;
use crate::predict::inputs::{Extended, Inputs};
use crate::refine::{HeldOut, Stack, best_unordered_share};
use crate::support::runtime::Result;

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
        // The first rows' verdict keeps their part, so that one row more changes little.
        let first_part = (self.stack.rows() / stack.rows()).min(1.0);
        let kept = |deserved: f64| first_part + (1.0 - first_part) * deserved.min(1.0);

        let (runtime, places) = (growth.runtime, growth.checked());
        let mut stacked = Self::new(stack, training, groups, false);
        stacked.stack.trees.iter_mut().for_each(|trees| trees.linear_mean.beta.clone_from(&estimates.beta));
        let inputs = stacked.training_rows(&pick(&stacked.stack.records, &places));
        let processes = stacked.left_out_processes(runtime, &places, &inputs)?;
        let joined =
            |stacked: &Self| stacked.left_out_with_trees(runtime, &places, &inputs, processes.clone());
        let held_out = |forecast| HeldOut { forecast, optimism: 0.0 };

        if let Some(mut trees) = stacked.stack.trees.clone() {
            let rivals = vec![held_out(processes.clone()), held_out(joined(&stacked)?)];
            trees.shares = trees.shares.times(kept(growth.weights(&self.stack.likelihood, rivals)?[1].mean));
            trees.likelihood_of_processes = stacked.stack.likelihood.clone();
            estimates.noise *= trees.shares.noise;
            stacked.stack.trees = Some(trees);
            if !stacked.stack.is_gaussian() {
                let (outcomes, beliefs) = (growth.evidence.subset(&places), joined(&stacked)?.with_noise());
                stacked.stack.likelihood =
                    stacked.stack.likelihood.clone().settled(runtime, &outcomes, &beliefs)?;
            }
        }

        let ordered = held_out(joined(&stacked)?);
        let mut stack: Stack = stacked.stack;
        if let Some(unordered) = &mut stack.unordered {
            let links = unordered.grown.predict(runtime, &inputs.table, &stack.fills, &places)?;
            let best = growth
                .judged(&stack.likelihood, &places, vec![ordered], |own| best_unordered_share(own, &links))?;
            unordered.share *= kept(best.unwrap_or(0.0) / unordered.share);
        }
        Ok(Extended { stack, estimates })
    }
}
