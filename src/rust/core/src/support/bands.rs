//! Cholesky factors and inverses of a few hundred rows, where a general library spends most of its time
//! between its kernels.
//!
//! A matrix is copied into *bands* of as many rows as a pack has lanes, each stored column by column. All the work is
//! then one loop, which streams through two bands and keeps a tile of sums in registers.

use faer::{Mat, MatMut, MatRef};
use pulp::bytemuck::cast_slice;
use pulp::{Simd, WithSimd};

use super::real::Real;
use super::simd::{Elementwise, Pack};

/// The columns of a tile.
const TILE: usize = 4;

/// What to do with a lower triangle.
pub(super) enum Task<'a, T: Real> {
    /// Replace it by its factor L, unless it is not positive definite.
    Factorize(MatMut<'a, T>),
    /// Given L, write the lower triangle of (LLᵀ)⁻¹.
    Invert(MatRef<'a, T>, MatMut<'a, T>),
    /// Given L, write the diagonal of (LLᵀ)⁻¹.
    InvertDiagonal(MatRef<'a, T>, &'a mut [f64]),
}

impl<T: Real> WithSimd for Task<'_, T> {
    /// Whether it succeeded.
    type Output = bool;

    #[inline(always)]
    fn with_simd<S: Simd>(self, simd: S) -> bool {
        // A band must hold whole tiles of rows.
        if Pack::<S, 2, T>::WIDTH >= TILE { self.run::<S, 2>(simd) } else { self.run::<S, TILE>(simd) }
    }
}

impl<T: Real> Task<'_, T> {
    #[inline(always)]
    fn run<S: Simd, const N: usize>(self, simd: S) -> bool {
        match self {
            Self::Factorize(matrix) => {
                let mut lower = Lower::<S, N, T>::new(simd, matrix.as_ref());
                let is_definite = lower.factorize();
                lower.write(matrix);
                return is_definite;
            }
            Self::Invert(factor, out) => Lower::<S, N, T>::new(simd, factor).invert(out),
            Self::InvertDiagonal(factor, out) => Lower::<S, N, T>::new(simd, factor).invert_diagonal(out),
        }
        true
    }
}

/// A lower triangle, padded with the identity. Above the diagonal a band holds anything.
struct Lower<S: Simd, const N: usize, T: Real> {
    simd: S,
    /// Padded to whole tiles.
    size: usize,
    /// In one column, since faer aligns that.
    values: Mat<T>,
    reciprocals: Vec<T>,
}

impl<S: Simd, const N: usize, T: Real> Lower<S, N, T> {
    const HEIGHT: usize = Pack::<S, N, T>::WIDTH;

    /// Of the band that holds this row.
    #[inline(always)]
    fn start(row: usize) -> usize {
        let band = row / Self::HEIGHT;
        band * (band + 1) / 2 * Self::HEIGHT * Self::HEIGHT
    }

    #[inline(always)]
    fn new(simd: S, matrix: MatRef<T>) -> Self {
        let (len, size) = (matrix.nrows(), matrix.nrows().next_multiple_of(TILE));
        let mut values = Mat::zeros(Self::start(size + Self::HEIGHT - 1), 1);
        let (all, mut reciprocals) = (values.col_as_slice_mut(0), vec![T::of(1.0); size]);
        for column in 0..len {
            let given = matrix.col(column).try_as_col_major().expect("columns are contiguous").as_slice();
            reciprocals[column] = T::of(1.0) / given[column];
            for top in (column / Self::HEIGHT * Self::HEIGHT..len).step_by(Self::HEIGHT) {
                Self::copy(&given[top..], &mut all[Self::start(top) + column * Self::HEIGHT..]);
            }
        }
        for row in len..size {
            all[Self::start(row) + row * Self::HEIGHT + row % Self::HEIGHT] = T::of(1.0);
        }
        Self { simd, size, values, reciprocals }
    }

    /// A band's height of values, or as many as there are.
    #[inline(always)]
    fn copy(from: &[T], to: &mut [T]) {
        match from.len().min(to.len()) {
            len if len < Self::HEIGHT => to[..len].copy_from_slice(&from[..len]),
            _ => to[..Self::HEIGHT].copy_from_slice(&from[..Self::HEIGHT]),
        }
    }

    #[inline(always)]
    fn write(&self, mut matrix: MatMut<T>) {
        for column in 0..matrix.ncols() {
            let out = column_mut(matrix.as_mut(), column);
            for top in (column / Self::HEIGHT * Self::HEIGHT..out.len()).step_by(Self::HEIGHT) {
                Self::copy(&self.band(top)[column * Self::HEIGHT..], &mut out[top..]);
            }
        }
    }

    /// From the start of the band that holds this row.
    #[inline(always)]
    fn band(&self, row: usize) -> &[T] {
        &self.values.col_as_slice(0)[Self::start(row)..]
    }

