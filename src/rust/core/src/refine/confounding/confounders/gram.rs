//! Least squares on the matrix G of inner products among some columns, as the search for confounders needs it.
//!
//! To *take* column k is to regress it out of all the columns, which replaces each Gᵢⱼ by Gᵢⱼ − Gᵢₖ Gₖⱼ / Gₖₖ. The
//! matrix then holds the inner products of the residuals, so a forward selection never returns to the rows.

use crate::support::points::Points;

/// A column with less than this share of its sum of squares left is a combination of those already taken.
const LEAST_SHARE: f64 = 1e-7;

/// How far some columns lower the residual sum of squares of another.
#[derive(Clone, Copy)]
pub(super) struct Reduction {
    /// The logarithm of the sum of squares before, divided by that after.
    pub log_ratio: f64,
    /// The number of those columns that are linearly independent.
    pub rank: usize,
}

/// The inner products among the residuals of some columns, given the columns taken so far.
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

    /// Measures every column's share left against this one sum of squares, and not against its own.
    pub fn of_size(self, size: f64) -> Self {
        Self { sizes: vec![size; self.sizes.len()], ..self }
    }

    /// The matrix of only the columns in these `places`.
    pub fn among(&self, places: &[usize]) -> Self {
        Self {
            entries: Points::from_fn(places.len(), places.len(), |a, b| {
                self.entries.row(places[a])[places[b]]
            }),
            sizes: places.iter().map(|&at| self.sizes[at]).collect(),
        }
    }

    /// The inner product of the residuals of two columns.
    pub fn between(&self, first: usize, second: usize) -> f64 {
        self.entries.row(first)[second]
    }

    /// The share of a column's sum of squares that the columns taken so far leave unexplained.
    pub fn share_left(&self, column: usize) -> f64 {
        (self.entries.row(column)[column] / self.sizes[column]).max(0.0)
    }

    /// Regresses a `column` out of all the columns. Returns false, and changes nothing, if it is a combination of those
    /// already taken.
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

    /// Regresses the last column on all the others.
    pub fn reduction_of_last(mut self) -> Reduction {
        let last = self.sizes.len() - 1;
        let before = self.share_left(last);
        let mut rank = 0;
        for column in 0..last {
            if self.take(column) {
                rank += 1;
            }
        }
        Reduction { log_ratio: (before / self.share_left(last).max(LEAST_SHARE)).ln().max(0.0), rank }
    }
}
