//! Proposes signal of very short range, as in a fast cycle, which bins and gradients average away.
//!
//! Along a covariate that carries such a signal, the residuals of adjacent rows are alike.

use super::bins::clipped;
use super::proposers::{CLEAR_MARGIN, Candidate, Proposer};
use super::screen::Screen;
use super::stage::Stage;
use crate::data::pick;
use crate::geometry::NONE;
use crate::model::{Model, Objective};
use crate::support::random::scattered;
use crate::support::runtime::Result;
use crate::support::stats::{Bulk, quick_dot, sort_key, sorted_sample, standardize};

/// The test takes a run of about this many rows from the middle of a covariate's values, which keeps
/// them as close together as they are in all the data.
const WINDOW: usize = 1024;

/// The rows with the central values, in the order of those.
fn window(values: &[f64]) -> Vec<u32> {
    let (low, high) = if values.len() <= WINDOW {
        (f64::MIN, f64::MAX)
    } else {
        let sorted = sorted_sample(values, (8 * values.len() / WINDOW).max(64));
        let half = (sorted.len() * WINDOW).div_ceil(2 * values.len()).min(sorted.len() / 2);
        (sorted[sorted.len() / 2 - half], sorted[(sorted.len() / 2 + half).min(sorted.len() - 1)])
    };
    if low == high {
        return Vec::new();
    }
    let inside = values.iter().zip(0..).filter(|entry| (low..=high).contains(entry.0));
    let mut entries: Vec<(i64, u32)> = inside.map(|(value, row)| (sort_key(value + 0.0), row)).collect();
    entries.sort_unstable_by_key(|entry| entry.0);
    // Ties are no evidence of a short range, and their order is arbitrary.
    entries.dedup_by_key(|entry| entry.0);
    entries.into_iter().take(2 * WINDOW).map(|entry| entry.1).collect()
}

/// For increasing `values`, if adjacent residuals are alike with a z-score above `least`: that, and the distance at
/// which half of the likeness is gone.
fn autocorrelation(values: &[f64], mut residuals: Vec<f64>, least: f64) -> Option<(f64, f64)> {
    let n = values.len();
    if n < 30 {
        return None;
    }
    standardize(&mut residuals);
    let at_lag = |lag: usize| quick_dot(&residuals[lag..], &residuals);
    let z = at_lag(1) / residuals.windows(2).map(|pair| (pair[0] * pair[1]).powi(2)).sum::<f64>().sqrt();
    (z > least).then(|| {
        let lag = (2..n / 4).find(|&lag| at_lag(lag) < 0.5 * at_lag(1)).unwrap_or(n / 4);
        let gaps: Vec<f64> = values.iter().zip(&values[lag..]).map(|(low, high)| high - low).collect();
        (z, Bulk::of(&gaps).median)
    })
}

/// The unchosen column along which adjacent errors are most clearly alike.
pub(super) struct FineScale;

impl Proposer for FineScale {
    fn propose(&self, stage: &Stage, screen: &Screen) -> Result<Vec<Vec<Candidate>>> {
        let (problem, model) = (stage.problem, &screen.model);
        let mut order: Vec<u32> = (0..stage.len() as u32).collect();
        order.sort_unstable_by_key(|&at| stage.rows()[at as usize]);
        let (rows, residuals) = (pick(stage.rows(), &order), pick(&screen.errors[0], &order));
        let test = |column: usize| {
            let values = problem.covariates.values(column, &rows);
            let window = window(&values);
            let least = screen.chance + CLEAR_MARGIN;
            let (z, distance) = autocorrelation(&pick(&values, &window), pick(&residuals, &window), least)?;
            let relevance = model.kernel.half_distance() * problem.term(column, 0.0).unit / distance;
            Some(Candidate { column, z, relevance, is_fine: true })
        };
        let is_open = |&column: &usize| problem.covariates.levels(column).is_none() && !model.has(column);
        let mut found: Vec<Candidate> =
            problem.runtime.flat_map_chunks(problem.covariates.width(), 16, |columns| {
                columns.filter(is_open).filter_map(test).collect()
            })?;
        found.sort_by(|a, b| b.z.total_cmp(&a.z));
        Ok(vec![found])
    }

    fn most(&self, _: usize) -> usize {
        1
    }

    fn guesses(&self) -> bool {
        false
    }
}

/// A second start, if the model has taken for noise what varies quickly along one of its own covariates.
pub(super) fn at_shorter_range(objective: &Objective, model: &Model, m: usize) -> Result<Option<Model>> {
    let is_open = |&axis: &usize| model.terms[axis].levels.is_none() && !model.terms[axis].fixed;
    let axes: Vec<usize> = (0..model.terms.len()).filter(is_open).collect();
    let windows: Vec<Vec<u32>> = axes.iter().map(|&axis| window(&objective.points.column(axis))).collect();
    let mut targets = windows.concat();
    targets.sort_unstable();
    targets.dedup();
    if targets.is_empty() || objective.settings.fixes_nugget() {
        return Ok(None);
    }
    // Near neighbours would explain the signal away, so each row is predicted from an even sample.
    let known = scattered(objective.sample.len(), 4 * WINDOW);
    let rows = [&known[..], &targets].concat();
    let sample = objective.sample.subset(&rows);
    let sparse = Objective { sample: &sample, points: objective.points.select(&rows), ..*objective };
    let places: Vec<u32> = (known.len() as u32..rows.len() as u32).collect();
    let mut blocks = sparse.leave_out(model, known.len(), &places, m.min(31))?;
    for (neighbors, &target) in blocks.neighbors.chunks_exact_mut(blocks.m.max(1)).zip(&targets) {
        neighbors.iter_mut().filter(|at| known.get(**at as usize) == Some(&target)).for_each(|at| *at = NONE);
    }
    let errors = clipped(&sparse.errors(model, &blocks)?.0);
    let test = |(&axis, window): (&usize, &Vec<u32>)| {
        let residuals =
            window.iter().map(|row| errors[targets.partition_point(|other| other < row)]).collect();
        let values: Vec<f64> = window.iter().map(|&row| objective.points.row(row as usize)[axis]).collect();
        let (z, distance) = autocorrelation(&values, residuals, 4.0)?;
        Some((z, axis, (model.kernel.half_distance() / distance).powi(2)))
    };
    let is_news =
        |&(_, axis, squared): &(f64, usize, f64)| squared > 4.0 * model.terms[axis].squared_relevance;
    let best = axes.iter().zip(&windows).filter_map(test).filter(is_news).max_by(|a, b| a.0.total_cmp(&b.0));
    Ok(best.map(|(_, axis, squared)| {
        let mut start = Model { nugget: objective.settings.conventions.nugget, ..model.clone() };
        start.terms[axis].squared_relevance = squared;
        start
    }))
}
