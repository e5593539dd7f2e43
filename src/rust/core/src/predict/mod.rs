//! Prediction: means, variances and joint draws from a stationary model, from a stack, or from what earlier
//! releases saved. The modules below are in the order of their use.

mod inputs;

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
pub use inputs::{Drawing, Extended, Inputs, Others, Request, Variances, WeightedSums};
pub use screen::screen;
pub(crate) use stationary::Plan;
pub use stationary::{Kriging, stationary_model};
