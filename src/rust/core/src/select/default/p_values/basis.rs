//! A column as a few features of growing resolution, and what least squares leaves of some features beside others.

use faer::{Mat, MatRef};

use crate::select::default::stage::Stage;
use crate::support::cholesky::Cholesky;
use crate::support::dense::product;
use crate::support::points::all_rows;
use crate::support::runtime::Result;
use crate::support::stats::standardize;

/// A line and three cosines show a gentle curve.
pub(super) const CURVE: usize = 4;

/// A factor's commonest levels get a feature each.
const MOST_LEVELS: usize = 64;

/// The share of a feature's variance that is taken for rounding error.
pub(super) const NEGLIGIBLE: f64 = 1e-7;

/// At the stage's first `rows`, standardised: a number's line, three cosines of its rank, its square and further cosines,
/// `count` in all; or a factor's indicators.
pub(super) fn basis(stage: &Stage, column: usize, rows: usize, count: usize) -> Vec<Vec<f64>> {
    let covariates = stage.problem.covariates;
    let values = covariates.values(column, &stage.rows()[..rows]);
    let mut order = all_rows(rows);
    order.sort_unstable_by(|&a, &b| values[a as usize].total_cmp(&values[b as usize]));
    let mut ties: Vec<&[u32]> = order.chunk_by(|&a, &b| values[a as usize] == values[b as usize]).collect();
    let mut features: Vec<Vec<f64>> = Vec::new();
    if covariates.levels(column).is_some() {
        ties.sort_by_key(|tie| std::cmp::Reverse(tie.len()));
        for tie in &ties[..(ties.len() - 1).min(MOST_LEVELS)] {
            features.push(values.iter().map(|&value| f64::from(value == values[tie[0] as usize])).collect());
        }
    } else if ties.len() > 1 {
        let (mut first, mut below) = (vec![0.0; rows], 0.0);
        for tie in &ties {
            let cosine = (std::f64::consts::PI * (below + 0.5 * tie.len() as f64) / rows as f64).cos();
            tie.iter().for_each(|&row| first[row as usize] = cosine);
            below += tie.len() as f64;
        }
        features = vec![vec![1.0; rows], first];
        for last in 1..count.min(ties.len() - 1).max(3) - 1 {
            let next = |row: usize| 2.0 * features[1][row] * features[last][row] - features[last - 1][row];
            features.push((0..rows).map(next).collect());
        }
        // The first cosine is nearly the line.
        let last = features.len().min(CURVE);
        features[1..last].rotate_left(1);
        features[0] = values;
        standardize(&mut features[0]);
        // A few far values would carry the line.
        features[0].iter_mut().for_each(|value| *value = value.clamp(-5.0, 5.0));
        // Ranks miss what a curve does in the tails.
        features.insert(last, features[0].iter().map(|value| value * value).collect());
        features.truncate(count.min(ties.len() - 1));
    }
    features.iter_mut().for_each(|feature| standardize(feature));
    features
}

/// What is held fixed in a test.
pub(super) struct Nuisance {
    features: Mat<f64>,
    gram: Mat<f64>,
}

impl Nuisance {
    pub fn new(features: Mat<f64>) -> Self {
        Self { gram: product(features.transpose(), features.as_ref()), features }
    }

    /// For the features that `are_held`. A ridge makes up for those that repeat others, and shuts out the rest.
    pub fn root(&self, is_held: impl Fn(usize) -> bool) -> Result<Cholesky> {
        let ridge = |at: usize| self.features.nrows() as f64 * if is_held(at) { NEGLIGIBLE } else { 1e30 };
        let size = self.gram.nrows();
        Cholesky::new(
            Mat::from_fn(size, size, |a, b| self.gram[(a, b)] + if a == b { ridge(a) } else { 0.0 }).as_ref(),
        )
    }

    pub fn residuals(&self, root: &Cholesky, columns: MatRef<f64>) -> Mat<f64> {
        let slopes = root.solve_transposed(root.solve(product(self.features.transpose(), columns)));
        columns - product(self.features.as_ref(), slopes.as_ref())
    }
}
