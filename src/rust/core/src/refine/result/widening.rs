//! What is left of a pattern in the sizes of a Gaussian fit's standardised errors, as a function of the prediction.

use super::forecast::Forecast;
use crate::data::Estimate;
use crate::response::blurred_predictions;
use crate::support::stats::{mean, quantile};

/// The errors' size is this quantile of them, near so many ranks of the predictions.
const QUANTILE: f64 = 0.93;
const KNOTS: usize = 6;

/// The logarithm of a factor on all standard deviations, linear between the knots.
#[derive(Debug, Clone, Default, PartialEq)]
pub struct Widening {
    pub knots: Vec<f64>,
    pub logs: Vec<f64>,
}

impl Widening {
    /// Shrunk as James and Stein would, so that chance alone gives none.
    pub(crate) fn new(predictions: &[Estimate], errors: &[f64]) -> Self {
        let levels = blurred_predictions(predictions.iter().copied());
        let mut rows: Vec<(f64, f64)> =
            levels.into_iter().zip(errors.iter().map(|error| error.abs())).collect();
        rows.sort_by(|a, b| a.0.total_cmp(&b.0));
        let count = rows.len() / KNOTS;
        if count as f64 * (1.0 - QUANTILE) < 1.0 {
            return Self::default();
        }
        let size = |part: &[(f64, f64)]| {
            let mut sizes: Vec<f64> = part.iter().map(|row| row.1).collect();
            sizes.sort_by(f64::total_cmp);
            quantile(&sizes, QUANTILE).max(1e-3).ln()
        };
        let (knots, logs): (Vec<f64>, Vec<f64>) =
            rows.chunks_exact(count).take(KNOTS).map(|part| (part[count / 2].0, size(part))).unzip();
        let (level, squares) = (mean(&logs), logs.iter().map(|log| (log - mean(&logs)).powi(2)).sum::<f64>());
        // A quantile's logarithm has a variance of about one over the count.
        let kept = 1.0 - 2.0 * KNOTS as f64 / (count as f64 * squares);
        if kept > 0.0 {
            Self { knots, logs: logs.iter().map(|log| kept * (log - level)).collect() }
        } else {
            Self::default()
        }
    }

    /// Unless the errors were those `of_new_groups`, they say nothing of the variance between groups.
    pub(crate) fn apply(&self, forecast: &mut Forecast, of_new_groups: bool) {
        for (row, (belief, noise)) in forecast.beliefs[0].iter_mut().zip(&mut forecast.noise).enumerate() {
            let factor = self.at(belief.value);
            let unseen = forecast.unseen.get(row).filter(|_| !of_new_groups).unwrap_or(&0.0);
            belief.variance = factor * (belief.variance - unseen) + unseen;
            *noise *= factor;
            forecast.shared.get_mut(row).into_iter().for_each(|shared| *shared *= factor);
        }
    }

    /// The factor on variances.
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
