//! The questions that every kind of fitted model answers, as the trait [`IndexedModel`], with their options.
//!
//! A model has one *latent function* for each linear predictor: one in most families, and one for each class of a
//! multinomial response. A *belief* is a normal distribution for a latent function's value at one row.

use faer::Mat;

use super::inputs::{Inputs, Others};
use crate::data::Sample;
use crate::refine::{Estimates, Forecast, Stack};
use crate::response::{Beliefs, TimeModel};
use crate::support::points::Points;
use crate::support::random::Normals;
use crate::support::runtime::{Result, Runtime};

/// The options of a forecast.
#[derive(Debug, Clone, Copy)]
pub struct Request {
    /// The number of nearest training rows to predict from. With `None` the model predicts as the fit planned.
    pub m: Option<usize>,
    pub variances: Variances,
}

/// How much a forecast must know of its variances, which cost far more than its means.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Variances {
    /// Every row gets its own variance.
    All,
    /// Variances are computed only as far as the mean responses depend on them, and may otherwise be too small.
    ForMeans,
    /// The caller only averages the mean response over many rows. So a row may take the variance of a row near it in
    /// the list, or get none where the mean does not depend on it.
    Sampled,
}

/// The options of joint draws.
#[derive(Debug, Clone, Copy)]
pub struct Drawing {
    /// The seed and the number of the draws.
    pub normals: Normals,
    /// The number of neighbours that a stationary model conditions each row on.
    pub m: usize,
    /// Whether a row must get the same values whichever other rows are drawn with it.
    pub is_one_function: bool,
}

/// Several weighted sums over some rows, such as averages by group. Each row belongs to exactly one sum.
#[derive(Clone, Copy)]
pub struct WeightedSums<'a> {
    /// For each row, the number of its sum, counted from zero.
    pub places: &'a [u32],
    /// For each row, its weight in that sum.
    pub weights: &'a [f64],
}

impl WeightedSums<'_> {
    /// Returns the weights as a matrix, with a row for each of the `rows` and a column for each sum.
    pub(super) fn weight_matrix(&self, rows: &[u32]) -> Mat<f64> {
        let sum_count = self.places.iter().max().map_or(0, |&last| last as usize + 1);
        let weight =
            |row: usize, sum: usize| if self.places[row] as usize == sum { self.weights[row] } else { 0.0 };
        Mat::from_fn(rows.len(), sum_count, |at, sum| weight(rows[at] as usize, sum))
    }
}

/// A stack (a weighted mean of fitted processes) after it has been conditioned on more rows.
pub struct Extended {
    pub stack: Stack,
    /// The new coefficients and random effects, or `None` if a few rows were merely appended. The caller then keeps the
    /// estimates that it had.
    pub estimates: Option<Estimates>,
}

/// A fitted model together with its training rows, ready to predict. The `inputs` of every method have had their
/// missing values filled, and `others` says where the same rows' unchosen columns are.
pub(super) trait IndexedModel: Send + Sync {
    /// Returns the beliefs about each row's linear predictors, and the variance of its noise.
    fn forecast(
        &self,
        runtime: &Runtime,
        inputs: &Inputs,
        others: &Others,
        request: Request,
    ) -> Result<Forecast>;

    /// Returns each latent function's means alone. For speed they come from the chosen columns and, where the model
    /// predicts from neighbours, from few of those.
    fn means(&self, runtime: &Runtime, inputs: &Inputs) -> Result<Vec<Vec<f64>>>;

    /// Predicts each of some training `rows` without its own response or, where the fit leaves out whole groups,
    /// without its group. None of the rows may be a copy of another training row.
    fn leave_one_out(&self, runtime: &Runtime, rows: &[u32]) -> Result<Forecast>;

    /// Draws one latent function less its posterior mean, jointly at all the rows.
    fn deviations(
        &self,
        runtime: &Runtime,
        function: usize,
        inputs: &Inputs,
        others: &Others,
        drawing: Drawing,
    ) -> Result<DrawnDeviations>;

    /// Returns the posterior covariance matrix of weighted sums of one latent function's values.
    fn sum_covariance(
        &self,
        runtime: &Runtime,
        function: usize,
        inputs: &Inputs,
        others: &Others,
        sums: WeightedSums,
    ) -> Result<Mat<f64>>;

    /// Returns, for each latent function and training row, the row's pseudo-datum less the linear mean. A
    /// *pseudo-datum* is the normal observation, with a variance, that stands in for the response.
    fn residuals(&self) -> Beliefs;

    /// Returns by how much the variance of each row's log cumulative hazard, at each of its `times`, exceeds the
    /// variance of its linear predictor. The excess is zero unless the model has measured the error of its baseline
    /// hazard, as only a stack with a sandwich estimator has.
    fn baseline_variances(&self, _: &Inputs, _: &Others, _: &TimeModel, times: &Points) -> Points {
        Points::from_fn(times.len(), times.dim(), |_, _| 0.0)
    }

    /// Conditions the model on some new rows too. The sample has the responses of the training rows and then those of
    /// the new rows. Any model but a stack returns `None`.
    fn extended(&self, _: &Runtime, _: &Inputs, _: &Others, _: &Sample) -> Result<Option<Extended>> {
        Ok(None)
    }
}

/// Joint draws of a latent function less its posterior mean.
pub(super) struct DrawnDeviations {
    /// A row for each row asked for, and a column for each draw.
    pub draws: Points,
    /// The variance of each row's deviation.
    pub variances: Vec<f64>,
}
