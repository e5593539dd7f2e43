//! What R asks about censored times alone: the doubt about their baseline, and whether their hazards are proportional.

use extendr_api::prelude::*;
use vgpr_core::{CumulativeHazard, HazardChecks, Outcomes, SmoothHazard, TimeModel, check_hazards};

use crate::convert::{self, points};
use crate::fields::NamedElements;
use crate::outcome::{Fallible, reply};
use crate::predicting::{ask, inputs, with_others};
use crate::querying::response_model;
use crate::stored::Stored;
use crate::worker::run;

/// The `model` has the logarithm of the cumulative hazard as its `baseline`, at its `knots` or, in saved format 3, at
/// its `smooth_knots`. It has no `horizon` unless it is one of times.
pub fn time_model(model: &List) -> Fallible<TimeModel> {
    let Some(horizon) = model.optional("horizon")? else { return Ok(TimeModel::default()) };
    let heights = model.numbers("baseline")?;
    let Some(knots) = model.field("knots")?.as_list().filter(|knots| !knots.is_empty()) else {
        let (knots, is_log, earliest) =
            (model.numbers("smooth_knots")?, model.flag("is_log")?, model.number("earliest")?);
        return Ok(TimeModel::smooth(SmoothHazard { knots, heights, is_log, earliest }, horizon));
    };
    let (times, steps, mut first) = (knots.numbers("time")?, knots.numbers("is_step")?, 0);
    let of_stratum = |run: &[f64]| {
        let own = first..first + run.len();
        first = own.end;
        CumulativeHazard {
            times: times[own.clone()].to_vec(),
            totals: heights[own.clone()].iter().map(|height| height.exp()).collect(),
            is_step: steps[own].iter().map(|&step| step > 0.0).collect(),
        }
    };
    Ok(TimeModel::new(knots.numbers("stratum")?.chunk_by(|a, b| a == b).map(of_stratum).collect(), horizon))
}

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
        let (model, targets, times) = (response_model(&model)?, inputs(&targets)?, points(&times)?);
        let found = with_others(&others, |others| {
            ask(pointer, &engine, |forecaster, _| {
                Ok(forecaster.baseline_variances((&targets, others), &model, &times))
            })
        })?;
        Ok(found.store())
    })
}

/// The `task` has the rows' responses, their `links`, their `features` with the `terms` of those, and any `groups`
/// for a robust test. If it has a `shares` entry, its weights are no counts of rows.
#[extendr]
fn rs_hazard_checks(task: List, engine: List) -> List {
    reply(|| {
        let outcomes = Outcomes { are_shares: !task.field("shares")?.is_null(), ..convert::outcomes(&task)? };
        let (links, features) = (task.numbers("links")?, points(&task.field("features")?)?);
        let (terms, clusters) = (task.indices("terms")?, convert::groups(&task)?);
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
