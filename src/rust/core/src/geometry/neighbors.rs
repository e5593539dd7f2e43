//! Conditioning sets: the nearest of all rows, or the nearest earlier rows in an ordering.

use std::sync::OnceLock;

use rayon::prelude::*;

use super::Points;
use super::nearest::{NeighborQueries, Query};
use super::tree::KdTree;
use crate::data::pick;
use crate::support::runtime::{Result, Runtime};

/// Stands for no row.
pub const NONE: u32 = u32::MAX;

/// Target rows, each with up to `m` rows to condition on, nearest first and padded with [`NONE`].
#[derive(Debug, Clone, Default)]
pub struct Blocks {
    pub m: usize,
    pub targets: Vec<u32>,
    pub neighbors: Vec<u32>,
}

impl Blocks {
    pub fn len(&self) -> usize {
        self.targets.len()
    }

    pub fn is_empty(&self) -> bool {
        self.targets.is_empty()
    }

    #[inline]
    pub fn neighbors_of(&self, block: usize) -> &[u32] {
        &self.neighbors[block * self.m..][..self.m]
    }

    /// Some of the blocks, with their `m` nearest rows only.
    pub(crate) fn subset(&self, blocks: &[u32], m: usize) -> Self {
        let m = m.min(self.m);
        Self {
            m,
            targets: blocks.iter().map(|&block| self.targets[block as usize]).collect(),
            neighbors: blocks
                .iter()
                .flat_map(|&block| &self.neighbors_of(block as usize)[..m])
                .copied()
                .collect(),
        }
    }
}

fn search<'a>(
    runtime: &Runtime,
    tree: &KdTree,
    labels: Option<&[u32]>,
    (count, m): (usize, usize),
    query: impl Fn(usize) -> Query<'a> + Sync,
) -> Result<Vec<u32>> {
    if m == 0 {
        return Ok(Vec::new());
    }
    runtime.flat_map_chunks(count, count.div_ceil(8).clamp(32, 128), |range| {
        let queries: Vec<Query> = range.map(&query).collect();
        runtime.simd.run(NeighborQueries { tree, labels, queries: &queries, m })
    })
}

fn label(groups: Option<&[u32]>, row: u32) -> u32 {
    groups.map_or(row, |groups| groups[row as usize])
}

/// Finds the nearest among a fixed set of rows.
pub struct Index {
    tree: KdTree,
    len: usize,
}

impl Index {
    /// Indexes the first `len` of `points`.
    pub fn new(points: &Points, len: usize) -> Self {
        Self { tree: KdTree::new(points, 0..len as u32), len }
    }

    /// Indexes all the `points`, in their own memory.
    pub(crate) fn of_all(points: Points) -> Self {
        Self { len: points.len(), tree: KdTree::in_place(points) }
    }

    /// A block for each of the new `points`; its target counts within them.
    pub fn nearest(&self, runtime: &Runtime, points: &Points, m: usize) -> Result<Blocks> {
        let m = m.min(self.len);
        let query = |row| Query { point: points.row(row), before: NONE, avoid: NONE };
        let neighbors = search(runtime, &self.tree, None, (points.len(), m), query)?;
        Ok(Blocks { m, targets: super::all_rows(points.len()), neighbors })
    }

    /// As [`Self::nearest`], with `m` rows from each of several samples: the first rows, one in so many of all.
    /// If the rows are in random order, each sample reaches farther than the last.
    pub(crate) fn at_several_densities(
        &self,
        runtime: &Runtime,
        points: &Points,
        m: usize,
        thinnings: &[usize],
    ) -> Result<Blocks> {
        let among_first = |thinning: &usize| {
            let query =
                |row| Query { point: points.row(row), before: (self.len / thinning) as u32, avoid: NONE };
            search(runtime, &self.tree, None, (points.len(), m), query)
        };
        let samples = thinnings.iter().map(among_first).collect::<Result<Vec<Vec<u32>>>>()?;
        let of_point = |at: usize| {
            let mut own: Vec<u32> = samples.iter().flat_map(|all| &all[at * m..][..m]).copied().collect();
            own.sort_unstable();
            own.dedup();
            own.resize(m * samples.len(), NONE);
            own
        };
        let neighbors = (0..points.len()).flat_map(of_point).collect();
        Ok(Blocks { m: m * samples.len(), targets: super::all_rows(points.len()), neighbors })
    }

