//! Counts whose variance is their mean, under the log link.

use super::family::Density;
use crate::data::Outcome;

pub(super) struct Poisson;

impl Density for Poisson {
    fn kernel(&self, row: Outcome, eta: f64) -> f64 {
        row.y * eta - eta.exp()
    }

    fn constant(&self, row: Outcome) -> f64 {
        -libm::lgamma(row.y + 1.0)
    }

    fn slopes(&self, row: Outcome, eta: f64) -> (f64, f64) {
        (row.y - eta.exp(), eta.exp())
    }
}
