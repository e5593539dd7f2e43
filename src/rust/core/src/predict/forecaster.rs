//! The [`Forecaster`], through which all callers reach a fit's means, variances and draws.
//!
//! It wraps one of the three kinds of fitted model, and does what they all need: it fills the missing values of new
//! rows as the fit filled its own, and cuts a long list of rows into parts. A *latent function* is one of the model's
//! linear predictors, of which only a response with several classes has more than one.

use std::sync::Arc;

use super::inputs::{Inputs, Others};
use super::legacy::{Ensemble, Legacy};
use super::questions::{Drawing, DrawnDeviations, Extended, IndexedModel, Request, WeightedSums};
use super::stacked::Stacked;
use super::stationary::{Guarded, Kriging};
use crate::data::{Sample, gap_table, pick};
use crate::refine::{Forecast, Stack};
use crate::response::{Beliefs, ResponseModel};
use crate::support::points::{Points, all_rows};
use crate::support::runtime::{Result, Runtime};

/// At most this many rows are predicted at once, which bounds the memory that their neighbours take.
const ROWS_AT_ONCE: usize = 1 << 14;

/// A fitted model with its training rows, ready for any number of questions.
///
/// The table of any `Inputs` given to it holds the chosen columns, with NaN for a missing value. Each constructor takes
/// the `training` rows, their `groups` if they have any, and `is_guarded`. A guarded forecaster holds its predictions
/// near the range of the data (see `guard.rs`). An unguarded one gives the model's own predictions, however far from
/// the data.
pub struct Forecaster {
    model: Box<dyn IndexedModel>,
    /// The value that replaces a missing one in each chosen column; NaN for a column without such a value.
    fills: Vec<f64>,
}

impl Forecaster {
    /// Makes the forecaster of one stationary process with a linear mean.
    pub fn stationary(
        kriging: Kriging,
        training: Inputs,
        groups: Option<Vec<u32>>,
        is_guarded: bool,
    ) -> Self {
        let fills = vec![f64::NAN; training.table.dim()];
        let model = Box::new(Guarded::new(kriging, training, groups.as_deref(), is_guarded));
        Self { model, fills }
    }

    /// Makes the forecaster of a stack, which is a weighted mean of fitted processes and perhaps of trees.
    pub fn stacked(stack: Stack, training: Inputs, groups: Option<Vec<u32>>, is_guarded: bool) -> Self {
        let fills = stack.fills.clone();
        let training = Arc::new(Inputs { table: gap_table(training.table, &fills), ..training });
        Self { model: Box::new(Stacked::new(stack, training, groups, is_guarded)), fills }
    }

    /// Makes the forecaster of a refined model that was saved in format 2.
    pub fn legacy(ensemble: Ensemble, training: Inputs, groups: Option<Vec<u32>>, is_guarded: bool) -> Self {
        let fills = ensemble.fills.clone();
        let training = Arc::new(Inputs { table: gap_table(training.table, &fills), ..training });
        Self { model: Box::new(Legacy::new(ensemble, training, groups, is_guarded)), fills }
    }

    /// Fills the missing values. For each column that has a fill, the table gains an indicator of where they were.
    fn filled(&self, inputs: Inputs) -> Inputs {
        Inputs { table: gap_table(inputs.table, &self.fills), ..inputs }
    }

    /// Returns the normal beliefs about each row's linear predictors, and the variance of its noise.
    pub fn forecast(
        &self,
        runtime: &Runtime,
        inputs: &Inputs,
        others: &Others,
        request: Request,
    ) -> Result<Forecast> {
        in_parts(runtime, inputs.len(), |rows| {
            self.model.forecast(runtime, &self.filled(inputs.select(rows)), &others.select(rows), request)
        })
    }

    /// Returns each latent function's means alone. For speed they come from the chosen columns and, where the model
    /// predicts from neighbours, from few of those.
    pub fn means(&self, runtime: &Runtime, inputs: &Inputs) -> Result<Vec<Vec<f64>>> {
        self.model.means(runtime, &self.filled(inputs.clone()))
    }

