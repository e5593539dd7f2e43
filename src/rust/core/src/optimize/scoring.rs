//! QCCD with full Fisher-scoring steps on a fixed set of summands, the variance profiled out.

use super::{Bridge, SUFFICIENT_GAIN, ccd};
use crate::data::Grouping;
use crate::likelihood::{Evaluation, FieldParameters};
use crate::model::{Conditioning, LEAST_NUGGET, MOST_NUGGET, Model, Objective, Scale};
use crate::support::dense::Matrix;
use crate::support::runtime::Result;
use crate::support::stats::dot;

/// A term of more weight than this shrinks step by step instead of leaving.
const WELL_DETERMINED: f64 = 4.0;

/// The longest step in the logarithm of a field's parameter.
const FIELD_STEP: f64 = 1.5;

/// When to stop: after this many steps, or when the next promises less than this gain.
#[derive(Debug, Clone, Copy)]
pub(crate) struct Effort {
    pub steps: usize,
    pub tolerance: f64,
}

#[derive(Debug, Clone)]
pub(crate) struct Optimum {
    pub model: Model,
    /// The log-likelihood less the penalty.
    pub objective: f64,
    pub converged: bool,
}

/// Maximises the penalised likelihood from `start`.
pub(crate) fn score(
    objective: &Objective,
    conditioning: &Conditioning,
    start: &Model,
    penalty: &Bridge,
    effort: Effort,
) -> Result<Optimum> {
    let evaluate = |mut model: Model| -> Result<(Optimum, Evaluation)> {
        let evaluation = objective.derivatives(&model, conditioning, objective.variance(&model))?;
        (model.variance, model.beta) = (evaluation.variance, evaluation.beta.clone());
        let objective = evaluation.loglik - penalty.value(&model) + model.log_prior_of_fields();
        Ok((Optimum { objective, model, converged: false }, evaluation))
    };
    let (mut best, mut evaluation) = evaluate(start.clone())?;
    let mut length = 1.0;
    for taken in 0.. {
        let step = ScoringStep::new(objective, &best.model, &evaluation, penalty);
        best.converged = best.model.is_linear() || step.slope <= 2.0 * effort.tolerance;
        if best.converged || taken == effort.steps.min(objective.settings.max_iter) {
            break;
        }
        let gain = loop {
            let (trial, at_trial) = evaluate(step.apply(&best.model, length))?;
            let gain = trial.objective - best.objective;
            if gain > SUFFICIENT_GAIN * length * step.slope {
                (best, evaluation) = (trial, at_trial);
                break gain;
            }
            length *= 0.35;
            if length < 1e-3 || length * step.slope < effort.tolerance {
                // The objective is flat to within its rounding error or the tolerance.
                return Ok(Optimum { converged: true, ..best });
            }
        };
        // Where the model is wrong, the information misjudges the curvature. The gain shows how far.
        let realised = gain / (length * step.slope);
        length = (length * 0.5 / (1.0 - realised).max(0.25)).clamp(0.1, 3.0);
        if (0.75..1.4).contains(&length) {
            length = 1.0;
        }
    }
    Ok(best)
}

/// The QCCD step in the squared relevances, the nugget, the random effects' variances and the fields' parameters.
struct ScoringStep {
    changes: Vec<f64>,
    /// Whether each term is headed for its floor.
    leaving: Vec<bool>,
    /// The objective's slope along the step.
    slope: f64,
}

