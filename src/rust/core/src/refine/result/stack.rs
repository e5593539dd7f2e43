//! What a fit predicts from, as it is saved: a weighted mean of a few fitted processes, and perhaps of trees.

use super::adjustment::Adjustment;
use super::forecast::{Forecast, Weight};
use super::sandwich::Sandwich;
use super::tree_members::{Trees, Unordered};
use super::widening::Widening;
use crate::data::{Estimate, Family, Field, noise_at};
use crate::model::budget::Blocking;
use crate::refine::terms::features::Features;
use crate::refine::terms::process::Process;
use crate::response::{Beliefs, Likelihood, ResponseWarp};
use crate::solvers::Solution;
use crate::support::points::Points;

#[derive(Debug, Clone)]
pub struct Stack {
    pub likelihood: Likelihood,
    pub members: Vec<Member>,
    pub trees: Option<Trees>,
    pub unordered: Option<Unordered>,
    /// The members' coefficients are those of the caller's design, and then of this.
    pub adjustment: Option<Adjustment>,
    pub sandwich: Option<Sandwich>,
    /// The observation that stands for each record; the first so many are pooled, and cut into such blocks.
    pub records: Vec<u32>,
    pub pooled: usize,
    pub blocking: Blocking,
    /// How far appended rows have moved the link, in sum, since all the pseudo-data were last renewed. `None` if no
    /// row has been appended since.
    pub drift: Option<f64>,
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

    /// The number of independent rows.
    pub(crate) fn rows(&self) -> f64 {
        (0..self.records.len()).map(|at| noise_at(&self.counts, at)).sum()
    }

    pub(crate) fn is_gaussian(&self) -> bool {
        self.likelihood.family == Family::Gaussian
    }
}

impl Scaling {
    pub const NONE: Self = Self { spread: 1.0, mean: 0.0, shared: 0.0 };

    pub(crate) fn with_groups_of(self, process: &Process, fields: &[Field]) -> Self {
        Self { shared: process.variance_between_groups(fields), ..self }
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
