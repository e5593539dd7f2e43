//! The exact maximum-minimum-distance ordering.
//!
//! Each row's *gap* is its squared distance to the nearest ordered row, and the next row is the one
//! with the largest. A round shortlists the rows with the largest gaps and orders them among
//! themselves for as long as no other row could be next. Only then are all gaps updated, in parallel.

use std::cmp::Reverse;

use pulp::{Simd, WithSimd};
use rayon::prelude::*;

use super::tree::{FAN, KdTree, Level, TILE, Tiles};
use super::{NONE, Points};
use crate::support::runtime::{Result, Runtime};

/// The gap of a row that is already ordered.
const ORDERED: f64 = -1.0;

/// A newly ordered row and its gap, beyond which it changes nothing.
type Pick = (u32, f64);

/// Orders rows by gap, and equal gaps by lower row.
fn priority(gap: f64, row: u32) -> (i64, Reverse<u32>) {
    (gap.to_bits() as i64, Reverse(row))
}

/// The rows in maximin order, starting from the one nearest to the centroid.
pub fn maximin_order(runtime: &Runtime, points: &Points) -> Result<Vec<u32>> {
    let Some(first) = most_central(points) else { return Ok(Vec::new()) };
    let mut order = vec![first];
    let mut left: Vec<Pick> =
        (0..points.len() as u32).filter(|&row| row != first).map(|row| (row, f64::MAX)).collect();
    let mut picks = vec![(first, f64::INFINITY)];
    while !left.is_empty() {
        // Rebuilt whenever half of its rows are ordered, so that updates do not wade through them.
        let mut waiting = Waiting::new(points, &left);
        let goal = order.len() + if left.len() < 1024 { left.len() } else { left.len() / 2 };
        while order.len() < goal {
            runtime.check()?;
            waiting.update(runtime, &picks);
            picks = waiting.pick(runtime, (order.len() / 2).clamp(8, points.len().isqrt().clamp(128, 1024)));
            order.extend(picks.iter().map(|pick| pick.0));
        }
        left = waiting.remaining().collect();
    }
    Ok(order)
}

fn most_central(points: &Points) -> Option<u32> {
    let rows = 0..points.len();
    let centroid: Vec<f64> = (0..points.dim())
        .map(|axis| rows.clone().map(|row| points.row(row)[axis]).sum::<f64>() / points.len() as f64)
        .collect();
    let distance =
        |row: usize| points.row(row).iter().zip(&centroid).map(|(x, c)| (x - c).powi(2)).sum::<f64>();
    rows.map(|row| (distance(row).to_bits(), row as u32)).min().map(|best| best.1)
}

/// The rows that wait to be ordered.
struct Waiting<'a> {
    points: &'a Points,
    tree: KdTree,
    /// One per slot of the tree.
    gaps: Vec<f64>,
    /// The largest gap in each tile.
    widest: Vec<f64>,
}

impl<'a> Waiting<'a> {
    fn new(points: &'a Points, rows: &[Pick]) -> Self {
        let tree = KdTree::new(points, rows.iter().map(|entry| entry.0));
        let mut by_row = vec![ORDERED; points.len()];
        for &(row, gap) in rows {
            by_row[row as usize] = gap;
        }
        let gaps: Vec<f64> =
            tree.tiles.rows.iter().map(|&row| *by_row.get(row as usize).unwrap_or(&ORDERED)).collect();
        let widest = gaps.chunks(TILE).map(largest).collect();
        Self { points, tree, gaps, widest }
    }

    fn remaining(&self) -> impl Iterator<Item = Pick> + '_ {
        self.tree.tiles.rows.iter().copied().zip(self.gaps.iter().copied()).filter(|entry| entry.1 >= 0.0)
    }

    /// Takes out the next rows of the ordering, at least one, from a shortlist of about `size`.
    fn pick(&mut self, runtime: &Runtime, size: usize) -> Vec<Pick> {
        let mut widest = self.widest.clone();
        if largest(&widest) == 0.0 {
            // Only duplicates of ordered rows are left.
            let mut rest: Vec<Pick> = self.remaining().collect();
            rest.sort_unstable_by_key(|entry| entry.0);
            self.gaps.fill(ORDERED);
            return rest;
        }
        let rank = size.min(widest.len() - 1);
        let floor = widest.select_nth_unstable_by(rank, |a, b| b.total_cmp(a)).1.max(0.0);
        let rows = &self.tree.tiles.rows;
        let mut slots: Vec<usize> = (0..widest.len())
            .filter(|&tile| self.widest[tile] >= floor)
            .flat_map(|tile| tile * TILE..(tile + 1) * TILE)
            .filter(|&slot| self.gaps[slot] >= floor)
            .collect();
        let mut bar = priority(floor, NONE);
        if slots.len() > size {
            let of_slot = |slot: usize| priority(self.gaps[slot], rows[slot]);
            bar = of_slot(*slots.select_nth_unstable_by_key(size, |&slot| Reverse(of_slot(slot))).1);
            slots.truncate(size);
        }
        slots.sort_unstable_by_key(|&slot| rows[slot]);
        let tiles = Tiles::new(self.points, slots.iter().map(|&slot| rows[slot]).collect());
        let mut gaps: Vec<f64> = slots.iter().map(|&slot| self.gaps[slot]).collect();
        gaps.resize(tiles.rows.len(), ORDERED);
        let chosen = runtime.simd.run(OrderShortlist { points: self.points, tiles: &tiles, gaps, bar });
        for &(index, _) in &chosen {
            let tile = slots[index] / TILE;
            self.gaps[slots[index]] = ORDERED;
            self.widest[tile] = largest(&self.gaps[tile * TILE..][..TILE]);
        }
        chosen.into_iter().map(|(index, gap)| (tiles.rows[index], gap)).collect()
    }

    fn update(&mut self, runtime: &Runtime, picks: &[Pick]) {
        let walk = Walk { runtime, points: self.points, tree: &self.tree };
        walk.update(self.tree.levels.len() - 1, 0, picks, &mut self.gaps, &mut self.widest);
    }
}

