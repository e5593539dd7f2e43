//! A borrowed view of the candidate covariates. Nothing here copies more than one column.

use crate::support::points::Points;
use crate::support::runtime::{Error, Result, Runtime};

/// One column in the caller's memory. The least integer of each type stands for a missing value.
#[derive(Debug, Clone, Copy)]
pub enum Column<'a> {
    Double(&'a [f64]),
    Float(&'a [f32]),
    Integer(&'a [i32]),
    Short(&'a [i16]),
    Byte(&'a [i8]),
    /// Bytes without a sign, and perhaps a code for a missing one.
    Unsigned(&'a [u8], Option<u8>),
    /// Unordered categories, coded from 1 to `levels`.
    Factor {
        codes: &'a [i32],
        levels: usize,
    },
    /// Zeros but for `values` at the increasing `rows`.
    Sparse {
        rows: &'a [i32],
        values: &'a [f64],
    },
}

impl Column<'_> {
    fn read(&self, wanted: &[u32], out: &mut Vec<f64>) {
        let rows = wanted.iter().map(|&row| row as usize);
        fn whole<T: Copy + PartialEq + Into<f64>>(value: T, missing: T) -> f64 {
            if value == missing { f64::NAN } else { value.into() }
        }
        match *self {
            Self::Double(values) => out.extend(rows.map(|row| values[row])),
            Self::Float(values) => {
                // bigmemory writes the least normal float for a missing one.
                out.extend(rows.map(|row| whole(values[row], f32::MIN_POSITIVE)));
            }
            Self::Integer(values) | Self::Factor { codes: values, .. } => {
                out.extend(rows.map(|row| whole(values[row], i32::MIN)));
            }
            Self::Short(values) => out.extend(rows.map(|row| whole(values[row], i16::MIN))),
            Self::Byte(values) => out.extend(rows.map(|row| whole(values[row], i8::MIN))),
            Self::Unsigned(values, missing) => {
                out.extend(
                    rows.map(|row| missing.map_or(values[row].into(), |code| whole(values[row], code))),
                );
            }
            Self::Sparse { rows: filled, values }
                if filled.len() < 4 * wanted.len() && wanted.is_sorted() =>
            {
                let start = out.len();
                out.resize(start + wanted.len(), 0.0);
                let first = filled.partition_point(|&row| (row as u32) < wanted[0]);
                for (&row, &value) in filled[first..]
                    .iter()
                    .zip(&values[first..])
                    .take_while(|entry| *entry.0 as u32 <= wanted[wanted.len() - 1])
                {
                    let at = wanted.partition_point(|&other| other < row as u32);
                    let repeats = wanted[at..].iter().take_while(|&&other| other == row as u32).count();
                    out[start + at..][..repeats].fill(value);
                }
            }
            Self::Sparse { rows: filled, values } => {
                out.extend(rows.map(|row| filled.binary_search(&(row as i32)).map_or(0.0, |at| values[at])));
            }
        }
    }
}

/// Columns of equal length.
#[derive(Debug, Clone)]
pub struct Covariates<'a> {
    columns: Vec<Column<'a>>,
    /// What stands in each column's gaps; empty, or NaN, where gaps stay.
    fills: Vec<f64>,
}

impl<'a> Covariates<'a> {
    pub fn new(columns: Vec<Column<'a>>) -> Self {
        Self { columns, fills: Vec::new() }
    }

    pub fn with_fills(self, fills: Vec<f64>) -> Self {
        Self { fills, ..self }
    }

    /// Only these columns.
    pub fn narrowed(&self, columns: &[usize]) -> Self {
        Self::new(columns.iter().map(|&column| self.columns[column]).collect())
    }

    pub(crate) fn fill(&self, column: usize) -> f64 {
        self.fills.get(column).copied().unwrap_or(f64::NAN)
    }

    /// Some columns at some rows, with NaN in their gaps.
    pub fn table(&self, columns: &[usize], rows: &[u32]) -> Points {
        Points::by_columns(rows, columns.len(), |at, rows, values| {
            self.columns[columns[at]].read(rows, values)
        })
    }

    /// As [`Self::table`], with the fills in the gaps.
    pub(crate) fn filled_table(&self, columns: &[usize], rows: &[u32]) -> Points {
        Points::by_columns(rows, columns.len(), |at, rows, values| self.read(columns[at], rows, values))
    }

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

    /// Replaces `out` by a column's values at `rows`.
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

    /// Each column's standard deviation over `rows`, exactly zero if it is constant. This is the one
    /// pass over all the data, so it is also where values that are not finite are found.
    pub fn spreads(&self, runtime: &Runtime, rows: &[u32]) -> Result<Vec<f64>> {
        let chunk = (1_000_000 / rows.len().max(1)).clamp(1, 64);
        let are_first = (0..).zip(rows).all(|(at, &row)| at == row);
        let spreads = runtime.flat_map_chunks(self.width(), chunk, |columns| {
            let mut values = Vec::new();
            let of = |column: usize| match self.columns[column] {
                // Its zeros need not be read.
                Column::Sparse { rows: filled, .. } if are_first && 2 * filled.len() < rows.len() => {
                    let filled: Vec<u32> = filled
                        .iter()
                        .map(|&row| row as u32)
                        .take_while(|&row| (row as usize) < rows.len())
                        .collect();
                    self.spread(column, &filled, rows.len(), &mut values)
                }
                _ => self.spread(column, rows, rows.len(), &mut values),
            };
            columns.map(of).collect()
        })?;
        spreads.into_iter().collect()
    }

    /// Over `count` rows, of which those beyond the `rows` are zero.
    fn spread(&self, column: usize, rows: &[u32], count: usize, values: &mut Vec<f64>) -> Result<f64> {
        const WAYS: usize = 8;
        let (mut sums, mut squares) = ([0.0; WAYS], [0.0; WAYS]);
        let mut origin = (rows.len() < count).then_some(0.0);
        for rows in rows.chunks(1024) {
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
