//! Expectation propagation: the loop that finds the posterior of one model whose kernels are fixed.
//!
//! A response that is not normal is replaced by a *pseudo-datum*: the normal datum that would teach the same about the
//! function, given the row's *cavity*, which is the belief about the function there from all the other rows. One
//! *sweep*
//!
//! 1. finds every row's cavity from the present posterior;
//! 2. moves the family's own parameters under those cavities, and proposes steps for the random effects' variances and
//!    for the scale of any *baseline* (the thresholds of ordered classes, or a baseline hazard);
//! 3. forms new pseudo-data, and stops if neither they nor the proposed steps promise a gain in log-likelihood;
//! 4. otherwise takes the steps, and conditions the prior on the new data.
//!
//! A Gaussian response with normal noise is its own datum, so its sweeps serve only to fit the variances.

use super::posterior::Posterior;
use super::scale::ScaleStep;
use super::variances::{Criterion, VarianceStep, keep_from_zero};
use crate::data::{Estimate, Replicates, pick};
use crate::model::LEAST_NUGGET;
use crate::model::budget::{Blocking, CHECKED_ROWS};
use crate::refine::terms::observation::{FamilyUpdate, Observed, State};
use crate::refine::terms::parameters::Name;
use crate::refine::terms::process::Process;
use crate::response::Beliefs;
use crate::solvers::{Anchored, Equations};
use crate::support::runtime::{Result, Runtime};
use crate::support::stats::Bulk;

/// The pseudo-data have settled when a sweep promises less than this log-likelihood per row.
const SETTLED_DATA: f64 = 2e-4;

/// Under this many rows a sweep is cheap, and the bar of [`SETTLED_DATA`] falls with the square of their number.
const CHEAP_ROWS: f64 = 1000.0;

/// Each class's pseudo-data move those of the others, which a sweep's promise does not see. So with several classes the
/// sweeps go on, while any are left, until the promise is under this share of the usual bar.
const FOR_SEVERAL_CLASSES: f64 = 0.1;

/// The variances, or a baseline's scale or shape, have settled when their step promises less than this log-likelihood.
/// Such a step is a fifth of a standard error long.
const SETTLED_STEP: f64 = 0.02;

/// Without a process a sweep is cheap. So up to `POLISHING_SWEEPS` more follow once all has settled, until the
/// variances' step promises less than `POLISHED_STEP`. They take the variances to several digits.
const POLISHING_SWEEPS: usize = 12;
const POLISHED_STEP: f64 = 1e-7;

/// A random effect's standard deviation starts at no less than this share of the noise's, since at zero it has no
/// gradient.
const LEAST_STARTING_SD: f64 = 0.05;

/// A dispersion is fitted to at most this many rows.
const DISPERSION_ROWS: usize = CHECKED_ROWS / 3;

/// Which parameters move with the pseudo-data, and for how long.
#[derive(Clone, Copy)]
pub(crate) struct Propagation {
    /// The most sweeps. With none, the prior is conditioned on the data that the present cavities give.
    pub sweeps: usize,
    /// Whether the family's own parameters move: a dispersion, or a baseline.
    pub fits_family: bool,
    /// Whether the random effects' covariances move, and with them the variance of normal noise.
    pub fits_variances: bool,
    /// Whether the common scale of a baseline and the function moves. It does so only if `fits_family` is true too.
    pub fits_scale: bool,
}

impl Propagation {
    /// Moves the family's own parameters, if they are fitted. For a family with a baseline, it also proposes a step in
    /// the scale, which is not yet taken.
    fn renew_family(
        &self,
        runtime: &Runtime,
        state: &mut State,
        observed: Observed,
        update: FamilyUpdate,
    ) -> Result<Option<ScaleStep>> {
        if !self.fits_family {
            return Ok(None);
        }
        let Observed { outcomes, rows, .. } = observed;
        // A baseline's error moves every prediction, so it needs all the rows. A dispersion needs few.
        let has_baseline = state.likelihood.family.has_baseline();
        let rows = if has_baseline { rows } else { &rows[..rows.len().min(DISPERSION_ROWS)] };
        state.renew_likelihood(runtime, outcomes, rows, update)?;
        let has_scale = has_baseline && state.likelihood.has_parameters();
        has_scale.then(|| ScaleStep::new(runtime, state, observed, rows)).transpose()
    }
}

