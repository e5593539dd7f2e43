//! What a fit predicts from, as it is saved: a weighted mean of a few fitted processes.

use super::features::Features;
use super::process::Process;
use super::widening::Widening;
use crate::data::{Estimate, Family, Sample, noise_at};
use crate::model::budget::Blocking;
use crate::response::{Beliefs, Likelihood, ResponseWarp};
use crate::solvers::Solution;
use crate::support::points::Points;
use crate::support::stats::mean;

#[derive(Debug, Clone)]
pub struct Stack {
    pub likelihood: Likelihood,
    pub members: Vec<Member>,
    /// The observation that stands for each record; the first so many are pooled, and cut into such blocks.
    pub records: Vec<u32>,
    pub pooled: usize,
    pub blocking: Blocking,
    /// Each observation's first with the same record; empty if all differ.
    pub firsts: Vec<u32>,
    /// The rows that each record stands for, where those are independent; else empty.
    pub counts: Vec<f64>,
    /// What stands in the gaps of each chosen column; NaN where the data had none.
    pub fills: Vec<f64>,
    /// The other columns at each observation, and what stands in their gaps.
    pub others: Points,
    pub other_fills: Vec<f64>,
    /// Whether rows are left out by whole groups.
    pub predicts_new_groups: bool,
    /// Whether the spread between the members' means is part of a variance. It is not in saved format 3.
    pub has_spread: bool,
    pub widening: Widening,
    /// The scale on which a Gaussian response's errors are alike.
    pub warp: ResponseWarp,
}

#[derive(Debug, Clone)]
pub struct Member {
    pub process: Process,
    /// Its weight, and that where only the chosen columns are at hand.
    pub weight: Weight,
    pub weight_alone: Weight,
    /// These three are for each latent function. Without solutions, the mean comes from blocks or neighbours.
    pub data: Beliefs,
    pub beta: Vec<Vec<f64>>,
    pub solutions: Vec<Solution>,
    /// Zero for blocks.
    pub neighbors: usize,
    pub scaling: Scaling,
}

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

/// How a Gaussian response's noise departs from its normal core.
#[derive(Debug, Clone, Copy)]
pub struct Scaling {
    /// Its variance, as a multiple of the core's.
    pub spread: f64,
    /// Its mean, in the core's standard deviations. The tails count little for the function's shape, but keep their
    /// share of its level through this.
    pub mean: f64,
    /// The variance of the random effects, which is noise to a row that is given no groups.
    pub shared: f64,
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

impl Stack {
    /// The most rows that a prediction's variance conditions on, beside any anchors.
    pub fn conditioning_rows(&self) -> usize {
        let of_blocks = if self.pooled <= self.blocking.rows { self.pooled } else { self.blocking.rows };
        self.members
            .iter()
            .map(|member| if member.neighbors > 0 { member.neighbors } else { of_blocks })
            .max()
            .unwrap_or(0)
    }

    pub(crate) fn is_gaussian(&self) -> bool {
        self.likelihood.family == Family::Gaussian
    }
}

impl Scaling {
    pub const NONE: Self = Self { spread: 1.0, mean: 0.0, shared: 0.0 };

    pub(crate) fn with_groups_of(self, process: &Process) -> Self {
        Self { shared: process.group_variance(), ..self }
    }

    /// Takes `beliefs` about a process at some rows to the response's scale.
    pub(crate) fn forecast(
        self,
        process: &Process,
        family: Family,
        (features, rows): (&Features, &[u32]),
        mut beliefs: Beliefs,
    ) -> Forecast {
        let (noise, warp) = (process.noise(), process.warp);
        let shared = if features.groupings.is_empty() { self.shared } else { 0.0 };
        let mut shares = Vec::new();
        let unwarped = |(belief, &row): (&mut Estimate, &u32)| {
            let core = noise.at(features, row);
            if family != Family::Gaussian {
                return core + shared;
            }
            let mean = warp.mean(Estimate { variance: belief.variance + core + shared, ..*belief });
            let stretch = warp.slope(mean).powi(-2);
            *belief = Estimate {
                value: mean + self.mean * (core * stretch).sqrt(),
                variance: belief.variance * stretch,
            };
            shares.extend((shared > 0.0).then_some(shared * stretch));
            (self.spread * core + shared) * stretch
        };
        let noise = beliefs[0].iter_mut().zip(rows).map(unwarped).collect();
        Forecast { noise, beliefs, unseen: Vec::new(), shared: shares }
    }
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
    pub(super) fn head(&self, rows: usize) -> Self {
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
    pub(crate) fn take_groups_as_new(&mut self, process: &Process) {
        self.unseen = vec![process.group_variance(); self.noise.len()];
    }

    pub(crate) fn means(&self) -> Vec<Vec<f64>> {
        self.beliefs.iter().map(|beliefs| beliefs.iter().map(|belief| belief.value).collect()).collect()
    }

    /// Of the response at a row of a Gaussian `sample`.
    pub(super) fn variance(&self, sample: &Sample, row: usize) -> f64 {
        self.beliefs[0][row].variance + self.noise[row] * noise_at(&sample.noise, row)
    }

    /// The noise's share of the squared errors at a Gaussian `sample`'s first rows.
    pub(super) fn typical_noise(&self, sample: &Sample) -> f64 {
        if !sample.cells.is_empty() {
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
