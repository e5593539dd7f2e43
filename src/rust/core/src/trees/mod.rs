//! Gradient-boosted regression trees on histograms, for any loss.
//!
//! A Gaussian process is smooth, and cannot learn where a sharp rule has its thresholds. So a fit also tries boosted
//! trees, and gives them the share of the prediction that they earn on left-out rows. This layer only grows and
//! evaluates the trees: it knows nothing of the process or of the response families.
//!
//! Each module uses only those before it:
//!
//! - `bins` turns each column into at most 256 bins.
//! - `split` finds the best split of a leaf on one column.
//! - `grow` grows one tree.
//! - `targets` describes the loss that the trees minimise.
//! - `fold` boosts on all the rows but one fold.
//! - `forest` stores the trees of all the folds, and predicts.
//! - `boosting` runs the folds side by side, and decides when to stop.

mod bins;

mod split;

mod grow;

mod targets;

mod fold;

mod forest;

mod boosting;

#[cfg(test)]
mod tests;

pub use bins::{BinSet, Knots};
pub(crate) use boosting::Boosting;
pub use forest::{Forest, Node};
pub(crate) use targets::{Derivatives, Loss, Targets};
