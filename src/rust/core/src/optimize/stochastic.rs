//! Quadratic constrained coordinate descent (QCCD) on mini-batches, as published by Cao, Guinness, Genton and Katzfuss
//! (2022). The paper's preset fits with it, and so does the default's penalised path if a batch size is given.
//!
//! It minimises the *loss* h = -ℓ + penalty over θ = (σ², r₁², …, τ²), which are the process's variance, each
//! covariate's squared relevance, and the noise variance. The Vecchia log-likelihood ℓ is a sum with one *summand* for
//! each row. A *batch* is a random sample of the summands, each of which keeps its neighbours from the whole data, so a
//! batch's gradient is unbiased once it is scaled up to all the rows.
//!
//! ```text
//! α = 1; until converged, max_iter iterations at most:
//!     g, H = gradient and Fisher information of h on a fresh batch
//!     δ    = argmin of α·gᵀδ + ½δᵀHδ within the bounds, by constrained coordinate descent
//!     step βδ, for the largest β of 1, ½, ¼, … with actual / predicted decrease > 10⁻⁴
//!     halve α when the running sum of inner products of successive gradients turns negative, and restart the sum
//! ```
//!
//! The paper leaves open the bounds and the test of convergence. The constants below hold the choices made for those.

use super::ccd::{self, StepBounds};
use super::{Bridge, Optimum, SUFFICIENT_GAIN};
use crate::geometry::{ConditioningSets, OrderedIndex};
use crate::likelihood::Evaluation;
use crate::model::{Conditioning, LEAST_NUGGET, MOST_SQUARED_RELEVANCE, Model, Objective};
use crate::support::dense::SymmetricMatrix;
use crate::support::random::{Random, draw};
use crate::support::runtime::Result;
use crate::support::stats::dot;

/// The least variance of the process and of the noise.
const LEAST_VARIANCE: f64 = 1e-8;

/// The least variance of the process under a penalty. Below it no relevance matters, so the penalty would remove all.
const LEAST_PENALIZED_VARIANCE: f64 = 0.1;

/// The largest variance of the process under a penalty. Without this bound the variance would grow while the relevances
/// shrink, which keeps the fit and evades the penalty.
const MOST_PENALIZED_VARIANCE: f64 = 10.0;

/// A squared relevance that falls below this value is set to zero.
const VANISHED: f64 = 1e-7;

/// The number of lengths β = 1, ½, ¼, … that the line search tries.
const TRIED_LENGTHS: i32 = 6;

/// The descent has converged when a step promises to lower the loss by less than this amount for each row.
const TOLERANCE: f64 = 1e-6;

/// The descent has converged when α falls below this value, which takes six halvings. The steps that remain would add
/// up to less than a batch's noise.
const LEAST_STEP_SIZE: f64 = 0.02;

/// Minimises the loss from `start`. Each summand conditions on `m` neighbours, which are found in `index`.
///
/// The result's `objective` is minus the loss on the last batch, taken before the last step.
pub(crate) fn descend(
    objective: &Objective,
    index: &OrderedIndex,
    m: usize,
    start: &Model,
    penalty: Bridge,
    random: &mut Random,
) -> Result<Optimum> {
    let mut loss = BatchLoss::new(objective, penalty);
    let mut current = Optimum { model: start.clone(), objective: f64::NAN, converged: false };
    let mut step_size = StepSize::new();
    let mut drift = Drift::default();
    let mut mean = PooledMean::default();
    for _ in 0..objective.settings.max_iter {
        // Take the gradient g and the Fisher information H of the loss on a fresh batch.
        loss.draw_batch(index, m, random)?;
        let evaluation = loss.evaluate(&current.model)?;
        let quadratic = loss.quadratic_at(&current.model, &evaluation);
        mean.add(&evaluation);

        // Minimise α·gᵀδ + ½δᵀHδ within the bounds.
        let step = quadratic.minimize(step_size.alpha);

        // Go the longest share β of that step which lowers the loss enough.
        let next = loss.line_search(&current.model, &quadratic, &step)?;
        let is_stuck = next.is_none();
        loss.penalty.remember(&current.model, objective.settings.kappa);
        current.model = next.unwrap_or(current.model);
        current.objective = quadratic.penalized_loglik;

        // Halve α once successive gradients disagree. A batch of all the rows has no noise to average out.
        if loss.is_stochastic() {
            step_size.observe(quadratic.gradient_off_bounds(&step));
            drift.observe(&quadratic.theta);
        }

        let has_settled = if loss.is_stochastic() { drift.has_ended } else { is_stuck };
        current.converged = has_settled
            || quadratic.predicted_decrease(&step) < TOLERANCE * objective.sample.len() as f64
            || step_size.alpha < LEAST_STEP_SIZE
            || loss.holds_all_terms_at_zero(&current.model);
        if current.converged {
            break;
        }
    }
    current.model.beta = mean.estimate();
    Ok(current)
}

