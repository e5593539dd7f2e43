//! The errors of whole groups of rows, each predicted from the other groups.
//!
//! With P the group's corner of K⁻¹, its errors are P⁻¹α and their covariance is P⁻¹. By Woodbury's identity
//! P = E - AᵀA, where E is the group's corner of D⁻¹, which is block diagonal, and A has a row for each feature.

use faer::{Mat, MatRef};

use super::anchored::Anchored;
use super::conditioned::{Conditioned, Factored};
use crate::data::{Estimate, pick};
use crate::model::budget::MATRIX_BYTES;
use crate::support::cholesky::Cholesky;
use crate::support::dense::{add_outer, as_column, product};
use crate::support::runtime::{Result, Runtime};

/// The rows of one group in one block. With TTᵀ their E, P = T(I - UᵀU)Tᵀ for U = AT⁻ᵀ.
struct GroupPart {
    rows: Vec<u32>,
    /// T
    root: Cholesky,
    /// Uᵀ
    absorbed: Mat<f64>,
}

impl GroupPart {
    fn group(&self, groups: &[u32]) -> u32 {
        groups[self.rows[0] as usize]
    }
}

impl Anchored {
    /// Each datum's error, with its variance, when all the rows of its group are left out together. It is for the
    /// first `count` rows.
    pub fn errors_without_group(
        &self,
        runtime: &Runtime,
        given: &Conditioned,
        groups: &[u32],
        count: usize,
    ) -> Result<Vec<Estimate>> {
        let mut sizes = vec![0; groups.iter().max().map_or(0, |&last| last as usize + 1)];
        groups.iter().for_each(|&group| sizes[group as usize] += 1);
        let mut is_wanted = vec![false; sizes.len()];
        groups[..count].iter().for_each(|&group| is_wanted[group as usize] = true);
        // A group that lies in one block is finished there. The others' parts must be kept, so they take turns,
        // which count from one. A group without a turn is done with the first.
        let mut turns = vec![0; sizes.len()];
        let mut held = 0;
        for members in &self.cells.members {
            let mut own = pick(groups, members);
            own.sort_unstable();
            for part in own.chunk_by(|a, b| a == b) {
                let group = part[0] as usize;
                if is_wanted[group] && part.len() < sizes[group] && turns[group] == 0 {
                    turns[group] = 1 + held / MATRIX_BYTES;
                    held += sizes[group] * self.width() * size_of::<f64>();
                }
            }
        }
        let mut errors = vec![Estimate::default(); groups.len()];
        for turn in 1..=turns.iter().copied().max().unwrap_or(0).max(1) {
            let is_due = |group: u32| is_wanted[group as usize] && turns[group as usize].max(1) == turn;
            let by_block = self.each_block(runtime, given, |at, block| {
                let parts = self.group_parts(given, at, block, groups, &is_due)?;
                let (whole, open): (Vec<_>, Vec<_>) =
                    parts.into_iter().partition(|part| turns[part.group(groups) as usize] == 0);
                let errors = whole.chunks(1).map(|part| group_errors(part, &given.alpha));
                Ok((errors.collect::<Result<Vec<_>>>()?, open))
            })?;
            let (finished, open): (Vec<_>, Vec<_>) = by_block.into_iter().unzip();
            let mut open: Vec<GroupPart> = open.into_iter().flatten().collect();
            open.sort_by_key(|part| part.group(groups));
            let spread: Vec<&[GroupPart]> =
                open.chunk_by(|a, b| a.group(groups) == b.group(groups)).collect();
            let joined =
                runtime.map_chunks(spread.len(), 1, |at| group_errors(spread[at.start], &given.alpha))?;
            let found = finished.into_iter().flatten().chain(joined.into_iter().collect::<Result<Vec<_>>>()?);
            found.flatten().for_each(|(row, error)| errors[row as usize] = error);
        }
        errors.truncate(count);
        Ok(errors)
    }

    fn group_parts(
        &self,
        given: &Conditioned,
        at: usize,
        block: &Factored,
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
        let part = |own: &[usize]| {
            let root = Cholesky::new(
                Mat::from_fn(own.len(), own.len(), |a, b| precision[(own[a], own[b])]).as_ref(),
            )?;
            let columns =
                Mat::from_fn(own.len(), absorbed.nrows(), |row, feature| absorbed[(feature, own[row])]);
            Ok(GroupPart {
                rows: own.iter().map(|&place| rows[place]).collect(),
                absorbed: root.solve(columns),
                root,
            })
        };
        places.chunk_by(|&a, &b| groups[rows[a] as usize] == groups[rows[b] as usize]).map(part).collect()
    }
}

/// Each row of one group with its error, from P⁻¹ = T⁻ᵀ(I + FFᵀ)T⁻¹.
fn group_errors(parts: &[GroupPart], alpha: &[f64]) -> Result<Vec<(u32, Estimate)>> {
    let count: usize = parts.iter().map(|part| part.rows.len()).sum();
    let mut absorbed = Mat::zeros(count, parts[0].absorbed.ncols());
    let mut white = Mat::zeros(count, 1);
    let mut first = 0;
    for part in parts {
        let own = part.root.solve(as_column(&pick(alpha, &part.rows)).to_owned());
        white.subrows_mut(first, part.rows.len()).copy_from(own);
        absorbed.subrows_mut(first, part.rows.len()).copy_from(&part.absorbed);
        first += part.rows.len();
    }
    let Inverse { factor, adds_identity } = Inverse::of_identity_less(absorbed.as_ref())?;
    let mut solved = product(factor.as_ref(), product(factor.transpose(), white.as_ref()).as_ref());
    if adds_identity {
        solved += white;
    }
    let (mut errors, mut first) = (Vec::new(), 0);
    for GroupPart { rows, root, .. } in parts {
        let values = root.solve_transposed(solved.subrows(first, rows.len()).to_owned());
        let spread = root.solve_transposed(factor.subrows(first, rows.len()).to_owned());
        let own =
            if adds_identity { root.inverse_diagonal(&Runtime::default())? } else { vec![0.0; rows.len()] };
        errors.extend(rows.iter().enumerate().map(|(at, &row)| {
            (row, Estimate { value: values[(at, 0)], variance: own[at] + spread.row(at).squared_norm_l2() })
        }));
        first += rows.len();
    }
    Ok(errors)
}

/// A matrix as FFᵀ, or as I + FFᵀ.
struct Inverse {
    factor: Mat<f64>,
    adds_identity: bool,
}

impl Inverse {
    /// (I - VVᵀ)⁻¹, through a factorisation as large as the shorter side of V.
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
