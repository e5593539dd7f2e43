//! The gradient of a dense block's log-likelihood in the parameters of a [`Covariance`] and in the rows' coordinates.
//!
//! With α = K⁻¹y, the gradient of the log-likelihood in the matrix K is W = ½(ααᵀ - K⁻¹), called the *sensitivity*
//! here. The derivative in any other quantity is the sum of the entries of W ∘ ∂K. The model that predicts has many
//! parameters behind each coordinate, such as warps and rotations. It gets their gradient from the coordinates' by the
//! chain rule, so the work on pairs of rows does not grow with their number.
//!
//! This file differentiates the joint kernel, the product kernel and the background, whose formulas are in
//! `covariance`. Callers differentiate random effects, fields and noise from the same sensitivity.

use faer::linalg::matmul::triangular::{BlockStructure, matmul};
use faer::{Accum, Mat, MatRef, Par};
use pulp::{Simd, WithSimd};

use super::coordinates::{Coordinates, RUN};
use super::covariance::{Covariance, ProductAxis};
use super::covariance_matrix::Parts;
use super::kernel::{KernelShape, differs, squared_exponential};
use crate::support::real::Real;
use crate::support::runtime::Runtime;
use crate::support::simd::{Elementwise, Pack};

/// A gap times this number, once clamped, is a step function that is still exactly zero where two rows are tied.
const STEP_STEEPNESS: f64 = 1e12;

/// The sensitivity W, with its upper triangle folded onto the lower: an entry below the diagonal holds 2Wᵢⱼ. A sum over
/// the lower triangle therefore covers all pairs of rows. All other entries are zero, as are those that pad the columns
/// to whole runs.
pub(crate) struct Sensitivity<T: Real> {
    folded: Mat<T>,
}

impl<T: Real> Sensitivity<T> {
    /// The sensitivity of `len` rows before any response is added.
    pub fn zeros(len: usize) -> Self {
        Self { folded: Mat::zeros(len.next_multiple_of(RUN), len) }
    }

    /// Adds W for one response, from its α and the lower triangle of its `precision` K⁻¹.
    pub fn add(&mut self, alpha: &[f64], precision: &Mat<T>) {
        let alpha: Vec<T> = alpha.iter().map(|&weight| T::of(weight)).collect();
        for (column, &column_alpha) in alpha.iter().enumerate() {
            let sums = &mut self.folded.col_as_slice_mut(column)[column..];
            let precisions = &precision.col_as_slice(column)[column..];
            sums[0] += T::of(0.5) * (column_alpha * column_alpha - precisions[0]);
            for ((sum, &precision), &row_alpha) in
                sums[1..].iter_mut().zip(&precisions[1..]).zip(&alpha[column + 1..])
            {
                *sum += column_alpha * row_alpha - precision;
            }
        }
    }

    /// The folded entries of one `column`, from the diagonal down.
    pub fn below(&self, column: usize) -> Vec<f64> {
        self.folded.col_as_slice(column)[column..self.folded.ncols()]
            .iter()
            .map(|entry| entry.wide())
            .collect()
    }

    /// The log-likelihood's derivative in the covariance of the rows `a` and `b`, or in the variance if they are one
    /// row.
    pub fn at(&self, a: usize, b: usize) -> f64 {
        self.folded[(a.max(b), a.min(b))].wide()
    }
}

/// The derivatives of a log-likelihood. Each field says what its derivatives are taken in, and keeps its empty or zero
/// value if that part of the covariance is absent.
#[derive(Debug, Clone)]
pub(crate) struct CovarianceGradient<T: Real> {
    /// For each power of the distance, the joint kernel's variance times its polynomial's coefficient.
    pub powers: [f64; KernelShape::POWERS],
    /// The joint kernel's coordinates, by row and axis.
    pub joint: Mat<T>,
    /// The joint kernel's squared distance between the levels of each factor.
    pub level_gaps: Vec<f64>,
    /// The product kernel's variance.
    pub product: f64,
    /// The weight and the smoothness of each numeric coordinate of the product kernel.
    pub axes: Vec<ProductAxis>,
    /// The product kernel's coordinates z, by row and axis. The rows are padded to whole runs.
    pub along_axes: Mat<T>,
    /// The product kernel's weight for each factor.
    pub level_weights: Vec<f64>,
    /// The multipliers of the background's linear and squared exponential kernels.
    pub linear: f64,
    pub smooth: f64,
    /// For each of the background's columns, the logarithm of a scale that multiplies the whole column.
    pub background: Vec<f64>,
}

