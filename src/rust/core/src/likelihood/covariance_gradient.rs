//! The gradient of a block's log-likelihood in a covariance's numbers and in the rows' coordinates.
//!
//! With α = K⁻¹y and W = ½(ααᵀ - K⁻¹), each is a sum over W ∘ ∂K, so the cost does not grow with the number of
//! parameters behind the coordinates.

use faer::linalg::matmul::triangular::{BlockStructure, matmul};
use faer::{Accum, Mat, MatRef, Par};
use pulp::{Simd, WithSimd};

use super::coordinates::{Coordinates, RUN};
use super::covariance::{Axis, Covariance, Parts, differs, smooth_part};
use super::kernel::Shape;
use crate::support::real::Real;
use crate::support::runtime::Runtime;
use crate::support::simd::{Elementwise, Pack};

/// W, with the upper triangle folded onto the lower, in padded columns.
pub(crate) struct Sensitivity<T: Real>(Mat<T>);

impl<T: Real> Sensitivity<T> {
    pub fn zeros(len: usize) -> Self {
        Self(Mat::zeros(len.next_multiple_of(RUN), len))
    }

    /// Adds a response's share, from α and the lower triangle of K⁻¹.
    pub fn add(&mut self, alpha: &[f64], precision: &Mat<T>) {
        let alpha: Vec<T> = alpha.iter().map(|&weight| T::of(weight)).collect();
        for (column, &own) in alpha.iter().enumerate() {
            let (sums, precisions) =
                (&mut self.0.col_as_slice_mut(column)[column..], &precision.col_as_slice(column)[column..]);
            sums[0] += T::of(0.5) * (own * own - precisions[0]);
            for ((sum, &precision), &other) in
                sums[1..].iter_mut().zip(&precisions[1..]).zip(&alpha[column + 1..])
            {
                *sum += own * other - precision;
            }
        }
    }

    /// One `column`, from the diagonal down.
    pub fn below(&self, column: usize) -> Vec<f64> {
        self.0.col_as_slice(column)[column..self.0.ncols()].iter().map(|entry| entry.wide()).collect()
    }

    /// The gradient in the covariance of two rows, or in the variance of one.
    pub fn at(&self, a: usize, b: usize) -> f64 {
        self.0[(a.max(b), a.min(b))].wide()
    }
}

#[derive(Debug, Clone)]
pub(crate) struct CovarianceGradient<T: Real> {
    /// In the joint kernel's coefficients of each power of the distance, its variance included.
    pub powers: [f64; Shape::POWERS],
    pub joint: Mat<T>,
    pub level_gaps: Vec<f64>,
    pub product: f64,
    /// In each number's weight and smoothness, and in its z at each row.
    pub axes: Vec<Axis>,
    pub along_axes: Mat<T>,
    pub level_weights: Vec<f64>,
    pub linear: f64,
    pub smooth: f64,
    /// In the logarithm of a factor on each of the background's columns; empty unless asked for.
    pub background: Vec<f64>,
}

impl Covariance {
    pub fn gradient<T: Real>(
        &self,
        runtime: &Runtime,
        (rows, parts): (&Coordinates<T>, Parts<T>),
        sensitivity: &Sensitivity<T>,
    ) -> CovarianceGradient<T> {
        runtime.simd.run(DifferentiateCovariance { covariance: self, rows, parts, weights: &sensitivity.0 })
    }
}

struct DifferentiateCovariance<'a, T: Real> {
    covariance: &'a Covariance,
    rows: &'a Coordinates<T>,
    parts: Parts<T>,
    weights: &'a Mat<T>,
}

impl<T: Real> WithSimd for DifferentiateCovariance<'_, T> {
    type Output = CovarianceGradient<T>;

    #[inline(always)]
    fn with_simd<S: Simd>(mut self, simd: S) -> Self::Output {
        let mut found = CovarianceGradient {
            powers: Default::default(),
            joint: Mat::new(),
            level_gaps: Vec::new(),
            product: 0.0,
            axes: Vec::new(),
            along_axes: Mat::zeros(self.rows.padded_len(), self.covariance.axes.len()),
            level_weights: Vec::new(),
            linear: 0.0,
            smooth: 0.0,
            background: Vec::new(),
        };
        if self.covariance.joint > 0.0 {
            self.joint(simd, &mut found);
        }
        if self.covariance.product > 0.0 {
            self.product(simd, &mut found);
        }
        if self.covariance.linear + self.covariance.smooth > 0.0 {
            self.background(simd, &mut found);
        }
        found
    }
}

