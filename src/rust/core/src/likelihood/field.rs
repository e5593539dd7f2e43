//! The covariance of a field: the sum of a rough part and a smooth one, each with its own variance and range.
//!
//! At a distance h it is v₀ exp(-r) + v₁ (1 + s + s²/3) exp(-s), with r = a₀h and s = a₁h: the Matérn kernels of
//! smoothness 1/2 and 5/2. Their shares set the field's smoothness, and with two ranges the far rows need not obey the
//! near ones. With `by`, each level has a sample path of its own, and rows on different paths are independent.
//!
//! Places are always held in double precision, since a long series spans very many ranges.

use faer::Mat;
use pulp::{Simd, WithSimd};

use super::coordinates::{RUN, Runs};
use super::covariance::differs;
use super::kernel::Shape;
use crate::support::interpolation::rising_root;
use crate::support::real::Real;
use crate::support::runtime::Runtime;
use crate::support::simd::{Elementwise, Pack};

/// A kernel of variance zero is left out.
#[derive(Debug, Clone)]
pub(crate) struct FieldKernel {
    pub variances: [f64; 2],
    pub scales: [f64; 2],
    /// The number of the places' axes.
    pub axes: usize,
    /// For each stretch, the matrix Q with which it changes a gap z between places by Qz.
    pub slopes_of_metric: Vec<Mat<f64>>,
    /// Whether each level of a grouping has its own path.
    pub is_by_level: bool,
}

/// The rows and the columns of a matrix, each from the `first` one on, which starts a run.
pub(super) struct Window<'a> {
    pub places: [&'a Runs<f64>; 2],
    pub first: [usize; 2],
    pub lengths: [usize; 2],
    pub is_lower: bool,
}

impl FieldKernel {
    pub fn variance(&self) -> f64 {
        self.variances[0] + self.variances[1]
    }

    pub fn left_out(&self) -> Self {
        Self { variances: [0.0; 2], ..self.clone() }
    }

    /// The number of a row's path; zero if it has none.
    pub fn path(&self, places: &Runs<f64>, row: usize) -> f64 {
        places.at(row, self.axes)
    }

    pub fn at(&self, distance: f64) -> f64 {
        let [r, s] = self.scales.map(|scale| scale * distance);
        self.variances[0] * (-r).exp() + self.variances[1] * (1.0 + s + s * s / 3.0) * (-s).exp()
    }

    /// The distance at which the correlation has fallen to this `share`.
    pub fn distance_at(&self, share: f64) -> f64 {
        rising_root(|log| share - self.at(log.exp()) / self.variance(), -40.0, 40.0).exp()
    }

    /// Adds to a `matrix` with padded columns.
    pub(super) fn add_to<T: Real>(&self, runtime: &Runtime, window: Window, matrix: &mut Mat<T>) {
        if self.variance() > 0.0 {
            runtime.simd.run(Add { kernel: self, window, matrix });
        }
    }

    pub fn parameter_count(&self) -> usize {
        4 + self.slopes_of_metric.len()
    }

    /// Shows `visit` each column of the covariance's slopes among `count` rows, from the diagonal down. There is one for
    /// the logarithm of each variance, of each scale and of each stretch.
    pub fn each_column_of_slopes(
        &self,
        runtime: &Runtime,
        (places, count): (&Runs<f64>, usize),
        mut visit: impl FnMut(usize, &[&[f64]]),
    ) {
        let mut slopes = vec![vec![0.0; count.next_multiple_of(RUN)]; self.parameter_count()];
        for column in 0..count {
            runtime.simd.run(FieldSlopes { kernel: self, places, column, slopes: &mut slopes });
            visit(column, &slopes.iter().map(|own| &own[column..count]).collect::<Vec<&[f64]>>());
        }
    }

