//! The optimisation of one set of covariates on all rows, which are reordered as the relevances move.

use super::fine_scale::at_shorter_range;
use super::search::FIRST_ROWS;
use crate::likelihood::DenseBlocks;
use crate::model::budget::{BLOCK_ROWS, Blocking};
use crate::model::{Conditioning, MANY_TERMS, MOST_DENSE_ROWS, Model, Objective};
use crate::optimize::{
    Bridge, Effort, Fitted, OrderedRows, affordable_starts, best_of_starts, exactly, fit_kernels,
    most_accurate, with_revived_terms,
};
use crate::select::procedure::Refitted;
use crate::support::random::{draw, shuffled};
use crate::support::runtime::Result;

/// Enough to place the neighbours and to rank the kernels.
const ROUGH: Effort = Effort { steps: 8, tolerance: 0.3 };
const ROUGH_NEIGHBORS: usize = 31;

/// A rough fit keeps its kernel, and takes a tenth of the summands that a thorough one does. One that `restarts` looks
/// beyond the nearest optimum.
pub(super) fn refit(
    objective: &Objective,
    rows: &mut OrderedRows,
    start: &Model,
    penalty: &Bridge,
    (is_rough, restarts): (bool, bool),
) -> Result<Refitted> {
    let (settings, n) = (objective.settings, objective.sample.len());
    let mut batches = Batches { objective, rows, penalty, is_rough };
    let mut fitted = batches.settle(start)?;
    if let Some(shorter) = at_shorter_range(objective, &fitted.model, batches.rows.m)? {
        let other = batches.settle(&shorter)?;
        if batches.value(&other)? > batches.value(&fitted)? {
            fitted = other;
        }
    }
    let is_free = settings.m.is_none() && objective.sample.groups.is_none() && settings.batch_size.is_none();
    let restarts = restarts && fitted.model.terms.iter().any(|term| !term.fixed);
    if restarts && is_free && affordable_starts(objective, &fitted.model) > 0 {
        fitted = best_of_starts(objective, &fitted.model, &mut batches.rows.random)?;
        if settings.kernel.is_none() {
            let best = fit_kernels(objective, &fitted.conditioning, &fitted.model, ROUGH)?.swap_remove(0);
            fitted = exactly(objective, &best)?;
        }
    } else if restarts {
        fitted = with_revived_terms(objective, fitted, &mut batches.rows.random)?;
    }
    if !fitted.is_dense() && !is_rough {
        let models = match settings.kernel {
            Some(_) => vec![fitted.model],
            None => fit_kernels(objective, &fitted.conditioning, &fitted.model, ROUGH)?,
        };
        let size = if settings.batch_size.is_some_and(|size| size >= n) { n } else { 10 * FIRST_ROWS };
        let summands = batches.draw(&models[0], size, batches.rows.m)?;
        let model = most_accurate(objective, batches.rows, summands.targets(), models)?;
        let tolerance = 0.005 + 1e-5 * summands.targets().len() as f64;
        fitted =
            Fitted::on(objective, summands, &model, penalty, Effort { steps: settings.max_iter, tolerance })?;
    }
    if is_rough && !fitted.converged {
        let effort = Effort { steps: settings.max_iter, tolerance: start.terms.len() as f64 };
        fitted = Fitted::on(objective, fitted.conditioning, &fitted.model, penalty, effort)?;
    }
    let (frees_variance, converged) = (!fitted.is_dense(), fitted.converged);
    Ok(Refitted { frees_variance, converged, model: fitted.model, conditioning: Some(fitted.conditioning) })
}

