//! A stack that conditions on more rows, with the covariances that it has.

use std::sync::Arc;

use super::Stacked;
use super::growth::Growth;
use crate::data::{Outcomes, Records, Sample, noise_at};
use crate::model::budget::{Blocking, EXACT_ROWS};
use crate::predict::inputs::{Extended, Inputs, Others};
use crate::refine::{Estimates, Stack, State, Weight, unit_of_shares};
use crate::response::{Beliefs, Likelihood};
use crate::support::points::{Points, all_rows};
use crate::support::runtime::{Result, Runtime};

impl Stacked {
    /// With some new rows as pooled records. The `sample` has the training rows and then those.
    pub(super) fn with_rows(
        &self,
        runtime: &Runtime,
        inputs: &Inputs,
        others: &Others,
        sample: &Sample,
    ) -> Result<Extended> {
        let mut stack = self.stack.clone();
        let rows = self.training.len() as u32..sample.len() as u32;
        stack.records.splice(stack.pooled..stack.pooled, rows.clone());
        if !stack.firsts.is_empty() {
            stack.firsts.extend(rows);
        }
        if stack.others.dim() > 0 {
            let (wide, own) = (self.widened(inputs, others).table, inputs.table.dim());
            let more = Points::from_fn(wide.len(), stack.others.dim(), |row, at| wide.row(row)[own + at]);
            stack.others = stack.others.above(&more);
        }
        // Saved format 3 may have groups beyond its pool.
        stack.pooled =
            if inputs.groupings.is_empty() { stack.pooled + inputs.len() } else { stack.records.len() };
        self.grown(runtime, stack, Arc::new(self.training.followed_by(inputs)), sample)
    }

    /// With all the records pooled, as random effects need, since a group's effect rests on its own rows.
    pub fn with_all_records(&self, runtime: &Runtime, sample: &Sample) -> Result<Extended> {
        let stack = Stack { pooled: self.stack.records.len(), ..self.stack.clone() };
        self.grown(runtime, stack, self.training.clone(), sample)
    }

    /// The `stack` is this one with more pooled records, of which its members know nothing yet.
    fn grown(
        &self,
        runtime: &Runtime,
        mut stack: Stack,
        training: Arc<Inputs>,
        sample: &Sample,
    ) -> Result<Extended> {
        let stays_exact = self.stack.pooled <= stack.blocking.rows && stack.pooled <= EXACT_ROWS;
        let usual = Blocking::new(stack.pooled, sample.outcomes.functions, 1.0);
        stack.blocking = Blocking { rows: if stays_exact { stack.pooled } else { usual.rows }, ..usual };
        let pooled = self.pooled_sample(&mut stack, sample);
        let inputs =
            Self::new(stack.clone(), training, None, false).training_rows(&stack.records[..stack.pooled]);

        let counts = stack.counts.iter().copied().take(stack.pooled).collect();
        let growth = Growth {
            runtime,
            inputs: &inputs,
            sample: &pooled,
            evidence: &Outcomes { counts, ..pooled.outcomes.clone() },
            blocking: stack.blocking,
            unpooled: stack.records.len() - stack.pooled,
            // Saved format 3, whose blocks share no levels, kept the final variances outside its members.
            fits_variances: !self.stack.blocking.shares_levels,
            predicts_new_groups: stack.predicts_new_groups,
            // The blocks' errors would understate a member that predicts from neighbours.
            reweighs: stack.members.len() > 1
                && stack.records.len() > self.stack.records.len()
                && stack.members.iter().all(|member| member.neighbors == 0),
        };

        // The heaviest member comes first, and the others take its baseline.
        let mut order: Vec<usize> = (0..stack.members.len()).collect();
        order.sort_by(|&a, &b| stack.members[b].weight.mean.total_cmp(&stack.members[a].weight.mean));
        let mut estimates = Vec::new();
        let mut left_out = Vec::new();
        for &at in &order {
            let state = self.starting_state(runtime, at, &stack.likelihood, &inputs, &pooled)?;
            let grown = growth.condition(&self.stack.members[at], state, at == order[0])?;
            stack.members[at] = grown.member;
            stack.likelihood = grown.likelihood;
            estimates.push(grown.estimates);
            left_out.extend(grown.left_out);
        }
        if growth.reweighs {
            let weights = growth.weights(&stack.likelihood, left_out)?;
            self.reweigh(&mut stack, order.iter().copied().zip(weights));
        }
        let weights = order.iter().map(|&at| stack.members[at].weight);
        let estimates = Estimates::blend(&weights.zip(estimates).collect::<Vec<_>>());
        Ok(Extended { stack, estimates })
    }

