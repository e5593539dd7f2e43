//! Turns the weighted fits into the result of the refinement.
//!
//! Each fit with a weight becomes a member of the *stack*, the weighted average that predicts. What describes a new
//! response is fitted once for the whole stack, to its left-out forecast. The coefficients are averaged, and the
//! left-out forecasts are kept for the checks that follow.

use super::blend::Blend;
use super::refined::{Checks, Refined, fills};
use super::stacking::HeldOut;
use crate::model::Refinements;
use crate::refine::members::trial::{FitContext, Trial};
use crate::refine::result::estimates::Estimates;
use crate::refine::result::forecast::{Forecast, Weight};
use crate::refine::result::stack::{Member, Stack};
use crate::refine::result::widening::Widening;
use crate::response::{Likelihood, ResponseWarp};
use crate::support::points::all_rows;
use crate::support::runtime::Result;

/// A response counts as transformed if its power is below this.
const BENT_POWER: f64 = 0.9;

/// How a new response is distributed about the stack's prediction.
struct ResponseParts {
    /// The family, with its dispersion or baseline.
    likelihood: Likelihood,
    /// The factor on a Gaussian response's variances.
    widening: Widening,
    /// The transformation on whose scale a Gaussian response's intervals are built.
    warp: ResponseWarp,
}

/// What is kept of the trials, whose posteriors are then freed.
#[derive(Default)]
struct KeptOfTrials {
    members: Vec<Member>,
    estimates: Vec<(Weight, Estimates)>,
    /// Their left-out forecasts if all groups were new.
    of_new_groups: Vec<(Weight, Forecast)>,
    /// Their left-out forecasts without the random effects.
    populations: Vec<(Weight, Forecast)>,
}

impl Blend {
    /// Assembles the result. The table's first `own` columns are the chosen ones.
    pub fn into_refined(mut self, context: FitContext, own: usize) -> Result<Refined> {
        let FitContext { problem, pool, layout, .. } = context;
        let others = layout.others[..self.other_columns_read(own)].to_vec();
        let background_gain = if others.is_empty() { 0.0 } else { self.background_gain(context)? };
        if others.is_empty() {
            self.alone.clone_from(&self.weights);
        }
        let HeldOut { mut forecast, optimism } = self.held_out.clone();
        let response = self.fit_response(context, &mut forecast)?;
        let adopted =
            Refinements { background: !others.is_empty(), ..self.adopted_parts(context, own, &response) };
        let is_unfinished = self.in_use().any(|(trial, _)| !trial.has_converged);

        let needs_stack = self.needs_stack;
        let kept = self.into_members(context)?;
        let mut stack = needs_stack.then(|| new_stack(context, kept.members, response, &others));
        let mut estimates = needs_stack.then(|| Estimates::blend(&kept.estimates));
        if let (Some(stack), Some(estimates)) = (&mut stack, &mut estimates) {
            let has_shares = pool.sample.outcomes.are_shares;
            stack.fit_sandwich(problem.runtime, &pool.sample, has_shares, (context.table, own), estimates)?;
        }
        let checked = forecast.noise.len();
        Ok(Refined {
            stack,
            estimates,
            adopted,
            is_unfinished,
            others,
            leading: Vec::new(),
            background_gain,
            noise: if pool.sample.is_gaussian() { forecast.typical_noise(&pool.sample) } else { 0.0 },
            checks: Checks {
                observations: pool.records.observations[..checked].to_vec(),
                counts: pool.records.counts.iter().copied().take(checked).collect(),
                of_new_groups: blend_of(&kept.of_new_groups),
                population: blend_of(&kept.populations),
                forecast,
                optimism,
            },
        })
    }

    /// The trials that have any weight.
    fn in_use(&self) -> impl Iterator<Item = (&Trial, &Weight)> {
        self.trials.iter().zip(&self.weights).filter(|(_, weight)| weight.counts())
    }

    /// The number of the table's unchosen columns, up to the last one that a trial in use reads.
    fn other_columns_read(&self, own: usize) -> usize {
        let read = self.in_use().flat_map(|(trial, _)| trial.state.process.reading.table_columns());
        read.max().map_or(0, |last| (last + 1).saturating_sub(own))
    }

