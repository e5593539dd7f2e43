//! The conditional distribution of each target given its neighbours.

use std::ops::Range;

use pulp::{Simd, WithSimd};

use super::Vecchia;
use super::batch::{Batch, batches};
use crate::geometry::{NONE, Points};
use crate::support::runtime::{Result, Runtime};

/// For each block, a variance and a row of numbers that describes the conditional mean.
#[derive(Debug, Clone, Default)]
pub struct Conditionals {
    /// On the correlation scale, nugget included.
    pub variances: Vec<f64>,
    /// The least Cholesky pivot met; rounding error alone if a block was singular.
    pub least_pivot: f64,
    width: usize,
    values: Vec<f64>,
}

impl Conditionals {
    pub(crate) fn new(variances: Vec<f64>, means: &Points) -> Self {
        Self { variances, least_pivot: f64::INFINITY, width: means.dim(), values: means.values().to_vec() }
    }

    pub(super) fn join(parts: Vec<Self>) -> Self {
        let mut all = Self { least_pivot: f64::INFINITY, ..Self::default() };
        for part in parts {
            all.variances.extend(part.variances);
            all.values.extend(part.values);
            (all.width, all.least_pivot) = (part.width, all.least_pivot.min(part.least_pivot));
        }
        all
    }

    pub fn row(&self, block: usize) -> &[f64] {
        &self.values[block * self.width..][..self.width]
    }

    /// Given conditional means of the columns of `data`: each target's prediction error in the
    /// combination `contrast` of them.
    pub(crate) fn errors(&self, targets: &[u32], data: &Points, contrast: &[f64]) -> Vec<f64> {
        let error = |(block, &target): (usize, &u32)| {
            let gaps = data.row(target as usize).iter().zip(self.row(block));
            gaps.zip(contrast).map(|((value, mean), weight)| (value - mean) * weight).sum()
        };
        targets.iter().enumerate().map(error).collect()
    }
}

impl Vecchia<'_> {
    /// A row holds the conditional mean of each column of `data`.
    pub fn conditional_means(&self, runtime: &Runtime, data: &Points) -> Result<Conditionals> {
        self.condition(runtime, Some(data), data.dim())
    }

    /// A row holds the weight of each neighbour in the conditional mean.
    pub fn conditional_weights(&self, runtime: &Runtime) -> Result<Conditionals> {
        self.condition(runtime, None, self.blocks.m)
    }

    fn condition(&self, runtime: &Runtime, data: Option<&Points>, width: usize) -> Result<Conditionals> {
        let work = |blocks| runtime.simd.run(Condition { vecchia: self, data, width, blocks });
        runtime.map_chunks(self.blocks.len(), self.chunk(), work).map(Conditionals::join)
    }
}

struct Condition<'a> {
    vecchia: &'a Vecchia<'a>,
    data: Option<&'a Points>,
    width: usize,
    blocks: Range<usize>,
}

impl WithSimd for Condition<'_> {
    type Output = Conditionals;

    #[inline(always)]
    fn with_simd<S: Simd>(self, simd: S) -> Conditionals {
        let Self { vecchia, data, width, blocks } = self;
        let (lanes, m) = (S::F64_LANES, vecchia.blocks.m);
        let mut batch = Batch::new::<S>(vecchia, 0, false);
        let mut variances = Vec::with_capacity(blocks.len());
        let mut values = Vec::with_capacity(blocks.len() * width);
        let mut weights = vec![0.0; m];
        for range in batches::<S>(blocks) {
            batch.load(simd, range.clone());
            for (lane, block) in range.enumerate() {
                let sd = batch.innovation[m * lanes + lane].recip();
                variances.push(sd * sd);
                for (weight, place) in weights.iter_mut().rev().zip(batch.innovation.chunks_exact(lanes)) {
                    *weight = -place[lane] * sd;
                }
                let Some(data) = data else {
                    values.extend_from_slice(&weights);
                    continue;
                };
                let start = values.len();
                values.resize(start + width, 0.0);
                for (&row, weight) in vecchia.blocks.neighbors_of(block).iter().zip(&weights) {
                    if row != NONE {
                        for (mean, value) in values[start..].iter_mut().zip(data.row(row as usize)) {
                            *mean += weight * value;
                        }
                    }
                }
            }
        }
        Conditionals { variances, least_pivot: batch.least_pivot, width, values }
    }
}
