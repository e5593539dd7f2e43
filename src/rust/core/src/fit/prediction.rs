//! Prepares the plain stationary model to predict, in a fit where no richer model does.
//!
//! A [`Plan`] chooses the number of neighbours, and whether the mean comes from all the rows, by the errors of some
//! rows that are each left out in turn. This file turns those errors into forecasts of the rows, which later give the
//! fit its printed error and calibrate its intervals.
//!
//! The model sees *points*, each of which is the mean of all the *replicates* (rows with the same covariates) there.
//! The forecasts are for single rows.

use super::records::{Merged, ScreenedRecords};
use super::stationary::Stationary;
use crate::data::{Estimate, Sample, noise_at, pick};
use crate::model::Model;
use crate::model::budget::CHECKED_ROWS;
use crate::predict::Plan;
use crate::refine::{Checks, Forecast};
use crate::support::random::{draw, shuffled};
use crate::support::runtime::Result;
use crate::support::stats::dot;

/// How a plain model predicts.
#[derive(Debug, Clone, Default)]
pub struct Planned {
    /// The number of neighbours.
    pub m: usize,
    /// For each observation, K⁻¹(y - Xβ) on the correlation scale, if the mean is to come from all rows; else empty.
    pub global: Vec<f64>,
}

/// Plans the predictions of the `plain` model, and forecasts some left-out rows. The `records` must have no copies.
pub(super) fn plan_predictions(
    plain: &mut Stationary,
    records: &ScreenedRecords,
) -> Result<(Planned, Checks)> {
    let merged = plain.merged;
    let n = records.sample.len();
    // Rows are drawn and not points, since one point may hold a large share of the rows.
    let drawn = draw(n, CHECKED_ROWS, &mut plain.rows.random);
    let mut rows = pick(&drawn, &shuffled(drawn.len(), &mut plain.rows.random));
    let points =
        merged.replicates.as_ref().map_or(rows.clone(), |replicates| pick(&replicates.point_of, &rows));
    let model = plain.model();
    let plan = Plan::new(&plain.objective(), model, &plain.rows, &points, &mut plain.rows.random.clone())?;
    rows.truncate(plan.count);

    let belief = |(&row, &point): (&u32, &u32)| left_out_belief(model, &plan, records, merged, row, point);
    let forecast = Forecast {
        beliefs: vec![rows.iter().zip(&points).map(belief).collect()],
        noise: vec![model.variance * model.nugget; rows.len()],
        ..Forecast::default()
    };
    let checks = Checks {
        observations: rows,
        counts: Vec::new(),
        forecast,
        of_new_groups: None,
        population: None,
        // By Akaike's argument, each estimated parameter flatters the log-likelihood by about one.
        optimism: parameter_count(model) as f64 / n as f64,
    };
    Ok((Planned { m: plan.m, global: weights_by_observation(&plan, merged, n) }, checks))
}

/// Returns the plan's weights, if it has any, for each of `n` observations. A point's weight goes to its first row.
fn weights_by_observation(plan: &Plan, merged: &Merged, n: usize) -> Vec<f64> {
    let Some(weights_by_point) = &plan.weights else { return Vec::new() };
    let mut weights = vec![0.0; n];
    for (point, &weight) in weights_by_point.iter().enumerate() {
        let row =
            merged.replicates.as_ref().map_or(point, |replicates| replicates.first_rows[point] as usize);
        weights[row] = weight;
    }
    weights
}

/// Returns what the other rows say about the noise-free response at a `row`, which lies at this `point`.
fn left_out_belief(
    model: &Model,
    plan: &Plan,
    records: &ScreenedRecords,
    merged: &Merged,
    row: u32,
    point: u32,
) -> Estimate {
    let at = plan.checked.partition_point(|&other| other < point);
    let of_row = residual(model, &records.sample, row);
    let of_point = residual(model, &merged.sample, point);
    let from_other_points = Estimate {
        value: of_point.value - plan.errors[at],
        variance: (plan.variances[at] * model.variance - of_point.variance).max(0.0),
    };
    // The row's replicates say more, unless there are groups, whose rows never predict each other.
    let process = if merged.sample.groups.is_none() {
        from_other_points.with_replicates(of_point, of_row)
    } else {
        from_other_points
    };
    let linear_mean = records.sample.data.row(row as usize)[0] - of_row.value;
    Estimate { value: linear_mean + process.value, ..process }
}

/// Returns an `observation`'s response less its linear mean, with the variance of its noise.
fn residual(model: &Model, sample: &Sample, observation: u32) -> Estimate {
    let values = sample.data.row(observation as usize);
    Estimate {
        value: values[0] - dot(&values[1..], &model.beta),
        variance: model.variance * model.nugget * noise_at(&sample.noise, observation as usize),
    }
}

/// Counts the coefficients and the free relevances, and with any of the latter also the variance and the nugget.
fn parameter_count(model: &Model) -> usize {
    let relevances = model.terms.iter().filter(|term| !term.fixed).count();
    let variances = if relevances > 0 { 2 } else { 0 };
    model.beta.len() + relevances + variances
}
