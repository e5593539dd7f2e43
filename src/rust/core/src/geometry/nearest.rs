//! The exact search for the m nearest rows of many query points in a k-d tree. Both kinds of index, `neighbors.rs` and
//! `ordered.rs`, are built on it.
//!
//! The search is branch and bound. It walks the tree's bounding boxes depth first, nearest box first, and skips a box
//! that is farther away than m rows already found. At the bottom, a box holds one *tile* of rows, whose distances are
//! computed together. In many dimensions the boxes exclude little, and the search then scans all the tiles instead.

use pulp::{Simd, WithSimd};

use super::conditioning_sets::NONE;
use super::tree::{FAN, KdTree, TILE};
use crate::support::runtime::{Result, Runtime};

/// A point whose neighbours are wanted, with the rules for which rows may be among them.
#[derive(Clone, Copy)]
pub(super) struct Query<'a> {
    pub point: &'a [f64],
    /// Only rows with a lower index than this may be neighbours. [`NONE`] allows all.
    pub before: u32,
    /// Rows with this [`label`] may not be neighbours. [`NONE`] excludes no row.
    pub avoid: u32,
}

/// The label by which a query can exclude a row: the row's group, or the row itself if there are no groups.
#[inline(always)]
pub(super) fn label(groups: Option<&[u32]>, row: u32) -> u32 {
    groups.map_or(row, |groups| groups[row as usize])
}

/// Answers the queries `query(0)` to `query(count - 1)` in parallel. Returns `m` rows for each in turn, nearest first
/// and padded with [`NONE`]. `groups` gives the rows of the `tree` their labels.
pub(super) fn search<'a>(
    runtime: &Runtime,
    tree: &KdTree,
    groups: Option<&[u32]>,
    count: usize,
    m: usize,
    query: impl Fn(usize) -> Query<'a> + Sync,
) -> Result<Vec<u32>> {
    if m == 0 {
        return Ok(Vec::new());
    }
    // The queries are cut into about eight tasks, as far as each then has from 32 to 128 of them.
    let queries_per_task = count.div_ceil(8).clamp(32, 128);
    runtime.flat_map_chunks(count, queries_per_task, |range| {
        let queries: Vec<Query> = range.map(&query).collect();
        runtime.simd.run(NeighborQueries { tree, groups, queries: &queries, m })
    })
}

/// A squared distance in the upper 64 bits and a row in the lower. The bits of non-negative doubles sort as their
/// values do, so one comparison of keys orders by distance, and breaks ties by row.
type Key = u128;

#[inline(always)]
fn key(distance: f64, row: u32) -> Key {
    (Key::from(distance.to_bits()) << 64) | Key::from(row)
}

#[inline(always)]
fn distance_of(key: Key) -> f64 {
    f64::from_bits((key >> 64) as u64)
}

/// A box of the tree that a search has yet to open.
#[derive(Clone, Copy)]
struct PendingBox {
    /// A lower bound on the keys of the rows in the box.
    least: Key,
    /// Zero if the box is a tile. Otherwise its children are in the tree's level `height - 1`.
    height: u32,
    /// The box's index among those of its height.
    node: u32,
}

/// The nearest rows found so far for one query. They pile up unsorted and are cut back now and then, which costs less
/// than keeping a heap.
struct Shortlist {
    /// The number of neighbours wanted.
    size: usize,
    keys: Vec<Key>,
    /// A row that is not yet listed can be among the nearest only if its key is below this bound.
    bound: Key,
}

impl Shortlist {
    fn new(size: usize) -> Self {
        Self { size, keys: Vec::with_capacity(2 * size + 2 * TILE), bound: key(f64::INFINITY, NONE) }
    }

    /// Keeps the `size` least keys, and lowers the bound to the greatest of them.
    fn cut(&mut self) {
        self.bound = *self.keys.select_nth_unstable(self.size - 1).1;
        self.keys.truncate(self.size);
    }

    /// Writes the nearest rows to `rows`, nearest first, and empties the list for the next query.
    fn drain_into(&mut self, rows: &mut [u32]) {
        if self.keys.len() > self.size {
            self.cut();
        }
        self.keys.sort_unstable();
        for (row, key) in rows.iter_mut().zip(self.keys.drain(..)) {
            *row = key as u32;
        }
        self.bound = key(f64::INFINITY, NONE);
    }
}

