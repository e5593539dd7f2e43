//! Positive amounts with a gamma distribution under the log link: their density for fitting, and their predictions.
//!
//! An amount y has the mean μ = exp(η) and the shape k = shape · weight, and so the variance μ² / k. Its log density is
//! -k (η + y / μ) + k log(k y) - log y - log Γ(k).

use rand::Rng;

use super::curve::{Curve, Exponential};
use super::density::Density;
use super::distribution::Distribution;
use super::row_forecast::RowForecast;
use crate::data::{Estimate, Outcome, Outcomes};
use crate::support::random::Random;
use crate::support::special::gamma_cdf;
use crate::support::stats::Bulk;
use crate::trees::Derivatives;

/// The floor under the dispersion is this multiple of the median squared relative error. For normal errors, whose
/// median square is 0.455 of their variance, the floor is then a tenth of that variance.
const LEAST_DISPERSION_SHARE: f64 = 0.22;

/// The distribution of a positive amount.
pub(super) struct Gamma {
    /// The shape at a row of unit weight, which is one over the dispersion.
    pub shape: f64,
}

impl Density for Gamma {
    fn log_kernel(&self, row: Outcome, eta: f64) -> f64 {
        -self.shape * row.weight * (eta + row.y * (-eta).exp())
    }

    fn log_constant(&self, row: Outcome) -> f64 {
        let shape = self.shape * row.weight;
        shape * (shape * row.y).ln() - row.y.ln() - libm::lgamma(shape)
    }

    fn derivatives(&self, row: Outcome, eta: f64) -> Derivatives {
        let shape = self.shape * row.weight;
        let ratio_to_mean = row.y * (-eta).exp();
        Derivatives { slope: shape * (ratio_to_mean - 1.0), curvature: shape * ratio_to_mean }
    }
}

/// The floor under a step in the dispersion, from the rows' errors about the means of the `beliefs` about their linear
/// predictors.
///
/// Where those beliefs are too wide, they explain all the errors and the likeliest dispersion is zero. The process
/// would then turn rough to stand in for the noise, and the dispersion could never recover.
pub(super) fn least_dispersion(outcomes: &Outcomes, beliefs: &[Estimate]) -> f64 {
    let squared_relative_error = |(at, belief): (usize, &Estimate)| {
        let row = outcomes.at(at);
        row.weight * (row.y * (-row.offset - belief.value).exp() - 1.0).powi(2)
    };
    let squares: Vec<f64> = beliefs.iter().enumerate().map(squared_relative_error).collect();
    LEAST_DISPERSION_SHARE * Bulk::of(&squares).median
}

/// Draws a gamma variable with the given `shape` and `mean`. An invalid shape gives NaN.
pub(super) fn gamma_draw(shape: f64, mean: f64, random: &mut Random) -> f64 {
    mean * rand_distr::Gamma::new(shape, shape.recip()).map_or(f64::NAN, |gamma| random.sample(gamma))
}

impl Distribution for Gamma {
    fn mean(&self) -> &dyn Curve {
        &Exponential
    }

    fn exceedance(&self, row: &RowForecast, y: f64) -> f64 {
        let shape = self.shape * row.weight;
        // As a function of the log mean, the chance rises at log y. The width of the rise is about an amount's
        // coefficient of variation.
        let rise = Estimate { value: y.max(0.0).ln(), variance: shape.recip() };
        row.average_chance(|link| 1.0 - gamma_cdf(shape, shape * y * (-link).exp()), rise)
    }

    fn draw(&self, row: &RowForecast, links: &[f64], random: &mut Random) -> f64 {
        gamma_draw(self.shape * row.weight, links[0].exp(), random)
    }

    /// By the law of total variance, this is the expectation of μ² / (shape · weight) plus the variance of the mean μ.
    fn variance(&self, row: &RowForecast, _: Estimate) -> Option<f64> {
        let mean = self.mean().at_new_observation(row)[0];
        Some((mean.value.powi(2) + mean.variance) / (self.shape * row.weight) + mean.variance)
    }
}
