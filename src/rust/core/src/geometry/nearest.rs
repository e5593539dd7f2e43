//! The search for the nearest rows of a batch of query points.

use pulp::{Simd, WithSimd};

use super::NONE;
use super::tree::{FAN, KdTree, TILE};

/// A point, and which rows may be its neighbours.
#[derive(Clone, Copy)]
pub(super) struct Query<'a> {
    pub point: &'a [f64],
    /// Only rows below this one.
    pub before: u32,
    /// No row with this label.
    pub avoid: u32,
}

/// A squared distance and a row in one integer, which orders by distance and then by row.
type Key = u128;

#[inline(always)]
fn key(distance: f64, row: u32) -> Key {
    (Key::from(distance.to_bits()) << 64) | Key::from(row)
}

/// The best rows so far. They pile up unsorted and are cut back now and then, which costs less
/// than keeping a heap.
struct Shortlist {
    size: usize,
    keys: Vec<Key>,
    /// No key at or above this can be among the nearest.
    bound: Key,
}

impl Shortlist {
    fn new(size: usize) -> Self {
        Self { size, keys: Vec::with_capacity(2 * size + 2 * TILE), bound: key(f64::INFINITY, NONE) }
    }

    fn cut(&mut self) {
        self.bound = *self.keys.select_nth_unstable(self.size - 1).1;
        self.keys.truncate(self.size);
    }

    /// Writes the rows, nearest first, and starts afresh.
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

/// Finds `m >= 1` rows for each query, padded with `NONE`.
pub(super) struct NeighborQueries<'a> {
    pub tree: &'a KdTree,
    /// One per row; without them a row is its own label.
    pub labels: Option<&'a [u32]>,
    pub queries: &'a [Query<'a>],
    pub m: usize,
}

impl NeighborQueries<'_> {
    #[inline(always)]
    fn visit_tile<S: Simd>(&self, simd: S, tile: usize, query: &Query, best: &mut Shortlist) {
        let distances = self.tree.tiles.distances(simd, tile, query.point);
        let rows = &self.tree.tiles.rows[tile * TILE..][..TILE];
        let reach = f64::from_bits((best.bound >> 64) as u64);
        let mut near = 0u32;
        for slot in 0..TILE {
            near |= u32::from((distances[slot] <= reach) & (rows[slot] < query.before)) << slot;
        }
        while near != 0 {
            let slot = near.trailing_zeros() as usize % TILE;
            near &= near - 1;
            let row = rows[slot];
            if self.labels.map_or(row, |labels| labels[row as usize]) != query.avoid {
                best.keys.push(key(distances[slot], row));
            }
        }
        if best.keys.len() >= best.size + best.size.div_ceil(2) {
            best.cut();
        }
    }

    /// Walks the tree nearest box first; returns the number of tiles that it opened.
    #[inline(always)]
    fn descend<S: Simd>(
        &self,
        simd: S,
        query: &Query,
        best: &mut Shortlist,
        stack: &mut Vec<(Key, u32, u32)>,
    ) -> usize {
        let mut opened = 0;
        stack.push((0, self.tree.levels.len() as u32, 0));
        while let Some((least, height, node)) = stack.pop() {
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
                    stack.push((least, height - 1, node * FAN as u32 + child as u32));
                }
            }
            stack[base..].sort_unstable_by_key(|entry| std::cmp::Reverse(entry.0));
        }
        opened
    }

    /// Tries every tile on every query, so that each tile is fetched from memory once.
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
        const TRIALS: usize = 4;
        let mut found = vec![NONE; self.queries.len() * self.m];
        let mut best = Shortlist::new(self.m);
        let mut stack = Vec::new();
        let tiles = self.tree.tiles.count();
        let mut opened = 0;
        for (index, query) in self.queries.iter().enumerate() {
            // In many dimensions the boxes exclude little, and scanning is the faster way.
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
