//! Builds dense covariance matrices between rows, for the covariance function that `covariance` defines.
//!
//! A matrix is filled in *tiles* of one pack of SIMD vectors by [`COLUMNS`] columns. The parts of the covariance are
//! summed while a tile is in registers, and only the fields take a pass of their own. Matrices are *padded* while they
//! are filled: their sizes are rounded up to whole runs of [`RUN`] rows, so no loop has a remainder.
//!
//! The product kernel needs no exponential for a pair of rows, since exp(-|a - b|) = min(eᵃe⁻ᵇ, e⁻ᵃeᵇ) and the
//! coordinates hold eᶻ and e⁻ᶻ for each row.

use std::ops::Range;

use faer::linalg::matmul::matmul;
use faer::{Accum, Mat, MatRef, Par};
use pulp::{Simd, WithSimd};

use super::coordinates::{Coordinates, RUN, Runs};
use super::covariance::{Covariance, ProductAxis};
use super::field::Window;
use super::kernel::{KernelShape, differs, squared_exponential};
use crate::support::dense::product;
use crate::support::real::Real;
use crate::support::runtime::{Result, Runtime};
use crate::support::simd::{Elementwise, Pack};

/// The number of columns of a tile.
const COLUMNS: usize = 4;

/// [`Covariance::times`] builds this many rows of a matrix at a time, so that they stay in the cache.
const CACHED_ROWS: usize = 12 * RUN;

type Tile<S, T> = [Pack<S, 2, T>; COLUMNS];

/// The intermediate results of a covariance matrix that its gradient reuses. Each is a padded lower triangle, or is
/// empty if its part of the covariance is absent.
pub(crate) struct Parts<T: Real> {
    /// The joint kernel's squared distances.
    pub(super) squared_distances: Mat<T>,
    /// The product kernel at unit variance.
    pub(super) product: Mat<T>,
    /// The inner products of the rows' background coordinates.
    pub(super) inner_products: Mat<T>,
}

impl Covariance {
    /// The covariances between a range of `rows` and a range of `columns`, with the rows padded. Both ranges must start
    /// at a multiple of [`RUN`]. `norms` holds the `background_norms` of `rows` and then of `columns`.
    pub(super) fn submatrix<T: Real>(
        &self,
        runtime: &Runtime,
        (rows, row_range): (&Coordinates<T>, Range<usize>),
        (columns, column_range): (&Coordinates<T>, Range<usize>),
        norms: &[Vec<T>; 2],
    ) -> Mat<T> {
        let column_count = column_range.len();
        let mut matrix =
            Mat::zeros(row_range.len().next_multiple_of(RUN), column_count.next_multiple_of(RUN));
        let submatrix =
            Submatrix { covariance: self, rows, row_range, columns, column_range, is_lower: false };
        submatrix.fill(runtime, norms, &mut matrix, None);
        matrix.truncate(matrix.nrows(), column_count);
        matrix
    }

    /// The covariance of each of the `rows` with each of the `columns`.
    pub fn between<T: Real>(
        &self,
        runtime: &Runtime,
        rows: &Coordinates<T>,
        columns: &Coordinates<T>,
    ) -> Mat<T> {
        let norms = [rows.background_norms(), columns.background_norms()];
        let mut matrix = self.submatrix(runtime, (rows, 0..rows.len), (columns, 0..columns.len), &norms);
        matrix.truncate(rows.len, columns.len);
        matrix
    }

    /// The covariance matrix of the `rows`. Only its lower triangle is valid.
    pub fn among<T: Real>(&self, runtime: &Runtime, rows: &Coordinates<T>) -> Mat<T> {
        self.lower_triangle(runtime, rows, None)
    }

    /// The matrix of [`Self::among`], with the intermediate results that [`Self::gradient`] needs.
    pub fn with_parts<T: Real>(&self, runtime: &Runtime, rows: &Coordinates<T>) -> (Mat<T>, Parts<T>) {
        let storage_for = |variance: f64| {
            let size = if variance > 0.0 { rows.padded_len() } else { 0 };
            Mat::zeros(size, size)
        };
        let mut parts = Parts {
            squared_distances: storage_for(self.joint),
            product: storage_for(self.product),
            inner_products: storage_for(self.linear + self.smooth),
        };
        let matrix = self.lower_triangle(runtime, rows, Some(&mut parts));
        (matrix, parts)
    }

    fn lower_triangle<T: Real>(
        &self,
        runtime: &Runtime,
        rows: &Coordinates<T>,
        parts: Option<&mut Parts<T>>,
    ) -> Mat<T> {
        let mut matrix = Mat::zeros(rows.padded_len(), rows.padded_len());
        let norms = rows.background_norms();
        Submatrix::lower(self, rows).fill(runtime, &[norms.clone(), norms], &mut matrix, parts);
        matrix.truncate(rows.len, rows.len);
        matrix
    }

