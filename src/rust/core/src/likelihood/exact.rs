//! The exact stationary process on at most a few thousand rows, by one dense Cholesky factorisation K = LLᵀ.
//!
//! K is on the correlation scale: the process has unit variance, and the nugget, the random effects and the fields (the
//! `gp()` terms) are shares of that. The factor gives each row's distribution given the earlier rows or given all the
//! others, predictions at new points, and the terms of the likelihood's derivatives. `dense_blocks` sums those results
//! over *cells*, which are sets of rows that it treats as independent of each other.

use faer::Mat;
use pulp::{Simd, WithSimd};

use super::coordinates::RUN;
use super::{Conditionals, Coordinates, Correlation, Covariance, LEVEL_GAP};
use crate::data::{Field, Grouping, noise_at};
use crate::geometry::{Points, all_rows};
use crate::support::cholesky::Cholesky;
use crate::support::dense::{SymmetricMatrix, outer, product};
use crate::support::real::Real;
use crate::support::runtime::{Result, Runtime};
use crate::support::simd::{Elementwise, Pack};
use crate::support::stats::quick_dot;

/// [`Dense::predict`] takes this many targets at a time.
const TARGETS_PER_TASK: usize = 2 * RUN;

/// The terms from which the likelihood's gradient and average information follow, with α = K⁻¹ times the residuals.
///
/// Kⱼ is the derivative of K in parameter j. The parameters are the variance, each squared relevance, the nugget, each
/// entry of the random effects' covariances, and each parameter of the fields. For the variance, Kⱼ is K itself.
pub(crate) struct DerivativeTerms {
    /// αᵀKⱼα for each parameter.
    pub quadratics: Vec<f64>,
    /// tr(K⁻¹Kⱼ) for each parameter, except that the variance's is left at zero.
    pub traces: Vec<f64>,
    /// αᵀKⱼK⁻¹Kₖα for each pair of parameters.
    pub information: SymmetricMatrix,
}

/// What one parameter j contributes to the [`DerivativeTerms`].
#[derive(Clone)]
struct ParameterTerms {
    /// The vector Kⱼα.
    product: Vec<f64>,
    /// tr(K⁻¹Kⱼ).
    trace: f64,
}

impl ParameterTerms {
    fn zeros(rows: usize) -> Self {
        Self { product: vec![0.0; rows], trace: 0.0 }
    }
}

/// The results of a factorised process on some rows. The trait hides the precision of [`Dense`], so that each cell can
/// have its own.
pub(crate) trait Cell {
    /// K⁻¹ times each column of `data`.
    fn divide(&self, data: &Points) -> Points;
    /// The distribution of each row of `data` given the rows before it.
    fn conditionals(&self, data: &Points) -> Conditionals;
    /// The distribution of each of `rows` of `data` given all the other rows.
    fn leave_one_out(&self, runtime: &Runtime, rows: &[u32], data: &Points) -> Result<Conditionals>;
    /// The terms of the derivatives, at `residuals` that are the response less its mean.
    fn derivative_terms(&self, runtime: &Runtime, residuals: &[f64]) -> DerivativeTerms;
}

/// A process on some rows, with its correlation matrix factorised in the precision `T`.
pub(crate) struct Dense<T: Real = f64> {
    correlation: Correlation,
    covariance: Covariance,
    points: Points,
    pub coordinates: Coordinates<T>,
    /// The Cholesky factor of K, which includes the noise.
    pub root: Cholesky<T>,
    /// Each row's noise variance, as a multiple of the nugget. An empty list stands for ones.
    noise: Vec<f64>,
    groupings: Vec<Grouping>,
}

impl Dense {
    /// Factorises a process without fields, in double precision.
    pub fn new(
        runtime: &Runtime,
        correlation: &Correlation,
        points: Points,
        noise: Vec<f64>,
        groupings: Vec<Grouping>,
    ) -> Result<Self> {
        Self::in_precision(runtime, correlation, points, noise, groupings, &[])
    }

    /// The distribution of a new observation at each of the `targets`, given each column of `data` at all the rows.
    ///
    /// For a target whose correlations with the rows are k, the mean is (L⁻¹k)ᵀL⁻¹y and the variance is
    /// 1 + nugget - |L⁻¹k|².
    pub fn predict(&self, runtime: &Runtime, targets: &Points, data: &Points) -> Result<Conditionals> {
        let whitened = self.root.solve(data.to_matrix());
        let parts = runtime.map_chunks(targets.len(), TARGETS_PER_TASK, |range| {
            // A short task repeats its targets up to the full number, so that a target's rounding error does not depend
            // on how many others are predicted with it.
            let rows: Vec<u32> = range.clone().cycle().take(TARGETS_PER_TASK).map(|row| row as u32).collect();
            let coordinates = self.correlation.coordinates(&targets.select(&rows));
            let across = self.root.solve(self.covariance.between(runtime, &self.coordinates, &coordinates));
            let sums = product(whitened.transpose(), across.as_ref());
            let means = Points::from_fn(range.len(), data.dim(), |target, column| sums[(column, target)]);
            let variance = |target| 1.0 + self.correlation.nugget - across.col(target).squared_norm_l2();
            Conditionals::new((0..range.len()).map(variance).collect(), &means)
        })?;
        Ok(Conditionals::join(parts))
    }
}

