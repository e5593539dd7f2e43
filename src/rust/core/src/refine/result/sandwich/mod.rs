//! The doubt that a member's posterior cannot see, since it holds the baseline hazard fixed and takes rows for
//! independent evidence: that of the baseline, of sampling weights, and of clusters. `measure.rs` measures it.
//!
//! It is a further normal error of the linear predictor, linear in a row's *features*: its design, and simple curves in
//! the chosen columns. The features' *coordinates* have independent errors of variance one. The baseline's error partly
//! cancels theirs, so what is left at some *reference*, such as a stratum at one time, is the squared distance from the
//! reference's centre, plus a variance of its own.

mod excess;
mod measure;
mod references;

use faer::Mat;

use super::adjustment::Adjustment;
use crate::response::TimeModel;
use crate::support::dense::product;
use crate::support::points::Points;

#[derive(Debug, Clone)]
pub struct Sandwich {
    pub curves: Adjustment,
    /// A row for each feature, and a column for each coordinate.
    pub loadings: Points,
    /// Whether this is all the doubt, as in a model of the linear mean alone. Otherwise it adds to the members'.
    pub is_whole: bool,
    /// Whether it rests on the rows' residuals, and not on the model's information alone.
    pub is_robust: bool,
    /// One for each stratum, over all its times; none for other responses than times.
    pub levels: References,
    /// Those at some knots of the baseline, in order, with their strata and times.
    pub marks: References,
    pub mark_strata: Vec<u32>,
    pub mark_times: Vec<f64>,
}

#[derive(Debug, Clone, Default)]
pub struct References {
    pub centres: Points,
    pub variances: Vec<f64>,
}

/// The error at some rows: `shared` times one standard normal vector, plus the error of each row's stratum.
pub(crate) struct SandwichErrors {
    pub shared: Mat<f64>,
    /// For each row, its stratum and that one's standard deviation.
    pub levels: Vec<(usize, f64)>,
}

impl SandwichErrors {
    pub fn variance(&self, row: usize) -> f64 {
        self.shared.row(row).squared_norm_l2() + self.levels[row].1.powi(2)
    }
}

impl Sandwich {
    /// At the rows of a `table` and a `design`, whose `strata` may be empty if there is one.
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

    /// By how much the variance of each row's log cumulative hazard, at each of its `times`, exceeds that of its link.
    pub(crate) fn baseline_variances(
        &self,
        errors: &SandwichErrors,
        model: &TimeModel,
        times: &Points,
    ) -> Points {
        Points::from_fn(times.len(), times.dim(), |row, column| {
            let (stratum, time) = (errors.levels[row].0, times.row(row)[column]);
            let first = self.mark_strata.partition_point(|&own| (own as usize) < stratum);
            let end = self.mark_strata.partition_point(|&own| own as usize <= stratum);
            if first == end {
                return 0.0;
            }
            // The cumulative hazard's variance, and its slopes in the coefficients, are sums over the pieces. So between
            // two marks they are taken to grow in step with it. Beyond the last, its relative error stays.
            let next = (first + self.mark_times[first..end].partition_point(|&own| own < time)).min(end - 1);
            let hazard = |time: f64| model.0[stratum].at(time);
            let (low, high) = (
                if next > first { hazard(self.mark_times[next - 1]) } else { 0.0 },
                hazard(self.mark_times[next]),
            );
            let here = hazard(time).min(high);
            if here == 0.0 {
                return 0.0;
            }
            let along = if high > low { (here - low) / (high - low) } else { 1.0 };
            let ends = [(next.max(first + 1) - 1, 1.0 - along, low / here), (next, along, high / here)];
            let own: f64 = ends
                .iter()
                .map(|&(mark, share, ratio)| share * ratio * ratio * self.marks.variances[mark])
                .sum();
            let gap = |(at, from_level): (usize, &f64)| {
                let centre: f64 = ends
                    .iter()
                    .map(|&(mark, share, ratio)| share * ratio * self.marks.centres.row(mark)[at])
                    .sum();
                (from_level + self.levels.centres.row(stratum)[at] - centre).powi(2)
            };
            own + errors.shared.row(row).iter().enumerate().map(gap).sum::<f64>() - errors.variance(row)
        })
    }
}
