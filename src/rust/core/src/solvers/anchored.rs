//! A covariance on many rows, as a low-rank part through some *anchor* rows and the rest within blocks of near
//! rows (the partially independent conditional approximation). With one block it is exact.
//!
//! The features Φ stand for the shared levels of random effects, the anchors and the linear mean, in that order. With
//! S their prior variances, and D the blocks' remainders, their own levels and the noise, K = D + ΦSΦᵀ.

use std::borrow::Cow;

use faer::Mat;

use super::levels::{Levels, best_kept_whole};
use super::space::Space;
use crate::data::Grouping;
use crate::geometry::Cells;
use crate::likelihood::{Coordinates, Covariance};
use crate::model::budget::{Blocking, KEPT_BLOCK_ROWS};
use crate::support::cholesky::Cholesky;
use crate::support::dense::{add_outer, mirror, pivoted_factor};
use crate::support::points::{Points, all_rows};
use crate::support::random::scattered;
use crate::support::runtime::{Result, Runtime};
use crate::support::stats::mean;

/// The share of a row's variance that is lost in rounding.
pub(super) const ROUNDING: f64 = 1e-11;

/// Some rows as the three parts of the model read them.
#[derive(Clone)]
pub(crate) struct ModelRows {
    pub coordinates: Coordinates<f64>,
    pub design: Points,
    /// Rows without groupings have no random effects.
    pub groupings: Vec<Grouping>,
}

impl ModelRows {
    pub fn len(&self) -> usize {
        self.coordinates.len
    }
}

pub(crate) struct Anchored {
    /// That of the process, without the random effects.
    pub covariance: Covariance,
    pub rows: ModelRows,
    pub space: Space,
    pub cells: Cells,
    pub levels: Levels,
    /// The rows that are anchors.
    pub anchor_rows: Vec<u32>,
    pub(super) anchors: Coordinates<f64>,
    /// The Cholesky factor of the anchors' covariance.
    pub(super) anchor_root: Cholesky,
    /// Empty where the blocks would take too much memory, and each is computed whenever it is needed.
    kept: Vec<Block>,
}

#[derive(Clone)]
pub(super) struct Block {
    pub coordinates: Coordinates<f64>,
    /// A column for each anchor and each coefficient of the linear mean.
    pub features: Mat<f64>,
    /// The lower triangle of the process's covariance, less what the anchors explain.
    pub remainder: Mat<f64>,
}

impl Anchored {
    /// The `rows` should be in random order, but for those of a group. The `factors` are those of the random effects'
    /// covariances. Where the levels are too many to be features, the blocks keep groups whole; without random effects,
    /// and in saved format 3, those are the given `groups`.
    pub fn new(
        runtime: &Runtime,
        covariance: &Covariance,
        factors: &[f64],
        rows: ModelRows,
        groups: Option<&[u32]>,
        blocking: Blocking,
    ) -> Result<Self> {
        let covariance = Covariance { groups: Vec::new(), ..covariance.clone() };
        let chooses_groups = blocking.shares_levels && !rows.groupings.is_empty();
        let groups = if chooses_groups { best_kept_whole(&rows.groupings) } else { groups };
        let groups = groups.filter(|_| blocking.keeps_groups_whole(&rows.groupings));
        let space = Space::new(&covariance, &rows.coordinates);
        let size = blocking.block_rows(covariance.is_zero(), groups);
        let cells = Cells::new(&space.points(&rows.coordinates), size, 0.0, groups);
        let is_exact = cells.members.len() == 1;
        let levels =
            Levels::new(&rows.groupings, factors, &cells.members, is_exact || groups.is_some(), blocking)?;
        let anchor_rows =
            choose_anchors(runtime, &covariance, &rows, if is_exact { 0 } else { blocking.anchors });
        let anchors = rows.coordinates.select(&anchor_rows);
        let anchor_root = Cholesky::jittered(runtime, || covariance.among(runtime, &anchors))?;
        let mut anchored = Self {
            covariance,
            rows,
            space,
            cells,
            levels,
            anchor_rows,
            anchors,
            anchor_root,
            kept: Vec::new(),
        };
        if anchored.keeps_blocks() {
            let count = anchored.block_count();
            anchored.kept =
                runtime.map_chunks(count, 1, |at| anchored.block(runtime, at.start).into_owned())?;
        }
        Ok(anchored)
    }

    /// Gives the random effects other covariances, which have these Cholesky `factors`.
    pub fn set_factors(&mut self, factors: &[f64]) {
        self.levels.set_factors(&self.rows.groupings, factors);
    }

    pub(super) fn keeps_blocks(&self) -> bool {
        self.rows.len() <= KEPT_BLOCK_ROWS
    }

    pub(super) fn block_count(&self) -> usize {
        self.cells.members.len()
    }

    pub(super) fn block(&self, runtime: &Runtime, at: usize) -> Cow<'_, Block> {
        if let Some(block) = self.kept.get(at) {
            return Cow::Borrowed(block);
        }
        let members = &self.cells.members[at];
        let coordinates = self.rows.coordinates.select(members);
        let features = self.features(runtime, &coordinates, &self.rows.design.select(members));
        let features = features.transpose().to_owned();
        let mut remainder = self.covariance.among(runtime, &coordinates);
        (0..members.len()).for_each(|row| remainder[(row, row)] *= 1.0 + ROUNDING);
        add_outer(remainder.as_mut(), features.subcols(0, self.anchors.len), -1.0);
        Cow::Owned(Block { coordinates, features, remainder })
    }

    /// The features of the anchors and of the linear mean, with a column for each row.
    pub(super) fn features(&self, runtime: &Runtime, rows: &Coordinates<f64>, design: &Points) -> Mat<f64> {
        let count = self.anchors.len;
        let mut features = self.anchor_root.solve(self.covariance.between(runtime, &self.anchors, rows));
        features.resize_with(count + design.dim(), rows.len, |feature, row| design.row(row)[feature - count]);
        features
    }

    /// The number of all features.
    pub(super) fn width(&self) -> usize {
        self.first_of_mean() + self.rows.design.dim()
    }

    /// The first feature of the linear mean.
    pub(super) fn first_of_mean(&self) -> usize {
        self.levels.features + self.anchors.len
    }

    /// Whether nothing is approximated.
    pub fn is_exact(&self) -> bool {
        self.block_count() == 1 || self.covariance.is_zero()
    }
}

/// At most `most` rows out of twice as many: each time the one that those before explain least.
fn choose_anchors(runtime: &Runtime, covariance: &Covariance, rows: &ModelRows, most: usize) -> Vec<u32> {
    // The rows of a group follow each other, so the first ones would show few groups.
    let candidates = match rows.groupings.is_empty() {
        true => all_rows(rows.len().min(2 * most)),
        false => scattered(rows.len(), 2 * most),
    };
    let coordinates = rows.coordinates.select::<f64>(&candidates);
    let mut among = covariance.among(runtime, &coordinates);
    mirror(&mut among);
    let variances = covariance.variances(&coordinates);
    let least = 1e3 * ROUNDING * mean(&variances);
    let (pivots, _) = pivoted_factor(variances, |column| among.col_as_slice(column).to_vec(), most, least);
    pivots.into_iter().map(|pivot| candidates[pivot as usize]).collect()
}
