//! Quadratic constrained coordinate descent (QCCD) on the penalised likelihood.
//!
//! Both optimisers step to the minimum of the same quadratic model under bounds, which is what
//! sets a relevance to exactly zero. `stochastic` is the published one, on a fresh batch a step;
//! `scoring` takes full steps on a fixed set of summands.

pub(crate) mod ccd;
mod fitted;
mod ordered;
mod penalty;
mod restarts;
mod scoring;
mod smoothness;
mod stochastic;

#[cfg(test)]
mod tests;

pub(crate) use fitted::Fitted;
pub(crate) use ordered::OrderedRows;
pub(crate) use penalty::Bridge;
pub(crate) use restarts::{affordable_starts, best_of_starts, exactly, with_revived_terms};
pub(crate) use scoring::{Effort, Optimum, score};
pub(crate) use smoothness::{fit_kernels, most_accurate};
pub(crate) use stochastic::descend;

/// A step is taken if it gains this share of what the slope predicts.
const SUFFICIENT_GAIN: f64 = 1e-4;