/// One task's part of a [`search`], for an `m` of at least one.
struct NeighborQueries<'a> {
    tree: &'a KdTree,
    groups: Option<&'a [u32]>,
    queries: &'a [Query<'a>],
    m: usize,
}

impl NeighborQueries<'_> {
    /// Adds to the shortlist `best` the rows of one tile that the query allows and that are within the list's bound.
    #[inline(always)]
    fn visit_tile<S: Simd>(&self, simd: S, tile: usize, query: &Query, best: &mut Shortlist) {
        let distances = self.tree.tiles.distances(simd, tile, query.point);
        let rows = &self.tree.tiles.rows[tile * TILE..][..TILE];
        let reach = distance_of(best.bound);
        // A loop without branches sets a bit for each slot that passes, and only those slots are then visited.
        let mut near = 0u32;
        for slot in 0..TILE {
            near |= u32::from((distances[slot] <= reach) & (rows[slot] < query.before)) << slot;
        }
        while near != 0 {
            // The remainder changes nothing, but lets the compiler drop the checks of bounds.
            let slot = near.trailing_zeros() as usize % TILE;
            near &= near - 1;
            let row = rows[slot];
            if label(self.groups, row) != query.avoid {
                best.keys.push(key(distances[slot], row));
            }
        }
        if best.keys.len() >= best.size + best.size.div_ceil(2) {
            best.cut();
        }
    }

    /// Answers one query by walking the tree, nearest box first, and returns the number of tiles that it opened.
    /// `stack` is an empty buffer, which the queries share.
    #[inline(always)]
    fn descend<S: Simd>(
        &self,
        simd: S,
        query: &Query,
        best: &mut Shortlist,
        stack: &mut Vec<PendingBox>,
    ) -> usize {
        let mut opened = 0;
        stack.push(PendingBox { least: 0, height: self.tree.levels.len() as u32, node: 0 });
        while let Some(PendingBox { least, height, node }) = stack.pop() {
            if least >= best.bound {
                continue;
            }
            if height == 0 {
                self.visit_tile(simd, node as usize, query, best);
                opened += 1;
                continue;
            }
            let level = &self.tree.levels[height as usize - 1];
            let distances = level.distances(simd, node as usize, query.point);
            let first_rows = &level.first_rows[node as usize * FAN..][..FAN];
            let base = stack.len();
            for child in 0..FAN {
                let least = key(distances[child], first_rows[child]);
                if (least < best.bound) & (first_rows[child] < query.before) {
                    stack.push(PendingBox {
                        least,
                        height: height - 1,
                        node: node * FAN as u32 + child as u32,
                    });
                }
            }
            // The nearest child goes on top of the stack.
            stack[base..].sort_unstable_by_key(|pending| std::cmp::Reverse(pending.least));
        }
        opened
    }

    /// Answers the `queries` by brute force. The outer loop is over the tiles, so that each is fetched from memory
    /// once.
    #[inline(always)]
    fn scan<S: Simd>(&self, simd: S, queries: &[Query], found: &mut [u32]) {
        let mut lists: Vec<Shortlist> = queries.iter().map(|_| Shortlist::new(self.m)).collect();
        for tile in 0..self.tree.tiles.count() {
            for (query, best) in queries.iter().zip(&mut lists) {
                self.visit_tile(simd, tile, query, best);
            }
        }
        for (best, rows) in lists.iter_mut().zip(found.chunks_exact_mut(self.m)) {
            best.drain_into(rows);
        }
    }
}

impl WithSimd for NeighborQueries<'_> {
    type Output = Vec<u32>;

    #[inline(always)]
    fn with_simd<S: Simd>(self, simd: S) -> Vec<u32> {
        /// This many queries walk the tree before the choice between walking and scanning is made.
        const TRIALS: usize = 4;
        let mut found = vec![NONE; self.queries.len() * self.m];
        let mut best = Shortlist::new(self.m);
        let mut stack = Vec::new();
        let tiles = self.tree.tiles.count();
        let mut opened = 0;
        for (index, query) in self.queries.iter().enumerate() {
            // Scanning is faster if the trial queries opened more than half of the tiles on average, as happens in many
            // dimensions. A tree that is small beside m is always walked.
            if index == TRIALS && tiles > 2 * self.m && 2 * opened > TRIALS * tiles {
                self.scan(simd, &self.queries[index..], &mut found[index * self.m..]);
                break;
            }
            opened += self.descend(simd, query, &mut best, &mut stack);
            best.drain_into(&mut found[index * self.m..][..self.m]);
        }
        found
    }
}
