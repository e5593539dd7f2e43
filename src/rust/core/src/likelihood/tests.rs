//! Checks both vectorised engines against a plain scalar likelihood that shares no code with them.
//!
//! The plain likelihood eliminates each block by hand, and its gradient comes from finite differences. Most tests run
//! on every instruction set that the processor has.

use rand::{Rng, SeedableRng};

use super::*;
use crate::data::{Column, Covariates, noise_at};
use crate::geometry::{ConditioningSets, NONE, OrderedIndex, Points, all_rows};
use crate::support::dense::as_column;
use crate::support::random::Random;
use crate::support::runtime::Runtime;
use crate::support::simd::InstructionSet;
use crate::support::testing::assert_close;

/// The process's variance in every case. It is not one, so that a missing factor of it shows.
const VARIANCE: f64 = 1.3;

/// The number of rows of a [`Case`].
const ROWS: usize = 45;

/// The correlation of the points `a` and `b`, straight from the kernel's formula.
fn plain_correlation(correlation: &Correlation, a: &[f64], b: &[f64]) -> f64 {
    let squared = |axis: usize| {
        if correlation.factors.contains(&axis) {
            2.0 * f64::from(a[axis] != b[axis])
        } else {
            (a[axis] - b[axis]).powi(2)
        }
    };
    let q = (0..a.len()).map(|axis| correlation.squared_relevances[axis] * squared(axis)).sum::<f64>().sqrt();
    let factor = match correlation.kernel {
        Kernel::Exponential => 1.0,
        Kernel::Matern15 => 1.0 + q,
        Kernel::Matern25 => 1.0 + q + q * q / 3.0,
        Kernel::Matern35 => 1.0 + q + 2.0 * q * q / 5.0 + q.powi(3) / 15.0,
        Kernel::Matern45 => 1.0 + q + 3.0 * q * q / 7.0 + 2.0 * q.powi(3) / 21.0 + q.powi(4) / 105.0,
        Kernel::SquaredExponential => return (-q * q).exp(),
    };
    factor * (-q).exp()
}

/// The Vecchia log-likelihood at a mean of zero, by Gaussian elimination on each block.
fn plain_loglik(
    correlation: &Correlation,
    variance: f64,
    points: &Points,
    blocks: &ConditioningSets,
    y: &Points,
    noise: &[f64],
) -> f64 {
    let summand = |block: usize| {
        let members =
            blocks.neighbors_of(block).iter().chain([&blocks.targets[block]]).filter(|&&row| row != NONE);
        let rows: Vec<usize> = members.map(|&row| row as usize).collect();
        let entry = |a: usize, b: usize| {
            variance
                * (plain_correlation(correlation, points.row(a), points.row(b))
                    + if a == b { correlation.nugget * noise_at(noise, a) } else { 0.0 })
        };
        let mut system: Vec<Vec<f64>> =
            rows.iter().map(|&a| rows.iter().map(|&b| entry(a, b)).chain([y.row(a)[0]]).collect()).collect();
        for pivot in 0..rows.len() {
            let top = system[pivot].clone();
            for row in &mut system[pivot + 1..] {
                let factor = row[pivot] / top[pivot];
                row.iter_mut().zip(&top).for_each(|(value, top)| *value -= factor * top);
            }
        }
        // Elimination leaves the target's conditional variance and its prediction error at the end of the last row.
        let last = &system[rows.len() - 1];
        let conditional_variance = last[rows.len() - 1];
        let error = last[rows.len()];
        -0.5 * ((std::f64::consts::TAU * conditional_variance).ln() + error * error / conditional_variance)
    };
    (0..blocks.len()).map(summand).sum()
}

/// Random points and responses, with a correlation function and the blocks of their Vecchia likelihood.
struct Case {
    correlation: Correlation,
    points: Points,
    blocks: ConditioningSets,
    y: Points,
    /// Each row's multiple of the nugget. The list is empty, which stands for ones, if the seed is even.
    noise: Vec<f64>,
}

impl Case {
    /// A case with `dim` coordinates and `m` neighbours. If there are several coordinates, the last has a relevance of
    /// zero. If there are three, or more than six, the second is a factor.
    fn new(seed: u64, kernel: Kernel, dim: usize, m: usize) -> Self {
        let mut random = Random::seed_from_u64(seed);
        let factors: Vec<usize> = (dim == 3 || dim > 6).then_some(1).into_iter().collect();
        let coordinate = |_, axis| {
            if factors.contains(&axis) { 2.0 * f64::from(random.random_range(1..5)) } else { random.random() }
        };
        let points = Points::from_fn(ROWS, dim, coordinate);
        let y = Points::from_fn(ROWS, 1, |_, _| random.random_range(-1.0..1.0));
        let relevance = |axis| if axis > 0 && axis == dim - 1 { 0.0 } else { random.random_range(1.0..9.0) };
        let correlation = Correlation {
            kernel,
            squared_relevances: (0..dim).map(relevance).collect(),
            factors,
            nugget: 0.1,
            groups: Vec::new(),
            fields: Vec::new(),
        };
        let blocks =
            OrderedIndex::new(points.clone(), None, None).all_blocks(&Runtime::default(), m).unwrap();
        let noise = (0..ROWS as u64 * (seed % 2)).map(|_| random.random_range(0.2..5.0)).collect();
        Self { correlation, points, blocks, y, noise }
    }

