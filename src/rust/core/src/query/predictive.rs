//! Estimates, intervals, chances, quantiles, scores and residuals, for each of some rows on its own.
//!
//! A [`Predictive`] pairs a fitted family with the forecast of some rows, which is a normal belief about each row's
//! linear predictors. Each method runs over the rows in parallel, and puts one question to the family. Questions about
//! a mean go to a *curve*, a function of the linear predictors with one or more columns, such as one for each class.
//! Questions about a new response go to the family's predictive distribution.

use std::ops::Range;

use super::rows::RowsForecast;
use crate::data::Estimate;
use crate::response::{Beliefs, Curve, ErrorShape, Quantity, ResponseModel, RowForecast, USUAL_LEVEL};
use crate::support::points::Points;
use crate::support::runtime::{Result, Runtime};
use crate::support::stats::range;

/// One parallel task answers for this many rows.
const ROWS_OF_CHUNK: usize = 64;

/// The fractional parts of the golden ratio's multiples spread very evenly over the unit interval.
const GOLDEN_RATIO: f64 = 1.618_033_988_749_895;

/// The lower and the upper ends of some intervals, as two tables of the same rows and columns.
pub struct Intervals {
    pub lower: Points,
    pub upper: Points,
}

impl Intervals {
    /// Splits pairs of a lower and an upper end, which are listed row by row.
    pub(super) fn new(ends: &[(f64, f64)], rows: usize, columns: usize) -> Self {
        Self {
            lower: Points::from_fn(rows, columns, |row, column| ends[row * columns + column].0),
            upper: Points::from_fn(rows, columns, |row, column| ends[row * columns + column].1),
        }
    }
}

/// Arranges `values` that are listed row by row in a table.
fn table(values: &[f64], rows: usize, columns: usize) -> Points {
    Points::from_fn(rows, columns, |row, column| values[row * columns + column])
}

/// The predictive distributions of some rows.
#[derive(Clone, Copy)]
pub struct Predictive<'a> {
    pub runtime: &'a Runtime,
    pub model: &'a ResponseModel,
    pub rows: &'a RowsForecast,
}

