//! What a model believes about some rows, and weighted means of such beliefs.

use crate::data::{Estimate, Field, Sample, noise_at};
use crate::refine::terms::process::Process;
use crate::response::{Beliefs, ResponseWarp};
use crate::support::stats::mean;

/// A member's share of the mean, and of the variances.
#[derive(Debug, Clone, Copy, Default, PartialEq)]
pub struct Weight {
    pub mean: f64,
    pub variance: f64,
}

impl Weight {
    pub(crate) fn of_both(share: f64) -> Self {
        Self { mean: share, variance: share }
    }

    pub(crate) fn towards(self, other: Self, share: f64) -> Self {
        let mixed = |own: f64, other: f64| (1.0 - share) * own + share * other;
        Self { mean: mixed(self.mean, other.mean), variance: mixed(self.variance, other.variance) }
    }

    pub(crate) fn times(self, factor: f64) -> Self {
        Self { mean: self.mean * factor, variance: self.variance * factor }
    }

    pub(crate) fn part_of(self, whole: Self) -> Self {
        Self { mean: self.mean * whole.mean, variance: self.variance * whole.variance }
    }

    /// What it leaves to others.
    pub(crate) fn rest(self) -> Self {
        Self { mean: (1.0 - self.mean).max(0.0), variance: (1.0 - self.variance).max(0.0) }
    }

    pub(crate) fn counts(self) -> bool {
        self.mean + self.variance > 0.0
    }
}

#[derive(Debug, Clone, Default)]
pub struct Forecast {
    /// About the linear predictors, without offsets; for a Gaussian response, about its mean.
    pub beliefs: Beliefs,
    /// The variance that a new row of unit weight adds to that.
    pub noise: Vec<f64>,
    /// The part of each belief's variance that is the prior of new groups; empty for rows that were given no groups.
    pub unseen: Vec<f64>,
    /// For those rows, the part of a Gaussian noise that is the variance between groups, which no weight reduces.
    pub shared: Vec<f64>,
}

impl Forecast {
    /// The mean and the variance of a mixture of the `parts`: their average, and the spread of their means about it.
    pub(crate) fn blend<'a>(parts: impl IntoIterator<Item = (Weight, &'a Self)> + Clone) -> Self {
        let mut sum = Self::average(parts.clone());
        for (weight, part) in parts {
            for (sum, own) in
                sum.beliefs.iter_mut().zip(&part.beliefs).flat_map(|(sums, own)| sums.iter_mut().zip(own))
            {
                sum.variance += weight.mean * (own.value - sum.value).powi(2);
            }
        }
        sum
    }

    /// At its first `rows`.
    pub(crate) fn head(&self, rows: usize) -> Self {
        let head = |values: &Vec<f64>| values.iter().copied().take(rows).collect();
        Self {
            beliefs: self.beliefs.iter().map(|own| own[..rows].to_vec()).collect(),
            noise: head(&self.noise),
            unseen: head(&self.unseen),
            shared: head(&self.shared),
        }
    }

    /// The weighted sum of means and of variances, at as many rows as all parts have.
    pub(crate) fn average<'a>(parts: impl IntoIterator<Item = (Weight, &'a Self)>) -> Self {
        let parts: Vec<(Weight, &Self)> = parts.into_iter().filter(|part| part.0.counts()).collect();
        let len = parts.iter().map(|part| part.1.noise.len()).min().unwrap_or(0);
        let mut sum = Self {
            beliefs: vec![vec![Estimate::default(); len]; parts[0].1.beliefs.len()],
            noise: vec![0.0; len],
            unseen: vec![0.0; parts.iter().map(|part| part.1.unseen.len()).max().unwrap_or(0)],
            shared: vec![0.0; parts.iter().map(|part| part.1.shared.len()).max().unwrap_or(0)],
        };
        for (weight, part) in parts {
            for (sum, own) in
                sum.beliefs.iter_mut().zip(&part.beliefs).flat_map(|(sums, own)| sums.iter_mut().zip(own))
            {
                *sum = Estimate {
                    value: sum.value + weight.mean * own.value,
                    variance: sum.variance + weight.variance * own.variance,
                };
            }
            for (sums, own) in [
                (&mut sum.noise, &part.noise),
                (&mut sum.unseen, &part.unseen),
                (&mut sum.shared, &part.shared),
            ] {
                sums.iter_mut().zip(own).for_each(|(sum, own)| *sum += weight.variance * own);
            }
        }
        sum
    }

    /// Marks the variance between the `process`'s groups as that of new ones, as it is where whole groups were left out.
    pub(crate) fn take_groups_as_new(&mut self, process: &Process, fields: &[Field]) {
        self.unseen = vec![process.variance_between_groups(fields); self.noise.len()];
    }

    /// With some random `effects` taken from its means. They are for each latent function, or none.
    pub(crate) fn without(mut self, effects: &[Vec<f64>]) -> Self {
        for (beliefs, effects) in self.beliefs.iter_mut().zip(effects) {
            beliefs.iter_mut().zip(effects).for_each(|(belief, effect)| belief.value -= effect);
        }
        self
    }

    pub(crate) fn means(&self) -> Vec<Vec<f64>> {
        self.beliefs.iter().map(|beliefs| beliefs.iter().map(|belief| belief.value).collect()).collect()
    }

    /// Of the response at a row of a Gaussian `sample`.
    pub(crate) fn variance(&self, sample: &Sample, row: usize) -> f64 {
        self.beliefs[0][row].variance + self.noise[row] * noise_at(&sample.noise, row)
    }

    /// The noise's share of a new response's variance, in the mean over the rows.
    pub(crate) fn share_of_noise(&self) -> f64 {
        let share = |(noise, belief): (&f64, &Estimate)| noise / (noise + belief.variance);
        mean(&self.noise.iter().zip(&self.beliefs[0]).map(share).collect::<Vec<f64>>())
    }

    /// The noise's share of the squared errors at a Gaussian `sample`'s first rows.
    pub(crate) fn typical_noise(&self, sample: &Sample) -> f64 {
        // Cells show the noise itself. Modifiers have a variance that the errors need not bear out, and no share of them.
        if !sample.cells.is_empty() || sample.modifiers > 0 {
            return mean(&self.noise);
        }
        let total = |of: &dyn Fn(usize) -> f64| {
            (0..self.noise.len()).map(|row| of(row) / noise_at(&sample.noise, row)).sum::<f64>()
        };
        let squares = total(&|row| (sample.data.row(row)[0] - self.beliefs[0][row].value).powi(2));
        mean(&self.noise) * squares / total(&|row| self.variance(sample, row))
    }

    /// The errors at a Gaussian `sample`'s first rows, in standard deviations on the `warp`'s scale.
    pub(crate) fn standardized(&self, sample: &Sample, warp: ResponseWarp) -> Vec<f64> {
        let of = |(row, belief): (usize, &Estimate)| {
            let variance = self.variance(sample, row);
            warp.deviation(belief.value, sample.data.row(row)[0], variance) / variance.sqrt()
        };
        self.beliefs[0].iter().enumerate().map(of).collect()
    }

    /// About a new row's linear predictors, or about its Gaussian response.
    pub(crate) fn with_noise(&self) -> Beliefs {
        let noisy =
            |(belief, noise): (&Estimate, &f64)| Estimate { variance: belief.variance + noise, ..*belief };
        self.beliefs.iter().map(|beliefs| beliefs.iter().zip(&self.noise).map(noisy).collect()).collect()
    }
}