impl<T: Real> Dense<T> {
    /// Builds and factorises K in the precision `T`. The diagonal is raised if rounding spoils the factorisation.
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

    /// The terms for each entry of the random effects' covariances. `inverse` is the lower triangle of K⁻¹.
    ///
    /// Two rows of one group with the designs u and v covary by uᵀΣv. The derivative in an entry Σₛₜ off the diagonal
    /// is uₛvₜ + uₜvₛ, and that in Σₛₛ is uₛvₛ.
    fn terms_of_groups(&self, inverse: &Mat<T>, alpha: &[f64]) -> Vec<ParameterTerms> {
        let mut all = Vec::new();
        for (grouping, s, t) in Grouping::entries(&self.groupings) {
            let mut terms = ParameterTerms::zeros(alpha.len());
            for group in grouping.members(&all_rows(alpha.len())) {
                for (a, b) in group.iter().flat_map(|&a| group.iter().map(move |&b| (a, b))) {
                    let (u, v) = (grouping.design.row(a), grouping.design.row(b));
                    let entry = u[s] * v[t] + if s == t { 0.0 } else { u[t] * v[s] };
                    terms.product[a] += entry * alpha[b];
                    terms.trace += entry * inverse[(a.max(b), a.min(b))].wide();
                }
            }
            all.push(terms);
        }
        all
    }

    /// The terms for each parameter of the fields. `inverse` is the lower triangle of K⁻¹.
    fn terms_of_fields(&self, runtime: &Runtime, inverse: &Mat<T>, alpha: &[f64]) -> Vec<ParameterTerms> {
        let mut all = Vec::new();
        for (kernel, places) in self.covariance.fields.iter().zip(&self.coordinates.fields) {
            let mut of_field = vec![ParameterTerms::zeros(alpha.len()); kernel.parameter_count()];
            kernel.each_column_of_slopes(runtime, (places, alpha.len()), |column, slopes| {
                let inverse_below: Vec<f64> =
                    inverse.col_as_slice(column)[column..].iter().map(|entry| entry.wide()).collect();
                let column_alpha = alpha[column];
                // Each entry below the diagonal also stands for its mirror image above it.
                for (ParameterTerms { product, trace }, slopes) in of_field.iter_mut().zip(slopes) {
                    *trace += 2.0 * quick_dot(slopes, &inverse_below) - slopes[0] * inverse_below[0];
                    product[column] += quick_dot(&slopes[1..], &alpha[column + 1..]);
                    product[column..]
                        .iter_mut()
                        .zip(*slopes)
                        .for_each(|(sum, slope)| *sum += slope * column_alpha);
                }
            });
            all.extend(of_field);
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
        let whitened = self.root.solve(data.in_precision());
        // A row's prediction error is its conditional standard deviation Lᵢᵢ times its entry of L⁻¹y.
        let means = Points::from_fn(data.len(), data.dim(), |row, column| {
            data.row(row)[column] - self.root.pivot(row) * whitened[(row, column)].wide()
        });
        Conditionals::new((0..data.len()).map(|row| self.root.pivot(row).powi(2)).collect(), &means)
    }

    fn leave_one_out(&self, runtime: &Runtime, rows: &[u32], data: &Points) -> Result<Conditionals> {
        // Given all the other rows, row i has the variance 1 / (K⁻¹)ᵢᵢ, and its error is (K⁻¹y)ᵢ times that variance.
        let precisions = self.root.inverse_diagonal(runtime)?;
        let solved = self.divide(data);
        let variance = |row: u32| precisions[row as usize].recip();
        let means = Points::from_fn(rows.len(), data.dim(), |at, column| {
            let row = rows[at] as usize;
            data.row(row)[column] - solved.row(row)[column] * variance(rows[at])
        });
        Ok(Conditionals::new(rows.iter().copied().map(variance).collect(), &means))
    }

    fn derivative_terms(&self, runtime: &Runtime, residuals: &[f64]) -> DerivativeTerms {
        let size = residuals.len();
        let nugget_index = self.points.dim() + 1;
        let inverse = self.root.inverse(size);
        let alpha = self.root.divide(residuals);
        let slopes = self.covariance.slopes(runtime, &self.coordinates);

        // Column j of `products` is Kⱼα. The relevances' columns are filled first.
        let (mut products, mut traces) = runtime.simd.run(DerivativeProducts {
            dense: self,
            slopes: &slopes,
            inverse: &inverse,
            alpha: &alpha,
        });
        products.truncate(size, nugget_index + 1);
        // The variance's column is Kα, which is the residuals. The nugget's Kⱼ is diagonal.
        for row in 0..size {
            products[(row, 0)] = T::of(residuals[row]);
            products[(row, nugget_index)] = T::of(alpha[row] * noise_at(&self.noise, row));
            traces[nugget_index] += inverse[(row, row)].wide() * noise_at(&self.noise, row);
        }
        let of_groups = self.terms_of_groups(&inverse, &alpha);
        let of_fields = self.terms_of_fields(runtime, &inverse, &alpha);
        for ParameterTerms { product, trace } in of_groups.into_iter().chain(of_fields) {
            traces.push(trace);
            products.resize_with(size, traces.len(), |row, _| T::of(product[row]));
        }

        let parameters = traces.len();
        let quadratic = |j: usize| {
            products.col_as_slice(j).iter().zip(&alpha).map(|(entry, alpha)| entry.wide() * alpha).sum()
        };
        let quadratics = (0..parameters).map(quadratic).collect();
        let whitened = self.root.solve(products);
        let information =
            outer(Mat::from_fn(size, parameters, |row, j| whitened[(row, j)].wide()).transpose());
        DerivativeTerms {
            quadratics,
            traces,
            information: SymmetricMatrix::from_fn(parameters, |j, k| information[(j, k)]),
        }
    }
}

/// The SIMD task that computes Kⱼα and tr(K⁻¹Kⱼ) for each squared relevance j.
///
/// An entry of Kⱼ is the kernel's slope times the two rows' squared difference in coordinate j. The results are a
/// padded matrix with a column for each product, and a list of the traces. Both keep their first and last place free,
/// for the variance and the nugget.
struct DerivativeProducts<'a, T: Real> {
    dense: &'a Dense<T>,
    /// The kernel's slopes in the squared distance below the diagonal, and zeros elsewhere.
    slopes: &'a Mat<T>,
    /// The lower triangle of K⁻¹.
    inverse: &'a Mat<T>,
    alpha: &'a [f64],
}

