//! What the refinement leaves behind: the *stack*, which is the weighted average of fitted models that predicts, and
//! the types in which it answers. `ensemble/` builds a stack, the binding saves it field by field, and
//! `predict/stacked/` predicts from it.
//!
//! | file | holds |
//! | --- | --- |
//! | `stack.rs` | the stack and its members |
//! | `forecast.rs` | a model's predictions at some rows, and their weighted averages |
//! | `estimates.rs` | the coefficients and random effects that a fit reports |
//! | `widening.rs` | a factor on a Gaussian fit's variances, as a function of its prediction |
//! | `tree_members.rs` | the boosted trees of a stack, and how they change its forecast |
//! | `adjustment.rs` | further columns of the linear mean, which adjust its coefficients for the covariates |
//! | `sandwich/` | further variance from a baseline hazard, sampling weights and clusters |

pub(super) mod adjustment;
pub(super) mod estimates;
pub(super) mod forecast;
pub(super) mod sandwich;
pub(super) mod stack;
pub(super) mod tree_members;
pub(super) mod widening;
