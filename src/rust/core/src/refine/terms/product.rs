//! The product kernel along the axes. Small weights give each column a main effect, and large ones give
//! interactions of every order, as trees have them. A number has a warp of its own here, which may have steps.

use super::features::{Features, Mixture, Reading, Shapes};
use super::parameters::{Name, ProcessParameters};
use crate::likelihood::{Axis, Covariance, CovarianceGradient, Runs};
use crate::support::real::Real;
use crate::support::stats::logistic;

/// A coordinate stays within this of zero, where the square of its exponential is a number in single precision.
const FARTHEST: f64 = 40.0;

struct Warped {
    scale: f64,
    mixture: Mixture,
    /// The steps' heights, and their sums up to each knot less half of the whole.
    rises: Vec<f64>,
    sums: Vec<f64>,
}

impl Warped {
    /// The last knot below a number, and how far it is on to the next.
    fn knot(&self, read: &Shapes) -> (usize, f64) {
        let knot = (read.place as usize).min(self.rises.len().saturating_sub(1));
        (knot, read.place - knot as f64)
    }

    fn at(&self, read: &Shapes) -> f64 {
        let (knot, beyond) = self.knot(read);
        let stepped = self.rises.get(knot).map_or(0.0, |rise| self.sums[knot] + beyond * rise);
        (self.scale * (self.mixture.at(read) + stepped)).clamp(-FARTHEST, FARTHEST)
    }
}

pub(crate) struct Product<'a> {
    parameters: &'a ProcessParameters,
    numbers: Vec<Warped>,
}

impl<'a> Product<'a> {
    pub fn new(reading: &Reading, parameters: &'a ProcessParameters) -> Self {
        let mixtures = Mixture::all(&parameters[Name::AxisShapes], reading.numbers.len());
        let mut steps = parameters[Name::AxisSteps].iter();
        let warped = |(number, log): (usize, &f64)| {
            let rises: Vec<f64> =
                steps.by_ref().take(reading.numbers[number].steps()).map(|log| log.exp()).collect();
            let start = -0.5 * rises.iter().sum::<f64>();
            let sums =
                rises.iter().scan(start, |sum, rise| Some(std::mem::replace(sum, *sum + rise))).collect();
            Warped { scale: log.exp(), mixture: mixtures[number], rises, sums }
        };
        Self { parameters, numbers: parameters[Name::AxisScales].iter().enumerate().map(warped).collect() }
    }

    pub fn describe(&self, covariance: &mut Covariance) {
        let mut weights = self.parameters[Name::AxisWeights].iter().map(|&odds| logistic(odds));
        covariance.product = self.parameters.positive(Name::ProductVariance);
        covariance.axes = self.parameters[Name::AxisSmoothness]
            .iter()
            .zip(weights.by_ref())
            .map(|(&smoothness, weight)| Axis { weight, smoothness })
            .collect();
        covariance.level_weights = weights.collect();
    }

    pub fn coordinates<T: Real>(&self, features: &Features, rows: &[u32]) -> Runs<T> {
        let mut runs = Runs::zeros(rows.len(), 3 * self.numbers.len());
        for (at, &row) in rows.iter().enumerate() {
            for (axis, (number, read)) in self.numbers.iter().zip(features.numbers(row)).enumerate() {
                runs.set(at, 3 * axis, number.at(read));
            }
        }
        runs
    }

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
        for ((sum, slope), &odds) in
            gradient[Name::AxisWeights].iter_mut().zip(by_weight).zip(&self.parameters[Name::AxisWeights])
        {
            *sum += slope * logistic(odds) * logistic(-odds);
        }
        let mut first_step = 0;
        for (axis, number) in self.numbers.iter().enumerate() {
            gradient[Name::AxisSmoothness][axis] += found.axes[axis].smoothness;
            // For each step, the slopes of the rows within it, and those times how far they are into it.
            let mut within = vec![(0.0, 0.0); number.rises.len().max(1)];
            for (&row, slope) in rows.iter().zip(found.along_axes.col_as_slice(axis)) {
                let read = &features.numbers(row)[axis];
                let (value, (knot, beyond)) = (number.at(read), number.knot(read));
                let slope = if value.abs() < FARTHEST { slope.wide() } else { 0.0 };
                gradient[Name::AxisScales][axis] += slope * value;
                number.mixture.add_gradient(
                    read,
                    slope * number.scale,
                    axis,
                    &mut gradient[Name::AxisShapes],
                );
                within[knot] = (within[knot].0 + slope, within[knot].1 + slope * beyond);
            }
            let mut above = 0.0;
            for (step, rise) in number.rises.iter().enumerate().rev() {
                gradient[Name::AxisSteps][first_step + step] +=
                    number.scale * rise * (above + within[step].1);
                above += within[step].0;
            }
            first_step += number.rises.len();
        }
    }
}
