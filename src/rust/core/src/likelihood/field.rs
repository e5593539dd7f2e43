//! The covariance of a *field*, which is the process of a `gp()` term over the rows' *places* in space or time.
//!
//! A field is the sum of a rough part and a smooth part, each with its own variance v and inverse range a. At a
//! distance h its covariance is
//!
//! ```text
//! v₀ exp(-r) + v₁ (1 + s + s²/3) exp(-s),   where r = a₀h and s = a₁h.
//! ```
//!
//! These are the Matérn kernels of smoothness 1/2 and 5/2. Their shares set the field's smoothness, and two ranges let
//! the correlation at long distances differ from what the short distances imply. If the term has `by`, each level has a
//! sample *path* of its own, and rows on different paths are independent.
//!
//! This file adds the covariance to the dense engine's matrices, and differentiates it. Places are always held in
//! double precision, since a long series spans very many ranges.

use std::ops::Range;

use faer::Mat;
use pulp::{Simd, WithSimd};

use super::coordinates::{RUN, Runs};
use super::kernel::{KernelShape, differs};
use crate::support::interpolation::rising_root;
use crate::support::real::Real;
use crate::support::runtime::Runtime;
use crate::support::simd::{Elementwise, Pack};

/// The number of parameters before the stretches: two variances and two scales.
const VARIANCES_AND_SCALES: usize = 4;

/// [`FieldKernel::distance_at`] seeks the logarithm of a distance between minus and plus this bound.
const LOG_DISTANCE_BOUND: f64 = 40.0;

/// A division by a squared distance takes at least this value, so that tied places give zero and not 0 / 0.
const LEAST_SQUARED_DISTANCE: f64 = 1e-200;

/// A field's covariance function, on places that are already stretched. A kernel of variance zero adds nothing.
#[derive(Debug, Clone)]
pub(crate) struct FieldKernel {
    /// The variances v₀ and v₁ of the rough part and the smooth part.
    pub variances: [f64; 2],
    /// Their inverse ranges a₀ and a₁.
    pub scales: [f64; 2],
    /// The number of the places' axes. One further axis holds the number of each row's path.
    pub axes: usize,
    /// A matrix Q for each *stretch*, which is a parameter that lengthens distances along one direction. The derivative
    /// of a gap z between two places in that parameter is Qz.
    pub slopes_of_metric: Vec<Mat<f64>>,
    /// Whether each level of a grouping has its own path.
    pub is_by_level: bool,
}

/// The rectangle of a covariance matrix to which a field is added. Both ranges start at a multiple of [`RUN`].
pub(super) struct Window<'a> {
    pub row_places: &'a Runs<f64>,
    pub rows: Range<usize>,
    pub column_places: &'a Runs<f64>,
    pub columns: Range<usize>,
    /// Whether only the lower triangle is wanted.
    pub is_lower: bool,
}

impl FieldKernel {
    /// The variance of both parts together.
    pub fn variance(&self) -> f64 {
        self.variances[0] + self.variances[1]
    }

    /// The same kernel with variance zero.
    pub fn left_out(&self) -> Self {
        Self { variances: [0.0; 2], ..self.clone() }
    }

    /// The number of the path that a row lies on, counted from one. A row that lies on no path has zero.
    pub fn path(&self, places: &Runs<f64>, row: usize) -> f64 {
        places.at(row, self.axes)
    }

    /// The covariance of two rows on one path that lie `distance` apart.
    pub fn at(&self, distance: f64) -> f64 {
        let [r, s] = self.scales.map(|scale| scale * distance);
        self.variances[0] * (-r).exp() + self.variances[1] * (1.0 + s + s * s / 3.0) * (-s).exp()
    }

    /// The distance at which the correlation has fallen to `correlation`.
    pub fn distance_at(&self, correlation: f64) -> f64 {
        let shortfall = |log_distance: f64| correlation - self.at(log_distance.exp()) / self.variance();
        rising_root(shortfall, -LOG_DISTANCE_BOUND, LOG_DISTANCE_BOUND).exp()
    }

