//! Prediction from a fitted model: the means, variances and joint draws of its linear predictors.
//!
//! Callers ask a [`Forecaster`], which hides which of three kinds of model answers:
//!
//! - `stationary/` has one stationary process with a linear mean, as a plain Gaussian fit saves it.
//! - `stacked/` has a *stack*, the weighted mean of several fitted processes and perhaps of boosted trees. Every other
//!   fit is a stack, and only a stack can take added rows.
//! - `legacy/` has the refined models of saved format 2.
//!
//! The layer `query` takes the answers on to the scale of the response. Each module below uses only those declared
//! before it.

mod inputs;

mod questions;

mod support_rows;

mod guard;

mod stationary;

pub mod legacy;

mod stacked;

mod forecaster;

mod screen;

#[cfg(test)]
mod tests;

pub use forecaster::Forecaster;
pub(crate) use forecaster::with_all_records;
pub use inputs::{Inputs, Others};
pub use questions::{Drawing, Extended, Request, Variances, WeightedSums};
pub use screen::screen;
pub(crate) use stationary::Plan;
pub use stationary::{Kriging, stationary_model};
