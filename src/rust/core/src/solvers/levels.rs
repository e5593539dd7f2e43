//! Decides where each level of the random effects enters the approximate covariance of `anchored.rs`, which is a
//! low-rank part of *features* plus independent blocks of rows.
//!
//! A *grouping* is one random effect, and a *level* is one of its groups. A level's effect is Λv, with Λ the Cholesky
//! factor of the effect's covariance and v standard normal. A row's *loadings* are its design times Λ.
//!
//! A level whose rows lie in one block can add to that block's covariance. Any other level's v becomes features that
//! the blocks share, beside those of the anchors. Either way the random effects are exact, but features cost more,
//! since their precision matrix is dense.

use faer::Mat;

use crate::data::Grouping;
use crate::model::budget::{BLOCK_ROWS, Blocking, MOST_LEVEL_FEATURES};
use crate::support::runtime::{Error, Result};
use crate::support::stats::dot;

/// Where one level's effect is held.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(super) enum Home {
    /// No training row has this level, so its effect keeps its prior.
    Unseen,
    /// The level is part of the covariance of the block with this number.
    Block(usize),
    /// The level has a feature for each of its coefficients, starting at this number.
    Feature(usize),
}

/// The random effects of the training rows, and the home of each level.
pub(crate) struct Levels {
    /// The lower triangle of each grouping's Λ.
    factors: Vec<f64>,
    /// The groupings of the rows, with the loadings as their design.
    pub loadings: Vec<Grouping>,
    /// The home of each level of each grouping.
    homes: Vec<Vec<Home>>,
    /// The number of features that stand for levels.
    pub(super) feature_count: usize,
}

/// A group of more rows than this is expected to be split among blocks.
const LARGEST_WHOLE_GROUP: usize = 2 * BLOCK_ROWS;

/// Each row's group in the grouping that blocks should keep whole, so that the fewest features are needed. The result
/// is `None` if the groups of every grouping average more than half a block.
pub(super) fn best_kept_whole(groupings: &[Grouping]) -> Option<&[u32]> {
    let has_small_groups = |grouping: &&Grouping| grouping.codes.len() <= grouping.levels() * BLOCK_ROWS / 2;
    let candidates = groupings.iter().filter(has_small_groups);
    candidates.min_by_key(|whole| features_needed(groupings, whole)).map(|whole| &whole.codes[..])
}

/// The number of features that all the `groupings` would need if blocks kept the groups of `whole` together. A level
/// needs features if it reaches into several of those groups, or lies in one that is too large.
fn features_needed(groupings: &[Grouping], whole: &Grouping) -> usize {
    let mut sizes = vec![0; whole.levels()];
    whole.codes.iter().for_each(|&group| sizes[group as usize] += 1);
    let of_grouping = |grouping: &Grouping| {
        let mut first_groups = vec![None; grouping.levels()];
        let mut is_feature = vec![false; grouping.levels()];
        for (&code, &group) in grouping.codes.iter().zip(&whole.codes) {
            let first_group = *first_groups[code as usize].get_or_insert(group);
            is_feature[code as usize] |= first_group != group || sizes[group as usize] > LARGEST_WHOLE_GROUP;
        }
        grouping.design.dim() * is_feature.iter().filter(|&&is_feature| is_feature).count()
    };
    groupings.iter().map(of_grouping).sum()
}

impl Levels {
    /// Gives each level its home, given the rows of each of the `blocks`. A level may belong to a block only if
    /// `keep_groups_whole` is true. Fails with [`Error::TooDense`] if the levels need too many features.
    pub(super) fn new(
        groupings: &[Grouping],
        factors: &[f64],
        blocks: &[Vec<u32>],
        keep_groups_whole: bool,
        blocking: Blocking,
    ) -> Result<Self> {
        let mut feature_count = 0;
        let mut homes_of = |grouping: &Grouping| {
            let mut homes = vec![Home::Unseen; grouping.levels()];
            for (block, rows) in blocks.iter().enumerate() {
                for &row in rows {
                    let home = &mut homes[grouping.codes[row as usize] as usize];
                    let is_shared = match *home {
                        Home::Unseen => !keep_groups_whole,
                        Home::Block(other) => other != block,
                        Home::Feature(_) => continue,
                    };
                    if is_shared && blocking.shares_levels {
                        *home = Home::Feature(feature_count);
                        feature_count += grouping.design.dim();
                    } else {
                        // Saved format 3 gives a split level an effect in each block, and predicts none of them.
                        *home = Home::Block(block);
                    }
                }
            }
            homes
        };
        let homes = groupings.iter().map(&mut homes_of).collect();
        if feature_count > MOST_LEVEL_FEATURES {
            return Err(Error::TooDense);
        }
        Ok(Self {
            factors: factors.to_vec(),
            loadings: Grouping::loadings(groupings, factors),
            homes,
            feature_count,
        })
    }

