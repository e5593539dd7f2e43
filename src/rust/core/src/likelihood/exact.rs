//! The exact Gaussian process on a few thousand points at most.

use faer::{Mat, MatMut, MatRef};
use pulp::{Simd, WithSimd};

use super::kernel_rows::KernelRows;
use super::{Conditionals, Correlation};
use crate::data::noise_at;
use crate::geometry::Points;
use crate::support::dense::{Matrix, factorize, inverse_diagonal, invert_factor, product};
use crate::support::runtime::{Error, Result, Runtime};
use crate::support::simd::{Aligned, Elementwise, Pack};
use crate::support::stats::dot;

/// Targets solved for at once. Fewer are padded to this, so that none's rounding depends on the others.
const TARGETS: usize = 48;

/// With α = K⁻¹y and Kⱼ the derivative in the variance (first), each squared relevance and the
/// nugget (last): αᵀKⱼα, tr(K⁻¹Kⱼ) and αᵀKⱼK⁻¹Kₖα. The variance's trace is left at zero.
pub(super) struct Terms {
    pub quadratics: Vec<f64>,
    pub traces: Vec<f64>,
    pub information: Matrix,
}

pub(crate) struct Dense {
    points: Points,
    kernel_rows: KernelRows,
    /// In the lower triangle of padded columns.
    factor: Aligned,
    /// A response's variance, on the correlation scale.
    diagonal: f64,
    /// Each row's, as a multiple of the nugget; empty for ones.
    noise: Vec<f64>,
}

impl Dense {
    pub fn new(
        runtime: &Runtime,
        correlation: &Correlation,
        points: Points,
        noise: Vec<f64>,
    ) -> Result<Self> {
        let kernel_rows = KernelRows::new(correlation, &points);
        // Rounding can spoil a matrix with next to no nugget; a little more mends it.
        for jitter in [0.0, 1e-9, 1e-6] {
            let mut factor =
                runtime.simd.run(Columns { kernel_rows: &kernel_rows, points: &points, lower: true });
            let diagonal = 1.0 + correlation.nugget;
            for (row, entry) in factor.iter_mut().step_by(kernel_rows.padded_len() + 1).enumerate() {
                *entry = 1.0 + correlation.nugget * noise_at(&noise, row) + jitter;
            }
            match factorize(runtime, &mut factor, kernel_rows.padded_len()) {
                Err(Error::NotPositiveDefinite) => {}
                outcome => return outcome.map(|()| Self { points, kernel_rows, factor, diagonal, noise }),
            }
        }
        Err(Error::NotPositiveDefinite)
    }

    fn factor(&self) -> MatRef<'_, f64> {
        MatRef::from_column_major_slice(&self.factor, self.kernel_rows.padded_len(), self.points.len())
            .subrows(0, self.points.len())
    }

    /// K⁻¹ · `vector`.
    pub fn solve(&self, vector: &[f64]) -> Vec<f64> {
        let mut solution = self.whiten(Mat::from_fn(vector.len(), 1, |row, _| vector[row]));
        self.factor().transpose().solve_upper_triangular_in_place(solution.as_mut());
        solution.col_as_slice(0).to_vec()
    }

    /// The lower triangle of the `last` rows and columns of K⁻¹.
    pub fn inverse(&self, last: usize) -> Mat<f64> {
        let first = self.points.len() - last;
        invert_factor(self.factor().submatrix(first, first, last, last))
    }

    fn whiten(&self, mut columns: Mat<f64>) -> Mat<f64> {
        self.factor().solve_lower_triangular_in_place(columns.as_mut());
        columns
    }

    /// Of each row given those before it.
    pub(super) fn conditionals(&self, data: &Points) -> Conditionals {
        let white = self.whiten(as_matrix(data));
        let sd = |row: usize| self.factor()[(row, row)];
        let means = Points::from_fn(data.len(), data.dim(), |row, column| {
            data.row(row)[column] - sd(row) * white[(row, column)]
        });
        Conditionals::new((0..data.len()).map(|row| sd(row).powi(2)).collect(), &means)
    }

    /// Of each of the `targets`, given all the rows.
    pub fn predict(&self, runtime: &Runtime, targets: &Points, data: &Points) -> Result<Conditionals> {
        let white = self.whiten(as_matrix(data));
        let parts = runtime.map_chunks(targets.len(), TARGETS, |range| {
            let rows: Vec<u32> = range.clone().cycle().take(TARGETS).map(|row| row as u32).collect();
            let points = &targets.select(&rows);
            let mut values =
                runtime.simd.run(Columns { kernel_rows: &self.kernel_rows, points, lower: false });
            let height = self.kernel_rows.padded_len();
            let across = MatMut::from_column_major_slice_mut(&mut values, height, points.len());
            self.factor().solve_lower_triangular_in_place(across.subrows_mut(0, data.len()));
            let solved = |target: usize| &values[target * height..][..data.len()];
            let across =
                MatRef::from_column_major_slice(&values, height, points.len()).subrows(0, data.len());
            let sums = product(white.transpose(), across);
            let means = Points::from_fn(range.len(), data.dim(), |target, column| sums[(column, target)]);
            let variances =
                (0..range.len()).map(|target| self.diagonal - dot(solved(target), solved(target)));
            Conditionals::new(variances.collect(), &means)
        })?;
        Ok(Conditionals::join(parts))
    }

    /// Of each of these rows, given all the others.
    pub fn leave_one_out(&self, runtime: &Runtime, rows: &[u32], data: &Points) -> Result<Conditionals> {
        let precisions = inverse_diagonal(runtime, self.factor())?;
        let mut solved = self.whiten(as_matrix(data));
        self.factor().transpose().solve_upper_triangular_in_place(solved.as_mut());
        let variance = |row: u32| precisions[row as usize].recip();
        let means = Points::from_fn(rows.len(), data.dim(), |at, column| {
            let row = rows[at] as usize;
            data.row(row)[column] - solved[(row, column)] * variance(rows[at])
        });
        Ok(Conditionals::new(rows.iter().copied().map(variance).collect(), &means))
    }

    pub(super) fn terms(&self, runtime: &Runtime, residuals: &[f64]) -> Terms {
        let (size, dim) = (residuals.len(), self.points.dim());
        let (inverse, weights) = (self.inverse(size), self.solve(residuals));
        let (mut products, mut traces) =
            runtime.simd.run(Products { dense: self, inverse: &inverse, weights: &weights });
        products.col_as_slice_mut(0).copy_from_slice(residuals);
        for row in 0..size {
            products[(row, dim + 1)] = weights[row] * noise_at(&self.noise, row);
            traces[dim + 1] += inverse[(row, row)] * noise_at(&self.noise, row);
        }
        let quadratics = (0..dim + 2).map(|j| dot(products.col_as_slice(j), &weights)).collect();
        let white = self.whiten(products);
        Terms {
            quadratics,
            traces,
            information: Matrix::from_fn(dim + 2, |j, k| dot(white.col_as_slice(j), white.col_as_slice(k))),
        }
    }
}

