//! Prediction: means, variances and joint draws from a stationary model, from a stack, or from what earlier
//! releases saved. The modules below are in the order of their use.

mod inputs;

mod guard;

mod calibration;

mod stationary;

pub mod legacy;

mod stacked;

mod forecaster;

mod screen;

#[cfg(test)]
mod tests;

pub use calibration::Calibration;
pub use forecaster::Forecaster;
pub(crate) use forecaster::with_all_records;
pub use guard::response_moments;
pub use inputs::{Extended, Inputs, Others, Request};
pub use screen::screen;
pub(crate) use stationary::Plan;
pub use stationary::{Kriging, stationary_model};
