//! The boosted trees of all the folds, as they are saved and as they predict.
//!
//! A value between two knots takes a share of each one's prediction. So a step is a steep ramp, and the slopes of the
//! prediction add up to its change. A column that is absent takes both sides of a split, as the training rows did.

use std::collections::HashMap;

use super::bins::{Between, BinSet, Knots};
use super::grow::{Branch, Tree};
use crate::support::points::Points;
use crate::support::runtime::{Result, Runtime};

/// The rows that go through a tree while it is in the cache.
const ROWS_AT_ONCE: usize = 128;

#[derive(Debug, Clone, Default)]
pub struct Forest {
    pub knots: Vec<Knots>,
    /// The distinct sets of bins that splits send to their left.
    pub bin_sets: Vec<BinSet>,
    pub nodes: Vec<Node>,
    /// For each fold, the root of each tree. The latent functions take turns.
    pub roots: Vec<Vec<u32>>,
    /// For each latent function, the constant that its trees add to.
    pub levels: Vec<f64>,
}

#[derive(Debug, Clone, Copy, Default)]
pub struct Node {
    /// How far ahead a split's left child lies, which the right one follows. It is zero for a leaf.
    pub to_left: u32,
    /// A split's places among the forest's knots and its sets of bins.
    pub knots: u32,
    pub bin_set: u32,
    /// A leaf's step, or the share of a split's rows that went left.
    pub value: f32,
}

impl Forest {
    /// Each of the `folds` has rounds, with a tree for each latent function.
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

    /// Gives the place of the `tree`'s root.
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

    /// A row for each of the `table`, and a column for each latent function. A row that has one of the `folds` comes from
    /// those trees, which did not see it, and any other from the mean of all the folds. The table has NaN in its gaps, and
    /// may lack its last columns.
    pub(crate) fn predict(&self, runtime: &Runtime, table: &Points, folds: &[Option<u32>]) -> Result<Points> {
        let functions = self.levels.len();
        let sums = runtime.flat_map_chunks(table.len(), ROWS_AT_ONCE, |rows| {
            let locate = |row: usize| -> Vec<Option<Between>> {
                self.knots.iter().map(|own| Some(own.locate(*table.row(row).get(own.column)?))).collect()
            };
            let places: Vec<_> = rows.clone().map(locate).collect();
            let mut sums = self.levels.repeat(rows.len());
            for (fold, roots) in (0..).zip(&self.roots) {
                let weighted = |(at, row): (usize, usize)| match folds.get(row).copied().flatten() {
                    Some(own) => (own == fold).then_some((at, 1.0)),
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

    /// The step that a row takes from the node `at` on, given its place in each column that it has.
    fn descend(&self, mut at: usize, places: &[Option<Between>]) -> f64 {
        loop {
            let node = self.nodes[at];
            if node.to_left == 0 {
                return node.value.into();
            }
            let (left, left_bins) = (at + node.to_left as usize, &self.bin_sets[node.bin_set as usize]);
            let left_share = match places[node.knots as usize] {
                Some(Between { lower, upper, .. })
                    if left_bins.contains(lower) == left_bins.contains(upper) =>
                {
                    at = left + usize::from(!left_bins.contains(lower));
                    continue;
                }
                // A number's lower bins go left.
                Some(between) => 1.0 - between.share,
                None => node.value.into(),
            };
            return left_share * self.descend(left, places)
                + (1.0 - left_share) * self.descend(left + 1, places);
        }
    }
}
