//! A k-d tree laid out for vector instructions. The search for neighbours and the maximin ordering both use it to skip
//! the points that are far from a given one.
//!
//! The points are sorted into *slots*, so that near points get near slots. Each run of 32 slots is a *tile*, the tree's
//! leaf. Each tile has a bounding box, and each run of eight boxes is a *node*, which has a box in the next *level* up.
//! The distances to all the points of a tile, or to all the boxes of a node, are computed together.
//!
//! The tree needs no pointers: box `i` of a level covers the boxes `8i..8i + 8` of the level below, and box `i` of
//! level 0 covers tile `i`.

use pulp::Simd;

use super::Points;
use super::conditioning_sets::NONE;
use crate::support::simd::{Aligned, Elementwise, Pack};

/// The number of points in a tile.
pub(super) const TILE: usize = 32;
/// The number of boxes in a node.
pub(super) const FAN: usize = 8;

/// The coordinates of some points, tile by tile. Within a tile come the 32 values of the first axis, then those of the
/// second, and so on. The last tile is padded with points at infinity.
pub(super) struct Tiles {
    dim: usize,
    values: Aligned,
    /// The row in each slot, or [`NONE`] for padding.
    pub rows: Vec<u32>,
}

impl Tiles {
    /// Copies the given `rows` of `points` into tiles, in the given order.
    pub fn new(points: &Points, mut rows: Vec<u32>) -> Self {
        let dim = points.dim();
        let slots = rows.len().next_multiple_of(TILE);
        let mut values = Aligned::filled(f64::INFINITY, slots * dim);
        for (slot, &row) in rows.iter().enumerate() {
            let tile = &mut values[slot / TILE * TILE * dim..][..TILE * dim];
            for (axis, &value) in points.row(row as usize).iter().enumerate() {
                tile[axis * TILE + slot % TILE] = value;
            }
        }
        rows.resize(slots, NONE);
        Self { dim, values, rows }
    }

    /// Does what [`Self::new`] does, within the points' own memory. `rows` must be a permutation of all the rows.
    fn in_place(points: Points, mut rows: Vec<u32>) -> Self {
        let dim = points.dim();
        let slots = rows.len().next_multiple_of(TILE);
        let mut values = Aligned::extended(points.into_values(), f64::INFINITY, slots * dim);
        permute_rows(&mut values, dim, &rows);
        // Each tile is then transposed, from point by point to axis by axis.
        let mut by_point = vec![0.0; TILE * dim];
        for tile in values.chunks_exact_mut(TILE * dim.max(1)) {
            by_point.copy_from_slice(tile);
            tile.iter_mut()
                .enumerate()
                .for_each(|(at, value)| *value = by_point[at % TILE * dim + at / TILE]);
        }
        rows.resize(slots, NONE);
        Self { dim, values, rows }
    }

    /// Copies the points in the given `slots` into a table.
    pub fn points_at(&self, slots: &[u32]) -> Points {
        Points::from_fn(slots.len(), self.dim, |at, axis| {
            self.tile(slots[at] as usize / TILE)[axis * TILE + slots[at] as usize % TILE]
        })
    }

    /// The number of tiles.
    pub fn count(&self) -> usize {
        self.rows.len() / TILE
    }

    #[inline(always)]
    fn tile(&self, tile: usize) -> &[f64] {
        &self.values[tile * TILE * self.dim..][..TILE * self.dim]
    }

    /// Computes the squared distances from `point` to all the points of a tile.
    #[inline(always)]
    pub fn distances<S: Simd>(&self, simd: S, tile: usize, point: &[f64]) -> [f64; TILE] {
        let mut distances = [0.0; TILE];
        for start in (0..TILE).step_by(Pack::<S, 4>::WIDTH) {
            let mut sum = Pack::<S, 4>::splat(simd, 0.0);
            for (values, &at) in self.tile(tile).chunks_exact(TILE).zip(point) {
                let difference = Pack::load(simd, &values[start..]) - sum.constant(at);
                sum = difference.mul_add(difference, sum);
            }
            sum.store(&mut distances[start..]);
        }
        distances
    }
}

