//! Universal kriging from one stationary process, whose training rows are indexed once for any number of predictions.
//!
//! A new row has the design x, and the correlations k with the rows that it conditions on: all the training rows, or
//! its nearest. Those have the correlation matrix K with their noise, and the design X. Then
//!
//! mean = xᵀβ + kᵀK⁻¹(y − Xβ), and variance = σ²(1 − kᵀK⁻¹k) + uᵀCu with u = x − XᵀK⁻¹k,
//!
//! where σ² is the process's variance and C the covariance of the coefficients β. *Replicates*, which are training rows
//! at one place, are merged into one *point* that has their mean and less noise.

use std::sync::OnceLock;

use super::plan::SIZES;
use crate::data::{Estimate, Replicates, noise_at, pick};
use crate::geometry::{ConditioningSets, Index};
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
    /// The covariance matrix of the first coefficients. Any further coefficients count as known.
    pub covariance: Vec<f64>,
    /// Each training row's response.
    pub response: Vec<f64>,
    /// Each row's noise, as a multiple of the nugget. It is empty if all are one, and infinite for a copy of another
    /// row.
    pub noise: Vec<f64>,
    /// The number of neighbours that a prediction conditions on.
    pub m: usize,
    /// K⁻¹(y − Xβ), if the fit planned a mean from all rows at once; otherwise empty.
    pub global: Vec<f64>,
    /// Which rows are merged: none for `None`, those at one place for zero, and otherwise those in one box of this
    /// width, after each column is scaled by its relevance.
    pub grain: Option<f64>,
}

/// A [`Kriging`] with its replicates merged and its points indexed for the search of neighbours.
pub(in crate::predict) struct Predictor {
    pub model: Model,
    /// The covariance matrix C of the uncertain coefficients.
    pub covariance: Vec<f64>,
    /// The planned number of neighbours.
    pub m: usize,
    /// The training points.
    pub points: Points,
    /// For each point, its residual y − Xβ and then its design for the uncertain coefficients. One solve kriges all
    /// these columns.
    pub data: Points,
    /// Each point's noise, as a multiple of the nugget; empty if all are one.
    pub noise: Vec<f64>,
    /// Each point's group, if whole groups are left out together.
    groups: Option<Vec<u32>>,
    pub index: Index,
    /// The rows behind the points; `None` if each row is a point.
    merged: Option<MergedRows>,
    /// Whether the fit supplied the `weights`, so that means come from all rows and only variances from neighbours.
    is_global: bool,
    /// K⁻¹(y − Xβ) on all the points, from the fit or computed when first needed.
    weights: OnceLock<Vec<f64>>,
    /// The factorisation of K on all the points, computed when first needed.
    dense: OnceLock<Dense>,
}

/// The training rows as they were before replicates were merged: each row's point, residual and noise.
struct MergedRows {
    point_of: Vec<u32>,
    residuals: Vec<f64>,
    noise: Vec<f64>,
}

/// The result of kriging some rows.
#[derive(Default)]
pub(in crate::predict) struct Kriged {
    /// The mean and the variance of the function at each row.
    pub beliefs: Vec<Estimate>,
    /// The vectors u = x − XᵀK⁻¹k, one row after another. Each is the part of a row's design that its neighbours do not
    /// account for, through which an error in the coefficients reaches the prediction.
    pub unexplained_design: Vec<f64>,
}