/// The loss h on the current batch, with the batch's log-likelihood scaled up to all the rows.
struct BatchLoss<'a> {
    objective: &'a Objective<'a>,
    penalty: Bridge,
    scale: ParameterScale,
    batch: Conditioning,
    batch_size: usize,
    /// The number of rows over the batch size, which multiplies the batch's log-likelihood.
    weight: f64,
}

impl<'a> BatchLoss<'a> {
    /// The loss before its first batch is drawn.
    fn new(objective: &'a Objective<'a>, penalty: Bridge) -> Self {
        let n = objective.sample.len();
        let batch_size = objective.settings.batch_size.unwrap_or(n).min(n);
        Self {
            objective,
            penalty,
            scale: ParameterScale { noise_as_share: objective.holds_nugget },
            batch: Conditioning::Neighbors(ConditioningSets::default()),
            batch_size,
            weight: n as f64 / batch_size as f64,
        }
    }

    /// Whether a batch holds only some of the rows.
    fn is_stochastic(&self) -> bool {
        self.batch_size < self.objective.sample.len()
    }

    /// Draws new summands without replacement, and finds their neighbours. A batch of all the rows is built only once.
    fn draw_batch(&mut self, index: &OrderedIndex, m: usize, random: &mut Random) -> Result<()> {
        let n = self.objective.sample.len();
        if self.batch.targets().len() < n {
            let positions = draw(n, self.batch_size, random);
            self.batch = Conditioning::Neighbors(index.blocks(self.objective.runtime, &positions, m)?);
        }
        Ok(())
    }

    /// The batch's own log-likelihood and its derivatives, at the variance of `model`.
    fn evaluate(&self, model: &Model) -> Result<Evaluation> {
        self.objective.derivatives(model, &self.batch, Some(model.variance))
    }

    /// Minus the loss of `model`, given the batch's own log-likelihood.
    fn penalized_loglik(&self, model: &Model, loglik: f64) -> f64 {
        self.weight * loglik - self.penalty.value(model)
    }

    /// The penalty's slope in a term's squared relevance, or `None` if the term cannot move. A term cannot move if it
    /// is fixed, or if the slope is infinite.
    fn penalty_slope(&self, model: &Model, term: usize) -> Option<f64> {
        self.penalty.slope(model, term).filter(|_| !model.terms[term].fixed)
    }

    /// Whether the penalty has removed every term for good, so that no relevance is left to fit.
    fn holds_all_terms_at_zero(&self, model: &Model) -> bool {
        (0..model.terms.len()).all(|term| self.penalty.slope(model, term).is_none())
    }

    /// The quadratic approximation of the loss about `model`. The penalty is linearised, so it adds only to g.
    fn quadratic_at(&self, model: &Model, evaluation: &Evaluation) -> BoundedQuadratic {
        let theta = self.scale.parameters(model);
        let (mut gradient, hessian) = self.scale.derivatives(model, evaluation, self.weight);
        for term in 0..model.terms.len() {
            gradient[term + 1] += self.penalty_slope(model, term).unwrap_or(0.0);
        }
        BoundedQuadratic {
            penalized_loglik: self.penalized_loglik(model, evaluation.loglik),
            bounds: self.bounds(model, &theta),
            theta,
            gradient,
            hessian,
        }
    }

    /// The bounds on a step from `theta`, for the process's variance, each squared relevance and the noise.
    fn bounds(&self, model: &Model, theta: &[f64]) -> Vec<StepBounds> {
        let variance = theta[0];
        let noise = theta[theta.len() - 1];
        let of_variance = if self.objective.variance(model).is_some() {
            StepBounds::HELD
        } else if self.penalty.is_zero() {
            StepBounds::including_zero(LEAST_VARIANCE - variance, f64::INFINITY)
        } else {
            StepBounds::including_zero(
                LEAST_PENALIZED_VARIANCE - variance,
                MOST_PENALIZED_VARIANCE - variance,
            )
        };
        let of_terms = model.terms.iter().enumerate().map(|(at, term)| match self.penalty_slope(model, at) {
            Some(_) => {
                StepBounds { lower: term.floor() - term.squared_relevance, upper: MOST_SQUARED_RELEVANCE }
            }
            None => StepBounds::HELD,
        });
        let of_noise = if self.objective.holds_nugget {
            StepBounds::HELD
        } else {
            StepBounds::including_zero(LEAST_VARIANCE - noise, f64::INFINITY)
        };
        [of_variance].into_iter().chain(of_terms).chain([of_noise]).collect()
    }

