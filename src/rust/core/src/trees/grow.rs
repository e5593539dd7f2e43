//! Grows one regression tree of a boosted model, given the derivatives of each row's log-likelihood.
//!
//! The tree grows best first: each step splits the leaf whose best split gains most (Shi 2007; Ke and others 2017).
//! Splits are found on *histograms*, which sum the derivatives in each bin of a column (`split.rs`). Only a sample of
//! the rows chooses the splits and the leaves' steps, but all the rows are sorted into the leaves, so that the caller
//! can update their predictions.

use std::ops::Range;

use super::bins::{BinSet, Binned, Knots};
use super::split::{Division, GradientSums, divide_factor, divide_number};
use crate::support::random::{Random, draw};

/// A tree stops growing at this many leaves. More leaves would allow interactions of higher order, and fit more noise.
const MOST_LEAVES: usize = 16;

/// A leaf takes this share of its Newton step. A smaller share would need more trees.
const LEARNING_RATE: f32 = 0.15;
/// The Newton step is first cut to this length, since it overshoots where the curvature is slight.
const LONGEST_STEP: f32 = 4.0;

/// Each tree draws this share of the columns at random, and each of its leaves draws the same share of the tree's
/// columns. That makes the trees differ, as in a random forest, and saves time.
const SEEN_SHARE: f64 = 0.7;
/// A draw of columns keeps at least this many, if there are as many.
const FEWEST_SEEN: usize = 4;

/// One node of a tree.
#[derive(Debug, Clone, Copy)]
pub(super) enum Branch {
    Leaf {
        /// What the leaf adds to the linear predictor of its rows.
        step: f32,
    },
    Split {
        /// The column's index in the list of knots.
        column: usize,
        left_bins: BinSet,
        /// The left child's index in the tree. The right child follows it.
        left: usize,
        /// The share of the node's training rows, by weight, that went left.
        left_share: f32,
    },
}

/// The nodes of one tree, starting with its root.
pub(super) type Tree = Vec<Branch>;

/// A column that a tree may split on.
#[derive(Clone, Copy)]
struct SeenColumn {
    /// The column's index in the list of knots.
    column: usize,
    /// The index at which the column's histogram starts among a leaf's histograms.
    first_bin: usize,
}

/// A split of a leaf, with the column that it is on.
#[derive(Clone, Copy)]
struct ColumnSplit {
    column: usize,
    division: Division,
}

/// A leaf of the growing tree, which may yet be split.
struct OpenLeaf {
    /// The leaf's index in the tree.
    branch: usize,
    /// The leaf's part of the grower's list of sampled rows.
    sampled: Range<usize>,
    /// The leaf's part of the grower's list of all rows.
    all: Range<usize>,
    /// The sums over the leaf's sampled rows.
    sums: GradientSums,
    /// The histograms of all the tree's columns, one after another.
    histograms: Vec<GradientSums>,
    /// The split that gains most, if any gains.
    best: Option<ColumnSplit>,
}

impl OpenLeaf {
    fn best_gain(&self) -> f32 {
        self.best.map_or(0.0, |best| best.division.gain)
    }
}

/// The state of one tree while it grows.
pub(super) struct Grower<'a> {
    knots: &'a [Knots],
    binned: &'a Binned,
    /// The derivatives of every row, of which only the sampled ones are read.
    derivatives: &'a [GradientSums],
    /// The columns that this tree may split on.
    columns: Vec<SeenColumn>,
    /// The total number of bins in those columns.
    bins: usize,
    /// The sampled rows, kept in an order in which each leaf's rows are adjacent.
    sampled: Vec<u32>,
    /// All the rows, sampled or not, kept in such an order too.
    all: Vec<u32>,
    random: &'a mut Random,
}

impl<'a> Grower<'a> {
    /// Prepares a tree on the `sampled` rows, and draws its columns.
    pub fn new(
        knots: &'a [Knots],
        binned: &'a Binned,
        derivatives: &'a [GradientSums],
        sampled: Vec<u32>,
        random: &'a mut Random,
    ) -> Self {
        let mut bins = 0;
        let mut columns = Vec::new();
        for column in draw_columns(knots.len(), random) {
            columns.push(SeenColumn { column: column as usize, first_bin: bins });
            bins += knots[column as usize].bins();
        }
        let all = (0..derivatives.len() as u32).collect();
        Self { knots, binned, derivatives, columns, bins, sampled, all, random }
    }

