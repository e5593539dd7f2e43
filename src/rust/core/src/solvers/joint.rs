//! The joint posterior of many new rows: draws, and the covariance of weighted sums.

use std::collections::BTreeMap;

use faer::{Mat, MatRef};

use super::anchored::{Anchored, ModelRows};
use super::conditioned::Conditioned;
use super::kriging::{Kriged, Located, Pieces};
use super::support::Support;
use crate::data::Grouping;
use crate::model::budget::EXACT_ROWS;
use crate::support::dense::{outer, pivoted_factor, product};
use crate::support::points::all_rows;
use crate::support::random::Normals;
use crate::support::runtime::{Result, Runtime};
use crate::support::stats::dot;

/// A draw leaves out detail of less than this share of a row's variance, and so has slopes however rough the process.
const FINEST_DETAIL: f64 = 0.01;

pub(super) type KrigedPieces<'a> = (&'a Pieces, &'a Kriged);

/// Each source of a draw's randomness has its own streams of normals.
#[derive(Clone, Copy)]
enum Stream {
    Coefficient,
    Block,
    UnseenLevel,
}

/// Draws of the effects of the levels that are `wanted`, from their prior, at `count` rows with these `loadings`.
fn prior_effects(
    count: usize,
    loadings: &[Grouping],
    wanted: impl Fn(usize, u32) -> bool,
    normals: Normals,
) -> Mat<f64> {
    let mut draws = Mat::zeros(count, normals.draws);
    for (at, grouping) in loadings.iter().enumerate() {
        let mut effects = BTreeMap::new();
        for (row, &code) in grouping.codes.iter().enumerate().filter(|entry| wanted(at, *entry.1)) {
            let loadings = grouping.design.row(row);
            let new = || normals.stream(at as u64).stream(code.into()).matrix(loadings.len());
            let own = effects.entry(code).or_insert_with(new);
            (0..normals.draws).for_each(|draw| draws[(row, draw)] += dot(loadings, own.col_as_slice(draw)));
        }
    }
    draws
}

impl Anchored {
    /// Runs `work` on the kriged pieces of all the rows, block by block.
    fn over_pieces<T: Send>(
        &self,
        runtime: &Runtime,
        given: &Conditioned,
        located: &Located,
        work: impl Fn(usize, &Pieces, &Kriged) -> Result<T> + Sync,
    ) -> Result<Vec<T>> {
        let blocks = self.by_block(located, &all_rows(located.rows.len()));
        let of = |(block, rows): &(usize, Vec<u32>)| {
            let pieces = self.pieces(runtime, located, *block, rows.clone());
            work(*block, &pieces, &self.krige(runtime, given, located, &pieces)?)
        };
        runtime.map_chunks(blocks.len(), 1, |at| of(&blocks[at.start]))?.into_iter().collect()
    }

    /// The covariance of some pieces with the `pivots` among others of their block, given the coefficients.
    pub(super) fn local_covariance(
        &self,
        runtime: &Runtime,
        own: KrigedPieces,
        other: KrigedPieces,
        pivots: &[u32],
    ) -> Mat<f64> {
        let explained = |own: MatRef<f64>, other: MatRef<f64>| {
            let columns =
                Mat::from_fn(other.nrows(), pivots.len(), |row, at| other[(row, pivots[at] as usize)]);
            product(own.transpose(), columns.as_ref())
        };
        let ((pieces, kriged), (others, others_kriged), anchors) = (own, other, self.anchors.len);
        let prior = self.covariance.between(runtime, &pieces.coordinates, &others.coordinates.select(pivots));
        let before_data = Mat::from_fn(pieces.rows.len(), pivots.len(), |piece, at| {
            let pivot = pivots[at] as usize;
            let same =
                pieces.within.iter().zip(&others.within).filter(|(a, b)| a.codes[piece] == b.codes[pivot]);
            let of_levels: f64 = same.map(|(a, b)| dot(a.design.row(piece), b.design.row(pivot))).sum();
            pieces.is_home[piece] * others.is_home[pivot] * prior[(piece, at)] + of_levels
        });
        before_data
            - explained(pieces.features.subrows(0, anchors), others.features.subrows(0, anchors))
            - explained(kriged.white.as_ref(), others_kriged.white.as_ref())
    }

