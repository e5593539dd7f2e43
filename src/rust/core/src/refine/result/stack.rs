//! The *stack*, from which a fit predicts: a weighted average of a few fitted processes, its *members*, and perhaps of
//! boosted trees. The fields of these types are the saved format of a fit.
//!
//! A stack holds no factorised matrix. Each member keeps its parameters and one normal datum for each record, and its
//! posterior is rebuilt from those. A *record* is a distinct row of the data, which stands for all its repeats. The
//! records are in random order, and the first of them, the *pool*, enter the posterior. Any others serve only as
//! nearest neighbours.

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

/// A fitted model that predicts.
#[derive(Debug, Clone)]
pub struct Stack {
    /// The response's family, with its dispersion, thresholds or baseline hazard.
    pub likelihood: Likelihood,
    pub members: Vec<Member>,
    /// Boosted trees that move the linear predictor.
    pub trees: Option<Trees>,
    /// Boosted trees that treat ordered classes as unordered.
    pub unordered: Option<Unordered>,
    /// Further columns of the linear mean. A member's coefficients are those of the caller's design, followed by those
    /// of these columns.
    pub adjustment: Option<Adjustment>,
    /// The variance that a baseline hazard, sampling weights or clusters add.
    pub sandwich: Option<Sandwich>,
    /// The observation that stands for each record.
    pub records: Vec<u32>,
    /// The number of records in the pool.
    pub pooled: usize,
    /// The sizes by which the posterior cuts the pool into blocks.
    pub blocking: Blocking,
    /// The total distance by which appended rows have moved the linear predictor since all the members' data were last
    /// renewed. `None` if no row has been appended since.
    pub drift: Option<f64>,
    /// For each observation, the first observation with the same record; empty if all differ.
    pub firsts: Vec<u32>,
    /// The number of independent rows that each record stands for; empty if each counts as one.
    pub counts: Vec<f64>,
    /// The value that replaces a missing one in each chosen column; NaN for a column that had none missing.
    pub fills: Vec<f64>,
    /// The unchosen columns that the stack reads, with a row for each observation.
    pub others: Points,
    /// The value that replaces a missing one in each of those columns.
    pub other_fills: Vec<f64>,
    /// Whether predictions are meant for new groups, so that errors are checked with whole groups left out.
    pub predicts_new_groups: bool,
    /// Whether the spread between the members' means adds to a prediction's variance. It does not in saved format 3.
    pub has_spread: bool,
    /// The factor on a Gaussian fit's variances.
    pub widening: Widening,
    /// The transformation of a Gaussian response under which its errors are alike, and on which intervals are built.
    pub warp: ResponseWarp,
}

/// One fitted process of a stack.
#[derive(Debug, Clone)]
pub struct Member {
    pub process: Process,
    /// The member's weight in the stack.
    pub weight: Weight,
    /// Its weight where new data have only the chosen columns.
    pub weight_alone: Weight,
    /// For each latent function, the normal datum of each record: a warped Gaussian response, or the pseudo-datum that
    /// stands in for any other response.
    pub data: Beliefs,
    /// For each latent function, the coefficients of the linear mean.
    pub beta: Vec<Vec<f64>>,
    /// For each latent function, the exact posterior mean. If this is empty, the mean comes from blocks or neighbours.
    pub solutions: Vec<Solution>,
    /// The number of nearest neighbours that a prediction conditions on; zero if it uses the blocks.
    pub neighbors: usize,
    pub scaling: Scaling,
}

/// How the whole noise of a Gaussian response departs from its *core*. The model's noise is a mixture of normals, whose
/// narrowest component is the core and whose wider ones are the tails.
#[derive(Debug, Clone, Copy)]
pub struct Scaling {
    /// The noise's variance, as a multiple of the core's.
    pub spread: f64,
    /// The noise's mean, in the core's standard deviations. Rows in the tails count little for the function's shape,
    /// and this shift restores their share of its level.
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
    /// The scaling of a noise that is just its core, without random effects.
    pub const NONE: Self = Self { spread: 1.0, mean: 0.0, shared: 0.0 };

    /// Sets `shared` to the variance between the groups of the `process`.
    pub(crate) fn with_groups_of(self, process: &Process, fields: &[Field]) -> Self {
        Self { shared: process.variance_between_groups(fields), ..self }
    }

    /// Turns `beliefs` about a process at some `rows` of the `features` into a forecast, by adding each row's noise.
    ///
    /// A Gaussian response is also taken back from the scale of its warp h. The forecast's mean m is that of the
    /// unwarped response, and variances are divided by h′(m)², as in the delta method.
    pub(crate) fn forecast(
        self,
        process: &Process,
        family: Family,
        (features, rows): (&Features, &[u32]),
        mut beliefs: Beliefs,
    ) -> Forecast {
        let noise_model = process.noise();
        let warp = process.warp;
        let between_groups = if features.groupings.is_empty() { self.shared } else { 0.0 };
        let mut shared = Vec::new();
        let mut noise = Vec::with_capacity(beliefs[0].len());
        for (belief, &row) in beliefs[0].iter_mut().zip(rows) {
            let core = noise_model.at(features, row);
            if family != Family::Gaussian {
                noise.push(core + between_groups);
                continue;
            }
            let mean = warp.mean(Estimate { variance: belief.variance + core + between_groups, ..*belief });
            let stretch = warp.slope(mean).powi(-2);
            *belief = Estimate {
                value: mean + self.mean * (core * stretch).sqrt(),
                variance: belief.variance * stretch,
            };
            if between_groups > 0.0 {
                shared.push(between_groups * stretch);
            }
            noise.push((self.spread * core + between_groups) * stretch);
        }
        Forecast { noise, beliefs, unseen: Vec::new(), shared }
    }
}
