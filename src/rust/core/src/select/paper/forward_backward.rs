//! Forward-backward selection at one penalty, as in Cao, Guinness, Genton and Katzfuss (2022).
//!
//! ```text
//! while the held-out error improves:
//!     take the gradient of the log-likelihood in r² at 0 for every unselected covariate, on a batch
//!     add the k covariates with the largest gradients, at r = 0.1
//!     redo order and neighbours, run QCCD on the selected set, and drop the covariates with r = 0
//! ```
//!
//! Here r is a covariate's relevance, or inverse range. A *batch* is a random sample of the summands of Vecchia's
//! log-likelihood. QCCD is quadratic constrained coordinate descent on the penalised likelihood, which can set a
//! relevance to exactly zero; [`descend`] runs it.

use crate::data::Sample;
use crate::model::{Model, Problem, Term};
use crate::optimize::{Bridge, descend};
use crate::select::procedure::{Selector, Split};
use crate::select::scorer::Scorer;
use crate::select::steps::Step;
use crate::support::random::{Random, draw};
use crate::support::runtime::Result;

/// The paper conditions each row on this many neighbours.
pub(super) const NEIGHBORS: usize = 100;

/// A covariate enters at this relevance, in standard units.
pub(super) const ENTERING_RELEVANCE: f64 = 0.1;

/// An empty model is screened beside one random covariate, which is held at this relevance.
const PILOT_RELEVANCE: f64 = 1.0;

/// An empty model leaves all the signal in the residuals, so its gradient is taken on this many batches.
const BATCHES_WHEN_EMPTY: usize = 8;

/// The published selector for one Gaussian response.
pub(super) struct ForwardBackward<'a> {
    problem: &'a Problem<'a>,
    train: Sample,
    scorer: Scorer,
    /// The number of neighbours.
    m: usize,
    random: Random,
    /// The model with only the covariates that must be kept, from which the path starts.
    base: Step,
    /// The result at the last penalty, which is the warm start for the next.
    current: Step,
}