    /// Between a pack of rows and one column. Correlations are cut off at exp(-`farthest`).
    #[inline(always)]
    fn pairs<S: Simd>(&self, simd: S, row: At, column: At, farthest: f64) -> Pairs<S> {
        let mut squared = Pack::splat(simd, 0.0);
        for axis in 0..self.axes {
            let gap = gap(simd, row, column, axis);
            squared = gap.mul_add(gap, squared);
        }
        let path = self.path(column.0, column.1);
        let own = Pack::load(simd, row.0.starting_at(row.1, self.axes));
        // This is one where two rows lie on the same path, and zero where they do not or have none.
        let shared =
            (own.constant(1.0) - differs(own, own.constant(path))) * own.constant(f64::from(path > 0.0));
        let (distance, farthest) = (squared.sqrt(), own.constant(farthest));
        let r = (distance * own.constant(self.scales[0])).min(farthest);
        let s = (distance * own.constant(self.scales[1])).min(farthest);
        Pairs {
            squared,
            r,
            s,
            rough: r.exp_negative() * shared * own.constant(self.variances[0]),
            decay: s.exp_negative() * shared * own.constant(self.variances[1]),
        }
    }
}

/// A row of some places.
type At<'a> = (&'a Runs<f64>, usize);

#[inline(always)]
fn gap<S: Simd>(simd: S, row: At, column: At, axis: usize) -> Pack<S, 2> {
    Pack::load(simd, row.0.starting_at(row.1, axis)) - Pack::splat(simd, column.0.at(column.1, axis))
}

/// The terms of the formula above: h², r, s, v₀ exp(-r) and v₁ exp(-s).
struct Pairs<S: Simd> {
    squared: Pack<S, 2>,
    r: Pack<S, 2>,
    s: Pack<S, 2>,
    rough: Pack<S, 2>,
    decay: Pack<S, 2>,
}

impl<S: Simd> Pairs<S> {
    #[inline(always)]
    fn smooth(&self) -> Pack<S, 2> {
        self.s.polynomial(&[1.0, 1.0, 1.0 / 3.0]) * self.decay
    }
}

struct Add<'a, T: Real> {
    kernel: &'a FieldKernel,
    window: Window<'a>,
    matrix: &'a mut Mat<T>,
}

impl<T: Real> WithSimd for Add<'_, T> {
    type Output = ();

    #[inline(always)]
    fn with_simd<S: Simd>(self, simd: S) {
        let Window { places, first, lengths, is_lower } = self.window;
        let (width, mut values) = (Pack::<S, 2>::WIDTH, [0.0; RUN]);
        for column in 0..lengths[1] {
            let entries = self.matrix.col_as_slice_mut(column);
            for row in (if is_lower { column / width * width } else { 0 }..lengths[0]).step_by(width) {
                let (own, other) = ((places[0], first[0] + row), (places[1], first[1] + column));
                let pairs = self.kernel.pairs(simd, own, other, Shape::farthest::<T>());
                (pairs.rough + pairs.smooth()).store(&mut values);
                for (entry, &value) in entries[row..row + width].iter_mut().zip(&values) {
                    *entry += T::of(value);
                }
            }
        }
    }
}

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
        let (width, zero) = (Pack::<S, 2>::WIDTH, Pack::<S, 2>::splat(simd, 0.0));
        for row in (column / width * width..slopes[0].len()).step_by(width) {
            let pairs = kernel.pairs(simd, (places, row), (places, column), Shape::farthest::<f64>());
            let by_rough_scale = zero - pairs.r * pairs.rough;
            let by_smooth_scale = pairs.s.polynomial(&[0.0, 0.0, -1.0 / 3.0, -1.0 / 3.0]) * pairs.decay;
            pairs.rough.store(&mut slopes[0][row..]);
            pairs.smooth().store(&mut slopes[1][row..]);
            by_rough_scale.store(&mut slopes[2][row..]);
            by_smooth_scale.store(&mut slopes[3][row..]);
            // A stretch acts as both scales do, on the share zᵀQz / zᵀz of the squared distance.
            let by_square = (by_rough_scale + by_smooth_scale) / pairs.squared.max(zero.constant(1e-200));
            for (at, form) in kernel.slopes_of_metric.iter().enumerate() {
                let mut sum = zero;
                for a in 0..kernel.axes {
                    let own = gap(simd, (places, row), (places, column), a);
                    for b in (0..kernel.axes).filter(|&b| form[(a, b)] != 0.0) {
                        let other = gap(simd, (places, row), (places, column), b);
                        sum = (own * other).mul_add(zero.constant(form[(a, b)]), sum);
                    }
                }
                (by_square * sum).store(&mut slopes[4 + at][row..]);
            }
        }
    }
}
