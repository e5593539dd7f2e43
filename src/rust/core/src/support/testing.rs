//! What the layers' tests share: seeded cases, and a small problem with a known answer.

use proptest::test_runner::{Config, RngSeed};
use rand::{Rng, SeedableRng};

use super::random::Random;
use super::stats::{normal_quantile, standardize};

/// So many cases, the same on every run.
pub fn cases(cases: u32) -> Config {
    Config {
        cases,
        rng_seed: RngSeed::Fixed(1),
        failure_persistence: None,
        max_shrink_iters: 0,
        ..Config::default()
    }
}

pub fn normal(random: &mut Random) -> f64 {
    normal_quantile(random.random_range(1e-6..1.0 - 1e-6))
}

/// Uniform columns, and a response of unit variance that depends on the first two.
pub fn wave(seed: u64, n: usize, width: usize, noise: f64) -> (Vec<Vec<f64>>, Vec<f64>) {
    let mut random = Random::seed_from_u64(seed);
    let columns: Vec<Vec<f64>> = (0..width).map(|_| (0..n).map(|_| random.random()).collect()).collect();
    let mut y: Vec<f64> = (0..n)
        .map(|row| (5.0 * columns[0][row]).sin() + 2.0 * columns[1][row] + noise * normal(&mut random))
        .collect();
    standardize(&mut y);
    (columns, y)
}

/// By Gaussian elimination: the solution of a positive definite system, and its log determinant.
pub fn solve(matrix: impl Fn(usize, usize) -> f64, right: &[f64]) -> (Vec<f64>, f64) {
    let n = right.len();
    let mut rows: Vec<Vec<f64>> =
        (0..n).map(|a| (0..n).map(|b| matrix(a, b)).chain([right[a]]).collect()).collect();
    for pivot in 0..n {
        let top = rows[pivot].clone();
        for (_, row) in rows.iter_mut().enumerate().filter(|row| row.0 != pivot) {
            let factor = row[pivot] / top[pivot];
            row.iter_mut().zip(&top).for_each(|(value, top)| *value -= factor * top);
        }
    }
    ((0..n).map(|at| rows[at][n] / rows[at][at]).collect(), (0..n).map(|at| rows[at][at].ln()).sum())
}

pub fn assert_close(found: &[f64], expected: &[f64], tolerance: f64) {
    assert_eq!(found.len(), expected.len());
    for (found, expected) in found.iter().zip(expected) {
        assert!((found - expected).abs() <= tolerance * (1.0 + expected.abs()), "{found} is not {expected}");
    }
}
