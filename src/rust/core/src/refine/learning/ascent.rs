//! The climb to the parameters' posterior mode on noisy gradients: the schedule of Adam's steps, and the test of
//! convergence. The caller supplies the gradients.
//!
//! The steps come in *rounds*, and shrink to nothing within each, so parameters that stand still prove nothing. The
//! test is on the slope instead. The parameters' move over the middle half of a round gives a direction. The gradients
//! of the last quarter, which had no part in that move, give the slope along it. Where the log posterior is concave,
//! that slope bounds the gain of going as far again. The climb has converged if the bound is negligible.
//!
//! Only the kernels' parameters are tested. The noise and the groups' variances are settled afterwards on all the rows.
//! Besides, where many responses have the same value, the likelihood of the noise's shape has no maximum.

use super::adam::Adam;
use crate::refine::terms::parameters::{Name, ProcessParameters};
use crate::support::stats::{mean, standard_deviation};

/// A gain in the log posterior is negligible below `NEGLIGIBLE_GAIN`, plus `NEGLIGIBLE_GAIN_PER_ROW` for each row. A
/// gain of 0.01 per row amounts to 1% of a prediction's error.
const NEGLIGIBLE_GAIN: f64 = 2.0;
const NEGLIGIBLE_GAIN_PER_ROW: f64 = 0.01;

/// The mean slope is lowered by this many of its standard errors, so that noise alone seldom prolongs the climb.
const STANDARD_ERRORS: f64 = 2.0;

/// A round of fewer steps than this cannot be tested, and never counts as converged.
const FEWEST_STEPS: usize = 8;

/// A step's length is this multiple of the share of the round that is left, up to one. So the steps have their full
/// length for the first third of a round, and then fall linearly to zero.
const RATE_DECLINE: f64 = 1.5;

/// How many steps a climb may take.
#[derive(Debug, Clone, Copy)]
pub(crate) struct Steps {
    /// The steps of one round. Further rounds follow while the test of convergence fails.
    pub of_round: usize,
    /// The most steps of all the rounds together.
    pub most: usize,
}

/// The state of one climb.
pub(crate) struct Ascent {
    adam: Adam,
    steps: Steps,
    negligible_gain: f64,
    /// The steps taken in this round.
    taken: usize,
    /// The steps taken in the earlier rounds.
    taken_before: usize,
    /// How far the kernels' parameters moved over the middle half of this round.
    middle_move: ProcessParameters,
    /// The inner product of that move with each gradient of the round's last quarter.
    slopes: Vec<f64>,
    pub has_converged: bool,
}

impl Ascent {
    /// A climb for a model of so many `rows`. If its rounds have no steps, it counts as converged from the start.
    pub fn new(parameters: &ProcessParameters, steps: Steps, rows: usize) -> Self {
        Self {
            adam: Adam::new(parameters),
            steps: Steps { of_round: steps.of_round.min(steps.most), ..steps },
            negligible_gain: NEGLIGIBLE_GAIN + NEGLIGIBLE_GAIN_PER_ROW * rows as f64,
            taken: 0,
            taken_before: 0,
            middle_move: parameters.zeros(),
            slopes: Vec::new(),
            has_converged: steps.of_round == 0,
        }
    }

    /// Whether another step is due: the climb has not converged, and has steps left.
    pub fn goes_on(&self) -> bool {
        !self.has_converged && self.steps.of_round > 0
    }

    /// Takes one step, given the `gradient` of the log-likelihood. The `rate` is the share of a full step with which a
    /// round starts. The `held` values, each a block's name and a place in it, do not move.
    pub fn step(
        &mut self,
        parameters: &mut ProcessParameters,
        gradient: &ProcessParameters,
        rate: f64,
        held: &[(Name, usize)],
    ) {
        let before = parameters.clone();
        let share_left = 1.0 - self.taken as f64 / self.steps.of_round as f64;
        let posterior_gradient =
            self.adam.step(parameters, gradient, rate * (RATE_DECLINE * share_left).min(1.0));
        held.iter().for_each(|&(name, at)| parameters[name][at] = before[name][at]);
        if share_left <= 0.25 {
            let pairs = posterior_gradient.values().zip(self.middle_move.values());
            self.slopes.push(pairs.map(|(slope, moved)| slope * moved).sum());
        } else if share_left <= 0.75 {
            self.middle_move.add(parameters, 1.0);
            self.middle_move.add(&before, -1.0);
            Name::OF_OBSERVATIONS.into_iter().for_each(|name| self.middle_move[name].fill(0.0));
        }
        self.count_step();
    }

    /// Counts a step, and at the end of a round tests for convergence and prepares the next round. A caller whose
    /// gradient was not finite calls this in place of [`Self::step`], so that the climb still ends.
    pub(super) fn count_step(&mut self) {
        self.taken += 1;
        if self.taken < self.steps.of_round {
            return;
        }
        let error = standard_deviation(&self.slopes) / (self.slopes.len() as f64).sqrt();
        let gain = mean(&self.slopes) - STANDARD_ERRORS * error;
        self.has_converged =
            self.steps.of_round >= FEWEST_STEPS && !self.slopes.is_empty() && gain < self.negligible_gain;
        self.taken_before += self.taken;
        self.taken = 0;
        self.steps.of_round = self.steps.of_round.min(self.steps.most - self.taken_before);
        self.middle_move = self.middle_move.zeros();
        self.slopes.clear();
    }
}

#[cfg(test)]
mod tests {
    use rand::SeedableRng;

    use super::*;
    use crate::support::random::Random;
    use crate::support::testing::normal;

    /// Climbs towards a peak at this `distance`, on noisy gradients and in at `most` so many steps. Returns the
    /// distance that is left, and whether the climb claims to have converged.
    fn climb(distance: f64, most: usize) -> (f64, bool) {
        let mut parameters = ProcessParameters::default();
        let mut random = Random::seed_from_u64(1);
        parameters[Name::JointVariance] = vec![-distance];
        let mut ascent = Ascent::new(&parameters, Steps { of_round: 40, most }, 500);
        while ascent.goes_on() {
            let mut gradient = parameters.zeros();
            gradient[Name::JointVariance][0] =
                -250.0 * parameters[Name::JointVariance][0].tanh() + 20.0 * normal(&mut random);
            ascent.step(&mut parameters, &gradient, 0.15, &[]);
        }
        (parameters[Name::JointVariance][0].abs(), ascent.has_converged)
    }

    #[test]
    fn a_climb_has_converged_only_at_the_peak_and_goes_on_while_it_may() {
        for (distance, most, arrives) in
            [(1.0, 40, true), (10.0, 40, false), (10.0, 200, true), (0.0, 4, false)]
        {
            let (left, has_converged) = climb(distance, most);
            assert_eq!(has_converged, arrives);
            assert!(!arrives || left < 0.1);
        }
    }
}
