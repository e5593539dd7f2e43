//! A column as a few features of growing resolution, and what least squares leaves of some features beside others.

use faer::{Mat, MatRef};

use super::whitening::Whitening;
use crate::select::default::stage::Stage;
use crate::support::cholesky::Cholesky;
use crate::support::dense::product;
use crate::support::points::all_rows;
use crate::support::runtime::Result;
use crate::support::stats::standardize;

/// A line and three cosines show a gentle curve.
pub(in crate::select::default) const CURVE: usize = 4;

/// A factor's commonest levels get a feature each.
const MOST_LEVELS: usize = 64;

/// The share of a feature's variance that is taken for rounding error.
pub(super) const NEGLIGIBLE: f64 = 1e-7;

/// The standardised `values`. The farthest are drawn in, or they would carry the line.
fn line(mut values: Vec<f64>) -> Vec<f64> {
    standardize(&mut values);
    values.iter_mut().for_each(|value| *value = value.clamp(-5.0, 5.0));
    standardize(&mut values);
    values
}

/// At the stage's first `rows`, standardised: a number's line, three cosines of its rank, its square and further cosines,
/// `count` in all; or a factor's indicators.
pub(in crate::select::default) fn basis(
    stage: &Stage,
    column: usize,
    rows: usize,
    count: usize,
) -> Vec<Vec<f64>> {
    let covariates = stage.problem.covariates;
    let values = covariates.values(column, &stage.rows()[..rows]);
    if count == 1 && covariates.levels(column).is_none() {
        return if values.iter().any(|&value| value != values[0]) { vec![line(values)] } else { Vec::new() };
    }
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
        features[0] = line(values);
        // Ranks miss what a curve does in the tails.
        features.insert(last, features[0].iter().map(|value| value * value).collect());
        features.truncate(count.min(ties.len() - 1));
    }
    features.iter_mut().for_each(|feature| standardize(feature));
    features
}

/// What is held fixed in a test.
pub(in crate::select::default) struct Nuisance {
    features: Mat<f64>,
    gram: Mat<f64>,
    /// The column of each feature; `None` for those that belong to no candidate.
    pub owners: Vec<Option<usize>>,
}

impl Nuisance {
    pub fn new(features: Mat<f64>) -> Self {
        let owners = vec![None; features.ncols()];
        Self { gram: product(features.transpose(), features.as_ref()), features, owners }
    }

    /// The linear mean, and `count` features of each of the `columns` while they leave most of the rows free.
    pub fn of_columns(stage: &Stage, whitening: &Whitening, columns: &[usize], count: usize) -> Self {
        let (rows, design) = (stage.len(), stage.working.given.design());
        // The baseline of an ordinal response or a time stands in for an intercept.
        let is_constant = |own: &Vec<f64>| own.iter().all(|&value| value == own[0]);
        let of_design = (0..design.dim()).map(|column| design.column(column)).filter(|own| !is_constant(own));
        let of_mean = std::iter::once(vec![1.0; rows]).chain(of_design).map(|own| (None, own));
        let of_column = |&column: &usize| {
            basis(stage, column, rows, count).into_iter().map(move |own| (Some(column), own))
        };
        let (owners, features): (Vec<_>, Vec<_>) =
            of_mean.chain(columns.iter().flat_map(of_column).take(rows / 3)).unzip();
        Self { owners, ..Self::new(whitening.features(&features)) }
    }

    /// For the features for which `is_held`. A ridge makes up for those that repeat others, and shuts out the rest.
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
