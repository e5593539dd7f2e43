//! Tests the solvers against dense Gaussian elimination.
//!
//! Each case writes out the whole covariance matrix that the anchored approximation stands for. The solvers' answers
//! must then agree with the textbook formulas on that matrix, however coarse the approximation is.

use faer::Mat;
use proptest::prelude::*;
use rand::{Rng, SeedableRng};

use super::{Anchored, ModelRows};
use crate::data::{Estimate, Grouping};
use crate::likelihood::{COEFFICIENT_VARIANCE, Correlation, Kernel};
use crate::model::budget::Blocking;
use crate::support::points::{Points, all_rows};
use crate::support::random::{Normals, Random};
use crate::support::runtime::Runtime;
use crate::support::stats::dot;
use crate::support::testing::{assert_close, cases, normal, solve};

const ROWS: usize = 90;
const NEW_ROWS: usize = 12;

/// The Cholesky factors of two random effects: an intercept with a slope, and an intercept that is crossed with the
/// first.
const FACTORS: [f64; 4] = [0.8, 0.2, 0.4, 0.5];

/// A small problem, with an anchored prior on its training rows.
struct SolverCase {
    runtime: Runtime,
    /// The training rows, and then the new ones.
    all: ModelRows,
    data: Vec<Estimate>,
    anchored: Anchored,
    /// The covariance of all the rows' latent values that the approximation stands for.
    prior: Mat<f64>,
}

/// Where the levels of the random effects should be held.
#[derive(Clone, Copy)]
enum LevelPlacement {
    AsFeatures,
    WithinBlocks,
}

impl SolverCase {
    /// A case with none, the first or both of the two random effects, as the number `groupings` says.
    fn new(seed: u64, block_rows: usize, groupings: usize, placement: LevelPlacement) -> Self {
        let runtime = Runtime::default();
        let count = ROWS + NEW_ROWS;
        let mut random = Random::seed_from_u64(seed);
        let points = Points::from_fn(count, 2, |_, _| random.random());
        let line = Points::from_fn(count, 2, |_, column| if column == 0 { 1.0 } else { normal(&mut random) });
        let nested = (0..count as u32).map(|row| row / 6 % 15).collect();
        let crossed = (0..count as u32).map(|row| row % 4).collect();
        let effects = [
            Grouping { codes: nested, design: line.clone() },
            Grouping { codes: crossed, design: Points::from_fn(count, 1, |_, _| 1.0) },
        ];
        let correlation = Correlation {
            kernel: Kernel::ALL[2],
            squared_relevances: vec![9.0, 4.0],
            factors: Vec::new(),
            nugget: 0.0,
            groups: Vec::new(),
            fields: Vec::new(),
        };
        let coordinates = correlation.coordinates(&points);
        let all = ModelRows { coordinates, design: line, groupings: effects[..groupings].to_vec() };
        let datum = |_| Estimate { value: normal(&mut random), variance: 0.1 + random.random::<f64>() };
        let data = (0..ROWS).map(datum).collect();

        let groups = (groupings > 0).then(|| &effects[0].codes[..ROWS]);
        let blocking = Blocking {
            rows: block_rows,
            anchors: 8,
            few_levels: match placement {
                LevelPlacement::AsFeatures => 100,
                LevelPlacement::WithinBlocks => 0,
            },
            shares_levels: true,
        };
        let training = all.select(&all_rows(ROWS));
        let anchored =
            Anchored::new(&runtime, &correlation.covariance(), &FACTORS, training, groups, blocking).unwrap();
        let prior = Self::prior(&runtime, &anchored, &all);
        Self { runtime, all, data, anchored, prior }
    }

    /// Within a block the process has its exact covariance, and between blocks the covariance that passes through the
    /// anchors. The random effects and the linear mean are exact everywhere.
    fn prior(runtime: &Runtime, anchored: &Anchored, all: &ModelRows) -> Mat<f64> {
        let process = anchored.covariance.between(runtime, &all.coordinates, &all.coordinates);
        let anchors: Vec<usize> = anchored.anchor_rows().iter().map(|&row| row as usize).collect();
        let with_anchors = |row: usize| anchors.iter().map(|&at| process[(at, row)]).collect::<Vec<f64>>();
        let interpolations: Vec<Vec<f64>> = (0..all.len())
            .map(|row| solve(|a, b| process[(anchors[a], anchors[b])], &with_anchors(row)).0)
            .collect();
        let mut blocks = anchored.locate(all).homes;
        for (block, members) in anchored.cells.members.iter().enumerate() {
            members.iter().for_each(|&row| blocks[row as usize] = block);
        }
        let loadings = Grouping::loadings(&all.groupings, &FACTORS);
        Mat::from_fn(all.len(), all.len(), |a, b| {
            let of_process = if blocks[a] == blocks[b] {
                process[(a, b)]
            } else {
                dot(&interpolations[a], &with_anchors(b))
            };
            let shared = loadings.iter().filter(|own| own.codes[a] == own.codes[b]);
            let of_levels: f64 = shared.map(|own| dot(own.design.row(a), own.design.row(b))).sum();
            of_process + of_levels + COEFFICIENT_VARIANCE * dot(all.design.row(a), all.design.row(b))
        })
    }

