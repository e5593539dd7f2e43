//! One process with its rows indexed: universal kriging, for any number of predictions.

use std::sync::OnceLock;

use super::plan::SIZES;
use crate::data::{Estimate, Replicates, noise_at, pick};
use crate::geometry::{Blocks, Index};
use crate::likelihood::{Cell, Conditionals, Dense, Vecchia};
use crate::model::Model;
use crate::predict::inputs::Inputs;
use crate::support::dense::as_column;
use crate::support::points::Points;
use crate::support::runtime::{Result, Runtime};
use crate::support::stats::dot;

/// A stationary process and a linear mean, with the data that they predict from.
#[derive(Debug, Clone)]
pub struct Kriging {
    pub model: Model,
    /// Of the leading coefficients; the others count as known.
    pub covariance: Vec<f64>,
    /// Each training row's datum, and its noise as a multiple of the nugget: empty for ones, infinite for a copy.
    pub response: Vec<f64>,
    pub noise: Vec<f64>,
    /// The number of neighbours that a prediction conditions on.
    pub m: usize,
    /// K⁻¹ times the residuals, where the mean is to come from all rows.
    pub global: Vec<f64>,
    /// Rows are merged if they are at one point or, where this is positive, in one box of this scaled width.
    pub grain: Option<f64>,
}

pub(in crate::predict) struct Predictor {
    pub model: Model,
    pub covariance: Vec<f64>,
    pub m: usize,
    /// The distinct points, with their residuals followed by the columns of the uncertain coefficients.
    pub points: Points,
    pub data: Points,
    pub noise: Vec<f64>,
    groups: Option<Vec<u32>>,
    pub index: Index,
    merged: Option<MergedRows>,
    is_global: bool,
    /// K⁻¹ times the residuals, and the factorisation of K, once a prediction has needed them.
    weights: OnceLock<Vec<f64>>,
    dense: OnceLock<Dense>,
}

/// Each row's point, and its own residual and noise.
struct MergedRows {
    point_of: Vec<u32>,
    residuals: Vec<f64>,
    noise: Vec<f64>,
}

/// Beliefs, and the part of each row's design that its neighbours do not account for.
#[derive(Default)]
pub(in crate::predict) struct Kriged {
    pub beliefs: Vec<Estimate>,
    pub leverage: Vec<f64>,
}

impl Predictor {
    /// The `table` is given up, so that many rows are held twice at most: as points, and in the index.
    pub fn new(kriging: Kriging, table: Points, design: &Points, groups: Option<&[u32]>) -> Self {
        let Kriging { model, covariance, response, mut noise, m, mut global, grain } = kriging;
        let mut data =
            Points::from_fn(table.len(), 1 + covariance.len().isqrt(), |row, column| match column {
                0 => response[row] - dot(design.row(row), &model.beta),
                _ => design.row(row)[column - 1],
            });
        drop(response);
        let (mut points, mut groups, mut merged) =
            (model.points_of(&table), groups.map(<[u32]>::to_vec), None);
        drop(table);
        let replicates = |grain: f64| {
            Replicates::of(
                (grain > 0.0).then(|| boxed(&model, &points, grain)).as_ref().unwrap_or(&points),
                groups.as_deref(),
            )
        };
        if let Some(replicates) = grain.and_then(replicates) {
            let (residuals, own) = (data.column(0), noise);
            points = replicates.average(&points, &own).0;
            (data, noise) = replicates.average(&data, &own);
            groups = groups.map(|groups| pick(&groups, &replicates.first_rows));
            global = pick(&global, &replicates.first_rows);
            merged = Some(MergedRows { point_of: replicates.point_of, residuals, noise: own });
        }
        let space = model.space(&points);
        let index = if model.terms.is_empty() { Index::new(&space, 1) } else { Index::of_all(space) };
        let (is_global, weights) =
            if global.is_empty() { (false, OnceLock::new()) } else { (true, global.into()) };
        Self {
            model,
            covariance,
            m,
            points,
            data,
            noise,
            groups,
            index,
            merged,
            is_global,
            weights,
            dense: OnceLock::new(),
        }
    }

    /// A model without covariates has no process to learn about.
    pub fn neighbors(&self, m: usize) -> usize {
        if self.model.terms.is_empty() { 0 } else { m }
    }

    /// The variance of a response of unit noise.
    pub fn noise_variance(&self) -> f64 {
        self.model.variance * self.model.nugget
    }

    /// A training row's, with its noise.
    pub fn residual(&self, row: u32) -> Estimate {
        let (value, noise) = match &self.merged {
            Some(merged) => (merged.residuals[row as usize], &merged.noise),
            None => (self.data.row(row as usize)[0], &self.noise),
        };
        Estimate { value, variance: self.noise_variance() * noise_at(noise, row as usize) }
    }

    fn dense(&self, runtime: &Runtime) -> Result<&Dense> {
        runtime.once(&self.dense, || {
            Dense::new(
                runtime,
                &self.model.correlation(),
                self.points.clone(),
                self.noise.clone(),
                Vec::new(),
            )
        })
    }

    /// From the `m` nearest rows or, without it, as the fit planned.
    pub fn krige(&self, runtime: &Runtime, inputs: &Inputs, m: Option<usize>) -> Result<Kriged> {
        let (targets, neighbors) = (self.model.points_of(&inputs.table), self.neighbors(m.unwrap_or(self.m)));
        let found = if neighbors >= self.points.len() {
            self.dense(runtime)?.predict(runtime, &targets, &self.data)?
        } else {
            self.condition(
                runtime,
                (&targets, &[]),
                &self.index.nearest(runtime, &self.model.space(&targets), neighbors)?,
            )?
        };
        let mut kriged = self.with_linear_mean(&inputs.design, &found, |_| 1.0);
        if self.is_global && m.is_none() {
            kriged
                .beliefs
                .iter_mut()
                .zip(self.means(runtime, inputs)?)
                .for_each(|(belief, mean)| belief.value = mean);
        }
        Ok(kriged)
    }

