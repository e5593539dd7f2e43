//! The *refinement*: the step of a fit that turns the columns chosen by the selection into the model that predicts.
//!
//! One model serves every family. Its linear predictor, or a learnt power of a Gaussian response, is
//!
//! ```text
//! linear mean + joint kernel + product kernel + background + random effects + fields + noise
//! ```
//!
//! The *background* is a ridge regression and a smooth process on many weak columns, and a *field* is a `gp()` term.
//! All the parts are fitted together, under one prior. A few versions of the model, the *members*, are averaged by
//! their errors on rows that they did not see. That weighted average, with any boosted trees, is the *stack*.
//!
//! Each folder uses only those above it in this table.
//!
//! | folder | holds |
//! | --- | --- |
//! | `terms/` | the parts of the model, their parameters and their prior |
//! | `learning/` | the rows that are fitted, and the gradient ascent to the parameters' posterior mode |
//! | `inference/` | the posterior of the function at given parameters, by expectation propagation |
//! | `result/` | the stack as it is saved, its forecasts, and its coefficients |
//! | `members/` | the fitting of a single member, and the sampler that draws further members where rows are few |
//! | `ensemble/` | which members are fitted, their weights, and the trees |
//! | `confounding/` | further columns of the linear mean, which adjust its coefficients for the covariates |
//!
//! A fit enters at `Confounding::refine`, which calls `refine` in `ensemble/refiner.rs`. Start reading at the latter.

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
pub(crate) use inference::posterior::{ExactMeans, Posterior};
pub(crate) use inference::propagation::Propagation;
pub(crate) use learning::pool::unit_of_shares;
pub(crate) use members::columns::{FEW_COLUMNS, open_columns};
pub use members::report::PlainReport;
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
