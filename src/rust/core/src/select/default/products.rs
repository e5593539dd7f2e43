//! The screen for pairs of covariates that matter only through their product.

use faer::{Mat, MatRef};

use super::bins::Binning;
use crate::model::Problem;
use crate::support::dense::multiply;
use crate::support::runtime::Result;
use crate::support::stats::standardize;

/// The cost is rows × columns², so both are capped.
pub(super) const MOST_COLUMNS: usize = 2000;
const MOST_ROWS: usize = 1500;

/// The pair of `columns` whose ranks' product best matches the standardised `residuals` at `rows`,
/// if that is more than chance would give.
pub(super) fn best_pair(
    problem: &Problem,
    columns: &[usize],
    rows: &[u32],
    residuals: &[f64],
) -> Result<Option<[usize; 2]>> {
    let rows = &rows[..rows.len().min(MOST_ROWS)];
    let mut residuals = residuals[..rows.len()].to_vec();
    standardize(&mut residuals);
    let ranks = problem.runtime.flat_map_chunks(columns.len(), 64, |range| {
        let ranks_of = |&column: &usize| {
            let values = problem.covariates.values(column, rows);
            let binning = Binning::new(&values, problem.covariates.levels(column).is_some());
            let mut ranks: Vec<f64> = values.iter().map(|&value| binning.bin(value) as f64).collect();
            standardize(&mut ranks);
            // Keeps the few rows of a rare value from making a product look large.
            ranks.into_iter().map(|rank| rank.clamp(-2.0, 2.0))
        };
        columns[range].iter().flat_map(ranks_of).collect()
    })?;
    let ranks = MatRef::from_column_major_slice(&ranks, rows.len(), columns.len());
    let bests = problem.runtime.map_chunks(columns.len(), 96, |range| {
        let weighted =
            Mat::from_fn(rows.len(), range.len(), |row, at| ranks[(row, range.start + at)] * residuals[row]);
        let mut sums = Mat::zeros(range.end, range.len());
        multiply(sums.as_mut(), ranks.subcols(0, range.end).transpose(), weighted.as_ref());
        let pairs = range.clone().flat_map(|second| (0..second).map(move |first| (first, second)));
        let sizes = pairs.map(|(first, second)| {
            (sums[(first, second - range.start)].abs(), [columns[first], columns[second]])
        });
        sizes.max_by(|a, b| a.0.total_cmp(&b.0))
    })?;
    let chance = 2.0 * (columns.len() as f64).ln().sqrt();
    let best = bests.into_iter().flatten().max_by(|a, b| a.0.total_cmp(&b.0));
    Ok(best.filter(|best| best.0 / (rows.len() as f64).sqrt() > chance).map(|best| best.1))
}
