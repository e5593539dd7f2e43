//! Keeps predictions plausible away from the data, where a smooth process can swing far.
//!
//! There are two guards. A [`Region`] limits the covariates: a row outside it gets the mean of the nearest row inside,
//! so the function stays level there. [`Bounds`] also limit the function's values, softly. Neither guard touches the
//! linear mean, and neither narrows an interval.

use super::inputs::Inputs;
use crate::data::Estimate;
use crate::refine::Forecast;
use crate::response::DISCOUNT;
use crate::support::points::Points;
use crate::support::runtime::Result;
use crate::support::stats::{Bulk, range};

/// Bounds lie this share of the data's range beyond the data. A covariate is followed that far, and the function then
/// stays level. The function may pass its own range freely by the same share, and ever more slowly by as much again.
const MARGIN: f64 = 0.1;

/// A mean that is held back by d gains this multiple of d² as variance. Two standard deviations then still reach the
/// value that the model gave.
const VARIANCE_PER_SQUARED_CHANGE: f64 = 0.25;

/// The plausible range of a covariate or of a function. The ends `low` and `high` include the `margin`.
#[derive(Debug, Clone, Copy)]
pub(super) struct Bounds {
    low: f64,
    high: f64,
    margin: f64,
}

impl Bounds {
    /// These bounds allow every value.
    pub const NONE: Self = Self { low: f64::NEG_INFINITY, high: f64::INFINITY, margin: 0.0 };

    /// Widens the range of some data by the margin on each side.
    pub fn new((low, high): (f64, f64)) -> Self {
        let margin = MARGIN * (high - low);
        Self { low: low - margin, high: high + margin, margin }
    }

    /// Returns the bounds of a function from its `residuals`, which are the data less their linear mean. A trend in the
    /// linear mean is thus followed anywhere.
    ///
    /// The fit discounts an outlier by giving it a huge variance. Such a row says nothing about what is plausible, and
    /// is left out.
    pub fn of_data(residuals: &[Estimate]) -> Self {
        let variances: Vec<f64> = residuals.iter().map(|datum| datum.variance).collect();
        let usual_variance = Bulk::of(&variances).median;
        let trusted = residuals.iter().filter(|datum| datum.variance < DISCOUNT * usual_variance);
        Self::new(range(trusted.map(|datum| datum.value)))
    }

    /// Holds a `belief`'s mean, less the `linear_mean`, near the bounds: an excess e beyond them shrinks to margin ·
    /// tanh(e / margin). The variance grows with the change.
    pub fn hold(&self, belief: Estimate, linear_mean: f64) -> Estimate {
        let process = belief.value - linear_mean;
        let inside = process.max(self.low).min(self.high);
        let beyond =
            if self.margin > 0.0 { self.margin * ((process - inside) / self.margin).tanh() } else { 0.0 };
        let change = inside + beyond - process;
        Estimate {
            value: belief.value + change,
            variance: belief.variance + VARIANCE_PER_SQUARED_CHANGE * change * change,
        }
    }
}

/// A box about the training rows, as the bounds of each column. A column past the end of the list has no bounds, so the
/// default region confines nothing.
#[derive(Debug, Clone, Default)]
pub(super) struct Region(Vec<Bounds>);

impl Region {
    /// Returns the box about the rows of a `table`. A column for which `is_free` holds, such as a factor, gets no
    /// bounds.
    pub fn new(table: &Points, is_free: impl Fn(usize) -> bool) -> Self {
        let values = |column: usize| (0..table.len()).map(move |row| table.row(row)[column]);
        Self(
            (0..table.dim())
                .map(|column| if is_free(column) { Bounds::NONE } else { Bounds::new(range(values(column))) })
                .collect(),
        )
    }

    /// Returns the region of a table that has this region's columns and then the `other`'s.
    pub fn beside(mut self, other: Self) -> Self {
        self.0.extend(other.0);
        self
    }

    /// Moves each row to the nearest point inside the region.
    pub fn confine(&self, inputs: &Inputs) -> Inputs {
        let mut inside = inputs.clone();
        for row in 0..inputs.len() {
            inside
                .table
                .row_mut(row)
                .iter_mut()
                .zip(&self.0)
                .for_each(|(value, bounds)| *value = value.clamp(bounds.low, bounds.high));
        }
        inside
    }

    /// Calls `predict` on the confined rows. A row that was moved takes the variance at its true place if that is
    /// larger, so that the uncertainty goes on growing with the distance from the data.
    pub fn predict(
        &self,
        inputs: &Inputs,
        predict: impl Fn(&Inputs) -> Result<Forecast>,
    ) -> Result<Forecast> {
        let inside = self.confine(inputs);
        let moved: Vec<u32> = (0..inputs.len())
            .filter(|&row| inside.table.row(row) != inputs.table.row(row))
            .map(|row| row as u32)
            .collect();
        let mut forecast = predict(&inside)?;
        if moved.is_empty() {
            return Ok(forecast);
        }
        let unconfined = predict(&inputs.select(&moved))?;
        for (beliefs, outside) in forecast.beliefs.iter_mut().zip(unconfined.beliefs) {
            for (&row, outside) in moved.iter().zip(outside) {
                beliefs[row as usize].variance = beliefs[row as usize].variance.max(outside.variance);
            }
        }
        Ok(forecast)
    }
}