impl Covariance {
    /// The gradient of the log-likelihood that has this `sensitivity`. `parts` must come from [`Self::with_parts`] on
    /// the same `rows`, and its matrices are used up as working space.
    pub fn gradient<T: Real>(
        &self,
        runtime: &Runtime,
        (rows, parts): (&Coordinates<T>, Parts<T>),
        sensitivity: &Sensitivity<T>,
    ) -> CovarianceGradient<T> {
        runtime.simd.run(DifferentiateCovariance {
            covariance: self,
            rows,
            parts,
            sensitivity: &sensitivity.folded,
        })
    }
}

/// The SIMD task behind [`Covariance::gradient`].
struct DifferentiateCovariance<'a, T: Real> {
    covariance: &'a Covariance,
    rows: &'a Coordinates<T>,
    parts: Parts<T>,
    /// The folded matrix of a [`Sensitivity`].
    sensitivity: &'a Mat<T>,
}

impl<T: Real> WithSimd for DifferentiateCovariance<'_, T> {
    type Output = CovarianceGradient<T>;

    #[inline(always)]
    fn with_simd<S: Simd>(mut self, simd: S) -> Self::Output {
        let mut gradient = CovarianceGradient {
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
            self.joint(simd, &mut gradient);
        }
        if self.covariance.product > 0.0 {
            self.product(simd, &mut gradient);
        }
        if self.covariance.linear + self.covariance.smooth > 0.0 {
            self.background(simd, &mut gradient);
        }
        gradient
    }
}

/// The first row of each pack of vectors that covers `column` from the diagonal down. The first pack may start above
/// the diagonal, where the sensitivity is zero.
#[inline(always)]
fn packs_below<S: Simd, T: Real>(column: usize, height: usize) -> impl Iterator<Item = usize> {
    let width = Pack::<S, 2, T>::WIDTH;
    (column / width..height / width).map(move |pack| pack * width)
}

/// Multiplies a triangular matrix by `right`. `structure` says which of its triangles is read, and any padding beyond
/// the rows of `right` is ignored.
fn triangle_times<T: Real>(triangle: MatRef<T>, structure: BlockStructure, right: MatRef<T>) -> Mat<T> {
    let left = triangle.submatrix(0, 0, right.nrows(), right.nrows());
    let mut out = Mat::zeros(right.nrows(), right.ncols());
    let whole = BlockStructure::Rectangular;
    matmul(&mut out, whole, Accum::Replace, left, structure, right, whole, T::of(1.0), Par::Seq);
    out
}

