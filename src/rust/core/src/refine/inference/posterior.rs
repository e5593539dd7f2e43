//! A member's joint posterior over its process, linear mean and random effects, given a normal datum for each row.

use std::collections::HashSet;
use std::sync::OnceLock;

use crate::data::{Estimate, Grouping};
use crate::model::budget::{Blocking, CHECKED_ROWS};
use crate::refine::terms::features::Features;
use crate::refine::terms::parameters::Name;
use crate::refine::terms::process::Process;
use crate::response::Beliefs;
use crate::solvers::{Anchored, Conditioned, Equations, LevelBeliefs, ModelRows, Solution};
use crate::support::points::Points;
use crate::support::runtime::{Result, Runtime};
use crate::support::stats::dot;

/// The errors of so many groups show those of a new one.
const CHECKED_GROUPS: usize = 400;

pub(crate) struct Posterior {
    pub anchored: Anchored,
    /// These are for each latent function.
    pub data: Beliefs,
    pub given: Vec<Conditioned>,
    precisions: OnceLock<Vec<Vec<f64>>>,
    pub has_settled: bool,
    /// That of the logarithm of a baseline's scale; zero without one.
    pub scale_variance: f64,
}

/// The exact mean of each latent function, where the blocks' is not good enough and the rows are few enough.
#[derive(Default)]
pub(crate) struct Exact {
    pub solutions: Vec<Solution>,
    pub beta: Vec<Vec<f64>>,
}

impl Process {
    /// The prior on some `rows` of the `features`. The `design` and the `groups` are those of these rows.
    pub(crate) fn anchored(
        &self,
        runtime: &Runtime,
        features: &Features,
        rows: &[u32],
        design: Points,
        groups: Option<&[u32]>,
        blocking: Blocking,
    ) -> Result<Anchored> {
        let (covariance, factors) = (self.covariance(features), &self.parameters[Name::GroupFactors]);
        Anchored::new(
            runtime,
            &covariance,
            factors,
            self.model_rows(runtime, features, rows, design),
            groups,
            blocking,
        )
    }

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

    /// For each latent function.
    pub(crate) fn equations(&self, runtime: &Runtime) -> Result<Vec<Equations<'_>>> {
        let precisions = runtime.once(&self.precisions, || {
            let of = |function: usize| self.anchored.precisions(runtime, &self.given[function]);
            runtime.map_chunks(self.given.len(), 1, |at| of(at.start))?.into_iter().collect()
        })?;
        let of = |at: usize| Equations {
            given: &self.given[at],
            data: &self.data[at],
            precisions: &precisions[at],
        };
        Ok((0..self.given.len()).map(of).collect())
    }

    /// What all the other records say of each; or all the other groups, if there are `groups`.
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
            let (weights, narrowing) =
                solutions.get(function).map_or((&given.alpha, 1.0), |own| (&own.weights, own.narrowing));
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

    /// For each latent function, what [`Self::left_out`] says of each record beyond the population's function; nothing
    /// if it knows of no random effects. That function is taken without the record, but with the rest of its group.
    /// A forecast without the group, less effects that saw it, would hold its responses with a minus sign.
    pub fn left_out_effects(
        &self,
        runtime: &Runtime,
        groups: Option<&[u32]>,
        solutions: &[Solution],
    ) -> Result<Vec<Vec<f64>>> {
        let loadings = &self.anchored.levels.loadings;
        if loadings.iter().all(|own| groups.is_some_and(|groups| own.is_within(groups))) {
            return Ok(Vec::new());
        }
        let without_rows = self.left_out(runtime, None, solutions)?;
        let without_groups = groups.map(|_| self.left_out(runtime, groups, solutions)).transpose()?;
        let left_out = without_groups.as_ref().unwrap_or(&without_rows);
        let of_function = |(function, given): (usize, &Conditioned)| {
            let weights = solutions.get(function).map_or(&given.alpha, |own| &own.weights);
            let means: Vec<Points> = loadings.iter().map(|own| own.totals(weights)).collect();
            let leverages = self.anchored.leverages_on_effects(runtime, given)?;
            let of_row = |row: usize| {
                let fitted: f64 =
                    loadings.iter().zip(&means).map(|(own, means)| own.effect(means, row)).sum();
                let without_row = without_rows[function][row].value;
                let effects = fitted - leverages[row] * (self.data[function][row].value - without_row);
                left_out[function][row].value - (without_row - effects)
            };
            Ok((0..leverages.len()).map(of_row).collect())
        };
        self.given.iter().enumerate().map(of_function).collect()
    }

    /// What would be said of the first records if all their groups were new. A record's own of the `groups` is left out,
    /// or else its level of the coarsest grouping.
    pub fn of_new_groups(&self, runtime: &Runtime, groups: Option<&[u32]>) -> Result<Beliefs> {
        let Self { anchored, given, .. } = self;
        let loadings = &anchored.levels.loadings;
        let coarsest =
            &loadings.iter().min_by_key(|own| own.levels()).expect("the rows come in groups").codes;
        let groups = groups.unwrap_or(coarsest);
        let mut beliefs = self.first_left_out(runtime, Some(groups), &[], checked_records(groups))?;
        // The effects that cross the left-out groups are still known, and go back to their prior.
        for (beliefs, given) in beliefs.iter_mut().zip(given) {
            for crossed in loadings.iter().filter(|own| !own.is_within(groups)) {
                let means = crossed.totals(&given.alpha);
                for (row, belief) in beliefs.iter_mut().enumerate() {
                    belief.value -= crossed.effect(&means, row);
                    belief.variance += dot(crossed.design.row(row), crossed.design.row(row));
                }
            }
        }
        Ok(beliefs)
    }

    /// The degrees of freedom of the first latent function, less those of its random effects. A row's share is its
    /// leverage, and a level's what the rows take from its prior variance.
    pub fn process_freedom(&self, runtime: &Runtime) -> Result<f64> {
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

    /// Whether the blocks' means are as good as exact.
    pub fn is_accurate(&self, runtime: &Runtime) -> Result<bool> {
        if self.anchored.is_exact() {
            return Ok(true);
        }
        let each = self.equations(runtime)?.into_iter().map(|own| self.anchored.is_accurate(runtime, own));
        Ok(each.collect::<Result<Vec<bool>>>()?.into_iter().all(|is_accurate| is_accurate))
    }

    /// Empty if that takes more than `memory` bytes.
    pub fn solve(&self, runtime: &Runtime, memory: usize) -> Result<Exact> {
        let found = self.anchored.solve(runtime, &self.equations(runtime)?, memory)?;
        let (solutions, beta) = found.into_iter().flatten().map(|own| (own.solution, own.beta)).unzip();
        Ok(Exact { solutions, beta })
    }

    /// The linear mean's coefficients for each latent function, from the `exact` means if there are any.
    pub fn beta(&self, exact: &Exact) -> Vec<Vec<f64>> {
        let of =
            |(at, given)| exact.beta.get(at).cloned().unwrap_or_else(|| self.anchored.beta(given).to_vec());
        self.given.iter().enumerate().map(of).collect()
    }
}

/// The number of the first records that hold enough rows, and enough of their `groups`, to judge a forecast of new groups.
fn checked_records(groups: &[u32]) -> usize {
    let mut seen = HashSet::new();
    let has_enough = |&group: &u32| seen.insert(group) && seen.len() > CHECKED_GROUPS;
    let count = groups.iter().position(has_enough).unwrap_or(groups.len());
    count.max(2 * CHECKED_ROWS).min(groups.len())
}
