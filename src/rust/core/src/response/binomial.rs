//! Proportions of `weight` trials, under the logit and the probit link.

use libm::lgamma;

use super::family::{Density, integrated};
use crate::data::{Estimate, Outcome};
use crate::support::stats::{logistic, normal_cdf};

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

    fn moments(&self, eta: Estimate) -> Estimate {
        integrated(logistic, eta)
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

    fn moments(&self, eta: Estimate) -> Estimate {
        integrated(normal_cdf, eta)
    }
}
