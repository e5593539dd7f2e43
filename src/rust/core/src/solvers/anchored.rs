//! A covariance on many rows, as a low-rank part through some *anchor* rows and the rest within blocks of near
//! rows (the partially independent conditional approximation). With one block it is exact.
//!
//! The features Φ stand for the shared levels of random effects, the anchors and the linear mean, in that order. With
//! S their prior variances, and D the blocks' remainders, their own levels and the noise, K = D + ΦSΦᵀ.

use std::borrow::Cow;

use faer::Mat;

use super::anchors::Anchors;
use super::levels::{Levels, best_kept_whole};
use super::space::Space;
use crate::data::Grouping;
use crate::geometry::Cells;
use crate::likelihood::{Coordinates, Covariance};
use crate::model::budget::{Blocking, KEPT_BLOCK_ROWS};
use crate::support::dense::add_outer;
use crate::support::points::Points;
use crate::support::runtime::{Result, Runtime};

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

    pub fn select(&self, rows: &[u32]) -> Self {
        Self {
            coordinates: self.coordinates.select(rows),
            design: self.design.select(rows),
            groupings: Grouping::subset(&self.groupings, rows),
        }
    }
}

pub(crate) struct Anchored {
    /// That of the process, without the random effects.
    pub covariance: Covariance,
    pub rows: ModelRows,
    pub space: Space,
    pub cells: Cells,
    pub levels: Levels,
    pub(super) anchors: Anchors,
    /// Whether a level of the random effects may belong to one block.
    keeps_groups_whole: bool,
    /// Empty where the blocks would take too much memory, and each is computed whenever it is needed.
    kept: Vec<Block>,
}

/// The choices of one anchored covariance that another on the same rows can take over.
#[derive(Clone)]
pub(crate) struct Partition {
    pub cells: Cells,
    keeps_groups_whole: bool,
    /// For each field that has anchors; `None` if they are yet to be chosen.
    field_anchors: Option<Vec<Vec<u32>>>,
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
        let chooses_groups = blocking.shares_levels && !rows.groupings.is_empty();
        let groups = if chooses_groups { best_kept_whole(&rows.groupings) } else { groups };
        let groups = groups.filter(|_| blocking.keeps_groups_whole(&rows.groupings));
        let points = Space::new(covariance, &rows.coordinates).points(&rows.coordinates);
        let cells = Cells::new(&points, blocking.block_rows(covariance.is_zero(), groups), 0.0, groups);
        let keeps_groups_whole = cells.members.len() == 1 || groups.is_some();
        let partition = Partition { cells, keeps_groups_whole, field_anchors: None };
        Self::within(runtime, covariance, factors, rows, &partition, blocking)
    }

    /// In a given `partition`. New rows find their blocks only if that was made under the same covariance.
    pub fn within(
        runtime: &Runtime,
        covariance: &Covariance,
        factors: &[f64],
        rows: ModelRows,
        partition: &Partition,
        blocking: Blocking,
    ) -> Result<Self> {
        let covariance = Covariance { groups: Vec::new(), ..covariance.clone() };
        let Partition { cells, keeps_groups_whole, field_anchors } = partition.clone();
        let most = if cells.members.len() == 1 { 0 } else { blocking.anchors };
        let candidates = (&rows.coordinates, !rows.groupings.is_empty());
        let mut anchored = Self {
            space: Space::new(&covariance, &rows.coordinates),
            levels: Levels::new(&rows.groupings, factors, &cells.members, keeps_groups_whole, blocking)?,
            anchors: Anchors::new(runtime, &covariance, candidates, most, field_anchors.as_deref())?,
            covariance,
            rows,
            cells,
            keeps_groups_whole,
            kept: Vec::new(),
        };
        if anchored.keeps_blocks() {
            let count = anchored.block_count();
            anchored.kept =
                runtime.map_chunks(count, 1, |at| anchored.block(runtime, at.start).into_owned())?;
        }
        Ok(anchored)
    }

    pub fn partition(&self) -> Partition {
        let field_anchors = Some(self.anchors.sets[1..].iter().map(|set| set.rows.clone()).collect());
        Partition { cells: self.cells.clone(), keeps_groups_whole: self.keeps_groups_whole, field_anchors }
    }

    /// The anchors of the covariates' process.
    pub fn anchor_rows(&self) -> &[u32] {
        &self.anchors.sets[0].rows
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
        let mut features = self.anchors.features(runtime, rows);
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
