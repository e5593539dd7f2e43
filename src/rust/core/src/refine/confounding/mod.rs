//! Lets the coefficients of the linear mean be read as effects, by adding columns to that mean before the model is
//! refined.
//!
//! A *propensity* is the prediction of one of the caller's columns from the candidate covariates, and keeps a
//! confounder's effect out of that column's coefficient. A *modifier* is the product of a treatment with a covariate,
//! and keeps the treatment's effect from seeming more constant than the data can show.
//!
//! | file | holds |
//! | --- | --- |
//! | `confounders/` | the search for the propensities |
//! | `modifiers.rs` | the choice of the modifiers, and their prior |
//! | `adjusted.rs` | the refinement with both kinds of column, which is how a fit enters `refine/` |

pub(super) mod adjusted;
pub(super) mod confounders;
pub(super) mod modifiers;