impl ScoringStep {
    fn new(objective: &Objective, model: &Model, evaluation: &Evaluation, penalty: &Bridge) -> Self {
        let information = &evaluation.information;
        let mut descent: Vec<f64> = evaluation.gradient[1..].iter().map(|slope| -slope).collect();
        // How each parameter moves the variance.
        let tied = |j: usize| {
            if objective.scale == Scale::OfNoise && j == model.terms.len() {
                -model.nugget.powi(-2)
            } else {
                0.0
            }
        };
        descent[model.terms.len()] -= tied(model.terms.len()) * evaluation.gradient[0];
        let mut bounds = vec![(0.0, 0.0); descent.len()];
        for (index, term) in model.terms.iter().enumerate().filter(|(_, term)| !term.fixed) {
            if let Some(slope) = penalty.slope(model, index) {
                descent[index] += slope;
                let room = |bound: f64| bound - term.squared_relevance;
                bounds[index] = (room(term.floor()).min(0.0), room(term.ceiling()).max(0.0));
            }
        }
        for (index, (_, row, column)) in Grouping::entries(&objective.sample.groupings).enumerate() {
            if row == column {
                bounds[model.terms.len() + 1 + index] = (-3.0 * model.groups[index], f64::INFINITY);
            }
        }
        let mut prior_precisions = vec![0.0; descent.len()];
        for (index, (gap, precision)) in
            (model.terms.len() + 1 + model.groups.len()..).zip(model.field_priors())
        {
            descent[index] += precision * gap;
            (prior_precisions[index], bounds[index]) = (precision, (-FIELD_STEP, FIELD_STEP));
        }
        if !objective.settings.fixes_nugget() && !model.terms.is_empty() {
            let room = |bound: f64| model.nugget * (bound / model.nugget).ln().clamp(-3.0, 20.0);
            bounds[model.terms.len()] = (room(LEAST_NUGGET).min(0.0), room(MOST_NUGGET).max(0.0));
        }
        let profiled = if objective.scale == Scale::Profiled { information[(0, 0)].recip() } else { 0.0 };
        let hessian = Matrix::from_fn(descent.len(), |j, k| {
            let entry = information[(j + 1, k + 1)]
                - information[(j + 1, 0)] * information[(0, k + 1)] * profiled
                + tied(j) * (information[(0, k + 1)] + tied(k) * information[(0, 0)])
                + tied(k) * information[(j + 1, 0)];
            // A trace of damping picks one step where the parameters are not all identified.
            if j == k { entry + 1e-7 * information[(j + 1, j + 1)] + prior_precisions[j] } else { entry }
        });
        let mut changes = ccd::minimize(&descent, &hessian, &bounds);
        // A term's weight: its squared relevance over the standard error of that, squared.
        let weights: Vec<f64> = model
            .terms
            .iter()
            .enumerate()
            .map(|(j, term)| term.squared_relevance.powi(2) * hessian[(j, j)])
            .collect();
        if penalty.is_zero() {
            // Along the ridge where the variance grows and all relevances shrink together, none is
            // leaving; so the bounds give way by the common shrinkage, and the step is found again.
            let shares = model
                .terms
                .iter()
                .zip(&changes)
                .map(|(term, change)| change / term.squared_relevance.max(f64::MIN_POSITIVE));
            let shrinkage = -dot(&weights, &shares.collect::<Vec<f64>>()) / weights.iter().sum::<f64>();
            if shrinkage > 0.25 {
                bounds[..weights.len()].iter_mut().for_each(|bound| bound.0 *= 1.0 + shrinkage);
                changes = ccd::minimize(&descent, &hessian, &bounds);
            }
        }
        let is_leaving = |j: usize| changes[j] <= bounds[j].0 && weights[j] < WELL_DETERMINED;
        Self {
            slope: -dot(&descent, &changes),
            leaving: (0..weights.len()).map(is_leaving).collect(),
            changes,
        }
    }

    /// Goes `length` along a curve that leaves in the step's direction but multiplies rather than
    /// adds, since the likelihood's ridges are straight in the logarithms. A step to a bound of
    /// zero stays straight, and so arrives.
    fn apply(&self, model: &Model, length: f64) -> Model {
        let curved = |value: f64, change: f64| {
            if change > value {
                (std::f64::consts::E - 1.0) * value + change
            } else if value > 0.0 {
                value * (change / value).exp()
            } else {
                value
            }
        };
        let mut moved = model.clone();
        for ((term, &change), &leaving) in moved.terms.iter_mut().zip(&self.changes).zip(&self.leaving) {
            if change == 0.0 {
                continue;
            }
            let value = term.squared_relevance;
            let target = if leaving { value + length * change } else { curved(value, length * change) };
            term.squared_relevance = target.clamp(term.floor(), term.ceiling().max(value));
        }
        let change = length * self.changes[model.terms.len()];
        if change != 0.0 {
            moved.nugget = curved(model.nugget, change).clamp(LEAST_NUGGET, MOST_NUGGET);
        }
        for (variance, change) in moved.groups.iter_mut().zip(&self.changes[model.terms.len() + 1..]) {
            *variance = curved(*variance, length * change);
        }
        let logs = moved.fields.iter_mut().flat_map(FieldParameters::values_mut);
        for (log, change) in logs.zip(&self.changes[model.terms.len() + 1 + model.groups.len()..]) {
            *log += length * change;
        }
        moved
    }
}
