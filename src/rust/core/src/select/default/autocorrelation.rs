//! A test for signal of very short range along one covariate, as in a fast cycle.
//!
//! Bins and gradients average such a signal away. But if the rows are sorted by the covariate, adjacent residuals are
//! alike. With the standardised residuals eᵢ in that order, the statistic is z = Σ eᵢeᵢ₊₁ / √Σ (eᵢeᵢ₊₁)². The search
//! uses the test to propose a column, and the final fit to try a shorter range for a chosen one.

use crate::support::stats::{Bulk, quick_dot, sort_key, sorted_sample, standardize};

/// The test takes a run of about this many rows from the middle of a covariate's values. Unlike a random sample, a run
/// keeps the rows as close together as they are in all the data.
pub(super) const WINDOW_ROWS: usize = 1024;

/// No test is made on fewer rows than this.
const LEAST_ROWS: usize = 30;

/// Evidence that adjacent residuals are alike.
pub(super) struct Autocorrelation {
    pub z: f64,
    /// The distance along the covariate at which the autocorrelation has fallen to half of that of adjacent rows.
    pub half_distance: f64,
}

/// Returns the positions of about [`WINDOW_ROWS`] central `values`, in increasing order of value. Of tied values only
/// one is taken, since ties are no evidence of a short range and their order is arbitrary.
pub(super) fn central_window(values: &[f64]) -> Vec<u32> {
    let (low, high) = if values.len() <= WINDOW_ROWS {
        (f64::MIN, f64::MAX)
    } else {
        // The window's ends are quantiles of a sample, of which at least about eight values fall into the window.
        let sorted = sorted_sample(values, (8 * values.len() / WINDOW_ROWS).max(64));
        let middle = sorted.len() / 2;
        let half_width = (sorted.len() * WINDOW_ROWS).div_ceil(2 * values.len()).min(middle);
        (sorted[middle - half_width], sorted[(middle + half_width).min(sorted.len() - 1)])
    };
    if low == high {
        return Vec::new();
    }
    let inside = values.iter().zip(0..).filter(|&(value, _)| (low..=high).contains(value));
    // Adding zero gives -0 and +0 the same key.
    let mut entries: Vec<(i64, u32)> = inside.map(|(value, row)| (sort_key(value + 0.0), row)).collect();
    entries.sort_unstable_by_key(|&(key, _)| key);
    entries.dedup_by_key(|&mut (key, _)| key);
    entries.into_iter().take(2 * WINDOW_ROWS).map(|(_, row)| row).collect()
}

/// Tests the `residuals` at some increasing `values`. Returns `None` unless the z-score is above `least_z`.
pub(super) fn autocorrelation(
    values: &[f64],
    mut residuals: Vec<f64>,
    least_z: f64,
) -> Option<Autocorrelation> {
    let n = values.len();
    if n < LEAST_ROWS {
        return None;
    }
    standardize(&mut residuals);
    let sum_at_lag = |lag: usize| quick_dot(&residuals[lag..], &residuals);
    let variance: f64 = residuals.windows(2).map(|pair| (pair[0] * pair[1]).powi(2)).sum();
    let z = sum_at_lag(1) / variance.sqrt();
    (z > least_z).then(|| {
        let half_lag = (2..n / 4).find(|&lag| sum_at_lag(lag) < 0.5 * sum_at_lag(1)).unwrap_or(n / 4);
        let distances: Vec<f64> =
            values.iter().zip(&values[half_lag..]).map(|(low, high)| high - low).collect();
        Autocorrelation { z, half_distance: Bulk::of(&distances).median }
    })
}
