//! The records that a model is fitted to, in random order, and the table of the columns that it may read.

use crate::data::{Family, Outcomes, Records, Sample, gap_table};
use crate::model::budget::POOLED_ROWS;
use crate::model::{Model, Problem, Term};
use crate::response::are_heaped;
use crate::support::points::{Points, all_rows};
use crate::support::random::{mixed, shuffled};
use crate::support::stats::dot;

/// So many records of one point stay next to each other.
const RECORDS_OF_RUN: usize = 8;

/// More strata than this are pooled whole.
const FEW_STRATA: usize = 100;

pub(crate) struct Pool {
    /// All the records, of which the first are pooled. Those of a group follow each other.
    pub records: Records,
    /// Its counts are each record's share of the mean.
    pub sample: Sample,
    /// With the counts that are evidence on kernels and variances.
    pub evidence: Outcomes,
    /// Whether each Gaussian response lies in a heap; empty for other families.
    pub are_heaped: Vec<bool>,
    /// Whether the responses are without noise.
    pub is_exact: bool,
}

impl Pool {
    /// `sample` is the problem's, with any gross errors discounted.
    pub fn new(problem: &Problem, sample: &Sample, has_process: bool) -> Self {
        // A linear mean and random effects cost so little that, without a process, all the rows are pooled.
        let most = if has_process || !sample.fields.is_empty() { POOLED_ROWS } else { usize::MAX };
        let mut order = shuffled(sample.len(), &mut problem.random());
        let mut keep_together = |codes: &[u32]| {
            order.sort_by_key(|&row| mixed(problem.settings.seed ^ (1 + u64::from(codes[row as usize]))))
        };
        // A record carries the count of all its rows. Were the records of one point pooled apart, or the common ones
        // sooner, the pool would misstate the responses there.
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
        sample.groups.as_deref().into_iter().for_each(keep_together);
        let mut records = repeats.records(&sample.outcomes, &order);
        if pools_by_point && sample.groups.is_none() {
            // The first records serve as a random sample, and large points would leave few in it.
            records.shuffle_runs(most, &repeats.points, RECORDS_OF_RUN, &mut problem.random());
        }
        if !problem.repeats.are_evidence {
            let unit = unit_of_shares(&records, sample, has_process);
            records.counts.iter_mut().for_each(|count| *count /= unit);
        }
        let mut sample = Self::part(&records, sample, 0..records.observations.len().min(most));
        sample.outcomes.are_shares = !problem.repeats.are_evidence;
        let counts = if problem.repeats.are_evidence { sample.outcomes.counts.clone() } else { Vec::new() };
        let are_heaped = if sample.is_gaussian() { are_heaped(&sample.outcomes.y) } else { Vec::new() };
        let (evidence, is_exact) =
            (Outcomes { counts, ..sample.outcomes.clone() }, problem.settings.is_exact);
        Self { evidence, are_heaped, is_exact, records, sample }
    }

    /// A run of the records.
    pub fn part(records: &Records, sample: &Sample, range: std::ops::Range<usize>) -> Sample {
        let mut part = sample.subset(&records.observations[range.clone()]);
        part.outcomes.counts = records.counts.get(range).unwrap_or_default().to_vec();
        part
    }

    pub fn len(&self) -> usize {
        self.sample.len()
    }

    pub fn rows(&self) -> Vec<u32> {
        all_rows(self.len())
    }

    /// The number of independent rows.
    pub fn size(&self) -> f64 {
        self.evidence.total_count()
    }
}

/// The count that stands for one row, where the `records`' counts are only shares of the mean. In a generalised
/// linear model the weights keep their scale, as in `glm`, though copies count once. Times follow `coxph`, which takes
/// such weights for a survey's.
pub(crate) fn unit_of_shares(records: &Records, sample: &Sample, has_process: bool) -> f64 {
    let keeps_scale = !has_process && !sample.has_effects() && sample.outcomes.family != Family::Survival;
    if !keeps_scale && (sample.outcomes.family == Family::Survival || sample.outcomes.are_yes_or_no()) {
        return design_effect(records, &sample.outcomes);
    }
    let own = records
        .observations
        .iter()
        .map(|&at| if keeps_scale { sample.outcomes.count(at as usize) } else { 1.0 });
    records.counts.iter().sum::<f64>() / own.sum::<f64>()
}

/// The ratio of the variance of the weighted scores to their information, Σw²u² / Σwu², in a model without covariates.
/// Counts in this unit claim the precision that the sample has. The mean weight would not do: in a case-control sample
/// nearly all the weight lies on the controls, and nearly all the information on the cases.
fn design_effect(records: &Records, outcomes: &Outcomes) -> f64 {
    let is_time = outcomes.family == Family::Survival;
    let event = |&row: &u32| {
        if is_time {
            f64::from(outcomes.spans[row as usize][2].is_finite())
        } else {
            outcomes.y[row as usize]
        }
    };
    let events: Vec<f64> = records.observations.iter().map(event).collect();
    let rate = dot(&events, &records.counts) / records.counts.iter().sum::<f64>();
    // A time's score is its event less its cumulative hazard, which is about the rate. Its variance is the chance of an
    // event, so an event counts as one, even where every row has one.
    let square = |event: f64| if is_time { event.max(rate * rate) } else { (event - rate).powi(2) };
    let information: Vec<f64> =
        events.iter().zip(&records.counts).map(|(&event, count)| count * square(event)).collect();
    dot(&information, &records.counts) / information.iter().sum::<f64>()
}

/// Which covariates stand in a table: the chosen ones, an indicator of the gaps for each of those that has some,
/// and then the others.
#[derive(Debug, Clone, Default)]
pub(crate) struct Layout {
    pub chosen: Vec<usize>,
    pub others: Vec<usize>,
}

impl Layout {
    pub fn fills(&self, problem: &Problem) -> Vec<f64> {
        self.chosen.iter().map(|&column| problem.covariates.fill(column)).collect()
    }

    pub fn table(&self, problem: &Problem, rows: &[u32]) -> Points {
        let own = gap_table(problem.covariates.table(&self.chosen, rows), &self.fills(problem));
        own.beside(&problem.covariates.filled_table(&self.others, rows))
    }

    /// The number of levels of each of a table's columns that is a factor.
    pub fn levels(&self, problem: &Problem) -> Vec<Option<usize>> {
        let of = |&column: &usize| problem.covariates.levels(column);
        let gaps = self.fills(problem).into_iter().filter(|fill| !fill.is_nan()).map(|_| None);
        self.chosen.iter().map(of).chain(gaps).chain(self.others.iter().map(of)).collect()
    }

    /// A model of the chosen columns, with a term for each of the table's own.
    pub fn model(&self, problem: &Problem, model: &Model) -> Model {
        let mut terms: Vec<Term> =
            model.terms.iter().enumerate().map(|(column, term)| Term { column, ..term.clone() }).collect();
        let gappy = model.terms.iter().zip(self.fills(problem)).filter(|pair| !pair.1.is_nan());
        for (column, (term, _)) in (model.terms.len()..).zip(gappy) {
            terms.push(Term {
                squared_relevance: term.squared_relevance.min(1.0),
                ..Term::new(column, None, &[0.0], 1.0, false)
            });
        }
        Model { terms, ..model.clone() }
    }
}
