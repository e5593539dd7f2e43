//! The covariance between rows, as dense matrices: a joint kernel, a product kernel, a background, groups and fields.
//!
//! The product kernel is ∏ⱼ (1 - wⱼ + wⱼkⱼ), with kⱼ = (1 + cⱼ|Δz|)exp(-|Δz|) for a number, and one for equal
//! levels of a factor. It needs no exponential for a pair, since exp(-|a - b|) = min(eᵃe⁻ᵇ, e⁻ᵃeᵇ).

use std::ops::Range;

use faer::linalg::matmul::matmul;
use faer::{Accum, Mat, MatRef, Par};
use pulp::{Simd, WithSimd};

use super::coordinates::{Coordinates, RUN, Runs};
use super::field::{FieldKernel, Window};
use super::kernel::Shape;
use crate::support::dense::product;
use crate::support::real::Real;
use crate::support::runtime::{Result, Runtime};
use crate::support::simd::{Elementwise, Pack};

/// A prior this wide leaves the linear mean's coefficients free, yet finite where classes are separable.
pub(crate) const COEFFICIENT_VARIANCE: f64 = 1e4;

/// Single precision serves where the noise is at least this share of the process's variance.
pub(crate) const SINGLE_PRECISION_NOISE: f64 = 1e-4;

/// Columns of a tile, whose sums stay in registers.
const COLUMNS: usize = 4;
/// A panel of so many rows stays in the cache.
const CACHED_ROWS: usize = 12 * RUN;

#[derive(Debug, Clone, Copy)]
pub(crate) struct Axis {
    pub weight: f64,
    /// From zero, for a function as rough as a random walk, to one, for one with a slope.
    pub smoothness: f64,
}

/// A part of variance zero is left out.
#[derive(Debug, Clone, Default)]
pub(crate) struct Covariance {
    pub joint: f64,
    pub shape: Shape,
    /// The joint kernel's squared distance between two levels of each factor.
    pub level_gaps: Vec<f64>,
    pub product: f64,
    pub axes: Vec<Axis>,
    pub level_weights: Vec<f64>,
    /// The variances of the background's inner product, and of its exp(-distance²).
    pub linear: f64,
    pub smooth: f64,
    /// The number of loadings of each random effect.
    pub groups: Vec<usize>,
    pub fields: Vec<FieldKernel>,
}

/// What the gradient needs of a matrix's making.
pub(crate) struct Parts<T: Real> {
    pub(super) squared_distances: Mat<T>,
    pub(super) product: Mat<T>,
    pub(super) inner_products: Mat<T>,
}

impl Covariance {
    /// Whether there is no process, whatever the random effects.
    pub fn is_zero(&self) -> bool {
        self.size() == 0.0
    }

    /// About the variance of a row, without the random effects.
    pub fn size(&self) -> f64 {
        let of_fields: f64 = self.fields.iter().map(FieldKernel::variance).sum();
        self.joint + self.product + self.linear + self.smooth + of_fields
    }

    /// That of the field in this `place`.
    pub fn field_alone(&self, place: usize) -> Self {
        let of = |(at, own): (usize, &FieldKernel)| if at == place { own.clone() } else { own.left_out() };
        Self { fields: self.fields.iter().enumerate().map(of).collect(), ..Self::default() }
    }

    /// The variance of the product kernel's constant term. Each of its factors is (1 - weight) + weight · correlation.
    pub fn constant(&self) -> f64 {
        let weights = self.axes.iter().map(|axis| &axis.weight).chain(&self.level_weights);
        self.product * weights.map(|weight| 1.0 - weight).product::<f64>()
    }

