//! Counts of variance μ + dispersion · μ², under the log link: Poisson's, and the negative binomial.

use libm::lgamma;
use rand::Rng;
use rand_distr::Poisson;

use super::binomial::softplus;
use super::curve::{Curve, Exponential, RowForecast};
use super::distribution::Distribution;
use super::family::Density;
use super::gamma::gamma_of_mean;
use crate::data::{Estimate, Outcome};
use crate::support::random::Random;
use crate::support::special::{beta_cdf, gamma_cdf};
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

pub(super) fn poisson_draw(rate: f64, random: &mut Random) -> f64 {
    // The sampler refuses a rate of zero and an enormous one, and either is its own count.
    Poisson::new(rate).map_or(rate, |counts| random.sample(counts))
}

impl Distribution for Counts {
    fn mean(&self) -> &dyn Curve {
        &Exponential
    }

    fn exceedance(&self, row: &RowForecast, y: f64) -> f64 {
        let next = y.floor() + 1.0;
        if next <= 0.0 {
            return 1.0;
        }
        let chance = |link: f64| match self.size {
            Some(size) => beta_cdf(next, size, logistic(link - size.ln())),
            None => gamma_cdf(next, link.exp()),
        };
        let variance = next.recip() + self.size.map_or(0.0, f64::recip);
        row.average_chance(chance, Estimate { value: next.ln(), variance })
    }

    /// A negative binomial count is a Poisson count whose rate has a gamma distribution.
    fn draw(&self, _: &RowForecast, links: &[f64], random: &mut Random) -> f64 {
        let rate = self.size.map_or(links[0].exp(), |size| gamma_of_mean(size, links[0].exp(), random));
        poisson_draw(rate, random)
    }

    fn variance(&self, row: &RowForecast, mean: Estimate) -> Option<f64> {
        let beyond_poisson = self.size.map_or(0.0, |size| mean.value.powi(2) / size);
        Some((mean.value + beyond_poisson) / row.weight + mean.variance)
    }

    fn step(&self, _: &RowForecast) -> f64 {
        1.0
    }
}
