//! The default procedure's final fit of one set of covariates to a Gaussian response, on all the rows.
//!
//! 1. The parameters settle on a random sample of Vecchia's summands, whose order and neighbours follow the relevances.
//!    With many covariates or a faint signal no row is really near, and large dense blocks of random rows take over if
//!    their likelihood is higher.
//! 2. A second start is tried if the errors show signal at a shorter range.
//! 3. Further starts are tried if the procedure asks for them.
//! 4. A thorough fit on neighbours chooses its kernel, and converges on many summands.
//!
//! A rough fit uses far fewer summands, and compares kernels only as part of step 3.

use super::shorter_range::start_at_shorter_range;
use super::stage::FIRST_ROWS;
use crate::likelihood::DenseBlocks;
use crate::model::budget::{BLOCK_ROWS, Blocking};
use crate::model::{Conditioning, MANY_TERMS, MOST_DENSE_ROWS, Model, Objective};
use crate::optimize::{
    Bridge, Effort, Fitted, OrderedRows, affordable_starts, best_of_starts, exactly, fit_kernels,
    most_accurate, with_revived_terms,
};
use crate::select::procedure::{Refitted, Thoroughness};
use crate::support::random::{draw, shuffled};
use crate::support::runtime::Result;

/// These limits on the optimiser are enough to place the neighbours and to rank the kernels.
const SETTLING_EFFORT: Effort = Effort { steps: 8, tolerance: 0.3 };

/// The parameters settle with this many neighbours, unless the caller gave m or a thorough fit has few rows.
const SETTLING_NEIGHBORS: usize = 31;

/// The optimiser runs at most this many times while the parameters settle, with new neighbours in between.
const ROUGH_SETTLING_ROUNDS: usize = 2;
const THOROUGH_SETTLING_ROUNDS: usize = 4;

/// A thorough fit on neighbours ends on at most this many summands, unless the batch size asks for all of them.
const FINAL_SUMMANDS: usize = 10 * FIRST_ROWS;

/// A step on dense blocks is costly, so a rough fit and the comparison of kernels take fewer steps there.
const ROUGH_DENSE_EFFORT: Effort = Effort { steps: 4, tolerance: 1.0 };
const DENSE_KERNEL_EFFORT: Effort = Effort { steps: 3, ..SETTLING_EFFORT };

/// Which optimum of the likelihood a fit looks for.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(super) enum SoughtOptimum {
    /// The optimum that the start leads to.
    Nearest,
    /// The best optimum from several starts. The penalty must be zero.
    BestOfRestarts,
}

/// Runs the steps in this file's header.
pub(super) fn refit(
    objective: &Objective,
    rows: &mut OrderedRows,
    start: &Model,
    penalty: &Bridge,
    thoroughness: Thoroughness,
    sought: SoughtOptimum,
) -> Result<Refitted> {
    let is_rough = thoroughness == Thoroughness::Rough;
    let mut fitter = StationaryFitter { objective, rows, penalty, is_rough };
    let mut fitted = fitter.settle(start)?;
    fitted = fitter.try_shorter_range(fitted)?;
    if sought == SoughtOptimum::BestOfRestarts && fitted.model.terms.iter().any(|term| !term.fixed) {
        fitted = fitter.restart(fitted)?;
    }
    if !is_rough && !fitted.is_dense() {
        fitted = fitter.finish_on_neighbors(fitted)?;
    }
    if is_rough && !fitted.converged {
        // A rough fit has converged when a step promises less than one unit of log-likelihood for each term.
        let effort = Effort { steps: objective.settings.max_iter, tolerance: start.terms.len() as f64 };
        fitted = Fitted::on(objective, fitted.conditioning, &fitted.model, penalty, effort)?;
    }
    Ok(Refitted {
        reestimates_variance: !fitted.is_dense(),
        converged: fitted.converged,
        model: fitted.model,
        conditioning: Some(fitted.conditioning),
    })
}

/// What the steps of a final fit share.
struct StationaryFitter<'a> {
    objective: &'a Objective<'a>,
    rows: &'a mut OrderedRows,
    penalty: &'a Bridge,
    is_rough: bool,
}

