//! Scores weighted averages of some fits by their errors on rows that they did not see, and tests one average against
//! another. `weights.rs` finds the best weights.
//!
//! A row's loss is minus the logarithm of the predictive density of its response. A Gaussian response has two losses:
//! first its squared error, which judges only the mean, and then minus its log density under Student's t, which judges
//! the variance too.
//!
//! A left-out row has still helped to choose a fit's columns and parameters. So every loss is charged the fit's
//! *optimism*, the log-likelihood per row by which that flatters the fit.

use crate::data::{Estimate, Outcomes, Sample, noise_at};
use crate::model::budget::CHECKED_ROWS;
use crate::refine::members::trial::FitContext;
use crate::refine::result::forecast::{Forecast, Weight};
use crate::response::{Beliefs, Likelihood, Site};
use crate::support::points::all_rows;
use crate::support::random::Random;
use crate::support::runtime::{Result, Runtime};
use crate::support::stats::{dot, standard_deviation, t_statistic};

/// A Gaussian response's variances are scored under Student's t with these degrees of freedom, so that a few large
/// errors do not decide.
pub(super) const FREEDOM: f64 = 10.0;

/// A total gain of about this much log-likelihood is negligible, however steady it is over the rows.
const NEGLIGIBLE_GAIN: f64 = 2.0;

/// A gain of about this much log-likelihood per row is negligible, even where its total is large.
const NEGLIGIBLE_GAIN_A_ROW: f64 = 0.002;

/// The negligible total gain stops growing at this many rows. With more, the function's own error is so far below the
/// noise that even halving it gains less than `NEGLIGIBLE_GAIN_A_ROW`.
pub(super) const ROWS_OF_HIGHEST_BAR: f64 = 2.0 * CHECKED_ROWS as f64;

/// A fit's forecast of some rows, each predicted without itself.
#[derive(Clone)]
pub(crate) struct HeldOut {
    pub forecast: Forecast,
    /// The log-likelihood per row by which the forecast still flatters the fit.
    pub optimism: f64,
}

/// The optimism that is charged on `size` rows for a choice of columns. `selection_bias` is the log-likelihood that the
/// choice could have gained by luck, and half of it is charged.
pub(super) fn optimism_of_selection(selection_bias: f64, size: f64) -> f64 {
    0.5 * selection_bias / size
}

/// For each kind of loss, its value at each row. A Gaussian response has two kinds, and any other has one.
pub(crate) type Losses = Vec<Vec<f64>>;

/// Some fits' forecasts of the same left-out rows, with the responses that they are scored against.
pub(crate) struct Stacking<'a> {
    pub runtime: &'a Runtime,
    /// The generator from which every resampling of the rows starts.
    pub random: Random,
    /// The left-out rows, of which the forecasts may cover only the first. Its counts say what share of the mean each
    /// row has.
    pub sample: &'a Sample,
    /// The same responses, with counts that say how many independent observations each row is.
    pub evidence: &'a Outcomes,
    /// The family, with the dispersion or baseline under which all the fits are scored.
    pub likelihood: &'a Likelihood,
    pub fits: Vec<HeldOut>,
}

impl<'a> Stacking<'a> {
    /// Scores some `fits` on the rows to which they were fitted.
    pub(super) fn of_pool(context: FitContext<'a>, likelihood: &'a Likelihood, fits: Vec<HeldOut>) -> Self {
        let FitContext { problem, pool, .. } = context;
        Self {
            runtime: problem.runtime,
            random: problem.random(),
            sample: &pool.sample,
            evidence: &pool.evidence,
            likelihood,
            fits,
        }
    }

    /// Scores other `fits` on the same rows.
    pub fn with_fits(&self, fits: Vec<HeldOut>) -> Self {
        Self { fits, random: self.random.clone(), ..*self }
    }

    /// The average of the fits under some `weights`.
    pub fn blend(&self, weights: &[Weight]) -> HeldOut {
        let forecast =
            Forecast::blend(weights.iter().zip(&self.fits).map(|(&weight, fit)| (weight, &fit.forecast)));
        HeldOut {
            forecast,
            optimism: weights.iter().zip(&self.fits).map(|(weight, fit)| weight.mean * fit.optimism).sum(),
        }
    }

