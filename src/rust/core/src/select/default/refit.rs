//! The optimisation of one set of covariates on all rows, which are reordered as the relevances move.

use super::fine_scale::at_shorter_range;
use crate::likelihood::DenseBlocks;
use crate::model::{Conditioning, MANY_TERMS, MOST_DENSE_ROWS, Model, Objective};
use crate::optimize::{
    Bridge, DenseTrial, Effort, Fitted, OrderedRows, Schedule, SummandSource, drive, fit_kernels,
    most_accurate,
};
use crate::select::procedure::Refitted;
use crate::support::random::{draw, shuffled};
use crate::support::runtime::Result;

/// Summands for the steps that find the optimum roughly, and for those that finish.
const ROUGH_SUMMANDS: usize = 2500;
const FINE_SUMMANDS: usize = 25_000;

/// Beyond the first number of rows, the rough steps take only the second number of neighbours.
const ROUGH_NEIGHBORS: (usize, usize) = (700, 31);

/// Enough to place the neighbours and to rank the kernels.
const ROUGH: Effort = Effort { steps: 8, tolerance: 0.3 };

/// Where dense blocks serve better than neighbours: the rows used, and the rows of a block.
const DENSE_ROWS: usize = 10_000;
const BLOCK_ROWS: usize = 2500;

/// Few terms show their shape in half as many rows.
fn block_rows(model: &Model) -> usize {
    if model.terms.len() < MANY_TERMS { BLOCK_ROWS / 2 } else { BLOCK_ROWS }
}

pub(super) fn refit(
    objective: &Objective,
    rows: &mut OrderedRows,
    start: &Model,
    penalty: &Bridge,
) -> Result<Refitted> {
    let (settings, n) = (objective.settings, objective.sample.len());
    let mut batches = Batches { objective, rows, penalty };
    let schedule = Schedule {
        rounds: &[ROUGH.steps; 4],
        tolerance: ROUGH.tolerance,
        until_converged: false,
        dense_trial: DenseTrial::AtEnd,
        penalty,
    };
    let mut fitted = drive(objective, &mut batches, start, &schedule)?;
    if let Some(shorter) = at_shorter_range(objective, &fitted.model, batches.rows.m)? {
        let other = drive(objective, &mut batches, &shorter, &schedule)?;
        if batches.value(&other)? > batches.value(&fitted)? {
            fitted = other;
        }
    }
    if !fitted.is_dense() {
        let models = match settings.kernel {
            Some(_) => vec![fitted.model],
            None => fit_kernels(objective, &fitted.conditioning, &fitted.model, ROUGH)?,
        };
        let size = if settings.batch_size.is_some_and(|size| size >= n) { n } else { FINE_SUMMANDS };
        let summands = batches.draw(&models[0], size, batches.rows.m)?;
        let model = most_accurate(objective, batches.rows, summands.targets(), models)?;
        let tolerance = 0.005 + 1e-5 * summands.targets().len() as f64;
        fitted =
            Fitted::on(objective, summands, &model, penalty, Effort { steps: settings.max_iter, tolerance })?;
    }
    Ok(Refitted { frees_variance: !fitted.is_dense(), model: fitted.model, converged: fitted.converged })
}

/// Random summands of all the rows.
struct Batches<'a> {
    objective: &'a Objective<'a>,
    rows: &'a mut OrderedRows,
    penalty: &'a Bridge,
}

impl Batches<'_> {
    fn draw(&mut self, model: &Model, size: usize, m: usize) -> Result<Conditioning> {
        self.rows.follow(self.objective, model)?;
        let positions = draw(self.objective.sample.len(), size, &mut self.rows.random);
        let blocks = self.rows.index.blocks(self.objective.runtime, &positions, m)?;
        Ok(Conditioning::Neighbors(blocks))
    }

    /// The objective per row.
    fn value(&self, fitted: &Fitted) -> Result<f64> {
        let (objective, model) = (self.objective, &fitted.model);
        let loglik = objective.value(model, &fitted.conditioning, objective.variance(model))?.loglik;
        Ok(loglik / fitted.conditioning.targets().len() as f64
            - self.penalty.value(model) / objective.sample.len() as f64)
    }

    /// A step costs a cube of the block's size, so small blocks come first and choose the kernel.
    fn optimize_dense(&self, rows: Vec<u32>, start: &Model) -> Result<Fitted> {
        let Self { objective, penalty, .. } = *self;
        let small =
            Conditioning::Dense(DenseBlocks::new(rows.clone(), block_rows(start) / 2).first(ROUGH_SUMMANDS));
        let Fitted { mut model, conditioning: small, .. } =
            Fitted::on(objective, small, start, penalty, ROUGH)?;
        if objective.settings.kernel.is_none() {
            model = fit_kernels(objective, &small, &model, Effort { steps: 3, ..ROUGH })?.swap_remove(0);
        }
        let effort =
            Effort { steps: objective.settings.max_iter, tolerance: 0.01 + 4e-4 * rows.len() as f64 };
        let large = Conditioning::Dense(DenseBlocks::new(rows.clone(), block_rows(start)));
        let mut fitted = Fitted::on(objective, large, &model, penalty, effort)?;
        if model.terms.len() >= MANY_TERMS && penalty.is_zero() {
            // A block may be too small to learn the gentler curves of many covariates, and then leaves
            // those only a line. So equal relevances get a trial on as many rows as will predict.
            let whole = Conditioning::Dense(DenseBlocks::new(rows, MOST_DENSE_ROWS).first(1));
            let value = |model: &Model| objective.value(model, &whole, objective.variance(model));
            let level = fitted.model.leveled();
            let at_level = value(&level)?;
            if at_level.loglik > value(&fitted.model)?.loglik {
                fitted.model = Model { variance: at_level.variance, ..level };
            }
        }
        Ok(fitted)
    }
}

impl SummandSource for Batches<'_> {
    fn neighbors(&mut self, model: &Model) -> Result<Conditioning> {
        let n = self.objective.sample.len();
        let is_free = self.objective.settings.m.is_none() && n > ROUGH_NEIGHBORS.0;
        self.draw(
            model,
            (n / 8).clamp(ROUGH_SUMMANDS, 3 * ROUGH_SUMMANDS),
            if is_free { ROUGH_NEIGHBORS.1 } else { self.rows.m },
        )
    }

    fn on_dense_blocks(&mut self, Fitted { model, conditioning, .. }: &Fitted) -> Result<Option<Fitted>> {
        let objective = self.objective;
        let loglik = |summands: &Conditioning| {
            objective.value(model, summands, objective.variance(model)).map(|found| found.loglik)
        };
        if !objective.may_need_cells(model, loglik(conditioning)? / objective.rows_in(conditioning)) {
            return Ok(None);
        }
        let mut rows = shuffled(objective.sample.len(), &mut self.rows.random);
        rows.truncate(DENSE_ROWS);
        let index = &self.rows.index;
        let blocks = index.blocks(objective.runtime, &index.positions_of(&rows), self.rows.m)?;
        let dense = Conditioning::Dense(DenseBlocks::new(rows.clone(), block_rows(model)));
        let is_better = loglik(&dense)? > loglik(&Conditioning::Neighbors(blocks))?;
        is_better.then(|| self.optimize_dense(rows, model)).transpose()
    }
}
