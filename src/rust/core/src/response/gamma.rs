//! Positive amounts of variance μ²/(shape · weight), under the log link.

use super::family::Density;
use crate::data::Outcome;

pub(super) struct Gamma {
    pub shape: f64,
}

impl Density for Gamma {
    fn kernel(&self, row: Outcome, eta: f64) -> f64 {
        -self.shape * row.weight * (eta + row.y * (-eta).exp())
    }

    fn constant(&self, row: Outcome) -> f64 {
        let shape = self.shape * row.weight;
        shape * (shape * row.y).ln() - row.y.ln() - libm::lgamma(shape)
    }

    fn slopes(&self, row: Outcome, eta: f64) -> (f64, f64) {
        let (shape, ratio) = (self.shape * row.weight, row.y * (-eta).exp());
        (shape * (ratio - 1.0), shape * ratio)
    }
}
