//! Confidence bands for averages of the mean response over many rows, such as the points of a partial dependence curve.
//!
//! The rows' errors are correlated, so an average's variance does not follow from the variances of single rows. It
//! comes from the delta method. An average Σ wᵢ μ(ηᵢ) varies about as the linear sum Σ wᵢ μ′(ηᵢ) ηᵢ does, and the
//! forecaster gives the posterior covariance of such sums. A multinomial has a *latent function*, or linear predictor,
//! for each class. Those are treated as independent, so their variances add.

use faer::Mat;

use super::predictive::{Intervals, Predictive};
use crate::data::Estimate;
use crate::predict::{Forecaster, Inputs, Others, WeightedSums};
use crate::response::{Curve, Links, RowForecast};
use crate::support::dense::product;
use crate::support::points::Points;
use crate::support::runtime::Result;
use crate::support::stats::dot;

/// A class competes mostly with a few others. So its band counts only this many latent functions, those that move its
/// chance the most.
const MOST_FUNCTIONS: usize = 3;

/// A slope is a central difference with at least this step in the linear predictor.
const DIFFERENCE_STEP: f64 = 1e-3;

/// The step is also at least this share of the linear predictor, since a mean in large units would lose a small step in
/// rounding.
const RELATIVE_STEP: f64 = 1e-6;

/// Describes some weighted sums of the mean response.
pub struct Averages<'a> {
    pub forecaster: &'a Forecaster,
    /// The inputs of the rows that are averaged, in the form that the forecaster takes.
    pub rows: (&'a Inputs, &'a Others<'a>),
    /// The sum that each row belongs to, and its weight there.
    pub sums: WeightedSums<'a>,
    /// The factor that converts the forecaster's units to the caller's.
    pub unit: f64,
    /// If given, the bands are for linear combinations of the sums, with a row of coefficients for each combination.
    /// The coefficients may have any sign.
    pub contrasts: Option<&'a Points>,
}

/// The terms of one latent function in the linearised sums.
struct LinearTerms {
    function: usize,
    /// For each row, its weight in its sum times the slope of its mean response in this function.
    weights: Vec<f64>,
}

impl Predictive<'_> {
    /// The bands about some `centres`, which are the estimated averages. The centres have a row for each average or
    /// contrast, and a column for each column of the mean response.
    ///
    /// The centres may have been computed on a sample of the training rows. `of_sampling` holds the variances that this
    /// sampling adds, in the same layout.
    pub fn bands(
        &self,
        averages: &Averages,
        centres: &Points,
        of_sampling: &Points,
        level: f64,
    ) -> Result<Intervals> {
        let Averages { forecaster, rows, sums, contrasts, .. } = *averages;
        let distribution = self.model.distribution();
        let slopes: Vec<Vec<Vec<f64>>> = (0..self.rows.functions())
            .map(|function| self.slopes(distribution.mean(), function))
            .collect::<Result<_>>()?;
        let combinations =
            contrasts.map_or_else(|| Mat::identity(centres.len(), centres.len()), Points::to_matrix);

        let mut variances = of_sampling.clone();
        for column in 0..centres.dim() {
            for LinearTerms { function, weights } in &leading_terms(averages, &slopes, column) {
                let covariance = forecaster.sum_covariance(
                    self.runtime,
                    *function,
                    rows,
                    WeightedSums { weights, ..sums },
                )?;
                // Only the diagonal of C Σ Cᵀ is needed, for the combinations C and the sums' covariance Σ.
                let left_product = product(combinations.as_ref(), covariance.as_ref());
                for at in 0..centres.len() {
                    variances.row_mut(at)[column] += left_product.row(at) * combinations.row(at).transpose();
                }
            }
        }

        // A contrast is not bound to the range of the mean response, so its band is symmetric.
        let curve: &dyn Curve = if contrasts.is_some() { &Links } else { distribution.mean() };
        let band = |(&centre, variance): (&f64, &f64)| {
            let standard_error = distribution.stretch(level) * variance.max(0.0).sqrt();
            curve.band(centre, standard_error, level)
        };
        let ends: Vec<(f64, f64)> = centres.values().iter().zip(variances.values()).map(band).collect();
        Ok(Intervals::new(&ends, centres.len(), centres.dim()))
    }

    /// The slopes of a `curve` in one latent `function`, indexed by row and then by the curve's column.
    ///
    /// Each slope is averaged over the row's uncertainty, since a curve may be flat at the row's mean and steep nearby.
    fn slopes(&self, curve: &dyn Curve, function: usize) -> Result<Vec<Vec<f64>>> {
        self.each_row(|_, row| {
            let estimates_after = |step: f64| {
                let mut moved = RowForecast { donors: Vec::new(), ..row.clone() };
                moved.links[function].value += step;
                curve.estimate(&moved)
            };
            let step = DIFFERENCE_STEP.max(RELATIVE_STEP * row.links[function].value.abs());
            let slope = |(above, below): (Estimate, Estimate)| (above.value - below.value) / (2.0 * step);
            vec![estimates_after(step).into_iter().zip(estimates_after(-step)).map(slope).collect()]
        })
    }
}

/// The linearised terms of the latent functions that move one `column` of the mean response the most, as measured by
/// the sum of their squared weights. The `slopes` are indexed by function, row and column.
fn leading_terms(averages: &Averages, slopes: &[Vec<Vec<f64>>], column: usize) -> Vec<LinearTerms> {
    let of_function = |(function, of_rows): (usize, &Vec<Vec<f64>>)| {
        let rows = of_rows.iter().zip(averages.sums.weights);
        let weights = rows.map(|(slopes, weight)| averages.unit * weight * slopes[column]).collect();
        LinearTerms { function, weights }
    };
    let mut terms: Vec<LinearTerms> = slopes.iter().enumerate().map(of_function).collect();
    terms.sort_by(|a, b| dot(&b.weights, &b.weights).total_cmp(&dot(&a.weights, &a.weights)));
    terms.truncate(MOST_FUNCTIONS);
    terms
}
