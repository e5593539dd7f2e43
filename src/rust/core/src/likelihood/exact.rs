//! The exact stationary process on a few thousand points at most.

use faer::Mat;
use pulp::{Simd, WithSimd};

use super::coordinates::RUN;
use super::{Conditionals, Coordinates, Correlation, Covariance, LEVEL_GAP};
use crate::data::{Field, Grouping, noise_at};
use crate::geometry::{Points, all_rows};
use crate::support::cholesky::Cholesky;
use crate::support::dense::{Matrix, outer, product};
use crate::support::real::Real;
use crate::support::runtime::{Result, Runtime};
use crate::support::simd::{Elementwise, Pack};
use crate::support::stats::quick_dot;

/// With α = K⁻¹y and Kⱼ the derivative in the variance, each squared relevance, the nugget, each entry of the
/// random effects' covariances and each parameter of the fields: αᵀKⱼα, tr(K⁻¹Kⱼ) and αᵀKⱼK⁻¹Kₖα. The variance's trace is left at zero.
pub(crate) struct Terms {
    pub quadratics: Vec<f64>,
    pub traces: Vec<f64>,
    pub information: Matrix,
}

/// What the likelihood asks of a process on some rows, in either precision.
pub(crate) trait Cell {
    /// K⁻¹ times the `data`.
    fn divide(&self, data: &Points) -> Points;
    /// Of each row given those before it.
    fn conditionals(&self, data: &Points) -> Conditionals;
    /// Of each of these rows, given all the others.
    fn leave_one_out(&self, runtime: &Runtime, rows: &[u32], data: &Points) -> Result<Conditionals>;
    fn terms(&self, runtime: &Runtime, residuals: &[f64]) -> Terms;
}

pub(crate) struct Dense<T: Real = f64> {
    correlation: Correlation,
    covariance: Covariance,
    points: Points,
    pub coordinates: Coordinates<T>,
    pub root: Cholesky<T>,
    /// Each row's, as a multiple of the nugget; empty for ones.
    noise: Vec<f64>,
    groupings: Vec<Grouping>,
}

impl Dense {
    pub fn new(
        runtime: &Runtime,
        correlation: &Correlation,
        points: Points,
        noise: Vec<f64>,
        groupings: Vec<Grouping>,
    ) -> Result<Self> {
        Self::in_precision(runtime, correlation, points, noise, groupings, &[])
    }

    /// Of each of the `targets`, given all the rows.
    pub fn predict(&self, runtime: &Runtime, targets: &Points, data: &Points) -> Result<Conditionals> {
        let white = self.root.solve(data.to_matrix());
        let parts = runtime.map_chunks(targets.len(), 2 * RUN, |range| {
            // Fewer are padded to as many, so that none's rounding depends on the others.
            let rows: Vec<u32> = range.clone().cycle().take(2 * RUN).map(|row| row as u32).collect();
            let own = self.correlation.coordinates(&targets.select(&rows));
            let across = self.root.solve(self.covariance.between(runtime, &self.coordinates, &own));
            let sums = product(white.transpose(), across.as_ref());
            let means = Points::from_fn(range.len(), data.dim(), |target, column| sums[(column, target)]);
            let variance = |target| 1.0 + self.correlation.nugget - across.col(target).squared_norm_l2();
            Conditionals::new((0..range.len()).map(variance).collect(), &means)
        })?;
        Ok(Conditionals::join(parts))
    }
}

impl<T: Real> Dense<T> {
    pub(super) fn in_precision(
        runtime: &Runtime,
        correlation: &Correlation,
        points: Points,
        noise: Vec<f64>,
        groupings: Vec<Grouping>,
        fields: &[Field],
    ) -> Result<Self> {
        let (covariance, coordinates) = correlation.with_effects(&points, &groupings, fields);
        let root = Cholesky::jittered(runtime, || {
            let mut matrix = covariance.among(runtime, &coordinates);
            (0..points.len())
                .for_each(|row| matrix[(row, row)] += T::of(correlation.nugget * noise_at(&noise, row)));
            matrix
        })?;
        Ok(Self { correlation: correlation.clone(), covariance, points, coordinates, root, noise, groupings })
    }

