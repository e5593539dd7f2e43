//! The loop of expectation propagation that leads to a member's posterior. The pseudo-data follow the cavities, and
//! the family's own parameters and the random effects' variances move with them.

use super::posterior::Posterior;
use super::scale::ScaleStep;
use super::variances::{Criterion, VarianceStep, keep_from_zero};
use crate::data::{Estimate, Replicates, pick};
use crate::model::LEAST_NUGGET;
use crate::model::budget::{Blocking, CHECKED_ROWS};
use crate::refine::terms::observation::{Observed, State};
use crate::refine::terms::parameters::Name;
use crate::refine::terms::process::Process;
use crate::response::Beliefs;
use crate::solvers::{Anchored, Equations};
use crate::support::runtime::{Result, Runtime};
use crate::support::stats::Bulk;

/// The pseudo-data have settled when a sweep promises less than this log-likelihood a row. Under a thousand rows a
/// sweep is cheap, and the bar falls with the square of their number.
const SETTLED: f64 = 2e-4;

/// Each class's pseudo-data move those of the others, which a promise does not see. So with several classes the sweeps go
/// on, while they may, to this share of that bar.
const FOR_SEVERAL_CLASSES: f64 = 0.1;

/// Variances have settled when a step promises less than this log-likelihood, which is a fifth
/// of a standard error. Without a process a sweep is cheap, and so many more take them to several digits.
const SETTLED_VARIANCES: f64 = 0.02;
const POLISHING_SWEEPS: usize = 12;
const POLISHED_VARIANCES: f64 = 1e-7;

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

impl Propagation {
    /// Moves the family's own parameters, and gives the step of any baseline's scale.
    fn renew_family(
        &self,
        runtime: &Runtime,
        state: &mut State,
        observed: Observed,
        settles: bool,
    ) -> Result<Option<ScaleStep>> {
        if !self.fits_family {
            return Ok(None);
        }
        let Observed { outcomes, rows, .. } = observed;
        // A baseline's error moves every prediction, so it needs all the rows. A dispersion needs few.
        let has_baseline = state.likelihood.family.has_baseline();
        let rows = if has_baseline { rows } else { &rows[..rows.len().min(CHECKED_ROWS / 3)] };
        state.renew_likelihood(runtime, outcomes, rows, settles)?;
        let has_scale = has_baseline && state.likelihood.has_parameters();
        has_scale.then(|| ScaleStep::new(runtime, state, observed, rows)).transpose()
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
        if propagation.fits_variances && !observed.sample.groupings.is_empty() {
            let noise: Vec<f64> =
                state.data(runtime, observed)?[0].iter().map(|datum| datum.variance).collect();
            keep_from_zero(
                &observed.sample.groupings,
                &mut state.process.parameters,
                0.05 * Bulk::of(&noise).median.sqrt(),
            );
        }
        Self::from_prior(runtime, state, observed, (None, blocking), propagation)
    }

    /// As [`Self::new`]. The `anchored` prior of an earlier run is used again, if there is one.
    pub(crate) fn from_prior(
        runtime: &Runtime,
        state: &mut State,
        observed: Observed,
        (anchored, blocking): (Option<Anchored>, Blocking),
        propagation: Propagation,
    ) -> Result<Self> {
        let (sample, rows) = (observed.sample.subset(observed.rows), observed.rows);
        let fits_variances = propagation.fits_variances && !sample.groupings.is_empty();
        let prior = |process: &Process| {
            let groups = sample.groups.as_deref();
            process.anchored(runtime, observed.features, rows, sample.design(), groups, blocking)
        };
        let anchored = anchored.map_or_else(|| prior(&state.process), Ok)?;
        let mut polishing_sweeps: usize = if anchored.covariance.is_zero() { POLISHING_SWEEPS } else { 0 };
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
            let reshaping = match propagation.fits_family && sweep > 1 {
                true => posterior.reshape_hazard(runtime, state, observed.outcomes, rows)?,
                false => 0.0,
            };
            let rescaling = propagation.renew_family(runtime, state, observed, sweep > 1)?;
            posterior.scale_variance = rescaling.as_ref().map_or(0.0, |step| step.variance);
            let rescaling = rescaling.filter(|step| propagation.fits_scale && step.gain > SETTLED_VARIANCES);
            let step = fits_variances.then(|| posterior.variance_step(runtime, state)).transpose()?;
            let mut data = renewed_data(state)?;
            let least_promise = SETTLED * (rows.len() as f64 / 1000.0).min(1.0).powi(2);
            let gain = step.as_ref().map_or(0.0, |step| step.gain);
            let promise = posterior.promise(runtime, &data)?;
            posterior.has_settled = promise < least_promise
                && rescaling.is_none()
                && reshaping < SETTLED_VARIANCES
                && gain < SETTLED_VARIANCES;
            let is_done = posterior.has_settled
                && (gain < POLISHED_VARIANCES || polishing_sweeps == 0)
                && (data.len() == 1 || promise < FOR_SEVERAL_CLASSES * least_promise);
            if is_done || sweep == propagation.sweeps {
                break;
            }
            polishing_sweeps = polishing_sweeps.saturating_sub(usize::from(posterior.has_settled));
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
        let of = |name: Name| state.process.parameters.positive(name);
        let is_noise_least = of(Name::Noise) <= LEAST_NUGGET * of(Name::JointVariance).max(1.0);
        let criterion =
            Criterion { is_restricted: state.is_gaussian(), fits_noise: !state.follows(), is_noise_least };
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
