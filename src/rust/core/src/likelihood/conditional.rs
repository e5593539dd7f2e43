//! The normal distribution of each target row given its neighbours, which is the kriging prediction of that row.
//!
//! Let K = LLᵀ be the correlation matrix of a block with its target last, and b = L⁻ᵀe_last. The target's conditional
//! standard deviation is s = 1 / b_last, and its conditional mean gives neighbour j the weight -s·bⱼ. The likelihood
//! without derivatives, left-out errors and predictions from neighbours are all computed from these two results.

use std::ops::Range;

use pulp::{Simd, WithSimd};

use super::Vecchia;
use super::batch::{Batch, batches};
use crate::geometry::{NONE, Points};
use crate::support::runtime::{Result, Runtime};

/// A conditional distribution for each target: a variance, and a row of numbers that describes the mean. The row holds
/// either the conditional mean of each column of some data, or the weights of the neighbours.
#[derive(Debug, Clone, Default)]
pub struct Conditionals {
    /// The conditional variances, nugget included, as shares of the process's variance.
    pub variances: Vec<f64>,
    /// The least Cholesky pivot that was met. It is mere rounding error if a block was singular.
    pub least_pivot: f64,
    /// The length of each target's row in `values`.
    width: usize,
    values: Vec<f64>,
}

impl Conditionals {
    /// Wraps variances and conditional means that were computed elsewhere, with one row of `means` for each target.
    pub(crate) fn new(variances: Vec<f64>, means: &Points) -> Self {
        Self { variances, least_pivot: f64::INFINITY, width: means.dim(), values: means.values().to_vec() }
    }

    /// Concatenates the results for consecutive sets of targets.
    pub(super) fn join(parts: Vec<Self>) -> Self {
        let mut all = Self { least_pivot: f64::INFINITY, ..Self::default() };
        for part in parts {
            all.variances.extend(part.variances);
            all.values.extend(part.values);
            all.width = part.width;
            all.least_pivot = all.least_pivot.min(part.least_pivot);
        }
        all
    }

    /// The conditional means, or the neighbours' weights, of the target of one block.
    pub fn row(&self, block: usize) -> &[f64] {
        &self.values[block * self.width..][..self.width]
    }

    /// Each target's prediction error in a linear combination of the columns of `data`, whose weights are `contrast`.
    /// The rows of `self` must hold the conditional means of those columns.
    pub(crate) fn errors(&self, targets: &[u32], data: &Points, contrast: &[f64]) -> Vec<f64> {
        let error = |(block, &target): (usize, &u32)| {
            let values_and_means = data.row(target as usize).iter().zip(self.row(block));
            values_and_means.zip(contrast).map(|((value, mean), weight)| (value - mean) * weight).sum()
        };
        targets.iter().enumerate().map(error).collect()
    }
}

impl Vecchia<'_> {
    /// Predicts each column of `data` at each target. A row of the result holds those conditional means.
    pub fn conditional_means(&self, runtime: &Runtime, data: &Points) -> Result<Conditionals> {
        self.condition(runtime, Some(data), data.dim())
    }

    /// Finds the kriging weights. A row of the result holds the weight of each of the block's neighbours.
    pub fn conditional_weights(&self, runtime: &Runtime) -> Result<Conditionals> {
        self.condition(runtime, None, self.blocks.m)
    }

    /// Computes conditional means if there are `data`, and weights otherwise. `width` is the length of a result's row.
    fn condition(&self, runtime: &Runtime, data: Option<&Points>, width: usize) -> Result<Conditionals> {
        let work = |blocks| runtime.simd.run(Condition { vecchia: self, data, width, blocks });
        runtime.map_chunks(self.blocks.len(), self.blocks_per_task(), work).map(Conditionals::join)
    }
}

/// The SIMD task behind [`Vecchia::condition`], for one range of blocks.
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
        let lanes = S::F64_LANES;
        let m = vecchia.blocks.m;
        let with_slopes = false;
        let mut batch = Batch::new::<S>(vecchia, 0, with_slopes);
        let mut variances = Vec::with_capacity(blocks.len());
        let mut values = Vec::with_capacity(blocks.len() * width);
        let mut weights = vec![0.0; m];
        for range in batches::<S>(blocks) {
            batch.load(simd, range.clone());
            for (lane, block) in range.enumerate() {
                let sd = batch.innovation[m * lanes + lane].recip();
                variances.push(sd * sd);
                // A batch holds the neighbours in reverse order.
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
