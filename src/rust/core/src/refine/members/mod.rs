//! Fits single candidates for the *stack*, the weighted average of models that predicts. A candidate is called a
//! *trial* until `ensemble/` gives it a weight, and a *member* from then on.
//!
//! | file | holds |
//! | --- | --- |
//! | `designs.rs` | the four kinds of fit, with the columns and the parts of each |
//! | `trial.rs` | one fit, from its parameters to its posterior and its left-out forecast |
//! | `noise_scaling.rs` | the mean and the variance of a Gaussian fit's noise, from its left-out errors |
//! | `plain.rs` | the fit of the plain stationary model, which always comes first |
//! | `report.rs` | that fit in the terms in which it is shown to the caller |
//! | `association.rs` | a test of each unchosen column against the response and the residuals |
//! | `columns.rs` | which unchosen columns the wider fits may read |
//! | `completion.rs` | the most exact way to predict from a fit that the budget allows |
//! | `sampling/` | further members, drawn from the posterior over columns and parameters |

mod association;
pub(super) mod columns;
pub(super) mod completion;
pub(super) mod designs;
mod noise_scaling;
pub(super) mod plain;
pub(super) mod report;
pub(super) mod sampling;
pub(super) mod trial;
