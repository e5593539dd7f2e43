//! Heavy-tailed noise for a Gaussian response, which keeps a few large errors from distorting the fitted function.
//!
//! The noise is a scale mixture of normals. Component k = 0, 1, … has the variance core · 6ᵏ and a prior weight
//! proportional to ρᵏ, and the fit learns both the *core* variance and the ratio ρ. Over the range of its components
//! the mixture's tails fall like a power, as those of Student's t do. Unlike Student's t, its sum with a normal
//! prediction error has a closed form.
//!
//! The process itself needs normal noise. So each row gets the normal variance that is equivalent at the row's
//! leave-one-out error, as in iteratively reweighted least squares.

use crate::data::Estimate;
use crate::support::stats::logistic;

const COMPONENTS: usize = 8;

/// Each component's variance is this multiple of the previous component's.
const WIDENING: f64 = 6.0;

/// The shape of the noise's distribution.
#[derive(Debug, Clone, Copy)]
pub(crate) struct Tails {
    /// The ratio ρ of each component's prior weight to the previous one's. Normal noise has zero.
    weight_ratio: f64,
}

/// What one row's error says about its noise.
#[derive(Debug, Clone, Copy)]
pub(crate) struct TailTerms {
    /// The variance of the normal noise under which the error's log density would have the same slope in the
    /// prediction. It is at least the core variance.
    pub noise: f64,
    /// The slope of the error's log density in the logarithm of the core variance.
    pub by_noise: f64,
    /// The slope of the error's log density in the log odds of ρ.
    pub by_tails: f64,
}

impl Tails {
    /// The tails with the given log odds of ρ, or normal noise for `None`.
    pub fn new(log_odds: Option<f64>) -> Self {
        Self { weight_ratio: log_odds.map_or(0.0, logistic) }
    }

    /// Weighs the components by how well each explains a row's `error`. The error's `variance` is that of the
    /// prediction alone, and `core` is the variance of the narrowest component.
    pub fn terms(self, error: Estimate, core: f64) -> TailTerms {
        let square = error.value.powi(2);
        let count = if self.weight_ratio > 0.0 { COMPONENTS } else { 1 };
        let widest = error.variance + core * WIDENING.powi(count as i32 - 1);

        // These four sums are weighted by the components' unnormalised posterior weights.
        let mut total = 0.0;
        let mut precision_sum = 0.0;
        let mut slope_sum = 0.0;
        let mut index_sum = 0.0;
        // These two are weighted by the prior weights.
        let mut prior_total = 0.0;
        let mut prior_index_sum = 0.0;

        let mut prior = 1.0;
        let mut noise = core;
        for component in 0..count {
            let variance = error.variance + noise;
            // The exponent is taken relative to the widest component's, so that the widest cannot underflow.
            let weight =
                prior * (-0.5 * square * (variance.recip() - widest.recip())).exp() / variance.sqrt();
            total += weight;
            precision_sum += weight / variance;
            slope_sum += weight * 0.5 * (square / variance - 1.0) * noise / variance;
            index_sum += weight * component as f64;
            prior_total += prior;
            prior_index_sum += prior * component as f64;
            prior *= self.weight_ratio;
            noise *= WIDENING;
        }
        TailTerms {
            noise: (total / precision_sum - error.variance).max(core),
            by_noise: slope_sum / total,
            // The slope in log ρ is the posterior mean of k less its prior mean, and 1 - ρ converts it to log odds.
            by_tails: (1.0 - self.weight_ratio) * (index_sum / total - prior_index_sum / prior_total),
        }
    }
}
