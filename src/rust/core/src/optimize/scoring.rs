//! The default optimiser: Fisher scoring within bounds, on a fixed set of *summands*. A summand is one row's log
//! density given some earlier rows.
//!
//! It maximises the log-likelihood, less the penalty, plus the log prior of any `gp()` terms. The linear mean is
//! profiled out, and the process's variance usually is too. Like the published optimiser in `stochastic`, it steps to
//! the bounded minimum of a quadratic approximation, which `scoring_step` computes. But every step sees the same rows,
//! so the objective has no sampling noise and a few long steps are enough.
//!
//! This file has the outer loop: the test of convergence, the line search, and the length at which the next search
//! starts.

use super::scoring_step::ScoringStep;
use super::{Bridge, SUFFICIENT_GAIN};
use crate::likelihood::Evaluation;
use crate::model::{Conditioning, Model, Objective};
use crate::support::runtime::Result;

/// The line search multiplies the length of a rejected step by this factor.
const BACKTRACKING: f64 = 0.35;

/// The line search gives up when the length falls under this share of a full step.
const SHORTEST_LENGTH: f64 = 1e-3;

/// The limits on one run of the optimiser.
#[derive(Debug, Clone, Copy)]
pub(crate) struct Effort {
    /// The most steps. The settings' `max_iter` is a limit too.
    pub steps: usize,
    /// The run has converged when the next step promises no more than this gain in log-likelihood.
    pub tolerance: f64,
}

/// The model at which an optimiser stopped.
#[derive(Debug, Clone)]
pub(crate) struct Optimum {
    pub model: Model,
    /// The log-likelihood less the penalty, plus the log prior of any `gp()` terms.
    pub objective: f64,
    /// Whether the optimiser met its test of convergence, or found no step that gains, before it ran out of steps.
    pub converged: bool,
}

/// Maximises the penalised likelihood of the summands in `conditioning` by Fisher scoring, from `start`.
pub(crate) fn fisher_scoring(
    objective: &Objective,
    conditioning: &Conditioning,
    start: &Model,
    penalty: &Bridge,
    effort: Effort,
) -> Result<Optimum> {
    let evaluate = |mut model: Model| -> Result<(Optimum, Evaluation)> {
        let evaluation = objective.derivatives(&model, conditioning, objective.variance(&model))?;
        model.variance = evaluation.variance;
        model.beta = evaluation.beta.clone();
        let value = evaluation.loglik - penalty.value(&model) + model.log_prior_of_fields();
        Ok((Optimum { objective: value, model, converged: false }, evaluation))
    };
    let most_steps = effort.steps.min(objective.settings.max_iter);
    let (mut best, mut evaluation) = evaluate(start.clone())?;
    let mut length = 1.0;
    for steps_taken in 0.. {
        let step = ScoringStep::new(objective, &best.model, &evaluation, penalty);
        // A full step to a quadratic's optimum gains half of what the slope alone predicts.
        best.converged = best.model.is_linear() || step.slope <= 2.0 * effort.tolerance;
        if best.converged || steps_taken == most_steps {
            break;
        }
        // The line search shortens the step until it gains enough (Armijo's rule).
        let gain = loop {
            let (trial, at_trial) = evaluate(step.apply(&best.model, length))?;
            let gain = trial.objective - best.objective;
            if gain > SUFFICIENT_GAIN * length * step.slope {
                best = trial;
                evaluation = at_trial;
                break gain;
            }
            length *= BACKTRACKING;
            if length < SHORTEST_LENGTH || length * step.slope < effort.tolerance {
                // The objective is flat to within its rounding error or the tolerance.
                return Ok(Optimum { converged: true, ..best });
            }
        };
        length = next_length(length, gain, step.slope);
    }
    Ok(best)
}

/// The length at which the next line search starts, after a step of this `length` and `slope` achieved `gain`.
///
/// Where the model is wrong, the information misjudges the curvature, and a full step is too long or too short. If a
/// step realised the share ρ of the gain that its slope predicted, a parabola through that result peaks at
/// length / (2(1 - ρ)).
fn next_length(length: f64, gain: f64, slope: f64) -> f64 {
    /// Keeping 1 - ρ at least this large lets the length at most double.
    const LEAST_SHORTFALL: f64 = 0.25;
    const SHORTEST_START: f64 = 0.1;
    const LONGEST_START: f64 = 3.0;
    /// A length in this range is rounded to a full step.
    const NEARLY_FULL: std::ops::Range<f64> = 0.75..1.4;

    let realised = gain / (length * slope);
    let peak = (length * 0.5 / (1.0 - realised).max(LEAST_SHORTFALL)).clamp(SHORTEST_START, LONGEST_START);
    if NEARLY_FULL.contains(&peak) { 1.0 } else { peak }
}
