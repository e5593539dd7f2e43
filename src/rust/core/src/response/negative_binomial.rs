//! Counts of variance μ + μ²/size, under the log link.

use libm::lgamma;

use super::binomial::softplus;
use super::family::Density;
use crate::data::Outcome;
use crate::support::stats::logistic;

pub(super) struct NegativeBinomial {
    pub size: f64,
}

impl Density for NegativeBinomial {
    fn kernel(&self, row: Outcome, eta: f64) -> f64 {
        let odds = eta - self.size.ln();
        row.y * odds - (row.y + self.size) * softplus(odds)
    }

    fn constant(&self, row: Outcome) -> f64 {
        if row.y == 0.0 { 0.0 } else { lgamma(row.y + self.size) - lgamma(self.size) - lgamma(row.y + 1.0) }
    }

    fn slopes(&self, row: Outcome, eta: f64) -> (f64, f64) {
        let share = logistic(eta - self.size.ln());
        let expected = (row.y + self.size) * share;
        (row.y - expected, expected * (1.0 - share))
    }
}
