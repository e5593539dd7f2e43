//! A stack that also conditions on further rows, at the parameters that it has.

use std::sync::Arc;

use super::Stacked;
use crate::data::Sample;
use crate::model::budget::{EXACT_ROWS, POOLED_ROWS};
use crate::predict::inputs::{Inputs, Others};
use crate::refine::Stack;
use crate::support::points::Points;
use crate::support::runtime::{Result, Runtime};

/// The new rows' pseudo-data follow each other so often, unless they are under a tenth of all rows.
const SWEEPS: usize = 8;

impl Stacked {
    /// The `sample` has the new rows' responses, and they follow the training rows.
    pub(super) fn extend(
        &self,
        runtime: &Runtime,
        (inputs, others): (&Inputs, &Others),
        sample: &Sample,
    ) -> Result<Stack> {
        let (wide, count, old) = (self.widened(inputs, others), inputs.len(), self.training.len());
        let is_pooled = self.stack.pooled + count <= 2 * POOLED_ROWS;
        let first = if is_pooled { self.stack.pooled } else { self.stack.records.len() };
        let mut stack = self.with_records(first, is_pooled, &wide, sample);
        let training = Arc::new(self.training.followed_by(inputs));
        let groups =
            self.groups.as_ref().zip(sample.groups.as_ref()).map(|(old, new)| [&old[..], new].concat());
        let sweeps = if is_pooled && !stack.is_gaussian() && 10 * count > old { SWEEPS } else { 1 };
        // A member of blocks has no use for rows beyond the pool.
        for at in (0..stack.members.len()).filter(|&at| self.stack.members[at].data[0].len() >= first) {
            let indexed = self.member(runtime, at);
            let (features, mut beliefs) = (indexed.features(&wide), indexed.beliefs(&wide, None, true)?);
            let was_exact =
                indexed.posterior()?.partition.anchored.is_exact() || !indexed.member.solutions.is_empty();
            let solves =
                was_exact && is_pooled && stack.pooled > stack.blocking.rows && indexed.member.neighbors == 0;
            for sweep in 1..=sweeps {
                let member = &mut stack.members[at];
                let data = member.process.data_given(
                    runtime,
                    &stack.likelihood,
                    (&features, sample),
                    beliefs.clone(),
                )?;
                for (all, new) in member.data.iter_mut().zip(data) {
                    all.splice(first..first + if sweep == 1 { 0 } else { count }, new);
                }
                member.solutions.clear();
                if sweep < sweeps || solves {
                    let grown = Self::new(stack.clone(), training.clone(), groups.clone(), false);
                    let posterior = grown.posterior(runtime, &stack.members[at])?;
                    let found = posterior.left_out(runtime, None, &[])?;
                    for (old, new) in beliefs
                        .iter_mut()
                        .zip(&found)
                        .flat_map(|(old, all)| old.iter_mut().zip(&all[first..]))
                    {
                        *old = old.towards(*new, stack.likelihood.damping());
                    }
                    if sweep == sweeps {
                        let design = training.design.select(&stack.records[..stack.pooled]);
                        stack.members[at].solutions = posterior.solve(runtime, &design)?;
                    }
                }
            }
        }
        Ok(stack)
    }

    /// With the new rows as records from the place `first` on, as yet without their data.
    fn with_records(&self, first: usize, is_pooled: bool, wide: &Inputs, sample: &Sample) -> Stack {
        let (mut stack, own) = (self.stack.clone(), self.training.table.dim());
        let rows = self.training.len() as u32..(self.training.len() + wide.len()) as u32;
        if !stack.counts.is_empty() || !sample.outcomes.counts.is_empty() {
            stack.counts.resize(stack.records.len(), 1.0);
            stack.counts.splice(first..first, (0..wide.len()).map(|row| sample.outcomes.count(row)));
        }
        stack.records.splice(first..first, rows.clone());
        if !stack.firsts.is_empty() {
            stack.firsts.extend(rows);
        }
        if stack.others.dim() > 0 {
            let others =
                Points::from_fn(wide.len(), stack.others.dim(), |row, at| wide.table.row(row)[own + at]);
            stack.others = stack.others.above(&others);
        }
        if is_pooled {
            let stays_whole = stack.pooled <= stack.blocking.rows && stack.pooled + wide.len() <= EXACT_ROWS;
            stack.pooled += wide.len();
            stack.blocking.rows = stack.blocking.rows.max(if stays_whole { stack.pooled } else { 0 });
        }
        stack
    }
}
