//! Noise whose variance follows the columns, and whose tails may be heavy.

use super::features::{Features, Reading};
use super::parameters::{Name, ProcessParameters};

/// The most that the columns move the variance's logarithm.
const REACH: f64 = 8.0;

pub(crate) struct Noise<'a> {
    pub reading: &'a Reading,
    pub parameters: &'a ProcessParameters,
}

impl Noise<'_> {
    /// The place of each effect that acts at this row, with its multiplier.
    fn terms<'a>(&'a self, features: &'a Features, row: u32) -> impl Iterator<Item = (usize, f64)> + 'a {
        let numbers = features
            .numbers(row)
            .iter()
            .flat_map(|read| [read.shapes[1].clamp(-4.0, 4.0), 0.5 * (read.rank * read.rank - 1.0)])
            .enumerate();
        let levels = features
            .levels(self.reading, row)
            .map(|(_, level)| (2 * self.reading.numbers.len() + level, 1.0));
        numbers.chain(levels).take(if self.parameters.has(Name::NoiseEffects) { usize::MAX } else { 0 })
    }

    /// The variance of the noise's core, for a row of unit weight.
    pub fn at(&self, features: &Features, row: u32) -> f64 {
        let log: f64 = self
            .terms(features, row)
            .map(|(place, term)| self.parameters[Name::NoiseEffects][place] * term)
            .sum();
        self.parameters.positive(Name::Noise) * log.clamp(-REACH, REACH).exp()
    }

    /// Passes on a `slope` in the logarithm of that variance.
    pub fn add_gradient(&self, features: &Features, row: u32, slope: f64, gradient: &mut ProcessParameters) {
        gradient.add_to(Name::Noise, slope);
        self.terms(features, row)
            .for_each(|(place, term)| gradient[Name::NoiseEffects][place] += slope * term);
    }
}
