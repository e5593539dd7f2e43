//! A k-d tree laid out for vectors: tiles of 32 points under nodes of eight bounding boxes.
//!
//! The tree is implicit: box `i` of a level covers boxes `8i..8i + 8` of the level below, and box
//! `i` of level 0 covers tile `i`.

use pulp::Simd;

use super::{NONE, Points};
use crate::support::simd::{Aligned, Elementwise, Pack};

pub(super) const TILE: usize = 32;
pub(super) const FAN: usize = 8;

/// Points stored tile by tile and, within a tile, coordinate by coordinate.
pub(super) struct Tiles {
    dim: usize,
    values: Aligned,
    /// The row in each slot; `NONE` pads the last tile.
    pub rows: Vec<u32>,
}

impl Tiles {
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

    /// As [`Self::new`] for all the rows, in the points' own memory.
    fn in_place(points: Points, mut rows: Vec<u32>) -> Self {
        let (dim, slots) = (points.dim(), rows.len().next_multiple_of(TILE));
        let mut values = Aligned::extended(points.into_values(), f64::INFINITY, slots * dim);
        let (mut is_placed, mut held) = (vec![false; rows.len()], vec![0.0; TILE * dim]);
        for first in 0..rows.len() {
            if is_placed[first] {
                continue;
            }
            // Each point of a cycle moves into the gap that the last one left.
            held[..dim].copy_from_slice(&values[first * dim..][..dim]);
            let mut gap = first;
            while rows[gap] as usize != first {
                let next = rows[gap] as usize;
                values.copy_within(next * dim..(next + 1) * dim, gap * dim);
                (is_placed[next], gap) = (true, next);
            }
            values[gap * dim..][..dim].copy_from_slice(&held[..dim]);
        }
        for tile in values.chunks_exact_mut(TILE * dim.max(1)) {
            held.copy_from_slice(tile);
            tile.iter_mut().enumerate().for_each(|(at, value)| *value = held[at % TILE * dim + at / TILE]);
        }
        rows.resize(slots, NONE);
        Self { dim, values, rows }
    }

    pub fn points_at(&self, slots: &[u32]) -> Points {
        Points::from_fn(slots.len(), self.dim, |at, axis| {
            self.tile(slots[at] as usize / TILE)[axis * TILE + slots[at] as usize % TILE]
        })
    }

    pub fn count(&self) -> usize {
        self.rows.len() / TILE
    }

    #[inline(always)]
    fn tile(&self, tile: usize) -> &[f64] {
        &self.values[tile * TILE * self.dim..][..TILE * self.dim]
    }

    /// Squared distances from `point` to the points of a tile.
    #[inline(always)]
    pub fn distances<S: Simd>(&self, simd: S, tile: usize, point: &[f64]) -> [f64; TILE] {
        let mut distances = [0.0; TILE];
        for start in (0..TILE).step_by(Pack::<S, 4>::WIDTH) {
            let mut sum = Pack::<S, 4>::splat(simd, 0.0);
            for (values, &at) in self.tile(tile).chunks_exact(TILE).zip(point) {
                let gap = Pack::load(simd, &values[start..]) - sum.constant(at);
                sum = gap.mul_add(gap, sum);
            }
            sum.store(&mut distances[start..]);
        }
        distances
    }
}

/// The bounding boxes of one level: for each node and coordinate, eight lows and eight highs.
pub(super) struct Level {
    dim: usize,
    bounds: Aligned,
    /// The lowest row in each box, `NONE` where there is no box.
    pub first_rows: Vec<u32>,
}

impl Level {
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

    fn over_tiles(tiles: &Tiles) -> Self {
        let extent = |tile, axis| {
            let values = &tiles.tile(tile)[axis * TILE..][..TILE];
            span(values, values)
        };
        Self::new(tiles.dim, tiles.count(), |tile| lowest(&tiles.rows[tile * TILE..][..TILE]), extent)
    }

    fn parent(&self) -> Self {
        let extent = |node, axis| {
            let (lows, highs) = self.node(node)[axis * 2 * FAN..][..2 * FAN].split_at(FAN);
            span(lows, highs)
        };
        let nodes = self.first_rows.len() / FAN;
        Self::new(self.dim, nodes, |node| lowest(&self.first_rows[node * FAN..][..FAN]), extent)
    }

    #[inline(always)]
    fn node(&self, node: usize) -> &[f64] {
        &self.bounds[node * 2 * FAN * self.dim..][..2 * FAN * self.dim]
    }

