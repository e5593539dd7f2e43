//! The questions that a forecast answers on the scale of the response, for every family alike.

mod averages;
mod draws;
mod predictive;

pub use averages::Averages;
pub use draws::Drawn;
pub use predictive::{Intervals, Predictive, RowsForecast};
