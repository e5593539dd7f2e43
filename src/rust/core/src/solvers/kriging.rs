//! The posterior at new rows: the sum of the process, the linear mean and the effects of the levels that were seen.
//!
//! Given the features' coefficients, the blocks are independent. So a row is split into a *piece* for each block that
//! it has a part in. Its own block has the process's remainder and the features; another may hold one of its levels.

use std::collections::BTreeSet;

use faer::Mat;

use super::anchored::{Anchored, ModelRows};
use super::conditioned::Conditioned;
use super::levels::Home;
use crate::data::{Estimate, Grouping, pick};
use crate::likelihood::Coordinates;
use crate::model::budget::BLOCK_ROWS;
use crate::support::dense::{as_column, product, times};
use crate::support::points::{Points, all_rows};
use crate::support::runtime::{Result, Runtime};
use crate::support::stats::dot;

/// New rows with their loadings, and the block that each lies in.
pub(super) struct Located<'a> {
    pub rows: &'a ModelRows,
    pub loadings: Vec<Grouping>,
    pub homes: Vec<usize>,
}

/// The pieces of some rows in one block, before the data.
pub(super) struct Pieces {
    pub block: usize,
    pub rows: Vec<u32>,
    /// One for a piece in its row's own block, and else zero.
    pub is_home: Vec<f64>,
    pub coordinates: Coordinates<f64>,
    /// A column for each piece, with the features of the anchors and the linear mean.
    pub features: Mat<f64>,
    /// For each grouping, the pieces' loadings on the levels that belong to this block.
    pub within: Vec<Grouping>,
    /// The pieces' share of D with the block's rows, and with themselves.
    across: Mat<f64>,
    variances: Vec<f64>,
}

/// The same given the data, with a column for each piece.
pub(super) struct Kriged {
    means: Vec<f64>,
    /// R⁻¹ times the covariance with the block's rows, whose squares the block explains.
    pub white: Mat<f64>,
    /// The variance that is left once the coefficients are known.
    pub local: Vec<f64>,
    /// Times standard normals that all blocks share, its transpose gives the coefficients' part of a draw.
    pub shared: Mat<f64>,
}

