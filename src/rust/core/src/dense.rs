//! Dense linear algebra through faer, always sequential: callers do the parallel work.

use std::ops::Index;

use faer::linalg::matmul::matmul;
use faer::linalg::solvers::Solve;
use faer::{Accum, Mat, MatMut, MatRef, Par, Side};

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

    /// Solves a positive semi-definite system. A singular one gets the least ridge that mends it.
    pub fn solve(&self, right: &[f64]) -> Vec<f64> {
        let scales: Vec<f64> =
            (0..self.size).map(|i| if self[(i, i)] > 0.0 { self[(i, i)].sqrt().recip() } else { 0.0 }).collect();
        let scaled = Mat::from_fn(self.size, 1, |i, _| right[i] * scales[i]);
        for ridge in [1e-14, 1e-10, 1e-6] {
            let entry = |i, j| if i == j { 1.0 + ridge } else { self[(i, j)] * scales[i] * scales[j] };
            if let Ok(factor) = Mat::from_fn(self.size, self.size, entry).llt(Side::Lower) {
                let solution = factor.solve(&scaled);
                return (0..self.size).map(|i| solution[(i, 0)] * scales[i]).collect();
            }
        }
        vec![0.0; self.size]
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
