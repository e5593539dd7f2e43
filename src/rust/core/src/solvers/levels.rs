//! Where each level of the random effects enters the algebra.
//!
//! A level's effect is Λv, with Λ the Cholesky factor of its covariance and v standard normal. A row's *loadings* are
//! its design times Λ. A level whose rows lie in one block adds to that block's covariance. Any other level's v is a
//! feature that the blocks share, beside the anchors. Either way the random effects are exact.

use faer::Mat;

use crate::data::Grouping;
use crate::model::budget::{BLOCK_ROWS, Blocking, MOST_LEVEL_FEATURES};
use crate::support::runtime::{Error, Result};
use crate::support::stats::dot;

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(super) enum Home {
    /// No row has this level, so its effect keeps its prior.
    Unseen,
    Block(usize),
    /// The first of its features.
    Feature(usize),
}

pub(crate) struct Levels {
    /// The lower triangle of each grouping's Λ.
    factors: Vec<f64>,
    /// The groupings of the rows, with the loadings as their design.
    pub loadings: Vec<Grouping>,
    /// For each grouping and level.
    homes: Vec<Vec<Home>>,
    pub(super) features: usize,
}

/// The grouping that blocks should keep whole, so that the fewest levels are features; none if all groups are large.
pub(super) fn best_kept_whole(groupings: &[Grouping]) -> Option<&[u32]> {
    let features_beside = |whole: &&Grouping| {
        let mut sizes = vec![0; whole.levels()];
        whole.codes.iter().for_each(|&group| sizes[group as usize] += 1);
        let of_grouping = |own: &Grouping| {
            let mut outer = vec![None; own.levels()];
            let mut is_feature = vec![false; own.levels()];
            for (&code, &group) in own.codes.iter().zip(&whole.codes) {
                let is_split = *outer[code as usize].get_or_insert(group) != group;
                is_feature[code as usize] |= is_split || sizes[group as usize] > 2 * BLOCK_ROWS;
            }
            own.design.dim() * is_feature.iter().filter(|&&is_feature| is_feature).count()
        };
        groupings.iter().map(of_grouping).sum::<usize>()
    };
    let has_small_groups = |own: &&Grouping| own.codes.len() <= own.levels() * BLOCK_ROWS / 2;
    groupings.iter().filter(has_small_groups).min_by_key(features_beside).map(|own| &own.codes[..])
}

impl Levels {
    /// Only if the blocks `keep_groups_whole` may a level belong to one of them.
    pub(super) fn new(
        groupings: &[Grouping],
        factors: &[f64],
        blocks: &[Vec<u32>],
        keep_groups_whole: bool,
        blocking: Blocking,
    ) -> Result<Self> {
        let mut features = 0;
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
                        *home = Home::Feature(features);
                        features += grouping.design.dim();
                    } else {
                        // Saved format 3 gives a split level an effect in each block, and predicts none of them.
                        *home = Home::Block(block);
                    }
                }
            }
            homes
        };
        let homes = groupings.iter().map(&mut homes_of).collect();
        if features > MOST_LEVEL_FEATURES {
            return Err(Error::TooDense);
        }
        Ok(Self {
            factors: factors.to_vec(),
            loadings: Grouping::loadings(groupings, factors),
            homes,
            features,
        })
    }

    pub(super) fn set_factors(&mut self, groupings: &[Grouping], factors: &[f64]) {
        self.factors = factors.to_vec();
        self.loadings = Grouping::loadings(groupings, factors);
    }

    /// The loadings of other rows.
    pub(super) fn loadings_of(&self, groupings: &[Grouping]) -> Vec<Grouping> {
        Grouping::loadings(groupings, &self.factors)
    }

    pub(super) fn home(&self, grouping: usize, code: u32) -> Home {
        self.homes[grouping].get(code as usize).copied().unwrap_or(Home::Unseen)
    }

    /// The home of a row's level and the row's loadings on it, for each of these `loadings`.
    pub(super) fn at<'a>(
        &'a self,
        loadings: &'a [Grouping],
        row: u32,
    ) -> impl Iterator<Item = (Home, &'a [f64])> {
        let row = row as usize;
        loadings.iter().enumerate().map(move |(at, own)| (self.home(at, own.codes[row]), own.design.row(row)))
    }

    /// Zeroes the design of some rows wherever their level is a feature.
    pub fn drop_shared(&self, groupings: &mut [Grouping]) {
        for (at, Grouping { codes, design }) in groupings.iter_mut().enumerate() {
            let shared =
                (0..codes.len()).filter(|&row| matches!(self.home(at, codes[row]), Home::Feature(_)));
            shared.for_each(|row| design.row_mut(row).fill(0.0));
        }
    }

    /// The features that some `rows` load on, in increasing order, and a column of loadings for each.
    pub(super) fn features_of(&self, rows: &[u32]) -> (Vec<usize>, Mat<f64>) {
        let mut entries = Vec::new();
        for (place, &row) in rows.iter().enumerate() {
            for (home, loadings) in self.at(&self.loadings, row) {
                if let Home::Feature(first) = home {
                    entries
                        .extend((first..).zip(loadings).map(|(feature, &loading)| (feature, place, loading)));
                }
            }
        }
        let mut touched: Vec<usize> = entries.iter().map(|entry| entry.0).collect();
        touched.sort_unstable();
        touched.dedup();
        let mut columns = Mat::zeros(rows.len(), touched.len());
        for (feature, place, loading) in entries {
            columns[(place, touched.partition_point(|&other| other < feature))] = loading;
        }
        (touched, columns)
    }

    /// Adds the levels that are no features to the lower triangle of a block's covariance.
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