    /// The derivative of the joint kernel's correlation in the squared distance, for each pair of `rows`. The matrix is
    /// padded, and its first `rows.len` columns are zero on and above the diagonal and in the padding.
    pub(super) fn slopes<T: Real>(&self, runtime: &Runtime, rows: &Coordinates<T>) -> Mat<T> {
        runtime.simd.run(Slopes(Submatrix::lower(self, rows)))
    }

    /// Multiplies the covariances between `rows` and `columns` by `weights`, without ever holding the whole matrix.
    pub fn times(
        &self,
        runtime: &Runtime,
        rows: &Coordinates<f64>,
        columns: &Coordinates<f64>,
        weights: MatRef<f64>,
    ) -> Result<Mat<f64>> {
        let norms = [columns.background_norms(), rows.background_norms()];
        let runs = runtime.map_chunks(rows.len, RUN, |range| {
            let mut sums = Mat::<f64>::zeros(range.len(), weights.ncols());
            for first in (0..columns.len).step_by(CACHED_ROWS) {
                let count = CACHED_ROWS.min(columns.len - first);
                let transposed =
                    self.submatrix(runtime, (columns, first..first + count), (rows, range.clone()), &norms);
                sums += product(transposed.subrows(0, count).transpose(), weights.subrows(first, count));
            }
            sums
        })?;
        Ok(Mat::from_fn(rows.len, weights.ncols(), |row, side| runs[row / RUN][(row % RUN, side)]))
    }
}

/// The SIMD task behind [`Covariance::slopes`].
struct Slopes<'a, T: Real>(Submatrix<'a, T>);

impl<T: Real> WithSimd for Slopes<'_, T> {
    type Output = Mat<T>;

    #[inline(always)]
    fn with_simd<S: Simd>(self, simd: S) -> Mat<T> {
        let Self(submatrix) = self;
        let Submatrix { covariance, rows, .. } = submatrix;
        let height = rows.padded_len();
        let width = Pack::<S, 2, T>::WIDTH;
        let mut slopes = Mat::zeros(height, height);
        for column in (0..rows.len).step_by(COLUMNS) {
            for row in (column / width * width..height).step_by(width) {
                for (c, squared) in submatrix.squared_distances(simd, row, column).into_iter().enumerate() {
                    let (argument, decay) = covariance.shape.decay(squared);
                    covariance
                        .shape
                        .slope(argument, decay)
                        .store(&mut slopes.col_as_slice_mut(column + c)[row..]);
                }
            }
        }
        // Whole tiles also cover the diagonal, some entries above it, and the padding. Those are cleared again.
        for column in 0..rows.len {
            let entries = slopes.col_as_slice_mut(column);
            entries[column / RUN * RUN..=column].fill(T::default());
            entries[rows.len..].fill(T::default());
        }
        slopes
    }
}

/// Describes a rectangle of a covariance matrix that is to be computed.
struct Submatrix<'a, T: Real> {
    covariance: &'a Covariance,
    rows: &'a Coordinates<T>,
    row_range: Range<usize>,
    columns: &'a Coordinates<T>,
    column_range: Range<usize>,
    /// Whether the rows and the columns are the same, and only the lower triangle is wanted.
    is_lower: bool,
}

/// The SIMD task that writes every part of the covariance except the fields to `matrix`.
struct Fill<'a, T: Real> {
    submatrix: &'a Submatrix<'a, T>,
    /// The squared lengths of the background coordinates: the rows', and then the columns'.
    norms: &'a [Vec<T>; 2],
    matrix: &'a mut Mat<T>,
    /// Where to keep the intermediate results, if a gradient will need them.
    parts: Option<&'a mut Parts<T>>,
}

