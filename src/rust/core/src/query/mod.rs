//! Answers questions about new rows on the scale of the response, in the same way for every family.
//!
//! The `predict` layer gives a *forecast*: a normal belief about each row's linear predictors. The `response` layer
//! knows each family's link and distribution. This layer joins the two, and the binding calls it for `predict()` and
//! the like.
//!
//! - `rows` holds the forecast of many rows, and hands out one row at a time.
//! - `predictive` gives the estimates, intervals, chances, scores and residuals of single rows.
//! - `draws` gives joint draws at many rows.
//! - `averages` gives confidence bands for averages over many rows.

mod averages;
mod draws;
mod predictive;
mod rows;

pub use averages::Averages;
pub use draws::Drawn;
pub use predictive::{Intervals, Predictive};
pub use rows::RowsForecast;
