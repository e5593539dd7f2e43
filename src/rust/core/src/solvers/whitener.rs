//! A square root of the anchored covariance, which takes dependent rows to independent ones of unit variance.
//!
//! With D = RRᵀ, Ψ = R⁻¹Φ and I + ΨᵀΨ = LLᵀ, the covariance is K = RGGᵀRᵀ for G = I + Ψ(L + I)⁻¹Ψᵀ, as in Andrews's (1968)
//! square-root filter. Then G⁻¹ = I - Ψ(L + I)⁻ᵀL⁻¹Ψᵀ, and W = G⁻¹R⁻¹ whitens. The model must have no linear mean.

use faer::{Mat, MatRef};

use super::anchored::Anchored;
use super::conditioned::{Conditioned, Factored};
use crate::support::cholesky::Cholesky;
use crate::support::runtime::{Result, Runtime};

pub(crate) struct Whitener {
    /// Each with its rows.
    blocks: Vec<(Vec<u32>, Factored)>,
    /// The number of features that are shared levels.
    levels: usize,
    /// L, and L + I.
    inner: Cholesky,
    raised: Mat<f64>,
}

impl Anchored {
    pub fn whitener(&self, runtime: &Runtime, given: &Conditioned) -> Result<Whitener> {
        assert!(self.rows.design.dim() == 0, "the mean's coefficients have no unit variance");
        let blocks =
            self.each_block(runtime, given, |at, block| Ok((self.cells.members[at].clone(), block.clone())))?;
        let raised = given.inner.lower() + Mat::<f64>::identity(self.width(), self.width());
        Ok(Whitener { blocks, levels: self.levels.features, inner: given.inner.clone(), raised })
    }
}

impl Whitener {
    /// W times some `columns`.
    pub fn whiten(&self, columns: MatRef<f64>) -> Mat<f64> {
        let parts = self.by_blocks(columns, |block, own| block.root.solve(own));
        let mut coefficients = self.inner.solve(self.pulls(&parts));
        self.raised.transpose().solve_upper_triangular_in_place(&mut coefficients);
        self.joined(parts, (-coefficients).as_ref())
    }

    /// W⁻ᵀ times some `scores`. They then have the same products with whitened columns as they had with the plain ones.
    pub fn whiten_scores(&self, scores: MatRef<f64>) -> Mat<f64> {
        let parts = self.by_blocks(scores, |block, own| block.root.transposed_times(own.as_ref()));
        let mut coefficients = self.pulls(&parts);
        self.raised.transpose().solve_upper_triangular_in_place(&mut coefficients);
        self.joined(parts, coefficients.as_ref())
    }

    /// Each row's factor in the determinant of K: its variance within its block, times an equal share of the rest.
    pub fn variances(&self) -> Vec<f64> {
        let mut variances = vec![0.0; self.len()];
        let share = (self.inner.log_determinant() / self.len() as f64).exp();
        for (rows, block) in &self.blocks {
            for (at, &row) in rows.iter().enumerate() {
                variances[row as usize] = share * block.root.pivot(at).powi(2);
            }
        }
        variances
    }

    fn len(&self) -> usize {
        self.blocks.iter().map(|block| block.0.len()).sum()
    }

    fn by_blocks(&self, all: MatRef<f64>, work: impl Fn(&Factored, Mat<f64>) -> Mat<f64>) -> Vec<Mat<f64>> {
        let own =
            |rows: &[u32]| Mat::from_fn(rows.len(), all.ncols(), |at, side| all[(rows[at] as usize, side)]);
        self.blocks.iter().map(|(rows, block)| work(block, own(rows))).collect()
    }

    /// Ψᵀ times the blocks' `parts`.
    fn pulls(&self, parts: &[Mat<f64>]) -> Mat<f64> {
        let mut pulls = Mat::zeros(self.inner.size(), parts[0].ncols());
        for ((_, block), part) in self.blocks.iter().zip(parts) {
            block.add_pulls(self.levels, part.as_ref(), &mut pulls);
        }
        pulls
    }

    /// The blocks' `parts` plus Ψ times some `coefficients`, in the order of the rows.
    fn joined(&self, parts: Vec<Mat<f64>>, coefficients: MatRef<f64>) -> Mat<f64> {
        let mut all = Mat::zeros(self.len(), coefficients.ncols());
        for ((rows, block), part) in self.blocks.iter().zip(parts) {
            let own = part + block.explained(self.levels, coefficients);
            for side in 0..own.ncols() {
                rows.iter()
                    .zip(own.col_as_slice(side))
                    .for_each(|(&row, &value)| all[(row as usize, side)] = value);
            }
        }
        all
    }
}
