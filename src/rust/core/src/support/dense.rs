//! Dense linear algebra on top of faer: products, a forgiving solver for small symmetric systems, and a low-rank
//! factor.
//!
//! faer itself is always called sequentially. A large product is cut here into runs of columns that depend only on its
//! size, and the runs go to the threads, so that results do not depend on the number of threads.

use std::ops::Index;

use faer::linalg::matmul::matmul;
use faer::linalg::matmul::triangular::{self, BlockStructure};
use faer::linalg::solvers::Solve;
use faer::{Accum, Mat, MatMut, MatRef, Par, Side};
use rayon::prelude::*;

use crate::support::points::Points;
use crate::support::real::Real;

/// A small symmetric matrix, such as an information matrix or the XᵀWX of a regression. Both triangles are stored.
#[derive(Debug, Clone, Default)]
pub struct SymmetricMatrix {
    size: usize,
    values: Vec<f64>,
}

impl SymmetricMatrix {
    pub fn from_fn(size: usize, entry: impl Fn(usize, usize) -> f64) -> Self {
        Self { size, values: (0..size * size).map(|at| entry(at / size, at % size)).collect() }
    }

    /// Computes XᵀWX, where X has these `columns` and the diagonal matrix W has the rows' `weights`.
    pub(crate) fn of_products(columns: &[Vec<f64>], weights: &[f64]) -> Self {
        let plain = Mat::from_fn(weights.len(), columns.len(), |row, at| columns[at][row]);
        let weighted = Mat::from_fn(weights.len(), columns.len(), |row, at| weights[row] * columns[at][row]);
        let sums = product(plain.transpose(), weighted.as_ref());
        Self::from_fn(columns.len(), |a, b| sums[(a.max(b), a.min(b))])
    }

    pub fn size(&self) -> usize {
        self.size
    }

    pub fn values(&self) -> &[f64] {
        &self.values
    }

    pub fn row(&self, row: usize) -> &[f64] {
        &self.values[row * self.size..][..self.size]
    }

    /// The inverse of a positive semi-definite matrix, column after column. A singular matrix is treated as in
    /// [`Self::solve`].
    pub fn inverse(&self) -> Vec<f64> {
        let inverse = self.solve_all(Mat::identity(self.size, self.size).as_ref());
        inverse.col_iter().flat_map(|column| column.iter().copied()).collect()
    }

    /// Solves a positive semi-definite system for the right-hand side `right`.
    ///
    /// The matrix is scaled to a unit diagonal, and gets the least of a few ridges that lets it be factorised, so a
    /// singular system has a solution too. An unknown whose diagonal entry is not positive gets zero. If no ridge
    /// suffices, all the unknowns do.
    pub fn solve(&self, right: &[f64]) -> Vec<f64> {
        self.solve_all(as_column(&right[..self.size])).col_as_slice(0).to_vec()
    }

    /// Does [`Self::solve`] for each column of `right`.
    fn solve_all(&self, right: MatRef<f64>) -> Mat<f64> {
        const RIDGES: [f64; 3] = [1e-14, 1e-10, 1e-6];
        let scales: Vec<f64> = (0..self.size)
            .map(|i| if self[(i, i)] > 0.0 { self[(i, i)].sqrt().recip() } else { 0.0 })
            .collect();
        let scaled =
            |values: MatRef<f64>| Mat::from_fn(self.size, right.ncols(), |i, j| values[(i, j)] * scales[i]);
        for ridge in RIDGES {
            let entry = |i, j| if i == j { 1.0 + ridge } else { self[(i, j)] * scales[i] * scales[j] };
            if let Ok(factor) = Mat::from_fn(self.size, self.size, entry).llt(Side::Lower) {
                return scaled(factor.solve(scaled(right)).as_ref());
            }
        }
        Mat::zeros(self.size, right.ncols())
    }
}

impl Index<(usize, usize)> for SymmetricMatrix {
    type Output = f64;

    fn index(&self, (row, column): (usize, usize)) -> &f64 {
        &self.values[row * self.size + column]
    }
}

/// Sets `out` to `left · right`, on the calling thread.
pub(crate) fn multiply<T: Real>(out: MatMut<T>, left: MatRef<T>, right: MatRef<T>) {
    matmul(out, Accum::Replace, left, right, T::of(1.0), Par::Seq);
}

/// Adds `sign · factor · factorᵀ` to the lower triangle of `lower`, on the calling thread.
pub(crate) fn add_outer<T: Real>(lower: MatMut<T>, factor: MatRef<T>, sign: f64) {
    let (half, whole) = (BlockStructure::TriangularLower, BlockStructure::Rectangular);
    triangular::matmul(
        lower,
        half,
        Accum::Add,
        factor,
        whole,
        factor.transpose(),
        whole,
        T::of(sign),
        Par::Seq,
    );
}

/// One parallel task computes at most this many columns of a matrix.
pub(super) const COLUMNS_PER_TASK: usize = 160;

