//! The pseudo-data through which a Gaussian process sees the responses of a non-Gaussian family.
//!
//! Expectation propagation alternates two steps. Given a row's *cavity*, the normal belief about its linear predictor
//! that the other rows give, the response is replaced by the normal observation that would teach the process the same.
//! That observation is the row's *pseudo-datum*; `site.rs` computes it, and calls it a *site* together with the
//! response's log predictive density. The process is then conditioned on all the pseudo-data, which gives new cavities.
//! This file has both halves for a whole sample, while the callers run the loop and do the linear algebra.
//!
//! A row with a *count* c stands for c identical rows. They share one site, so their joint pseudo-datum has c times the
//! site's precision.

use std::f64::consts::TAU;

use super::likelihood::Likelihood;
use super::multinomial;
use super::site::Site;
use crate::data::{Estimate, Family, Outcomes, noise_at};
use crate::support::runtime::{Result, Runtime};

/// Normal beliefs about the linear predictors, indexed by latent function and then by row. A multinomial has a latent
/// function for each class, and the other families have one.
pub type Beliefs = Vec<Vec<Estimate>>;

/// One parallel task computes the sites of this many rows.
const ROWS_OF_CHUNK: usize = 256;

/// A cavity's variance is a difference that rounding can make negative, so it is kept above this floor.
const LEAST_CAVITY_VARIANCE: f64 = 1e-12;

impl Likelihood {
    /// The sites, indexed by latent function and then by row. Each is the site of a single row, whatever its count.
    pub(crate) fn sites(
        &self,
        runtime: &Runtime,
        outcomes: &Outcomes,
        cavities: &Beliefs,
    ) -> Result<Vec<Vec<Site>>> {
        let density = self.density();
        let sites = runtime.flat_map_chunks(outcomes.y.len(), ROWS_OF_CHUNK, |rows| match self.family {
            Family::Multinomial => rows
                .flat_map(|row| multinomial::sites(outcomes.y[row] as usize, &at_row(cavities, row)))
                .collect(),
            _ => rows
                .map(|row| {
                    Site::matching(density.as_ref(), density.prepare(outcomes.at(row)), cavities[0][row])
                })
                .collect(),
        })?;
        Ok(by_function(sites, cavities.len()))
    }

    /// The pseudo-data with the variances of their noise, which allow for the rows' counts.
    pub(crate) fn pseudo_data(
        &self,
        runtime: &Runtime,
        outcomes: &Outcomes,
        cavities: &Beliefs,
    ) -> Result<Beliefs> {
        let datum = |(row, site): (usize, &Site)| Estimate {
            variance: site.datum.variance / outcomes.count(row),
            ..site.datum
        };
        let sites = self.sites(runtime, outcomes, cavities)?;
        Ok(sites.iter().map(|sites| sites.iter().enumerate().map(datum).collect()).collect())
    }

    /// The log predictive density of each row's response under the `beliefs`. The rows' counts are not applied.
    pub(crate) fn log_scores(
        &self,
        runtime: &Runtime,
        outcomes: &Outcomes,
        beliefs: &Beliefs,
    ) -> Result<Vec<f64>> {
        Ok(self.sites(runtime, outcomes, beliefs)?[0].iter().map(|site| site.log_score).collect())
    }

    /// The term that turns the log marginal likelihood of the pseudo-`data` into expectation propagation's
    /// approximation to the log marginal likelihood of the responses.
    ///
    /// For each row, the term adds the log predictive density of the response under the row's cavity, and subtracts the
    /// log predictive density of the pseudo-datum. The data must have been made for these `cavities`, and for a latent
    /// `noise` of the given variance in each row's linear predictor.
    pub(crate) fn evidence_correction(
        &self,
        runtime: &Runtime,
        outcomes: &Outcomes,
        (data, cavities): (&Beliefs, &Beliefs),
        noise: &[f64],
    ) -> Result<f64> {
        if self.family == Family::Gaussian {
            return Ok(0.0);
        }
        let log_normal = |gap: f64, variance: f64| -0.5 * ((TAU * variance).ln() + gap * gap / variance);
        let mut of_pseudo_data = 0.0;
        let mut noisy_cavities = cavities.clone();
        for (data, cavities) in data.iter().zip(&mut noisy_cavities) {
            for (row, (datum, cavity)) in data.iter().zip(cavities).enumerate() {
                let count = outcomes.count(row);
                let site_variance = datum.variance * count;
                let log_predictive = log_normal(datum.value - cavity.value, site_variance + cavity.variance);
                // The two densities at zero exchange the normalising constant of the joint datum for the constants of
                // the `count` sites that it stands for.
                of_pseudo_data += count * (log_normal(0.0, site_variance) - log_predictive)
                    - log_normal(0.0, datum.variance);
                cavity.variance += noise_at(noise, row);
            }
        }
        let scores = self.without_excess().log_scores(runtime, outcomes, &noisy_cavities)?;
        Ok(of_pseudo_data + sum_over_counts(outcomes, scores))
    }
}

/// The sum of one value for each row, in which a row enters as often as its count says.
pub(super) fn sum_over_counts(outcomes: &Outcomes, values: impl IntoIterator<Item = f64>) -> f64 {
    values.into_iter().enumerate().map(|(row, value)| outcomes.count(row) * value).sum()
}

/// A row's cavity: the belief about its linear predictor given all the data but its own.
///
/// Let K be the covariance matrix of the data y, noise included. `alpha` is the row's entry of K⁻¹y and `precision` its
/// diagonal entry of K⁻¹. The leave-one-out mean is then y - alpha / precision, and the leave-one-out variance is
/// 1 / precision less the noise of the row's `datum`. Only one of the `count` rows that the datum stands for is to be
/// left out, so the others are put back.
pub(crate) fn cavity(datum: Estimate, alpha: f64, precision: f64, count: f64) -> Estimate {
    let without_datum = Estimate {
        value: datum.value - alpha / precision,
        variance: (precision.recip() - datum.variance).max(LEAST_CAVITY_VARIANCE),
    };
    without_datum.with_other_rows(datum, count)
}

/// The maximum-likelihood estimate of a common noise variance s, where each of the `errors` is normal with mean zero
/// and its own variance plus s. The estimate is found by Fisher scoring from `start`.
pub(crate) fn likeliest_noise(errors: &[Estimate], start: f64) -> f64 {
    const STEPS: usize = 10;
    /// A step keeps at least this share of the variance, which therefore stays positive.
    const LEAST_KEPT: f64 = 0.1;

    let mut noise = start;
    for _ in 0..STEPS {
        // Both sums lack a factor of one half, which cancels.
        let mut score = 0.0;
        let mut information = 0.0;
        for error in errors {
            let precision = (error.variance + noise).recip();
            score += (precision * error.value).powi(2) - precision;
            information += precision * precision;
        }
        noise = (noise + score / information).max(LEAST_KEPT * noise);
    }
    noise
}

/// The belief about each latent function at one row.
fn at_row(beliefs: &Beliefs, row: usize) -> Vec<Estimate> {
    beliefs.iter().map(|function| function[row]).collect()
}

/// Turns values that are listed row by row into a list for each latent function.
fn by_function<T: Copy>(values: Vec<T>, functions: usize) -> Vec<Vec<T>> {
    (0..functions)
        .map(|function| values.iter().skip(function).step_by(functions).copied().collect())
        .collect()
}
