//! Finds copied records: rows that agree in the response and in the covariates more than chance allows.
//!
//! Taken for replicates they would show that there is no noise, and count their evidence twice.

use rayon::prelude::*;

use super::replicates::mix;
use super::{Covariates, Sample, pick};
use crate::support::points::all_rows;
use crate::support::runtime::{Result, Runtime};

/// A tie in the response is a copy if a row has less than this chance of one among its replicates.
const CHANCE_OF_TIE: f64 = 0.05;

/// All ties are copies if replicates disagree less than this share as often as chance would have it,
/// and chance would have it at least so many times.
const UNANIMITY: (f64, f64) = (0.1, 8.0);

/// The columns that were copied are told from so many pairs of rows, whose response occurs at most so often.
const COMPARED_PAIRS: usize = 1000;
const RARE_RESPONSE: usize = 30;

/// Each observation's first copy, which may be itself; `None` if nothing was copied.
pub fn find_copies(runtime: &Runtime, covariates: &Covariates, sample: &Sample) -> Result<Option<Vec<u32>>> {
    let mut by_response: Vec<(u64, u32)> = sample.outcomes.y.iter().map(|&y| mix(0, y)).zip(0..).collect();
    by_response.par_sort_unstable();
    let ties: Vec<&[(u64, u32)]> =
        by_response.chunk_by(|a, b| a.0 == b.0).filter(|tie| tie.len() > 1).collect();
    if ties.is_empty() {
        return Ok(None);
    }
    let mut shares = vec![0.0; sample.len()];
    for tie in &ties {
        tie.iter().for_each(|entry| shares[entry.1 as usize] = tie.len() as f64 / sample.len() as f64);
    }
    // Columns may have been added after the copying, so those that ties agree in come first.
    for columns in [copied_columns(runtime, covariates, sample, &ties)?, (0..covariates.width()).collect()] {
        if !columns.is_empty() {
            let found =
                label(&equal_rows(runtime, covariates, sample, &columns)?, &sample.outcomes.y, &shares);
            if found.is_some() {
                return Ok(found);
            }
        }
    }
    Ok(None)
}

/// The columns in which rows with the same rare response agree more often than other rows do.
fn copied_columns(
    runtime: &Runtime,
    covariates: &Covariates,
    sample: &Sample,
    ties: &[&[(u64, u32)]],
) -> Result<Vec<usize>> {
    let rare = ties.iter().filter(|tie| tie.len() <= RARE_RESPONSE).take(COMPARED_PAIRS);
    let rows = pick(&sample.rows, &rare.flat_map(|tie| [tie[0].1, tie[1].1]).collect::<Vec<u32>>());
    runtime.flat_map_chunks(covariates.width(), 256, |columns| {
        let is_copied = |&column: &usize| {
            let values = covariates.values(column, &rows);
            let agreeing = |from: usize| {
                values.get(from..).unwrap_or(&[]).chunks_exact(2).filter(|pair| pair[0] == pair[1]).count()
                    as f64
            };
            let (tied, unrelated) = (agreeing(0), agreeing(1));
            tied > unrelated + 2.0 + 4.0 * unrelated.sqrt()
        };
        columns.filter(is_copied).collect()
    })
}

/// The observations that equal another in these columns, sorted by a hash of their values.
fn equal_rows(
    runtime: &Runtime,
    covariates: &Covariates,
    sample: &Sample,
    mut columns: &[usize],
) -> Result<Vec<(u64, u32)>> {
    let mut left: Vec<(u64, u32)> = (0..sample.len() as u32).map(|at| (1, at)).collect();
    let mut count = 1;
    // Most rows differ within a few columns, and are not read again.
    while !columns.is_empty() && !left.is_empty() {
        left.par_sort_unstable_by_key(|entry| entry.1);
        let rows: Vec<u32> = left.iter().map(|entry| sample.rows[entry.1 as usize]).collect();
        let (now, later) = columns.split_at(count.min(columns.len()));
        for &column in now {
            runtime.check()?;
            left.iter_mut()
                .zip(covariates.values(column, &rows))
                .for_each(|(entry, value)| entry.0 = mix(entry.0, value));
        }
        left.par_sort_unstable();
        left = left.chunk_by(|a, b| a.0 == b.0).filter(|run| run.len() > 1).flatten().copied().collect();
        (columns, count) = (later, 2 * count);
    }
    Ok(left)
}

/// `shares` gives the share of all rows that have each row's response.
fn label(equal: &[(u64, u32)], y: &[f64], shares: &[f64]) -> Option<Vec<u32>> {
    let points = || equal.chunk_by(|a, b| a.0 == b.0);
    let response = |entry: &(u64, u32)| y[entry.1 as usize];
    let disagreeing =
        points().filter(|rows| rows.iter().any(|row| response(row) != response(&rows[0]))).count();
    let expected: f64 =
        points().map(|rows| 1.0 - shares[rows[0].1 as usize].powi(rows.len() as i32 - 1)).sum();
    let is_unanimous = expected >= UNANIMITY.1 && disagreeing as f64 <= UNANIMITY.0 * expected;
    let (mut labels, mut found) = (all_rows(y.len()), false);
    for rows in points() {
        let mut rows = rows.to_vec();
        rows.sort_by(|a, b| response(a).total_cmp(&response(b)));
        for tie in rows.chunk_by(|a, b| response(a) == response(b)).filter(|tie| tie.len() > 1) {
            if is_unanimous || (rows.len() - 1) as f64 * shares[tie[0].1 as usize] < CHANCE_OF_TIE {
                tie.iter().for_each(|entry| labels[entry.1 as usize] = tie[0].1);
                found = true;
            }
        }
    }
    found.then_some(labels)
}
