//! The default selection at a penalty: the penalised fit of the covariates that the search supports. It decides only
//! their order of entry, which a few cells settle.

use super::search::{FIRST_ROWS, Search, first_of};
use super::stage::Stage;
use crate::model::budget::BLOCK_ROWS;
use crate::model::{Conditioning, Model, Objective, Scale};
use crate::optimize::{Bridge, Effort, descend, score};
use crate::select::procedure::{LEAST_LAMBDA, Scorer, Selection, Selector, Split, Step};
use crate::support::runtime::Result;

/// A covariate whose test passed by less than this factor may owe its place to luck.
const SAFE_MARGIN: f64 = 3.0;

pub(super) struct Penalized<'a> {
    search: Search<'a>,
    scorer: Scorer,
    /// The unit of the scores: for classes and counts, the score of the empty model.
    unit: f64,
    /// The summands in use, which stand for those of so many training rows.
    cells: Conditioning,
    rows: usize,
    /// Models at ever higher penalties, each started from the last.
    ladder: Vec<(f64, Model)>,
    last: Option<Step>,
}

impl<'a> Penalized<'a> {
    pub fn new(mut search: Search<'a>, split: &Split) -> Result<Self> {
        let (problem, model) = (search.stage.problem, &search.fitted.model);
        let known =
            first_of(&split.train, if split.held_out.is_empty() { FIRST_ROWS } else { 2 * FIRST_ROWS });
        let scored = [known, &split.held_out].concat();
        let samples = if problem.sample.is_gaussian() {
            vec![problem.sample.subset(&scored)]
        } else {
            let working = if scored.len() == search.stage.len() {
                &search.stage.working
            } else {
                &Stage::new(problem, &scored, model)?.working
            };
            (0..working.functions()).map(|function| working.of_function(function)).collect()
        };
        let scorer = Scorer::new(samples, known.len(), problem.settings.m.unwrap_or(23), &mut search.random);
        let unit = if problem.sample.is_gaussian() {
            1.0
        } else {
            scorer.step(problem, 0.0, problem.model(Vec::new()))?.score
        };
        let count = problem.settings.batch_size.unwrap_or(2 * BLOCK_ROWS);
        let cells = search.fitted.conditioning.thinned(count, 0, &mut search.random);
        let (ladder, rows) =
            (vec![(0.0, model.clone())], split.train.len() * search.stage.working.functions());
        Ok(Self { search, scorer, unit, cells, rows, ladder, last: None })
    }

    fn fit(&mut self, start: &Model, lambda: f64) -> Result<Model> {
        let Search { stage, random, .. } = &mut self.search;
        let (problem, settings) = (stage.problem, stage.problem.settings);
        if start.terms.iter().all(|term| term.kept || term.fixed) {
            return Ok(start.clone());
        }
        // A free variance would buy off the penalty, by growing as the relevances shrink.
        let objective = Objective { scale: Scale::Held, ..stage.objective(start) };
        let penalty = |summands| Bridge::new(lambda, settings.gamma).scaled(summands, self.rows);
        let is_stochastic = settings.batch_size.is_some_and(|size| size < stage.len())
            && stage.working.functions() == 1
            && !stage.sample.has_effects();
        let optimum = if is_stochastic {
            descend(
                &objective,
                &objective.ordered(start, random)?,
                settings.m.unwrap_or(31),
                start,
                penalty(stage.len()),
                random,
            )?
        } else {
            score(
                &objective,
                &self.cells,
                start,
                &penalty(self.cells.targets().len()),
                Effort { steps: 5, tolerance: 1.0 },
            )?
        };
        let model = optimum.model.pruned();
        Ok(if model.terms.is_empty() { problem.model(Vec::new()) } else { model })
    }

    /// The objective is not convex, so a penalty is reached by doubling from the model without one.
    fn at(&mut self, lambda: f64) -> Result<Model> {
        loop {
            let below = self.ladder.partition_point(|rung| rung.0 <= lambda) - 1;
            let (reached, model) = self.ladder[below].clone();
            if reached == lambda || lambda < LEAST_LAMBDA {
                return Ok(model);
            }
            let halvings = (lambda / reached.max(LEAST_LAMBDA / 2.0)).log2().ceil() as i32 - 1;
            let next = lambda / 2f64.powi(halvings.max(0));
            let found = if next < LEAST_LAMBDA { model } else { self.fit(&model, next)? };
            self.ladder.insert(below + 1, (next, found));
        }
    }
}

impl Selector for Penalized<'_> {
    fn select(&mut self, lambda: f64) -> Result<Step> {
        let model = self.at(lambda)?;
        let step = match self.last.take().filter(|last| last.model.terms == model.terms) {
            Some(last) => Step { lambda, ..last },
            None => self
                .scorer
                .step(self.search.stage.problem, lambda, model)
                .map(|step| Step { score: step.score / self.unit, ..step })?,
        };
        Ok(self.last.insert(step).clone())
    }

    fn is_exhausted(&self) -> bool {
        self.last.as_ref().is_some_and(|last| last.model.terms.len() == self.search.fitted.model.terms.len())
    }

    fn selection(&self) -> Option<Selection> {
        let (model, width) = (self.search.fitted.model.clone(), self.search.margins.len() as f64);
        let close = model.terms.iter().filter(|term| self.search.margins[term.column] < SAFE_MARGIN).count();
        Some(Selection { selection_bias: close as f64 * width.max(1.0).ln(), model })
    }
}
