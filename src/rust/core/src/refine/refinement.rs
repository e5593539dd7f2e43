//! What a refinement of the mean must offer, and the test that says whether one is worth fitting.

use super::composite::{Composite, Role};
use super::layout::Layout;
use super::posterior::Posterior;
use super::prior::best_step;
use crate::model::Problem;

pub(super) trait Refinement: Sync {
    /// The role of the parameters that it adds.
    fn role(&self) -> Role;

    /// The composite with the refinement at this `strength`: one where a fit starts, and next to zero for
    /// the test, where it must leave the model as it is.
    fn propose(&self, layout: &Layout, composite: &Composite, strength: f64) -> Composite;
}

pub(super) const TEST_STRENGTH: f64 = 1e-5;

/// A parameter that may only rise gains about this much by chance.
const CHANCE_GAIN: f64 = 0.2;

/// A refinement must beat chance by this many standard deviations.
const MARGIN: f64 = 2.5;

/// A score test, from posteriors at the test's strength: whether freeing the parameters of this role promises
/// more than freeing the plain ones and chance do, and more than the `least`.
pub(super) fn is_promising(
    problem: &Problem,
    composites: &[Composite],
    posteriors: &[Posterior],
    role: Role,
    least: f64,
) -> bool {
    let (mut gain, mut count) = (0.0, 0);
    for (composite, posterior) in composites.iter().zip(posteriors) {
        let parameters = composite.parameters(problem.settings, problem.sample.is_gaussian());
        let descent: Vec<f64> = posterior.gradient.iter().map(|slope| -slope).collect();
        let gain_with = |freed: Role| {
            let bounds = parameters.iter().map(|parameter| {
                let is_free = parameter.spread > 0.0 && [Role::Plain, freed].contains(&parameter.role);
                if is_free { (-parameter.value, f64::INFINITY) } else { (0.0, 0.0) }
            });
            best_step(&descent, &posterior.information, &bounds.collect::<Vec<_>>()).1
        };
        gain += gain_with(role) - gain_with(Role::Plain);
        count += parameters.iter().filter(|parameter| parameter.role == role).count();
    }
    let chance = CHANCE_GAIN * count as f64;
    gain > least.max(1.0 + chance + MARGIN * chance.sqrt())
}
