//! Proposes pairs of covariates that matter only through their product.

use faer::{Mat, MatRef};

use super::bins::Binning;
use super::proposers::{Candidate, Proposer};
use super::screen::{RANKED_COLUMNS, Screen};
use super::search::FIRST_ROWS;
use super::stage::Stage;
use crate::model::Problem;
use crate::support::dense::multiply;
use crate::support::runtime::Result;
use crate::support::stats::standardize;

pub(super) struct ProductProposer;

impl Proposer for ProductProposer {
    fn propose(&self, stage: &Stage, screen: &Screen) -> Result<Vec<Vec<Candidate>>> {
        let ranked = screen.candidates.iter().map(|candidate| candidate.column);
        let columns: Vec<usize> =
            screen.model.columns().into_iter().chain(ranked).take(RANKED_COLUMNS).collect();
        // A product is a smooth surface, so its pair starts at half the full relevance.
        let candidate = |column| Candidate::new(column, f64::INFINITY, 0.5 * screen.full_relevance);
        let mut sets = Vec::new();
        for scores in screen.scores.iter().take(3) {
            let pair = best_pair(stage.problem, &columns, stage.rows(), scores)?;
            sets.extend(pair.map(|pair| {
                pair.into_iter().filter(|&column| !screen.model.has(column)).map(candidate).collect()
            }));
        }
        Ok(sets)
    }
}

/// The pair of `columns` whose ranks' product best matches the standardised `residuals` at `rows`,
/// if that is more than chance would give.
fn best_pair(
    problem: &Problem,
    columns: &[usize],
    rows: &[u32],
    residuals: &[f64],
) -> Result<Option<[usize; 2]>> {
    let rows = &rows[..rows.len().min(FIRST_ROWS)];
    let mut residuals = residuals[..rows.len()].to_vec();
    standardize(&mut residuals);
    let ranks = problem.runtime.flat_map_chunks(columns.len(), 64, |range| {
        let ranks_of = |&column: &usize| {
            let values = problem.covariates.values(column, rows);
            let binning = Binning::new(&values, problem.covariates.levels(column));
            let mut ranks: Vec<f64> = values.iter().map(|&value| binning.bin(value) as f64).collect();
            standardize(&mut ranks);
            // Keeps the few rows of a rare value from making a product look large.
            ranks.into_iter().map(|rank| rank.clamp(-2.0, 2.0) as f32)
        };
        columns[range].iter().flat_map(ranks_of).collect()
    })?;
    let ranks = MatRef::from_column_major_slice(&ranks, rows.len(), columns.len());
    let bests = problem.runtime.map_chunks(columns.len(), 96, |range| {
        let weighted = Mat::from_fn(rows.len(), range.len(), |row, at| {
            ranks[(row, range.start + at)] * residuals[row] as f32
        });
        let mut sums = Mat::zeros(range.end, range.len());
        multiply(sums.as_mut(), ranks.subcols(0, range.end).transpose(), weighted.as_ref());
        let pairs = range.clone().flat_map(|second| (0..second).map(move |first| (first, second)));
        let sizes = pairs.map(|(first, second)| {
            (f64::from(sums[(first, second - range.start)]).abs(), [columns[first], columns[second]])
        });
        sizes.max_by(|a, b| a.0.total_cmp(&b.0))
    })?;
    let chance = 2.0 * (columns.len() as f64).ln().sqrt();
    let best = bests.into_iter().flatten().max_by(|a, b| a.0.total_cmp(&b.0));
    Ok(best.filter(|best| best.0 / (rows.len() as f64).sqrt() > chance).map(|best| best.1))
}
