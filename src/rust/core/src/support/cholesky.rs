//! The Cholesky factorisation A = LLᵀ of a dense covariance or precision matrix, and the solves, determinants and
//! inverses that follow from it.
//!
//! A matrix of up to about a thousand rows is factorised on one thread, by `bands.rs`. A larger one is factorised in
//! *panels* of adjacent columns, which shares the work among the threads and lets an interrupt in between panels.

use faer::linalg::matmul::matmul;
use faer::{Accum, Mat, MatRef, Par};

use super::bands::Task;
use super::dense::{COLUMNS_PER_TASK, by_columns, product};
use super::real::Real;
use super::runtime::{Error, Result, Runtime};
use super::simd::InstructionSet;

/// The work on a matrix with more rows than this is shared among the threads.
const MOST_ROWS_ON_ONE_THREAD: usize = 6 * COLUMNS_PER_TASK;

/// The Cholesky factor L of a positive definite matrix A = LLᵀ, in single or double precision.
#[derive(Debug, Clone)]
pub(crate) struct Cholesky<T: Real = f64> {
    /// L in the lower triangle. The entries above the diagonal are arbitrary.
    lower: Mat<T>,
    simd: InstructionSet,
}

impl<T: Real> Cholesky<T> {
    /// Factorises `matrix` as it is, reading only its lower triangle. Fails if the matrix is not positive definite, as
    /// can happen through rounding alone.
    pub fn exactly(runtime: &Runtime, mut matrix: Mat<T>) -> Result<Self> {
        let size = matrix.nrows();
        let panel = if size > MOST_ROWS_ON_ONE_THREAD { COLUMNS_PER_TASK } else { size.max(1) };
        for start in (0..size).step_by(panel) {
            runtime.check()?;
            let width = panel.min(size - start);
            // The rows and columns from `start` on form the blocks [corner, ·; below, rest]. The corner is factorised,
            // `below` becomes below · corner⁻ᵀ, and below · belowᵀ is then subtracted from the rest.
            let (mut corner, _, mut below, rest) = matrix
                .as_mut()
                .submatrix_mut(start, start, size - start, size - start)
                .split_at_mut(width, width);
            if !runtime.simd.run(Task::Factorize(corner.as_mut())) {
                return Err(Error::NotPositiveDefinite);
            }
            corner.solve_lower_triangular_in_place(below.as_mut().transpose_mut());
            by_columns(rest, |first, part| {
                let count = part.ncols();
                let (_, lower) = below.as_ref().split_at_row(first);
                let out = part.subrows_mut(first, lower.nrows());
                matmul(out, Accum::Add, lower, lower.subrows(0, count).transpose(), T::of(-1.0), Par::Seq);
            });
        }
        Ok(Self { lower: matrix, simd: runtime.simd })
    }

    /// Factorises the matrix that `matrix` builds. If rounding has made it indefinite, it is built again with a
    /// diagonal that is larger by a small share, the *jitter*. Fails only if the largest jitter does not help.
    pub fn jittered(runtime: &Runtime, matrix: impl Fn() -> Mat<T>) -> Result<Self> {
        const JITTERS: [f64; 4] = [0.0, 1e-10, 1e-7, 1e-4];
        for jitter in JITTERS {
            let mut matrix = matrix();
            (0..matrix.nrows()).for_each(|at| matrix[(at, at)] *= T::of(1.0 + jitter));
            match Self::exactly(runtime, matrix) {
                Err(Error::NotPositiveDefinite) => {}
                outcome => return outcome,
            }
        }
        Err(Error::NotPositiveDefinite)
    }

    /// Factorises a copy of `matrix` as [`Self::jittered`] does. It cannot be interrupted, so the matrix should be
    /// small.
    pub fn new(matrix: MatRef<T>) -> Result<Self> {
        Self::jittered(&Runtime::default(), || matrix.to_owned())
    }

    pub fn size(&self) -> usize {
        self.lower.nrows()
    }

    /// A diagonal entry of L. If A is a covariance, this is the row's standard deviation given the rows before it.
    pub fn pivot(&self, row: usize) -> f64 {
        self.lower[(row, row)].wide()
    }

    /// The logarithm of the determinant of A.
    pub fn log_determinant(&self) -> f64 {
        2.0 * (0..self.size()).map(|row| self.pivot(row).ln()).sum::<f64>()
    }

    /// Computes L⁻¹ · `columns`. If `columns` has fewer rows than L, the leading block of L is used, which is the
    /// factor of the leading block of A.
    pub fn solve(&self, mut columns: Mat<T>) -> Mat<T> {
        let lower = self.lower.submatrix(0, 0, columns.nrows(), columns.nrows());
        by_columns(columns.as_mut(), |_, part| lower.solve_lower_triangular_in_place(part));
        columns
    }

    /// Computes L⁻ᵀ · `columns`. If `columns` has fewer rows than L, the leading block of L is used.
    pub fn solve_transposed(&self, mut columns: Mat<T>) -> Mat<T> {
        let upper = self.lower.submatrix(0, 0, columns.nrows(), columns.nrows()).transpose();
        by_columns(columns.as_mut(), |_, part| upper.solve_upper_triangular_in_place(part));
        columns
    }

    /// Computes Lᵀ · `columns`.
    pub fn transposed_times(&self, columns: MatRef<T>) -> Mat<T> {
        product(self.lower().transpose(), columns)
    }

    /// Computes A⁻¹ · `vector`.
    pub fn divide(&self, vector: &[f64]) -> Vec<f64> {
        let solved =
            self.solve_transposed(self.solve(Mat::from_fn(vector.len(), 1, |row, _| T::of(vector[row]))));
        solved.col_as_slice(0).iter().map(|value| value.wide()).collect()
    }

    /// Computes the block of A⁻¹ in its `last` rows and columns, which depends only on the same block of L. Only the
    /// lower triangle of the result is meaningful.
    pub fn inverse(&self, last: usize) -> Mat<T> {
        let first = self.size() - last;
        let mut result = Mat::zeros(last, last);
        self.simd.run(Task::Invert(self.lower.submatrix(first, first, last, last), result.as_mut()));
        result
    }

    /// A copy of L, with zeros above its diagonal.
    pub fn lower(&self) -> Mat<T> {
        Mat::from_fn(self.size(), self.size(), |row, column| {
            if column <= row { self.lower[(row, column)] } else { T::default() }
        })
    }

    /// The rows and columns of L from `first` on. If A is a covariance, they are the factor of those rows' covariance
    /// given the earlier rows.
    pub fn corner(&self, first: usize) -> Self {
        let size = self.size() - first;
        Self { lower: self.lower.submatrix(first, first, size, size).to_owned(), simd: self.simd }
    }

    /// Computes the first `count` columns of L⁻¹.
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

    /// Computes the diagonal of A⁻¹, as the sums of squares of the columns of L⁻¹. That is half the work of the whole
    /// inverse.
    pub fn inverse_diagonal(&self, runtime: &Runtime) -> Result<Vec<f64>> {
        if self.size() <= MOST_ROWS_ON_ONE_THREAD {
            let mut diagonal = vec![0.0; self.size()];
            self.simd.run(Task::InvertDiagonal(self.lower.as_ref(), &mut diagonal));
            return Ok(diagonal);
        }
        runtime.flat_map_chunks(self.size(), COLUMNS_PER_TASK / 2, |range| {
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

    /// Checks the factor and the inverse against faer's, for sizes on both sides of the ends of tiles and bands.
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
            let inverse = found.inverse(size);
            let wanted = reference.inverse();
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