    /// Predicts each of some training `rows` without its own response or, where the fit leaves out whole groups,
    /// without its group. None of the rows may be a copy of another training row.
    pub fn leave_one_out(&self, runtime: &Runtime, rows: &[u32]) -> Result<Forecast> {
        in_parts(runtime, rows.len(), |places| self.model.leave_one_out(runtime, &pick(rows, places)))
    }

    /// Conditions a stack on some new rows too, and returns `None` for any other model. The `sample` has the responses
    /// of the training rows and then those of the new rows.
    pub fn extended(
        &self,
        runtime: &Runtime,
        (inputs, others): (&Inputs, &Others),
        sample: &Sample,
    ) -> Result<Option<Extended>> {
        self.model.extended(runtime, &self.filled(inputs.clone()), others, sample)
    }

    /// Draws one latent function jointly at all the rows, and returns (draw − mean) / standard deviation, with a column
    /// for each draw.
    pub fn standardized_deviations(
        &self,
        runtime: &Runtime,
        function: usize,
        (inputs, others): (&Inputs, &Others),
        drawing: Drawing,
    ) -> Result<Points> {
        let DrawnDeviations { mut draws, variances } =
            self.model.deviations(runtime, function, &self.filled(inputs.clone()), others, drawing)?;
        for (row, variance) in variances.iter().enumerate() {
            draws.row_mut(row).iter_mut().for_each(|draw| *draw /= variance.max(f64::MIN_POSITIVE).sqrt());
        }
        Ok(draws)
    }

    /// Returns the posterior covariance matrix of weighted sums of one latent function's values.
    pub fn sum_covariance(
        &self,
        runtime: &Runtime,
        function: usize,
        (inputs, others): (&Inputs, &Others),
        sums: WeightedSums,
    ) -> Result<faer::Mat<f64>> {
        self.model.sum_covariance(runtime, function, &self.filled(inputs.clone()), others, sums)
    }

    /// Returns by how much the variance of each row's log cumulative hazard, at each of its `times`, exceeds the
    /// variance of its linear predictor.
    pub fn baseline_variances(
        &self,
        (inputs, others): (&Inputs, &Others),
        model: &ResponseModel,
        times: &Points,
    ) -> Points {
        self.model.baseline_variances(&self.filled(inputs.clone()), others, &model.times, times)
    }

    /// Returns, for each latent function and training row, the row's pseudo-datum less the linear mean. A
    /// *pseudo-datum* is the normal observation, with a variance, that stands in for the response.
    pub fn residuals(&self) -> Beliefs {
        self.model.residuals()
    }
}

/// Conditions the `stack` on all its records (its distinct training rows). On large data a stack otherwise has a
/// posterior on only a part of them, its pool.
pub(crate) fn with_all_records(
    runtime: &Runtime,
    stack: Stack,
    training: Inputs,
    sample: &Sample,
) -> Result<Extended> {
    let training = Arc::new(Inputs { table: gap_table(training.table, &stack.fills), ..training });
    Stacked::unguarded(stack, training, sample.groups.clone()).with_all_records(runtime, sample)
}

/// Calls `predict` on the rows `0..count`, a part at a time, and joins the forecasts. Without any rows it still makes
/// one call, so that the result has an empty list for each latent function.
fn in_parts(
    runtime: &Runtime,
    count: usize,
    predict: impl Fn(&[u32]) -> Result<Forecast>,
) -> Result<Forecast> {
    let rows = all_rows(count);
    let mut parts = rows.chunks(ROWS_AT_ONCE);
    let mut whole = predict(parts.next().unwrap_or_default())?;
    for rows in parts {
        runtime.report_rows(rows[0] as usize);
        let part = predict(rows)?;
        whole.beliefs.iter_mut().zip(part.beliefs).for_each(|(whole, part)| whole.extend(part));
        whole.noise.extend(part.noise);
        whole.unseen.extend(part.unseen);
        whole.shared.extend(part.shared);
    }
    Ok(whole)
}