    /// The equal average of fits that were drawn from a posterior. Each draw's parameters have seen the rows that it
    /// leaves out, which flatters a row's log score by that score's variance among the draws (Watanabe 2010).
    pub fn posterior_average(&self) -> Result<HeldOut> {
        let count = self.fits.len();
        let log_losses =
            |fit: usize| Ok(self.losses_of(fit)?.pop().expect("the last loss is the log score's"));
        let losses = (0..count).map(log_losses).collect::<Result<Vec<Vec<f64>>>>()?;
        let variance =
            |row: usize| standard_deviation(&losses.iter().map(|own| own[row]).collect::<Vec<f64>>()).powi(2);
        let counts = self.evidence.first_counts(losses[0].len());
        let optimism =
            dot(&counts, &(0..counts.len()).map(variance).collect::<Vec<f64>>()) / counts.iter().sum::<f64>();
        Ok(HeldOut { optimism, ..self.blend(&vec![Weight::of_both(1.0 / count as f64); count]) })
    }

    /// The data of a weighted least-squares fit to the responses. Each has a value, and a variance by which its squared
    /// error is divided.
    ///
    /// For a Gaussian response the value is the response, and the divisor is the row's relative noise times the
    /// `forecast`'s standard deviation, which heeds uneven noise only in part. Any other response has its pseudo-datum,
    /// the normal observation that stands in for it under the `forecast`, with the variance of that one's error.
    pub(crate) fn least_squares_data(&self, forecast: &Forecast) -> Result<Beliefs> {
        let sample = self.sample;
        let beliefs = forecast.with_noise();
        if sample.is_gaussian() {
            let datum = |(row, belief): (usize, &Estimate)| Estimate {
                value: sample.data.row(row)[0],
                variance: noise_at(&sample.noise, row) * belief.variance.sqrt(),
            };
            return Ok(vec![beliefs[0].iter().enumerate().map(datum).collect()]);
        }
        let outcomes = sample.outcomes.subset(&all_rows(forecast.noise.len()));
        let sites = self.likelihood.sites(self.runtime, &outcomes, &beliefs)?;
        let datum = |(site, belief): (&Site, &Estimate)| Estimate {
            variance: site.datum.variance + belief.variance,
            ..site.datum
        };
        Ok(sites
            .iter()
            .zip(&beliefs)
            .map(|(sites, beliefs)| sites.iter().zip(beliefs).map(datum).collect())
            .collect())
    }

    /// The losses of the average under some `weights`.
    pub fn losses(&self, weights: &[Weight]) -> Result<Losses> {
        let sample = self.sample;
        let HeldOut { forecast, optimism } = self.blend(weights);
        let rows = all_rows(forecast.noise.len());
        if !sample.is_gaussian() {
            let scores = self.likelihood.log_scores(
                self.runtime,
                &sample.outcomes.subset(&rows),
                &forecast.with_noise(),
            )?;
            return Ok(vec![scores.iter().map(|score| optimism - score).collect()]);
        }
        let mut squared_errors = Vec::with_capacity(rows.len());
        let mut log_losses = Vec::with_capacity(rows.len());
        for row in 0..rows.len() {
            // A Gaussian log-likelihood per row is minus the logarithm of the errors' size, so optimism scales the
            // errors.
            let square =
                ((sample.data.row(row)[0] - forecast.beliefs[0][row].value) * optimism.exp()).powi(2);
            squared_errors.push(square / noise_at(&sample.noise, row));
            log_losses.push(student_loss(square, forecast.variance(sample, row)));
        }
        Ok(vec![squared_errors, log_losses])
    }

    /// The losses of one `fit` alone.
    pub fn losses_of(&self, fit: usize) -> Result<Losses> {
        self.losses(&(0..self.fits.len()).map(|at| Weight::of_both(f64::from(at == fit))).collect::<Vec<_>>())
    }

