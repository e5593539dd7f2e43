//! Positive amounts of variance μ²/(shape · weight), under the log link.

use rand::Rng;

use super::curve::{Curve, Exponential, RowForecast};
use super::distribution::Distribution;
use super::family::Density;
use crate::data::{Estimate, Outcome, Outcomes};
use crate::support::random::Random;
use crate::support::special::gamma_cdf;
use crate::support::stats::Bulk;

/// The least share of the median squared error that is noise. For normal errors this is a tenth of their variance.
const LEAST_NOISE: f64 = 0.22;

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

/// Where the `beliefs` are too wide, the likeliest dispersion is zero. The process would then turn rough to stand in for
/// the noise, and the dispersion could never return.
pub(super) fn least_dispersion(outcomes: &Outcomes, beliefs: &[Estimate]) -> f64 {
    let square = |(at, belief): (usize, &Estimate)| {
        let row = outcomes.at(at);
        row.weight * (row.y * (-row.offset - belief.value).exp() - 1.0).powi(2)
    };
    LEAST_NOISE * Bulk::of(&beliefs.iter().enumerate().map(square).collect::<Vec<f64>>()).median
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
