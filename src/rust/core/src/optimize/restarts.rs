//! Escapes from local optima of the unpenalised likelihood.
//!
//! At a relevance of zero the gradient sees only a covariate's linear effect. One that acts through a bend or an
//! interaction then stays switched off, though a finite relevance would be far likelier.

use super::{Bridge, Effort, Fitted, score};
use crate::likelihood::DenseBlocks;
use crate::model::budget::BLOCK_ROWS;
use crate::model::{Conditioning, LEAST_NUGGET, Model, Objective, Settings, Term};
use crate::support::points::all_rows;
use crate::support::random::Random;
use crate::support::runtime::Result;

/// The shares of the largest squared relevance at which a term is tried, if it has under a tenth of that.
const PROBED_SHARES: [f64; 4] = [1e-3, 1e-2, 0.1, 1.0];
const LEAST_LEAP: f64 = 10.0;

/// Only a term below this share is probed.
const OFF_SHARE: f64 = 1e-3;
const PROBED_SUMMANDS: usize = 2 * BLOCK_ROWS;

/// A probe is followed if it gains this much log-likelihood, and its optimum is kept on the same terms.
const LEAST_GAIN: f64 = 0.5;
const MOST_REVIVALS: usize = 4;

/// A step on the exact likelihood costs the cube of the rows for each term. The fresh starts share this much.
const EXACT_WORK: f64 = 5e8;

/// The sum of the squared relevances at each fresh start.
const FRESH_LEVELS: [f64; 4] = [1.0, 9.0, 40.0, 0.1];

/// A fresh start first takes so many steps at a tiny nugget, in each of which a squared relevance keeps this share. A free
/// nugget would take up the effects that the start has not found yet, and a full step would switch their covariates off.
const FIRST_STEPS: usize = 8;
const KEPT_SHARE: f64 = 0.3;
const FRESH_NUGGET: f64 = 1e-8;

/// How many fresh starts of a `model` are cheap on the exact likelihood.
pub(crate) fn affordable_starts(objective: &Objective, model: &Model) -> usize {
    (EXACT_WORK / (objective.sample.len() as f64).powi(3) / model.terms.len().max(8) as f64) as usize
}

/// The best optimum of the exact likelihood, from the `model` and from equal relevances.
pub(crate) fn best_of_starts(objective: &Objective, model: &Model, random: &mut Random) -> Result<Fitted> {
    let count = affordable_starts(objective, model).clamp(1, FRESH_LEVELS.len());
    let optima = objective.runtime.map_chunks(1 + count, 1, |at| match at.start {
        0 => exactly(objective, model),
        start => exactly(objective, &fresh_start(objective, model, FRESH_LEVELS[start - 1])?),
    })?;
    let better =
        |best: Fitted, other: Fitted| if other.value > best.value + LEAST_GAIN { other } else { best };
    let best = optima.into_iter().collect::<Result<Vec<_>>>()?.into_iter().reduce(better);
    with_revived_terms(objective, best.expect("the model itself is a start"), random)
}

fn fresh_start(objective: &Objective, model: &Model, level: f64) -> Result<Model> {
    let mut fresh = model.clone();
    let each = level / model.terms.len() as f64;
    fresh.terms.iter_mut().filter(|term| !term.fixed).for_each(|term| term.squared_relevance = each);
    if !objective.settings.fixes_nugget() {
        fresh.nugget = FRESH_NUGGET;
    }
    let settings = &Settings { is_exact: true, is_searching: false, ..objective.settings.clone() };
    let (held, all) = (Objective { settings, ..objective.clone() }, whole(objective));
    for _ in 0..FIRST_STEPS {
        let mut next =
            score(&held, &all, &fresh, &Bridge::default(), Effort { steps: 1, tolerance: 0.3 })?.model;
        for (term, before) in next.terms.iter_mut().zip(&fresh.terms) {
            term.squared_relevance = term.squared_relevance.max(KEPT_SHARE * before.squared_relevance);
        }
        fresh = next;
    }
    Ok(score(&held, &all, &fresh, &Bridge::default(), Effort { steps: 2 * FIRST_STEPS, tolerance: 0.3 })?
        .model)
}

fn whole(objective: &Objective) -> Conditioning {
    Conditioning::Dense(DenseBlocks::new([all_rows(objective.sample.len())]))
}

/// The optimum of the exact likelihood that is nearest to the `start`.
pub(crate) fn exactly(objective: &Objective, start: &Model) -> Result<Fitted> {
    Fitted::on(objective, whole(objective), start, &Bridge::default(), effort(objective))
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
    // The nugget has taken up the effect that a term was switched off from, and may have to give it back.
    let nugget_factors: &[f64] = if objective.settings.fixes_nugget() { &[1.0] } else { &[1.0, 0.05] };
    let mut best = (loglik(model)? + LEAST_GAIN, None);
    for at in (0..model.terms.len()).filter(|&at| is_off(&model.terms[at])) {
        let least = LEAST_LEAP * model.terms[at].squared_relevance / largest;
        for share in PROBED_SHARES.into_iter().filter(|&share| share > least) {
            for factor in nugget_factors {
                let mut probe = Model {
                    nugget: (factor * model.nugget).max(LEAST_NUGGET.min(model.nugget)),
                    ..model.clone()
                };
                probe.terms[at].squared_relevance = (share * largest).min(probe.terms[at].ceiling());
                let value = loglik(&probe)?;
                if value > best.0 {
                    best = (value, Some(probe));
                }
            }
        }
    }
    Ok(best.1)
}
