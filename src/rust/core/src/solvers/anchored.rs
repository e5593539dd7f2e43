//! The prior covariance of many rows, approximated so that a posterior costs time in proportion to the rows.
//!
//! The process is split into the part that its values at some *anchor* rows (inducing points) explain, which has low
//! rank, and a remainder. The remainder keeps its exact covariance within each block of near rows, and is taken to be
//! independent between blocks. This is the partially independent conditional approximation. With one block it is exact.
//!
//! The data's covariance is then K = D + ΦSΦᵀ.
//!
//! - The columns of Φ are the *features*. They stand for the levels of random effects that several blocks share, the
//!   anchors, and the columns of the linear mean, in that order.
//! - The diagonal S holds the prior variances of the features' coefficients: one for a level or an anchor, and a large
//!   value for the linear mean.
//! - The block diagonal D holds the process's remainder, the random effects of levels that lie in one block, and the
//!   noise.
//!
//! This file builds the prior. The other files of the folder add methods to [`Anchored`], starting with
//! `conditioned.rs`, which brings in the data and their noise.

use std::borrow::Cow;

use faer::Mat;

use super::anchors::{Anchors, RowOrder};
use super::levels::{Levels, best_kept_whole};
use super::space::Space;
use crate::data::Grouping;
use crate::geometry::Cells;
use crate::likelihood::{Coordinates, Covariance};
use crate::model::budget::{Blocking, KEPT_BLOCK_ROWS};
use crate::support::dense::add_outer;
use crate::support::points::Points;
use crate::support::runtime::{Result, Runtime};

/// The share of a variance that rounding may take. A block's diagonal is raised by this share before the anchors' part
/// is subtracted, so that the remainder stays positive.
pub(super) const ROUNDING: f64 = 1e-11;

/// Some rows as the three parts of the model read them: the process, the linear mean and the random effects.
#[derive(Clone)]
pub(crate) struct ModelRows {
    /// The inputs of the process's kernels.
    pub coordinates: Coordinates<f64>,
    /// The design matrix of the linear mean.
    pub design: Points,
    /// The rows' levels and designs for each random effect. The list is empty for rows without random effects.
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

/// The approximate prior of the process, the linear mean and the random effects on some training rows.
pub(crate) struct Anchored {
    /// The covariance function of the process, without the random effects.
    pub covariance: Covariance,
    /// The training rows.
    pub rows: ModelRows,
    /// The coordinates in which the rows were cut into blocks.
    pub space: Space,
    /// The rows of each block, and the cuts by which a new row finds its block.
    pub cells: Cells,
    /// The random effects.
    pub levels: Levels,
    pub(super) anchors: Anchors,
    /// Whether a level of the random effects may belong to one block.
    keeps_groups_whole: bool,
    /// Every block's prior. The list is empty if it would take too much memory, and a block is then computed whenever
    /// it is needed.
    cached_blocks: Vec<Block>,
}

/// The blocks and the fields' anchors of one [`Anchored`], which another on the same rows can reuse under other
/// parameters. A *field* is the process of a `gp()` term, in space or time.
#[derive(Clone)]
pub(crate) struct Partition {
    pub cells: Cells,
    keeps_groups_whole: bool,
    /// The anchor rows of each field that has anchors; `None` if they are yet to be chosen.
    field_anchors: Option<Vec<Vec<u32>>>,
}

/// The prior of the process and the linear mean on the rows of one block.
#[derive(Clone)]
pub(super) struct Block {
    pub coordinates: Coordinates<f64>,
    /// The block's rows of Φ, with a column for each anchor and each coefficient of the linear mean.
    pub features: Mat<f64>,
    /// The lower triangle of the process's covariance, less what the anchors explain.
    pub remainder: Mat<f64>,
}

impl Anchored {
    /// Cuts the `rows` into blocks of near rows, and chooses the anchors.
    ///
    /// The `rows` should be in random order, except that those of a group follow each other. The `factors` are the
    /// Cholesky factors of the random effects' covariances. Where the levels are too many to be features, the blocks
    /// keep the groups of one grouping whole. Without random effects, and in saved format 3, the blocks keep the given
    /// `groups` whole.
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

    /// Builds the prior on the blocks of a given `partition`. New rows find their blocks only if the partition was made
    /// under the same covariance.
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
        // A single block is exact, and needs no anchors.
        let most_anchors = if cells.members.len() == 1 { 0 } else { blocking.anchors };
        let order = if rows.groupings.is_empty() { RowOrder::Random } else { RowOrder::ByGroup };
        let mut anchored = Self {
            space: Space::new(&covariance, &rows.coordinates),
            levels: Levels::new(&rows.groupings, factors, &cells.members, keeps_groups_whole, blocking)?,
            anchors: Anchors::new(
                runtime,
                &covariance,
                &rows.coordinates,
                order,
                most_anchors,
                field_anchors.as_deref(),
            )?,
            covariance,
            rows,
            cells,
            keeps_groups_whole,
            cached_blocks: Vec::new(),
        };
        if anchored.caches_blocks() {
            let count = anchored.block_count();
            anchored.cached_blocks =
                runtime.map_chunks(count, 1, |at| anchored.block(runtime, at.start).into_owned())?;
        }
        Ok(anchored)
    }

    /// The choices that [`Self::within`] needs to build another prior on the same blocks.
    pub fn partition(&self) -> Partition {
        let field_anchors = Some(self.anchors.sets[1..].iter().map(|set| set.rows.clone()).collect());
        Partition { cells: self.cells.clone(), keeps_groups_whole: self.keeps_groups_whole, field_anchors }
    }

    /// The anchor rows of the covariates' process, without those of any fields.
    pub fn anchor_rows(&self) -> &[u32] {
        &self.anchors.sets[0].rows
    }

    /// Gives the random effects other covariances, which have these Cholesky `factors`.
    pub fn set_factors(&mut self, factors: &[f64]) {
        self.levels.set_factors(&self.rows.groupings, factors);
    }

    /// Whether the rows are few enough for all the blocks' matrices to stay in memory.
    pub(super) fn caches_blocks(&self) -> bool {
        self.rows.len() <= KEPT_BLOCK_ROWS
    }

    pub(super) fn block_count(&self) -> usize {
        self.cells.members.len()
    }

    /// The block numbered `at`, from the cache or computed anew.
    pub(super) fn block(&self, runtime: &Runtime, at: usize) -> Cow<'_, Block> {
        if let Some(block) = self.cached_blocks.get(at) {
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

    /// The features of the anchors and of the linear mean at any `rows`, with a column for each row.
    pub(super) fn features(&self, runtime: &Runtime, rows: &Coordinates<f64>, design: &Points) -> Mat<f64> {
        let count = self.anchors.len;
        let mut features = self.anchors.features(runtime, rows);
        features.resize_with(count + design.dim(), rows.len, |feature, row| design.row(row)[feature - count]);
        features
    }

    /// The number of columns of Φ.
    pub(super) fn feature_count(&self) -> usize {
        self.first_mean_feature() + self.rows.design.dim()
    }

    /// The first column of Φ that belongs to the linear mean.
    pub(super) fn first_mean_feature(&self) -> usize {
        self.levels.feature_count + self.anchors.len
    }

    /// Whether nothing is approximated, because there is only one block or no process.
    pub fn is_exact(&self) -> bool {
        self.block_count() == 1 || self.covariance.is_zero()
    }
}
