//! Estimates a family's own parameters: a dispersion, a Tweedie's power, thresholds or a baseline hazard.
//!
//! A fit alternates between the process and these parameters. Here the process is held fixed, in the form of a normal
//! *belief* about each row's linear predictor, usually the one that the other rows give. The parameters maximise
//!
//! Σ countᵢ · log ∫ p(yᵢ | η) beliefᵢ(η) dη + log prior,
//!
//! where a row's *count* is the number of identical rows that it stands for, and the logarithm of its integral is its
//! *log score*. A baseline hazard has steps of its own, in `hazards/renewal.rs`.

use super::likelihood::{DIFFERENCE_STEP, Likelihood};
use super::pseudo_data::{Beliefs, sum_over_counts};
use super::site::Site;
use super::{gamma, tweedie};
use crate::data::{Estimate, Family, Outcomes};
use crate::model::budget::CHECKED_ROWS;
use crate::support::dense::SymmetricMatrix;
use crate::support::runtime::{Result, Runtime};
use crate::support::stats::dot;

/// The logarithm of each rise between two thresholds has a normal prior of mean zero and this variance. The prior keeps
/// some chance for a class that a sample lacks.
const RISE_VARIANCE: f64 = 16.0;

/// One step moves no parameter farther than this distance.
const LONGEST_STEP: f64 = 2.5;

/// The line search tries these shares of a step in turn, and takes the first that gains.
const STEP_SHARES: [f64; 3] = [1.0, 0.3, 0.1];

/// The parameters have settled when a step gains less than `SETTLED_GAIN`, or after `MOST_STEPS` steps.
const SETTLED_GAIN: f64 = 0.01;
const MOST_STEPS: usize = 20;

/// Poisson counts keep a dispersion only if it gains this much in log-likelihood.
const OVERDISPERSION_GAIN: f64 = 4.0;

/// The excess dispersion is found by this many rounds of a fixed-point iteration.
const EXCESS_ROUNDS: usize = 3;

/// The square of an exponential amount's standardised error has this variance. It sets the excess's standard error.
const VARIANCE_OF_SQUARE: f64 = 8.0;

/// The gradient of the objective in the parameters, with the matrix that stands in for minus its Hessian.
struct ScoringEquations {
    gradient: Vec<f64>,
    information: SymmetricMatrix,
}

impl Likelihood {
    /// The objective in this file's header: the rows' log scores under the `beliefs`, plus the parameters' log prior.
    pub(crate) fn log_posterior(
        &self,
        runtime: &Runtime,
        outcomes: &Outcomes,
        beliefs: &Beliefs,
    ) -> Result<f64> {
        Ok(self.total_with_prior(outcomes, self.log_scores(runtime, outcomes, beliefs)?))
    }

    fn total_with_prior(&self, outcomes: &Outcomes, log_scores: impl IntoIterator<Item = f64>) -> f64 {
        sum_over_counts(outcomes, log_scores)
            - 0.5 * self.prior_precision() * dot(&self.parameters, &self.parameters)
    }

    /// Only the rises between thresholds have a prior. A dispersion and a power get a precision of zero.
    fn prior_precision(&self) -> f64 {
        f64::from(self.family.has_baseline()) / RISE_VARIANCE
    }

    /// Takes one step towards the best parameters under the `beliefs`, and returns the gain in the objective. If no
    /// step gains, the parameters stay and the gain is zero.
    pub(crate) fn improve(
        &mut self,
        runtime: &Runtime,
        outcomes: &Outcomes,
        beliefs: &Beliefs,
    ) -> Result<f64> {
        if let Some(hazard) = &mut self.hazard {
            let (renewed, gain) = hazard.renewed(runtime, outcomes, &beliefs[0])?;
            *hazard = renewed;
            return Ok(gain);
        }
        if self.parameters.is_empty() {
            return Ok(0.0);
        }
        if self.excess != 0.0 {
            // The parameters belong to the proper distribution, so the excess is set aside while they move.
            let mut proper = self.without_excess();
            let gain = proper.improve(runtime, outcomes, beliefs)?;
            self.parameters = proper.parameters;
            return Ok(gain);
        }

        let sites = self.sites(runtime, outcomes, beliefs)?.swap_remove(0);
        let equations = self.scoring_equations(runtime, outcomes, &beliefs[0], &sites)?;
        let steps = self.bounded_steps(&equations, outcomes, &beliefs[0]);
        let longest = steps.iter().fold(0.0, |longest: f64, step| longest.max(step.abs()));
        let before = self.total_with_prior(outcomes, sites.iter().map(|site| site.log_score));
        for share in STEP_SHARES {
            let length = share * (LONGEST_STEP / longest).min(1.0);
            let trial = self.moved(|at| length * steps[at]);
            let gain = trial.log_posterior(runtime, outcomes, beliefs)? - before;
            if gain > 0.0 {
                *self = trial;
                return Ok(gain);
            }
        }
        Ok(0.0)
    }

