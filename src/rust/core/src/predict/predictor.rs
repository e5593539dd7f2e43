//! A fitted model with its rows indexed, ready for any number of predictions.

use std::sync::OnceLock;

use crate::data::Covariates;
use crate::geometry::{Blocks, Index, NONE, OrderedIndex, Points, all_rows, maximin_order};
use crate::likelihood::{ColumnGradient, Conditionals, Dense, KernelRows, Vecchia};
use crate::model::Parameters;
use crate::model::{Model, Term};
use crate::support::runtime::{Result, Runtime};

pub struct Predictor {
    model: Model,
    points: Points,
    index: Index,
    /// Each row's response less its linear mean, and then its design of the mean.
    data: Points,
    /// Factorised when a prediction first conditions on all rows.
    dense: OnceLock<Dense>,
}

/// What the training rows say about each target, before its own linear mean is added.
#[derive(Debug, Clone, Default)]
pub struct Prediction {
    /// Target by target, the kriged value of each column of the data.
    pub means: Vec<f64>,
    /// The variance of a new response, were the linear mean known.
    pub variances: Vec<f64>,
}

impl Predictor {
    pub fn new(
        runtime: &Runtime,
        parameters: &Parameters,
        covariates: &Covariates,
        data: Points,
    ) -> Result<Self> {
        let rows = all_rows(data.len());
        let spreads = covariates.spreads(runtime, &rows)?;
        let term = |(&column, &relevance): (&usize, &f64)| {
            Term::new(column, None, &covariates.values(column, &rows), spreads[column], true)
                .with_relevance(relevance)
        };
        let Parameters { kernel, variance, nugget, .. } = *parameters;
        let terms = parameters.columns.iter().zip(&parameters.relevances).map(term).collect();
        let model = Model { kernel, terms, variance, nugget, beta: Vec::new() };
        let points = model.points(covariates, &rows);
        Ok(Self {
            index: Index::new(&model.space(&points), points.len()),
            model,
            points,
            data,
            dense: OnceLock::new(),
        })
    }

    /// A model without covariates has no process to learn about.
    fn neighbors(&self, m: usize) -> usize {
        if self.model.terms.is_empty() { 0 } else { m }
    }

    fn dense(&self, runtime: &Runtime) -> Result<&Dense> {
        if let Some(dense) = self.dense.get() {
            return Ok(dense);
        }
        let dense = Dense::new(runtime, &self.model.correlation(), self.points.clone())?;
        Ok(self.dense.get_or_init(|| dense))
    }

    /// At the first `count` rows of `covariates`, from the `m` nearest rows.
    pub fn predict(
        &self,
        runtime: &Runtime,
        covariates: &Covariates,
        count: usize,
        m: usize,
    ) -> Result<Prediction> {
        self.in_parts(&all_rows(count), m, |rows| {
            let targets = self.model.points(covariates, rows);
            if self.neighbors(m) >= self.points.len() {
                return self.dense(runtime)?.predict(runtime, &targets, &self.data);
            }
            let blocks = self.index.nearest(runtime, &self.model.space(&targets), self.neighbors(m))?;
            self.krige(runtime, &targets, &blocks)
        })
    }

    /// The mean of the process at the first `count` rows of `covariates`, from a global solve.
    pub fn global_mean(
        &self,
        runtime: &Runtime,
        covariates: &Covariates,
        count: usize,
        weights: &[f64],
    ) -> Result<Vec<f64>> {
        let targets = self.model.points(covariates, &all_rows(count));
        KernelRows::new(&self.model.correlation(), &self.points).weighted_sums(runtime, &targets, weights)
    }

    /// At these training rows, from the `m` nearest rows outside its group.
    pub fn leave_one_out(
        &self,
        runtime: &Runtime,
        rows: &[u32],
        groups: Option<&[u32]>,
        m: usize,
    ) -> Result<Prediction> {
        let space = self.model.space(&self.points);
        self.in_parts(rows, m, |rows| {
            if self.neighbors(m) + 1 >= self.points.len() && groups.is_none() {
                return Ok(self.dense(runtime)?.leave_one_out(rows, &self.data));
            }
            self.krige(
                runtime,
                &self.points,
                &self.index.leave_out(runtime, &space, groups, rows, self.neighbors(m))?,
            )
        })
    }