    /// Grows the tree and returns it. At the end, `on_leaf` is called for each leaf with its step and all its rows,
    /// sampled or not.
    pub fn grow(mut self, mut on_leaf: impl FnMut(f32, &[u32])) -> Tree {
        let sums = self
            .sampled
            .iter()
            .fold(GradientSums::default(), |sum, &row| sum + self.derivatives[row as usize]);
        let sampled = 0..self.sampled.len();
        let all = 0..self.all.len();
        let histograms = self.histograms(sampled.clone());
        let root = OpenLeaf { branch: 0, sampled, all, sums, histograms, best: None };
        let mut leaves = vec![self.with_best_split(root)];
        let mut tree = vec![Branch::Leaf { step: 0.0 }];
        while leaves.len() < MOST_LEAVES {
            let gain = |at: &usize| leaves[*at].best_gain();
            let richest = (0..leaves.len()).max_by(|a, b| gain(a).total_cmp(&gain(b))).unwrap_or(0);
            let Some(ColumnSplit { column, division }) = leaves[richest].best else { break };
            let parent = leaves.swap_remove(richest);
            tree[parent.branch] = Branch::Split {
                column,
                left_bins: division.left_bins,
                left: tree.len(),
                left_share: division.left.rows / parent.sums.rows,
            };
            leaves.extend(self.children(parent, column, division, tree.len()));
            tree.extend([Branch::Leaf { step: 0.0 }; 2]);
        }
        for leaf in leaves {
            let step = LEARNING_RATE * leaf.sums.step().clamp(-LONGEST_STEP, LONGEST_STEP);
            tree[leaf.branch] = Branch::Leaf { step };
            on_leaf(step, &self.all[leaf.all]);
        }
        tree
    }

    /// Sums the derivatives of a range of the sampled rows, in each bin of each of the tree's columns.
    fn histograms(&self, sampled: Range<usize>) -> Vec<GradientSums> {
        let mut histograms = vec![GradientSums::default(); self.bins];
        for &row in &self.sampled[sampled] {
            let bins = self.binned.row(row);
            let derivatives = self.derivatives[row as usize];
            for &SeenColumn { column, first_bin } in &self.columns {
                let sum = &mut histograms[first_bin + usize::from(bins[column])];
                *sum = *sum + derivatives;
            }
        }
        histograms
    }

    /// Finds the leaf's best split, among a random share of the tree's columns.
    fn with_best_split(&mut self, mut leaf: OpenLeaf) -> OpenLeaf {
        if !leaf.sums.may_be_split() {
            return leaf;
        }
        for at in draw_columns(self.columns.len(), self.random) {
            let SeenColumn { column, first_bin } = self.columns[at as usize];
            let histogram = &leaf.histograms[first_bin..][..self.knots[column].bins()];
            let divide = if self.knots[column].is_factor { divide_factor } else { divide_number };
            let Some(found) = divide(histogram, leaf.sums) else { continue };
            if found.gain > leaf.best_gain() {
                leaf.best = Some(ColumnSplit { column, division: found });
            }
        }
        leaf
    }

    /// Splits the rows of `parent`, and returns its left and right child, each with its own best split. `branch` is the
    /// left child's index in the tree.
    fn children(
        &mut self,
        parent: OpenLeaf,
        column: usize,
        division: Division,
        branch: usize,
    ) -> [OpenLeaf; 2] {
        let goes_left = |row: u32| division.left_bins.contains(self.binned.row(row)[column]);
        let sampled = partition(&mut self.sampled, parent.sampled, goes_left);
        let all = partition(&mut self.all, parent.all, goes_left);
        // Only the smaller child's rows are summed. The larger child's histograms are the parent's less the smaller's.
        let smaller = usize::from(sampled[1].len() < sampled[0].len());
        let mut histograms = [self.histograms(sampled[smaller].clone()), parent.histograms];
        let [of_smaller, of_larger] = &mut histograms;
        of_larger.iter_mut().zip(of_smaller).for_each(|(sum, part)| *sum = *sum - *part);
        // The pair is put from the order [smaller, larger] into the order [left, right].
        histograms.rotate_left(smaller);
        let sums = [division.left, parent.sums - division.left];
        [0, 1].map(|side| {
            self.with_best_split(OpenLeaf {
                branch: branch + side,
                sampled: sampled[side].clone(),
                all: all[side].clone(),
                sums: sums[side],
                histograms: std::mem::take(&mut histograms[side]),
                best: None,
            })
        })
    }
}

/// Draws which of a number of `columns` a tree or a leaf may use.
fn draw_columns(columns: usize, random: &mut Random) -> Vec<u32> {
    draw(columns, ((SEEN_SHARE * columns as f64).ceil() as usize).max(FEWEST_SEEN), random)
}

/// Reorders the `rows` within the range `places`, so that those that go left come first, and returns the ranges of the
/// left and the right side. Every row is swapped, since the processor could not predict a branch on a row's side.
fn partition(rows: &mut [u32], places: Range<usize>, goes_left: impl Fn(u32) -> bool) -> [Range<usize>; 2] {
    let mut middle = places.start;
    for at in places.clone() {
        let is_left = goes_left(rows[at]);
        rows.swap(middle, at);
        middle += usize::from(is_left);
    }
    [places.start..middle, middle..places.end]
}
