//! The model that predicts. It is one model, whose parts are fitted together under one prior, by one loop, for every
//! family. A few fits of it are averaged by their errors on rows that they did not see.
//!
//! The modules below are in the order of their use: each uses only those before it, though a stack holds its sandwich.

mod parameters;

mod prior;

mod ascent;

mod features;

mod joint;

mod product;

mod background;

mod groups;

mod fields;

mod noise;

mod process;

mod observation;

mod pool;

mod gradient;

mod learn;

mod variances;

mod scale;

mod posterior;

mod shape;

mod propagation;

mod shares;

mod finish;

mod neighbors;

mod forecast;

mod widening;

mod tree_members;

mod adjustment;

mod stack;

mod estimates;

mod sandwich;

mod trial;

mod completion;

mod designs;

mod plain;

mod columns;

mod sampling;

mod stacking;

mod refined;

mod trees;

mod race;

mod refiner;

mod confounders;

mod modifiers;

mod adjusted;

#[cfg(test)]
mod tests;

pub(crate) use adjusted::Confounding;
pub use adjustment::{Adjustment, BoundedScore, Feature, FeatureSum};
pub(crate) use columns::{FEW_COLUMNS, open_columns};
pub use confounders::Verdict;
pub use estimates::{Effects, Estimates};
pub(crate) use features::Features;
pub use features::{Factor, Number, Reading, Score};
pub use forecast::{Forecast, Weight};
pub(crate) use neighbors::{Neighbors, may_gain_by_neighbors};
pub(crate) use observation::{Observed, State};
pub use parameters::{Name, Parameters as ProcessParameters};
pub use plain::Report;
pub(crate) use pool::unit_of_shares;
pub(crate) use posterior::{Exact, Posterior};
pub use process::Process;
pub(crate) use propagation::Propagation;
pub use refined::{Checks, Refined};
pub(crate) use sandwich::Errors as SandwichErrors;
pub use sandwich::{References, Sandwich};
pub use stack::{Member, Scaling, Stack};
pub(crate) use stacking::{HeldOut, Stacking};
pub(crate) use tree_members::Functions;
pub use tree_members::{CentredMean, Folded, Shares, Trees, Unordered};
pub(crate) use trees::best_unordered_share;
pub use widening::Widening;