    /// Kⱼ · `weights` and tr(K⁻¹Kⱼ) for each parameter j of the fields, given the lower triangle of the `inverse`.
    fn of_fields(&self, runtime: &Runtime, inverse: &Mat<T>, weights: &[f64]) -> Vec<(Vec<f64>, f64)> {
        let mut all = Vec::new();
        for (kernel, places) in self.covariance.fields.iter().zip(&self.coordinates.fields) {
            let mut found = vec![(vec![0.0; weights.len()], 0.0); kernel.parameter_count()];
            kernel.each_column_of_slopes(runtime, (places, weights.len()), |column, slopes| {
                let below: Vec<f64> =
                    inverse.col_as_slice(column)[column..].iter().map(|own| own.wide()).collect();
                let weight = weights[column];
                for ((push, trace), slopes) in found.iter_mut().zip(slopes) {
                    *trace += 2.0 * quick_dot(slopes, &below) - slopes[0] * below[0];
                    push[column] += quick_dot(&slopes[1..], &weights[column + 1..]);
                    push[column..].iter_mut().zip(*slopes).for_each(|(sum, slope)| *sum += slope * weight);
                }
            });
            all.extend(found);
        }
        all
    }
}

impl<T: Real> Cell for Dense<T> {
    fn divide(&self, data: &Points) -> Points {
        let solved = self.root.solve_transposed(self.root.solve(data.in_precision()));
        Points::from_fn(data.len(), data.dim(), |row, column| solved[(row, column)].wide())
    }

    fn conditionals(&self, data: &Points) -> Conditionals {
        let white = self.root.solve(data.in_precision());
        let means = Points::from_fn(data.len(), data.dim(), |row, column| {
            data.row(row)[column] - self.root.pivot(row) * white[(row, column)].wide()
        });
        Conditionals::new((0..data.len()).map(|row| self.root.pivot(row).powi(2)).collect(), &means)
    }

    fn leave_one_out(&self, runtime: &Runtime, rows: &[u32], data: &Points) -> Result<Conditionals> {
        let precisions = self.root.inverse_diagonal(runtime)?;
        let solved = self.divide(data);
        let variance = |row: u32| precisions[row as usize].recip();
        let means = Points::from_fn(rows.len(), data.dim(), |at, column| {
            let row = rows[at] as usize;
            data.row(row)[column] - solved.row(row)[column] * variance(rows[at])
        });
        Ok(Conditionals::new(rows.iter().copied().map(variance).collect(), &means))
    }

    fn terms(&self, runtime: &Runtime, residuals: &[f64]) -> Terms {
        let (size, dim) = (residuals.len(), self.points.dim());
        let (inverse, weights) = (self.root.inverse(size), self.root.divide(residuals));
        let slopes = self.covariance.slopes(runtime, &self.coordinates);
        let (mut products, mut traces) = runtime.simd.run(DerivativeProducts {
            dense: self,
            slopes: &slopes,
            inverse: &inverse,
            weights: &weights,
        });
        products.truncate(size, dim + 2);
        for row in 0..size {
            products[(row, 0)] = T::of(residuals[row]);
            products[(row, dim + 1)] = T::of(weights[row] * noise_at(&self.noise, row));
            traces[dim + 1] += inverse[(row, row)].wide() * noise_at(&self.noise, row);
        }
        for (grouping, first, second) in Grouping::entries(&self.groupings) {
            let (mut push, mut trace) = (vec![0.0; size], 0.0);
            for group in grouping.members(&all_rows(size)) {
                for (a, b) in group.iter().flat_map(|&a| group.iter().map(move |&b| (a, b))) {
                    let (own, other) = (grouping.design.row(a), grouping.design.row(b));
                    let entry = own[first] * other[second]
                        + if first == second { 0.0 } else { own[second] * other[first] };
                    push[a] += entry * weights[b];
                    trace += entry * inverse[(a.max(b), a.min(b))].wide();
                }
            }
            traces.push(trace);
            products.resize_with(size, traces.len(), |row, _| T::of(push[row]));
        }
        for (push, trace) in self.of_fields(runtime, &inverse, &weights) {
            traces.push(trace);
            products.resize_with(size, traces.len(), |row, _| T::of(push[row]));
        }
        let quadratic = |j: usize| {
            products.col_as_slice(j).iter().zip(&weights).map(|(own, weight)| own.wide() * weight).sum()
        };
        let quadratics = (0..traces.len()).map(quadratic).collect();
        let white = self.root.solve(products);
        let information =
            outer(Mat::from_fn(size, traces.len(), |row, j| white[(row, j)].wide()).transpose());
        Terms { quadratics, information: Matrix::from_fn(traces.len(), |j, k| information[(j, k)]), traces }
    }
}

