//! What a row says about the process: Gaussian noise with its outliers, and a file for each other family.

mod baseline;
mod binomial;
mod counts;
mod family;
mod gamma;
mod glm;
mod likelihood;
mod multinomial;
mod ordinal;
mod outliers;
mod survival;
mod tails;
mod warp;

#[cfg(test)]
mod tests;

pub(crate) use family::Site;
pub(crate) use glm::Glm;
pub use likelihood::{Beliefs, Likelihood};
pub(crate) use likelihood::{cavity, likeliest_noise};
pub use multinomial::class_quantiles;
pub use outliers::Outlier;
pub(crate) use outliers::{DISCOUNT, Discount, find_outliers};
pub(crate) use tails::Tails;
pub use warp::ResponseWarp;