/// Rearranges a row-major table of `dim` columns in place, so that its row i becomes what its row `sources[i]` was.
fn permute_rows(values: &mut [f64], dim: usize, sources: &[u32]) {
    let mut is_placed = vec![false; sources.len()];
    let mut held = vec![0.0; dim];
    for first in 0..sources.len() {
        if is_placed[first] {
            continue;
        }
        // The first row of a cycle of the permutation is set aside. Each further row moves into the place that the last
        // one left, and the first row takes the final vacancy.
        held.copy_from_slice(&values[first * dim..][..dim]);
        let mut vacant = first;
        while sources[vacant] as usize != first {
            let next = sources[vacant] as usize;
            values.copy_within(next * dim..(next + 1) * dim, vacant * dim);
            is_placed[next] = true;
            vacant = next;
        }
        values[vacant * dim..][..dim].copy_from_slice(&held);
    }
}

/// The bounding boxes of one level of the tree. The last node is padded with boxes at infinity.
pub(super) struct Level {
    dim: usize,
    /// For each node and then each axis, the lower bounds of the node's eight boxes, followed by their upper bounds.
    bounds: Aligned,
    /// The lowest row in each box, or [`NONE`] for padding. A search for earlier rows skips a box that has none.
    pub first_rows: Vec<u32>,
}

impl Level {
    /// Builds a level of this number of `boxes`. `first_row(box)` gives a box's lowest row, and `extent(box, axis)` its
    /// lower and upper bound.
    fn new(
        dim: usize,
        boxes: usize,
        first_row: impl Fn(usize) -> u32,
        extent: impl Fn(usize, usize) -> (f64, f64),
    ) -> Self {
        let mut first_rows: Vec<u32> = (0..boxes).map(first_row).collect();
        first_rows.resize(boxes.max(1).next_multiple_of(FAN), NONE);
        let mut bounds = Aligned::filled(f64::INFINITY, first_rows.len() * 2 * dim);
        for index in 0..boxes {
            for axis in 0..dim {
                let at = (index / FAN * dim + axis) * 2 * FAN + index % FAN;
                (bounds[at], bounds[at + FAN]) = extent(index, axis);
            }
        }
        Self { dim, bounds, first_rows }
    }

    /// Builds level 0, which has a box around each tile.
    fn over_tiles(tiles: &Tiles) -> Self {
        let extent = |tile, axis| {
            let values = &tiles.tile(tile)[axis * TILE..][..TILE];
            enclosing_interval(values, values)
        };
        Self::new(tiles.dim, tiles.count(), |tile| lowest(&tiles.rows[tile * TILE..][..TILE]), extent)
    }

    /// Builds the next level up, which has a box around each node of this level.
    fn parent(&self) -> Self {
        let extent = |node, axis| {
            let (lows, highs) = self.node(node)[axis * 2 * FAN..][..2 * FAN].split_at(FAN);
            enclosing_interval(lows, highs)
        };
        let nodes = self.first_rows.len() / FAN;
        Self::new(self.dim, nodes, |node| lowest(&self.first_rows[node * FAN..][..FAN]), extent)
    }

    #[inline(always)]
    fn node(&self, node: usize) -> &[f64] {
        &self.bounds[node * 2 * FAN * self.dim..][..2 * FAN * self.dim]
    }

    /// Computes the squared distances from `point` to the nearest point of each of a node's boxes. The axes are summed
    /// in the same way as in [`Tiles::distances`], so rounding never puts a box farther away than a point in it.
    #[inline(always)]
    pub fn distances<S: Simd>(&self, simd: S, node: usize, point: &[f64]) -> [f64; FAN] {
        let mut distances = [0.0; FAN];
        let zero = Pack::<S, 1>::splat(simd, 0.0);
        for start in (0..FAN).step_by(S::F64_LANES) {
            let mut sum = zero;
            for (bounds, &at) in self.node(node).chunks_exact(2 * FAN).zip(point) {
                let below = Pack::load(simd, &bounds[start..]) - zero.constant(at);
                let above = zero.constant(at) - Pack::load(simd, &bounds[FAN + start..]);
                let difference = below.max(above).max(zero);
                sum = difference.mul_add(difference, sum);
            }
            sum.store(&mut distances[start..]);
        }
        distances
    }
}

fn lowest(rows: &[u32]) -> u32 {
    rows.iter().copied().min().unwrap_or(NONE)
}

/// The least of the `lows` and the greatest of the `highs`, ignoring the infinities of the padding.
fn enclosing_interval(lows: &[f64], highs: &[f64]) -> (f64, f64) {
    let low = lows.iter().fold(f64::INFINITY, |least, &x| if x < least { x } else { least });
    let high = highs.iter().fold(low, |most, &x| if x > most && x < f64::INFINITY { x } else { most });
    (low, high)
}

