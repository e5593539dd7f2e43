//! A whole covariance matrix, stored once so that it can be multiplied by many vectors.
//!
//! Conjugate gradients multiply by the same matrix in every iteration, and reading it from memory is what takes the
//! time. So only the lower triangle T is stored, in *strips* of [`RUN`] columns. The matrix is T + Tᵀ, and one pass
//! over a strip gives its part of both products.

use faer::{Mat, MatRef};
use pulp::{Simd, WithSimd};

use super::coordinates::RUN;
use super::{Coordinates, Covariance};
use crate::support::real::Real;
use crate::support::runtime::{Result, Runtime};
use crate::support::simd::{Elementwise, Pack};

/// A product is cut into at most this many parallel tasks, each of which needs its own copy of the result.
const MOST_TASKS: usize = 8;

/// A symmetric matrix, of which about half is stored.
pub(crate) struct StoredCovariance<T: Real> {
    /// Each strip reaches from its square on the diagonal down to the last row, and is padded to whole runs.
    strips: Vec<Mat<T>>,
}

impl<T: Real> StoredCovariance<T> {
    /// Computes the covariance matrix of the `rows`, without any noise.
    pub fn new(runtime: &Runtime, covariance: &Covariance, rows: &Coordinates<T>) -> Result<Self> {
        let norms = [(); 2].map(|()| rows.background_norms());
        let strips = runtime.map_chunks(rows.len, RUN, |range| {
            let mut strip =
                covariance.submatrix(runtime, (rows, range.start..rows.len), (rows, range.clone()), &norms);
            strip.resize_with(strip.nrows(), RUN, |_, _| T::default());
            // The square on the diagonal is stored whole and counts in both T and Tᵀ, so it is halved.
            (0..RUN * RUN).for_each(|at| strip[(at % RUN, at / RUN)] *= T::of(0.5));
            strip
        })?;
        Ok(Self { strips })
    }

    /// Multiplies the matrix by `right`, in the precision `T`.
    pub fn times(&self, runtime: &Runtime, right: MatRef<f64>) -> Result<Mat<f64>> {
        let (n, count) = (right.nrows(), right.ncols());
        let right = Mat::from_fn(n.next_multiple_of(RUN), count, |row, column| {
            T::of(if row < n { right[(row, column)] } else { 0.0 })
        });
        let tasks = self.strips.len().min(MOST_TASKS);
        // The strips get ever shorter, so they are dealt out in turn to give the tasks equal work.
        let parts =
            runtime.map_chunks(tasks, 1, |task| {
                let mut sums = Mat::<T>::zeros(right.nrows(), count);
                self.strips.iter().skip(task.start).step_by(tasks).for_each(|strip| {
                    runtime.simd.run(MultiplyStrip { strip, right: &right, sums: &mut sums })
                });
                sums
            })?;
        Ok(Mat::from_fn(n, count, |row, column| parts.iter().map(|part| part[(row, column)].wide()).sum()))
    }
}

/// The SIMD task that adds the products of a strip and of its transpose with `right` to `sums`.
struct MultiplyStrip<'a, T: Real> {
    strip: &'a Mat<T>,
    right: &'a Mat<T>,
    sums: &'a mut Mat<T>,
}

impl<T: Real> WithSimd for MultiplyStrip<'_, T> {
    type Output = ();

    #[inline(always)]
    fn with_simd<S: Simd>(self, simd: S) {
        let height = self.strip.nrows();
        let width = Pack::<S, 1, T>::WIDTH;
        let first = self.right.nrows() - height;
        // Four columns at a time share each load and store of the sums.
        for column in (0..RUN).step_by(4) {
            let entries: [&[T]; 4] = std::array::from_fn(|c| &self.strip.col_as_slice(column + c)[..height]);
            for side in 0..self.right.ncols() {
                let right = &self.right.col_as_slice(side)[first..][..height];
                let sums = &mut self.sums.col_as_slice_mut(side)[first..][..height];
                let right_of_columns: [Pack<S, 1, T>; 4] =
                    std::array::from_fn(|c| Pack::splat(simd, right[column + c]));
                let mut transposed_sums = [right_of_columns[0].constant(0.0); 4];
                let columns = entries[0]
                    .chunks_exact(width)
                    .zip(entries[1].chunks_exact(width))
                    .zip(entries[2].chunks_exact(width).zip(entries[3].chunks_exact(width)));
                for (((column_0, column_1), (column_2, column_3)), (right, sums)) in
                    columns.zip(right.chunks_exact(width).zip(sums.chunks_exact_mut(width)))
                {
                    let right = Pack::load(simd, right);
                    let mut sum = Pack::load(simd, sums);
                    for (c, entries) in [column_0, column_1, column_2, column_3].into_iter().enumerate() {
                        let entry = Pack::load(simd, entries);
                        sum = entry.mul_add(right_of_columns[c], sum);
                        transposed_sums[c] = entry.mul_add(right, transposed_sums[c]);
                    }
                    sum.store(sums);
                }
                (0..4).for_each(|c| sums[column + c] += T::of(transposed_sums[c].sum()));
            }
        }
    }
}
