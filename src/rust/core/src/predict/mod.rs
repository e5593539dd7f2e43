//! Prediction: kriging from the nearest rows, a global solve where that is better, and joint draws.

mod plan;
mod predictor;

pub use plan::Plan;
pub use predictor::{Prediction, Predictor};
