//! Kriging: the posterior mean and variance at new rows, under the approximate covariance K = D + ΦSΦᵀ of
//! `anchored.rs`. What is predicted is the sum of the process, the linear mean and the effects of the levels that
//! training rows have.
//!
//! A new row is a sum of *pieces*, one in each block that it depends on (`pieces.rs`). Let a piece have the features φ
//! and, given the features' coefficients, the variance v and the covariances c with its block's rows. Let b be the
//! posterior mean of the coefficients, LLᵀ their precision, and α = K⁻¹y. The piece then has
//!
//! - the mean φᵀb + cᵀα;
//! - the *local* variance v - cᵀD⁻¹c, which is independent of the other blocks;
//! - the *shared* loadings L⁻¹(φ - ΦᵀD⁻¹c) on standard normals that all blocks have in common.
//!
//! A row's variance is the sum of its pieces' local variances, plus the squared length of the sum of their shared
//! loadings.

use faer::Mat;

use super::anchored::{Anchored, ModelRows};
use super::conditioned::Conditioned;
use super::levels::Home;
use super::pieces::{Located, Pieces};
use crate::data::{Estimate, Grouping, pick};
use crate::model::budget::BLOCK_ROWS;
use crate::support::dense::{as_column, product, times};
use crate::support::points::all_rows;
use crate::support::runtime::{Result, Runtime};
use crate::support::stats::dot;

/// The posterior of some pieces of one block. The matrices have a column for each piece.
pub(super) struct Kriged {
    means: Vec<f64>,
    /// R⁻¹c, where RRᵀ is the block of D. A column's sum of squares is the variance that the block's data explain.
    pub whitened_covariances: Mat<f64>,
    /// The variance that is left once the features' coefficients are known.
    pub local_variances: Vec<f64>,
    /// L⁻¹(φ - ΦᵀD⁻¹c), with a row for each feature.
    pub shared_loadings: Mat<f64>,
}

impl Anchored {
    /// Conditions some `pieces` of the `located` rows on the data.
    pub(super) fn krige(
        &self,
        runtime: &Runtime,
        given: &Conditioned,
        located: &Located,
        pieces: &Pieces,
    ) -> Result<Kriged> {
        let block = self.factored(runtime, given, pieces.block)?;
        let whitened_covariances = block.root.solve(pieces.covariances.clone());
        let mut shared_loadings =
            given.shared_loadings(&block, whitened_covariances.as_ref(), Some(pieces.features.as_ref()));
        let mut means = times(pieces.features.transpose(), &given.coefficients[self.levels.feature_count..]);
        let block_alpha = pick(&given.alpha, &self.cells.members[pieces.block]);
        let local_means = times(pieces.covariances.transpose(), &block_alpha);
        for (piece, &row) in pieces.rows.iter().enumerate() {
            means[piece] += local_means[piece];
            // The levels that are features count once for a row, in the piece of its home block.
            for (home, loadings) in self.levels.of_row(&located.loadings, row) {
                if let (Home::Feature(first), true) = (home, pieces.is_home[piece] > 0.0) {
                    means[piece] += dot(loadings, &given.coefficients[first..first + loadings.len()]);
                    let mut column = shared_loadings.subcols_mut(piece, 1);
                    column +=
                        product(given.level_columns.subcols(first, loadings.len()), as_column(loadings));
                }
            }
        }
        let unexplained =
            |(prior, whitened): (&f64, faer::ColRef<f64>)| (prior - whitened.squared_norm_l2()).max(0.0);
        let local_variances =
            pieces.variances.iter().zip(whitened_covariances.col_iter()).map(unexplained).collect();
        Ok(Kriged { means, whitened_covariances, local_variances, shared_loadings })
    }