    /// Bounds the memory that neighbours take.
    fn in_parts(
        &self,
        rows: &[u32],
        m: usize,
        predict: impl Fn(&[u32]) -> Result<Conditionals>,
    ) -> Result<Prediction> {
        let mut whole = Prediction::default();
        for rows in rows.chunks((8_000_000 / (m + 1)).max(1)) {
            let part = predict(rows)?;
            whole.means.extend((0..rows.len()).flat_map(|at| part.row(at)));
            whole.variances.extend(part.variances.iter().map(|share| share * self.model.variance));
        }
        Ok(whole)
    }

    fn krige(&self, runtime: &Runtime, targets: &Points, blocks: &Blocks) -> Result<Conditionals> {
        let correlation = self.model.correlation();
        Vecchia { targets, ..Vecchia::new(&correlation, &self.points, blocks) }
            .conditional_means(runtime, &self.data)
    }

    /// Turns standard normals, a row for each row of `covariates`, into joint draws of the
    /// deviations from the predictive mean there.
    ///
    /// The new rows come last, in maximin order. Each conditions on its `m` nearest training rows
    /// and its `m` nearest earlier new rows: in one pool, a fine grid would crowd the data out.
    pub fn deviations(
        &self,
        runtime: &Runtime,
        covariates: &Covariates,
        normals: &Points,
        m: usize,
        noise: bool,
    ) -> Result<Points> {
        let known = self.points.len();
        let targets = self.model.points(covariates, &all_rows(normals.len()));
        let space = self.model.space(&targets);
        let old = self.index.nearest(runtime, &space, self.neighbors(m))?;
        let order = maximin_order(runtime, &space)?;
        let new = OrderedIndex::new(space, Some(order), None).all_blocks(runtime, self.neighbors(m))?;
        let shift = |&row: &u32| if row == NONE { NONE } else { row + known as u32 };
        let neighbors_of = |(block, &target): (usize, &u32)| {
            new.neighbors_of(block).iter().map(shift).chain(old.neighbors_of(target as usize).iter().copied())
        };
        let blocks = Blocks {
            m: old.m + new.m,
            targets: new.targets.iter().map(shift).collect(),
            neighbors: new.targets.iter().enumerate().flat_map(neighbors_of).collect(),
        };
        let points = Points::from_fn(known + targets.len(), targets.dim(), |row, axis| {
            if row < known { self.points.row(row)[axis] } else { targets.row(row - known)[axis] }
        });
        let correlation = self.model.correlation();
        let vecchia = Vecchia {
            first_noiseless: (!noise).then_some(known as u32),
            ..Vecchia::new(&correlation, &points, &blocks)
        };
        let weights = vecchia.conditional_weights(runtime)?;
        let mut draws = normals.clone();
        for (block, &target) in new.targets.iter().enumerate() {
            runtime.check()?;
            let sd = (weights.variances[block] * self.model.variance).sqrt();
            let mut own: Vec<f64> = normals.row(target as usize).iter().map(|normal| sd * normal).collect();
            for (&row, weight) in
                new.neighbors_of(block).iter().zip(weights.row(block)).filter(|pair| *pair.0 != NONE)
            {
                own.iter_mut()
                    .zip(draws.row(row as usize))
                    .for_each(|(draw, earlier)| *draw += weight * earlier);
            }
            draws.row_mut(target as usize).copy_from_slice(&own);
        }
        Ok(draws)
    }

    /// The gradient in each candidate's squared relevance, from the summands at these increasing
    /// places in the maximin order.
    pub fn screen(
        &self,
        runtime: &Runtime,
        candidates: &Covariates,
        positions: &[u32],
        m: usize,
    ) -> Result<Vec<ColumnGradient>> {
        let rows = all_rows(self.points.len());
        candidates.spreads(runtime, &rows)?;
        let space = self.model.space(&self.points);
        let order = maximin_order(runtime, &space)?;
        let blocks = OrderedIndex::new(space, Some(order), None).blocks(runtime, positions, m)?;
        let residuals =
            Points::from_fn(rows.len(), 1, |row, _| self.data.row(row)[0] / self.model.variance.sqrt());
        Vecchia::new(&self.model.correlation(), &self.points, &blocks)
            .screen(runtime, &residuals, candidates, &rows)
    }
}
