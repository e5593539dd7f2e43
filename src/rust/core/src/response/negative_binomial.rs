//! Counts of variance μ + μ²/size, under the log link.

use libm::lgamma;

use super::binomial::{logistic, softplus};
use super::family::Density;
use super::poisson::working_count;
use crate::data::Outcome;

pub(super) struct NegativeBinomial {
    pub size: f64,
}

impl Density for NegativeBinomial {
    fn kernel(&self, row: Outcome, eta: f64) -> f64 {
        let odds = eta - self.size.ln();
        row.weight * (row.y * odds - (row.y + self.size) * softplus(odds))
    }

    fn constant(&self, row: Outcome) -> f64 {
        if row.y == 0.0 {
            0.0
        } else {
            row.weight * (lgamma(row.y + self.size) - lgamma(self.size) - lgamma(row.y + 1.0))
        }
    }

    fn slopes(&self, row: Outcome, eta: f64) -> (f64, f64) {
        let share = logistic(eta - self.size.ln());
        let expected = (row.y + self.size) * share;
        (row.weight * (row.y - expected), row.weight * expected * (1.0 - share))
    }

    fn information(&self, weight: f64, eta: f64) -> f64 {
        weight * self.size * logistic(eta - self.size.ln())
    }

    fn working_response(&self, row: Outcome, eta: f64) -> f64 {
        working_count(row.y, eta)
    }
}
