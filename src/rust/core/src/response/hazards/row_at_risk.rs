//! One row's terms in the derivatives of the likelihood of censored times, which `risk_sets.rs` sums over the rows.
//!
//! A row's log-likelihood has two parts (see `density.rs`). Its *survival* adds minus its risk exp(η) times the
//! baseline hazard that it survived. Its *ending* adds a term for its event, if it has one at a known time or within an
//! interval. The linear predictor η is uncertain, so each term here is a posterior mean, given a normal belief about η
//! and the row's own time. Times appear as *places* on the baseline's grid, in which the knots are the whole numbers.

use super::baseline::HazardMet;
use super::density::{Survival, interval_derivatives, risk_at};
use crate::data::{Estimate, Outcomes, ending};
use crate::response::density::Density;
use crate::response::site::tilted_means;

/// One row's terms. The last four are multiplied by the row's count, the number of rows that it stands for.
pub(super) struct RowAtRisk {
    /// The range of places that the row is known to have survived.
    pub survived: (f64, f64),
    /// The range of places that holds the row's event. It is empty if the row is censored on the right.
    pub ended: (f64, f64),
    /// The baseline hazard within `survived`.
    pub hazard_survived: f64,
    /// The baseline hazard within `ended`. It serves as a divisor, and is one if that range is empty.
    pub hazard_ended: f64,
    /// Whether the row has an event at a known time.
    pub is_known: bool,
    /// Whether the row has an event within an interval.
    pub is_interval: bool,
    /// The relative risk exp(η).
    pub risk: f64,
    /// The slope in η of the ending's log-likelihood. For an event at a known time it is just the row's count.
    pub ending_slope: f64,
    /// Minus the second derivative in η of the ending's log-likelihood. Only an interval has any.
    pub ending_curvature: f64,
    /// The log predictive density of the row's time under the belief.
    pub loglik: f64,
}

impl RowAtRisk {
    /// The terms of the row with the index `at`, given a `belief` about its linear predictor.
    pub fn new(density: &Survival, outcomes: &Outcomes, at: usize, belief: Estimate) -> Self {
        let span = outcomes.spans[at];
        let [_, lower, _] = span;
        let count = outcomes.count(at);
        let prepared = density.prepare(outcomes.at(at));
        let [_, _, interval_hazard] = prepared.span;
        let ([risk, slope, curvature], log_score) = tilted_means(density, prepared, belief, |eta| {
            let of_interval = interval_derivatives(interval_hazard * risk_at(eta));
            [risk_at(eta), prepared.y + of_interval.slope, of_interval.curvature]
        });
        let HazardMet { survived: hazard_survived, ended: hazard_ended } = density.hazard.met_by(span);
        Self {
            survived: density.hazard.survived_range(span),
            ended: ending(span).unwrap_or((lower, lower)),
            hazard_survived,
            hazard_ended: hazard_ended.unwrap_or(1.0),
            is_known: prepared.y > 0.0,
            is_interval: interval_hazard.is_finite(),
            risk: count * risk,
            ending_slope: count * slope,
            ending_curvature: count * curvature,
            loglik: count * log_score,
        }
    }

    /// The number of events that the row was expected to have in the time that it survived.
    pub fn exposure(&self) -> f64 {
        self.risk * self.hazard_survived
    }

    /// The piece of the grid whose step holds the row's event. The event's time must be known.
    pub fn event_piece(&self) -> usize {
        let (_, end) = self.ended;
        end as usize
    }
}
