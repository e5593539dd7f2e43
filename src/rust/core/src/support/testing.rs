//! Helpers for the unit tests of all layers: reproducible random cases, a small regression problem, and a plain linear
//! solver that shares no code with the solvers under test.

use proptest::test_runner::{Config, RngSeed};
use rand::{Rng, SeedableRng};

use super::random::Random;
use super::stats::{normal_quantile, standardize};

/// Configures proptest to run this number of `cases`, the same ones on every run, without shrinking a failure.
pub fn cases(cases: u32) -> Config {
    Config {
        cases,
        rng_seed: RngSeed::Fixed(1),
        failure_persistence: None,
        max_shrink_iters: 0,
        ..Config::default()
    }
}

/// Draws a standard normal variable, with tails cut off at a probability of 1e-6.
pub fn normal(random: &mut Random) -> f64 {
    normal_quantile(random.random_range(1e-6..1.0 - 1e-6))
}

/// Simulates `width` uniform columns of `n` rows, and returns them with the response sin(5 x₀) + 2 x₁ + `noise` · ε,
/// for a standard normal ε. The response is then standardised.
pub fn wave(seed: u64, n: usize, width: usize, noise: f64) -> (Vec<Vec<f64>>, Vec<f64>) {
    let mut random = Random::seed_from_u64(seed);
    let columns: Vec<Vec<f64>> = (0..width).map(|_| (0..n).map(|_| random.random()).collect()).collect();
    let mut y: Vec<f64> = (0..n)
        .map(|row| (5.0 * columns[0][row]).sin() + 2.0 * columns[1][row] + noise * normal(&mut random))
        .collect();
    standardize(&mut y);
    (columns, y)
}

/// Solves a positive definite system by Gauss-Jordan elimination. Returns the solution and the matrix's log
/// determinant.
pub fn solve(matrix: impl Fn(usize, usize) -> f64, right: &[f64]) -> (Vec<f64>, f64) {
    let n = right.len();
    let mut rows: Vec<Vec<f64>> =
        (0..n).map(|a| (0..n).map(|b| matrix(a, b)).chain([right[a]]).collect()).collect();
    for pivot in 0..n {
        let top = rows[pivot].clone();
        for (_, row) in rows.iter_mut().enumerate().filter(|&(at, _)| at != pivot) {
            let factor = row[pivot] / top[pivot];
            row.iter_mut().zip(&top).for_each(|(value, top)| *value -= factor * top);
        }
    }
    let solution = (0..n).map(|at| rows[at][n] / rows[at][at]).collect();
    let log_determinant = (0..n).map(|at| rows[at][at].ln()).sum();
    (solution, log_determinant)
}

/// Asserts that two lists agree. The `tolerance` is absolute for small values and relative for large ones.
pub fn assert_close(found: &[f64], expected: &[f64], tolerance: f64) {
    assert_eq!(found.len(), expected.len());
    for (found, expected) in found.iter().zip(expected) {
        assert!((found - expected).abs() <= tolerance * (1.0 + expected.abs()), "{found} is not {expected}");
    }
}