    /// Adds the field's covariances in `window` to `matrix`, whose rows must be padded to whole runs.
    pub(super) fn add_to<T: Real>(&self, runtime: &Runtime, window: Window, matrix: &mut Mat<T>) {
        if self.variance() > 0.0 {
            runtime.simd.run(AddField { kernel: self, window, matrix });
        }
    }

    /// The number of derivatives that [`Self::each_column_of_slopes`] gives.
    pub fn parameter_count(&self) -> usize {
        VARIANCES_AND_SCALES + self.slopes_of_metric.len()
    }

    /// Computes the derivatives of the covariance matrix of `count` rows, one column at a time.
    ///
    /// `visit` gets the column's number and, for each parameter, the column's derivatives from the diagonal down. The
    /// parameters are the logarithms of the two variances, of the two scales and of each stretch, in that order.
    pub fn each_column_of_slopes(
        &self,
        runtime: &Runtime,
        (places, count): (&Runs<f64>, usize),
        mut visit: impl FnMut(usize, &[&[f64]]),
    ) {
        let mut slopes = vec![vec![0.0; count.next_multiple_of(RUN)]; self.parameter_count()];
        for column in 0..count {
            runtime.simd.run(FieldSlopes { kernel: self, places, column, slopes: &mut slopes });
            visit(column, &slopes.iter().map(|whole| &whole[column..count]).collect::<Vec<&[f64]>>());
        }
    }

    /// The terms of the covariance between one `column` and a pack of rows that starts at `row`. The values of r and s
    /// are capped at `farthest`.
    #[inline(always)]
    fn pairs<S: Simd>(&self, simd: S, row: PlacedRow, column: PlacedRow, farthest: f64) -> Pairs<S> {
        let mut squared = Pack::splat(simd, 0.0);
        for axis in 0..self.axes {
            let gap = gap(simd, row, column, axis);
            squared = gap.mul_add(gap, squared);
        }
        let column_path = self.path(column.places, column.index);
        let row_paths = Pack::load(simd, row.places.starting_at(row.index, self.axes));
        // `same_path` is one where two rows lie on the same path, and zero where they do not or have none.
        let same_path = (squared.constant(1.0) - differs(row_paths, squared.constant(column_path)))
            * squared.constant(f64::from(column_path > 0.0));
        let distance = squared.sqrt();
        let farthest = squared.constant(farthest);
        let r = (distance * squared.constant(self.scales[0])).min(farthest);
        let s = (distance * squared.constant(self.scales[1])).min(farthest);
        Pairs {
            squared,
            r,
            s,
            rough: r.exp_negative() * same_path * squared.constant(self.variances[0]),
            decay: s.exp_negative() * same_path * squared.constant(self.variances[1]),
        }
    }
}

/// One row of a table of places.
#[derive(Clone, Copy)]
struct PlacedRow<'a> {
    places: &'a Runs<f64>,
    index: usize,
}

/// The differences along one axis between a pack of rows that starts at `row` and one `column`.
#[inline(always)]
fn gap<S: Simd>(simd: S, row: PlacedRow, column: PlacedRow, axis: usize) -> Pack<S, 2> {
    Pack::load(simd, row.places.starting_at(row.index, axis))
        - Pack::splat(simd, column.places.at(column.index, axis))
}

/// The terms of the covariance for a pack of pairs of rows.
struct Pairs<S: Simd> {
    /// The squared distance h².
    squared: Pack<S, 2>,
    /// The scaled distances r = a₀h and s = a₁h.
    r: Pack<S, 2>,
    s: Pack<S, 2>,
    /// The rough part v₀ exp(-r). It is zero for rows on different paths.
    rough: Pack<S, 2>,
    /// The smooth part without its polynomial, v₁ exp(-s). It is zero for rows on different paths.
    decay: Pack<S, 2>,
}

