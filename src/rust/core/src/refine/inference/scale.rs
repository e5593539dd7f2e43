//! A step, within expectation propagation, in the common scale of the latent function and of a *baseline*: the
//! thresholds of ordered classes, or the logarithm of a cumulative baseline hazard.
//!
//! Ordered classes and times have a noise of fixed size. Data with little noise therefore need a large function, and a
//! baseline that is spread as widely. But the baseline and the function hold each other to one scale, so steps in
//! either alone are slow to find it. This step multiplies both by one factor, as in parameter expansion (Liu, Rubin and
//! Wu 1998).
//!
//! The step is Newton's, in the factor's logarithm. It climbs the log score of the responses under their *cavities*
//! (the beliefs about each row from the other rows), whose slope is that of the likelihood.

use crate::data::{Estimate, pick};
use crate::refine::terms::observation::{Observed, State};
use crate::refine::terms::parameters::{Name, ProcessParameters};
use crate::refine::terms::prior::Prior;
use crate::response::Beliefs;
use crate::support::runtime::{Result, Runtime};

/// The blocks of parameters that hold the logarithms of the process's variances.
const VARIANCES: [Name; 5] = [
    Name::JointVariance,
    Name::ProductVariance,
    Name::LinearVariance,
    Name::SmoothVariance,
    Name::FieldVariances,
];

/// The finite differences take this step in the scale's logarithm.
const DIFFERENCE_STEP: f64 = 0.02;

/// The scale's logarithm moves by at most this much in one step.
const LONGEST_STEP: f64 = 0.5;

/// A proposed change of the scale.
pub(super) struct ScaleStep {
    log_factor: f64,
    /// The log-likelihood that the step promises.
    pub gain: f64,
    /// The variance of the estimate of the scale's logarithm, from the likelihood's curvature. It is at most one.
    pub variance: f64,
}

impl ScaleStep {
    /// Proposes Newton's step on some `rows`, from finite differences. The step is zero if those are not finite.
    pub fn new(
        runtime: &Runtime,
        state: &State,
        Observed { sample, outcomes, .. }: Observed,
        rows: &[u32],
    ) -> Result<Self> {
        let outcomes = outcomes.subset(rows);
        // Scaling the cavities also widens the flat prior of the linear mean's coefficients, which divides the
        // likelihood by the factor once for each coefficient. A baseline hazard has no prior to outweigh that, and its
        // own steps would undo this step for ever. So for times the loss is added back.
        let flat_coefficients =
            if state.likelihood.hazard.is_some() { sample.free_design(0).len() as f64 } else { 0.0 };
        let criterion = |log_factor: f64| -> Result<f64> {
            let mut cavities = vec![pick(&state.cavities[0], rows)];
            scale_beliefs(&mut cavities, log_factor.exp());
            let likelihood = state.likelihood.rescaled(log_factor);
            Ok(likelihood.log_posterior(runtime, &outcomes, &cavities)?
                + log_prior(&state.process.parameters, log_factor)
                + flat_coefficients * log_factor)
        };
        let [below, here, above] =
            [criterion(-DIFFERENCE_STEP)?, criterion(0.0)?, criterion(DIFFERENCE_STEP)?];
        let slope = (above - below) / (2.0 * DIFFERENCE_STEP);
        let curvature = (2.0 * here - above - below) / DIFFERENCE_STEP.powi(2);
        let log_factor = slope / curvature.max(slope.abs() / LONGEST_STEP);
        if !log_factor.is_finite() {
            return Ok(Self { log_factor: 0.0, gain: 0.0, variance: 0.0 });
        }
        Ok(Self { log_factor, gain: 0.5 * slope * log_factor, variance: curvature.max(1.0).recip() })
    }

    /// Multiplies by the factor all that is on the latent scale: the standard deviations of the process and of the
    /// random effects, the baseline, and the cavities.
    pub fn take(&self, state: &mut State) {
        let parameters = &mut state.process.parameters;
        VARIANCES.into_iter().for_each(|name| parameters.add_to(name, 2.0 * self.log_factor));
        parameters[Name::GroupFactors].iter_mut().for_each(|entry| *entry *= self.log_factor.exp());
        state.likelihood = state.likelihood.rescaled(self.log_factor);
        scale_beliefs(&mut state.cavities, self.log_factor.exp());
    }
}

fn scale_beliefs(beliefs: &mut Beliefs, factor: f64) {
    let scaled = |belief: &mut Estimate| {
        *belief = Estimate { value: factor * belief.value, variance: factor * factor * belief.variance }
    };
    beliefs.iter_mut().flatten().for_each(scaled);
}

/// The log prior of the process's variances, if the function is multiplied by the exponential of `log_factor`.
fn log_prior(parameters: &ProcessParameters, log_factor: f64) -> f64 {
    let of_block = |name: Name| {
        parameters[name]
            .iter()
            .map(move |log| Prior::of(name, parameters).log_density(log + 2.0 * log_factor))
    };
    VARIANCES.into_iter().flat_map(of_block).sum()
}
