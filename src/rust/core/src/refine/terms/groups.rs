//! The random effects of the model: what the rows of a group have in common.
//!
//! A *grouping* gives each row a group and a design x, which is 1 for a random intercept. Two rows of one group have
//! the covariance xᵀΛΛᵀx', and rows of different groups have none. The parameters are the entries of the lower
//! triangular Cholesky factor Λ, and Λᵀx is called a row's *loadings*.

use super::features::Features;
use super::parameters::{Name, ProcessParameters};
use crate::data::Grouping;
use crate::likelihood::{Covariance, Runs, Sensitivity};
use crate::support::real::Real;

/// The random effects under some parameters.
pub(crate) struct Groups<'a> {
    pub parameters: &'a ProcessParameters,
}

impl Groups<'_> {
    /// Writes the number of each grouping's loadings into the `covariance`.
    pub(super) fn describe(&self, features: &Features, covariance: &mut Covariance) {
        covariance.groups = features.groupings.iter().map(|grouping| grouping.design.dim()).collect();
    }

    /// The group and the loadings of some `rows`, for each grouping.
    pub(super) fn coordinates<T: Real>(&self, features: &Features, rows: &[u32]) -> Runs<T> {
        Runs::of_groups(&features.groupings, &self.parameters[Name::GroupFactors], rows)
    }

    /// Adds the log-likelihood's gradient in each Λ to the `gradient`. The `sensitivity` is the gradient in each entry
    /// of the `rows`' covariance matrix.
    pub fn add_gradient<T: Real>(
        &self,
        features: &Features,
        rows: &[u32],
        sensitivity: &Sensitivity<T>,
        gradient: &mut ProcessParameters,
    ) {
        let mut first_entry = 0;
        for grouping in &features.groupings {
            let size = grouping.design.dim();
            let factor = &self.parameters[Name::GroupFactors][first_entry..];
            for group in &grouping.members(rows) {
                for &a in group {
                    let design = grouping.design.row(rows[a] as usize);
                    for column in 0..size {
                        // A row's variance is the square of its loading, so the pair of a row with itself counts twice.
                        let through_pair = |&b: &usize| {
                            (1.0 + f64::from(a == b))
                                * sensitivity.at(a, b)
                                * grouping.loading(factor, rows[b], column)
                        };
                        let by_loading: f64 = group.iter().map(through_pair).sum();
                        for entry in column..size {
                            gradient[Name::GroupFactors][first_entry + Grouping::place(entry, column)] +=
                                by_loading * design[entry];
                        }
                    }
                }
            }
            first_entry += Grouping::place(size, 0);
        }
    }
}
