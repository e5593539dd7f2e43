//! One step of Adam (Kingma and Ba 2015) up the log posterior of the model's parameters.
//!
//! Adam moves each value by the running mean of its slope over the root of the slope's running mean square. A step thus
//! has a bounded length whatever the size of the gradient, and is short where the slopes are mostly noise.
//!
//! The prior ties the values of a block to a *common* value (`terms/prior.rs`), which makes a move of them all together
//! slow. So each such set of values also takes a joint step, along the sum of its slopes.

use crate::model::SHAPES;
use crate::refine::terms::parameters::{Name, ProcessParameters};
use crate::refine::terms::prior::Prior;

/// A step keeps this share of the slope's running mean.
const MEAN_DECAY: f64 = 0.8;

/// A step keeps this share of the slope's running mean square.
const SQUARE_DECAY: f64 = 0.95;

/// This is Adam's ε, which is added to the root mean square. A slope far below it moves its value only a little.
const SMALL_SLOPE: f64 = 0.1;

/// The joint step of the values with one common value has this share of the length of a value's own step.
const JOINT_STEP_SHARE: f64 = 0.5;

/// The running mean and mean square of one slope.
#[derive(Debug, Clone, Copy, Default)]
struct Moments {
    mean: f64,
    square: f64,
}

impl Moments {
    fn update(&mut self, slope: f64) {
        self.mean += (1.0 - MEAN_DECAY) * (slope - self.mean);
        self.square += (1.0 - SQUARE_DECAY) * (slope * slope - self.square);
    }

    /// The direction after so many `steps`. It has the sign of the recent slopes, and a size of at most about one. Both
    /// moments are corrected for having started at zero.
    fn direction(&self, steps: i32) -> f64 {
        let mean = self.mean / (1.0 - MEAN_DECAY.powi(steps));
        let square = self.square / (1.0 - SQUARE_DECAY.powi(steps));
        mean / (square.sqrt() + SMALL_SLOPE)
    }
}

/// The optimiser's memory of the slopes so far.
#[derive(Debug, Clone)]
pub(super) struct Adam {
    /// For each block, the moments of each value, and then those of each common value. No block has more than
    /// [`SHAPES`] common values.
    moments: Vec<Vec<Moments>>,
    steps: i32,
}

impl Adam {
    pub fn new(parameters: &ProcessParameters) -> Self {
        let of_block = |&(name, _): &(Name, &str)| vec![Moments::default(); parameters[name].len() + SHAPES];
        Self { moments: Name::ALL.iter().map(of_block).collect(), steps: 0 }
    }

    /// Moves the `parameters`, given the `gradient` of the log-likelihood. The `rate` is the share of each block's full
    /// step that is taken. Returns the gradient of the log posterior, with zeros where a value presses on a bound.
    pub fn step(
        &mut self,
        parameters: &mut ProcessParameters,
        gradient: &ProcessParameters,
        rate: f64,
    ) -> ProcessParameters {
        let mut free_slopes = parameters.zeros();
        self.steps += 1;
        for (&(name, _), moments) in Name::ALL.iter().zip(&mut self.moments) {
            let prior = Prior::of(name, parameters);
            let (least, greatest) = prior.bounds;
            let values = &mut parameters[name];
            let (of_values, of_commons) = moments.split_at_mut(values.len());
            for (kind, of_common) in of_commons.iter_mut().enumerate().take(prior.kinds.min(values.len())) {
                let places = (kind..values.len()).step_by(prior.kinds);
                let common = prior.common_of(places.clone().map(|at| values[at]));
                let posterior_slope =
                    |at: usize| gradient[name][at] - (values[at] - common) / prior.own_sd.powi(2);
                let slopes: Vec<f64> = places.clone().map(posterior_slope).collect();

                // A value that presses on a bound has no say in the joint step.
                let mut total = 0.0;
                for (at, &slope) in places.clone().zip(&slopes) {
                    let is_free = if slope > 0.0 { values[at] < greatest } else { values[at] > least };
                    if is_free {
                        free_slopes[name][at] = slope;
                        total += slope;
                    }
                }
                let joint_direction = if prior.common_sd > 0.0 && places.len() > 1 {
                    of_common.update(total);
                    JOINT_STEP_SHARE * of_common.direction(self.steps)
                } else {
                    0.0
                };

                for (at, slope) in places.zip(slopes) {
                    of_values[at].update(slope);
                    let step = rate * prior.pace * (joint_direction + of_values[at].direction(self.steps));
                    values[at] = (values[at] + step).clamp(least, greatest);
                }
            }
        }
        free_slopes
    }
}
