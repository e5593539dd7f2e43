//! The screen for covariates of equal strength that hide each other: each is noise to the others' tests,
//! but a linear model of them all is plain.

use super::screen::{Candidate, Screen};
use super::subsample::Subsample;
use crate::support::runtime::Result;
use crate::support::stats::{dot, standardize};

/// Among this many leading candidates, the pursuit takes at most so many steps.
const POOL: usize = 600;
const STEPS: usize = 14;

/// The set is proposed if each member gains this share of the price, on average. The tests come later.
const PROMISING_SHARE: f64 = 0.75;

/// Lines need a long range, as a share of a bold relevance.
const LINE_RELEVANCE: f64 = 0.15;

/// The columns that forward selection of lines takes, up to its best sum of gains less `price` for each.
pub(super) fn pursuit(
    subsample: &Subsample,
    chosen: &[usize],
    screen: &Screen,
    price: f64,
) -> Result<Vec<Candidate>> {
    let (rows, n) = (&subsample.sample.rows, subsample.sample.len() as f64);
    let pool = screen.candidates.iter().take(POOL).map(|candidate| candidate.column);
    let columns: Vec<usize> = chosen.iter().copied().chain(pool).collect();
    let mut lines = subsample.problem.runtime.flat_map_chunks(columns.len(), 64, |range| {
        let line = |&column: &usize| {
            let mut values = subsample.problem.covariates.values(column, rows);
            standardize(&mut values);
            values
        };
        columns[range].iter().map(line).collect()
    })?;
    let mut residuals = screen.residuals.clone();
    let (mut taken, mut total, mut best) = (Vec::new(), 0.0, (0.0, 0));
    for step in 0..(chosen.len() + STEPS).min(rows.len() / 5) {
        let removed = |line: &Vec<f64>| dot(line, &residuals).powi(2) / dot(line, line).max(1e-6 * n);
        let next = if step < chosen.len() {
            Some(step)
        } else {
            lines.iter().map(removed).enumerate().max_by(|a, b| a.1.total_cmp(&b.1)).map(|best| best.0)
        };
        let Some(next) = next else { break };
        if step >= chosen.len() {
            total -= 0.5 * n * (1.0 - removed(&lines[next]) / dot(&residuals, &residuals)).max(1e-12).ln()
                + PROMISING_SHARE * price;
            taken.push(columns[next]);
            if total > best.0 {
                best = (total, taken.len());
            }
        }
        let line = lines[next].clone();
        let size = dot(&line, &line).max(1e-6 * n);
        for other in lines.iter_mut().chain([&mut residuals]) {
            let slope = dot(&line, other) / size;
            other.iter_mut().zip(&line).for_each(|(value, line)| *value -= slope * line);
        }
        if total < best.0 - 2.0 * price {
            break;
        }
    }
    // One line alone is the other screens' business.
    taken.truncate(if best.1 > 1 { best.1 } else { 0 });
    let relevance = LINE_RELEVANCE * screen.boldness;
    Ok(taken
        .into_iter()
        .map(|column| Candidate { column, z: f64::INFINITY, relevance, by_size: false, is_fine: false })
        .collect())
}