/// A k-d tree: the points in their tiles, and the levels of bounding boxes above them.
pub(super) struct KdTree {
    pub tiles: Tiles,
    /// The levels, from the boxes of the tiles up to a level of one node.
    pub levels: Vec<Level>,
}

impl KdTree {
    /// Builds a tree of a copy of the given `rows` of `points`.
    pub fn new(points: &Points, rows: impl Iterator<Item = u32>) -> Self {
        Self::over(Tiles::new(points, arranged(points, rows)))
    }

    /// Builds a tree of all the points in their own memory, without a second copy.
    pub fn in_place(points: Points) -> Self {
        let rows = arranged(&points, 0..points.len() as u32);
        Self::over(Tiles::in_place(points, rows))
    }

    /// Builds the levels of boxes above some tiles.
    fn over(tiles: Tiles) -> Self {
        let mut levels = vec![Level::over_tiles(&tiles)];
        while let Some(top) = levels.last().filter(|top| top.first_rows.len() > FAN) {
            levels.push(top.parent());
        }
        Self { tiles, levels }
    }
}

/// Puts the `rows` into the order of the tree's slots.
fn arranged(points: &Points, rows: impl Iterator<Item = u32>) -> Vec<u32> {
    let mut entries: Vec<u64> = rows.map(u64::from).collect();
    partition(points, &mut entries);
    let mut rows = Vec::with_capacity(entries.len().next_multiple_of(TILE));
    rows.extend(entries.iter().map(|&entry| entry as u32));
    rows
}

/// Sorts `entries` into tiles of near points, by splitting them along their widest axis again and again. The lower side
/// of each split gets a power of two of the entries, so that every box of the tree is one side of some split.
///
/// An entry has its row in the lower 32 bits. The upper 32 bits are room for the key by which a split sorts.
fn partition(points: &Points, entries: &mut [u64]) {
    /// The two sides of a split go on in parallel if the lower one has at least this many entries.
    const LEAST_PARALLEL_ENTRIES: usize = 1024;
    if entries.len() <= TILE {
        return;
    }
    if let Some(axis) = widest_axis(points, entries) {
        let value = |entry: u64| points.row(row_of(entry))[axis];
        let origin = value(entries[0]);
        for entry in entries.iter_mut() {
            // Single precision is enough here, since a poor split only slows the search and never changes its result.
            let key = sortable_bits((value(*entry) - origin) as f32);
            *entry = u64::from(key) << 32 | u64::from(*entry as u32);
        }
    }
    let half = entries.len().next_power_of_two() / 2;
    entries.select_nth_unstable(half);
    let (left, right) = entries.split_at_mut(half);
    if half >= LEAST_PARALLEL_ENTRIES {
        rayon::join(|| partition(points, left), || partition(points, right));
    } else {
        partition(points, left);
        partition(points, right);
    }
}

/// The row in the lower half of an entry of [`partition`].
#[inline(always)]
fn row_of(entry: u64) -> usize {
    entry as u32 as usize
}

/// An unsigned integer that sorts as `value` does, and compares faster. A negative number has all its bits flipped, and
/// any other has its sign bit set.
#[inline(always)]
fn sortable_bits(value: f32) -> u32 {
    let bits = value.to_bits();
    bits ^ ((bits as i32 >> 31) as u32 | 1 << 31)
}

/// The axis with the largest variance in an evenly spaced sample of the entries, or `None` if there are no axes.
fn widest_axis(points: &Points, entries: &[u64]) -> Option<usize> {
    const MOST_SAMPLED: usize = 48;
    let sample = entries.iter().step_by(entries.len().div_ceil(MOST_SAMPLED));
    let count = sample.len() as f64;
    // The sums are taken about one of the points, so that a large mean costs no digits.
    let origin = points.row(row_of(entries[0]));
    let mut moments = vec![(0.0, 0.0); points.dim()];
    for &entry in sample {
        for ((sum, squares), (x, from)) in
            moments.iter_mut().zip(points.row(row_of(entry)).iter().zip(origin))
        {
            *sum += x - from;
            *squares += (x - from) * (x - from);
        }
    }
    let spread = |axis: usize| {
        let (sum, squares): (f64, f64) = moments[axis];
        squares - sum.powi(2) / count
    };
    (0..points.dim()).max_by(|&a, &b| spread(a).total_cmp(&spread(b)))
}