    /// Moves the members towards the `weights` that all the rows give them. The first weights allowed for the luck
    /// of the first rows, so they keep a share: the square of those rows' share of all.
    fn reweigh(&self, stack: &mut Stack, weights: impl Iterator<Item = (usize, Weight)>) {
        let kept = (self.stack.records.len() as f64 / stack.records.len() as f64).powi(2);
        for (at, weight) in weights {
            let member = &mut stack.members[at];
            member.weight = weight.towards(member.weight, kept);
            if stack.others.dim() == 0 {
                member.weight_alone = member.weight;
            }
        }
    }

    /// The responses of the `stack`'s pooled records, each with the count of the rows that it stands for. The stack
    /// keeps those counts if they are evidence, and not mere shares of the mean.
    fn pooled_sample(&self, stack: &mut Stack, sample: &Sample) -> Sample {
        let first = |row: usize| stack.firsts.get(row).map_or(row, |&first| first as usize);
        // An added proportion turns the weights of a record's rows into trials, which may differ among them.
        let weight = |row: usize| noise_at(&sample.outcomes.weights, row);
        let count = |row: usize| sample.outcomes.count(row) * weight(row) / weight(first(row));
        let mut totals = vec![0.0; sample.len()];
        (0..sample.len()).for_each(|row| totals[first(row)] += count(row));
        let counts: Vec<f64> = stack.records.iter().map(|&row| totals[first(row as usize)]).collect();
        // A stack has no counts if each record was one row, and also if its counts were mere shares.
        let were_single = self.stack.records.iter().all(|&row| totals[first(row as usize)] == 1.0);
        let are_evidence = were_single || !self.stack.counts.is_empty();
        let records = Records { observations: stack.records.clone(), counts: counts.clone() };
        let unit =
            if are_evidence { 1.0 } else { unit_of_shares(&records, sample, self.training.table.dim() > 0) };

        let mut pooled = sample.subset(&stack.records[..stack.pooled]);
        for (noise, &row) in pooled.noise.iter_mut().zip(&stack.records) {
            // A copy has infinite noise, and may stand for its record all the same.
            *noise = sample.noise[first(row as usize)];
        }
        let has_counts = counts.iter().any(|&count| count != 1.0);
        pooled.outcomes.counts =
            counts.iter().take(if has_counts { stack.pooled } else { 0 }).map(|own| own / unit).collect();
        stack.counts = if are_evidence && has_counts { counts } else { Vec::new() };
        pooled
    }

    /// The cavities start from the old posterior: at its own records without each, and at the others as predicted.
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
        let mut beliefs: Beliefs = posterior.left_out(runtime, None, &[])?;
        for (beliefs, data) in beliefs.iter_mut().zip(&posterior.data).filter(|_| !pooled.is_gaussian()) {
            for (at, (belief, datum)) in beliefs.iter_mut().zip(data).enumerate() {
                *belief = belief.with_other_rows(*datum, pooled.outcomes.count(at));
            }
        }
        let fresh = old.by_blocks(&inputs.select(&all_rows(inputs.len())[self.stack.pooled..]))?;
        beliefs.iter_mut().zip(fresh).for_each(|(beliefs, more)| beliefs.extend(more));
        Ok(State::from_beliefs(old.member.process.clone(), likelihood.clone(), pooled, beliefs))
    }
}
