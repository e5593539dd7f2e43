//! The model's gradient against finite differences, and its posterior against Gaussian elimination.

use proptest::prelude::*;
use rand::SeedableRng;

use super::Features;
use crate::data::{Estimate, Family, Field, Grouping};
use crate::likelihood::COEFFICIENT_VARIANCE;
use crate::model::budget::Blocking;
use crate::model::testing::Owned;
use crate::model::{Problem, Refinements};
use crate::refine::inference::propagation::Propagation;
use crate::refine::learning::gradient::{BlockLikelihood, DIFFERENCE_STEP};
use crate::refine::learning::pool::{Layout, Pool};
use crate::refine::members::designs::Kind;
use crate::refine::members::trial::{FitContext, Trial};
use crate::refine::terms::observation::{Observed, State};
use crate::refine::terms::parameters::Name;
use crate::refine::terms::process::{Design, Process};
use crate::response::{Likelihood, ResponseWarp};
use crate::support::points::Points;
use crate::support::random::Random;
use crate::support::testing::{assert_close, cases, normal, solve, wave};

/// With uneven weights, a random intercept and slope, two shared fields and one for each group.
fn owned(seed: u64, n: usize) -> Owned {
    let mut owned = Owned::new(wave(seed, n, 5, 0.3));
    owned.columns[2].iter_mut().for_each(|x| *x = (3.0 * *x).floor() + 1.0);
    owned.sample.noise = owned.columns[3].iter().map(|x| 0.5 + x).collect();
    let design = Points::from_fn(n, 2, |row, column| if column == 0 { 1.0 } else { owned.columns[4][row] });
    owned.sample.groupings = vec![Grouping { codes: (0..n as u32).map(|row| row / 4).collect(), design }];
    let field = |directions: &[usize], grouping| Field {
        places: Points::from_fn(n, directions.len(), |row, axis| {
            (row as f64 * (1.0 + axis as f64).sqrt()).sin()
        }),
        directions: directions.into(),
        grouping,
    };
    owned.sample.fields = vec![field(&[0, 0, 1], None), field(&[0, 1], None), field(&[0], Some(0))];
    owned
}

/// Runs `work` on a model with every part, somewhere near its start. The third column is a factor.
fn with_model(problem: &Problem, has_tails: bool, work: impl FnOnce(FitContext, State, Features)) {
    let (pool, layout) =
        (Pool::new(problem, problem.sample, true), Layout { chosen: vec![0, 1, 2], others: vec![3, 4] });
    let (table, levels) = (layout.table(problem, &pool.sample.rows), [None, None, Some(3), None, None]);
    let model = problem.model((0..3).map(|column| problem.term(column, 0.6)).collect());
    let parts = Refinements { warp_response: has_tails, ..Refinements::<bool>::default().map(|_| true) };
    let design = Design { parts, has_tails, ..Kind::Wide.design(problem.settings, true, 3, 5) };
    let (mut process, mut random) =
        (Process::new(&design, (&table, &levels), &model, &pool.sample), Random::seed_from_u64(1));
    for &(name, _) in Name::ALL {
        process.parameters[name]
            .iter_mut()
            .for_each(|value| *value += 0.05 * normal(&mut random).abs().min(1.5));
    }
    let features = process.features(&table, pool.sample.groupings.clone(), pool.sample.fields.clone());
    let cavities = vec![vec![Estimate { value: 0.0, variance: 1.0 }; pool.len()]];
    let state = State { process, likelihood: Likelihood::new(Family::Gaussian), cavities };
    work(FitContext { problem, pool: &pool, layout: &layout, table: &table }, state, features);
}