/// The largest gap. Gaps order as their bits do, and integer maxima vectorise.
#[inline(always)]
fn largest(gaps: &[f64]) -> f64 {
    f64::from_bits(
        gaps.iter().fold(ORDERED.to_bits() as i64, |most, gap| most.max(gap.to_bits() as i64)) as u64
    )
}

#[inline(always)]
fn narrow(gaps: &mut [f64], distances: &[f64; TILE]) {
    for (gap, &distance) in gaps[..TILE].iter_mut().zip(distances) {
        *gap = if distance < *gap { distance } else { *gap };
    }
}

/// Orders a shortlist, sorted by row, while its best outranks `bar`. Gives places in it, and gaps.
struct OrderShortlist<'a> {
    points: &'a Points,
    tiles: &'a Tiles,
    gaps: Vec<f64>,
    bar: (i64, Reverse<u32>),
}

impl WithSimd for OrderShortlist<'_> {
    type Output = Vec<(usize, f64)>;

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
            chosen.push((index, gap));
            self.gaps[index] = ORDERED;
            for (tile, gaps) in self.gaps.chunks_exact_mut(TILE).enumerate() {
                narrow(gaps, &self.tiles.distances(simd, tile, self.points.row(row as usize)));
            }
        }
    }
}

/// Hands picks down the tree to the boxes within their reach.
struct Walk<'a> {
    runtime: &'a Runtime,
    points: &'a Points,
    tree: &'a KdTree,
}

impl Walk<'_> {
    fn update(&self, height: usize, node: usize, picks: &[Pick], gaps: &mut [f64], widest: &mut [f64]) {
        let level = &self.tree.levels[height];
        let reached = self.runtime.simd.run(Reach { points: self.points, level, node, picks });
        if height == 0 {
            return self.runtime.simd.run(NarrowTiles { walk: self, node, picks, reached, gaps, widest });
        }
        let visit = |(child, (gaps, widest)): (usize, (&mut [f64], &mut [f64]))| {
            let near = picks.iter().zip(&reached).filter(|(_, boxes)| *boxes >> child & 1 == 1);
            let near: Vec<Pick> = near.map(|(pick, _)| *pick).collect();
            if !near.is_empty() {
                self.update(height - 1, node * FAN + child, &near, gaps, widest);
            }
        };
        let tiles = FAN.pow(height as u32);
        if height >= 2 {
            gaps.par_chunks_mut(tiles * TILE).zip(widest.par_chunks_mut(tiles)).enumerate().for_each(visit);
        } else {
            gaps.chunks_mut(tiles * TILE).zip(widest.chunks_mut(tiles)).enumerate().for_each(visit);
        }
    }
}

/// For each pick, a bit for each of a node's boxes that it reaches.
struct Reach<'a> {
    points: &'a Points,
    level: &'a Level,
    node: usize,
    picks: &'a [Pick],
}

impl WithSimd for Reach<'_> {
    type Output = Vec<u8>;

    #[inline(always)]
    fn with_simd<S: Simd>(self, simd: S) -> Vec<u8> {
        let mut reached = vec![0; self.picks.len()];
        for (boxes, &(row, gap)) in reached.iter_mut().zip(self.picks) {
            let distances = self.level.distances(simd, self.node, self.points.row(row as usize));
            for (child, &distance) in distances.iter().enumerate() {
                *boxes |= u8::from(distance < gap) << child;
            }
        }
        reached
    }
}

/// Narrows the gaps in the tiles of one node.
struct NarrowTiles<'a> {
    walk: &'a Walk<'a>,
    node: usize,
    picks: &'a [Pick],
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
            for (pick, boxes) in self.picks.iter().zip(&self.reached) {
                if boxes >> child & 1 == 1 {
                    let point = self.walk.points.row(pick.0 as usize);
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
