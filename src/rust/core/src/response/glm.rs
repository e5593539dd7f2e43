//! Fits a generalised linear model: the linear mean and the family's own parameters, without a Gaussian process.
//!
//! Every fit of a non-Gaussian family starts from this model. The method is iteratively reweighted least squares, in
//! turn with steps in the family's parameters. A wide normal prior keeps the coefficients finite where classes are
//! separable. Censored times are passed on to Cox's model in `hazards/cox.rs`.
//!
//! The working responses and weights are read from the rows' *sites*, the normal observations that stand in for the
//! responses (`site.rs`). At a linear predictor that is known exactly, a site is just Newton's working response.

use super::hazards::fit_cox;
use super::likelihood::{DIFFERENCE_STEP, Likelihood};
use super::pseudo_data::{Beliefs, sum_over_counts};
use super::site::Site;
use crate::data::{Estimate, Family, Outcomes};
use crate::likelihood::COEFFICIENT_VARIANCE;
use crate::support::dense::SymmetricMatrix;
use crate::support::points::Points;
use crate::support::runtime::{Result, Runtime};
use crate::support::stats::{dot, mean_square};

const MOST_ITERATIONS: usize = 100;

/// The fit has converged when an iteration changes the log-likelihood ℓ by less than
/// `TOLERANCE` · (1 + `RELATIVE_PART` · |ℓ|).
const TOLERANCE: f64 = 1e-7;
const RELATIVE_PART: f64 = 1e-3;

/// No step moves the linear predictors by more than this root mean square, since an exponential mean would overshoot.
const LONGEST_STEP: f64 = 3.0;

/// The line search tries at most this many lengths of a step, each half as long as the one before.
const STEP_LENGTHS: i32 = 10;

/// A fitted generalised linear model. A multinomial has a *latent function*, or linear predictor, for each class, and
/// the other families have one.
pub(crate) struct Glm {
    pub likelihood: Likelihood,
    /// The coefficients of each latent function.
    pub coefficients: Vec<Vec<f64>>,
    /// The information matrix of each latent function's coefficients, prior included.
    information: Vec<SymmetricMatrix>,
    pub loglik: f64,
}

impl Glm {
    /// Fits the model, with the family's parameters starting from those of `likelihood`.
    pub fn fit(
        runtime: &Runtime,
        outcomes: &Outcomes,
        design: &Points,
        likelihood: Likelihood,
    ) -> Result<Self> {
        if let Some(start) = &likelihood.hazard {
            let cox = fit_cox(runtime, outcomes, design, start)?;
            return Ok(Self {
                likelihood: Likelihood { hazard: Some(cox.hazard), ..likelihood },
                coefficients: vec![cox.coefficients],
                information: vec![cox.information],
                loglik: cox.loglik,
            });
        }
        let mut glm = Self {
            likelihood: likelihood.without_excess(),
            coefficients: vec![vec![0.0; design.dim()]; outcomes.functions],
            information: Vec::new(),
            loglik: f64::NEG_INFINITY,
        };
        glm.loglik = glm.current_loglik(runtime, outcomes, design)?;
        for _ in 0..MOST_ITERATIONS {
            let before = glm.loglik;
            let is_near_optimum = glm.step_coefficients(runtime, outcomes, design)?;
            // The family's parameters wait until the coefficients are near their optimum.
            if is_near_optimum {
                glm.likelihood.improve(runtime, outcomes, &glm.beliefs(design, 0.0))?;
                glm.loglik = glm.current_loglik(runtime, outcomes, design)?;
                if (glm.loglik - before).abs() < TOLERANCE * (1.0 + RELATIVE_PART * before.abs()) {
                    break;
                }
            }
        }
        let settled = glm.likelihood.clone().settled(runtime, outcomes, &glm.beliefs(design, 0.0))?;
        let has_lost_dispersion = settled.parameters.len() < glm.likelihood.parameters.len();
        if has_lost_dispersion {
            return Self::fit(runtime, outcomes, design, settled);
        }
        glm.likelihood.excess = settled.excess;
        Ok(glm)
    }

    /// The fitted linear predictors without their offsets, as normal beliefs that all have the given `variance`.
    pub fn beliefs(&self, design: &Points, variance: f64) -> Beliefs {
        let of_function = |beta: &Vec<f64>| {
            (0..design.len()).map(|row| Estimate { value: dot(design.row(row), beta), variance }).collect()
        };
        self.coefficients.iter().map(of_function).collect()
    }

    /// The covariance matrix of each latent function's coefficients, as a flat list.
    ///
    /// The matrices allow for the estimation of thresholds or of a baseline hazard. A dispersion is orthogonal to the
    /// coefficients and needs no such allowance, but an excess dispersion widens them as in a quasi-likelihood.
    pub fn covariances(
        &self,
        runtime: &Runtime,
        outcomes: &Outcomes,
        design: &Points,
    ) -> Result<Vec<Vec<f64>>> {
        if outcomes.family == Family::Ordinal {
            return Ok(vec![self.ordinal_covariance(runtime, outcomes, design)?]);
        }
        let covariance = |information: &SymmetricMatrix| {
            information.inverse().iter().map(|entry| entry * self.likelihood.excess.exp()).collect()
        };
        Ok(self.information.iter().map(covariance).collect())
    }

