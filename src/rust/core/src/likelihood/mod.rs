//! The Vecchia likelihood: its summands, their derivatives, and the gradient for screening.
//!
//! Everything here works on the correlation scale, K = R + nugget·I. The variance enters only when
//! sums are assembled, so it can be profiled out at no cost.

mod batch;
mod conditional;
mod coordinates;
mod covariance;
mod covariance_gradient;
mod dense_blocks;
mod derivatives;
mod exact;
mod field;
mod field_parameters;
mod kernel;
mod panels;
mod screening;
mod sums;
mod triangle;

#[cfg(test)]
mod tests;

pub use conditional::Conditionals;
pub(crate) use coordinates::{Coordinates, Runs};
pub(crate) use covariance::{Axis, COEFFICIENT_VARIANCE, Covariance, SINGLE_PRECISION_NOISE};
pub(crate) use covariance_gradient::{CovarianceGradient, Sensitivity};
pub(crate) use dense_blocks::{DenseBlocks, Rows};
pub(crate) use exact::{Cell, Dense};
pub use field_parameters::FieldParameters;
pub(crate) use field_parameters::{
    FIELD_SCALE, FIELD_STRETCH, FIELD_VARIANCE, LogPrior, NOISE_BESIDE_FIELDS,
};
pub use kernel::Kernel;
pub(crate) use kernel::Shape;
pub(crate) use panels::Panels;
pub use screening::ColumnGradient;
pub use sums::{Evaluation, Sums};

use crate::data::{Field, Grouping};
use crate::geometry::{Blocks, Points, all_rows};
use crate::support::real::Real;

/// The squared distance between two levels of a factor, as between their indicators.
pub(crate) const LEVEL_GAP: f64 = 2.0;

/// A correlation function with its parameters.
#[derive(Debug, Clone, PartialEq)]
pub struct Correlation {
    pub kernel: Kernel,
    /// One per coordinate.
    pub squared_relevances: Vec<f64>,
    /// The coordinates that hold a factor's codes, whose squared differences stop at [`LEVEL_GAP`].
    pub factors: Vec<usize>,
    /// The noise variance as a share of the process variance.
    pub nugget: f64,
    /// The random effects' covariances and the fields' parameters, likewise. Only dense blocks know of them.
    pub groups: Vec<f64>,
    pub fields: Vec<FieldParameters>,
}

impl Correlation {
    /// For the dense engine, without the nugget.
    pub(crate) fn covariance(&self) -> Covariance {
        let level_gaps = self.factors.iter().map(|&axis| LEVEL_GAP * self.squared_relevances[axis]).collect();
        Covariance { joint: 1.0, shape: Shape::of(self.kernel), level_gaps, ..Covariance::default() }
    }

    /// The covariance and the coordinates of some `points` that have random effects and fields.
    pub(crate) fn with_effects<T: Real>(
        &self,
        points: &Points,
        groupings: &[Grouping],
        fields: &[Field],
    ) -> (Covariance, Coordinates<T>) {
        let (rows, fields) = (all_rows(points.len()), self.fields.iter().zip(fields));
        let covariance = Covariance {
            groups: groupings.iter().map(|grouping| grouping.design.dim()).collect(),
            fields: fields.clone().map(|(own, field)| own.kernel(field)).collect(),
            ..self.covariance()
        };
        let coordinates = Coordinates {
            groups: Runs::of_groups(groupings, &Grouping::factors(groupings, &self.groups), &rows),
            fields: fields.map(|(own, field)| own.coordinates(field, groupings, &rows)).collect(),
            ..self.coordinates(points)
        };
        (covariance, coordinates)
    }

    pub(crate) fn coordinates<T: Real>(&self, points: &Points) -> Coordinates<T> {
        let is_number = |axis: &usize| self.squared_relevances[*axis] > 0.0 && !self.factors.contains(axis);
        let numbers: Vec<(usize, f64)> = (0..points.dim())
            .filter(is_number)
            .map(|axis| (axis, self.squared_relevances[axis].sqrt()))
            .collect();
        Coordinates {
            joint: Runs::from_fn(points.len(), numbers.len(), |row, at| {
                points.row(row)[numbers[at].0] * numbers[at].1
            }),
            codes: Runs::from_fn(points.len(), self.factors.len(), |row, at| {
                points.row(row)[self.factors[at]]
            }),
            ..Coordinates::new(points.len())
        }
    }
}

/// A set of summands: the conditional density of each block's target given its neighbours.
#[derive(Clone, Copy)]
pub struct Vecchia<'a> {
    pub correlation: &'a Correlation,
    /// The points that neighbours index.
    pub points: &'a Points,
    /// The points that targets index; `points` again, except in prediction.
    pub targets: &'a Points,
    pub blocks: &'a Blocks,
    /// The noise of each point and of each target, as a multiple of the nugget; empty for ones.
    pub noise: &'a [f64],
    pub target_noise: &'a [f64],
}

impl<'a> Vecchia<'a> {
    pub fn new(correlation: &'a Correlation, points: &'a Points, blocks: &'a Blocks) -> Self {
        Self { correlation, points, targets: points, blocks, noise: &[], target_noise: &[] }
    }

    /// With this noise at the points, which are also the targets.
    pub fn with_noise(self, noise: &'a [f64]) -> Self {
        Self { noise, target_noise: noise, ..self }
    }

    /// Blocks in one parallel task: some milliseconds of work, and enough tasks to share out.
    fn chunk(&self) -> usize {
        let size = self.blocks.m + 1;
        let work = size * size * (size + 200 + 30 * self.points.dim());
        (400_000_000 / work).min(self.blocks.len().div_ceil(16)).clamp(8, 128).next_multiple_of(8)
    }
}