    /// Blocks for the rows `targets`, which lie at these `points`, that leave out the target and the rest of its group.
    pub fn leave_out(
        &self,
        runtime: &Runtime,
        points: &Points,
        groups: Option<&[u32]>,
        targets: &[u32],
        m: usize,
    ) -> Result<Blocks> {
        let m = m.min(self.len);
        let query =
            |at: usize| Query { point: points.row(at), before: NONE, avoid: label(groups, targets[at]) };
        let neighbors = search(runtime, &self.tree, groups, (targets.len(), m), query)?;
        Ok(Blocks { m, targets: targets.to_vec(), neighbors })
    }
}

/// Finds the nearest earlier rows, on demand.
///
/// Tree `k` holds the first `SMALLEST * 2^k` rows, so at least half of the tree that a row searches
/// comes before it. The largest holds the only copy of the points; the others are built when first needed.
pub struct OrderedIndex {
    whole: KdTree,
    /// The slot of the whole tree that holds each place in the order.
    slots: Vec<u32>,
    order: Option<Vec<u32>>,
    groups: Option<Vec<u32>>,
    trees: Vec<OnceLock<KdTree>>,
}

const SMALLEST: usize = 128;

/// With more rows, building trees costs more than a batch of searches, so a batch uses every third tree.
pub(crate) const MANY_ROWS: usize = 150_000;

fn tree_for(position: usize) -> usize {
    (position / SMALLEST + 1).next_power_of_two().trailing_zeros() as usize
}

impl OrderedIndex {
    /// Without an `order` the rows are taken as they stand. Rows of a group do not see each other.
    pub fn new(points: Points, order: Option<Vec<u32>>, groups: Option<&[u32]>) -> Self {
        let points = order.as_ref().map(|order| points.select(order)).unwrap_or(points);
        Self::of_ordered(points, order, groups)
    }

    /// As [`Self::new`], for points that are in the `order` already.
    pub(crate) fn of_ordered(points: Points, order: Option<Vec<u32>>, groups: Option<&[u32]>) -> Self {
        let trees = (0..tree_for(points.len())).map(|_| OnceLock::new()).collect();
        let groups = groups.map(|groups| order.as_ref().map_or(groups.to_vec(), |order| pick(groups, order)));
        let (mut slots, whole) = (vec![0; points.len()], KdTree::in_place(points));
        for (slot, &place) in (0..).zip(&whole.tiles.rows[..slots.len()]) {
            slots[place as usize] = slot;
        }
        Self { whole, slots, order, groups, trees }
    }

    fn len(&self) -> usize {
        self.slots.len()
    }

    fn points_at(&self, places: &[u32]) -> Points {
        self.whole.tiles.points_at(&pick(&self.slots, places))
    }

    /// Frees the memory, which a new index of many rows will need.
    pub(crate) fn clear(&mut self) {
        *self = Self::new(Points::default(), None, None);
    }

    fn tree(&self, which: usize) -> &KdTree {
        let build = || KdTree::in_place(self.whole.tiles.points_at(&self.slots[..SMALLEST << which]));
        self.trees.get(which).map_or(&self.whole, |tree| tree.get_or_init(build))
    }

    fn row_at(&self, place: u32) -> u32 {
        self.order.as_ref().filter(|_| place != NONE).map_or(place, |order| order[place as usize])
    }

