//! One surface with its rows indexed: universal kriging, for any number of predictions.

use std::sync::OnceLock;

use super::sums::Support;
use crate::data::{Estimate, Replicates, noise_at, pick};
use crate::geometry::{Blocks, Index};
use crate::likelihood::{Conditionals, Dense, KernelRows, Vecchia};
use crate::model::Model;
use crate::refine::{MainEffect, Surface};
use crate::support::points::Points;
use crate::support::runtime::{Result, Runtime};
use crate::support::stats::dot;

/// A mean alone, as for a plot, conditions on at most this many neighbours.
const QUICK_NEIGHBORS: usize = 59;

/// Rows to predict: the values of the model's columns, and the design of the mean.
#[derive(Debug, Clone, Default)]
pub struct Inputs {
    pub table: Points,
    pub design: Points,
}

impl Inputs {
    pub(crate) fn select(&self, rows: &[u32]) -> Self {
        Self { table: self.table.select(rows), design: self.design.select(rows) }
    }

    pub fn len(&self) -> usize {
        self.table.len()
    }

    pub fn is_empty(&self) -> bool {
        self.table.is_empty()
    }
}

pub(super) struct Predictor {
    pub model: Model,
    effects: Vec<MainEffect>,
    pub covariance: Vec<f64>,
    pub m: usize,
    /// The distinct points, with their residuals followed by the columns of the uncertain coefficients.
    pub points: Points,
    pub data: Points,
    pub noise: Vec<f64>,
    pub groups: Option<Vec<u32>>,
    pub index: Index,
    /// Where rows were merged: each row's point and its own residual.
    merged: Option<(Vec<u32>, Vec<f64>)>,
    /// K⁻¹ times the residuals, if the mean comes from a global solve.
    global: Option<Vec<f64>>,
    /// Both are computed when a prediction first conditions on all rows.
    dense: OnceLock<Dense>,
    weights: OnceLock<Vec<f64>>,
    support: OnceLock<Support>,
}

/// Beliefs without the background, and the part of each row's design that its neighbours do not account for.
#[derive(Default)]
pub(super) struct Kriged {
    pub beliefs: Vec<Estimate>,
    pub leverage: Vec<f64>,
}

