//! The sizes that bound the time and memory of each stage of a fit.
//!
//! Exact Gaussian-process algebra costs the cube of the rows, so most stages work on *blocks* of near rows. A large
//! posterior joins its blocks through a low-rank part, whose columns are called *features*. They are some *anchor* rows
//! that carry the function's broad shape, the linear mean, and the levels of random effects that several blocks share.
//! The sizes follow smoothly from the amount of data wherever they can, so that one more row changes a fit little.

use crate::data::Grouping;

/// The number of rows in a block of the search for covariates, and of a step in the predicting model's fit. A block's
/// cost grows as the cube of this number.
pub(crate) const BLOCK_ROWS: usize = 256;

/// The multiplications allowed for one pass over a posterior's blocks. A pass over n rows in blocks of b costs about
/// n·b². So up to about 840 rows, the cube root of this number, all fit in one block and the posterior is exact.
const POSTERIOR_WORK: f64 = 6e8;

/// The most rows in the *pool*, which is the subsample that a search, a fit or a posterior works on. A prediction from
/// neighbours still finds them among all the rows. The predicting model pools all the rows if it has neither a process
/// nor a `gp()` term.
pub(crate) const POOLED_ROWS: usize = 1 << 16;

/// A posterior keeps its blocks in memory up to this many rows. With more rows the blocks would fill gigabytes, so they
/// are computed again in each pass.
pub(crate) const KEPT_BLOCK_ROWS: usize = 2 * POOLED_ROWS;

/// The default for [`Blocking::few_levels`].
const FEW_LEVEL_FEATURES: usize = 2 * BLOCK_ROWS;

/// The most coefficients of random effects that may be features. Their square matrix takes a gigabyte at this size, and
/// a fit that needs more is refused.
pub(crate) const MOST_LEVEL_FEATURES: usize = 11_500;

/// Up to this many rows, one dense factorisation is cheaper than a few hundred neighbours for each row.
pub(crate) const EXACT_ROWS: usize = 2000;

/// The most bytes that a stored covariance matrix may take, or the neighbour indexes of several fits together.
pub(crate) const MATRIX_BYTES: usize = 1 << 29;

/// The most values (rows times columns) of unselected covariates that a fitted model keeps.
pub(crate) const KEPT_VALUES: usize = 4_000_000;

/// The most rows whose left-out errors are computed to check or calibrate a model.
pub(crate) const CHECKED_ROWS: usize = 6000;

/// The neighbours of all the checked rows should add up to about this number.
const CHECKED_NEIGHBORS: usize = 400_000;

/// The number of rows to check when each is predicted from `m` neighbours. Errors may have a long tail, so as many rows
/// are checked as there is time for.
pub(crate) fn checked_rows(m: usize) -> usize {
    (CHECKED_NEIGHBORS / m.max(1)).clamp(CHECKED_ROWS / 6, CHECKED_ROWS)
}

/// Below this many rows, models are drawn from the posterior over columns and parameters by Markov chains. More rows
/// settle the columns and the parameters, and no models are drawn.
pub(crate) const SAMPLED_ROWS: usize = 1000;

/// The number of moves of each Markov chain at full effort.
const MOST_MOVES: f64 = 2400.0;

/// The number of drawn models that are kept at full effort.
const MOST_DRAWN_MEMBERS: f64 = 24.0;

/// The effort that goes into drawing models. The default is no effort.
#[derive(Debug, Clone, Copy, Default)]
pub(crate) struct Sampling {
    /// The share of the full effort, from zero to one.
    pub share: f64,
}

impl Sampling {
    /// The effort for a sample of `rows` with this many latent `functions`.
    ///
    /// The effort is full up to half a block of rows. Beyond that it falls about as the inverse of the rows, and
    /// reaches zero at [`SAMPLED_ROWS`]. It is also divided by the root of the number of functions.
    pub fn new(rows: usize, functions: usize) -> Self {
        let room = |rows: usize| (SAMPLED_ROWS as f64 / rows as f64 - 1.0).max(0.0);
        Self { share: (room(rows) / room(BLOCK_ROWS / 2)).min(1.0) / (functions as f64).sqrt() }
    }

    /// The number of moves of each chain. A move costs one factorisation for each latent function.
    pub fn moves(self) -> usize {
        (MOST_MOVES * self.share) as usize
    }

    /// The number of drawn models that join the average that predicts. Each one adds its own cost to every prediction.
    pub fn members(self) -> usize {
        (MOST_DRAWN_MEMBERS * self.share.sqrt()) as usize
    }
}

/// The sizes that decide which solver computes a posterior. Tests shrink them, so that a few hundred rows reach each
/// solver.
#[derive(Debug, Clone, Copy)]
pub struct Budget {
    /// Sizes to use in place of those of [`Blocking::new`]. If they are given, even a plain model predicts from a
    /// posterior in blocks.
    pub blocking: Option<Blocking>,
    /// The most bytes of the covariance matrix that conjugate gradients may store.
    pub matrix_bytes: usize,
}

impl Default for Budget {
    fn default() -> Self {
        Self { blocking: None, matrix_bytes: MATRIX_BYTES }
    }
}

/// The sizes of a posterior that is made of blocks and anchors.
#[derive(Debug, Clone, Copy)]
pub struct Blocking {
    /// The number of rows in a block.
    pub rows: usize,
    /// The number of anchor rows.
    pub anchors: usize,
    /// If the random effects have at most this many coefficients, all of them may be features. The blocks then need not
    /// keep groups whole, and are free to hold near rows.
    pub few_levels: usize,
    /// Whether a level whose rows lie in several blocks has one effect in all of them. This is false only in fits of
    /// saved format 3, where each block gives the level an effect of its own.
    pub shares_levels: bool,
}

impl Blocking {
    /// The sizes for a posterior on `rows` with this many latent `functions`, at `effort` times the usual work.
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

    /// Whether the cuts between blocks must fall between groups, and not just anywhere between rows.
    pub(crate) fn keeps_groups_whole(self, groupings: &[Grouping]) -> bool {
        let features: usize = groupings.iter().map(|own| own.levels() * own.design.dim()).sum();
        !self.shares_levels || groupings.is_empty() || features > self.few_levels
    }

    /// The number of rows in a block, given each row's group if `groups` are to stay whole.
    ///
    /// Without a process, small blocks lose nothing and are cheaper. In either case a block has room for two whole
    /// groups, so that a cut can move to the end of a group.
    pub(crate) fn block_rows(self, has_no_process: bool, groups: Option<&[u32]>) -> usize {
        if !self.shares_levels {
            return self.rows;
        }
        let usual_rows = if has_no_process { self.rows.min(BLOCK_ROWS / 4) } else { self.rows };
        (2 * self.largest_whole_group(groups)).max(usual_rows)
    }

    /// The size of the largest group that a block must be able to hold, which is at most two usual blocks.
    ///
    /// A group that is split between blocks costs a feature. The largest groups may be split, up to half of
    /// `few_levels` of them, so the size is that of the next largest, or zero if there is none.
    fn largest_whole_group(self, groups: Option<&[u32]>) -> usize {
        let group_count = groups.and_then(|all| all.iter().max()).map_or(0, |&last| last as usize + 1);
        let mut sizes = vec![0; group_count];
        groups.into_iter().flatten().for_each(|&group| sizes[group as usize] += 1);
        sizes.sort_unstable();
        sizes.iter().rev().nth(self.few_levels / 2).map_or(0, |&size: &usize| size.min(2 * BLOCK_ROWS))
    }
}
