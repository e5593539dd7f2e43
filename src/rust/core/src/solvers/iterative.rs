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
use crate::support::stats::{dot, mean, mean_square};

/// A mean serves if its squared error is, on average, this share of a row's variance given the other rows.
const ACCURATE: f64 = 3e-3;

/// Once the matrix is built a few steps cost little, so the iteration aims at this share.
const SOLVED: f64 = 5e-4;

/// That share doubles within so many steps, and goes on growing with their square. Even at the last step it is far
/// below what neighbours would lose.
const CHEAP_ITERATIONS: f64 = 8.0;
const MOST_ITERATIONS: usize = 80;

/// It does not grow where the noise is under this share of the errors' variance, since the mean must then pass through
/// the rows.
const SOME_NOISE: f64 = 0.01;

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
        // The trace rises as the factor falls, so bisection finds the nearest of some factors.
        let factors: Vec<f64> = (0..100).map(|step| 0.97f64.powi(step)).collect();
        let past = factors.partition_point(|&factor| trace(factor) < wanted).clamp(1, factors.len() - 1);
        let (above, below) = (factors[past - 1], factors[past]);
        if wanted - trace(above) <= trace(below) - wanted { above } else { below }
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
        let of_noise = |(datum, precision): (&Estimate, &f64)| datum.variance * precision;
        let noise_shares: Vec<f64> = all[0].data.iter().zip(all[0].precisions).map(of_noise).collect();
        let growth = if mean(&noise_shares) > SOME_NOISE { CHEAP_ITERATIONS.recip() } else { 0.0 };
        for count in 0..MOST_ITERATIONS {
            let tolerance = SOLVED * (1.0 + (growth * count as f64).powi(2));
            let directions = Mat::from_fn(self.rows.len(), 2 * all.len(), |row, at| {
                iterations[at / 2].directions.solved[(row, at % 2)]
            });
            let pushed = process.times(runtime, directions.as_ref())?;
            let mut is_solved = true;
            for (at, iteration) in iterations.iter_mut().enumerate() {
                is_solved &= iteration.step(runtime, self, pushed.subcols(2 * at, 2))? < tolerance;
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
    /// `None` before the first step.
    smoothed: Option<Smoothed>,
}

/// An average of the steps' solutions for the data. Their errors rise and fall, and that of the average only falls
/// (minimal residual smoothing; Zhou and Walker 1994).
struct Smoothed {
    weights: Vec<f64>,
    beta: Vec<f64>,
    /// Those of the function at the rows, in its standard deviations.
    errors: Vec<f64>,
}

impl Smoothed {
    /// Moves towards the `next` solution as far as that lowers the sum of the squared errors.
    fn towards(self, next: &Self) -> Self {
        let changes: Vec<f64> = next.errors.iter().zip(&self.errors).map(|(new, old)| new - old).collect();
        let share =
            (-dot(&self.errors, &changes) / dot(&changes, &changes).max(f64::MIN_POSITIVE)).clamp(0.0, 1.0);
        let moved = |old: &[f64], new: &[f64]| {
            old.iter().zip(new).map(|(old, new)| old + share * (new - old)).collect()
        };
        Self {
            weights: moved(&self.weights, &next.weights),
            beta: moved(&self.beta, &next.beta),
            errors: moved(&self.errors, &next.errors),
        }
    }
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
        let approximate_trace = energies[1];
        Ok(Self { equations, solutions, directions, residuals, energies, approximate_trace, smoothed: None })
    }

    /// Takes the process's covariance times the directions, and gives the solutions' mean squared error as a share of
    /// the function's variance.
    fn step(&mut self, runtime: &Runtime, anchored: &Anchored, of_process: MatRef<f64>) -> Result<f64> {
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
            (self.residuals[(row, 0)] - data[row].variance * next.solved[(row, 0)])
                / self.equations.variance(row).sqrt()
        };
        let latest = Smoothed {
            weights: self.solutions.solved.col_as_slice(0).to_vec(),
            beta: self.solutions.beta.col_as_slice(0).to_vec(),
            errors: (0..data.len()).map(of_function).collect(),
        };
        let smoothed = match self.smoothed.take() {
            Some(earlier) => earlier.towards(&latest),
            None => latest,
        };
        // Of the probe only a quadratic form is wanted, which settles sooner.
        let of_probe = |row: usize| 0.02 * self.residuals[(row, 1)].powi(2) * precisions[row];
        let of_probe = (0..data.len()).map(of_probe).sum::<f64>() / data.len() as f64;
        let error = mean_square(&smoothed.errors) + of_probe;
        self.smoothed = Some(smoothed);
        for side in 0..2 {
            let energy = dot(self.residuals.col_as_slice(side), next.solved.col_as_slice(side));
            let memory = energy / self.energies[side].max(f64::MIN_POSITIVE);
            add_column(&mut next.solved, &self.directions.solved, side, memory);
            add_column(&mut next.beta, &self.directions.beta, side, memory);
            self.energies[side] = energy;
        }
        self.directions = next;
        Ok(error)
    }

    fn solved(&self) -> Solved {
        let trace = dot(self.equations.sides().col_as_slice(1), self.solutions.solved.col_as_slice(1));
        let Smoothed { weights, beta, .. } = self.smoothed.as_ref().expect("a step has been taken");
        let narrowing = self.equations.narrowing(trace - self.approximate_trace);
        Solved { solution: Solution { weights: weights.clone(), narrowing }, beta: beta.clone() }
    }
}

fn add_column(sums: &mut Mat<f64>, terms: &Mat<f64>, column: usize, factor: f64) {
    let pairs = sums.col_as_slice_mut(column).iter_mut().zip(terms.col_as_slice(column));
    pairs.for_each(|(sum, term)| *sum += factor * term);
}
