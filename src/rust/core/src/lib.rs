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

mod refine;

mod predict;

mod fit;

pub use data::{Column, Covariates, Estimate, Family, Grouping, Outcomes, Sample, gap_fills};
pub use fit::{Fit, finish, finish_step, fit_all, path};
pub use geometry::{Blocks, Index, NONE, OrderedIndex, maximin_order};
pub use likelihood::{ColumnGradient, Correlation, Evaluation, Kernel, Sums, Vecchia};
pub use model::budget::Blocking;
pub use model::{Conventions, Model, Ordering, Parameters, Problem, Ranks, Refinements, Settings, Start, Term, Warp};
pub use predict::{Forecaster, Inputs, Kriging, Others, legacy, screen, stationary_model};
pub use refine::{Factor, Forecast, Member, Name, Number, Process, ProcessParameters, Reading, Scaling, Score, Solution, Stack, Weight, Widening};
pub use response::{Beliefs, Likelihood, ResponseWarp};
pub use select::{Path, Preset, Step, Stop};
pub use support::dense::Matrix;
pub use support::points::Points;
pub use support::runtime::{Error, Progress, Result, Runtime};
pub use support::simd::InstructionSet;

// LAB
#[macro_export]
macro_rules! trace {
    ($($t:tt)*) => { if $crate::knob("TRACE", 0.0) > 0.0 { eprintln!("[{:.3}] {}", $crate::clock(), format!($($t)*)); } };
}
pub fn clock() -> f64 {
    static START: std::sync::OnceLock<std::time::Instant> = std::sync::OnceLock::new();
    START.get_or_init(std::time::Instant::now).elapsed().as_secs_f64()
}
pub fn knob(name: &str, default: f64) -> f64 {
    static ALL: std::sync::OnceLock<Vec<(String, f64)>> = std::sync::OnceLock::new();
    let all = ALL.get_or_init(|| std::env::vars().filter_map(|(k, v)| Some((k.strip_prefix("K_")?.to_string(), v.parse().ok()?))).collect());
    all.iter().find(|e| e.0 == name).map_or(default, |e| e.1)
}
