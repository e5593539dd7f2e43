//! The default procedure's steps of the path: penalised fits of the covariates that the search has found.
//!
//! The search has already decided which covariates matter. The penalty decides only their order of entry, so a few
//! steps on a few cells (blocks of near rows) are enough. The penalised objective is not convex. Each model is
//! therefore reached from the unpenalised one along a *ladder* of doubling penalties, each fit starting from the last.

use super::search::Search;
use super::stage::{FIRST_ROWS, Stage, leading_rows};
use crate::data::Sample;
use crate::model::budget::BLOCK_ROWS;
use crate::model::{Conditioning, Model, Objective, VarianceRule};
use crate::optimize::{Bridge, Effort, descend, fisher_scoring};
use crate::select::procedure::{LEAST_LAMBDA, Selector, Split};
use crate::select::scorer::Scorer;
use crate::select::steps::{Selection, Step};
use crate::support::runtime::Result;

/// A covariate whose evidence is less than this multiple of what it needed may owe its place to luck.
const SAFE_MARGIN: f64 = 3.0;

/// Unless the settings give a batch size, a penalised fit uses cells with about this many rows in all.
const FITTED_ROWS: usize = 2 * BLOCK_ROWS;

/// A penalised fit on cells has these limits.
const EFFORT: Effort = Effort { steps: 5, tolerance: 1.0 };

/// Unless the settings give m, the score uses the first number of neighbours, and a fit on random batches the second.
const SCORING_NEIGHBORS: usize = 23;
const BATCH_NEIGHBORS: usize = 31;

/// The default procedure's selector.
pub(super) struct Penalized<'a> {
    search: Search<'a>,
    scorer: Scorer,
    /// The divisor of all scores: one for a Gaussian response, and otherwise the score of the empty model.
    score_unit: f64,
    /// The cells that the penalised fits use.
    cells: Conditioning,
    /// The number of summands in the likelihood of all the training rows, which is what a penalty refers to.
    all_summands: usize,
    /// The models fitted so far, by increasing penalty. The first is the search's own, at zero.
    ladder: Vec<Rung>,
    /// The step that was returned last.
    last: Option<Step>,
}

/// One model of the ladder.
#[derive(Clone)]
struct Rung {
    lambda: f64,
    model: Model,
}

impl<'a> Penalized<'a> {
    pub fn new(mut search: Search<'a>, split: &Split) -> Result<Self> {
        let problem = search.stage.problem;
        let wanted_rows = if split.held_out.is_empty() { FIRST_ROWS } else { 2 * FIRST_ROWS };
        let predicting_rows = leading_rows(&split.train, wanted_rows);
        let samples = gaussian_samples(&search, &[predicting_rows, &split.held_out].concat())?;
        let neighbors = problem.settings.m.unwrap_or(SCORING_NEIGHBORS);
        let scorer = Scorer::new(samples, predicting_rows.len(), neighbors, &mut search.random);
        let score_unit = if problem.sample.is_gaussian() {
            1.0
        } else {
            scorer.step(problem, 0.0, problem.model(Vec::new()))?.score
        };
        let fitted_rows = problem.settings.batch_size.unwrap_or(FITTED_ROWS);
        // The search's summands are cells, so the number of neighbours is not used.
        let cells = search.fitted.conditioning.thinned(fitted_rows, 0, &mut search.random);
        let all_summands = split.train.len() * search.stage.working.functions();
        let ladder = vec![Rung { lambda: 0.0, model: search.fitted.model.clone() }];
        Ok(Self { search, scorer, score_unit, cells, all_summands, ladder, last: None })
    }

