//! Leave-group-out errors in closed form: each group of rows is predicted from all the other groups, without a refit. A
//! fit is judged by these errors where it is to predict new groups.
//!
//! Let K be the data's covariance, α = K⁻¹y, and P the submatrix of K⁻¹ for one group's rows. The group's errors are
//! P⁻¹ times its entries of α, and their covariance is P⁻¹.
//!
//! Under the approximation K = D + ΦSΦᵀ of `anchored.rs`, Woodbury's identity gives P = E - AᵀA. Here E is the group's
//! submatrix of D⁻¹, and A has a row for each feature. E is block diagonal, with a block for each *part* that the group
//! has in a block of D. With TTᵀ = E and V = T⁻¹Aᵀ,
//!
//! P⁻¹ = T⁻ᵀ(I - VVᵀ)⁻¹T⁻¹.

use faer::{Mat, MatRef};

use super::anchored::Anchored;
use super::conditioned::Conditioned;
use super::factored::FactoredBlock;
use crate::data::{Estimate, pick};
use crate::model::budget::MATRIX_BYTES;
use crate::support::cholesky::Cholesky;
use crate::support::dense::{add_outer, as_column, product};
use crate::support::runtime::{Result, Runtime};

/// The rows that one group has in one block.
struct GroupPart {
    rows: Vec<u32>,
    /// The part's block of T.
    root: Cholesky,
    /// The part's rows of V.
    absorbed: Mat<f64>,
}

impl GroupPart {
    fn group(&self, groups: &[u32]) -> u32 {
        groups[self.rows[0] as usize]
    }
}

/// The pass over the blocks in which each group's errors are computed.
///
/// A group that lies in one block is finished within that block. The parts of a group that is split among blocks must
/// be held until all are known, so the split groups are spread over as many passes as keep that memory bounded.
struct GroupPasses {
    is_wanted: Vec<bool>,
    /// For each wanted group that is split, its pass, counted from zero.
    pass_of_split: Vec<Option<usize>>,
}

impl GroupPasses {
    /// Plans the passes for the `groups` of the first `count` rows.
    fn new(anchored: &Anchored, groups: &[u32], count: usize) -> Self {
        let mut sizes = vec![0; groups.iter().max().map_or(0, |&last| last as usize + 1)];
        groups.iter().for_each(|&group| sizes[group as usize] += 1);
        let mut is_wanted = vec![false; sizes.len()];
        groups[..count].iter().for_each(|&group| is_wanted[group as usize] = true);
        let mut pass_of_split = vec![None; sizes.len()];
        let mut held_bytes = 0;
        for members in &anchored.cells.members {
            let mut groups_in_block = pick(groups, members);
            groups_in_block.sort_unstable();
            for part in groups_in_block.chunk_by(|a, b| a == b) {
                let group = part[0] as usize;
                if is_wanted[group] && part.len() < sizes[group] && pass_of_split[group].is_none() {
                    pass_of_split[group] = Some(held_bytes / MATRIX_BYTES);
                    held_bytes += sizes[group] * anchored.feature_count() * size_of::<f64>();
                }
            }
        }
        Self { is_wanted, pass_of_split }
    }

    fn last(&self) -> usize {
        self.pass_of_split.iter().flatten().copied().max().unwrap_or(0)
    }

    fn is_split(&self, group: u32) -> bool {
        self.pass_of_split[group as usize].is_some()
    }

    /// Whether a `group` is computed in this `pass`. The groups that are not split are all computed in the first.
    fn is_due(&self, group: u32, pass: usize) -> bool {
        self.is_wanted[group as usize] && self.pass_of_split[group as usize].unwrap_or(0) == pass
    }
}

impl Anchored {
    /// The error of each of the first `count` data, with its variance, when all the rows of its group are left out
    /// together. The `groups` hold the group of every row.
    pub fn errors_without_group(
        &self,
        runtime: &Runtime,
        given: &Conditioned,
        groups: &[u32],
        count: usize,
    ) -> Result<Vec<Estimate>> {
        let passes = GroupPasses::new(self, groups, count);
        let mut errors = vec![Estimate::default(); groups.len()];
        for pass in 0..=passes.last() {
            let is_due = |group: u32| passes.is_due(group, pass);
            let by_block = self.each_block(runtime, given, |at, block| {
                let parts = self.group_parts(given, at, block, groups, &is_due)?;
                let (split, whole): (Vec<_>, Vec<_>) =
                    parts.into_iter().partition(|part| passes.is_split(part.group(groups)));
                let errors = whole.chunks(1).map(|part| group_errors(part, &given.alpha));
                Ok((errors.collect::<Result<Vec<_>>>()?, split))
            })?;
            let (of_whole_groups, split): (Vec<_>, Vec<_>) = by_block.into_iter().unzip();

            let mut split: Vec<GroupPart> = split.into_iter().flatten().collect();
            split.sort_by_key(|part| part.group(groups));
            let by_group: Vec<&[GroupPart]> =
                split.chunk_by(|a, b| a.group(groups) == b.group(groups)).collect();
            let of_split_groups =
                runtime.map_chunks(by_group.len(), 1, |at| group_errors(by_group[at.start], &given.alpha))?;
            let of_split_groups = of_split_groups.into_iter().collect::<Result<Vec<_>>>()?;

            let found = of_whole_groups.into_iter().flatten().chain(of_split_groups);
            found.flatten().for_each(|(row, error)| errors[row as usize] = error);
        }
        errors.truncate(count);
        Ok(errors)
    }

