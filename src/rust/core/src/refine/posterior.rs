//! A member's joint posterior over its process, linear mean and random effects, and the loop of expectation
//! propagation that leads to it.

use std::sync::OnceLock;

use super::features::Features;
use super::observation::{Observed, State};
use super::parameters::Name;
use super::process::Process;
use super::scale::ScaleStep;
use super::variances::{Criterion, VarianceStep, keep_from_zero};
use crate::data::{Estimate, Grouping, Outcomes, Replicates, pick};
use crate::model::budget::{Blocking, CHECKED_ROWS};
use crate::response::Beliefs;
use crate::solvers::{Anchored, Conditioned, Equations, LevelBeliefs, ModelRows, Solution};
use crate::support::points::Points;
use crate::support::runtime::{Result, Runtime};
use crate::support::stats::{Bulk, dot};

/// The pseudo-data have settled when a sweep promises less than this log-likelihood a row. Under a thousand rows a
/// sweep is cheap, and the bar falls with the square of their number.
const SETTLED: f64 = 2e-4;

/// Variances have settled when a step promises less than this log-likelihood, which is a fifth
/// of a standard error. Without a process a sweep is cheap, and so many more take them to several digits.
const SETTLED_VARIANCES: f64 = 0.02;
const POLISHING_SWEEPS: usize = 12;
const POLISHED_VARIANCES: f64 = 1e-7;

/// The cavities have stayed if their mean squared move is under this share of their variance.
const STAYED: f64 = 1e-3;
const MOST_RUNS: usize = 60;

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

/// What moves with the pseudo-data, and for at most how many sweeps.
#[derive(Clone, Copy)]
pub(crate) struct Propagation {
    pub sweeps: usize,
    /// Whether the family's own parameters move.
    pub fits_family: bool,
    /// Whether the random effects' covariances move, and the scale of a baseline and of all that shifts it.
    pub fits_variances: bool,
    pub fits_scale: bool,
}

/// The exact mean of each latent function, where the blocks' is not good enough and the rows are few enough.
#[derive(Default)]
pub(crate) struct Exact {
    pub solutions: Vec<Solution>,
    pub beta: Vec<Vec<f64>>,
}

impl Propagation {
    /// Moves the family's own parameters, and gives the step of any baseline's scale.
    fn renew_family(
        &self,
        runtime: &Runtime,
        state: &mut State,
        Observed { outcomes, rows, .. }: Observed,
        settles: bool,
    ) -> Result<Option<ScaleStep>> {
        if !self.fits_family {
            return Ok(None);
        }
        // A baseline's error moves every prediction, so it needs all the rows. A dispersion needs few.
        let has_baseline = state.likelihood.family.has_baseline();
        let rows = if has_baseline { rows } else { &rows[..rows.len().min(CHECKED_ROWS / 3)] };
        state.renew_likelihood(runtime, outcomes, rows, settles)?;
        let has_scale = has_baseline && !state.likelihood.parameters.is_empty();
        has_scale.then(|| ScaleStep::new(runtime, state, outcomes, rows)).transpose()
    }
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
    /// By expectation propagation, which moves the `state`: its cavities, and the parameters that follow them.
    pub(crate) fn new(
        runtime: &Runtime,
        state: &mut State,
        observed: Observed,
        blocking: Blocking,
        propagation: Propagation,
    ) -> Result<Self> {
        let (sample, rows) = (observed.sample.subset(observed.rows), observed.rows);
        let fits_variances = propagation.fits_variances && !sample.groupings.is_empty();
        if fits_variances {
            let noise: Vec<f64> =
                state.data(runtime, observed)?[0].iter().map(|datum| datum.variance).collect();
            keep_from_zero(
                &sample.groupings,
                &mut state.process.parameters,
                0.05 * Bulk::of(&noise).median.sqrt(),
            );
        }
        let prior = |process: &Process| {
            process.anchored(
                runtime,
                observed.features,
                rows,
                sample.design(),
                sample.groups.as_deref(),
                blocking,
            )
        };
        let anchored = prior(&state.process)?;
        let mut polishing_sweeps = if anchored.covariance.is_zero() { POLISHING_SWEEPS } else { 0 };
        let replicates = (state.is_gaussian() && state.follows())
            .then(|| Replicates::of(&anchored.space.points(&anchored.rows.coordinates), None))
            .flatten();
        let renewed_data = |state: &State| -> Result<Beliefs> {
            let mut data = state.data(runtime, observed)?;
            if let Some(replicates) = &replicates {
                share_tails(replicates, &mut data[0], &observed.noise(&state.process), observed);
            }
            Ok(data)
        };

        let mut posterior = Self::given(runtime, anchored, renewed_data(state)?)?;
        for sweep in 1..=propagation.sweeps {
            state.follow(rows, &posterior.cavities(runtime, state, observed)?, false);
            let rescaling = propagation.renew_family(runtime, state, observed, sweep > 1)?;
            posterior.scale_variance = rescaling.as_ref().map_or(0.0, |step| step.variance);
            let rescaling = rescaling.filter(|step| propagation.fits_scale && step.gain > SETTLED_VARIANCES);
            let step = fits_variances.then(|| posterior.variance_step(runtime, state)).transpose()?;
            let mut data = renewed_data(state)?;
            let least_promise = SETTLED * (rows.len() as f64 / 1000.0).min(1.0).powi(2);
            let gain = step.as_ref().map_or(0.0, |step| step.gain);
            posterior.has_settled = posterior.promise(runtime, &data)? < least_promise
                && rescaling.is_none()
                && gain < SETTLED_VARIANCES;
            let is_done = posterior.has_settled && (gain < POLISHED_VARIANCES || polishing_sweeps == 0);
            if is_done || sweep == propagation.sweeps {
                break;
            }
            polishing_sweeps -= usize::from(posterior.has_settled);
            let Self { mut anchored, .. } = posterior;
            if let Some(step) = step {
                step.take(&sample.groupings, &mut state.process.parameters);
                anchored.set_factors(&state.process.parameters[Name::GroupFactors]);
                if state.is_gaussian() {
                    data = renewed_data(state)?;
                }
            }
            if let Some(rescaling) = rescaling {
                rescaling.take(state);
                (anchored, data) = (prior(&state.process)?, renewed_data(state)?);
            }
            posterior = Self::given(runtime, anchored, data)?;
        }
        Ok(posterior)
    }

