//! A *term*: one covariate in a model, with its units and its relevance.
//!
//! A covariate's *relevance* is one over its range, so a relevance of zero removes it from the process. Each numeric
//! covariate is put into *standard units*, (value - center) / unit. Starting values, bounds and the penalty then mean
//! the same for every column, and a change of a column's own units does not change the fit.

use super::Warp;
use crate::support::stats::{Bulk, QUANTILE_SAMPLE_SIZE, sorted_sample};

/// The least squared relevance of a covariate that must stay in the model. It is positive, so the range stays finite.
pub(crate) const LEAST_KEPT: f64 = 1e-16;

/// The largest squared relevance, in standard units.
pub(crate) const MOST_SQUARED_RELEVANCE: f64 = 1e12;

/// Two rows that lie this many ranges apart have a correlation under 0.05, whatever the kernel.
const UNCORRELATED: f64 = 8.0;

/// A spread under this share of a column's standard deviation is only rounding error, and cannot be its unit.
const LEAST_UNIT_SHARE: f64 = 1e-12;

/// A covariate in a model.
#[derive(Debug, Clone, PartialEq)]
pub struct Term {
    /// The covariate's index among the candidates.
    pub column: usize,
    /// The square of the relevance, in standard units.
    pub squared_relevance: f64,
    /// The origin and the unit of the standard units, in the column's own units.
    pub center: f64,
    pub unit: f64,
    /// The least distance between two different values, in standard units; zero if it is not known.
    pub resolution: f64,
    /// The number of levels, if the covariate is a factor.
    pub levels: Option<usize>,
    /// If the term is the indicator of one level of a factor, as in GpGp's `locs`, the code of that level.
    pub indicates: Option<f64>,
    /// An increasing transformation that gives the coordinate in place of `center` and `unit`.
    pub warp: Option<Warp>,
    /// Whether the term must stay in the model.
    pub kept: bool,
    /// Whether the relevance must stay as it is.
    pub fixed: bool,
}

impl Term {
    /// A term of relevance zero, whose units come from a sample of the column's `values`.
    ///
    /// If `by_bulk` is true, the unit is the spread of the central 90% of the values, so that a long tail does not set
    /// it. Otherwise, or if that part is constant, the unit is `spread`, the column's standard deviation. A factor and
    /// a constant column have the unit one.
    pub(crate) fn new(
        column: usize,
        levels: Option<usize>,
        values: &[f64],
        spread: f64,
        by_bulk: bool,
    ) -> Self {
        let bulk = Bulk::of(values);
        let preferred_units = [if by_bulk { bulk.spread } else { 0.0 }, spread];
        let is_usable = |unit: &f64| levels.is_none() && *unit > LEAST_UNIT_SHARE * spread;
        let unit = preferred_units.into_iter().find(is_usable).unwrap_or(1.0);
        let sorted = sorted_sample(values, QUANTILE_SAMPLE_SIZE);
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

    /// The coordinate of one of the column's values. A number is warped or put into standard units.
    ///
    /// A factor's code is doubled. The likelihood caps the squared difference between two levels at 2, and doubling
    /// ensures that any two different levels reach that cap.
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

    /// The squared relevance in standard units is this number times the squared relevance in the column's own units.
    pub fn squared_unit(&self) -> f64 {
        self.unit * self.unit
    }

    /// Sets the relevance from a value in the column's own units.
    pub(crate) fn with_relevance(self, own_units: f64) -> Self {
        Self { squared_relevance: (own_units * self.unit).powi(2), ..self }
    }

    /// The least squared relevance that the term may take.
    pub(crate) fn floor(&self) -> f64 {
        if self.kept { LEAST_KEPT } else { 0.0 }
    }

    /// The largest squared relevance that the term may take.
    ///
    /// Once even the column's nearest values are uncorrelated, the likelihood is flat in the relevance. An optimiser
    /// that went farther could not come back when later covariates show what those values have in common.
    pub(crate) fn ceiling(&self) -> f64 {
        let resolution = if self.warp.is_some() { 0.0 } else { self.resolution };
        (UNCORRELATED / resolution).powi(2).min(MOST_SQUARED_RELEVANCE)
    }
}
