//! Proposes a pair of covariates that matter only through their product, as in an exclusive-or.
//!
//! Neither column of such a pair has a main effect for the screen to see. With standardised ranks u and v of two
//! columns, and standardised residuals e, the statistic is z = Σ uᵢvᵢeᵢ / √n. Matrix products give it for all pairs at
//! once, in single precision. The pair with the largest |z| is proposed if that exceeds the largest that all the pairs
//! would reach by chance.

use std::ops::Range;

use faer::{Mat, MatRef};

use super::proposer::Proposer;
use crate::model::Problem;
use crate::select::default::bins::Binning;
use crate::select::default::candidate::Candidate;
use crate::select::default::screen::{RANKED_COLUMNS, Screen};
use crate::select::default::stage::{FIRST_ROWS, Stage};
use crate::support::dense::multiply;
use crate::support::runtime::Result;
use crate::support::stats::standardize;

/// A pair is sought in each of at most this many latent functions.
const MOST_FUNCTIONS: usize = 3;

/// A product is a smooth surface, so its columns enter at only this share of the screen's full relevance.
const RELEVANCE_SHARE: f64 = 0.5;

/// Standardised ranks are clipped at this size, so that the few rows of a rare value cannot make a product look large.
const LARGEST_RANK: f64 = 2.0;

/// A thread ranks the first number of columns at a time, and pairs the second number with all the earlier columns.
const RANKED_PER_CHUNK: usize = 64;
const PAIRED_PER_CHUNK: usize = 96;

/// Proposes the unchosen columns of the best pair among the model's columns and the screen's leading ones.
pub(super) struct ProductProposer;

impl Proposer for ProductProposer {
    fn propose(&self, stage: &Stage, screen: &Screen) -> Result<Vec<Vec<Candidate>>> {
        let ranked = screen.candidates.iter().map(|candidate| candidate.column);
        let columns: Vec<usize> =
            screen.model.columns().into_iter().chain(ranked).take(RANKED_COLUMNS).collect();
        let candidate =
            |column| Candidate::new(column, f64::INFINITY, RELEVANCE_SHARE * screen.full_relevance);
        let mut sets = Vec::new();
        for scores in screen.scores.iter().take(MOST_FUNCTIONS) {
            if let Some(pair) = best_pair(stage.problem, &columns, stage.rows(), scores)? {
                sets.push(
                    pair.into_iter().filter(|&column| !screen.model.has(column)).map(candidate).collect(),
                );
            }
        }
        Ok(sets)
    }
}

/// Two columns, and how well their product matches the residuals.
struct ProductMatch {
    /// Positions among the searched columns.
    pair: [usize; 2],
    /// |Σ uᵢvᵢeᵢ|.
    size: f64,
}

/// Returns the pair of `columns` whose product best matches the `residuals` at the first [`FIRST_ROWS`] of the `rows`,
/// if the match is beyond chance.
fn best_pair(
    problem: &Problem,
    columns: &[usize],
    rows: &[u32],
    residuals: &[f64],
) -> Result<Option<[usize; 2]>> {
    let runtime = problem.runtime;
    let rows = &rows[..rows.len().min(FIRST_ROWS)];
    let mut residuals = residuals[..rows.len()].to_vec();
    standardize(&mut residuals);
    let ranks = runtime.flat_map_chunks(columns.len(), RANKED_PER_CHUNK, |range| {
        columns[range].iter().flat_map(|&column| coarse_ranks(problem, column, rows)).collect()
    })?;
    let ranks = MatRef::from_column_major_slice(&ranks, rows.len(), columns.len());
    let best_of_chunks = runtime
        .map_chunks(columns.len(), PAIRED_PER_CHUNK, |seconds| best_match(ranks, &residuals, seconds))?;
    let best = best_of_chunks.into_iter().flatten().max_by(|a, b| a.size.total_cmp(&b.size));
    // The largest of about d² normal deviates is near √(2 ln d²).
    let chance_z = 2.0 * (columns.len() as f64).ln().sqrt();
    let is_beyond_chance = |best: &ProductMatch| best.size / (rows.len() as f64).sqrt() > chance_z;
    Ok(best.filter(is_beyond_chance).map(|best| best.pair.map(|position| columns[position])))
}

/// Returns the numbers of a column's bins at the `rows`, standardised and clipped.
fn coarse_ranks(problem: &Problem, column: usize, rows: &[u32]) -> impl Iterator<Item = f32> + use<> {
    let values = problem.covariates.values(column, rows);
    let binning = Binning::new(&values, problem.covariates.levels(column));
    let mut ranks: Vec<f64> = values.iter().map(|&value| binning.bin(value) as f64).collect();
    standardize(&mut ranks);
    ranks.into_iter().map(|rank| rank.clamp(-LARGEST_RANK, LARGEST_RANK) as f32)
}

/// Returns the best pair whose second column of `ranks` is among the `seconds`, and whose first is any earlier column.
fn best_match(ranks: MatRef<f32>, residuals: &[f64], seconds: Range<usize>) -> Option<ProductMatch> {
    let weighted = Mat::from_fn(residuals.len(), seconds.len(), |row, at| {
        ranks[(row, seconds.start + at)] * residuals[row] as f32
    });
    let mut sums = Mat::zeros(seconds.end, seconds.len());
    multiply(sums.as_mut(), ranks.subcols(0, seconds.end).transpose(), weighted.as_ref());
    let pairs = seconds.clone().flat_map(|second| (0..second).map(move |first| [first, second]));
    let matches = pairs.map(|[first, second]| ProductMatch {
        pair: [first, second],
        size: f64::from(sums[(first, second - seconds.start)]).abs(),
    });
    matches.max_by(|a, b| a.size.total_cmp(&b.size))
}
