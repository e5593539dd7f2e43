//! The sparse equations against the dense covariance that they stand for.

use proptest::prelude::*;
use rand::{RngExt, SeedableRng};

use super::system::System;
use crate::data::{Estimate, Grouping};
use crate::support::points::Points;
use crate::support::random::Random;
use crate::support::runtime::Runtime;
use crate::support::stats::dot;
use crate::support::testing::{assert_close, cases, normal, solve};

proptest! {
    #![proptest_config(cases(12))]

    #[test]
    fn crossed_intercepts_and_slopes_match_a_dense_solve(seed: u64, n in 12..40usize, count in 1..=2usize) {
        let mut random = Random::seed_from_u64(seed);
        let mut grouping = |levels: u32, size: usize| Grouping {
            codes: (0..n).map(|_| random.random_range(0..levels)).collect(),
            design: Points::from_fn(n, size, |_, _| normal(&mut random)),
        };
        let (groupings, factors) = (&[grouping(4, 1), grouping(5, 2)][..count], [0.7, 1.2, -0.4, 0.5]);
        let data: Vec<Estimate> = (0..n).map(|_| Estimate { value: normal(&mut random), variance: random.random_range(0.2..2.0) }).collect();
        let shared = |a: usize, b: usize| -> f64 {
            let same = Grouping::with_factors(groupings, &factors).filter(|(own, _)| own.codes[a] == own.codes[b]);
            same.flat_map(|(own, factor)| (0..own.design.dim()).map(move |at| own.loading(factor, a as u32, at) * own.loading(factor, b as u32, at))).sum()
        };
        let dense = |right: &[f64]| solve(|a, b| shared(a, b) + f64::from(a == b) * data[a].variance, right);
        let (y, (weights, log_determinant)) = (data.iter().map(|datum| datum.value).collect::<Vec<f64>>(), dense(&vec![1.0; n]));
        let beta = dot(&weights, &y) / weights.iter().sum::<f64>();
        let residuals: Vec<f64> = y.iter().map(|y| y - beta).collect();
        let alpha = dense(&residuals).0;

        let design = Points::from_fn(n, 1, |_, _| 1.0);
        let system = System::new(groupings, &design).unwrap();
        let solved = system.solve(&factors, &data).unwrap();
        assert_close(&[solved.beta[0], solved.squares, solved.log_determinants[0]], &[beta, dot(&alpha, &residuals), log_determinant], 1e-9);
        assert_close(&[system.mean(&solved, 0)], &[y[0] - data[0].variance * alpha[0]], 1e-9);
        let first: Vec<f64> = (0..n).map(|row| f64::from(groupings[0].codes[row] == 0) * groupings[0].loading(&factors, row as u32, 0)).collect();
        assert_close(system.marginal(&Runtime::default(), &solved).unwrap()[0].row(0), &[1.0 - dot(&first, &dense(&first).0)], 1e-9);
    }
}
