//! The climb to the parameters' posterior mode, by Adam's steps on noisy gradients, and the test that it has arrived.
//!
//! The steps come in rounds, and shrink to nothing within each, so standing still proves nothing. The test is on the
//! slope. The parameters' move over the middle half of a round gives a direction, and the gradients of the last quarter,
//! which did not make that move, give the slope along it. Where the log posterior is concave, that slope bounds the gain
//! of going as far again.
//!
//! Only the kernels' parameters are tested. The noise and the groups' variances are settled afterwards on all the rows,
//! and where responses heap at one value, the likelihood of the noise's shape has no maximum.

use crate::model::SHAPES;
use crate::refine::terms::parameters::{Name, ProcessParameters};
use crate::refine::terms::prior::Prior;
use crate::support::stats::{mean, standard_deviation};

/// A gain is negligible below this much log posterior, plus this much a row, which is 1% of a prediction's error.
const NEGLIGIBLE_GAIN: f64 = 2.0;
const NEGLIGIBLE_GAIN_A_ROW: f64 = 0.01;

/// A slope counts by what it has beyond so many of its standard errors.
const STANDARD_ERRORS: f64 = 2.0;

/// A shorter round cannot be tested.
const FEWEST_STEPS: usize = 8;

/// How long a climb is.
#[derive(Debug, Clone, Copy)]
pub(crate) struct Steps {
    /// Those of a round; more rounds follow while the test fails, up to the `most` in all.
    pub of_round: usize,
    pub most: usize,
}

pub(crate) struct Ascent {
    adam: Adam,
    steps: Steps,
    negligible_gain: f64,
    /// The steps taken in this round, and in those before.
    taken: usize,
    taken_before: usize,
    /// The way that the round's middle half went, and each later gradient's product with it.
    way: ProcessParameters,
    slopes: Vec<f64>,
    pub has_converged: bool,
}

impl Ascent {
    pub fn new(parameters: &ProcessParameters, steps: Steps, rows: usize) -> Self {
        Self {
            adam: Adam::new(parameters),
            steps: Steps { of_round: steps.of_round.min(steps.most), ..steps },
            negligible_gain: NEGLIGIBLE_GAIN + NEGLIGIBLE_GAIN_A_ROW * rows as f64,
            taken: 0,
            taken_before: 0,
            way: parameters.zeros(),
            slopes: Vec::new(),
            has_converged: steps.of_round == 0,
        }
    }

    pub fn goes_on(&self) -> bool {
        !self.has_converged && self.steps.of_round > 0
    }

    /// Takes a step at up to this share of full pace, given the `gradient` of the log-likelihood. The `held` values stay.
    pub fn step(
        &mut self,
        parameters: &mut ProcessParameters,
        gradient: &ProcessParameters,
        rate: f64,
        held: &[(Name, usize)],
    ) {
        let before = parameters.clone();
        let left = 1.0 - self.taken as f64 / self.steps.of_round as f64;
        let slopes = self.adam.step(parameters, gradient, rate * (1.5 * left).min(1.0));
        held.iter().for_each(|&(name, at)| parameters[name][at] = before[name][at]);
        if left <= 0.25 {
            self.slopes.push(slopes.values().zip(self.way.values()).map(|(slope, way)| slope * way).sum());
        } else if left <= 0.75 {
            self.way.add(parameters, 1.0);
            self.way.add(&before, -1.0);
            Name::OF_OBSERVATIONS.into_iter().for_each(|name| self.way[name].fill(0.0));
        }
        self.count_step();
    }

    /// A step that led to no number counts too.
    pub fn count_step(&mut self) {
        self.taken += 1;
        if self.taken < self.steps.of_round {
            return;
        }
        let error = standard_deviation(&self.slopes) / (self.slopes.len() as f64).sqrt();
        let gain = mean(&self.slopes) - STANDARD_ERRORS * error;
        self.has_converged =
            self.steps.of_round >= FEWEST_STEPS && !self.slopes.is_empty() && gain < self.negligible_gain;
        self.taken_before += std::mem::take(&mut self.taken);
        self.steps.of_round = self.steps.of_round.min(self.steps.most - self.taken_before);
        self.way = self.way.zeros();
        self.slopes.clear();
    }
}

