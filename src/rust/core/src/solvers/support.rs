//! Draws that are one function: a row gets the same value whichever other rows are drawn with it.
//!
//! A draw first fixes the coefficients of a block's levels, and then what those leave open of the values at some rows,
//! the *support*. Every piece follows from both.

use faer::{Mat, concat};

use super::anchored::Anchored;
use super::conditioned::Conditioned;
use super::joint::KrigedPieces;
use super::kriging::{Kriged, Located, Pieces};
use crate::support::dense::product;
use crate::support::points::all_rows;
use crate::support::random::Normals;
use crate::support::runtime::{Result, Runtime};

/// The support leaves out detail of less than this share of a row's variance, and has at most so many values in a block.
const FINEST_DETAIL: f64 = 1e-3;
const MOST_PIVOTS: usize = 400;

/// A smaller share of a variance is rounding error, which a root would magnify.
const ROUNDING: f64 = 1e-6;

/// Some pieces whose values a draw fixes.
struct DrawStage {
    pieces: Pieces,
    kriged: Kriged,
    /// Those of the pieces that determine the rest.
    pivots: Vec<u32>,
    /// The pivots' loadings on the standard normals of the earlier stages, and on their own.
    on_earlier: Mat<f64>,
    triangle: Mat<f64>,
}

/// What a draw fixes within one block.
pub(super) struct Support<'a> {
    runtime: &'a Runtime,
    anchored: &'a Anchored,
    stages: Vec<DrawStage>,
}

impl<'a> Support<'a> {
    /// That of the support's `rows` in the block of some pieces, which are those of the `located` rows.
    pub fn new(
        runtime: &'a Runtime,
        (anchored, given): (&'a Anchored, &Conditioned),
        rows: &Located,
        (located, of_block): (&Located, &Pieces),
    ) -> Result<Self> {
        let mut support = Self { runtime, anchored, stages: Vec::new() };
        let coefficients = anchored.coefficients_of_levels(of_block);
        if !coefficients.rows.is_empty() {
            let kriged = anchored.krige(runtime, given, located, &coefficients)?;
            let count = coefficients.rows.len();
            support.fix(coefficients, kriged, count, ROUNDING);
        }
        let by_block = anchored.by_block(rows, &all_rows(rows.rows.len()));
        if let Some((block, own)) = by_block.into_iter().find(|own| own.0 == of_block.block) {
            let pieces = anchored.pieces(runtime, rows, block, own);
            let kriged = anchored.krige(runtime, given, rows, &pieces)?;
            support.fix(pieces, kriged, MOST_PIVOTS, FINEST_DETAIL);
        }
        Ok(support)
    }

    /// Adds a stage of at `most` so many pivots, which leaves out this share of `detail`.
    fn fix(&mut self, pieces: Pieces, kriged: Kriged, most: usize, detail: f64) {
        let own = (&pieces, &kriged);
        let earlier = self.loadings(own);
        let (pivots, factor) = self.anchored.local_factor(self.runtime, own, earlier.as_ref(), most, detail);
        let at_pivots = |all: &Mat<f64>| {
            Mat::from_fn(pivots.len(), all.ncols(), |row, at| all[(pivots[row] as usize, at)])
        };
        let (on_earlier, triangle) = (at_pivots(&earlier), at_pivots(&factor));
        self.stages.push(DrawStage { pieces, kriged, pivots, on_earlier, triangle });
    }

    /// A row for each piece, with its loadings on the standard normals of all the stages.
    fn loadings(&self, own: KrigedPieces) -> Mat<f64> {
        let mut loadings = Mat::zeros(own.0.rows.len(), 0);
        for DrawStage { pieces, kriged, pivots, on_earlier, triangle } in &self.stages {
            let open = self.anchored.local_covariance(self.runtime, own, (pieces, kriged), pivots)
                - product(loadings.as_ref(), on_earlier.transpose());
            let mut on_stage = open.transpose().to_owned();
            triangle.solve_lower_triangular_in_place(&mut on_stage);
            loadings = concat![[loadings, on_stage.transpose().to_owned()]];
        }
        loadings
    }

    /// Draws of some pieces, given the features' coefficients. The detail that they still lack is made up by scaling, so
    /// that each has its variance. Pieces beyond the support's reach, as in a long forecast, share one more normal.
    pub fn deviations(&self, own: KrigedPieces, normals: Normals) -> Mat<f64> {
        let (mut loadings, mut unreached) = (self.loadings(own), Mat::zeros(own.1.local.len(), 1));
        for (at, (mut row, wanted)) in loadings.row_iter_mut().zip(&own.1.local).enumerate() {
            let drawn = row.squared_norm_l2().max(ROUNDING * wanted).max(f64::MIN_POSITIVE);
            unreached[(at, 0)] = (wanted * (1.0 - row.squared_norm_l2() / drawn)).sqrt();
            row *= (wanted / drawn).sqrt();
        }
        product(loadings.as_ref(), normals.matrix(loadings.ncols()).as_ref())
            + product(unreached.as_ref(), normals.stream(0).matrix(1).as_ref())
    }
}