    /// Each row's own variance.
    pub fn variances<T: Real>(&self, rows: &Coordinates<T>) -> Vec<f64> {
        let norms = rows.background_norms();
        let of_groups = |row: usize| {
            let mut axes = 0..;
            let loadings = |&count: &usize| axes.by_ref().take(1 + count).skip(1).collect::<Vec<usize>>();
            self.groups
                .iter()
                .flat_map(loadings)
                .map(|axis| rows.groups.at(row, axis).wide().powi(2))
                .sum::<f64>()
        };
        let of_fields = |row: usize| {
            let each = self.fields.iter().zip(&rows.fields);
            each.map(|(own, places)| own.variance() * f64::from(own.path(places, row) > 0.0)).sum::<f64>()
        };
        let common = self.joint + self.product + self.smooth;
        (0..rows.len)
            .map(|row| common + self.linear * norms[row].wide() + of_groups(row) + of_fields(row))
            .collect()
    }

    /// Between some `rows` and some `columns`, both of which start a run, in padded columns.
    /// The `norms` are those of each side's background.
    pub(super) fn panel<T: Real>(
        &self,
        runtime: &Runtime,
        (rows, span): (&Coordinates<T>, Range<usize>),
        (columns, range): (&Coordinates<T>, Range<usize>),
        norms: &[Vec<T>; 2],
    ) -> Mat<T> {
        let mut matrix = Mat::zeros(span.len().next_multiple_of(RUN), range.len().next_multiple_of(RUN));
        let panel = Panel { covariance: self, rows, span, columns, range: range.clone(), is_lower: false };
        panel.fill(runtime, norms, &mut matrix, None);
        matrix.truncate(matrix.nrows(), range.len());
        matrix
    }

    pub fn between<T: Real>(
        &self,
        runtime: &Runtime,
        rows: &Coordinates<T>,
        columns: &Coordinates<T>,
    ) -> Mat<T> {
        let norms = [rows.background_norms(), columns.background_norms()];
        let mut matrix = self.panel(runtime, (rows, 0..rows.len), (columns, 0..columns.len), &norms);
        matrix.truncate(rows.len, columns.len);
        matrix
    }

    /// The lower triangle among the `rows`.
    pub fn among<T: Real>(&self, runtime: &Runtime, rows: &Coordinates<T>) -> Mat<T> {
        self.lower(runtime, rows, None)
    }

    pub fn with_parts<T: Real>(&self, runtime: &Runtime, rows: &Coordinates<T>) -> (Mat<T>, Parts<T>) {
        let room = |variance: f64| {
            let size = if variance > 0.0 { rows.padded_len() } else { 0 };
            Mat::zeros(size, size)
        };
        let mut parts = Parts {
            squared_distances: room(self.joint),
            product: room(self.product),
            inner_products: room(self.linear + self.smooth),
        };
        (self.lower(runtime, rows, Some(&mut parts)), parts)
    }

    fn lower<T: Real>(
        &self,
        runtime: &Runtime,
        rows: &Coordinates<T>,
        parts: Option<&mut Parts<T>>,
    ) -> Mat<T> {
        let mut matrix = Mat::zeros(rows.padded_len(), rows.padded_len());
        let norms = rows.background_norms();
        Panel::lower(self, rows).fill(runtime, &[norms.clone(), norms], &mut matrix, parts);
        matrix.truncate(rows.len, rows.len);
        matrix
    }

    /// The joint kernel's slopes in the squared distance, below the diagonal of padded columns.
    pub(super) fn slopes<T: Real>(&self, runtime: &Runtime, rows: &Coordinates<T>) -> Mat<T> {
        runtime.simd.run(Slopes(Panel::lower(self, rows)))
    }

