//! Whether the rows' scores depend on some features, when both are rid of the nuisance. The selection and the p-values
//! share this test.
//!
//! Where the noise is normal and even, it is the classical t test, one feature after another. It departs from that as
//! far as the scores show skew or long tails, or a size that goes with the feature. A column that varies between groups
//! is judged by the groups' own sums alone.

mod basis;
mod saddlepoint;
mod whitening;

use faer::{Mat, MatRef};

use crate::support::dense::{product, times};
use crate::support::stats::{chi_squared_log_tail, dot};
use basis::NEGLIGIBLE;
pub(super) use basis::{CURVE, Nuisance, basis};
pub(super) use whitening::Whitening;

/// Nearer to its mean than this, a sum's distribution is taken for normal.
const TAIL: f64 = 1.5;

/// The ways in which rows hang together, for the test of one column.
#[derive(Default)]
pub(super) struct Clusters<'a> {
    /// Each row's group, in each of those ways. There are none if the rows are independent.
    pub codes: Vec<&'a [u32]>,
    /// Whether the column varies mostly between the groups of one of them.
    pub is_between: bool,
}

pub(super) struct Scores<'a> {
    pub values: &'a [f64],
    /// The share of the rows that the nuisance leaves.
    pub freedom: f64,
    pub clusters: &'a Clusters<'a>,
}

impl Scores<'_> {
    /// The logarithm of the p-value for the first feature, for the first two, and so on.
    pub fn nested_tests(&self, features: MatRef<f64>) -> Vec<f64> {
        let directions = orthonormal(features);
        let by_regression =
            if self.clusters.is_between { Vec::new() } else { self.by_regression(&directions) };
        let by_groups: Vec<Vec<f64>> =
            self.clusters.codes.iter().map(|codes| self.by_groups(&directions, codes)).collect();
        let test = |count: usize| {
            let sum = |squares: &Vec<f64>| squares.iter().take(count).sum::<f64>();
            // Each statistic is too small somewhere: that of the groups where they are few, and the regression's where
            // a column has random slopes. Elsewhere the two nearly agree, so the larger keeps about the level.
            let statistic =
                by_groups.iter().map(sum).reduce(f64::min).unwrap_or(0.0).max(sum(&by_regression));
            chi_squared_log_tail(statistic, directions[..count].iter().flatten().count())
        };
        (1..=features.ncols()).map(test).collect()
    }

    /// For each direction, the squared normal deviate that has the chance of its t statistic beside those before it.
    fn by_regression(&self, directions: &[Option<Vec<f64>>]) -> Vec<f64> {
        let (mut residuals, mut freedom) = (self.values.to_vec(), self.freedom * self.values.len() as f64);
        let square = |direction: &Option<Vec<f64>>| {
            let (Some(direction), true) = (direction, freedom >= 2.0) else { return 0.0 };
            let (sum, total) = (dot(direction, &residuals), dot(&residuals, &residuals));
            let deviate = sum / (total / residuals.len() as f64).sqrt();
            let kept = match deviate.abs() > TAIL {
                true => (saddlepoint::deviate(direction, &residuals, deviate) / deviate).powi(2),
                false => 1.0,
            };
            residuals.iter_mut().zip(direction).for_each(|(residual, own)| *residual -= sum * own);
            freedom -= 1.0;
            let (factor, doubt) = unevenness(direction, &residuals, self.clusters.codes.first().copied());
            let variance = factor * dot(&residuals, &residuals).max(f64::EPSILON * total) / freedom;
            let own_freedom = (freedom.recip() + doubt).recip().max(1.0);
            // Wallace's (1959) normal deviate of Student's t.
            let square = (own_freedom - 0.5) * (kept * sum * sum / variance / own_freedom).ln_1p();
            if total > 0.0 { square } else { 0.0 }
        };
        directions.iter().map(square).collect()
    }

    /// What each direction adds to the quadratic form of the sums, whose covariance is that of the groups' own parts.
    fn by_groups(&self, directions: &[Option<Vec<f64>>], codes: &[u32]) -> Vec<f64> {
        let parts = |direction: &Option<Vec<f64>>| {
            let term = |row: usize| direction.as_ref().map_or(0.0, |own| own[row] * self.values[row]);
            totals(codes.len(), Some(codes), term)
        };
        let parts: Vec<Vec<f64>> = directions.iter().map(parts).collect();
        let parts =
            Mat::from_fn(parts.first().map_or(0, Vec::len), parts.len(), |group, at| parts[at][group]);
        let mut sums = times(parts.transpose(), &vec![1.0; parts.nrows()]);
        let covariance = product(parts.transpose(), parts.as_ref());
        let mut left = covariance.clone();
        let step = |at: usize| {
            let pivot = left[(at, at)];
            if pivot <= NEGLIGIBLE * covariance[(at, at)] {
                return 0.0;
            }
            for later in at + 1..sums.len() {
                let share = left[(later, at)] / pivot;
                sums[later] -= share * sums[at];
                (later..sums.len()).for_each(|row| left[(row, later)] -= share * left[(row, at)]);
            }
            self.freedom * sums[at].powi(2) / pivot
        };
        (0..directions.len()).map(step).collect()
    }
}

