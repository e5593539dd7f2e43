//! The stationary model, which the selection fits and from which the richer models of `refine` start.
//!
//! The model is y = Xβ + f(x) + noise, where f is a Gaussian process with one relevance, or inverse range, for each
//! chosen covariate. This layer describes the model and evaluates its likelihood. The layer `optimize` moves its
//! parameters.
//!
//! | file | holds |
//! | --- | --- |
//! | `term` | one covariate in a model, with its units and its relevance |
//! | `warp` | the increasing transformations of a covariate |
//! | `parameters` | the [`Model`], and the coordinates that it gives to rows |
//! | `objective` | the likelihood of a sample as a function of a model |
//! | `problem` | the data and settings that all stages share, and the models at which they start |
//! | `settings` | the caller's choices |
//! | `budget` | the sizes that bound each stage's time and memory |

pub(crate) mod budget;
mod objective;
mod parameters;
mod problem;
mod settings;
mod term;
mod warp;

#[cfg(test)]
pub(crate) mod testing;
#[cfg(test)]
mod tests;

pub(crate) use objective::{
    Conditioning, FAINT_SHARE, MANY_TERMS, MOST_DENSE_ROWS, Objective, Summands, VarianceRule,
};
pub(crate) use parameters::{LEAST_NUGGET, MOST_NUGGET, NEGLIGIBLE_SHARE};
pub use parameters::{Model, Parameters};
pub use problem::Problem;
pub use settings::{Conventions, Ordering, Refinements, Settings, Start};
pub use term::Term;
pub(crate) use term::{LEAST_KEPT, MOST_SQUARED_RELEVANCE};
pub use warp::{Ranks, SHAPES, Warp};
