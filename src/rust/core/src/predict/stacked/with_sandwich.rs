//! A stack's sandwich in its variances, its draws and its covariances, which so agree with each other and with the
//! coefficients' errors. All the `inputs` here have the stack's adjustment in their design.

use faer::Mat;

use super::Stacked;
use crate::predict::inputs::{Inputs, WeightedSums};
use crate::refine::{Forecast, Sandwich, SandwichErrors};
use crate::support::dense::{outer, product};
use crate::support::points::Points;
use crate::support::random::Normals;

impl Stacked {
    pub(super) fn sandwich_errors(&self, inputs: &Inputs) -> Option<(&Sandwich, SandwichErrors)> {
        let sandwich = self.stack.sandwich.as_ref()?;
        Some((sandwich, sandwich.errors(&inputs.table, &inputs.design, &inputs.strata)))
    }

    /// One if the stack's own doubt stays, and zero if the `sandwich` replaces it. That knows nothing of trees.
    fn kept_beside(&self, sandwich: &Sandwich) -> f64 {
        f64::from(!sandwich.is_whole || self.stack.trees.is_some())
    }

    pub(super) fn add_sandwich(&self, inputs: &Inputs, forecast: &mut Forecast) {
        let Some((sandwich, errors)) = self.sandwich_errors(inputs) else { return };
        for (row, belief) in forecast.beliefs[0].iter_mut().enumerate() {
            belief.variance = errors.variance(row) + self.kept_beside(sandwich) * belief.variance;
        }
    }

    pub(super) fn add_sandwich_draws(
        &self,
        inputs: &Inputs,
        normals: Normals,
        draws: &mut Points,
        variances: &mut [f64],
    ) {
        let Some((sandwich, errors)) = self.sandwich_errors(inputs) else { return };
        let kept = self.kept_beside(sandwich);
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

    /// From the members' `covariance` of the `sums`.
    pub(super) fn with_sandwich_of_sums(
        &self,
        inputs: &Inputs,
        sums: WeightedSums,
        covariance: Mat<f64>,
    ) -> Mat<f64> {
        let Some((sandwich, errors)) = self.sandwich_errors(inputs) else { return covariance };
        let coordinates = errors.shared.ncols();
        let mut totals =
            Mat::<f64>::zeros(covariance.nrows(), coordinates + sandwich.levels.variances.len().max(1));
        for (row, (&sum, &weight)) in sums.places.iter().zip(sums.weights).enumerate() {
            let (stratum, sd) = errors.levels[row];
            (0..coordinates).for_each(|at| totals[(sum as usize, at)] += weight * errors.shared[(row, at)]);
            totals[(sum as usize, coordinates + stratum)] += weight * sd;
        }
        self.kept_beside(sandwich) * covariance + outer(totals.as_ref())
    }
}
