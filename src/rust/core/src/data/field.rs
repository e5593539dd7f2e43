//! The places of the rows under one `gp()` term of the model's formula.
//!
//! Such a term is a second Gaussian process, in space or time, that is added to the process of the covariates. It is
//! called a *field*, as in spatial statistics, to tell the two apart. This file has only its data; its covariance is in
//! `likelihood/field.rs`. The functions that take `all` the fields answer for the whole model.

use crate::support::points::Points;
use crate::support::stats::correlation;

/// The data of one `gp()` term.
#[derive(Debug, Clone, Default)]
pub struct Field {
    /// Each row's coordinates, or *axes*, in standard units. A cyclic variable lies on a circle, and a longitude with a
    /// latitude on a sphere.
    pub places: Points,
    /// For each axis, the number of its *direction*: a set of axes that share one range. The axes of a circle or a
    /// sphere form one direction, and any other axis is a direction of its own.
    pub directions: Vec<usize>,
    /// For a term with `by`, the index of that grouping among the sample's. Each of its levels has an independent
    /// realisation of the field, called a *path*.
    pub grouping: Option<usize>,
}

impl Field {
    /// Restricts every field to the given `rows`.
    pub(crate) fn subset(all: &[Self], rows: &[u32]) -> Vec<Self> {
        all.iter().map(|own| own.at(own.places.select(rows))).collect()
    }

    /// Whether the fields forbid predicting from nearest neighbours alone, as any field with `by` does. A row's
    /// neighbours then lie on one level's path, and cannot tell that path from what all the levels share.
    pub(crate) fn rule_out_neighbors(all: &[Self]) -> bool {
        all.iter().any(|own| own.grouping.is_some())
    }

    /// Whether a covariate's `values` are an axis of some field, up to a shift and a positive factor. A time or a
    /// coordinate may be given in both roles.
    pub(crate) fn any_runs_along(all: &[Self], values: &[f64]) -> bool {
        let mut axes = all.iter().flat_map(|own| (0..own.places.dim()).map(|axis| own.places.column(axis)));
        axes.any(|axis| correlation(&axis, values) > 1.0 - 1e-9)
    }

    /// The same term at other `places`.
    pub(crate) fn at(&self, places: Points) -> Self {
        Self { places, directions: self.directions.clone(), grouping: self.grouping }
    }

    pub(crate) fn direction_count(&self) -> usize {
        self.directions.iter().max().map_or(0, |&last| last + 1)
    }

    /// Whether the places are two plain columns, as on a map.
    pub(crate) fn is_plane(&self) -> bool {
        self.directions == [0, 1]
    }

    /// The number of *stretches*, the parameters that make the field anisotropic. Each direction has one, which scales
    /// its distances, unless it is the only direction. A plane has one more, along its diagonal.
    pub(crate) fn stretches(&self) -> usize {
        if self.direction_count() > 1 { self.direction_count() + usize::from(self.is_plane()) } else { 0 }
    }
}
