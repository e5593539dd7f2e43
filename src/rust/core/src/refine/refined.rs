//! What the refinement hands back: the stack that predicts, what it has learnt, and how well it does.

use super::estimates::Estimates;
use super::stack::{Forecast, Stack, Weight};
use super::stacking::HeldOut;
use super::trial::{Setting, Trial};
use super::widening::Widening;
use crate::model::budget::CHECKED_ROWS;
use crate::model::{Problem, Refinements};
use crate::support::points::{Points, all_rows};
use crate::support::runtime::Result;
use crate::support::stats::Bulk;

#[derive(Debug, Clone, Default)]
pub struct Refined {
    /// `None` if the plain model stands, and GpGp's fields suffice to predict.
    pub stack: Option<Stack>,
    /// The stack's coefficients and random effects.
    pub estimates: Option<Estimates>,
    pub adopted: Refinements<bool>,
    /// The share of the loss that the unchosen columns remove, and those columns.
    pub background_gain: f64,
    pub others: Vec<usize>,
    pub checks: Checks,
    /// Whether the parameters of some member that predicts have not converged.
    pub is_unfinished: bool,
    /// The mean variance of a Gaussian response of unit weight about its mean.
    pub noise: f64,
    /// Whether folds kept the checked rows from all that was fitted.
    pub(crate) has_folds: bool,
}

/// Some records, each forecast from the others.
#[derive(Debug, Clone, Default)]
pub struct Checks {
    pub observations: Vec<u32>,
    /// The rows that each stands for; empty for ones.
    pub counts: Vec<f64>,
    pub forecast: Forecast,
    /// The same if all their groups were new, where they are otherwise forecast with their groups' effects.
    pub of_new_groups: Option<Forecast>,
    /// The log-likelihood a row by which that flatters the model.
    pub optimism: f64,
}

/// The fits with their final weights.
pub(super) struct Blend {
    pub trials: Vec<Trial>,
    pub weights: Vec<Weight>,
    /// Those where only the chosen columns are at hand.
    pub alone: Vec<Weight>,
    pub held_out: HeldOut,
    /// `None` unless it reads the unchosen columns.
    pub background_gain: Option<f64>,
    /// How many of those it reads.
    pub other_columns: usize,
    pub needs_stack: bool,
    pub has_folds: bool,
}

impl Blend {
    /// The table's first `own` columns are the chosen ones.
    pub fn into_refined(self, setting: Setting, own: usize) -> Result<Refined> {
        let Setting { problem, pool, layout, .. } = setting;
        let Self {
            trials,
            weights,
            alone,
            held_out: HeldOut { mut forecast, optimism },
            background_gain,
            ..
        } = self;
        let (settings, is_gaussian, checked) =
            (problem.settings, pool.sample.is_gaussian(), forecast.noise.len());
        let in_use = trials.iter().zip(&weights).filter(|pair| pair.1.counts());
        let forced = settings.refinements.map(|wanted| wanted == Some(true));
        let mut adopted =
            in_use.clone().map(|pair| pair.0.state.process.parts(own)).fold(forced, Refinements::or);
        let is_unfinished = in_use.clone().any(|pair| !pair.0.has_converged);
        let heaviest =
            &in_use.max_by(|a, b| a.1.variance.total_cmp(&b.1.variance)).expect("some fit is in use").0.state;

        if settings.predicts_new_groups {
            forecast.take_groups_as_new(&heaviest.process);
        }
        let (warp, mut likelihood, mut widening) =
            (heaviest.process.warp, heaviest.likelihood.clone(), Widening::default());
        if is_gaussian
            && self.needs_stack
            && settings.calibrates
            && settings.refinements.varying_noise != Some(false)
        {
            widening = Widening::new(&forecast.beliefs[0], &forecast.standardized(&pool.sample, warp));
            widening.apply(&mut forecast, settings.predicts_new_groups);
        } else if !is_gaussian && weights[0].mean < 1.0 {
            let outcomes = pool.evidence.subset(&all_rows(checked.min(CHECKED_ROWS)));
            likelihood =
                likelihood.or_dispersed().settled(problem.runtime, &outcomes, &forecast.with_noise())?;
        }
        adopted.background = background_gain.is_some();
        adopted.varying_noise = is_gaussian && (adopted.varying_noise || !widening.knots.is_empty());
        adopted.warp_response &= is_gaussian;

        let others = layout.others[..self.other_columns].to_vec();
        let table = problem
            .covariates
            .filled_table(&others, if adopted.background { &problem.sample.rows } else { &[] });
        let mut of_new_groups = Vec::new();
        let (mut members, mut estimates) = (Vec::new(), Vec::new());
        for (trial, (weight, alone)) in trials.into_iter().zip(weights.into_iter().zip(alone)) {
            if weight.counts() && !pool.sample.groupings.is_empty() && !settings.predicts_new_groups {
                of_new_groups.push((weight, trial.as_of_new_groups(problem.runtime, pool)?));
            }
            if self.needs_stack && (weight.counts() || alone.counts()) {
                let (member, own) = trial.into_member(problem.runtime, weight, alone)?;
                members.push(member);
                estimates.push((weight, own));
            }
        }
        let stack = self.needs_stack.then(|| Stack {
            members,
            records: pool.records.observations.clone(),
            pooled: pool.len(),
            blocking: setting.blocking(),
            firsts: problem.repeats.firsts.clone(),
            counts: if problem.repeats.are_evidence { pool.records.counts.clone() } else { Vec::new() },
            fills: layout.fills(problem),
            other_fills: fills(problem, &others, &table),
            others: table,
            predicts_new_groups: settings.predicts_new_groups,
            likelihood,
            widening,
            warp,
        });
        Ok(Refined {
            stack,
            estimates: self.needs_stack.then(|| Estimates::blend(&estimates)),
            adopted,
            is_unfinished,
            others,
            background_gain: background_gain.unwrap_or(0.0),
            noise: if is_gaussian { forecast.typical_noise(&pool.sample) } else { 0.0 },
            has_folds: self.has_folds && optimism == 0.0,
            checks: Checks {
                observations: pool.records.observations[..checked].to_vec(),
                counts: pool.records.counts.iter().copied().take(checked).collect(),
                of_new_groups: (!of_new_groups.is_empty())
                    .then(|| Forecast::blend(of_new_groups.iter().map(|(weight, own)| (*weight, own)))),
                forecast,
                optimism,
            },
        })
    }
}

/// What stands in a gap of each of the `columns`, whose values are in the `table`: no level, or the median.
fn fills(problem: &Problem, columns: &[usize], table: &Points) -> Vec<f64> {
    let fill = |(at, &column): (usize, &usize)| match problem.covariates.fill(column) {
        fill if !fill.is_nan() => fill,
        _ if problem.covariates.levels(column).is_some() => 0.0,
        _ => Bulk::of(&table.column(at)).median,
    };
    columns.iter().enumerate().map(fill).collect()
}