impl<T: Real> WithSimd for Fill<'_, T> {
    type Output = ();

    #[inline(always)]
    fn with_simd<S: Simd>(self, simd: S) {
        let Self { submatrix, norms, matrix, mut parts } = self;
        let Submatrix { covariance, ref column_range, is_lower, .. } = *submatrix;
        let Range { start: first_row, end: end_row } = submatrix.row_range;
        let [row_norms, column_norms] = norms;
        let has_background = covariance.linear + covariance.smooth > 0.0;
        if has_background {
            // Each tile below reads its inner products from the matrix, and then overwrites them.
            submatrix.write_inner_products(matrix);
        }
        let zero = Pack::<S, 2, T>::splat(simd, T::default());
        for run in column_range.clone().step_by(RUN) {
            let start_row = if is_lower { run } else { first_row };
            for row in (start_row..end_row.next_multiple_of(RUN)).step_by(Pack::<S, 2, T>::WIDTH) {
                for column in (run..column_range.end.min(run + RUN)).step_by(COLUMNS) {
                    let (top, left) = (row - first_row, column - column_range.start);
                    let mut tile = [zero; COLUMNS];
                    if has_background {
                        let row_norm = Pack::load(simd, &row_norms[row..]);
                        for (c, sum) in tile.iter_mut().enumerate() {
                            let inner = Pack::load(simd, &matrix.col_as_slice(left + c)[top..]);
                            let column_norm = Pack::splat(simd, column_norms[column + c]);
                            let smooth = squared_exponential(row_norm, column_norm, inner);
                            *sum = inner.mul_add(
                                zero.constant(covariance.linear),
                                smooth * zero.constant(covariance.smooth),
                            );
                            if let Some(parts) = &mut parts {
                                inner.store(&mut parts.inner_products.col_as_slice_mut(left + c)[top..]);
                            }
                        }
                    }
                    if covariance.joint > 0.0 {
                        let distances = submatrix.squared_distances(simd, row, column);
                        for (c, squared) in distances.into_iter().enumerate() {
                            let correlation = covariance.shape.value(squared);
                            tile[c] = correlation.mul_add(zero.constant(covariance.joint), tile[c]);
                            if let Some(parts) = &mut parts {
                                squared.store(&mut parts.squared_distances.col_as_slice_mut(left + c)[top..]);
                            }
                        }
                    }
                    if covariance.product > 0.0 {
                        let products = submatrix.product_kernel(simd, row, column);
                        for (c, product) in products.into_iter().enumerate() {
                            tile[c] = product.mul_add(zero.constant(covariance.product), tile[c]);
                            if let Some(parts) = &mut parts {
                                product.store(&mut parts.product.col_as_slice_mut(left + c)[top..]);
                            }
                        }
                    }
                    submatrix.add_groups(simd, row, column, &mut tile);
                    for (c, sum) in tile.into_iter().enumerate() {
                        sum.store(&mut matrix.col_as_slice_mut(left + c)[top..]);
                    }
                }
            }
        }
    }
}

