//! An early test that spares a hopeless fit the cost of a posterior on very many rows.
//!
//! The plain fit and a richer one each get a posterior on only the first rows of the pool, which is in random order.
//! The richer fit goes on if the best average of the two predicts those rows, left out, better than the plain fit
//! alone.

use super::stacking::{HeldOut, ROWS_OF_HIGHEST_BAR, Stacking};
use crate::model::budget::CHECKED_ROWS;
use crate::refine::inference::propagation::Propagation;
use crate::refine::members::trial::{FitContext, Trial};
use crate::refine::result::forecast::Weight;
use crate::refine::terms::features::Features;
use crate::refine::terms::observation::State;
use crate::support::points::all_rows;
use crate::support::runtime::Result;

/// The number of rows in the race.
const RACED_ROWS: usize = 2 * CHECKED_ROWS;

/// A fit goes on if the t statistic of the gain exceeds this. On all the rows it will need 0.35 or more to get weight.
const PROMISING: f64 = 0.15;

/// The most sweeps of expectation propagation for a posterior in the race.
const SWEEPS: usize = 2;

/// The plain fit's result, which each richer fit has to improve.
pub(crate) struct Race<'a> {
    context: FitContext<'a>,
    plain: HeldOut,
}

impl<'a> Race<'a> {
    /// `None` if a race would cost over half as much as a full posterior. A race also cannot judge beside random
    /// effects, `gp()` terms or a baseline, whose parameters only the plain fit has settled.
    pub fn new(context: FitContext<'a>, plain: &Trial) -> Result<Option<Self>> {
        let sample = &context.pool.sample;
        if sample.len() < 2 * RACED_ROWS || sample.has_effects() || sample.outcomes.family.has_baseline() {
            return Ok(None);
        }
        Ok(Some(Self { context, plain: held_out_in_race(context, &plain.state, &plain.features)? }))
    }

    /// Whether the richer model with this `state` and these `features` deserves a posterior on all the rows.
    pub fn is_promising(&self, state: &State, features: &Features) -> Result<bool> {
        let fits = vec![self.plain.clone(), held_out_in_race(self.context, state, features)?];
        let stacking = Stacking::of_pool(self.context, &state.likelihood, fits);
        let plain_alone = [Weight::of_both(1.0), Weight::default()];
        let t_statistic = stacking.advantage(&stacking.weights(|_| true)?, &plain_alone)?;
        // The t statistic's denominator includes a negligible gain, which stops growing at ROWS_OF_HIGHEST_BAR. On more
        // rows than that, the statistic is taken to grow in proportion to their number.
        let growth = (self.context.pool.size() / ROWS_OF_HIGHEST_BAR).max(1.0);
        Ok(growth * t_statistic > PROMISING)
    }
}

/// The left-out forecast of the raced rows, with Akaike's allowance for parameters that were fitted to all the rows.
fn held_out_in_race(context: FitContext, state: &State, features: &Features) -> Result<HeldOut> {
    let propagation =
        Propagation { sweeps: SWEEPS, fits_family: false, fits_variances: false, fits_scale: false };
    let model = (state.clone(), features.clone());
    let trial = Trial::on_rows(context, model, &all_rows(RACED_ROWS), context.blocking(), propagation)?;
    Ok(HeldOut {
        forecast: trial.left_out,
        optimism: state.process.effective_parameters() / context.pool.size(),
    })
}
