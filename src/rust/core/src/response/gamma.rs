//! Positive amounts of variance μ²/(shape · weight), under the log link.

use rand::RngExt;

use super::curve::{Curve, Exponential, RowForecast};
use super::distribution::Distribution;
use super::family::Density;
use crate::data::{Estimate, Outcome};
use crate::support::random::Random;
use crate::support::special::gamma_cdf;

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

pub(super) fn gamma_of_mean(shape: f64, mean: f64, random: &mut Random) -> f64 {
    mean * rand_distr::Gamma::new(shape, shape.recip()).map_or(f64::NAN, |own| random.sample(own))
}

impl Distribution for Gamma {
    fn mean(&self) -> &dyn Curve {
        &Exponential
    }

    fn exceedance(&self, row: &RowForecast, y: f64) -> f64 {
        let shape = self.shape * row.weight;
        let rise = Estimate { value: y.max(0.0).ln(), variance: shape.recip() };
        row.average_chance(|link| 1.0 - gamma_cdf(shape, shape * y * (-link).exp()), rise)
    }

    fn draw(&self, row: &RowForecast, links: &[f64], random: &mut Random) -> f64 {
        gamma_of_mean(self.shape * row.weight, links[0].exp(), random)
    }

    fn variance(&self, row: &RowForecast, mean: Estimate) -> Option<f64> {
        Some(mean.value.powi(2) / (self.shape * row.weight) + mean.variance)
    }
}
