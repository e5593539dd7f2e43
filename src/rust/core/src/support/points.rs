//! A matrix of numbers, stored row by row.

use rayon::prelude::*;

use super::real::Real;

/// Rows that one task fills.
const SHARED_ROWS: usize = 1 << 15;

/// Points stored row by row.
#[derive(Debug, Clone, Default)]
pub struct Points {
    len: usize,
    dim: usize,
    values: Vec<f64>,
}

impl Points {
    pub fn from_fn(len: usize, dim: usize, mut value: impl FnMut(usize, usize) -> f64) -> Self {
        let mut values = Vec::with_capacity(len * dim);
        for row in 0..len {
            values.extend((0..dim).map(|column| value(row, column)));
        }
        Self { len, dim, values }
    }

    /// Lets `fill` write runs of rows, given the first of each. Many rows are shared among the threads.
    pub(crate) fn by_runs(len: usize, dim: usize, fill: impl Fn(usize, &mut [f64]) + Sync) -> Self {
        let mut values = vec![0.0; len * dim];
        if len > SHARED_ROWS && dim > 0 {
            values
                .par_chunks_mut(SHARED_ROWS * dim)
                .enumerate()
                .for_each(|(run, values)| fill(run * SHARED_ROWS, values));
        } else if !values.is_empty() {
            fill(0, &mut values);
        }
        Self { len, dim, values }
    }

    /// These rows of some columns, which `read` gives for a run of them.
    pub(crate) fn by_columns(
        rows: &[u32],
        dim: usize,
        read: impl Fn(usize, &[u32], &mut Vec<f64>) + Sync,
    ) -> Self {
        Self::by_runs(rows.len(), dim, |first, run| {
            let (rows, mut values) = (&rows[first..][..run.len() / dim], Vec::new());
            for column in 0..dim {
                values.clear();
                read(column, rows, &mut values);
                run.chunks_exact_mut(dim).zip(&values).for_each(|(row, &value)| row[column] = value);
            }
        })
    }

    pub fn from_column_major(values: &[f64], len: usize, dim: usize) -> Self {
        Self::from_fn(len, dim, |row, column| values[column * len + row])
    }

    pub fn len(&self) -> usize {
        self.len
    }

    pub fn is_empty(&self) -> bool {
        self.len == 0
    }

    pub fn dim(&self) -> usize {
        self.dim
    }

    #[inline(always)]
    pub fn row(&self, row: usize) -> &[f64] {
        &self.values[row * self.dim..][..self.dim]
    }

    pub fn column(&self, column: usize) -> Vec<f64> {
        (0..self.len).map(|row| self.row(row)[column]).collect()
    }

    /// Columns of `len` values each.
    pub fn from_columns(len: usize, columns: &[Vec<f64>]) -> Self {
        Self::from_fn(len, columns.len(), |row, column| columns[column][row])
    }

    /// With the `other`'s columns after its own.
    pub(crate) fn beside(self, other: &Self) -> Self {
        if other.dim == 0 {
            return self;
        }
        let values =
            (0..self.len).flat_map(|row| self.row(row).iter().chain(other.row(row)).copied()).collect();
        Self { len: self.len, dim: self.dim + other.dim, values }
    }

    /// With the rows of `other` after its own.
    pub(crate) fn above(&self, other: &Self) -> Self {
        Self { values: [self.values(), other.values()].concat(), len: self.len + other.len, dim: self.dim }
    }

    pub(crate) fn to_matrix(&self) -> faer::Mat<f64> {
        self.in_precision()
    }

    pub(crate) fn in_precision<T: Real>(&self) -> faer::Mat<T> {
        faer::Mat::from_fn(self.len, self.dim, |row, column| T::of(self.row(row)[column]))
    }

    pub(crate) fn values(&self) -> &[f64] {
        &self.values
    }

    pub(crate) fn into_values(self) -> Vec<f64> {
        self.values
    }

    pub(crate) fn row_mut(&mut self, row: usize) -> &mut [f64] {
        &mut self.values[row * self.dim..][..self.dim]
    }

    pub(crate) fn select(&self, rows: &[u32]) -> Self {
        let mut values = Vec::with_capacity(rows.len() * self.dim);
        rows.iter().for_each(|&row| values.extend(self.row(row as usize).iter().copied()));
        Self { len: rows.len(), dim: self.dim, values }
    }

    pub(crate) fn without_column(&self, column: usize) -> Self {
        let mut values = Vec::with_capacity(self.values.len() - self.len);
        for (before, rest) in self.values.chunks_exact(self.dim).map(|row| row.split_at(column)) {
            values.extend_from_slice(before);
            values.extend_from_slice(&rest[1..]);
        }
        Self { len: self.len, dim: self.dim - 1, values }
    }
}

/// The indices `0..len`.
pub(crate) fn all_rows(len: usize) -> Vec<u32> {
    (0..len as u32).collect()
}
