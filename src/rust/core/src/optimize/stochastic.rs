//! QCCD as published: a fresh mini-batch a step, a line search, and a step size that halves.

use super::{Bridge, Optimum, SUFFICIENT_GAIN, ccd};
use crate::geometry::{Blocks, OrderedIndex};
use crate::likelihood::Evaluation;
use crate::model::{Conditioning, LEAST_NUGGET, MOST_SQUARED_RELEVANCE, Model, Objective};
use crate::support::dense::Matrix;
use crate::support::random::{Random, draw};
use crate::support::runtime::Result;
use crate::support::stats::dot;

/// The least variance of the process and of the noise.
const LEAST_VARIANCE: f64 = 1e-8;

/// The range of the process's variance under a penalty. Above it the variance buys off the penalty,
/// growing as the relevances shrink. Below it no relevance matters, so the penalty removes them all.
const PENALIZED_VARIANCE: (f64, f64) = (0.1, 10.0);

/// A squared relevance that falls below this is zero.
const VANISHED: f64 = 1e-7;

/// Converged when a step promises less than this decrease per summand of the batch.
const TOLERANCE: f64 = 1e-6;

/// Below this the steps that remain add up to less than a batch's noise.
const LEAST_STEP_SIZE: f64 = 0.02;

/// Minimises h = -ℓ + penalty over θ = (σ², r₁², …, τ²), from `start`.
pub(crate) fn descend(
    objective: &Objective,
    index: &OrderedIndex,
    m: usize,
    start: &Model,
    mut penalty: Bridge,
    random: &mut Random,
) -> Result<Optimum> {
    let (settings, n) = (objective.settings, objective.sample.len());
    let batch_size = settings.batch_size.unwrap_or(n).min(n);
    let weight = n as f64 / batch_size as f64;
    let space = ParameterScale { noise_as_share: settings.fixes_nugget() };
    let mut best = Optimum { model: start.clone(), objective: f64::NAN, converged: false };
    let mut size = StepSize { alpha: 1.0, agreement: 0.0, last_gradient: Vec::new() };
    let mut batch = Conditioning::Neighbors(Blocks::default());
    let (mut mean, mut drift) = (PooledMean::default(), Drift::default());
    for _ in 0..settings.max_iter {
        let model = &best.model;
        if batch.targets().len() < n {
            batch =
                Conditioning::Neighbors(index.blocks(objective.runtime, &draw(n, batch_size, random), m)?);
        }
        let evaluation = objective.derivatives(model, &batch, Some(model.variance))?;
        mean.add(&evaluation);
        let theta = space.parameters(model);
        let (mut gradient, hessian) = space.derivatives(model, &evaluation, weight);
        let mut bounds: Vec<(f64, f64)> =
            theta.iter().map(|value| ((LEAST_VARIANCE - value).min(0.0), f64::INFINITY)).collect();
        if !penalty.is_zero() {
            let (least, most) = PENALIZED_VARIANCE;
            bounds[0] = ((least - theta[0]).min(0.0), (most - theta[0]).max(0.0));
        }
        for (index, term) in model.terms.iter().enumerate() {
            let slope = penalty.slope(model, index).filter(|_| !term.fixed);
            gradient[index + 1] += slope.unwrap_or(0.0);
            bounds[index + 1] =
                slope.map_or((0.0, 0.0), |_| (term.floor() - theta[index + 1], MOST_SQUARED_RELEVANCE));
        }
        for (at, fixed) in
            [(0, objective.variance(model).is_some()), (theta.len() - 1, settings.fixes_nugget())]
        {
            if fixed {
                bounds[at] = (0.0, 0.0);
            }
        }
        let scaled: Vec<f64> = gradient.iter().map(|slope| size.alpha * slope).collect();
        let step = ccd::minimize(&scaled, &hessian, &bounds);
        let predicted = -dot(&gradient, &step);
        best.objective = weight * evaluation.loglik - penalty.value(model);

        let mut next = None;
        for beta in (0..6).map(|halvings| 0.5f64.powi(halvings)) {
            let trial =
                space.model(model, theta.iter().zip(&step).map(|(value, change)| value + beta * change));
            let loglik = objective.value(&trial, &batch, Some(trial.variance))?.loglik;
            if weight * loglik - penalty.value(&trial) - best.objective > SUFFICIENT_GAIN * beta * predicted {
                next = Some(trial);
                break;
            }
        }
        penalty.remember(model, settings.kappa);
        if batch_size < n {
            // A slope that only presses on a bound says nothing about oscillation.
            let is_free = |j: usize| bounds[j].0 < step[j] && step[j] < bounds[j].1;
            size.observe((0..step.len()).map(|j| if is_free(j) { gradient[j] } else { 0.0 }).collect());
        }
        best.converged = predicted < TOLERANCE * n as f64
            || size.alpha < LEAST_STEP_SIZE
            || (next.is_none() && batch_size == n);
        best.model = next.unwrap_or(best.model);
        best.converged |= (batch_size < n && drift.has_ended(&theta))
            || (0..best.model.terms.len()).all(|index| penalty.slope(&best.model, index).is_none());
        if best.converged {
            break;
        }
    }
    best.model.beta = mean.estimate();
    Ok(best)
}