    /// A pivoted Cholesky factor of the pieces' local covariance, to this share of each one's whole variance. It is
    /// that of what their loadings on some `fixed` standard normals leave open.
    pub(super) fn local_factor(
        &self,
        runtime: &Runtime,
        own: KrigedPieces,
        fixed: MatRef<f64>,
        most: usize,
        detail: f64,
    ) -> (Vec<u32>, Mat<f64>) {
        let Kriged { local, shared, .. } = own.1;
        let sd = |piece: usize| (local[piece] + shared.col(piece).squared_norm_l2()).sqrt().max(1e-150);
        let sds: Vec<f64> = (0..local.len()).map(sd).collect();
        let share = |piece: usize| (local[piece] - fixed.row(piece).squared_norm_l2()) / sds[piece].powi(2);
        let shares = (0..local.len()).map(share).collect();
        let correlations = |pivot: usize| {
            let column = self.local_covariance(runtime, own, own, &[pivot as u32])
                - product(fixed, fixed.subrows(pivot, 1).transpose());
            column.col_as_slice(0).iter().zip(&sds).map(|(entry, sd)| entry / (sd * sds[pivot])).collect()
        };
        let (pivots, factor) = pivoted_factor(shares, correlations, most, detail);
        (pivots, faer::ColRef::from_slice(&sds).as_diagonal() * factor)
    }

    /// Joint draws of some `rows` less their means, a column each, without the effects of unseen levels. With a
    /// `support`, a draw is one function: a row gets the same value whichever others are drawn with it.
    pub fn deviations(
        &self,
        runtime: &Runtime,
        given: &Conditioned,
        rows: &ModelRows,
        support: Option<&ModelRows>,
        normals: Normals,
    ) -> Result<Mat<f64>> {
        let of_coefficients = normals.stream(Stream::Coefficient as u64).matrix(self.width());
        let support = support.map(|rows| self.locate(rows));
        let located = &self.locate(rows);
        let parts = self.over_pieces(runtime, given, located, |block, pieces, kriged| {
            let of_block = normals.stream(Stream::Block as u64).stream(block as u64);
            let local = match &support {
                Some(support) => Support::new(runtime, (self, given), support, (located, pieces))?
                    .deviations((pieces, kriged), of_block),
                None => {
                    let nothing = Mat::zeros(pieces.rows.len(), 0);
                    let loadings = self
                        .local_factor(runtime, (pieces, kriged), nothing.as_ref(), EXACT_ROWS, FINEST_DETAIL)
                        .1;
                    product(loadings.as_ref(), of_block.matrix(loadings.ncols()).as_ref())
                }
            };
            Ok((pieces.rows.clone(), local + product(kriged.shared.transpose(), of_coefficients.as_ref())))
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

    /// Draws of the effects of the levels that no training row has. The rows of a level share theirs.
    pub fn unseen_deviations(&self, rows: &ModelRows, normals: Normals) -> Mat<f64> {
        let is_unseen = |grouping: usize, code: u32| self.is_unseen(grouping, code);
        let normals = normals.stream(Stream::UnseenLevel as u64);
        prior_effects(rows.len(), &self.levels.loadings_of(&rows.groupings), is_unseen, normals)
    }

    /// The covariance of weighted sums of some `rows`, which have no groupings. For any of the rows, `shares` gives a
    /// row of weights with a column for each sum.
    pub fn sum_covariance(
        &self,
        runtime: &Runtime,
        given: &Conditioned,
        rows: &ModelRows,
        shares: impl Fn(&[u32]) -> Mat<f64> + Sync,
    ) -> Result<Mat<f64>> {
        assert!(rows.groupings.is_empty(), "sums are those of the population");
        let parts = self.over_pieces(runtime, given, &self.locate(rows), |_, pieces, kriged| {
            let shares = shares(&pieces.rows);
            let explained = |columns: MatRef<f64>| outer(product(columns, shares.as_ref()).transpose());
            let prior =
                self.covariance.times(runtime, &pieces.coordinates, &pieces.coordinates, shares.as_ref())?;
            let local = product(shares.transpose(), prior.as_ref())
                - explained(pieces.features.subrows(0, self.anchors.len))
                - explained(kriged.white.as_ref());
            Ok((local, product(kriged.shared.as_ref(), shares.as_ref())))
        })?;
        let total = parts.into_iter().reduce(|total, part| (total.0 + part.0, total.1 + part.1));
        Ok(total.map_or(Mat::new(), |(local, shared)| local + outer(shared.transpose())))
    }
}
