//! Splits new rows among the blocks of the approximate covariance K = D + ΦSΦᵀ of `anchored.rs`, before any data are
//! used.
//!
//! Given the coefficients of the features Φ, the blocks are independent. A new row may depend on several blocks, so it
//! is written as a sum of *pieces*, one for each. The piece in the row's *home* block has the process and the row's
//! features. A piece in any other block has only the random effects of those of the row's levels that belong to that
//! block. `kriging.rs` then conditions each piece on the data.

use std::collections::BTreeSet;

use faer::Mat;

use super::anchored::{Anchored, ModelRows};
use super::levels::Home;
use crate::data::{Grouping, pick};
use crate::likelihood::Coordinates;
use crate::support::dense::product;
use crate::support::points::Points;
use crate::support::runtime::Runtime;
use crate::support::stats::dot;

/// New rows, with the home block of each.
pub(super) struct Located<'a> {
    pub rows: &'a ModelRows,
    /// The rows' groupings, with their loadings on the standardised random effects as the design.
    pub loadings: Vec<Grouping>,
    pub homes: Vec<usize>,
}

/// The new rows that have a piece in one block, in increasing order.
#[derive(Clone)]
pub(super) struct BlockRows {
    pub block: usize,
    pub rows: Vec<u32>,
}

/// The prior of some pieces in one block.
pub(super) struct Pieces {
    pub block: usize,
    /// The new row that each piece is a part of.
    pub rows: Vec<u32>,
    /// One for a piece in its row's home block, and zero for any other.
    pub is_home: Vec<f64>,
    pub coordinates: Coordinates<f64>,
    /// A column for each piece, with the features of the anchors and the linear mean.
    pub features: Mat<f64>,
    /// For each grouping, the pieces' loadings on the levels that belong to this block, and zeros for other levels.
    pub block_loadings: Vec<Grouping>,
    /// The covariances with the block's training rows given the features' coefficients, with a column for each piece.
    pub covariances: Mat<f64>,
    /// The variance of each piece given the features' coefficients.
    pub variances: Vec<f64>,
}

/// One coefficient of one level's random effect, such as the slope of one group.
struct LevelCoefficient {
    grouping: usize,
    code: u32,
    column: usize,
}

