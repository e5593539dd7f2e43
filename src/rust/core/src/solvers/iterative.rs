//! The posterior mean under the exact covariance, for up to some ten thousand rows.
//!
//! The approximation of `anchored.rs` is often good enough, and [`Anchored::is_accurate`] tests that. Where it is not,
//! [`Anchored::solve`] solves Kα = y by conjugate gradients, with the approximation as the preconditioner. Here K is
//! the data's exact covariance, and N is its diagonal of noise.
//!
//! A mean is judged by its error in the function, against the function's posterior variance. Against the data's
//! variance, noise would hide an error of any size.
//!
//! The variances still come from the approximation, which overstates them. To measure by how much, a second system is
//! solved for a *probe* s of random signs times the noise's standard deviations. Then sᵀK⁻¹s estimates the trace of
//! NK⁻¹ (Hutchinson's estimator), and all the variances get the one factor that matches that trace.

use faer::{Mat, MatRef};

use super::anchored::Anchored;
use super::conditioned::{Conditioned, Divided};
use crate::data::{Estimate, Grouping};
use crate::likelihood::{SINGLE_PRECISION_NOISE, StoredCovariance};
use crate::support::dense::{as_column, product};
use crate::support::points::all_rows;
use crate::support::random::{mixed, scattered};
use crate::support::real::Real;
use crate::support::runtime::{Result, Runtime};
use crate::support::stats::{dot, mean, mean_square};

/// The approximation's mean is accurate if its squared error is, on average, under this share of the function's
/// variance at a row given the other rows.
const ACCURATE_ERROR_SHARE: f64 = 3e-3;

/// The iteration aims at this smaller share, since a few more steps cost little once the matrix is built.
const TARGET_ERROR_SHARE: f64 = 5e-4;

/// The target is relaxed as the iteration goes on: it has doubled after this many steps, and grows with the square of
/// their number. At the last step it is about 5% of the function's variance.
const STEPS_TO_DOUBLE_TARGET: f64 = 8.0;

/// The iteration gives up after this many steps.
const MOST_ITERATIONS: usize = 80;

/// The target is not relaxed where the noise is under this share of the left-out errors' variance, since the mean must
/// then pass through the rows.
const NEGLIGIBLE_NOISE_SHARE: f64 = 0.01;

/// The approximation's error is measured at this many rows.
const COMPARED_ROWS: usize = 128;

/// The function's variance at a row is taken as at least this share of the row's noise, so that it can be a divisor.
const LEAST_VARIANCE_SHARE: f64 = 1e-9;

/// The probe's squared residuals count with this weight in the test of convergence. Only a quadratic form of the probe
/// is wanted, and that settles sooner than the solution.
const PROBE_WEIGHT: f64 = 0.02;

/// The factor on the variances is chosen among the first `NARROWING_CHOICES` powers of this ratio, from one to 0.05.
const NARROWING_RATIO: f64 = 0.97;
const NARROWING_CHOICES: i32 = 100;

/// Each latent function has two right-hand sides, in these columns: its data and the probe.
const DATA: usize = 0;
const PROBE: usize = 1;
const SIDES: usize = 2;

/// The exact posterior mean of one latent function, as a fit saves it.
#[derive(Debug, Clone)]
pub struct Solution {
    /// α = K⁻¹y. The mean at a new row is its covariance with the training rows times these weights.
    pub weights: Vec<f64>,
    /// The factor, at most one, by which the approximation's variances are multiplied.
    pub narrowing: f64,
}

/// The system Kα = y of one latent function: its data, and their posterior under the approximation.
#[derive(Clone, Copy)]
pub(crate) struct Equations<'a> {
    pub given: &'a Conditioned,
    pub data: &'a [Estimate],
    /// The diagonal of the approximation's K⁻¹.
    pub precisions: &'a [f64],
}

/// An exact mean, with the linear mean's coefficients `beta` that go with it.
pub(crate) struct Solved {
    pub solution: Solution,
    pub beta: Vec<f64>,
}

