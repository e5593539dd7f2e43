//! A stack that conditions on more rows, with the covariances that it has.

use std::sync::Arc;

use super::Stacked;
use super::growth::Growth;
use super::member::Needed;
use crate::data::{Column, Covariates, Family, Outcomes, Records, Repeats, Sample, noise_at, pick};
use crate::model::budget::{Blocking, CHECKED_ROWS, EXACT_ROWS, Sampling};
use crate::predict::inputs::{Extended, Inputs, Others};
use crate::refine::{Estimates, HeldOut, Member, Stack, State, Weight, unit_of_shares};
use crate::response::{Beliefs, Likelihood};
use crate::support::points::{Points, all_rows};
use crate::support::random::scattered;
use crate::support::runtime::{Result, Runtime};

/// The most members that a fit has beside its drawn ones.
const FITTED_MEMBERS: usize = 4;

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
        let adjusted = stack
            .adjustment
            .as_ref()
            .map(|own| own.widened(sample, &training.table.clone().beside(&stack.others)));
        let sample = adjusted.as_ref().unwrap_or(sample);
        let stays_exact = self.stack.pooled <= stack.blocking.rows && stack.pooled <= EXACT_ROWS;
        let usual = Blocking::new(stack.pooled, sample.outcomes.functions, 1.0);
        stack.blocking = Blocking { rows: if stays_exact { stack.pooled } else { usual.rows }, ..usual };
        let has_shares = has_shares(runtime, &training.table, &stack.others, sample)?;
        let pooled = self.pooled_sample(&mut stack, sample, has_shares);
        if let Some(trees) = &self.stack.trees {
            stack.likelihood = trees.likelihood_of_processes.clone();
        }
        let unconditioned = Self::new(stack.clone(), training.clone(), None, false);
        if stack.records.len() > self.stack.records.len() && self.may_append(&pooled) {
            let new = all_rows(stack.pooled).split_off(self.stack.pooled);
            let inputs = unconditioned.training_rows(&pick(&stack.records, &new));
            if let Some(stack) = self.appended(runtime, &stack, &inputs, &pooled.subset(&new))? {
                return Ok(Extended { stack, estimates: Estimates::default() });
            }
        }
        stack.drift = None;
        let inputs = unconditioned.training_rows(&stack.records[..stack.pooled]);

        let mut earlier = self.stack.likelihood.clone();
        if pooled.outcomes.family == Family::Survival {
            stack.likelihood = self.with_new_grid(runtime, &inputs, &pooled)?;
            earlier = stack.likelihood.clone();
        }

        let counts = stack.counts.iter().copied().take(stack.pooled).collect();
        let growth = Growth {
            runtime,
            earlier: &earlier,
            inputs: &inputs,
            sample: &pooled,
            evidence: &Outcomes { counts, ..pooled.outcomes.clone() },
            blocking: stack.blocking,
            unpooled: stack.records.len() - stack.pooled,
            // Saved format 3, whose blocks share no levels, kept the final variances outside its members.
            fits_variances: !self.stack.blocking.shares_levels,
            predicts_new_groups: stack.predicts_new_groups,
            // Members are weighed by the errors of their blocks, which would be unfair to one that the fit has chosen
            // for its neighbours. One that only now gets neighbours is weighed like the others, as the fit does at first.
            reweighs: stack.members.len() > 1
                && stack.records.len() > self.stack.records.len()
                && stack.members.iter().all(|member| member.neighbors == 0),
        };

        // The heaviest member comes first, and the others take its baseline.
        let mut order = self.affordable_members(&growth)?;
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
        if order.len() < stack.members.len() {
            keep_members(&mut stack, &order);
            // The members now stand in the order of their estimates.
            order = (0..order.len()).collect();
        }
        let weights = order.iter().map(|&at| stack.members[at].weight);
        let mut estimates = Estimates::blend(&weights.zip(estimates).collect::<Vec<_>>());
        let has_shares = has_shares || pooled.outcomes.are_shares;
        stack.fit_sandwich(
            runtime,
            &pooled,
            has_shares,
            (&inputs.table, training.table.dim()),
            &mut estimates,
        )?;
        let mut grown =
            self.with_older_trees(&growth, training, sample.groups.clone(), Extended { stack, estimates })?;
        grown.estimates.keep_first(self.training.design.dim());
        Ok(grown)
    }

    /// Added times bring knots of their own. This is the baseline on their grid that suits the heaviest member as it stands.
    fn with_new_grid(&self, runtime: &Runtime, inputs: &Inputs, pooled: &Sample) -> Result<Likelihood> {
        let weight = |at: &usize| self.stack.members[*at].weight.mean;
        let heaviest =
            (0..self.stack.members.len()).max_by(|a, b| weight(a).total_cmp(&weight(b))).unwrap_or(0);
        let State { likelihood, cavities, .. } =
            self.starting_state(runtime, heaviest, &Likelihood::of(&pooled.outcomes), inputs, pooled)?;
        likelihood.settled(runtime, &pooled.outcomes, &cavities)
    }

    /// The members that the grown pool can afford. Those stay whose weights, times the likelihood that they gave the new
    /// rows, are largest; and so does the one that predicts most where only the chosen columns are at hand.
    fn affordable_members(&self, growth: &Growth) -> Result<Vec<usize>> {
        let (members, rows) = (&self.stack.members, growth.inputs.len());
        let most = FITTED_MEMBERS + Sampling::new(rows, growth.sample.outcomes.functions).members();
        let mut order: Vec<usize> = (0..members.len()).collect();
        if members.len() <= most || rows == self.stack.pooled {
            return Ok(order);
        }
        let new = all_rows(rows).split_off(self.stack.pooled);
        let new = pick(&new, &scattered(new.len(), CHECKED_ROWS));
        let inputs = growth.inputs.select(&new);
        let fit = |at: usize| {
            let forecast = self.member(growth.runtime, at).forecast(&inputs, None, Needed::Variances)?;
            Ok(HeldOut { forecast, optimism: 0.0 })
        };
        let fits = order.iter().map(|&at| fit(at)).collect::<Result<_>>()?;
        let logliks = growth.logliks(growth.earlier, &new, fits)?;
        let alone = |at: &usize| members[*at].weight_alone.mean;
        let needed = order
            .iter()
            .copied()
            .max_by(|a, b| alone(a).total_cmp(&alone(b)))
            .filter(|_| self.stack.others.dim() > 0);
        let merit = |at: usize| {
            if Some(at) == needed { f64::INFINITY } else { members[at].weight.mean.ln() + logliks[at] }
        };
        order.sort_by(|&a, &b| merit(b).total_cmp(&merit(a)));
        order.truncate(most);
        Ok(order)
    }

    /// Moves the members towards the `weights` that all the rows give them. The first weights allowed for the luck
    /// of the first rows, so they keep a share: the square of those rows' share of all.
    fn reweigh(&self, stack: &mut Stack, weights: impl Iterator<Item = (usize, Weight)>) {
        let kept = (self.stack.rows() / stack.rows()).min(1.0).powi(2);
        let needs_others = stack.members.iter().any(|member| member.weight_alone != member.weight);
        for (at, weight) in weights {
            let member = &mut stack.members[at];
            member.weight = weight.towards(member.weight, kept);
            if !needs_others {
                member.weight_alone = member.weight;
            }
        }
    }

    /// The responses of the `stack`'s pooled records, each with the count of the rows that it stands for. The stack
    /// keeps the counts that are evidence. Where the `sample` `has_shares`, a weight is no evidence of more than one row.
    fn pooled_sample(&self, stack: &mut Stack, sample: &Sample, has_shares: bool) -> Sample {
        let first = |row: usize| stack.firsts.get(row).map_or(row, |&first| first as usize);
        // Binomial weights are counts of rows until a proportion is added, and are then trials. A row of the same record
        // with more trials than its first counts for so many more.
        let weight = |row: usize| noise_at(&sample.outcomes.weights, row);
        let count = |row: usize| sample.outcomes.count(row) * weight(row) / weight(first(row));
        let of_records = |records: &[u32], term: &dyn Fn(usize) -> f64| -> Vec<f64> {
            let mut totals = vec![0.0; sample.len()];
            (0..sample.len()).for_each(|row| totals[first(row)] += term(row));
            records.iter().map(|&row| totals[first(row as usize)]).collect()
        };
        let counts = of_records(&stack.records, &count);
        // A stack without counts either had one row in each record, or had shares, and then the added counts are shares too.
        let were_single = of_records(&self.stack.records, &count).iter().all(|&count| count == 1.0);
        let were_evidence = were_single || !self.stack.counts.is_empty();
        let has_process = self.training.table.dim() > 0;
        let (evidence, unit) = match (were_evidence, has_shares) {
            (true, false) => (counts.clone(), 1.0),
            // Rows that tied by chance are still independent, though they share a record.
            (true, true) => {
                let rows = Repeats::NONE.records(&sample.outcomes, &all_rows(sample.len()));
                (of_records(&stack.records, &|_| 1.0), unit_of_shares(&rows, sample, has_process))
            }
            (false, _) => {
                let records = Records { observations: stack.records.clone(), counts: counts.clone() };
                (Vec::new(), unit_of_shares(&records, sample, has_process))
            }
        };

        let mut pooled = sample.subset(&stack.records[..stack.pooled]);
        for (noise, &row) in pooled.noise.iter_mut().zip(&stack.records) {
            // A copy has infinite noise, and may stand for its record all the same.
            *noise = sample.noise[first(row as usize)];
        }
        let has_counts = counts.iter().any(|&count| count != 1.0);
        pooled.outcomes.counts =
            counts.iter().take(if has_counts { stack.pooled } else { 0 }).map(|own| own / unit).collect();
        stack.counts = if evidence.iter().any(|&count| count != 1.0) { evidence } else { Vec::new() };
        pooled.outcomes.are_shares = stack.counts.is_empty();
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

/// Whether a fit would take the `sample`'s weights for shares, as far as the columns that a stack keeps can tell.
fn has_shares(runtime: &Runtime, chosen: &Points, others: &Points, sample: &Sample) -> Result<bool> {
    if sample.outcomes.counts.is_empty() {
        return Ok(false);
    }
    let columns: Vec<Vec<f64>> =
        [chosen, others].into_iter().flat_map(|table| (0..table.dim()).map(|at| table.column(at))).collect();
    let covariates = Covariates::new(columns.iter().map(|values| Column::Double(values)).collect());
    let sample = Sample { rows: all_rows(sample.len()), ..sample.clone() };
    Ok(!Repeats::find(runtime, &covariates, &sample)?.are_evidence)
}

/// Leaves the `stack` with these members, in this order, and their weights with a sum of one.
fn keep_members(stack: &mut Stack, kept: &[usize]) {
    stack.members = kept.iter().map(|&at| stack.members[at].clone()).collect();
    let kinds: [fn(&mut Member) -> &mut Weight; 2] = [|own| &mut own.weight, |own| &mut own.weight_alone];
    for of in kinds {
        let weights: Vec<Weight> = stack.members.iter_mut().map(|member| *of(member)).collect();
        let means: f64 = weights.iter().map(|weight| weight.mean).sum();
        let variances: f64 = weights.iter().map(|weight| weight.variance).sum();
        for (member, Weight { mean, variance }) in stack.members.iter_mut().zip(weights) {
            let variance = if variances > 0.0 { variance / variances } else { mean / means };
            *of(member) = Weight { mean: mean / means, variance };
        }
    }
}
