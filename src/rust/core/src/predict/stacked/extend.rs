//! Conditions a stack on more rows, with the kernels that it has. This serves rows that a user adds to a fit, and the
//! last step of a fit with groups.
//!
//! A stack is a weighted mean of fitted processes, its *members*. Their posteriors condition on the *pool*, the first
//! of the stack's *records* (distinct training rows). When the pool grows:
//!
//! 1. The responses of the grown pool are gathered, each with the count of rows that it stands for (`counts.rs`).
//! 2. A few rows beside many are merely appended, and that is all (`append.rs`).
//! 3. Otherwise each member gets new pseudo-data, a new posterior and new estimates (`growth.rs`).
//! 4. The members' weights follow their errors, and members that more rows make too dear are dropped (`reweigh.rs`).
//! 5. The sandwich estimator is fitted again, and any trees lose the share that they no longer earn (`older_trees.rs`).
//!
//! In the methods here `self` is the stack as it was, and `stack` is the one that is being made.

use std::sync::Arc;

use super::counts::weights_are_shares;
use super::growth::{BaselineRole, Growth};
use super::indexed::Stacked;
use super::reweigh::keep_members;
use crate::data::{Family, Outcomes, Sample, pick};
use crate::model::budget::{Blocking, EXACT_ROWS};
use crate::predict::inputs::{Inputs, Others};
use crate::predict::questions::Extended;
use crate::refine::{Estimates, Stack, State};
use crate::response::{Beliefs, Likelihood};
use crate::support::points::{Points, all_rows};
use crate::support::runtime::{Result, Runtime};

impl Stacked {
    /// Adds some new rows to the end of the pool, each as a record of its own. The `sample` has the responses of the
    /// training rows and then those of the new rows.
    pub(super) fn with_rows(
        &self,
        runtime: &Runtime,
        inputs: &Inputs,
        others: &Others,
        sample: &Sample,
    ) -> Result<Extended> {
        let mut stack = self.stack.clone();
        let new_rows = self.training.len() as u32..sample.len() as u32;
        stack.records.splice(stack.pooled..stack.pooled, new_rows.clone());
        if !stack.firsts.is_empty() {
            stack.firsts.extend(new_rows);
        }
        if stack.others.dim() > 0 {
            let table = self.widened(inputs, others).table;
            let chosen = inputs.table.dim();
            let new_others =
                Points::from_fn(table.len(), stack.others.dim(), |row, at| table.row(row)[chosen + at]);
            stack.others = stack.others.above(&new_others);
        }
        // Random effects need every record in the pool, which a stack of saved format 3 may not have had.
        stack.pooled =
            if inputs.groupings.is_empty() { stack.pooled + inputs.len() } else { stack.records.len() };
        self.grown(runtime, stack, Arc::new(self.training.followed_by(inputs)), sample)
    }

    /// Takes all the records into the pool. Random effects need this, since a group's effect rests on its own rows.
    pub fn with_all_records(&self, runtime: &Runtime, sample: &Sample) -> Result<Extended> {
        let stack = Stack { pooled: self.stack.records.len(), ..self.stack.clone() };
        self.grown(runtime, stack, self.training.clone(), sample)
    }

    /// Completes a `stack` that is a copy of this one with a larger pool, of which its members know nothing yet.
    /// `training` and `sample` describe all its training rows.
    fn grown(
        &self,
        runtime: &Runtime,
        mut stack: Stack,
        training: Arc<Inputs>,
        sample: &Sample,
    ) -> Result<Extended> {
        // The members' design includes the columns that the fit added to the linear mean.
        let adjusted = stack
            .adjustment
            .as_ref()
            .map(|adjustment| adjustment.widened(sample, &training.table.clone().beside(&stack.others)));
        let sample = adjusted.as_ref().unwrap_or(sample);
        stack.blocking = self.blocking_for(stack.pooled, sample.outcomes.functions);
        let has_shares = weights_are_shares(runtime, &training.table, &stack.others, sample)?;
        let pooled = self.count_pooled_rows(&mut stack, sample, has_shares);
        // The members are conditioned without the trees, so they need the dispersion or baseline that suits them alone.
        if let Some(trees) = &self.stack.trees {
            stack.likelihood = trees.likelihood_of_processes.clone();
        }

        // This view only reads rows, since its members do not fit its pool yet.
        let unconditioned = Self::unguarded(stack.clone(), training.clone(), None);
        if self.may_append(&stack, &pooled) {
            let new = all_rows(stack.pooled).split_off(self.stack.pooled);
            let inputs = unconditioned.training_rows(&pick(&stack.records, &new));
            if let Some(stack) = self.appended(runtime, &stack, &inputs, &pooled.subset(&new))? {
                return Ok(Extended { stack, estimates: None });
            }
        }

        // All the pseudo-data are renewed below, which ends any drift from appended rows.
        stack.drift = None;
        let inputs = unconditioned.training_rows(&stack.records[..stack.pooled]);
        let mut earlier_likelihood = self.stack.likelihood.clone();
        if pooled.outcomes.family == Family::Survival {
            stack.likelihood = self.baseline_on_new_grid(runtime, &inputs, &pooled)?;
            earlier_likelihood = stack.likelihood.clone();
        }
        let counts = stack.counts.iter().copied().take(stack.pooled).collect();
        let growth = Growth {
            runtime,
            earlier_likelihood: &earlier_likelihood,
            inputs: &inputs,
            sample: &pooled,
            evidence: &Outcomes { counts, ..pooled.outcomes.clone() },
            blocking: stack.blocking,
            unpooled: stack.records.len() - stack.pooled,
            // Saved format 3, whose blocks share no levels, kept the random effects' final variances outside its
            // members, so they are fitted again.
            fits_variances: !self.stack.blocking.shares_levels,
            predicts_new_groups: stack.predicts_new_groups,
            reweighs: self.should_reweigh(&stack),
        };
        let mut estimates = self.condition_members(&growth, &mut stack)?;

        let has_sampling_weights = has_shares || pooled.outcomes.are_shares;
        stack.fit_sandwich(
            runtime,
            &pooled,
            has_sampling_weights,
            (&inputs.table, training.table.dim()),
            &mut estimates,
        )?;
        let stack = self.with_older_trees(&growth, training, sample.groups.clone(), stack, &mut estimates)?;
        // Only the coefficients of the caller's own design are reported.
        estimates.keep_first(self.training.design.dim());
        Ok(Extended { stack, estimates: Some(estimates) })
    }