    /// The coefficients' block of the inverse of the joint information in the coefficients and in the log *rises*, the
    /// gaps between the thresholds. The entries that involve a rise come from finite differences.
    fn ordinal_covariance(
        &self,
        runtime: &Runtime,
        outcomes: &Outcomes,
        design: &Points,
    ) -> Result<Vec<f64>> {
        let size = design.dim();
        let rises = self.likelihood.parameters.len();
        let beliefs = self.beliefs(design, 0.0);
        // The index `rises` names no parameter, and so stands for no nudge.
        let with_nudges = |a: usize, b: usize| {
            let likelihood =
                self.likelihood.moved(|at| DIFFERENCE_STEP * (f64::from(at == a) + f64::from(at == b)));
            let sites = likelihood.sites(runtime, outcomes, &beliefs)?;
            Ok(LoglikWithScore::new(outcomes, design, &sites[0], &beliefs[0]))
        };
        let nudged_twice: Vec<Vec<LoglikWithScore>> =
            (0..=rises).map(|a| (0..=a).map(|b| with_nudges(a, b)).collect()).collect::<Result<_>>()?;
        let nudged_once = &nudged_twice[rises];
        let unmoved = &nudged_twice[rises][rises];

        // The joint matrix lists the coefficients first, and then the rises.
        let rise_at = |index: usize| index.checked_sub(size);
        let entry = |a: usize, b: usize| match (rise_at(a.max(b)), rise_at(a.min(b))) {
            (Some(a), Some(b)) => {
                (nudged_once[a].loglik + nudged_once[b].loglik - nudged_twice[a][b].loglik - unmoved.loglik)
                    / DIFFERENCE_STEP.powi(2)
            }
            (Some(rise), None) => {
                let coefficient = a.min(b);
                (unmoved.score[coefficient] - nudged_once[rise].score[coefficient]) / DIFFERENCE_STEP
            }
            _ => self.information[0][(a, b)],
        };
        let joint = SymmetricMatrix::from_fn(size + rises, entry).inverse();
        Ok((0..size * size).map(|at| joint[at / size * (size + rises) + at % size]).collect())
    }

    fn current_loglik(&self, runtime: &Runtime, outcomes: &Outcomes, design: &Points) -> Result<f64> {
        let scores = self.likelihood.log_scores(runtime, outcomes, &self.beliefs(design, 0.0))?;
        Ok(sum_over_counts(outcomes, scores))
    }

    /// Takes one Newton step in the coefficients, with a line search. Returns false if the step was taken but had to be
    /// cut to [`LONGEST_STEP`], which shows that the optimum is still far away.
    fn step_coefficients(&mut self, runtime: &Runtime, outcomes: &Outcomes, design: &Points) -> Result<bool> {
        let beliefs = self.beliefs(design, 0.0);
        let sites = self.likelihood.sites(runtime, outcomes, &beliefs)?;
        let mut steps = Vec::new();
        self.information.clear();
        for ((sites, beliefs), beta) in sites.iter().zip(&beliefs).zip(&self.coefficients) {
            let (score, information) = score_and_information(outcomes, design, sites, beliefs, beta);
            steps.push(information.solve(&score));
            self.information.push(information);
        }

        let moves: Vec<f64> = steps
            .iter()
            .flat_map(|step| (0..design.len()).map(move |row| dot(design.row(row), step)))
            .collect();
        let allowed_share = (LONGEST_STEP / mean_square(&moves).sqrt()).min(1.0);
        // Each class of a multinomial takes its step as if the others stood still.
        let damping = if outcomes.family == Family::Multinomial { self.likelihood.damping() } else { 1.0 };
        let start = self.coefficients.clone();
        for halvings in 0..STEP_LENGTHS {
            let length = damping * allowed_share * 0.5f64.powi(halvings);
            let moved = |(beta, step): (&Vec<f64>, &Vec<f64>)| {
                beta.iter().zip(step).map(|(beta, step)| beta + length * step).collect()
            };
            self.coefficients = start.iter().zip(&steps).map(moved).collect();
            let loglik = self.current_loglik(runtime, outcomes, design)?;
            if loglik >= self.loglik {
                self.loglik = loglik;
                return Ok(allowed_share == 1.0);
            }
        }
        self.coefficients = start;
        Ok(true)
    }
}

/// The score and the information of one latent function's coefficients `beta`, with their prior.
fn score_and_information(
    outcomes: &Outcomes,
    design: &Points,
    sites: &[Site],
    predictors: &[Estimate],
    beta: &[f64],
) -> (Vec<f64>, SymmetricMatrix) {
    let size = design.dim();
    let mut score: Vec<f64> = beta.iter().map(|beta| -beta / COEFFICIENT_VARIANCE).collect();
    let mut products = vec![0.0; size * size];
    for (row, (site, predictor)) in sites.iter().zip(predictors).enumerate() {
        let x = design.row(row);
        let precision = outcomes.count(row) / site.datum.variance;
        for a in 0..size {
            score[a] += precision * (site.datum.value - predictor.value) * x[a];
            (0..size).for_each(|b| products[a * size + b] += precision * x[a] * x[b]);
        }
    }
    let information = SymmetricMatrix::from_fn(size, |a, b| {
        products[a * size + b] + f64::from(a == b) / COEFFICIENT_VARIANCE
    });
    (score, information)
}

/// The log-likelihood and its gradient in the coefficients, without their prior.
struct LoglikWithScore {
    loglik: f64,
    score: Vec<f64>,
}

impl LoglikWithScore {
    fn new(outcomes: &Outcomes, design: &Points, sites: &[Site], predictors: &[Estimate]) -> Self {
        let mut loglik = 0.0;
        let mut score = vec![0.0; design.dim()];
        for (row, site) in sites.iter().enumerate() {
            let count = outcomes.count(row);
            let slope = (site.datum.value - predictors[row].value) / site.datum.variance;
            score.iter_mut().zip(design.row(row)).for_each(|(sum, x)| *sum += count * (x * slope));
            loglik += count * site.log_score;
        }
        Self { loglik, score }
    }
}
