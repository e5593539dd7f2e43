//! Proposes the covariates of a linear model. Those of equal strength hide each other: each is noise to the others'
//! tests, but a model of them all is plain.

use rayon::prelude::*;

use super::evidence::Evidence;
use super::proposers::{Candidate, GENTLE_SHARE, Proposer};
use super::screen::{RANKED_COLUMNS, Screen};
use super::stage::Stage;
use crate::support::runtime::Result;
use crate::support::stats::{quick_dot, standardize};

/// The most lines in a set.
const STEPS: usize = 14;

pub(super) struct LineProposer;

impl Proposer for LineProposer {
    fn propose(&self, stage: &Stage, screen: &Screen) -> Result<Vec<Vec<Candidate>>> {
        Ok(vec![pursuit(stage, screen)?])
    }
}

/// The columns that forward selection of lines takes, up to its best sum of gains less most of what each needs.
fn pursuit(stage: &Stage, screen: &Screen) -> Result<Vec<Candidate>> {
    let (rows, n, chosen) = (stage.rows(), stage.len() as f64, screen.model.columns());
    let price = 0.75 * Evidence::new(stage).needed_of_line();
    let pool = screen.candidates.iter().take(RANKED_COLUMNS / 3).map(|candidate| candidate.column);
    let columns: Vec<usize> = chosen.iter().copied().chain(pool).collect();
    let mut lines = stage.problem.runtime.flat_map_chunks(columns.len(), 64, |range| {
        let line = |&column: &usize| {
            let mut values = stage.problem.covariates.values(column, rows);
            standardize(&mut values);
            values
        };
        columns[range].iter().map(line).collect()
    })?;
    let mut residuals = screen.scores[0].clone();
    let (mut taken, mut total, mut best) = (Vec::new(), 0.0, (0.0, 0));
    for step in 0..(chosen.len() + STEPS).min(rows.len() / 5) {
        let removed =
            |line: &Vec<f64>| quick_dot(line, &residuals).powi(2) / quick_dot(line, line).max(1e-6 * n);
        let next = if step < chosen.len() {
            Some(step)
        } else {
            let sizes: Vec<f64> = lines.par_iter().with_min_len(64).map(removed).collect();
            sizes.into_iter().enumerate().max_by(|a, b| a.1.total_cmp(&b.1)).map(|best| best.0)
        };
        let Some(next) = next else { break };
        if step >= chosen.len() {
            total -=
                0.5 * n * (1.0 - removed(&lines[next]) / quick_dot(&residuals, &residuals)).max(1e-12).ln()
                    + price;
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
        lines.par_iter_mut().with_min_len(64).for_each(project_out);
        if total < best.0 - 3.0 * price {
            break;
        }
    }
    taken.truncate(best.1);
    Ok(taken
        .into_iter()
        .map(|column| Candidate::new(column, f64::INFINITY, GENTLE_SHARE * screen.full_relevance))
        .collect())
}