impl<T: Real> DifferentiateCovariance<'_, T> {
    /// Fills in the joint kernel's derivatives: `powers`, `level_gaps` and `joint`.
    #[inline(always)]
    fn joint<S: Simd>(&mut self, simd: S, gradient: &mut CovarianceGradient<T>) {
        let covariance = self.covariance;
        let rows = self.rows;
        let height = rows.padded_len();
        let zero = Pack::<S, 2, T>::splat(simd, T::default());
        // Each squared distance is overwritten by the derivative in it: W times the variance times the kernel's slope.
        let by_distance = &mut self.parts.squared_distances;
        for column in 0..rows.len {
            let sensitivities = self.sensitivity.col_as_slice(column);
            let entries = by_distance.col_as_slice_mut(column);
            let mut sums = [zero; KernelShape::POWERS];
            for row in packs_below::<S, T>(column, height) {
                let squared = Pack::load(simd, &entries[row..]);
                let sensitivity = Pack::load(simd, &sensitivities[row..]);
                let (argument, decay) = covariance.shape.decay(squared);
                let mut term = sensitivity * decay;
                // Between tied rows a rough kernel's slope is huge and would only magnify rounding error, so it is
                // dropped.
                let is_apart = (squared * zero.constant(STEP_STEEPNESS)).min(zero.constant(1.0));
                (covariance.shape.slope(argument, term) * is_apart * zero.constant(covariance.joint))
                    .store(&mut entries[row..]);
                // The sum for the power p gains W·qᵖ·exp(-q).
                for sum in &mut sums {
                    *sum = *sum + term;
                    term = term * argument;
                }
            }
            for (total, sum) in gradient.powers.iter_mut().zip(sums) {
                *total += sum.sum();
            }
        }
        for axis in 0..covariance.level_gaps.len() {
            gradient.level_gaps.push(sum_where_differing(simd, rows, axis, by_distance));
        }
        gradient.joint = gradient_in_joint_coordinates(rows, by_distance.as_ref());
    }

    /// Fills in the product kernel's derivatives: `product`, `level_weights`, `axes` and `along_axes`.
    #[inline(always)]
    fn product<S: Simd>(&mut self, simd: S, gradient: &mut CovarianceGradient<T>) {
        let covariance = self.covariance;
        let rows = self.rows;
        let height = rows.padded_len();
        let zero = Pack::<S, 2, T>::splat(simd, T::default());
        // Each value of the kernel is overwritten by W times that value.
        let weighted = &mut self.parts.product;
        for column in 0..rows.len {
            let sensitivities = self.sensitivity.col_as_slice(column);
            let entries = weighted.col_as_slice_mut(column);
            let mut sum = zero;
            for row in packs_below::<S, T>(column, height) {
                let entry = Pack::load(simd, &entries[row..]) * Pack::load(simd, &sensitivities[row..]);
                entry.store(&mut entries[row..]);
                sum = sum + entry;
            }
            gradient.product += sum.sum();
        }
        // A factor multiplies the kernel by 1 - w where two rows' levels differ, and by one elsewhere.
        for (axis, weight) in covariance.level_weights.iter().enumerate() {
            let differing = sum_where_differing(simd, rows, axis, weighted);
            gradient.level_weights.push(-covariance.product / (1.0 - weight) * differing);
        }
        self.product_axes(simd, gradient);
    }

    /// Fills in `axes` and `along_axes`, once `parts.product` holds W times the kernel.
    ///
    /// A numeric coordinate multiplies the kernel by f = 1 - w + w(1 + c|Δz|)exp(-|Δz|), whose derivatives are
    ///
    /// ```text
    /// ∂f/∂w = (f - 1) / w,   ∂f/∂c = w|Δz|exp(-|Δz|),   ∂f/∂Δz = -w(cΔz + (1 - c) sign Δz)exp(-|Δz|).
    /// ```
    #[inline(always)]
    fn product_axes<S: Simd>(&self, simd: S, gradient: &mut CovarianceGradient<T>) {
        let covariance = self.covariance;
        let rows = self.rows;
        let height = rows.padded_len();
        let zero = Pack::<S, 2, T>::splat(simd, T::default());
        let weighted = &self.parts.product;
        let mut copies = [(); 3].map(|()| vec![T::default(); height]);
        for (axis, &ProductAxis { weight, smoothness }) in covariance.axes.iter().enumerate() {
            // The coordinate's z, eᶻ and e⁻ᶻ are copied out of their runs into plain lists.
            for (part, values) in copies.iter_mut().enumerate() {
                for (run, values) in values.chunks_exact_mut(RUN).enumerate() {
                    values.copy_from_slice(rows.axes.starting_at(run * RUN, 3 * axis + part));
                }
            }
            let [z, exp_z, exp_minus_z] = [&copies[0][..height], &copies[1][..height], &copies[2][..height]];
            let w = zero.constant(weight);
            let wc = zero.constant(weight * smoothness);
            let one_minus_w = zero.constant(1.0 - weight);
            let one_minus_c = zero.constant(1.0 - smoothness);
            let steepness = zero.constant(STEP_STEEPNESS);
            let by_z = gradient.along_axes.col_as_slice_mut(axis);
            let mut by_weight = zero;
            let mut by_smoothness = zero;
            for column in 0..rows.len {
                let entries = &weighted.col_as_slice(column)[..height];
                let column_z = Pack::splat(simd, z[column]);
                let column_exp_z = Pack::splat(simd, exp_z[column]);
                let column_exp_minus_z = Pack::splat(simd, exp_minus_z[column]);
                let mut by_column_z = zero;
                for row in packs_below::<S, T>(column, height) {
                    let decay = (Pack::load(simd, &exp_z[row..]) * column_exp_minus_z)
                        .min(Pack::load(simd, &exp_minus_z[row..]) * column_exp_z);
                    let gap = column_z - Pack::load(simd, &z[row..]);
                    let entry = Pack::load(simd, &entries[row..]);
                    // Dividing by f leaves W times the factors of the other coordinates.
                    let others = entry / gap.abs().mul_add(wc, w).mul_add(decay, one_minus_w);
                    let decayed = others * decay;
                    by_weight = by_weight + (entry - others);
                    by_smoothness = decayed.mul_add(gap.abs(), by_smoothness);
                    // The clamp gives (1 - c) sign Δz.
                    let kink = (gap * steepness).min(one_minus_c).max(zero - one_minus_c);
                    let by_row_z = decayed * gap.mul_add(zero.constant(smoothness), kink);
                    (Pack::load(simd, &by_z[row..]) + by_row_z).store(&mut by_z[row..]);
                    by_column_z = by_column_z - by_row_z;
                }
                by_z[column] += T::of(by_column_z.sum());
            }
            for value in by_z {
                *value *= T::of(covariance.product * weight);
            }
            gradient.axes.push(ProductAxis {
                weight: covariance.product * by_weight.sum() / weight,
                smoothness: covariance.product * weight * by_smoothness.sum(),
            });
        }
    }

    /// Fills in the background's derivatives: `linear`, `smooth` and `background`.
    ///
    /// The background depends on its coordinates only through their inner products, among which are the rows' squared
    /// lengths. If the lower triangle B holds the derivatives in those, then the derivative in the logarithm of the
    /// scale of a column x is 2xᵀBx.
    #[inline(always)]
    fn background<S: Simd>(&mut self, simd: S, gradient: &mut CovarianceGradient<T>) {
        let covariance = self.covariance;
        let rows = self.rows;
        let height = rows.padded_len();
        let zero = Pack::<S, 2, T>::splat(simd, T::default());
        let norms = rows.background_norms();
        // For each row, this list sums W times the squared exponential kernel over the row's pairs.
        let mut smooth_by_row = vec![T::default(); height];
        // Each inner product is overwritten by the derivative in it.
        let by_inner = &mut self.parts.inner_products;
        for column in 0..rows.len {
            let sensitivities = self.sensitivity.col_as_slice(column);
            let entries = by_inner.col_as_slice_mut(column);
            let mut linear = zero;
            let mut smooth = zero;
            for row in packs_below::<S, T>(column, height) {
                let inner = Pack::load(simd, &entries[row..]);
                let sensitivity = Pack::load(simd, &sensitivities[row..]);
                let term = sensitivity
                    * squared_exponential(
                        Pack::load(simd, &norms[row..]),
                        Pack::splat(simd, norms[column]),
                        inner,
                    );
                linear = sensitivity.mul_add(inner, linear);
                smooth = smooth + term;
                (Pack::load(simd, &smooth_by_row[row..]) + term).store(&mut smooth_by_row[row..]);
                sensitivity
                    .mul_add(zero.constant(covariance.linear), term * zero.constant(2.0 * covariance.smooth))
                    .store(&mut entries[row..]);
            }
            gradient.linear += linear.sum();
            gradient.smooth += smooth.sum();
            smooth_by_row[column] += T::of(smooth.sum());
        }
        // A row's squared length is its inner product with itself, so the derivative in it joins the diagonal.
        for row in 0..rows.len {
            by_inner[(row, row)] += T::of(-covariance.smooth) * smooth_by_row[row];
        }
        let products =
            triangle_times(by_inner.as_ref(), BlockStructure::TriangularLower, rows.background.as_ref());
        let form =
            |column: usize| 2.0 * (products.col(column).transpose() * rows.background.col(column)).wide();
        gradient.background = (0..products.ncols()).map(form).collect();
    }
}