/// Each feature's part beyond those before it, at unit length; `None` if it has none. Features have unit mean squares
/// before they lose the nuisance.
fn orthonormal(features: MatRef<f64>) -> Vec<Option<Vec<f64>>> {
    let mut directions: Vec<Option<Vec<f64>>> = Vec::new();
    for feature in features.col_iter() {
        let mut own: Vec<f64> = feature.iter().copied().collect();
        for earlier in directions.iter().flatten() {
            let shared = dot(earlier, &own);
            own.iter_mut().zip(earlier).for_each(|(own, earlier)| *own -= shared * earlier);
        }
        let length = dot(&own, &own).sqrt();
        let is_new = length * length > 10.0 * NEGLIGIBLE * own.len() as f64;
        directions.push(is_new.then(|| own.iter().map(|value| value / length).collect()));
    }
    directions
}

/// The factor by which the variance of a `direction`'s sum exceeds that under even and independent noise, and one over
/// the degrees of freedom of that factor (Satterthwaite 1946). It is the sandwich estimate, shrunk to one as far as its
/// own sampling error explains it.
fn unevenness(direction: &[f64], residuals: &[f64], codes: Option<&[u32]>) -> (f64, f64) {
    let rows = residuals.len();
    let sums = totals(rows, codes, |row| direction[row] * residuals[row]);
    let leverages = totals(rows, codes, |row| direction[row].powi(2));
    let squares: f64 = sums.iter().zip(&leverages).map(|(sum, own)| sum * sum / (1.0 - own).max(0.25)).sum();
    let excess = squares / (dot(residuals, residuals) / rows as f64) - 1.0;
    // The variance of a squared sum is twice its mean's square, and more by the excess kurtosis of its rows.
    let fourth_powers = |values: &[f64]| values.iter().map(|value| value.powi(4)).sum::<f64>();
    let kurtosis = rows as f64 * fourth_powers(residuals) / dot(residuals, residuals).powi(2) - 3.0;
    let concentration = dot(&leverages, &leverages);
    let error = 2.0 * concentration + kurtosis.max(0.0) * fourth_powers(direction);
    let believed = if excess > 0.0 { (excess - error / excess).max(0.0) } else { 0.0 };
    (1.0 + believed, concentration * (believed / (1.0 + believed)).powi(2))
}

/// The sum of the rows' terms in each group, or without groups the terms themselves.
fn totals(rows: usize, codes: Option<&[u32]>, term: impl Fn(usize) -> f64) -> Vec<f64> {
    let Some(codes) = codes else { return (0..rows).map(term).collect() };
    let mut totals = vec![0.0; codes.iter().max().map_or(0, |&last| last as usize + 1)];
    codes.iter().enumerate().for_each(|(row, &code)| totals[code as usize] += term(row));
    totals
}
