//! The exact posterior mean on some ten thousand rows, by conjugate gradients from the anchored approximation.
//!
//! A mean is judged by its error in the function, against the posterior's own variance. Against the data's variance,
//! noise would hide an error of any size.

use faer::{Mat, MatRef};

use super::anchored::Anchored;
use super::conditioned::{Conditioned, Divided};
use crate::data::{Estimate, Grouping};
use crate::likelihood::{Panels, SINGLE_PRECISION_NOISE};
use crate::support::dense::{as_column, product};
use crate::support::points::all_rows;
use crate::support::random::{mixed, scattered};
use crate::support::real::Real;
use crate::support::runtime::{Result, Runtime};
use crate::support::stats::{dot, mean};

/// A mean serves if its squared error is, on average, this share of a row's variance given the other rows.
const ACCURATE: f64 = 3e-3;

/// Once the matrix is built a step costs little, so the iteration goes on to this share.
const SOLVED: f64 = 5e-4;
const MOST_ITERATIONS: usize = 100;

/// The rows at which the approximation's error is measured.
const PROBED_ROWS: usize = 128;

/// The weights of the exact mean, and the factor by which the blocks overstate the variances.
#[derive(Debug, Clone)]
pub struct Solution {
    pub weights: Vec<f64>,
    pub narrowing: f64,
}

/// The equations of one latent function.
#[derive(Clone, Copy)]
pub(crate) struct Equations<'a> {
    pub given: &'a Conditioned,
    pub data: &'a [Estimate],
    /// The diagonal of the approximation's K⁻¹.
    pub precisions: &'a [f64],
}

/// A solution with its linear mean.
pub(crate) struct Solved {
    pub solution: Solution,
    pub beta: Vec<f64>,
}

impl Equations<'_> {
    /// The function's variance at a row, given the other rows.
    fn variance(&self, row: usize) -> f64 {
        (self.precisions[row].recip() - self.data[row].variance).max(1e-9 * self.data[row].variance)
    }

    /// The data, and a probe of random signs for the trace of DK⁻¹, where D is the noise.
    fn sides(&self) -> Mat<f64> {
        let sign = |row: usize| if mixed(row as u64 + 1) >> 63 == 0 { 1.0 } else { -1.0 };
        Mat::from_fn(self.data.len(), 2, |row, side| match side {
            0 => self.data[row].value,
            _ => sign(row) * self.data[row].variance.sqrt(),
        })
    }

    /// The factor on each row's variance v under which Σ D / (D + v), the trace of DK⁻¹, has grown by `excess`.
    fn narrowing(&self, excess: f64) -> f64 {
        let trace = |factor: f64| {
            let of_row = |(row, datum): (usize, &Estimate)| {
                datum.variance / (datum.variance + factor * self.variance(row))
            };
            self.data.iter().enumerate().map(of_row).sum::<f64>()
        };
        let wanted = trace(1.0) + excess;
        let factors = (0..100).map(|step| 0.97f64.powi(step));
        factors
            .min_by(|&a, &b| (trace(a) - wanted).abs().total_cmp(&(trace(b) - wanted).abs()))
            .unwrap_or(1.0)
    }
}

impl Anchored {
    /// Whether the approximation's mean is as good as exact. Its weights give a mean under the exact covariance too,
    /// and at some rows the two are compared.
    pub fn is_accurate(&self, runtime: &Runtime, equations: Equations) -> Result<bool> {
        let Equations { given, data, .. } = equations;
        let (probed, all) = (scattered(data.len(), PROBED_ROWS), &self.rows.coordinates);
        let process = self.covariance.times(runtime, &all.select(&probed), all, as_column(&given.alpha))?;
        let effects = self.effects_of(&given.alpha);
        let share = |(at, &row): (usize, &u32)| {
            let row = row as usize;
            let exact = process[(at, 0)] + effects[row] + dot(self.rows.design.row(row), self.beta(given));
            let approximate = data[row].value - data[row].variance * given.alpha[row];
            (exact - approximate).powi(2) / equations.variance(row)
        };
        Ok(mean(&probed.iter().enumerate().map(share).collect::<Vec<f64>>()) < ACCURATE)
    }

    /// ZZᵀ times the `weights`, where Z has the loadings of all the random effects.
    fn effects_of(&self, weights: &[f64]) -> Vec<f64> {
        let mut sums = vec![0.0; weights.len()];
        for grouping in &self.levels.loadings {
            let totals = Grouping::totals(grouping, weights);
            sums.iter_mut().enumerate().for_each(|(row, sum)| *sum += grouping.effect(&totals, row));
        }
        sums
    }

    /// For each latent function. `None` if the matrix takes more than `memory` bytes, or an iteration does not end.
    pub fn solve(&self, runtime: &Runtime, all: &[Equations], memory: usize) -> Result<Option<Vec<Solved>>> {
        let rows = &self.rows.coordinates;
        let error_variance = mean(all[0].precisions).recip();
        let is_single = error_variance > SINGLE_PRECISION_NOISE * mean(&self.covariance.variances(rows));
        if rows.len * rows.len / 2 * if is_single { size_of::<f32>() } else { size_of::<f64>() } > memory {
            return Ok(None);
        }
        if is_single {
            let rows = rows.select::<f32>(&all_rows(rows.len));
            self.iterate(runtime, &Panels::new(runtime, &self.covariance, &rows)?, all)
        } else {
            self.iterate(runtime, &Panels::new(runtime, &self.covariance, rows)?, all)
        }
    }

