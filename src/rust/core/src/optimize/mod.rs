//! Fits the stationary model's parameters, by quadratic constrained coordinate descent (QCCD; Cao, Guinness, Genton and
//! Katzfuss 2022).
//!
//! Each step approximates the penalised negative log-likelihood by a quadratic, with the information matrix as its
//! curvature, and finds that quadratic's minimum within bounds. The bounds let a covariate's squared relevance reach
//! exactly zero, which removes the covariate.
//!
//! | file | holds |
//! | --- | --- |
//! | `stochastic` | the published optimiser, which draws a fresh mini-batch of rows for each step |
//! | `scoring`, `scoring_step` | the default optimiser, which takes full Fisher-scoring steps on a fixed set of rows |
//! | `ccd` | the minimum of a quadratic within bounds, which both optimisers use |
//! | `penalty` | the bridge penalty on the squared relevances |
//! | `fitted` | a model at its optimum, with the rows that it was fitted to |
//! | `ordered` | an order of the rows that follows the relevances as they change |
//! | `restarts` | escapes from local optima |
//! | `smoothness` | the choice of kernel |

mod ccd;
mod fitted;
mod ordered;
mod penalty;
mod restarts;
mod scoring;
mod scoring_step;
mod smoothness;
mod stochastic;

#[cfg(test)]
mod tests;

pub(crate) use fitted::Fitted;
pub(crate) use ordered::OrderedRows;
pub(crate) use penalty::Bridge;
pub(crate) use restarts::{affordable_starts, best_of_starts, exactly, with_revived_terms};
pub(crate) use scoring::{Effort, Optimum, fisher_scoring};
pub(crate) use smoothness::{fit_kernels, most_accurate};
pub(crate) use stochastic::descend;

/// A line search accepts a step that gains more than this share of what the slope predicts (Armijo's rule).
const SUFFICIENT_GAIN: f64 = 1e-4;