    /// Returns the model at the penalty `lambda`, after adding those of the rungs …, λ/4, λ/2, λ that lie above the
    /// nearest known rung below λ. A penalty under [`LEAST_LAMBDA`] is too small to need a fit.
    fn model_at(&mut self, lambda: f64) -> Result<Model> {
        loop {
            let below = self.ladder.partition_point(|rung| rung.lambda <= lambda) - 1;
            let Rung { lambda: reached, model } = self.ladder[below].clone();
            if reached == lambda || lambda < LEAST_LAMBDA {
                return Ok(model);
            }
            // The next rung is the least λ / 2^halvings that is above the penalty reached.
            let halvings = (lambda / reached.max(LEAST_LAMBDA / 2.0)).log2().ceil() as i32 - 1;
            let next = lambda / 2f64.powi(halvings.max(0));
            let model = if next < LEAST_LAMBDA { model } else { self.fit(&model, next)? };
            self.ladder.insert(below + 1, Rung { lambda: next, model });
        }
    }

    /// Optimises from `start` at the penalty `lambda`, and drops the terms whose relevance falls to zero.
    fn fit(&mut self, start: &Model, lambda: f64) -> Result<Model> {
        let Search { stage, random, .. } = &mut self.search;
        let settings = stage.problem.settings;
        if start.terms.iter().all(|term| term.kept || term.fixed) {
            return Ok(start.clone());
        }
        // A free variance would evade the penalty, by growing as the relevances shrink.
        let objective = Objective { scale: VarianceRule::Held, ..stage.objective(start) };
        let penalty_for = |summands| Bridge::new(lambda, settings.gamma).scaled(summands, self.all_summands);
        let uses_random_batches = settings.batch_size.is_some_and(|size| size < stage.len())
            && stage.working.functions() == 1
            && !stage.sample.has_effects();
        let optimum = if uses_random_batches {
            let index = objective.ordered(start, random)?;
            let m = settings.m.unwrap_or(BATCH_NEIGHBORS);
            descend(&objective, &index, m, start, penalty_for(stage.len()), random)?
        } else {
            fisher_scoring(&objective, &self.cells, start, &penalty_for(self.cells.targets().len()), EFFORT)?
        };
        Ok(stage.problem.pruned(optimum.model))
    }
}

impl Selector for Penalized<'_> {
    fn select(&mut self, lambda: f64) -> Result<Step> {
        let model = self.model_at(lambda)?;
        let step = match self.last.take() {
            // The same terms need no new score.
            Some(last) if last.model.terms == model.terms => Step { lambda, ..last },
            _ => {
                let step = self.scorer.step(self.search.stage.problem, lambda, model)?;
                Step { score: step.score / self.score_unit, ..step }
            }
        };
        self.last = Some(step.clone());
        Ok(step)
    }

    /// The path is exhausted when its last step has all the search's covariates.
    fn is_exhausted(&self) -> bool {
        self.last.as_ref().is_some_and(|last| last.model.terms.len() == self.search.fitted.model.terms.len())
    }

    /// The best of d irrelevant candidates gains about ln d in log-likelihood. The selection bias counts that much for
    /// each covariate that passed its test narrowly.
    fn selection(&self) -> Option<Selection> {
        let Search { fitted, margins, .. } = &self.search;
        let candidates = margins.len() as f64;
        let narrow_passes =
            fitted.model.terms.iter().filter(|term| margins[term.column] < SAFE_MARGIN).count();
        let selection_bias = narrow_passes as f64 * candidates.max(1.0).ln();
        Some(Selection { model: fitted.model.clone(), selection_bias })
    }
}

/// Returns a Gaussian sample of the `observations` for each latent function. A response of another family is replaced
/// by its working response under the search's model.
fn gaussian_samples(search: &Search, observations: &[u32]) -> Result<Vec<Sample>> {
    let problem = search.stage.problem;
    if problem.sample.is_gaussian() {
        return Ok(vec![problem.sample.subset(observations)]);
    }
    let working = if observations.len() == search.stage.len() {
        &search.stage.working
    } else {
        &Stage::new(problem, observations, &search.fitted.model)?.working
    };
    Ok((0..working.functions()).map(|function| working.of_function(function)).collect())
}
