//! The one loop that fits a model: optimise, renew the neighbours, perhaps turn to dense blocks.

use super::{Bridge, Effort, score};
use crate::model::{Conditioning, Model, Objective};
use crate::support::runtime::Result;

/// When dense blocks get their chance against the neighbours.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) enum DenseTrial {
    Never,
    AfterFirstRound,
    AtEnd,
}

pub(crate) struct Schedule<'a> {
    /// The most steps of each round. Neighbours are renewed between rounds.
    pub rounds: &'a [usize],
    pub tolerance: f64,
    /// Whether rounds go on under unchanged neighbours until the steps converge.
    pub until_converged: bool,
    pub dense_trial: DenseTrial,
    /// The penalty against the likelihood of all rows.
    pub penalty: &'a Bridge,
}

/// Where a fit gets its summands.
pub(crate) trait SummandSource {
    /// Summands with the neighbours that `model` gives.
    fn neighbors(&mut self, model: &Model) -> Result<Conditioning>;

    /// The model optimised on dense blocks, if those serve it better than its neighbours do.
    fn on_dense_blocks(&mut self, reached: &Fitted) -> Result<Option<Fitted>>;
}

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

pub(crate) fn drive(
    objective: &Objective,
    source: &mut impl SummandSource,
    start: &Model,
    schedule: &Schedule,
) -> Result<Fitted> {
    let conditioning = source.neighbors(start)?;
    let mut fitted = Fitted { model: start.clone(), conditioning, value: f64::NAN, converged: false };
    for (round, &steps) in schedule.rounds.iter().enumerate() {
        let (before, effort) = (fitted.model, Effort { steps, tolerance: schedule.tolerance });
        fitted = Fitted::on(objective, fitted.conditioning, &before, schedule.penalty, effort)?;
        if round == 0 && schedule.dense_trial == DenseTrial::AfterFirstRound {
            if let Some(dense) = source.on_dense_blocks(&fitted)? {
                return Ok(dense);
            }
        }
        if fitted.model.has_moved_from(&before) {
            fitted.conditioning = source.neighbors(&fitted.model)?;
        } else if fitted.converged || !schedule.until_converged {
            break;
        }
    }
    let dense =
        if schedule.dense_trial == DenseTrial::AtEnd { source.on_dense_blocks(&fitted)? } else { None };
    Ok(dense.unwrap_or(fitted))
}
