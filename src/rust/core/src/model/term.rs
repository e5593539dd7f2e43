//! A covariate in a model, and its units.

use super::Warp;
use crate::support::stats::{Bulk, SHOWN_VALUES, sorted_sample};

/// The least squared relevance of a covariate that may not leave; its range stays finite.
pub(crate) const LEAST_KEPT: f64 = 1e-16;

/// The largest squared relevance, in standard units.
pub(crate) const MOST_SQUARED_RELEVANCE: f64 = 1e12;

/// At so many ranges apart two rows correlate by under 0.05, whatever the kernel.
const UNCORRELATED: f64 = 8.0;

/// A covariate in a model.
#[derive(Debug, Clone, PartialEq)]
pub struct Term {
    pub column: usize,
    /// In standard units.
    pub squared_relevance: f64,
    pub center: f64,
    pub unit: f64,
    /// The least distance between two different values, in standard units; zero if it is not known.
    pub resolution: f64,
    /// The number of categories of a factor.
    pub levels: Option<usize>,
    /// The one level of a factor that this term indicates, as in GpGp's `locs`.
    pub indicates: Option<f64>,
    /// Takes the place of `center` and `unit`.
    pub warp: Option<Warp>,
    /// May not leave the model.
    pub kept: bool,
    /// Its relevance may not change.
    pub fixed: bool,
}

impl Term {
    /// Standardises by the bulk of `values`, so that a long tail does not set the unit. `spread`,
    /// the standard deviation, serves where the bulk is narrower than rounding or is not wanted.
    pub(crate) fn new(
        column: usize,
        levels: Option<usize>,
        values: &[f64],
        spread: f64,
        by_bulk: bool,
    ) -> Self {
        let bulk = Bulk::of(values);
        let units = [if by_bulk { bulk.spread } else { 0.0 }, spread];
        let unit = units.into_iter().find(|&unit| levels.is_none() && unit > 1e-12 * spread).unwrap_or(1.0);
        let sorted = sorted_sample(values, SHOWN_VALUES);
        let gaps = sorted.windows(2).map(|pair| pair[1] - pair[0]).filter(|&gap| gap > 0.0);
        Self {
            column,
            squared_relevance: 0.0,
            center: bulk.median,
            unit,
            resolution: if levels.is_some() { 1.0 } else { gaps.reduce(f64::min).unwrap_or(0.0) / unit },
            levels,
            indicates: None,
            warp: None,
            kept: false,
            fixed: false,
        }
    }

    /// A number in standard units, or a factor's code doubled, which sets its levels at least their
    /// full distance apart.
    pub(crate) fn coordinate(&self, value: f64) -> f64 {
        match (&self.warp, self.levels) {
            (Some(warp), _) => warp.at(value),
            (None, Some(_)) => 2.0 * value,
            (None, None) => {
                (self.indicates.map_or(value, |level| f64::from(level == value)) - self.center) / self.unit
            }
        }
    }

    /// The inverse range in the column's own units.
    pub fn relevance(&self) -> f64 {
        self.squared_relevance.sqrt() / self.unit
    }

    /// The derivative of the squared relevance in standard units by that in the column's own.
    pub fn squared_unit(&self) -> f64 {
        self.unit * self.unit
    }

    pub(crate) fn with_relevance(self, own_units: f64) -> Self {
        Self { squared_relevance: (own_units * self.unit).powi(2), ..self }
    }

    /// The least squared relevance that it may take.
    pub(crate) fn floor(&self) -> f64 {
        if self.kept { LEAST_KEPT } else { 0.0 }
    }

    /// The largest. Once its nearest values are uncorrelated the likelihood is flat, and an optimiser that went farther
    /// could not come back when later covariates show what those values share.
    pub(crate) fn ceiling(&self) -> f64 {
        let resolution = if self.warp.is_some() { 0.0 } else { self.resolution };
        (UNCORRELATED / resolution).powi(2).min(MOST_SQUARED_RELEVANCE)
    }
}
