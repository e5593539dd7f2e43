//! The last steps of a process's parameters, on a likelihood that sees all the rows at once.
//!
//! In noisy data a block of a few hundred rows says little about a faint, smooth function, however many blocks are
//! tried. Such a function has few degrees of freedom, and the anchors sum up all that the rows say of it.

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

/// The share of their full pace at which the steps start.
const RATE: f64 = 0.2;

/// The anchors sum the rows up if they are at least this many for each of the posterior's degrees of freedom.
const ANCHORS_A_FREEDOM: f64 = 2.0;

pub(crate) struct Finisher<'a> {
    pub runtime: &'a Runtime,
    pub features: &'a Features,
    /// The anchors among the rows of the `features`, and what the rows say of them for each latent function.
    anchors: Vec<u32>,
    summaries: Vec<AnchorSummary>,
    rows: usize,
}

impl<'a> Finisher<'a> {
    /// From a `posterior` on all the rows of the `features`. `None` if the function is too detailed for the anchors,
    /// as a field is.
    pub fn new(
        runtime: &'a Runtime,
        features: &'a Features,
        posterior: &Posterior,
        most_anchors: usize,
    ) -> Result<Option<Self>> {
        let Posterior { anchored, given, .. } = posterior;
        if anchored.is_exact()
            || !features.fields.is_empty()
            || ANCHORS_A_FREEDOM * posterior.process_freedom(runtime)? > most_anchors as f64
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

    /// Moves the parameters of the kernels, but for those that are `held`, and says whether they have converged. If a
    /// step leads to no number they stay as they were, and there is no verdict.
    /// Blocks say as little about the smoothness, so a process with one kernel may get another if it `chooses_kernel`.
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
            // The smoothness is a place among the Matérn kernels, here a continuous one. It starts at 3/2 or smoother.
            process.parameters[Name::Smoothness] = vec![(process.kernel as usize).max(1) as f64];
        }
        let of_observations = |name: Name| (0..process.parameters[name].len()).map(move |at| (name, at));
        // The summaries were made under the noise, the warp and the groups' variances as they are, so those stay.
        let held: Vec<_> =
            Name::OF_OBSERVATIONS.into_iter().flat_map(of_observations).chain(held.iter().copied()).collect();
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

    /// That of the summaries' log-likelihood. Their covariance is the anchors' own plus their noise.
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
