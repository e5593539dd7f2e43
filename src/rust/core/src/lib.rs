//! Gaussian-process regression with variable selection, by scaled Vecchia approximations.
//!
//! The modules below are layers: each uses only those declared before it, which `layer_tests.rs` checks.
//! Parallel work runs on the caller's rayon pool, and gives the same result on any number of threads.

#![forbid(unsafe_code)]

mod support;

mod data;

mod geometry;

mod likelihood;

mod model;

mod trees;

mod response;

mod solvers;

mod optimize;

mod select;

mod refine;

mod predict;

mod query;

mod fit;

#[cfg(test)]
mod layer_tests;

pub use data::{
    CellScatter, Column, Covariates, Estimate, Family, Field, Grouping, Outcomes, Sample, Span, TimeGrid,
    gap_fills,
};
pub use fit::{Fit, finish, finish_step, fit_all, path};
pub use geometry::{ConditioningSets, Index, NONE, OrderedIndex, maximin_order};
pub use likelihood::{ColumnGradient, Correlation, Evaluation, Kernel, Sums, Vecchia};
pub use model::budget::{Blocking, Budget};
pub use model::{
    Conventions, Model, Ordering, Parameters, Problem, Ranks, Refinements, Settings, Start, Term, Warp,
};
pub use predict::{
    Drawing, Extended, Forecaster, Inputs, Kriging, Others, Request, Variances, WeightedSums, legacy, screen,
    stationary_model,
};
pub use query::{Averages, Drawn, Intervals, Predictive, RowsForecast};
pub use refine::{
    Adjustment, BoundedScore, CentredMean, Effects, Estimates, Factor, Feature, FeatureSum, Folded, Forecast,
    Member, Name, Number, Process, ProcessParameters, Reading, References, Sandwich, Scaling, Score, Shares,
    Stack, Trees, Unordered, Verdict, Weight, Widening,
};
pub use response::{
    Beliefs, Calibration, CumulativeHazard, ErrorShape, Gaussian, Hazard, HazardChecks, Heap, Likelihood,
    Quantity, ResponseModel, ResponseWarp, SmoothHazard, TimeModel, check_hazards,
};
pub use select::{Path, Preset, Step, Stop, Tests, test_candidates};
pub use solvers::Solution;
pub use support::dense::SymmetricMatrix;
pub use support::points::Points;
pub use support::random::Normals;
pub use support::runtime::{Error, Progress, Result, Runtime};
pub use support::simd::InstructionSet;
pub use trees::{BinSet, Forest, Knots, Node};
