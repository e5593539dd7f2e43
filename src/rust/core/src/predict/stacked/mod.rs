//! Prediction from a *stack*, the model of every fit but a plain Gaussian one. The files here use these words:
//!
//! - A *member* is one fitted process with its linear mean and random effects. The stack predicts the weighted mean of
//!   its members, and boosted trees may then take a share of the prediction.
//! - A *record* is a distinct training row, which stands for any rows that repeat it.
//! - The *pool* is the first `stack.pooled` records, on which each member has a joint posterior. On large data there
//!   are further records, which only a member that predicts from neighbours uses.
//! - A *pseudo-datum* is the normal observation through which a member sees a record's response.
//!
//! A saved stack holds parameters and pseudo-data, from which the posteriors are rebuilt when first needed.

// The stack with its training rows.
mod indexed;

// One member's answers.
mod member;
mod member_draws;
mod member_left_out;

// The whole stack's answers.
mod answers;
mod blend;
mod with_sandwich;
mod with_trees;

// Added rows; `extend.rs` leads.
mod append;
mod counts;
mod extend;
mod growth;
mod older_trees;
mod reweigh;

pub(super) use indexed::Stacked;
