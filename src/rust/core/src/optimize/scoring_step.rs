//! One step of Fisher scoring for the stationary model: its direction, and the curve along which it is taken.
//!
//! The direction δ minimises gᵀδ + ½δᵀHδ within bounds. Here g is the gradient of the *loss*, which is the penalty less
//! the log-likelihood and the fields' log prior, and H is the information matrix with that prior's precision. The
//! parameters are, in this order:
//!
//! 1. the squared relevance (inverse squared range) of each *term*, which is a covariate in the model;
//! 2. the nugget, which is the noise variance as a share of the process's variance;
//! 3. the entries of the random effects' covariances;
//! 4. the logarithms of the parameters of the *fields*, which are the `gp()` terms.
//!
//! The process's variance is not among them, since it is profiled out, held, or tied to the nugget. An [`Evaluation`]
//! lists it first, so parameter j of a step has the index j + 1 there.
//!
//! The likelihood's ridges are straight in the logarithms of the parameters. So a step sets out in the direction δ but
//! then multiplies rather than adds; see [`along_curve`]. Only a term that is leaving the model moves in a straight
//! line, which lets it reach zero.

use super::Bridge;
use super::ccd::{self, StepBounds};
use crate::data::Grouping;
use crate::likelihood::{Evaluation, FieldParameters};
use crate::model::{LEAST_NUGGET, MOST_NUGGET, Model, Objective, VarianceRule};
use crate::support::dense::SymmetricMatrix;
use crate::support::stats::dot;

/// A term whose Wald statistic reaches this value is well determined. It shrinks step by step, and cannot leave at
/// once.
const WELL_DETERMINED: f64 = 4.0;

/// The longest step in the logarithm of a field's parameter.
const FIELD_STEP: f64 = 1.5;

/// A full step lowers the logarithm of the nugget, or of a random effect's variance, by at most this much.
const MOST_LOG_FALL: f64 = 3.0;

/// The nugget's change in one step is at most this many times its value.
const MOST_NUGGET_RISE: f64 = 20.0;

/// The diagonal of H is raised by this share of the information, so that the step is unique even where the parameters
/// are not all identified.
const DAMPING: f64 = 1e-7;

/// If the squared relevances together shrink by more than this share, the step is taken to follow a ridge.
const RIDGE_SHRINKAGE: f64 = 0.25;

/// A step of Fisher scoring, at its full length.
pub(super) struct ScoringStep {
    /// The direction δ, with one entry for each parameter.
    changes: Vec<f64>,
    /// Whether each term is leaving the model, and so heads straight for its least relevance.
    leaving: Vec<bool>,
    /// The rate -gᵀδ at which the loss falls along the step.
    pub slope: f64,
}

impl ScoringStep {
    /// The step from `model`, whose likelihood and derivatives are in `evaluation`.
    pub fn new(objective: &Objective, model: &Model, evaluation: &Evaluation, penalty: &Bridge) -> Self {
        let gradient = loss_gradient(objective, model, evaluation, penalty);
        let hessian = loss_curvature(objective, model, &evaluation.information);
        let mut bounds = step_bounds(objective, model, penalty, gradient.len());
        let mut changes = ccd::minimize(&gradient, &hessian, &bounds);

        // A term's Wald statistic is the square of r² over its standard error, given the other parameters.
        let wald: Vec<f64> = model
            .terms
            .iter()
            .enumerate()
            .map(|(j, term)| term.squared_relevance.powi(2) * hessian[(j, j)])
            .collect();
        if penalty.is_zero() {
            // The likelihood has a ridge along which the variance grows and all the relevances shrink together. A term
            // that meets its bound there is not leaving. So the lower bounds give way by the common shrinkage, and the
            // step is found again.
            let shrinkage = common_shrinkage(model, &changes, &wald);
            if shrinkage > RIDGE_SHRINKAGE {
                bounds[..model.terms.len()].iter_mut().for_each(|bound| bound.lower *= 1.0 + shrinkage);
                changes = ccd::minimize(&gradient, &hessian, &bounds);
            }
        }
        let is_leaving = |j: usize| changes[j] <= bounds[j].lower && wald[j] < WELL_DETERMINED;
        let leaving = (0..model.terms.len()).map(is_leaving).collect();
        Self { slope: -dot(&gradient, &changes), leaving, changes }
    }

    /// The model after this step, where a `length` of one is the full step.
    pub fn apply(&self, model: &Model, length: f64) -> Model {
        let mut moved = model.clone();
        for ((term, &change), &is_leaving) in moved.terms.iter_mut().zip(&self.changes).zip(&self.leaving) {
            if change == 0.0 {
                continue;
            }
            let value = term.squared_relevance;
            let target =
                if is_leaving { value + length * change } else { along_curve(value, length * change) };
            term.squared_relevance = target.clamp(term.floor(), term.ceiling().max(value));
        }
        let change = length * self.changes[nugget_index(model)];
        if change != 0.0 {
            moved.nugget = along_curve(model.nugget, change).clamp(LEAST_NUGGET, MOST_NUGGET);
        }
        for (variance, change) in moved.groups.iter_mut().zip(&self.changes[first_group_index(model)..]) {
            // A covariance between two effects is held, and may be negative.
            if *change != 0.0 {
                *variance = along_curve(*variance, length * change);
            }
        }
        let logs = moved.fields.iter_mut().flat_map(FieldParameters::values_mut);
        for (log, change) in logs.zip(&self.changes[first_field_index(model)..]) {
            *log += length * change;
        }
        moved
    }
}

