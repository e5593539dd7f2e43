//! Tests of the model that predicts, on a small problem that has every term.
//!
//! The gradient of a block's log-likelihood is set against finite differences, and the posterior against dense Gaussian
//! elimination.

use proptest::prelude::*;
use rand::SeedableRng;

use super::Features;
use crate::data::{Estimate, Family, Field, Grouping};
use crate::likelihood::COEFFICIENT_VARIANCE;
use crate::model::budget::Blocking;
use crate::model::testing::Owned;
use crate::model::{Problem, Refinements};
use crate::refine::inference::propagation::Propagation;
use crate::refine::learning::gradient::{BlockGradient, BlockLikelihood, DIFFERENCE_STEP};
use crate::refine::learning::layout::Layout;
use crate::refine::learning::pool::Pool;
use crate::refine::members::designs::Kind;
use crate::refine::members::trial::{FitContext, Trial};
use crate::refine::terms::observation::{Observed, State};
use crate::refine::terms::parameters::Name;
use crate::refine::terms::process::{Process, ProcessDesign};
use crate::response::{Beliefs, Likelihood, ResponseWarp};
use crate::support::points::Points;
use crate::support::random::Random;
use crate::support::runtime::Runtime;
use crate::support::testing::{assert_close, cases, normal, solve, wave};

