//! Merges *replicates*: rows that lie at one *point*, which means that they have equal values of the model's
//! covariates.
//!
//! The process has one value at a point, so Gaussian replicates say no more about it than their precision-weighted mean
//! does. Merging leaves fewer rows to fit. The rows' deviations from their means are direct evidence on the noise
//! variance, and are kept as a [`Scatter`].

use rayon::prelude::*;

use super::hashing::{HashedRow, equal_runs, mix};
use super::lists::{noise_at, pick};
use super::{Sample, Scatter};
use crate::support::points::Points;

/// Says which rows share a point. The points are numbered from zero, in the order in which they first appear.
#[derive(Debug, Clone)]
pub(crate) struct Replicates {
    /// The point of each row.
    pub point_of: Vec<u32>,
    /// The first row of each point.
    pub first_rows: Vec<u32>,
}

impl Replicates {
    /// Finds the equal rows of `points`. Rows of different `groups` never count as equal. The result is `None` if all
    /// the rows differ, or if there are no columns.
    pub fn of(points: &Points, groups: Option<&[u32]>) -> Option<Self> {
        let hashed = |row: usize| {
            let group = groups.map_or(0.0, |groups| f64::from(groups[row]));
            let hash = points.row(row).iter().fold(mix(1, group), |hash, &value| mix(hash, value));
            HashedRow { hash, row: row as u32 }
        };
        let mut sorted: Vec<HashedRow> = (0..points.len()).into_par_iter().map(hashed).collect();
        sorted.par_sort_unstable();
        if points.dim() == 0 || sorted.windows(2).all(|pair| pair[0].hash != pair[1].hash) {
            return None;
        }
        // Each row is first labelled by the lowest row at its point.
        let mut point_of = vec![0; points.len()];
        for run in equal_runs(&sorted) {
            run.iter().for_each(|entry| point_of[entry.index()] = run[0].row);
        }
        // The labels then become the points' numbers. A point's lowest row gets its number before the others look it
        // up.
        let mut first_rows = Vec::new();
        for row in 0..point_of.len() {
            let first = point_of[row] as usize;
            if first == row {
                point_of[row] = first_rows.len() as u32;
                first_rows.push(row as u32);
            } else {
                point_of[row] = point_of[first];
            }
        }
        Some(Self { point_of, first_rows })
    }

    /// Averages the rows of `data` at each point, weighted by their precisions 1 / `noise`. Returns the means, and the
    /// noise variance of each mean, which is one over the sum of the precisions.
    pub fn average(&self, data: &Points, noise: &[f64]) -> (Points, Vec<f64>) {
        let mut means = data.select(&self.first_rows);
        let mut precisions = vec![0.0; means.len()];
        for (row, &point) in self.point_of.iter().enumerate() {
            let precision = noise_at(noise, row).recip();
            let total = &mut precisions[point as usize];
            *total += precision;
            // The running mean moves towards each new row by that row's share of the precision so far.
            let share = if precision > 0.0 { precision / *total } else { 0.0 };
            for (mean, value) in means.row_mut(point as usize).iter_mut().zip(data.row(row)) {
                *mean += share * (value - *mean);
            }
        }
        (means, precisions.iter().map(|precision| precision.recip()).collect())
    }

    /// Builds a Gaussian sample that has one observation for each point, and the same likelihood as `sample`. Rows of
    /// infinite noise contribute nothing. The result has no outcomes, random effects or `gp()` terms.
    pub fn merge(&self, sample: &Sample) -> Sample {
        let (data, noise) = self.average(&sample.data, &sample.noise);
        let no_scatter = || Scatter { products: vec![0.0; data.dim().pow(2)], freedom: 0.0, log_noise: 0.0 };
        let mut scatter = sample.scatter.clone().unwrap_or_else(no_scatter);
        scatter.freedom -= data.len() as f64;
        scatter.log_noise -= noise.iter().map(|noise| noise.ln()).sum::<f64>();
        for (row, &point) in self.point_of.iter().enumerate() {
            let own = sample.data.row(row);
            let mean = data.row(point as usize);
            let noise = noise_at(&sample.noise, row);
            if noise.is_finite() {
                scatter.freedom += 1.0;
                scatter.log_noise += noise.ln();
                for (a, sums) in scatter.products.chunks_exact_mut(own.len()).enumerate() {
                    let weight = (own[a] - mean[a]) / noise;
                    sums.iter_mut().enumerate().for_each(|(b, sum)| *sum += weight * (own[b] - mean[b]));
                }
            }
        }
        let groups = sample.groups.as_ref().map(|groups| pick(groups, &self.first_rows));
        Sample {
            rows: pick(&sample.rows, &self.first_rows),
            data,
            noise,
            groups,
            scatter: Some(scatter),
            ..Sample::default()
        }
    }
}