fn nugget_index(model: &Model) -> usize {
    model.terms.len()
}

fn first_group_index(model: &Model) -> usize {
    nugget_index(model) + 1
}

fn first_field_index(model: &Model) -> usize {
    first_group_index(model) + model.groups.len()
}

/// The derivative of the process's variance in parameter `j`. It is zero unless the noise is known, in which case the
/// variance is one over the nugget.
fn variance_slope(objective: &Objective, model: &Model, j: usize) -> f64 {
    if objective.scale == VarianceRule::OfNoise && j == nugget_index(model) {
        -model.nugget.powi(-2)
    } else {
        0.0
    }
}

/// The gradient g of the loss.
fn loss_gradient(
    objective: &Objective,
    model: &Model,
    evaluation: &Evaluation,
    penalty: &Bridge,
) -> Vec<f64> {
    let mut gradient: Vec<f64> = evaluation.gradient[1..].iter().map(|slope| -slope).collect();
    let nugget = nugget_index(model);
    gradient[nugget] -= variance_slope(objective, model, nugget) * evaluation.gradient[0];
    for (index, _) in model.terms.iter().enumerate().filter(|(_, term)| !term.fixed) {
        if let Some(slope) = penalty.slope(model, index) {
            gradient[index] += slope;
        }
    }
    for (index, prior) in (first_field_index(model)..).zip(model.field_priors()) {
        gradient[index] += prior.precision * prior.gap;
    }
    gradient
}

/// The curvature H of the loss, from the `information` I of the variance (index 0) and all the other parameters.
///
/// Profiling out the variance leaves the Schur complement Iⱼₖ - Iⱼ₀I₀ₖ / I₀₀. A variance that is tied to the nugget
/// enters by the chain rule instead. The penalty adds no curvature.
fn loss_curvature(objective: &Objective, model: &Model, information: &SymmetricMatrix) -> SymmetricMatrix {
    let size = information.size() - 1;
    let mut prior_precisions = vec![0.0; size];
    for (index, prior) in (first_field_index(model)..).zip(model.field_priors()) {
        prior_precisions[index] = prior.precision;
    }
    let profiled = if objective.scale == VarianceRule::Profiled { information[(0, 0)].recip() } else { 0.0 };
    let tied = |j: usize| variance_slope(objective, model, j);
    SymmetricMatrix::from_fn(size, |j, k| {
        let entry = information[(j + 1, k + 1)]
            - information[(j + 1, 0)] * information[(0, k + 1)] * profiled
            + tied(j) * (information[(0, k + 1)] + tied(k) * information[(0, 0)])
            + tied(k) * information[(j + 1, 0)];
        if j == k { entry + DAMPING * information[(j + 1, j + 1)] + prior_precisions[j] } else { entry }
    })
}

/// The bounds on the change in each of the `size` parameters. Any parameter that is not given bounds here is held.
fn step_bounds(objective: &Objective, model: &Model, penalty: &Bridge, size: usize) -> Vec<StepBounds> {
    let mut bounds = vec![StepBounds::HELD; size];
    for (index, term) in model.terms.iter().enumerate() {
        // A term at which the penalty's slope is infinite stays at zero.
        if !term.fixed && penalty.slope(model, index).is_some() {
            let value = term.squared_relevance;
            bounds[index] = StepBounds::including_zero(term.floor() - value, term.ceiling() - value);
        }
    }
    if !objective.holds_nugget && !model.terms.is_empty() {
        // Along the curve, a change of nugget·t multiplies the nugget by eᵗ if t ≤ 1, and by less otherwise.
        let change_to =
            |bound: f64| model.nugget * (bound / model.nugget).ln().clamp(-MOST_LOG_FALL, MOST_NUGGET_RISE);
        bounds[nugget_index(model)] =
            StepBounds::including_zero(change_to(LEAST_NUGGET), change_to(MOST_NUGGET));
    }
    // The random effects' variances move, and the covariances between their coefficients are held.
    for (index, (_, row, column)) in Grouping::entries(&objective.sample.groupings).enumerate() {
        if row == column {
            bounds[first_group_index(model) + index] =
                StepBounds { lower: -MOST_LOG_FALL * model.groups[index], upper: f64::INFINITY };
        }
    }
    let field_parameters = model.fields.iter().flat_map(FieldParameters::with_priors).count();
    for index in (first_field_index(model)..).take(field_parameters) {
        bounds[index] = StepBounds { lower: -FIELD_STEP, upper: FIELD_STEP };
    }
    bounds
}

/// The share by which the `changes` lower the squared relevances, as a mean weighted by the terms' `wald` statistics.
fn common_shrinkage(model: &Model, changes: &[f64], wald: &[f64]) -> f64 {
    let relative_changes: Vec<f64> = model
        .terms
        .iter()
        .zip(changes)
        .map(|(term, change)| change / term.squared_relevance.max(f64::MIN_POSITIVE))
        .collect();
    -dot(wald, &relative_changes) / wald.iter().sum::<f64>()
}

/// Moves a parameter that is not negative to value·exp(change / value). For a small change that is value + change, and
/// no change makes it negative.
///
/// Once the change exceeds the value, the curve goes on as a straight line of slope one. So a small parameter cannot
/// explode, and one at zero can grow.
fn along_curve(value: f64, change: f64) -> f64 {
    if change > value {
        (std::f64::consts::E - 1.0) * value + change
    } else if value > 0.0 {
        value * (change / value).exp()
    } else {
        value
    }
}
