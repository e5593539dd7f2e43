//! A model's predictions at some rows, and weighted averages of several models' predictions.
//!
//! A *belief* is a normal distribution for a row's linear predictor. A *forecast* holds the beliefs about some rows,
//! and the noise that a new response would add. Each member of a stack makes a forecast, and the stack's own has
//!
//! ```text
//! mean     = Σ wₖ mₖ
//! variance = Σ vₖ sₖ² + Σ wₖ (mₖ − mean)²
//! ```
//!
//! where member k has the mean mₖ, the variance sₖ², and the weights wₖ and vₖ.

use crate::data::{Estimate, Field, Sample, noise_at};
use crate::refine::terms::process::Process;
use crate::response::{Beliefs, ResponseWarp};
use crate::support::stats::mean;

/// A member's weight in the average of the means, and its weight in the average of the variances. The two can differ,
/// since a model may predict the mean well and the size of its errors badly.
#[derive(Debug, Clone, Copy, Default, PartialEq)]
pub struct Weight {
    pub mean: f64,
    pub variance: f64,
}

impl Weight {
    /// The same weight for the mean and for the variance.
    pub(crate) fn of_both(share: f64) -> Self {
        Self { mean: share, variance: share }
    }

    /// The weight that lies a `share` of the way from this one to the `other`.
    pub(crate) fn towards(self, other: Self, share: f64) -> Self {
        let mixed = |own: f64, other: f64| (1.0 - share) * own + share * other;
        Self { mean: mixed(self.mean, other.mean), variance: mixed(self.variance, other.variance) }
    }

    pub(crate) fn times(self, factor: f64) -> Self {
        Self { mean: self.mean * factor, variance: self.variance * factor }
    }

    /// The overall weight of a member that has this weight within a group, where the group has the weight `whole`.
    pub(crate) fn part_of(self, whole: Self) -> Self {
        Self { mean: self.mean * whole.mean, variance: self.variance * whole.variance }
    }

    /// One minus the weight, and at least zero.
    pub(crate) fn rest(self) -> Self {
        Self { mean: (1.0 - self.mean).max(0.0), variance: (1.0 - self.variance).max(0.0) }
    }

    /// Whether the member has any weight, in the mean or in the variance.
    pub(crate) fn counts(self) -> bool {
        self.mean + self.variance > 0.0
    }
}

/// A model's predictions at some rows.
#[derive(Debug, Clone, Default)]
pub struct Forecast {
    /// For each latent function, the belief about each row's linear predictor, without offsets. For a Gaussian
    /// response, the belief is about its mean.
    pub beliefs: Beliefs,
    /// For each row, the variance that a new observation of unit weight adds to the belief's.
    pub noise: Vec<f64>,
    /// The part of each belief's variance that is the prior variance of new groups' effects; empty if the rows were
    /// given no groups.
    pub unseen: Vec<f64>,
    /// For rows that were given no groups, the part of a Gaussian noise that is the variance between groups. A row's
    /// weight does not reduce this part.
    pub shared: Vec<f64>,
}

impl Forecast {
    /// The mean and the variance of a mixture of the `parts`: their [`Self::average`], with the spread of their means
    /// added to the variance.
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

    /// The forecast of the first `rows` rows.
    pub(crate) fn head(&self, rows: usize) -> Self {
        let head = |values: &Vec<f64>| values.iter().copied().take(rows).collect();
        Self {
            beliefs: self.beliefs.iter().map(|own| own[..rows].to_vec()).collect(),
            noise: head(&self.noise),
            unseen: head(&self.unseen),
            shared: head(&self.shared),
        }
    }