    /// The weights of the losses of the first `rows` rows. The fits aim at the mean that the sample's counts give, so
    /// they are judged by those counts too, even where the counts are only sampling weights. The weights sum to the
    /// number of independent observations.
    fn weights_of_losses(&self, rows: usize) -> Vec<f64> {
        let counts = self.sample.outcomes.first_counts(rows);
        let scale = self.evidence.first_counts(rows).iter().sum::<f64>() / counts.iter().sum::<f64>();
        counts.iter().map(|count| scale * count).collect()
    }

    /// Minus the log-likelihood per row, up to a constant: first as the predicted means alone give it, and then as the
    /// whole predictive distributions do. The two differ only for a Gaussian response.
    pub fn losses_a_row(&self, losses: &Losses) -> [f64; 2] {
        let counts = self.weights_of_losses(losses[0].len());
        let mean = |loss: usize| dot(&counts, &losses[loss]) / counts.iter().sum::<f64>();
        if self.sample.is_gaussian() { [0.5 * mean(0).ln(), mean(1)] } else { [mean(0); 2] }
    }

    /// The log-likelihood per row that one `fit` gains over an `other`, in the two senses of [`Self::losses_a_row`].
    pub fn gains_a_row(&self, fit: usize, other: usize) -> Result<[f64; 2]> {
        let own = self.losses_a_row(&self.losses_of(fit)?);
        let theirs = self.losses_a_row(&self.losses_of(other)?);
        Ok([0, 1].map(|loss| theirs[loss] - own[loss]))
    }

    /// The t statistic of the `richer` average's gain over the `simpler` one. A Gaussian response may gain in either of
    /// its losses, but the second's statistic is lowered by one, so better variances alone need more evidence.
    pub fn advantage(&self, richer: &[Weight], simpler: &[Weight]) -> Result<f64> {
        let before = self.losses(simpler)?;
        let after = self.losses(richer)?;
        let t_of = |loss: usize| self.t_of_gain(&before, &after, loss) - loss as f64;
        Ok((0..before.len()).map(t_of).fold(f64::MIN, f64::max))
    }

    /// The t statistic of the fall in one kind of `loss`. It is G / √(s² + g²), where G is the total gain in
    /// log-likelihood, s its standard error, and g a negligible gain. So a steady but tiny gain does not count.
    pub fn t_of_gain(&self, before: &Losses, after: &Losses, loss: usize) -> f64 {
        let gains: Vec<f64> =
            before[loss].iter().zip(&after[loss]).map(|(before, after)| before - after).collect();
        let counts = self.weights_of_losses(gains.len());
        let size: f64 = counts.iter().sum();
        // A fall in squared errors becomes a log-likelihood when it is divided by twice their mean.
        let is_squared_error = loss + 1 < before.len();
        let to_loglik = if is_squared_error { 0.5 * size / dot(&counts, &before[0]) } else { 1.0 };
        let total = dot(&gains, &counts);
        let weighted: Vec<f64> = gains.iter().zip(&counts).map(|(gain, count)| gain * count).collect();
        let standard_error = if self.evidence.counts.is_empty() {
            // Each row, or each group of rows, is one observation, whatever its weight.
            let error = total / t_statistic(&weighted, self.sample.groups.as_deref());
            if error.is_finite() { error } else { 0.0 }
        } else {
            // Each row is as many observations as its count.
            dot(&weighted, &gains).sqrt()
        };
        let negligible = NEGLIGIBLE_GAIN.hypot(NEGLIGIBLE_GAIN_A_ROW * size.min(ROWS_OF_HIGHEST_BAR));
        to_loglik * total / (to_loglik * standard_error).hypot(negligible)
    }

    /// The share by which the first kind of loss falls.
    pub fn share_removed(&self, before: &Losses, after: &Losses) -> f64 {
        let gains: Vec<f64> = before[0].iter().zip(&after[0]).map(|(before, after)| before - after).collect();
        let counts = self.weights_of_losses(gains.len());
        dot(&gains, &counts) / dot(&counts, &before[0]).abs()
    }
}

/// Minus the log density, up to a constant, of an error with this `square` under a Student's t with this `variance`.
fn student_loss(square: f64, variance: f64) -> f64 {
    0.5 * (variance.ln() + (FREEDOM + 1.0) * (square / ((FREEDOM - 2.0) * variance)).ln_1p())
}
