//! The variance of the model's noise, as a function of the columns.
//!
//! Its logarithm is a constant plus a linear function of a few regressors. Each numeric column has two, a trend and a
//! U-shaped bend, and each level of a factor has its indicator. A model without such effects has a constant noise.
//!
//! Noise with heavy tails is a mixture of normals (`response/tails.rs`). The variance here is that of the narrowest of
//! them, the *core*.

use super::features::{Features, Reading, Shapes};
use super::parameters::{Name, ProcessParameters};

/// The columns move the logarithm of the variance by at most this much, up or down.
const LARGEST_LOG_EFFECT: f64 = 8.0;

/// A number's trend is linear in the shape with this index: the compressed form, which shortens a long tail.
const TREND_SHAPE: usize = 1;

/// The trend is constant beyond this many of that shape's standard deviations from the median.
const TREND_REACH: f64 = 4.0;

/// The noise under some parameters.
pub(crate) struct Noise<'a> {
    pub reading: &'a Reading,
    pub parameters: &'a ProcessParameters,
}

impl Noise<'_> {
    /// Each effect that acts at this `row`, as its place in the block of effects and the value of its regressor.
    fn regressors<'a>(&'a self, features: &'a Features, row: u32) -> impl Iterator<Item = (usize, f64)> + 'a {
        let trend_and_bend = |read: &Shapes| {
            [read.shapes[TREND_SHAPE].clamp(-TREND_REACH, TREND_REACH), 0.5 * (read.rank * read.rank - 1.0)]
        };
        let numbers = features.numbers(row).iter().flat_map(trend_and_bend).enumerate();
        let levels = features
            .levels(self.reading, row)
            .map(|(_, level)| (2 * self.reading.numbers.len() + level, 1.0));
        numbers.chain(levels).take(if self.parameters.has(Name::NoiseEffects) { usize::MAX } else { 0 })
    }

    /// The variance of the noise's core, for a row of unit weight.
    pub fn at(&self, features: &Features, row: u32) -> f64 {
        let log_effect: f64 = self
            .regressors(features, row)
            .map(|(place, regressor)| self.parameters[Name::NoiseEffects][place] * regressor)
            .sum();
        self.parameters.positive(Name::Noise)
            * log_effect.clamp(-LARGEST_LOG_EFFECT, LARGEST_LOG_EFFECT).exp()
    }

    /// Takes a `slope` in the logarithm of one `row`'s variance to the noise's parameters, and adds it to the
    /// `gradient`.
    pub fn add_gradient(&self, features: &Features, row: u32, slope: f64, gradient: &mut ProcessParameters) {
        gradient.add_to(Name::Noise, slope);
        self.regressors(features, row)
            .for_each(|(place, regressor)| gradient[Name::NoiseEffects][place] += slope * regressor);
    }
}
