//! Proportions of `weight` trials, under the logit and the probit link.

use libm::lgamma;
use rand::Rng;

use super::curve::{Curve, RowForecast};
use super::distribution::{Distribution, band_of_chance};
use super::family::Density;
use crate::data::{Estimate, Outcome};
use crate::support::random::Random;
use crate::support::special::beta_cdf;
use crate::support::stats::{logistic, normal_cdf, normal_quantile};

/// ln(1 + eˣ)
pub(super) fn softplus(x: f64) -> f64 {
    x.max(0.0) + (-x.abs()).exp().ln_1p()
}

fn log_ways(Outcome { y, weight, .. }: Outcome) -> f64 {
    if y == 0.0 || y == 1.0 {
        0.0
    } else {
        lgamma(weight + 1.0) - lgamma(weight * y + 1.0) - lgamma(weight * (1.0 - y) + 1.0)
    }
}

pub(super) struct Logit;

impl Density for Logit {
    fn kernel(&self, row: Outcome, eta: f64) -> f64 {
        row.weight * (row.y * eta - softplus(eta))
    }

    fn constant(&self, row: Outcome) -> f64 {
        log_ways(row)
    }

    fn slopes(&self, row: Outcome, eta: f64) -> (f64, f64) {
        let chance = logistic(eta);
        (row.weight * (row.y - chance), row.weight * chance * (1.0 - chance))
    }
}

pub(super) struct Probit;

/// ln Φ(z) and its slope. Far out Φ would underflow, and its asymptotic series takes over.
fn log_cdf(z: f64) -> (f64, f64) {
    let log_density = -0.5 * (z * z + std::f64::consts::TAU.ln());
    let value = if z > -30.0 {
        normal_cdf(z).ln()
    } else {
        log_density - (-z).ln() + (3.0 / z.powi(4) - z.powi(-2)).ln_1p()
    };
    (value, (log_density - value).exp())
}

impl Density for Probit {
    fn kernel(&self, row: Outcome, eta: f64) -> f64 {
        let part = |share: f64, z: f64| if share > 0.0 { share * log_cdf(z).0 } else { 0.0 };
        row.weight * (part(row.y, eta) + part(1.0 - row.y, -eta))
    }

    fn constant(&self, row: Outcome) -> f64 {
        log_ways(row)
    }

    fn slopes(&self, row: Outcome, eta: f64) -> (f64, f64) {
        let (up, down) = (log_cdf(eta).1, log_cdf(-eta).1);
        let curvature = row.y * up * (up + eta) + (1.0 - row.y) * down * (down - eta);
        (row.weight * (row.y * up - (1.0 - row.y) * down), row.weight * curvature.max(0.0))
    }
}

/// A new proportion, with the link of the chance of a success.
pub(super) struct Proportion {
    link: fn(f64) -> f64,
    chance: fn(f64) -> f64,
}

impl Proportion {
    pub const LOGIT: Self = Self { link: |chance| (chance / (1.0 - chance)).ln(), chance: logistic };
    pub const PROBIT: Self = Self { link: normal_quantile, chance: normal_cdf };
}

fn trials(row: &RowForecast) -> f64 {
    row.weight.round().max(1.0)
}

impl Curve for Proportion {
    fn at(&self, links: &[f64]) -> Vec<f64> {
        vec![(self.chance)(links[0])]
    }

    fn band(&self, average: f64, error: f64, level: f64) -> (f64, f64) {
        band_of_chance(average, error, level)
    }
}

impl Distribution for Proportion {
    fn mean(&self) -> &dyn Curve {
        self
    }

    fn exceedance(&self, row: &RowForecast, y: f64) -> f64 {
        let successes = (y * trials(row)).round();
        if successes < 0.0 || successes >= trials(row) {
            return f64::from(successes < 0.0);
        }
        let (a, b) = (successes + 1.0, trials(row) - successes);
        let (share, centre) = (a / (a + b), (self.link)(a / (a + b)));
        let slope = ((self.chance)(centre + 1e-3) - (self.chance)(centre - 1e-3)) / 2e-3;
        let rise = Estimate { value: centre, variance: share * (1.0 - share) / (a + b) / (slope * slope) };
        row.average_chance(|link| beta_cdf(a, b, (self.chance)(link)), rise)
    }

    fn draw(&self, row: &RowForecast, links: &[f64], random: &mut Random) -> f64 {
        let successes = rand_distr::Binomial::new(trials(row) as u64, (self.chance)(links[0]));
        successes.map_or(f64::NAN, |own| random.sample(own) as f64 / trials(row))
    }

    fn variance(&self, row: &RowForecast, chance: Estimate) -> Option<f64> {
        Some(chance.value * (1.0 - chance.value) / row.weight)
    }

    fn step(&self, row: &RowForecast) -> f64 {
        trials(row).recip()
    }

    fn response_at(&self, row: &RowForecast, place: f64) -> f64 {
        (place.exp().floor() / trials(row)).min(1.0)
    }
}