impl Anchored {
    /// Finds the home block of each new row. A row of a group that a block keeps whole lies in that block, as the
    /// group's training rows do. Any other row lies in the block that its coordinates fall into.
    pub(super) fn locate<'a>(&self, rows: &'a ModelRows) -> Located<'a> {
        let loadings = self.levels.loadings_of(&rows.groupings);
        let points = self.space.points(&rows.coordinates);
        let home = |row: u32| {
            let of_group = self.levels.of_row(&loadings, row).find_map(|(home, _)| match home {
                Home::Block(block) => Some(block),
                _ => None,
            });
            of_group.unwrap_or_else(|| self.cells.locate(points.row(row as usize)))
        };
        Located { homes: (0..rows.len() as u32).map(home).collect(), rows, loadings }
    }

    /// Lists, in order, each block that some of these `rows` of the `located` ones have a piece in.
    pub(super) fn by_block(&self, located: &Located, rows: &[u32]) -> Vec<BlockRows> {
        let mut pairs = Vec::new();
        for &row in rows {
            pairs.push((located.homes[row as usize], row));
            for (home, _) in self.levels.of_row(&located.loadings, row) {
                if let Home::Block(block) = home {
                    pairs.push((block, row));
                }
            }
        }
        pairs.sort_unstable();
        pairs.dedup();
        let of_block = |pairs: &[(usize, u32)]| {
            let (block, _) = pairs[0];
            BlockRows { block, rows: pairs.iter().map(|&(_, row)| row).collect() }
        };
        pairs.chunk_by(|(block, _), (next, _)| block == next).map(of_block).collect()
    }

    /// The pieces that some of the `located` rows have in one block.
    pub(super) fn pieces(
        &self,
        runtime: &Runtime,
        located: &Located,
        BlockRows { block, rows }: BlockRows,
    ) -> Pieces {
        let training = self.block(runtime, block);
        let anchors = self.anchors.len;
        let coordinates = located.rows.coordinates.select(&rows);
        let is_home: Vec<f64> =
            rows.iter().map(|&row| f64::from(located.homes[row as usize] == block)).collect();
        let mut features = self.features(runtime, &coordinates, &located.rows.design.select(&rows));
        // A block holds only the remainder of the process, so what the anchors explain is subtracted.
        let mut covariances = self.covariance.between(runtime, &training.coordinates, &coordinates)
            - product(training.features.subcols(0, anchors), features.subrows(0, anchors));
        let mut variances = self.covariance.variances(&coordinates);
        for (piece, variance) in variances.iter_mut().enumerate() {
            *variance -= features.col(piece).subrows(0, anchors).squared_norm_l2();
            if is_home[piece] == 0.0 {
                *variance = 0.0;
                features.col_mut(piece).fill(0.0);
                covariances.col_mut(piece).fill(0.0);
            }
        }
        let block_loadings = Grouping::subset(&located.loadings, &rows);
        self.with_levels(Pieces {
            block,
            rows,
            is_home,
            coordinates,
            features,
            block_loadings,
            covariances,
            variances,
        })
    }

    /// Adds the random effects of the block's own levels to the `pieces`' variances and covariances, and zeroes the
    /// pieces' loadings on all other levels.
    fn with_levels(&self, mut pieces: Pieces) -> Pieces {
        for (at, (new, training)) in pieces.block_loadings.iter_mut().zip(&self.levels.loadings).enumerate() {
            for (piece, &code) in new.codes.iter().enumerate() {
                let loadings = new.design.row_mut(piece);
                if self.levels.home(at, code) != Home::Block(pieces.block) {
                    loadings.fill(0.0);
                    continue;
                }
                pieces.variances[piece] += dot(loadings, loadings);
                for (place, &row) in self.cells.members[pieces.block].iter().enumerate() {
                    if training.codes[row as usize] == code {
                        pieces.covariances[(place, piece)] +=
                            dot(loadings, training.design.row(row as usize));
                    }
                }
            }
        }
        pieces
    }

    /// Makes a piece of each standardised coefficient of each level that belongs to the block of some `pieces`, so that
    /// a draw can fix the levels' effects as it fixes the function at a row.
    pub(super) fn coefficients_of_levels(&self, pieces: &Pieces) -> Pieces {
        let mut seen = BTreeSet::new();
        let mut coefficients = Vec::new();
        for (grouping, loadings) in self.levels.loadings.iter().enumerate() {
            for code in pick(&loadings.codes, &self.cells.members[pieces.block]) {
                if self.levels.home(grouping, code) != Home::Block(pieces.block) {
                    continue;
                }
                let is_first_row_of_level = seen.insert((grouping, code));
                if is_first_row_of_level {
                    let columns = 0..loadings.design.dim();
                    coefficients.extend(columns.map(|column| LevelCoefficient { grouping, code, column }));
                }
            }
        }
        let count = coefficients.len();
        // A coefficient has a loading of one on itself, and of zero on all else.
        let indicators = |(at, grouping): (usize, &Grouping)| Grouping {
            codes: coefficients.iter().map(|own| if own.grouping == at { own.code } else { 0 }).collect(),
            design: Points::from_fn(count, grouping.design.dim(), |row, column| {
                f64::from(coefficients[row].grouping == at && coefficients[row].column == column)
            }),
        };
        // These pieces have no part in the process, so the first piece's row and coordinates merely fill their places.
        let placeholders = vec![0; count];
        self.with_levels(Pieces {
            block: pieces.block,
            rows: pick(&pieces.rows, &placeholders),
            is_home: vec![0.0; count],
            coordinates: pieces.coordinates.select(&placeholders),
            features: Mat::zeros(pieces.features.nrows(), count),
            block_loadings: pieces.block_loadings.iter().enumerate().map(indicators).collect(),
            covariances: Mat::zeros(pieces.covariances.nrows(), count),
            variances: vec![0.0; count],
        })
    }
}
