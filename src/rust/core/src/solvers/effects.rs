//! The posterior of each level's random effect, in units of its prior.

use faer::{ColRef, Mat, MatRef};

use super::anchored::Anchored;
use super::conditioned::{Conditioned, Factored};
use super::levels::Home;
use crate::support::dense::product;
use crate::support::points::Points;
use crate::support::runtime::{Result, Runtime};
use crate::support::stats::dot;

/// Beliefs about the standard normal v behind one grouping's effects, with a row for each level.
pub(crate) struct LevelBeliefs {
    pub means: Points,
    /// Each row is a whole matrix.
    pub covariances: Points,
}

/// A level's posterior covariance.
struct LevelCovariance {
    grouping: usize,
    code: u32,
    matrix: Mat<f64>,
}

impl Anchored {
    /// For each grouping. If `mean_is_known`, the covariances take the linear mean at its estimate.
    pub fn level_beliefs(
        &self,
        runtime: &Runtime,
        given: &Conditioned,
        mean_is_known: bool,
    ) -> Result<Vec<LevelBeliefs>> {
        // The factor of C is triangular and the linear mean comes last, so its rows hold all that it adds.
        let uncertain = if mean_is_known { self.first_of_mean() } else { self.width() };
        let mut beliefs = Vec::new();
        for (at, grouping) in self.levels.loadings.iter().enumerate() {
            let size = grouping.design.dim();
            let prior = |_, entry: usize| f64::from(entry / size == entry % size);
            let mut covariances = Points::from_fn(grouping.levels(), size * size, prior);
            for code in 0..covariances.len() {
                if let Home::Feature(first) = self.levels.home(at, code as u32) {
                    let errors = given.level_columns.submatrix(0, first, uncertain, size);
                    fill(covariances.row_mut(code), squares(errors).as_ref());
                }
            }
            beliefs.push(LevelBeliefs { means: grouping.totals(&given.alpha), covariances });
        }
        let within = |at, block: &Factored| Ok(self.levels_within(given, at, block, uncertain));
        for level in self.each_block(runtime, given, within)?.into_iter().flatten() {
            fill(beliefs[level.grouping].covariances.row_mut(level.code as usize), level.matrix.as_ref());
        }
        Ok(beliefs)
    }

    /// How far each row's own random effects follow its datum: the diagonal of ZZᵀK⁻¹, for the groupings' loadings Z.
    pub fn leverages_on_effects(&self, runtime: &Runtime, given: &Conditioned) -> Result<Vec<f64>> {
        let of_block = |at: usize, block: &Factored| {
            let (rows, absorbed) = (&self.cells.members[at], given.absorbed(block));
            // The block's corner of K⁻¹ is that of D⁻¹ less the squares of what is absorbed.
            let mut own_precision = None;
            let mut leverages = vec![0.0; rows.len()];
            for (index, grouping) in self.levels.loadings.iter().enumerate() {
                let loadings = |place: usize| grouping.design.row(rows[place] as usize);
                for members in grouping.members(rows) {
                    let home = self.levels.home(index, grouping.codes[rows[members[0]] as usize]);
                    for &place in &members {
                        let by_feature = |column: ColRef<f64>| column.transpose() * absorbed.col(place);
                        leverages[place] += if let Home::Feature(first) = home {
                            let columns = given.level_columns.subcols(first, grouping.design.dim());
                            dot(loadings(place), &columns.col_iter().map(by_feature).collect::<Vec<f64>>())
                        } else {
                            let precision =
                                own_precision.get_or_insert_with(|| block.root.inverse(rows.len()));
                            let by_row = |&other: &usize| {
                                let in_lower_triangle = (other.max(place), other.min(place));
                                dot(loadings(place), loadings(other))
                                    * (precision[in_lower_triangle] - by_feature(absorbed.col(other)))
                            };
                            members.iter().map(by_row).sum()
                        };
                    }
                }
            }
            Ok(leverages)
        };
        let mut leverages = vec![0.0; self.rows.len()];
        for (rows, own) in self.cells.members.iter().zip(self.each_block(runtime, given, of_block)?) {
            rows.iter().zip(own).for_each(|(&row, leverage)| leverages[row as usize] = leverage);
        }
        Ok(leverages)
    }

    /// The levels that belong to one block. With Z their loadings, the covariance is I - ZᵀK⁻¹Z.
    fn levels_within(
        &self,
        given: &Conditioned,
        at: usize,
        block: &Factored,
        uncertain: usize,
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
                    let own = grouping.design.row(rows[place] as usize);
                    (0..size).for_each(|column| loadings[(place, level * size + column)] = own[column]);
                }
            }
            let white = block.root.solve(loadings);
            let shared = given.shared_errors(block, white.as_ref(), None);
            found.extend(levels.iter().enumerate().map(|(level, members)| LevelCovariance {
                grouping: index,
                code: code_of(members),
                matrix: Mat::<f64>::identity(size, size) - squares(white.subcols(level * size, size))
                    + squares(shared.submatrix(0, level * size, uncertain, size)),
            }));
        }
        found
    }
}

fn squares(columns: MatRef<f64>) -> Mat<f64> {
    product(columns.transpose(), columns)
}

fn fill(entries: &mut [f64], matrix: MatRef<f64>) {
    let size = matrix.nrows();
    entries.iter_mut().enumerate().for_each(|(at, entry)| *entry = matrix[(at / size, at % size)]);
}
