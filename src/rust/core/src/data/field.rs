//! The rows' places under a `gp()` term. Such a term is called a *field* here, as in spatial statistics, to tell it from
//! the process of the covariates.

use crate::support::points::Points;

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
