//! Dense linear algebra through faer. It runs sequentially within our own tasks, so that results do
//! not depend on the number of threads.

use std::ops::Index;

use faer::dyn_stack::{MemBuffer, MemStack};
use faer::linalg::cholesky::llt::{factor, inverse};
use faer::linalg::matmul::matmul;
use faer::linalg::solvers::Solve;
use faer::{Accum, Mat, MatMut, MatRef, Par, Side};
use rayon::prelude::*;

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
pub(crate) fn multiply(out: MatMut<f64>, left: MatRef<f64>, right: MatRef<f64>) {
    matmul(out, Accum::Replace, left, right, 1.0, Par::Seq);
}

/// Overwrites the lower triangle of a matrix, stored in columns of `height`, by its Cholesky factor.
/// It goes panel by panel, which shares out the work and lets an interrupt in.
pub(crate) fn factorize(runtime: &Runtime, matrix: &mut [f64], height: usize) -> Result<()> {
    const PANEL: usize = 192;
    let size = matrix.len() / height;
    let mut memory =
        MemBuffer::new(factor::cholesky_in_place_scratch::<f64>(PANEL, Par::Seq, Default::default()));
    for start in (0..size).step_by(PANEL) {
        runtime.check()?;
        let width = PANEL.min(size - start);
        let (panel, rest) = matrix[start * height..].split_at_mut(width * height);
        let panel =
            MatMut::from_column_major_slice_mut(panel, height, width).subrows_mut(start, size - start);
        let (mut corner, mut below) = panel.split_at_row_mut(width);
        factor::cholesky_in_place(
            corner.as_mut(),
            Default::default(),
            Par::Seq,
            MemStack::new(&mut memory),
            Default::default(),
        )
        .map_err(|_| Error::NotPositiveDefinite)?;
        corner.solve_lower_triangular_in_place(below.as_mut().transpose_mut());
        let below = below.as_ref();
        rest.par_chunks_mut(PANEL * height).enumerate().for_each(|(index, columns)| {
            let (count, lower) = (columns.len() / height, below.split_at_row(index * PANEL).1);
            let out = MatMut::from_column_major_slice_mut(columns, height, count)
                .subrows_mut(size - lower.nrows(), lower.nrows());
            matmul(out, Accum::Add, lower, lower.subrows(0, count).transpose(), -1.0, Par::Seq);
        });
    }
    Ok(())
}

/// The lower triangle of (LLᵀ)⁻¹.
pub(crate) fn invert_factor(factor: MatRef<f64>) -> Mat<f64> {
    let mut result = Mat::zeros(factor.nrows(), factor.nrows());
    let mut memory = MemBuffer::new(inverse::inverse_scratch::<f64>(factor.nrows(), Par::Seq));
    inverse::inverse(result.as_mut(), factor, Par::Seq, MemStack::new(&mut memory));
    result
}

/// Columns of a product that one task computes.
const SHARED_COLUMNS: usize = 160;

/// Runs `work` on runs of a matrix's columns, given the first of each, in parallel.
pub(crate) fn by_columns(mut matrix: MatMut<f64>, work: impl Fn(usize, MatMut<f64>) + Sync) {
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

pub(crate) fn product(left: MatRef<f64>, right: MatRef<f64>) -> Mat<f64> {
    let mut out = Mat::zeros(left.nrows(), right.ncols());
    by_columns(out.as_mut(), |first, part| {
        let count = part.ncols();
        multiply(part, left, right.subcols(first, count));
    });
    out
}

/// [`product`] with an upper triangular matrix, from half the work.
pub(crate) fn product_with_upper(left: MatRef<f64>, upper: MatRef<f64>) -> Mat<f64> {
    let mut out = Mat::zeros(left.nrows(), upper.ncols());
    by_columns(out.as_mut(), |first, part| {
        let (count, end) = (part.ncols(), first + part.ncols());
        multiply(part, left.subcols(0, end), upper.submatrix(0, first, end, count));
    });
    out
}

/// The diagonal of (LLᵀ)⁻¹, from half the work of the whole.
pub(crate) fn inverse_diagonal(runtime: &Runtime, factor: MatRef<f64>) -> Result<Vec<f64>> {
    runtime.flat_map_chunks(factor.nrows(), SHARED_COLUMNS, |range| {
        let rest = factor.nrows() - range.start;
        let mut columns = Mat::identity(rest, range.len());
        factor
            .submatrix(range.start, range.start, rest, rest)
            .solve_lower_triangular_in_place(columns.as_mut());
        columns.col_iter().map(|column| column.squared_norm_l2()).collect()
    })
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
pub(crate) struct Root(Mat<f64>);

impl Root {
    /// Of the matrix with this lower triangle. One that rounding has spoilt gets a larger diagonal.
    pub fn new(matrix: MatRef<f64>) -> Result<Self> {
        let size = matrix.nrows();
        let mut memory =
            MemBuffer::new(factor::cholesky_in_place_scratch::<f64>(size, Par::Seq, Default::default()));
        for jitter in [0.0, 1e-10, 1e-7, 1e-4] {
            let mut root = matrix.to_owned();
            (0..size).for_each(|at| root[(at, at)] *= 1.0 + jitter);
            let stack = MemStack::new(&mut memory);
            if factor::cholesky_in_place(
                root.as_mut(),
                Default::default(),
                Par::Seq,
                stack,
                Default::default(),
            )
            .is_ok()
            {
                return Ok(Self(root));
            }
        }
        Err(Error::NotPositiveDefinite)
    }

    /// Of LLᵀ.
    pub fn log_determinant(&self) -> f64 {
        2.0 * (0..self.0.nrows()).map(|at| self.0[(at, at)].ln()).sum::<f64>()
    }

    /// L⁻¹ · `columns`
    pub fn solve(&self, mut columns: Mat<f64>) -> Mat<f64> {
        by_columns(columns.as_mut(), |_, part| self.0.solve_lower_triangular_in_place(part));
        columns
    }

    /// L⁻ᵀ · `columns`
    pub fn solve_transposed(&self, mut columns: Mat<f64>) -> Mat<f64> {
        by_columns(columns.as_mut(), |_, part| self.0.transpose().solve_upper_triangular_in_place(part));
        columns
    }

    /// L⁻ᵀ
    pub fn transposed_inverse(&self) -> Mat<f64> {
        let mut inverse = Mat::identity(self.0.nrows(), self.0.nrows());
        by_columns(inverse.as_mut(), |first, part| {
            let end = first + part.ncols();
            self.0
                .submatrix(0, 0, end, end)
                .transpose()
                .solve_upper_triangular_in_place(part.subrows_mut(0, end));
        });
        inverse
    }

    /// (LLᵀ)⁻¹
    pub fn inverse(&self) -> Mat<f64> {
        let mut inverse = invert_factor(self.0.as_ref());
        mirror(&mut inverse);
        inverse
    }
}

pub(crate) fn as_column(values: &[f64]) -> MatRef<'_, f64> {
    MatRef::from_column_major_slice(values, values.len(), 1)
}

/// `matrix · vector`
pub(crate) fn times(matrix: MatRef<f64>, vector: &[f64]) -> Vec<f64> {
    product(matrix, as_column(vector)).col_as_slice(0).to_vec()
}
