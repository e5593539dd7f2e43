//! The *background* of a model of saved format 2: a function of many columns that matter together, though none was
//! chosen alone. It is added to the process's prediction, and has three parts:
//!
//! - a linear function of the columns' standard scores;
//! - a gentle bend in each number;
//! - Σⱼ aⱼ exp(−(r dⱼ)² / 2), where r is a relevance and dⱼ the distance to the j-th of a few fixed *anchor* rows.
//!
//! `encoding.rs` computes the scores, the bends, and the blended values among which distances are taken.

use faer::{Mat, MatRef};

use super::encoding::{EncodedRows, Encoding, bends, encode};
use crate::data::Covariates;
use crate::support::dense::{product, times};
use crate::support::runtime::{Result, Runtime};

/// Rows are encoded in chunks of about this many values, within the two limits on a chunk's rows.
const VALUES_IN_CHUNK: usize = 500_000;
const FEWEST_CHUNK_ROWS: usize = 16;
const MOST_CHUNK_ROWS: usize = 256;

/// What the backgrounds of all latent functions share: how the columns are read, and the anchors.
#[derive(Debug, Clone, Default)]
pub struct LegacyBackground {
    pub encodings: Vec<Encoding>,
    /// The anchors' blended values, one anchor after another.
    pub anchors: Vec<f64>,
    /// The factor r on distances in the kernel.
    pub relevance: f64,
}

/// The coefficients of one latent function's background.
#[derive(Debug, Clone, Default)]
pub struct BackgroundEffect {
    /// A coefficient for each standard score.
    pub linear: Vec<f64>,
    /// A coefficient for each anchor; empty without that part.
    pub smooth: Vec<f64>,
    /// A coefficient for each bend; empty without that part.
    pub bent: Vec<f64>,
    /// The variance that the background's uncertainty adds to a prediction, on average.
    pub variance: f64,
    /// The background's value at each training row.
    pub fitted: Vec<f64>,
}

impl LegacyBackground {
    /// Returns the number of coordinates of an encoded row.
    fn width(&self) -> usize {
        self.encodings.iter().map(Encoding::width).sum()
    }

    /// Returns the anchors as a matrix, with a column for each.
    fn anchors(&self) -> MatRef<'_, f64> {
        MatRef::from_column_major_slice(&self.anchors, self.width(), self.anchors.len() / self.width().max(1))
    }

    /// Returns the distance from each row b of the `blends` to each anchor a, as √(|b|² + |a|² − 2 bᵀa).
    fn distances(&self, blends: &Mat<f64>) -> Mat<f64> {
        let anchors = self.anchors();
        // The matrix starts with the products bᵀa, and is overwritten in place.
        let mut distances = product(blends.as_ref(), anchors);
        let mut row_squares = vec![0.0; blends.nrows()];
        for column in blends.col_iter() {
            row_squares.iter_mut().zip(column.iter()).for_each(|(sum, value)| *sum += value * value);
        }
        for anchor in 0..anchors.ncols() {
            let anchor_square = anchors.col(anchor).squared_norm_l2();
            for (entry, row_square) in distances.col_as_slice_mut(anchor).iter_mut().zip(&row_squares) {
                *entry = (row_square + anchor_square - 2.0 * *entry).max(0.0).sqrt();
            }
        }
        distances
    }

    /// Returns each row's correlation with each anchor. The kernel is the squared exponential, which few anchors
    /// represent best.
    fn correlations(&self, blends: &Mat<f64>) -> Mat<f64> {
        let mut matrix = self.distances(blends);
        for column in 0..matrix.ncols() {
            matrix
                .col_as_slice_mut(column)
                .iter_mut()
                .for_each(|entry| *entry = (-0.5 * (self.relevance * *entry).powi(2)).exp());
        }
        matrix
    }

    /// Evaluates one latent function's background at some `rows` of the `covariates`.
    pub(crate) fn values(
        &self,
        runtime: &Runtime,
        effect: &BackgroundEffect,
        covariates: &Covariates,
        rows: &[u32],
    ) -> Result<Vec<f64>> {
        let chunk_rows = (VALUES_IN_CHUNK / self.width().max(1)).clamp(FEWEST_CHUNK_ROWS, MOST_CHUNK_ROWS);
        runtime.flat_map_chunks(rows.len(), chunk_rows, |range| {
            let EncodedRows { scores, blends } = encode(&self.encodings, covariates, &rows[range.clone()]);
            let mut smooth = if effect.smooth.is_empty() {
                vec![0.0; blends.nrows()]
            } else {
                times(self.correlations(&blends).as_ref(), &effect.smooth)
            };
            if !effect.bent.is_empty() {
                let bent = times(bends(&self.encodings, covariates, &rows[range]).as_ref(), &effect.bent);
                smooth.iter_mut().zip(bent).for_each(|(sum, bent)| *sum += bent);
            }
            times(scores.as_ref(), &effect.linear)
                .iter()
                .zip(smooth)
                .map(|(linear, smooth)| linear + smooth)
                .collect()
        })
    }
}