    /// Returns whether the `grown` stack has rows that this one lacks, and does not merely pool more of the same.
    pub(super) fn gains_records(&self, grown: &Stack) -> bool {
        grown.records.len() > self.stack.records.len()
    }

    /// Returns the sizes of the posteriors' blocks for a pool of `pooled` records. A posterior that was exact, in one
    /// block, stays so up to `EXACT_ROWS`.
    fn blocking_for(&self, pooled: usize, functions: usize) -> Blocking {
        let stays_exact = self.stack.pooled <= self.stack.blocking.rows && pooled <= EXACT_ROWS;
        let usual = Blocking::new(pooled, functions, 1.0);
        Blocking { rows: if stays_exact { pooled } else { usual.rows }, ..usual }
    }

    /// Conditions the `stack`'s members on the grown pool, renews their weights, and drops any that it cannot afford.
    /// Returns the weighted mean of the remaining members' estimates.
    fn condition_members(&self, growth: &Growth, stack: &mut Stack) -> Result<Estimates> {
        // The heaviest member comes first and fits any baseline, which the others then take as it is.
        let mut order = self.affordable_members(growth)?;
        order.sort_by(|&a, &b| stack.members[b].weight.mean.total_cmp(&stack.members[a].weight.mean));
        let mut estimates = Vec::new();
        let mut left_out = Vec::new();
        for &at in &order {
            let state =
                self.starting_state(growth.runtime, at, &stack.likelihood, growth.inputs, growth.sample)?;
            let role = if at == order[0] { BaselineRole::Fits } else { BaselineRole::Holds };
            let grown = growth.condition(&self.stack.members[at], state, role)?;
            stack.members[at] = grown.member;
            stack.likelihood = grown.likelihood;
            estimates.push(grown.estimates);
            left_out.extend(grown.left_out);
        }
        if growth.reweighs {
            let weights = growth.weights(&stack.likelihood, left_out)?;
            self.reweigh(stack, order.iter().copied().zip(weights));
        }
        if order.len() < stack.members.len() {
            keep_members(stack, &order);
            // The kept members stand in the same order as their estimates.
            order = (0..order.len()).collect();
        }
        let weights = order.iter().map(|&at| stack.members[at].weight);
        Ok(Estimates::blend(&weights.zip(estimates).collect::<Vec<_>>()))
    }

    /// Added times bring knots of their own, so the old baseline hazard does not fit the `pooled` sample's grid. This
    /// fits a baseline on that grid to the beliefs of the heaviest member, as that member stands.
    fn baseline_on_new_grid(
        &self,
        runtime: &Runtime,
        inputs: &Inputs,
        pooled: &Sample,
    ) -> Result<Likelihood> {
        let weight = |at: &usize| self.stack.members[*at].weight.mean;
        let heaviest =
            (0..self.stack.members.len()).max_by(|a, b| weight(a).total_cmp(&weight(b))).unwrap_or(0);
        let State { likelihood, cavities, .. } =
            self.starting_state(runtime, heaviest, &Likelihood::of(&pooled.outcomes), inputs, pooled)?;
        likelihood.settled(runtime, &pooled.outcomes, &cavities)
    }

    /// Returns the state from which a member's expectation propagation starts on the grown pool.
    ///
    /// The state holds a *cavity* for each record, which is the belief about it from all the other rows. The old
    /// posterior gives those: an old record is left out of it, and a new record is predicted from it.
    fn starting_state(
        &self,
        runtime: &Runtime,
        member: usize,
        likelihood: &Likelihood,
        inputs: &Inputs,
        pooled: &Sample,
    ) -> Result<State> {
        let old = self.member(runtime, member);
        let posterior = old.posterior()?;
        let mut cavities: Beliefs = posterior.left_out(runtime, None, &[])?;
        if !pooled.is_gaussian() {
            // A record may stand for several rows, and its cavity leaves out only one of them.
            for (cavities, data) in cavities.iter_mut().zip(&posterior.data) {
                for (at, (cavity, datum)) in cavities.iter_mut().zip(data).enumerate() {
                    *cavity = cavity.with_other_rows(*datum, pooled.outcomes.count(at));
                }
            }
        }
        let of_new_records = old.by_blocks(&inputs.select(&all_rows(inputs.len())[self.stack.pooled..]))?;
        cavities.iter_mut().zip(of_new_records).for_each(|(cavities, more)| cavities.extend(more));
        Ok(State::from_beliefs(old.member.process.clone(), likelihood.clone(), pooled, cavities))
    }
}