    /// Squared distances from `point` to a node's boxes. They are summed as [`Tiles::distances`]
    /// sums, so rounding never puts a box further away than a point in it.
    #[inline(always)]
    pub fn distances<S: Simd>(&self, simd: S, node: usize, point: &[f64]) -> [f64; FAN] {
        let mut distances = [0.0; FAN];
        let zero = Pack::<S, 1>::splat(simd, 0.0);
        for start in (0..FAN).step_by(S::F64_LANES) {
            let mut sum = zero;
            for (bounds, &at) in self.node(node).chunks_exact(2 * FAN).zip(point) {
                let below = Pack::load(simd, &bounds[start..]) - zero.constant(at);
                let above = zero.constant(at) - Pack::load(simd, &bounds[FAN + start..]);
                let gap = below.max(above).max(zero);
                sum = gap.mul_add(gap, sum);
            }
            sum.store(&mut distances[start..]);
        }
        distances
    }
}

fn lowest(rows: &[u32]) -> u32 {
    rows.iter().copied().min().unwrap_or(NONE)
}

/// The least low and the greatest high, passing over the infinities that pad.
fn span(lows: &[f64], highs: &[f64]) -> (f64, f64) {
    let low = lows.iter().fold(f64::INFINITY, |least, &x| if x < least { x } else { least });
    let high = highs.iter().fold(low, |most, &x| if x > most && x < f64::INFINITY { x } else { most });
    (low, high)
}

pub(super) struct KdTree {
    pub tiles: Tiles,
    /// From the tiles' boxes up to a level of one node.
    pub levels: Vec<Level>,
}

impl KdTree {
    pub fn new(points: &Points, rows: impl Iterator<Item = u32>) -> Self {
        Self::over(Tiles::new(points, arranged(points, rows)))
    }

    /// Of all the points, without a second copy of them.
    pub fn in_place(points: Points) -> Self {
        let rows = arranged(&points, 0..points.len() as u32);
        Self::over(Tiles::in_place(points, rows))
    }

    fn over(tiles: Tiles) -> Self {
        let mut levels = vec![Level::over_tiles(&tiles)];
        while let Some(top) = levels.last().filter(|top| top.first_rows.len() > FAN) {
            levels.push(top.parent());
        }
        Self { tiles, levels }
    }
}

/// The rows in the order of the tree's slots.
fn arranged(points: &Points, rows: impl Iterator<Item = u32>) -> Vec<u32> {
    let mut entries: Vec<u64> = rows.map(u64::from).collect();
    partition(points, &mut entries);
    let mut rows = Vec::with_capacity(entries.len().next_multiple_of(TILE));
    rows.extend(entries.iter().map(|&entry| entry as u32));
    rows
}

/// Splits along the widest coordinate, at a power of two so that every node is a contiguous run. An entry has its row
/// in the lower half, and room for a key in the upper.
fn partition(points: &Points, entries: &mut [u64]) {
    if entries.len() <= TILE {
        return;
    }
    if let Some(axis) = widest_axis(points, entries) {
        let value = |entry: u64| points.row(entry as u32 as usize)[axis];
        let origin = value(entries[0]);
        for entry in entries.iter_mut() {
            // Integers that sort as the floats do, and compare faster. Any split gives the same neighbours.
            let bits = ((value(*entry) - origin) as f32).to_bits();
            let key = bits ^ ((bits as i32 >> 31) as u32 | 1 << 31);
            *entry = u64::from(key) << 32 | u64::from(*entry as u32);
        }
    }
    let half = entries.len().next_power_of_two() / 2;
    entries.select_nth_unstable(half);
    let (left, right) = entries.split_at_mut(half);
    if half >= 1024 {
        rayon::join(|| partition(points, left), || partition(points, right));
    } else {
        partition(points, left);
        partition(points, right);
    }
}

/// The coordinate that varies most in a sample of the entries.
fn widest_axis(points: &Points, entries: &[u64]) -> Option<usize> {
    let sample = entries.iter().step_by(entries.len().div_ceil(48));
    let origin = points.row(entries[0] as u32 as usize);
    let count = sample.len() as f64;
    let mut moments = vec![(0.0, 0.0); points.dim()];
    for entry in sample {
        for ((sum, squares), (x, from)) in
            moments.iter_mut().zip(points.row(*entry as u32 as usize).iter().zip(origin))
        {
            *sum += x - from;
            *squares += (x - from) * (x - from);
        }
    }
    let spread = |axis: usize| moments[axis].1 - moments[axis].0.powi(2) / count;
    (0..points.dim()).max_by(|&a, &b| spread(a).total_cmp(&spread(b)))
}
