//! The *product* kernel of the model, which has one factor for each column: ∏ⱼ (1 - wⱼ + wⱼkⱼ).
//!
//! For a numeric column (a *number*), kⱼ = (1 + cⱼ|Δz|) exp(-|Δz|), where z is the column's warped and scaled value and
//! cⱼ its smoothness. For a factor, kⱼ is one if the two rows have the same level, and else zero. Small weights wⱼ give
//! each column a main effect. Large ones give interactions of every order along the axes, as trees have them.
//!
//! A number has a warp of its own here: a mixture of fixed shapes, plus a learnt rise between each two consecutive
//! knots. One large rise lets the function step there.

use super::features::{Features, Reading, Shapes};
use super::mixture::Mixture;
use super::parameters::{Name, ProcessParameters};
use crate::likelihood::{Covariance, CovarianceGradient, ProductAxis, Runs};
use crate::support::real::Real;
use crate::support::stats::logistic;

/// A coordinate z is clamped to this distance from zero, so that the square of exp(z) is finite in single precision.
const FARTHEST: f64 = 40.0;

/// The map from one number to its coordinate z.
struct AxisWarp {
    scale: f64,
    mixture: Mixture,
    /// The rise from each knot to the next; empty in a model without warps.
    rises: Vec<f64>,
    /// The sum of the rises below each knot, less half of all the rises.
    heights: Vec<f64>,
}

/// The gradient in z, summed over the rows that lie between one knot and the next.
#[derive(Clone, Copy, Default)]
struct IntervalSlopes {
    total: f64,
    /// Each row's slope is weighted by how far the row lies into the interval, from zero to one.
    weighted: f64,
}

impl AxisWarp {
    /// The knot at the lower end of a value's interval, and how far the value lies into the interval, from zero to one.
    fn knot(&self, read: &Shapes) -> (usize, f64) {
        let knot = (read.place as usize).min(self.rises.len().saturating_sub(1));
        (knot, read.place - knot as f64)
    }

    /// The coordinate z of the value that was `read`.
    fn at(&self, read: &Shapes) -> f64 {
        let (knot, beyond) = self.knot(read);
        let stepped = self.rises.get(knot).map_or(0.0, |rise| self.heights[knot] + beyond * rise);
        (self.scale * (self.mixture.at(read) + stepped)).clamp(-FARTHEST, FARTHEST)
    }
}

/// The product kernel under some parameters. Its blocks are all empty in a model that lacks it.
pub(super) struct Product<'a> {
    parameters: &'a ProcessParameters,
    numbers: Vec<AxisWarp>,
}

impl<'a> Product<'a> {
    pub fn new(reading: &Reading, parameters: &'a ProcessParameters) -> Self {
        let mixtures = Mixture::all(&parameters[Name::AxisShapes], reading.numbers.len());
        let mut log_rises = parameters[Name::AxisSteps].iter();
        let warped = |(number, log_scale): (usize, &f64)| {
            let rises: Vec<f64> =
                log_rises.by_ref().take(reading.numbers[number].steps()).map(|log| log.exp()).collect();
            let lowest = -0.5 * rises.iter().sum::<f64>();
            let heights =
                rises.iter().scan(lowest, |sum, rise| Some(std::mem::replace(sum, *sum + rise))).collect();
            AxisWarp { scale: log_scale.exp(), mixture: mixtures[number], rises, heights }
        };
        Self { parameters, numbers: parameters[Name::AxisScales].iter().enumerate().map(warped).collect() }
    }

    /// Writes the variance, each column's weight and each number's smoothness into the `covariance`.
    pub fn describe(&self, covariance: &mut Covariance) {
        let mut weights = self.parameters[Name::AxisWeights].iter().map(|&log_odds| logistic(log_odds));
        covariance.product = self.parameters.positive(Name::ProductVariance);
        covariance.axes = self.parameters[Name::AxisSmoothness]
            .iter()
            .zip(weights.by_ref())
            .map(|(&smoothness, weight)| ProductAxis { weight, smoothness })
            .collect();
        covariance.level_weights = weights.collect();
    }

    /// The coordinate z of each number at some `rows`. Each z is followed by two empty places, which
    /// `Runs::with_exponentials` fills with exp(z) and exp(-z).
    pub fn coordinates<T: Real>(&self, features: &Features, rows: &[u32]) -> Runs<T> {
        let mut runs = Runs::zeros(rows.len(), 3 * self.numbers.len());
        for (at, &row) in rows.iter().enumerate() {
            for (axis, (number, read)) in self.numbers.iter().zip(features.numbers(row)).enumerate() {
                runs.set(at, 3 * axis, number.at(read));
            }
        }
        runs
    }

    /// Takes the gradient `found` in the covariance of some `rows` to the kernel's parameters, and adds it to the
    /// `gradient`.
    pub fn add_gradient<T: Real>(
        &self,
        features: &Features,
        rows: &[u32],
        found: &CovarianceGradient<T>,
        gradient: &mut ProcessParameters,
    ) {
        gradient
            .add_to(Name::ProductVariance, self.parameters.positive(Name::ProductVariance) * found.product);
        let by_weight = found.axes.iter().map(|axis| axis.weight).chain(found.level_weights.iter().copied());
        for ((sum, slope), &log_odds) in
            gradient[Name::AxisWeights].iter_mut().zip(by_weight).zip(&self.parameters[Name::AxisWeights])
        {
            *sum += slope * logistic(log_odds) * logistic(-log_odds);
        }
        let mut first_step = 0;
        for (axis, number) in self.numbers.iter().enumerate() {
            gradient[Name::AxisSmoothness][axis] += found.axes[axis].smoothness;
            let mut intervals = vec![IntervalSlopes::default(); number.rises.len().max(1)];
            for (&row, slope) in rows.iter().zip(found.along_axes.col_as_slice(axis)) {
                let read = &features.numbers(row)[axis];
                let value = number.at(read);
                let (knot, beyond) = number.knot(read);
                // A clamped coordinate does not follow the parameters.
                let slope = if value.abs() < FARTHEST { slope.wide() } else { 0.0 };
                gradient[Name::AxisScales][axis] += slope * value;
                number.mixture.add_gradient(
                    read,
                    slope * number.scale,
                    axis,
                    &mut gradient[Name::AxisShapes],
                );
                intervals[knot].total += slope;
                intervals[knot].weighted += slope * beyond;
            }
            // A rise lifts the rows above its interval in full, and those within it in part. It also shifts all the
            // rows alike, through the centring, but the kernel sees only differences.
            let mut above = 0.0;
            for (step, rise) in number.rises.iter().enumerate().rev() {
                gradient[Name::AxisSteps][first_step + step] +=
                    number.scale * rise * (above + intervals[step].weighted);
                above += intervals[step].total;
            }
            first_step += number.rises.len();
        }
    }
}
