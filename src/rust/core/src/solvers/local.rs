//! The posterior covariance of new rows within one block, given the coefficients of the features.
//!
//! Under the approximation of `anchored.rs`, the blocks are independent once those coefficients are known. The
//! covariance that is then left is called *local*. For two pieces (the parts that new rows have in a block; see
//! `pieces.rs`) it is their prior covariance, less what the anchors explain, less what the block's data explain. Joint
//! draws need a square root of it.

use faer::{Mat, MatRef};

use super::anchored::Anchored;
use super::kriging::Kriged;
use super::pieces::Pieces;
use crate::support::dense::{pivoted_factor, product};
use crate::support::runtime::Runtime;
use crate::support::stats::dot;

/// A standard deviation is at least this large, so that the product of two can be a divisor.
const LEAST_SD: f64 = 1e-150;

/// Some pieces of one block, with their posterior.
#[derive(Clone, Copy)]
pub(super) struct KrigedPieces<'a> {
    pub pieces: &'a Pieces,
    pub kriged: &'a Kriged,
}

/// A pivoted Cholesky factor F of a local covariance, which is about FFᵀ.
pub(super) struct LocalFactor {
    /// The pieces that were chosen as pivots, in order.
    pub pivots: Vec<u32>,
    /// F, with a row for each piece and a column for each pivot.
    pub loadings: Mat<f64>,
}

impl Anchored {
    /// The local covariance of the `own` pieces with the `pivots`, which are places among the `other` pieces of the
    /// same block.
    pub(super) fn local_covariance(
        &self,
        runtime: &Runtime,
        own: KrigedPieces,
        other: KrigedPieces,
        pivots: &[u32],
    ) -> Mat<f64> {
        let inner_products = |own: MatRef<f64>, other: MatRef<f64>| {
            let columns =
                Mat::from_fn(other.nrows(), pivots.len(), |row, at| other[(row, pivots[at] as usize)]);
            product(own.transpose(), columns.as_ref())
        };
        let (pieces, others) = (own.pieces, other.pieces);
        let anchors = self.anchors.len;
        let process =
            self.covariance.between(runtime, &pieces.coordinates, &others.coordinates.select(pivots));
        let prior = Mat::from_fn(pieces.rows.len(), pivots.len(), |piece, at| {
            let pivot = pivots[at] as usize;
            let groupings = pieces.block_loadings.iter().zip(&others.block_loadings);
            let same_level = groupings.filter(|(a, b)| a.codes[piece] == b.codes[pivot]);
            let of_levels: f64 = same_level.map(|(a, b)| dot(a.design.row(piece), b.design.row(pivot))).sum();
            pieces.is_home[piece] * others.is_home[pivot] * process[(piece, at)] + of_levels
        });
        prior
            - inner_products(pieces.features.subrows(0, anchors), others.features.subrows(0, anchors))
            - inner_products(
                own.kriged.whitened_covariances.as_ref(),
                other.kriged.whitened_covariances.as_ref(),
            )
    }

    /// Factorises the local covariance of some pieces, less the part GGᵀ that is already drawn. The matrix G is
    /// `earlier_loadings`: it has a row for each piece and a column for each earlier standard normal.
    ///
    /// The factorisation stops at `most_pivots`, or once no piece has more than the `neglected_share` of its whole
    /// posterior variance left.
    pub(super) fn local_factor(
        &self,
        runtime: &Runtime,
        own: KrigedPieces,
        earlier_loadings: MatRef<f64>,
        most_pivots: usize,
        neglected_share: f64,
    ) -> LocalFactor {
        let Kriged { local_variances, shared_loadings, .. } = own.kriged;
        let count = local_variances.len();
        // The pieces are standardised, so that the pivots are chosen by shares of variance and not by its size.
        let sd = |piece: usize| {
            (local_variances[piece] + shared_loadings.col(piece).squared_norm_l2()).sqrt().max(LEAST_SD)
        };
        let sds: Vec<f64> = (0..count).map(sd).collect();
        let open_share = |piece: usize| {
            (local_variances[piece] - earlier_loadings.row(piece).squared_norm_l2()) / sds[piece].powi(2)
        };
        let open_shares = (0..count).map(open_share).collect();
        let standardized_column = |pivot: usize| {
            let column = self.local_covariance(runtime, own, own, &[pivot as u32])
                - product(earlier_loadings, earlier_loadings.subrows(pivot, 1).transpose());
            column.col_as_slice(0).iter().zip(&sds).map(|(entry, sd)| entry / (sd * sds[pivot])).collect()
        };
        let (pivots, factor) = pivoted_factor(open_shares, standardized_column, most_pivots, neglected_share);
        LocalFactor { pivots, loadings: faer::ColRef::from_slice(&sds).as_diagonal() * factor }
    }
}
