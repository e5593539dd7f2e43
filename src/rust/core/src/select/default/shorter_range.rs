//! A second start for the final fit, for a model that has taken a fast signal for noise.
//!
//! A covariate may carry both a slow trend and a fast cycle. The likelihood can then have a local optimum at a long
//! range, where the cycle counts as noise. The errors give that away, as they are autocorrelated along the covariate.

use super::autocorrelation::{WINDOW_ROWS, autocorrelation, central_window};
use super::bins::clipped;
use crate::geometry::NONE;
use crate::model::{Model, Objective};
use crate::support::random::scattered;
use crate::support::runtime::Result;

/// The errors' autocorrelation must have a z-score above this value.
const LEAST_Z: f64 = 4.0;

/// A second start must multiply a squared relevance by more than this factor, and so more than halve the range.
const LEAST_RISE: f64 = 4.0;

/// The errors are those of predictions from a sample of this many rows, with at most this many neighbours.
const PREDICTING_ROWS: usize = 4 * WINDOW_ROWS;
const MOST_NEIGHBORS: usize = 31;

/// A shorter range that the errors suggest for one term.
struct ShorterRange {
    term: usize,
    squared_relevance: f64,
    z: f64,
}

/// Returns the `model` with a much shorter range for the term along which its errors are most clearly autocorrelated,
/// and with the nugget back at its starting value. Returns `None` if there is no such term, or if the nugget is fixed.
/// `m` is the fit's number of neighbours.
pub(super) fn start_at_shorter_range(
    objective: &Objective,
    model: &Model,
    m: usize,
) -> Result<Option<Model>> {
    let is_free_number = |&term: &usize| model.terms[term].levels.is_none() && !model.terms[term].fixed;
    let terms: Vec<usize> = (0..model.terms.len()).filter(is_free_number).collect();
    let windows: Vec<Vec<u32>> =
        terms.iter().map(|&term| central_window(&objective.points.column(term))).collect();
    let mut targets = windows.concat();
    targets.sort_unstable();
    targets.dedup();
    if targets.is_empty() || objective.holds_nugget {
        return Ok(None);
    }
    let errors = clipped(&errors_from_sparse_sample(objective, model, &targets, m)?);
    let test = |(&term, window): (&usize, &Vec<u32>)| {
        let residuals =
            window.iter().map(|row| errors[targets.partition_point(|other| other < row)]).collect();
        let values: Vec<f64> = window.iter().map(|&row| objective.points.row(row as usize)[term]).collect();
        let found = autocorrelation(&values, residuals, LEAST_Z)?;
        let squared_relevance = (model.kernel.half_distance() / found.half_distance).powi(2);
        let is_much_shorter = squared_relevance > LEAST_RISE * model.terms[term].squared_relevance;
        is_much_shorter.then_some(ShorterRange { term, squared_relevance, z: found.z })
    };
    let clearest = terms.iter().zip(&windows).filter_map(test).max_by(|a, b| a.z.total_cmp(&b.z));
    Ok(clearest.map(|shorter| {
        let mut start = Model { nugget: objective.settings.conventions.nugget, ..model.clone() };
        start.terms[shorter.term].squared_relevance = shorter.squared_relevance;
        start
    }))
}

/// Returns the errors of the `targets` when each is predicted from an evenly spread sample of the rows. The nearest of
/// all the rows would explain a fast signal away.
fn errors_from_sparse_sample(
    objective: &Objective,
    model: &Model,
    targets: &[u32],
    m: usize,
) -> Result<Vec<f64>> {
    let known = scattered(objective.sample.len(), PREDICTING_ROWS);
    let rows = [&known[..], targets].concat();
    let sample = objective.sample.subset(&rows);
    let sparse = Objective { sample: &sample, points: objective.points.select(&rows), ..*objective };
    let places_of_targets: Vec<u32> = (known.len() as u32..rows.len() as u32).collect();
    let mut blocks = sparse.leave_out(model, known.len(), &places_of_targets, m.min(MOST_NEIGHBORS))?;
    // A target may also be among the known rows, and must not predict itself.
    for (neighbors, target) in blocks.neighbors.chunks_exact_mut(blocks.m.max(1)).zip(targets) {
        for neighbor in neighbors {
            if known.get(*neighbor as usize) == Some(target) {
                *neighbor = NONE;
            }
        }
    }
    let (errors, _) = sparse.errors(model, &blocks)?;
    Ok(errors)
}
