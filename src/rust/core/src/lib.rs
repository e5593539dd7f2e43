//! Gaussian-process regression with variable selection, by scaled Vecchia approximations.
//!
//! Dependencies point one way:
//! `covariates` → `geometry` → `likelihood` → `optimize` → `select` → `fit` and `predict`.
//! Parallel work runs on the caller's rayon pool, and gives the same result on any number of threads.

#![forbid(unsafe_code)]

mod covariates;
mod dense;
mod fit;
mod geometry;
mod likelihood;
mod model;
mod objective;
mod optimize;
mod outliers;
mod predict;
mod problem;
mod refit;
mod runtime;
mod sample;
mod select;
mod settings;
mod simd;
mod stats;

pub use covariates::{Column, Covariates};
pub use dense::Matrix;
pub use fit::{Fit, Parameters};
pub use geometry::{Blocks, NONE, OrderedIndex, Points, maximin_order};
pub use likelihood::{ColumnGradient, Correlation, Evaluation, Kernel, Sums, Vecchia};
pub use model::{Model, Term};
pub use predict::{Plan, Prediction, Predictor};
pub use problem::Problem;
pub use runtime::{Error, Progress, Result, Runtime};
pub use sample::Sample;
pub use select::{Path, Step, Stop};
pub use settings::{Ordering, Preset, Settings, Start};
pub use simd::InstructionSet;

/// A generator whose stream is the same on every platform.
type Random = rand::rngs::Xoshiro256PlusPlus;
