//! Posterior draws that are one function: a row gets the same value whichever other rows are drawn with it.
//!
//! A plain draw factorises the covariance of the rows that are asked for, so its values depend on that set of rows.
//! Here the standard normals belong instead to quantities that never change. Within each block, a draw first fixes the
//! effects of the block's own levels. It then fixes what those leave open of the function's values at a given set of
//! rows, the *support*. Any new row takes its conditional mean given both stages, rescaled to have the right variance.
//!
//! Only the local part of a draw is made here, which is the part given the features' coefficients (`local.rs`). A
//! *piece* is the part that a row has in one block (`pieces.rs`).

use faer::{Mat, concat};

use super::anchored::Anchored;
use super::conditioned::Conditioned;
use super::kriging::Kriged;
use super::local::{KrigedPieces, LocalFactor};
use super::pieces::{Located, Pieces};
use crate::support::dense::product;
use crate::support::points::all_rows;
use crate::support::random::Normals;
use crate::support::runtime::{Result, Runtime};

/// The support leaves out detail of less than this share of a row's variance.
const FINEST_DETAIL: f64 = 1e-3;

/// A draw fixes at most this many of the support's values in one block.
const MOST_PIVOTS: usize = 400;

/// A smaller share of a variance counts as rounding error, which a square root would magnify.
const ROUNDING: f64 = 1e-6;

/// Some pieces whose values a draw fixes together, with one standard normal for each pivot.
struct DrawStage {
    pieces: Pieces,
    kriged: Kriged,
    /// The pieces whose values determine those of the rest, as places among the `pieces`.
    pivots: Vec<u32>,
    /// The pivots' loadings on the standard normals of the earlier stages.
    on_earlier: Mat<f64>,
    /// The pivots' loadings on the standard normals of this stage, which form a lower triangle.
    triangle: Mat<f64>,
}

/// The stages that a draw fixes within one block.
pub(super) struct DrawSupport<'a> {
    runtime: &'a Runtime,
    anchored: &'a Anchored,
    stages: Vec<DrawStage>,
}

impl<'a> DrawSupport<'a> {
    /// Prepares the stages for the block of the `target_pieces`, which are pieces of the `targets` that will be drawn.
    /// The stages depend only on that block and on the `support_rows`.
    pub fn new(
        runtime: &'a Runtime,
        anchored: &'a Anchored,
        given: &Conditioned,
        support_rows: &Located,
        targets: &Located,
        target_pieces: &Pieces,
    ) -> Result<Self> {
        let mut support = Self { runtime, anchored, stages: Vec::new() };
        let coefficients = anchored.coefficients_of_levels(target_pieces);
        if !coefficients.rows.is_empty() {
            let kriged = anchored.krige(runtime, given, targets, &coefficients)?;
            let count = coefficients.rows.len();
            support.add_stage(coefficients, kriged, count, ROUNDING);
        }
        let by_block = anchored.by_block(support_rows, &all_rows(support_rows.rows.len()));
        if let Some(in_block) = by_block.into_iter().find(|rows| rows.block == target_pieces.block) {
            let pieces = anchored.pieces(runtime, support_rows, in_block);
            let kriged = anchored.krige(runtime, given, support_rows, &pieces)?;
            support.add_stage(pieces, kriged, MOST_PIVOTS, FINEST_DETAIL);
        }
        Ok(support)
    }

    /// Adds a stage that fixes what the earlier stages leave open of some `pieces`, up to the `neglected_share` of each
    /// one's variance.
    fn add_stage(&mut self, pieces: Pieces, kriged: Kriged, most_pivots: usize, neglected_share: f64) {
        let own = KrigedPieces { pieces: &pieces, kriged: &kriged };
        let earlier = self.loadings(own);
        let LocalFactor { pivots, loadings } =
            self.anchored.local_factor(self.runtime, own, earlier.as_ref(), most_pivots, neglected_share);
        let at_pivots = |all: &Mat<f64>| {
            Mat::from_fn(pivots.len(), all.ncols(), |row, at| all[(pivots[row] as usize, at)])
        };
        let on_earlier = at_pivots(&earlier);
        let triangle = at_pivots(&loadings);
        self.stages.push(DrawStage { pieces, kriged, pivots, on_earlier, triangle });
    }

    /// The loadings of any pieces of the block on the standard normals of all the stages, with a row for each piece.
    /// They continue the stages' Cholesky factor by further rows.
    fn loadings(&self, own: KrigedPieces) -> Mat<f64> {
        let mut loadings = Mat::zeros(own.pieces.rows.len(), 0);
        for DrawStage { pieces, kriged, pivots, on_earlier, triangle } in &self.stages {
            let unexplained =
                self.anchored.local_covariance(self.runtime, own, KrigedPieces { pieces, kriged }, pivots)
                    - product(loadings.as_ref(), on_earlier.transpose());
            let mut on_stage = unexplained.transpose().to_owned();
            triangle.solve_lower_triangular_in_place(&mut on_stage);
            loadings = concat![[loadings, on_stage.transpose().to_owned()]];
        }
        loadings
    }

    /// Draws the local part of some pieces, with a column for each draw.
    ///
    /// The stages miss some detail, so each piece's loadings are scaled up until it has its whole local variance.
    /// Pieces that the support hardly reaches, as in a long forecast, take the missing variance from one more normal,
    /// which they share.
    pub fn deviations(&self, own: KrigedPieces, normals: Normals) -> Mat<f64> {
        let variances = &own.kriged.local_variances;
        let mut loadings = self.loadings(own);
        let mut unreached = Mat::zeros(variances.len(), 1);
        for (at, (mut row, wanted)) in loadings.row_iter_mut().zip(variances).enumerate() {
            let drawn = row.squared_norm_l2().max(ROUNDING * wanted).max(f64::MIN_POSITIVE);
            unreached[(at, 0)] = (wanted * (1.0 - row.squared_norm_l2() / drawn)).sqrt();
            row *= (wanted / drawn).sqrt();
        }
        product(loadings.as_ref(), normals.matrix(loadings.ncols()).as_ref())
            + product(unreached.as_ref(), normals.stream(0).matrix(1).as_ref())
    }
}
