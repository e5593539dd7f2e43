//! Adds a stack's *sandwich* to its variances, its draws and its covariances of sums.
//!
//! The stack's processes hold a baseline hazard fixed, and take rows for independent. The sandwich
//! (`refine/result/sandwich/`) estimates the error that they so miss, from the baseline, from sampling weights and from
//! clusters. At row i that error is
//!
//! aᵢᵀz + sᵢ e(stratum of i),
//!
//! where z and each stratum's e are independent standard normals, aᵢ is a row of `errors.shared` and sᵢ is in
//! `errors.levels`. All three uses take this one form, so they agree with each other and with the coefficients' errors.
//! All `inputs` here must have been through `Stacked::widened`, since the sandwich reads the columns that it adds.

use faer::Mat;

use super::indexed::Stacked;
use crate::predict::inputs::Inputs;
use crate::predict::questions::{DrawnDeviations, WeightedSums};
use crate::refine::{Forecast, Sandwich, SandwichErrors};
use crate::support::dense::{outer, product};
use crate::support::random::Normals;

impl Stacked {
    /// Returns the stack's sandwich, if it has one, with its a and s at the `inputs`.
    pub(super) fn sandwich_errors(&self, inputs: &Inputs) -> Option<(&Sandwich, SandwichErrors)> {
        let sandwich = self.stack.sandwich.as_ref()?;
        Some((sandwich, sandwich.errors(&inputs.table, &inputs.design, &inputs.strata)))
    }

    /// Returns the factor on the stack's own uncertainty: one if the `sandwich` adds to it, and zero if the sandwich is
    /// the whole uncertainty. A sandwich knows nothing of trees, so beside trees it only adds.
    fn own_error_factor(&self, sandwich: &Sandwich) -> f64 {
        f64::from(!sandwich.is_whole || self.stack.trees.is_some())
    }

    /// Adds the sandwich's variance to a `forecast`. A response with a sandwich has only one latent function.
    pub(super) fn add_sandwich(&self, inputs: &Inputs, forecast: &mut Forecast) {
        let Some((sandwich, errors)) = self.sandwich_errors(inputs) else { return };
        for (row, belief) in forecast.beliefs[0].iter_mut().enumerate() {
            belief.variance = errors.variance(row) + self.own_error_factor(sandwich) * belief.variance;
        }
    }

    /// Adds draws of the sandwich's error to the stack's own `deviations`.
    pub(super) fn add_sandwich_draws(
        &self,
        inputs: &Inputs,
        normals: Normals,
        deviations: &mut DrawnDeviations,
    ) {
        let DrawnDeviations { draws, variances } = deviations;
        let Some((sandwich, errors)) = self.sandwich_errors(inputs) else { return };
        let kept = self.own_error_factor(sandwich);
        let shared =
            product(errors.shared.as_ref(), normals.stream(0).matrix(errors.shared.ncols()).as_ref());
        let of_strata = normals.stream(1).matrix(sandwich.levels.variances.len().max(1));
        for (row, &(stratum, sd)) in errors.levels.iter().enumerate() {
            for (at, draw) in draws.row_mut(row).iter_mut().enumerate() {
                *draw = kept * *draw + shared[(row, at)] + sd * of_strata[(stratum, at)];
            }
            variances[row] = kept * variances[row] + errors.variance(row);
        }
    }

    /// Adds the sandwich's part to the stack's own `covariance` of the `sums`.
    pub(super) fn with_sandwich_of_sums(
        &self,
        inputs: &Inputs,
        sums: WeightedSums,
        covariance: Mat<f64>,
    ) -> Mat<f64> {
        let Some((sandwich, errors)) = self.sandwich_errors(inputs) else { return covariance };
        // A row of `totals` has one sum's coefficients on z, and then on each stratum's e.
        let coordinates = errors.shared.ncols();
        let strata = sandwich.levels.variances.len().max(1);
        let mut totals = Mat::<f64>::zeros(covariance.nrows(), coordinates + strata);
        for (row, (&sum, &weight)) in sums.places.iter().zip(sums.weights).enumerate() {
            let (stratum, sd) = errors.levels[row];
            (0..coordinates).for_each(|at| totals[(sum as usize, at)] += weight * errors.shared[(row, at)]);
            totals[(sum as usize, coordinates + stratum)] += weight * sd;
        }
        self.own_error_factor(sandwich) * covariance + outer(totals.as_ref())
    }
}
