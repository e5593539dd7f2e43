//! The exact solution of a process's equations on some ten thousand rows, by conjugate gradients from the
//! anchored approximation.

use faer::{Mat, MatRef};
use pulp::{Simd, WithSimd};

use super::coordinates::RUN;
use super::{Anchored, Conditioned, Coordinates};
use crate::support::points::all_rows;
use crate::support::real::Real;
use crate::support::runtime::{Result, Runtime};
use crate::support::simd::{Elementwise, Pack};
use crate::support::stats::{dot, mean};

/// The residuals' mean square at which the iteration ends, as a share of the prediction errors'.
const SOLVED: f64 = 3e-3;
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
        true => iterate(
            runtime,
            anchored,
            &Panels::<f32>::new(runtime, anchored, &rows.select(&all_rows(rows.len)))?,
            systems,
        ),
        false => iterate(runtime, anchored, &Panels::new(runtime, anchored, rows)?, systems),
    }
}

/// A symmetric matrix, in padded strips of columns from the diagonal down.
struct Panels<T: Real>(Vec<Mat<T>>);

impl<T: Real> Panels<T> {
    fn new(runtime: &Runtime, anchored: &Anchored, rows: &Coordinates<T>) -> Result<Self> {
        let norms = [(); 2].map(|()| rows.background_norms());
        let strips = runtime.map_chunks(rows.len, RUN, |range| {
            let mut strip = anchored.covariance.panel(
                runtime,
                (rows, range.start..rows.len),
                (rows, range.clone()),
                &norms,
            );
            strip.resize_with(strip.nrows(), RUN, |_, _| T::default());
            // The block on the diagonal is met from both sides.
            (0..RUN * RUN).for_each(|at| strip[(at % RUN, at / RUN)] *= T::of(0.5));
            strip
        })?;
        Ok(Self(strips))
    }

    fn times(&self, runtime: &Runtime, right: MatRef<f64>) -> Result<Mat<f64>> {
        let (n, count) = (right.nrows(), right.ncols());
        let right = Mat::from_fn(n.next_multiple_of(RUN), count, |row, column| {
            T::of(if row < n { right[(row, column)] } else { 0.0 })
        });
        let shares = self.0.len().min(8);
        let parts = runtime.map_chunks(shares, 1, |share| {
            let mut sums = Mat::<T>::zeros(right.nrows(), count);
            self.0
                .iter()
                .skip(share.start)
                .step_by(shares)
                .for_each(|strip| runtime.simd.run(Strip { strip, right: &right, sums: &mut sums }));
            sums
        })?;
        Ok(Mat::from_fn(n, count, |row, column| parts.iter().map(|part| part[(row, column)].wide()).sum()))
    }
}

/// Adds a strip's product and its transpose's in one pass, since reading it is what takes the time.
struct Strip<'a, T: Real> {
    strip: &'a Mat<T>,
    right: &'a Mat<T>,
    sums: &'a mut Mat<T>,
}

impl<T: Real> WithSimd for Strip<'_, T> {
    type Output = ();

    #[inline(always)]
    fn with_simd<S: Simd>(self, simd: S) {
        let (height, width) = (self.strip.nrows(), Pack::<S, 1, T>::WIDTH);
        let first = self.right.nrows() - height;
        for column in (0..RUN).step_by(4) {
            let entries: [&[T]; 4] = std::array::from_fn(|c| &self.strip.col_as_slice(column + c)[..height]);
            for side in 0..self.right.ncols() {
                let (right, sums) = (
                    &self.right.col_as_slice(side)[first..][..height],
                    &mut self.sums.col_as_slice_mut(side)[first..][..height],
                );
                let own: [Pack<S, 1, T>; 4] = std::array::from_fn(|c| Pack::splat(simd, right[column + c]));
                let mut across = [own[0].constant(0.0); 4];
                let columns = entries[0]
                    .chunks_exact(width)
                    .zip(entries[1].chunks_exact(width))
                    .zip(entries[2].chunks_exact(width).zip(entries[3].chunks_exact(width)));
                for ((left, more), (right, sums)) in
                    columns.zip(right.chunks_exact(width).zip(sums.chunks_exact_mut(width)))
                {
                    let (right, mut sum) = (Pack::load(simd, right), Pack::load(simd, sums));
                    for (c, entries) in [left.0, left.1, more.0, more.1].into_iter().enumerate() {
                        let entry = Pack::load(simd, entries);
                        (sum, across[c]) = (entry.mul_add(own[c], sum), entry.mul_add(right, across[c]));
                    }
                    sum.store(sums);
                }
                (0..4).for_each(|c| sums[column + c] += T::of(across[c].sum()));
            }
        }
    }
}

fn iterate<T: Real>(
    runtime: &Runtime,
    anchored: &Anchored,
    matrix: &Panels<T>,
    systems: &[System],
) -> Result<Option<Vec<[Mat<f64>; 2]>>> {
    let (n, width) = (systems[0].sides.nrows(), systems[0].sides.ncols());
    let count = width * systems.len();
    let preconditioned = |residuals: &Mat<f64>| -> Result<Mat<f64>> {
        let mut all = Mat::zeros(n, count);
        for (at, system) in systems.iter().enumerate() {
            all.subcols_mut(at * width, width).copy_from(anchored.divide(
                runtime,
                system.given,
                residuals.subcols(at * width, width),
            )?);
        }
        Ok(all)
    };
    let mut residuals = Mat::from_fn(n, count, |row, side| systems[side / width].sides[(row, side % width)]);
    let approximate = preconditioned(&residuals)?;
    let (mut solutions, mut directions) = (Mat::<f64>::zeros(n, count), approximate.clone());
    let mut energies: Vec<f64> =
        (0..count).map(|side| dot(residuals.col_as_slice(side), directions.col_as_slice(side))).collect();
    for _ in 0..MOST_ITERATIONS {
        let (mut pushed, mut worst) = (matrix.times(runtime, directions.as_ref())?, 0.0f64);
        for side in 0..count {
            let (System { noise, precisions, .. }, direction) =
                (&systems[side / width], directions.col_as_slice(side));
            let pushed = pushed.col_as_slice_mut(side);
            (0..n).for_each(|row| pushed[row] += noise[row] * direction[row]);
            let length = energies[side] / dot(direction, pushed).max(f64::MIN_POSITIVE);
            let (solution, residual) = (solutions.col_as_slice_mut(side), residuals.col_as_slice_mut(side));
            for row in 0..n {
                solution[row] += length * direction[row];
                residual[row] -= length * pushed[row];
            }
            let size = (0..n).map(|row| residual[row].powi(2) * precisions[row]).sum::<f64>() / n as f64;
            // Of the other sides only a quadratic form is wanted, which settles sooner.
            worst = if size.is_finite() {
                worst.max(if side % width == 0 { size } else { 0.1 * size })
            } else {
                f64::INFINITY
            };
        }
        if worst < SOLVED {
            let of =
                |at: usize| [&solutions, &approximate].map(|all| all.subcols(at * width, width).to_owned());
            return Ok(Some((0..systems.len()).map(of).collect()));
        }
        let next = preconditioned(&residuals)?;
        for (side, before) in energies.iter_mut().enumerate() {
            let energy = dot(residuals.col_as_slice(side), next.col_as_slice(side));
            let memory = energy / std::mem::replace(before, energy).max(f64::MIN_POSITIVE);
            directions
                .col_as_slice_mut(side)
                .iter_mut()
                .zip(next.col_as_slice(side))
                .for_each(|(own, next)| *own = next + memory * *own);
        }
    }
    Ok(None)
}
