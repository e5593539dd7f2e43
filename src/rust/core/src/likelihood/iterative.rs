//! The exact solution of a process's equations on some ten thousand rows, by conjugate gradients from the
//! anchored approximation.

use faer::{Mat, MatRef};

use super::coordinates::RUN;
use super::{Anchored, Conditioned, Coordinates};
use crate::support::dense::multiply;
use crate::support::points::all_rows;
use crate::support::real::Real;
use crate::support::runtime::{Result, Runtime};
use crate::support::stats::{dot, mean};

/// The residuals' mean square at which the iteration ends, as a share of the prediction errors'.
const SOLVED: f64 = 1e-3;
const MOST_ITERATIONS: usize = 100;

/// Single precision serves where the noise is at least this share of the process's variance.
pub(crate) const SINGLE_PRECISION_NOISE: f64 = 1e-4;

/// The equations (K + noise) · x = side, for each of the sides.
pub(crate) struct System<'a> {
    pub given: &'a Conditioned,
    pub noise: &'a [f64],
    /// One over the variance of each row's prediction error.
    pub precisions: &'a [f64],
    pub sides: Mat<f64>,
}

/// Each system's solutions, and those of the approximation. `None` if the matrix takes more than `memory`
/// bytes, or the iteration does not end.
pub(crate) fn solve_exactly(
    runtime: &Runtime,
    anchored: &Anchored,
    rows: &Coordinates<f64>,
    systems: &[System],
    memory: usize,
) -> Result<Option<Vec<[Mat<f64>; 2]>>> {
    let noise = mean(systems[0].precisions).recip();
    let is_single = noise > SINGLE_PRECISION_NOISE * mean(&anchored.covariance.variances(rows));
    if rows.len * rows.len / 2 * if is_single { size_of::<f32>() } else { size_of::<f64>() } > memory {
        return Ok(None);
    }
    match is_single {
        true => iterate(runtime, anchored, &Panels::<f32>::new(runtime, anchored, &rows.select(&all_rows(rows.len)))?, systems),
        false => iterate(runtime, anchored, &Panels::new(runtime, anchored, rows)?, systems),
    }
}

/// A symmetric matrix, in strips of columns from the diagonal down.
struct Panels<T: Real>(Vec<Mat<T>>);

impl<T: Real> Panels<T> {
    fn new(runtime: &Runtime, anchored: &Anchored, rows: &Coordinates<T>) -> Result<Self> {
        let norms = [(); 2].map(|()| rows.background_norms());
        let strips = runtime.map_chunks(rows.len, RUN, |range| {
            let mut strip = anchored.covariance.panel(runtime, (rows, range.start), (rows, range.clone()), &norms);
            strip.truncate(rows.len - range.start, range.len());
            strip
        })?;
        Ok(Self(strips))
    }

    fn times(&self, runtime: &Runtime, right: MatRef<f64>) -> Result<Mat<f64>> {
        let (n, count) = (right.nrows(), right.ncols());
        let right = Mat::from_fn(n, count, |row, column| T::of(right[(row, column)]));
        let parts = runtime.map_chunks(self.0.len(), self.0.len().div_ceil(16), |range| {
            let (mut sums, mut own) = (Mat::<T>::zeros(n, count), Mat::zeros(RUN, count));
            for strip in &self.0[range] {
                let (first, width) = (n - strip.nrows(), strip.ncols());
                multiply(own.subrows_mut(0, width), strip.transpose(), right.subrows(first, n - first));
                let (mut top, rest) = sums.subrows_mut(first, n - first).split_at_row_mut(width);
                top += own.subrows(0, width);
                let below = strip.subrows(width, rest.nrows());
                faer::linalg::matmul::matmul(rest, faer::Accum::Add, below, right.subrows(first, width), T::of(1.0), faer::Par::Seq);
            }
            sums
        })?;
        Ok(Mat::from_fn(n, count, |row, column| parts.iter().map(|part| part[(row, column)].wide()).sum()))
    }
}

fn iterate<T: Real>(runtime: &Runtime, anchored: &Anchored, matrix: &Panels<T>, systems: &[System]) -> Result<Option<Vec<[Mat<f64>; 2]>>> {
    let (n, width) = (systems[0].sides.nrows(), systems[0].sides.ncols());
    let count = width * systems.len();
    let preconditioned = |residuals: &Mat<f64>| -> Result<Mat<f64>> {
        let mut all = Mat::zeros(n, count);
        for (at, system) in systems.iter().enumerate() {
            all.subcols_mut(at * width, width).copy_from(anchored.divide(runtime, system.given, residuals.subcols(at * width, width))?);
        }
        Ok(all)
    };
    let mut residuals = Mat::from_fn(n, count, |row, side| systems[side / width].sides[(row, side % width)]);
    let approximate = preconditioned(&residuals)?;
    let (mut solutions, mut directions) = (Mat::<f64>::zeros(n, count), approximate.clone());
    let mut energies: Vec<f64> = (0..count).map(|side| dot(residuals.col_as_slice(side), directions.col_as_slice(side))).collect();
    for _iteration in 0..MOST_ITERATIONS {
        let (mut pushed, mut worst) = (matrix.times(runtime, directions.as_ref())?, 0.0f64);
        for side in 0..count {
            let (System { noise, precisions, .. }, direction) = (&systems[side / width], directions.col_as_slice(side));
            let pushed = pushed.col_as_slice_mut(side);
            (0..n).for_each(|row| pushed[row] += noise[row] * direction[row]);
            let length = energies[side] / dot(direction, pushed).max(f64::MIN_POSITIVE);
            let (solution, residual) = (solutions.col_as_slice_mut(side), residuals.col_as_slice_mut(side));
            for row in 0..n {
                solution[row] += length * direction[row];
                residual[row] -= length * pushed[row];
            }
            let size = (0..n).map(|row| residual[row].powi(2) * precisions[row]).sum::<f64>() / n as f64;
            worst = if size.is_finite() { worst.max(size) } else { f64::INFINITY };
        }
        if worst < crate::knob("SOLVED", 3e-3) {
            crate::trace!("cg n={n} its={_iteration} f{}", T::DIGITS);
            let of = |at: usize| [&solutions, &approximate].map(|all| all.subcols(at * width, width).to_owned());
            return Ok(Some((0..systems.len()).map(of).collect()));
        }
        let next = preconditioned(&residuals)?;
        for side in 0..count {
            let energy = dot(residuals.col_as_slice(side), next.col_as_slice(side));
            let memory = energy / std::mem::replace(&mut energies[side], energy).max(f64::MIN_POSITIVE);
            directions.col_as_slice_mut(side).iter_mut().zip(next.col_as_slice(side)).for_each(|(own, next)| *own = next + memory * *own);
        }
    }
    crate::trace!("cg failed");
    Ok(None)
}
