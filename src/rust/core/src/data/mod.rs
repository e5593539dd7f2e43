//! The data that a model is fitted to, and what can be learnt about them before any model is fitted.
//!
//! - `covariates` reads the candidate covariates in the caller's memory, and `gaps` handles their missing values.
//! - `sample` holds the rest of each observation. Its parts are the response (`outcomes`, `family`, and `time_grid` for
//!   censored times), the random effects (`grouping`) and the `gp()` terms (`field`).
//! - `repeats` finds rows that were entered more than once, and `records` lists each distinct row with its count.
//! - `replicates` merges rows with equal covariates into their mean, and `scatter` keeps what the mean loses.
//! - `estimate`, `hashing` and `lists` are small tools.

mod covariates;
mod estimate;
mod family;
mod field;
mod gaps;
mod grouping;
mod hashing;
mod lists;
mod outcomes;
mod records;
mod repeats;
mod replicates;
mod sample;
mod scatter;
mod time_grid;

pub use covariates::{Column, Covariates};
pub use estimate::Estimate;
pub use family::Family;
pub use field::Field;
pub(crate) use gaps::with_gaps;
pub use gaps::{gap_fills, gap_table};
pub use grouping::Grouping;
pub(crate) use lists::{noise_at, pick, sums_by_group};
pub use outcomes::{Outcome, Outcomes};
pub(crate) use records::Records;
pub use repeats::Repeats;
pub(crate) use replicates::Replicates;
pub use sample::Sample;
pub use scatter::{CellScatter, Scatter};
pub(crate) use time_grid::ending;
pub use time_grid::{Span, TimeGrid};
