//! Starting values for the final fit of a model that is not Gaussian, or that has random effects or fields.
//!
//! The layer `refine` fits such models. The functions here first bring the parameters near their optimum with the
//! search's likelihood, on a random part of the rows.

use super::stage::{FIRST_ROWS, Stage, leading_rows};
use crate::model::budget::POOLED_ROWS;
use crate::model::{Conditioning, Model, Problem};
use crate::optimize::{Bridge, fisher_scoring};
use crate::select::rows::training_rows;
use crate::support::runtime::Result;

/// The model and the working response are improved in turn this many times.
const ROUNDS: usize = 3;

/// The optimiser takes at most this many steps in each round.
const STEPS_PER_ROUND: usize = 8;

/// Optimises the terms of `start` under the `penalty`, on about as many rows as a search starts with, and drops the
/// terms whose relevance falls to zero. Without a penalty, starting values that the caller gave are left as they are.
pub(crate) fn tuned_start(problem: &Problem, start: &Model, penalty: &Bridge) -> Result<Model> {
    if problem.settings.start.is_some() && penalty.is_zero() {
        return Ok(start.clone());
    }
    let rows = training_rows(problem, &[], &mut problem.random());
    let empty = problem.model(Vec::new());
    let mut stage = Stage::new(problem, leading_rows(&rows, FIRST_ROWS), &empty)?;
    let penalty = penalty.scaled(stage.len(), rows.len());
    let mut model = stage.with_terms(&empty, start.terms.clone());
    for _ in 0..ROUNDS {
        let objective = stage.objective(&model);
        let cells = Conditioning::Dense(stage.cells(&objective, &model));
        model = fisher_scoring(&objective, &cells, &model, &penalty, stage.effort(STEPS_PER_ROUND, &model))?
            .model;
        stage.follow(&model)?;
    }
    Ok(problem.pruned(model))
}

/// Optimises `start` together with its *fields*, the processes of `gp()` terms in space or time, on as many rows as a
/// search may take.
pub(crate) fn with_settled_fields(problem: &Problem, start: &Model) -> Result<Model> {
    let rows = training_rows(problem, &[], &mut problem.random());
    let most_rows = POOLED_ROWS / problem.sample.outcomes.functions;
    let mut stage = Stage::new(problem, &rows[..rows.len().min(most_rows)], start)?;
    stage.settle_fields(start)
}
