//! The rows and conditioning sets that the default search works with, and its fits on them.

use crate::data::Sample;
use crate::geometry::{OrderedIndex, all_rows, maximin_order};
use crate::likelihood::DenseBlocks;
use crate::model::Model;
use crate::model::Ordering;
use crate::model::Problem;
use crate::model::{Conditioning, MANY_TERMS, Objective};
use crate::optimize::{Bridge, DenseTrial, Effort, Fitted, Schedule, SummandSource, drive};
use crate::response::{Discount, find_outliers};
use crate::support::random::Random;
use crate::support::runtime::Result;

/// The search starts on this many rows.
pub(super) const FIRST_ROWS: usize = 2500;

/// The most summands on which a model is tuned when no decision on a weak covariate hangs on it.
const TUNING_SUMMANDS: usize = 12_500;

const CELL_ROWS: usize = 850;

/// Dense blocks win when within this of the neighbours' log-likelihood per row: they have not been
/// optimised yet, and models compare on them without the noise of changing neighbours.
const CELL_ALLOWANCE: f64 = 0.005;

/// Neighbours are renewed after few steps at first, while the relevances still move far.
const ROUNDS: [usize; 4] = [4, 6, 10, 20];

/// Steps on dense blocks, and for a model that is already near its optimum.
const DENSE_STEPS: usize = 8;
const TUNING_STEPS: usize = 6;

/// Up to this many rows there is time for more neighbours, and need of all that they can give.
const FEW_ROWS: usize = 700;

/// Up to this many rows, the exact likelihood costs less than those neighbours do.
const EXACT_ROWS: usize = 400;

pub(super) struct Subsample<'a> {
    pub problem: &'a Problem<'a>,
    /// In random order, with outliers discounted.
    pub sample: Sample,
    pub m: usize,
    pub outliers: Vec<u32>,
}

impl<'a> Subsample<'a> {
    /// On these observations; `model` judges which of them are outliers.
    pub fn new(problem: &'a Problem<'a>, observations: &[u32], model: &Model) -> Result<Self> {
        let mut sample = problem.sample.subset(observations);
        let outliers = find_outliers(problem, &sample, model, Discount::Surprises)?;
        outliers.iter().for_each(|outlier| outlier.discount(&mut sample));
        let m = problem.settings.m.unwrap_or(if sample.len() <= FEW_ROWS { 59 } else { 31 });
        Ok(Self {
            problem,
            sample,
            m,
            outliers: outliers.iter().map(|outlier| outlier.observation).collect(),
        })
    }

    /// With many rows the screens miss little, and a fit on a guess costs much.
    pub fn is_large(&self) -> bool {
        self.sample.len() > 2 * FIRST_ROWS
    }

    fn is_exact(&self) -> bool {
        self.sample.len() <= EXACT_ROWS && self.problem.settings.m.is_none() && self.sample.groups.is_none()
    }

    /// The z-score that the best of the candidates reaches by chance.
    pub fn chance(&self) -> f64 {
        (2.0 * (self.problem.covariates.width() as f64).ln()).sqrt().max(2.0)
    }

