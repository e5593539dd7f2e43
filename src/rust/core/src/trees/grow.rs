//! One tree, grown leaf by leaf where a split gains most (Shi 2007; Ke and others 2017).

use std::ops::Range;

use super::bins::{BinSet, Binned, Knots};
use super::split::{Division, GradientSums, divide_factor, divide_number};
use crate::support::random::{Random, draw};

const MOST_LEAVES: usize = 16;

/// A leaf takes this share of its Newton step. The step is bounded, since it overshoots where the curvature is slight.
const RATE: f32 = 0.15;
const LONGEST_STEP: f32 = 4.0;

/// A tree sees this share of the columns, and each of its splits this share of those, but at least so many. That makes
/// the trees differ, as in a random forest, and saves time.
const SEEN_SHARE: f64 = 0.7;
const FEWEST_SEEN: usize = 4;

#[derive(Debug, Clone, Copy)]
pub(super) enum Branch {
    Leaf {
        step: f32,
    },
    /// The right child follows the left one. The left takes this share of the rows.
    Split {
        column: usize,
        left_bins: BinSet,
        left: usize,
        left_share: f32,
    },
}

/// The root comes first.
pub(super) type Tree = Vec<Branch>;

/// A leaf that may yet be split.
struct Bud {
    branch: usize,
    /// Its places in the lists of sampled rows and of all rows.
    sampled: Range<usize>,
    all: Range<usize>,
    sums: GradientSums,
    histograms: Vec<GradientSums>,
    /// The column and the division that gain most.
    best: Option<(usize, Division)>,
}

pub(super) struct Grower<'a> {
    knots: &'a [Knots],
    binned: &'a Binned,
    /// The derivatives of every row, of which only the sampled ones are read.
    derivatives: &'a [GradientSums],
    /// The columns that this tree may split, each with the place of its histogram.
    columns: Vec<(usize, usize)>,
    /// The length of all those histograms.
    bins: usize,
    sampled: Vec<u32>,
    all: Vec<u32>,
    random: &'a mut Random,
}

impl<'a> Grower<'a> {
    pub fn new(
        knots: &'a [Knots],
        binned: &'a Binned,
        derivatives: &'a [GradientSums],
        sampled: Vec<u32>,
        random: &'a mut Random,
    ) -> Self {
        let mut bins = 0;
        let placed = |column: u32| {
            let first = bins;
            bins += knots[column as usize].bins();
            (column as usize, first)
        };
        let columns = some_of(knots.len(), random).into_iter().map(placed).collect();
        let all = (0..derivatives.len() as u32).collect();
        Self { knots, binned, derivatives, columns, bins, sampled, all, random }
    }

    /// Tells `on_leaf` of each leaf's step and of all the rows in it, sampled or not.
    pub fn grow(mut self, mut on_leaf: impl FnMut(f32, &[u32])) -> Tree {
        let sums = self
            .sampled
            .iter()
            .fold(GradientSums::default(), |sum, &row| sum + self.derivatives[row as usize]);
        let (sampled, all) = (0..self.sampled.len(), 0..self.all.len());
        let histograms = self.histograms(sampled.clone());
        let mut buds = vec![self.with_best(Bud { branch: 0, sampled, all, sums, histograms, best: None })];
        let mut tree = vec![Branch::Leaf { step: 0.0 }];
        while buds.len() < MOST_LEAVES {
            let gain = |at: &usize| buds[*at].best.map_or(0.0, |best| best.1.gain);
            let richest = (0..buds.len()).max_by(|a, b| gain(a).total_cmp(&gain(b))).unwrap_or(0);
            let Some((column, division)) = buds[richest].best else { break };
            let parent = buds.swap_remove(richest);
            tree[parent.branch] = Branch::Split {
                column,
                left_bins: division.left_bins,
                left: tree.len(),
                left_share: division.left.rows / parent.sums.rows,
            };
            buds.extend(self.children(parent, column, division, tree.len()));
            tree.extend([Branch::Leaf { step: 0.0 }; 2]);
        }
        for bud in buds {
            let step = RATE * bud.sums.step().clamp(-LONGEST_STEP, LONGEST_STEP);
            tree[bud.branch] = Branch::Leaf { step };
            on_leaf(step, &self.all[bud.all]);
        }
        tree
    }

    fn histograms(&self, sampled: Range<usize>) -> Vec<GradientSums> {
        let mut histograms = vec![GradientSums::default(); self.bins];
        for &row in &self.sampled[sampled] {
            let (bins, own) = (self.binned.row(row), self.derivatives[row as usize]);
            for &(column, first) in &self.columns {
                let sum = &mut histograms[first + usize::from(bins[column])];
                *sum = *sum + own;
            }
        }
        histograms
    }

    fn with_best(&mut self, mut bud: Bud) -> Bud {
        if !bud.sums.may_be_split() {
            return bud;
        }
        for at in some_of(self.columns.len(), self.random) {
            let (column, first) = self.columns[at as usize];
            let histogram = &bud.histograms[first..][..self.knots[column].bins()];
            let divide = if self.knots[column].is_factor { divide_factor } else { divide_number };
            let Some(found) = divide(histogram, bud.sums) else { continue };
            if found.gain > bud.best.map_or(0.0, |best| best.1.gain) {
                bud.best = Some((column, found));
            }
        }
        bud
    }

    /// Only the smaller child's rows are summed. The larger has what they leave of the parent's histograms.
    fn children(&mut self, parent: Bud, column: usize, division: Division, branch: usize) -> [Bud; 2] {
        let goes_left = |row: u32| division.left_bins.contains(self.binned.row(row)[column]);
        let sampled = partition(&mut self.sampled, parent.sampled, goes_left);
        let all = partition(&mut self.all, parent.all, goes_left);
        let smaller = usize::from(sampled[1].len() < sampled[0].len());
        let mut histograms = [self.histograms(sampled[smaller].clone()), parent.histograms];
        let [of_smaller, of_larger] = &mut histograms;
        of_larger.iter_mut().zip(of_smaller).for_each(|(sum, part)| *sum = *sum - *part);
        histograms.rotate_left(smaller);
        let sums = [division.left, parent.sums - division.left];
        [0, 1].map(|side| {
            self.with_best(Bud {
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

fn some_of(columns: usize, random: &mut Random) -> Vec<u32> {
    draw(columns, ((SEEN_SHARE * columns as f64).ceil() as usize).max(FEWEST_SEEN), random)
}

/// Moves the `rows` at some `places` that go left before the others, and gives the places of both sides. Every row is
/// swapped, since a branch on its side could not be foreseen.
fn partition(rows: &mut [u32], places: Range<usize>, goes_left: impl Fn(u32) -> bool) -> [Range<usize>; 2] {
    let mut middle = places.start;
    for at in places.clone() {
        let is_left = goes_left(rows[at]);
        rows.swap(middle, at);
        middle += usize::from(is_left);
    }
    [places.start..middle, middle..places.end]
}
