//! The path of penalties (Cao, Guinness, Genton and Katzfuss 2022), which is the outer loop of every selection.
//!
//! ```text
//! λ = n, doubled until the model is empty
//! repeat: halve λ, and select at λ, warm-started
//! stop when a newly selected covariate improves the held-out error too little, or another rule of `Stop` applies
//! ```
//!
//! Here n is the number of training rows. What "select at λ" means is up to the [`Procedure`].

use super::procedure::{LEAST_LAMBDA, Procedure, Selector, Split};
use super::rows::training_rows;
use super::steps::{Path, Step, Stop};
use crate::model::{Problem, Settings};
use crate::support::runtime::Result;

/// The held-out error has levelled off when a halving of the penalty leaves more than this share of it.
const LEVELLED_SHARE: f64 = 0.99;

/// A model counts as nearly empty while it leaves more than this share of the empty model's held-out error.
const NEARLY_EMPTY_SHARE: f64 = 0.8;

/// The doubling of the first penalty ends above this value, even if the model is not yet empty.
const MOST_LAMBDA: f64 = 1e15;

/// Selects at each of the caller's decreasing `lambdas`, or without them at penalties of its own choice.
/// The `held_out` observations are scored, and not fitted.
pub(crate) fn path(
    problem: &Problem,
    procedure: &dyn Procedure,
    held_out: &[u32],
    lambdas: Option<&[f64]>,
) -> Result<Path> {
    let mut random = problem.random();
    let train = training_rows(problem, held_out, &mut random);
    let first_lambda = train.len() as f64;
    let split = Split { train, held_out: held_out.to_vec() };
    let rules = PathRules { procedure, settings: problem.settings };
    procedure.with_selector(problem, split, random, &|selector| match lambdas {
        Some(lambdas) => walk_given_penalties(selector, lambdas),
        None => walk_halving_penalties(selector, &rules, first_lambda),
    })
}

/// Runs the loop in this file's header.
fn walk_halving_penalties(selector: &mut dyn Selector, rules: &PathRules, first_lambda: f64) -> Result<Path> {
    let mut steps = vec![raise_penalty_until_empty(selector, first_lambda)?];
    let stop = loop {
        if let Some(stop) = rules.reason_to_end(&steps, selector) {
            break stop;
        }
        let last = &steps[steps.len() - 1];
        let step = selector.select(last.lambda / 2.0)?;
        let improves_too_little = rules.improves_too_little(last, &step);
        steps.push(step);
        if improves_too_little {
            break Stop::SmallImprovement;
        }
    };
    let best = rules.best_step(&steps, stop);
    Ok(Path { steps, best, stop, unpenalized: selector.selection() })
}

/// Selects at every one of the `lambdas`. No stopping rule applies.
fn walk_given_penalties(selector: &mut dyn Selector, lambdas: &[f64]) -> Result<Path> {
    let steps = lambdas.iter().map(|&lambda| selector.select(lambda)).collect::<Result<Vec<_>>>()?;
    let best = lowest_score(&steps);
    Ok(Path { steps, best, stop: Stop::EndOfLambdas, unpenalized: selector.selection() })
}

/// Doubles `lambda` until only the covariates that must stay are selected, and returns that step.
fn raise_penalty_until_empty(selector: &mut dyn Selector, mut lambda: f64) -> Result<Step> {
    loop {
        let step = selector.select(lambda)?;
        if step.has_selected_nothing() || lambda > MOST_LAMBDA {
            return Ok(step);
        }
        selector.restart();
        lambda *= 2.0;
    }
}

/// Decides where a path of halving penalties ends, and which of its steps is best.
struct PathRules<'a> {
    procedure: &'a dyn Procedure,
    settings: &'a Settings,
}

impl PathRules<'_> {
    /// Returns the reason why no further step should follow the `steps`, if there is one.
    fn reason_to_end(&self, steps: &[Step], selector: &dyn Selector) -> Option<Stop> {
        let last = &steps[steps.len() - 1];
        let is_nearly_empty = last.has_selected_nothing() || last.score > NEARLY_EMPTY_SHARE * steps[0].score;
        let least_lambda = match self.procedure.least_lambda_while_empty() {
            Some(least) if is_nearly_empty => least,
            _ => LEAST_LAMBDA,
        };
        if last.model.terms.len() >= self.settings.max_selected {
            Some(Stop::MaxSelected)
        } else if selector.is_exhausted() && (has_levelled_off(steps) || last.lambda < LEAST_LAMBDA) {
            Some(Stop::NoEvidence)
        } else if last.lambda < least_lambda {
            Some(Stop::LeastLambda)
        } else {
            None
        }
    }

    /// Whether `step` adds a covariate to the `last` step without removing the share of the held-out error that the
    /// settings demand (1% in the paper).
    fn improves_too_little(&self, last: &Step, step: &Step) -> bool {
        let Some(least_share) = self.settings.min_improvement else { return false };
        let is_exempt = last.has_selected_nothing() && self.procedure.least_lambda_while_empty().is_some();
        !is_exempt && step.adds_covariate_to(last) && step.score > (1.0 - least_share) * last.score
    }

    /// Returns the index of the best step. A last step that improved too little stays on the path, but cannot be best.
    fn best_step(&self, steps: &[Step], stop: Stop) -> usize {
        let eligible = if stop == Stop::SmallImprovement { &steps[..steps.len() - 1] } else { steps };
        if self.procedure.trusts_last_step() { eligible.len() - 1 } else { lowest_score(eligible) }
    }
}

/// Whether the last halving of the penalty did little for the held-out error.
fn has_levelled_off(steps: &[Step]) -> bool {
    matches!(steps, [.., before, last] if last.score > LEVELLED_SHARE * before.score)
}

/// Returns the index of the first step with the lowest held-out error.
fn lowest_score(steps: &[Step]) -> usize {
    (0..steps.len()).min_by(|&a, &b| steps[a].score.total_cmp(&steps[b].score)).unwrap_or(0)
}
