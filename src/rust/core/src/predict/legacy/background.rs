//! The background: a linear function of many columns, a gentle bend in each, and a sum of kernels on a few anchor rows.

use faer::{Mat, MatRef};

use super::encoding::{Encoding, bends, encode};
use crate::data::Covariates;
use crate::support::dense::{product, times};
use crate::support::runtime::{Result, Runtime};

/// How the columns are read, and the anchors.
#[derive(Debug, Clone, Default)]
pub struct LegacyBackground {
    pub encodings: Vec<Encoding>,
    /// The blended values, an anchor after another.
    pub anchors: Vec<f64>,
    /// Turns a distance into the kernel's argument.
    pub relevance: f64,
}

/// One latent function's background.
#[derive(Debug, Clone, Default)]
pub struct BackgroundEffect {
    /// A coefficient for each standard score, and one for each anchor.
    pub linear: Vec<f64>,
    pub smooth: Vec<f64>,
    /// One for each of the columns' bends, or none.
    pub bent: Vec<f64>,
    /// What its uncertainty adds to a prediction's variance, on average.
    pub variance: f64,
    /// Its value at each training row.
    pub fitted: Vec<f64>,
}

impl LegacyBackground {
    fn width(&self) -> usize {
        self.encodings.iter().map(Encoding::width).sum()
    }

    fn anchors(&self) -> MatRef<'_, f64> {
        MatRef::from_column_major_slice(&self.anchors, self.width(), self.anchors.len() / self.width().max(1))
    }

    fn distances(&self, blends: &Mat<f64>) -> Mat<f64> {
        let (anchors, mut distances) = (self.anchors(), product(blends.as_ref(), self.anchors()));
        let mut own = vec![0.0; blends.nrows()];
        blends.col_iter().for_each(|column| {
            own.iter_mut().zip(column.iter()).for_each(|(sum, value)| *sum += value * value)
        });
        for anchor in 0..anchors.ncols() {
            let size = anchors.col(anchor).squared_norm_l2();
            distances
                .col_as_slice_mut(anchor)
                .iter_mut()
                .zip(&own)
                .for_each(|(entry, own)| *entry = (own + size - 2.0 * *entry).max(0.0).sqrt());
        }
        distances
    }

    /// The squared exponential, which few anchors represent best.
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

    pub(crate) fn values(
        &self,
        runtime: &Runtime,
        effect: &BackgroundEffect,
        covariates: &Covariates,
        rows: &[u32],
    ) -> Result<Vec<f64>> {
        runtime.flat_map_chunks(rows.len(), (500_000 / self.width().max(1)).clamp(16, 256), |range| {
            let [scores, blends] = encode(&self.encodings, covariates, &rows[range.clone()]);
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
