//! A stack that conditions on more rows, with the covariances that it has.

use std::sync::Arc;

use super::Stacked;
use crate::data::{Estimate, Outcomes, Records, Sample};
use crate::model::budget::{Blocking, EXACT_ROWS};
use crate::predict::inputs::{Extended, Inputs, Others};
use crate::refine::{
    Estimates, Exact, Member, Observed, Posterior, Propagation, Stack, State, unit_of_shares,
};
use crate::response::{Beliefs, Likelihood};
use crate::support::points::{Points, all_rows};
use crate::support::runtime::{Result, Runtime};

/// The most sweeps of the pseudo-data.
const SWEEPS: usize = 20;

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
        stack.pooled += inputs.len();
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

        // The heaviest member comes first, and the others take its baseline.
        let mut order: Vec<usize> = (0..stack.members.len()).collect();
        order.sort_by(|&a, &b| stack.members[b].weight.mean.total_cmp(&stack.members[a].weight.mean));
        let evidence = Outcomes {
            counts: stack.counts.iter().copied().take(stack.pooled).collect(),
            ..pooled.outcomes.clone()
        };
        let mut estimates = Vec::new();
        for at in order {
            let old = &self.stack.members[at];
            let mut state = self.starting_state(runtime, at, &stack.likelihood, &inputs, &pooled)?;
            let features = old.process.features(&inputs.table, inputs.groupings.clone());
            let rows = all_rows(stack.pooled);
            let observed =
                Observed { features: &features, sample: &pooled, outcomes: &pooled.outcomes, rows: &rows };
            let propagation = Propagation {
                sweeps: SWEEPS,
                evidence: (estimates.is_empty() && stack.likelihood.family.has_baseline())
                    .then_some(&evidence),
                // Saved format 3 kept the final variances outside its members.
                fits_variances: !self.stack.blocking.shares_levels,
                fits_scale: false,
            };
            let posterior = Posterior::new(runtime, &mut state, observed, stack.blocking, propagation)?;
            let needs_solution = old.neighbors == 0 && !posterior.is_accurate(runtime)?;
            let exact = if needs_solution { posterior.solve(runtime)? } else { Exact::default() };
            let unpooled = if old.neighbors > 0 { stack.records.len() - stack.pooled } else { 0 };
            let with_unpooled =
                |(new, old): (&Vec<Estimate>, &Vec<Estimate>)| [new, &old[old.len() - unpooled..]].concat();
            let member = Member {
                data: posterior.data.iter().zip(&old.data).map(with_unpooled).collect(),
                beta: posterior.beta(&exact),
                solutions: exact.solutions,
                scaling: old.scaling.with_groups_of(&state.process),
                process: state.process,
                ..old.clone()
            };
            estimates.push((
                member.weight,
                Estimates::new(runtime, &member, stack.likelihood.family, &posterior, &features)?,
            ));
            stack.members[at] = member;
            stack.likelihood = state.likelihood;
        }
        Ok(Extended { stack, estimates: Estimates::blend(&estimates) })
    }

    /// The responses of the `stack`'s pooled records, each with the count of the rows that it stands for. The stack
    /// keeps those counts if they are evidence, and not mere shares of the mean.
    fn pooled_sample(&self, stack: &mut Stack, sample: &Sample) -> Sample {
        let first = |row: usize| stack.firsts.get(row).map_or(row, |&first| first as usize);
        let mut totals = vec![0.0; sample.len()];
        (0..sample.len()).for_each(|row| totals[first(row)] += sample.outcomes.count(row));
        let counts: Vec<f64> = stack.records.iter().map(|&row| totals[first(row as usize)]).collect();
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
