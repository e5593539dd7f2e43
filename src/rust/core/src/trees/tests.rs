//! Checks the splits against brute force, and the boosted trees on a known rule of thresholds, levels and missing
//! values.

use rand::{Rng, SeedableRng};

use super::bins::{Binned, Knots};
use super::split::{GradientSums, divide_factor, divide_number};
use super::{Boosting, Derivatives, Forest, Loss, Targets};
use crate::support::points::Points;
use crate::support::random::Random;
use crate::support::runtime::Runtime;

/// Half the squared error from these responses.
struct Squares(Vec<f64>);

impl Loss for Squares {
    fn at(&self, row: usize, links: &[f64]) -> f64 {
        0.5 * (self.0[row] - links[0]).powi(2)
    }

    fn derivatives(&self, row: usize, links: &[f64], out: &mut [Derivatives]) {
        out[0] = Derivatives { slope: self.0[row] - links[0], curvature: 1.0 };
    }
}

const ROWS: usize = 1500;

/// Simulates three columns: a number of which a tenth is missing, a factor of six levels, and a complete number.
fn table(seed: u64) -> Points {
    let mut random = Random::seed_from_u64(seed);
    Points::from_fn(ROWS, 3, |_, column| match (column, random.random::<f64>()) {
        (0, value) if value < 0.1 => f64::NAN,
        (1, value) => (6.0 * value).floor() + 1.0,
        (_, value) => value,
    })
}

/// The function that the trees must learn from a row of [`table`].
fn rule(row: &[f64]) -> f64 {
    f64::from(row[0].is_nan() || row[0] > 0.7)
        + f64::from(row[1] % 2.0 == 0.0)
        + 2.0 * f64::from(row[2] > 0.25)
}

/// Fits trees to the `responses` in five folds. `rounds` runs the stage of boosting that is wanted.
fn forest(table: &Points, responses: Vec<f64>, rounds: impl Fn(&mut Boosting)) -> Forest {
    let targets = Targets {
        loss: Box::new(Squares(responses)),
        weights: vec![1.0; ROWS],
        offsets: Points::from_fn(ROWS, 1, |_, _| 0.0),
        folds: (0..ROWS as u32).map(|row| row % 5).collect(),
    };
    let knots = (0..3).map(|column| Knots::new(table, column, column == 1)).collect();
    let mut boosting = Boosting::new(&targets, table, knots, &[0.0], 1);
    rounds(&mut boosting);
    boosting.forest()
}

fn forest_of_rule() -> Forest {
    let table = table(1);
    let responses = (0..ROWS).map(|row| rule(table.row(row))).collect();
    forest(&table, responses, |boosting| boosting.finish(&Runtime::default()).unwrap())
}

/// Simulates a histogram whose bins differ only in their slopes, and returns it with its total.
fn random_histogram(bins: usize, random: &mut Random) -> (Vec<GradientSums>, GradientSums) {
    let mut bin = |_| GradientSums {
        slope: 400.0 * random.random_range(-1.0..1.0),
        curvature: 400.0,
        sampled: 9.0,
        rows: 400.0,
    };
    let histogram: Vec<GradientSums> = (0..bins).map(&mut bin).collect();
    let whole = histogram.iter().fold(GradientSums::default(), |sum, &own| sum + own);
    (histogram, whole)
}

/// Computes directly the gain of sending left the bins for which `is_left` holds.
fn gain_of(histogram: &[GradientSums], whole: GradientSums, is_left: impl Fn(u8) -> bool) -> f32 {
    let left = (0..)
        .zip(histogram)
        .filter(|&(bin, _)| is_left(bin))
        .fold(GradientSums::default(), |total, (_, &sums)| total + sums);
    left.gain() + (whole - left).gain() - whole.gain()
}

#[test]
fn a_division_is_the_best_that_brute_force_finds() {
    let mut random = Random::seed_from_u64(1);
    for _ in 0..50 {
        let (histogram, whole) = random_histogram(7, &mut random);
        let gain = |is_left: &dyn Fn(u8) -> bool| gain_of(&histogram, whole, is_left);
        let of_sets = (1..127_u8).map(|set| gain(&|bin| (set >> bin) & 1 == 1)).fold(0.0, f32::max);
        let found = divide_factor(&histogram, whole).unwrap();
        assert!((gain(&|bin| found.left_bins.contains(bin)) / of_sets - 1.0).abs() < 1e-3);

        let of_threshold = |last: u8| [0, 1].map(|first| gain(&|bin| (first..=last).contains(&bin)));
        let of_thresholds = (1..7).flat_map(of_threshold).fold(0.0, f32::max);
        let found = divide_number(&histogram, whole).unwrap();
        assert!((gain(&|bin| found.left_bins.contains(bin)) / of_thresholds - 1.0).abs() < 1e-3);
    }
}

#[test]
fn a_heap_leaves_the_knots_to_the_other_rows() {
    let table = Points::from_fn(20_000, 1, |row, _| (row as f64 - 18_000.0).max(0.0));
    let knots = [Knots::new(&table, 0, false)];
    assert!((240..=255).contains(&knots[0].values.len()));
    let binned = Binned::new(&knots, &table);
    assert!((1..20_000).all(|row| binned.row(row - 1)[0] <= binned.row(row)[0]));
}

#[test]
fn trees_learn_a_rule_of_thresholds_levels_and_gaps() {
    let new = table(2);
    let found = forest_of_rule().predict(&Runtime::default(), &new, &[]).unwrap();
    let misses = (0..ROWS).filter(|&row| (found.row(row)[0] - rule(new.row(row))).abs() > 0.15).count();
    assert!(misses < ROWS / 40, "{misses}");
}

#[test]
fn a_step_is_a_ramp_and_an_absent_column_is_averaged_over() {
    let forest = forest_of_rule();
    let runtime = Runtime::default();
    let along = Points::from_fn(10_001, 3, |row, column| [0.4, 1.0, 0.2 + 1e-5 * row as f64][column]);
    let found = forest.predict(&runtime, &along, &[]).unwrap().column(0);
    assert!(found[10_000] - found[0] > 1.9 && found.windows(2).all(|pair| (pair[1] - pair[0]).abs() < 0.05));
    // The last column adds 2 in three quarters of the rows, and the other two add nothing to this row.
    let without = forest.predict(&runtime, &along.without_column(2), &[]).unwrap();
    assert!((without.row(0)[0] - 2.0 * 0.75).abs() < 0.1);
}

#[test]
fn the_trees_of_a_fold_do_not_depend_on_its_responses() {
    let table = table(1);
    let runtime = Runtime::default();
    let in_first_fold = |shift: f64| {
        let responses = (0..ROWS).map(|row| rule(table.row(row)) + shift * f64::from(row % 5 == 0)).collect();
        let mut forest = forest(&table, responses, |boosting| boosting.try_out(&runtime).unwrap());
        // The best number of rounds depends on the responses of all the folds, so a fixed number is compared.
        forest.roots.iter_mut().for_each(|roots| roots.truncate(5));
        [Some(0), Some(1)].map(|fold| forest.predict(&runtime, &table, &[fold; ROWS]).unwrap().column(0))
    };
    let (plain, shifted) = (in_first_fold(0.0), in_first_fold(1.0));
    assert!(plain[0] == shifted[0] && plain[1] != shifted[1]);
}
