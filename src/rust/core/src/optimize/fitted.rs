//! A stationary model at its optimum, kept together with the likelihood that it was fitted to.
//!
//! A likelihood is a sum of *summands*, each of which is one row's density given some other rows. Values of the
//! likelihood can be compared only on the same summands, so a fit carries its own along for the stages that go on from
//! it.

use super::{Bridge, Effort, fisher_scoring};
use crate::model::{Conditioning, Model, Objective};
use crate::support::runtime::Result;

/// A model at its optimum, and the summands that it was fitted to.
#[derive(Clone)]
pub(crate) struct Fitted {
    pub model: Model,
    pub conditioning: Conditioning,
    /// The log-likelihood less the penalty, plus the log prior of any `gp()` terms, at `model`.
    pub value: f64,
    /// Whether the optimiser met its tolerance, or found no step that gains, before it ran out of steps.
    pub converged: bool,
}

impl Fitted {
    /// Fits a model from `start` by Fisher scoring on the summands of `conditioning`. The `penalty` is meant for the
    /// likelihood of all the rows, and is scaled down to these summands.
    pub fn on(
        objective: &Objective,
        conditioning: Conditioning,
        start: &Model,
        penalty: &Bridge,
        effort: Effort,
    ) -> Result<Self> {
        let penalty = penalty.scaled(conditioning.targets().len(), objective.sample.len());
        let found = fisher_scoring(objective, &conditioning, start, &penalty, effort)?;
        Ok(Self { model: found.model, conditioning, value: found.objective, converged: found.converged })
    }

    /// Whether the summands come from exact blocks of rows, and not from each row's neighbours.
    pub fn is_dense(&self) -> bool {
        matches!(self.conditioning, Conditioning::Dense(_))
    }
}
