//! Censored times under proportional hazards: a row's cumulative hazard is Λ(t) exp(η), and each stratum has its own Λ.
//!
//! The baseline Λ has a free parameter for each piece of a [`TimeGrid`](crate::data::TimeGrid). With those profiled
//! out, the likelihood of known times is Cox's partial one, with Efron's (1977) treatment of ties.

mod baseline;

mod density;

mod risk_sets;

mod renewal;

mod profile;

mod cox;

mod changes;

mod smooth;

mod curves;

mod times;

#[cfg(test)]
mod tests;

pub use baseline::Hazard;
pub use changes::{HazardChecks, check_hazards};
pub(super) use cox::fit_cox;
pub use curves::{CumulativeHazard, TimeModel};
pub(super) use density::Survival;
pub(crate) use profile::Profile;
pub(crate) use risk_sets::RiskSets;
pub use smooth::SmoothHazard;
pub(super) use times::{Outliving, RelativeRisk, TimeQuantiles, Times};