/// Cuts a matrix into runs of columns of nearly equal width, and calls `work` on them in parallel. `work` gets the
/// index of a run's first column, and the run.
pub(super) fn by_columns<T: Real>(mut matrix: MatMut<T>, work: impl Fn(usize, MatMut<T>) + Sync) {
    let tasks = matrix.ncols().div_ceil(COLUMNS_PER_TASK).max(1);
    let width = matrix.ncols().div_ceil(tasks).max(1);
    let mut parts = Vec::new();
    while matrix.ncols() > 0 {
        let count = width.min(matrix.ncols());
        let (part, rest) = matrix.split_at_col_mut(count);
        parts.push(part);
        matrix = rest;
    }
    parts.into_par_iter().enumerate().for_each(|(index, part)| work(index * width, part));
}

/// Computes `left · right`, in parallel if the result has many columns.
pub(crate) fn product<T: Real>(left: MatRef<T>, right: MatRef<T>) -> Mat<T> {
    let mut out = Mat::zeros(left.nrows(), right.ncols());
    by_columns(out.as_mut(), |first, part| {
        let count = part.ncols();
        multiply(part, left, right.subcols(first, count));
    });
    out
}

/// Computes `factor · factorᵀ`. The result is symmetric, so only its lower half is multiplied out.
pub(crate) fn outer(factor: MatRef<f64>) -> Mat<f64> {
    let size = factor.nrows();
    let mut out = Mat::zeros(size, size);
    by_columns(out.as_mut(), |first, part| {
        let count = part.ncols();
        let lower = factor.subrows(first, size - first);
        multiply(part.subrows_mut(first, size - first), lower, lower.subrows(0, count).transpose());
    });
    mirror(&mut out);
    out
}

/// Copies the lower triangle to the upper one, in strips of rows that stay in the cache.
pub(crate) fn mirror(matrix: &mut Mat<f64>) {
    const STRIP_ROWS: usize = 16;
    let size = matrix.nrows();
    for first in (0..size).step_by(STRIP_ROWS) {
        for column in first..size {
            for row in first..column.min(first + STRIP_ROWS) {
                matrix[(row, column)] = matrix[(column, row)];
            }
        }
    }
}

/// Approximates a covariance matrix by FFᵀ, where F has few columns: the pivoted, incomplete Cholesky factorisation.
///
/// The matrix is given by its diagonal, `variances`, and by a function that computes one `column`. Each step takes as
/// its pivot the row with the largest variance given the earlier pivots. The steps end after `most` pivots, or once no
/// row has more than the variance `least` left. Returns the pivots in their order, and F.
pub(crate) fn pivoted_factor(
    mut variances: Vec<f64>,
    column: impl Fn(usize) -> Vec<f64>,
    most: usize,
    least: f64,
) -> (Vec<u32>, Mat<f64>) {
    let mut pivots = Vec::new();
    let mut factor = Mat::zeros(variances.len(), most.min(variances.len()));
    for rank in 0..factor.ncols() {
        let Some(pivot) = (0..variances.len()).max_by_key(|&row| coarse_key(variances[row])) else {
            break;
        };
        if variances[pivot] <= least {
            break;
        }
        // F's next column is the pivot's covariance with every row given the earlier pivots, over the pivot's standard
        // deviation given them.
        let (known, mut next) = factor.as_mut().split_at_col_mut(rank);
        let mut own = next.as_mut().subcols_mut(0, 1);
        own.copy_from(as_column(&column(pivot)));
        matmul(
            own.as_mut(),
            Accum::Add,
            known.as_ref(),
            known.as_ref().subrows(pivot, 1).transpose(),
            -1.0,
            Par::Seq,
        );
        let sd = variances[pivot].sqrt();
        for (value, variance) in factor.col_as_slice_mut(rank).iter_mut().zip(&mut variances) {
            *value /= sd;
            *variance -= *value * *value;
        }
        pivots.push(pivot as u32);
    }
    factor.truncate(variances.len(), pivots.len());
    (pivots, factor)
}

/// An integer that sorts as a variance does when that is cut to 16 significant bits. Variances that are equal but for
/// rounding error then tie, so that rounding error does not choose the pivot.
fn coarse_key(variance: f64) -> u32 {
    (variance.max(0.0) as f32).to_bits() >> 8
}

/// Views a slice as a matrix of one column.
pub(crate) fn as_column(values: &[f64]) -> MatRef<'_, f64> {
    MatRef::from_column_major_slice(values, values.len(), 1)
}

/// Computes `matrix · vector`.
pub(crate) fn times(matrix: MatRef<f64>, vector: &[f64]) -> Vec<f64> {
    product(matrix, as_column(vector)).col_as_slice(0).to_vec()
}

/// Finds coefficients b with Xb = 1 in every row of the design X, by least squares. Such coefficients exist if the
/// design holds an intercept in any form, such as the indicators of all the levels of a factor. Otherwise the result is
/// `None`.
pub(crate) fn intercept_of(points: &Points) -> Option<Vec<f64>> {
    if points.dim() == 0 {
        return None;
    }
    let design = MatRef::from_row_major_slice(points.values(), points.len(), points.dim());
    let products = outer(design.transpose());
    let sums = times(design.transpose(), &vec![1.0; points.len()]);
    let coefficients = SymmetricMatrix::from_fn(sums.len(), |a, b| products[(a, b)]).solve(&sums);
    times(design, &coefficients).iter().all(|one| (one - 1.0).abs() < 1e-6).then_some(coefficients)
}
