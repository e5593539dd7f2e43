//! The exact stationary process on a few thousand points at most.

use faer::Mat;
use pulp::{Simd, WithSimd};

use super::coordinates::RUN;
use super::{Conditionals, Coordinates, Correlation, Covariance, LEVEL_GAP, Runs};
use crate::data::{Grouping, noise_at};
use crate::geometry::{Points, all_rows};
use crate::support::dense::{Matrix, Root, outer, product};
use crate::support::runtime::{Result, Runtime};
use crate::support::simd::{Elementwise, Pack};
use crate::support::stats::dot;

/// With α = K⁻¹y and Kⱼ the derivative in the variance, each squared relevance, the nugget and each entry of the
/// random effects' covariances: αᵀKⱼα, tr(K⁻¹Kⱼ) and αᵀKⱼK⁻¹Kₖα. The variance's trace is left at zero.
pub(super) struct Terms {
    pub quadratics: Vec<f64>,
    pub traces: Vec<f64>,
    pub information: Matrix,
}

pub(crate) struct Dense {
    correlation: Correlation,
    covariance: Covariance,
    points: Points,
    pub coordinates: Coordinates<f64>,
    pub root: Root,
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
        let (mut covariance, mut coordinates) = (correlation.covariance(), correlation.coordinates(&points));
        covariance.groups = groupings.iter().map(|grouping| grouping.design.dim()).collect();
        coordinates.groups = Runs::of_groups(
            &groupings,
            &Grouping::factors(&groupings, &correlation.groups),
            &all_rows(points.len()),
        );
        let root = Root::mended(runtime, || {
            let mut matrix = covariance.among(runtime, &coordinates);
            (0..points.len())
                .for_each(|row| matrix[(row, row)] += correlation.nugget * noise_at(&noise, row));
            matrix
        })?;
        Ok(Self { correlation: correlation.clone(), covariance, points, coordinates, root, noise, groupings })
    }

    /// Of each row given those before it.
    pub(super) fn conditionals(&self, data: &Points) -> Conditionals {
        let white = self.root.solve(data.to_matrix());
        let means = Points::from_fn(data.len(), data.dim(), |row, column| {
            data.row(row)[column] - self.root.pivot(row) * white[(row, column)]
        });
        Conditionals::new((0..data.len()).map(|row| self.root.pivot(row).powi(2)).collect(), &means)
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

    /// Of each of these rows, given all the others.
    pub fn leave_one_out(&self, runtime: &Runtime, rows: &[u32], data: &Points) -> Result<Conditionals> {
        let precisions = self.root.inverse_diagonal(runtime)?;
        let solved = self.root.solve_transposed(self.root.solve(data.to_matrix()));
        let variance = |row: u32| precisions[row as usize].recip();
        let means = Points::from_fn(rows.len(), data.dim(), |at, column| {
            let row = rows[at] as usize;
            data.row(row)[column] - solved[(row, column)] * variance(rows[at])
        });
        Ok(Conditionals::new(rows.iter().copied().map(variance).collect(), &means))
    }

    pub(super) fn terms(&self, runtime: &Runtime, residuals: &[f64]) -> Terms {
        let (size, dim) = (residuals.len(), self.points.dim());
        let (inverse, weights) = (self.root.inverse(size), self.root.divide(residuals));
        let slopes = self.covariance.slopes(runtime, &self.coordinates);
        let (mut products, mut traces) =
            runtime.simd.run(Products { dense: self, slopes: &slopes, inverse: &inverse, weights: &weights });
        products.truncate(size, dim + 2);
        products.col_as_slice_mut(0).copy_from_slice(residuals);
        for row in 0..size {
            products[(row, dim + 1)] = weights[row] * noise_at(&self.noise, row);
            traces[dim + 1] += inverse[(row, row)] * noise_at(&self.noise, row);
        }
        for (grouping, first, second) in Grouping::entries(&self.groupings) {
            let (mut push, mut trace) = (vec![0.0; size], 0.0);
            for group in grouping.members(&all_rows(size)) {
                for (a, b) in group.iter().flat_map(|&a| group.iter().map(move |&b| (a, b))) {
                    let (own, other) = (grouping.design.row(a), grouping.design.row(b));
                    let entry = own[first] * other[second]
                        + if first == second { 0.0 } else { own[second] * other[first] };
                    push[a] += entry * weights[b];
                    trace += entry * inverse[(a.max(b), a.min(b))];
                }
            }
            traces.push(trace);
            products.resize_with(size, traces.len(), |row, _| push[row]);
        }
        let quadratics = (0..traces.len()).map(|j| dot(products.col_as_slice(j), &weights)).collect();
        let information = outer(self.root.solve(products).transpose());
        Terms { quadratics, information: Matrix::from_fn(traces.len(), |j, k| information[(j, k)]), traces }
    }
}

/// Kⱼ · `weights` and tr(K⁻¹Kⱼ) for each coordinate j, with room for the variance and the nugget.
struct Products<'a> {
    dense: &'a Dense,
    /// Below the diagonal, and zero elsewhere.
    slopes: &'a Mat<f64>,
    inverse: &'a Mat<f64>,
    weights: &'a [f64],
}

impl WithSimd for Products<'_> {
    type Output = (Mat<f64>, Vec<f64>);

    #[inline(always)]
    fn with_simd<S: Simd>(self, simd: S) -> Self::Output {
        let Dense { points, correlation, coordinates, .. } = self.dense;
        let (size, dim, height, width) =
            (points.len(), points.dim(), coordinates.padded_len(), Pack::<S, 2>::WIDTH);
        let values = Mat::from_fn(height, dim, |row, axis| points.row(row.min(size - 1))[axis]);
        let (mut products, mut traces) = (Mat::zeros(height, dim + 2), vec![0.0; dim + 2]);
        let (mut by_weight, mut by_inverse) = (vec![0.0; height], vec![0.0; height]);
        let caps: Vec<f64> = (0..dim)
            .map(|axis| if correlation.factors.contains(&axis) { LEVEL_GAP } else { f64::MAX })
            .collect();
        for column in 0..size {
            let (slopes, first) = (&self.slopes.col_as_slice(column)[..height], column / width * width);
            let inverse = self.inverse.col_as_slice(column);
            for row in first..size {
                (by_weight[row], by_inverse[row]) =
                    (slopes[row] * self.weights[row], slopes[row] * inverse[row]);
            }
            let weight = Pack::<S, 2>::splat(simd, self.weights[column]);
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
                pushes[column] += push.sum();
                traces[axis + 1] += 2.0 * trace.sum();
            }
        }
        (products, traces)
    }
}
