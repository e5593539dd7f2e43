//! The features that a score test holds fixed, and least squares on them.
//!
//! A test of one column must not credit it with the effects of the linear mean or of other columns. So the scores and
//! the tested features are both replaced by their residuals from a regression on these *nuisance* features.

use faer::{Mat, MatRef};

use super::basis::basis;
use super::whitening::Whitening;
use crate::select::default::stage::Stage;
use crate::support::cholesky::Cholesky;
use crate::support::dense::product;
use crate::support::runtime::Result;

/// This share of a feature's variance is taken for rounding error. As a ridge, it makes up for collinear features.
pub(super) const ROUNDING_SHARE: f64 = 1e-7;

/// A ridge of this size gives a feature a slope of practically zero, and so leaves it out of a regression.
const EXCLUDING_RIDGE: f64 = 1e30;

/// The columns' features take at most one degree of freedom for this many rows.
const ROWS_PER_FEATURE: usize = 3;

/// Whitened features, any subset of which can be held fixed.
pub(crate) struct Nuisance {
    features: Mat<f64>,
    gram: Mat<f64>,
    /// The candidate column that each feature belongs to; `None` if it belongs to none, as the linear mean's do.
    pub owners: Vec<Option<usize>>,
}

impl Nuisance {
    /// Takes whitened `features` that belong to no column.
    pub fn new(features: Mat<f64>) -> Self {
        let owners = vec![None; features.ncols()];
        Self { gram: product(features.transpose(), features.as_ref()), features, owners }
    }

    /// Takes the linear mean, and `count` features of each of the `columns`. If the rows are too few for all those
    /// features, the last columns go without.
    pub fn of_columns(stage: &Stage, whitening: &Whitening, columns: &[usize], count: usize) -> Self {
        let rows = stage.len();
        let design = stage.working.observed.design();
        // The intercept is always added here. The design may lack one, since the baseline of an ordinal response or of
        // a time stands in for it.
        let varies = |values: &Vec<f64>| values.iter().any(|&value| value != values[0]);
        let of_design = (0..design.dim()).map(|column| design.column(column)).filter(varies);
        let of_mean = std::iter::once(vec![1.0; rows]).chain(of_design).map(|feature| (None, feature));
        let of_column = |&column: &usize| {
            basis(stage, column, rows, count).into_iter().map(move |feature| (Some(column), feature))
        };
        let of_columns = columns.iter().flat_map(of_column).take(rows / ROWS_PER_FEATURE);
        let (owners, features): (Vec<_>, Vec<_>) = of_mean.chain(of_columns).unzip();
        Self { owners, ..Self::new(whitening.features(&features)) }
    }

    /// Returns the Cholesky factor for a regression on the features whose positions satisfy `is_held`.
    pub fn root(&self, is_held: impl Fn(usize) -> bool) -> Result<Cholesky> {
        let rows = self.features.nrows() as f64;
        let ridge = |feature: usize| rows * if is_held(feature) { ROUNDING_SHARE } else { EXCLUDING_RIDGE };
        let size = self.gram.nrows();
        let with_ridge =
            Mat::from_fn(size, size, |a, b| self.gram[(a, b)] + if a == b { ridge(a) } else { 0.0 });
        Cholesky::new(with_ridge.as_ref())
    }

    /// Returns the Cholesky factor for a regression on all the features.
    pub fn root_of_all(&self) -> Result<Cholesky> {
        self.root(|_| true)
    }

    /// Returns the residuals of some whitened `columns` from the regression that the `root` was made for.
    pub fn residuals(&self, root: &Cholesky, columns: MatRef<f64>) -> Mat<f64> {
        let slopes = root.solve_transposed(root.solve(product(self.features.transpose(), columns)));
        columns - product(self.features.as_ref(), slopes.as_ref())
    }
}
