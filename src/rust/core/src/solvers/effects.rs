//! The posterior of the random effects. A fit reports it, and estimates the effects' variances from it.
//!
//! A level's effect is Λv, where Λ is the Cholesky factor of the effect's covariance and v is standard normal. A row's
//! *loadings* are its design times Λ. With Z the loadings of a level's rows and K the data's covariance, v has the
//! posterior mean ZᵀK⁻¹y and the covariance I - ZᵀK⁻¹Z.
//!
//! The approximation of `anchored.rs` holds a level in one of two ways. A level that several blocks share is a feature,
//! and its covariance is read from the features' precision C = LLᵀ. A level within one block is solved for in that
//! block.

use faer::{ColRef, Mat, MatRef};

use super::anchored::Anchored;
use super::conditioned::Conditioned;
use super::factored::FactoredBlock;
use super::levels::Home;
use crate::support::dense::product;
use crate::support::points::Points;
use crate::support::runtime::{Result, Runtime};
use crate::support::stats::dot;

/// The posterior of the standardised effects v of one grouping, with a row for each level.
pub(crate) struct LevelBeliefs {
    pub means: Points,
    /// Each row holds a level's whole covariance matrix, row by row.
    pub covariances: Points,
}

/// The posterior covariance of v for the level with this `code` in this `grouping`.
struct LevelCovariance {
    grouping: usize,
    code: u32,
    matrix: Mat<f64>,
}

impl Anchored {
    /// The posterior of each grouping's effects. If `mean_is_known`, the covariances hold the linear mean at its
    /// estimate; otherwise they include its uncertainty.
    pub fn level_beliefs(
        &self,
        runtime: &Runtime,
        given: &Conditioned,
        mean_is_known: bool,
    ) -> Result<Vec<LevelBeliefs>> {
        // L is triangular and the linear mean comes last, so the last rows of L⁻¹ hold all the variance that it adds.
        let uncertain_features = if mean_is_known { self.first_mean_feature() } else { self.feature_count() };
        let mut beliefs = Vec::new();
        for (at, grouping) in self.levels.loadings.iter().enumerate() {
            let size = grouping.design.dim();
            let identity = |_, entry: usize| f64::from(entry / size == entry % size);
            let mut covariances = Points::from_fn(grouping.levels(), size * size, identity);
            for code in 0..covariances.len() {
                if let Home::Feature(first) = self.levels.home(at, code as u32) {
                    let inverse_root = given.level_columns.submatrix(0, first, uncertain_features, size);
                    copy_by_rows(covariances.row_mut(code), cross_products(inverse_root).as_ref());
                }
            }
            beliefs.push(LevelBeliefs { means: grouping.totals(&given.alpha), covariances });
        }
        let within = |at, block: &FactoredBlock| Ok(self.levels_within(given, at, block, uncertain_features));
        for level in self.each_block(runtime, given, within)?.into_iter().flatten() {
            copy_by_rows(
                beliefs[level.grouping].covariances.row_mut(level.code as usize),
                level.matrix.as_ref(),
            );
        }
        Ok(beliefs)
    }

    /// The derivative of each row's fitted random effects in the row's own datum. It is the diagonal of ZZᵀK⁻¹, for the
    /// loadings Z of all levels.
    pub fn leverages_on_effects(&self, runtime: &Runtime, given: &Conditioned) -> Result<Vec<f64>> {
        let by_block =
            self.each_block(runtime, given, |at, block| Ok(self.leverages_in_block(given, at, block)))?;
        let mut leverages = vec![0.0; self.rows.len()];
        for (rows, of_block) in self.cells.members.iter().zip(by_block) {
            rows.iter().zip(of_block).for_each(|(&row, leverage)| leverages[row as usize] = leverage);
        }
        Ok(leverages)
    }

    /// [`Self::leverages_on_effects`] for the rows of the `block` numbered `at`.
    fn leverages_in_block(&self, given: &Conditioned, at: usize, block: &FactoredBlock) -> Vec<f64> {
        let rows = &self.cells.members[at];
        // Among the block's rows, K⁻¹ = D⁻¹ - AᵀA, where A is `absorbed`. Only levels within the block need D⁻¹.
        let absorbed = given.absorbed(block);
        let mut block_inverse = None;
        let mut leverages = vec![0.0; rows.len()];
        for (index, grouping) in self.levels.loadings.iter().enumerate() {
            let loadings = |place: usize| grouping.design.row(rows[place] as usize);
            for members in grouping.members(rows) {
                let home = self.levels.home(index, grouping.codes[rows[members[0]] as usize]);
                for &place in &members {
                    let times_absorbed = |column: ColRef<f64>| column.transpose() * absorbed.col(place);
                    leverages[place] += if let Home::Feature(first) = home {
                        // The coefficients follow the data by C⁻¹ΦᵀD⁻¹ = L⁻ᵀA.
                        let columns = given.level_columns.subcols(first, grouping.design.dim());
                        dot(loadings(place), &columns.col_iter().map(times_absorbed).collect::<Vec<f64>>())
                    } else {
                        let inverse = block_inverse.get_or_insert_with(|| block.root.inverse(rows.len()));
                        let through_row = |&other: &usize| {
                            let in_lower_triangle = (other.max(place), other.min(place));
                            dot(loadings(place), loadings(other))
                                * (inverse[in_lower_triangle] - times_absorbed(absorbed.col(other)))
                        };
                        members.iter().map(through_row).sum()
                    };
                }
            }
        }
        leverages
    }

    /// The covariance I - ZᵀK⁻¹Z of each level that belongs to the `block` numbered `at`. Only the first
    /// `uncertain_features` add the uncertainty of their coefficients.
    fn levels_within(
        &self,
        given: &Conditioned,
        at: usize,
        block: &FactoredBlock,
        uncertain_features: usize,
    ) -> Vec<LevelCovariance> {
        let rows = &self.cells.members[at];
        let mut found = Vec::new();
        for (index, grouping) in self.levels.loadings.iter().enumerate() {
            let size = grouping.design.dim();
            let code_of = |members: &[usize]| grouping.codes[rows[members[0]] as usize];
            let mut levels = grouping.members(rows);
            levels.retain(|members| self.levels.home(index, code_of(members)) == Home::Block(at));
            let mut loadings = Mat::zeros(rows.len(), levels.len() * size);
            for (level, members) in levels.iter().enumerate() {
                for &place in members {
                    let of_row = grouping.design.row(rows[place] as usize);
                    (0..size).for_each(|column| loadings[(place, level * size + column)] = of_row[column]);
                }
            }
            let whitened = block.root.solve(loadings);
            let shared = given.shared_loadings(block, whitened.as_ref(), None);
            found.extend(levels.iter().enumerate().map(|(level, members)| LevelCovariance {
                grouping: index,
                code: code_of(members),
                matrix: Mat::<f64>::identity(size, size)
                    - cross_products(whitened.subcols(level * size, size))
                    + cross_products(shared.submatrix(0, level * size, uncertain_features, size)),
            }));
        }
        found
    }
}

/// XᵀX, for the `columns` X.
fn cross_products(columns: MatRef<f64>) -> Mat<f64> {
    product(columns.transpose(), columns)
}

/// Writes a square `matrix` into the `entries`, row by row.
fn copy_by_rows(entries: &mut [f64], matrix: MatRef<f64>) {
    let size = matrix.nrows();
    entries.iter_mut().enumerate().for_each(|(at, entry)| *entry = matrix[(at / size, at % size)]);
}
