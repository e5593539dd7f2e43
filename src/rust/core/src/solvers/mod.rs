//! The normal posterior of a Gaussian process, a linear mean and random effects, given a normal datum for each row.
//!
//! A *datum* is a value with a noise variance: a Gaussian response, or the pseudo-datum that stands in for a response
//! of another family. These modules only compute. They know of no family, and change no parameter.
//!
//! The exact posterior of n rows costs n³ operations, so the data's covariance is approximated as K = D + ΦSΦᵀ. The
//! matrix D is block diagonal over blocks of near rows. The few columns of Φ, the *features*, tie the blocks together.
//!
//! | step | file | what it computes |
//! | --- | --- | --- |
//! | prior | `anchored` | the approximation K, and its blocks |
//! | | `space` | the coordinates in which rows count as near |
//! | | `anchors` | the inducing points, whose features carry the process's broad shape |
//! | | `levels` | whether a level of a random effect is a feature, or lies within one block |
//! | posterior | `factored` | one block of D, factorised |
//! | | `conditioned` | K⁻¹y, the log-likelihood, and products with K⁻¹ |
//! | | `iterative` | the mean under the exact covariance, by conjugate gradients |
//! | fitted rows | `linear_mean` | the linear mean's coefficients and their covariance |
//! | | `effects` | the posterior of each level's random effect |
//! | | `left_out` | the errors of groups that are left out whole |
//! | | `summary` | the data, condensed into one observation of each anchor |
//! | | `whitener` | a square root of K⁻¹, for the search's tests |
//! | new rows | `pieces` | the part that a new row has in each block |
//! | | `kriging` | the mean and variance of each row |
//! | | `local` | the covariance between new rows within a block |
//! | | `joint` | joint draws, and the covariance of weighted sums |
//! | | `draw_support` | draws that do not depend on which other rows are drawn |

mod anchored;
mod anchors;
mod conditioned;
mod draw_support;
mod effects;
mod factored;
mod iterative;
mod joint;
mod kriging;
mod left_out;
mod levels;
mod linear_mean;
mod local;
mod pieces;
mod space;
mod summary;
mod whitener;

#[cfg(test)]
mod tests;

pub(crate) use anchored::{Anchored, ModelRows, Partition};
pub(crate) use conditioned::Conditioned;
pub(crate) use effects::LevelBeliefs;
pub(crate) use iterative::Equations;
pub use iterative::Solution;
pub(crate) use space::Space;
pub(crate) use summary::AnchorSummary;
pub(crate) use whitener::Whitener;
