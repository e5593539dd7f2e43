//! A view of the candidate covariates, which stay in the caller's memory and in the caller's types.
//!
//! There may be thousands of candidates and millions of rows, of which a step of the fit needs few. So nothing is
//! converted in advance: each reader asks for some columns at some rows, and gets them as doubles.
//!
//! A missing value is called a *gap*, and is read as NaN. A column may have a *fill*, a number that stands in for its
//! gaps (`gaps.rs` chooses it).

use crate::support::points::Points;
use crate::support::runtime::{Error, Result, Runtime};

/// One column in the caller's memory. In a signed integer type, the least value marks a gap.
#[derive(Debug, Clone, Copy)]
pub enum Column<'a> {
    Double(&'a [f64]),
    /// Single precision, in which the least positive normal number marks a gap, as in the bigmemory package.
    Float(&'a [f32]),
    Integer(&'a [i32]),
    Short(&'a [i16]),
    Byte(&'a [i8]),
    /// Bytes without a sign, and the code that marks a gap if there is one.
    Unsigned(&'a [u8], Option<u8>),
    /// Unordered categories, coded from 1 to `levels`.
    Factor {
        codes: &'a [i32],
        levels: usize,
    },
    /// A column that is zero except for `values` at the increasing `rows`, which count from zero.
    Sparse {
        rows: &'a [i32],
        values: &'a [f64],
    },
}

impl Column<'_> {
    /// Appends the column's values at the `wanted` rows to `out`, with NaN for gaps.
    fn read(&self, wanted: &[u32], out: &mut Vec<f64>) {
        let rows = wanted.iter().map(|&row| row as usize);
        match *self {
            Self::Double(values) => out.extend(rows.map(|row| values[row])),
            Self::Float(values) => out.extend(rows.map(|row| decode(values[row], f32::MIN_POSITIVE))),
            Self::Integer(values) | Self::Factor { codes: values, .. } => {
                out.extend(rows.map(|row| decode(values[row], i32::MIN)));
            }
            Self::Short(values) => out.extend(rows.map(|row| decode(values[row], i16::MIN))),
            Self::Byte(values) => out.extend(rows.map(|row| decode(values[row], i8::MIN))),
            Self::Unsigned(values, missing) => {
                out.extend(
                    rows.map(|row| missing.map_or(values[row].into(), |code| decode(values[row], code))),
                );
            }
            Self::Sparse { rows: stored, values } => read_sparse(stored, values, wanted, out),
        }
    }
}

/// Converts a stored value to a double, or to NaN if it is the code for a `missing` value.
fn decode<T: Copy + PartialEq + Into<f64>>(value: T, missing: T) -> f64 {
    if value == missing { f64::NAN } else { value.into() }
}

/// Appends to `out` the `wanted` rows of a sparse column, which has `values` at the increasing rows `stored`.
///
/// Either each wanted row is looked up among the stored ones, or each stored row among the wanted ones. The second way
/// needs the wanted rows sorted, and is taken unless the stored rows far outnumber them.
fn read_sparse(stored: &[i32], values: &[f64], wanted: &[u32], out: &mut Vec<f64>) {
    const MOST_STORED_PER_WANTED: usize = 4;
    if stored.len() >= MOST_STORED_PER_WANTED * wanted.len() || !wanted.is_sorted() {
        let value_at = |&row: &u32| stored.binary_search(&(row as i32)).map_or(0.0, |at| values[at]);
        out.extend(wanted.iter().map(value_at));
        return;
    }
    let start = out.len();
    out.resize(start + wanted.len(), 0.0);
    let (lowest, highest) = (wanted[0], wanted[wanted.len() - 1]);
    let first = stored.partition_point(|&row| (row as u32) < lowest);
    let entries = stored[first..].iter().map(|&row| row as u32).zip(&values[first..]);
    for (row, &value) in entries.take_while(|&(row, _)| row <= highest) {
        let at = wanted.partition_point(|&other| other < row);
        let times_wanted = wanted[at..].iter().take_while(|&&other| other == row).count();
        out[start + at..][..times_wanted].fill(value);
    }
}

/// The candidate covariates: borrowed columns of equal length.
#[derive(Debug, Clone)]
pub struct Covariates<'a> {
    columns: Vec<Column<'a>>,
    /// Each column's fill, or NaN for a column without one; empty if no column has one.
    fills: Vec<f64>,
}

impl<'a> Covariates<'a> {
    pub fn new(columns: Vec<Column<'a>>) -> Self {
        Self { columns, fills: Vec::new() }
    }

    /// Sets each column's fill. NaN leaves a column's gaps as they are.
    pub fn with_fills(self, fills: Vec<f64>) -> Self {
        Self { fills, ..self }
    }

    /// A view of the given `columns` only, numbered from zero in the given order. The fills are not kept.
    pub fn narrowed(&self, columns: &[usize]) -> Self {
        Self::new(columns.iter().map(|&column| self.columns[column]).collect())
    }

    /// The number that stands in for a column's gaps, or NaN if there is none.
    pub(crate) fn fill(&self, column: usize) -> f64 {
        self.fills.get(column).copied().unwrap_or(f64::NAN)
    }

    /// Copies some columns at some rows into a table. Gaps are NaN, even in a column that has a fill.
    pub fn table(&self, columns: &[usize], rows: &[u32]) -> Points {
        Points::by_columns(rows, columns.len(), |at, rows, values| {
            self.columns[columns[at]].read(rows, values)
        })
    }

    /// Copies some columns at some rows into a table, with each column's fill in its gaps.
    pub(crate) fn filled_table(&self, columns: &[usize], rows: &[u32]) -> Points {
        Points::by_columns(rows, columns.len(), |at, rows, values| self.read(columns[at], rows, values))
    }

    /// The number of columns.
    pub fn width(&self) -> usize {
        self.columns.len()
    }

    /// The number of categories, if the column is a factor.
    pub(crate) fn levels(&self, column: usize) -> Option<usize> {
        match self.columns[column] {
            Column::Factor { levels, .. } => Some(levels),
            _ => None,
        }
    }

    /// Replaces the contents of `out` by a column's values at `rows`, with the column's fill in its gaps if it has one.
    pub(crate) fn read(&self, column: usize, rows: &[u32], out: &mut Vec<f64>) {
        out.clear();
        self.columns[column].read(rows, out);
        let fill = self.fill(column);
        if !fill.is_nan() {
            out.iter_mut().filter(|value| value.is_nan()).for_each(|value| *value = fill);
        }
    }

    /// A column's values at `rows`, with NaN in a gap that has no fill.
    pub fn values(&self, column: usize, rows: &[u32]) -> Vec<f64> {
        let mut values = Vec::new();
        self.read(column, rows, &mut values);
        values
    }

    /// Computes each column's standard deviation over `rows`, which is exactly zero for a constant column.
    ///
    /// This is the one pass over all the data, so it also checks them. It fails on an infinite value, on a gap without
    /// a fill, and on values too large to square.
    pub fn spreads(&self, runtime: &Runtime, rows: &[u32]) -> Result<Vec<f64>> {
        /// A parallel task reads about this many values, in at least one and at most `MOST_COLUMNS_PER_CHUNK` columns.
        const VALUES_PER_CHUNK: usize = 1_000_000;
        const MOST_COLUMNS_PER_CHUNK: usize = 64;
        let chunk = (VALUES_PER_CHUNK / rows.len().max(1)).clamp(1, MOST_COLUMNS_PER_CHUNK);
        let are_leading_rows = (0..).zip(rows).all(|(at, &row)| at == row);
        let spreads = runtime.flat_map_chunks(self.width(), chunk, |columns| {
            let mut buffer = Vec::new();
            let spread_of = |column: usize| match self.columns[column] {
                // If the rows are 0, 1, 2, … and most are zero in this column, only its stored entries are read.
                Column::Sparse { rows: stored, .. } if are_leading_rows && 2 * stored.len() < rows.len() => {
                    let stored: Vec<u32> = stored
                        .iter()
                        .map(|&row| row as u32)
                        .take_while(|&row| (row as usize) < rows.len())
                        .collect();
                    self.spread(column, &stored, rows.len(), &mut buffer)
                }
                _ => self.spread(column, rows, rows.len(), &mut buffer),
            };
            columns.map(spread_of).collect()
        })?;
        spreads.into_iter().collect()
    }

    /// Computes the standard deviation of `count` numbers: the column's values at `rows`, and zeros for the rest.
    /// `values` is a buffer to read into.
    fn spread(&self, column: usize, rows: &[u32], count: usize, values: &mut Vec<f64>) -> Result<f64> {
        /// The sums are kept in this many independent parts, so that the loop vectorises.
        const WAYS: usize = 8;
        const ROWS_PER_READ: usize = 1024;
        let (mut sums, mut squares) = ([0.0; WAYS], [0.0; WAYS]);
        // The sums are taken about an origin that is one of the numbers, so that a large mean costs no digits and a
        // constant column gives exactly zero. The unread zeros and the padding equal the origin, and so add nothing.
        let mut origin = (rows.len() < count).then_some(0.0);
        for rows in rows.chunks(ROWS_PER_READ) {
            self.read(column, rows, values);
            let origin = *origin.get_or_insert(values[0]);
            values.resize(rows.len().next_multiple_of(WAYS), origin);
            for values in values.chunks_exact(WAYS) {
                for way in 0..WAYS {
                    sums[way] += values[way] - origin;
                    squares[way] += (values[way] - origin).powi(2);
                }
            }
            if !squares.iter().sum::<f64>().is_finite() {
                return Err(match values.iter().position(|value| !value.is_finite()) {
                    Some(at) => Error::NotFinite { row: rows[at] as usize, column },
                    None => Error::TooLarge { column },
                });
            }
        }
        let count = count as f64;
        let mean = sums.iter().sum::<f64>() / count;
        Ok((squares.iter().sum::<f64>() / count - mean * mean).max(0.0).sqrt())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_sparse_column_has_the_spread_of_its_dense_form_on_any_rows() {
        let mut dense = [0.0; 12];
        (dense[2], dense[9]) = (3.0, -1.0);
        let columns = vec![Column::Double(&dense), Column::Sparse { rows: &[2, 9], values: &[3.0, -1.0] }];
        for rows in [(0..12).collect(), (0..7).collect(), vec![9, 2, 2, 0, 1]] {
            let found = Covariates::new(columns.clone()).spreads(&Runtime::default(), &rows).unwrap();
            assert!(found[0] > 0.5 && (found[0] - found[1]).abs() < 1e-12);
        }
    }
}
