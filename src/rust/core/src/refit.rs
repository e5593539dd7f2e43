//! The optimisation of one set of covariates on all rows, which are reordered as the relevances move.

use crate::Random;
use crate::geometry::OrderedIndex;
use crate::likelihood::Cells;
use crate::model::Model;
use crate::objective::{Conditioning, Likelihood, MANY_TERMS};
use crate::optimize::{Bridge, Effort, Optimum, descend, fit_kernels, most_accurate, score};
use crate::predict::MOST_GLOBAL_ROWS;
use crate::runtime::Result;
use crate::sample::{draw, shuffled};
use crate::settings::Preset;

/// Summands for the steps that find the optimum roughly, and for those that finish.
const ROUGH_SUMMANDS: usize = 2500;
const FINE_SUMMANDS: usize = 25_000;

/// Where cells serve better than neighbours: the rows used, and the rows of a cell.
const CELL_ROWS: (usize, usize) = (10_000, 2500);

pub(crate) struct Refit<'a> {
    pub likelihood: Likelihood<'a>,
    pub index: OrderedIndex,
    ordered_for: Model,
    m: usize,
    pub random: Random,
    /// Whether the optimum came from cells rather than neighbours.
    pub used_cells: bool,
}

impl<'a> Refit<'a> {
    pub fn new(likelihood: Likelihood<'a>, start: &Model, m: usize, mut random: Random) -> Result<Self> {
        let index = likelihood.ordered(start, &mut random)?;
        Ok(Self { likelihood, index, ordered_for: start.clone(), m, random, used_cells: false })
    }

    pub fn optimize(&mut self, mut model: Model, penalty: &Bridge) -> Result<Optimum> {
        let (settings, n) = (self.likelihood.settings, self.likelihood.sample.len());
        if settings.preset == Preset::Paper {
            let first =
                descend(&self.likelihood, &self.index, self.m, &model, penalty.clone(), &mut self.random)?;
            if !first.converged || !self.reorder(&first.model)? {
                return Ok(first);
            }
            return descend(
                &self.likelihood,
                &self.index,
                self.m,
                &first.model,
                penalty.clone(),
                &mut self.random,
            );
        }
        let rough = Effort { steps: 8, tolerance: 0.3 };
        let (labels, rough_size) =
            (self.likelihood.sample.repeat_labels(), (n / 8).clamp(ROUGH_SUMMANDS, 3 * ROUGH_SUMMANDS));
        let mut summands = self.batch(rough_size, &labels)?;
        for _ in 0..4 {
            model = self.score(&summands, &model, penalty, rough)?.model;
            if !self.reorder(&model)? {
                break;
            }
            summands = self.batch(rough_size, &labels)?;
        }
        if let Some(cells) = self.better_cells(&model, &summands)? {
            self.used_cells = true;
            return self.optimize_on_cells(cells, model, penalty, rough);
        }
        let models = match settings.kernel {
            Some(_) => vec![model],
            None => fit_kernels(&self.likelihood, &summands, &model, rough)?,
        };
        self.reorder(&models[0])?;
        summands = self
            .batch(if settings.batch_size.is_some_and(|size| size >= n) { n } else { FINE_SUMMANDS }, &[])?;
        model = most_accurate(&self.likelihood, summands.targets(), self.m, models)?;
        let tolerance = 0.005 + 1e-5 * summands.targets().len() as f64;
        self.score(&summands, &model, penalty, Effort { steps: settings.max_iter, tolerance })
    }

    fn score(
        &self,
        summands: &Conditioning,
        model: &Model,
        penalty: &Bridge,
        effort: Effort,
    ) -> Result<Optimum> {
        let penalty = penalty.scaled(summands.targets().len(), self.likelihood.sample.len());
        score(&self.likelihood, summands, model, &penalty, effort)
    }

    /// Rows for cells, if cells give those a higher likelihood than their neighbours do.
    fn better_cells(&mut self, model: &Model, summands: &Conditioning) -> Result<Option<Vec<u32>>> {
        let (n, variance) = (self.likelihood.sample.len(), self.likelihood.variance(model));
        let per_row =
            self.likelihood.value(model, summands, variance)?.loglik / summands.targets().len() as f64;
        if !self.likelihood.may_need_cells(model, per_row) {
            return Ok(None);
        }
        let mut rows = shuffled(n, &mut self.random);
        rows.truncate(CELL_ROWS.0);
        let in_cells = self.likelihood.value(
            model,
            &Conditioning::Cells(Cells::new(rows.clone(), CELL_ROWS.1)),
            variance,
        )?;
        let blocks = self.index.blocks(self.likelihood.runtime, &self.index.positions_of(&rows), self.m)?;
        let by_neighbors = self.likelihood.value(model, &Conditioning::Neighbors(blocks), variance)?;
        Ok((in_cells.loglik > by_neighbors.loglik).then_some(rows))
    }

    /// A step costs a cube of the cell's size, so small cells come first and choose the kernel.
    fn optimize_on_cells(
        &self,
        rows: Vec<u32>,
        start: Model,
        penalty: &Bridge,
        rough: Effort,
    ) -> Result<Optimum> {
        let small = Conditioning::Cells(Cells::new(rows.clone(), CELL_ROWS.1 / 2).first(ROUGH_SUMMANDS));
        let mut model = self.score(&small, &start, penalty, rough)?.model;
        if self.likelihood.settings.kernel.is_none() {
            model =
                fit_kernels(&self.likelihood, &small, &model, Effort { steps: 3, ..rough })?.swap_remove(0);
        }
        let effort =
            Effort { steps: self.likelihood.settings.max_iter, tolerance: 0.01 + 4e-4 * rows.len() as f64 };
        let mut optimum =
            self.score(&Conditioning::Cells(Cells::new(rows.clone(), CELL_ROWS.1)), &model, penalty, effort)?;
        if model.terms.len() >= MANY_TERMS && penalty.is_zero() {
            // A cell may be too small to learn the gentler curves of many covariates, and then leaves
            // those only a line. So equal relevances get a trial on as many rows as will predict.
            let whole = Conditioning::Cells(Cells::new(rows, MOST_GLOBAL_ROWS).first(1));
            let value = |model: &Model| self.likelihood.value(model, &whole, self.likelihood.variance(model));
            let level = optimum.model.leveled();
            let at_level = value(&level)?;
            if at_level.loglik > value(&optimum.model)?.loglik {
                optimum.model = Model { variance: at_level.variance, ..level };
            }
        }
        Ok(optimum)
    }

    /// Random summands, in which rows with one of the `labels`, if given, do not see each other.
    fn batch(&mut self, size: usize, labels: &[u32]) -> Result<Conditioning> {
        let positions = draw(self.likelihood.sample.len(), size, &mut self.random);
        let mut blocks = self.index.blocks(self.likelihood.runtime, &positions, self.m)?;
        if !labels.is_empty() {
            blocks.avoid(labels);
        }
        Ok(Conditioning::Neighbors(blocks))
    }

    /// Orders the rows for `model` unless their order suits it; true if it did.
    fn reorder(&mut self, model: &Model) -> Result<bool> {
        let moved = model.has_moved_from(&self.ordered_for);
        if moved {
            self.index = self.likelihood.ordered(model, &mut self.random)?;
            self.ordered_for.clone_from(model);
        }
        Ok(moved)
    }
}
