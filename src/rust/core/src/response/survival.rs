//! Times under proportional hazards: the cumulative hazard is exp(baseline + η).
//!
//! Every time is known to lie in an interval. That of an event reaches back to the time seen before it, so ties are
//! ordinary, and that of a time censored on the right has no end.

use super::baseline::Baseline;
use super::family::Density;
use crate::data::Outcome;

pub(super) struct Survival(pub Baseline);

impl Density for Survival {
    /// Keeps the hazard at η = 0 that the row survived, and that within which it ended.
    fn read(&self, row: Outcome) -> Outcome {
        let [entry, lower, upper] = row.span.map(|place| self.0.at(place).exp());
        Outcome { span: [0.0, lower - entry, (upper - lower).max(f64::EPSILON * upper)], ..row }
    }

    fn kernel(&self, Outcome { span: [_, survived, last], .. }: Outcome, eta: f64) -> f64 {
        let risk = eta.exp();
        if last.is_finite() { (-(-last * risk).exp_m1()).ln() - survived * risk } else { -survived * risk }
    }

    fn constant(&self, _: Outcome) -> f64 {
        0.0
    }

    fn slopes(&self, Outcome { span: [_, survived, last], .. }: Outcome, eta: f64) -> (f64, f64) {
        let (survived, last) = (survived * eta.exp(), last * eta.exp());
        if last.exp().is_infinite() {
            return (-survived, survived);
        }
        let pull = last / last.exp_m1();
        (pull - survived, survived + (pull * (last + pull - 1.0)).max(0.0))
    }
}
