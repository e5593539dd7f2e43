//! The one way to a fit's means, variances and draws.

use std::sync::Arc;

use super::inputs::{Drawing, Extended, IndexedModel, Inputs, Others, Request, WeightedSums};
use super::legacy::{Ensemble, Legacy};
use super::stacked::Stacked;
use super::stationary::{Guarded, Kriging};
use crate::data::{Sample, gap_table, pick};
use crate::refine::{Forecast, Stack};
use crate::response::{Beliefs, ResponseModel};
use crate::support::points::{Points, all_rows};
use crate::support::runtime::{Result, Runtime};

/// The rows that are predicted at once, which bounds the memory that their neighbours take.
const ROWS_AT_ONCE: usize = 1 << 14;

/// The tables of its inputs hold the chosen columns, with NaN in their gaps. Unless it `is_guarded`, predictions
/// are the model's own, however far from the data.
pub struct Forecaster {
    source: Box<dyn IndexedModel>,
    fills: Vec<f64>,
}

impl Forecaster {
    pub fn stationary(
        kriging: Kriging,
        training: Inputs,
        groups: Option<Vec<u32>>,
        is_guarded: bool,
    ) -> Self {
        let fills = vec![f64::NAN; training.table.dim()];
        let source = Box::new(Guarded::new(kriging, training, groups.as_deref(), is_guarded));
        Self { source, fills }
    }

    pub fn stacked(stack: Stack, training: Inputs, groups: Option<Vec<u32>>, is_guarded: bool) -> Self {
        let fills = stack.fills.clone();
        let training = Arc::new(Inputs { table: gap_table(training.table, &fills), ..training });
        Self { source: Box::new(Stacked::new(stack, training, groups, is_guarded)), fills }
    }

    pub fn legacy(ensemble: Ensemble, training: Inputs, groups: Option<Vec<u32>>, is_guarded: bool) -> Self {
        let fills = ensemble.fills.clone();
        let training = Arc::new(Inputs { table: gap_table(training.table, &fills), ..training });
        Self { source: Box::new(Legacy::new(ensemble, training, groups, is_guarded)), fills }
    }

    fn filled(&self, inputs: Inputs) -> Inputs {
        Inputs { table: gap_table(inputs.table, &self.fills), ..inputs }
    }

    pub fn forecast(
        &self,
        runtime: &Runtime,
        inputs: &Inputs,
        others: &Others,
        request: Request,
    ) -> Result<Forecast> {
        in_parts(runtime, inputs.len(), |rows| {
            self.source.forecast(runtime, &self.filled(inputs.select(rows)), &others.select(rows), request)
        })
    }

    /// The linear predictors alone, quickly, from the chosen columns.
    pub fn means(&self, runtime: &Runtime, inputs: &Inputs) -> Result<Vec<Vec<f64>>> {
        self.source.means(runtime, &self.filled(inputs.clone()))
    }

    /// At these training rows, none a copy, from the rows outside each one's group.
    pub fn leave_one_out(&self, runtime: &Runtime, rows: &[u32]) -> Result<Forecast> {
        in_parts(runtime, rows.len(), |places| self.source.leave_one_out(runtime, &pick(rows, places)))
    }

    /// A stack that also conditions on some new rows; `None` for any other model. The `sample` has the training rows
    /// and then the new ones.
    pub fn extended(
        &self,
        runtime: &Runtime,
        (inputs, others): (&Inputs, &Others),
        sample: &Sample,
    ) -> Result<Option<Extended>> {
        self.source.extended(runtime, (&self.filled(inputs.clone()), others), sample)
    }

    /// Joint draws of one latent function less its mean, a column each, in each row's standard deviations.
    pub fn standardized_deviations(
        &self,
        runtime: &Runtime,
        function: usize,
        (inputs, others): (&Inputs, &Others),
        drawing: Drawing,
    ) -> Result<Points> {
        let (mut draws, variances) =
            self.source.deviations(runtime, function, (&self.filled(inputs.clone()), others), drawing)?;
        for (row, variance) in variances.iter().enumerate() {
            draws.row_mut(row).iter_mut().for_each(|draw| *draw /= variance.max(f64::MIN_POSITIVE).sqrt());
        }
        Ok(draws)
    }

    /// The covariance of weighted sums of one latent function's values.
    pub fn sum_covariance(
        &self,
        runtime: &Runtime,
        function: usize,
        (inputs, others): (&Inputs, &Others),
        sums: WeightedSums,
    ) -> Result<faer::Mat<f64>> {
        self.source.sum_covariance(runtime, function, (&self.filled(inputs.clone()), others), sums)
    }

    /// By how much the variance of each row's log cumulative hazard, at each of its `times`, exceeds that of its link.
    pub fn baseline_variances(
        &self,
        (inputs, others): (&Inputs, &Others),
        model: &ResponseModel,
        times: &Points,
    ) -> Points {
        self.source.baseline_variances((&self.filled(inputs.clone()), others), &model.times, times)
    }

    /// For each latent function, the normal datum through which it sees each training row, less the linear mean.
    pub fn residuals(&self) -> Beliefs {
        self.source.residuals()
    }
}

/// The `stack` with all its records pooled.
pub(crate) fn with_all_records(
    runtime: &Runtime,
    stack: Stack,
    training: Inputs,
    sample: &Sample,
) -> Result<Extended> {
    let training = Arc::new(Inputs { table: gap_table(training.table, &stack.fills), ..training });
    Stacked::new(stack, training, sample.groups.clone(), false).with_all_records(runtime, sample)
}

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