    /// As [`Index::leave_out`], for increasing `targets`.
    pub(crate) fn leave_out(&self, runtime: &Runtime, targets: &[u32], m: usize) -> Result<Blocks> {
        let mut places = self.positions_of(targets);
        places.sort_unstable_by_key(|&place| self.row_at(place));
        let (groups, m) = (self.groups.as_deref(), m.min(self.len()));
        let points = self.points_at(&places);
        let query =
            |at: usize| Query { point: points.row(at), before: NONE, avoid: label(groups, places[at]) };
        let found = search(runtime, &self.whole, groups, (places.len(), m), query)?;
        Ok(Blocks {
            m,
            targets: targets.to_vec(),
            neighbors: found.into_iter().map(|place| self.row_at(place)).collect(),
        })
    }

    /// The blocks of the rows at these increasing places in the order.
    pub fn blocks(&self, runtime: &Runtime, positions: &[u32], m: usize) -> Result<Blocks> {
        let m = m.min(self.len().saturating_sub(1));
        let mut neighbors = vec![NONE; positions.len() * m];
        let top = self.trees.len();
        let stride = if self.len() > MANY_ROWS && 4 * positions.len() < self.len() { 3 } else { 1 };
        let tree_for = |place: u32| top - (top - tree_for(place as usize)) / stride * stride;
        let mut rest = &mut neighbors[..];
        let runs: Vec<(&[u32], &mut [u32])> = positions
            .chunk_by(|&a, &b| tree_for(a) == tree_for(b))
            .filter(|_| m > 0)
            .map(|run| {
                let (found, tail) = std::mem::take(&mut rest).split_at_mut(run.len() * m);
                rest = tail;
                (run, found)
            })
            .collect();
        // The largest first, so that the others are searched while its tree is built.
        runs.into_par_iter().rev().with_max_len(1).try_for_each(|(run, found)| {
            self.search_run(runtime, self.tree(tree_for(run[0])), run, m, found)
        })?;
        let mut targets = positions.to_vec();
        targets.iter_mut().chain(&mut neighbors).for_each(|place| *place = self.row_at(*place));
        Ok(Blocks { m, targets, neighbors })
    }

    /// The increasing places in the order at which these rows stand.
    pub(crate) fn positions_of(&self, rows: &[u32]) -> Vec<u32> {
        let mut wanted = vec![false; self.len()];
        rows.iter().for_each(|&row| wanted[row as usize] = true);
        (0..wanted.len() as u32).filter(|&place| wanted[self.row_at(place) as usize]).collect()
    }

    /// The blocks of all rows.
    pub fn all_blocks(&self, runtime: &Runtime, m: usize) -> Result<Blocks> {
        self.blocks(runtime, &super::all_rows(self.len()), m)
    }

    fn search_run(
        &self,
        runtime: &Runtime,
        tree: &KdTree,
        run: &[u32],
        m: usize,
        neighbors: &mut [u32],
    ) -> Result<()> {
        // A long run is searched in the tree's order, which keeps its tiles in the cache.
        let sequence: Vec<u32> = if 256 * run.len() > tree.tiles.rows.len() {
            let (first, mut places) = (run[0], vec![NONE; (run[run.len() - 1] - run[0]) as usize + 1]);
            run.iter().zip(0..).for_each(|(&row, place)| places[(row - first) as usize] = place);
            let place_of = |row: &u32| {
                places.get(row.checked_sub(first)? as usize).copied().filter(|&place| place != NONE)
            };
            tree.tiles.rows.iter().filter_map(place_of).collect()
        } else {
            super::all_rows(run.len())
        };
        let groups = self.groups.as_deref();
        for part in sequence.chunks(1 << 16) {
            let places = pick(run, part);
            let points = self.points_at(&places);
            let query = |at: usize| Query {
                point: points.row(at),
                before: places[at],
                avoid: label(groups, places[at]),
            };
            let found = search(runtime, tree, groups, (part.len(), m), query)?;
            for (&index, rows) in part.iter().zip(found.chunks_exact(m)) {
                neighbors[index as usize * m..][..m].copy_from_slice(rows);
            }
        }
        Ok(())
    }
}
