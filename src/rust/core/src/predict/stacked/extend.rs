//! A stack that conditions on more rows, with the covariances that it has.

use std::sync::Arc;

use rand::SeedableRng;

use super::Stacked;
use crate::data::{Estimate, Outcomes, Records, Sample, noise_at};
use crate::model::budget::{Blocking, CHECKED_ROWS, EXACT_ROWS, MATRIX_BYTES};
use crate::predict::inputs::{Extended, Inputs, Others};
use crate::refine::{
    Estimates, Exact, HeldOut, Member, Neighbors, Observed, Posterior, Process, Propagation, Stack, Stacking,
    State, Weight, may_gain_by_neighbors, unit_of_shares,
};
use crate::response::{Beliefs, Glm, Likelihood};
use crate::support::points::{Points, all_rows};
use crate::support::random::{Random, scattered};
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

        // The heaviest member comes first, and the others take its baseline.
        let mut order: Vec<usize> = (0..stack.members.len()).collect();
        order.sort_by(|&a, &b| stack.members[b].weight.mean.total_cmp(&stack.members[a].weight.mean));
        let evidence = Outcomes {
            counts: stack.counts.iter().copied().take(stack.pooled).collect(),
            ..pooled.outcomes.clone()
        };
        let checked = scattered(stack.pooled, CHECKED_ROWS);
        let groups = pooled.groups.as_deref().filter(|_| stack.predicts_new_groups);
        let may_reweigh = order.len() > 1
            && stack.records.len() > self.stack.records.len()
            && stack.members.iter().all(|member| member.neighbors == 0);
        let mut estimates = Vec::new();
        let mut left_out = Vec::new();
        for &at in &order {
            let old = &self.stack.members[at];
            let mut state = self.starting_state(runtime, at, &stack.likelihood, &inputs, &pooled)?;
            let features = old.process.features(&inputs.table, inputs.groupings.clone());
            let rows = all_rows(stack.pooled);
            let observed =
                Observed { features: &features, sample: &pooled, outcomes: &pooled.outcomes, rows: &rows };
            // The linear mean alone is a generalised linear model, which has its maximum likelihood as in the fit.
            let is_glm = !pooled.is_gaussian() && inputs.table.dim() == 0 && inputs.groupings.is_empty();
            let glm =
                is_glm.then(|| Glm::fit(runtime, &pooled.outcomes, &inputs.design, state.likelihood.clone()));
            let glm = glm.transpose()?;
            if let Some(glm) = &glm {
                (state.cavities, state.likelihood) =
                    (glm.beliefs(&inputs.design, 0.0), glm.likelihood.clone());
            }
            let propagation = Propagation {
                sweeps: if is_glm { 0 } else { SWEEPS },
                evidence: (estimates.is_empty() && stack.likelihood.family.has_baseline())
                    .then_some(&evidence),
                // Saved format 3 kept the final variances outside its members.
                fits_variances: !self.stack.blocking.shares_levels,
                fits_scale: false,
            };
            let posterior = Posterior::new(runtime, &mut state, observed, stack.blocking, propagation)?;
            let needs_solution = old.neighbors == 0 && !posterior.is_accurate(runtime)?;
            let exact =
                if needs_solution { posterior.solve(runtime, MATRIX_BYTES)? } else { Exact::default() };
            let unpooled = if old.neighbors > 0 { stack.records.len() - stack.pooled } else { 0 };
            let with_unpooled =
                |(new, old): (&Vec<Estimate>, &Vec<Estimate>)| [new, &old[old.len() - unpooled..]].concat();
            let may_index =
                needs_solution && exact.solutions.is_empty() && stack.pooled == stack.records.len();
            let neighbors =
                may_index.then(|| best_neighbors(runtime, &state.process, &posterior, &inputs, &pooled));
            let member = Member {
                neighbors: neighbors.transpose()?.unwrap_or(old.neighbors),
                data: posterior.data.iter().zip(&old.data).map(with_unpooled).collect(),
                beta: posterior.beta(&exact),
                solutions: exact.solutions,
                scaling: old.scaling.with_groups_of(&state.process),
                process: state.process,
                ..old.clone()
            };
            estimates.push(Estimates::new(runtime, &member, stack.likelihood.family, &posterior, &features)?);
            if let Some((glm, own)) = glm.zip(estimates.last_mut()) {
                own.beta_covariances = glm.covariances(runtime, &pooled.outcomes, &inputs.design)?;
            }
            if may_reweigh {
                let beliefs = posterior.left_out(runtime, groups, &member.solutions)?;
                let of_function = |(beliefs, data): (&Vec<Estimate>, &Vec<Estimate>)| {
                    let own = |at: usize| beliefs[at].with_other_rows(data[at], evidence.count(at));
                    checked.iter().map(|&at| own(at as usize)).collect()
                };
                let beliefs = beliefs.iter().zip(&member.data).map(of_function).collect();
                let family = stack.likelihood.family;
                left_out.push(HeldOut {
                    forecast: member.scaling.forecast(
                        &member.process,
                        family,
                        (&features, &checked),
                        beliefs,
                    ),
                    optimism: member.process.freedom() / stack.pooled as f64,
                });
            }
            stack.members[at] = member;
            stack.likelihood = state.likelihood;
        }
        if may_reweigh {
            let stacking = Stacking {
                runtime,
                random: Random::seed_from_u64(0),
                sample: &pooled.subset(&checked),
                evidence: &evidence.subset(&checked),
                likelihood: &stack.likelihood,
                fits: left_out,
            };
            let weights = stacking.weights(|_| true)?;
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

/// The number of neighbours that beats the blocks of a `posterior` on all the `rows`; zero if none does.
fn best_neighbors(
    runtime: &Runtime,
    process: &Process,
    posterior: &Posterior,
    rows: &Inputs,
    sample: &Sample,
) -> Result<usize> {
    let groups = sample.groups.as_deref();
    let by_blocks = posterior.left_out(runtime, groups, &[])?;
    let can_compare = rows.groupings.iter().all(|own| groups.is_some_and(|all| own.is_within(all)));
    if !can_compare || !may_gain_by_neighbors(posterior, &by_blocks) {
        return Ok(0);
    }
    let features = |places: &[u32]| {
        let Inputs { table, groupings, .. } = rows.select(places);
        process.features(&table, groupings)
    };
    let neighbors = Neighbors {
        runtime,
        process,
        posterior,
        records: &all_rows(rows.len()),
        data: &posterior.data,
        design: &rows.design,
        groupings: &rows.groupings,
        features: &features,
    };
    Ok(neighbors.best_count(&neighbors.index()?, groups, &by_blocks, None)?.map_or(0, |best| best.0))
}