    /// The mean and variance at each of the `rows`, under each of the `given` posteriors. The effects of levels that no
    /// training row has are left to [`Self::unseen_variances`].
    pub fn beliefs(
        &self,
        runtime: &Runtime,
        given: &[Conditioned],
        rows: &ModelRows,
    ) -> Result<Vec<Vec<Estimate>>> {
        let located = self.locate(rows);
        // The rows of a batch have one home block, whose matrices then serve them all.
        let mut order = all_rows(rows.len());
        order.sort_by_key(|&row| located.homes[row as usize]);
        let batches: Vec<&[u32]> = order
            .chunk_by(|&a, &b| located.homes[a as usize] == located.homes[b as usize])
            .flat_map(|of_block| of_block.chunks(BLOCK_ROWS))
            .collect();
        let found = runtime.map_chunks(batches.len(), 1, |at| {
            self.beliefs_of_batch(runtime, given, &located, batches[at.start])
        })?;
        let mut beliefs = vec![vec![Estimate::default(); rows.len()]; given.len()];
        for (batch, found) in batches.into_iter().zip(found) {
            for (beliefs, found) in beliefs.iter_mut().zip(found?) {
                batch.iter().zip(found).for_each(|(&row, belief)| beliefs[row as usize] = belief);
            }
        }
        Ok(beliefs)
    }

    /// [`Self::beliefs`] for one `batch` of the `located` rows, which must be in increasing order.
    fn beliefs_of_batch(
        &self,
        runtime: &Runtime,
        given: &[Conditioned],
        located: &Located,
        batch: &[u32],
    ) -> Result<Vec<Vec<Estimate>>> {
        let of_block = |rows| self.pieces(runtime, located, rows);
        let pieces_by_block: Vec<Pieces> = self.by_block(located, batch).into_iter().map(of_block).collect();
        let of_posterior = |given: &Conditioned| {
            let mut beliefs = vec![Estimate::default(); batch.len()];
            let mut shared = Mat::<f64>::zeros(self.feature_count(), batch.len());
            for pieces in &pieces_by_block {
                let kriged = self.krige(runtime, given, located, pieces)?;
                for (piece, row) in pieces.rows.iter().enumerate() {
                    let place = batch.partition_point(|other| other < row);
                    beliefs[place].value += kriged.means[piece];
                    beliefs[place].variance += kriged.local_variances[piece];
                    let mut sum = shared.col_mut(place);
                    sum += kriged.shared_loadings.col(piece);
                }
            }
            beliefs
                .iter_mut()
                .zip(shared.col_iter())
                .for_each(|(belief, sum)| belief.variance += sum.squared_norm_l2());
            Ok(beliefs)
        };
        given.iter().map(of_posterior).collect()
    }

    /// The prior variance of each row's effects for levels that no training row has; empty without `groupings`.
    pub fn unseen_variances(&self, groupings: &[Grouping]) -> Vec<f64> {
        let loadings = self.levels.loadings_of(groupings);
        let of_row = |row: u32| {
            let unseen = self.levels.of_row(&loadings, row).filter(|&(home, _)| home == Home::Unseen);
            unseen.map(|(_, own)| dot(own, own)).sum()
        };
        (0..groupings.first().map_or(0, |own| own.codes.len() as u32)).map(of_row).collect()
    }

    /// Whether no training row has this level of a `grouping`.
    pub fn is_unseen(&self, grouping: usize, code: u32) -> bool {
        self.levels.home(grouping, code) == Home::Unseen
    }

    /// The part of the posterior mean that the features carry: the linear mean, the anchors and the shared levels. It
    /// needs no block, and so is cheap for any number of `rows`.
    pub fn trend(&self, runtime: &Runtime, given: &Conditioned, rows: &ModelRows) -> Result<Vec<f64>> {
        let of_anchors = &given.coefficients[self.levels.feature_count..self.first_mean_feature()];
        let sums = self.anchors.sums(runtime, &rows.coordinates, of_anchors)?;
        let loadings = self.levels.loadings_of(&rows.groupings);
        let of_level = |(home, own): (Home, &[f64])| match home {
            Home::Feature(first) => dot(own, &given.coefficients[first..first + own.len()]),
            _ => 0.0,
        };
        let of_row = |row: usize| {
            let effects: f64 = self.levels.of_row(&loadings, row as u32).map(of_level).sum();
            sums[(row, 0)] + dot(rows.design.row(row), self.beta(given)) + effects
        };
        Ok((0..rows.len()).map(of_row).collect())
    }
}
