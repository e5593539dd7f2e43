//! Finds each row's nearest earlier rows in a given order. These are the conditioning sets of Vecchia's approximation,
//! p(y) ≈ Π p(yᵢ | the m nearest rows before i).
//!
//! In one k-d tree of all the rows, an early row would have to pass over very many later ones. So there is a series of
//! trees, each holding twice as long a start of the order as the last. A row searches the smallest tree that holds it.
//! Beyond the first tree, at least half of that tree comes before the row.
//!
//! Three kinds of index occur here. A *row* is the caller's number for a point, a *position* is its rank in the order,
//! and a *slot* is where a tree stores it. The trees know only positions: what they call a row is a position here.

use std::sync::OnceLock;

use rayon::prelude::*;

use super::conditioning_sets::{ConditioningSets, NONE};
use super::nearest::{Query, label, search};
use super::tree::KdTree;
use super::{Points, all_rows};
use crate::data::pick;
use crate::support::runtime::{Result, Runtime};

/// The smallest tree holds this many positions.
const SMALLEST_TREE: usize = 128;

/// With more rows than this, building all the trees costs more than the searches for a batch of the rows. Such a batch
/// then uses only every third tree.
pub(crate) const MANY_ROWS: usize = 150_000;

/// A search structure that finds the nearest earlier rows of any row, on demand.
pub struct OrderedIndex {
    /// The tree of all the points, which holds the only complete copy of their coordinates.
    whole: KdTree,
    /// For each position, its slot in the whole tree.
    slots: Vec<u32>,
    /// For each position, its row; `None` if the rows are in order as they stand.
    order: Option<Vec<u32>>,
    /// For each position, its group.
    groups: Option<Vec<u32>>,
    /// The smaller trees, each built when it is first needed. Tree k holds the first `SMALLEST_TREE` · 2ᵏ positions.
    trees: Vec<OnceLock<KdTree>>,
}

/// The number of the smallest tree that holds a `position`.
fn smallest_tree_with(position: usize) -> usize {
    (position / SMALLEST_TREE + 1).next_power_of_two().trailing_zeros() as usize
}

impl OrderedIndex {
    /// Indexes the `points`. `order` lists the rows from first to last, and without one the rows are taken as they
    /// stand. Rows of one of the `groups` are never each other's neighbours.
    pub fn new(points: Points, order: Option<Vec<u32>>, groups: Option<&[u32]>) -> Self {
        let points = order.as_ref().map(|order| points.select(order)).unwrap_or(points);
        Self::of_ordered(points, order, groups)
    }

    /// Does what [`Self::new`] does, for `points` that have been put into the `order` already. `groups` is still by
    /// row.
    pub(crate) fn of_ordered(points: Points, order: Option<Vec<u32>>, groups: Option<&[u32]>) -> Self {
        let trees = (0..smallest_tree_with(points.len())).map(|_| OnceLock::new()).collect();
        let groups = groups.map(|groups| order.as_ref().map_or(groups.to_vec(), |order| pick(groups, order)));
        let mut slots = vec![0; points.len()];
        let whole = KdTree::in_place(points);
        for (slot, &position) in (0..).zip(&whole.tiles.rows[..slots.len()]) {
            slots[position as usize] = slot;
        }
        Self { whole, slots, order, groups, trees }
    }

    fn len(&self) -> usize {
        self.slots.len()
    }

    /// Copies the coordinates at some `positions` out of the whole tree.
    fn points_at(&self, positions: &[u32]) -> Points {
        self.whole.tiles.points_at(&pick(&self.slots, positions))
    }

    /// Empties the index, to free its memory before a new index of many rows is built.
    pub(crate) fn clear(&mut self) {
        *self = Self::new(Points::default(), None, None);
    }

    /// The tree with the number `which`, built if need be. The whole tree follows the last of the smaller ones.
    fn tree(&self, which: usize) -> &KdTree {
        let build = || KdTree::in_place(self.whole.tiles.points_at(&self.slots[..SMALLEST_TREE << which]));
        self.trees.get(which).map_or(&self.whole, |tree| tree.get_or_init(build))
    }

    /// The row at a `position` in the order. [`NONE`] stays as it is.
    fn row_at(&self, position: u32) -> u32 {
        self.order.as_ref().filter(|_| position != NONE).map_or(position, |order| order[position as usize])
    }

    /// Finds the `m` nearest other rows, earlier or later, for each of the increasing rows `targets`. The target's
    /// whole group is left out.
    pub(crate) fn leave_out(&self, runtime: &Runtime, targets: &[u32], m: usize) -> Result<ConditioningSets> {
        let mut positions = self.positions_of(targets);
        positions.sort_unstable_by_key(|&position| self.row_at(position));
        let groups = self.groups.as_deref();
        let m = m.min(self.len());
        let points = self.points_at(&positions);
        let query =
            |at: usize| Query { point: points.row(at), before: NONE, avoid: label(groups, positions[at]) };
        let found = search(runtime, &self.whole, groups, positions.len(), m, query)?;
        Ok(ConditioningSets {
            m,
            targets: targets.to_vec(),
            neighbors: found.into_iter().map(|position| self.row_at(position)).collect(),
        })
    }

