//! The calls that concern only censored times: the uncertainty of their baseline hazard, and the checks of whether
//! their hazards are proportional.

use extendr_api::prelude::*;
use vgpr_core::{CumulativeHazard, HazardChecks, Outcomes, SmoothHazard, TimeModel, check_hazards};

use crate::convert::{self, points};
use crate::fallible::{Fallible, reply};
use crate::named_elements::NamedElements;
use crate::predicting::{ask, inputs, with_others};
use crate::querying::response_model;
use crate::stored::Stored;
use crate::worker::run;

/// Reads the baseline hazards of a response `model`. A model of any other family has no `horizon`, and gets the
/// default.
///
/// The element `baseline` has the logarithm of the cumulative hazard at each of the `knots`, one stratum after another.
/// Saved format 3 has a smooth curve instead, with its values at the `smooth_knots`.
pub fn time_model(model: &List) -> Fallible<TimeModel> {
    let Some(horizon) = model.optional("horizon")? else { return Ok(TimeModel::default()) };
    let heights = model.numbers("baseline")?;
    let Some(knots) = model.element("knots")?.as_list().filter(|knots| !knots.is_empty()) else {
        let hazard = SmoothHazard {
            knots: model.numbers("smooth_knots")?,
            heights,
            is_log: model.flag("is_log")?,
            earliest: model.number("earliest")?,
        };
        return Ok(TimeModel::smooth(hazard, horizon));
    };
    let times = knots.numbers("time")?;
    let is_step = knots.numbers("is_step")?;
    let mut hazards = Vec::new();
    let mut first = 0;
    for of_stratum in knots.numbers("stratum")?.chunk_by(|a, b| a == b) {
        let end = first + of_stratum.len();
        hazards.push(CumulativeHazard {
            times: times[first..end].to_vec(),
            totals: heights[first..end].iter().map(|height| height.exp()).collect(),
            is_step: is_step[first..end].iter().map(|&flag| flag > 0.0).collect(),
        });
        first = end;
    }
    Ok(TimeModel::new(hazards, horizon))
}

/// Returns by how much the variance of each target's log cumulative hazard, at each time in its row of `times`, exceeds
/// the variance of its linear predictor.
#[extendr]
fn rs_baseline_variances(
    pointer: Robj,
    model: List,
    targets: List,
    others: List,
    times: Robj,
    engine: List,
) -> List {
    reply(|| {
        let model = response_model(&model)?;
        let targets = inputs(&targets)?;
        let times = points(&times)?;
        let variances = with_others(&others, |others| {
            ask(pointer, &engine, |forecaster, _| {
                Ok(forecaster.baseline_variances((&targets, others), &model, &times))
            })
        })?;
        Ok(variances.store())
    })
}

/// Returns martingale residuals, Schoenfeld residuals both plain and scaled, and for each term a chi-squared statistic
/// against proportional hazards.
///
/// The `task` has the rows' responses, their linear predictors in `links`, and a matrix of `features`. Its `terms` give
/// the term of each of the first features, and the remaining features are allowed for but not tested. If it has
/// `groups`, the test uses a cluster-robust variance. If it has an element `shares`, its weights are sampling weights
/// and not counts of rows.
#[extendr]
fn rs_hazard_checks(task: List, engine: List) -> List {
    reply(|| {
        let outcomes =
            Outcomes { are_shares: !task.element("shares")?.is_null(), ..convert::outcomes(&task)? };
        let links = task.numbers("links")?;
        let features = points(&task.element("features")?)?;
        let terms = task.indices("terms")?;
        let clusters = convert::groups(&task)?;
        let HazardChecks { martingale, schoenfeld, scaled, statistics } = run(&engine, |runtime| {
            check_hazards(runtime, &outcomes, &links, (&features, &terms), clusters.as_deref())
        })?;
        Ok(list!(
            martingale = martingale,
            schoenfeld = schoenfeld.store(),
            scaled = scaled.store(),
            statistics = statistics
        )
        .into())
    })
}

extendr_module! {
    mod hazards;
    fn rs_baseline_variances;
    fn rs_hazard_checks;
}
