//! The joint posterior of many new rows: draws, and the covariance of weighted sums.

use std::collections::BTreeMap;

use faer::{Mat, MatRef};

use super::anchored::{Anchored, ModelRows};
use super::conditioned::Conditioned;
use super::kriging::{Kriged, Located, Pieces};
use super::levels::Home;
use crate::model::budget::EXACT_ROWS;
use crate::support::dense::{outer, pivoted_factor, product};
use crate::support::points::all_rows;
use crate::support::random::Normals;
use crate::support::runtime::{Result, Runtime};
use crate::support::stats::dot;

/// A draw leaves out detail of less than this share of a row's variance, and so has slopes however rough the process.
const FINEST_DETAIL: f64 = 0.01;

/// Each source of a draw's randomness has its own streams of normals.
#[derive(Clone, Copy)]
enum Stream {
    Coefficient,
    Block,
    UnseenLevel,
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

    /// The pieces' covariance with one of them, given the coefficients.
    fn local_column(&self, runtime: &Runtime, pieces: &Pieces, kriged: &Kriged, pivot: usize) -> Vec<f64> {
        let with_pivot = |columns: MatRef<f64>| product(columns.transpose(), columns.subcols(pivot, 1));
        let prior = self.covariance.between(
            runtime,
            &pieces.coordinates,
            &pieces.coordinates.select(&[pivot as u32]),
        );
        let explained =
            with_pivot(pieces.features.subrows(0, self.anchors.len)) + with_pivot(kriged.white.as_ref());
        let entry = |piece: usize| {
            let same = pieces.within.iter().filter(|own| own.codes[piece] == own.codes[pivot]);
            let of_levels: f64 = same.map(|own| dot(own.design.row(piece), own.design.row(pivot))).sum();
            pieces.is_home[piece] * pieces.is_home[pivot] * prior[(piece, 0)] + of_levels
                - explained[(piece, 0)]
        };
        (0..pieces.rows.len()).map(entry).collect()
    }

    /// Joint draws of some `rows` less their means, a column each, without the effects of unseen levels.
    pub fn deviations(
        &self,
        runtime: &Runtime,
        given: &Conditioned,
        rows: &ModelRows,
        normals: Normals,
    ) -> Result<Mat<f64>> {
        let of_coefficients = normals.stream(Stream::Coefficient as u64).matrix(self.width());
        let parts = self.over_pieces(runtime, given, &self.locate(rows), |block, pieces, kriged| {
            let count = pieces.rows.len();
            let sd = |piece: usize| (kriged.local[piece] + kriged.shared.col(piece).squared_norm_l2()).sqrt();
            let sds: Vec<f64> = (0..count).map(|piece| sd(piece).max(1e-150)).collect();
            let shares = (0..count).map(|piece| kriged.local[piece] / sds[piece].powi(2)).collect();
            let correlations = |pivot: usize| {
                let column = self.local_column(runtime, pieces, kriged, pivot);
                column.iter().zip(&sds).map(|(entry, sd)| entry / (sd * sds[pivot])).collect()
            };
            let (pivots, factor) = pivoted_factor(shares, correlations, EXACT_ROWS, FINEST_DETAIL);
            let own = normals.stream(Stream::Block as u64).stream(block as u64).matrix(pivots.len());
            let local = faer::ColRef::from_slice(&sds).as_diagonal() * product(factor.as_ref(), own.as_ref());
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
        let mut draws = Mat::zeros(rows.len(), normals.draws);
        for (at, grouping) in self.levels.loadings_of(&rows.groupings).iter().enumerate() {
            let of_grouping = normals.stream(Stream::UnseenLevel as u64).stream(at as u64);
            let mut effects = BTreeMap::new();
            for (row, &code) in grouping.codes.iter().enumerate() {
                if self.levels.home(at, code) == Home::Unseen {
                    let loadings = grouping.design.row(row);
                    let own = effects
                        .entry(code)
                        .or_insert_with(|| of_grouping.stream(code.into()).matrix(loadings.len()));
                    (0..normals.draws)
                        .for_each(|draw| draws[(row, draw)] += dot(loadings, own.col_as_slice(draw)));
                }
            }
        }
        draws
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
