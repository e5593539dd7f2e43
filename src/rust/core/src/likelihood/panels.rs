//! A whole covariance matrix, stored once for many products with it.

use faer::{Mat, MatRef};
use pulp::{Simd, WithSimd};

use super::coordinates::RUN;
use super::{Coordinates, Covariance};
use crate::support::real::Real;
use crate::support::runtime::{Result, Runtime};
use crate::support::simd::{Elementwise, Pack};

/// A symmetric matrix, in padded strips of columns from the diagonal down.
pub(crate) struct Panels<T: Real>(Vec<Mat<T>>);

impl<T: Real> Panels<T> {
    pub fn new(runtime: &Runtime, covariance: &Covariance, rows: &Coordinates<T>) -> Result<Self> {
        let norms = [(); 2].map(|()| rows.background_norms());
        let strips = runtime.map_chunks(rows.len, RUN, |range| {
            let mut strip =
                covariance.panel(runtime, (rows, range.start..rows.len), (rows, range.clone()), &norms);
            strip.resize_with(strip.nrows(), RUN, |_, _| T::default());
            // The block on the diagonal is met from both sides.
            (0..RUN * RUN).for_each(|at| strip[(at % RUN, at / RUN)] *= T::of(0.5));
            strip
        })?;
        Ok(Self(strips))
    }

    pub fn times(&self, runtime: &Runtime, right: MatRef<f64>) -> Result<Mat<f64>> {
        let (n, count) = (right.nrows(), right.ncols());
        let right = Mat::from_fn(n.next_multiple_of(RUN), count, |row, column| {
            T::of(if row < n { right[(row, column)] } else { 0.0 })
        });
        let shares = self.0.len().min(8);
        let parts = runtime.map_chunks(shares, 1, |share| {
            let mut sums = Mat::<T>::zeros(right.nrows(), count);
            self.0
                .iter()
                .skip(share.start)
                .step_by(shares)
                .for_each(|strip| runtime.simd.run(Strip { strip, right: &right, sums: &mut sums }));
            sums
        })?;
        Ok(Mat::from_fn(n, count, |row, column| parts.iter().map(|part| part[(row, column)].wide()).sum()))
    }
}

/// Adds a strip's product and its transpose's in one pass, since reading it is what takes the time.
struct Strip<'a, T: Real> {
    strip: &'a Mat<T>,
    right: &'a Mat<T>,
    sums: &'a mut Mat<T>,
}

impl<T: Real> WithSimd for Strip<'_, T> {
    type Output = ();

    #[inline(always)]
    fn with_simd<S: Simd>(self, simd: S) {
        let (height, width) = (self.strip.nrows(), Pack::<S, 1, T>::WIDTH);
        let first = self.right.nrows() - height;
        for column in (0..RUN).step_by(4) {
            let entries: [&[T]; 4] = std::array::from_fn(|c| &self.strip.col_as_slice(column + c)[..height]);
            for side in 0..self.right.ncols() {
                let (right, sums) = (
                    &self.right.col_as_slice(side)[first..][..height],
                    &mut self.sums.col_as_slice_mut(side)[first..][..height],
                );
                let own: [Pack<S, 1, T>; 4] = std::array::from_fn(|c| Pack::splat(simd, right[column + c]));
                let mut across = [own[0].constant(0.0); 4];
                let columns = entries[0]
                    .chunks_exact(width)
                    .zip(entries[1].chunks_exact(width))
                    .zip(entries[2].chunks_exact(width).zip(entries[3].chunks_exact(width)));
                for ((left, more), (right, sums)) in
                    columns.zip(right.chunks_exact(width).zip(sums.chunks_exact_mut(width)))
                {
                    let (right, mut sum) = (Pack::load(simd, right), Pack::load(simd, sums));
                    for (c, entries) in [left.0, left.1, more.0, more.1].into_iter().enumerate() {
                        let entry = Pack::load(simd, entries);
                        (sum, across[c]) = (entry.mul_add(own[c], sum), entry.mul_add(right, across[c]));
                    }
                    sum.store(sums);
                }
                (0..4).for_each(|c| sums[column + c] += T::of(across[c].sum()));
            }
        }
    }
}
