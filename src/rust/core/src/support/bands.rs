//! Cholesky factors and inverses of matrices with a few hundred rows.
//!
//! A fit factorises very many covariance matrices of that size, at which a general library spends most of its time
//! between its inner loops. `cholesky.rs` is the interface to this file.
//!
//! The lower triangle is copied into *bands*: horizontal strips of as many rows as a pack of vectors has lanes. A band
//! is stored column by column, from column zero to its diagonal, so one load reads one of its columns. (These are not
//! the bands of a banded matrix.) A *tile* is four adjacent columns of a band. Nearly all the work is then one loop,
//! `products`, which streams through two bands and keeps a tile of sums in registers.

use faer::{Mat, MatMut, MatRef};
use pulp::bytemuck::cast_slice;
use pulp::{Simd, WithSimd};

use super::real::Real;
use super::simd::{Elementwise, Pack};

/// The number of columns in a tile.
const TILE: usize = 4;

/// An operation on a lower triangle, to be passed to `InstructionSet::run`. The matrices must have contiguous columns.
pub(super) enum Task<'a, T: Real> {
    /// Replaces a matrix by its Cholesky factor L. If the matrix is not positive definite, the task fails and spoils
    /// it.
    Factorize(MatMut<'a, T>),
    /// Reads a factor L, and writes the lower triangle of (LLᵀ)⁻¹ into the second matrix.
    Invert(MatRef<'a, T>, MatMut<'a, T>),
    /// Reads a factor L, and writes the diagonal of (LLᵀ)⁻¹ into the slice.
    InvertDiagonal(MatRef<'a, T>, &'a mut [f64]),
}

impl<T: Real> WithSimd for Task<'_, T> {
    /// Whether the task succeeded. Only a factorisation can fail.
    type Output = bool;

    #[inline(always)]
    fn with_simd<S: Simd>(self, simd: S) -> bool {
        // A tile's diagonal block must lie within one band, so a band needs at least `TILE` rows. Two vectors give that
        // many, unless they are scalars.
        if Pack::<S, 2, T>::WIDTH >= TILE { self.run::<S, 2>(simd) } else { self.run::<S, TILE>(simd) }
    }
}

impl<T: Real> Task<'_, T> {
    /// Does the task with bands that are `N` vectors high.
    #[inline(always)]
    fn run<S: Simd, const N: usize>(self, simd: S) -> bool {
        match self {
            Self::Factorize(matrix) => {
                let mut lower = BandedTriangle::<S, N, T>::new(simd, matrix.as_ref());
                let is_definite = lower.factorize();
                lower.write(matrix);
                return is_definite;
            }
            Self::Invert(factor, out) => BandedTriangle::<S, N, T>::new(simd, factor).invert(out),
            Self::InvertDiagonal(factor, out) => {
                BandedTriangle::<S, N, T>::new(simd, factor).invert_diagonal(out)
            }
        }
        true
    }
}

/// A lower triangle stored in bands, and padded with the identity matrix up to whole tiles. The entries of a band that
/// lie above the diagonal are arbitrary.
struct BandedTriangle<S: Simd, const N: usize, T: Real> {
    simd: S,
    /// The number of rows and columns, with the padding.
    size: usize,
    /// The bands, one after another. They are held as a matrix of one column because faer aligns its memory.
    values: Mat<T>,
    /// One over each diagonal entry.
    reciprocals: Vec<T>,
}

impl<S: Simd, const N: usize, T: Real> BandedTriangle<S, N, T> {
    /// The number of rows in a band.
    const HEIGHT: usize = Pack::<S, N, T>::WIDTH;

    /// The index in `values` at which the band that holds `row` starts. Band b has (b + 1) · HEIGHT columns.
    #[inline(always)]
    fn band_start(row: usize) -> usize {
        let band = row / Self::HEIGHT;
        band * (band + 1) / 2 * Self::HEIGHT * Self::HEIGHT
    }

    /// Copies the lower triangle of `matrix` into bands.
    #[inline(always)]
    fn new(simd: S, matrix: MatRef<T>) -> Self {
        let len = matrix.nrows();
        let size = len.next_multiple_of(TILE);
        let mut values = Mat::zeros(Self::band_start(size + Self::HEIGHT - 1), 1);
        let all = values.col_as_slice_mut(0);
        let mut reciprocals = vec![T::of(1.0); size];
        for column in 0..len {
            let given = matrix.col(column).try_as_col_major().expect("columns are contiguous").as_slice();
            reciprocals[column] = T::of(1.0) / given[column];
            for top in (column / Self::HEIGHT * Self::HEIGHT..len).step_by(Self::HEIGHT) {
                Self::copy(&given[top..], &mut all[Self::band_start(top) + column * Self::HEIGHT..]);
            }
        }
        for row in len..size {
            all[Self::band_start(row) + row * Self::HEIGHT + row % Self::HEIGHT] = T::of(1.0);
        }
        Self { simd, size, values, reciprocals }
    }