    /// The model at θ + β·`step`, for the largest tried β that meets Armijo's rule on this batch, if any does.
    fn line_search(
        &self,
        model: &Model,
        quadratic: &BoundedQuadratic,
        step: &[f64],
    ) -> Result<Option<Model>> {
        let predicted = quadratic.predicted_decrease(step);
        for beta in (0..TRIED_LENGTHS).map(|halvings| 0.5f64.powi(halvings)) {
            let theta: Vec<f64> =
                quadratic.theta.iter().zip(step).map(|(value, change)| value + beta * change).collect();
            let trial = self.scale.model(model, &theta);
            let loglik = self.objective.value(&trial, &self.batch, Some(trial.variance))?.loglik;
            let decrease = self.penalized_loglik(&trial, loglik) - quadratic.penalized_loglik;
            if decrease > SUFFICIENT_GAIN * beta * predicted {
                return Ok(Some(trial));
            }
        }
        Ok(None)
    }
}

/// The approximation h(θ + δ) ≈ h(θ) + gᵀδ + ½δᵀHδ of the loss, with the bounds on δ.
struct BoundedQuadratic {
    theta: Vec<f64>,
    /// -h(θ).
    penalized_loglik: f64,
    gradient: Vec<f64>,
    hessian: SymmetricMatrix,
    bounds: Vec<StepBounds>,
}

impl BoundedQuadratic {
    /// The step δ within the bounds that minimises α·gᵀδ + ½δᵀHδ.
    fn minimize(&self, alpha: f64) -> Vec<f64> {
        let scaled: Vec<f64> = self.gradient.iter().map(|slope| alpha * slope).collect();
        ccd::minimize(&scaled, &self.hessian, &self.bounds)
    }

    /// The decrease -gᵀδ in the loss that the gradient alone predicts for a step.
    fn predicted_decrease(&self, step: &[f64]) -> f64 {
        -dot(&self.gradient, step)
    }

    /// The gradient, with zeros where `step` lies on a bound. A slope that only presses on a bound says nothing about
    /// whether the iterates oscillate.
    fn gradient_off_bounds(&self, step: &[f64]) -> Vec<f64> {
        let is_free = |j: usize| self.bounds[j].lower < step[j] && step[j] < self.bounds[j].upper;
        (0..step.len()).map(|j| if is_free(j) { self.gradient[j] } else { 0.0 }).collect()
    }
}

/// The step size α, with the rule of Chee and Toulis (2018) for halving it.
///
/// Successive gradients point the same way while the iterates approach the optimum. They tend to point opposite ways
/// once the batches' noise makes the iterates oscillate about it.
struct StepSize {
    alpha: f64,
    /// The sum of the inner products of successive gradients since α was last halved.
    agreement: f64,
    last_gradient: Vec<f64>,
}

impl StepSize {
    fn new() -> Self {
        Self { alpha: 1.0, agreement: 0.0, last_gradient: Vec::new() }
    }

    /// Takes the next gradient, and halves α if the sum has turned negative.
    fn observe(&mut self, gradient: Vec<f64>) {
        self.agreement += dot(&gradient, &self.last_gradient);
        if self.agreement < 0.0 {
            self.alpha /= 2.0;
            self.agreement = 0.0;
        }
        self.last_gradient = gradient;
    }
}

/// Detects when the iterates have stopped drifting. The batches' noise keeps each iterate moving, so the test compares
/// the means of √θ over two successive windows of steps.
#[derive(Default)]
struct Drift {
    steps: usize,
    /// The means over the current window, which are complete only at its last step.
    window: Vec<f64>,
    last_window: Vec<f64>,
    /// Whether the latest complete window agreed with the one before it.
    has_ended: bool,
}

impl Drift {
    /// The number of steps in a window.
    const WINDOW_STEPS: usize = 12;

    /// Two means agree if they differ by less than this share of the later one, plus the margin.
    const AGREEING_SHARE: f64 = 0.04;
    const AGREEING_MARGIN: f64 = 0.003;

