//! Escapes from local optima of the stationary model's unpenalised likelihood.
//!
//! At a relevance of zero, the gradient sees only a covariate's linear effect. A covariate that acts through a bend or
//! an interaction then stays switched off, although a positive relevance would be far likelier. There are two remedies.
//!
//! - A *fresh start* fits the model again from equal relevances. It uses the exact likelihood, so it needs few rows.
//! - A *revival* evaluates the likelihood with each switched-off covariate at a few larger relevances, called *probes*,
//!   and fits again from the best probe.

use super::{Bridge, Effort, Fitted, fisher_scoring};
use crate::likelihood::DenseBlocks;
use crate::model::budget::BLOCK_ROWS;
use crate::model::{Conditioning, LEAST_NUGGET, Model, Objective, Term};
use crate::support::points::all_rows;
use crate::support::random::Random;
use crate::support::runtime::Result;

/// A term counts as switched off if its squared relevance is under this share of the model's largest.
const OFF_SHARE: f64 = 1e-3;

/// A switched-off term is probed at these shares of the model's largest squared relevance.
const PROBED_SHARES: [f64; 4] = [1e-3, 1e-2, 0.1, 1.0];

/// A probe is skipped unless it multiplies the term's squared relevance by more than this.
const LEAST_LEAP: f64 = 10.0;

/// Each probe is also tried with the nugget multiplied by this factor. The nugget has absorbed the effect of the
/// switched-off term, and may have to give it back before the term can gain.
const PROBED_NUGGET_FACTOR: f64 = 0.05;

/// Probes are compared on the likelihood of about this many rows.
const PROBED_SUMMANDS: usize = 2 * BLOCK_ROWS;

/// The gain in log-likelihood that a probe needs to be followed, and that a new optimum needs to replace the old one.
const LEAST_GAIN: f64 = 0.5;

/// The most times that a model is fitted again from a probe.
const MOST_REVIVALS: usize = 4;

/// The work that all the fresh starts share. One start is counted as the cube of the rows times the number of terms.
const EXACT_WORK: f64 = 5e8;

/// A model with fewer terms is counted as having this many when its work is estimated.
const FEWEST_COUNTED_TERMS: usize = 8;

/// The sum of the squared relevances at each fresh start. If only some starts are affordable, the first ones are used.
const FRESH_LEVELS: [f64; 4] = [1.0, 9.0, 40.0, 0.1];

/// A fresh start holds the nugget at this value. A free nugget would absorb the effects that have not been found yet.
const FRESH_NUGGET: f64 = 1e-8;

/// A fresh start begins with this many cautious steps, since a full step would switch off the covariates whose effects
/// have not been found yet.
const CAUTIOUS_STEPS: usize = 8;

/// In a cautious step, each squared relevance keeps at least this share of its value.
const KEPT_SHARE: f64 = 0.3;

/// The tolerances, in log-likelihood, of the steps that prepare a fresh start and of a fit to an optimum.
const FRESH_TOLERANCE: f64 = 0.3;
const FINAL_TOLERANCE: f64 = 0.02;

/// The number of fresh starts of `model` that the allowed work pays for. It is zero if there are many rows.
pub(crate) fn affordable_starts(objective: &Objective, model: &Model) -> usize {
    (EXACT_WORK
        / (objective.sample.len() as f64).powi(3)
        / model.terms.len().max(FEWEST_COUNTED_TERMS) as f64) as usize
}

/// Maximises the exact likelihood from `model` and from at least one fresh start, and then revives terms of the best
/// optimum. A later start replaces an earlier one only if it is better by [`LEAST_GAIN`].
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

/// Gives the free terms equal squared relevances, each `level` over the number of terms, and then takes some steps with
/// the nugget held. The result is a start for a full fit.
fn fresh_start(objective: &Objective, model: &Model, level: f64) -> Result<Model> {
    let mut fresh = model.clone();
    let each = level / model.terms.len() as f64;
    fresh.terms.iter_mut().filter(|term| !term.fixed).for_each(|term| term.squared_relevance = each);
    if !objective.holds_nugget {
        fresh.nugget = FRESH_NUGGET;
    }
    let with_held_nugget = Objective { holds_nugget: true, ..objective.clone() };
    let summands = exact_conditioning(objective);
    let climb = |start: &Model, steps: usize| {
        let effort = Effort { steps, tolerance: FRESH_TOLERANCE };
        fisher_scoring(&with_held_nugget, &summands, start, &Bridge::default(), effort)
            .map(|optimum| optimum.model)
    };
    for _ in 0..CAUTIOUS_STEPS {
        let mut next = climb(&fresh, 1)?;
        for (term, before) in next.terms.iter_mut().zip(&fresh.terms) {
            term.squared_relevance = term.squared_relevance.max(KEPT_SHARE * before.squared_relevance);
        }
        fresh = next;
    }
    climb(&fresh, 2 * CAUTIOUS_STEPS)
}

/// One block of all the rows, which gives the exact likelihood.
fn exact_conditioning(objective: &Objective) -> Conditioning {
    Conditioning::Dense(DenseBlocks::new([all_rows(objective.sample.len())]))
}

/// Climbs the exact, unpenalised likelihood from `start` to a local optimum.
pub(crate) fn exactly(objective: &Objective, start: &Model) -> Result<Fitted> {
    Fitted::on(objective, exact_conditioning(objective), start, &Bridge::default(), full_effort(objective))
}

fn full_effort(objective: &Objective) -> Effort {
    Effort { steps: objective.settings.max_iter, tolerance: FINAL_TOLERANCE }
}

/// Switches terms on again, one at a time, for as long as fitting from the best probe leads to a better optimum.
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
            full_effort(objective),
        )?;
        if found.value < fitted.value + LEAST_GAIN {
            break;
        }
        fitted = found;
    }
    Ok(fitted)
}

/// The likeliest model that has one switched-off term at a larger relevance, if any gains more than [`LEAST_GAIN`].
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
    let nugget_factors: &[f64] = if objective.holds_nugget { &[1.0] } else { &[1.0, PROBED_NUGGET_FACTOR] };
    let mut best = None;
    let mut loglik_to_beat = loglik(model)? + LEAST_GAIN;
    for at in (0..model.terms.len()).filter(|&at| is_off(&model.terms[at])) {
        let least_share = LEAST_LEAP * model.terms[at].squared_relevance / largest;
        for share in PROBED_SHARES.into_iter().filter(|&share| share > least_share) {
            for factor in nugget_factors {
                let mut probe = Model {
                    nugget: (factor * model.nugget).max(LEAST_NUGGET.min(model.nugget)),
                    ..model.clone()
                };
                probe.terms[at].squared_relevance = (share * largest).min(probe.terms[at].ceiling());
                let value = loglik(&probe)?;
                if value > loglik_to_beat {
                    best = Some(probe);
                    loglik_to_beat = value;
                }
            }
        }
    }
    Ok(best)
}