    /// The inner products of a band's rows with a tile of the `other`'s from `row` on, over the columns that both have.
    #[inline(always)]
    fn products(simd: S, band: &[T], other: &[T], row: usize) -> [Pack<S, N, T>; TILE] {
        let (mut sums, first) = ([Pack::splat(simd, T::default()); TILE], row % Self::HEIGHT / TILE * TILE);
        for (own, others) in band.chunks_exact(Self::HEIGHT).zip(other.chunks_exact(Self::HEIGHT)) {
            let own = Pack::load(simd, own);
            for (c, sum) in sums.iter_mut().enumerate() {
                *sum = own.mul_add(Pack::splat(simd, others[first + c]), *sum);
            }
        }
        sums
    }

    /// Solves a band's tile of columns from `column` on. The band starts at the column `first`, and is solved up to there.
    #[inline(always)]
    fn substitute(simd: S, band: &mut [T], factor: &[T], reciprocals: &[T], first: usize, column: usize) {
        let (known, own) = band.split_at_mut((column - first) * Self::HEIGHT);
        let mut tile = Self::products(simd, known, &factor[first * Self::HEIGHT..], column);
        let corner =
            &factor[column * Self::HEIGHT + column % Self::HEIGHT..][..(TILE - 1) * Self::HEIGHT + TILE];
        for c in 0..TILE {
            let solved = (Pack::load(simd, &own[c * Self::HEIGHT..]) - tile[c])
                * Pack::splat(simd, reciprocals[column + c]);
            solved.store(&mut own[c * Self::HEIGHT..]);
            for later in c + 1..TILE {
                tile[later] =
                    solved.mul_add(Pack::splat(simd, corner[c * Self::HEIGHT + later]), tile[later]);
            }
        }
    }

    #[inline(always)]
    fn factorize(&mut self) -> bool {
        let simd = self.simd;
        for top in (0..self.size).step_by(Self::HEIGHT) {
            let (above, band) = self.values.col_as_slice_mut(0).split_at_mut(Self::start(top));
            for column in (0..top).step_by(TILE) {
                Self::substitute(simd, band, &above[Self::start(column)..], &self.reciprocals, 0, column);
            }
            for column in (top..self.size.min(top + Self::HEIGHT)).step_by(TILE) {
                let (known, own) = band.split_at_mut(column * Self::HEIGHT);
                let mut tile = Self::products(simd, known, known, column);
                for c in 0..TILE {
                    let own = &mut own[c * Self::HEIGHT..];
                    let rest = Pack::load(simd, own) - tile[c];
                    rest.store(own);
                    let pivot = own[column - top + c].wide();
                    if !(pivot > 0.0 && pivot.is_finite()) {
                        return false;
                    }
                    self.reciprocals[column + c] = T::of(pivot.sqrt().recip());
                    let solved = rest * Pack::splat(simd, self.reciprocals[column + c]);
                    solved.store(own);
                    for later in c + 1..TILE {
                        tile[later] =
                            solved.mul_add(Pack::splat(simd, own[column - top + later]), tile[later]);
                    }
                }
            }
        }
        true
    }

    /// The band of L⁻ᵀ with this `top` row, from its diagonal on.
    #[inline(always)]
    fn inverse_band(&self, top: usize) -> Mat<T> {
        let mut values = Mat::zeros((self.size - top) * Self::HEIGHT, 1);
        let band = values.col_as_slice_mut(0);
        for row in 0..Self::HEIGHT.min(self.size - top) {
            band[row * Self::HEIGHT + row] = T::of(1.0);
        }
        for column in (top..self.size).step_by(TILE) {
            Self::substitute(self.simd, band, self.band(column), &self.reciprocals, top, column);
        }
        values
    }

    #[inline(always)]
    fn invert(&self, mut out: MatMut<T>) {
        let mut bands = Vec::new();
        for (at, top) in (0..self.size).step_by(Self::HEIGHT).enumerate() {
            bands.push(self.inverse_band(top));
            for column in (0..self.size.min(top + Self::HEIGHT)).step_by(TILE) {
                let other = column / Self::HEIGHT;
                let shared = &bands[other].col_as_slice(0)[(at - other) * Self::HEIGHT * Self::HEIGHT..];
                let tile = Self::products(self.simd, bands[at].col_as_slice(0), shared, column);
                for (column, sums) in (column..out.ncols()).zip(&tile) {
                    Self::copy(cast_slice(&sums.parts), &mut column_mut(out.as_mut(), column)[top..]);
                }
            }
        }
    }

    #[inline(always)]
    fn invert_diagonal(&self, out: &mut [f64]) {
        for (top, out) in (0..self.size).step_by(Self::HEIGHT).zip(out.chunks_mut(Self::HEIGHT)) {
            let mut sums = Pack::<S, N, T>::splat(self.simd, T::default());
            for column in self.inverse_band(top).col_as_slice(0).chunks_exact(Self::HEIGHT) {
                let values = Pack::load(self.simd, column);
                sums = values.mul_add(values, sums);
            }
            for (out, sum) in out.iter_mut().zip(cast_slice::<_, T>(&sums.parts)) {
                *out = sum.wide();
            }
        }
    }
}

#[inline(always)]
fn column_mut<T: Real>(matrix: MatMut<'_, T>, column: usize) -> &mut [T] {
    matrix.col_mut(column).try_as_col_major_mut().expect("columns are contiguous").as_slice_mut()
}