    /// The plain log-likelihood after adding `by` to one parameter. The parameters are numbered as in a gradient: the
    /// variance, each squared relevance, and the nugget.
    fn moved_loglik(&self, parameter: usize, by: f64) -> f64 {
        let mut correlation = self.correlation.clone();
        let mut variance = VARIANCE;
        let parameters = [&mut variance]
            .into_iter()
            .chain(&mut correlation.squared_relevances)
            .chain([&mut correlation.nugget]);
        *parameters.into_iter().nth(parameter).unwrap() += by;
        plain_loglik(&correlation, variance, &self.points, &self.blocks, &self.y, &self.noise)
    }

    /// The gradient by forward differences of second order, which also work at a relevance of zero.
    fn plain_gradient(&self) -> Vec<f64> {
        let step = 1e-7;
        let here = self.moved_loglik(0, 0.0);
        (0..self.points.dim() + 2)
            .map(|j| {
                (4.0 * self.moved_loglik(j, step) - self.moved_loglik(j, 2.0 * step) - 3.0 * here)
                    / (2.0 * step)
            })
            .collect()
    }

    fn vecchia(&self) -> Vecchia<'_> {
        Vecchia::new(&self.correlation, &self.points, &self.blocks).with_noise(&self.noise)
    }
}

#[test]
fn likelihood_and_gradient_match_the_plain_ones_on_every_instruction_set() {
    // These numbers of coordinates and neighbours leave every remainder in the panels of rows and in the groups of
    // coordinates.
    let shapes = [(1, 0), (2, 1), (3, 2), (4, 7), (5, 12), (6, 13), (9, 18), (12, 44)];
    for (seed, (dim, m)) in shapes.into_iter().enumerate() {
        for kernel in Kernel::ALL {
            let case = Case::new(seed as u64, kernel, dim, m);
            let loglik = case.moved_loglik(0, 0.0);
            let gradient = case.plain_gradient();
            let evaluate = |set| {
                case.vecchia().derivative_sums(&Runtime::new(set), &case.y).unwrap().evaluate(Some(VARIANCE))
            };
            let scalar = evaluate(InstructionSet::available().pop().unwrap());
            for set in InstructionSet::available() {
                let full = evaluate(set);
                let bare = case.vecchia().sums(&Runtime::new(set), &case.y).unwrap();
                assert_close(&[full.loglik, bare.evaluate(Some(VARIANCE)).loglik], &[loglik; 2], 1e-11);
                assert_close(&full.gradient, &gradient, 1e-4);
                assert_close(full.information.values(), scalar.information.values(), 1e-10);
            }
        }
    }
}

#[test]
fn screening_gives_the_gradient_of_each_column() {
    for kernel in Kernel::ALL {
        let case = Case::new(1, kernel, 4, 10);
        // The large offset checks that screening does not lose the differences between rows to rounding.
        let columns: Vec<Vec<f64>> =
            (0..4).map(|axis| (0..ROWS).map(|row| case.points.row(row)[axis] + 1e6).collect()).collect();
        let covariates = Covariates::new(columns.iter().map(|column| Column::Double(column)).collect());
        let residuals = Points::from_fn(ROWS, 1, |row, _| case.y.row(row)[0] / VARIANCE.sqrt());
        for set in InstructionSet::available() {
            let found =
                case.vecchia().screen(&Runtime::new(set), &residuals, &covariates, &all_rows(ROWS)).unwrap();
            assert_close(
                &found.iter().map(|column| column.sum).collect::<Vec<_>>(),
                &case.plain_gradient()[1..5],
                1e-4,
            );
        }
    }
}

#[test]
fn one_cell_is_the_exact_likelihood() {
    for kernel in Kernel::ALL {
        let case = Case::new(kernel as u64, kernel, 3, ROWS - 1);
        for set in InstructionSet::available() {
            let evaluate = |cells: DenseBlocks| {
                cells
                    .evaluate(
                        &Runtime::new(set),
                        &case.correlation,
                        Rows { points: &case.points, noise: &case.noise, groupings: &[], fields: &[] },
                        (&case.y, &case.y),
                        None,
                        Some(VARIANCE),
                    )
                    .unwrap()
            };
            let cells = DenseBlocks::new([all_rows(ROWS)]);
            let found = evaluate(cells.clone());
            let rough = evaluate(cells.rough());
            assert_close(&[found.loglik], &[case.moved_loglik(0, 0.0)], 1e-11);
            assert_close(&found.gradient, &case.plain_gradient(), 1e-4);
            assert!(rough.loglik != found.loglik && (rough.loglik - found.loglik).abs() < 0.01);
            assert_close(&rough.gradient, &found.gradient, 1e-2);
        }
    }
}

