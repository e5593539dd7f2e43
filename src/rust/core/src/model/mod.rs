//! Terms, parameters and settings, and the objective of a model on a sample.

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
    Conditioning, FAINT_SHARE, MANY_TERMS, MOST_DENSE_ROWS, Objective, Scale, Summands,
};
pub(crate) use parameters::{LEAST_NUGGET, MOST_NUGGET, NEGLIGIBLE_SHARE};
pub use parameters::{Model, Parameters};
pub use problem::Problem;
pub use settings::{Conventions, Ordering, Refinements, Settings, Start};
pub use term::Term;
pub(crate) use term::{LEAST_KEPT, MOST_SQUARED_RELEVANCE};
pub use warp::{Ranks, SHAPES, Warp};
