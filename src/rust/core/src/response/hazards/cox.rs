//! Fits Cox's proportional hazards model: a linear mean and a baseline hazard, without a Gaussian process.
//!
//! A fit of censored times starts from this model, as other families start from a GLM. The coefficients take Newton
//! steps on their profile likelihood, and the baseline is fitted anew at each trial value. A wide normal prior keeps
//! the coefficients finite.
//!
//! The data cannot tell an intercept from the baseline's *level*, the mean of its log cumulative hazard over the
//! events. During the iteration the baseline carries the level, and at the end the level is handed to the intercept.

use std::sync::Arc;

use super::baseline::Hazard;
use super::profile::Profile;
use super::risk_sets::RiskSets;
use crate::data::{Estimate, Outcomes};
use crate::likelihood::COEFFICIENT_VARIANCE;
use crate::support::dense::{SymmetricMatrix, intercept_of};
use crate::support::points::Points;
use crate::support::runtime::{Result, Runtime};
use crate::support::stats::{dot, mean_square};

/// The baseline and the coefficients have each settled when a step gains less log-likelihood than this.
const SETTLED_GAIN: f64 = 1e-7;

/// A Newton step is tried only if its product with the score exceeds this value. The product is twice the gain that the
/// step promises.
const LEAST_PROMISE: f64 = 0.01 * SETTLED_GAIN;

const MOST_STEPS: usize = 50;

/// No step moves the centred linear predictors by more than this root mean square, since their exponentials would
/// overshoot.
const LONGEST_STEP: f64 = 3.0;

/// The line search tries at most this many lengths of a step, each half as long as the one before.
const STEP_LENGTHS: i32 = 8;

/// The precision of each coefficient's normal prior.
const PRIOR_PRECISION: f64 = 1.0 / COEFFICIENT_VARIANCE;

/// A fitted Cox model.
pub(in crate::response) struct Cox {
    pub coefficients: Vec<f64>,
    pub hazard: Arc<Hazard>,
    /// The coefficients' information with the baseline's shape profiled out. The baseline's level is held fixed, so
    /// that the intercept has information too.
    pub information: SymmetricMatrix,
    pub loglik: f64,
}

/// Some coefficients, with the risk sets under the baseline that is best for them.
struct CoxIterate {
    beta: Vec<f64>,
    sets: RiskSets,
}

impl CoxIterate {
    /// The profile log-likelihood plus the coefficients' log prior.
    fn log_posterior(&self) -> f64 {
        self.sets.loglik - 0.5 * PRIOR_PRECISION * dot(&self.beta, &self.beta)
    }

    /// The gradient of [`Self::log_posterior`].
    fn score(&self, profile: &Profile) -> Vec<f64> {
        let row_scores = profile.scores(&self.sets);
        let coefficients = row_scores.iter().zip(&self.beta);
        coefficients.map(|(scores, beta)| scores.iter().sum::<f64>() - PRIOR_PRECISION * beta).collect()
    }
}

/// Fits the model from the baseline `start`. The `design` must hold an intercept in some form. The intercept takes any
/// change of level, so that the fitted baseline has the level of `start`.
pub(in crate::response) fn fit_cox(
    runtime: &Runtime,
    outcomes: &Outcomes,
    design: &Points,
    start: &Arc<Hazard>,
) -> Result<Cox> {
    let iterate_at = |beta: Vec<f64>, hazard: &Arc<Hazard>| -> Result<CoxIterate> {
        let links: Vec<Estimate> =
            (0..design.len()).map(|row| Estimate::exactly(dot(design.row(row), &beta))).collect();
        let hazard = hazard.settled(runtime, outcomes, &links, SETTLED_GAIN)?;
        Ok(CoxIterate { beta, sets: RiskSets::new(runtime, hazard, outcomes, &links)? })
    };
    let mut current = iterate_at(vec![0.0; design.dim()], start)?;
    let mut profile = Profile::new(&current.sets, design);
    for _ in 0..MOST_STEPS {
        let score = current.score(&profile);
        let step = profile.information(|_| PRIOR_PRECISION).solve(&score);
        let is_promising = dot(&step, &score) > LEAST_PROMISE;
        if !is_promising {
            break;
        }
        let moves: Vec<f64> =
            (0..design.len()).map(|row| dot(design.row(row), &step) - dot(&profile.centre, &step)).collect();
        let allowed_share = (LONGEST_STEP / mean_square(&moves).sqrt()).min(1.0);
        let mut gain = 0.0;
        for halvings in 0..STEP_LENGTHS {
            let length = allowed_share * 0.5f64.powi(halvings);
            let beta = current.beta.iter().zip(&step).map(|(beta, step)| beta + length * step).collect();
            let trial = iterate_at(beta, &current.sets.hazard)?;
            gain = trial.log_posterior() - current.log_posterior();
            if gain > 0.0 {
                profile = Profile::new(&trial.sets, design);
                current = trial;
                break;
            }
        }
        if gain < SETTLED_GAIN {
            break;
        }
    }
    Ok(with_level_in_intercept(&current, &profile, design, start))
}

/// Scales the `fitted` baseline back to the level of `start`, and moves the intercept to make up for that.
fn with_level_in_intercept(fitted: &CoxIterate, profile: &Profile, design: &Points, start: &Hazard) -> Cox {
    let CoxIterate { beta, sets } = fitted;
    let shift = sets.hazard.level() - start.level();
    // These coefficients make the linear mean one at every row.
    let intercept = intercept_of(design).unwrap_or(vec![0.0; design.dim()]);
    // The profile information is that of the centred columns. With the baseline's level held fixed, the mean linear
    // predictor has information too, which is the sum of the rows' precisions.
    let of_centred = profile.information(|_| PRIOR_PRECISION);
    let of_level: f64 = sets.precisions().iter().sum();
    Cox {
        coefficients: beta.iter().zip(&intercept).map(|(beta, one)| beta + shift * one).collect(),
        hazard: Arc::new(sets.hazard.shifted(|_| -shift)),
        information: SymmetricMatrix::from_fn(design.dim(), |a, b| {
            of_centred[(a, b)] + of_level * profile.centre[a] * profile.centre[b]
        }),
        loglik: sets.loglik,
    }
}