/// For each coordinate, pairs its values in the run that holds `row` with its values in the run that holds `column`. A
/// coordinate takes up `axes_each` consecutive axes.
#[inline(always)]
fn paired_runs<'a, T: Real>(
    (rows, row): (&'a Runs<T>, usize),
    (columns, column): (&'a Runs<T>, usize),
    axes_each: usize,
) -> impl Iterator<Item = (&'a [T], &'a [T])> {
    rows.run(row).chunks_exact(axes_each * RUN).zip(columns.run(column).chunks_exact(axes_each * RUN))
}

/// The offsets of a tile's first row and first column within their runs. A tile is already aligned, so the rounding
/// changes no value; it shows the compiler that the tile ends within the run.
#[inline(always)]
fn offsets_in_runs<S: Simd, T: Real>(row: usize, column: usize) -> (usize, usize) {
    (row % RUN / Pack::<S, 2, T>::WIDTH * Pack::<S, 2, T>::WIDTH, column % RUN / COLUMNS * COLUMNS)
}

impl<'a, T: Real> Submatrix<'a, T> {
    /// The whole lower triangle among the `rows`.
    fn lower(covariance: &'a Covariance, rows: &'a Coordinates<T>) -> Self {
        Self {
            covariance,
            rows,
            row_range: 0..rows.len,
            columns: rows,
            column_range: 0..rows.len,
            is_lower: true,
        }
    }

    /// Writes the covariances to a padded `matrix`, and the intermediate results to any `parts`.
    fn fill(
        &self,
        runtime: &Runtime,
        norms: &[Vec<T>; 2],
        matrix: &mut Mat<T>,
        parts: Option<&mut Parts<T>>,
    ) {
        runtime.simd.run(Fill { submatrix: self, norms, matrix, parts });
        for (at, field) in self.covariance.fields.iter().enumerate() {
            let window = Window {
                row_places: &self.rows.fields[at],
                rows: self.row_range.clone(),
                column_places: &self.columns.fields[at],
                columns: self.column_range.clone(),
                is_lower: self.is_lower,
            };
            field.add_to(runtime, window, matrix);
        }
    }

    /// Writes the inner products of the background coordinates to `matrix`. A lower triangle is multiplied in strips of
    /// columns, each from the diagonal down, which skips most of the upper triangle.
    fn write_inner_products(&self, matrix: &mut Mat<T>) {
        let (rows, columns) = (&self.rows.background, &self.columns.background);
        let strip_width = if self.is_lower { 2 * RUN } else { self.column_range.len().max(1) };
        for left in self.column_range.clone().step_by(strip_width) {
            let top = if self.is_lower { left } else { self.row_range.start };
            let height = self.row_range.end - top;
            let width = strip_width.min(self.column_range.end - left);
            let out = matrix.as_mut().submatrix_mut(
                top - self.row_range.start,
                left - self.column_range.start,
                height,
                width,
            );
            let right = columns.subrows(left, width).transpose();
            matmul(out, Accum::Replace, rows.subrows(top, height), right, T::of(1.0), Par::Seq);
        }
    }

    /// The joint kernel's squared distances in the tile that starts at `row` and `column`.
    #[inline(always)]
    fn squared_distances<S: Simd>(&self, simd: S, row: usize, column: usize) -> Tile<S, T> {
        let (i, j) = offsets_in_runs::<S, T>(row, column);
        let mut sums = [Pack::splat(simd, T::default()); COLUMNS];
        for (of_rows, of_columns) in paired_runs((&self.rows.joint, row), (&self.columns.joint, column), 1) {
            let row_values = Pack::load(simd, &of_rows[i..]);
            for (c, sum) in sums.iter_mut().enumerate() {
                let gap = row_values - Pack::splat(simd, of_columns[j + c]);
                *sum = gap.mul_add(gap, *sum);
            }
        }
        let codes = paired_runs((&self.rows.codes, row), (&self.columns.codes, column), 1);
        for ((of_rows, of_columns), &level_gap) in codes.zip(&self.covariance.level_gaps) {
            let row_codes = Pack::load(simd, &of_rows[i..]);
            for (c, sum) in sums.iter_mut().enumerate() {
                let differing = differs(row_codes, Pack::splat(simd, of_columns[j + c]));
                *sum = differing.mul_add(row_codes.constant(level_gap), *sum);
            }
        }
        sums
    }

    /// The product kernel at unit variance, in the tile that starts at `row` and `column`.
    #[inline(always)]
    fn product_kernel<S: Simd>(&self, simd: S, row: usize, column: usize) -> Tile<S, T> {
        let (i, j) = offsets_in_runs::<S, T>(row, column);
        let one = Pack::splat(simd, T::of(1.0));
        let mut products = [one; COLUMNS];
        let numbers = paired_runs((&self.rows.axes, row), (&self.columns.axes, column), 3);
        for ((of_rows, of_columns), &ProductAxis { weight, smoothness }) in numbers.zip(&self.covariance.axes)
        {
            // A numeric coordinate multiplies the product by (w + wc|Δz|)·exp(-|Δz|) + (1 - w).
            let w = one.constant(weight);
            let wc = one.constant(weight * smoothness);
            let one_minus_w = one.constant(1.0 - weight);
            let z = Pack::load(simd, &of_rows[i..]);
            let exp_z = Pack::load(simd, &of_rows[RUN + i..]);
            let exp_minus_z = Pack::load(simd, &of_rows[2 * RUN + i..]);
            for (c, product) in products.iter_mut().enumerate() {
                let decay = (exp_z * Pack::splat(simd, of_columns[2 * RUN + j + c]))
                    .min(exp_minus_z * Pack::splat(simd, of_columns[RUN + j + c]));
                let gap = (z - Pack::splat(simd, of_columns[j + c])).abs();
                *product = *product * gap.mul_add(wc, w).mul_add(decay, one_minus_w);
            }
        }
        let codes = paired_runs((&self.rows.codes, row), (&self.columns.codes, column), 1);
        for ((of_rows, of_columns), &weight) in codes.zip(&self.covariance.level_weights) {
            let row_codes = Pack::load(simd, &of_rows[i..]);
            for (c, product) in products.iter_mut().enumerate() {
                let differing = differs(row_codes, Pack::splat(simd, of_columns[j + c]));
                *product = *product * differing.mul_add(one.constant(-weight), one);
            }
        }
        // Smaller values would make the factorisation's products subnormal, and slow.
        let least = one.constant((-KernelShape::farthest::<T>()).exp());
        for product in &mut products {
            *product = product.max(least);
        }
        products
    }

    /// Adds each random effect to a tile: the inner product of two rows' loadings, if they are in the same group.
    #[inline(always)]
    fn add_groups<S: Simd>(&self, simd: S, row: usize, column: usize, tile: &mut Tile<S, T>) {
        let (rows, columns) = (&self.rows.groups, &self.columns.groups);
        let mut code_axis = 0;
        for &loadings in &self.covariance.groups {
            let row_codes = Pack::load(simd, rows.starting_at(row, code_axis));
            for (c, sum) in tile.iter_mut().enumerate() {
                let column_code = Pack::splat(simd, columns.at(column + c, code_axis));
                let same_group = row_codes.constant(1.0) - differs(row_codes, column_code);
                for axis in code_axis + 1..code_axis + 1 + loadings {
                    let column_loading = Pack::splat(simd, columns.at(column + c, axis));
                    let row_loadings = Pack::load(simd, rows.starting_at(row, axis));
                    *sum = (row_loadings * column_loading).mul_add(same_group, *sum);
                }
            }
            code_axis += 1 + loadings;
        }
    }
}