impl Posterior {
    /// Finds the posterior on the `observed` rows by expectation propagation. The `state` moves too: its cavities, and
    /// the parameters that the `propagation` fits.
    pub(crate) fn new(
        runtime: &Runtime,
        state: &mut State,
        observed: Observed,
        blocking: Blocking,
        propagation: Propagation,
    ) -> Result<Self> {
        if propagation.fits_variances && !observed.sample.groupings.is_empty() {
            let noise: Vec<f64> =
                state.data(runtime, observed)?[0].iter().map(|datum| datum.variance).collect();
            let least_sd = LEAST_STARTING_SD * Bulk::of(&noise).median.sqrt();
            keep_from_zero(&observed.sample.groupings, &mut state.process.parameters, least_sd);
        }
        Self::from_prior(runtime, state, observed, None, blocking, propagation)
    }

    /// The loop of [`Self::new`]. If the `anchored` prior of an earlier run is given, it is used again.
    pub(super) fn from_prior(
        runtime: &Runtime,
        state: &mut State,
        observed: Observed,
        anchored: Option<Anchored>,
        blocking: Blocking,
        propagation: Propagation,
    ) -> Result<Self> {
        let rows = observed.rows;
        let sample = observed.sample.subset(rows);
        let fits_variances = propagation.fits_variances && !sample.groupings.is_empty();
        let prior = |process: &Process| {
            let groups = sample.groups.as_deref();
            process.anchored(runtime, observed.features, rows, sample.design(), groups, blocking)
        };
        let anchored = anchored.map_or_else(|| prior(&state.process), Ok)?;
        let has_heavy_tails = state.is_gaussian() && state.depends_on_cavities();
        let replicates = has_heavy_tails
            .then(|| Replicates::of(&anchored.space.points(&anchored.rows.coordinates), None))
            .flatten();
        let renewed_data = |state: &State| -> Result<Beliefs> {
            let mut data = state.data(runtime, observed)?;
            if let Some(replicates) = &replicates {
                share_tails(replicates, &mut data[0], &observed.noise(&state.process), observed);
            }
            Ok(data)
        };
        let settled_promise = SETTLED_DATA * (rows.len() as f64 / CHEAP_ROWS).min(1.0).powi(2);
        let mut polishing_sweeps: usize = if anchored.covariance.is_zero() { POLISHING_SWEEPS } else { 0 };

        let mut posterior = Self::given(runtime, anchored, renewed_data(state)?)?;
        for sweep in 1..=propagation.sweeps {
            let is_partial = false;
            state.follow(rows, &posterior.cavities(runtime, state, observed)?, is_partial);

            // In the first sweep the family's parameters take only one plain step.
            let shape_gain = if propagation.fits_family && sweep > 1 {
                posterior.reshape_hazard(runtime, state, observed.outcomes, rows)?
            } else {
                0.0
            };
            let update = if sweep > 1 { FamilyUpdate::ToConvergence } else { FamilyUpdate::OneStep };
            let scale_step = propagation.renew_family(runtime, state, observed, update)?;
            posterior.scale_variance = scale_step.as_ref().map_or(0.0, |step| step.variance);
            let scale_step = scale_step.filter(|step| propagation.fits_scale && step.gain > SETTLED_STEP);
            let variance_step =
                fits_variances.then(|| posterior.variance_step(runtime, state)).transpose()?;
            let variance_gain = variance_step.as_ref().map_or(0.0, |step| step.gain);

            let mut data = renewed_data(state)?;
            let promise = posterior.promise(runtime, &data)?;
            posterior.has_settled = promise < settled_promise
                && scale_step.is_none()
                && shape_gain < SETTLED_STEP
                && variance_gain < SETTLED_STEP;
            let is_polished = variance_gain < POLISHED_STEP || polishing_sweeps == 0;
            let classes_agree = data.len() == 1 || promise < FOR_SEVERAL_CLASSES * settled_promise;
            if (posterior.has_settled && is_polished && classes_agree) || sweep == propagation.sweeps {
                break;
            }
            if posterior.has_settled {
                polishing_sweeps = polishing_sweeps.saturating_sub(1);
            }

            let Self { mut anchored, .. } = posterior;
            if let Some(step) = variance_step {
                step.take(&sample.groupings, &mut state.process.parameters);
                anchored.set_factors(&state.process.parameters[Name::GroupFactors]);
                // The step may have moved the noise, which is part of a Gaussian response's data.
                if state.is_gaussian() {
                    data = renewed_data(state)?;
                }
            }
            if let Some(step) = scale_step {
                step.take(state);
                anchored = prior(&state.process)?;
                data = renewed_data(state)?;
            }
            posterior = Self::given(runtime, anchored, data)?;
        }
        Ok(posterior)
    }