proptest! {
    #![proptest_config(cases(3))]

    #[test]
    fn the_gradient_of_every_part_matches_finite_differences(seed: u64) {
        owned(seed, 45).with(|problem| with_model(problem, true, |FitContext { pool, .. }, state, features| {
            let (rows, (straight, quantiles)) = (pool.rows(), ResponseWarp::new(&pool.sample.response()));
            let observed = Observed { features: &features, sample: &pool.sample, outcomes: &pool.evidence, rows: &rows };
            let noise = state.data(problem.runtime, observed).unwrap();
            let block = |name: Name, at: usize, step: f64| {
                let mut state = state.clone();
                state.process.parameters[name][at] += step;
                let [power, shift] = [Name::WarpPower, Name::WarpShift].map(|name| state.process.parameters[name][0]);
                let bent = |by_power: f64, by_shift: f64| straight.bent(power + by_power, (shift + by_shift).exp(), &quantiles);
                state.process.warp = bent(0.0, 0.0);
                let mut data = state.data(problem.runtime, observed).unwrap();
                data[0].iter_mut().zip(&noise[0]).for_each(|(datum, noise)| datum.variance = noise.variance);
                let nudged = Some([bent(DIFFERENCE_STEP, 0.0), bent(0.0, DIFFERENCE_STEP)]);
                BlockLikelihood { runtime: problem.runtime, state: &state, observed, beta: &[vec![0.1]], nudged, are_heaped: &[] }.in_precision::<f64>(&data).unwrap()
            };
            let gradient = block(Name::Scales, 0, 0.0).gradient;
            // The noise follows the left-out errors, and not this likelihood.
            for &(name, text) in Name::ALL.iter().filter(|own| ![Name::Noise, Name::NoiseEffects, Name::Tails].contains(&own.0)) {
                assert!(gradient.has(name), "{text}");
                for (at, &slope) in gradient[name].iter().enumerate() {
                    let expected = (block(name, at, 1e-5).loglik - block(name, at, -1e-5).loglik) / 2e-5;
                    assert!((slope - expected).abs() < 1e-3 * (1.0 + expected.abs()), "{text} {at}: {slope} is not {expected}");
                }
            }
        }));
    }

    #[test]
    fn one_block_leaves_a_row_out_exactly_and_many_blocks_solve_to_the_same_mean(seed: u64, row in 0..150usize) {
        owned(seed, 150).with(|problem| with_model(problem, false, |context, state, features| {
            let (runtime, rows) = (problem.runtime, context.pool.rows());
            let once = Propagation { sweeps: 1, fits_family: false, fits_variances: false, fits_scale: false };
            let blocking = |size: usize| Blocking { rows: size, anchors: 20, ..context.blocking() };
            let trial = |size: usize| Trial::on_rows(context, (state.clone(), features.clone()), &rows, blocking(size), once).unwrap().posterior;
            let (whole, blocked) = (trial(150), trial(40));
            let (data, coordinates) = (&whole.data[0], &state.process.coordinates::<f64>(runtime, &features, &rows));
            let prior = state.process.covariance(&features).between(runtime, coordinates, coordinates);
            let own = |a: usize, b: usize| prior[(a, b)] + f64::from(a == b) * data[a].variance;
            let divided = |right: &dyn Fn(usize) -> f64| solve(|a, b| own(a, b) + COEFFICIENT_VARIANCE, &(0..150).map(right).collect::<Vec<f64>>()).0;
            let (weights, precision) = (divided(&|at| data[at].value), divided(&|at| f64::from(at == row))[row]);
            let found = whole.left_out(runtime, None, &[]).unwrap()[0][row];
            assert_close(&[found.value, found.variance], &[data[row].value - weights[row] / precision, precision.recip() - data[row].variance], 1e-6);

            let solved = blocked.solve(runtime, usize::MAX).unwrap().solutions;
            let gap = |found: &[f64]| (0..150).map(|at| (data[at].variance * (found[at] - weights[at])).powi(2)).sum::<f64>().sqrt();
            assert!(gap(&solved[0].weights) < 0.3 * gap(&blocked.given[0].alpha));
        }));
    }
}
