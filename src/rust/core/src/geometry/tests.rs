//! Checks the maximin order and the searches for neighbours against brute force and against the rstar crate. The main
//! checks run on every instruction set that the processor has.

use rand::{Rng, SeedableRng};

use super::*;
use crate::support::random::{Random, shuffled};
use crate::support::runtime::Runtime;
use crate::support::simd::InstructionSet;

/// Sets of random points of several sizes and dimensions. The coordinates are whole numbers, so distances are exact.
/// Most sets draw them from few values, which gives tied distances and duplicate points.
fn clouds() -> Vec<Points> {
    let mut random = Random::seed_from_u64(7);
    // Each shape has the number of points, the number of axes, and the number of values that a coordinate can take.
    let shapes =
        [(1, 2, 9), (2, 1, 9), (33, 3, 1), (700, 1, 40), (900, 2, 12), (2500, 5, 4000), (1300, 24, 3)];
    shapes
        .map(|(len, dim, values)| Points::from_fn(len, dim, |_, _| f64::from(random.random_range(0..values))))
        .into()
}

fn runtimes() -> impl Iterator<Item = Runtime> {
    InstructionSet::available().into_iter().map(Runtime::new)
}

/// The squared distance between two points with whole coordinates.
fn distance(a: &[f64], b: &[f64]) -> u64 {
    a.iter().zip(b).map(|(a, b)| (a - b).powi(2)).sum::<f64>() as u64
}

/// Finds by brute force the `m` rows `among` some candidates that are nearest to the row `to`, padded with `NONE`. Ties
/// keep the candidates' order.
fn nearest(points: &Points, to: usize, among: impl Iterator<Item = u32>, m: usize) -> Vec<u32> {
    let mut rows: Vec<u32> = among.collect();
    rows.sort_by_cached_key(|&row| distance(points.row(row as usize), points.row(to)));
    rows.resize(m, NONE);
    rows
}

#[test]
fn each_next_row_is_the_farthest_and_the_lowest_of_equals() {
    for points in clouds() {
        for runtime in runtimes() {
            let order = maximin_order(&runtime, &points).unwrap();
            assert_eq!(order.len(), points.len());
            let mut gaps = vec![Some(u64::MAX); points.len()];
            for pair in order.windows(2) {
                let last = points.row(pair[0] as usize);
                gaps[pair[0] as usize] = None;
                for (row, gap) in gaps.iter_mut().enumerate() {
                    *gap = gap.map(|gap| gap.min(distance(points.row(row), last)));
                }
                let farthest = (0..gaps.len()).rev().max_by_key(|&row| gaps[row]).unwrap();
                assert_eq!(pair[1] as usize, farthest, "{}", runtime.simd.name);
            }
        }
    }
}

#[test]
fn ordered_neighbours_match_brute_force_for_all_rows_and_for_a_batch() {
    for (points, m) in clouds().into_iter().zip([3, 3, 40, 1, 30, 7, 5]) {
        let m = m.min(points.len() - 1);
        let expected: Vec<Vec<u32>> =
            (0..points.len()).map(|row| nearest(&points, row, 0..row as u32, m)).collect();
        for runtime in runtimes() {
            let index = OrderedIndex::new(points.clone(), None, None);
            for positions in [all_rows(points.len()), (0..points.len() as u32).step_by(17).collect()] {
                let blocks = index.blocks(&runtime, &positions, m).unwrap();
                for (block, &row) in positions.iter().enumerate() {
                    assert_eq!(blocks.neighbors_of(block), expected[row as usize], "{}", runtime.simd.name);
                }
            }
        }
    }
}

#[test]
fn a_batch_of_many_rows_finds_its_neighbours_in_fewer_trees() {
    let mut random = Random::seed_from_u64(3);
    let runtime = Runtime::default();
    let len = MANY_ROWS + 1000;
    let points = Points::from_fn(len, 2, |_, _| f64::from(random.random_range(0..50_000_000)));
    let order = shuffled(len, &mut random);
    let index = OrderedIndex::new(points.clone(), Some(order.clone()), None);
    let places = [5, 300, 9000, 40_000, len as u32 - 1];
    let earlier = index.blocks(&runtime, &places, 4).unwrap();
    // `blocks` reads the numbers as positions in the order, and `leave_out` reads them as rows.
    let others = index.leave_out(&runtime, &places, 4).unwrap();
    for (block, place) in places.into_iter().enumerate() {
        let before = order[..place as usize].iter().copied();
        assert_eq!(earlier.neighbors_of(block), nearest(&points, order[place as usize] as usize, before, 4));
        assert_eq!(
            others.neighbors_of(block),
            nearest(&points, place as usize, (0..len as u32).filter(|&row| row != place), 4)
        );
    }
}

#[test]
fn leaving_out_skips_the_whole_group() {
    for points in clouds() {
        let rows = all_rows(points.len());
        let groups: Vec<u32> = rows.iter().map(|row| row % 5).collect();
        let blocks = Index::new(&points, points.len())
            .leave_out(&Runtime::default(), &points, Some(&groups), &rows, 9)
            .unwrap();
        for row in 0..points.len() {
            let others = rows.iter().copied().filter(|&other| groups[other as usize] != groups[row]);
            assert_eq!(blocks.neighbors_of(row), nearest(&points, row, others, blocks.m));
        }
    }
}

#[test]
fn an_interrupt_ends_the_work() {
    let runtime = Runtime::default();
    runtime.interrupt();
    assert_eq!(maximin_order(&runtime, &clouds()[5]), Err(crate::support::runtime::Error::Interrupted));
}

#[test]
fn the_nearest_rows_are_those_of_an_r_tree() {
    let mut random = Random::seed_from_u64(8);
    let points = Points::from_fn(5000, 4, |_, _| random.random());
    let queries = Points::from_fn(200, 4, |_, _| random.random());
    let array = |points: &Points, row: usize| -> [f64; 4] { points.row(row).try_into().unwrap() };
    let tree = rstar::RTree::bulk_load(
        (0..5000).map(|row| rstar::primitives::GeomWithData::new(array(&points, row), row as u32)).collect(),
    );
    let blocks = Index::new(&points, 5000).nearest(&Runtime::default(), &queries, 25).unwrap();
    for query in 0..200 {
        let expected: Vec<u32> =
            tree.nearest_neighbor_iter(&array(&queries, query)).take(25).map(|found| found.data).collect();
        assert_eq!(blocks.neighbors_of(query), expected);
    }
}
