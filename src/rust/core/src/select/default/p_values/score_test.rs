//! Whether the rows' scores depend on some features, when both are rid of the nuisance.
//!
//! The sum of their products has two estimates of its variance. The rows' own squares guard against uneven noise and
//! against groups, and the pooled variance against skewed noise. The larger p-value is taken.

use std::collections::BTreeMap;

use faer::{Mat, MatRef};

use super::basis::NEGLIGIBLE;
use crate::support::dense::{product, times};
use crate::support::stats::{chi_squared_log_tail, dot};

pub(super) struct Scores<'a> {
    pub values: &'a [f64],
    /// The share of the rows that the nuisance leaves.
    pub freedom: f64,
    /// The groups whose rows count as one, in each of the ways that there are; none if the rows are independent.
    pub clusterings: &'a [&'a [u32]],
}

impl Scores<'_> {
    /// The logarithm of the p-value for the first feature, for the first two, and so on.
    pub fn nested_tests(&self, features: MatRef<f64>) -> Vec<f64> {
        let (rows, size) = features.shape();
        let (sums, gram) =
            (times(features.transpose(), self.values), product(features.transpose(), features));
        let pooled = steps(&gram, &sums, |_| 10.0 * NEGLIGIBLE * rows as f64);
        let terms = Mat::from_fn(rows, size, |row, feature| features[(row, feature)] * self.values[row]);
        let by_own_squares = |terms: &Mat<f64>| {
            let squares = product(terms.transpose(), terms.as_ref());
            steps(&squares, &sums, |at| {
                if pooled[at].is_some() { NEGLIGIBLE * squares[(at, at)] } else { f64::MAX }
            })
        };
        let mut estimates: Vec<Vec<Option<f64>>> =
            self.clusterings.iter().map(|groups| by_own_squares(&totals(&terms, groups))).collect();
        if estimates.is_empty() {
            let variance = dot(self.values, self.values) / rows as f64 + f64::MIN_POSITIVE;
            estimates = vec![
                by_own_squares(&terms),
                pooled.iter().map(|step| step.map(|own| own / variance)).collect(),
            ];
        }
        let test = |count: usize| {
            let least =
                estimates.iter().map(|steps| steps[..count].iter().flatten().sum()).fold(f64::MAX, f64::min);
            chi_squared_log_tail(self.freedom * least, pooled[..count].iter().flatten().count())
        };
        (1..=size).map(test).collect()
    }
}

/// What each feature adds to the quadratic form of the `sums`, unless it has no more than its `least` variance left.
fn steps(covariance: &Mat<f64>, sums: &[f64], least: impl Fn(usize) -> f64) -> Vec<Option<f64>> {
    let (mut left, mut sums) = (covariance.clone(), sums.to_vec());
    let step = |at: usize| {
        let pivot = left[(at, at)];
        (pivot > least(at)).then(|| {
            for later in at + 1..sums.len() {
                let share = left[(later, at)] / pivot;
                sums[later] -= share * sums[at];
                (later..sums.len()).for_each(|row| left[(row, later)] -= share * left[(row, at)]);
            }
            sums[at].powi(2) / pivot
        })
    };
    (0..covariance.nrows()).map(step).collect()
}

fn totals(terms: &Mat<f64>, groups: &[u32]) -> Mat<f64> {
    let mut places = BTreeMap::new();
    let place = |group: &u32| {
        let next = places.len();
        *places.entry(*group).or_insert(next)
    };
    let rows: Vec<usize> = groups.iter().map(place).collect();
    let mut totals = Mat::zeros(places.len(), terms.ncols());
    for column in 0..terms.ncols() {
        let own = totals.col_as_slice_mut(column);
        rows.iter().zip(terms.col_as_slice(column)).for_each(|(&row, term)| own[row] += term);
    }
    totals
}
