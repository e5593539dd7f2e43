//! Correlations between one point and many, for the dense likelihood and the global solve.

use faer::Mat;
use pulp::{Simd, WithSimd};

use super::{Correlation, Kernel, LEVEL_GAP};
use crate::geometry::Points;
use crate::support::runtime::{Result, Runtime};
use crate::support::simd::{Aligned, Elementwise, Pack};

/// Points are stored in runs of this many, coordinate by coordinate within a run.
const RUN: usize = 32;

pub(crate) struct KernelRows {
    kernel: Kernel,
    squared_relevances: Vec<f64>,
    /// The largest squared difference in each coordinate.
    caps: Vec<f64>,
    len: usize,
    values: Aligned,
}

impl KernelRows {
    pub fn new(correlation: &Correlation, points: &Points) -> Self {
        let dim = points.dim();
        let mut values = Aligned::filled(0.0, points.len().next_multiple_of(RUN) * dim);
        for row in 0..points.len() {
            for (axis, &value) in points.row(row).iter().enumerate() {
                values[(row / RUN * dim + axis) * RUN + row % RUN] = value;
            }
        }
        let caps = (0..dim)
            .map(|axis| if correlation.factors.contains(&axis) { LEVEL_GAP } else { f64::MAX })
            .collect();
        Self {
            caps,
            kernel: correlation.kernel,
            squared_relevances: correlation.squared_relevances.clone(),
            len: points.len(),
            values,
        }
    }

    /// The length of vectors that go with these points: theirs, padded to whole runs.
    pub fn padded_len(&self) -> usize {
        self.len.next_multiple_of(RUN)
    }

    /// The squared differences in one coordinate between `point` and the points from `start`.
    #[inline(always)]
    pub(super) fn squared_gaps<S: Simd, const N: usize>(
        &self,
        simd: S,
        start: usize,
        axis: usize,
        point: &[f64],
    ) -> Pack<S, N> {
        let gaps = Pack::load(simd, &self.values[(start / RUN * point.len() + axis) * RUN + start % RUN..])
            - Pack::splat(simd, point[axis]);
        (gaps * gaps).min(gaps.constant(self.caps[axis]))
    }

    /// The correlations of `point` with the points from `start`, and their slopes in q².
    #[inline(always)]
    pub(super) fn correlations<S: Simd>(
        &self,
        simd: S,
        start: usize,
        point: &[f64],
    ) -> (Pack<S, 4>, Pack<S, 4>) {
        let mut sum = Pack::splat(simd, 0.0);
        for (axis, &weight) in self.squared_relevances.iter().enumerate() {
            sum = self.squared_gaps(simd, start, axis, point).mul_add(Pack::splat(simd, weight), sum);
        }
        self.kernel.evaluate(sum)
    }

    /// The correlations of the `targets` with the points, a column a target, and their slopes in q².
    pub fn matrices(&self, runtime: &Runtime, targets: &Points) -> [Mat<f64>; 2] {
        runtime.simd.run(Matrices { kernel_rows: self, targets })
    }

    /// For each target, the sum of its correlations with the points times their `weights`.
    pub fn weighted_sums(&self, runtime: &Runtime, targets: &Points, weights: &[f64]) -> Result<Vec<f64>> {
        let mut padded = Aligned::filled(0.0, self.padded_len());
        padded[..self.len].copy_from_slice(weights);
        runtime.flat_map_chunks(targets.len(), 128, |rows| {
            runtime.simd.run(WeightedSums { kernel_rows: self, targets, rows, weights: &padded })
        })
    }
}

struct Matrices<'a> {
    kernel_rows: &'a KernelRows,
    targets: &'a Points,
}

impl WithSimd for Matrices<'_> {
    type Output = [Mat<f64>; 2];

    #[inline(always)]
    fn with_simd<S: Simd>(self, simd: S) -> Self::Output {
        let Self { kernel_rows, targets } = self;
        let [mut values, mut slopes] = [(); 2].map(|()| Mat::zeros(kernel_rows.padded_len(), targets.len()));
        for target in 0..targets.len() {
            let (values, slopes) = (values.col_as_slice_mut(target), slopes.col_as_slice_mut(target));
            for start in (0..values.len()).step_by(Pack::<S, 4>::WIDTH) {
                let found = kernel_rows.correlations(simd, start, targets.row(target));
                found.0.store(&mut values[start..]);
                found.1.store(&mut slopes[start..]);
            }
        }
        values.truncate(kernel_rows.len, targets.len());
        slopes.truncate(kernel_rows.len, targets.len());
        [values, slopes]
    }
}

struct WeightedSums<'a> {
    kernel_rows: &'a KernelRows,
    targets: &'a Points,
    rows: std::ops::Range<usize>,
    weights: &'a [f64],
}

impl WithSimd for WeightedSums<'_> {
    type Output = Vec<f64>;

    #[inline(always)]
    fn with_simd<S: Simd>(self, simd: S) -> Vec<f64> {
        // All targets meet one stretch of the points before the next, which keeps it in the cache.
        const STRETCH: usize = 16 * RUN;
        let mut sums = vec![0.0; self.rows.len()];
        for first in (0..self.weights.len()).step_by(STRETCH) {
            for (total, row) in sums.iter_mut().zip(self.rows.clone()) {
                let mut sum = Pack::<S, 4>::splat(simd, 0.0);
                for start in (first..self.weights.len().min(first + STRETCH)).step_by(Pack::<S, 4>::WIDTH) {
                    let correlations = self.kernel_rows.correlations(simd, start, self.targets.row(row)).0;
                    sum = correlations.mul_add(Pack::load(simd, &self.weights[start..]), sum);
                }
                *total += sum.sum();
            }
        }
        sums
    }
}
