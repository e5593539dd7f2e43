//! Property tests of the model layer: warps are increasing and free of units, merging replicates keeps the likelihood,
//! and copied rows are told from chance ties.

use proptest::prelude::*;

use super::testing::Owned;
use super::{Conditioning, SHAPES, Warp};
use crate::data::{Replicates, Sample};
use crate::likelihood::DenseBlocks;
use crate::support::points::all_rows;
use crate::support::testing::{assert_close, cases, wave};

proptest! {
    #![proptest_config(cases(16))]

    #[test]
    fn a_warp_rises_and_ignores_units(seed: u64, power in 0.2..9.0f64, weights in prop::collection::vec(0.01..2.0, SHAPES)) {
        let mut values: Vec<f64> = wave(seed, 200, 2, 0.0).0[0].iter().map(|x| x.powf(power)).collect();
        values.sort_by(f64::total_cmp);
        // This closure gives the warp's increase from each value to the next.
        let steps = |values: &[f64]| {
            let warp = Warp { weights: weights.clone(), ..Warp::new(values) };
            values.windows(2).map(|pair| warp.at(pair[1]) - warp.at(pair[0])).collect::<Vec<f64>>()
        };
        prop_assert!(steps(&values).iter().all(|&step| step >= 0.0));
        assert_close(&steps(&values.iter().map(|x| 1024.0 * x).collect::<Vec<f64>>()), &steps(&values), 1e-9);
    }

    #[test]
    fn merging_replicates_changes_neither_likelihood_nor_gradient(seed: u64, is_dense: bool) {
        let mut owned = Owned::new(wave(seed, 40, 2, 0.3));
        owned.sample.noise = owned.columns[1].iter().map(|x| 0.3 + 3.0 * x).collect();
        // Rounding leaves four values in each column, so the 40 rows lie at no more than 16 points.
        owned.columns.iter_mut().flatten().for_each(|x| *x = (3.0 * *x).round());
        owned.with(|problem| {
            let model = problem.model(vec![problem.term(0, 0.8), problem.term(1, 0.5)]);
            let merged = Replicates::of(&problem.covariates.table(&[0, 1], &all_rows(40)), None).unwrap().merge(problem.sample);
            let evaluate = |sample: &Sample| {
                let objective = problem.objective(sample, &model);
                // With as many neighbours as rows, both kinds of conditioning give the exact likelihood.
                let n = sample.len();
                let blocks = objective.ordered(&model, &mut problem.random()).unwrap().all_blocks(problem.runtime, n).unwrap();
                let neighbors = Conditioning::Neighbors(blocks);
                // Cells take their derivatives at the model's own mean, so that is set to its estimate.
                let at_best = super::Model { beta: objective.value(&model, &neighbors, None).unwrap().beta, ..model.clone() };
                let conditioning = if is_dense { Conditioning::Dense(DenseBlocks::new([all_rows(n)])) } else { neighbors };
                let found = objective.derivatives(&at_best, &conditioning, Some(0.6)).unwrap();
                [vec![found.loglik], found.gradient, found.beta].concat()
            };
            assert!(merged.len() <= 16);
            assert_close(&evaluate(&merged), &evaluate(problem.sample), 1e-8);
        });
    }

    #[test]
    fn copies_are_found_and_chance_ties_are_not(seed: u64, is_binary: bool) {
        let (columns, mut y) = wave(seed, 120, 3, 1.0);
        y.iter_mut().filter(|_| is_binary).for_each(|y| *y = y.signum());
        let twice = |values: &Vec<f64>| values.repeat(2);
        let doubled = Owned::new((columns.iter().map(twice).collect(), twice(&y)));
        prop_assert_eq!(doubled.with(|problem| problem.copies().to_vec()), all_rows(120).repeat(2));
        // Rows of discrete data repeat by chance, and must not be taken for copies.
        let rounded = |values: &Vec<f64>| values.iter().map(|value| value.round()).collect();
        let discrete = Owned::new((columns[..2].iter().map(rounded).collect(), y.iter().map(|y| y.signum()).collect()));
        prop_assert!(discrete.with(|problem| problem.copies().is_empty()));
    }
}
