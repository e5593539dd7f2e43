//! How many rows each record of a grown stack stands for. A *record* is a distinct training row, and its *count* adds
//! up the rows that repeat it, with their weights.
//!
//! A count can mean two things. It is *evidence* if it counts independent rows, which each add information. It is a
//! mere *share* if it comes from copies or from sampling weights: it then says how much of the mean the record has, and
//! is rescaled so that it claims no more information than the data hold. Added rows must be read in the same way as a
//! fit would read them.

use super::indexed::{Stacked, first_of_record};
use crate::data::{Column, Covariates, Records, Repeats, Sample, noise_at};
use crate::refine::{Stack, unit_of_shares};
use crate::support::points::{Points, all_rows};
use crate::support::runtime::{Result, Runtime};

impl Stacked {
    /// Returns the responses of the grown `stack`'s pool (the records that its posteriors condition on), each with its
    /// count, and sets `stack.counts` to the counts that are evidence.
    ///
    /// `self` is the stack before it grew, and the `sample` has all the training rows. If `has_shares` is set, the
    /// sample's weights are shares, and no weight is evidence of more than one row.
    pub(super) fn count_pooled_rows(&self, stack: &mut Stack, sample: &Sample, has_shares: bool) -> Sample {
        let first = |row: usize| first_of_record(stack, row);
        // Binomial weights count rows until a proportion is added, and are then numbers of trials. The rows of one
        // record may so come to differ in trials, and each counts in proportion to those of the record's first row.
        let weight = |row: usize| noise_at(&sample.outcomes.weights, row);
        let count = |row: usize| sample.outcomes.count(row) * weight(row) / weight(first(row));
        let sum_by_record = |records: &[u32], term: &dyn Fn(usize) -> f64| -> Vec<f64> {
            let mut totals = vec![0.0; sample.len()];
            (0..sample.len()).for_each(|row| totals[first(row)] += term(row));
            records.iter().map(|&row| totals[first(row as usize)]).collect()
        };
        let counts = sum_by_record(&stack.records, &count);

        // An old stack without counts either had one row in each record, or had shares. In the second case the added
        // counts are shares too.
        let were_single = are_all_one(&sum_by_record(&self.stack.records, &count));
        let were_evidence = were_single || !self.stack.counts.is_empty();
        let has_process = self.training.table.dim() > 0;
        // The unit is the count that stands for one row.
        let (evidence, unit) = if !were_evidence {
            let records = Records { observations: stack.records.clone(), counts: counts.clone() };
            (Vec::new(), unit_of_shares(&records, sample, has_process))
        } else if has_shares {
            // The weights are no evidence, but rows that tied by chance are still independent, though they share a
            // record.
            let rows = Repeats::NONE.records(&sample.outcomes, &all_rows(sample.len()));
            (sum_by_record(&stack.records, &|_| 1.0), unit_of_shares(&rows, sample, has_process))
        } else {
            (counts.clone(), 1.0)
        };

        let mut pooled = sample.subset(&stack.records[..stack.pooled]);
        for (noise, &row) in pooled.noise.iter_mut().zip(&stack.records) {
            // The row that stands for a record may be a copy, with infinite noise. The first row has the true noise.
            *noise = sample.noise[first(row as usize)];
        }
        // An empty list of counts means that all are one.
        pooled.outcomes.counts = if are_all_one(&counts) {
            Vec::new()
        } else {
            counts.iter().take(stack.pooled).map(|count| count / unit).collect()
        };
        stack.counts = if are_all_one(&evidence) { Vec::new() } else { evidence };
        pooled.outcomes.are_shares = stack.counts.is_empty();
        pooled
    }
}

/// Returns whether a fit would take the `sample`'s weights for shares. A fit decides that from all the candidates, but
/// a stack has only its `chosen` columns and the `others` that it reads.
pub(super) fn weights_are_shares(
    runtime: &Runtime,
    chosen: &Points,
    others: &Points,
    sample: &Sample,
) -> Result<bool> {
    if sample.outcomes.counts.is_empty() {
        return Ok(false);
    }
    let columns: Vec<Vec<f64>> =
        [chosen, others].into_iter().flat_map(|table| (0..table.dim()).map(|at| table.column(at))).collect();
    let covariates = Covariates::new(columns.iter().map(|values| Column::Double(values)).collect());
    let sample = Sample { rows: all_rows(sample.len()), ..sample.clone() };
    Ok(!Repeats::find(runtime, &covariates, &sample)?.are_independent)
}

fn are_all_one(counts: &[f64]) -> bool {
    counts.iter().all(|&count| count == 1.0)
}
