//! The default selection at a penalty: the penalised fit of the covariates that the search supports.
//! When that keeps them all, the penalty is no longer what limits the model, and the search goes on.

use super::search::Search;
use super::subsample::{FIRST_ROWS, rows_for};
use crate::likelihood::DenseBlocks;
use crate::model::{Conditioning, Model, Objective, Problem};
use crate::optimize::{Bridge, Effort, Fitted, descend, score};
use crate::select::procedure::{LEAST_LAMBDA, Scorer, Selector, Split, Step};
use crate::support::random::Random;
use crate::support::runtime::Result;

/// The penalised fits decide only the order of entry, which a batch of this size settles.
const SUMMANDS: usize = 800;
const NEIGHBORS: usize = 23;
const CELL_ROWS: usize = 425;
const EFFORT: Effort = Effort { steps: 20, tolerance: 0.5 };

pub(super) struct PenalizedSearch<'a> {
    search: Search<'a>,
    scorer: Scorer,
    /// Whether the search has ended.
    exhausted: bool,
    /// Whether the path's last model holds all the search's covariates.
    caught_up: bool,
}

impl<'a> PenalizedSearch<'a> {
    pub fn new(problem: &'a Problem<'a>, split: Split, random: Random) -> Result<Self> {
        let mut search = Search::new(problem, split.train, random)?;
        let known = &search.train[..rows_for(2 * FIRST_ROWS, search.train.len())];
        let scorer = Scorer::new(problem, known, &split.held_out, search.subsample.m, &mut search.random);
        Ok(Self { search, scorer, exhausted: false, caught_up: false })
    }

    fn penalized(&mut self, lambda: f64) -> Result<Model> {
        let Search { problem, train, random, subsample, fitted: Fitted { model, conditioning, .. }, .. } =
            &mut self.search;
        if lambda < LEAST_LAMBDA {
            return Ok(model.clone());
        }
        // A free variance would buy off the penalty, by growing as the relevances shrink.
        let objective = Objective { holds_variance: true, ..subsample.objective(model) };
        // The summands in use stand for those of all the training rows.
        let penalty = |summands| Bridge::new(lambda, problem.settings.gamma).scaled(summands, train.len());
        let batch_size = problem.settings.batch_size;
        let optimum = if batch_size.is_some_and(|size| size < subsample.sample.len()) {
            let index = subsample.index(&objective, model)?;
            descend(&objective, &index, subsample.m, model, penalty(subsample.sample.len()), random)
        } else {
            let (count, m) = (batch_size.unwrap_or(SUMMANDS), problem.settings.m.unwrap_or(NEIGHBORS));
            let batch = match conditioning.thinned(count, m, random) {
                Conditioning::Dense(cells) => Conditioning::Dense(DenseBlocks::new(cells.rows, CELL_ROWS)),
                neighbors => neighbors,
            };
            score(&objective, &batch, model, &penalty(batch.targets().len()), EFFORT)
        };
        Ok(problem.pruned(optimum?.model))
    }
}

impl Selector for PenalizedSearch<'_> {
    fn select(&mut self, lambda: f64) -> Result<Step> {
        loop {
            let model = self.penalized(lambda)?;
            self.caught_up = model.terms.len() == self.search.fitted.model.terms.len();
            if !self.caught_up || self.exhausted || !self.search.advance()? {
                self.exhausted |= self.caught_up;
                return self.scorer.step(self.search.problem, lambda, model);
            }
        }
    }

    fn is_exhausted(&self) -> bool {
        self.exhausted && self.caught_up
    }
}
