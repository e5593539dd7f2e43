//! The inner products among some columns, from which one column after another can be regressed out.

use crate::support::points::Points;

/// A column with less than this share of its sum of squares left is a combination of those already taken.
const LEAST_SHARE: f64 = 1e-7;

#[derive(Clone)]
pub(super) struct GramMatrix {
    entries: Points,
    /// Each column's sum of squares before any was taken.
    sizes: Vec<f64>,
}

impl GramMatrix {
    pub fn new(count: usize, entry: impl Fn(usize, usize) -> f64) -> Self {
        Self {
            sizes: (0..count).map(|at| entry(at, at)).collect(),
            entries: Points::from_fn(count, count, entry),
        }
    }

    /// With shares that are measured against this sum of squares, for every column.
    pub fn of_size(self, size: f64) -> Self {
        Self { sizes: vec![size; self.sizes.len()], ..self }
    }

    /// Those among the columns in these `places`.
    pub fn among(&self, places: &[usize]) -> Self {
        Self {
            entries: Points::from_fn(places.len(), places.len(), |a, b| {
                self.entries.row(places[a])[places[b]]
            }),
            sizes: places.iter().map(|&at| self.sizes[at]).collect(),
        }
    }

    /// The inner product of what is left of two columns.
    pub fn between(&self, first: usize, second: usize) -> f64 {
        self.entries.row(first)[second]
    }

    /// The share of a column's sum of squares that those taken leave.
    pub fn share_left(&self, column: usize) -> f64 {
        (self.entries.row(column)[column] / self.sizes[column]).max(0.0)
    }

    /// Regresses a `column` out of all, and says whether anything was left of it.
    pub fn take(&mut self, column: usize) -> bool {
        if self.share_left(column) < LEAST_SHARE {
            return false;
        }
        let own = self.entries.row(column).to_vec();
        for (row, along) in own.iter().enumerate() {
            let slope = along / own[column];
            self.entries
                .row_mut(row)
                .iter_mut()
                .zip(&own)
                .for_each(|(entry, across)| *entry -= slope * across);
        }
        true
    }

    /// The logarithm of the factor by which all the other columns lower the last one's sum of squares, and their rank.
    pub fn gain_of_last(mut self) -> (f64, usize) {
        let last = self.sizes.len() - 1;
        let before = self.share_left(last);
        let rank = (0..last).filter(|&column| self.take(column)).count();
        ((before / self.share_left(last).max(LEAST_SHARE)).ln().max(0.0), rank)
    }
}
