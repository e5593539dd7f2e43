//! The *pool*: the rows that the model's parameters and its posterior are fitted to.
//!
//! Rows with the same covariates and response are merged into one *record*, with a count. The records are put in random
//! order, so that any first few are a random sample. Where they are more than a fit can afford, only the first are
//! pooled; the rest can still serve as nearest neighbours in a prediction.
//!
//! A count has two meanings. As *evidence*, it is the number of independent rows that a record stands for, which says
//! how much the record tells about kernels and variances. As a *share*, it is the record's weight in the fitted mean.
//! The two are equal for true replicates. Copied rows and survey weights are only shares, and then each record is
//! evidence of one row.

use crate::data::{Family, Outcomes, Records, Sample};
use crate::model::Problem;
use crate::model::budget::POOLED_ROWS;
use crate::response::are_heaped;
use crate::support::points::all_rows;
use crate::support::random::{mixed, shuffled};
use crate::support::stats::dot;

/// When records are pooled by their point (their covariates), they are then shuffled in runs of at most this many from
/// one point.
const RECORDS_OF_RUN: usize = 8;

/// With more strata of censored times than this, the rows of a stratum follow each other, so that strata are pooled
/// whole.
const FEW_STRATA: usize = 100;

/// The records of a problem in random order, and the sample of those that are pooled.
pub(crate) struct Pool {
    /// All the records, of which the first are pooled. The records of a group follow each other.
    pub records: Records,
    /// The pooled records, with their shares as counts.
    pub sample: Sample,
    /// The responses of the pooled records, with their evidence as counts.
    pub evidence: Outcomes,
    /// Whether each Gaussian response lies in a heap, a least or greatest value that many rows share. It is empty for
    /// other families.
    pub(super) are_heaped: Vec<bool>,
    /// Whether the responses are without noise.
    pub is_exact: bool,
}

impl Pool {
    /// Pools the `sample`, which is the problem's with any gross errors discounted. `has_process` says whether the
    /// model will have a process of the covariates.
    pub fn new(problem: &Problem, sample: &Sample, has_process: bool) -> Self {
        // A linear mean and random effects cost so little that, without a process, all the rows are pooled.
        let most = if has_process || !sample.fields.is_empty() { POOLED_ROWS } else { usize::MAX };
        let counts_are_evidence = problem.repeats.are_independent;
        let mut records = shuffled_records(problem, sample, most);
        if !counts_are_evidence {
            let unit = unit_of_shares(&records, sample, has_process);
            records.counts.iter_mut().for_each(|count| *count /= unit);
        }
        let mut sample = Self::part(&records, sample, 0..records.observations.len().min(most));
        sample.outcomes.are_shares = !counts_are_evidence;
        // Empty counts stand for ones.
        let counts = if counts_are_evidence { sample.outcomes.counts.clone() } else { Vec::new() };
        let evidence = Outcomes { counts, ..sample.outcomes.clone() };
        let are_heaped = if sample.is_gaussian() { are_heaped(&sample.outcomes.y) } else { Vec::new() };
        Self { evidence, are_heaped, is_exact: problem.settings.is_exact, records, sample }
    }

    /// A `range` of the `records` of a `sample`, as a sample of its own with the records' counts.
    pub fn part(records: &Records, sample: &Sample, range: std::ops::Range<usize>) -> Sample {
        let mut part = sample.subset(&records.observations[range.clone()]);
        part.outcomes.counts = records.counts.get(range).unwrap_or_default().to_vec();
        part
    }

    /// The number of pooled records.
    pub fn len(&self) -> usize {
        self.sample.len()
    }

    /// The numbers of all the pooled records.
    pub fn rows(&self) -> Vec<u32> {
        all_rows(self.len())
    }

    /// The number of independent rows that the pooled records stand for.
    pub fn size(&self) -> f64 {
        self.evidence.total_count()
    }
}

/// All the records of a `sample`, in an order in which the first `most` make a fair pool, and any first few a random
/// sample.
fn shuffled_records(problem: &Problem, sample: &Sample, most: usize) -> Records {
    let mut order = shuffled(sample.len(), &mut problem.random());
    // Sorting by a hash of their codes brings rows with one code together, and leaves the codes in random order.
    let mut keep_together = |codes: &[u32]| {
        order.sort_by_key(|&row| mixed(problem.settings.seed ^ (1 + u64::from(codes[row as usize]))))
    };
    // A record carries the count of all its rows. If only some records of a point were pooled, or the common ones
    // sooner, the pool would misstate the responses at that point.
    let repeats = problem.repeats;
    let has_counts = !repeats.firsts.is_empty() || !sample.outcomes.counts.is_empty();
    let pools_by_point = sample.len() > most && has_counts && !repeats.points.is_empty();
    if pools_by_point {
        keep_together(&repeats.points);
    }
    // The first records serve as a sample, in which a part of a small stratum would say nothing.
    if sample.outcomes.grid.strata() > FEW_STRATA {
        keep_together(&sample.outcomes.strata());
    }
    if let Some(groups) = &sample.groups {
        keep_together(groups);
    }
    let mut records = repeats.records(&sample.outcomes, &order);
    if pools_by_point && sample.groups.is_none() {
        // Points with many records would leave few distinct points among the first records.
        records.shuffle_runs(most, &repeats.points, RECORDS_OF_RUN, &mut problem.random());
    }
    records
}

/// The count that stands for one row, where the `records`' counts are only shares. All the counts are divided by it.
///
/// - In a plain generalised linear model the weights keep their scale, as in `glm`, though copies count once.
/// - Otherwise, for times and yes/no responses the unit is the [`design_effect`]. Times thus follow `coxph`, which
///   takes such weights for a survey's.
/// - For all other responses it is the mean count.
pub(crate) fn unit_of_shares(records: &Records, sample: &Sample, has_process: bool) -> f64 {
    let keeps_scale = !has_process && !sample.has_effects() && sample.outcomes.family != Family::Survival;
    if !keeps_scale && (sample.outcomes.family == Family::Survival || sample.outcomes.are_yes_or_no()) {
        return design_effect(records, &sample.outcomes);
    }
    let wanted_count = |&at: &u32| if keeps_scale { sample.outcomes.count(at as usize) } else { 1.0 };
    records.counts.iter().sum::<f64>() / records.observations.iter().map(wanted_count).sum::<f64>()
}

/// The ratio of the variance of the weighted scores to their information, Σw²u² / Σwu², for the weights w and the
/// scores u of a model without covariates.
///
/// Counts in this unit claim the precision that the sample has. The mean weight would not do: in a case-control sample
/// nearly all the weight lies on the controls, and nearly all the information on the cases.
fn design_effect(records: &Records, outcomes: &Outcomes) -> f64 {
    let is_time = outcomes.family == Family::Survival;
    let event = |&row: &u32| {
        if is_time {
            // A censored time has no upper end.
            let [_, _, upper_end] = outcomes.spans[row as usize];
            f64::from(upper_end.is_finite())
        } else {
            outcomes.y[row as usize]
        }
    };
    let events: Vec<f64> = records.observations.iter().map(event).collect();
    let rate = dot(&events, &records.counts) / records.counts.iter().sum::<f64>();
    // A time's score is its event less its cumulative hazard, which is about the rate. Its variance is the chance of an
    // event, so an event counts as one, even where every row has one.
    let squared_score = |event: f64| if is_time { event.max(rate * rate) } else { (event - rate).powi(2) };
    let information: Vec<f64> =
        events.iter().zip(&records.counts).map(|(&event, count)| count * squared_score(event)).collect();
    dot(&information, &records.counts) / information.iter().sum::<f64>()
}
