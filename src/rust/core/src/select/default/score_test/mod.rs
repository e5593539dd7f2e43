//! A robust score test of whether some features of a column matter. The selection and the p-values share it.
//!
//! A row's *score* is the slope of the log-likelihood in that row's mean, under a model without the column. A caller
//! takes four steps:
//!
//! 1. `basis` turns the column into features: a line, and then ever finer curves.
//! 2. `whitening` puts the features and the scores on a scale where the rows are alike and independent.
//! 3. `nuisance` regresses both on the features that are held fixed, and keeps the residuals.
//! 4. [`Scores::nested_tests`] tests whether the scores depend on the features.
//!
//! Where the noise is normal and even, the last step is the classical t test, one feature after another. It departs
//! from that test as far as the scores show skew or long tails (`saddlepoint`), or a variance that changes with the
//! feature. A column that varies between clusters of rows is judged by the clusters' sums alone.

mod basis;
mod nuisance;
mod saddlepoint;
mod whitening;

pub(super) use basis::{CURVE_FEATURES, basis};
pub(super) use nuisance::Nuisance;
pub(super) use whitening::Whitening;

use faer::{Mat, MatRef};

use super::clusters::Clusters;
use crate::support::dense::{product, times};
use crate::support::stats::{chi_squared_log_tail, dot};
use nuisance::ROUNDING_SHARE;

/// Within this many standard deviations of its mean, a sum is taken for normal, without the saddlepoint's correction.
const NORMAL_WITHIN: f64 = 1.5;

/// The sandwich estimate divides a cluster's squared sum by one less its leverage, but by no less than this value.
const LEAST_LEVERAGE_DIVISOR: f64 = 0.25;

/// A feature's part beyond the features before it, at unit length; `None` if it has no such part.
type FeatureDirection = Option<Vec<f64>>;

/// The scores of one latent function, whitened and rid of the nuisance.
pub(super) struct Scores<'a> {
    pub values: &'a [f64],
    /// The share of the rows' degrees of freedom that the nuisance leaves.
    pub free_share: f64,
    pub clusters: &'a Clusters<'a>,
}

impl Scores<'_> {
    /// Returns the logarithm of the p-value of the first feature, of the first two together, and so on. Each test adds
    /// up its features' squared normal deviates, and refers the sum to a chi-squared distribution.
    pub fn nested_tests(&self, features: MatRef<f64>) -> Vec<f64> {
        let directions = orthonormal(features);
        let by_regression = if self.clusters.needs_cluster_sums {
            Vec::new()
        } else {
            self.squares_by_regression(&directions)
        };
        let by_clusterings: Vec<Vec<f64>> =
            self.clusters.codes.iter().map(|codes| self.squares_by_clusters(&directions, codes)).collect();
        let test = |count: usize| {
            let sum = |squares: &Vec<f64>| squares.iter().take(count).sum::<f64>();
            let by_clusters = by_clusterings.iter().map(sum).reduce(f64::min).unwrap_or(0.0);
            // Each statistic is too small somewhere: the clusters' where they are few, and the regression's where a
            // column has random slopes. Elsewhere the two nearly agree, so the larger keeps about the nominal level.
            let statistic = by_clusters.max(sum(&by_regression));
            let freedom = directions[..count].iter().flatten().count();
            chi_squared_log_tail(statistic, freedom)
        };
        (1..=features.ncols()).map(test).collect()
    }

    /// Regresses the scores on the `directions` in turn. Returns for each the squared normal deviate that has the same
    /// p-value as its t statistic, beside the directions before it.
    fn squares_by_regression(&self, directions: &[FeatureDirection]) -> Vec<f64> {
        let mut residuals = self.values.to_vec();
        let mut freedom = self.free_share * self.values.len() as f64;
        let mut squares = vec![0.0; directions.len()];
        for (square, direction) in squares.iter_mut().zip(directions) {
            let Some(direction) = direction.as_ref().filter(|_| freedom >= 2.0) else { continue };
            let slope = dot(direction, &residuals);
            let sum_of_squares = dot(&residuals, &residuals);
            let z = slope / (sum_of_squares / residuals.len() as f64).sqrt();
            let tail_correction = if z.abs() > NORMAL_WITHIN {
                (saddlepoint::deviate(direction, &residuals, z) / z).powi(2)
            } else {
                1.0
            };

            residuals.iter_mut().zip(direction).for_each(|(residual, weight)| *residual -= slope * weight);
            freedom -= 1.0;

            let inflation =
                VarianceInflation::new(direction, &residuals, self.clusters.codes.first().copied());
            let variance =
                inflation.factor * dot(&residuals, &residuals).max(f64::EPSILON * sum_of_squares) / freedom;
            let t_freedom = (freedom.recip() + inflation.inverse_freedom).recip().max(1.0);
            if sum_of_squares > 0.0 {
                *square = squared_deviate_of_t(tail_correction * slope * slope / variance, t_freedom);
            }
        }
        squares
    }

    /// Returns what each direction adds to the cluster-robust statistic UᵀV⁻¹U. Here U has the directions' sums of
    /// products with the scores, and V = Σ uuᵀ over each cluster's part u of U. `codes` has each row's cluster.
    fn squares_by_clusters(&self, directions: &[FeatureDirection], codes: &[u32]) -> Vec<f64> {
        let parts_of = |direction: &FeatureDirection| {
            let term = |row: usize| direction.as_ref().map_or(0.0, |weights| weights[row] * self.values[row]);
            cluster_totals(codes.len(), Some(codes), term)
        };
        let parts: Vec<Vec<f64>> = directions.iter().map(parts_of).collect();
        let cluster_count = parts.first().map_or(0, Vec::len);
        let parts = Mat::from_fn(cluster_count, parts.len(), |cluster, at| parts[at][cluster]);
        let mut sums = times(parts.transpose(), &vec![1.0; cluster_count]);
        let covariance = product(parts.transpose(), parts.as_ref());

        // Gaussian elimination conditions each sum on the earlier ones. Only the lower triangle is kept up to date.
        let mut conditional = covariance.clone();
        let mut squares = vec![0.0; directions.len()];
        for (at, square) in squares.iter_mut().enumerate() {
            let pivot = conditional[(at, at)];
            if pivot <= ROUNDING_SHARE * covariance[(at, at)] {
                continue;
            }
            for later in at + 1..sums.len() {
                let slope = conditional[(later, at)] / pivot;
                sums[later] -= slope * sums[at];
                for row in later..sums.len() {
                    conditional[(row, later)] -= slope * conditional[(row, at)];
                }
            }
            *square = self.free_share * sums[at].powi(2) / pivot;
        }
        squares
    }
}