/// The shares of the gradient's running mean and mean square that a step keeps.
const MEAN_DECAY: f64 = 0.8;
const SQUARE_DECAY: f64 = 0.95;

#[derive(Debug, Clone, Copy, Default)]
struct Moments {
    mean: f64,
    square: f64,
}

impl Moments {
    /// At most about one, with the sign of the recent slopes.
    fn direction(&mut self, slope: f64, steps: i32) -> f64 {
        self.mean += (1.0 - MEAN_DECAY) * (slope - self.mean);
        self.square += (1.0 - SQUARE_DECAY) * (slope * slope - self.square);
        self.mean
            / (1.0 - MEAN_DECAY.powi(steps))
            / ((self.square / (1.0 - SQUARE_DECAY.powi(steps))).sqrt() + 0.1)
    }
}

/// Kingma and Ba's (2015) method. A block's common values take steps of their own.
#[derive(Debug, Clone)]
struct Adam {
    /// For each block, those of the values and then those of the common values.
    moments: Vec<Vec<Moments>>,
    steps: i32,
}

impl Adam {
    fn new(parameters: &ProcessParameters) -> Self {
        let of = |&(name, _): &(Name, &str)| vec![Moments::default(); parameters[name].len() + SHAPES];
        Self { moments: Name::ALL.iter().map(of).collect(), steps: 0 }
    }

    /// Climbs the posterior, given the `gradient` of the log-likelihood, at this share of full pace. Gives the
    /// gradient of the log posterior, with zeros where a value presses on a bound.
    fn step(
        &mut self,
        parameters: &mut ProcessParameters,
        gradient: &ProcessParameters,
        rate: f64,
    ) -> ProcessParameters {
        let mut free_slopes = parameters.zeros();
        self.steps += 1;
        for (&(name, _), moments) in Name::ALL.iter().zip(&mut self.moments) {
            let (prior, values) = (Prior::of(name, parameters), &mut parameters[name]);
            let (own, commons) = moments.split_at_mut(values.len());
            for (kind, of_common) in commons.iter_mut().enumerate().take(prior.kinds.min(values.len())) {
                let places = (kind..values.len()).step_by(prior.kinds);
                let common = prior.common_of(places.clone().map(|at| values[at]));
                let slope = |at: usize| gradient[name][at] - (values[at] - common) / prior.spread.powi(2);
                let slopes: Vec<f64> = places.clone().map(slope).collect();
                // A value that presses on a bound has no say in the common step.
                let is_free = |(at, slope): &(usize, &f64)| {
                    if **slope > 0.0 { values[*at] < prior.range.1 } else { values[*at] > prior.range.0 }
                };
                let mut total = 0.0;
                for (at, &slope) in places.clone().zip(&slopes).filter(is_free) {
                    free_slopes[name][at] = slope;
                    total += slope;
                }
                let shared = if prior.common > 0.0 && places.len() > 1 {
                    0.5 * of_common.direction(total, self.steps)
                } else {
                    0.0
                };
                for (at, slope) in places.zip(slopes) {
                    let step = rate * prior.pace * (shared + own[at].direction(slope, self.steps));
                    values[at] = (values[at] + step).clamp(prior.range.0, prior.range.1);
                }
            }
        }
        free_slopes
    }
}

#[cfg(test)]
mod tests {
    use rand::SeedableRng;

    use super::*;
    use crate::support::random::Random;
    use crate::support::testing::normal;

    /// Climbs towards a peak at this distance, with noisy gradients. Gives the distance left, and the verdict.
    fn climb(distance: f64, most: usize) -> (f64, bool) {
        let (mut parameters, mut random) = (ProcessParameters::default(), Random::seed_from_u64(1));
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
