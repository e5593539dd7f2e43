//! Gaussian-process regression with variable selection, by scaled Vecchia approximations.
//!
//! The modules below are layers: each uses only those declared before it, which `tests/layers.rs` checks.
//! Parallel work runs on the caller's rayon pool, and gives the same result on any number of threads.

#![forbid(unsafe_code)]

mod support;

mod data;

mod geometry;

mod likelihood;

mod model;

mod response;

mod optimize;

mod select;

mod predict;

mod fit;

pub use data::{Column, Covariates, Sample};
pub use fit::{Fit, finish, fit_all, path};
pub use geometry::{Blocks, NONE, OrderedIndex, maximin_order};
pub use likelihood::{ColumnGradient, Correlation, Evaluation, Kernel, Sums, Vecchia};
pub use model::{Conventions, Model, Ordering, Parameters, Problem, Settings, Start, Term};
pub use predict::{Plan, Prediction, Predictor};
pub use select::{Path, Preset, Step, Stop};
pub use support::dense::Matrix;
pub use support::points::Points;
pub use support::runtime::{Error, Progress, Result, Runtime};
pub use support::simd::InstructionSet;