impl Predictor {
    /// Merges the replicates and indexes the points. The `table` is taken by value and dropped early, so that large
    /// data are held at most twice: as points, and in the index.
    pub fn new(kriging: Kriging, table: Points, design: &Points, groups: Option<&[u32]>) -> Self {
        let Kriging { model, covariance, response, mut noise, m, mut global, grain } = kriging;
        let mut data =
            Points::from_fn(table.len(), 1 + covariance.len().isqrt(), |row, column| match column {
                0 => response[row] - dot(design.row(row), &model.beta),
                _ => design.row(row)[column - 1],
            });
        drop(response);
        let mut points = model.points_of(&table);
        drop(table);
        let mut groups = groups.map(<[u32]>::to_vec);
        let mut merged = None;
        let find_replicates = |grain: f64| {
            let boxes = (grain > 0.0).then(|| boxed(&model, &points, grain));
            Replicates::of(boxes.as_ref().unwrap_or(&points), groups.as_deref())
        };
        if let Some(replicates) = grain.and_then(find_replicates) {
            let residuals = data.column(0);
            let row_noise = noise;
            (points, _) = replicates.average(&points, &row_noise);
            (data, noise) = replicates.average(&data, &row_noise);
            groups = groups.map(|groups| pick(&groups, &replicates.first_rows));
            global = pick(&global, &replicates.first_rows);
            merged = Some(MergedRows { point_of: replicates.point_of, residuals, noise: row_noise });
        }
        let space = model.space(&points);
        let index = if model.terms.is_empty() { Index::new(&space, 1) } else { Index::of_all(space) };
        let is_global = !global.is_empty();
        let weights = if is_global { global.into() } else { OnceLock::new() };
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

    /// Returns the number of neighbours to use when `m` are asked for. A model without covariates has no process to
    /// learn about, and uses none.
    pub fn neighbors(&self, m: usize) -> usize {
        if self.model.terms.is_empty() { 0 } else { m }
    }

    /// Returns the variance of the noise at a row whose own multiple of the nugget is one.
    pub fn noise_variance(&self) -> f64 {
        self.model.variance * self.model.nugget
    }

    /// Returns a training row's residual y − Xβ, with the variance of its noise.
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

    /// Predicts each of the `inputs` from its `m` nearest points or, if `m` is `None`, as the fit planned.
    pub fn krige(&self, runtime: &Runtime, inputs: &Inputs, m: Option<usize>) -> Result<Kriged> {
        let targets = self.model.points_of(&inputs.table);
        let neighbors = self.neighbors(m.unwrap_or(self.m));
        let conditionals = if neighbors >= self.points.len() {
            self.dense(runtime)?.predict(runtime, &targets, &self.data)?
        } else {
            let blocks = self.index.nearest(runtime, &self.model.space(&targets), neighbors)?;
            self.condition(runtime, &targets, &[], &blocks)?
        };
        let mut kriged = self.with_linear_mean(&inputs.design, &conditionals, |_| 1.0);
        if self.is_global && m.is_none() {
            for (belief, mean) in kriged.beliefs.iter_mut().zip(self.means(runtime, inputs)?) {
                belief.value = mean;
            }
        }
        Ok(kriged)
    }

    /// Returns the means alone, quickly. A model that predicts from neighbours uses only a few of them here. Any other
    /// has the weights K⁻¹(y − Xβ), and needs one sum for each row.
    pub fn means(&self, runtime: &Runtime, inputs: &Inputs) -> Result<Vec<f64>> {
        if !self.is_global && self.neighbors(self.m) < self.points.len() {
            let found = self.krige(runtime, inputs, Some(self.m.min(SIZES[0])))?;
            return Ok(found.beliefs.iter().map(|belief| belief.value).collect());
        }
        let weights =
            runtime.once(&self.weights, || Ok(self.dense(runtime)?.root.divide(&self.data.column(0))))?;
        let correlation = self.model.correlation();
        let rows = correlation.coordinates(&self.points);
        let targets = correlation.coordinates(&self.model.points_of(&inputs.table));
        let sums = correlation.covariance().times(runtime, &targets, &rows, as_column(weights))?;
        Ok((0..inputs.len())
            .map(|row| sums[(row, 0)] + dot(inputs.design.row(row), &self.model.beta))
            .collect())
    }

    /// Predicts each of some training `rows` without itself or, if there are groups, without its group.
    ///
    /// `design` has the design of these rows. `leverages` is empty, or has for every training row the share of its
    /// error that the coefficients absorbed; only models of saved format 2 have those.
    pub fn leave_one_out(
        &self,
        runtime: &Runtime,
        rows: &[u32],
        design: &Points,
        leverages: &[f64],
    ) -> Result<Vec<Estimate>> {
        let places = self.merged.as_ref().map_or(rows.to_vec(), |merged| pick(&merged.point_of, rows));
        let conditionals = self.leave_points_out(runtime, &places)?;
        let noise_of = |at: usize| noise_at(&self.noise, places[at] as usize);
        let mut beliefs = self.with_linear_mean(design, &conditionals, noise_of).beliefs;
        for (at, (belief, &row)) in beliefs.iter_mut().zip(rows).enumerate() {
            let point_residual = Estimate {
                value: self.data.row(places[at] as usize)[0],
                variance: self.noise_variance() * noise_of(at),
            };
            let row_residual = self.residual(row);
            let process_mean = conditionals.row(at)[0];
            let process_variance =
                (conditionals.variances[at] * self.model.variance - point_residual.variance).max(0.0);
            let linear_mean = belief.value - process_mean;
            let mut process = Estimate { value: process_mean, variance: process_variance };
            // The row's whole point was left out, so its replicates are put back, unless they are left out with its
            // group.
            if self.groups.is_none() {
                process = process.with_replicates(point_residual, row_residual);
            }
            // A leverage stands for the coefficients' uncertainty. Without one, their variance uᵀCu is added.
            // Replicates shrink u by the same factor as the process's variance.
            let leverage = leverages.get(row as usize);
            if leverage.is_none() {
                let shrinkage =
                    if process_variance > 0.0 { (process.variance / process_variance).powi(2) } else { 1.0 };
                process.variance += (belief.variance - process_variance) * shrinkage;
            }
            // Had the coefficients not seen a row of leverage h, its error and that error's variance would be larger by
            // the factor 1 / (1 − h) = 1 + inflation.
            let inflation = leverage.map_or(0.0, |leverage| leverage / (1.0 - leverage));
            *belief = Estimate {
                value: linear_mean + process.value - inflation * (row_residual.value - process.value),
                variance: process.variance + inflation * (process.variance + row_residual.variance),
            };
        }
        Ok(beliefs)
    }

    /// Kriges the columns of `data` at each of the points in `places`, without that point or its group.
    fn leave_points_out(&self, runtime: &Runtime, places: &[u32]) -> Result<Conditionals> {
        let m = self.neighbors(self.m);
        let uses_all_other_points = m + 1 >= self.points.len();
        if uses_all_other_points && self.groups.is_none() && !self.model.terms.is_empty() {
            return self.dense(runtime)?.leave_one_out(runtime, places, &self.data);
        }
        let space = self.model.space(&self.points.select(places));
        let blocks = self.index.leave_out(runtime, &space, self.groups.as_deref(), places, m)?;
        self.condition(runtime, &self.points, &self.noise, &blocks)
    }

    /// Kriges the columns of `data` at the targets of the `blocks`, each from its neighbours there. The variances
    /// include the targets' own noise, which is one nugget each if `target_noise` is empty.
    fn condition(
        &self,
        runtime: &Runtime,
        targets: &Points,
        target_noise: &[f64],
        blocks: &ConditioningSets,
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

    /// Turns the kriged columns of `data` into beliefs about the function: it adds xᵀβ to each mean and uᵀCu to each
    /// variance. It also takes the target's own noise out of the variance, which `noise_of` gives as a multiple of the
    /// nugget.
    fn with_linear_mean(
        &self,
        designs: &Points,
        conditionals: &Conditionals,
        noise_of: impl Fn(usize) -> f64,
    ) -> Kriged {
        let mut kriged = Kriged::default();
        for row in 0..designs.len() {
            let design = designs.row(row);
            let process_mean = conditionals.row(row)[0];
            let kriged_design = &conditionals.row(row)[1..];
            let start = kriged.unexplained_design.len();
            kriged
                .unexplained_design
                .extend(design.iter().zip(kriged_design).map(|(x, explained)| x - explained));
            let u = &kriged.unexplained_design[start..];
            let coefficient_variance: f64 = self
                .covariance
                .chunks_exact(u.len().max(1))
                .zip(u)
                .map(|(covariances, entry)| entry * dot(covariances, u))
                .sum();
            let process_variance =
                conditionals.variances[row] * self.model.variance - self.noise_variance() * noise_of(row);
            kriged.beliefs.push(Estimate {
                value: dot(design, &self.model.beta) + process_mean,
                variance: process_variance.max(0.0) + coefficient_variance.max(0.0),
            });
        }
        kriged
    }
}

/// Returns the box that each point lies in, as a whole number on each axis. Boxes have the width `grain` after each
/// number is scaled by its relevance, and each level of a factor is a box of its own.
fn boxed(model: &Model, points: &Points, grain: f64) -> Points {
    Points::from_fn(points.len(), points.dim(), |row, axis| {
        let term = &model.terms[axis];
        let value = points.row(row)[axis];
        if term.levels.is_some() { value } else { (value * term.squared_relevance.sqrt() / grain).round() }
    })
}
