//! Ordered classes under proportional odds: η plus logistic noise falls between the class's two thresholds.

use super::baseline::Baseline;
use super::binomial::softplus;
use super::curve::Curve;
use super::distribution::band_of_chance;
use super::family::Density;
use crate::data::Outcome;
use crate::support::stats::logistic;

pub(super) struct Ordinal(pub Baseline);

impl Density for Ordinal {
    fn read(&self, row: Outcome) -> Outcome {
        Outcome { span: row.span.map(|place| self.0.at(place)), ..row }
    }

    fn kernel(&self, Outcome { span: [_, lower, upper], .. }: Outcome, eta: f64) -> f64 {
        -softplus(eta - upper) - softplus(lower - eta)
    }

    fn constant(&self, Outcome { span: [_, lower, upper], .. }: Outcome) -> f64 {
        (-(lower - upper).exp_m1()).ln()
    }

    fn slopes(&self, Outcome { span: [_, lower, upper], .. }: Outcome, eta: f64) -> (f64, f64) {
        let (below, above) = (logistic(lower - eta), logistic(eta - upper));
        (below - above, below * (1.0 - below) + above * (1.0 - above))
    }
}

/// The chance of each class or a lower one, given the thresholds.
pub(super) struct Cumulative<'a>(pub &'a [f64]);

impl Curve for Cumulative<'_> {
    fn at(&self, links: &[f64]) -> Vec<f64> {
        self.0.iter().map(|threshold| logistic(threshold - links[0])).chain([1.0]).collect()
    }
}

/// The chance of each class, given the thresholds.
pub(super) struct OrderedChances<'a>(pub &'a [f64]);

impl Curve for OrderedChances<'_> {
    fn at(&self, links: &[f64]) -> Vec<f64> {
        let mut chances = Cumulative(self.0).at(links);
        (1..chances.len()).rev().for_each(|class| chances[class] -= chances[class - 1]);
        chances
    }

    fn peaks(&self) -> Vec<f64> {
        self.0.windows(2).map(|ends| 0.5 * (ends[0] + ends[1])).collect()
    }

    fn band(&self, average: f64, error: f64, level: f64) -> (f64, f64) {
        band_of_chance(average, error, level)
    }
}
