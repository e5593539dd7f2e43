//! Keeps predictions plausible away from the data, where a smooth process can swing far.

use super::inputs::Inputs;
use crate::data::Estimate;
use crate::refine::Forecast;
use crate::response::DISCOUNT;
use crate::support::points::Points;
use crate::support::runtime::Result;
use crate::support::stats::{Bulk, range};

/// A covariate is followed this share of its range beyond the data, and the function then stays level. The function
/// may pass its own range freely by the same share, and then by as much again.
const MARGIN: f64 = 0.1;

#[derive(Debug, Clone, Copy)]
pub(super) struct Bounds {
    low: f64,
    high: f64,
    margin: f64,
}

impl Bounds {
    pub const NONE: Self = Self { low: f64::NEG_INFINITY, high: f64::INFINITY, margin: 0.0 };

    pub fn new((low, high): (f64, f64)) -> Self {
        let margin = MARGIN * (high - low);
        Self { low: low - margin, high: high + margin, margin }
    }

    /// Of the `data` less their linear mean, so that a trend in that is followed anywhere. A discounted row says
    /// nothing about what is plausible.
    pub fn of_data(data: &[Estimate]) -> Self {
        let usual = Bulk::of(&data.iter().map(|datum| datum.variance).collect::<Vec<f64>>()).median;
        Self::new(range(
            data.iter().filter(|datum| datum.variance < DISCOUNT * usual).map(|datum| datum.value),
        ))
    }

    /// A mean that is held back leaves the interval wide enough for what the model said.
    pub fn hold(&self, belief: Estimate, linear_mean: f64) -> Estimate {
        let own = belief.value - linear_mean;
        let inside = own.max(self.low).min(self.high);
        let beyond =
            if self.margin > 0.0 { self.margin * ((own - inside) / self.margin).tanh() } else { 0.0 };
        let change = inside + beyond - own;
        Estimate { value: belief.value + change, variance: belief.variance + 0.25 * change * change }
    }
}

/// The bounds of each column; a column beyond these has none.
#[derive(Debug, Clone, Default)]
pub(super) struct Region(Vec<Bounds>);

impl Region {
    /// A factor, or another column that `is_free`, has no bounds.
    pub fn new(table: &Points, is_free: impl Fn(usize) -> bool) -> Self {
        let values = |column: usize| (0..table.len()).map(move |row| table.row(row)[column]);
        Self(
            (0..table.dim())
                .map(|column| if is_free(column) { Bounds::NONE } else { Bounds::new(range(values(column))) })
                .collect(),
        )
    }

    pub fn beside(mut self, other: Self) -> Self {
        self.0.extend(other.0);
        self
    }

    /// The nearest rows inside.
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

    /// The forecast at the nearest rows inside, with variances that go on growing outside.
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
        let mut found = predict(&inside)?;
        for (beliefs, outside) in found.beliefs.iter_mut().zip(if moved.is_empty() {
            Vec::new()
        } else {
            predict(&inputs.select(&moved))?.beliefs
        }) {
            for (&row, outside) in moved.iter().zip(outside) {
                beliefs[row as usize].variance = beliefs[row as usize].variance.max(outside.variance);
            }
        }
        Ok(found)
    }
}
