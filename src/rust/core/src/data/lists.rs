//! Helpers for lists that have one value for each row.
//!
//! An optional list, such as the weights or the noise variances, is empty when every row has the default. That saves
//! memory, and these helpers spare their callers the special case.

/// The `values` at the given indices, like `values[places]` in R. An empty list stays empty.
pub(crate) fn pick<T: Copy>(values: &[T], places: &[u32]) -> Vec<T> {
    if values.is_empty() { Vec::new() } else { places.iter().map(|&at| values[at as usize]).collect() }
}

/// One row's noise variance, relative to the model's. An empty list means one for every row.
pub(crate) fn noise_at(noise: &[f64], row: usize) -> f64 {
    noise.get(row).copied().unwrap_or(1.0)
}

/// Adds up the `values` within each group. `groups` has each row's group, counted from zero.
pub(crate) fn sums_by_group(values: &[f64], groups: &[u32]) -> Vec<f64> {
    let mut sums = vec![0.0; groups.iter().max().map_or(0, |&last| last as usize + 1)];
    groups.iter().zip(values).for_each(|(&group, value)| sums[group as usize] += value);
    sums
}