    /// Takes the next iterate, and compares the windows if it completes one.
    fn observe(&mut self, theta: &[f64]) {
        self.window.resize(theta.len(), 0.0);
        for (mean, value) in self.window.iter_mut().zip(theta) {
            *mean += value.sqrt() / Self::WINDOW_STEPS as f64;
        }
        self.steps += 1;
        if self.steps % Self::WINDOW_STEPS == 0 {
            let agree = |(then, now): (&f64, &f64)| {
                (now - then).abs() < Self::AGREEING_SHARE * now + Self::AGREEING_MARGIN
            };
            self.has_ended =
                !self.last_window.is_empty() && self.last_window.iter().zip(&self.window).all(agree);
            self.last_window = std::mem::take(&mut self.window);
        }
    }
}

/// Estimates the linear mean's coefficients from the recent batches together, since one batch says little about them.
/// Each batch's estimate is weighted by its information, and older batches are discounted.
#[derive(Default)]
struct PooledMean {
    /// The discounted sum of the batches' information matrices.
    information: SymmetricMatrix,
    /// The discounted sum of each batch's information matrix times its estimate.
    weighted_estimates: Vec<f64>,
}

impl PooledMean {
    /// Each new batch multiplies the weights of the earlier ones by this factor.
    const DISCOUNT: f64 = 0.95;

    fn add(&mut self, batch: &Evaluation) {
        let size = batch.beta.len();
        let information = &batch.beta_information;
        // The sums are empty before the first batch.
        let past = |values: &[f64], at: usize| Self::DISCOUNT * values.get(at).unwrap_or(&0.0);
        self.information = SymmetricMatrix::from_fn(size, |a, b| {
            past(self.information.values(), a * size + b) + information[(a, b)]
        });
        self.weighted_estimates = (0..size)
            .map(|a| past(&self.weighted_estimates, a) + dot(information.row(a), &batch.beta))
            .collect();
    }

    fn estimate(&self) -> Vec<f64> {
        self.information.solve(&self.weighted_estimates)
    }
}

/// Converts between a model, which holds the nugget τ² / σ², and the published parameters θ = (σ², r₁², …, τ²).
struct ParameterScale {
    /// Whether the last parameter is the nugget itself, in place of τ². A fixed nugget needs this form, so that it can
    /// be held while σ² moves.
    noise_as_share: bool,
}

impl ParameterScale {
    /// The last parameter is the nugget times this number.
    fn noise_unit(&self, variance: f64) -> f64 {
        if self.noise_as_share { 1.0 } else { variance }
    }

    /// The parameters θ of `model`.
    fn parameters(&self, model: &Model) -> Vec<f64> {
        let relevances = model.terms.iter().map(|term| term.squared_relevance);
        [model.variance]
            .into_iter()
            .chain(relevances)
            .chain([model.nugget * self.noise_unit(model.variance)])
            .collect()
    }

    /// The model that `previous` becomes at the parameters `theta`.
    fn model(&self, previous: &Model, theta: &[f64]) -> Model {
        let mut model = Model { variance: theta[0], ..previous.clone() };
        for (term, &value) in model.terms.iter_mut().zip(&theta[1..]) {
            // Steps that the line search shortens would approach zero without ever reaching it.
            let has_vanished = value < term.squared_relevance.min(VANISHED);
            term.squared_relevance = if has_vanished { 0.0 } else { value }.max(term.floor());
        }
        if !self.noise_as_share {
            model.nugget = (theta[theta.len() - 1] / theta[0]).max(LEAST_NUGGET);
        }
        model
    }

    /// The gradient and the information in θ of `-weight` times the log-likelihood.
    ///
    /// The `evaluation` has derivatives in the nugget τ² / σ². They convert by the chain rule, since the nugget's
    /// derivative is -nugget / σ² in σ², and 1 / σ² in τ².
    fn derivatives(
        &self,
        model: &Model,
        evaluation: &Evaluation,
        weight: f64,
    ) -> (Vec<f64>, SymmetricMatrix) {
        let last = evaluation.gradient.len() - 1;
        let nugget_by_variance = if self.noise_as_share { 0.0 } else { -model.nugget / model.variance };
        let in_theta = |j: usize, in_model: &dyn Fn(usize) -> f64| match j {
            0 => in_model(0) + nugget_by_variance * in_model(last),
            _ if j == last => in_model(last) / self.noise_unit(model.variance),
            _ => in_model(j),
        };
        let gradient = (0..=last).map(|j| -weight * in_theta(j, &|a| evaluation.gradient[a])).collect();
        let entry = |j, k| weight * in_theta(j, &|a| in_theta(k, &|b| evaluation.information[(a, b)]));
        (gradient, SymmetricMatrix::from_fn(last + 1, entry))
    }
}
