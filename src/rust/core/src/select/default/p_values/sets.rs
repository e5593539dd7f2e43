//! Finds sets of columns that hide each other, so that each fails its own test however much they matter together.
//!
//! A column's test holds the other columns fixed. If those determine the column, nothing is left of it to test. That
//! happens among near copies, and among columns that add up to a constant, as a factor's dummies do. Each such set gets
//! a joint p-value.

use super::partners::{HELD_PARTNERS, Partner};
use crate::select::default::score_test::basis;
use crate::select::default::stage::Stage;
use crate::support::dense::SymmetricMatrix;
use crate::support::runtime::Result;
use crate::support::stats::quick_dot;

/// Two columns are near copies from this squared correlation on.
const NEAR_COPY: f64 = 0.8;

/// Other columns determine a column if a linear regression on them leaves at most this share of its variance. A column
/// takes part in that relation if its squared slope is above the same share.
const UNEXPLAINED_SHARE: f64 = 0.01;

/// Returns a set for each of the `held` columns that is hidden and is not yet in a set. A set has that column first,
/// and then its near copies or, without any, the columns that determine it. `partners` lists, for every column, the
/// columns that it depends on, the closest first.
pub(super) fn sets_hiding_each_other(
    stage: &Stage,
    held: &[usize],
    partners: &[Vec<Partner>],
) -> Result<Vec<Vec<usize>>> {
    let closest = |&column: &usize| partners[column].iter().take(HELD_PARTNERS).map(|partner| partner.column);
    let mut columns: Vec<usize> = held.iter().flat_map(closest).chain(held.iter().copied()).collect();
    columns.sort_unstable();
    columns.dedup();
    let correlations = LineCorrelations::new(stage, &columns);
    let mut sets: Vec<Vec<usize>> = Vec::new();
    for &column in held {
        stage.problem.runtime.check()?;
        if sets.iter().any(|set| set.contains(&column)) {
            continue;
        }
        let near_copies = partners[column].iter().filter(|partner| partner.squared_correlation >= NEAR_COPY);
        let mut hiding: Vec<usize> = near_copies.map(|partner| partner.column).collect();
        if hiding.is_empty() {
            let held_in_its_test: Vec<usize> = held.iter().copied().chain(closest(&column)).collect();
            hiding = correlations.determining(column, &held_in_its_test);
        }
        if !hiding.is_empty() {
            sets.push([vec![column], hiding].concat());
        }
    }
    Ok(sets)
}

/// The correlations among the columns that have a single linear feature: numbers, and factors of two levels.
struct LineCorrelations {
    /// Those columns, in increasing order.
    columns: Vec<usize>,
    correlations: SymmetricMatrix,
    rows: usize,
}

impl LineCorrelations {
    /// The `columns` must be in increasing order.
    fn new(stage: &Stage, columns: &[usize]) -> Self {
        let rows = stage.len();
        let single_line = |&column: &usize| {
            <[Vec<f64>; 1]>::try_from(basis(stage, column, rows, 1)).ok().map(|[line]| (column, line))
        };
        let (columns, lines): (Vec<usize>, Vec<Vec<f64>>) = columns.iter().filter_map(single_line).unzip();
        let correlations =
            SymmetricMatrix::from_fn(lines.len(), |a, b| quick_dot(&lines[a], &lines[b]) / rows as f64);
        Self { columns, correlations, rows }
    }

    /// Regresses a `column` on the `regressors`. If they determine it, returns those that take part; otherwise none.
    fn determining(&self, column: usize, regressors: &[usize]) -> Vec<usize> {
        let Ok(target) = self.columns.binary_search(&column) else { return Vec::new() };
        let others: Vec<usize> = (0..self.columns.len())
            .filter(|&at| at != target && regressors.contains(&self.columns[at]))
            .collect();
        let with_target: Vec<f64> = others.iter().map(|&at| self.correlations[(target, at)]).collect();
        let slopes = SymmetricMatrix::from_fn(others.len(), |a, b| self.correlations[(others[a], others[b])])
            .solve(&with_target);
        let unexplained = 1.0 - quick_dot(&slopes, &with_target);
        // Nearly as many regressors as rows would fit any column.
        let are_too_many = 2 * others.len() > self.rows;
        if unexplained > UNEXPLAINED_SHARE || are_too_many {
            return Vec::new();
        }
        let taking_part = others.iter().zip(slopes).filter(|(_, slope)| slope.powi(2) > UNEXPLAINED_SHARE);
        taking_part.map(|(&at, _)| self.columns[at]).collect()
    }
}