    /// The covariances of the `rows` with the `columns`, times the `weights`, without ever holding them all.
    pub fn times(
        &self,
        runtime: &Runtime,
        rows: &Coordinates<f64>,
        columns: &Coordinates<f64>,
        weights: MatRef<f64>,
    ) -> Result<Mat<f64>> {
        let norms = [columns.background_norms(), rows.background_norms()];
        let parts = runtime.map_chunks(rows.len, RUN, |range| {
            let mut sums = Mat::<f64>::zeros(range.len(), weights.ncols());
            for first in (0..columns.len).step_by(CACHED_ROWS) {
                let count = CACHED_ROWS.min(columns.len - first);
                let panel =
                    self.panel(runtime, (columns, first..first + count), (rows, range.clone()), &norms);
                sums += product(panel.subrows(0, count).transpose(), weights.subrows(first, count));
            }
            sums
        })?;
        Ok(Mat::from_fn(rows.len, weights.ncols(), |row, side| parts[row / RUN][(row % RUN, side)]))
    }
}

struct Slopes<'a, T: Real>(Panel<'a, T>);

impl<T: Real> WithSimd for Slopes<'_, T> {
    type Output = Mat<T>;

    #[inline(always)]
    fn with_simd<S: Simd>(self, simd: S) -> Mat<T> {
        let Panel { covariance, rows, .. } = self.0;
        let (height, width) = (rows.padded_len(), Pack::<S, 2, T>::WIDTH);
        let mut slopes = Mat::zeros(height, height);
        for column in (0..rows.len).step_by(COLUMNS) {
            for row in (column / width * width..height).step_by(width) {
                for (c, squared) in self.0.squared_distances(simd, row, column).into_iter().enumerate() {
                    let (argument, decay) = covariance.shape.decay(squared);
                    covariance
                        .shape
                        .slope(argument, decay)
                        .store(&mut slopes.col_as_slice_mut(column + c)[row..]);
                }
            }
        }
        for column in 0..rows.len {
            let entries = slopes.col_as_slice_mut(column);
            entries[column / RUN * RUN..=column].fill(T::default());
            entries[rows.len..].fill(T::default());
        }
        slopes
    }
}

struct Panel<'a, T: Real> {
    covariance: &'a Covariance,
    rows: &'a Coordinates<T>,
    span: Range<usize>,
    columns: &'a Coordinates<T>,
    range: Range<usize>,
    is_lower: bool,
}

struct Fill<'a, T: Real> {
    panel: &'a Panel<'a, T>,
    norms: &'a [Vec<T>; 2],
    matrix: &'a mut Mat<T>,
    parts: Option<&'a mut Parts<T>>,
}

type Tile<S, T> = [Pack<S, 2, T>; COLUMNS];

impl<T: Real> WithSimd for Fill<'_, T> {
    type Output = ();

    #[inline(always)]
    fn with_simd<S: Simd>(self, simd: S) {
        let Self { panel, norms, matrix, mut parts } = self;
        let Panel { covariance, span: Range { start: first, end }, ref range, is_lower, .. } = *panel;
        let has_background = covariance.linear + covariance.smooth > 0.0;
        if has_background {
            panel.inner_products(matrix);
        }
        let zero = Pack::<S, 2, T>::splat(simd, T::default());
        for run in range.clone().step_by(RUN) {
            for row in (if is_lower { run } else { first }..end.next_multiple_of(RUN))
                .step_by(Pack::<S, 2, T>::WIDTH)
            {
                for column in (run..range.end.min(run + RUN)).step_by(COLUMNS) {
                    let (top, left) = (row - first, column - range.start);
                    let mut tile = [zero; COLUMNS];
                    if has_background {
                        let own = Pack::load(simd, &norms[0][row..]);
                        for (c, sum) in tile.iter_mut().enumerate() {
                            let inner = Pack::load(simd, &matrix.col_as_slice(left + c)[top..]);
                            let smooth = smooth_part(own, Pack::splat(simd, norms[1][column + c]), inner);
                            *sum = inner.mul_add(
                                zero.constant(covariance.linear),
                                smooth * zero.constant(covariance.smooth),
                            );
                            if let Some(parts) = &mut parts {
                                inner.store(&mut parts.inner_products.col_as_slice_mut(left + c)[top..]);
                            }
                        }
                    }
                    if covariance.joint > 0.0 {
                        for (c, squared) in panel.squared_distances(simd, row, column).into_iter().enumerate()
                        {
                            tile[c] = covariance
                                .shape
                                .value(squared)
                                .mul_add(zero.constant(covariance.joint), tile[c]);
                            if let Some(parts) = &mut parts {
                                squared.store(&mut parts.squared_distances.col_as_slice_mut(left + c)[top..]);
                            }
                        }
                    }
                    if covariance.product > 0.0 {
                        for (c, product) in panel.products(simd, row, column).into_iter().enumerate() {
                            tile[c] = product.mul_add(zero.constant(covariance.product), tile[c]);
                            if let Some(parts) = &mut parts {
                                product.store(&mut parts.product.col_as_slice_mut(left + c)[top..]);
                            }
                        }
                    }
                    panel.add_groups(simd, row, column, &mut tile);
                    for (c, sum) in tile.into_iter().enumerate() {
                        sum.store(&mut matrix.col_as_slice_mut(left + c)[top..]);
                    }
                }
            }
        }
    }
}