fn as_matrix(data: &Points) -> Mat<f64> {
    Mat::from_fn(data.len(), data.dim(), |row, column| data.row(row)[column])
}

/// The correlations of each point with the rows, in padded columns.
struct Columns<'a> {
    kernel_rows: &'a KernelRows,
    points: &'a Points,
    /// Whether those above the diagonal may be left out.
    lower: bool,
}

impl WithSimd for Columns<'_> {
    type Output = Aligned;

    #[inline(always)]
    fn with_simd<S: Simd>(self, simd: S) -> Aligned {
        let (height, width) = (self.kernel_rows.padded_len(), Pack::<S, 4>::WIDTH);
        let mut matrix = Aligned::filled(0.0, height * self.points.len());
        for (index, column) in matrix.chunks_exact_mut(height).enumerate() {
            let first = if self.lower { index / width * width } else { 0 };
            for start in (first..height).step_by(width) {
                self.kernel_rows
                    .correlations(simd, start, self.points.row(index))
                    .0
                    .store(&mut column[start..]);
            }
        }
        matrix
    }
}

/// Kⱼ · `weights` and tr(K⁻¹Kⱼ) for each coordinate j, with room for the variance and the nugget.
struct Products<'a> {
    dense: &'a Dense,
    inverse: &'a Mat<f64>,
    weights: &'a [f64],
}

impl WithSimd for Products<'_> {
    type Output = (Mat<f64>, Vec<f64>);

    #[inline(always)]
    fn with_simd<S: Simd>(self, simd: S) -> Self::Output {
        let Dense { points, kernel_rows, .. } = self.dense;
        let (size, height) = (points.len(), kernel_rows.padded_len());
        let (mut products, mut traces) = (Mat::zeros(size, points.dim() + 2), vec![0.0; points.dim() + 2]);
        let (mut by_weight, mut by_inverse) = (Aligned::filled(0.0, height), Aligned::filled(0.0, height));
        for row in 0..size {
            by_weight[..size].copy_from_slice(self.weights);
            by_inverse[..row].fill(0.0);
            by_inverse[row..size].copy_from_slice(&self.inverse.col_as_slice(row)[row..]);
            for start in (0..height).step_by(Pack::<S, 4>::WIDTH) {
                let slopes = kernel_rows.correlations(simd, start, points.row(row)).1;
                (slopes * Pack::load(simd, &by_weight[start..])).store(&mut by_weight[start..]);
                (slopes * Pack::load(simd, &by_inverse[start..])).store(&mut by_inverse[start..]);
            }
            for axis in 0..points.dim() {
                let (mut product, mut trace) =
                    (Pack::<S, 2>::splat(simd, 0.0), Pack::<S, 2>::splat(simd, 0.0));
                for start in (0..height).step_by(Pack::<S, 2>::WIDTH) {
                    let squared = kernel_rows.squared_gaps(simd, start, axis, points.row(row));
                    product = squared.mul_add(Pack::load(simd, &by_weight[start..]), product);
                    trace = squared.mul_add(Pack::load(simd, &by_inverse[start..]), trace);
                }
                products[(row, axis + 1)] = product.sum();
                // Only the lower triangle was summed.
                traces[axis + 1] += 2.0 * trace.sum();
            }
        }
        (products, traces)
    }
}