#[test]
fn a_dense_solve_over_several_panels_reproduces_its_right_side() {
    let mut random = Random::seed_from_u64(3);
    let runtime = Runtime::default();
    let points = Points::from_fn(450, 2, |_, _| random.random());
    let correlation = Correlation {
        kernel: Kernel::Matern15,
        squared_relevances: vec![9.0, 4.0],
        factors: Vec::new(),
        nugget: 0.05,
        groups: Vec::new(),
        fields: Vec::new(),
    };
    let right: Vec<f64> = (0..450).map(|_| random.random()).collect();
    let weights = Dense::new(&runtime, &correlation, points.clone(), Vec::new(), Vec::new())
        .unwrap()
        .root
        .divide(&right);
    let plain = |a: usize| {
        (0..450)
            .map(|b| plain_correlation(&correlation, points.row(a), points.row(b)) * weights[b])
            .sum::<f64>()
    };
    let sums: Vec<f64> = (0..450).map(plain).collect();
    let rows = correlation.coordinates(&points);
    let found = correlation.covariance().times(&runtime, &rows, &rows, as_column(&weights)).unwrap();
    assert_close(found.col_as_slice(0), &sums, 1e-10);
    assert_close(
        &sums.iter().zip(&weights).map(|(sum, weight)| sum + 0.05 * weight).collect::<Vec<_>>(),
        &right,
        1e-9,
    );
}

#[test]
fn a_singular_block_is_reported_and_stays_finite() {
    let mut case = Case::new(4, Kernel::Matern25, 2, 5);
    case.points = Points::from_fn(ROWS, 2, |row, _| (row % 3) as f64);
    case.correlation.nugget = 0.0;
    let sums = case.vecchia().derivative_sums(&Runtime::default(), &case.y).unwrap();
    assert!(!sums.is_definite() && sums.evaluate(Some(1.0)).loglik.is_finite());
}

#[test]
fn the_product_kernel_background_and_groups_are_their_formulas() {
    let mut random = Random::seed_from_u64(5);
    let runtime = Runtime::default();
    let n = 37;
    let table = Points::from_fn(n, 4, |_, _| 3.0 * random.random::<f64>());
    let code = |row: usize| table.row(row)[3].ceil();
    let grouping = crate::data::Grouping {
        codes: (0..n as u32).map(|row| row % 5).collect(),
        design: Points::from_fn(n, 1, |row, _| table.row(row)[0]),
    };
    let rows = Coordinates {
        axes: Runs::from_fn(n, 6, |row, at| if at % 3 == 0 { table.row(row)[at / 3] } else { 0.0 })
            .with_exponentials(&runtime),
        codes: Runs::from_fn(n, 1, |row, _| code(row)),
        background: faer::Mat::from_fn(n, 3, |row, column| 0.3 * table.row(row)[column]),
        groups: Runs::of_groups(&[grouping], &[0.7], &all_rows(n)),
        ..Coordinates::<f64>::new(n)
    };
    let axes =
        vec![ProductAxis { weight: 0.3, smoothness: 0.2 }, ProductAxis { weight: 0.8, smoothness: 1.0 }];
    let covariance = Covariance {
        product: 1.5,
        axes,
        level_weights: vec![0.4],
        linear: 0.6,
        smooth: 0.2,
        groups: vec![1],
        ..Covariance::default()
    };
    let found = covariance.between(&runtime, &rows, &rows);
    for (a, b) in (0..n).flat_map(|a| (0..n).map(move |b| (a, b))) {
        let (x, y) = (table.row(a), table.row(b));
        let along = |(at, axis): (usize, &ProductAxis)| {
            let gap = (x[at] - y[at]).abs();
            1.0 - axis.weight + axis.weight * (1.0 + axis.smoothness * gap) * (-gap).exp()
        };
        let product = covariance.axes.iter().enumerate().map(along).product::<f64>()
            * (1.0 - 0.4 * f64::from(code(a) != code(b)));
        let total = |term: &dyn Fn(usize) -> f64| 0.09 * (0..3).map(term).sum::<f64>();
        let background =
            0.6 * total(&|at| x[at] * y[at]) + 0.2 * (-total(&|at| (x[at] - y[at]).powi(2))).exp();
        assert_close(
            &[found[(a, b)]],
            &[1.5 * product + background + 0.49 * x[0] * y[0] * f64::from(a % 5 == b % 5)],
            1e-9,
        );
    }
}
