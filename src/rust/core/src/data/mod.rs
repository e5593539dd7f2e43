//! The caller's covariates, borrowed, and the observations that a model is fitted to.

mod copies;
mod covariates;
mod gaps;
mod replicates;
mod sample;

pub use copies::find_copies;
pub use covariates::{Column, Covariates};
pub use gaps::{gap_fills, gap_table};
pub(crate) use replicates::Replicates;
pub use replicates::{Estimate, Scatter};
pub use sample::{Family, Outcome, Outcomes, Sample};
pub(crate) use sample::{noise_at, pick};
