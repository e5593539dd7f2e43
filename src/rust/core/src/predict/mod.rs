//! Prediction: kriging from the nearest rows, a global solve where that is better, and joint draws.

mod global;
mod plan;
mod predictor;

#[cfg(test)]
mod tests;

pub use plan::Plan;
pub use predictor::{Prediction, Predictor};
