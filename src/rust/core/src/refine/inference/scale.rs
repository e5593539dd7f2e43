//! A step in the common scale of a baseline and of the function that shifts it.
//!
//! Ordered classes and times have a noise of fixed size. The baseline and the process hold each other to one scale, so
//! steps in either alone are slow to find how small that noise is beside them. This step moves all at once, as in
//! parameter expansion (Liu, Rubin and Wu 1998).

use crate::data::{Estimate, pick};
use crate::refine::terms::observation::{Observed, State};
use crate::refine::terms::parameters::{Name, ProcessParameters};
use crate::refine::terms::prior::Prior;
use crate::response::Beliefs;
use crate::support::runtime::{Result, Runtime};

/// The logarithms of the process's variances.
const VARIANCES: [Name; 5] = [
    Name::JointVariance,
    Name::ProductVariance,
    Name::LinearVariance,
    Name::SmoothVariance,
    Name::FieldVariances,
];

/// In the scale's logarithm: the step of the finite differences, and the longest step that is taken.
const DIFFERENCE: f64 = 0.02;
const LONGEST: f64 = 0.5;

pub(crate) struct ScaleStep {
    log_factor: f64,
    /// The log-likelihood that the step promises.
    pub gain: f64,
    /// That of the scale's logarithm, from the likelihood's curvature.
    pub variance: f64,
}

impl ScaleStep {
    /// Newton's step for the scores of some `rows` under their cavities, whose slope is that of the likelihood.
    pub fn new(
        runtime: &Runtime,
        state: &State,
        Observed { sample, outcomes, .. }: Observed,
        rows: &[u32],
    ) -> Result<Self> {
        let outcomes = outcomes.subset(rows);
        // Scaling the cavities widens the coefficients' flat prior too, which lowers the likelihood by the factor for each.
        // A baseline hazard has no prior to outweigh that, and its own steps would undo this one for ever.
        let flat = if state.likelihood.hazard.is_some() { sample.free_design(0).len() as f64 } else { 0.0 };
        let criterion = |log_factor: f64| -> Result<f64> {
            let mut cavities = vec![pick(&state.cavities[0], rows)];
            scale_beliefs(&mut cavities, log_factor.exp());
            let likelihood = state.likelihood.rescaled(log_factor);
            Ok(likelihood.log_posterior(runtime, &outcomes, &cavities)?
                + log_prior(&state.process.parameters, log_factor)
                + flat * log_factor)
        };
        let [below, here, above] = [criterion(-DIFFERENCE)?, criterion(0.0)?, criterion(DIFFERENCE)?];
        let slope = (above - below) / (2.0 * DIFFERENCE);
        let curvature = (2.0 * here - above - below) / DIFFERENCE.powi(2);
        let log_factor = slope / curvature.max(slope.abs() / LONGEST);
        if !log_factor.is_finite() {
            return Ok(Self { log_factor: 0.0, gain: 0.0, variance: 0.0 });
        }
        Ok(Self { log_factor, gain: 0.5 * slope * log_factor, variance: curvature.max(1.0).recip() })
    }

    pub fn take(&self, state: &mut State) {
        let parameters = &mut state.process.parameters;
        VARIANCES.into_iter().for_each(|name| parameters.add_to(name, 2.0 * self.log_factor));
        parameters[Name::GroupFactors].iter_mut().for_each(|entry| *entry *= self.log_factor.exp());
        state.likelihood = state.likelihood.rescaled(self.log_factor);
        scale_beliefs(&mut state.cavities, self.log_factor.exp());
    }
}

fn scale_beliefs(beliefs: &mut Beliefs, factor: f64) {
    let scaled = |own: &mut Estimate| {
        *own = Estimate { value: factor * own.value, variance: factor * factor * own.variance }
    };
    beliefs.iter_mut().flatten().for_each(scaled);
}

fn log_prior(parameters: &ProcessParameters, log_factor: f64) -> f64 {
    let of = |name: Name| {
        parameters[name]
            .iter()
            .map(move |log| Prior::of(name, parameters).log_density(log + 2.0 * log_factor))
    };
    VARIANCES.into_iter().flat_map(of).sum()
}
