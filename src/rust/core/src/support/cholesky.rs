//! The Cholesky factor of a dense matrix, and what follows from it.

use faer::linalg::matmul::matmul;
use faer::{Accum, Mat, MatRef, Par};

use super::bands::Task;
use super::dense::{SHARED_COLUMNS, by_columns, product};
use super::real::Real;
use super::runtime::{Error, Result, Runtime};
use super::simd::InstructionSet;

/// More rows are shared out among the threads.
const MOST_ROWS_ALONE: usize = 6 * SHARED_COLUMNS;

/// A Cholesky factor L. Only its lower triangle means anything.
#[derive(Debug, Clone)]
pub(crate) struct Cholesky<T: Real = f64> {
    lower: Mat<T>,
    simd: InstructionSet,
}

impl<T: Real> Cholesky<T> {
    /// Of the matrix with this lower triangle, if rounding has left it positive definite. A large one goes
    /// panel by panel, which shares out the work and lets an interrupt in.
    pub fn exactly(runtime: &Runtime, mut matrix: Mat<T>) -> Result<Self> {
        let size = matrix.nrows();
        let panel = if size > MOST_ROWS_ALONE { SHARED_COLUMNS } else { size.max(1) };
        for start in (0..size).step_by(panel) {
            runtime.check()?;
            let width = panel.min(size - start);
            let (mut corner, _, mut below, rest) = matrix
                .as_mut()
                .submatrix_mut(start, start, size - start, size - start)
                .split_at_mut(width, width);
            if !runtime.simd.run(Task::Factorize(corner.as_mut())) {
                return Err(Error::NotPositiveDefinite);
            }
            corner.solve_lower_triangular_in_place(below.as_mut().transpose_mut());
            by_columns(rest, |first, part| {
                let (count, lower) = (part.ncols(), below.as_ref().split_at_row(first).1);
                let out = part.subrows_mut(first, lower.nrows());
                matmul(out, Accum::Add, lower, lower.subrows(0, count).transpose(), T::of(-1.0), Par::Seq);
            });
        }
        Ok(Self { lower: matrix, simd: runtime.simd })
    }

    /// As [`Self::exactly`], but a matrix that rounding has spoilt is made again, with a larger diagonal.
    pub fn jittered(runtime: &Runtime, matrix: impl Fn() -> Mat<T>) -> Result<Self> {
        for jitter in [0.0, 1e-10, 1e-7, 1e-4] {
            let mut matrix = matrix();
            (0..matrix.nrows()).for_each(|at| matrix[(at, at)] *= T::of(1.0 + jitter));
            match Self::exactly(runtime, matrix) {
                Err(Error::NotPositiveDefinite) => {}
                outcome => return outcome,
            }
        }
        Err(Error::NotPositiveDefinite)
    }

    /// Of a small matrix.
    pub fn new(matrix: MatRef<T>) -> Result<Self> {
        Self::jittered(&Runtime::default(), || matrix.to_owned())
    }

    pub fn size(&self) -> usize {
        self.lower.nrows()
    }

    /// The standard deviation of a row given those before it.
    pub fn pivot(&self, row: usize) -> f64 {
        self.lower[(row, row)].wide()
    }

    /// Of LLᵀ.
    pub fn log_determinant(&self) -> f64 {
        2.0 * (0..self.size()).map(|row| self.pivot(row).ln()).sum::<f64>()
    }

    /// L⁻¹ · `columns`; with fewer rows than L has, its leading block serves.
    pub fn solve(&self, mut columns: Mat<T>) -> Mat<T> {
        let lower = self.lower.submatrix(0, 0, columns.nrows(), columns.nrows());
        by_columns(columns.as_mut(), |_, part| lower.solve_lower_triangular_in_place(part));
        columns
    }

    /// L⁻ᵀ · `columns`, likewise.
    pub fn solve_transposed(&self, mut columns: Mat<T>) -> Mat<T> {
        let upper = self.lower.submatrix(0, 0, columns.nrows(), columns.nrows()).transpose();
        by_columns(columns.as_mut(), |_, part| upper.solve_upper_triangular_in_place(part));
        columns
    }

    /// Lᵀ · `columns`
    pub fn transposed_times(&self, columns: MatRef<T>) -> Mat<T> {
        product(self.lower().transpose(), columns)
    }

    /// (LLᵀ)⁻¹ · `vector`
    pub fn divide(&self, vector: &[f64]) -> Vec<f64> {
        let solved =
            self.solve_transposed(self.solve(Mat::from_fn(vector.len(), 1, |row, _| T::of(vector[row]))));
        solved.col_as_slice(0).iter().map(|value| value.wide()).collect()
    }