impl<S: Simd> Pairs<S> {
    /// The smooth part, v₁ (1 + s + s²/3) exp(-s).
    #[inline(always)]
    fn smooth(&self) -> Pack<S, 2> {
        self.s.polynomial(&[1.0, 1.0, 1.0 / 3.0]) * self.decay
    }
}

/// The SIMD task behind [`FieldKernel::add_to`].
struct AddField<'a, T: Real> {
    kernel: &'a FieldKernel,
    window: Window<'a>,
    matrix: &'a mut Mat<T>,
}

impl<T: Real> WithSimd for AddField<'_, T> {
    type Output = ();

    #[inline(always)]
    fn with_simd<S: Simd>(self, simd: S) {
        let Window { row_places, rows, column_places, columns, is_lower } = self.window;
        let width = Pack::<S, 2>::WIDTH;
        let height = rows.len();
        let mut values = [0.0; RUN];
        for column in 0..columns.len() {
            let entries = self.matrix.col_as_slice_mut(column);
            let top = if is_lower { column / width * width } else { 0 };
            for row in (top..height).step_by(width) {
                let at_row = PlacedRow { places: row_places, index: rows.start + row };
                let at_column = PlacedRow { places: column_places, index: columns.start + column };
                let pairs = self.kernel.pairs(simd, at_row, at_column, KernelShape::farthest::<T>());
                (pairs.rough + pairs.smooth()).store(&mut values);
                for (entry, &value) in entries[row..row + width].iter_mut().zip(&values) {
                    *entry += T::of(value);
                }
            }
        }
    }
}

/// The SIMD task that writes one column of each derivative for [`FieldKernel::each_column_of_slopes`].
struct FieldSlopes<'a> {
    kernel: &'a FieldKernel,
    places: &'a Runs<f64>,
    column: usize,
    slopes: &'a mut [Vec<f64>],
}

impl WithSimd for FieldSlopes<'_> {
    type Output = ();

    #[inline(always)]
    fn with_simd<S: Simd>(self, simd: S) {
        let Self { kernel, places, column, slopes } = self;
        let width = Pack::<S, 2>::WIDTH;
        let zero = Pack::<S, 2>::splat(simd, 0.0);
        let at_column = PlacedRow { places, index: column };
        for row in (column / width * width..slopes[0].len()).step_by(width) {
            let at_row = PlacedRow { places, index: row };
            let pairs = kernel.pairs(simd, at_row, at_column, KernelShape::farthest::<f64>());
            // The derivative in a log variance is the part itself. Those in the log scales are -r·v₀ exp(-r) and
            // -(s² + s³)/3·v₁ exp(-s).
            let by_rough_scale = zero - pairs.r * pairs.rough;
            let by_smooth_scale = pairs.s.polynomial(&[0.0, 0.0, -1.0 / 3.0, -1.0 / 3.0]) * pairs.decay;
            pairs.rough.store(&mut slopes[0][row..]);
            pairs.smooth().store(&mut slopes[1][row..]);
            by_rough_scale.store(&mut slopes[2][row..]);
            by_smooth_scale.store(&mut slopes[3][row..]);
            // A stretch changes log h at the rate zᵀQz / h², and a change in log h acts like one in both log scales.
            let by_quadratic_form =
                (by_rough_scale + by_smooth_scale) / pairs.squared.max(zero.constant(LEAST_SQUARED_DISTANCE));
            for (at, form) in kernel.slopes_of_metric.iter().enumerate() {
                let mut sum = zero;
                for a in 0..kernel.axes {
                    let gap_a = gap(simd, at_row, at_column, a);
                    for b in (0..kernel.axes).filter(|&b| form[(a, b)] != 0.0) {
                        let gap_b = gap(simd, at_row, at_column, b);
                        sum = (gap_a * gap_b).mul_add(zero.constant(form[(a, b)]), sum);
                    }
                }
                (by_quadratic_form * sum).store(&mut slopes[VARIANCES_AND_SCALES + at][row..]);
            }
        }
    }
}
