//! Completes the search's selection for a response without noise, such as the output of a computer experiment.
//!
//! The search counts whatever its columns leave as noise, and with few rows its tests may find nothing more. Here there
//! is no noise, so what is left must come from further columns or from shorter ranges. The exact likelihood with a
//! fixed nugget decides between the two: the screen's leading columns all enter, and leave by backward elimination.

use super::candidate::distinct_terms;
use super::screen::Screen;
use super::stage::Stage;
use crate::data::Sample;
use crate::model::budget::BLOCK_ROWS;
use crate::model::{Model, Problem, Settings, Term};
use crate::optimize::{Fitted, best_of_starts, exactly};
use crate::support::random::Random;
use crate::support::runtime::Result;

/// At most this many unchosen columns are tried together, and at most one for each `ROWS_PER_OFFER` rows.
const MOST_OFFERED: usize = 24;
const ROWS_PER_OFFER: usize = 3;

/// A model whose noise is below this share of the response's variance has left nothing to explain.
const NEXT_TO_NO_NOISE: f64 = 1e-5;

/// Noise below this share of the response's variance may merely make up for a kernel that is too smooth.
const SLIGHT_NOISE: f64 = 1e-3;

/// Returns the `model` that the search found on the `stage`, with at most `room` further columns. The exact likelihood
/// uses the first [`BLOCK_ROWS`] observations in `train`.
pub(super) fn completed_without_noise(
    stage: &Stage,
    model: &Model,
    train: &[u32],
    room: usize,
    random: &mut Random,
) -> Result<Model> {
    let is_explained = model.variance * model.nugget < NEXT_TO_NO_NOISE && stage.len() > BLOCK_ROWS;
    let most_offered = room.min(MOST_OFFERED).min((stage.len() / ROWS_PER_OFFER).max(1));
    if is_explained || most_offered == 0 {
        return Ok(model.clone());
    }
    let screen = Screen::new(stage, model, random)?;
    let offered = distinct_terms(stage, model, &screen.candidates, most_offered);
    if offered.is_empty() {
        return Ok(model.clone());
    }

    // Outside a search, the nugget of an exact response is fixed.
    let settings = &Settings { frees_exact_nugget: false, ..stage.problem.settings.clone() };
    let noiseless = &Problem { settings, ..*stage.problem };
    let sample = &noiseless.sample.subset(&train[..train.len().min(BLOCK_ROWS)]);
    let start = Model { nugget: settings.held_nugget(), ..noiseless.extend(model, offered) };
    let mut with_offers = best_of_starts(&noiseless.objective(sample, &start), &start, random)?;
    with_offers.model.terms.retain(|term| term.squared_relevance > 0.0 || model.has(term.column));
    if with_offers.model.terms.is_empty() {
        // A response without noise must depend on some column, so the screen's best is taken.
        return Ok(noiseless.extend(model, start.terms.into_iter().take(1)));
    }

    let best = eliminate_backward(stage, noiseless, sample, model, with_offers)?.pruned();
    let adds_nothing = best.columns().iter().all(|&column| model.has(column));
    Ok(if adds_nothing { model.clone() } else { best })
}

/// Removes from the model `with_offers` each column beyond the `searched` model's that gains less log-likelihood than
/// the best of all the candidates would by chance. The least relevant column is tried first.
fn eliminate_backward(
    stage: &Stage,
    noiseless: &Problem,
    sample: &Sample,
    searched: &Model,
    with_offers: Fitted,
) -> Result<Model> {
    let Fitted { model: mut best, value: mut best_loglik, .. } = with_offers;
    let needed_gain = 0.5 * stage.chance_z().powi(2);
    let mut added: Vec<Term> = best.terms.iter().filter(|term| !searched.has(term.column)).cloned().collect();
    added.sort_by(|a, b| a.squared_relevance.total_cmp(&b.squared_relevance));
    for column in added.iter().map(|term| term.column) {
        let mut without = best.clone();
        without.terms.retain(|term| term.column != column);
        if without.terms.iter().all(|term| term.squared_relevance == 0.0) {
            continue;
        }
        let reduced = exactly(&noiseless.objective(sample, &without), &without)?;
        // An irrelevant column of very long range can act as a slight nugget. So the column must also beat the reduced
        // model with a slight nugget, which the search's own settings leave free.
        let noisy_start =
            Model { nugget: NEXT_TO_NO_NOISE / reduced.model.variance, ..reduced.model.clone() };
        let noisy = exactly(&stage.problem.objective(sample, &without), &noisy_start)?;
        let is_slight = noisy.model.variance * noisy.model.nugget < SLIGHT_NOISE;
        let loglik_without = if is_slight { noisy.value.max(reduced.value) } else { reduced.value };
        if loglik_without > best_loglik - needed_gain {
            best = reduced.model;
            best_loglik = loglik_without;
        }
    }
    Ok(best)
}
