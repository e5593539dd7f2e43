//! The screen for covariates of equal strength that hide each other: each is noise to the others' tests,
//! but a linear model of them all is plain. And the test of such a model.

use rayon::prelude::*;

use super::screen::{Candidate, Screen};
use super::subsample::Subsample;
use crate::data::noise_at;
use crate::model::{Model, Objective};
use crate::support::dense::Matrix;
use crate::support::runtime::Result;
use crate::support::stats::{dot, mean_square, quick_dot, standardize};

/// Among this many leading candidates, the pursuit takes at most so many steps.
const POOL: usize = 600;
const STEPS: usize = 14;

/// Lines that one task takes.
const SHARED_LINES: usize = 64;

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
    let mut lines = subsample.problem.runtime.flat_map_chunks(columns.len(), SHARED_LINES, |range| {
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
        let removed =
            |line: &Vec<f64>| quick_dot(line, &residuals).powi(2) / quick_dot(line, line).max(1e-6 * n);
        let next = if step < chosen.len() {
            Some(step)
        } else {
            let sizes: Vec<f64> = lines.par_iter().with_min_len(SHARED_LINES).map(removed).collect();
            sizes.into_iter().enumerate().max_by(|a, b| a.1.total_cmp(&b.1)).map(|best| best.0)
        };
        let Some(next) = next else { break };
        if step >= chosen.len() {
            total -=
                0.5 * n * (1.0 - removed(&lines[next]) / quick_dot(&residuals, &residuals)).max(1e-12).ln()
                    + PROMISING_SHARE * price;
            taken.push(columns[next]);
            if total > best.0 {
                best = (total, taken.len());
            }
        }
        let line = lines[next].clone();
        let size = quick_dot(&line, &line).max(1e-6 * n);
        let project_out = |other: &mut Vec<f64>| {
            let slope = quick_dot(&line, other) / size;
            other.iter_mut().zip(&line).for_each(|(value, line)| *value -= slope * line);
        };
        project_out(&mut residuals);
        lines.par_iter_mut().with_min_len(SHARED_LINES).for_each(project_out);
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

/// Each term's gain in log-likelihood as a line beside the others, if lines reach the process's `loglik`.
/// The process has then found no curve, and only loses power by looking for one.
pub(super) fn gains_as_lines(objective: &Objective, model: &Model, loglik: f64) -> Option<Vec<f64>> {
    let (sample, points, terms) = (objective.sample, &objective.points, model.terms.len());
    let (n, size) = (sample.len(), terms + sample.data.dim() - 1);
    let has_factor = model.terms.iter().any(|term| term.levels.is_some_and(|levels| levels > 2));
    if has_factor || sample.groups.is_some() || !sample.is_gaussian() || n < 5 * size {
        return None;
    }
    let weighted = |value: &dyn Fn(usize) -> f64| {
        (0..n).map(|row| value(row) / noise_at(&sample.noise, row).sqrt()).collect::<Vec<f64>>()
    };
    let column = |at: usize| {
        weighted(&|row| if at < terms { points.row(row)[at] } else { sample.data.row(row)[at - terms + 1] })
    };
    let (columns, response): (Vec<Vec<f64>>, _) =
        ((0..size).map(column).collect(), weighted(&|row| sample.data.row(row)[0]));
    let inverse = Matrix::from_fn(size, |a, b| quick_dot(&columns[a], &columns[b])).inverse();
    let combined = |weights: &[f64]| {
        (0..n)
            .map(|row| columns.iter().zip(weights).map(|(column, weight)| column[row] * weight).sum())
            .collect::<Vec<f64>>()
    };
    let sums: Vec<f64> = columns.iter().map(|column| dot(column, &response)).collect();
    let slopes: Vec<f64> = inverse.chunks_exact(size).map(|row| dot(row, &sums)).collect();
    let residuals: Vec<f64> = response.iter().zip(combined(&slopes)).map(|(y, fit)| y - fit).collect();
    let (variance, log_noise) =
        (mean_square(&residuals), sample.noise.iter().map(|noise| noise.ln()).sum::<f64>());
    let gain = |(at, row): (usize, &[f64])| {
        // Of the plain variance and the sandwich the larger, so that a few rows cannot carry a slope.
        let sandwich: f64 =
            combined(row).iter().zip(&residuals).map(|(pull, residual)| (pull * residual).powi(2)).sum();
        let squared_t = slopes[at].powi(2) / sandwich.max(variance * row[at]);
        0.5 * (n - size) as f64 * (squared_t / n as f64).ln_1p()
    };
    let own = -0.5 * (n as f64 * (1.0 + (std::f64::consts::TAU * variance).ln()) + log_noise);
    (own > loglik).then(|| inverse.chunks_exact(size).take(terms).enumerate().map(gain).collect())
}
