//! The posterior of the linear mean's coefficients β, as a fit reports them.
//!
//! The columns of the linear mean are the last features of the approximate covariance in `anchored.rs`. So β is the
//! tail of the features' coefficients, and its covariance is the last corner of the inverse of their precision matrix.

use super::anchored::Anchored;
use super::conditioned::Conditioned;
use crate::likelihood::COEFFICIENT_VARIANCE;
use crate::support::dense::{SymmetricMatrix, as_column, intercept_of, mirror, outer};
use crate::support::stats::dot;

impl Anchored {
    /// The posterior mean of β.
    pub fn beta<'a>(&self, given: &'a Conditioned) -> &'a [f64] {
        &given.coefficients[self.first_mean_feature()..]
    }

    /// The coefficients that make the linear mean one at every row, if it has an intercept in any form.
    pub fn intercept(&self) -> Option<Vec<f64>> {
        intercept_of(&self.rows.design)
    }

    /// The posterior covariance of β, column by column.
    ///
    /// No data can tell an intercept from the constant term of the process, so the intercept is reported as the sum of
    /// the two. The variance of the sum is the intercept's variance, less the intercept's variance given the sum. The
    /// latter depends only on the two priors.
    pub fn beta_covariance(&self, given: &Conditioned) -> Vec<f64> {
        let mut covariance = given.precision_root.inverse(self.rows.design.dim());
        mirror(&mut covariance);
        let constant_variance = self.covariance.constant();
        if let Some(intercept) = (constant_variance > 0.0).then(|| self.intercept()).flatten() {
            let variance_given_sum =
                1.0 / (1.0 / constant_variance + dot(&intercept, &intercept) / COEFFICIENT_VARIANCE);
            // Anchors can miss some of the constant, so the subtraction is made only if it leaves a covariance matrix.
            let matrix = SymmetricMatrix::from_fn(intercept.len(), |a, b| covariance[(a, b)]);
            let intercept_precision = dot(&intercept, &matrix.solve(&intercept));
            if variance_given_sum * intercept_precision < 1.0 {
                covariance -= variance_given_sum * outer(as_column(&intercept));
            }
        }
        covariance.col_iter().flat_map(|column| column.iter().copied()).collect()
    }
}
