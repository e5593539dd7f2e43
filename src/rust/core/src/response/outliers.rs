//! Finds gross outliers in the response and pulls them in.

use crate::data::Sample;
use crate::model::Model;
use crate::model::Objective;
use crate::support::runtime::Result;
use crate::support::stats::Bulk;

/// Only a response this many bulk standard deviations from the median is a suspect.
const OUTSIDE_BULK: f64 = 3.0;

/// An outlier is this many predictive standard deviations from what its neighbours predict.
const SURPRISE: f64 = 5.0;

/// If the neighbours predict this share of a suspect's excess, it is signal.
const PREDICTED_SHARE: f64 = 0.35;

/// The sample with each outlier moved next to its leave-one-out prediction, and the outliers.
pub(crate) fn pull_in(objective: &Objective, model: &Model) -> Result<(Sample, Vec<u32>)> {
    let mut sample = objective.sample.clone();
    let response = sample.response();
    let bulk = Bulk::of(&response);
    let excess = |row: u32| response[row as usize] - bulk.median;
    let suspects: Vec<u32> =
        (0..sample.len() as u32).filter(|&row| excess(row).abs() > OUTSIDE_BULK * bulk.spread).collect();
    if !objective.settings.robust || suspects.is_empty() || bulk.spread < 1e-9 || sample.len() < 20 {
        return Ok((sample, Vec::new()));
    }
    let blocks = objective.leave_out(model, sample.len(), &suspects, 30)?;
    let mut outliers = Vec::new();
    // An outlier can hide behind another among its neighbours, so each pass builds on the last.
    for _ in 0..4 {
        let (errors, shares) = Objective { sample: &sample, ..objective.clone() }.errors(model, &blocks)?;
        outliers.clear();
        for ((&row, error), share) in suspects.iter().zip(errors).zip(shares) {
            let (observed, value) = (response[row as usize], &mut sample.data.row_mut(row as usize)[0]);
            let predicted = *value - error;
            let sd = (share * model.variance).sqrt().min(bulk.spread);
            let is_outlier = (observed - predicted).abs() > SURPRISE * sd
                && (predicted - bulk.median) / excess(row) < PREDICTED_SHARE;
            let reach = OUTSIDE_BULK * bulk.spread;
            let pulled = predicted.clamp(bulk.median - reach, bulk.median + reach) + sd.copysign(excess(row));
            *value = if is_outlier { pulled } else { observed };
            outliers.extend(is_outlier.then_some(row));
        }
        if outliers.is_empty() {
            break;
        }
    }
    Ok((sample, outliers))
}