    pub fn objective(&self, model: &Model) -> Objective<'_> {
        self.problem.objective(&self.sample, model)
    }

    /// Enough for decisions that turn on several units of log-likelihood.
    /// Each of many terms may stop a little short.
    pub fn effort(&self, steps: usize, model: &Model) -> Effort {
        Effort {
            steps,
            tolerance: (0.2 + 1e-4 * self.sample.len() as f64)
                .max(0.006 * model.terms.len().min(20).pow(2) as f64),
        }
    }

    pub fn index(&self, objective: &Objective, model: &Model) -> Result<OrderedIndex> {
        let space = model.space(&objective.points);
        let wants_maximin = self.problem.settings.ordering == Ordering::Maximin;
        let order = wants_maximin.then(|| maximin_order(self.problem.runtime, &space)).transpose()?;
        Ok(OrderedIndex::new(space, order, self.sample.groups.as_deref()))
    }

    fn neighbors(&self, objective: &Objective, model: &Model) -> Result<Conditioning> {
        if self.is_exact() && !model.terms.is_empty() {
            return Ok(self.cells());
        }
        let m = if model.terms.is_empty() { 0 } else { self.m };
        self.index(objective, model)?.all_blocks(self.problem.runtime, m).map(Conditioning::Neighbors)
    }

    /// Summands of the same kind as `other`, for this model.
    pub fn conditioning_like(
        &self,
        other: &Conditioning,
        objective: &Objective,
        model: &Model,
    ) -> Result<Conditioning> {
        match other {
            Conditioning::Dense(_) if !model.terms.is_empty() => Ok(self.cells()),
            _ => self.neighbors(objective, model),
        }
    }

    /// Runs QCCD without a penalty, and drops the terms that it sets to zero. `last` is the kind of
    /// summands that served the model before.
    pub fn fit(&self, start: &Model, last: Option<&Conditioning>) -> Result<Fitted> {
        let objective = self.objective(start);
        let had_dense = matches!(last, Some(Conditioning::Dense(_)));
        let mut source = AllSummands { subsample: self, objective: &objective, start };
        if had_dense && start.terms.len() >= MANY_TERMS {
            return self.pruned(source.optimize_dense(start)?);
        }
        let is_open = had_dense || !self.is_large() || start.terms.len() >= 2 * MANY_TERMS;
        let schedule = Schedule {
            rounds: &ROUNDS,
            tolerance: self.effort(0, start).tolerance,
            until_converged: true,
            dense_trial: if is_open { DenseTrial::AfterFirstRound } else { DenseTrial::Never },
            penalty: &Bridge::default(),
        };
        self.pruned(drive(&objective, &mut source, start, &schedule)?)
    }

    /// Fits a model that is near its optimum, on a batch of summands of the same kind as `like`.
    pub fn tune(&self, start: &Model, like: &Conditioning, random: &mut Random) -> Result<Fitted> {
        let objective = self.objective(start);
        let conditioning = self.conditioning_like(like, &objective, start)?;
        let batch = conditioning.thinned(TUNING_SUMMANDS, self.m, random);
        let share = batch.targets().len() as f64 / self.sample.len() as f64;
        let found =
            Fitted::on(&objective, batch, start, &Bridge::default(), self.effort(TUNING_STEPS, start))?;
        Ok(Fitted { conditioning, value: found.value / share, ..found })
    }

    fn cells(&self) -> Conditioning {
        Conditioning::Dense(DenseBlocks::new(all_rows(self.sample.len()), CELL_ROWS))
    }

    /// A model that loses its last term needs other summands.
    pub fn pruned(&self, fitted: Fitted) -> Result<Fitted> {
        let terms = &fitted.model.terms;
        if !terms.is_empty() && terms.iter().all(|term| term.squared_relevance == 0.0) {
            return self.fit(&self.problem.pruned(fitted.model), None);
        }
        Ok(Fitted { model: fitted.model.pruned(), ..fitted })
    }
}

/// The summands of all the subsample's rows, for a fit from `start`.
struct AllSummands<'a> {
    subsample: &'a Subsample<'a>,
    objective: &'a Objective<'a>,
    start: &'a Model,
}

impl AllSummands<'_> {
    fn optimize_dense(&self, model: &Model) -> Result<Fitted> {
        let effort = self.subsample.effort(DENSE_STEPS, model);
        Fitted::on(self.objective, self.subsample.cells(), model, &Bridge::default(), effort)
    }
}

impl SummandSource for AllSummands<'_> {
    fn neighbors(&mut self, model: &Model) -> Result<Conditioning> {
        self.subsample.neighbors(self.objective, model)
    }

    /// Whichever gives the higher likelihood is the nearer to the exact one. Neighbours misjudge a
    /// faint signal, so the dense blocks get to choose between both sets of values.
    fn on_dense_blocks(&mut self, reached: &Fitted) -> Result<Option<Fitted>> {
        let Self { subsample, objective, start } = *self;
        let rows = subsample.sample.len() as f64;
        if reached.is_dense() || !objective.may_need_cells(start, reached.value / rows) {
            return Ok(None);
        }
        let cells = subsample.cells();
        let value = |model| {
            objective.value(model, &cells, objective.variance(start)).map(|found| (found.loglik, model))
        };
        let (at_start, at_optimum) = (value(start)?, value(&reached.model)?);
        let best = if at_start.0 > at_optimum.0 { at_start } else { at_optimum };
        (best.0 > reached.value - CELL_ALLOWANCE * rows).then(|| self.optimize_dense(best.1)).transpose()
    }
}

/// `wanted` of the `available` rows, or all of them if few would be left over.
pub(super) fn rows_for(wanted: usize, available: usize) -> usize {
    if available <= 2 * wanted { available } else { wanted }
}