impl Predictive<'_> {
    /// Calls `answer` with each row's index and forecast, and joins the answers in the order of the rows.
    pub(super) fn each_row<T: Send>(
        &self,
        answer: impl Fn(usize, &RowForecast) -> Vec<T> + Sync,
    ) -> Result<Vec<T>> {
        let of_chunk = |rows: Range<usize>| rows.flat_map(|at| answer(at, &self.rows.row(at))).collect();
        self.runtime.flat_map_chunks(self.rows.len(), ROWS_OF_CHUNK, of_chunk)
    }

    /// The number of a curve's columns, found by evaluating it at linear predictors of zero.
    fn count_columns(&self, curve: &dyn Curve) -> usize {
        curve.at(&vec![0.0; self.rows.functions()]).len()
    }

    /// The estimates of a `quantity` with their squared standard errors, indexed by column and then by row.
    pub fn estimates(&self, quantity: &Quantity) -> Result<Beliefs> {
        self.model.with_curve(quantity, |curve| {
            let by_row = self.each_row(|_, row| curve.estimate(row))?;
            let columns = self.count_columns(curve);
            Ok((0..columns)
                .map(|column| by_row.iter().skip(column).step_by(columns).copied().collect())
                .collect())
        })
    }

    /// The confidence intervals of a `quantity` whose estimates are the `centres`. The mean of a skewed distribution
    /// can lie beyond its quantiles, so each interval is widened if need be to hold its estimate.
    pub fn confidence_intervals(
        &self,
        quantity: &Quantity,
        level: f64,
        centres: &Points,
    ) -> Result<Intervals> {
        let ends = self.model.with_curve(quantity, |curve| {
            self.each_row(|at, row| confidence_intervals_at(curve, row, level, centres.row(at)))
        })?;
        Ok(Intervals::new(&ends, self.rows.len(), centres.dim()))
    }

    /// For each row, the interval that holds a new response with the chance `level`.
    pub fn prediction_intervals(&self, level: f64) -> Result<Intervals> {
        let distribution = self.model.distribution();
        let ends = self.each_row(|_, row| vec![distribution.prediction_interval(row, level)])?;
        Ok(Intervals::new(&ends, self.rows.len(), 1))
    }

    /// The variance of a new response, or of each class's indicator. A censored time gives NaN.
    pub fn response_variances(&self) -> Result<Points> {
        let distribution = self.model.distribution();
        let variances = self.each_row(|_, row| {
            let variance = |mean: Estimate| distribution.variance(row, mean).unwrap_or(f64::NAN);
            distribution.mean().estimate(row).into_iter().map(variance).collect()
        })?;
        Ok(table(&variances, self.rows.len(), self.count_columns(distribution.mean())))
    }

    /// The chance that a new response exceeds each of the `values`, which have a row for each forecast row.
    pub fn exceedances(&self, values: &Points) -> Result<Points> {
        let distribution = self.model.distribution();
        let chances = self
            .each_row(|at, row| values.row(at).iter().map(|&y| distribution.exceedance(row, y)).collect())?;
        Ok(table(&chances, values.len(), values.dim()))
    }

    /// The quantiles of a new response, with a column for each of the probabilities in `shares`.
    pub fn quantiles(&self, shares: &[f64]) -> Result<Points> {
        let distribution = self.model.distribution();
        let quantiles = self.each_row(|_, row| distribution.quantiles(row, shares))?;
        Ok(table(&quantiles, self.rows.len(), shares.len()))
    }

    /// The continuous ranked probability score of each of the `responses`.
    ///
    /// That score is twice the pinball loss of the predictive quantile at p, averaged over a uniform p. The average is
    /// taken on a grid of 2 · `pairs` probabilities. Each row's grid has its own offset, so that the mean score over
    /// many rows has no bias. The probabilities come in pairs p and 1 - p, or else the score of a very large response
    /// would follow its row's offset.
    pub fn ranked_scores(&self, responses: &[f64], pairs: usize) -> Result<Vec<f64>> {
        /// An offset keeps this far from zero and one, so that no probability is exactly zero.
        const LEAST_OFFSET: f64 = 1e-6;

        let distribution = self.model.distribution();
        self.each_row(|at, row| {
            let offset = (0.5 + at as f64 * GOLDEN_RATIO).fract().clamp(LEAST_OFFSET, 1.0 - LEAST_OFFSET);
            let lower_shares = (0..pairs).map(|step| 0.5 * (step as f64 + offset) / pairs as f64);
            let shares: Vec<f64> = lower_shares.flat_map(|share| [share, 1.0 - share]).collect();
            let y = responses[at];
            let pinball_loss =
                |(share, quantile): (&f64, f64)| (y - quantile) * (share - f64::from(y < quantile));
            let losses = shares.iter().zip(distribution.quantiles(row, &shares)).map(pinball_loss);
            vec![losses.sum::<f64>() / pairs as f64]
        })
    }

    /// Learns the distribution of a Gaussian fit's errors. The forecast must be that of left-out rows, whose observed
    /// values are the `responses`. `ErrorShape::new` explains the other arguments.
    pub fn error_shape(
        &self,
        responses: &[f64],
        all_responses: &[f64],
        keeps_sign: bool,
        optimism: f64,
    ) -> ErrorShape {
        let stretch = self.model.distribution().stretch(USUAL_LEVEL);
        ErrorShape::new(&self.rows.all_rows(), responses, all_responses, keeps_sign, stretch, optimism)
    }

    /// The randomised quantile residuals. Each row's response lies between the two columns of `ends`, which are equal
    /// unless it is censored, and each row has one of the `uniforms` as its random number.
    pub fn normal_scores(&self, ends: &Points, uniforms: &[f64]) -> Result<Vec<f64>> {
        let distribution = self.model.distribution();
        self.each_row(|at, row| {
            vec![distribution.normal_score(row, (ends.row(at)[0], ends.row(at)[1]), uniforms[at])]
        })
    }
}

/// The confidence interval of each of a `curve`'s columns at one `row`, widened to hold that column's estimate.
fn confidence_intervals_at(
    curve: &dyn Curve,
    row: &RowForecast,
    level: f64,
    estimates: &[f64],
) -> Vec<(f64, f64)> {
    let of_donors: Vec<Vec<(f64, f64)>> =
        row.donors.iter().map(|donor| curve.interval(donor, level)).collect();
    let of_column = |(column, (mut lower, mut upper)): (usize, (f64, f64))| {
        // A row with a missing covariate is a mixture of its donors' forecasts. Its interval comes from a normal
        // approximation, but a mixture's interval reaches no farther than those of its components.
        if !of_donors.is_empty() {
            let donors_ends = of_donors.iter().flat_map(|intervals| <[f64; 2]>::from(intervals[column]));
            let (least, most) = range(donors_ends);
            lower = lower.max(least);
            upper = upper.min(most);
        }
        (lower.min(estimates[column]), upper.max(estimates[column]))
    };
    curve.interval(row, level).into_iter().enumerate().map(of_column).collect()
}
