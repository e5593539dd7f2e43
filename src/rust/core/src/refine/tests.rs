//! A composite model's posterior against a plain dense one, and its gradient against finite differences.

use proptest::prelude::*;

use super::Records;
use super::additive::MainEffects;
use super::background::Basis;
use super::composite::Composite;
use super::layout::Layout;
use super::refinement::Refinement;
use super::tune::State;
use super::warps::Warps;
use crate::likelihood::Kernel;
use crate::model::testing::Owned;
use crate::model::{Model, Problem};
use crate::response::COEFFICIENT_VARIANCE;
use crate::support::points::all_rows;
use crate::support::testing::{assert_close, cases, solve, wave};

/// With uneven noise and groups; the third column is a factor's codes.
fn owned(seed: u64, n: usize) -> Owned {
    let mut owned = Owned::new(wave(seed, n, 5, 0.3));
    owned.columns[2].iter_mut().for_each(|x| *x = (3.0 * *x).floor() + 1.0);
    owned.sample.noise = owned.columns[3].iter().map(|x| 0.5 + x).collect();
    owned.sample.groups = Some((0..n as u32).map(|row| row / 3).collect());
    owned
}

/// With every refinement of the mean.
fn refined(problem: &Problem, kernel: Kernel, block: usize) -> (Layout, State) {
    let mut model =
        Model { kernel, ..problem.model((0..3).map(|column| problem.term(column, 0.6)).collect()) };
    model.terms[2].levels = Some(3);
    let (table, model) = Records::table(problem, problem.sample, &model);
    let mut layout = Layout::new(problem.sample, &table, &all_rows(table.len()), &model, block);
    let basis =
        Basis::new(problem, &layout.sample.rows, &vec![1.0; layout.len()], &[0, 3, 4]).unwrap().unwrap();
    layout.add_background(basis.features(problem, &layout.sample.rows).unwrap(), basis.sizes());
    let refinements: [&dyn Refinement; 3] = [&Warps, &MainEffects, &basis];
    let propose = |state: State, refinement: &dyn Refinement| {
        state.with(|composite| refinement.propose(&layout, composite, 1.0))
    };
    let state = refinements.into_iter().fold(State::new(problem, &layout, &model).unwrap(), propose);
    (layout, state)
}

/// Under Matérn 3/2, and without the design.
fn covariance(layout: &Layout, composite: &Composite, a: usize, b: usize) -> f64 {
    let features = |row: usize| {
        let mut values = Vec::new();
        composite
            .effects
            .iter()
            .for_each(|effect| effect.features(layout.table.row(row)[effect.column], &mut values));
        values.extend(layout.background.as_ref().unwrap().row(row).iter());
        values
    };
    let squared = composite.model.terms.iter().map(|term| {
        let gap = term.coordinate(layout.table.row(a)[term.column])
            - term.coordinate(layout.table.row(b)[term.column]);
        term.squared_relevance * if term.levels.is_some() { 2.0 * f64::from(gap != 0.0) } else { gap * gap }
    });
    let (q, groups) = (squared.sum::<f64>().sqrt(), layout.sample.groups.as_ref().unwrap());
    let variances = composite.groups.iter().flat_map(|group| vec![group.variance; group.size]);
    composite.model.variance * (1.0 + q) * (-q).exp()
        + features(a)
            .iter()
            .zip(features(b))
            .zip(variances)
            .map(|((a, b), variance)| a * b * variance)
            .sum::<f64>()
        + composite.shared * f64::from(groups[a] == groups[b])
        + composite.noise * layout.sample.noise[a] * f64::from(a == b)
}

proptest! {
    #![proptest_config(cases(4))]

    #[test]
    fn one_block_gives_the_exact_likelihood_and_cavities(seed: u64, row in 0..40usize) {
        owned(seed, 40).with(|problem| {
            let (layout, state) = refined(problem, Kernel::Matern15, 800);
            let (found, y) = (state.posteriors(problem, &layout, false).unwrap().remove(0), layout.sample.response());
            let own = |a, b| covariance(&layout, &state.composites[0], a, b);
            let whole = |a, b| own(a, b) + COEFFICIENT_VARIANCE;
            let (weights, log_determinant) = solve(whole, &y);
            let squares: f64 = weights.iter().zip(&y).map(|(a, b)| a * b).sum();
            assert_close(&[found.loglik], &[-0.5 * (40.0 * std::f64::consts::TAU.ln() + log_determinant + squares)], 1e-7);
            let precision = solve(whole, &(0..40).map(|at| f64::from(at == row)).collect::<Vec<f64>>()).0[row];
            let expected = [y[row] - weights[row] / precision, precision.recip() - state.composites[0].noise * layout.sample.noise[row]];
            assert_close(&[found.cavities[row].value, found.cavities[row].variance], &expected, 1e-7);
        });
    }

    #[test]
    fn a_background_is_the_same_as_kernels_and_as_features(seed: u64, kernel in 0..6usize) {
        owned(seed, 40).with(|problem| {
            let (mut layout, state) = refined(problem, Kernel::ALL[kernel], 800);
            assert_eq!(layout.kernels.len(), 3);
            let by_kernels = state.posteriors(problem, &layout, true).unwrap().remove(0);
            layout.kernels = Default::default();
            let by_features = state.posteriors(problem, &layout, true).unwrap().remove(0);
            assert_close(&[by_kernels.loglik], &[by_features.loglik], 1e-8);
            assert_close(&by_kernels.gradient, &by_features.gradient, 1e-6);
            assert_close(by_kernels.information.values(), by_features.information.values(), 1e-6);
        });
    }

    #[test]
    fn the_gradient_over_several_blocks_matches_finite_differences(seed: u64, kernel in 0..6usize) {
        owned(seed, 230).with(|problem| {
            let (layout, state) = refined(problem, Kernel::ALL[kernel], 50);
            let parameters = state.composites[0].parameters(problem.settings, true);
            let gradient = state.posteriors(problem, &layout, true).unwrap().remove(0).gradient;
            assert!(layout.blocks(true).len() > 1 && gradient.len() == parameters.len());
            for (j, parameter) in parameters.iter().enumerate() {
                let at = |step: f64| {
                    let steps: Vec<f64> = (0..parameters.len()).map(|k| step * f64::from(k == j)).collect();
                    state.with(|composite| composite.moved(&steps)).posteriors(problem, &layout, false).unwrap()[0].loglik
                };
                assert_close(&[gradient[j] * parameter.value], &[(at(1e-4) - at(-1e-4)) / 2e-4], 1e-5);
            }
        });
    }
}