/// A problem of `n` rows and five columns, of which the third is a factor. It has uneven weights, a random intercept
/// and slope, two fields that all rows share, and one field with a sample path for each group.
fn problem_with_every_term(seed: u64, n: usize) -> Owned {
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

/// Runs `work` on a model that has every term, with its parameters moved a little off their start. If `has_tails` is
/// true, the noise has heavy tails and the response is warped.
fn with_model(problem: &Problem, has_tails: bool, work: impl FnOnce(FitContext, State, Features)) {
    let has_process = true;
    let pool = Pool::new(problem, problem.sample, has_process);
    let layout = Layout { chosen: vec![0, 1, 2], others: vec![3, 4] };
    let table = layout.table(problem, &pool.sample.rows);
    let levels = [None, None, Some(3), None, None];
    let model = problem.model((0..3).map(|column| problem.term(column, 0.6)).collect());
    let parts = Refinements { warp_response: has_tails, ..Refinements::<bool>::default().map(|_| true) };
    let design = ProcessDesign { parts, has_tails, ..Kind::Wide.design(problem.settings, true, 3, 5) };
    let mut process = Process::new(&design, (&table, &levels), &model, &pool.sample);
    let mut random = Random::seed_from_u64(1);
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

/// The likelihood of one block under the model in a `state`, in double precision. The data keep the variances of the
/// `fixed_noise`, since the gradient takes those as given.
fn block_likelihood(
    runtime: &Runtime,
    mut state: State,
    observed: Observed,
    fixed_noise: &Beliefs,
) -> BlockGradient {
    let (straight, quantiles) = ResponseWarp::new(&observed.sample.response());
    let [power, log_shift] = [Name::WarpPower, Name::WarpShift].map(|name| state.process.parameters[name][0]);
    let bent = |by_power: f64, by_shift: f64| {
        straight.bent(power + by_power, (log_shift + by_shift).exp(), &quantiles)
    };
    state.process.warp = bent(0.0, 0.0);
    let mut data = state.data(runtime, observed).unwrap();
    data[0].iter_mut().zip(&fixed_noise[0]).for_each(|(datum, fixed)| datum.variance = fixed.variance);
    let nudged = Some([bent(DIFFERENCE_STEP, 0.0), bent(0.0, DIFFERENCE_STEP)]);
    let block =
        BlockLikelihood { runtime, state: &state, observed, beta: &[vec![0.1]], nudged, are_heaped: &[] };
    block.in_precision::<f64>(&data).unwrap()
}

/// Sets the gradient in every parameter against a central difference, on one block of all the rows.
fn check_gradient(FitContext { problem, pool, .. }: FitContext, state: State, features: Features) {
    const STEP: f64 = 1e-5;
    let rows = pool.rows();
    let observed =
        Observed { features: &features, sample: &pool.sample, outcomes: &pool.evidence, rows: &rows };
    let fixed_noise = state.data(problem.runtime, observed).unwrap();
    let loglik_after = |name: Name, at: usize, step: f64| {
        let mut state = state.clone();
        state.process.parameters[name][at] += step;
        block_likelihood(problem.runtime, state, observed, &fixed_noise).loglik
    };
    let gradient = block_likelihood(problem.runtime, state.clone(), observed, &fixed_noise).gradient;
    // The noise is fitted to the left-out errors, and not to this likelihood.
    let of_noise = [Name::Noise, Name::NoiseEffects, Name::Tails];
    for &(name, text) in Name::ALL.iter().filter(|(name, _)| !of_noise.contains(name)) {
        assert!(gradient.has(name), "{text}");
        for (at, &slope) in gradient[name].iter().enumerate() {
            let expected = (loglik_after(name, at, STEP) - loglik_after(name, at, -STEP)) / (2.0 * STEP);
            assert!(
                (slope - expected).abs() < 1e-3 * (1.0 + expected.abs()),
                "{text} {at}: {slope} is not {expected}"
            );
        }
    }
}

/// Checks that a posterior in one block leaves this `row` out exactly, and that conjugate gradients take a posterior in
/// several blocks much nearer to the exact mean.
fn check_posterior(context: FitContext, state: State, features: Features, row: usize) {
    let runtime = context.problem.runtime;
    let rows = context.pool.rows();
    let n = rows.len();
    let posterior_in_blocks_of = |size: usize| {
        let once = Propagation { sweeps: 1, fits_family: false, fits_variances: false, fits_scale: false };
        let blocking = Blocking { rows: size, anchors: 20, ..context.blocking() };
        Trial::on_rows(context, (state.clone(), features.clone()), &rows, blocking, once).unwrap().posterior
    };
    let whole = posterior_in_blocks_of(n);
    let blocked = posterior_in_blocks_of(40);

    // The data's covariance K is the sum of the process, the noise and the intercept.
    let data = &whole.data[0];
    let coordinates = state.process.coordinates::<f64>(runtime, &features, &rows);
    let prior = state.process.covariance(&features).between(runtime, &coordinates, &coordinates);
    let covariance =
        |a: usize, b: usize| prior[(a, b)] + f64::from(a == b) * data[a].variance + COEFFICIENT_VARIANCE;
    let divided = |side: &dyn Fn(usize) -> f64| {
        let (solution, _) = solve(covariance, &(0..n).map(side).collect::<Vec<f64>>());
        solution
    };
    let alpha = divided(&|at| data[at].value);
    let precision = divided(&|at| f64::from(at == row))[row];

    let found = whole.left_out(runtime, None, &[]).unwrap()[0][row];
    let expected = [data[row].value - alpha[row] / precision, precision.recip() - data[row].variance];
    assert_close(&[found.value, found.variance], &expected, 1e-6);

    // The fitted mean at a row is its datum less its noise times its weight.
    let error_of_mean = |weights: &[f64]| {
        (0..n).map(|at| (data[at].variance * (weights[at] - alpha[at])).powi(2)).sum::<f64>().sqrt()
    };
    let solved = blocked.solve(runtime, usize::MAX).unwrap().solutions;
    assert!(error_of_mean(&solved[0].weights) < 0.3 * error_of_mean(&blocked.given[0].alpha));
}

proptest! {
    #![proptest_config(cases(3))]

    #[test]
    fn the_gradient_of_every_part_matches_finite_differences(seed: u64) {
        let has_tails = true;
        problem_with_every_term(seed, 45).with(|problem| with_model(problem, has_tails, check_gradient));
    }

    #[test]
    fn one_block_leaves_a_row_out_exactly_and_many_blocks_solve_to_the_same_mean(seed: u64, row in 0..150usize) {
        let has_tails = false;
        problem_with_every_term(seed, 150).with(|problem| {
            with_model(problem, has_tails, |context, state, features| check_posterior(context, state, features, row))
        });
    }
}
