//! The weights under which an average of some fits predicts left-out rows best, which is the method of *stacking*.
//!
//! The weights of the means minimise the average's weighted squared error, wᵀAw, where A holds the inner products of
//! the fits' errors. They are not negative, and sum to one. On few rows the minimiser is largely a matter of luck, so
//! it is averaged over random reweightings of the rows. A Gaussian response gets further weights for the fits'
//! variances.

use rand::Rng;

use super::stacking::{FREEDOM, HeldOut, Stacking};
use crate::model::budget::CHECKED_ROWS;
use crate::refine::result::forecast::Weight;
use crate::response::Beliefs;
use crate::support::runtime::Result;
use crate::support::stats::dot;

/// The number of random reweightings.
const RESAMPLES: usize = 100;

/// The rows are dealt into at most this many parts, and the rows of a part are reweighted together.
const MOST_PARTS: usize = 200;

/// A fit with less weight than this is dropped. Among many fits, the bar is half of an equal share if that is lower.
const LEAST_WEIGHT: f64 = 0.08;

/// The number of multiplicative steps that fit the weights of the variances.
const VARIANCE_STEPS: usize = 25;

/// A prior holds the weights of the variances near those of the means, and counts as this many rows.
const PRIOR_ROWS: f64 = 20.0;

/// The number of passes over all pairs of fits that minimise a quadratic form.
const PAIR_PASSES: usize = 20;