    /// The parts that the due groups have in the `block` numbered `at`.
    fn group_parts(
        &self,
        given: &Conditioned,
        at: usize,
        block: &FactoredBlock,
        groups: &[u32],
        is_due: &impl Fn(u32) -> bool,
    ) -> Result<Vec<GroupPart>> {
        let rows = &self.cells.members[at];
        let mut places: Vec<usize> =
            (0..rows.len()).filter(|&place| is_due(groups[rows[place] as usize])).collect();
        if places.is_empty() {
            return Ok(Vec::new());
        }
        let precision = block.root.inverse(rows.len());
        let absorbed = given.absorbed(block);
        places.sort_by_key(|&place| groups[rows[place] as usize]);
        let part = |of_group: &[usize]| {
            let root = Cholesky::new(
                Mat::from_fn(of_group.len(), of_group.len(), |a, b| precision[(of_group[a], of_group[b])])
                    .as_ref(),
            )?;
            let columns = Mat::from_fn(of_group.len(), absorbed.nrows(), |row, feature| {
                absorbed[(feature, of_group[row])]
            });
            Ok(GroupPart {
                rows: of_group.iter().map(|&place| rows[place]).collect(),
                absorbed: root.solve(columns),
                root,
            })
        };
        places.chunk_by(|&a, &b| groups[rows[a] as usize] == groups[rows[b] as usize]).map(part).collect()
    }
}

/// Each row of one group with its error and that error's variance, from all the group's `parts`.
fn group_errors(parts: &[GroupPart], alpha: &[f64]) -> Result<Vec<(u32, Estimate)>> {
    let count: usize = parts.iter().map(|part| part.rows.len()).sum();
    let mut absorbed = Mat::zeros(count, parts[0].absorbed.ncols());
    let mut whitened_alpha = Mat::zeros(count, 1);
    let mut first = 0;
    for part in parts {
        let of_part = part.root.solve(as_column(&pick(alpha, &part.rows)).to_owned());
        whitened_alpha.subrows_mut(first, part.rows.len()).copy_from(of_part);
        absorbed.subrows_mut(first, part.rows.len()).copy_from(&part.absorbed);
        first += part.rows.len();
    }
    let Inverse { factor, adds_identity } = Inverse::of_identity_less(absorbed.as_ref())?;
    let mut solved = product(factor.as_ref(), product(factor.transpose(), whitened_alpha.as_ref()).as_ref());
    if adds_identity {
        solved += whitened_alpha;
    }
    let mut errors = Vec::new();
    let mut first = 0;
    for GroupPart { rows, root, .. } in parts {
        let values = root.solve_transposed(solved.subrows(first, rows.len()).to_owned());
        // The variances are the diagonal of (T⁻ᵀF)(T⁻ᵀF)ᵀ, plus that of E⁻¹ if the inverse has the identity in it.
        let loadings = root.solve_transposed(factor.subrows(first, rows.len()).to_owned());
        let of_identity =
            if adds_identity { root.inverse_diagonal(&Runtime::default())? } else { vec![0.0; rows.len()] };
        errors.extend(rows.iter().enumerate().map(|(at, &row)| {
            let variance = of_identity[at] + loadings.row(at).squared_norm_l2();
            (row, Estimate { value: values[(at, 0)], variance })
        }));
        first += rows.len();
    }
    Ok(errors)
}

/// An inverse matrix in the form FFᵀ or, if `adds_identity` is true, I + FFᵀ. The `factor` is F.
struct Inverse {
    factor: Mat<f64>,
    adds_identity: bool,
}

impl Inverse {
    /// (I - VVᵀ)⁻¹, through a factorisation as large as the shorter side of V. For a tall V it is I + V(I - VᵀV)⁻¹Vᵀ.
    fn of_identity_less(v: MatRef<f64>) -> Result<Self> {
        let adds_identity = v.ncols() < v.nrows();
        let short = if adds_identity { v.transpose() } else { v };
        let identity = Mat::<f64>::identity(short.nrows(), short.nrows());
        let mut matrix = identity.clone();
        add_outer(matrix.as_mut(), short, -1.0);
        let solved =
            Cholesky::new(matrix.as_ref())?.solve(if adds_identity { short.to_owned() } else { identity });
        Ok(Self { factor: solved.transpose().to_owned(), adds_identity })
    }
}