    /// Changes the Cholesky `factors` Λ. The levels keep their homes.
    pub(super) fn set_factors(&mut self, groupings: &[Grouping], factors: &[f64]) {
        self.factors = factors.to_vec();
        self.loadings = Grouping::loadings(groupings, factors);
    }

    /// The `groupings` of other rows, with those rows' loadings as their design.
    pub(super) fn loadings_of(&self, groupings: &[Grouping]) -> Vec<Grouping> {
        Grouping::loadings(groupings, &self.factors)
    }

    /// The home of the level with this `code`, which may be one that no training row has.
    pub(super) fn home(&self, grouping: usize, code: u32) -> Home {
        self.homes[grouping].get(code as usize).copied().unwrap_or(Home::Unseen)
    }

    /// For each grouping of the `loadings`, the home of one `row`'s level and the row's loadings on that level.
    pub(super) fn of_row<'a>(
        &'a self,
        loadings: &'a [Grouping],
        row: u32,
    ) -> impl Iterator<Item = (Home, &'a [f64])> {
        let row = row as usize;
        loadings
            .iter()
            .enumerate()
            .map(move |(at, grouping)| (self.home(at, grouping.codes[row]), grouping.design.row(row)))
    }

    /// Zeroes the design of some rows wherever their level is a feature, for a caller whose trend already holds those
    /// levels' effects.
    pub fn drop_shared(&self, groupings: &mut [Grouping]) {
        for (at, Grouping { codes, design }) in groupings.iter_mut().enumerate() {
            let shared =
                (0..codes.len()).filter(|&row| matches!(self.home(at, codes[row]), Home::Feature(_)));
            shared.for_each(|row| design.row_mut(row).fill(0.0));
        }
    }

    /// The features that some training `rows` load on, in increasing order, and a column of the rows' loadings for
    /// each.
    pub(super) fn features_of(&self, rows: &[u32]) -> (Vec<usize>, Mat<f64>) {
        let mut entries = Vec::new();
        for (place, &row) in rows.iter().enumerate() {
            for (home, loadings) in self.of_row(&self.loadings, row) {
                if let Home::Feature(first) = home {
                    entries
                        .extend((first..).zip(loadings).map(|(feature, &loading)| (feature, place, loading)));
                }
            }
        }
        let mut touched: Vec<usize> = entries.iter().map(|&(feature, _, _)| feature).collect();
        touched.sort_unstable();
        touched.dedup();
        let mut columns = Mat::zeros(rows.len(), touched.len());
        for (feature, place, loading) in entries {
            columns[(place, touched.partition_point(|&other| other < feature))] = loading;
        }
        (touched, columns)
    }

    /// Adds the effects of the levels that are not features to the lower triangle of the `covariance` of a block's
    /// `rows`.
    pub(super) fn add_within(&self, rows: &[u32], covariance: &mut Mat<f64>) {
        for (at, grouping) in self.loadings.iter().enumerate() {
            let loadings = |place: usize| grouping.design.row(rows[place] as usize);
            for members in grouping.members(rows) {
                if matches!(self.home(at, grouping.codes[rows[members[0]] as usize]), Home::Feature(_)) {
                    continue;
                }
                for (count, &a) in members.iter().enumerate() {
                    members[..=count]
                        .iter()
                        .for_each(|&b| covariance[(a, b)] += dot(loadings(a), loadings(b)));
                }
            }
        }
    }
}