impl Equations<'_> {
    /// The function's variance at a row, given the other rows, under the approximation.
    fn variance(&self, row: usize) -> f64 {
        (self.precisions[row].recip() - self.data[row].variance)
            .max(LEAST_VARIANCE_SHARE * self.data[row].variance)
    }

    /// The two right-hand sides. The probe's signs are a hash of the row's number, and so are the same in every run.
    fn sides(&self) -> Mat<f64> {
        let sign = |row: usize| if mixed(row as u64 + 1) >> 63 == 0 { 1.0 } else { -1.0 };
        Mat::from_fn(self.data.len(), SIDES, |row, side| match side {
            DATA => self.data[row].value,
            _ => sign(row) * self.data[row].variance.sqrt(),
        })
    }

    /// The factor on the function's variances v at which the trace of NK⁻¹, which is Σ Nᵢ / (Nᵢ + vᵢ), exceeds the
    /// approximation's trace by `excess`.
    fn narrowing(&self, excess: f64) -> f64 {
        let trace = |factor: f64| {
            let of_row = |(row, datum): (usize, &Estimate)| {
                datum.variance / (datum.variance + factor * self.variance(row))
            };
            self.data.iter().enumerate().map(of_row).sum::<f64>()
        };
        let wanted = trace(1.0) + excess;
        // The trace rises as the factor falls, so bisection finds the nearest of some factors.
        let factors: Vec<f64> = (0..NARROWING_CHOICES).map(|step| NARROWING_RATIO.powi(step)).collect();
        let past = factors.partition_point(|&factor| trace(factor) < wanted).clamp(1, factors.len() - 1);
        let (above, below) = (factors[past - 1], factors[past]);
        if wanted - trace(above) <= trace(below) - wanted { above } else { below }
    }
}

impl Anchored {
    /// Whether the approximation's mean is as good as exact. The approximation's weights α give a mean under the exact
    /// covariance too, and the two means are compared at a sample of the rows.
    pub fn is_accurate(&self, runtime: &Runtime, equations: Equations) -> Result<bool> {
        let Equations { given, data, .. } = equations;
        let compared = scattered(data.len(), COMPARED_ROWS);
        let all = &self.rows.coordinates;
        let process = self.covariance.times(runtime, &all.select(&compared), all, as_column(&given.alpha))?;
        let effects = self.effects_of(&given.alpha);
        let error_share = |(at, &row): (usize, &u32)| {
            let row = row as usize;
            let exact = process[(at, 0)] + effects[row] + dot(self.rows.design.row(row), self.beta(given));
            let approximate = data[row].value - data[row].variance * given.alpha[row];
            (exact - approximate).powi(2) / equations.variance(row)
        };
        Ok(mean(&compared.iter().enumerate().map(error_share).collect::<Vec<f64>>()) < ACCURATE_ERROR_SHARE)
    }

    /// The random effects' covariance ZZᵀ times the `weights`, where Z holds the rows' loadings on all the levels.
    fn effects_of(&self, weights: &[f64]) -> Vec<f64> {
        let mut sums = vec![0.0; weights.len()];
        for grouping in &self.levels.loadings {
            let totals = Grouping::totals(grouping, weights);
            sums.iter_mut().enumerate().for_each(|(row, sum)| *sum += grouping.effect(&totals, row));
        }
        sums
    }

    /// The exact mean of each latent function. The result is `None` if the covariance matrix would take more than
    /// `memory` bytes, or if the iteration does not converge.
    pub fn solve(
        &self,
        runtime: &Runtime,
        functions: &[Equations],
        memory: usize,
    ) -> Result<Option<Vec<Solved>>> {
        let rows = &self.rows.coordinates;
        let error_variance = mean(functions[0].precisions).recip();
        // Single precision halves the memory, and serves unless the left-out errors are tiny beside the process.
        let is_single = error_variance > SINGLE_PRECISION_NOISE * mean(&self.covariance.variances(rows));
        let entry_bytes = if is_single { size_of::<f32>() } else { size_of::<f64>() };
        if rows.len * rows.len / 2 * entry_bytes > memory {
            return Ok(None);
        }
        if is_single {
            let rows = rows.select::<f32>(&all_rows(rows.len));
            self.iterate(runtime, &StoredCovariance::new(runtime, &self.covariance, &rows)?, functions)
        } else {
            self.iterate(runtime, &StoredCovariance::new(runtime, &self.covariance, rows)?, functions)
        }
    }

