//! Handles missing values of covariates, which are called *gaps*.
//!
//! A kernel needs a number in every row. So each column with gaps gets a *fill*, one value that stands in for all of
//! them, and the selection sees the filled column. The model that predicts also gets an indicator of each column's
//! gaps, so that it can treat those rows apart.

use super::{Covariates, Sample};
use crate::support::points::Points;
use crate::support::runtime::{Result, Runtime};
use crate::support::stats::{Bulk, mean, mean_square};

/// A column's gaps are informative if the mean response of their rows is more than this many standard errors from that
/// of the other rows.
const INFORMATIVE_Z: f64 = 3.5;

/// Chooses each column's fill.
///
/// The fill is the column's median, unless the gaps are informative about the response. It then lies above all the
/// observed values, so that the selection can see the gaps' effect. A column without gaps gets NaN, and a column of
/// nothing but gaps gets zero.
pub fn gap_fills(runtime: &Runtime, covariates: &Covariates, sample: &Sample) -> Result<Vec<f64>> {
    const COLUMNS_PER_CHUNK: usize = 16;
    let y = &sample.outcomes.y;
    let centre = mean(y);
    let centred: Vec<f64> = y.iter().map(|y| y - centre).collect();
    let variance = mean_square(&centred);
    let fill = |column: usize| {
        let mut values = covariates.values(column, &sample.rows);
        let sum_in_gaps: f64 =
            values.iter().zip(&centred).filter(|(value, _)| value.is_nan()).map(|(_, y)| y).sum();
        values.retain(|value| !value.is_nan());
        if values.is_empty() {
            return 0.0;
        }
        let gaps = y.len() - values.len();
        if gaps == 0 {
            return f64::NAN;
        }
        let bulk = Bulk::of(&values);
        // If k of n rows were missing at random, their centred responses' sum would have the variance σ² k (n - k) / n.
        let standard_error = (variance * (values.len() * gaps) as f64 / y.len() as f64).sqrt();
        if sum_in_gaps.abs() <= INFORMATIVE_Z * standard_error {
            return bulk.median;
        }
        let largest = values.iter().copied().fold(bulk.median, f64::max);
        let margin = if bulk.spread > 0.0 { bulk.spread } else { largest.abs().max(1.0) };
        largest + margin
    };
    runtime.flat_map_chunks(covariates.width(), COLUMNS_PER_CHUNK, |columns| columns.map(fill).collect())
}

/// Builds the table that a model reads from `values`, which has NaN in its gaps. The result has the same columns with
/// their `fills` in the gaps, followed by a 0/1 indicator of the gaps for each column whose fill is not NaN.
pub fn gap_table(values: Points, fills: &[f64]) -> Points {
    let filled_columns: Vec<usize> = (0..fills.len()).filter(|&column| !fills[column].is_nan()).collect();
    if filled_columns.is_empty() {
        return values;
    }
    Points::from_fn(values.len(), values.dim() + filled_columns.len(), |row, column| {
        match values.row(row).get(column) {
            Some(value) if value.is_nan() => fills.get(column).copied().unwrap_or(f64::NAN),
            Some(&value) => value,
            None => f64::from(values.row(row)[filled_columns[column - values.dim()]].is_nan()),
        }
    })
}

/// Puts NaN back into the gaps of a `table` whose leading columns [`gap_table`] made. The indicators stay.
pub(crate) fn with_gaps(mut table: Points, fills: &[f64]) -> Points {
    let filled_columns = (0..fills.len()).filter(|&column| !fills[column].is_nan());
    for (column, indicator) in filled_columns.zip(fills.len()..) {
        for row in 0..table.len() {
            if table.row(row)[indicator] == 1.0 {
                table.row_mut(row)[column] = f64::NAN;
            }
        }
    }
    table
}