impl StationaryFitter<'_> {
    /// Optimises and renews the neighbours in turn, until the relevances stay put, and then tries dense blocks.
    fn settle(&mut self, start: &Model) -> Result<Fitted> {
        let objective = self.objective;
        let n = objective.sample.len();
        let thorough_count = (n / 8).clamp(FIRST_ROWS, 3 * FIRST_ROWS);
        let count = if self.is_rough { thorough_count / 2 } else { thorough_count };
        let may_use_fewer_neighbors = objective.settings.m.is_none() && (self.is_rough || n > 3 * BLOCK_ROWS);
        let m = if may_use_fewer_neighbors { SETTLING_NEIGHBORS } else { self.rows.m };
        let rounds = if self.is_rough { ROUGH_SETTLING_ROUNDS } else { THOROUGH_SETTLING_ROUNDS };
        let mut effort = SETTLING_EFFORT;
        if self.is_rough {
            effort.tolerance *= start.terms.len().isqrt() as f64;
        }

        let conditioning = self.draw_summands(start, count, m)?;
        let mut fitted = Fitted { conditioning, model: start.clone(), value: f64::NAN, converged: false };
        for _ in 0..rounds {
            let before = fitted.model;
            fitted = Fitted::on(objective, fitted.conditioning, &before, self.penalty, effort)?;
            if !fitted.model.has_moved_from(&before) {
                break;
            }
            fitted.conditioning = self.draw_summands(&fitted.model, count, m)?;
        }
        Ok(self.try_dense_blocks(&fitted)?.unwrap_or(fitted))
    }

    /// Settles again from a shorter range if the errors suggest one, and returns the better of the two fits.
    fn try_shorter_range(&mut self, fitted: Fitted) -> Result<Fitted> {
        let Some(start) = start_at_shorter_range(self.objective, &fitted.model, self.rows.m)? else {
            return Ok(fitted);
        };
        let shorter = self.settle(&start)?;
        Ok(if self.value_per_row(&shorter)? > self.value_per_row(&fitted)? { shorter } else { fitted })
    }

    /// Looks for a better optimum. Where the exact likelihood is cheap and allowed, it is optimised from fresh starts.
    /// Otherwise the terms that are switched off are tried at finite relevances.
    fn restart(&mut self, fitted: Fitted) -> Result<Fitted> {
        let objective = self.objective;
        let settings = objective.settings;
        let may_use_exact_likelihood =
            settings.m.is_none() && objective.sample.groups.is_none() && settings.batch_size.is_none();
        if !may_use_exact_likelihood || affordable_starts(objective, &fitted.model) == 0 {
            return with_revived_terms(objective, fitted, &mut self.rows.random);
        }
        let best = best_of_starts(objective, &fitted.model, &mut self.rows.random)?;
        if settings.kernel.is_some() {
            return Ok(best);
        }
        let likeliest =
            fit_kernels(objective, &best.conditioning, &best.model, SETTLING_EFFORT)?.swap_remove(0);
        exactly(objective, &likeliest)
    }

    /// Chooses the kernel, unless the settings name one, and converges on many summands with all their neighbours.
    fn finish_on_neighbors(&mut self, fitted: Fitted) -> Result<Fitted> {
        let objective = self.objective;
        let settings = objective.settings;
        let n = objective.sample.len();
        let likeliest_first = match settings.kernel {
            Some(_) => vec![fitted.model],
            None => fit_kernels(objective, &fitted.conditioning, &fitted.model, SETTLING_EFFORT)?,
        };
        let count = if settings.batch_size.is_some_and(|size| size >= n) { n } else { FINAL_SUMMANDS };
        let summands = self.draw_summands(&likeliest_first[0], count, self.rows.m)?;
        let model = most_accurate(objective, self.rows, summands.targets(), likeliest_first)?;
        let effort =
            Effort { steps: settings.max_iter, tolerance: 0.005 + 1e-5 * summands.targets().len() as f64 };
        Fitted::on(objective, summands, &model, self.penalty, effort)
    }

    /// Draws `count` of Vecchia's summands with `m` neighbours each, after reordering the rows if the `model` needs it.
    fn draw_summands(&mut self, model: &Model, count: usize, m: usize) -> Result<Conditioning> {
        self.rows.follow(self.objective, model)?;
        let positions = draw(self.objective.sample.len(), count, &mut self.rows.random);
        let blocks = self.rows.index.blocks(self.objective.runtime, &positions, m)?;
        Ok(Conditioning::Neighbors(blocks))
    }

    fn loglik(&self, model: &Model, summands: &Conditioning) -> Result<f64> {
        Ok(self.objective.value(model, summands, self.objective.variance(model))?.loglik)
    }

    /// Returns the penalised log-likelihood per row, by which fits on different summands can be compared.
    fn value_per_row(&self, Fitted { model, conditioning, .. }: &Fitted) -> Result<f64> {
        Ok(self.loglik(model, conditioning)? / conditioning.targets().len() as f64
            - self.penalty.value(model) / self.objective.sample.len() as f64)
    }

    /// Optimises the model on dense blocks of random rows, if their likelihood is higher than that of the same rows'
    /// neighbours. Returns `None` if neighbours serve the model well enough.
    fn try_dense_blocks(&mut self, Fitted { model, conditioning, .. }: &Fitted) -> Result<Option<Fitted>> {
        let objective = self.objective;
        let loglik_per_row = self.loglik(model, conditioning)? / objective.rows_in(conditioning);
        if !objective.may_need_cells(model, loglik_per_row) {
            return Ok(None);
        }
        let mut rows = shuffled(objective.sample.len(), &mut self.rows.random);
        rows.truncate(if self.is_rough { FIRST_ROWS } else { 4 * FIRST_ROWS });
        let block_rows = self.dense_block_rows(model);
        let index = &self.rows.index;
        let neighbors = index.blocks(objective.runtime, &index.positions_of(&rows), self.rows.m)?;
        let on_blocks = self.loglik(model, &dense_blocks(&rows, rows.len(), block_rows))?;
        let on_neighbors = self.loglik(model, &Conditioning::Neighbors(neighbors))?;
        (on_blocks > on_neighbors)
            .then(|| self.optimize_on_dense_blocks(&rows, block_rows, model))
            .transpose()
    }

    /// Returns the most rows in a dense block. A function of few terms shows its shape in fewer rows.
    fn dense_block_rows(&self, model: &Model) -> usize {
        if self.is_rough {
            Blocking::new(FIRST_ROWS, 1, 1.0).rows
        } else if model.terms.len() < MANY_TERMS {
            FIRST_ROWS / 2
        } else {
            FIRST_ROWS
        }
    }

    /// Optimises on the `rows`, cut into blocks of at most `block_rows`. A step costs the cube of a block's size, so a
    /// thorough fit first moves on a few blocks of half that size, and chooses its kernel there.
    fn optimize_on_dense_blocks(&self, rows: &[u32], block_rows: usize, start: &Model) -> Result<Fitted> {
        let Self { objective, penalty, .. } = *self;
        let all_blocks = dense_blocks(rows, rows.len(), block_rows);
        if self.is_rough {
            return Fitted::on(objective, all_blocks, start, penalty, ROUGH_DENSE_EFFORT);
        }
        let small_blocks = dense_blocks(rows, FIRST_ROWS, block_rows / 2);
        let Fitted { mut model, conditioning: small_blocks, .. } =
            Fitted::on(objective, small_blocks, start, penalty, SETTLING_EFFORT)?;
        if objective.settings.kernel.is_none() {
            model = fit_kernels(objective, &small_blocks, &model, DENSE_KERNEL_EFFORT)?.swap_remove(0);
        }
        let effort =
            Effort { steps: objective.settings.max_iter, tolerance: 0.01 + 4e-4 * rows.len() as f64 };
        let mut fitted = Fitted::on(objective, all_blocks, &model, penalty, effort)?;
        if model.terms.len() >= MANY_TERMS && penalty.is_zero() {
            fitted.model = self.try_equal_relevances(rows, fitted.model)?;
        }
        Ok(fitted)
    }

    /// Returns the likelier of the `model` and its version with equal relevances, on one block as large as a prediction
    /// may use. The blocks of a fit may be too small to learn the gentler curves of many covariates, and then leave
    /// those covariates only a linear effect.
    fn try_equal_relevances(&self, rows: &[u32], model: Model) -> Result<Model> {
        let objective = self.objective;
        let block = dense_blocks(rows, MOST_DENSE_ROWS, MOST_DENSE_ROWS);
        let equal = model.leveled();
        let at_equal = objective.value(&equal, &block, objective.variance(&equal))?;
        let is_likelier = at_equal.loglik > self.loglik(&model, &block)?;
        Ok(if is_likelier { Model { variance: at_equal.variance, ..equal } } else { model })
    }
}

/// Cuts the first `count` of the `rows` into independent blocks of at most `block_rows`.
fn dense_blocks(rows: &[u32], count: usize, block_rows: usize) -> Conditioning {
    Conditioning::Dense(DenseBlocks::of_runs(&rows[..rows.len().min(count)], block_rows))
}