    /// The equations of a scoring step. The information is the sum of the outer products of the rows' own gradients,
    /// which needs no second derivatives.
    fn scoring_equations(
        &self,
        runtime: &Runtime,
        outcomes: &Outcomes,
        beliefs: &[Estimate],
        sites: &[Site],
    ) -> Result<ScoringEquations> {
        let posteriors: Vec<Estimate> =
            beliefs.iter().zip(sites).map(|(belief, site)| belief.given(site.datum)).collect();
        let slopes = self.row_slopes(runtime, outcomes, &posteriors)?;
        let counts = outcomes.first_counts(outcomes.y.len());
        let counted_slopes: Vec<Vec<f64>> = slopes
            .iter()
            .map(|of_rows| of_rows.iter().zip(&counts).map(|(slope, count)| slope * count).collect())
            .collect();
        let prior_precision = self.prior_precision();
        let gradient = counted_slopes
            .iter()
            .zip(&self.parameters)
            .map(|(of_rows, parameter)| of_rows.iter().sum::<f64>() - prior_precision * parameter)
            .collect();
        let information = SymmetricMatrix::from_fn(self.parameters.len(), |a, b| {
            dot(&counted_slopes[a], &slopes[b]) + prior_precision * f64::from(a == b)
        });
        Ok(ScoringEquations { gradient, information })
    }

    /// The slope of each row's log score, indexed by parameter and then by row.
    ///
    /// By Fisher's identity, that slope is the mean slope of the log density under the row's posterior. So forward
    /// differences are taken with the `posteriors` held fixed, which avoids computing the sites again.
    fn row_slopes(
        &self,
        runtime: &Runtime,
        outcomes: &Outcomes,
        posteriors: &[Estimate],
    ) -> Result<Vec<Vec<f64>>> {
        // Task i moves parameter i, and one more task moves none.
        let mut slopes = runtime.map_chunks(self.parameters.len() + 1, 1, |task| {
            self.moved(|at| DIFFERENCE_STEP * f64::from(at == task.start))
                .expected_log_densities(outcomes, posteriors)
        })?;
        let unmoved = slopes.pop().expect("the last did not move");
        for of_rows in &mut slopes {
            for (value, unmoved) in of_rows.iter_mut().zip(&unmoved) {
                *value = (*value - unmoved) / DIFFERENCE_STEP;
            }
        }
        Ok(slopes)
    }

    /// Each row's mean log density under its posterior. The three-point Gauss-Hermite rule puts the weight 4/6 on the
    /// mean, and 1/6 on each point √3 standard deviations away.
    fn expected_log_densities(&self, outcomes: &Outcomes, posteriors: &[Estimate]) -> Vec<f64> {
        let density = self.density();
        let of_row = |(at, posterior): (usize, &Estimate)| {
            let row = density.prepare(outcomes.at(at));
            let reach = (3.0 * posterior.variance).sqrt();
            let kernel = |step: f64| density.log_kernel(row, posterior.value + row.offset + step);
            let mean_kernel = if reach > 0.0 {
                (4.0 * kernel(0.0) + kernel(-reach) + kernel(reach)) / 6.0
            } else {
                kernel(0.0)
            };
            density.log_constant(row) + mean_kernel
        };
        posteriors.iter().enumerate().map(of_row).collect()
    }

