//! The response families: how an observed response informs the Gaussian process, and how a new response is distributed.
//!
//! The process and the linear mean add up to a row's *linear predictor* η, called a *link* for short. A multinomial
//! response has one for each class, and so has several *latent functions*. A *belief* is a normal distribution of a
//! linear predictor, held as a mean and a variance.
//!
//! | subject | files |
//! | --- | --- |
//! | What a family provides | `density` for fitting; `distribution` and `curve` to predict from a `row_forecast` |
//! | The families | `gaussian`, `binomial`, `counts`, `gamma`, `tweedie`, `multinomial`, `ordinal`, `hazards` |
//! | More on ordered classes | `thresholds`, `partly_ordered` |
//! | A family during a fit | `likelihood`, `estimation` of its parameters, `glm`, and `losses` for boosted trees |
//! | Expectation propagation | `site` for one row, `pseudo_data` for a sample |
//! | A family after the fit | `model` |
//! | Fitting a Gaussian response that is not quite normal | `warp`, `tails`, `outliers` |
//! | Predicting such a response | `calibration`, `shape`, `heaps`, `bend`, `shaped`, `row_distribution` |

mod bend;
mod binomial;
mod calibration;
mod counts;
mod curve;
mod density;
mod distribution;
mod estimation;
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
mod pseudo_data;
mod row_distribution;
mod row_forecast;
mod shape;
mod shaped;
mod site;
mod tails;
mod thresholds;
mod tweedie;
mod warp;

#[cfg(test)]
mod tests;

pub use calibration::Calibration;
pub(crate) use calibration::{USUAL_LEVEL, blurred_predictions};
pub(crate) use curve::{Curve, Links};
pub(crate) use distribution::{Distribution, Drawer};
pub use gaussian::Gaussian;
pub(crate) use glm::Glm;
pub use hazards::{CumulativeHazard, Hazard, HazardChecks, SmoothHazard, TimeModel, check_hazards};
pub(crate) use hazards::{Profile, RiskSets};
pub use heaps::Heap;
pub(crate) use heaps::are_heaped;
pub use likelihood::Likelihood;
pub(crate) use losses::MultinomialLoss;
pub use model::{Quantity, ResponseModel};
pub use outliers::Outlier;
pub(crate) use outliers::{DISCOUNT, Discount, find_outliers};
pub use pseudo_data::Beliefs;
pub(crate) use pseudo_data::{cavity, likeliest_noise};
pub(crate) use row_forecast::RowForecast;
pub use shape::ErrorShape;
pub(crate) use site::Site;
pub(crate) use tails::Tails;
pub use warp::ResponseWarp;
