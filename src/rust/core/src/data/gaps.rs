//! Missing covariates: the value that stands in for them, and the table of a model's columns.

use super::{Covariates, Sample};
use crate::support::points::Points;
use crate::support::runtime::{Result, Runtime};
use crate::support::stats::{Bulk, mean, mean_square};

/// Gaps are informative if their rows' mean response is this many standard errors from the others'.
const INFORMATIVE: f64 = 3.5;

/// For each column the value that stands in its gaps, NaN if it has none: its median, or where the
/// gaps say something of the response, a value beyond the others, so that the selection sees them.
pub fn gap_fills(runtime: &Runtime, covariates: &Covariates, sample: &Sample) -> Result<Vec<f64>> {
    let y = &sample.outcomes.y;
    let centre = mean(y);
    let centred: Vec<f64> = y.iter().map(|y| y - centre).collect();
    let variance = mean_square(&centred);
    let fill = |column: usize| {
        let mut values = covariates.values(column, &sample.rows);
        let sum: f64 = values.iter().zip(&centred).filter(|pair| pair.0.is_nan()).map(|pair| pair.1).sum();
        values.retain(|value| !value.is_nan());
        if values.len() == y.len() || values.is_empty() {
            return if values.is_empty() { 0.0 } else { f64::NAN };
        }
        let bulk = Bulk::of(&values);
        let spread_of_sum =
            (variance * (values.len() * (y.len() - values.len())) as f64 / y.len() as f64).sqrt();
        if sum.abs() <= INFORMATIVE * spread_of_sum {
            return bulk.median;
        }
        let largest = values.iter().copied().fold(bulk.median, f64::max);
        largest + if bulk.spread > 0.0 { bulk.spread } else { largest.abs().max(1.0) }
    };
    runtime.flat_map_chunks(covariates.width(), 16, |columns| columns.map(fill).collect())
}

/// Columns of values, each with NaN in its gaps, as a table: the columns with their `fills`, and then an
/// indicator of the gaps for each that has a fill.
pub fn gap_table(values: Points, fills: &[f64]) -> Points {
    let gappy: Vec<usize> = (0..fills.len()).filter(|&column| !fills[column].is_nan()).collect();
    if gappy.is_empty() {
        return values;
    }
    Points::from_fn(values.len(), values.dim() + gappy.len(), |row, column| {
        match values.row(row).get(column) {
            Some(value) if value.is_nan() => fills.get(column).copied().unwrap_or(f64::NAN),
            Some(&value) => value,
            None => f64::from(values.row(row)[gappy[column - values.dim()]].is_nan()),
        }
    })
}

/// A `table` that starts as [`gap_table`] made it, with NaN in the gaps again.
pub(crate) fn with_gaps(mut table: Points, fills: &[f64]) -> Points {
    let gappy = (0..fills.len()).filter(|&column| !fills[column].is_nan());
    for (column, indicator) in gappy.zip(fills.len()..) {
        for row in 0..table.len() {
            if table.row(row)[indicator] == 1.0 {
                table.row_mut(row)[column] = f64::NAN;
            }
        }
    }
    table
}
