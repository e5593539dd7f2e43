//! Times the core's k-d tree against the R*-tree of the rstar crate, on one thread and on uniform random points.
//! `bench/speed.R` runs this program and reads its output.
//!
//! Each line of output has the number of dimensions, the task, the k-d tree's seconds, and rstar's seconds. The tasks
//! are:
//!
//! - `load`: build the tree.
//! - `unordered`: build the tree, and find the 30 nearest rows of every row.
//! - `ordered`: build the trees, and find the 30 nearest earlier rows of every row, as Vecchia's approximation needs.

use std::hint::black_box;
use std::time::Instant;

use rand::{Rng, SeedableRng};
use rstar::RTree;
use rstar::primitives::GeomWithData;
use vgpr_core::{Index, OrderedIndex, Points, Runtime};

const ROWS: usize = 30_000;
const NEIGHBORS: usize = 30;

/// Times `work`, and keeps the compiler from discarding its result.
fn seconds<T>(work: impl FnOnce() -> T) -> f64 {
    let start = Instant::now();
    black_box(work());
    start.elapsed().as_secs_f64()
}

/// Prints the three lines for points in `D` dimensions.
fn compare<const D: usize>() {
    let mut random = rand_xoshiro::Xoshiro256PlusPlus::seed_from_u64(1);
    let points = Points::from_fn(ROWS, D, |_, _| random.random());
    let runtime = Runtime::default();
    let point = |row: usize| -> [f64; D] { std::array::from_fn(|axis| points.row(row)[axis]) };
    let r_tree_of_first =
        |rows: usize| RTree::bulk_load((0..rows).map(|row| GeomWithData::new(point(row), row)).collect());
    let ours = seconds(|| Index::new(&points, ROWS).nearest(&runtime, &points, NEIGHBORS));
    let theirs = seconds(|| {
        let tree = r_tree_of_first(ROWS);
        (0..ROWS).map(|row| tree.nearest_neighbor_iter(&point(row)).take(NEIGHBORS).count()).sum::<usize>()
    });
    let our_load = seconds(|| Index::new(&points, ROWS));
    let their_load = seconds(|| r_tree_of_first(ROWS));
    println!("{D} load {our_load} {their_load}");
    println!("{D} unordered {ours} {theirs}");
    let ours = seconds(|| OrderedIndex::new(points.clone(), None, None).all_blocks(&runtime, NEIGHBORS));
    // To be fair to rstar, it gets the scheme of `OrderedIndex`: the rows from `first` up to twice that search a tree
    // of only the rows up to there, so at least half of the tree comes before each of them.
    let theirs = seconds(|| {
        let run = |first: usize| {
            let tree = r_tree_of_first(ROWS.min(2 * first));
            let earlier = |row: usize| {
                tree.nearest_neighbor_iter(&point(row))
                    .filter(|other| other.data < row)
                    .take(NEIGHBORS)
                    .count()
            };
            (first..tree.size()).map(earlier).sum::<usize>()
        };
        (0..=ROWS.ilog2()).map(|power| run(1 << power)).sum::<usize>()
    });
    println!("{D} ordered {ours} {theirs}");
}

fn main() {
    let pool = rayon::ThreadPoolBuilder::new().num_threads(1).build().expect("one thread starts");
    pool.install(|| [compare::<2>, compare::<3>, compare::<5>, compare::<10>].map(|compare| compare()));
}
