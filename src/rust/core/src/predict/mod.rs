//! Prediction: kriging from the nearest rows or from all, calibration, and joint draws.

mod calibration;
mod draws;
mod extend;
mod forecaster;
mod global;
mod guard;
mod insight;
mod plan;
mod predictor;
mod sums;

#[cfg(test)]
mod tests;

pub use calibration::{Calibration, Checks};
pub(crate) use extend::extend;
pub use forecaster::{Forecast, Forecaster, Others};
pub use insight::stationary_model;
pub(crate) use plan::{Plan, checked_rows};
pub use predictor::Inputs;