/// Halves when successive gradients have come to disagree (Chee and Toulis 2018).
struct StepSize {
    alpha: f64,
    agreement: f64,
    last_gradient: Vec<f64>,
}

impl StepSize {
    fn observe(&mut self, gradient: Vec<f64>) {
        self.agreement += dot(&gradient, &self.last_gradient);
        if self.agreement < 0.0 {
            self.alpha /= 2.0;
            self.agreement = 0.0;
        }
        self.last_gradient = gradient;
    }
}

/// Batches keep the iterate moving, so convergence is judged on its means over windows of steps.
#[derive(Default)]
struct Drift {
    steps: usize,
    window: Vec<f64>,
    last_window: Vec<f64>,
}

impl Drift {
    fn has_ended(&mut self, theta: &[f64]) -> bool {
        const STEPS: usize = 12;
        self.window.resize(theta.len(), 0.0);
        self.window.iter_mut().zip(theta).for_each(|(mean, value)| *mean += value.sqrt() / STEPS as f64);
        self.steps += 1;
        if self.steps % STEPS != 0 {
            return false;
        }
        let before = std::mem::replace(&mut self.last_window, std::mem::take(&mut self.window));
        !before.is_empty()
            && before.iter().zip(&self.last_window).all(|(then, now)| (now - then).abs() < 0.04 * now + 0.003)
    }
}

/// The mean's coefficients from the recent batches together; one batch says little about them.
#[derive(Default)]
struct PooledMean {
    information: Matrix,
    score: Vec<f64>,
}

impl PooledMean {
    fn add(&mut self, batch: &Evaluation) {
        const MEMORY: f64 = 0.95;
        let (new, size) = (&batch.beta_information, batch.beta.len());
        let past = |values: &[f64], at: usize| MEMORY * values.get(at).unwrap_or(&0.0);
        self.information =
            Matrix::from_fn(size, |a, b| past(self.information.values(), a * size + b) + new[(a, b)]);
        self.score = (0..size).map(|a| past(&self.score, a) + dot(new.row(a), &batch.beta)).collect();
    }

    fn estimate(&self) -> Vec<f64> {
        self.information.solve(&self.score)
    }
}

/// The published parameters. The last is the noise variance τ², unless its share is to stay fixed.
struct ParameterScale {
    noise_as_share: bool,
}

impl ParameterScale {
    fn noise_unit(&self, variance: f64) -> f64 {
        if self.noise_as_share { 1.0 } else { variance }
    }

    fn parameters(&self, model: &Model) -> Vec<f64> {
        let relevances = model.terms.iter().map(|term| term.squared_relevance);
        [model.variance]
            .into_iter()
            .chain(relevances)
            .chain([model.nugget * self.noise_unit(model.variance)])
            .collect()
    }

    fn model(&self, like: &Model, theta: impl Iterator<Item = f64>) -> Model {
        let theta: Vec<f64> = theta.collect();
        let mut model = Model { variance: theta[0], ..like.clone() };
        for (term, &value) in model.terms.iter_mut().zip(&theta[1..]) {
            // A shortened step towards zero would only ever get close.
            let has_vanished = value < term.squared_relevance.min(VANISHED);
            term.squared_relevance = if has_vanished { 0.0 } else { value }.max(term.floor());
        }
        if !self.noise_as_share {
            model.nugget = (theta[theta.len() - 1] / theta[0]).max(LEAST_NUGGET);
        }
        model
    }

    /// The gradient and information of `-weight` times the log-likelihood.
    fn derivatives(&self, model: &Model, evaluation: &Evaluation, weight: f64) -> (Vec<f64>, Matrix) {
        let last = evaluation.gradient.len() - 1;
        let by_variance = if self.noise_as_share { 0.0 } else { -model.nugget / model.variance };
        let chain = |j: usize, of: &dyn Fn(usize) -> f64| match j {
            0 => of(0) + by_variance * of(last),
            _ if j == last => of(last) / self.noise_unit(model.variance),
            _ => of(j),
        };
        let gradient = (0..=last).map(|j| -weight * chain(j, &|a| evaluation.gradient[a])).collect();
        let entry = |j, k| weight * chain(j, &|a| chain(k, &|b| evaluation.information[(a, b)]));
        (gradient, Matrix::from_fn(last + 1, entry))
    }
}
