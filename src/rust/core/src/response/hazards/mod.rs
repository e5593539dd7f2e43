//! Censored times under proportional hazards: a row's cumulative hazard is Λ(t) exp(η), and each stratum has its own Λ.
//!
//! A [`TimeGrid`](crate::data::TimeGrid) cuts the time axis into *pieces*, and the *baseline* Λ has a free parameter
//! for each piece. With those parameters profiled out, the likelihood of exactly known times is Cox's partial
//! likelihood, with Efron's (1977) treatment of ties. Events that are known only to lie in an interval are allowed too.
//!
//! | stage | file | holds |
//! | --- | --- | --- |
//! | fitting | `baseline` | the baseline's parameters |
//! | | `density` | one row's likelihood, given the baseline |
//! | | `row_at_risk`, `risk_sets` | the likelihood's derivatives in the baseline: one row's terms, and their sums |
//! | | `information` | linear solves with the baseline's information matrix |
//! | | `renewal` | steps towards the likeliest baseline |
//! | | `profile` | scores and information for coefficients, with the baseline profiled out |
//! | | `cox` | Cox's model, from which a fit starts |
//! | checking | `changes` | residuals, and the test of proportional hazards |
//! | predicting | `curves`, `smooth` | the fitted baseline as a function of time |
//! | | `times` | the distribution of a new time, and the quantities that are predicted from it |

mod baseline;
mod changes;
mod cox;
mod curves;
mod density;
mod information;
mod profile;
mod renewal;
mod risk_sets;
mod row_at_risk;
mod smooth;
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
pub(super) use times::{RelativeRisk, SurvivalAtTimes, TimeQuantiles, Times};
