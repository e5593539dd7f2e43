//! One block of the approximate covariance K = D + ΦSΦᵀ of `anchored.rs`, factorised.
//!
//! With RRᵀ the block of D, the block's rows of the features Φ are held *whitened*, as R⁻¹Φ. Every product with D⁻¹
//! that a posterior needs is a sum over the blocks of products of whitened matrices.
//!
//! The first features stand for levels of random effects. They may number thousands, and a block's rows load on few of
//! them, so a block stores only the columns that it *touches*. In every method, `level_features` is the number of all
//! the features that stand for levels.

use faer::{Mat, MatRef};

use crate::support::cholesky::Cholesky;
use crate::support::dense::{add_outer, product};

/// One block of D with the noise of given data, and the block's rows of the features.
#[derive(Clone)]
pub(super) struct FactoredBlock {
    /// R, with RRᵀ the block of D.
    pub root: Cholesky,
    /// The features of shared levels that the block's rows load on, in increasing order.
    pub touched: Vec<usize>,
    /// R⁻¹Φ, for the touched features and then those of the anchors and the linear mean.
    pub whitened_features: Mat<f64>,
}

impl FactoredBlock {
    /// The column of Φ that each column of `whitened_features` stands for.
    fn feature_numbers(&self, level_features: usize) -> Vec<usize> {
        let others = self.whitened_features.ncols() - self.touched.len();
        self.touched.iter().copied().chain(level_features..level_features + others).collect()
    }

    /// Adds the block's term of ΦᵀD⁻¹Φ to the lower triangle of `gram`.
    pub fn add_gram(&self, level_features: usize, gram: &mut Mat<f64>) {
        let (of_levels, others) = self.whitened_features.as_ref().split_at_col(self.touched.len());
        let corner = gram.submatrix_mut(level_features, level_features, others.ncols(), others.ncols());
        add_outer(corner, others.transpose(), 1.0);
        let products = product(self.whitened_features.transpose(), of_levels);
        let features = self.feature_numbers(level_features);
        for (column, &level) in self.touched.iter().enumerate() {
            (column..features.len()).for_each(|row| gram[(features[row], level)] += products[(row, column)]);
        }
    }

    /// R⁻¹Φ times the `coefficients`, which have a row for every feature of the model.
    pub fn features_times(&self, level_features: usize, coefficients: MatRef<f64>) -> Mat<f64> {
        let features = self.feature_numbers(level_features);
        let used = Mat::from_fn(features.len(), coefficients.ncols(), |row, side| {
            coefficients[(features[row], side)]
        });
        product(self.whitened_features.as_ref(), used.as_ref())
    }

    /// Adds the block's term of ΦᵀD⁻¹B to the `projections`. The `whitened_sides` are R⁻¹ times the block's rows of the
    /// right-hand sides B.
    pub fn add_projections(
        &self,
        level_features: usize,
        whitened_sides: MatRef<f64>,
        projections: &mut Mat<f64>,
    ) {
        let terms = product(self.whitened_features.transpose(), whitened_sides);
        for (row, feature) in self.feature_numbers(level_features).into_iter().enumerate() {
            (0..terms.ncols()).for_each(|side| projections[(feature, side)] += terms[(row, side)]);
        }
    }
}