    /// Runs conjugate gradients, given the `process`'s exact covariance matrix. All the latent functions step together,
    /// since reading that matrix is what takes the time.
    fn iterate<T: Real>(
        &self,
        runtime: &Runtime,
        process: &StoredCovariance<T>,
        functions: &[Equations],
    ) -> Result<Option<Vec<Solved>>> {
        let start = |&equations| Iteration::new(runtime, self, equations);
        let mut iterations: Vec<Iteration> = functions.iter().map(start).collect::<Result<_>>()?;
        let of_noise = |(datum, precision): (&Estimate, &f64)| datum.variance * precision;
        let noise_shares: Vec<f64> =
            functions[0].data.iter().zip(functions[0].precisions).map(of_noise).collect();
        let has_noise = mean(&noise_shares) > NEGLIGIBLE_NOISE_SHARE;
        let relaxation = if has_noise { STEPS_TO_DOUBLE_TARGET.recip() } else { 0.0 };
        for steps_taken in 0..MOST_ITERATIONS {
            let tolerance = TARGET_ERROR_SHARE * (1.0 + (relaxation * steps_taken as f64).powi(2));
            let directions = Mat::from_fn(self.rows.len(), SIDES * functions.len(), |row, at| {
                iterations[at / SIDES].directions.solved[(row, at % SIDES)]
            });
            let products = process.times(runtime, directions.as_ref())?;
            let mut is_solved = true;
            for (at, iteration) in iterations.iter_mut().enumerate() {
                let error = iteration.step(runtime, self, products.subcols(SIDES * at, SIDES))?;
                is_solved &= error < tolerance;
            }
            if is_solved {
                return Ok(Some(iterations.iter().map(Iteration::solved).collect()));
            }
        }
        Ok(None)
    }
}

/// The state of preconditioned conjugate gradients for the two sides of one latent function.
///
/// Each solution and direction carries the linear mean's coefficients along. Under so wide a prior on the coefficients,
/// they could not be recovered from the vector itself without cancellation.
struct Iteration<'a> {
    equations: Equations<'a>,
    solutions: Divided,
    directions: Divided,
    residuals: Mat<f64>,
    /// For each side, the inner product of the residuals with the preconditioned residuals.
    energies: [f64; SIDES],
    /// The probe's estimate of the trace of NK⁻¹ under the approximation.
    approximate_trace: f64,
    /// `None` before the first step.
    smoothed: Option<Smoothed>,
}

/// An average of the steps' solutions for the data. The error of the latest solution rises and falls, whereas the error
/// of this average only falls (minimal residual smoothing; Zhou and Walker 1994).
struct Smoothed {
    weights: Vec<f64>,
    beta: Vec<f64>,
    /// The error of the function at each row, in the function's posterior standard deviations.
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
    /// Starts from solutions of zero.
    fn new(runtime: &Runtime, anchored: &Anchored, equations: Equations<'a>) -> Result<Self> {
        let residuals = equations.sides();
        let directions = anchored.divide(runtime, equations.given, residuals.as_ref())?;
        let energies =
            [DATA, PROBE].map(|side| dot(residuals.col_as_slice(side), directions.solved.col_as_slice(side)));
        let solutions = Divided {
            solved: Mat::zeros(residuals.nrows(), SIDES),
            beta: Mat::zeros(directions.beta.nrows(), SIDES),
        };
        let approximate_trace = energies[PROBE];
        Ok(Self { equations, solutions, directions, residuals, energies, approximate_trace, smoothed: None })
    }

