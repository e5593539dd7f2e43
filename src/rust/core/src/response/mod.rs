//! The families. Each says what a row tells of the process, and how a new response is distributed.

mod baseline;
mod binomial;
mod calibration;
mod counts;
mod curve;
mod distribution;
mod family;
mod gamma;
mod gaussian;
mod glm;
mod hazards;
mod heaps;
mod likelihood;
mod losses;
mod model;
mod multinomial;
mod ordinal;
mod outliers;
mod partly_ordered;
mod shape;
mod shaped;
mod tails;
mod tweedie;
mod warp;

#[cfg(test)]
mod tests;

pub use calibration::Calibration;
pub(crate) use calibration::blurred_predictions;
pub(crate) use curve::{Curve, Links, RowForecast};
pub(crate) use distribution::{Distribution, Drawer};
pub(crate) use family::Site;
pub use gaussian::Gaussian;
pub(crate) use glm::Glm;
pub use hazards::{CumulativeHazard, Hazard, HazardChecks, SmoothHazard, TimeModel, check_hazards};
pub(crate) use hazards::{Profile, RiskSets};
pub use heaps::Heap;
pub(crate) use heaps::are_heaped;
pub use likelihood::{Beliefs, Likelihood};
pub(crate) use likelihood::{cavity, likeliest_noise};
pub(crate) use losses::OfClasses;
pub use model::{Quantity, ResponseModel};
pub use outliers::Outlier;
pub(crate) use outliers::{DISCOUNT, Discount, find_outliers};
pub use shape::ErrorShape;
pub(crate) use tails::Tails;
pub use warp::ResponseWarp;
