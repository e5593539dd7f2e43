//! The interface between a way of selecting covariates and its two users, the path and the final fit.
//!
//! A [`Procedure`] has no state, and stands for one method: the published one or the default. For one data set it
//! builds a [`Selector`], which the path asks for the model at each penalty.

use super::steps::{Path, Selection, Step};
use crate::model::{Conditioning, Conventions, Model, Objective, Problem};
use crate::optimize::{Bridge, OrderedRows};
use crate::support::random::Random;
use crate::support::runtime::Result;

/// A path that chooses its own penalties ends below this penalty, which is too small to move the fit.
pub(super) const LEAST_LAMBDA: f64 = 0.5;

/// A way to select covariates and to fit the chosen ones.
pub(crate) trait Procedure: Sync {
    /// Returns the units for covariates and the starting values.
    fn conventions(&self) -> Conventions;

    /// Builds a selector for the `split`, and returns the path that `walk` makes with it. The selector is lent and not
    /// returned, since it may borrow samples that live only during this call.
    fn with_selector(
        &self,
        problem: &Problem,
        split: Split,
        random: Random,
        walk: &dyn Fn(&mut dyn Selector) -> Result<Path>,
    ) -> Result<Path>;

    /// Returns the penalty that replaces [`LEAST_LAMBDA`] while the model is empty or explains little. A procedure that
    /// has one also lets its first covariates enter without improving the held-out error by the usual share.
    fn least_lambda_while_empty(&self) -> Option<f64>;

    /// Whether the path's last model is its best, because every covariate in it passed a test. Otherwise the best model
    /// is the one with the lowest held-out error.
    fn trusts_last_step(&self) -> bool;

    /// Returns the relevance, in standard units, from which a fit of all `width` columns starts.
    fn starting_relevance(&self, width: usize) -> f64;

    /// Returns the number of Vecchia neighbours for a final fit to this number of `rows`.
    fn neighbors(&self, rows: usize) -> usize;

    /// Estimates the final parameters of a Gaussian model. There is a `penalty`, which may be zero, in a fit of all the
    /// columns. There is none if `start` is a model of a path.
    fn refit(
        &self,
        objective: &Objective,
        rows: &mut OrderedRows,
        start: Model,
        penalty: Option<&Bridge>,
        thoroughness: Thoroughness,
    ) -> Result<Refitted>;
}

/// How much work [`Procedure::refit`] spends.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) enum Thoroughness {
    /// Enough for a model that is only reported, or that starts a richer one.
    Rough,
    /// Enough for a model that predicts.
    Thorough,
}

/// The result of [`Procedure::refit`].
pub(crate) struct Refitted {
    pub model: Model,
    pub converged: bool,
    /// Whether the report should estimate the process variance again, from the likelihood that it evaluates.
    pub reestimates_variance: bool,
    /// The likelihood's summands that the parameters were fitted to; `None` if there was no one fixed set.
    pub conditioning: Option<Conditioning>,
}

/// A selection in progress on one data set. It keeps its models from one penalty to the next.
pub(crate) trait Selector: Send {
    /// Returns the model at the penalty `lambda`, warm-started from earlier calls.
    fn select(&mut self, lambda: f64) -> Result<Step>;

    /// Forgets what was selected at a first penalty that proved too low.
    fn restart(&mut self) {}

    /// Whether no lower penalty can select more covariates.
    fn is_exhausted(&self) -> bool;

    /// Returns the model without a penalty, if the selector derives its steps from one.
    fn selection(&self) -> Option<Selection> {
        None
    }
}

/// The division of the observations between selecting and scoring.
#[derive(Clone)]
pub(crate) struct Split {
    /// The observations to select on, in random order.
    pub train: Vec<u32>,
    /// The observations to score on; may be empty.
    pub held_out: Vec<u32>,
}
