//! Boosted trees on histograms, for any loss. They know nothing of the process or of the families.
//!
//! The modules below are in the order of their use: each uses only those before it.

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
