//! A model at the optimum of some summands.

use super::{Bridge, Effort, score};
use crate::model::{Conditioning, Model, Objective};
use crate::support::runtime::Result;

/// A model at its optimum, and the summands that it was fitted to.
#[derive(Clone)]
pub(crate) struct Fitted {
    pub model: Model,
    pub conditioning: Conditioning,
    /// The log-likelihood less the penalty, at the last step.
    pub value: f64,
    pub converged: bool,
}

impl Fitted {
    /// Takes steps on fixed summands, under a `penalty` meant for the likelihood of all rows.
    pub fn on(
        objective: &Objective,
        conditioning: Conditioning,
        start: &Model,
        penalty: &Bridge,
        effort: Effort,
    ) -> Result<Self> {
        let penalty = penalty.scaled(conditioning.targets().len(), objective.sample.len());
        let found = score(objective, &conditioning, start, &penalty, effort)?;
        Ok(Self { model: found.model, conditioning, value: found.objective, converged: found.converged })
    }

    pub fn is_dense(&self) -> bool {
        matches!(self.conditioning, Conditioning::Dense(_))
    }
}
