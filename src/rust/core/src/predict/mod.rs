//! Prediction: kriging from the nearest rows, a global solve where that is better, and joint draws.

mod global;
mod plan;
mod predictor;

pub(crate) use global::MOST_ROWS as MOST_GLOBAL_ROWS;
pub use plan::Plan;
pub use predictor::{Prediction, Predictor};
