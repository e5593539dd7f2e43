//! How much work each stage may do. Sizes follow from it smoothly, so one more row changes little.

use crate::data::Grouping;

/// The rows of a block in the search, and in a step of the model's fit. A block costs their cube.
pub(crate) const BLOCK_ROWS: usize = 256;

/// Multiplications in one pass over the blocks of a posterior, which holds all of up to their cube root of rows
/// in one block.
const POSTERIOR_WORK: f64 = 6e8;

/// The most rows that a search, a fit or a posterior takes. Neighbours come from them all.
pub(crate) const POOLED_ROWS: usize = 1 << 16;

/// The blocks of a posterior on more rows are computed again for each pass, since they would fill gigabytes.
pub(crate) const KEPT_BLOCK_ROWS: usize = 2 * POOLED_ROWS;

/// The usual [`Blocking::few_levels`].
const FEW_LEVEL_FEATURES: usize = 2 * BLOCK_ROWS;

/// The matrix of so many features of random effects takes a gigabyte.
pub(crate) const MOST_LEVEL_FEATURES: usize = 11_500;

/// Up to so many rows, one dense factorisation is cheaper than a few hundred neighbours for each.
pub(crate) const EXACT_ROWS: usize = 2000;

/// The most bytes of a covariance matrix, or of several fits' indexes.
pub(crate) const MATRIX_BYTES: usize = 1 << 29;

/// The most values of unchosen columns that a fit keeps.
pub(crate) const KEPT_VALUES: usize = 4_000_000;

/// The rows whose errors are checked.
pub(crate) const CHECKED_ROWS: usize = 6000;

/// Errors may have a long tail, so as many rows are checked as these neighbours leave time for.
pub(crate) fn checked_rows(m: usize) -> usize {
    (400_000 / m.max(1)).clamp(CHECKED_ROWS / 6, CHECKED_ROWS)
}

/// From so many rows on, the data settle the columns and the parameters, and no models are drawn.
pub(crate) const SAMPLED_ROWS: usize = 1000;

/// How much the sampler of models may do, as a share of its full effort.
#[derive(Debug, Clone, Copy, Default)]
pub(crate) struct Sampling {
    pub share: f64,
}

impl Sampling {
    /// The full effort up to half a block of rows. Beyond that it falls about as their inverse, and ends at nothing.
    pub fn new(rows: usize, functions: usize) -> Self {
        let room = |rows: usize| (SAMPLED_ROWS as f64 / rows as f64 - 1.0).max(0.0);
        Self { share: (room(rows) / room(BLOCK_ROWS / 2)).min(1.0) / (functions as f64).sqrt() }
    }

    /// Those of each chain. A move costs a factorisation for each latent function.
    pub fn moves(self) -> usize {
        (2400.0 * self.share) as usize
    }

    /// The drawn models that are kept. Each of them costs as much in every prediction.
    pub fn members(self) -> usize {
        (24.0 * self.share.sqrt()) as usize
    }
}

/// The sizes that choose among the solvers. Tests shrink them, so that a few hundred rows reach each.
#[derive(Debug, Clone, Copy)]
pub struct Budget {
    /// If it is given, a stack with these sizes predicts.
    pub blocking: Option<Blocking>,
    /// The most bytes of the matrix behind an iterative solution.
    pub matrix_bytes: usize,
}

impl Default for Budget {
    fn default() -> Self {
        Self { blocking: None, matrix_bytes: MATRIX_BYTES }
    }
}

/// The sizes of an anchored posterior.
#[derive(Debug, Clone, Copy)]
pub struct Blocking {
    /// Those of a block.
    pub rows: usize,
    pub anchors: usize,
    /// Up to so many coefficients of random effects are all features, and leave the blocks free to hold near rows.
    pub few_levels: usize,
    /// Whether blocks share the effect of a level that they all have. In saved format 3 each gives it one of its own.
    pub shares_levels: bool,
}

impl Blocking {
    /// For a posterior on so many rows and latent functions, at this multiple of the usual work.
    pub(crate) fn new(rows: usize, functions: usize, effort: f64) -> Self {
        let work = effort * POSTERIOR_WORK / functions as f64;
        let anchors = (BLOCK_ROWS as f64 / (functions as f64).sqrt()) as usize;
        Self {
            rows: ((work / rows as f64).sqrt() as usize).max(BLOCK_ROWS / 3),
            anchors: anchors.max(BLOCK_ROWS / 4),
            few_levels: FEW_LEVEL_FEATURES,
            shares_levels: true,
        }
    }

    /// Whether the blocks are cut between groups, and not between rows.
    pub(crate) fn keeps_groups_whole(self, groupings: &[Grouping]) -> bool {
        let features: usize = groupings.iter().map(|own| own.levels() * own.design.dim()).sum();
        !self.shares_levels || groupings.is_empty() || features > self.few_levels
    }

    /// The rows of a block. Without a process small blocks lose nothing, but each holds two of its whole `groups`.
    pub(crate) fn block_rows(self, has_no_process: bool, groups: Option<&[u32]>) -> usize {
        if !self.shares_levels {
            return self.rows;
        }
        let mut sizes = vec![0; groups.and_then(|all| all.iter().max()).map_or(0, |&last| last as usize + 1)];
        groups.into_iter().flatten().for_each(|&group| sizes[group as usize] += 1);
        sizes.sort_unstable();
        // The largest groups, up to half of the few levels that may be features, are split. A block has room for two of
        // the others, so that a cut can move to the end of a group.
        let large =
            sizes.iter().rev().nth(self.few_levels / 2).map_or(0, |&size: &usize| size.min(2 * BLOCK_ROWS));
        (2 * large).max(if has_no_process { self.rows.min(BLOCK_ROWS / 4) } else { self.rows })
    }
}