/// Random summands of all the rows.
struct Batches<'a> {
    objective: &'a Objective<'a>,
    rows: &'a mut OrderedRows,
    penalty: &'a Bridge,
    is_rough: bool,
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

    /// Optimises and renews the neighbours in turn, and then gives dense blocks their chance.
    fn settle(&mut self, start: &Model) -> Result<Fitted> {
        let (objective, n) = (self.objective, self.objective.sample.len());
        let size = (n / 8).clamp(FIRST_ROWS, 3 * FIRST_ROWS) / if self.is_rough { 2 } else { 1 };
        let m = if objective.settings.m.is_none() && (self.is_rough || n > 3 * BLOCK_ROWS) {
            ROUGH_NEIGHBORS
        } else {
            self.rows.m
        };
        let effort = if self.is_rough {
            Effort { tolerance: ROUGH.tolerance * start.terms.len().isqrt() as f64, ..ROUGH }
        } else {
            ROUGH
        };
        let mut fitted = Fitted {
            conditioning: self.draw(start, size, m)?,
            model: start.clone(),
            value: f64::NAN,
            converged: false,
        };
        for _ in 0..if self.is_rough { 2 } else { 4 } {
            let before = fitted.model;
            fitted = Fitted::on(objective, fitted.conditioning, &before, self.penalty, effort)?;
            if !fitted.model.has_moved_from(&before) {
                break;
            }
            fitted.conditioning = self.draw(&fitted.model, size, m)?;
        }
        Ok(self.on_dense_blocks(&fitted)?.unwrap_or(fitted))
    }

    /// The rows that dense blocks take, and the rows of a block. Few terms show their shape in fewer.
    fn dense_sizes(&self, model: &Model) -> (usize, usize) {
        match self.is_rough {
            true => (FIRST_ROWS, Blocking::new(FIRST_ROWS, 1, 1.0).rows),
            false => (4 * FIRST_ROWS, FIRST_ROWS / if model.terms.len() < MANY_TERMS { 2 } else { 1 }),
        }
    }

    /// The model optimised on dense blocks, if those serve it better than its neighbours do.
    fn on_dense_blocks(&mut self, Fitted { model, conditioning, .. }: &Fitted) -> Result<Option<Fitted>> {
        let (objective, (count, size)) = (self.objective, self.dense_sizes(model));
        let loglik = |summands: &Conditioning| {
            objective.value(model, summands, objective.variance(model)).map(|found| found.loglik)
        };
        if !objective.may_need_cells(model, loglik(conditioning)? / objective.rows_in(conditioning)) {
            return Ok(None);
        }
        let mut rows = shuffled(objective.sample.len(), &mut self.rows.random);
        rows.truncate(count);
        let index = &self.rows.index;
        let blocks = index.blocks(objective.runtime, &index.positions_of(&rows), self.rows.m)?;
        let is_better = loglik(&Conditioning::Dense(DenseBlocks::of_runs(&rows, size)))?
            > loglik(&Conditioning::Neighbors(blocks))?;
        is_better.then(|| self.optimize_dense(&rows, size, model)).transpose()
    }

    /// A step costs a cube of the block's `size`, so small blocks come first and choose the kernel.
    fn optimize_dense(&self, rows: &[u32], size: usize, start: &Model) -> Result<Fitted> {
        let Self { objective, penalty, .. } = *self;
        let blocks = |count: usize, size: usize| {
            Conditioning::Dense(DenseBlocks::of_runs(&rows[..rows.len().min(count)], size))
        };
        if self.is_rough {
            return Fitted::on(
                objective,
                blocks(rows.len(), size),
                start,
                penalty,
                Effort { steps: 4, tolerance: 1.0 },
            );
        }
        let Fitted { mut model, conditioning: small, .. } =
            Fitted::on(objective, blocks(FIRST_ROWS, size / 2), start, penalty, ROUGH)?;
        if objective.settings.kernel.is_none() {
            model = fit_kernels(objective, &small, &model, Effort { steps: 3, ..ROUGH })?.swap_remove(0);
        }
        let effort =
            Effort { steps: objective.settings.max_iter, tolerance: 0.01 + 4e-4 * rows.len() as f64 };
        let mut fitted = Fitted::on(objective, blocks(rows.len(), size), &model, penalty, effort)?;
        if model.terms.len() >= MANY_TERMS && penalty.is_zero() {
            // A block may be too small to learn the gentler curves of many covariates, and then leaves
            // those only a line. So equal relevances get a trial on as many rows as will predict.
            let whole = blocks(MOST_DENSE_ROWS, MOST_DENSE_ROWS);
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
