//! The exact maximum-minimum-distance (maximin) ordering, in which each next row is the one farthest from all the rows
//! before it. The early rows then cover the whole space coarsely and the later ones fill it in, which makes Vecchia's
//! approximation accurate with few neighbours.
//!
//! A waiting row's *gap* is its squared distance to the nearest ordered row, so the next row is the one with the
//! largest gap. Updating every gap after every row would cost n² distances. Instead the work goes in rounds:
//!
//! 1. The rows with the largest gaps form a shortlist.
//! 2. The shortlist is ordered on its own, for as long as its best row beats every row outside it. Gaps only shrink, so
//!    the stale gaps outside are upper bounds. The rows so ordered are the round's *picks*.
//! 3. All the gaps are updated for those picks, in parallel. A k-d tree skips the rows that a pick is too far from.

use std::cmp::Reverse;

use pulp::{Simd, WithSimd};
use rayon::prelude::*;

use super::Points;
use super::conditioning_sets::NONE;
use super::tree::{FAN, KdTree, Level, TILE, Tiles};
use crate::support::runtime::{Result, Runtime};

/// This value replaces the gap of a row that is already ordered, and pads the tiles. It is below every true gap.
const ORDERED: f64 = -1.0;

/// With fewer waiting rows than this, the tree of waiting rows is not rebuilt again.
const FEWEST_FOR_REBUILD: usize = 1024;

/// A row with its gap. For a pick, this is the gap that it had when it was ordered. No waiting row had a larger gap
/// then, so the pick changes nothing farther away than that.
#[derive(Clone, Copy)]
struct RowGap {
    row: u32,
    gap: f64,
}

/// A row that was picked from a shortlist.
struct ShortlistPick {
    /// The row's index in the shortlist.
    index: usize,
    gap: f64,
}

/// A row's claim to come next. The greater claim has the larger gap or, between equal gaps, the lower row.
type Priority = (i64, Reverse<u32>);

/// Ranks a row. As signed integers, the bits of true gaps sort as the gaps do, and those of [`ORDERED`] sort below
/// them.
fn priority(gap: f64, row: u32) -> Priority {
    (gap.to_bits() as i64, Reverse(row))
}

/// Lists the rows of `points` in maximin order, starting from the row nearest to the centroid.
pub fn maximin_order(runtime: &Runtime, points: &Points) -> Result<Vec<u32>> {
    let Some(first) = most_central(points) else { return Ok(Vec::new()) };
    let mut order = vec![first];
    let mut unordered: Vec<RowGap> = (0..points.len() as u32)
        .filter(|&row| row != first)
        .map(|row| RowGap { row, gap: f64::MAX })
        .collect();
    let mut picks = vec![RowGap { row: first, gap: f64::INFINITY }];
    while !unordered.is_empty() {
        // The tree is rebuilt whenever half of its rows are ordered, so that updates do not wade through those rows.
        let mut waiting = Waiting::new(points, &unordered);
        let until_rebuild =
            if unordered.len() < FEWEST_FOR_REBUILD { unordered.len() } else { unordered.len() / 2 };
        let goal = order.len() + until_rebuild;
        while order.len() < goal {
            runtime.check()?;
            waiting.update(runtime, &picks);
            picks = waiting.pick(runtime, shortlist_size(order.len(), points.len()));
            order.extend(picks.iter().map(|pick| pick.row));
        }
        unordered = waiting.remaining().collect();
    }
    Ok(order)
}

/// The size of the next shortlist, when `ordered` of `total` rows are done. It affects only the speed.
///
/// The size is half the number of ordered rows, since an early pick shrinks many gaps and soon ends its round. It is
/// capped near √total, since ordering a shortlist takes quadratic time on one thread.
fn shortlist_size(ordered: usize, total: usize) -> usize {
    let largest_size = total.isqrt().clamp(128, 1024);
    (ordered / 2).clamp(8, largest_size)
}

/// The row nearest to the mean of all the points, or `None` if there are no points.
fn most_central(points: &Points) -> Option<u32> {
    let rows = 0..points.len();
    let centroid: Vec<f64> = (0..points.dim())
        .map(|axis| rows.clone().map(|row| points.row(row)[axis]).sum::<f64>() / points.len() as f64)
        .collect();
    let distance =
        |row: usize| points.row(row).iter().zip(&centroid).map(|(x, c)| (x - c).powi(2)).sum::<f64>();
    rows.map(|row| (distance(row).to_bits(), row as u32)).min().map(|(_, row)| row)
}

/// The rows that wait to be ordered, in a k-d tree. The tree stores its rows in *slots*, and a *tile* is a leaf of
/// [`TILE`] slots. A row that gets ordered stays in its slot, with the gap [`ORDERED`].
struct Waiting<'a> {
    points: &'a Points,
    tree: KdTree,
    /// The gap of the row in each slot.
    gaps: Vec<f64>,
    /// The largest gap in each tile.
    widest: Vec<f64>,
}

