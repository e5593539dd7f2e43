//! A heat on the first rows of a large pool, which spares a posterior on all the rows to a fit that would get no weight.

use super::stacking::{HeldOut, ROWS_OF_HIGHEST_BAR, Stacking};
use crate::model::budget::CHECKED_ROWS;
use crate::refine::inference::propagation::Propagation;
use crate::refine::members::trial::{FitContext, Trial};
use crate::refine::result::forecast::Weight;
use crate::refine::terms::features::Features;
use crate::refine::terms::observation::State;
use crate::support::points::all_rows;
use crate::support::runtime::Result;

/// The rows of the heat.
const RACED_ROWS: usize = 2 * CHECKED_ROWS;

/// A fit goes on if its blend with the plain one beats that by this t statistic. On all the rows it needs 0.35 or more.
const PROMISING: f64 = 0.15;

pub(crate) struct Race<'a> {
    context: FitContext<'a>,
    plain: HeldOut,
}

impl<'a> Race<'a> {
    /// `None` if the heat would cost over half as much as the posterior. Nor can it judge beside random effects, fields or
    /// a baseline, whose parameters only the plain fit has settled.
    pub fn new(context: FitContext<'a>, plain: &Trial) -> Result<Option<Self>> {
        let sample = &context.pool.sample;
        if sample.len() < 2 * RACED_ROWS || sample.has_effects() || sample.outcomes.family.has_baseline() {
            return Ok(None);
        }
        Ok(Some(Self { context, plain: heat(context, (&plain.state, &plain.features))? }))
    }

    pub fn is_promising(&self, state: &State, features: &Features) -> Result<bool> {
        let FitContext { problem, pool, .. } = self.context;
        let stacking = Stacking {
            runtime: problem.runtime,
            random: problem.random(),
            sample: &pool.sample,
            evidence: &pool.evidence,
            likelihood: &state.likelihood,
            fits: vec![self.plain.clone(), heat(self.context, (state, features))?],
        };
        let plain_alone = [Weight::of_both(1.0), Weight::default()];
        // Where the bar of a gain stays level, the t statistic of all the rows grows with their number.
        let growth = (pool.size() / ROWS_OF_HIGHEST_BAR).max(1.0);
        Ok(growth * stacking.advantage(&stacking.weights(|_| true)?, &plain_alone)?.0 > PROMISING)
    }
}

/// The left-out errors of the first rows, with Akaike's allowance for parameters that were fitted to all the rows.
fn heat(context: FitContext, (state, features): (&State, &Features)) -> Result<HeldOut> {
    let propagation = Propagation { sweeps: 2, fits_family: false, fits_variances: false, fits_scale: false };
    let model = (state.clone(), features.clone());
    let trial = Trial::on_rows(context, model, &all_rows(RACED_ROWS), context.blocking(), propagation)?;
    Ok(HeldOut { forecast: trial.left_out, optimism: state.process.freedom() / context.pool.size() })
}