    /// All the functions step together, since reading the matrix is what takes the time.
    fn iterate<T: Real>(
        &self,
        runtime: &Runtime,
        process: &Panels<T>,
        all: &[Equations],
    ) -> Result<Option<Vec<Solved>>> {
        let start = |&equations| Iteration::new(runtime, self, equations);
        let mut iterations: Vec<Iteration> = all.iter().map(start).collect::<Result<_>>()?;
        for _ in 0..MOST_ITERATIONS {
            let directions = Mat::from_fn(self.rows.len(), 2 * all.len(), |row, at| {
                iterations[at / 2].directions.solved[(row, at % 2)]
            });
            let pushed = process.times(runtime, directions.as_ref())?;
            let mut is_solved = true;
            for (at, iteration) in iterations.iter_mut().enumerate() {
                is_solved &= iteration.step(runtime, self, pushed.subcols(2 * at, 2))?;
            }
            if is_solved {
                return Ok(Some(iterations.iter().map(Iteration::solved).collect()));
            }
        }
        Ok(None)
    }
}

/// Preconditioned conjugate gradients for the two sides of one latent function. Each vector carries its linear mean
/// along, since under so wide a prior that could not be had from the vector without cancellation.
struct Iteration<'a> {
    equations: Equations<'a>,
    solutions: Divided,
    directions: Divided,
    residuals: Mat<f64>,
    /// For each side, the residuals times the preconditioned ones.
    energies: [f64; 2],
    /// The probe's quadratic form under the approximation.
    approximate_trace: f64,
}

impl<'a> Iteration<'a> {
    fn new(runtime: &Runtime, anchored: &Anchored, equations: Equations<'a>) -> Result<Self> {
        let residuals = equations.sides();
        let directions = anchored.divide(runtime, equations.given, residuals.as_ref())?;
        let energies =
            [0, 1].map(|side| dot(residuals.col_as_slice(side), directions.solved.col_as_slice(side)));
        let solutions = Divided {
            solved: Mat::zeros(residuals.nrows(), 2),
            beta: Mat::zeros(directions.beta.nrows(), 2),
        };
        Ok(Self { equations, solutions, directions, residuals, energies, approximate_trace: energies[1] })
    }

    /// Takes the process's covariance times the directions, and says whether the solutions now serve.
    fn step(&mut self, runtime: &Runtime, anchored: &Anchored, of_process: MatRef<f64>) -> Result<bool> {
        let Equations { given, data, precisions } = self.equations;
        let mut pushed =
            of_process + product(anchored.rows.design.to_matrix().as_ref(), self.directions.beta.as_ref());
        for side in 0..2 {
            let direction = self.directions.solved.col_as_slice(side);
            for (row, effects) in anchored.effects_of(direction).into_iter().enumerate() {
                pushed[(row, side)] += effects + data[row].variance * direction[row];
            }
            let length =
                self.energies[side] / dot(direction, pushed.col_as_slice(side)).max(f64::MIN_POSITIVE);
            add_column(&mut self.solutions.solved, &self.directions.solved, side, length);
            add_column(&mut self.solutions.beta, &self.directions.beta, side, length);
            add_column(&mut self.residuals, &pushed, side, -length);
        }
        let mut next = anchored.divide(runtime, given, self.residuals.as_ref())?;
        // With r the residuals and e = K⁻¹r the error of the weights, that of the function is r - De.
        let of_function = |row: usize| {
            (self.residuals[(row, 0)] - data[row].variance * next.solved[(row, 0)]).powi(2)
                / self.equations.variance(row)
        };
        // Of the probe only a quadratic form is wanted, which settles sooner.
        let of_probe = |row: usize| 0.02 * self.residuals[(row, 1)].powi(2) * precisions[row];
        let is_small =
            |of: &dyn Fn(usize) -> f64| (0..data.len()).map(of).sum::<f64>() < SOLVED * data.len() as f64;
        let is_solved = is_small(&of_function) && is_small(&of_probe);
        for side in 0..2 {
            let energy = dot(self.residuals.col_as_slice(side), next.solved.col_as_slice(side));
            let memory = energy / self.energies[side].max(f64::MIN_POSITIVE);
            add_column(&mut next.solved, &self.directions.solved, side, memory);
            add_column(&mut next.beta, &self.directions.beta, side, memory);
            self.energies[side] = energy;
        }
        self.directions = next;
        Ok(is_solved)
    }

    fn solved(&self) -> Solved {
        let trace = dot(self.equations.sides().col_as_slice(1), self.solutions.solved.col_as_slice(1));
        let solution = Solution {
            weights: self.solutions.solved.col_as_slice(0).to_vec(),
            narrowing: self.equations.narrowing(trace - self.approximate_trace),
        };
        Solved { solution, beta: self.solutions.beta.col_as_slice(0).to_vec() }
    }
}

fn add_column(sums: &mut Mat<f64>, terms: &Mat<f64>, column: usize, factor: f64) {
    let pairs = sums.col_as_slice_mut(column).iter_mut().zip(terms.col_as_slice(column));
    pairs.for_each(|(sum, term)| *sum += factor * term);
}
