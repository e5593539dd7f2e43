//! Counts whose variance is their mean, under the log link.

use super::family::Density;
use crate::data::Outcome;

/// Counts are linear below this, where a logarithm would be biased, and logarithmic above.
const LINEAR_COUNTS: f64 = 3.0;

pub(super) fn working_count(count: f64, eta: f64) -> f64 {
    let mean = eta.exp();
    ((count - mean) / (mean + LINEAR_COUNTS)).ln_1p() * (mean + LINEAR_COUNTS) / mean
}

pub(super) struct Poisson;

impl Density for Poisson {
    fn kernel(&self, row: Outcome, eta: f64) -> f64 {
        row.weight * (row.y * eta - eta.exp())
    }

    fn constant(&self, row: Outcome) -> f64 {
        -row.weight * libm::lgamma(row.y + 1.0)
    }

    fn slopes(&self, row: Outcome, eta: f64) -> (f64, f64) {
        (row.weight * (row.y - eta.exp()), self.information(row.weight, eta))
    }

    fn information(&self, weight: f64, eta: f64) -> f64 {
        weight * eta.exp()
    }

    fn working_response(&self, row: Outcome, eta: f64) -> f64 {
        working_count(row.y, eta)
    }
}