impl Selector for ForwardBackward<'_> {
    /// Runs the loop in this file's header.
    fn select(&mut self, lambda: f64) -> Result<Step> {
        let mut best = self.warm_start(lambda)?;
        loop {
            self.problem.runtime.report("Selecting", best.model.terms.len());

            // The forward step adds covariates.
            let screened = self.model_to_screen(&best.model)?;
            let entering = self.steepest_candidates(&best.model, &screened)?;
            if entering.is_empty() {
                break;
            }
            let extended = self.with_candidates(&best.model, entering, &screened);

            // The backward step drops covariates.
            let trial = self.optimize_and_drop(&extended, lambda)?;

            let fails_to_improve = trial.score.is_nan() || trial.score >= best.score;
            if fails_to_improve {
                break;
            }
            let has_new_covariate = trial.adds_covariate_to(&best);
            best = trial;
            if !has_new_covariate {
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

impl<'a> ForwardBackward<'a> {
    pub fn new(problem: &'a Problem<'a>, split: &Split, mut random: Random) -> Result<Self> {
        let m = problem.settings.m.unwrap_or(NEIGHBORS);
        let scored_sample = problem.sample.subset(&[&split.train[..], &split.held_out].concat());
        let scorer = Scorer::new(vec![scored_sample], split.train.len(), m, &mut random);
        let kept =
            problem.settings.keep.iter().map(|&column| problem.term(column, ENTERING_RELEVANCE)).collect();
        let base = scorer.step(problem, f64::INFINITY, problem.model(kept))?;
        let train = problem.sample.subset(&split.train);
        Ok(Self { problem, train, scorer, m, random, current: base.clone(), base })
    }

    /// Optimises the last penalty's model at the penalty `lambda`.
    fn warm_start(&mut self, lambda: f64) -> Result<Step> {
        let last = Step { lambda, ..self.current.clone() };
        if last.model.terms.is_empty() { Ok(last) } else { self.optimize_and_drop(&last.model, lambda) }
    }

    /// Returns the model at which the gradients are taken, which is the `selected` model unless that is empty.
    ///
    /// The gradient at an empty model sees only effects that are linear over a column's whole range. As in the authors'
    /// scripts, it is taken instead at a model of one random covariate, which may stand in for correlated ones.
    fn model_to_screen(&mut self, selected: &Model) -> Result<Model> {
        if !selected.terms.is_empty() {
            return Ok(selected.clone());
        }
        let column = draw(self.problem.covariates.width(), 1, &mut self.random)[0] as usize;
        let pilot = Term { fixed: true, ..self.problem.term(column, PILOT_RELEVANCE) };
        self.reorder_and_descend(&self.problem.model(vec![pilot]), Bridge::default())
    }

    /// Returns terms for the k covariates outside `selected` with the largest gradients at the `screened` model.
    fn steepest_candidates(&mut self, selected: &Model, screened: &Model) -> Result<Vec<Term>> {
        let Problem { settings, spreads, .. } = *self.problem;
        let batches = if selected.terms.is_empty() { BATCHES_WHEN_EMPTY } else { 1 };
        let gradients = self.gradients(screened, batches)?;
        let mut columns: Vec<usize> =
            (0..gradients.len()).filter(|&column| spreads[column] > 0.0 && !selected.has(column)).collect();
        columns.sort_by(|&a, &b| gradients[b].total_cmp(&gradients[a]));
        let room = settings.max_selected.saturating_sub(selected.terms.len());
        columns.truncate(settings.k.min(room));
        Ok(columns.into_iter().map(|column| self.problem.term(column, ENTERING_RELEVANCE)).collect())
    }

    /// Returns the gradient of the log-likelihood in each column's squared relevance, in standard units. It is summed
    /// over a random sample of summands, as large as this number of `batches`.
    fn gradients(&mut self, model: &Model, batches: usize) -> Result<Vec<f64>> {
        let Problem { runtime, covariates, settings, spreads, .. } = *self.problem;
        let n = self.train.len();
        let objective = self.problem.objective(&self.train, model);
        let summands = draw(n, batches * settings.batch_size.unwrap_or(n).min(n), &mut self.random);
        let blocks = objective.ordered(model, &mut self.random)?.blocks(runtime, &summands, self.m)?;
        let residuals = self.train.residuals(&model.beta, model.variance.sqrt());
        let correlation = model.correlation();
        let vecchia = objective.vecchia(&correlation, &blocks);
        let in_own_units = vecchia.screen(runtime, &residuals, covariates, &self.train.rows)?;
        let unit = |column: usize| if covariates.levels(column).is_some() { 1.0 } else { spreads[column] };
        Ok((0..in_own_units.len()).map(|column| in_own_units[column].sum / unit(column).powi(2)).collect())
    }

    /// Returns the `selected` model with the `entering` terms added.
    fn with_candidates(&self, selected: &Model, entering: Vec<Term>, screened: &Model) -> Model {
        let mut extended = self.problem.extend(selected, entering);
        if selected.terms.is_empty() && self.problem.settings.start.is_none() {
            // From the paper's tiny starting noise, the first step may send genuine covariates to zero. So the first
            // covariates enter with the noise variance that was fitted for the screening.
            extended.nugget = screened.nugget * screened.variance / extended.variance;
        }
        extended
    }

    /// Optimises at the penalty `lambda`, drops the covariates whose relevance fell to zero, and scores the result.
    fn optimize_and_drop(&mut self, start: &Model, lambda: f64) -> Result<Step> {
        let optimum = self.reorder_and_descend(start, Bridge::new(lambda, self.problem.settings.gamma))?;
        self.scorer.step(self.problem, lambda, self.problem.pruned(optimum))
    }

    /// Orders the rows and finds their neighbours under the relevances of `start`, and runs QCCD from there.
    fn reorder_and_descend(&mut self, start: &Model, penalty: Bridge) -> Result<Model> {
        let objective = self.problem.objective(&self.train, start);
        let index = objective.ordered(start, &mut self.random)?;
        Ok(descend(&objective, &index, self.m, start, penalty, &mut self.random)?.model)
    }
}
