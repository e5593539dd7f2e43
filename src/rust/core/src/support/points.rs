//! [`Points`], the row-major table of numbers in which the core passes coordinates, designs and predictions around.
//!
//! Distances and most likelihood terms read one row at a time, so each row is contiguous. Linear algebra uses faer's
//! column-major matrices instead, to which a table converts.

use rayon::prelude::*;

use super::real::Real;

/// A table with more rows than this is filled in parallel, in runs of this many rows.
const ROWS_PER_TASK: usize = 1 << 15;

/// A table of `len` rows, or points, with `dim` columns, or coordinates. Either number may be zero.
#[derive(Debug, Clone, Default)]
pub struct Points {
    len: usize,
    dim: usize,
    values: Vec<f64>,
}

impl Points {
    /// Builds a table from `value(row, column)`, which is called row by row.
    pub fn from_fn(len: usize, dim: usize, mut value: impl FnMut(usize, usize) -> f64) -> Self {
        let mut values = Vec::with_capacity(len * dim);
        for row in 0..len {
            values.extend((0..dim).map(|column| value(row, column)));
        }
        Self { len, dim, values }
    }

    /// Builds a table in runs of consecutive rows, in parallel if there are many. `fill` gets the index of a run's
    /// first row, and the run's values to write, which start as zeros.
    pub(crate) fn by_runs(len: usize, dim: usize, fill: impl Fn(usize, &mut [f64]) + Sync) -> Self {
        let mut values = vec![0.0; len * dim];
        if len > ROWS_PER_TASK && dim > 0 {
            values
                .par_chunks_mut(ROWS_PER_TASK * dim)
                .enumerate()
                .for_each(|(run, values)| fill(run * ROWS_PER_TASK, values));
        } else if !values.is_empty() {
            fill(0, &mut values);
        }
        Self { len, dim, values }
    }

    /// Builds a table from a source that is stored by columns, with a row for each of the source's `rows`.
    /// `read(column, some_rows, out)` must append that column's values at those rows to `out`.
    pub(crate) fn by_columns(
        rows: &[u32],
        dim: usize,
        read: impl Fn(usize, &[u32], &mut Vec<f64>) + Sync,
    ) -> Self {
        Self::by_runs(rows.len(), dim, |first, run| {
            let rows = &rows[first..][..run.len() / dim];
            let mut values = Vec::new();
            for column in 0..dim {
                values.clear();
                read(column, rows, &mut values);
                run.chunks_exact_mut(dim).zip(&values).for_each(|(row, &value)| row[column] = value);
            }
        })
    }

    /// Copies a matrix that is stored column by column, as R stores it.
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

    /// Builds a table from `columns` of `len` values each.
    pub fn from_columns(len: usize, columns: &[Vec<f64>]) -> Self {
        Self::from_fn(len, columns.len(), |row, column| columns[column][row])
    }

    /// Appends the columns of `other`, as R's `cbind` does.
    pub(crate) fn beside(self, other: &Self) -> Self {
        if other.dim == 0 {
            return self;
        }
        let values =
            (0..self.len).flat_map(|row| self.row(row).iter().chain(other.row(row)).copied()).collect();
        Self { len: self.len, dim: self.dim + other.dim, values }
    }

    /// Appends the rows of `other`, as R's `rbind` does.
    pub(crate) fn above(&self, other: &Self) -> Self {
        Self { values: [self.values(), other.values()].concat(), len: self.len + other.len, dim: self.dim }
    }

    pub(crate) fn to_matrix(&self) -> faer::Mat<f64> {
        self.in_precision()
    }

    /// Copies the table into a faer matrix of single or double precision.
    pub(crate) fn in_precision<T: Real>(&self) -> faer::Mat<T> {
        faer::Mat::from_fn(self.len, self.dim, |row, column| T::of(self.row(row)[column]))
    }

    /// All the values, row after row.
    pub(crate) fn values(&self) -> &[f64] {
        &self.values
    }

    pub(crate) fn into_values(self) -> Vec<f64> {
        self.values
    }

    pub(crate) fn row_mut(&mut self, row: usize) -> &mut [f64] {
        &mut self.values[row * self.dim..][..self.dim]
    }

    /// A table of the given `rows`, in the given order. A row may be given more than once.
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
