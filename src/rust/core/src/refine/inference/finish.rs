//! The last steps of the kernels' parameters, on a likelihood that sees all the rows at once.
//!
//! The parameters are first learnt on blocks of a few hundred rows. In noisy data such a block says little about a
//! faint, smooth function, however many blocks are tried. But such a function has few degrees of freedom, so its values
//! at the posterior's *anchors* (inducing points) describe it well. All the rows are therefore condensed into one noisy
//! observation of each anchor (`solvers/summary.rs`), and the parameters climb the exact likelihood of that summary.

use super::posterior::Posterior;
use crate::likelihood::{Covariance, Kernel, Sensitivity};
use crate::refine::learning::ascent::{Ascent, Steps};
use crate::refine::terms::features::Features;
use crate::refine::terms::observation::State;
use crate::refine::terms::parameters::{Name, ProcessParameters};
use crate::refine::terms::process::Process;
use crate::solvers::AnchorSummary;
use crate::support::cholesky::Cholesky;
use crate::support::runtime::{Result, Runtime};

/// The steps start at this share of each block of parameters' full step.
const RATE: f64 = 0.2;

/// The summary is trusted only if at least this many anchors are allowed for each of the function's degrees of freedom.
const ANCHORS_PER_FREEDOM: f64 = 2.0;

/// The summary of a posterior, on which the last steps are taken.
pub(crate) struct Finisher<'a> {
    runtime: &'a Runtime,
    features: &'a Features,
    /// The rows of the `features` that are anchors.
    anchors: Vec<u32>,
    /// What all the rows say of the anchors, for each latent function.
    summaries: Vec<AnchorSummary>,
    /// The number of rows that are summed up.
    rows: usize,
}

impl<'a> Finisher<'a> {
    /// Summarises a `posterior` on all the rows of the `features`. The result is `None` if the posterior is exact, if
    /// the summary cannot be computed, or if the function is too detailed for `most_anchors`, as a field (a `gp()`
    /// term) always is.
    pub fn new(
        runtime: &'a Runtime,
        features: &'a Features,
        posterior: &Posterior,
        most_anchors: usize,
    ) -> Result<Option<Self>> {
        let Posterior { anchored, given, .. } = posterior;
        if anchored.is_exact()
            || !features.fields.is_empty()
            || ANCHORS_PER_FREEDOM * posterior.process_freedom(runtime)? > most_anchors as f64
        {
            return Ok(None);
        }
        let Ok(summaries) = given.iter().map(|given| anchored.summary(runtime, given)).collect() else {
            return runtime.check().map(|()| None);
        };
        Ok(Some(Self {
            runtime,
            features,
            anchors: anchored.anchor_rows().to_vec(),
            summaries,
            rows: anchored.rows.len(),
        }))
    }

    /// Moves the kernels' parameters, except those that are `held`, and returns whether they have converged. If a
    /// gradient cannot be computed, the `state` stays as it was and the result is `None`.
    ///
    /// Small blocks say as little about the smoothness as about the rest. So if `chooses_kernel` is true, a process
    /// with a fixed Matérn kernel may get another one.
    pub fn finish(
        &self,
        state: &mut State,
        held: &[(Name, usize)],
        steps: Steps,
        chooses_kernel: bool,
    ) -> Result<Option<bool>> {
        let mut process = state.process.clone();
        let chooses_kernel = chooses_kernel && !process.parameters.has(Name::Smoothness);
        if chooses_kernel {
            // For the climb, the smoothness becomes a continuous place among the Matérn kernels, which is rounded
            // afterwards. It starts at Matérn 3/2 or smoother.
            process.parameters[Name::Smoothness] = vec![(process.kernel as usize).max(1) as f64];
        }
        let places_in_block = |name: Name| (0..process.parameters[name].len()).map(move |at| (name, at));
        // The summaries were made under the noise, the warp and the groups' variances as they are, so those stay.
        let held: Vec<_> =
            Name::OF_OBSERVATIONS.into_iter().flat_map(places_in_block).chain(held.iter().copied()).collect();
        let mut ascent = Ascent::new(&process.parameters, steps, self.rows);
        while ascent.goes_on() {
            match self.gradient(&process) {
                Ok(gradient) if gradient.values().all(|slope| slope.is_finite()) => {
                    ascent.step(&mut process.parameters, &gradient, RATE, &held);
                }
                _ => return self.runtime.check().map(|()| None),
            }
        }
        if chooses_kernel {
            let place = std::mem::take(&mut process.parameters[Name::Smoothness])[0];
            process.kernel = Kernel::MATERN[place.round() as usize];
        }
        state.process = process;
        Ok(Some(ascent.has_converged))
    }

    /// The gradient of the summaries' log-likelihood. A summary's covariance is the `process`'s covariance among the
    /// anchors, plus the summary's noise.
    fn gradient(&self, process: &Process) -> Result<ProcessParameters> {
        let features = self.features;
        let covariance = Covariance { groups: Vec::new(), ..process.covariance(features) };
        let coordinates = process.coordinates::<f64>(self.runtime, features, &self.anchors);
        let (prior, parts) = covariance.with_parts(self.runtime, &coordinates);
        let mut sensitivity = Sensitivity::zeros(self.anchors.len());
        for AnchorSummary { values, noise } in &self.summaries {
            let root = Cholesky::jittered(self.runtime, || &prior + noise)?;
            sensitivity.add(&root.divide(values), &root.inverse(values.len()));
        }
        let mut gradient = process.parameters.zeros();
        let found = covariance.gradient(self.runtime, (&coordinates, parts), &sensitivity);
        process.add_kernel_gradient(features, &self.anchors, &found, &mut gradient);
        Ok(gradient)
    }
}
