//! Ordered classes under proportional odds: η plus logistic noise falls between the class's two thresholds.

use super::baseline::Baseline;
use super::binomial::softplus;
use super::family::Density;
use crate::data::{Estimate, Outcome};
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

    fn moments(&self, eta: Estimate) -> Estimate {
        eta
    }
}
