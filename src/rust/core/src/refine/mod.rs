//! The model that predicts. It is one model, whose parts are fitted together under one prior, by one loop, for every
//! family. A few fits of it are averaged by their errors on rows that they did not see.
//!
//! The modules below are in the order of their use: each uses only those before it, though a stack holds its sandwich.

mod terms;

mod learning;

mod inference;

mod result;

mod members;

mod ensemble;

mod confounding;

#[cfg(test)]
mod tests;

pub(crate) use confounding::adjusted::Confounding;
pub use confounding::confounders::Verdict;
pub use ensemble::refined::{Checks, Refined};
pub(crate) use ensemble::stacking::{HeldOut, Stacking};
pub(crate) use ensemble::trees::best_unordered_share;
pub(crate) use inference::neighbors::{Neighbors, may_gain_by_neighbors};
pub(crate) use inference::posterior::{Exact, Posterior};
pub(crate) use inference::propagation::Propagation;
pub(crate) use learning::pool::unit_of_shares;
pub(crate) use members::columns::{FEW_COLUMNS, open_columns};
pub use members::plain::Report;
pub use result::adjustment::{Adjustment, BoundedScore, Feature, FeatureSum};
pub use result::estimates::{Effects, Estimates};
pub use result::forecast::{Forecast, Weight};
pub(crate) use result::sandwich::SandwichErrors;
pub use result::sandwich::{References, Sandwich};
pub use result::stack::{Member, Scaling, Stack};
pub(crate) use result::tree_members::Functions;
pub use result::tree_members::{CentredMean, Folded, Shares, Trees, Unordered};
pub use result::widening::Widening;
pub(crate) use terms::features::Features;
pub use terms::features::{Factor, Number, Reading, Score};
pub(crate) use terms::observation::{Observed, State};
pub use terms::parameters::{Name, ProcessParameters};
pub use terms::process::Process;
