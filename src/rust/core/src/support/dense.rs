//! Dense linear algebra through faer. It runs sequentially within our own tasks, so that results do
//! not depend on the number of threads.

use std::ops::Index;

use faer::linalg::matmul::matmul;
use faer::linalg::matmul::triangular::{self, BlockStructure};
use faer::linalg::solvers::Solve;
use faer::{Accum, Mat, MatMut, MatRef, Par, Side};
use rayon::prelude::*;

use crate::support::points::Points;
use crate::support::real::Real;

/// A small symmetric matrix.
#[derive(Debug, Clone, Default)]
pub struct Matrix {
    size: usize,
    values: Vec<f64>,
}

impl Matrix {
    pub fn from_fn(size: usize, entry: impl Fn(usize, usize) -> f64) -> Self {
        Self { size, values: (0..size * size).map(|at| entry(at / size, at % size)).collect() }
    }

    /// The sums of the products of some `columns`, by these `weights` of their rows.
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

    /// Of a positive semi-definite matrix, as [`Self::solve`] mends it.
    pub fn inverse(&self) -> Vec<f64> {
        let inverse = self.solve_all(Mat::identity(self.size, self.size).as_ref());
        inverse.col_iter().flat_map(|column| column.iter().copied()).collect()
    }

    /// Solves a positive semi-definite system. A singular one gets the least ridge that mends it.
    pub fn solve(&self, right: &[f64]) -> Vec<f64> {
        self.solve_all(as_column(&right[..self.size])).col_as_slice(0).to_vec()
    }

    fn solve_all(&self, right: MatRef<f64>) -> Mat<f64> {
        let scales: Vec<f64> = (0..self.size)
            .map(|i| if self[(i, i)] > 0.0 { self[(i, i)].sqrt().recip() } else { 0.0 })
            .collect();
        let scaled =
            |values: MatRef<f64>| Mat::from_fn(self.size, right.ncols(), |i, j| values[(i, j)] * scales[i]);
        for ridge in [1e-14, 1e-10, 1e-6] {
            let entry = |i, j| if i == j { 1.0 + ridge } else { self[(i, j)] * scales[i] * scales[j] };
            if let Ok(factor) = Mat::from_fn(self.size, self.size, entry).llt(Side::Lower) {
                return scaled(factor.solve(scaled(right)).as_ref());
            }
        }
        Mat::zeros(self.size, right.ncols())
    }
}

impl Index<(usize, usize)> for Matrix {
    type Output = f64;

    fn index(&self, (row, column): (usize, usize)) -> &f64 {
        &self.values[row * self.size + column]
    }
}

/// `out = left · right`
pub(crate) fn multiply<T: Real>(out: MatMut<T>, left: MatRef<T>, right: MatRef<T>) {
    matmul(out, Accum::Replace, left, right, T::of(1.0), Par::Seq);
}

/// Adds `sign · factor · factorᵀ` to a lower triangle.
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

/// Columns of a product that one task computes.
pub(super) const SHARED_COLUMNS: usize = 160;

/// Runs `work` on runs of a matrix's columns, given the first of each, in parallel.
pub(super) fn by_columns<T: Real>(mut matrix: MatMut<T>, work: impl Fn(usize, MatMut<T>) + Sync) {
    let width = matrix.ncols().div_ceil(matrix.ncols().div_ceil(SHARED_COLUMNS).max(1)).max(1);
    let mut parts = Vec::new();
    while matrix.ncols() > 0 {
        let count = width.min(matrix.ncols());
        let (part, rest) = matrix.split_at_col_mut(count);
        parts.push(part);
        matrix = rest;
    }
    parts.into_par_iter().enumerate().for_each(|(index, part)| work(index * width, part));
}

pub(crate) fn product<T: Real>(left: MatRef<T>, right: MatRef<T>) -> Mat<T> {
    let mut out = Mat::zeros(left.nrows(), right.ncols());
    by_columns(out.as_mut(), |first, part| {
        let count = part.ncols();
        multiply(part, left, right.subcols(first, count));
    });
    out
}

/// `factor · factorᵀ`, from half the work.
pub(crate) fn outer(factor: MatRef<f64>) -> Mat<f64> {
    let size = factor.nrows();
    let mut out = Mat::zeros(size, size);
    by_columns(out.as_mut(), |first, part| {
        let (count, lower) = (part.ncols(), factor.subrows(first, size - first));
        multiply(part.subrows_mut(first, size - first), lower, lower.subrows(0, count).transpose());
    });
    mirror(&mut out);
    out
}

/// Copies the lower triangle to the upper, in tiles that stay in the cache.
pub(crate) fn mirror(matrix: &mut Mat<f64>) {
    let size = matrix.nrows();
    for first in (0..size).step_by(16) {
        for column in first..size {
            for row in first..column.min(first + 16) {
                matrix[(row, column)] = matrix[(column, row)];
            }
        }
    }
}

/// A positive semi-definite matrix as FFᵀ, from at most `most` of its columns: each time that of the row with
/// most variance left, until none has more than `least`. Gives those rows, and F.
pub(crate) fn pivoted_factor(
    mut variances: Vec<f64>,
    column: impl Fn(usize) -> Vec<f64>,
    most: usize,
    least: f64,
) -> (Vec<u32>, Mat<f64>) {
    let (mut pivots, mut factor) = (Vec::new(), Mat::zeros(variances.len(), most.min(variances.len())));
    for rank in 0..factor.ncols() {
        // Rounded, so that rounding error does not choose among equals.
        let Some(pivot) =
            (0..variances.len()).max_by_key(|&row| (variances[row].max(0.0) as f32).to_bits() >> 8)
        else {
            break;
        };
        if variances[pivot] <= least {
            break;
        }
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

pub(crate) fn as_column(values: &[f64]) -> MatRef<'_, f64> {
    MatRef::from_column_major_slice(values, values.len(), 1)
}

/// `matrix · vector`
pub(crate) fn times(matrix: MatRef<f64>, vector: &[f64]) -> Vec<f64> {
    product(matrix, as_column(vector)).col_as_slice(0).to_vec()
}

/// The coefficients that make a design one at each of its `points`, if it has an intercept in any form.
pub(crate) fn intercept_of(points: &Points) -> Option<Vec<f64>> {
    if points.dim() == 0 {
        return None;
    }
    let design = MatRef::from_row_major_slice(points.values(), points.len(), points.dim());
    let products = outer(design.transpose());
    let sums = times(design.transpose(), &vec![1.0; points.len()]);
    let coefficients = Matrix::from_fn(sums.len(), |a, b| products[(a, b)]).solve(&sums);
    times(design, &coefficients).iter().all(|one| (one - 1.0).abs() < 1e-6).then_some(coefficients)
}
