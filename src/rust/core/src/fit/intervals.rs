//! The last step of a Gaussian fit: it matches the prediction intervals to the errors of left-out rows.
//!
//! Real errors are seldom normal with just the model's variance. A [`Calibration`] stretches or shrinks the intervals
//! to the quantiles of the standardised left-out errors. This file chooses those errors, and limits the shrinking where
//! small errors would not justify narrow intervals.

use super::records::ScreenedRecords;
use crate::model::Problem;
use crate::refine::{Checks, Refined};
use crate::response::{Calibration, ResponseWarp};
use crate::support::stats::mean_square;

/// Returns the fit's calibration, which changes nothing unless the response is Gaussian and the settings ask for one.
pub(super) fn calibrate_intervals(
    problem: &Problem,
    records: &ScreenedRecords,
    refined: &Refined,
) -> Calibration {
    if !problem.sample.is_gaussian() || !problem.settings.calibrates {
        return Calibration::default();
    }
    let errors = standardized_errors(records, refined);
    let least_width = least_relative_width(records, refined, &errors);
    Calibration::of(errors, problem.settings.is_exact).no_narrower_than(least_width)
}

/// Returns the standardised errors of the left-out rows that are no outliers, at the size that new rows would have.
fn standardized_errors(records: &ScreenedRecords, refined: &Refined) -> Vec<f64> {
    let Checks { forecast, observations, optimism, .. } = &refined.checks;
    let warp = refined.stack.as_ref().map_or(ResponseWarp::IDENTITY, |stack| stack.warp);
    let errors = forecast.standardized(&records.sample.subset(observations), warp);
    // New rows have larger errors than the rows that the parameters were fitted to, by about Akaike's factor.
    let inflation = optimism.exp();
    let ordinary = errors.into_iter().zip(observations).filter(|&(_, &row)| !records.is_outlier(row));
    ordinary.map(|(error, _)| error * inflation).collect()
}

/// Returns the least width of a calibrated 95% interval, as a share of the width that the model itself gives.
fn least_relative_width(records: &ScreenedRecords, refined: &Refined, errors: &[f64]) -> f64 {
    // Boosted trees lower the errors, but leave coefficients and random effects as uncertain as they were.
    let trees_hide_doubt = refined.has_trees() && !records.sample.is_function_alone();
    // Under a `gp()` term the left-out rows are near others, and their small errors say nothing of a gap or a forecast.
    let neighbors_hide_doubt = !records.sample.fields.is_empty();
    if trees_hide_doubt || neighbors_hide_doubt {
        return 1.0;
    }
    // Under a long tail most errors are small, while the uncertainty of a mean comes from the noise's whole variance.
    (refined.checks.forecast.share_of_noise() * mean_square(errors).min(1.0)).sqrt()
}
