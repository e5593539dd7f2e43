//! Bands for averages of the mean response over many rows, such as a partial dependence, by the delta method.

use faer::Mat;

use super::predictive::{Intervals, Predictive};
use crate::data::Estimate;
use crate::predict::{Forecaster, Inputs, Others, WeightedSums};
use crate::response::{Curve, Links, RowForecast};
use crate::support::dense::product;
use crate::support::points::Points;
use crate::support::runtime::Result;
use crate::support::stats::dot;

/// A class competes mostly with a few others, so only the latent functions that move its chance most are heeded.
const MOST_FUNCTIONS: usize = 3;

const DIFFERENCE_STEP: f64 = 1e-3;

/// Weighted sums of the mean response at some rows.
pub struct Averages<'a> {
    pub forecaster: &'a Forecaster,
    pub rows: (&'a Inputs, &'a Others<'a>),
    pub sums: WeightedSums<'a>,
    /// The forecaster's unit, in the caller's.
    pub unit: f64,
    /// If there are any, the bands are for these combinations of the sums, a row each, which may have any sign.
    pub contrasts: Option<&'a Points>,
}

impl Predictive<'_> {
    /// The slope of each of a curve's columns in one latent function, at each row. It is averaged over the row's beliefs,
    /// since a curve may be flat at their mean and steep within their reach.
    fn slopes(&self, curve: &dyn Curve, function: usize) -> Result<Vec<Vec<f64>>> {
        self.each_row(|_, row| {
            let at = |step: f64| {
                let mut moved = RowForecast { donors: Vec::new(), ..row.clone() };
                moved.links[function].value += step;
                curve.estimate(&moved)
            };
            // A mean in large units would lose a small step in rounding.
            let step = DIFFERENCE_STEP.max(1e-6 * row.links[function].value.abs());
            let slope = |(above, below): (Estimate, Estimate)| (above.value - below.value) / (2.0 * step);
            vec![at(step).into_iter().zip(at(-step)).map(slope).collect()]
        })
    }

    /// The bands about some `centres`, which have a row for each average and a column for each of the mean response.
    /// The centres come from a sample of the training rows, whose luck adds the variances `of_sampling`.
    pub fn bands(
        &self,
        averages: &Averages,
        centres: &Points,
        of_sampling: &Points,
        level: f64,
    ) -> Result<Intervals> {
        let Averages { forecaster, rows, sums, unit, contrasts } = *averages;
        let distribution = self.model.distribution();
        let functions = 0..self.rows.forecast.beliefs.len();
        let slopes: Vec<Vec<Vec<f64>>> =
            functions.map(|at| self.slopes(distribution.mean(), at)).collect::<Result<_>>()?;
        let combinations =
            contrasts.map_or_else(|| Mat::identity(centres.len(), centres.len()), Points::to_matrix);
        let mut variances = of_sampling.clone();
        for column in 0..centres.dim() {
            let weighted = |own: &Vec<Vec<f64>>| -> Vec<f64> {
                own.iter().zip(sums.weights).map(|(slopes, weight)| unit * weight * slopes[column]).collect()
            };
            let mut weights: Vec<(usize, Vec<f64>)> = slopes.iter().map(weighted).enumerate().collect();
            weights.sort_by(|a, b| dot(&b.1, &b.1).total_cmp(&dot(&a.1, &a.1)));
            for (function, weights) in weights.iter().take(MOST_FUNCTIONS) {
                let covariance = forecaster.sum_covariance(
                    self.runtime,
                    *function,
                    rows,
                    WeightedSums { weights, ..sums },
                )?;
                let half = product(combinations.as_ref(), covariance.as_ref());
                for at in 0..centres.len() {
                    variances.row_mut(at)[column] += half.row(at) * combinations.row(at).transpose();
                }
            }
        }
        let band = |(&centre, variance): (&f64, &f64)| {
            let error = variance.max(0.0).sqrt();
            match contrasts {
                Some(_) => Links.band(centre, distribution.stretch(level) * error, level),
                None => distribution.mean().band(centre, distribution.stretch(level) * error, level),
            }
        };
        let ends: Vec<(f64, f64)> = centres.values().iter().zip(variances.values()).map(band).collect();
        Ok(Intervals::new(&ends, centres.len(), centres.dim()))
    }
}
