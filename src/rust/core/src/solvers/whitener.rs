//! Whitening: a matrix W with WKWᵀ = I, which takes dependent rows to independent ones of unit variance. Beside a
//! `gp()` term, the search for covariates makes its tests on whitened rows.
//!
//! K = D + ΦΦᵀ is the approximate covariance of `anchored.rs`, with D block diagonal and Φ the features. The model must
//! have no linear mean, since only the other features' coefficients have unit variance.
//!
//! Let D = RRᵀ, Ψ = R⁻¹Φ and I + ΨᵀΨ = LLᵀ. Then K = RGGᵀRᵀ for G = I + Ψ(L + I)⁻¹Ψᵀ, as in Andrews's (1968)
//! square-root filter. The inverse of G is I - Ψ(L + I)⁻ᵀL⁻¹Ψᵀ, and W = G⁻¹R⁻¹.

use faer::{Mat, MatRef};

use super::anchored::Anchored;
use super::conditioned::Conditioned;
use super::factored::FactoredBlock;
use crate::support::cholesky::Cholesky;
use crate::support::runtime::{Result, Runtime};

/// The factors from which products with W and W⁻ᵀ are computed.
pub(crate) struct Whitener {
    /// Each block's rows, with its R and its rows of Ψ.
    blocks: Vec<(Vec<u32>, FactoredBlock)>,
    /// The number of features that stand for levels of random effects.
    level_features: usize,
    /// L
    precision_root: Cholesky,
    /// L + I
    root_plus_identity: Mat<f64>,
}

impl Anchored {
    /// The whitener for the covariance of the `given` data, whose noise is part of K.
    pub fn whitener(&self, runtime: &Runtime, given: &Conditioned) -> Result<Whitener> {
        assert!(self.rows.design.dim() == 0, "the mean's coefficients have no unit variance");
        let blocks =
            self.each_block(runtime, given, |at, block| Ok((self.cells.members[at].clone(), block.clone())))?;
        let root_plus_identity =
            given.precision_root.lower() + Mat::<f64>::identity(self.feature_count(), self.feature_count());
        Ok(Whitener {
            blocks,
            level_features: self.levels.feature_count,
            precision_root: given.precision_root.clone(),
            root_plus_identity,
        })
    }
}

impl Whitener {
    /// W times some `columns`.
    pub fn whiten(&self, columns: MatRef<f64>) -> Mat<f64> {
        let parts = self.by_blocks(columns, |block, of_block| block.root.solve(of_block));
        let mut coefficients = self.precision_root.solve(self.projections(&parts));
        self.root_plus_identity.transpose().solve_upper_triangular_in_place(&mut coefficients);
        self.joined(parts, (-coefficients).as_ref())
    }

    /// W⁻ᵀ times some `scores`. The results have the same inner products with whitened columns as the scores have with
    /// plain ones.
    pub fn whiten_scores(&self, scores: MatRef<f64>) -> Mat<f64> {
        let parts = self.by_blocks(scores, |block, of_block| block.root.transposed_times(of_block.as_ref()));
        let mut coefficients = self.projections(&parts);
        self.root_plus_identity.transpose().solve_upper_triangular_in_place(&mut coefficients);
        self.joined(parts, coefficients.as_ref())
    }

    /// A variance for each row, such that their product is the determinant of K. It is the row's variance in D given
    /// the earlier rows of its block, times an equal share of the determinant of LLᵀ.
    pub fn variances(&self) -> Vec<f64> {
        let mut variances = vec![0.0; self.len()];
        let share = (self.precision_root.log_determinant() / self.len() as f64).exp();
        for (rows, block) in &self.blocks {
            for (at, &row) in rows.iter().enumerate() {
                variances[row as usize] = share * block.root.pivot(at).powi(2);
            }
        }
        variances
    }

    fn len(&self) -> usize {
        self.blocks.iter().map(|(rows, _)| rows.len()).sum()
    }

    /// Runs `work` on each block and its rows of the matrix `all`.
    fn by_blocks(
        &self,
        all: MatRef<f64>,
        work: impl Fn(&FactoredBlock, Mat<f64>) -> Mat<f64>,
    ) -> Vec<Mat<f64>> {
        let of_block =
            |rows: &[u32]| Mat::from_fn(rows.len(), all.ncols(), |at, side| all[(rows[at] as usize, side)]);
        self.blocks.iter().map(|(rows, block)| work(block, of_block(rows))).collect()
    }

    /// Ψᵀ times the blocks' `parts`.
    fn projections(&self, parts: &[Mat<f64>]) -> Mat<f64> {
        let mut projections = Mat::zeros(self.precision_root.size(), parts[0].ncols());
        for ((_, block), part) in self.blocks.iter().zip(parts) {
            block.add_projections(self.level_features, part.as_ref(), &mut projections);
        }
        projections
    }

    /// The blocks' `parts` plus Ψ times some `coefficients`, as one matrix in the order of the rows.
    fn joined(&self, parts: Vec<Mat<f64>>, coefficients: MatRef<f64>) -> Mat<f64> {
        let mut all = Mat::zeros(self.len(), coefficients.ncols());
        for ((rows, block), part) in self.blocks.iter().zip(parts) {
            let of_block = part + block.features_times(self.level_features, coefficients);
            for side in 0..of_block.ncols() {
                rows.iter()
                    .zip(of_block.col_as_slice(side))
                    .for_each(|(&row, &value)| all[(row as usize, side)] = value);
            }
        }
        all
    }
}