/// The derivatives in the joint kernel's coordinates, from the lower triangle of the derivatives Dᵢⱼ in the squared
/// distances. Row i gets 2Σⱼ Dᵢⱼ(xᵢ - xⱼ), which is 2((D·1)ᵢxᵢ - (Dx)ᵢ) for the symmetric matrix D.
#[inline(always)]
fn gradient_in_joint_coordinates<T: Real>(rows: &Coordinates<T>, by_distance: MatRef<T>) -> Mat<T> {
    // The first row is subtracted to limit the rounding error, and a last column of ones yields D·1.
    let width = rows.joint.width;
    let entry = |row, axis| {
        if axis < width { rows.joint.at(row, axis) - rows.joint.at(0, axis) } else { T::of(1.0) }
    };
    let points = Mat::from_fn(rows.len, width + 1, entry);
    let products = triangle_times(by_distance, BlockStructure::TriangularLower, points.as_ref())
        + triangle_times(by_distance.transpose(), BlockStructure::TriangularUpper, points.as_ref());
    Mat::from_fn(rows.len, width, |row, axis| {
        T::of(2.0) * (products[(row, width)] * points[(row, axis)] - products[(row, axis)])
    })
}

/// Sums a lower triangle over the pairs of rows that have different levels of the factor numbered `axis`.
#[inline(always)]
fn sum_where_differing<S: Simd, T: Real>(simd: S, rows: &Coordinates<T>, axis: usize, lower: &Mat<T>) -> f64 {
    let mut sum = Pack::<S, 2, T>::splat(simd, T::default());
    for column in 0..rows.len {
        let column_code = Pack::splat(simd, rows.codes.at(column, axis));
        let entries = lower.col_as_slice(column);
        for row in packs_below::<S, T>(column, rows.padded_len()) {
            let differing = differs(Pack::load(simd, rows.codes.starting_at(row, axis)), column_code);
            sum = differing.mul_add(Pack::load(simd, &entries[row..]), sum);
        }
    }
    sum.sum()
}