    /// Takes one step, given the process's covariance matrix times the directions. Gives the mean squared error that is
    /// left, as a share of the function's variance.
    fn step(&mut self, runtime: &Runtime, anchored: &Anchored, of_process: MatRef<f64>) -> Result<f64> {
        self.move_along_directions(anchored, of_process);
        let preconditioned = anchored.divide(runtime, self.equations.given, self.residuals.as_ref())?;
        let latest = self.latest_solution(&preconditioned);
        let smoothed = match self.smoothed.take() {
            Some(earlier) => earlier.towards(&latest),
            None => latest,
        };
        let error = mean_square(&smoothed.errors) + self.probe_error();
        self.smoothed = Some(smoothed);
        self.renew_directions(preconditioned);
        Ok(error)
    }

    /// Moves each solution to the best point along its direction, and updates the residuals.
    fn move_along_directions(&mut self, anchored: &Anchored, of_process: MatRef<f64>) {
        let data = self.equations.data;
        // K times the directions has four terms: the process, the linear mean, the random effects and the noise.
        let mut products =
            of_process + product(anchored.rows.design.to_matrix().as_ref(), self.directions.beta.as_ref());
        for side in 0..SIDES {
            let direction = self.directions.solved.col_as_slice(side);
            for (row, effects) in anchored.effects_of(direction).into_iter().enumerate() {
                products[(row, side)] += effects + data[row].variance * direction[row];
            }
            let length =
                self.energies[side] / dot(direction, products.col_as_slice(side)).max(f64::MIN_POSITIVE);
            add_column(&mut self.solutions.solved, &self.directions.solved, side, length);
            add_column(&mut self.solutions.beta, &self.directions.beta, side, length);
            add_column(&mut self.residuals, &products, side, -length);
        }
    }

    /// The present solution for the data, with its errors. For residuals r the weights have the error e = K⁻¹r, for
    /// which the `preconditioned` residuals stand in, and the function has the error r - Ne.
    fn latest_solution(&self, preconditioned: &Divided) -> Smoothed {
        let data = self.equations.data;
        let error = |row: usize| {
            (self.residuals[(row, DATA)] - data[row].variance * preconditioned.solved[(row, DATA)])
                / self.equations.variance(row).sqrt()
        };
        Smoothed {
            weights: self.solutions.solved.col_as_slice(DATA).to_vec(),
            beta: self.solutions.beta.col_as_slice(DATA).to_vec(),
            errors: (0..data.len()).map(error).collect(),
        }
    }

    /// The probe's term in the test of convergence.
    fn probe_error(&self) -> f64 {
        let Equations { data, precisions, .. } = self.equations;
        let of_row = |row: usize| PROBE_WEIGHT * self.residuals[(row, PROBE)].powi(2) * precisions[row];
        (0..data.len()).map(of_row).sum::<f64>() / data.len() as f64
    }

    /// Makes the next directions: the `preconditioned` residuals, plus as much of the last directions as makes the two
    /// conjugate.
    fn renew_directions(&mut self, mut preconditioned: Divided) {
        for side in 0..SIDES {
            let energy = dot(self.residuals.col_as_slice(side), preconditioned.solved.col_as_slice(side));
            let carried_over = energy / self.energies[side].max(f64::MIN_POSITIVE);
            add_column(&mut preconditioned.solved, &self.directions.solved, side, carried_over);
            add_column(&mut preconditioned.beta, &self.directions.beta, side, carried_over);
            self.energies[side] = energy;
        }
        self.directions = preconditioned;
    }

    /// The smoothed solution, with the factor on the variances that the probe implies.
    fn solved(&self) -> Solved {
        let trace =
            dot(self.equations.sides().col_as_slice(PROBE), self.solutions.solved.col_as_slice(PROBE));
        let Smoothed { weights, beta, .. } = self.smoothed.as_ref().expect("a step has been taken");
        let narrowing = self.equations.narrowing(trace - self.approximate_trace);
        Solved { solution: Solution { weights: weights.clone(), narrowing }, beta: beta.clone() }
    }
}

/// Adds a `factor` times one `column` of the `terms` to the same column of the `sums`.
fn add_column(sums: &mut Mat<f64>, terms: &Mat<f64>, column: usize, factor: f64) {
    let pairs = sums.col_as_slice_mut(column).iter_mut().zip(terms.col_as_slice(column));
    pairs.for_each(|(sum, term)| *sum += factor * term);
}
