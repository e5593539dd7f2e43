//! What one censored time says of its linear predictor, given the baseline.
//!
//! With r = exp(η), a row that survived the hazard a has the log-likelihood -ar. An event at a known time adds the
//! logarithm of its step times r, and one within an interval of hazard b adds log(1 - exp(-br)).

use std::sync::Arc;

use super::baseline::Hazard;
use crate::data::Outcome;
use crate::response::family::Density;

pub(in crate::response) struct Survival(pub Arc<Hazard>);

impl Density for Survival {
    /// The span becomes the density's constant, a and b, which is infinite without an interval. `y` says whether the
    /// row has an event at a known time.
    fn read(&self, row: Outcome) -> Outcome {
        let ([_, lower, upper], (survived, last)) = (row.span, self.0.met(row.span));
        match last {
            Some(step) if lower == upper => {
                let constant = step.ln() + self.0.ties[upper as usize].log_share;
                Outcome { y: 1.0, span: [constant, survived, f64::INFINITY], ..row }
            }
            _ => Outcome { y: 0.0, span: [0.0, survived, last.unwrap_or(f64::INFINITY)], ..row },
        }
    }

    fn kernel(&self, Outcome { y, span: [_, survived, last], .. }: Outcome, eta: f64) -> f64 {
        let risk = risk_at(eta);
        let of_interval = if last.is_finite() { (-(-last * risk).exp_m1()).ln() } else { 0.0 };
        y * eta - survived * risk + of_interval
    }

    fn constant(&self, row: Outcome) -> f64 {
        row.span[0]
    }

    fn slopes(&self, Outcome { y, span: [_, survived, last], .. }: Outcome, eta: f64) -> (f64, f64) {
        let risk = risk_at(eta);
        let (pull, curvature) = interval_slopes(last * risk);
        (y + pull - survived * risk, survived * risk + curvature)
    }
}

/// exp(η), within bounds that keep its product with any hazard positive and finite.
pub(super) fn risk_at(eta: f64) -> f64 {
    eta.clamp(-400.0, 400.0).exp()
}

/// The slope of log(1 - exp(-x)) in the logarithm of x, and minus its second derivative.
pub(super) fn interval_slopes(x: f64) -> (f64, f64) {
    if x > 700.0 {
        return (0.0, 0.0);
    }
    let pull = x / x.exp_m1();
    (pull, (pull * (x + pull - 1.0)).max(0.0))
}
