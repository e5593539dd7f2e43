//! Poisson and negative binomial counts under the log link: their density for fitting, and their predictions.
//!
//! A count has the mean μ = exp(η) and the variance μ + μ² / size, where the size is one over the dispersion. The
//! Poisson distribution is the limit of an infinite size. With q = μ / (μ + size), a negative binomial count y has the
//! chance Γ(y + size) / (Γ(size) y!) · qʸ (1 - q)^size.

use libm::lgamma;
use rand::Rng;
use rand_distr::Poisson;

use super::binomial::softplus;
use super::curve::{Curve, Exponential};
use super::density::Density;
use super::distribution::Distribution;
use super::gamma::gamma_draw;
use super::row_forecast::RowForecast;
use crate::data::{Estimate, Outcome};
use crate::support::random::Random;
use crate::support::special::{beta_cdf, gamma_cdf};
use crate::support::stats::logistic;
use crate::trees::Derivatives;

/// The distribution of a count.
pub(super) struct Counts {
    /// The negative binomial's size, or `None` for Poisson counts.
    pub size: Option<f64>,
}

impl Density for Counts {
    fn log_kernel(&self, row: Outcome, eta: f64) -> f64 {
        match self.size {
            Some(size) => row.y * eta - (row.y + size) * softplus(eta - size.ln()),
            None => row.y * eta - eta.exp(),
        }
    }

    fn log_constant(&self, row: Outcome) -> f64 {
        let of_size = |size: f64| lgamma(row.y + size) - lgamma(size) - row.y * size.ln();
        if row.y == 0.0 { 0.0 } else { self.size.map_or(0.0, of_size) - lgamma(row.y + 1.0) }
    }

    fn derivatives(&self, row: Outcome, eta: f64) -> Derivatives {
        let Some(size) = self.size else {
            let mean = eta.exp();
            return Derivatives { slope: row.y - mean, curvature: mean };
        };
        let q = logistic(eta - size.ln());
        let expected = (row.y + size) * q;
        Derivatives { slope: row.y - expected, curvature: expected * (1.0 - q) }
    }
}

/// Draws a Poisson count. The sampler refuses a rate of zero and an enormous rate, and then the rate itself is
/// returned.
pub(super) fn poisson_draw(rate: f64, random: &mut Random) -> f64 {
    Poisson::new(rate).map_or(rate, |counts| random.sample(counts))
}

impl Distribution for Counts {
    fn mean(&self) -> &dyn Curve {
        &Exponential
    }

    /// The upper tail is an incomplete beta function for the negative binomial, and an incomplete gamma function for
    /// the Poisson.
    fn exceedance(&self, row: &RowForecast, y: f64) -> f64 {
        let next_count = y.floor() + 1.0;
        if next_count <= 0.0 {
            return 1.0;
        }
        let chance = |link: f64| match self.size {
            Some(size) => beta_cdf(next_count, size, logistic(link - size.ln())),
            None => gamma_cdf(next_count, link.exp()),
        };
        // As a function of the log mean, the chance rises at the logarithm of the next count. The width of the rise is
        // about a count's coefficient of variation there.
        let rise = Estimate {
            value: next_count.ln(),
            variance: next_count.recip() + self.size.map_or(0.0, f64::recip),
        };
        row.average_chance(chance, rise)
    }

    /// A negative binomial count is a Poisson count whose rate has a gamma distribution.
    fn draw(&self, _: &RowForecast, links: &[f64], random: &mut Random) -> f64 {
        let mean = links[0].exp();
        let rate = self.size.map_or(mean, |size| gamma_draw(size, mean, random));
        poisson_draw(rate, random)
    }

    /// By the law of total variance, this is the expectation of (μ + μ² / size) / weight plus the variance of the mean
    /// μ.
    fn variance(&self, row: &RowForecast, _: Estimate) -> Option<f64> {
        let mean = self.mean().at_new_observation(row)[0];
        let beyond_poisson = self.size.map_or(0.0, |size| (mean.value.powi(2) + mean.variance) / size);
        Some((mean.value + beyond_poisson) / row.weight + mean.variance)
    }

    fn spacing(&self, _: &RowForecast) -> f64 {
        1.0
    }
}