/// Where the packs start that cover a column of the lower triangle.
#[inline(always)]
fn below<S: Simd, T: Real>(column: usize, height: usize) -> impl Iterator<Item = usize> {
    let width = Pack::<S, 2, T>::WIDTH;
    (column / width..height / width).map(move |pack| pack * width)
}

/// `lower · right`, or its transpose's product.
fn triangle_times<T: Real>(lower: MatRef<T>, is_transposed: bool, right: MatRef<T>) -> Mat<T> {
    let lower = lower.submatrix(0, 0, right.nrows(), right.nrows());
    let (left, structure) = match is_transposed {
        true => (lower.transpose(), BlockStructure::TriangularUpper),
        false => (lower, BlockStructure::TriangularLower),
    };
    let (mut out, whole) = (Mat::zeros(right.nrows(), right.ncols()), BlockStructure::Rectangular);
    matmul(&mut out, whole, Accum::Replace, left, structure, right, whole, T::of(1.0), Par::Seq);
    out
}

impl<T: Real> DifferentiateCovariance<'_, T> {
    #[inline(always)]
    fn joint<S: Simd>(&mut self, simd: S, found: &mut CovarianceGradient<T>) {
        let (covariance, rows, height) = (self.covariance, self.rows, self.rows.padded_len());
        let zero = Pack::<S, 2, T>::splat(simd, T::default());
        // The squared distances make way for W times the slopes.
        let slopes = &mut self.parts.squared_distances;
        for column in 0..rows.len {
            let (weights, entries) = (self.weights.col_as_slice(column), slopes.col_as_slice_mut(column));
            let mut sums = [zero; Shape::POWERS];
            for row in below::<S, T>(column, height) {
                let (squared, weight) =
                    (Pack::load(simd, &entries[row..]), Pack::load(simd, &weights[row..]));
                let (argument, decay) = covariance.shape.decay(squared);
                let mut term = weight * decay;
                // At a tie a rough kernel's slope is huge, and multiplies nothing but rounding error.
                let apart = (squared * zero.constant(1e12)).min(zero.constant(1.0));
                (covariance.shape.slope(argument, term) * apart * zero.constant(covariance.joint))
                    .store(&mut entries[row..]);
                for sum in &mut sums {
                    (*sum, term) = (*sum + term, term * argument);
                }
            }
            for (total, sum) in found.powers.iter_mut().zip(sums) {
                *total += sum.sum();
            }
        }
        for axis in 0..covariance.level_gaps.len() {
            found.level_gaps.push(sum_where_differing(simd, rows, axis, slopes));
        }
        // Centred against rounding, with a last column of ones.
        let width = rows.joint.width;
        let entry = |row, axis| {
            if axis < width { rows.joint.at(row, axis) - rows.joint.at(0, axis) } else { T::of(1.0) }
        };
        let points = Mat::from_fn(rows.len, width + 1, entry);
        let pulled = triangle_times(slopes.as_ref(), false, points.as_ref())
            + triangle_times(slopes.as_ref(), true, points.as_ref());
        found.joint = Mat::from_fn(rows.len, width, |row, axis| {
            T::of(2.0) * (pulled[(row, width)] * points[(row, axis)] - pulled[(row, axis)])
        });
    }

    #[inline(always)]
    fn product<S: Simd>(&mut self, simd: S, found: &mut CovarianceGradient<T>) {
        let (covariance, rows, height) = (self.covariance, self.rows, self.rows.padded_len());
        let zero = Pack::<S, 2, T>::splat(simd, T::default());
        let weighted = &mut self.parts.product;
        for column in 0..rows.len {
            let (weights, entries, mut sum) =
                (self.weights.col_as_slice(column), weighted.col_as_slice_mut(column), zero);
            for row in below::<S, T>(column, height) {
                let entry = Pack::load(simd, &entries[row..]) * Pack::load(simd, &weights[row..]);
                entry.store(&mut entries[row..]);
                sum = sum + entry;
            }
            found.product += sum.sum();
        }
        for (axis, weight) in covariance.level_weights.iter().enumerate() {
            found
                .level_weights
                .push(-covariance.product / (1.0 - weight) * sum_where_differing(simd, rows, axis, weighted));
        }
        let mut own = [(); 3].map(|()| vec![T::default(); height]);
        for (axis, &Axis { weight, smoothness }) in covariance.axes.iter().enumerate() {
            for (part, values) in own.iter_mut().enumerate() {
                for (run, values) in values.chunks_exact_mut(RUN).enumerate() {
                    values.copy_from_slice(rows.axes.starting_at(run * RUN, 3 * axis + part));
                }
            }
            let (base, slope, rest) =
                (zero.constant(weight), zero.constant(weight * smoothness), zero.constant(1.0 - weight));
            let (rough, steep) = (zero.constant(1.0 - smoothness), zero.constant(1e12));
            let (along, mut by_weight, mut by_smoothness) =
                (found.along_axes.col_as_slice_mut(axis), zero, zero);
            let [z, up, down] = [&own[0][..height], &own[1][..height], &own[2][..height]];
            for column in 0..rows.len {
                let (entries, mut of_column) = (&weighted.col_as_slice(column)[..height], zero);
                let other = [
                    Pack::splat(simd, z[column]),
                    Pack::splat(simd, up[column]),
                    Pack::splat(simd, down[column]),
                ];
                for row in below::<S, T>(column, height) {
                    let decay = (Pack::load(simd, &up[row..]) * other[2])
                        .min(Pack::load(simd, &down[row..]) * other[1]);
                    let (gap, entry) =
                        (other[0] - Pack::load(simd, &z[row..]), Pack::load(simd, &entries[row..]));
                    // The product of the other axes' factors, times W.
                    let others = entry / gap.abs().mul_add(slope, base).mul_add(decay, rest);
                    let decayed = others * decay;
                    by_weight = by_weight + (entry - others);
                    by_smoothness = decayed.mul_add(gap.abs(), by_smoothness);
                    let push = decayed
                        * gap.mul_add(zero.constant(smoothness), (gap * steep).min(rough).max(zero - rough));
                    (Pack::load(simd, &along[row..]) + push).store(&mut along[row..]);
                    of_column = of_column - push;
                }
                along[column] += T::of(of_column.sum());
            }
            for value in along {
                *value *= T::of(covariance.product * weight);
            }
            found.axes.push(Axis {
                weight: covariance.product * by_weight.sum() / weight,
                smoothness: covariance.product * weight * by_smoothness.sum(),
            });
        }
    }

    #[inline(always)]
    fn background<S: Simd>(&mut self, simd: S, found: &mut CovarianceGradient<T>) {
        let (covariance, rows, height) = (self.covariance, self.rows, self.rows.padded_len());
        let zero = Pack::<S, 2, T>::splat(simd, T::default());
        let (norms, mut by_norm) = (rows.background_norms(), vec![T::default(); height]);
        // The inner products make way for the gradient in them.
        let by_inner = &mut self.parts.inner_products;
        for column in 0..rows.len {
            let (weights, entries) = (self.weights.col_as_slice(column), by_inner.col_as_slice_mut(column));
            let (mut linear, mut smooth) = (zero, zero);
            for row in below::<S, T>(column, height) {
                let (inner, weight) = (Pack::load(simd, &entries[row..]), Pack::load(simd, &weights[row..]));
                let term = weight
                    * smooth_part(Pack::load(simd, &norms[row..]), Pack::splat(simd, norms[column]), inner);
                (linear, smooth) = (weight.mul_add(inner, linear), smooth + term);
                (Pack::load(simd, &by_norm[row..]) + term).store(&mut by_norm[row..]);
                weight
                    .mul_add(zero.constant(covariance.linear), term * zero.constant(2.0 * covariance.smooth))
                    .store(&mut entries[row..]);
            }
            found.linear += linear.sum();
            found.smooth += smooth.sum();
            by_norm[column] += T::of(smooth.sum());
        }
        for row in 0..rows.len {
            by_inner[(row, row)] += T::of(-covariance.smooth) * by_norm[row];
        }
        let pulled = triangle_times(by_inner.as_ref(), false, rows.background.as_ref());
        let form =
            |column: usize| 2.0 * (pulled.col(column).transpose() * rows.background.col(column)).wide();
        found.background = (0..pulled.ncols()).map(form).collect();
    }
}

/// The sum of a lower triangle over the pairs of rows whose levels differ.
#[inline(always)]
fn sum_where_differing<S: Simd, T: Real>(simd: S, rows: &Coordinates<T>, axis: usize, lower: &Mat<T>) -> f64 {
    let mut sum = Pack::<S, 2, T>::splat(simd, T::default());
    for column in 0..rows.len {
        let (own, entries) = (Pack::splat(simd, rows.codes.at(column, axis)), lower.col_as_slice(column));
        for row in below::<S, T>(column, rows.padded_len()) {
            let differing = differs(Pack::load(simd, rows.codes.starting_at(row, axis)), own);
            sum = differing.mul_add(Pack::load(simd, &entries[row..]), sum);
        }
    }
    sum.sum()
}
