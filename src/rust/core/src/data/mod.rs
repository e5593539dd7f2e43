//! The caller's covariates, borrowed, and the observations that a model is fitted to.

mod covariates;
mod sample;

pub use covariates::{Column, Covariates};
pub use sample::Sample;