    /// Copies one column of a band: `HEIGHT` values, or fewer if either slice ends sooner. The usual case has its own
    /// arm, so that its length is known to the compiler.
    #[inline(always)]
    fn copy(from: &[T], to: &mut [T]) {
        match from.len().min(to.len()) {
            len if len < Self::HEIGHT => to[..len].copy_from_slice(&from[..len]),
            _ => to[..Self::HEIGHT].copy_from_slice(&from[..Self::HEIGHT]),
        }
    }

    /// Copies the triangle back into `matrix`. Entries just above the diagonal are overwritten with arbitrary values.
    #[inline(always)]
    fn write(&self, mut matrix: MatMut<T>) {
        for column in 0..matrix.ncols() {
            let out = column_mut(matrix.as_mut(), column);
            for top in (column / Self::HEIGHT * Self::HEIGHT..out.len()).step_by(Self::HEIGHT) {
                Self::copy(&self.band(top)[column * Self::HEIGHT..], &mut out[top..]);
            }
        }
    }

    /// The stored values from the start of the band that holds `row` onwards.
    #[inline(always)]
    fn band(&self, row: usize) -> &[T] {
        &self.values.col_as_slice(0)[Self::band_start(row)..]
    }

    /// Computes the inner products of every row of `band` with `TILE` rows of the band `other`, over as many columns as
    /// both slices have. Entry c of the result has the products with the matrix's row `row + c`, which `other` must
    /// hold.
    #[inline(always)]
    fn products(simd: S, band: &[T], other: &[T], row: usize) -> [Pack<S, N, T>; TILE] {
        let mut sums = [Pack::splat(simd, T::default()); TILE];
        let first = row % Self::HEIGHT / TILE * TILE;
        for (own, others) in band.chunks_exact(Self::HEIGHT).zip(other.chunks_exact(Self::HEIGHT)) {
            let own = Pack::load(simd, own);
            for (c, sum) in sums.iter_mut().enumerate() {
                *sum = own.mul_add(Pack::splat(simd, others[first + c]), *sum);
            }
        }
        sums
    }

    /// Does forward substitution in X Lᵀ = B for one tile: X[i, j] = (B[i, j] - Σₖ X[i, k] L[j, k]) / L[j, j], over
    /// k < j.
    ///
    /// `band` holds some rows from the column `first` on: X before `column`, and B from there. Its tile at `column` is
    /// turned from B into X. `factor` is the band of L that holds the row `column`, and `reciprocals` are those of L's
    /// diagonal.
    #[inline(always)]
    fn substitute(simd: S, band: &mut [T], factor: &[T], reciprocals: &[T], first: usize, column: usize) {
        let (known, own) = band.split_at_mut((column - first) * Self::HEIGHT);
        let mut tile = Self::products(simd, known, &factor[first * Self::HEIGHT..], column);
        // The corner is L's diagonal block for this tile, through which each solved column enters the later ones.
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

    /// Replaces the triangle by its Cholesky factor, band by band from the top. Returns false as soon as a pivot shows
    /// that the matrix is not positive definite.
    #[inline(always)]
    fn factorize(&mut self) -> bool {
        let simd = self.simd;
        for top in (0..self.size).step_by(Self::HEIGHT) {
            let (above, band) = self.values.col_as_slice_mut(0).split_at_mut(Self::band_start(top));
            // Left of the band's diagonal block, the factor follows by substitution from the finished bands above.
            for column in (0..top).step_by(TILE) {
                Self::substitute(
                    simd,
                    band,
                    &above[Self::band_start(column)..],
                    &self.reciprocals,
                    0,
                    column,
                );
            }
            // Within the diagonal block, each column also yields a pivot, whose square root is L's diagonal entry.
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

    /// Computes the band of the upper triangle L⁻ᵀ whose first row is `top`, by solving X Lᵀ = I. The result starts at
    /// the column `top`, since the earlier columns are zero.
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

    /// Writes the lower triangle of (LLᵀ)⁻¹ = L⁻ᵀL⁻¹, whose entries are the inner products of the rows of L⁻ᵀ.
    #[inline(always)]
    fn invert(&self, mut out: MatMut<T>) {
        let mut bands = Vec::new();
        for (at, top) in (0..self.size).step_by(Self::HEIGHT).enumerate() {
            bands.push(self.inverse_band(top));
            for column in (0..self.size.min(top + Self::HEIGHT)).step_by(TILE) {
                let other = column / Self::HEIGHT;
                // The other band starts further left, so its columns before `top` are skipped.
                let shared = &bands[other].col_as_slice(0)[(at - other) * Self::HEIGHT * Self::HEIGHT..];
                let tile = Self::products(self.simd, bands[at].col_as_slice(0), shared, column);
                for (column, sums) in (column..out.ncols()).zip(&tile) {
                    Self::copy(cast_slice(&sums.parts), &mut column_mut(out.as_mut(), column)[top..]);
                }
            }
        }
    }

    /// Writes the diagonal of (LLᵀ)⁻¹, whose entries are the sums of squares of the rows of L⁻ᵀ.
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
