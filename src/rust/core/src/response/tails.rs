//! Noise with heavy tails: a mixture of ever wider normals, each a fixed share as likely as the last. Its tails
//! fall as those of Student's t do, and its sum with a normal belief has a closed form.

use crate::data::Estimate;
use crate::support::stats::logistic;

const COMPONENTS: usize = 8;

/// The ratio of each component's variance to the last's.
const WIDENING: f64 = 6.0;

#[derive(Debug, Clone, Copy)]
pub(crate) struct Tails {
    /// Zero for normal noise.
    share: f64,
}

/// What an error says about its row's noise.
#[derive(Debug, Clone, Copy)]
pub(crate) struct TailTerms {
    /// The variance of the normal noise under which the row would pull as hard on the process.
    pub noise: f64,
    /// The slopes of the error's log density in the logarithm of the core's variance, and in the share's log odds.
    pub by_noise: f64,
    pub by_tails: f64,
}

impl Tails {
    pub fn new(log_odds: Option<f64>) -> Self {
        Self { share: log_odds.map_or(0.0, logistic) }
    }

    /// The `error` is that of a prediction with this variance of its own, and `core` the narrowest variance.
    pub fn terms(self, error: Estimate, core: f64) -> TailTerms {
        let (square, count) = (error.value.powi(2), if self.share > 0.0 { COMPONENTS } else { 1 });
        let (mut prior, mut noise) = (1.0, core);
        let widest = error.variance + core * WIDENING.powi(count as i32 - 1);
        let (mut total, mut precision, mut by_noise, mut rank, mut priors, mut prior_rank) =
            (0.0, 0.0, 0.0, 0.0, 0.0, 0.0);
        for component in 0..count {
            let variance = error.variance + noise;
            // Against the widest, which cannot underflow then.
            let weight =
                prior * (-0.5 * square * (variance.recip() - widest.recip())).exp() / variance.sqrt();
            (total, precision) = (total + weight, precision + weight / variance);
            by_noise += weight * 0.5 * (square / variance - 1.0) * noise / variance;
            (rank, priors, prior_rank) =
                (rank + weight * component as f64, priors + prior, prior_rank + prior * component as f64);
            (prior, noise) = (prior * self.share, noise * WIDENING);
        }
        TailTerms {
            noise: (total / precision - error.variance).max(core),
            by_noise: by_noise / total,
            by_tails: (1.0 - self.share) * (rank / total - prior_rank / priors),
        }
    }
}
