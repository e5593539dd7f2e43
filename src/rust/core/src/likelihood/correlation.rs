//! The parameters of the stationary process, in the form that the likelihood's engines read.
//!
//! Two rows x and x′ have the correlation k(q), where k is the kernel and q² = Σₗ rₗ²(xₗ - x′ₗ)². The relevance rₗ is
//! one over the range of coordinate l, so a relevance of zero removes that coordinate. The Vecchia engine reads these
//! parameters directly. The dense engine takes a more general [`Covariance`] and scaled [`Coordinates`], which this
//! file builds from them.

use super::coordinates::{Coordinates, Runs};
use super::covariance::Covariance;
use super::field_parameters::FieldParameters;
use super::kernel::{Kernel, KernelShape, LEVEL_GAP};
use crate::data::{Field, Grouping};
use crate::geometry::{Points, all_rows};
use crate::support::real::Real;

/// A correlation function with its parameters. Every variance in it is a share of the process's variance.
#[derive(Debug, Clone, PartialEq)]
pub struct Correlation {
    pub kernel: Kernel,
    /// rₗ² for each coordinate.
    pub squared_relevances: Vec<f64>,
    /// The coordinates that hold a factor's codes, whose squared differences are capped at [`LEVEL_GAP`].
    pub factors: Vec<usize>,
    /// The noise variance.
    pub nugget: f64,
    /// The lower triangle of each random effect's covariance. The Vecchia engine ignores random effects.
    pub groups: Vec<f64>,
    /// The parameters of each field, which is the process of a `gp()` term. The Vecchia engine ignores fields.
    pub fields: Vec<FieldParameters>,
}

impl Correlation {
    /// The process alone as the dense engine's covariance: unit variance, and no nugget, random effects or fields.
    pub(crate) fn covariance(&self) -> Covariance {
        let level_gaps = self.factors.iter().map(|&axis| LEVEL_GAP * self.squared_relevances[axis]).collect();
        Covariance { joint: 1.0, shape: KernelShape::of(self.kernel), level_gaps, ..Covariance::default() }
    }

    /// The dense engine's covariance and coordinates for `points`, with the random effects and the fields included. The
    /// `groupings` and `fields` must have the same rows as `points`.
    pub(crate) fn with_effects<T: Real>(
        &self,
        points: &Points,
        groupings: &[Grouping],
        fields: &[Field],
    ) -> (Covariance, Coordinates<T>) {
        let rows = all_rows(points.len());
        let fields = self.fields.iter().zip(fields);
        let covariance = Covariance {
            groups: groupings.iter().map(|grouping| grouping.design.dim()).collect(),
            fields: fields.clone().map(|(parameters, field)| parameters.kernel(field)).collect(),
            ..self.covariance()
        };
        let coordinates = Coordinates {
            groups: Runs::of_groups(groupings, &Grouping::factors(groupings, &self.groups), &rows),
            fields: fields
                .map(|(parameters, field)| parameters.coordinates(field, groupings, &rows))
                .collect(),
            ..self.coordinates(points)
        };
        (covariance, coordinates)
    }

    /// The coordinates that go with [`Self::covariance`]: each numeric coordinate times its relevance, and the factors'
    /// codes. A numeric coordinate of relevance zero is left out.
    pub(crate) fn coordinates<T: Real>(&self, points: &Points) -> Coordinates<T> {
        let is_number = |axis: &usize| self.squared_relevances[*axis] > 0.0 && !self.factors.contains(axis);
        let numbers: Vec<(usize, f64)> = (0..points.dim())
            .filter(is_number)
            .map(|axis| (axis, self.squared_relevances[axis].sqrt()))
            .collect();
        Coordinates {
            joint: Runs::from_fn(points.len(), numbers.len(), |row, at| {
                let (axis, relevance) = numbers[at];
                points.row(row)[axis] * relevance
            }),
            codes: Runs::from_fn(points.len(), self.factors.len(), |row, at| {
                points.row(row)[self.factors[at]]
            }),
            ..Coordinates::new(points.len())
        }
    }
}