    /// Without variances, and from few neighbours.
    pub fn means(&self, runtime: &Runtime, inputs: &Inputs) -> Result<Vec<f64>> {
        if !self.is_global && self.neighbors(self.m) < self.points.len() {
            let found = self.krige(runtime, inputs, Some(self.m.min(SIZES[0])))?;
            return Ok(found.beliefs.iter().map(|belief| belief.value).collect());
        }
        let weights =
            runtime.once(&self.weights, || Ok(self.dense(runtime)?.root.divide(&self.data.column(0))))?;
        let correlation = self.model.correlation();
        let [rows, targets] = [&self.points, &self.model.points_of(&inputs.table)]
            .map(|points| correlation.coordinates(points));
        let sums = correlation.covariance().times(runtime, &targets, &rows, as_column(weights))?;
        Ok((0..inputs.len())
            .map(|row| sums[(row, 0)] + dot(inputs.design.row(row), &self.model.beta))
            .collect())
    }

    /// At these training rows, whose `design` is given, from the rows outside each one's group. The `leverages`, if
    /// any, are the share of each row's error that the coefficients absorbed.
    pub fn leave_one_out(
        &self,
        runtime: &Runtime,
        rows: &[u32],
        design: &Points,
        leverages: &[f64],
    ) -> Result<Vec<Estimate>> {
        let (places, m) = (
            self.merged.as_ref().map_or(rows.to_vec(), |merged| pick(&merged.point_of, rows)),
            self.neighbors(self.m),
        );
        let found = if m + 1 >= self.points.len() && self.groups.is_none() && !self.model.terms.is_empty() {
            self.dense(runtime)?.leave_one_out(runtime, &places, &self.data)?
        } else {
            let blocks = self.index.leave_out(
                runtime,
                &self.model.space(&self.points.select(&places)),
                self.groups.as_deref(),
                &places,
                m,
            )?;
            self.condition(runtime, (&self.points, &self.noise), &blocks)?
        };
        let noise_of = |at: usize| noise_at(&self.noise, places[at] as usize);
        let mut beliefs = self.with_linear_mean(design, &found, noise_of).beliefs;
        for (at, (belief, &row)) in beliefs.iter_mut().zip(rows).enumerate() {
            let mean = Estimate {
                value: self.data.row(places[at] as usize)[0],
                variance: self.noise_variance() * noise_of(at),
            };
            let (own, linear, leverage) =
                (self.residual(row), belief.value - found.row(at)[0], leverages.get(row as usize));
            let process = (found.variances[at] * self.model.variance - mean.variance).max(0.0);
            let mut residual = Estimate { value: found.row(at)[0], variance: process };
            if self.groups.is_none() {
                residual = residual.with_replicates(mean, own);
            }
            // A leverage stands for the coefficients' uncertainty; without one, replicates shrink that too.
            if leverage.is_none() {
                residual.variance += (belief.variance - process)
                    * if process > 0.0 { (residual.variance / process).powi(2) } else { 1.0 };
            }
            let inflation = leverage.map_or(0.0, |leverage| leverage / (1.0 - leverage));
            *belief = Estimate {
                value: linear + residual.value - inflation * (own.value - residual.value),
                variance: residual.variance + inflation * (residual.variance + own.variance),
            };
        }
        Ok(beliefs)
    }

    fn condition(
        &self,
        runtime: &Runtime,
        (targets, target_noise): (&Points, &[f64]),
        blocks: &Blocks,
    ) -> Result<Conditionals> {
        let correlation = self.model.correlation();
        Vecchia {
            targets,
            noise: &self.noise,
            target_noise,
            ..Vecchia::new(&correlation, &self.points, blocks)
        }
        .conditional_means(runtime, &self.data)
    }

    /// `noise_of` gives the noise that each target's variance includes.
    fn with_linear_mean(
        &self,
        designs: &Points,
        found: &Conditionals,
        noise_of: impl Fn(usize) -> f64,
    ) -> Kriged {
        let mut kriged = Kriged::default();
        for row in 0..designs.len() {
            let (design, residual, explained) = (designs.row(row), found.row(row)[0], &found.row(row)[1..]);
            let start = kriged.leverage.len();
            kriged.leverage.extend(design.iter().zip(explained).map(|(own, explained)| own - explained));
            let leverage = &kriged.leverage[start..];
            let from_mean: f64 = self
                .covariance
                .chunks_exact(leverage.len().max(1))
                .zip(leverage)
                .map(|(row, own)| own * dot(row, leverage))
                .sum();
            let variance =
                (found.variances[row] * self.model.variance - self.noise_variance() * noise_of(row)).max(0.0)
                    + from_mean.max(0.0);
            kriged.beliefs.push(Estimate { value: dot(design, &self.model.beta) + residual, variance });
        }
        kriged
    }
}

/// The box of this scaled width that each point lies in.
fn boxed(model: &Model, points: &Points, grain: f64) -> Points {
    Points::from_fn(points.len(), points.dim(), |row, axis| {
        let (term, value) = (&model.terms[axis], points.row(row)[axis]);
        if term.levels.is_some() { value } else { (value * term.squared_relevance.sqrt() / grain).round() }
    })
}
