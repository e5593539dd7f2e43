//! The fits' weights, from their errors on rows that they did not see.

use rand::Rng;

use crate::data::{Estimate, Outcomes, Sample, noise_at};
use crate::model::budget::CHECKED_ROWS;
use crate::refine::result::forecast::{Forecast, Weight};
use crate::response::{Beliefs, Likelihood, Site};
use crate::support::points::all_rows;
use crate::support::random::Random;
use crate::support::runtime::{Result, Runtime};
use crate::support::stats::{dot, standard_deviation, t_statistic};

/// The best weights are averaged over so many resamples of the rows, since few rows name the best by luck.
const RESAMPLES: usize = 100;

/// A fit of less weight is not worth keeping, unless the fits are so many that this is half of an equal share.
const LEAST_WEIGHT: f64 = 0.08;

/// Variances are scored under Student's t with these degrees of freedom, so that a few errors do not decide.
const FREEDOM: f64 = 10.0;

/// A gain of about this much log-likelihood, or this much a row, is negligible however steady it is.
const NEGLIGIBLE_GAIN: f64 = 2.0;
const NEGLIGIBLE_GAIN_A_ROW: f64 = 0.002;

/// Beyond so many rows that bar stays level. The function's own error is then so far below the noise that halving it gains
/// less a row.
pub(super) const ROWS_OF_HIGHEST_BAR: f64 = 2.0 * CHECKED_ROWS as f64;

/// A fit's left-out forecast, and the log-likelihood a row by which that still flatters it.
#[derive(Clone)]
pub(crate) struct HeldOut {
    pub forecast: Forecast,
    pub optimism: f64,
}

/// Each row's loss: minus its log score and, before that, a Gaussian response's squared error.
pub(crate) type Losses = Vec<Vec<f64>>;

pub(crate) struct Stacking<'a> {
    pub runtime: &'a Runtime,
    pub random: Random,
    /// The left-out rows, and their responses with the counts that are evidence.
    pub sample: &'a Sample,
    pub evidence: &'a Outcomes,
    pub likelihood: &'a Likelihood,
    pub fits: Vec<HeldOut>,
}

