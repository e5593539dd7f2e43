//! The default procedure: a covariate joins the path only if the data support it.
//!
//! `search` hears the `proposers` and keeps what `evidence` supports, on a `stage` that grows. `penalized` turns its
//! covariates into the path's models, and `refit` finishes one on all rows. `p_values` tests every candidate
//! beside the search's model. `exact` completes the search for a response without noise.

mod bins;
mod evidence;
mod exact;
mod fields;
mod fine_scale;
mod lines;
mod p_values;
mod penalized;
mod products;
mod proposers;
mod refit;
mod score_test;
mod screen;
mod search;
mod stage;

pub use p_values::{Tests, test_candidates};

use super::Path;
use super::path::independent_rows;
use super::procedure::{Procedure, Refitted, Selector, Split};
use crate::model::budget::POOLED_ROWS;
use crate::model::{Conditioning, Conventions, Model, Objective, Problem};
use crate::optimize::{Bridge, OrderedRows, score};
use crate::support::random::{Random, shuffled};
use crate::support::runtime::Result;
use search::{FIRST_ROWS, Search};

/// A model of any family, brought near its optimum on the search's first rows. Given values are taken as they are.
pub(crate) fn tuned(problem: &Problem, start: &Model, penalty: &Bridge) -> Result<Model> {
    if problem.settings.start.is_some() && penalty.is_zero() {
        return Ok(start.clone());
    }
    let mut random = problem.random();
    let rows = independent_rows(problem, shuffled(problem.sample.len(), &mut random), &mut random);
    let empty = problem.model(Vec::new());
    let mut stage = stage::Stage::new(problem, search::first_of(&rows, FIRST_ROWS), &empty)?;
    let (mut model, penalty) =
        (stage.with_terms(&empty, start.terms.clone()), penalty.scaled(stage.len(), rows.len()));
    for _ in 0..3 {
        let objective = stage.objective(&model);
        let cells = Conditioning::Dense(stage.cells(&objective, &model));
        model = score(&objective, &cells, &model, &penalty, stage.effort(8, &model))?.model;
        stage.follow(&model)?;
    }
    Ok(problem.pruned(model))
}

/// `start` with its fields at their optimum beside it, on as many rows as a search may take.
pub(crate) fn with_fields(problem: &Problem, start: &Model) -> Result<Model> {
    let mut random = problem.random();
    let rows = independent_rows(problem, shuffled(problem.sample.len(), &mut random), &mut random);
    let most = POOLED_ROWS / problem.sample.outcomes.functions;
    let mut stage = stage::Stage::new(problem, &rows[..rows.len().min(most)], start)?;
    stage.settle_fields(start)
}

pub(super) struct ByEvidence;

impl Procedure for ByEvidence {
    fn conventions(&self) -> Conventions {
        Conventions::default()
    }

    fn walk(
        &self,
        problem: &Problem,
        split: Split,
        random: Random,
        walk: &dyn Fn(&mut dyn Selector) -> Result<Path>,
    ) -> Result<Path> {
        walk(&mut penalized::Penalized::new(Search::run(problem, &split.train, random)?, &split)?)
    }

    fn least_lambda_while_empty(&self) -> Option<f64> {
        None
    }

    fn trusts_last_step(&self) -> bool {
        true
    }

    /// Typical rows then lie about two ranges apart, however many columns there are.
    fn starting_relevance(&self, width: usize) -> f64 {
        1.5 / (width as f64).sqrt()
    }

    fn neighbors(&self, rows: usize) -> usize {
        if rows <= FIRST_ROWS { 63 } else { 31 }
    }

    fn refit(
        &self,
        objective: &Objective,
        rows: &mut OrderedRows,
        start: Model,
        penalty: Option<&Bridge>,
        is_rough: bool,
    ) -> Result<Refitted> {
        // No test has vouched for the columns of a fit without selection, and without noise the optima are many.
        let restarts = penalty.map_or(objective.settings.is_exact, Bridge::is_zero);
        refit::refit(objective, rows, &start, penalty.unwrap_or(&Bridge::default()), (is_rough, restarts))
    }
}