    /// The lower triangle of the `last` rows and columns of (LLᵀ)⁻¹.
    pub fn inverse(&self, last: usize) -> Mat<T> {
        let (first, mut result) = (self.size() - last, Mat::zeros(last, last));
        self.simd.run(Task::Invert(self.lower.submatrix(first, first, last, last), result.as_mut()));
        result
    }

    /// L, with zeros above its diagonal.
    pub fn lower(&self) -> Mat<T> {
        Mat::from_fn(self.size(), self.size(), |row, column| {
            if column <= row { self.lower[(row, column)] } else { T::default() }
        })
    }

    /// The rows and columns of L from `first` on.
    pub fn corner(&self, first: usize) -> Self {
        let size = self.size() - first;
        Self { lower: self.lower.submatrix(first, first, size, size).to_owned(), simd: self.simd }
    }

    /// The first `count` columns of L⁻¹.
    pub fn inverse_columns(&self, runtime: &Runtime, count: usize) -> Result<Mat<T>> {
        let mut columns = Mat::<T>::identity(self.size(), count);
        by_columns(columns.as_mut(), |first, part| {
            let rest = self.size() - first;
            if runtime.check().is_ok() {
                let lower = self.lower.submatrix(first, first, rest, rest);
                lower.solve_lower_triangular_in_place(part.subrows_mut(first, rest));
            }
        });
        runtime.check().map(|()| columns)
    }

    /// The diagonal of (LLᵀ)⁻¹, from half the work of the whole.
    pub fn inverse_diagonal(&self, runtime: &Runtime) -> Result<Vec<f64>> {
        if self.size() <= MOST_ROWS_ALONE {
            let mut diagonal = vec![0.0; self.size()];
            self.simd.run(Task::InvertDiagonal(self.lower.as_ref(), &mut diagonal));
            return Ok(diagonal);
        }
        runtime.flat_map_chunks(self.size(), SHARED_COLUMNS / 2, |range| {
            let rest = self.size() - range.start;
            let mut columns = Mat::<T>::identity(rest, range.len());
            self.lower
                .submatrix(range.start, range.start, rest, rest)
                .solve_lower_triangular_in_place(columns.as_mut());
            columns.col_iter().map(|column| column.squared_norm_l2().wide()).collect()
        })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Against faer's own factor and inverse, for sizes around the ends of tiles and bands.
    fn agrees<T: Real>(tolerance: f64) {
        use faer::linalg::solvers::DenseSolveCore;
        for (simd, size) in
            InstructionSet::available().into_iter().flat_map(|simd| (0..70).map(move |size| (simd, size)))
        {
            let entry = |a: usize, b: usize| {
                (-(a as f64 - b as f64).abs() / 7.0).exp() + f64::from(a == b) / (1 + a % 3) as f64
            };
            let reference = Mat::from_fn(size, size, entry).llt(faer::Side::Lower).unwrap();
            let lower = Mat::from_fn(size, size, |a, b| T::of(if a < b { f64::NAN } else { entry(a, b) }));
            let found = Cholesky::exactly(&Runtime::new(simd), lower).unwrap();
            let (inverse, wanted) = (found.inverse(size), reference.inverse());
            let diagonal = found.inverse_diagonal(&Runtime::new(simd)).unwrap();
            for (a, b) in (0..size).flat_map(|a| (0..=a).map(move |b| (a, b))) {
                assert!((found.lower[(a, b)].wide() - reference.L()[(a, b)]).abs() < tolerance);
                assert!((inverse[(a, b)].wide() - wanted[(a, b)]).abs() < tolerance);
                assert!((diagonal[a] - wanted[(a, a)]).abs() < tolerance);
            }
        }
    }

    #[test]
    fn factors_and_inverses_are_faers_in_both_precisions_on_every_instruction_set() {
        agrees::<f64>(1e-12);
        agrees::<f32>(1e-5);
    }

    #[test]
    fn a_matrix_that_is_not_positive_definite_is_refused() {
        for spoilt in [-1.0, f64::NAN, f64::INFINITY] {
            let matrix =
                Mat::from_fn(21, 21, |a, b| if a == 17 && b == 17 { spoilt } else { f64::from(a == b) });
            assert_eq!(
                Cholesky::exactly(&Runtime::default(), matrix).err(),
                Some(Error::NotPositiveDefinite)
            );
        }
    }
}