impl Stacking<'_> {
    /// The best weights for the fits whose places pass `may_enter`. The other fits get none.
    pub fn weights(&self, may_enter: impl Fn(usize) -> bool) -> Result<Vec<Weight>> {
        let entering: Vec<usize> = (0..self.fits.len()).filter(|&at| may_enter(at)).collect();
        let mut weights = vec![Weight::default(); self.fits.len()];
        entering.iter().for_each(|&at| weights[at] = Weight::of_both((entering.len() as f64).recip()));
        if entering.len() <= 1 {
            return Ok(weights);
        }
        let data = self.least_squares_data(&self.blend(&weights).forecast)?;
        for (&at, share) in entering.iter().zip(without_small(self.shares_of_mean(&entering, &data))) {
            weights[at] = Weight::of_both(share);
        }
        if self.sample.is_gaussian() {
            let shares = without_small(self.shares_of_variance(&entering, &weights));
            for (&at, share) in entering.iter().zip(shares) {
                weights[at].variance = share;
            }
        }
        Ok(weights)
    }

    /// For each part of the rows, the flattened matrix A of the `entering` fits' errors from the `data`.
    ///
    /// The matrix also charges each fit its optimism o, the log-likelihood per row by which its errors flatter it. A
    /// Gaussian log-likelihood is minus the logarithm of the errors' size, so o is a factor exp(o) on them. Any other
    /// is minus half their weighted squares, so o is a further error of 1 + o in each row: ½(1 + o)² ≈ ½ + o for a
    /// small o, and a large one is charged more.
    fn error_products(&self, entering: &[usize], data: &Beliefs) -> Vec<Vec<f64>> {
        let count = entering.len();
        let rows = data[0].len();
        let is_gaussian = self.sample.is_gaussian();
        let fits = entering.iter().map(|&at| &self.fits[at]);
        let mut parts = vec![vec![0.0; count * count]; rows.min(MOST_PARTS)];
        for (row, part) in (0..rows).zip((0..parts.len()).cycle()) {
            let mut add = |errors: Vec<f64>, variance: f64| {
                let weight = self.sample.outcomes.count(row) / variance;
                for (at, sum) in parts[part].iter_mut().enumerate() {
                    *sum += weight * errors[at / count] * errors[at % count];
                }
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
        parts
    }

    /// The weights of the `entering` fits' means, averaged over the reweightings.
    fn shares_of_mean(&self, entering: &[usize], data: &Beliefs) -> Vec<f64> {
        let count = entering.len();
        let parts = self.error_products(entering, data);
        let mut random = self.random.clone();
        let mut mean = vec![0.0; count];
        for _ in 0..RESAMPLES {
            let mut form = vec![0.0; count * count];
            for part in &parts {
                // A part's weight is the square of an exponential variable. Those vary more than the bootstrap's
                // counts, which draws the weights of close fits together.
                let weight = (1.0 - random.random::<f64>()).ln().powi(2);
                form.iter_mut().zip(part).for_each(|(sum, own)| *sum += weight * own);
            }
            for (sum, share) in mean.iter_mut().zip(least_on_simplex(&form, count)) {
                *sum += share / RESAMPLES as f64;
            }
        }
        mean
    }

    /// The weights of the `entering` fits' variances that make the errors of the average likeliest under Student's t.
    /// Variances are hard to learn, so the `weights` of the means are both the start and the centre of a prior.
    ///
    /// The log posterior's slope in a weight is the difference of two positive sums, one that raises the weight and one
    /// that lowers it. Each step multiplies the weight by their ratio.
    fn shares_of_variance(&self, entering: &[usize], weights: &[Weight]) -> Vec<f64> {
        let sample = self.sample;
        let blend = self.blend(weights).forecast;
        let rows =
            entering.iter().map(|&at| self.fits[at].forecast.noise.len()).fold(CHECKED_ROWS, usize::min);
        let variances: Vec<Vec<f64>> = (0..rows)
            .map(|row| entering.iter().map(|&at| self.fits[at].forecast.variance(sample, row)).collect())
            .collect();
        let mut shares: Vec<f64> = entering.iter().map(|&at| weights[at].mean + LEAST_WEIGHT / 2.0).collect();
        for _ in 0..VARIANCE_STEPS {
            let of_prior =
                |(&at, share): (&usize, &f64)| PRIOR_ROWS * weights[at].mean / share.max(f64::EPSILON);
            let mut raising: Vec<f64> = entering.iter().zip(&shares).map(of_prior).collect();
            let mut lowering = vec![PRIOR_ROWS; shares.len()];
            for (row, of_fits) in variances.iter().enumerate() {
                let variance = dot(of_fits, &shares);
                let square = (sample.data.row(row)[0] - blend.beliefs[0][row].value).powi(2) / variance;
                let bounded_square = (FREEDOM + 1.0) * square / (FREEDOM - 2.0 + square);
                for (fit, own) in of_fits.iter().enumerate() {
                    raising[fit] += bounded_square * own / variance;
                    lowering[fit] += own / variance;
                }
            }
            for (fit, share) in shares.iter_mut().enumerate() {
                *share *= raising[fit] / lowering[fit];
            }
        }
        shares
    }
}

/// Sets the `shares` that are not worth keeping to zero, and scales the others to sum to one.
fn without_small(shares: Vec<f64>) -> Vec<f64> {
    let least = LEAST_WEIGHT.min(0.5 / shares.len() as f64) * shares.iter().sum::<f64>();
    let total: f64 = shares.iter().filter(|&&share| share >= least).sum();
    shares.into_iter().map(|share| if share >= least { share / total } else { 0.0 }).collect()
}

/// The `count` shares, not negative and of sum one, that minimise a quadratic `form`, which is a flattened matrix. Each
/// step moves the best amount from one share to another.
fn least_on_simplex(form: &[f64], count: usize) -> Vec<f64> {
    let mut shares = vec![1.0 / count as f64; count];
    for (a, b) in (0..PAIR_PASSES).flat_map(|_| (0..count).flat_map(|a| (0..a).map(move |b| (a, b)))) {
        let slope = dot(&form[a * count..][..count], &shares) - dot(&form[b * count..][..count], &shares);
        let curvature = form[a * count + a] + form[b * count + b] - 2.0 * form[a * count + b];
        let moved = if curvature > 0.0 { (slope / curvature).clamp(-shares[b], shares[a]) } else { 0.0 };
        shares[a] -= moved;
        shares[b] += moved;
    }
    shares
}
