//! The finished boosted trees of all the folds of a cross-validation, in the form in which they are saved and predict.
//!
//! A fold predicts a constant plus the sum of its trees. A new row gets the mean over the folds, and a training row can
//! ask for the one fold that never saw it. Two things differ from ordinary trees.
//!
//! - The trees split between *knots*, which are at most 255 values of each column. A value between two knots takes a
//!   share of each one's prediction. So the prediction is continuous, with a steep ramp in place of each jump, and its
//!   slope integrates to its change.
//! - If a column is absent, a row takes both sides of each split on it, in the shares in which the training rows did.

use std::collections::HashMap;

use super::bins::{Between, BinSet, Knots};
use super::grow::{Branch, Tree};
use crate::support::points::Points;
use crate::support::runtime::{Result, Runtime};

/// This many rows go through one tree before the next tree is read, so that a tree is used while it is in the cache.
const ROWS_AT_ONCE: usize = 128;

/// The trees of all the folds. A row has one linear predictor for each *latent function*, and each function has its own
/// trees.
#[derive(Debug, Clone, Default)]
pub struct Forest {
    /// The knots of each column that the trees may read.
    pub knots: Vec<Knots>,
    /// The distinct sets of bins that splits send to their left.
    pub bin_sets: Vec<BinSet>,
    /// The nodes of all the trees, tree after tree.
    pub nodes: Vec<Node>,
    /// For each fold, the index in `nodes` of each tree's root. With k latent functions, tree t belongs to function
    /// t % k.
    pub roots: Vec<Vec<u32>>,
    /// For each latent function, the constant that its trees add to.
    pub levels: Vec<f64>,
}

/// A split or a leaf, packed into four words of 32 bits.
#[derive(Debug, Clone, Copy, Default)]
pub struct Node {
    /// For a split, the index of its left child less its own index. The right child follows the left. A leaf has zero.
    pub to_left: u32,
    /// For a split, the index of its column in [`Forest::knots`].
    pub knots: u32,
    /// For a split, the index in [`Forest::bin_sets`] of the bins that go left.
    pub bin_set: u32,
    /// For a leaf, the step that it adds to the linear predictor. For a split, the share of its training rows that went
    /// left.
    pub value: f32,
}

impl Forest {
    /// Packs grown trees into a forest. Each of the `folds` is a list of rounds, and a round has a tree for each latent
    /// function.
    pub(super) fn new<'a>(
        knots: Vec<Knots>,
        levels: Vec<f64>,
        folds: impl Iterator<Item = &'a [Vec<Tree>]>,
    ) -> Self {
        let mut forest = Self { knots, levels, ..Self::default() };
        let mut known_sets = HashMap::new();
        for rounds in folds {
            let roots = rounds.iter().flatten().map(|tree| forest.push(tree, &mut known_sets)).collect();
            forest.roots.push(roots);
        }
        forest
    }

    /// Appends a tree's nodes, and returns the index of its root. `known_sets` has the index of each set of bins that
    /// is stored already, so that equal sets are stored once.
    fn push(&mut self, tree: &Tree, known_sets: &mut HashMap<BinSet, u32>) -> u32 {
        let root = self.nodes.len() as u32;
        for (at, branch) in tree.iter().enumerate() {
            self.nodes.push(match *branch {
                Branch::Leaf { step } => Node { value: step, ..Node::default() },
                Branch::Split { column, left_bins, left, left_share } => {
                    let bin_set = *known_sets.entry(left_bins).or_insert_with(|| {
                        self.bin_sets.push(left_bins);
                        self.bin_sets.len() as u32 - 1
                    });
                    Node { to_left: (left - at) as u32, knots: column as u32, bin_set, value: left_share }
                }
            });
        }
        root
    }

    /// Predicts each latent function, as a column, for each row of the `table`.
    ///
    /// A row whose entry in `folds` names a fold is predicted by that fold's trees, which did not see it. Any other
    /// row, including one beyond the end of `folds`, gets the mean of all the folds. The table has NaN for missing
    /// values, and may lack its last columns, which then count as absent.
    pub(crate) fn predict(&self, runtime: &Runtime, table: &Points, folds: &[Option<u32>]) -> Result<Points> {
        let functions = self.levels.len();
        let sums = runtime.flat_map_chunks(table.len(), ROWS_AT_ONCE, |rows| {
            let places: Vec<_> = rows.clone().map(|row| self.locate(table.row(row))).collect();
            let mut sums = self.levels.repeat(rows.len());
            for (fold, roots) in (0..).zip(&self.roots) {
                // The rows that use this fold are listed by their index in the chunk, each with the weight that it
                // gives the fold.
                let weighted = |(at, row): (usize, usize)| match folds.get(row).copied().flatten() {
                    Some(own_fold) => (own_fold == fold).then_some((at, 1.0)),
                    None => Some((at, (self.roots.len() as f64).recip())),
                };
                let weights: Vec<(usize, f64)> = rows.clone().enumerate().filter_map(weighted).collect();
                for (&root, function) in roots.iter().zip((0..functions).cycle()) {
                    for &(at, weight) in &weights {
                        sums[at * functions + function] += weight * self.descend(root as usize, &places[at]);
                    }
                }
            }
            sums
        })?;
        Ok(Points::from_fn(table.len(), functions, |row, function| sums[row * functions + function]))
    }

    /// Locates a `row` among the knots of each column that the trees may read. An absent column gives `None`.
    fn locate(&self, row: &[f64]) -> Vec<Option<Between>> {
        self.knots.iter().map(|knots| row.get(knots.column).map(|&value| knots.locate(value))).collect()
    }

    /// Evaluates the subtree under the node `at`, for a row whose `places` come from [`Self::locate`].
    fn descend(&self, mut at: usize, places: &[Option<Between>]) -> f64 {
        loop {
            let node = self.nodes[at];
            if node.to_left == 0 {
                return node.value.into();
            }
            let left = at + node.to_left as usize;
            let left_bins = &self.bin_sets[node.bin_set as usize];
            let left_share = match places[node.knots as usize] {
                // In the usual case the bins on both sides of the value go the same way, and so does the whole row.
                Some(Between { lower, upper, .. })
                    if left_bins.contains(lower) == left_bins.contains(upper) =>
                {
                    at = left + usize::from(!left_bins.contains(lower));
                    continue;
                }
                // The split's threshold lies between the two bins. Only a number can lie between bins, and its lower
                // bin is the one that goes left.
                Some(between) => 1.0 - between.share,
                // The column is absent.
                None => node.value.into(),
            };
            return left_share * self.descend(left, places)
                + (1.0 - left_share) * self.descend(left + 1, places);
        }
    }
}