    /// The weighted sum of the parts' means and of their variances, at the leading rows that all the parts cover.
    pub(crate) fn average<'a>(parts: impl IntoIterator<Item = (Weight, &'a Self)>) -> Self {
        let parts: Vec<(Weight, &Self)> = parts.into_iter().filter(|(weight, _)| weight.counts()).collect();
        let forecasts = || parts.iter().map(|&(_, part)| part);
        let len = forecasts().map(|part| part.noise.len()).min().unwrap_or(0);
        let (_, first) = parts[0];
        let mut sum = Self {
            beliefs: vec![vec![Estimate::default(); len]; first.beliefs.len()],
            noise: vec![0.0; len],
            unseen: vec![0.0; forecasts().map(|part| part.unseen.len()).max().unwrap_or(0)],
            shared: vec![0.0; forecasts().map(|part| part.shared.len()).max().unwrap_or(0)],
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

    /// Records that each belief's variance includes the whole variance between the groups of the `process`, as it does
    /// where whole groups were left out.
    pub(crate) fn take_groups_as_new(&mut self, process: &Process, fields: &[Field]) {
        self.unseen = vec![process.variance_between_groups(fields); self.noise.len()];
    }

    /// Subtracts random `effects` from the means. `effects` has a value for each latent function and row, or is empty.
    pub(crate) fn without(mut self, effects: &[Vec<f64>]) -> Self {
        for (beliefs, effects) in self.beliefs.iter_mut().zip(effects) {
            beliefs.iter_mut().zip(effects).for_each(|(belief, effect)| belief.value -= effect);
        }
        self
    }

    pub(crate) fn means(&self) -> Vec<Vec<f64>> {
        self.beliefs.iter().map(|beliefs| beliefs.iter().map(|belief| belief.value).collect()).collect()
    }

    /// The predictive variance of the response at a `row` of a Gaussian `sample`, under that row's own weight.
    pub(crate) fn variance(&self, sample: &Sample, row: usize) -> f64 {
        self.beliefs[0][row].variance + self.noise[row] * noise_at(&sample.noise, row)
    }

    /// The noise's share of a new response's variance, averaged over the rows.
    pub(crate) fn share_of_noise(&self) -> f64 {
        let share = |(noise, belief): (&f64, &Estimate)| noise / (noise + belief.variance);
        mean(&self.noise.iter().zip(&self.beliefs[0]).map(share).collect::<Vec<f64>>())
    }

    /// Estimates the noise variance of a row of unit weight, from this forecast of a Gaussian `sample`'s first rows.
    /// The model's mean noise is scaled by the ratio of the squared errors to their predicted variances.
    pub(crate) fn typical_noise(&self, sample: &Sample) -> f64 {
        // Two cases need no scaling. Where rows are the means of cells, the scatter within the cells shows the noise
        // itself. And a treatment's modifiers add a prior variance that the errors need not bear out, which would
        // distort the ratio.
        if !sample.cells.is_empty() || sample.modifiers > 0 {
            return mean(&self.noise);
        }
        let total = |of: &dyn Fn(usize) -> f64| {
            (0..self.noise.len()).map(|row| of(row) / noise_at(&sample.noise, row)).sum::<f64>()
        };
        let squares = total(&|row| (sample.data.row(row)[0] - self.beliefs[0][row].value).powi(2));
        mean(&self.noise) * squares / total(&|row| self.variance(sample, row))
    }

    /// The errors at a Gaussian `sample`'s first rows, in predictive standard deviations on the scale of the `warp`.
    pub(crate) fn standardized(&self, sample: &Sample, warp: ResponseWarp) -> Vec<f64> {
        let of = |(row, belief): (usize, &Estimate)| {
            let variance = self.variance(sample, row);
            warp.deviation(belief.value, sample.data.row(row)[0], variance) / variance.sqrt()
        };
        self.beliefs[0].iter().enumerate().map(of).collect()
    }

    /// The beliefs with the noise added to their variances. They describe a new row's linear predictors, or its
    /// Gaussian response.
    pub(crate) fn with_noise(&self) -> Beliefs {
        let noisy =
            |(belief, noise): (&Estimate, &f64)| Estimate { variance: belief.variance + noise, ..*belief };
        self.beliefs.iter().map(|beliefs| beliefs.iter().zip(&self.noise).map(noisy).collect()).collect()
    }
}
