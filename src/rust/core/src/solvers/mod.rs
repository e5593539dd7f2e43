//! The normal posterior of a process, a linear mean and random effects, given a normal datum for each row.
//!
//! These modules only compute: they know of no family, and change no parameter.

mod anchored;
mod anchors;
mod conditioned;
mod effects;
mod iterative;
mod joint;
mod kriging;
mod left_out;
mod levels;
mod space;
mod summary;
mod support;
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