/// Kⱼ · `weights` and tr(K⁻¹Kⱼ) for each coordinate j, with room for the variance and the nugget.
struct DerivativeProducts<'a, T: Real> {
    dense: &'a Dense<T>,
    /// Below the diagonal, and zero elsewhere.
    slopes: &'a Mat<T>,
    inverse: &'a Mat<T>,
    weights: &'a [f64],
}

impl<T: Real> WithSimd for DerivativeProducts<'_, T> {
    type Output = (Mat<T>, Vec<f64>);

    #[inline(always)]
    fn with_simd<S: Simd>(self, simd: S) -> Self::Output {
        let Dense { points, correlation, coordinates, .. } = self.dense;
        let (size, dim, height, width) =
            (points.len(), points.dim(), coordinates.padded_len(), Pack::<S, 2, T>::WIDTH);
        let values = Mat::from_fn(height, dim, |row, axis| T::of(points.row(row.min(size - 1))[axis]));
        let weights: Vec<T> = self.weights.iter().map(|&weight| T::of(weight)).collect();
        let (mut products, mut traces) = (Mat::zeros(height, dim + 2), vec![0.0; dim + 2]);
        let (mut by_weight, mut by_inverse) = (vec![T::default(); height], vec![T::default(); height]);
        let caps: Vec<f64> = (0..dim)
            .map(|axis| if correlation.factors.contains(&axis) { LEVEL_GAP } else { f64::MAX })
            .collect();
        for column in 0..size {
            let (slopes, first) = (&self.slopes.col_as_slice(column)[..height], column / width * width);
            let inverse = self.inverse.col_as_slice(column);
            for (products, factors) in [(&mut by_weight, &weights[..]), (&mut by_inverse, inverse)] {
                for ((product, &slope), &factor) in
                    products[first..].iter_mut().zip(&slopes[first..]).zip(&factors[first..])
                {
                    *product = slope * factor;
                }
            }
            let weight = Pack::<S, 2, T>::splat(simd, weights[column]);
            for axis in 0..dim {
                let (values, pushes) = (values.col_as_slice(axis), products.col_as_slice_mut(axis + 1));
                let (own, cap) = (Pack::splat(simd, values[column]), weight.constant(caps[axis]));
                let (mut push, mut trace) = (weight.constant(0.0), weight.constant(0.0));
                let given = values[first..].chunks_exact(width).zip(slopes[first..].chunks_exact(width));
                let weighted =
                    by_weight[first..].chunks_exact(width).zip(by_inverse[first..].chunks_exact(width));
                for ((given, weighted), pushes) in
                    given.zip(weighted).zip(pushes[first..].chunks_exact_mut(width))
                {
                    let gap = Pack::load(simd, given.0) - own;
                    let squared = (gap * gap).min(cap);
                    push = squared.mul_add(Pack::load(simd, weighted.0), push);
                    trace = squared.mul_add(Pack::load(simd, weighted.1), trace);
                    (squared * weight)
                        .mul_add(Pack::load(simd, given.1), Pack::load(simd, pushes))
                        .store(pushes);
                }
                pushes[column] += T::of(push.sum());
                traces[axis + 1] += 2.0 * trace.sum();
            }
        }
        (products, traces)
    }
}