/// Returns the square of Wallace's (1959) normal deviate for Student's t: (ν - ½) ln(1 + t² / ν).
fn squared_deviate_of_t(squared_t: f64, freedom: f64) -> f64 {
    (freedom - 0.5) * (squared_t / freedom).ln_1p()
}

/// Orthonormalises the `features` in their order, by Gram-Schmidt. Features have unit mean squares before they lose the
/// nuisance, so a far smaller remainder is rounding error.
fn orthonormal(features: MatRef<f64>) -> Vec<FeatureDirection> {
    let mut directions: Vec<FeatureDirection> = Vec::new();
    for feature in features.col_iter() {
        let mut remainder: Vec<f64> = feature.iter().copied().collect();
        for earlier in directions.iter().flatten() {
            let shared = dot(earlier, &remainder);
            remainder.iter_mut().zip(earlier).for_each(|(value, earlier)| *value -= shared * earlier);
        }
        let length = dot(&remainder, &remainder).sqrt();
        let is_new = length * length > 10.0 * ROUNDING_SHARE * remainder.len() as f64;
        directions.push(is_new.then(|| remainder.iter().map(|value| value / length).collect()));
    }
    directions
}

/// How far the variance of a direction's slope exceeds its variance under even and independent noise.
struct VarianceInflation {
    /// The ratio of the two variances, which is at least one.
    factor: f64,
    /// One over the degrees of freedom of that ratio (Satterthwaite 1946).
    inverse_freedom: f64,
}

impl VarianceInflation {
    /// Takes the sandwich estimate, and shrinks it to one as far as its own sampling error explains its excess. `codes`
    /// has each row's cluster; without it every row is a cluster.
    fn new(direction: &[f64], residuals: &[f64], codes: Option<&[u32]>) -> Self {
        let rows = residuals.len();
        let sums = cluster_totals(rows, codes, |row| direction[row] * residuals[row]);
        let leverages = cluster_totals(rows, codes, |row| direction[row].powi(2));
        let corrected_square =
            |(sum, leverage): (&f64, &f64)| sum * sum / (1.0 - leverage).max(LEAST_LEVERAGE_DIVISOR);
        let sandwich: f64 = sums.iter().zip(&leverages).map(corrected_square).sum();
        let excess = sandwich / (dot(residuals, residuals) / rows as f64) - 1.0;

        // The variance of a squared sum is twice its mean's square, and more by the excess kurtosis of its rows.
        let fourth_powers = |values: &[f64]| values.iter().map(|value| value.powi(4)).sum::<f64>();
        let excess_kurtosis =
            rows as f64 * fourth_powers(residuals) / dot(residuals, residuals).powi(2) - 3.0;
        let squared_leverages = dot(&leverages, &leverages);
        let sampling_variance = 2.0 * squared_leverages + excess_kurtosis.max(0.0) * fourth_powers(direction);

        let shrunk_excess = if excess > 0.0 { (excess - sampling_variance / excess).max(0.0) } else { 0.0 };
        let factor = 1.0 + shrunk_excess;
        Self { factor, inverse_freedom: squared_leverages * (shrunk_excess / factor).powi(2) }
    }
}

/// Returns the sum of the rows' terms in each cluster, or without `codes` the terms themselves.
fn cluster_totals(rows: usize, codes: Option<&[u32]>, term: impl Fn(usize) -> f64) -> Vec<f64> {
    let Some(codes) = codes else { return (0..rows).map(term).collect() };
    let mut totals = vec![0.0; codes.iter().max().map_or(0, |&last| last as usize + 1)];
    codes.iter().enumerate().for_each(|(row, &code)| totals[code as usize] += term(row));
    totals
}
