//! Counts of variance μ + dispersion · μ², under the log link: Poisson's, and the negative binomial.

use libm::lgamma;

use super::binomial::softplus;
use super::family::Density;
use crate::data::Outcome;
use crate::support::stats::logistic;

pub(super) struct Counts {
    /// One over the dispersion; Poisson counts have none.
    pub size: Option<f64>,
}

impl Density for Counts {
    fn kernel(&self, row: Outcome, eta: f64) -> f64 {
        row.y * eta - self.size.map_or_else(|| eta.exp(), |size| (row.y + size) * softplus(eta - size.ln()))
    }

    fn constant(&self, row: Outcome) -> f64 {
        let dispersed = |size: f64| lgamma(row.y + size) - lgamma(size) - row.y * size.ln();
        if row.y == 0.0 { 0.0 } else { self.size.map_or(0.0, dispersed) - lgamma(row.y + 1.0) }
    }

    fn slopes(&self, row: Outcome, eta: f64) -> (f64, f64) {
        let Some(size) = self.size else { return (row.y - eta.exp(), eta.exp()) };
        let share = logistic(eta - size.ln());
        let expected = (row.y + size) * share;
        (row.y - expected, expected * (1.0 - share))
    }
}