    /// Every row's cavity under this posterior, for each latent function, in the form in which the `state` holds them.
    fn cavities(&self, runtime: &Runtime, state: &State, observed: Observed) -> Result<Beliefs> {
        let of_function = |Equations { given, data, precisions }: Equations| {
            let count = |at: usize| observed.outcomes.count(observed.rows[at] as usize);
            (0..data.len())
                .map(|at| state.cavity(data[at], given.alpha[at], precisions[at], count(at)))
                .collect()
        };
        Ok(self.equations(runtime)?.into_iter().map(of_function).collect())
    }

    /// Proposes a step in the random effects' covariances. As in lme4, a Gaussian response has the restricted
    /// likelihood, and any other the full one. Normal noise moves too. Noise with heavy tails is fitted to the left-out
    /// errors, and so stays.
    fn variance_step(&self, runtime: &Runtime, state: &State) -> Result<VarianceStep> {
        let variance = |name: Name| state.process.parameters.positive(name);
        let is_noise_least = variance(Name::Noise) <= LEAST_NUGGET * variance(Name::JointVariance).max(1.0);
        let criterion = Criterion {
            is_restricted: state.is_gaussian(),
            fits_noise: !state.depends_on_cavities(),
            is_noise_least,
        };
        VarianceStep::new(runtime, &self.anchored, &self.equations(runtime)?, criterion)
    }

    /// About how much log-likelihood per row the new `data` would gain over the present ones. It is the mean over the
    /// rows of the squared move of the posterior mean, over twice the posterior variance. A row's mean moves by the
    /// change in its own datum, and by the shift of the function's level that all the changes make together.
    fn promise(&self, runtime: &Runtime, data: &Beliefs) -> Result<f64> {
        let cavities = self.left_out(runtime, None, &[])?;
        let of_function = |function: usize| -> f64 {
            let rows = || self.data[function].iter().zip(&data[function]).zip(&cavities[function]);
            // Each row's own datum may say next to nothing, while together they move the function's level far.
            let mut pull = 0.0;
            let mut precision = 0.0;
            for ((old, new), cavity) in rows() {
                let mean = cavity.given(*old).value;
                pull += (new.value - mean) / new.variance - (old.value - mean) / old.variance;
                precision += new.variance.recip();
            }
            let shift = Some(pull / precision).filter(|shift| shift.is_finite()).unwrap_or(0.0);
            let change = |((old, new), cavity): ((&Estimate, &Estimate), &Estimate)| {
                let (old, new) = (cavity.given(*old), cavity.given(*new));
                ((new.value - old.value).powi(2) + shift * shift)
                    / (new.variance + old.variance).max(f64::MIN_POSITIVE)
            };
            rows().map(change).sum()
        };
        Ok((0..data.len()).map(of_function).sum::<f64>() / data[0].len() as f64)
    }
}

/// Gives all the `replicates` at one point the same factor by which heavy tails widen their noise: the mean of their
/// own factors, weighted by their precisions. The point is then predicted by its rows' mean, and not by their mode. The
/// `cores` are the rows' noise variances without tails.
fn share_tails(replicates: &Replicates, data: &mut [Estimate], cores: &[f64], observed: Observed) {
    let counts = pick(&observed.outcomes.counts, observed.rows);
    let unwidened = |at: usize| cores[at] / counts.get(at).unwrap_or(&1.0);
    let mut weighted_factors = vec![0.0; replicates.first_rows.len()];
    let mut precisions = vec![0.0; replicates.first_rows.len()];
    for (at, &point) in replicates.point_of.iter().enumerate() {
        weighted_factors[point as usize] += data[at].variance / unwidened(at).powi(2);
        precisions[point as usize] += unwidened(at).recip();
    }
    for (at, &point) in replicates.point_of.iter().enumerate() {
        data[at].variance = unwidened(at) * weighted_factors[point as usize] / precisions[point as usize];
    }
}