impl Stacking<'_> {
    /// Of other `fits` at the same rows.
    pub fn with_fits(&self, fits: Vec<HeldOut>) -> Self {
        Self { fits, random: self.random.clone(), ..*self }
    }

    pub fn blend(&self, weights: &[Weight]) -> HeldOut {
        let forecast =
            Forecast::blend(weights.iter().zip(&self.fits).map(|(&weight, fit)| (weight, &fit.forecast)));
        HeldOut {
            forecast,
            optimism: weights.iter().zip(&self.fits).map(|(weight, fit)| weight.mean * fit.optimism).sum(),
        }
    }

    /// The equal average of fits that were drawn from a posterior. Each draw has seen the rows that it leaves out, and
    /// that flatters a row's log score by its variance among the draws (Watanabe 2010).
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

    /// For the fits that `may_enter`.
    pub fn weights(&self, may_enter: impl Fn(usize) -> bool) -> Result<Vec<Weight>> {
        let entering: Vec<usize> = (0..self.fits.len()).filter(|&at| may_enter(at)).collect();
        let mut weights = vec![Weight::default(); self.fits.len()];
        entering.iter().for_each(|&at| weights[at] = Weight::of_both((entering.len() as f64).recip()));
        if entering.len() > 1 {
            let shares = self.shares_of_mean(&entering, &self.data(&self.blend(&weights).forecast)?);
            entering
                .iter()
                .zip(without_small(shares))
                .for_each(|(&at, share)| weights[at] = Weight::of_both(share));
            if self.sample.is_gaussian() {
                let shares = self.shares_of_variance(&entering, &weights);
                entering
                    .iter()
                    .zip(without_small(shares))
                    .for_each(|(&at, share)| weights[at].variance = share);
            }
        }
        Ok(weights)
    }

    /// The responses or their pseudo-data, with the variances by which their errors are divided.
    pub(crate) fn data(&self, forecast: &Forecast) -> Result<Beliefs> {
        let (sample, beliefs) = (self.sample, forecast.with_noise());
        if sample.is_gaussian() {
            let datum = |(row, belief): (usize, &Estimate)| Estimate {
                value: sample.data.row(row)[0],
                variance: noise_at(&sample.noise, row) * belief.variance.sqrt(),
            };
            return Ok(vec![beliefs[0].iter().enumerate().map(datum).collect()]);
        }
        let sites = self.likelihood.sites(
            self.runtime,
            &sample.outcomes.subset(&all_rows(forecast.noise.len())),
            &beliefs,
        )?;
        let of = |(sites, beliefs): (&Vec<Site>, &Vec<Estimate>)| {
            sites
                .iter()
                .zip(beliefs)
                .map(|(site, belief)| Estimate {
                    variance: site.datum.variance + belief.variance,
                    ..site.datum
                })
                .collect()
        };
        Ok(sites.iter().zip(&beliefs).map(of).collect())
    }

    /// By least squares. A Gaussian log-likelihood is minus the logarithm of the errors' size, so optimism is a factor on
    /// them. Any other is minus half their weighted squares, so optimism is a further term: ½(1 + o)² ≈ ½ + o
    /// for a small o, and a large one is charged more.
    fn shares_of_mean(&self, entering: &[usize], data: &Beliefs) -> Vec<f64> {
        let (count, len, mut random) = (entering.len(), data[0].len(), self.random.clone());
        // Parts of the rows are resampled together.
        let mut parts = vec![vec![0.0; count * count]; len.min(2 * RESAMPLES)];
        let (fits, is_gaussian) = (entering.iter().map(|&at| &self.fits[at]), self.sample.is_gaussian());
        for (row, part) in (0..len).zip((0..parts.len()).cycle()) {
            let mut add = |errors: Vec<f64>, variance: f64| {
                let weight = self.sample.outcomes.count(row) / variance;
                (0..count * count)
                    .for_each(|at| parts[part][at] += weight * errors[at / count] * errors[at % count]);
            };
            for (function, data) in data.iter().enumerate() {
                let error = |fit: &HeldOut| {
                    let factor = if is_gaussian { fit.optimism.exp() } else { 1.0 };
                    factor * (data[row].value - fit.forecast.beliefs[function][row].value)
                };
                add(fits.clone().map(error).collect(), data[row].variance);
            }
            if !is_gaussian {
                add(fits.clone().map(|fit| 1.0 + fit.optimism).collect(), 1.0);
            }
        }
        let mut mean = vec![0.0; count];
        for _ in 0..RESAMPLES {
            let mut sums = vec![0.0; count * count];
            for own in &parts {
                // Squared exponentials vary more than the bootstrap's counts, which draws close fits' weights together.
                let times = (1.0 - random.random::<f64>()).ln().powi(2);
                sums.iter_mut().zip(own).for_each(|(sum, own)| *sum += times * own);
            }
            mean.iter_mut()
                .zip(least_on_simplex(&sums, count))
                .for_each(|(sum, share)| *sum += share / RESAMPLES as f64);
        }
        mean
    }

    /// By the likelihood of the blend's errors, in multiplicative steps from the shares of the mean. Variances are hard
    /// to learn, so those shares are also the centre of a Dirichlet prior.
    fn shares_of_variance(&self, entering: &[usize], weights: &[Weight]) -> Vec<f64> {
        let (sample, blend) = (self.sample, self.blend(weights).forecast);
        let len =
            entering.iter().map(|&at| self.fits[at].forecast.noise.len()).fold(CHECKED_ROWS, usize::min);
        let variances: Vec<Vec<f64>> = (0..len)
            .map(|row| entering.iter().map(|&at| self.fits[at].forecast.variance(sample, row)).collect())
            .collect();
        let mut shares: Vec<f64> = entering.iter().map(|&at| weights[at].mean + LEAST_WEIGHT / 2.0).collect();
        for _ in 0..RESAMPLES / 4 {
            let prior = |(&at, share): (&usize, &f64)| {
                (2.0 * FREEDOM * weights[at].mean / share.max(f64::EPSILON), 2.0 * FREEDOM)
            };
            let mut sums: Vec<(f64, f64)> = entering.iter().zip(&shares).map(prior).collect();
            for (row, own) in variances.iter().enumerate() {
                let variance = dot(own, &shares);
                let square = (sample.data.row(row)[0] - blend.beliefs[0][row].value).powi(2) / variance;
                let pull = (FREEDOM + 1.0) * square / (FREEDOM - 2.0 + square);
                sums.iter_mut().zip(own).for_each(|(sums, own)| {
                    *sums = (sums.0 + pull * own / variance, sums.1 + own / variance)
                });
            }
            shares.iter_mut().zip(sums).for_each(|(share, sums)| *share *= sums.0 / sums.1);
        }
        shares
    }

    pub fn losses(&self, weights: &[Weight]) -> Result<Losses> {
        let (HeldOut { forecast, optimism }, sample) = (self.blend(weights), self.sample);
        let rows = all_rows(forecast.noise.len());
        if !sample.is_gaussian() {
            let scores = self.likelihood.log_scores(
                self.runtime,
                &sample.outcomes.subset(&rows),
                &forecast.with_noise(),
            )?;
            return Ok(vec![scores.iter().map(|score| optimism - score).collect()]);
        }
        let of_row = |row: usize| {
            let (square, variance) = (
                ((sample.data.row(row)[0] - forecast.beliefs[0][row].value) * optimism.exp()).powi(2),
                forecast.variance(sample, row),
            );
            (
                square / noise_at(&sample.noise, row),
                0.5 * (variance.ln() + (FREEDOM + 1.0) * (square / ((FREEDOM - 2.0) * variance)).ln_1p()),
            )
        };
        Ok(<[Vec<f64>; 2]>::from((0..rows.len()).map(of_row).unzip::<f64, f64, _, _>()).into())
    }

    pub fn losses_of(&self, fit: usize) -> Result<Losses> {
        self.losses(&(0..self.fits.len()).map(|at| Weight::of_both(f64::from(at == fit))).collect::<Vec<_>>())
    }

    /// The weights of the first so many `rows`' losses. The fits aim at the mean that the records' counts give, so they
    /// are judged by those counts too, even where these are mere shares. The weights sum to the number of
    /// independent rows.
    fn weights_of_losses(&self, rows: usize) -> Vec<f64> {
        let counts = self.sample.outcomes.first_counts(rows);
        let scale = self.evidence.first_counts(rows).iter().sum::<f64>() / counts.iter().sum::<f64>();
        counts.iter().map(|count| scale * count).collect()
    }

    /// Minus the log-likelihood a row: by the means, and by the whole distribution. The two differ only for a Gaussian
    /// response.
    pub fn losses_a_row(&self, losses: &Losses) -> [f64; 2] {
        let counts = self.weights_of_losses(losses[0].len());
        let mean = |loss: usize| dot(&counts, &losses[loss]) / counts.iter().sum::<f64>();
        if self.sample.is_gaussian() { [0.5 * mean(0).ln(), mean(1)] } else { [mean(0); 2] }
    }

    /// How far one `fit` lowers those below an `other`'s.
    pub fn gains_a_row(&self, fit: usize, other: usize) -> Result<[f64; 2]> {
        let (own, theirs) =
            (self.losses_a_row(&self.losses_of(fit)?), self.losses_a_row(&self.losses_of(other)?));
        Ok([0, 1].map(|loss| theirs[loss] - own[loss]))
    }

    /// The t statistic of the `richer` blend's gain over the `simpler` one, in the first loss or, less one, in the
    /// second; and the share of the first loss that it removes.
    pub fn advantage(&self, richer: &[Weight], simpler: &[Weight]) -> Result<(f64, f64)> {
        let (before, after) = (self.losses(simpler)?, self.losses(richer)?);
        let t_of = |loss: usize| self.t_of_gain(&before, &after, loss) - loss as f64;
        Ok(((0..before.len()).map(t_of).fold(f64::MIN, f64::max), self.share_removed(&before, &after)))
    }

    /// The t statistic of the fall in one `loss`, whose error is widened by what is negligible.
    pub fn t_of_gain(&self, before: &Losses, after: &Losses, loss: usize) -> f64 {
        let gains: Vec<f64> =
            before[loss].iter().zip(&after[loss]).map(|(before, after)| before - after).collect();
        let counts = self.weights_of_losses(gains.len());
        let size: f64 = counts.iter().sum();
        // A squared error is turned into a log-likelihood.
        let unit = if loss + 1 < before.len() { 0.5 * size / dot(&counts, &before[0]) } else { 1.0 };
        let total = dot(&gains, &counts);
        let weighted: Vec<f64> = gains.iter().zip(&counts).map(|(gain, count)| gain * count).collect();
        // A record is either one draw, whatever its weight, or as many draws as its count.
        let spread = match self.evidence.counts.is_empty() {
            true => Some(total / t_statistic(&weighted, self.sample.groups.as_deref()))
                .filter(|spread| spread.is_finite())
                .unwrap_or(0.0),
            false => dot(&weighted, &gains).sqrt(),
        };
        unit * total
            / (unit * spread)
                .hypot(NEGLIGIBLE_GAIN.hypot(NEGLIGIBLE_GAIN_A_ROW * size.min(ROWS_OF_HIGHEST_BAR)))
    }

    /// The share by which the first loss falls.
    pub fn share_removed(&self, before: &Losses, after: &Losses) -> f64 {
        let gains: Vec<f64> = before[0].iter().zip(&after[0]).map(|(before, after)| before - after).collect();
        let counts = self.weights_of_losses(gains.len());
        dot(&gains, &counts) / dot(&counts, &before[0]).abs()
    }
}

/// The `shares` that are worth keeping, scaled to sum to one.
fn without_small(shares: Vec<f64>) -> Vec<f64> {
    let least = LEAST_WEIGHT.min(0.5 / shares.len() as f64) * shares.iter().sum::<f64>();
    let total: f64 = shares.iter().filter(|&&share| share >= least).sum();
    shares.into_iter().map(|share| if share >= least { share / total } else { 0.0 }).collect()
}

/// The shares that minimise a quadratic form, by moves between pairs.
fn least_on_simplex(form: &[f64], count: usize) -> Vec<f64> {
    let mut shares = vec![1.0 / count as f64; count];
    for (a, b) in (0..20).flat_map(|_| (0..count).flat_map(|a| (0..a).map(move |b| (a, b)))) {
        let slope = dot(&form[a * count..][..count], &shares) - dot(&form[b * count..][..count], &shares);
        let curvature = form[a * count + a] + form[b * count + b] - 2.0 * form[a * count + b];
        let moved = if curvature > 0.0 { (slope / curvature).clamp(-shares[b], shares[a]) } else { 0.0 };
        (shares[a], shares[b]) = (shares[a] - moved, shares[b] + moved);
    }
    shares
}
