//! The rows' places under a `gp()` term. Such a term is called a *field* here, as in spatial statistics, to tell it from
//! the process of the covariates.

use crate::support::points::Points;
use crate::support::stats::correlation;

#[derive(Debug, Clone, Default)]
pub struct Field {
    /// In standard units. A cycle lies on a circle, and a longitude and a latitude on a sphere.
    pub places: Points,
    /// For each axis of the places, the number of its direction. The axes of a circle or a sphere share one.
    pub directions: Vec<usize>,
    /// The grouping whose levels each have a sample *path* of their own, if there is one.
    pub grouping: Option<usize>,
}

impl Field {
    pub(crate) fn subset(all: &[Self], rows: &[u32]) -> Vec<Self> {
        all.iter().map(|own| own.at(own.places.select(rows))).collect()
    }

    /// Near rows then lie on one level's path, and cannot tell it from what all levels share.
    pub(crate) fn rule_out_neighbors(all: &[Self]) -> bool {
        all.iter().any(|own| own.grouping.is_some())
    }

    /// Whether a covariate's `values` are also an axis of some field, as a time or a coordinate may be.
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

    /// Whether its places are two plain columns, as on a map.
    pub(crate) fn is_plane(&self) -> bool {
        self.directions == [0, 1]
    }

    /// Each direction has a stretch of its own, unless it is the only one. A plane has one more, along its diagonal.
    pub(crate) fn stretches(&self) -> usize {
        if self.direction_count() > 1 { self.direction_count() + usize::from(self.is_plane()) } else { 0 }
    }
}