    /// The posterior mean of the value at row `a`, and its covariance with that at `b`, given the `known` rows.
    fn posterior(&self, known: &[usize], a: usize, b: usize) -> [f64; 2] {
        let noise = |row: usize, other: usize| f64::from(row == other) * self.data[row].variance;
        let of_data = |i: usize, j: usize| self.prior[(known[i], known[j])] + noise(known[i], known[j]);
        let across = |row: usize| known.iter().map(|&at| self.prior[(at, row)]).collect::<Vec<f64>>();
        let weights = solve(of_data, &across(a)).0;
        let values: Vec<f64> = known.iter().map(|&at| self.data[at].value).collect();
        [dot(&weights, &values), self.prior[(a, b)] - dot(&weights, &across(b))]
    }

    fn new_rows(&self) -> ModelRows {
        self.all.select(&all_rows(ROWS + NEW_ROWS)[ROWS..])
    }
}

/// The cases with one block and with several: without groups, with levels as features, and with levels within blocks.
fn every_case(seed: u64) -> impl Iterator<Item = SolverCase> {
    use LevelPlacement::{AsFeatures, WithinBlocks};
    let designs = [(0, AsFeatures), (1, AsFeatures), (2, AsFeatures), (1, WithinBlocks), (2, WithinBlocks)];
    [ROWS, 25].into_iter().flat_map(move |block_rows| {
        designs.map(|(groupings, placement)| SolverCase::new(seed, block_rows, groupings, placement))
    })
}

proptest! {
    #![proptest_config(cases(2))]

    #[test]
    fn new_rows_left_out_rows_and_left_out_groups_have_their_posteriors(seed: u64, row in 0..ROWS) {
        for case in every_case(seed) {
            let SolverCase { runtime, anchored, data, .. } = &case;
            let given = [anchored.condition(runtime, data).unwrap()];
            let without = |is_out: &dyn Fn(usize) -> bool| -> Vec<usize> {
                (0..ROWS).filter(|&at| !is_out(at)).collect()
            };
            let training: Vec<usize> = (0..ROWS).collect();
            for (at, found) in (ROWS..).zip(&anchored.beliefs(runtime, &given, &case.new_rows()).unwrap()[0]) {
                assert_close(&[found.value, found.variance], &case.posterior(&training, at, at), 1e-6);
            }

            let precision = anchored.precisions(runtime, &given[0]).unwrap()[row];
            let found = [data[row].value - given[0].alpha[row] / precision, precision.recip() - data[row].variance];
            assert_close(&found, &case.posterior(&without(&|at| at == row), row, row), 1e-6);

            let groups: Vec<u32> = (0..ROWS as u32).map(|at| at / 6).collect();
            let error = anchored.errors_without_group(runtime, &given[0], &groups, row + 1).unwrap()[row];
            let found = [data[row].value - error.value, error.variance - data[row].variance];
            assert_close(&found, &case.posterior(&without(&|at| groups[at] == groups[row]), row, row), 1e-6);
        }
    }

    #[test]
    fn a_row_moves_its_effects_by_its_leverage_on_them(seed: u64, row in 0..ROWS) {
        for SolverCase { runtime, anchored, data, prior, .. } in every_case(seed) {
            let of_data = |a: usize, b: usize| prior[(a, b)] + f64::from(a == b) * data[a].variance;
            let across = |other: usize| -> f64 {
                let shared = anchored.levels.loadings.iter().filter(|own| own.codes[row] == own.codes[other]);
                shared.map(|own| dot(own.design.row(row), own.design.row(other))).sum()
            };
            let weights = solve(of_data, &(0..ROWS).map(across).collect::<Vec<f64>>()).0;
            let given = anchored.condition(&runtime, &data).unwrap();
            let found = anchored.leverages_on_effects(&runtime, &given).unwrap();
            assert_close(&[found[row]], &[weights[row]], 1e-6);
        }
    }

    #[test]
    fn draws_and_sums_have_the_posterior_covariance(seed: u64) {
        let known: Vec<usize> = (0..ROWS).collect();
        for case in every_case(seed) {
            let SolverCase { runtime, anchored, data, .. } = &case;
            let given = anchored.condition(runtime, data).unwrap();
            let rows = case.new_rows();
            let normals = Normals { seed, draws: 8000 };
            let draws = anchored.deviations(runtime, &given, &rows, None, normals).unwrap();
            // With a support, a row gets the same values whether it is drawn alone or with others.
            let support = case.all.select(&all_rows(ROWS + NEW_ROWS));
            let function =
                |rows: &ModelRows| anchored.deviations(runtime, &given, rows, Some(&support), normals).unwrap();
            let whole = function(&rows);
            let alone = function(&rows.select(&[3]));
            assert!((whole.row(3) - alone.row(0)).norm_max() < 1e-9);
            let covariance = |a: usize, b: usize| case.posterior(&known, ROWS + a, ROWS + b)[1];
            for (a, b) in [(0, 0), (0, 1), (2, 6), (3, 11)] {
                let scale = (covariance(a, a) * covariance(b, b)).sqrt();
                for draws in [&draws, &whole] {
                    let found = draws.row(a) * draws.row(b).transpose() / normals.draws as f64;
                    assert!((found - covariance(a, b)).abs() < 0.06 * scale);
                }
            }
            if rows.groupings.is_empty() {
                // The first sum is new row 0 alone, and the second is new row 5.
                let weights =
                    |at: &[u32]| Mat::from_fn(at.len(), 2, |row, sum| f64::from(at[row] as usize == 5 * sum));
                let sums = anchored.sum_covariance(runtime, &given, &rows, weights).unwrap();
                assert_close(&[sums[(0, 0)], sums[(0, 1)]], &[covariance(0, 0), covariance(0, 5)], 1e-6);
            }
        }
    }
}
