//! The joint posterior of many new rows: draws of them, and the covariance of their weighted sums.
//!
//! Under the approximation of `anchored.rs`, a new row's deviation from its posterior mean has two independent parts.
//! The *shared* part comes from the uncertainty of the features' coefficients, and is a linear function of standard
//! normals that all the blocks have in common. The *local* part is independent from block to block (`local.rs`). So
//! both results are put together block by block, from the rows' pieces (`pieces.rs`), and the covariance matrix of all
//! the new rows is never formed.

use std::collections::BTreeMap;

use faer::{Mat, MatRef};

use super::anchored::{Anchored, ModelRows};
use super::conditioned::Conditioned;
use super::draw_support::DrawSupport;
use super::local::KrigedPieces;
use super::pieces::{BlockRows, Located};
use crate::data::Grouping;
use crate::model::budget::EXACT_ROWS;
use crate::support::dense::{outer, product};
use crate::support::points::all_rows;
use crate::support::random::Normals;
use crate::support::runtime::{Result, Runtime};
use crate::support::stats::dot;

/// A draw leaves out detail of less than this share of a row's variance. A draw at closely spaced rows therefore lacks
/// the finest roughness of the process.
const FINEST_DETAIL: f64 = 0.01;

/// Each source of a draw's randomness has its own streams of normals.
#[derive(Clone, Copy)]
enum Stream {
    Coefficient,
    Block,
    UnseenLevel,
}

/// The two parts of the uncertainty of some weighted sums. Each part adds up over the blocks.
struct SumUncertainty {
    local_covariance: Mat<f64>,
    /// The loadings on the standard normals that all blocks share, with a column for each sum.
    shared_loadings: Mat<f64>,
}

/// Draws the random effects at `count` rows with these `loadings` from their prior, with a column for each draw. A
/// level counts only if it is `wanted`, by the number of its grouping and its code. Each level has its own stream of
/// normals, so its draws do not depend on the other rows.
fn prior_effects(
    count: usize,
    loadings: &[Grouping],
    wanted: impl Fn(usize, u32) -> bool,
    normals: Normals,
) -> Mat<f64> {
    let mut draws = Mat::zeros(count, normals.draws);
    for (at, grouping) in loadings.iter().enumerate() {
        let mut effects = BTreeMap::new();
        for (row, &code) in grouping.codes.iter().enumerate().filter(|&(_, &code)| wanted(at, code)) {
            let loadings = grouping.design.row(row);
            let draw_level = || normals.stream(at as u64).stream(code.into()).matrix(loadings.len());
            let effect = effects.entry(code).or_insert_with(draw_level);
            (0..normals.draws)
                .for_each(|draw| draws[(row, draw)] += dot(loadings, effect.col_as_slice(draw)));
        }
    }
    draws
}

impl Anchored {
    /// Runs `work` in parallel on each block that some of the `located` rows have a piece in.
    fn over_pieces<T: Send>(
        &self,
        runtime: &Runtime,
        given: &Conditioned,
        located: &Located,
        work: impl Fn(KrigedPieces) -> Result<T> + Sync,
    ) -> Result<Vec<T>> {
        let blocks = self.by_block(located, &all_rows(located.rows.len()));
        let of_block = |rows: &BlockRows| {
            let pieces = self.pieces(runtime, located, rows.clone());
            let kriged = self.krige(runtime, given, located, &pieces)?;
            work(KrigedPieces { pieces: &pieces, kriged: &kriged })
        };
        runtime.map_chunks(blocks.len(), 1, |at| of_block(&blocks[at.start]))?.into_iter().collect()
    }

    /// Joint draws of some `rows` less their posterior means, with a column for each draw. The effects of levels that
    /// no training row has are left to [`Self::unseen_deviations`].
    ///
    /// With `support` rows, a draw is one function: a row gets the same value whichever other rows are drawn with it.
    pub fn deviations(
        &self,
        runtime: &Runtime,
        given: &Conditioned,
        rows: &ModelRows,
        support: Option<&ModelRows>,
        normals: Normals,
    ) -> Result<Mat<f64>> {
        let shared_normals = normals.stream(Stream::Coefficient as u64).matrix(self.feature_count());
        let support = support.map(|rows| self.locate(rows));
        let located = &self.locate(rows);
        let parts = self.over_pieces(runtime, given, located, |own| {
            let KrigedPieces { pieces, kriged } = own;
            let local_normals = normals.stream(Stream::Block as u64).stream(pieces.block as u64);
            let local = match &support {
                Some(support) => DrawSupport::new(runtime, self, given, support, located, pieces)?
                    .deviations(own, local_normals),
                None => {
                    let nothing_drawn = Mat::zeros(pieces.rows.len(), 0);
                    let loadings = self
                        .local_factor(runtime, own, nothing_drawn.as_ref(), EXACT_ROWS, FINEST_DETAIL)
                        .loadings;
                    product(loadings.as_ref(), local_normals.matrix(loadings.ncols()).as_ref())
                }
            };
            let shared = product(kriged.shared_loadings.transpose(), shared_normals.as_ref());
            Ok((pieces.rows.clone(), local + shared))
        })?;
        let mut draws = Mat::zeros(rows.len(), normals.draws);
        for (places, part) in parts {
            for draw in 0..normals.draws {
                let values = places.iter().zip(part.col_as_slice(draw));
                values.for_each(|(&row, value)| draws[(row as usize, draw)] += value);
            }
        }
        Ok(draws)
    }

    /// Draws of the effects of the levels that no training row has, with a column for each draw. The rows of one level
    /// share its effect.
    pub fn unseen_deviations(&self, rows: &ModelRows, normals: Normals) -> Mat<f64> {
        let is_unseen = |grouping: usize, code: u32| self.is_unseen(grouping, code);
        let normals = normals.stream(Stream::UnseenLevel as u64);
        prior_effects(rows.len(), &self.levels.loadings_of(&rows.groupings), is_unseen, normals)
    }

    /// The posterior covariance of some weighted sums of the function over `rows` that have no groupings. Given the
    /// numbers of any of those rows, `weights_of` returns their weights, with a column for each sum.
    pub fn sum_covariance(
        &self,
        runtime: &Runtime,
        given: &Conditioned,
        rows: &ModelRows,
        weights_of: impl Fn(&[u32]) -> Mat<f64> + Sync,
    ) -> Result<Mat<f64>> {
        assert!(rows.groupings.is_empty(), "sums are those of the population");
        let parts =
            self.over_pieces(runtime, given, &self.locate(rows), |KrigedPieces { pieces, kriged }| {
                let weights = weights_of(&pieces.rows);
                let explained = |columns: MatRef<f64>| outer(product(columns, weights.as_ref()).transpose());
                let prior = self.covariance.times(
                    runtime,
                    &pieces.coordinates,
                    &pieces.coordinates,
                    weights.as_ref(),
                )?;
                let local_covariance = product(weights.transpose(), prior.as_ref())
                    - explained(pieces.features.subrows(0, self.anchors.len))
                    - explained(kriged.whitened_covariances.as_ref());
                let shared_loadings = product(kriged.shared_loadings.as_ref(), weights.as_ref());
                Ok(SumUncertainty { local_covariance, shared_loadings })
            })?;
        let total = parts.into_iter().reduce(|total, part| SumUncertainty {
            local_covariance: total.local_covariance + part.local_covariance,
            shared_loadings: total.shared_loadings + part.shared_loadings,
        });
        Ok(total
            .map_or(Mat::new(), |total| total.local_covariance + outer(total.shared_loadings.transpose())))
    }
}
