//! Forward-backward selection as published.

use crate::data::Sample;
use crate::model::{Model, Problem, Term};
use crate::optimize::{Bridge, descend};
use crate::select::procedure::{Scorer, Selector, Split, Step};
use crate::support::random::{Random, draw};
use crate::support::runtime::Result;

pub(super) const NEIGHBORS: usize = 100;

/// The relevance at which a covariate enters, in standard units.
pub(super) const ENTERING_RELEVANCE: f64 = 0.1;

/// The relevance of the random covariate beside which an empty model is screened.
const PILOT_RELEVANCE: f64 = 1.0;

/// An empty model leaves all the signal in the residuals, so it is screened on this many batches.
const FIRST_BATCHES: usize = 8;

pub(super) struct ForwardBackward<'a> {
    problem: &'a Problem<'a>,
    train: Sample,
    scorer: Scorer,
    m: usize,
    random: Random,
    /// The model of the covariates that must be kept, from which the path starts.
    base: Step,
    current: Step,
}

impl<'a> ForwardBackward<'a> {
    pub fn new(problem: &'a Problem<'a>, split: &Split, mut random: Random) -> Result<Self> {
        let m = problem.settings.m.unwrap_or(NEIGHBORS);
        let scorer = Scorer::new(
            vec![problem.sample.subset(&[&split.train[..], &split.held_out].concat())],
            split.train.len(),
            m,
            &mut random,
        );
        let kept =
            problem.settings.keep.iter().map(|&column| problem.term(column, ENTERING_RELEVANCE)).collect();
        let base = scorer.step(problem, f64::INFINITY, problem.model(kept))?;
        Ok(Self {
            problem,
            train: problem.sample.subset(&split.train),
            scorer,
            m,
            random,
            current: base.clone(),
            base,
        })
    }

    /// `selected` with the next candidates, if there are any.
    fn extended(&mut self, selected: &Model) -> Result<Option<Model>> {
        let pilot = self.pilot(selected)?;
        let entering = self.steepest(selected, &pilot)?;
        if entering.is_empty() {
            return Ok(None);
        }
        let mut start = self.problem.extend(selected, entering);
        if selected.terms.is_empty() && self.problem.settings.start.is_none() {
            // From the tiny starting noise, the first step may send genuine covariates to zero.
            start.nugget = pilot.nugget * pilot.variance / start.variance;
        }
        Ok(Some(start))
    }

    /// The unselected covariates with the largest gradient in the squared relevance at `model`, on a batch.
    fn steepest(&mut self, selected: &Model, model: &Model) -> Result<Vec<Term>> {
        let (problem, settings, n) = (self.problem, self.problem.settings, self.train.len());
        let objective = problem.objective(&self.train, model);
        let batches = if selected.terms.is_empty() { FIRST_BATCHES } else { 1 };
        let batch = draw(n, batches * settings.batch_size.unwrap_or(n).min(n), &mut self.random);
        let blocks = objective.ordered(model, &mut self.random)?.blocks(problem.runtime, &batch, self.m)?;
        let residuals = self.train.residuals(&model.beta, model.variance.sqrt());
        let gradients = objective.vecchia(&model.correlation(), &blocks).screen(
            problem.runtime,
            &residuals,
            problem.covariates,
            &self.train.rows,
        )?;
        let unit = |column: usize| {
            if problem.covariates.levels(column).is_some() { 1.0 } else { problem.spreads[column] }
        };
        let slope = |column: usize| gradients[column].sum / unit(column).powi(2);
        let mut columns: Vec<usize> =
            (0..gradients.len()).filter(|&c| problem.spreads[c] > 0.0 && !selected.has(c)).collect();
        columns.sort_by(|&a, &b| slope(b).total_cmp(&slope(a)));
        columns.truncate(settings.k.min(settings.max_selected.saturating_sub(selected.terms.len())));
        Ok(columns.into_iter().map(|column| problem.term(column, ENTERING_RELEVANCE)).collect())
    }

    /// The gradient of an empty model sees only global lines. As in the authors' scripts, it is
    /// taken instead beside one random covariate, which may stand in for correlated ones.
    fn pilot(&mut self, model: &Model) -> Result<Model> {
        if !model.terms.is_empty() {
            return Ok(model.clone());
        }
        let column = draw(self.problem.covariates.width(), 1, &mut self.random)[0] as usize;
        let start =
            self.problem.model(vec![Term { fixed: true, ..self.problem.term(column, PILOT_RELEVANCE) }]);
        let objective = self.problem.objective(&self.train, &start);
        let index = objective.ordered(&start, &mut self.random)?;
        Ok(descend(&objective, &index, self.m, &start, Bridge::default(), &mut self.random)?.model)
    }

    /// Redoes order and neighbours, runs QCCD, and drops the covariates that it set to zero.
    fn optimize(&mut self, start: &Model, lambda: f64) -> Result<Step> {
        let objective = self.problem.objective(&self.train, start);
        let index = objective.ordered(start, &mut self.random)?;
        let penalty = Bridge::new(lambda, self.problem.settings.gamma);
        let model = descend(&objective, &index, self.m, start, penalty, &mut self.random)?.model;
        self.scorer.step(self.problem, lambda, self.problem.pruned(model))
    }
}

impl Selector for ForwardBackward<'_> {
    fn select(&mut self, lambda: f64) -> Result<Step> {
        let mut best = Step { lambda, ..self.current.clone() };
        if !best.model.terms.is_empty() {
            best = self.optimize(&best.model, lambda)?;
        }
        loop {
            self.problem.runtime.report("Selecting", best.model.terms.len());
            let Some(start) = self.extended(&best.model)? else { break };
            let trial = self.optimize(&start, lambda)?;
            if trial.score.is_nan() || trial.score >= best.score {
                break;
            }
            let has_news = trial.model.terms.iter().any(|term| !best.model.has(term.column));
            best = trial;
            if !has_news {
                break;
            }
        }
        self.current.clone_from(&best);
        Ok(best)
    }

    fn restart(&mut self) {
        self.current.clone_from(&self.base);
    }

    fn is_exhausted(&self) -> bool {
        false
    }
}
