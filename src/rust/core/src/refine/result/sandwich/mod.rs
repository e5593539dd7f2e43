//! The *sandwich*: variance that is added to a stack's predictions and coefficients for censored times, sampling
//! weights and clusters. The posteriors of the stack's members miss it, since they hold the baseline hazard fixed and
//! take the rows for independent evidence.
//!
//! The sandwich is a further normal error of the linear predictor. It is linear in a row's *features* u, which are its
//! design and simple curves in the chosen columns. With the loadings T, the row has the *coordinates* Tᵀu, each of
//! which multiplies an independent standard normal error.
//!
//! The error of a baseline hazard partly cancels that of the features. A *reference* is a summary of the baseline, such
//! as a stratum's overall level or its log cumulative hazard at one time. Each has a centre c and a variance v of its
//! own, and the sum of the reference and a row's linear predictor has the variance
//!
//! ‖Tᵀu − c‖² + v.
//!
//! This file evaluates a sandwich. `measure.rs` fits one, with T from `excess.rs`, and c and v from `references.rs`.

mod excess;
mod measure;
mod references;

use faer::Mat;

use super::adjustment::Adjustment;
use crate::response::TimeModel;
use crate::support::dense::product;
use crate::support::points::Points;

/// A fitted sandwich, as it is saved.
#[derive(Debug, Clone)]
pub struct Sandwich {
    /// The features that follow the design's columns.
    pub curves: Adjustment,
    /// The matrix T, with a row for each feature and a column for each coordinate.
    pub loadings: Points,
    /// Whether the sandwich replaces the members' variance, as in a model of the linear mean alone. Otherwise it adds
    /// to that variance.
    pub is_whole: bool,
    /// Whether the sandwich rests on the rows' residuals, and not on the model's information alone.
    pub is_robust: bool,
    /// The reference of each stratum's level over all its times; empty unless the responses are times.
    pub levels: References,
    /// The references of the log cumulative hazard at some knots of the baseline, the *marks*. They are sorted by
    /// stratum and then by time.
    pub marks: References,
    /// The stratum of each mark.
    pub mark_strata: Vec<u32>,
    /// The time of each mark.
    pub mark_times: Vec<f64>,
}

/// The centres c, one in each row, and the variances v of some references.
#[derive(Debug, Clone, Default)]
pub struct References {
    pub centres: Points,
    pub variances: Vec<f64>,
}

/// The sandwich's error at some rows: `shared` times one standard normal vector, plus an independent error for each
/// stratum.
pub(crate) struct SandwichErrors {
    /// Each row's coordinates, less the centre of its stratum's level.
    pub shared: Mat<f64>,
    /// For each row, its stratum and the standard deviation of that stratum's own error.
    pub levels: Vec<(usize, f64)>,
}

/// One of the two marks between which a time lies.
struct MarkEnd {
    mark: usize,
    /// The mark's weight in the linear interpolation.
    share: f64,
    /// The cumulative hazard at the mark, divided by that at the time.
    ratio: f64,
}

impl SandwichErrors {
    pub fn variance(&self, row: usize) -> f64 {
        self.shared.row(row).squared_norm_l2() + self.levels[row].1.powi(2)
    }
}

impl Sandwich {
    /// The errors at the rows of a `table` and a `design`. `strata` may be empty if there is only one.
    pub(crate) fn errors(&self, table: &Points, design: &Points, strata: &[u32]) -> SandwichErrors {
        let features = design.clone().beside(&self.curves.design(table));
        let mut shared = product(features.to_matrix().as_ref(), self.loadings.to_matrix().as_ref());
        let mut levels = vec![(0, 0.0); design.len()];
        for (row, level) in levels.iter_mut().enumerate().filter(|_| !self.levels.variances.is_empty()) {
            let stratum = strata.get(row).map_or(0, |&own| own as usize);
            shared
                .row_mut(row)
                .iter_mut()
                .zip(self.levels.centres.row(stratum))
                .for_each(|(own, centre)| *own -= centre);
            *level = (stratum, self.levels.variances[stratum].sqrt());
        }
        SandwichErrors { shared, levels }
    }

    /// By how much the variance of each row's log cumulative hazard, at each of its `times`, exceeds the variance of
    /// its linear predictor.
    pub(crate) fn baseline_variances(
        &self,
        errors: &SandwichErrors,
        model: &TimeModel,
        times: &Points,
    ) -> Points {
        Points::from_fn(times.len(), times.dim(), |row, column| {
            let (stratum, _) = errors.levels[row];
            let Some(ends) = self.marks_around(model, stratum, times.row(row)[column]) else { return 0.0 };
            let of_reference: f64 = ends
                .iter()
                .map(|end| end.share * end.ratio * end.ratio * self.marks.variances[end.mark])
                .sum();
            // The row's coordinates are counted from the centre of its stratum's level, and must be counted from the
            // interpolated centre instead.
            let squared_gap = |(at, from_level): (usize, &f64)| {
                let centre: f64 =
                    ends.iter().map(|end| end.share * end.ratio * self.marks.centres.row(end.mark)[at]).sum();
                (from_level + self.levels.centres.row(stratum)[at] - centre).powi(2)
            };
            let of_coordinates: f64 = errors.shared.row(row).iter().enumerate().map(squared_gap).sum();
            of_reference + of_coordinates - errors.variance(row)
        })
    }

    /// The marks before and after a `time`; `None` if the `stratum` has no marks, or no hazard up to that time.
    ///
    /// The cumulative hazard's variance, and its slopes in the coefficients, are sums over the pieces of the baseline.
    /// So between two marks they are taken to grow in step with the cumulative hazard. Beyond the last mark, the
    /// relative error stays constant.
    fn marks_around(&self, model: &TimeModel, stratum: usize, time: f64) -> Option<[MarkEnd; 2]> {
        let first = self.mark_strata.partition_point(|&own| (own as usize) < stratum);
        let end = self.mark_strata.partition_point(|&own| own as usize <= stratum);
        if first == end {
            return None;
        }
        let next = (first + self.mark_times[first..end].partition_point(|&own| own < time)).min(end - 1);
        let hazard = |time: f64| model.0[stratum].at(time);
        // Before the first mark the lower end has no hazard, so its ratio is zero whichever mark stands for it.
        let previous = next.max(first + 1) - 1;
        let low = if next > first { hazard(self.mark_times[previous]) } else { 0.0 };
        let high = hazard(self.mark_times[next]);
        let here = hazard(time).min(high);
        if here == 0.0 {
            return None;
        }
        let along = if high > low { (here - low) / (high - low) } else { 1.0 };
        Some([
            MarkEnd { mark: previous, share: 1.0 - along, ratio: low / here },
            MarkEnd { mark: next, share: along, ratio: high / here },
        ])
    }
}
