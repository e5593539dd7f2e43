//! Times our k-d tree beside rstar's R*-tree on one thread, for `bench/speed.R`. Each line has the number of
//! dimensions, whether only earlier rows count, and the seconds that each takes to build and to find 30
//! neighbours for every row.

use std::hint::black_box;
use std::time::Instant;

use rand::{Rng, SeedableRng};
use rstar::RTree;
use rstar::primitives::GeomWithData;
use vgpr_core::{Index, OrderedIndex, Points, Runtime};

const ROWS: usize = 30_000;
const M: usize = 30;

fn seconds<T>(work: impl FnOnce() -> T) -> f64 {
    let start = Instant::now();
    black_box(work());
    start.elapsed().as_secs_f64()
}

fn compare<const D: usize>() {
    let mut random = rand_xoshiro::Xoshiro256PlusPlus::seed_from_u64(1);
    let (points, runtime) = (Points::from_fn(ROWS, D, |_, _| random.random()), Runtime::default());
    let point = |row: usize| -> [f64; D] { std::array::from_fn(|axis| points.row(row)[axis]) };
    let tree_of =
        |rows: usize| RTree::bulk_load((0..rows).map(|row| GeomWithData::new(point(row), row)).collect());
    let ours = seconds(|| Index::new(&points, ROWS).nearest(&runtime, &points, M));
    let theirs = seconds(|| {
        let tree = tree_of(ROWS);
        (0..ROWS).map(|row| tree.nearest_neighbor_iter(&point(row)).take(M).count()).sum::<usize>()
    });
    let loads = (seconds(|| Index::new(&points, ROWS)), seconds(|| tree_of(ROWS)));
    println!("{D} load {} {}\n{D} unordered {ours} {theirs}", loads.0, loads.1);
    let ours = seconds(|| OrderedIndex::new(points.clone(), None, None).all_blocks(&runtime, M));
    // As ours does, each row searches a tree of which at least half comes before it.
    let theirs = seconds(|| {
        let run = |first: usize| {
            let tree = tree_of(ROWS.min(2 * first));
            let earlier = |row: usize| {
                tree.nearest_neighbor_iter(&point(row)).filter(|other| other.data < row).take(M).count()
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
