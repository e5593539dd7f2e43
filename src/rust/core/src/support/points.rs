//! A matrix of numbers, stored row by row.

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

    pub(crate) fn values(&self) -> &[f64] {
        &self.values
    }

    pub(crate) fn row_mut(&mut self, row: usize) -> &mut [f64] {
        &mut self.values[row * self.dim..][..self.dim]
    }

    pub(crate) fn select(&self, rows: &[u32]) -> Self {
        Self::from_fn(rows.len(), self.dim, |row, column| self.row(rows[row] as usize)[column])
    }
}

/// The indices `0..len`.
pub(crate) fn all_rows(len: usize) -> Vec<u32> {
    (0..len as u32).collect()
}
