//! Escapes from local optima of the unpenalised likelihood.
//!
//! At a relevance of zero the gradient sees only a covariate's linear effect. One that acts through a bend or an
//! interaction then stays switched off, though a finite relevance would be far likelier.

use super::{Bridge, Effort, Fitted};
use crate::likelihood::DenseBlocks;
use crate::model::budget::BLOCK_ROWS;
use crate::model::{Conditioning, Model, Objective, Term};
use crate::support::points::all_rows;
use crate::support::random::Random;
use crate::support::runtime::Result;

/// A term is off below this share of the largest squared relevance.
const OFF_SHARE: f64 = 1e-5;

/// The shares of the largest squared relevance at which such a term is tried.
const PROBED_SHARES: [f64; 4] = [1e-3, 1e-2, 0.1, 1.0];
const PROBED_SUMMANDS: usize = 2 * BLOCK_ROWS;

/// A probe is followed if it gains this much log-likelihood, and its optimum is kept on the same terms.
const LEAST_GAIN: f64 = 0.5;
const MOST_REVIVALS: usize = 4;

/// A step on the exact likelihood costs the cube of the rows for each term. Up to this much, several starts are cheap.
const EXACT_WORK: f64 = 5e8;

/// The nugget of a fresh start. A large one would take up the weak covariates' effects, and let them fade.
const FRESH_NUGGET: f64 = 1e-4;

/// Whether the exact likelihood of a `model` is cheap enough for [`best_of_starts`].
pub(crate) fn affords_starts(objective: &Objective, model: &Model) -> bool {
    (objective.sample.len() as f64).powi(3) * model.terms.len().max(8) as f64 <= EXACT_WORK
}

/// The better optimum of the exact likelihood, from the `model` and from equal relevances.
pub(crate) fn best_of_starts(objective: &Objective, model: &Model, random: &mut Random) -> Result<Fitted> {
    let mut fresh = model.clone();
    let level = (model.terms.len() as f64).recip();
    fresh.terms.iter_mut().filter(|term| !term.fixed).for_each(|term| term.squared_relevance = level);
    if !objective.settings.fixes_nugget() {
        fresh.nugget = FRESH_NUGGET;
    }
    let (first, second) = rayon::join(|| exactly(objective, model), || exactly(objective, &fresh));
    let (first, second) = (first?, second?);
    with_revived_terms(
        objective,
        if second.value > first.value + LEAST_GAIN { second } else { first },
        random,
    )
}

/// The optimum of the exact likelihood that is nearest to the `start`.
pub(crate) fn exactly(objective: &Objective, start: &Model) -> Result<Fitted> {
    let all = Conditioning::Dense(DenseBlocks::new([all_rows(objective.sample.len())]));
    Fitted::on(objective, all, start, &Bridge::default(), effort(objective))
}

fn effort(objective: &Objective) -> Effort {
    Effort { steps: objective.settings.max_iter, tolerance: 0.02 }
}

/// Switches terms on again while that leads to a better optimum.
pub(crate) fn with_revived_terms(
    objective: &Objective,
    mut fitted: Fitted,
    random: &mut Random,
) -> Result<Fitted> {
    for _ in 0..MOST_REVIVALS {
        let Some(start) = best_probe(objective, &fitted, random)? else { break };
        let found = Fitted::on(
            objective,
            fitted.conditioning.clone(),
            &start,
            &Bridge::default(),
            effort(objective),
        )?;
        if found.value < fitted.value + LEAST_GAIN {
            break;
        }
        fitted = found;
    }
    Ok(fitted)
}

/// The model with one term switched on that gains most, if any gains.
fn best_probe(objective: &Objective, fitted: &Fitted, random: &mut Random) -> Result<Option<Model>> {
    let model = &fitted.model;
    let largest = model.terms.iter().map(|term| term.squared_relevance).fold(0.0, f64::max);
    let is_off = |term: &Term| !term.fixed && term.squared_relevance < OFF_SHARE * largest;
    if !model.terms.iter().any(is_off) {
        return Ok(None);
    }
    let summands = fitted.conditioning.thinned(PROBED_SUMMANDS, usize::MAX, random);
    let loglik = |model: &Model| {
        objective.value(model, &summands, objective.variance(model)).map(|found| found.loglik)
    };
    let mut best = (loglik(model)? + LEAST_GAIN, None);
    for at in (0..model.terms.len()).filter(|&at| is_off(&model.terms[at])) {
        for share in PROBED_SHARES {
            let mut probe = model.clone();
            probe.terms[at].squared_relevance = (share * largest).min(probe.terms[at].ceiling());
            let value = loglik(&probe)?;
            if value > best.0 {
                best = (value, Some(probe));
            }
        }
    }
    Ok(best.1)
}