    /// As [`Self::new`], where the `observed` counts may be mere shares of the mean. Propagation takes a large share for
    /// rows that agree, which would inflate every variance. So variances and dispersions settle on the `evidence` first,
    /// and then only the function and any baseline follow the shares.
    pub(crate) fn with_shares(
        runtime: &Runtime,
        state: &mut State,
        (observed, evidence): (Observed, &Outcomes),
        blocking: Blocking,
        propagation: Propagation,
    ) -> Result<Self> {
        if state.is_gaussian() || observed.outcomes.counts == evidence.counts {
            return Self::new(runtime, state, observed, blocking, propagation);
        }
        let Propagation { sweeps, fits_family, fits_variances, fits_scale } = propagation;
        let has_baseline = state.likelihood.family.has_baseline();
        let fits_dispersion = fits_family && !has_baseline && !state.likelihood.parameters.is_empty();
        let mut has_settled = true;
        if sweeps > 0 && (fits_variances || fits_scale || fits_dispersion) {
            let as_evidence = Observed { outcomes: evidence, ..observed };
            has_settled = Self::new(runtime, state, as_evidence, blocking, propagation)?.has_settled;
        }
        let held = Propagation { sweeps, fits_family: false, fits_variances: false, fits_scale: false };
        let mut posterior = Self::from_afar(runtime, state, observed, blocking, held)?;
        // A baseline that moved before the function had its level would bend to supply it, and be slow to unbend.
        if sweeps > 0 && fits_family && has_baseline {
            posterior =
                Self::from_afar(runtime, state, observed, blocking, Propagation { fits_family, ..held })?;
        }
        Ok(Self { has_settled: has_settled && posterior.has_settled, ..posterior })
    }

    /// A sweep's promise misses moves that many rows make together, and a far start has those. So the propagation is
    /// run again until the cavities stay where they are.
    fn from_afar(
        runtime: &Runtime,
        state: &mut State,
        observed: Observed,
        blocking: Blocking,
        propagation: Propagation,
    ) -> Result<Self> {
        let mut runs = 0;
        loop {
            let before = state.cavities.clone();
            let posterior = Self::new(runtime, state, observed, blocking, propagation)?;
            let moves = before.iter().flatten().zip(state.cavities.iter().flatten());
            let total: f64 =
                moves.map(|(old, new)| (new.value - old.value).powi(2) / new.variance.max(1e-12)).sum();
            let has_stayed = total < STAYED * observed.rows.len() as f64;
            runs += 1;
            if has_stayed || runs == MOST_RUNS {
                return Ok(Self { has_settled: posterior.has_settled && has_stayed, ..posterior });
            }
        }
    }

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
    fn equations(&self, runtime: &Runtime) -> Result<Vec<Equations<'_>>> {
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