impl Predictor {
    pub fn new(surface: &Surface, training: &Inputs, groups: Option<&[u32]>) -> Self {
        let (model, n) = (surface.model.clone(), training.len());
        let uncertain = surface.covariance.len().isqrt();
        let mut data = Points::from_fn(n, 1 + uncertain, |_, _| 0.0);
        let mut columns = Vec::new();
        for row in 0..n {
            linear_columns(&surface.effects, training, row, &mut columns);
            let background = surface.background.as_ref().map_or(0.0, |effect| effect.fitted[row]);
            data.row_mut(row)[0] = surface.response[row] - background - dot(&columns, &model.beta);
            data.row_mut(row)[1..].copy_from_slice(&columns[..uncertain]);
        }
        let (mut points, mut noise) = (model.points_of(&training.table), surface.noise.clone());
        let (mut groups, mut merged) = (groups.map(<[u32]>::to_vec), None);
        let mut global = (!surface.global.is_empty()).then(|| surface.global.clone());
        if let Some(replicates) =
            surface.grain.and_then(|grain| Replicates::of(&boxed(&model, &points, grain), groups.as_deref()))
        {
            let residuals = data.column(0);
            points = replicates.average(&points, &noise).0;
            (data, noise) = replicates.average(&data, &noise);
            groups = groups.map(|groups| pick(&groups, &replicates.first_rows));
            global = global.map(|weights| pick(&weights, &replicates.first_rows));
            merged = Some((replicates.point_of, residuals));
        }
        let index = Index::new(&model.space(&points), if model.terms.is_empty() { 1 } else { points.len() });
        let (effects, covariance, m) = (surface.effects.clone(), surface.covariance.clone(), surface.m);
        Self {
            model,
            effects,
            covariance,
            m,
            points,
            data,
            noise,
            groups,
            index,
            merged,
            global,
            dense: OnceLock::new(),
            weights: OnceLock::new(),
            support: OnceLock::new(),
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

    fn dense(&self, runtime: &Runtime) -> Result<&Dense> {
        if let Some(dense) = self.dense.get() {
            return Ok(dense);
        }
        let dense = Dense::new(runtime, &self.model.correlation(), self.points.clone(), self.noise.clone())?;
        Ok(self.dense.get_or_init(|| dense))
    }

    pub fn support(&self, runtime: &Runtime) -> Result<&Support> {
        if let Some(support) = self.support.get() {
            return Ok(support);
        }
        let support = Support::new(runtime, self)?;
        Ok(self.support.get_or_init(|| support))
    }

    /// Each row's design and the features of its main effects.
    pub fn linear_columns(&self, inputs: &Inputs) -> Points {
        let (mut all, mut columns) =
            (Points::from_fn(inputs.len(), self.model.beta.len(), |_, _| 0.0), Vec::new());
        for row in 0..inputs.len() {
            linear_columns(&self.effects, inputs, row, &mut columns);
            all.row_mut(row).copy_from_slice(&columns);
        }
        all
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
        let mut kriged = self.with_linear_mean(inputs, &found, |_| 1.0);
        if self.global.is_some() && m.is_none() {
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
        if self.global.is_none() && self.neighbors(self.m) < self.points.len() {
            return Ok(self
                .krige(runtime, inputs, Some(self.m.min(QUICK_NEIGHBORS)))?
                .beliefs
                .iter()
                .map(|belief| belief.value)
                .collect());
        }
        let weights = match &self.global {
            Some(weights) => weights,
            None => self
                .dense(runtime)
                .map(|dense| self.weights.get_or_init(|| dense.solve(&self.data.column(0))))?,
        };
        let mut means = KernelRows::new(&self.model.correlation(), &self.points).weighted_sums(
            runtime,
            &self.model.points_of(&inputs.table),
            weights,
        )?;
        let columns = self.linear_columns(inputs);
        means.iter_mut().enumerate().for_each(|(row, mean)| *mean += dot(columns.row(row), &self.model.beta));
        Ok(means)
    }

    /// At these training rows, whose `inputs` are given, from the rows outside each one's group.
    pub fn leave_one_out(
        &self,
        runtime: &Runtime,
        surface: &Surface,
        rows: &[u32],
        inputs: &Inputs,
    ) -> Result<Vec<Estimate>> {
        let places = self.merged.as_ref().map_or(rows.to_vec(), |merged| pick(&merged.0, rows));
        let found = if self.neighbors(self.m) + 1 >= self.points.len()
            && self.groups.is_none()
            && !self.model.terms.is_empty()
        {
            self.dense(runtime)?.leave_one_out(runtime, &places, &self.data)?
        } else {
            let blocks = self.index.leave_out(
                runtime,
                &self.model.space(&self.points),
                self.groups.as_deref(),
                &places,
                self.neighbors(self.m),
            )?;
            self.condition(runtime, (&self.points, &self.noise), &blocks)?
        };
        let noise_of = |at: usize| noise_at(&self.noise, places[at] as usize);
        let mut beliefs = self.with_linear_mean(inputs, &found, noise_of).beliefs;
        for (at, (belief, &row)) in beliefs.iter_mut().zip(rows).enumerate() {
            let mean = Estimate {
                value: self.data.row(places[at] as usize)[0],
                variance: self.noise_variance() * noise_of(at),
            };
            let own = Estimate {
                value: self.merged.as_ref().map_or(mean.value, |merged| merged.1[row as usize]),
                variance: self.noise_variance() * noise_at(&surface.noise, row as usize),
            };
            let linear = belief.value - found.row(at)[0];
            let leverage = surface.leverages.get(row as usize).copied();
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
        inputs: &Inputs,
        found: &Conditionals,
        noise_of: impl Fn(usize) -> f64,
    ) -> Kriged {
        let (mut kriged, mut columns) = (Kriged::default(), Vec::new());
        for row in 0..inputs.len() {
            linear_columns(&self.effects, inputs, row, &mut columns);
            let (residual, explained) = (found.row(row)[0], &found.row(row)[1..]);
            let start = kriged.leverage.len();
            kriged.leverage.extend(columns.iter().zip(explained).map(|(own, explained)| own - explained));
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
            kriged.beliefs.push(Estimate { value: dot(&columns, &self.model.beta) + residual, variance });
        }
        kriged
    }
}

/// A row's design and the features of its main effects.
fn linear_columns(effects: &[MainEffect], inputs: &Inputs, row: usize, out: &mut Vec<f64>) {
    out.clear();
    out.extend(inputs.design.row(row));
    effects.iter().for_each(|effect| effect.features(inputs.table.row(row)[effect.column], out));
}

/// The box of this scaled width that each point lies in; the point itself if the width is zero.
pub(super) fn boxed(model: &Model, points: &Points, grain: f64) -> Points {
    Points::from_fn(points.len(), points.dim(), |row, axis| {
        let (term, value) = (&model.terms[axis], points.row(row)[axis]);
        if grain == 0.0 || term.levels.is_some() {
            value
        } else {
            (value * term.squared_relevance.sqrt() / grain).round()
        }
    })
}
