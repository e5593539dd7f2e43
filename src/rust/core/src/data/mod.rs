//! The caller's covariates, borrowed, and the observations that a model is fitted to.

mod covariates;
mod field;
mod gaps;
mod grouping;
mod repeats;
mod replicates;
mod sample;
mod time_grid;

pub use covariates::{Column, Covariates};
pub use field::Field;
pub(crate) use gaps::with_gaps;
pub use gaps::{gap_fills, gap_table};
pub use grouping::Grouping;
pub(crate) use grouping::sums_by_group;
pub(crate) use repeats::Records;
pub use repeats::Repeats;
pub(crate) use replicates::Replicates;
pub use replicates::{Estimate, Scatter};
pub use sample::{CellScatter, Family, Outcome, Outcomes, Sample};
pub(crate) use sample::{noise_at, pick};
pub(crate) use time_grid::ending;
pub use time_grid::{Span, TimeGrid};
