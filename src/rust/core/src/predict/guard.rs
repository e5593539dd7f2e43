//! Keeps predictions plausible away from the data, where a smooth process can swing far.

use super::predictor::Inputs;
use crate::data::noise_at;
use crate::refine::Surface;
use crate::support::points::Points;
use crate::support::stats::{Bulk, dot, range};

/// A covariate is followed this share of its range beyond the data, and the function then stays level.
const INPUT_MARGIN: f64 = 0.1;

/// The function may pass the responses' range freely by this share of it, and then by as much again.
const OUTPUT_MARGIN: f64 = 0.1;

/// A row of more than this multiple of the usual noise says nothing about what is plausible.
const UNINFORMATIVE: f64 = 1e4;

pub(super) struct Bounds {
    low: f64,
    high: f64,
    margin: f64,
}

impl Bounds {
    fn new((low, high): (f64, f64), share: f64) -> Self {
        let margin = share * (high - low);
        Self { low: low - margin, high: high + margin, margin }
    }

    /// Of a surface less its linear mean, so that a trend in that is followed anywhere.
    pub fn of_function(surface: &Surface, training: &Inputs) -> Self {
        if let [low, high] = surface.limits[..] {
            return Self::new((low, high), OUTPUT_MARGIN);
        }
        let usual = if surface.noise.is_empty() { 1.0 } else { Bulk::of(&surface.noise).median };
        let rows = (0..training.len()).filter(|&row| noise_at(&surface.noise, row) < UNINFORMATIVE * usual);
        Self::new(
            range(rows.map(|row| surface.response[row] - dot(training.design.row(row), &surface.model.beta))),
            OUTPUT_MARGIN,
        )
    }

    pub fn soften(&self, value: f64) -> f64 {
        let inside = value.max(self.low).min(self.high);
        if inside == value || self.margin <= 0.0 {
            inside
        } else {
            inside + self.margin * ((value - inside) / self.margin).tanh()
        }
    }
}

/// The bounds of each numeric column.
pub(super) struct Region(Vec<Option<Bounds>>);

impl Region {
    pub fn new(table: &Points, surface: &Surface) -> Self {
        let is_factor = |column| {
            surface
                .model
                .terms
                .iter()
                .any(|term| term.column == column && (term.levels.is_some() || term.indicates.is_some()))
        };
        let bounds =
            |column| (!is_factor(column)).then(|| Bounds::new(range(table.column(column)), INPUT_MARGIN));
        Self((0..table.dim()).map(bounds).collect())
    }

    /// The nearest rows inside, and which rows had to move.
    pub fn confine(&self, inputs: &Inputs) -> (Inputs, Vec<u32>) {
        let table = Points::from_fn(inputs.len(), self.0.len(), |row, column| {
            let value = inputs.table.row(row)[column];
            self.0[column].as_ref().map_or(value, |bounds| value.clamp(bounds.low, bounds.high))
        });
        let moved = (0..inputs.len())
            .filter(|&row| table.row(row) != inputs.table.row(row))
            .map(|row| row as u32)
            .collect();
        (Inputs { table, design: inputs.design.clone() }, moved)
    }
}