/// exp(-distance²), from two squared lengths and the inner product.
#[inline(always)]
pub(super) fn smooth_part<S: Simd, T: Real>(
    own: Pack<S, 2, T>,
    other: Pack<S, 2, T>,
    inner: Pack<S, 2, T>,
) -> Pack<S, 2, T> {
    let squared = inner.mul_add(inner.constant(-2.0), own + other);
    squared.max(inner.constant(0.0)).min(inner.constant(Shape::farthest::<T>())).exp_negative()
}

/// One where two whole numbers differ, and zero where they agree.
#[inline(always)]
pub(super) fn differs<S: Simd, T: Real>(a: Pack<S, 2, T>, b: Pack<S, 2, T>) -> Pack<S, 2, T> {
    (a - b).abs().min(a.constant(1.0))
}

/// Each axis of some rows' run, with the same axis of some columns' run.
#[inline(always)]
fn axes_of<'a, T: Real>(
    (rows, row): (&'a Runs<T>, usize),
    (columns, column): (&'a Runs<T>, usize),
    count: usize,
) -> impl Iterator<Item = (&'a [T], &'a [T])> {
    rows.run(row).chunks_exact(count * RUN).zip(columns.run(column).chunks_exact(count * RUN))
}

impl<'a, T: Real> Panel<'a, T> {
    fn lower(covariance: &'a Covariance, rows: &'a Coordinates<T>) -> Self {
        Self { covariance, rows, span: 0..rows.len, columns: rows, range: 0..rows.len, is_lower: true }
    }

    fn fill(
        &self,
        runtime: &Runtime,
        norms: &[Vec<T>; 2],
        matrix: &mut Mat<T>,
        parts: Option<&mut Parts<T>>,
    ) {
        runtime.simd.run(Fill { panel: self, norms, matrix, parts });
        for (at, field) in self.covariance.fields.iter().enumerate() {
            let window = Window {
                places: [&self.rows.fields[at], &self.columns.fields[at]],
                first: [self.span.start, self.range.start],
                lengths: [self.span.len(), self.range.len()],
                is_lower: self.is_lower,
            };
            field.add_to(runtime, window, matrix);
        }
    }

    fn inner_products(&self, matrix: &mut Mat<T>) {
        let (rows, columns) = (&self.rows.background, &self.columns.background);
        let step = if self.is_lower { 2 * RUN } else { self.range.len().max(1) };
        for start in self.range.clone().step_by(step) {
            let (top, count) =
                (if self.is_lower { start } else { self.span.start }, step.min(self.range.end - start));
            let height = self.span.end - top;
            let out =
                matrix.as_mut().submatrix_mut(top - self.span.start, start - self.range.start, height, count);
            let right = columns.subrows(start, count).transpose();
            matmul(out, Accum::Replace, rows.subrows(top, height), right, T::of(1.0), Par::Seq);
        }
    }

    #[inline(always)]
    fn squared_distances<S: Simd>(&self, simd: S, row: usize, column: usize) -> Tile<S, T> {
        let (i, j) =
            (row % RUN / Pack::<S, 2, T>::WIDTH * Pack::<S, 2, T>::WIDTH, column % RUN / COLUMNS * COLUMNS);
        let mut sums = [Pack::splat(simd, T::default()); COLUMNS];
        for (own, others) in axes_of((&self.rows.joint, row), (&self.columns.joint, column), 1) {
            let own = Pack::load(simd, &own[i..]);
            for (c, sum) in sums.iter_mut().enumerate() {
                let gap = own - Pack::splat(simd, others[j + c]);
                *sum = gap.mul_add(gap, *sum);
            }
        }
        let codes = axes_of((&self.rows.codes, row), (&self.columns.codes, column), 1);
        for ((own, others), &gap) in codes.zip(&self.covariance.level_gaps) {
            let own = Pack::load(simd, &own[i..]);
            for (c, sum) in sums.iter_mut().enumerate() {
                *sum = differs(own, Pack::splat(simd, others[j + c])).mul_add(own.constant(gap), *sum);
            }
        }
        sums
    }

    #[inline(always)]
    fn products<S: Simd>(&self, simd: S, row: usize, column: usize) -> Tile<S, T> {
        let (i, j) =
            (row % RUN / Pack::<S, 2, T>::WIDTH * Pack::<S, 2, T>::WIDTH, column % RUN / COLUMNS * COLUMNS);
        let one = Pack::splat(simd, T::of(1.0));
        let mut products = [one; COLUMNS];
        let numbers = axes_of((&self.rows.axes, row), (&self.columns.axes, column), 3);
        for ((own, others), &Axis { weight, smoothness }) in numbers.zip(&self.covariance.axes) {
            let (base, slope, rest) =
                (one.constant(weight), one.constant(weight * smoothness), one.constant(1.0 - weight));
            let (z, up) = (Pack::load(simd, &own[i..]), Pack::load(simd, &own[RUN + i..]));
            let down = Pack::load(simd, &own[2 * RUN + i..]);
            for (c, product) in products.iter_mut().enumerate() {
                let decay = (up * Pack::splat(simd, others[2 * RUN + j + c]))
                    .min(down * Pack::splat(simd, others[RUN + j + c]));
                let gap = (z - Pack::splat(simd, others[j + c])).abs();
                *product = *product * gap.mul_add(slope, base).mul_add(decay, rest);
            }
        }
        let codes = axes_of((&self.rows.codes, row), (&self.columns.codes, column), 1);
        for ((own, others), &weight) in codes.zip(&self.covariance.level_weights) {
            let own = Pack::load(simd, &own[i..]);
            for (c, product) in products.iter_mut().enumerate() {
                *product = *product
                    * differs(own, Pack::splat(simd, others[j + c])).mul_add(one.constant(-weight), one);
            }
        }
        // Smaller values would make the factorisation's products subnormal, and slow.
        let least = one.constant((-Shape::farthest::<T>()).exp());
        for product in &mut products {
            *product = product.max(least);
        }
        products
    }

    #[inline(always)]
    fn add_groups<S: Simd>(&self, simd: S, row: usize, column: usize, tile: &mut Tile<S, T>) {
        let (rows, columns, mut axis) = (&self.rows.groups, &self.columns.groups, 0);
        for &count in &self.covariance.groups {
            let own = Pack::load(simd, rows.starting_at(row, axis));
            for (c, sum) in tile.iter_mut().enumerate() {
                let same = own.constant(1.0) - differs(own, Pack::splat(simd, columns.at(column + c, axis)));
                for loading in axis + 1..axis + 1 + count {
                    let other = Pack::splat(simd, columns.at(column + c, loading));
                    *sum = (Pack::load(simd, rows.starting_at(row, loading)) * other).mul_add(same, *sum);
                }
            }
            axis += 1 + count;
        }
    }
}
