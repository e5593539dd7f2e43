//! The joint posterior of one fitted model over its process, linear mean and random effects, given a normal datum for
//! each *record* (distinct training row).
//!
//! A model has one latent function, or one for each class of a multinomial. The functions share one prior, the
//! approximation of `solvers/anchored.rs`, and each has its own data. `propagation.rs` finds those data.
//!
//! This file also gives the left-out predictions by which fits are weighed and intervals are set. They need no refit.
//! With K the covariance of the data y and α = K⁻¹y, a record's leave-one-out error has the variance 1 / (K⁻¹)ᵢᵢ, and
//! is αᵢ times that variance.

use std::collections::HashSet;
use std::sync::OnceLock;

use crate::data::{Estimate, Field, Grouping};
use crate::model::budget::{Blocking, CHECKED_ROWS};
use crate::refine::terms::features::Features;
use crate::refine::terms::parameters::Name;
use crate::refine::terms::process::Process;
use crate::response::Beliefs;
use crate::solvers::{Anchored, Conditioned, Equations, LevelBeliefs, ModelRows, Solution};
use crate::support::points::Points;
use crate::support::runtime::{Result, Runtime};
use crate::support::stats::dot;

/// The forecast of new groups is judged on at least this many left-out groups, if there are so many.
const CHECKED_GROUPS: usize = 400;

/// The posterior of all the latent functions of one model.
pub(crate) struct Posterior {
    /// The prior, which the functions share.
    pub anchored: Anchored,
    /// Each record's datum, for each latent function.
    pub data: Beliefs,
    /// The prior conditioned on each function's data.
    pub given: Vec<Conditioned>,
    /// The diagonal of each function's K⁻¹, which is computed when it is first needed.
    precisions: OnceLock<Vec<Vec<f64>>>,
    /// Whether expectation propagation has converged, with all the parameters that it moves.
    pub has_settled: bool,
    /// The variance of the logarithm of the scale of thresholds or a baseline hazard; zero without either.
    pub scale_variance: f64,
}

/// The posterior means under the exact covariance. Both lists have an entry for each latent function, or are empty
/// where the approximation's mean is good enough or the rows are too many.
#[derive(Default)]
pub(crate) struct ExactMeans {
    pub solutions: Vec<Solution>,
    /// The linear mean's coefficients.
    pub beta: Vec<Vec<f64>>,
}

/// What [`Posterior::checked_means`] found.
pub(crate) struct CheckedMeans {
    /// The exact means, which are empty if they are not needed or could not be had.
    pub exact: ExactMeans,
    is_accurate: bool,
}

impl CheckedMeans {
    /// Whether the posterior has good means, exact or approximate, so that there is no reason to try neighbours.
    pub fn suffice(&self) -> bool {
        self.is_accurate || !self.exact.solutions.is_empty()
    }
}

impl Process {
    /// The approximate prior on some `rows` of the `features`. The linear mean's `design` and any `groups` have an
    /// entry for each of those rows.
    pub(crate) fn anchored(
        &self,
        runtime: &Runtime,
        features: &Features,
        rows: &[u32],
        design: Points,
        groups: Option<&[u32]>,
        blocking: Blocking,
    ) -> Result<Anchored> {
        let covariance = self.covariance(features);
        let rows = self.model_rows(runtime, features, rows, design);
        Anchored::new(runtime, &covariance, &self.parameters[Name::GroupFactors], rows, groups, blocking)
    }

    /// Some `rows` of the `features` as the solvers read them. The linear mean's `design` has a row for each.
    pub(crate) fn model_rows(
        &self,
        runtime: &Runtime,
        features: &Features,
        rows: &[u32],
        design: Points,
    ) -> ModelRows {
        let groupings = Grouping::subset(&features.groupings, rows);
        ModelRows { coordinates: self.coordinates(runtime, features, rows), design, groupings }
    }
}

impl Posterior {
    /// Conditions the `anchored` prior on each latent function's `data`, which are taken as they are.
    pub fn given(runtime: &Runtime, anchored: Anchored, data: Beliefs) -> Result<Self> {
        let given = runtime.map_chunks(data.len(), 1, |at| anchored.condition(runtime, &data[at.start]))?;
        let given = given.into_iter().collect::<Result<_>>()?;
        Ok(Self {
            anchored,
            data,
            given,
            precisions: OnceLock::new(),
            has_settled: false,
            scale_variance: 0.0,
        })
    }

