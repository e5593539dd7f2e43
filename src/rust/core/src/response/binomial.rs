//! The binomial family, under the logit and the probit link.
//!
//! A row's response y is the proportion of successes in `weight` trials, so a yes/no response has a weight of one. With
//! a chance p of success, the log density is weight · (y log p + (1 - y) log(1 - p)) plus the log binomial coefficient.
//! [`Logit`] and [`Probit`] give that density for fitting, and [`Proportion`] predicts a new response under either
//! link.

use libm::lgamma;
use rand::Rng;

use super::curve::Curve;
use super::density::Density;
use super::distribution::{Distribution, band_of_chance};
use super::row_forecast::RowForecast;
use crate::data::{Estimate, Outcome};
use crate::support::random::Random;
use crate::support::special::beta_cdf;
use crate::support::stats::{logistic, normal_cdf, normal_quantile};
use crate::trees::Derivatives;

/// Below this z, the normal distribution function is close to underflow, and its asymptotic series is used.
const FAR_TAIL: f64 = -30.0;

/// The slope of the inverse link is a central difference with this step.
const DIFFERENCE_STEP: f64 = 1e-3;

/// Computes log(1 + eˣ) without overflow.
pub(super) fn softplus(x: f64) -> f64 {
    x.max(0.0) + (-x.abs()).exp().ln_1p()
}

fn log_binomial_coefficient(Outcome { y, weight, .. }: Outcome) -> f64 {
    if y == 0.0 || y == 1.0 {
        0.0
    } else {
        lgamma(weight + 1.0) - lgamma(weight * y + 1.0) - lgamma(weight * (1.0 - y) + 1.0)
    }
}

/// The binomial density with p = 1 / (1 + exp(-η)).
pub(super) struct Logit;

impl Density for Logit {
    fn log_kernel(&self, row: Outcome, eta: f64) -> f64 {
        row.weight * (row.y * eta - softplus(eta))
    }

    fn log_constant(&self, row: Outcome) -> f64 {
        log_binomial_coefficient(row)
    }

    fn derivatives(&self, row: Outcome, eta: f64) -> Derivatives {
        let chance = logistic(eta);
        Derivatives { slope: row.weight * (row.y - chance), curvature: row.weight * chance * (1.0 - chance) }
    }
}

/// The binomial density with p = Φ(η).
pub(super) struct Probit;

fn log_normal_density(z: f64) -> f64 {
    -0.5 * (z * z + std::f64::consts::TAU.ln())
}

/// Computes log Φ(z). In the far lower tail, Φ(z) ≈ φ(z) / |z| · (1 - 1/z² + 3/z⁴).
fn log_normal_cdf(z: f64) -> f64 {
    if z > FAR_TAIL {
        normal_cdf(z).ln()
    } else {
        log_normal_density(z) - (-z).ln() + (3.0 / z.powi(4) - z.powi(-2)).ln_1p()
    }
}

/// Computes φ(z) / Φ(z), which is the slope of log Φ(z).
fn inverse_mills_ratio(z: f64) -> f64 {
    (log_normal_density(z) - log_normal_cdf(z)).exp()
}

impl Density for Probit {
    fn log_kernel(&self, row: Outcome, eta: f64) -> f64 {
        let term = |share: f64, z: f64| if share > 0.0 { share * log_normal_cdf(z) } else { 0.0 };
        row.weight * (term(row.y, eta) + term(1.0 - row.y, -eta))
    }

    fn log_constant(&self, row: Outcome) -> f64 {
        log_binomial_coefficient(row)
    }

    fn derivatives(&self, row: Outcome, eta: f64) -> Derivatives {
        let (success, failure) = (inverse_mills_ratio(eta), inverse_mills_ratio(-eta));
        let slope = row.y * success - (1.0 - row.y) * failure;
        let curvature = row.y * success * (success + eta) + (1.0 - row.y) * failure * (failure - eta);
        Derivatives { slope: row.weight * slope, curvature: row.weight * curvature.max(0.0) }
    }
}

/// The predictive distribution of a new proportion. As a curve, it gives the chance of a success.
pub(super) struct Proportion {
    /// The link function, from the chance of a success to the linear predictor.
    link: fn(f64) -> f64,
    /// The inverse of the link function.
    chance: fn(f64) -> f64,
}

impl Proportion {
    pub const LOGIT: Self = Self { link: |chance| (chance / (1.0 - chance)).ln(), chance: logistic };
    pub const PROBIT: Self = Self { link: normal_quantile, chance: normal_cdf };

    /// Approximates a beta variable of shapes `a` and `b` by a normal one on the link's scale, with the delta method.
    fn beta_on_link_scale(&self, a: f64, b: f64) -> Estimate {
        let mean = a / (a + b);
        let link = (self.link)(mean);
        let slope = ((self.chance)(link + DIFFERENCE_STEP) - (self.chance)(link - DIFFERENCE_STEP))
            / (2.0 * DIFFERENCE_STEP);
        Estimate { value: link, variance: mean * (1.0 - mean) / (a + b) / (slope * slope) }
    }
}

/// A new response has a whole number of trials, and at least one.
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

    /// The proportion `y` is rounded to the nearest number k of successes. The chance of more than k successes in n
    /// trials equals the chance that a beta variable of shapes k + 1 and n - k is at most p.
    fn exceedance(&self, row: &RowForecast, y: f64) -> f64 {
        let successes = (y * trials(row)).round();
        if successes < 0.0 || successes >= trials(row) {
            return f64::from(successes < 0.0);
        }
        let (a, b) = (successes + 1.0, trials(row) - successes);
        row.average_chance(|link| beta_cdf(a, b, (self.chance)(link)), self.beta_on_link_scale(a, b))
    }

    fn draw(&self, row: &RowForecast, links: &[f64], random: &mut Random) -> f64 {
        let binomial = rand_distr::Binomial::new(trials(row) as u64, (self.chance)(links[0]));
        binomial.map_or(f64::NAN, |binomial| random.sample(binomial) as f64 / trials(row))
    }

    /// By the law of total variance, this is the expectation of p·(1 − p) / weight plus the variance of the chance p.
    fn variance(&self, row: &RowForecast, _: Estimate) -> Option<f64> {
        let chance = self.mean().at_new_observation(row)[0];
        Some((chance.value * (1.0 - chance.value) - chance.variance) / row.weight + chance.variance)
    }

    fn spacing(&self, row: &RowForecast) -> f64 {
        trials(row).recip()
    }

    fn response_at(&self, row: &RowForecast, place: f64) -> f64 {
        (place.exp().floor() / trials(row)).min(1.0)
    }
}
