//! Dense linear algebra through faer. It runs sequentially within our own tasks, so that results do
//! not depend on the number of threads.

use std::ops::Index;

use faer::dyn_stack::{MemBuffer, MemStack};
use faer::linalg::cholesky::llt::{factor, inverse};
use faer::linalg::matmul::matmul;
use faer::linalg::matmul::triangular::{self, BlockStructure};
use faer::linalg::solvers::Solve;
use faer::{Accum, Mat, MatMut, MatRef, Par, Side};
use rayon::prelude::*;

use crate::support::real::Real;
use crate::support::runtime::{Error, Result, Runtime};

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
const SHARED_COLUMNS: usize = 160;

/// Runs `work` on runs of a matrix's columns, given the first of each, in parallel.
fn by_columns<T: Real>(mut matrix: MatMut<T>, work: impl Fn(usize, MatMut<T>) + Sync) {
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

/// A Cholesky factor L. Only its lower triangle means anything.
#[derive(Debug, Clone)]
pub(crate) struct Root<T: Real = f64>(Mat<T>);

impl<T: Real> Root<T> {
    /// Of the matrix with this lower triangle, if rounding has left it positive definite. A large one goes
    /// panel by panel, which shares out the work and lets an interrupt in.
    pub fn exactly(runtime: &Runtime, mut matrix: Mat<T>) -> Result<Self> {
        let size = matrix.nrows();
        let panel = if size > 6 * SHARED_COLUMNS { SHARED_COLUMNS } else { size.max(1) };
        let mut memory =
            MemBuffer::new(factor::cholesky_in_place_scratch::<T>(panel, Par::Seq, Default::default()));
        for start in (0..size).step_by(panel) {
            runtime.check()?;
            let width = panel.min(size - start);
            let (mut corner, _, mut below, rest) = matrix
                .as_mut()
                .submatrix_mut(start, start, size - start, size - start)
                .split_at_mut(width, width);
            let stack = MemStack::new(&mut memory);
            factor::cholesky_in_place(
                corner.as_mut(),
                Default::default(),
                Par::Seq,
                stack,
                Default::default(),
            )
            .map_err(|_| Error::NotPositiveDefinite)?;
            corner.solve_lower_triangular_in_place(below.as_mut().transpose_mut());
            by_columns(rest, |first, part| {
                let (count, lower) = (part.ncols(), below.as_ref().split_at_row(first).1);
                let out = part.subrows_mut(first, lower.nrows());
                matmul(out, Accum::Add, lower, lower.subrows(0, count).transpose(), T::of(-1.0), Par::Seq);
            });
        }
        Ok(Self(matrix))
    }

    /// As [`Self::exactly`], but a matrix that rounding has spoilt is made again, with a larger diagonal.
    pub fn mended(runtime: &Runtime, matrix: impl Fn() -> Mat<T>) -> Result<Self> {
        for jitter in [0.0, 1e-10, 1e-7, 1e-4] {
            let mut matrix = matrix();
            (0..matrix.nrows()).for_each(|at| matrix[(at, at)] *= T::of(1.0 + jitter));
            match Self::exactly(runtime, matrix) {
                Err(Error::NotPositiveDefinite) => {}
                outcome => return outcome,
            }
        }
        Err(Error::NotPositiveDefinite)
    }

    /// Of a small matrix.
    pub fn new(matrix: MatRef<T>) -> Result<Self> {
        Self::mended(&Runtime::default(), || matrix.to_owned())
    }

    pub fn size(&self) -> usize {
        self.0.nrows()
    }

    /// The standard deviation of a row given those before it.
    pub fn pivot(&self, row: usize) -> f64 {
        self.0[(row, row)].wide()
    }

    /// Of LLᵀ.
    pub fn log_determinant(&self) -> f64 {
        2.0 * (0..self.size()).map(|row| self.pivot(row).ln()).sum::<f64>()
    }

    /// L⁻¹ · `columns`; with fewer rows than L has, its leading block serves.
    pub fn solve(&self, mut columns: Mat<T>) -> Mat<T> {
        let lower = self.0.submatrix(0, 0, columns.nrows(), columns.nrows());
        by_columns(columns.as_mut(), |_, part| lower.solve_lower_triangular_in_place(part));
        columns
    }

    /// L⁻ᵀ · `columns`, likewise.
    pub fn solve_transposed(&self, mut columns: Mat<T>) -> Mat<T> {
        let upper = self.0.submatrix(0, 0, columns.nrows(), columns.nrows()).transpose();
        by_columns(columns.as_mut(), |_, part| upper.solve_upper_triangular_in_place(part));
        columns
    }

    /// (LLᵀ)⁻¹ · `vector`
    pub fn divide(&self, vector: &[f64]) -> Vec<f64> {
        let solved =
            self.solve_transposed(self.solve(Mat::from_fn(vector.len(), 1, |row, _| T::of(vector[row]))));
        solved.col_as_slice(0).iter().map(|value| value.wide()).collect()
    }

    /// The lower triangle of the `last` rows and columns of (LLᵀ)⁻¹.
    pub fn inverse(&self, last: usize) -> Mat<T> {
        let (first, mut result) = (self.size() - last, Mat::zeros(last, last));
        let mut memory = MemBuffer::new(inverse::inverse_scratch::<T>(last, Par::Seq));
        inverse::inverse(
            result.as_mut(),
            self.0.submatrix(first, first, last, last),
            Par::Seq,
            MemStack::new(&mut memory),
        );
        result
    }

    /// The diagonal of (LLᵀ)⁻¹, from half the work of the whole.
    pub fn inverse_diagonal(&self, runtime: &Runtime) -> Result<Vec<f64>> {
        runtime.flat_map_chunks(self.size(), SHARED_COLUMNS / 2, |range| {
            let rest = self.size() - range.start;
            let mut columns = Mat::<T>::identity(rest, range.len());
            self.0
                .submatrix(range.start, range.start, rest, rest)
                .solve_lower_triangular_in_place(columns.as_mut());
            columns.col_iter().map(|column| column.squared_norm_l2().wide()).collect()
        })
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
