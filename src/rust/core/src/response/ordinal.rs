//! Ordered classes under the proportional odds model: their density for fitting, and the curves of their chances.
//!
//! A row falls in the class whose two thresholds enclose its linear predictor η plus logistic noise. With the logistic
//! function σ, the class between the thresholds l and u has the chance
//!
//! σ(u - η) - σ(l - η) = σ(u - η) · σ(η - l) · (1 - exp(l - u)).
//!
//! The product form loses no digits in the tails, and its last factor does not depend on η. The first class has l = -∞,
//! and the last has u = ∞.

use super::binomial::softplus;
use super::curve::Curve;
use super::density::Density;
use super::distribution::band_of_chance;
use super::thresholds::Thresholds;
use crate::data::Outcome;
use crate::support::stats::logistic;
use crate::trees::Derivatives;

/// The density of an ordered class.
pub(super) struct Ordinal {
    pub thresholds: Thresholds,
}

impl Density for Ordinal {
    /// An observed row's span ends with the indices of its class's two thresholds, which are replaced by their values.
    fn prepare(&self, row: Outcome) -> Outcome {
        Outcome { span: row.span.map(|place| self.thresholds.at(place)), ..row }
    }

    fn log_kernel(&self, Outcome { span: [_, lower, upper], .. }: Outcome, eta: f64) -> f64 {
        -softplus(eta - upper) - softplus(lower - eta)
    }

    fn log_constant(&self, Outcome { span: [_, lower, upper], .. }: Outcome) -> f64 {
        (-(lower - upper).exp_m1()).ln()
    }

    fn derivatives(&self, Outcome { span: [_, lower, upper], .. }: Outcome, eta: f64) -> Derivatives {
        // These are the chances of any lower class, and of any higher class.
        let (below, above) = (logistic(lower - eta), logistic(eta - upper));
        Derivatives { slope: below - above, curvature: below * (1.0 - below) + above * (1.0 - above) }
    }
}

/// The curve that gives, for each class, the chance of that class or a lower one.
pub(super) struct Cumulative<'a> {
    pub thresholds: &'a [f64],
}

impl Curve for Cumulative<'_> {
    fn at(&self, links: &[f64]) -> Vec<f64> {
        self.thresholds.iter().map(|threshold| logistic(threshold - links[0])).chain([1.0]).collect()
    }
}

/// The curve that gives each class's chance.
pub(super) struct OrderedChances<'a> {
    pub thresholds: &'a [f64],
}

impl Curve for OrderedChances<'_> {
    fn at(&self, links: &[f64]) -> Vec<f64> {
        let mut chances = Cumulative { thresholds: self.thresholds }.at(links);
        for class in (1..chances.len()).rev() {
            chances[class] -= chances[class - 1];
        }
        chances
    }

    /// An inner class is likeliest midway between its two thresholds.
    fn peaks(&self) -> Vec<f64> {
        self.thresholds.windows(2).map(|ends| 0.5 * (ends[0] + ends[1])).collect()
    }

    fn band(&self, average: f64, error: f64, level: f64) -> (f64, f64) {
        band_of_chance(average, error, level)
    }
}