    fn cavities(&self, runtime: &Runtime, state: &State, observed: Observed) -> Result<Beliefs> {
        let of = |Equations { given, data, precisions }: Equations| {
            let count = |at: usize| observed.outcomes.count(observed.rows[at] as usize);
            (0..data.len())
                .map(|at| state.cavity(data[at], given.alpha[at], precisions[at], count(at)))
                .collect()
        };
        Ok(self.equations(runtime)?.into_iter().map(of).collect())
    }

    /// As in lme4, a Gaussian response has the restricted likelihood and any other the full one. A noise with tails
    /// follows the left-out errors, and stays.
    fn variance_step(&self, runtime: &Runtime, state: &State) -> Result<VarianceStep> {
        let criterion = Criterion { is_restricted: state.is_gaussian(), fits_noise: !state.follows() };
        VarianceStep::new(runtime, &self.anchored, &self.equations(runtime)?, criterion)
    }

    /// About what new `data` would gain a row: the squared move of each row's mean, by its own datum and by the level
    /// that all give, in units of its variance.
    fn promise(&self, runtime: &Runtime, data: &Beliefs) -> Result<f64> {
        let cavities = self.left_out(runtime, None, &[])?;
        let of_function = |function: usize| -> f64 {
            let rows = || self.data[function].iter().zip(&data[function]).zip(&cavities[function]);
            // Each row's own datum may say next to nothing, while together they move the function's level far.
            let (mut pull, mut precision) = (0.0, 0.0);
            for ((old, new), others) in rows() {
                let mean = others.given(*old).value;
                pull += (new.value - mean) / new.variance - (old.value - mean) / old.variance;
                precision += new.variance.recip();
            }
            let shift = Some(pull / precision).filter(|shift| shift.is_finite()).unwrap_or(0.0);
            let change = |((old, new), others): ((&Estimate, &Estimate), &Estimate)| {
                let (old, new) = (others.given(*old), others.given(*new));
                ((new.value - old.value).powi(2) + shift * shift)
                    / (new.variance + old.variance).max(f64::MIN_POSITIVE)
            };
            rows().map(change).sum()
        };
        Ok((0..data.len()).map(of_function).sum::<f64>() / data[0].len() as f64)
    }

    /// What all the other records say of each; or all the other groups, if there are `groups`.
    pub fn left_out(
        &self,
        runtime: &Runtime,
        groups: Option<&[u32]>,
        solutions: &[Solution],
    ) -> Result<Beliefs> {
        let of_function = |(function, Equations { given, data, precisions }): (usize, Equations)| {
            let (weights, narrowing) =
                solutions.get(function).map_or((&given.alpha, 1.0), |own| (&own.weights, own.narrowing));
            let without_row = |at: usize| {
                let variance = data[at].variance + narrowing * (precisions[at].recip() - data[at].variance);
                Estimate { value: weights[at] * variance, variance }
            };
            let errors = match groups {
                Some(groups) => self.anchored.errors_without_group(runtime, given, groups)?,
                None => (0..data.len()).map(without_row).collect(),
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

    /// What would be said of each record if all its groups were new. Its own of the `groups` is left out, or else its level
    /// of the coarsest grouping.
    pub fn of_new_groups(&self, runtime: &Runtime, groups: Option<&[u32]>) -> Result<Beliefs> {
        let Self { anchored, given, .. } = self;
        let loadings = &anchored.levels.loadings;
        let coarsest =
            &loadings.iter().min_by_key(|own| own.levels()).expect("the rows come in groups").codes;
        let groups = groups.unwrap_or(coarsest);
        let mut beliefs = self.left_out(runtime, Some(groups), &[])?;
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

/// Rows at one point widen their noise alike, so that the point is predicted by their mean and not by their mode.
fn share_tails(replicates: &Replicates, data: &mut [Estimate], cores: &[f64], observed: Observed) {
    let counts = pick(&observed.outcomes.counts, observed.rows);
    let plain = |at: usize| cores[at] / counts.get(at).unwrap_or(&1.0);
    let mut sums = vec![(0.0, 0.0); replicates.first_rows.len()];
    for (at, &point) in replicates.point_of.iter().enumerate() {
        let sums = &mut sums[point as usize];
        *sums = (sums.0 + data[at].variance / plain(at).powi(2), sums.1 + plain(at).recip());
    }
    for (at, &point) in replicates.point_of.iter().enumerate() {
        data[at].variance = plain(at) * sums[point as usize].0 / sums[point as usize].1;
    }
}
