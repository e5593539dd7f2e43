//! Completes a selection for a response without noise.
//!
//! The search counts what its columns leave as noise, and few runs may show nothing else. Here there is none, so what is
//! left must come from further columns or from shorter ranges. The likelihood without noise decides between those.

use super::proposers::Candidate;
use super::screen::Screen;
use super::stage::Stage;
use crate::model::budget::BLOCK_ROWS;
use crate::model::{Model, Problem, Settings};
use crate::optimize::{Fitted, best_of_starts, exactly};
use crate::support::random::Random;
use crate::support::runtime::Result;

/// At most so many unchosen columns are tried together, and at most one for every few rows.
const MOST_OFFERED: usize = 24;
const ROWS_A_COLUMN: usize = 3;

/// A model whose noise is below this share of the response's variance has left nothing to explain.
const NEXT_TO_NO_NOISE: f64 = 1e-5;

/// Noise below this share may only make up for a kernel that is too smooth.
const SLIGHT_NOISE: f64 = 1e-3;

/// The `model` that a search has found on this `stage`, with at most `room` further columns. It is never empty.
pub(super) fn completed(
    stage: &Stage,
    model: &Model,
    (train, room): (&[u32], usize),
    random: &mut Random,
) -> Result<Model> {
    let is_done = model.variance * model.nugget < NEXT_TO_NO_NOISE && stage.len() > BLOCK_ROWS;
    let most = room.min(MOST_OFFERED).min((stage.len() / ROWS_A_COLUMN).max(1));
    if is_done || most == 0 {
        return Ok(model.clone());
    }
    let offered =
        Candidate::distinct_terms(stage, model, &Screen::new(stage, model, random)?.candidates, most);
    if offered.is_empty() {
        return Ok(model.clone());
    }
    let settings = &Settings { is_searching: false, ..stage.problem.settings.clone() };
    let problem = &Problem { settings, ..*stage.problem };
    let sample = &problem.sample.subset(&train[..train.len().min(BLOCK_ROWS)]);
    let start = Model { nugget: settings.held_nugget(), ..problem.extend(model, offered) };
    let pruned = |fitted: Fitted| {
        let mut found = fitted.model;
        found.terms.retain(|term| term.squared_relevance > 0.0 || model.has(term.column));
        (found, fitted.value)
    };
    let (mut best, mut value) = pruned(best_of_starts(&problem.objective(sample, &start), &start, random)?);
    if best.terms.is_empty() {
        return Ok(problem.extend(model, start.terms.into_iter().take(1)));
    }

    // A new column must gain what the best of all the candidates would by chance. The weakest is asked first.
    let mut added: Vec<_> = best.terms.iter().filter(|term| !model.has(term.column)).cloned().collect();
    added.sort_by(|a, b| a.squared_relevance.total_cmp(&b.squared_relevance));
    for column in added.iter().map(|term| term.column) {
        let mut without = best.clone();
        without.terms.retain(|term| term.column != column);
        if without.terms.iter().all(|term| term.squared_relevance == 0.0) {
            continue;
        }
        let found = exactly(&problem.objective(sample, &without), &without)?;
        // An inert column of very long range can act as a slight nugget, so it must beat one too.
        let blurred = exactly(
            &stage.problem.objective(sample, &without),
            &Model { nugget: NEXT_TO_NO_NOISE / found.model.variance, ..found.model.clone() },
        )?;
        let is_slight = blurred.model.variance * blurred.model.nugget < SLIGHT_NOISE;
        let rival = if is_slight { blurred.value.max(found.value) } else { found.value };
        if rival > value - 0.5 * stage.chance().powi(2) {
            (best, value) = (found.model, rival);
        }
    }
    let best = best.pruned();
    Ok(if best.columns().iter().all(|&column| model.has(column)) { model.clone() } else { best })
}