    /// Each latent function's data, with its posterior and the diagonal of its K⁻¹.
    pub(super) fn equations(&self, runtime: &Runtime) -> Result<Vec<Equations<'_>>> {
        let precisions = runtime.once(&self.precisions, || {
            let of_function = |function: usize| self.anchored.precisions(runtime, &self.given[function]);
            runtime.map_chunks(self.given.len(), 1, |at| of_function(at.start))?.into_iter().collect()
        })?;
        let of_function = |at: usize| Equations {
            given: &self.given[at],
            data: &self.data[at],
            precisions: &precisions[at],
        };
        Ok((0..self.given.len()).map(of_function).collect())
    }

    /// The belief about each latent function at each record, given all the other records. If there are `groups`, a
    /// record's whole group is left out with it. Exact `solutions`, if there are any, replace the approximation's where
    /// single records are left out.
    pub fn left_out(
        &self,
        runtime: &Runtime,
        groups: Option<&[u32]>,
        solutions: &[Solution],
    ) -> Result<Beliefs> {
        self.first_left_out(runtime, groups, solutions, self.data[0].len())
    }

    /// As [`Self::left_out`], for the first `count` records.
    fn first_left_out(
        &self,
        runtime: &Runtime,
        groups: Option<&[u32]>,
        solutions: &[Solution],
        count: usize,
    ) -> Result<Beliefs> {
        let of_function = |(function, Equations { given, data, precisions }): (usize, Equations)| {
            let (weights, narrowing) = solutions
                .get(function)
                .map_or((&given.alpha, 1.0), |exact| (&exact.weights, exact.narrowing));
            let without_row = |at: usize| {
                let variance = data[at].variance + narrowing * (precisions[at].recip() - data[at].variance);
                Estimate { value: weights[at] * variance, variance }
            };
            let errors = match groups {
                Some(groups) => self.anchored.errors_without_group(runtime, given, groups, count)?,
                None => (0..count).map(without_row).collect(),
            };
            let belief = |(datum, error): (&Estimate, Estimate)| Estimate {
                value: datum.value - error.value,
                variance: (error.variance - datum.variance).max(0.0),
            };
            Ok(data.iter().zip(errors).map(belief).collect())
        };
        self.equations(runtime)?.into_iter().enumerate().map(of_function).collect()
    }

    /// The part of each mean of [`Self::left_out`] that is not the population's function, for each latent function.
    /// Subtracting it gives a left-out forecast without random effects. The result is empty if those means hold no
    /// effects, because each level is left out whole or there are no groupings.
    ///
    /// The population's function is taken without the record, but with the rest of its group. The simpler way, a
    /// forecast without the group less effects that were fitted with it, would hold the group's responses with a minus
    /// sign.
    pub fn left_out_effects(
        &self,
        runtime: &Runtime,
        groups: Option<&[u32]>,
        solutions: &[Solution],
    ) -> Result<Vec<Vec<f64>>> {
        let loadings = &self.anchored.levels.loadings;
        if loadings.iter().all(|grouping| groups.is_some_and(|groups| grouping.is_within(groups))) {
            return Ok(Vec::new());
        }
        let without_rows = self.left_out(runtime, None, solutions)?;
        let without_groups = groups.map(|_| self.left_out(runtime, groups, solutions)).transpose()?;
        let left_out = without_groups.as_ref().unwrap_or(&without_rows);
        let of_function = |(function, given): (usize, &Conditioned)| {
            let weights = solutions.get(function).map_or(&given.alpha, |exact| &exact.weights);
            let means: Vec<Points> = loadings.iter().map(|grouping| grouping.totals(weights)).collect();
            let leverages = self.anchored.leverages_on_effects(runtime, given)?;
            let of_row = |row: usize| {
                let fitted_effects: f64 =
                    loadings.iter().zip(&means).map(|(grouping, means)| grouping.effect(means, row)).sum();
                let without_row = without_rows[function][row].value;
                // A record moves its own effects by its leverage on them times its left-out error.
                let effects_without_row =
                    fitted_effects - leverages[row] * (self.data[function][row].value - without_row);
                let population = without_row - effects_without_row;
                left_out[function][row].value - population
            };
            Ok((0..leverages.len()).map(of_row).collect())
        };
        self.given.iter().enumerate().map(of_function).collect()
    }

    /// The beliefs about the first records as they would be if all their groups were new. Each record is left out with
    /// its group in `groups` or, if none are given, with its level of the grouping that has the fewest levels.
    pub fn of_new_groups(&self, runtime: &Runtime, groups: Option<&[u32]>) -> Result<Beliefs> {
        let Self { anchored, given, .. } = self;
        let loadings = &anchored.levels.loadings;
        let coarsest =
            &loadings.iter().min_by_key(|grouping| grouping.levels()).expect("the rows come in groups").codes;
        let groups = groups.unwrap_or(coarsest);
        let mut beliefs = self.first_left_out(runtime, Some(groups), &[], checked_records(groups))?;
        // The other groups still reveal the effects that cross the left-out groups, so those are put back to their
        // prior.
        for (beliefs, given) in beliefs.iter_mut().zip(given) {
            for crossed in loadings.iter().filter(|grouping| !grouping.is_within(groups)) {
                let means = crossed.totals(&given.alpha);
                for (row, belief) in beliefs.iter_mut().enumerate() {
                    belief.value -= crossed.effect(&means, row);
                    belief.variance += dot(crossed.design.row(row), crossed.design.row(row));
                }
            }
        }
        Ok(beliefs)
    }

    /// The effective degrees of freedom of the first latent function, without those of its random effects. The whole is
    /// the sum of the records' leverages. A random coefficient's part is the share of its prior variance that the data
    /// remove.
    pub(super) fn process_freedom(&self, runtime: &Runtime) -> Result<f64> {
        let Equations { given, data, precisions } = self.equations(runtime)?[0];
        let leverages =
            data.iter().zip(precisions).map(|(datum, precision)| 1.0 - datum.variance * precision);
        let of_grouping = |LevelBeliefs { means, covariances }: LevelBeliefs| {
            let diagonal = |level| covariances.row(level).iter().step_by(means.dim() + 1);
            (0..means.len()).flat_map(diagonal).map(|variance| 1.0 - variance).sum::<f64>()
        };
        let of_effects: f64 =
            self.anchored.level_beliefs(runtime, given, false)?.into_iter().map(of_grouping).sum();
        Ok(leverages.sum::<f64>() - of_effects)
    }

    /// Judges the approximation's means, and solves for the exact ones if they are needed and fit into `memory` bytes.
    pub fn checked_means(&self, runtime: &Runtime, fields: &[Field], memory: usize) -> Result<CheckedMeans> {
        let is_accurate = self.is_accurate(runtime)?;
        let needs_exact = !is_accurate || self.may_show_seams(fields);
        let exact = if needs_exact { self.solve(runtime, memory)? } else { ExactMeans::default() };
        Ok(CheckedMeans { exact, is_accurate })
    }

    /// Whether the approximation's means are as good as exact, for every latent function.
    fn is_accurate(&self, runtime: &Runtime) -> Result<bool> {
        if self.anchored.is_exact() {
            return Ok(true);
        }
        let each = self
            .equations(runtime)?
            .into_iter()
            .map(|equations| self.anchored.is_accurate(runtime, equations));
        Ok(each.collect::<Result<Vec<bool>>>()?.into_iter().all(|is_accurate| is_accurate))
    }

    /// Whether the exact means are worth having even if the approximation is accurate, which is judged at the rows. A
    /// field that all the rows share, such as a map, is also predicted in the gaps between them. There the approximate
    /// mean can jump from one block to the next.
    fn may_show_seams(&self, fields: &[Field]) -> bool {
        !self.anchored.is_exact() && fields.iter().any(|field| field.grouping.is_none())
    }

    /// Solves for the exact means. The result is empty if that takes more than `memory` bytes, or does not converge.
    pub fn solve(&self, runtime: &Runtime, memory: usize) -> Result<ExactMeans> {
        let found = self.anchored.solve(runtime, &self.equations(runtime)?, memory)?;
        let (solutions, beta) =
            found.into_iter().flatten().map(|solved| (solved.solution, solved.beta)).unzip();
        Ok(ExactMeans { solutions, beta })
    }

    /// The linear mean's coefficients for each latent function, from the `exact` means if there are any.
    pub fn beta(&self, exact: &ExactMeans) -> Vec<Vec<f64>> {
        let of_function =
            |(at, given)| exact.beta.get(at).cloned().unwrap_or_else(|| self.anchored.beta(given).to_vec());
        self.given.iter().enumerate().map(of_function).collect()
    }
}

/// How many of the first records are used to judge a forecast of new groups. They are enough rows, and come from enough
/// of the `groups`.
fn checked_records(groups: &[u32]) -> usize {
    let mut seen = HashSet::new();
    let is_beyond_enough = |&group: &u32| {
        seen.insert(group);
        seen.len() > CHECKED_GROUPS
    };
    let count = groups.iter().position(is_beyond_enough).unwrap_or(groups.len());
    count.max(2 * CHECKED_ROWS).min(groups.len())
}
