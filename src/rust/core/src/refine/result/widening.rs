//! A last correction of a Gaussian fit's variances, as a function of its prediction.
//!
//! Standardised left-out errors should be equally large at low and at high predictions. To remove any pattern that is
//! left, the rows are sorted by prediction and cut into a few equal bins. A high quantile of the absolute errors is
//! taken in each bin. The logarithms of those quantiles are centred, shrunk towards zero, and interpolated linearly.

use super::forecast::Forecast;
use crate::data::Estimate;
use crate::response::blurred_predictions;
use crate::support::stats::{mean, quantile};

/// The size of a bin's errors is this quantile of their absolute values.
const QUANTILE: f64 = 0.93;

/// The number of bins. Each has a knot at its median prediction.
const KNOTS: usize = 6;

/// A bin's size is at least this, which keeps its logarithm finite.
const LEAST_SIZE: f64 = 1e-3;

/// A factor on standard deviations. Its logarithm is linear between the knots and constant beyond them. Without knots
/// the factor is one.
#[derive(Debug, Clone, Default, PartialEq)]
pub struct Widening {
    /// Predictions, in increasing order.
    pub knots: Vec<f64>,
    /// The logarithm of the factor at each knot.
    pub logs: Vec<f64>,
}

/// A left-out row's prediction, and the absolute value of its standardised error.
struct ErrorSize {
    prediction: f64,
    size: f64,
}

impl Widening {
    /// Fits the factor to left-out `predictions` and their standardised `errors`. There is none if the rows are too few
    /// for the quantile, or if chance could explain the pattern.
    pub(crate) fn new(predictions: &[Estimate], errors: &[f64]) -> Self {
        // The finest differences between left-out predictions give the left-out responses away, so they are blurred.
        let mut rows: Vec<ErrorSize> = blurred_predictions(predictions.iter().copied())
            .into_iter()
            .zip(errors)
            .map(|(prediction, error)| ErrorSize { prediction, size: error.abs() })
            .collect();
        rows.sort_by(|a, b| a.prediction.total_cmp(&b.prediction));
        let bin_rows = rows.len() / KNOTS;
        if bin_rows as f64 * (1.0 - QUANTILE) < 1.0 {
            return Self::default();
        }
        let log_size = |bin: &[ErrorSize]| {
            let mut sizes: Vec<f64> = bin.iter().map(|row| row.size).collect();
            sizes.sort_by(f64::total_cmp);
            quantile(&sizes, QUANTILE).max(LEAST_SIZE).ln()
        };
        let bins = rows.chunks_exact(bin_rows).take(KNOTS);
        let (knots, logs): (Vec<f64>, Vec<f64>) =
            bins.map(|bin| (bin[bin_rows / 2].prediction, log_size(bin))).unzip();
        let level = mean(&logs);
        let squares: f64 = logs.iter().map(|log| (log - level).powi(2)).sum();
        // The shrinkage is of James and Stein's kind. A quantile's logarithm has a variance of about 1 / bin_rows, so
        // chance alone gives squares of about KNOTS / bin_rows. Nothing is kept of less than twice that.
        let kept = 1.0 - 2.0 * KNOTS as f64 / (bin_rows as f64 * squares);
        if kept > 0.0 {
            Self { knots, logs: logs.iter().map(|log| kept * (log - level)).collect() }
        } else {
            Self::default()
        }
    }

    /// Scales the variances of a `forecast`. The prior variance of new groups' effects is scaled only if the factor was
    /// fitted with whole groups left out, since other errors say nothing about that variance.
    pub(crate) fn apply(&self, forecast: &mut Forecast, was_fitted_to_new_groups: bool) {
        for (row, (belief, noise)) in forecast.beliefs[0].iter_mut().zip(&mut forecast.noise).enumerate() {
            let factor = self.at(belief.value);
            let unseen = forecast.unseen.get(row).filter(|_| !was_fitted_to_new_groups).unwrap_or(&0.0);
            belief.variance = factor * (belief.variance - unseen) + unseen;
            *noise *= factor;
            forecast.shared.get_mut(row).into_iter().for_each(|shared| *shared *= factor);
        }
    }

    /// The factor on variances at a `prediction`, which is the square of the factor on standard deviations.
    pub(crate) fn at(&self, prediction: f64) -> f64 {
        let above = self.knots.partition_point(|&knot| knot < prediction);
        let log = match above {
            _ if self.knots.is_empty() => 0.0,
            0 => self.logs[0],
            _ if above == self.knots.len() => self.logs[above - 1],
            _ => {
                self.logs[above - 1]
                    + (self.logs[above] - self.logs[above - 1]) * (prediction - self.knots[above - 1])
                        / (self.knots[above] - self.knots[above - 1])
            }
        };
        (2.0 * log).exp()
    }
}
