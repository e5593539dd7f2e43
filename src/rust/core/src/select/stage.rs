//! The rows and conditioning sets that the default search works with, and its fits on them.

use crate::Random;
use crate::geometry::{OrderedIndex, all_rows, maximin_order};
use crate::likelihood::Cells;
use crate::model::Model;
use crate::objective::{Conditioning, Likelihood, MANY_TERMS};
use crate::optimize::{Bridge, Effort, score};
use crate::outliers::pull_in;
use crate::problem::Problem;
use crate::runtime::Result;
use crate::sample::Sample;
use crate::settings::Ordering;

/// The search starts on this many rows.
pub(super) const FIRST_ROWS: usize = 2500;

/// The most summands on which a model is tuned when no decision on a weak covariate hangs on it.
pub(super) const TUNING_SUMMANDS: usize = 12_500;

const CELL_ROWS: usize = 850;

/// Cells win when within this of the neighbours' log-likelihood per row: they have not been
/// optimised yet, and models compare on them without the noise of changing neighbours.
const CELL_ALLOWANCE: f64 = 0.005;

/// A model at its optimum, and the summands of all rows under it.
#[derive(Clone)]
pub(super) struct Fitted {
    pub model: Model,
    pub conditioning: Conditioning,
}

pub(super) struct Stage<'a> {
    pub problem: &'a Problem<'a>,
    /// In random order, with outliers pulled in.
    pub sample: Sample,
    pub m: usize,
    /// Rows with one label do not condition on each other.
    labels: Vec<u32>,
}

impl<'a> Stage<'a> {
    /// On these observations; `model` judges which of them are outliers.
    pub fn new(problem: &'a Problem<'a>, observations: &[u32], model: &Model) -> Result<Self> {
        let observed = problem.sample.subset(observations);
        let labels = observed.groups.clone().unwrap_or_else(|| observed.repeat_labels());
        let (sample, _) = pull_in(&problem.likelihood(&observed, model), model)?;
        // Few rows leave time for more neighbours, and need all that they can give.
        let m = problem.settings.m.unwrap_or(if sample.len() <= 700 { 59 } else { 31 });
        Ok(Self { problem, sample, m, labels })
    }

    /// With many rows the screens miss little, and a fit on a guess costs much.
    pub fn is_large(&self) -> bool {
        self.sample.len() > 2 * FIRST_ROWS
    }

    pub fn likelihood(&self, model: &Model) -> Likelihood<'_> {
        self.problem.likelihood(&self.sample, model)
    }

    /// Enough for decisions that turn on several units of log-likelihood.
    pub fn effort(&self, steps: usize) -> Effort {
        Effort { steps, tolerance: 0.2 + 1e-4 * self.sample.len() as f64 }
    }

    pub fn index(&self, likelihood: &Likelihood, model: &Model) -> Result<OrderedIndex> {
        let space = model.space(&likelihood.points);
        let wants_maximin = self.problem.settings.ordering == Ordering::Maximin;
        let order = wants_maximin.then(|| maximin_order(self.problem.runtime, &space)).transpose()?;
        Ok(OrderedIndex::new(space, order, Some(&self.labels)))
    }

    fn neighbors(&self, likelihood: &Likelihood, model: &Model) -> Result<Conditioning> {
        let m = if model.terms.is_empty() { 0 } else { self.m };
        self.index(likelihood, model)?.all_blocks(self.problem.runtime, m).map(Conditioning::Neighbors)
    }

    /// Summands of the same kind as `other`, for this model.
    pub fn conditioning_like(
        &self,
        other: &Conditioning,
        likelihood: &Likelihood,
        model: &Model,
    ) -> Result<Conditioning> {
        match other {
            Conditioning::Cells(_) if !model.terms.is_empty() => Ok(other.clone()),
            _ => self.neighbors(likelihood, model),
        }
    }

    /// Runs QCCD without a penalty, and drops the terms that it sets to zero. `last` is the kind of
    /// summands that served the model before.
    pub fn fit(&self, start: &Model, last: Option<&Conditioning>) -> Result<Fitted> {
        let likelihood = self.likelihood(start);
        let optimize = |conditioning: &Conditioning, model: &Model, steps| {
            score(&likelihood, conditioning, model, &Bridge::default(), self.effort(steps))
        };
        let cells = self.cells();
        let had_cells = matches!(last, Some(Conditioning::Cells(_)));
        let in_cells = |model: &Model| self.pruned(optimize(&cells, model, 8)?.model, cells.clone());
        if had_cells && start.terms.len() >= MANY_TERMS {
            return in_cells(start);
        }
        let mut model = start.clone();
        let mut neighbors = self.neighbors(&likelihood, &model)?;
        for (round, steps) in [4, 6, 10, 20].into_iter().enumerate() {
            let optimum = optimize(&neighbors, &model, steps)?;
            let is_open =
                round == 0 && (had_cells || !self.is_large() || start.terms.len() >= 2 * MANY_TERMS);
            if is_open && likelihood.may_need_cells(start, optimum.objective / self.sample.len() as f64) {
                // Whichever gives the higher likelihood is the nearer to the exact one. Neighbours
                // misjudge a faint signal, so the cells get to choose between both sets of values.
                let value = |model| {
                    likelihood
                        .value(model, &cells, likelihood.variance(start))
                        .map(|found| (found.loglik, model))
                };
                let (at_start, at_optimum) = (value(start)?, value(&optimum.model)?);
                let best = if at_start.0 > at_optimum.0 { at_start } else { at_optimum };
                if best.0 > optimum.objective - CELL_ALLOWANCE * self.sample.len() as f64 {
                    return in_cells(best.1);
                }
            }
            let moved = optimum.model.has_moved_from(&model);
            model = optimum.model;
            if moved {
                neighbors = self.neighbors(&likelihood, &model)?;
            } else if optimum.converged {
                break;
            }
        }
        self.pruned(model, neighbors)
    }

    /// Carries a model over from another stage. Its covariates are settled, so a batch tunes it.
    pub fn adopt(&self, other: &Fitted, random: &mut Random) -> Result<Fitted> {
        let likelihood = self.likelihood(&other.model);
        let conditioning = match other.conditioning {
            Conditioning::Cells(_) => self.cells(),
            Conditioning::Neighbors(_) => self.neighbors(&likelihood, &other.model)?,
        };
        let batch = conditioning.thinned(TUNING_SUMMANDS, random);
        self.pruned(
            score(&likelihood, &batch, &other.model, &Bridge::default(), self.effort(6))?.model,
            conditioning,
        )
    }

    fn cells(&self) -> Conditioning {
        Conditioning::Cells(Cells::new(all_rows(self.sample.len()), CELL_ROWS))
    }

    /// A model that loses its last term needs other summands.
    fn pruned(&self, model: Model, conditioning: Conditioning) -> Result<Fitted> {
        if !model.terms.is_empty() && model.terms.iter().all(|term| term.squared_relevance == 0.0) {
            return self.fit(&self.problem.pruned(model), None);
        }
        Ok(Fitted { model: model.pruned(), conditioning })
    }
}

/// `wanted` of the `available` rows, or all of them if few would be left over.
pub(super) fn rows_for(wanted: usize, available: usize) -> usize {
    if available <= 2 * wanted { available } else { wanted }
}
