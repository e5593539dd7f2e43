//! Turns a column into a few features of growing resolution, for a score test.
//!
//! With u the mid-rank of a number as a share of the rows, its features are, in this order:
//!
//! ```text
//! line, cos 2πu, cos 3πu, cos πu, line², cos 4πu, cos 5πu, …
//! ```
//!
//! Cosines of ranks are bounded and nearly orthogonal, whatever the column's distribution. The first cosine comes late,
//! since it is nearly the line; a basis of only three features has it in place of cos 3πu. The square is there because
//! ranks miss what a curve does in the tails. A factor's features are the indicators of its levels.

use crate::select::default::stage::Stage;
use crate::support::points::all_rows;
use crate::support::stats::standardize;

/// This many features, a line and three cosines, show a gentle curve.
pub(crate) const CURVE_FEATURES: usize = 4;

/// At most this many of a factor's commonest levels get an indicator.
const MOST_LEVELS: usize = 64;

/// The line is clipped at this many standard deviations, so that the farthest rows cannot carry it.
const LINE_CLIPPED_AT: f64 = 5.0;

/// Returns the standardised features of a `column` at the stage's first `rows`. A number gets `count` features, or one
/// fewer than it has distinct values if that is less. A factor gets its indicators, whatever the `count`.
pub(crate) fn basis(stage: &Stage, column: usize, rows: usize, count: usize) -> Vec<Vec<f64>> {
    let covariates = stage.problem.covariates;
    let values = covariates.values(column, &stage.rows()[..rows]);
    let is_factor = covariates.levels(column).is_some();
    if count == 1 && !is_factor {
        // A line alone needs no sorting.
        return if values.iter().any(|&value| value != values[0]) { vec![line(values)] } else { Vec::new() };
    }
    let mut order = all_rows(rows);
    order.sort_unstable_by(|&a, &b| values[a as usize].total_cmp(&values[b as usize]));
    let ties: Vec<&[u32]> = order.chunk_by(|&a, &b| values[a as usize] == values[b as usize]).collect();
    let mut features = if is_factor {
        indicators(&values, ties)
    } else if ties.len() > 1 {
        curves(values, &ties, count.min(ties.len() - 1))
    } else {
        Vec::new()
    };
    features.iter_mut().for_each(|feature| standardize(feature));
    features
}

/// Returns the `values`, clipped and standardised.
fn line(mut values: Vec<f64>) -> Vec<f64> {
    standardize(&mut values);
    values.iter_mut().for_each(|value| *value = value.clamp(-LINE_CLIPPED_AT, LINE_CLIPPED_AT));
    standardize(&mut values);
    values
}

/// Returns indicators of a factor's commonest levels, and never of them all. `rows_by_level` has each level's rows.
fn indicators(codes: &[f64], mut rows_by_level: Vec<&[u32]>) -> Vec<Vec<f64>> {
    rows_by_level.sort_by_key(|rows| std::cmp::Reverse(rows.len()));
    let count = (rows_by_level.len() - 1).min(MOST_LEVELS);
    let indicator =
        |rows: &&[u32]| codes.iter().map(|&code| f64::from(code == codes[rows[0] as usize])).collect();
    rows_by_level[..count].iter().map(indicator).collect()
}

/// Returns the first `count` features of a number. `ties` has the rows of each distinct value, by increasing value.
fn curves(values: Vec<f64>, ties: &[&[u32]], count: usize) -> Vec<Vec<f64>> {
    let rows = values.len();
    let mut first_cosine = vec![0.0; rows];
    let mut rows_below = 0.0;
    for tie in ties {
        let cosine = (std::f64::consts::PI * (rows_below + 0.5 * tie.len() as f64) / rows as f64).cos();
        tie.iter().for_each(|&row| first_cosine[row as usize] = cosine);
        rows_below += tie.len() as f64;
    }
    // Feature k starts as cos kπu, by Chebyshev's recurrence cos (k + 1)x = 2 cos x cos kx - cos (k - 1)x.
    let mut features = vec![vec![1.0; rows], first_cosine];
    for k in 1..count.max(3) - 1 {
        let next = |row: usize| 2.0 * features[1][row] * features[k][row] - features[k - 1][row];
        features.push((0..rows).map(next).collect());
    }
    // The first cosine moves to the end of the gentle curve, the line replaces the constant, and the square follows.
    let gentle = features.len().min(CURVE_FEATURES);
    features[1..gentle].rotate_left(1);
    features[0] = line(values);
    let square = features[0].iter().map(|value| value * value).collect();
    features.insert(gentle, square);
    features.truncate(count);
    features
}