impl<'a> Waiting<'a> {
    fn new(points: &'a Points, rows: &[RowGap]) -> Self {
        let tree = KdTree::new(points, rows.iter().map(|entry| entry.row));
        let mut by_row = vec![ORDERED; points.len()];
        for &RowGap { row, gap } in rows {
            by_row[row as usize] = gap;
        }
        let gaps: Vec<f64> =
            tree.tiles.rows.iter().map(|&row| *by_row.get(row as usize).unwrap_or(&ORDERED)).collect();
        let widest = gaps.chunks(TILE).map(largest).collect();
        Self { points, tree, gaps, widest }
    }

    /// The rows that are not yet ordered, with their gaps.
    fn remaining(&self) -> impl Iterator<Item = RowGap> + '_ {
        let slots = self.tree.tiles.rows.iter().zip(&self.gaps);
        slots.map(|(&row, &gap)| RowGap { row, gap }).filter(|entry| entry.gap >= 0.0)
    }

    /// Takes out the next rows of the ordering, at least one, from a shortlist of at most `size` rows. The gaps must be
    /// up to date with all earlier picks.
    fn pick(&mut self, runtime: &Runtime, size: usize) -> Vec<RowGap> {
        if largest(&self.widest) == 0.0 {
            // Only duplicates of ordered rows are left. They all tie, and so follow in the order of their rows.
            let mut rest: Vec<RowGap> = self.remaining().collect();
            rest.sort_unstable_by_key(|entry| entry.row);
            self.gaps.fill(ORDERED);
            return rest;
        }
        let (slots, bar) = self.shortlist(size);
        let tiles = Tiles::new(self.points, slots.iter().map(|&slot| self.tree.tiles.rows[slot]).collect());
        let mut gaps: Vec<f64> = slots.iter().map(|&slot| self.gaps[slot]).collect();
        gaps.resize(tiles.rows.len(), ORDERED);
        let chosen = runtime.simd.run(OrderShortlist { points: self.points, tiles: &tiles, gaps, bar });
        for pick in &chosen {
            let slot = slots[pick.index];
            let tile = slot / TILE;
            self.gaps[slot] = ORDERED;
            self.widest[tile] = largest(&self.gaps[tile * TILE..][..TILE]);
        }
        chosen.into_iter().map(|pick| RowGap { row: tiles.rows[pick.index], gap: pick.gap }).collect()
    }

    /// Finds the slots of at most `size` rows of the highest priority, sorted by row. Also returns the *bar*: a
    /// priority that all those rows exceed, and no other row does.
    fn shortlist(&self, size: usize) -> (Vec<usize>, Priority) {
        // The tiles' largest gaps give a floor that enough rows reach, so the tiles below it need not be read.
        let mut widest = self.widest.clone();
        let rank = size.min(widest.len() - 1);
        let (_, at_rank, _) = widest.select_nth_unstable_by(rank, |a, b| b.total_cmp(a));
        let floor = at_rank.max(0.0);
        let mut slots: Vec<usize> = (0..self.widest.len())
            .filter(|&tile| self.widest[tile] >= floor)
            .flat_map(|tile| tile * TILE..(tile + 1) * TILE)
            .filter(|&slot| self.gaps[slot] >= floor)
            .collect();
        let rows = &self.tree.tiles.rows;
        let mut bar = priority(floor, NONE);
        if slots.len() > size {
            let priority_of = |slot: usize| priority(self.gaps[slot], rows[slot]);
            let (_, &mut best_left_out, _) =
                slots.select_nth_unstable_by_key(size, |&slot| Reverse(priority_of(slot)));
            bar = priority_of(best_left_out);
            slots.truncate(size);
        }
        slots.sort_unstable_by_key(|&slot| rows[slot]);
        (slots, bar)
    }

    /// Lowers every waiting row's gap to its squared distance from the nearest of the `picks`, where that is less.
    fn update(&mut self, runtime: &Runtime, picks: &[RowGap]) {
        let walk = Walk { runtime, points: self.points, tree: &self.tree };
        walk.update(self.tree.levels.len() - 1, 0, picks, &mut self.gaps, &mut self.widest);
    }
}

/// The largest of the `gaps`, or [`ORDERED`] if no row waits. The gaps are compared by their bits, as in [`priority`],
/// because a maximum of integers vectorises.
#[inline(always)]
fn largest(gaps: &[f64]) -> f64 {
    f64::from_bits(
        gaps.iter().fold(ORDERED.to_bits() as i64, |most, gap| most.max(gap.to_bits() as i64)) as u64
    )
}

/// Lowers the gaps of one tile to the squared `distances` from a newly ordered row, where those are less.
#[inline(always)]
fn narrow(gaps: &mut [f64], distances: &[f64; TILE]) {
    for (gap, &distance) in gaps[..TILE].iter_mut().zip(distances) {
        *gap = if distance < *gap { distance } else { *gap };
    }
}