    /// Fits the distribution of a new response to the blend's left-out `forecast`, and widens that forecast to match.
    fn fit_response(&self, context: FitContext, forecast: &mut Forecast) -> Result<ResponseParts> {
        let FitContext { problem, pool, .. } = context;
        let settings = problem.settings;
        let warp =
            median_warp(self.in_use().map(|(trial, weight)| (trial.state.process.warp, weight.variance)));
        let (heaviest, _) = self
            .in_use()
            .max_by(|(_, a), (_, b)| a.variance.total_cmp(&b.variance))
            .expect("some fit is in use");
        if settings.predicts_new_groups {
            forecast.take_groups_as_new(&heaviest.state.process, &pool.sample.fields);
        }

        let mut likelihood = heaviest.state.likelihood.clone();
        let mut widening = Widening::default();
        if pool.sample.is_gaussian() {
            // Under a `gp()` term the left-out rows lie near others, so the pattern of their errors says nothing of a
            // gap or of the future.
            let may_widen = pool.sample.fields.is_empty()
                && self.needs_stack
                && settings.calibrates
                && settings.refinements.varying_noise != Some(false);
            if may_widen {
                widening = Widening::new(&forecast.beliefs[0], &forecast.standardized(&pool.sample, warp));
                widening.apply(forecast, settings.predicts_new_groups);
            }
        } else if self.weights[0].mean < 1.0 {
            // The stack is more than the plain fit, so its dispersion or baseline is fitted to its own forecast.
            let outcomes = pool.sample.outcomes_of_family(&pool.evidence);
            let rows = all_rows(forecast.noise.len());
            likelihood = likelihood.with_dispersion_restored().settled_on_rows(
                problem.runtime,
                outcomes,
                &rows,
                &forecast.with_noise(),
            )?;
        }
        Ok(ResponseParts { likelihood, widening, warp })
    }

    /// The parts of the model that the caller has forced, or that a fitted member with weight has kept.
    fn adopted_parts(&self, context: FitContext, own: usize, response: &ResponseParts) -> Refinements<bool> {
        let is_gaussian = context.pool.sample.is_gaussian();
        let forced = context.problem.settings.refinements.map(|wanted| wanted == Some(true));
        let mut adopted = self.trials[..self.fitted]
            .iter()
            .zip(&self.weights)
            .filter(|(_, weight)| weight.counts())
            .map(|(trial, _)| trial.state.process.parts(own))
            .fold(forced, Refinements::or);
        adopted.varying_noise = is_gaussian && (adopted.varying_noise || !response.widening.knots.is_empty());
        adopted.warp_response = is_gaussian && (adopted.warp_response || response.warp.power < BENT_POWER);
        adopted
    }

    /// Reads all that is still needed from the trials' posteriors. There are no members unless a stack is needed.
    fn into_members(self, context: FitContext) -> Result<KeptOfTrials> {
        let FitContext { problem, pool, .. } = context;
        let has_random_effects = !pool.sample.groupings.is_empty();
        let mut kept = KeptOfTrials::default();
        for (trial, (weight, alone)) in self.trials.into_iter().zip(self.weights.into_iter().zip(self.alone))
        {
            if weight.counts() && has_random_effects && !problem.settings.predicts_new_groups {
                kept.of_new_groups.push((weight, trial.left_out_as_new_groups(problem.runtime, pool)?));
            }
            if weight.counts() && has_random_effects && problem.settings.trees != Some(false) {
                kept.populations.push((weight, trial.left_out_population(context)?));
            }
            if self.needs_stack && (weight.counts() || alone.counts()) {
                let (member, estimates) = trial.into_member(problem.runtime, weight, alone)?;
                kept.members.push(member);
                kept.estimates.push((weight, estimates));
            }
        }
        Ok(kept)
    }
}

/// The stack of some `members`, which read these `others` of the unchosen columns. Trees, an adjustment for confounders
/// and a sandwich are added later.
fn new_stack(context: FitContext, members: Vec<Member>, response: ResponseParts, others: &[usize]) -> Stack {
    let FitContext { problem, pool, layout, .. } = context;
    let ResponseParts { likelihood, widening, warp } = response;
    let table =
        problem.covariates.filled_table(others, if others.is_empty() { &[] } else { &problem.sample.rows });
    Stack {
        members,
        trees: None,
        unordered: None,
        adjustment: None,
        sandwich: None,
        records: pool.records.observations.clone(),
        pooled: pool.len(),
        blocking: context.blocking(),
        firsts: problem.repeats.firsts.clone(),
        counts: if problem.repeats.are_independent { pool.records.counts.clone() } else { Vec::new() },
        fills: layout.fills(problem),
        other_fills: fills(problem, others, &table),
        others: table,
        predicts_new_groups: problem.settings.predicts_new_groups,
        drift: None,
        has_spread: true,
        likelihood,
        widening,
        warp,
    }
}

fn blend_of(parts: &[(Weight, Forecast)]) -> Option<Forecast> {
    (!parts.is_empty()).then(|| Forecast::blend(parts.iter().map(|(weight, own)| (*weight, own))))
}

/// Of some `warps` with their weights, the one whose power is the weighted median. Each member has its own warp, but
/// the stack's intervals need a single one.
fn median_warp(warps: impl Iterator<Item = (ResponseWarp, f64)>) -> ResponseWarp {
    let mut warps: Vec<(ResponseWarp, f64)> = warps.collect();
    warps.sort_by(|(a, _), (b, _)| a.power.total_cmp(&b.power));
    let mut to_half = 0.5 * warps.iter().map(|&(_, weight)| weight).sum::<f64>();
    for (warp, weight) in warps {
        to_half -= weight;
        if to_half < 0.0 {
            return warp;
        }
    }
    ResponseWarp::IDENTITY
}
