//! Rows at one point become one weighted row, and their scatter is direct evidence on the noise.

use rayon::prelude::*;

use super::{Sample, noise_at, pick};
use crate::support::points::Points;
use crate::support::random::mixed;

/// Mixes a value into a hash, with zeros of both signs alike.
pub(super) fn mix(hash: u64, value: f64) -> u64 {
    mixed(hash.rotate_left(23) ^ (value + 0.0).to_bits())
}

/// The part of the likelihood that compares replicates with their own mean.
#[derive(Debug, Clone)]
pub struct Scatter {
    /// Weighted sums of products of the deviations, for each pair of the data's columns.
    pub(crate) products: Vec<f64>,
    pub(crate) freedom: f64,
    /// The logarithms of the rows' noise, less those of their means' noise.
    pub(crate) log_noise: f64,
}

/// Which rows share a point. The points are numbered as they first appear.
#[derive(Debug, Clone)]
pub(crate) struct Replicates {
    pub point_of: Vec<u32>,
    pub first_rows: Vec<u32>,
}

impl Replicates {
    /// `None` if all the points differ. Rows of different groups are never merged.
    pub fn of(points: &Points, groups: Option<&[u32]>) -> Option<Self> {
        let key = |row: usize| {
            let group = groups.map_or(0, |groups| u64::from(groups[row]));
            (points.row(row).iter().fold(mix(1, group as f64), |hash, &value| mix(hash, value)), row as u32)
        };
        let mut keys: Vec<(u64, u32)> = (0..points.len()).into_par_iter().map(key).collect();
        keys.par_sort_unstable();
        if points.dim() == 0 || keys.windows(2).all(|pair| pair[0].0 != pair[1].0) {
            return None;
        }
        let mut point_of = vec![0; points.len()];
        for run in keys.chunk_by(|a, b| a.0 == b.0) {
            run.iter().for_each(|key| point_of[key.1 as usize] = run[0].1);
        }
        let mut first_rows = Vec::new();
        for row in 0..point_of.len() {
            let first = point_of[row] as usize;
            point_of[row] = if first == row { first_rows.len() as u32 } else { point_of[first] };
            first_rows.extend((first == row).then_some(row as u32));
        }
        Some(Self { point_of, first_rows })
    }

    /// Each point's mean of `data`, weighted by precision, and the noise of that mean.
    pub fn average(&self, data: &Points, noise: &[f64]) -> (Points, Vec<f64>) {
        let mut means = data.select(&self.first_rows);
        let mut precisions = vec![0.0; means.len()];
        for (row, &point) in self.point_of.iter().enumerate() {
            let (precision, total) = (noise_at(noise, row).recip(), &mut precisions[point as usize]);
            *total += precision;
            let share = if precision > 0.0 { precision / *total } else { 0.0 };
            for (mean, value) in means.row_mut(point as usize).iter_mut().zip(data.row(row)) {
                *mean += share * (value - *mean);
            }
        }
        (means, precisions.iter().map(|precision| precision.recip()).collect())
    }

    /// A sample with the same likelihood and one observation a point. Rows of infinite noise drop out.
    pub fn merge(&self, sample: &Sample) -> Sample {
        let (data, noise) = self.average(&sample.data, &sample.noise);
        let none = || Scatter { products: vec![0.0; data.dim().pow(2)], freedom: 0.0, log_noise: 0.0 };
        let mut scatter = sample.scatter.clone().unwrap_or_else(none);
        scatter.freedom -= data.len() as f64;
        scatter.log_noise -= noise.iter().map(|noise| noise.ln()).sum::<f64>();
        for (row, &point) in self.point_of.iter().enumerate() {
            let (own, mean, noise) =
                (sample.data.row(row), data.row(point as usize), noise_at(&sample.noise, row));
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

/// A value, or an estimate, with its variance.
#[derive(Debug, Clone, Copy, Default)]
pub struct Estimate {
    pub value: f64,
    pub variance: f64,
}

impl Estimate {
    pub(crate) fn exactly(value: f64) -> Self {
        Self { value, variance: 0.0 }
    }

    /// Updated by an independent `datum`.
    pub(crate) fn given(self, datum: Self) -> Self {
        let share = self.variance / (self.variance + datum.variance);
        Self {
            value: self.value + share * (datum.value - self.value),
            variance: self.variance * (1.0 - share),
        }
    }

    /// Updated by all but one of the `count` rows that a `datum` stands for.
    pub(crate) fn with_other_rows(self, datum: Self, count: f64) -> Self {
        if count > 1.0 {
            self.given(Self { variance: datum.variance * count / (count - 1.0), ..datum })
        } else {
            self
        }
    }

    /// This `share` of the way to another.
    pub(crate) fn towards(self, other: Self, share: f64) -> Self {
        Self {
            value: self.value + share * (other.value - self.value),
            variance: self.variance + share * (other.variance - self.variance),
        }
    }

    /// Updates what the other points say of a point by its replicates other than `row`, given the
    /// `mean` of them all.
    pub(crate) fn with_replicates(self, mean: Self, row: Self) -> Self {
        let precision = mean.variance.recip() - row.variance.recip();
        if precision * mean.variance < 1e-9 {
            return self;
        }
        let others = row.value + (mean.value - row.value) / (mean.variance * precision);
        let share = self.variance * precision / (self.variance * precision + 1.0);
        Self { value: self.value + share * (others - self.value), variance: self.variance * (1.0 - share) }
    }
}