    /// Solves the `equations` for the step in each parameter, within the bounds of the family.
    fn bounded_steps(
        &self,
        equations: &ScoringEquations,
        outcomes: &Outcomes,
        beliefs: &[Estimate],
    ) -> Vec<f64> {
        let ScoringEquations { gradient, information } = equations;
        let mut steps = information.solve(gradient);
        if let Some(power) = self.power() {
            // The power keeps within its bounds, and the dispersion takes its best step given the power's step.
            steps[1] = (power + steps[1]).clamp(tweedie::LEAST_POWER, tweedie::MOST_POWER) - power;
            steps[0] = (gradient[0] - information[(0, 1)] * steps[1]) / information[(0, 0)];
        }
        if self.family == Family::Gamma {
            // The dispersion may fall as far as its floor. If it is below the floor already, it falls no farther.
            let step_to_floor = gamma::least_dispersion(outcomes, beliefs).ln() - self.parameters[0];
            steps[0] = steps[0].max(step_to_floor.min(0.0));
        }
        steps
    }

    /// Steps until the parameters are the best under the `beliefs`. Gamma and Tweedie amounts then get their excess
    /// dispersion, and Poisson counts lose a dispersion that they do not need.
    pub(crate) fn settled(
        mut self,
        runtime: &Runtime,
        outcomes: &Outcomes,
        beliefs: &Beliefs,
    ) -> Result<Self> {
        for _ in 0..MOST_STEPS {
            let gain = self.improve(runtime, outcomes, beliefs)?;
            if gain < SETTLED_GAIN {
                break;
            }
        }
        if self.family.is_gamma_or_tweedie() {
            self.excess = self.estimated_excess(runtime, outcomes, beliefs)?;
        }
        let plain = self.clone().without_dispersion();
        if self.family == Family::Poisson && self != plain {
            let with = self.log_scores(runtime, outcomes, beliefs)?;
            let without = plain.log_scores(runtime, outcomes, beliefs)?;
            let gain =
                sum_over_counts(outcomes, with.iter().zip(&without).map(|(with, without)| with - without));
            // Sampling weights inflate a log-likelihood ratio by their design effect.
            if gain < OVERDISPERSION_GAIN * outcomes.design_effect() {
                return Ok(plain);
            }
        }
        Ok(self)
    }

    /// Settles the parameters at the end of a fit, given the final `beliefs` about some `rows` of the `outcomes`.
    ///
    /// A dispersion or thresholds need only the first `CHECKED_ROWS` of those rows. A baseline hazard is estimated anew
    /// only if the rows are all of the outcomes. From fewer rows it takes its level, and keeps its shape.
    pub(crate) fn settled_on_rows(
        self,
        runtime: &Runtime,
        outcomes: &Outcomes,
        rows: &[u32],
        beliefs: &Beliefs,
    ) -> Result<Self> {
        match &self.hazard {
            None => self.settled(runtime, &outcomes.subset(&rows[..rows.len().min(CHECKED_ROWS)]), beliefs),
            Some(_) if rows.len() == outcomes.y.len() => {
                self.settled(runtime, &outcomes.subset(rows), beliefs)
            }
            Some(hazard) => Ok(Self {
                hazard: Some(hazard.relevelled(runtime, &outcomes.subset(rows), &beliefs[0])?),
                ..self
            }),
        }
    }

    /// Pearson's estimate of the logarithm of the excess dispersion, which is never negative.
    ///
    /// At that estimate, the squared slopes of the rows' log scores in their linear predictors sum to the precisions
    /// that the model claims for the rows. With any less dispersion, a rough process would gain by following single
    /// large amounts. One standard error is subtracted, so that chance alone seldom gives an excess.
    fn estimated_excess(&self, runtime: &Runtime, outcomes: &Outcomes, beliefs: &Beliefs) -> Result<f64> {
        let mut trial = self.clone();
        for _ in 0..EXCESS_ROUNDS {
            let sites = trial.sites(runtime, outcomes, beliefs)?;
            let mut squared_slopes = 0.0;
            let mut expected = 0.0;
            for (row, (site, belief)) in sites[0].iter().zip(&beliefs[0]).enumerate() {
                let precision = (site.datum.variance + belief.variance).recip();
                let slope = (site.datum.value - belief.value) * precision;
                squared_slopes += outcomes.count(row) * slope.powi(2);
                expected += outcomes.count(row) * precision;
            }
            trial.excess = (trial.excess + (squared_slopes / expected).ln()).max(0.0);
        }
        let standard_error = (VARIANCE_OF_SQUARE / outcomes.total_count()).sqrt();
        Ok((trial.excess - standard_error).max(0.0))
    }
}