/// The task of ordering a shortlist on its own, for as long as the priority of its best row exceeds `bar`.
struct OrderShortlist<'a> {
    points: &'a Points,
    /// The shortlist's points, sorted by row, so that the first of equal gaps belongs to the lowest row.
    tiles: &'a Tiles,
    gaps: Vec<f64>,
    bar: Priority,
}

impl WithSimd for OrderShortlist<'_> {
    type Output = Vec<ShortlistPick>;

    #[inline(always)]
    fn with_simd<S: Simd>(mut self, simd: S) -> Self::Output {
        let mut chosen = Vec::new();
        loop {
            let gap = largest(&self.gaps);
            let index = self.gaps.iter().position(|&other| other == gap).unwrap_or(0);
            let row = self.tiles.rows[index];
            if priority(gap, row) <= self.bar {
                return chosen;
            }
            chosen.push(ShortlistPick { index, gap });
            self.gaps[index] = ORDERED;
            for (tile, gaps) in self.gaps.chunks_exact_mut(TILE).enumerate() {
                narrow(gaps, &self.tiles.distances(simd, tile, self.points.row(row as usize)));
            }
        }
    }
}

/// The walk down the tree that updates the gaps. Each pick is handed only to the boxes that it *reaches*: those that
/// are nearer to it than its own gap.
struct Walk<'a> {
    runtime: &'a Runtime,
    points: &'a Points,
    tree: &'a KdTree,
}

impl Walk<'_> {
    /// Updates the gaps under one `node` of the tree's level `height`. `gaps` and `widest` are the parts of those lists
    /// that lie under the node.
    fn update(&self, height: usize, node: usize, picks: &[RowGap], gaps: &mut [f64], widest: &mut [f64]) {
        let level = &self.tree.levels[height];
        let reached = self.runtime.simd.run(Reach { points: self.points, level, node, picks });
        if height == 0 {
            return self.runtime.simd.run(NarrowTiles { walk: self, node, picks, reached, gaps, widest });
        }
        let visit = |(child, (gaps, widest)): (usize, (&mut [f64], &mut [f64]))| {
            let reaching = picks.iter().zip(&reached).filter(|&(_, &boxes)| has_box(boxes, child));
            let near: Vec<RowGap> = reaching.map(|(pick, _)| *pick).collect();
            if !near.is_empty() {
                self.update(height - 1, node * FAN + child, &near, gaps, widest);
            }
        };
        let child_tiles = FAN.pow(height as u32);
        let child_slots = child_tiles * TILE;
        // Below this height a child has too few rows to be worth a parallel task.
        if height >= 2 {
            gaps.par_chunks_mut(child_slots)
                .zip(widest.par_chunks_mut(child_tiles))
                .enumerate()
                .for_each(visit);
        } else {
            gaps.chunks_mut(child_slots).zip(widest.chunks_mut(child_tiles)).enumerate().for_each(visit);
        }
    }
}

/// Whether a set of a node's `boxes`, with one bit for each, holds the box `child`.
#[inline(always)]
fn has_box(boxes: u8, child: usize) -> bool {
    (boxes >> child) & 1 == 1
}

/// The task of finding which of a node's boxes each pick reaches. The result has a byte for each pick, with a bit for
/// each box.
struct Reach<'a> {
    points: &'a Points,
    level: &'a Level,
    node: usize,
    picks: &'a [RowGap],
}

impl WithSimd for Reach<'_> {
    type Output = Vec<u8>;

    #[inline(always)]
    fn with_simd<S: Simd>(self, simd: S) -> Vec<u8> {
        let mut reached = vec![0; self.picks.len()];
        for (boxes, &RowGap { row, gap }) in reached.iter_mut().zip(self.picks) {
            let distances = self.level.distances(simd, self.node, self.points.row(row as usize));
            for (child, &distance) in distances.iter().enumerate() {
                *boxes |= u8::from(distance < gap) << child;
            }
        }
        reached
    }
}

/// The task of updating the gaps in the tiles of one node of the lowest level.
struct NarrowTiles<'a> {
    walk: &'a Walk<'a>,
    node: usize,
    picks: &'a [RowGap],
    /// For each pick, the tiles that it reaches, as [`Reach`] found them.
    reached: Vec<u8>,
    gaps: &'a mut [f64],
    widest: &'a mut [f64],
}

impl WithSimd for NarrowTiles<'_> {
    type Output = ();

    #[inline(always)]
    fn with_simd<S: Simd>(self, simd: S) {
        for (child, (gaps, widest)) in self.gaps.chunks_exact_mut(TILE).zip(self.widest).enumerate() {
            let mut touched = false;
            for (pick, &boxes) in self.picks.iter().zip(&self.reached) {
                if has_box(boxes, child) {
                    let point = self.walk.points.row(pick.row as usize);
                    narrow(gaps, &self.walk.tree.tiles.distances(simd, self.node * FAN + child, point));
                    touched = true;
                }
            }
            if touched {
                *widest = largest(gaps);
            }
        }
    }
}
