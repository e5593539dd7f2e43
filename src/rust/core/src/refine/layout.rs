//! The rows that a composite model is fitted to, cut into blocks of near rows.
//!
//! The joint process is exact within a block and independent between blocks; features reach across all.

use std::ops::Range;
use std::sync::Arc;

use faer::Mat;

use crate::data::{Sample, pick};
use crate::model::Model;
use crate::support::dense::outer;
use crate::support::points::{Points, all_rows};
use crate::support::stats::standard_deviation;

/// A block of up to the first size holds all the rows. With more rows blocks shrink, at equal total
/// cost, down to the second.
pub(super) const BLOCK_ROWS: (usize, usize) = (800, 200);

/// Without a process, a block is only a unit of work.
const PLAIN_BLOCK_ROWS: usize = 64;

#[derive(Clone)]
pub(super) struct Layout {
    /// Which of the fit's observations these are.
    pub observations: Vec<u32>,
    pub sample: Sample,
    /// The rows' noise before any pattern was learnt, which weighs their losses.
    pub given_noise: Vec<f64>,
    /// The values of the model's columns.
    pub table: Points,
    blocks: Vec<Range<usize>>,
    /// The background's features, a row for each observation.
    pub background: Option<Arc<Mat<f64>>>,
    /// Where the rows are one block, the covariance that each group of those features gives them. There are
    /// more features than rows then, so these are the cheaper form of the same model.
    pub kernels: Arc<[Mat<f64>]>,
}

impl Layout {
    /// Blocks of at most `largest` rows that are near under `model`.
    pub fn new(sample: &Sample, table: &Points, observations: &[u32], model: &Model, largest: usize) -> Self {
        let n = observations.len();
        let size = (((largest.pow(3) / n) as f64).sqrt() as usize).max(BLOCK_ROWS.1);
        let mut space = model.space(&model.points_of(&table.select(observations)));
        if let Some(groups) = &sample.groups {
            // A group stands where its first row does, so that it stays in one block.
            let mut firsts = std::collections::BTreeMap::new();
            let first = |(at, group): (u32, u32)| *firsts.entry(group).or_insert(at);
            space = space.select(&(0..).zip(pick(groups, observations)).map(first).collect::<Vec<u32>>());
        }
        let (mut order, mut blocks) = (all_rows(n), Vec::new());
        bisect(&space, &mut order, 0, n.div_ceil(size), &mut blocks);
        let observations = pick(observations, &order);
        Self {
            given_noise: pick(&sample.noise, &observations),
            sample: sample.subset(&observations),
            table: table.select(&observations),
            observations,
            blocks,
            background: None,
            kernels: Arc::default(),
        }
    }

    /// Takes a background's `features`, in groups of these `sizes`.
    pub fn add_background(&mut self, features: Mat<f64>, sizes: impl Iterator<Item = usize>) {
        let kernel = |first: &mut usize, size: usize| {
            *first += size;
            Some(outer(features.subcols(*first - size, size)))
        };
        if self.blocks.len() == 1 {
            self.kernels = sizes.scan(0, kernel).collect();
        }
        self.background = Some(Arc::new(features));
    }

    pub fn len(&self) -> usize {
        self.observations.len()
    }

    /// Some rows of a single block, with the values of another model's columns.
    pub fn part(&self, places: &[u32], table: &Points) -> Self {
        let among = |all: &Mat<f64>| {
            Mat::from_fn(places.len(), places.len(), |row, column| {
                all[(places[row] as usize, places[column] as usize)]
            })
        };
        Self {
            observations: pick(&self.observations, places),
            sample: self.sample.subset(places),
            given_noise: pick(&self.given_noise, places),
            table: table.select(places),
            blocks: std::iter::once(0..places.len()).collect(),
            background: None,
            kernels: self.kernels.iter().map(among).collect(),
        }
    }

    pub fn blocks(&self, is_correlated: bool) -> Vec<Range<usize>> {
        if is_correlated || self.sample.groups.is_some() {
            return self.blocks.clone();
        }
        (0..self.len())
            .step_by(PLAIN_BLOCK_ROWS)
            .map(|first| first..self.len().min(first + PLAIN_BLOCK_ROWS))
            .collect()
    }
}

/// Cuts `rows`, which start at place `first`, into `count` runs, along the widest coordinate each time.
fn bisect(space: &Points, rows: &mut [u32], first: usize, count: usize, blocks: &mut Vec<Range<usize>>) {
    if count <= 1 {
        return blocks.push(first..first + rows.len());
    }
    let value = |row: &u32, axis: usize| space.row(*row as usize)[axis];
    let spread =
        |axis: usize| standard_deviation(&rows.iter().map(|row| value(row, axis)).collect::<Vec<f64>>());
    let widest =
        (0..space.dim()).map(spread).enumerate().max_by(|a, b| a.1.total_cmp(&b.1)).map_or(0, |best| best.0);
    rows.sort_by(|a, b| value(a, widest).total_cmp(&value(b, widest)));
    let (left, right) = rows.split_at_mut(rows.len() * (count / 2) / count);
    let middle = first + left.len();
    bisect(space, left, first, count / 2, blocks);
    bisect(space, right, middle, count - count / 2, blocks);
}