    /// Finds the `m` nearest earlier rows for each of some increasing `positions`. The blocks name rows, not positions.
    pub fn blocks(&self, runtime: &Runtime, positions: &[u32], m: usize) -> Result<ConditioningSets> {
        let m = m.min(self.len().saturating_sub(1));
        let mut neighbors = vec![NONE; positions.len() * m];

        // The trees in use are every `stride`-th, counting down from the whole tree.
        let is_batch_of_many = self.len() > MANY_ROWS && 4 * positions.len() < self.len();
        let stride = if is_batch_of_many { 3 } else { 1 };
        let whole = self.trees.len();
        let tree_for =
            |position: u32| whole - (whole - smallest_tree_with(position as usize)) / stride * stride;

        // A run is the positions that search one tree. Each run writes to its own part of `neighbors`.
        let mut unassigned = &mut neighbors[..];
        let mut runs: Vec<(&[u32], &mut [u32])> = Vec::new();
        if m > 0 {
            for run in positions.chunk_by(|&a, &b| tree_for(a) == tree_for(b)) {
                let (found, rest) = unassigned.split_at_mut(run.len() * m);
                unassigned = rest;
                runs.push((run, found));
            }
        }
        // The run with the largest tree starts first, so that the others are searched while that tree is built.
        runs.into_par_iter().rev().with_max_len(1).try_for_each(|(run, found)| {
            self.search_run(runtime, self.tree(tree_for(run[0])), run, m, found)
        })?;
        let mut targets = positions.to_vec();
        targets.iter_mut().chain(&mut neighbors).for_each(|position| *position = self.row_at(*position));
        Ok(ConditioningSets { m, targets, neighbors })
    }

    /// The positions of the given `rows`, in increasing order of position.
    pub(crate) fn positions_of(&self, rows: &[u32]) -> Vec<u32> {
        let mut wanted = vec![false; self.len()];
        rows.iter().for_each(|&row| wanted[row as usize] = true);
        (0..wanted.len() as u32).filter(|&position| wanted[self.row_at(position) as usize]).collect()
    }

    /// Finds the `m` nearest earlier rows for every row. The blocks follow the order.
    pub fn all_blocks(&self, runtime: &Runtime, m: usize) -> Result<ConditioningSets> {
        self.blocks(runtime, &all_rows(self.len()), m)
    }

    /// Searches one `tree` for the `m` nearest earlier positions of each position in `run`, and writes them to
    /// `neighbors`.
    fn search_run(
        &self,
        runtime: &Runtime,
        tree: &KdTree,
        run: &[u32],
        m: usize,
        neighbors: &mut [u32],
    ) -> Result<()> {
        /// The queries' coordinates are copied out for this many at a time, which bounds the memory.
        const QUERIES_AT_ONCE: usize = 1 << 16;
        let groups = self.groups.as_deref();
        for part in search_sequence(tree, run).chunks(QUERIES_AT_ONCE) {
            let positions = pick(run, part);
            let points = self.points_at(&positions);
            let query = |at: usize| Query {
                point: points.row(at),
                before: positions[at],
                avoid: label(groups, positions[at]),
            };
            let found = search(runtime, tree, groups, part.len(), m, query)?;
            for (&index, rows) in part.iter().zip(found.chunks_exact(m)) {
                neighbors[index as usize * m..][..m].copy_from_slice(rows);
            }
        }
        Ok(())
    }
}

/// Chooses the sequence in which the increasing positions of a `run` are searched, as indices into `run`.
///
/// A long run follows the tree's slots, so that successive queries are near each other and find their part of the tree
/// in the cache. That takes a pass over the whole tree, which a short run is spared.
fn search_sequence(tree: &KdTree, run: &[u32]) -> Vec<u32> {
    /// A run is short if the tree has at least this many slots for each of the run's positions.
    const SLOTS_PER_QUERY: usize = 256;
    if SLOTS_PER_QUERY * run.len() <= tree.tiles.rows.len() {
        return all_rows(run.len());
    }
    let (first, last) = (run[0], run[run.len() - 1]);
    let mut index_in_run = vec![NONE; (last - first) as usize + 1];
    run.iter().zip(0..).for_each(|(&position, index)| index_in_run[(position - first) as usize] = index);
    let index_of = |position: &u32| {
        index_in_run.get(position.checked_sub(first)? as usize).copied().filter(|&index| index != NONE)
    };
    tree.tiles.rows.iter().filter_map(index_of).collect()
}