impl Anchored {
    /// A row of a group that a block keeps whole lies in that block, as the group's other rows do.
    pub(super) fn locate<'a>(&self, rows: &'a ModelRows) -> Located<'a> {
        let loadings = self.levels.loadings_of(&rows.groupings);
        let points = self.space.points(&rows.coordinates);
        let home = |row: u32| {
            let of_group = self.levels.at(&loadings, row).find_map(|(home, _)| match home {
                Home::Block(block) => Some(block),
                _ => None,
            });
            of_group.unwrap_or_else(|| self.cells.locate(points.row(row as usize)))
        };
        Located { homes: (0..rows.len() as u32).map(home).collect(), rows, loadings }
    }

    /// Each block that some of the `rows` have a piece in, with those rows.
    pub(super) fn by_block(&self, located: &Located, rows: &[u32]) -> Vec<(usize, Vec<u32>)> {
        let mut pairs = Vec::new();
        for &row in rows {
            pairs.push((located.homes[row as usize], row));
            for (home, _) in self.levels.at(&located.loadings, row) {
                if let Home::Block(block) = home {
                    pairs.push((block, row));
                }
            }
        }
        pairs.sort_unstable();
        pairs.dedup();
        pairs
            .chunk_by(|a, b| a.0 == b.0)
            .map(|own| (own[0].0, own.iter().map(|pair| pair.1).collect()))
            .collect()
    }

    pub(super) fn pieces(
        &self,
        runtime: &Runtime,
        located: &Located,
        block: usize,
        rows: Vec<u32>,
    ) -> Pieces {
        let (own, anchors) = (self.block(runtime, block), self.anchors.len);
        let coordinates = located.rows.coordinates.select(&rows);
        let is_home: Vec<f64> =
            rows.iter().map(|&row| f64::from(located.homes[row as usize] == block)).collect();
        let mut features = self.features(runtime, &coordinates, &located.rows.design.select(&rows));
        let mut across = self.covariance.between(runtime, &own.coordinates, &coordinates)
            - product(own.features.subcols(0, anchors), features.subrows(0, anchors));
        let mut variances = self.covariance.variances(&coordinates);
        for (piece, variance) in variances.iter_mut().enumerate() {
            *variance -= features.col(piece).subrows(0, anchors).squared_norm_l2();
            if is_home[piece] == 0.0 {
                *variance = 0.0;
                features.col_mut(piece).fill(0.0);
                across.col_mut(piece).fill(0.0);
            }
        }
        let within = Grouping::subset(&located.loadings, &rows);
        self.with_levels(Pieces { block, rows, is_home, coordinates, features, within, across, variances })
    }

    /// Keeps the `pieces`' loadings on the levels that belong to their block, and adds the covariance of those.
    fn with_levels(&self, mut pieces: Pieces) -> Pieces {
        for (at, (new, old)) in pieces.within.iter_mut().zip(&self.levels.loadings).enumerate() {
            for (piece, &code) in new.codes.iter().enumerate() {
                let loadings = new.design.row_mut(piece);
                if self.levels.home(at, code) != Home::Block(pieces.block) {
                    loadings.fill(0.0);
                    continue;
                }
                pieces.variances[piece] += dot(loadings, loadings);
                for (place, &row) in self.cells.members[pieces.block].iter().enumerate() {
                    if old.codes[row as usize] == code {
                        pieces.across[(place, piece)] += dot(loadings, old.design.row(row as usize));
                    }
                }
            }
        }
        pieces
    }

    /// The coefficients of all the levels that belong to the block of some `pieces`, as pieces of their own.
    pub(super) fn coefficients_of_levels(&self, pieces: &Pieces) -> Pieces {
        let (mut seen, mut wanted) = (BTreeSet::new(), Vec::new());
        for (at, grouping) in self.levels.loadings.iter().enumerate() {
            for code in pick(&grouping.codes, &self.cells.members[pieces.block]) {
                if self.levels.home(at, code) == Home::Block(pieces.block) && seen.insert((at, code)) {
                    wanted.extend((0..grouping.design.dim()).map(|column| (at, code, column)));
                }
            }
        }
        let (count, places) = (wanted.len(), vec![0; wanted.len()]);
        let indicators = |(at, grouping): (usize, &Grouping)| Grouping {
            codes: wanted.iter().map(|own| if own.0 == at { own.1 } else { 0 }).collect(),
            design: Points::from_fn(count, grouping.design.dim(), |row, column| {
                f64::from(wanted[row].0 == at && wanted[row].2 == column)
            }),
        };
        self.with_levels(Pieces {
            block: pieces.block,
            rows: pick(&pieces.rows, &places),
            is_home: vec![0.0; count],
            coordinates: pieces.coordinates.select(&places),
            features: Mat::zeros(pieces.features.nrows(), count),
            within: pieces.within.iter().enumerate().map(indicators).collect(),
            across: Mat::zeros(pieces.across.nrows(), count),
            variances: vec![0.0; count],
        })
    }

    pub(super) fn krige(
        &self,
        runtime: &Runtime,
        given: &Conditioned,
        located: &Located,
        pieces: &Pieces,
    ) -> Result<Kriged> {
        let block = self.factored(runtime, given, pieces.block)?;
        let white = block.root.solve(pieces.across.clone());
        let mut shared = given.shared_errors(&block, white.as_ref(), Some(pieces.features.as_ref()));
        let mut means = times(pieces.features.transpose(), &given.coefficients[self.levels.features..]);
        let locals = times(pieces.across.transpose(), &pick(&given.alpha, &self.cells.members[pieces.block]));
        for (piece, &row) in pieces.rows.iter().enumerate() {
            means[piece] += locals[piece];
            for (home, loadings) in self.levels.at(&located.loadings, row) {
                if let (Home::Feature(first), true) = (home, pieces.is_home[piece] > 0.0) {
                    means[piece] += dot(loadings, &given.coefficients[first..first + loadings.len()]);
                    let mut column = shared.subcols_mut(piece, 1);
                    column +=
                        product(given.level_columns.subcols(first, loadings.len()), as_column(loadings));
                }
            }
        }
        let left = |(prior, white): (&f64, faer::ColRef<f64>)| (prior - white.squared_norm_l2()).max(0.0);
        let local = pieces.variances.iter().zip(white.col_iter()).map(left).collect();
        Ok(Kriged { means, white, local, shared })
    }

    /// For each of several posteriors, the beliefs about some `rows`, without the effects of unseen levels.
    pub fn beliefs(
        &self,
        runtime: &Runtime,
        given: &[Conditioned],
        rows: &ModelRows,
    ) -> Result<Vec<Vec<Estimate>>> {
        let located = self.locate(rows);
        let mut order = all_rows(rows.len());
        order.sort_by_key(|&row| located.homes[row as usize]);
        let batches: Vec<&[u32]> = order
            .chunk_by(|&a, &b| located.homes[a as usize] == located.homes[b as usize])
            .flat_map(|own| own.chunks(BLOCK_ROWS))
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

    /// The rows of a `batch` are in increasing order.
    fn beliefs_of_batch(
        &self,
        runtime: &Runtime,
        given: &[Conditioned],
        located: &Located,
        batch: &[u32],
    ) -> Result<Vec<Vec<Estimate>>> {
        let of_block = |(block, rows)| self.pieces(runtime, located, block, rows);
        let all: Vec<Pieces> = self.by_block(located, batch).into_iter().map(of_block).collect();
        let of_posterior = |given: &Conditioned| {
            let mut beliefs = vec![Estimate::default(); batch.len()];
            let mut shared = Mat::<f64>::zeros(self.width(), batch.len());
            for pieces in &all {
                let kriged = self.krige(runtime, given, located, pieces)?;
                for (piece, row) in pieces.rows.iter().enumerate() {
                    let place = batch.partition_point(|other| other < row);
                    beliefs[place].value += kriged.means[piece];
                    beliefs[place].variance += kriged.local[piece];
                    let mut sum = shared.col_mut(place);
                    sum += kriged.shared.col(piece);
                }
            }
            beliefs
                .iter_mut()
                .zip(shared.col_iter())
                .for_each(|(own, sum)| own.variance += sum.squared_norm_l2());
            Ok(beliefs)
        };
        given.iter().map(of_posterior).collect()
    }

    /// The prior variance of each row's effects for levels that no training row has; empty without `groupings`.
    pub fn unseen_variances(&self, groupings: &[Grouping]) -> Vec<f64> {
        let loadings = self.levels.loadings_of(groupings);
        let of_row = |row: u32| {
            let unseen = self.levels.at(&loadings, row).filter(|level| level.0 == Home::Unseen);
            unseen.map(|(_, own)| dot(own, own)).sum()
        };
        (0..groupings.first().map_or(0, |own| own.codes.len() as u32)).map(of_row).collect()
    }

    /// Whether no training row has this level of a `grouping`.
    pub fn is_unseen(&self, grouping: usize, code: u32) -> bool {
        self.levels.home(grouping, code) == Home::Unseen
    }

    /// The features' part of the posterior mean: the linear mean, the anchors and the shared levels.
    pub fn trend(&self, runtime: &Runtime, given: &Conditioned, rows: &ModelRows) -> Result<Vec<f64>> {
        let of_anchors = &given.coefficients[self.levels.features..self.first_of_mean()];
        let sums = self.anchors.sums(runtime, &rows.coordinates, of_anchors)?;
        let loadings = self.levels.loadings_of(&rows.groupings);
        let of_level = |(home, own): (Home, &[f64])| match home {
            Home::Feature(first) => dot(own, &given.coefficients[first..first + own.len()]),
            _ => 0.0,
        };
        let of_row = |row: usize| {
            let effects: f64 = self.levels.at(&loadings, row as u32).map(of_level).sum();
            sums[(row, 0)] + dot(rows.design.row(row), self.beta(given)) + effects
        };
        Ok((0..rows.len()).map(of_row).collect())
    }
}