impl<T: Real> WithSimd for DerivativeProducts<'_, T> {
    type Output = (Mat<T>, Vec<f64>);

    #[inline(always)]
    fn with_simd<S: Simd>(self, simd: S) -> Self::Output {
        let Dense { points, correlation, coordinates, .. } = self.dense;
        let size = points.len();
        let dim = points.dim();
        let height = coordinates.padded_len();
        let width = Pack::<S, 2, T>::WIDTH;
        // The padding repeats the last row. Its slopes are zero, so it adds nothing.
        let values = Mat::from_fn(height, dim, |row, axis| T::of(points.row(row.min(size - 1))[axis]));
        let alpha: Vec<T> = self.alpha.iter().map(|&entry| T::of(entry)).collect();
        let mut products = Mat::zeros(height, dim + 2);
        let mut traces = vec![0.0; dim + 2];
        let mut slopes_by_alpha = vec![T::default(); height];
        let mut slopes_by_inverse = vec![T::default(); height];
        // A factor's squared differences are capped, so that all its levels are equally far apart.
        let caps: Vec<f64> = (0..dim)
            .map(|axis| if correlation.factors.contains(&axis) { LEVEL_GAP } else { f64::MAX })
            .collect();
        for column in 0..size {
            let first = column / width * width;
            let slopes = &self.slopes.col_as_slice(column)[..height];
            let inverse = self.inverse.col_as_slice(column);
            // All the coordinates share the products of this column's slopes with α and with K⁻¹.
            for (products, factors) in [(&mut slopes_by_alpha, &alpha[..]), (&mut slopes_by_inverse, inverse)]
            {
                for ((product, &slope), &factor) in
                    products[first..].iter_mut().zip(&slopes[first..]).zip(&factors[first..])
                {
                    *product = slope * factor;
                }
            }
            let column_alpha = Pack::<S, 2, T>::splat(simd, alpha[column]);
            for axis in 0..dim {
                let values = values.col_as_slice(axis);
                let product = products.col_as_slice_mut(axis + 1);
                let column_value = Pack::splat(simd, values[column]);
                let cap = column_alpha.constant(caps[axis]);
                // An entry below the diagonal adds to its own row of the product, and mirrored to the row `column`.
                let mut mirrored = column_alpha.constant(0.0);
                let mut trace = column_alpha.constant(0.0);
                let plain = values[first..].chunks_exact(width).zip(slopes[first..].chunks_exact(width));
                let weighted = slopes_by_alpha[first..]
                    .chunks_exact(width)
                    .zip(slopes_by_inverse[first..].chunks_exact(width));
                for (((values, slopes), (by_alpha, by_inverse)), product) in
                    plain.zip(weighted).zip(product[first..].chunks_exact_mut(width))
                {
                    let gap = Pack::load(simd, values) - column_value;
                    let squared = (gap * gap).min(cap);
                    mirrored = squared.mul_add(Pack::load(simd, by_alpha), mirrored);
                    trace = squared.mul_add(Pack::load(simd, by_inverse), trace);
                    (squared * column_alpha)
                        .mul_add(Pack::load(simd, slopes), Pack::load(simd, product))
                        .store(product);
                }
                product[column] += T::of(mirrored.sum());
                traces[axis + 1] += 2.0 * trace.sum();
            }
        }
        (products, traces)
    }
}
