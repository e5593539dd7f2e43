//! The likelihood of one censored time as a function of its linear predictor η, with the baseline hazard held fixed.
//!
//! Let r = exp(η) be the row's relative *risk*, and a the baseline's cumulative hazard over the time that the row is
//! known to have survived. The row's log-likelihood is
//!
//! - -a r, if it is censored on the right;
//! - -a r + log(λ r), if it has an event at a known time, where the baseline has a step λ;
//! - -a r + log(1 - exp(-b r)), if it has an event within an interval that holds the baseline hazard b.

use std::sync::Arc;

use super::baseline::{Hazard, HazardMet};
use crate::data::Outcome;
use crate::response::density::Density;
use crate::trees::Derivatives;

/// A linear predictor counts as at most this far from zero, which keeps the product of its risk with any hazard
/// positive and finite.
const MOST_LOG_RISK: f64 = 400.0;

/// Beyond this value exp(x) is close to overflow, and an event within an interval of hazard x is as good as certain.
const CERTAIN_HAZARD: f64 = 700.0;

/// The density of a censored time.
pub(in crate::response) struct Survival {
    pub hazard: Arc<Hazard>,
}

impl Density for Survival {
    /// The prepared row reuses the fields of an [`Outcome`]. Its `y` is one for an event at a known time, and otherwise
    /// zero. Its `span` holds the log density's constant, then a, then b. Without an interval, b is infinite.
    fn prepare(&self, row: Outcome) -> Outcome {
        let [_, lower, upper] = row.span;
        let HazardMet { survived, ended } = self.hazard.met_by(row.span);
        match ended {
            Some(step) if lower == upper => {
                // Under Efron's correction, each of several tied events has only a share of the step.
                let log_step = step.ln() + self.hazard.ties[upper as usize].log_share;
                Outcome { y: 1.0, span: [log_step, survived, f64::INFINITY], ..row }
            }
            _ => Outcome { y: 0.0, span: [0.0, survived, ended.unwrap_or(f64::INFINITY)], ..row },
        }
    }

    fn log_kernel(&self, Outcome { y, span: [_, survived, interval], .. }: Outcome, eta: f64) -> f64 {
        let risk = risk_at(eta);
        let of_interval = if interval.is_finite() { (-(-interval * risk).exp_m1()).ln() } else { 0.0 };
        y * eta - survived * risk + of_interval
    }

    fn log_constant(&self, Outcome { span: [constant, _, _], .. }: Outcome) -> f64 {
        constant
    }

    fn derivatives(
        &self,
        Outcome { y, span: [_, survived, interval], .. }: Outcome,
        eta: f64,
    ) -> Derivatives {
        let risk = risk_at(eta);
        let of_interval = interval_derivatives(interval * risk);
        Derivatives {
            slope: y + of_interval.slope - survived * risk,
            curvature: survived * risk + of_interval.curvature,
        }
    }
}

/// The relative risk exp(η), within the bounds of [`MOST_LOG_RISK`].
pub(super) fn risk_at(eta: f64) -> f64 {
    eta.clamp(-MOST_LOG_RISK, MOST_LOG_RISK).exp()
}

/// The derivatives of log(1 - exp(-x)) in log x. For x = b r they are the derivatives of an interval's term in η. Both
/// are zero for the infinite b of a row without an interval.
pub(super) fn interval_derivatives(x: f64) -> Derivatives {
    if x > CERTAIN_HAZARD {
        return Derivatives { slope: 0.0, curvature: 0.0 };
    }
    let slope = x / x.exp_m1();
    Derivatives { slope, curvature: (slope * (x + slope - 1.0)).max(0.0) }
}
