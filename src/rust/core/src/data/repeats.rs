//! Finds rows that repeat one record, and tells copies from rows that agree by chance.
//!
//! Taken for replicates, copies would show that there is no noise, and count their evidence twice.

use rayon::prelude::*;

use super::replicates::mix;
use super::{Covariates, Family, Outcome, Outcomes, Sample, noise_at, pick, sums_by_group};
use crate::support::points::all_rows;
use crate::support::random::{Random, shuffled};
use crate::support::runtime::{Result, Runtime};

/// A tie in the response is a copy if a row has less than this chance of one among its replicates.
const CHANCE_OF_TIE: f64 = 0.05;

/// All ties are copies if replicates disagree less than a tenth as often as chance would have it, and chance
/// would have it at least so many times.
const EXPECTED_DISAGREEMENTS: f64 = 8.0;

/// A response is rare if it occurs at most so often.
const RARE_RESPONSE: usize = 30;

#[derive(Debug, Clone, Default)]
pub struct Repeats {
    /// Each observation's first with the same record, which may be itself; empty if all differ.
    pub firsts: Vec<u32>,
    /// Each observation's first at the same point, whatever their responses; empty if that is not known.
    pub points: Vec<u32>,
    /// Whether a record is as much evidence as the rows that it stands for. Copies are not, nor are weights
    /// that cannot be counts of independent rows: those say only what share of the mean the record has.
    pub are_evidence: bool,
}

/// The distinct records among some observations.
#[derive(Debug, Clone, Default)]
pub(crate) struct Records {
    pub observations: Vec<u32>,
    /// How many rows each stands for; empty for ones.
    pub counts: Vec<f64>,
}

impl Records {
    /// Shuffles the first `count` records in runs. A run has at most `longest` records, all at one of the `points`.
    pub fn shuffle_runs(&mut self, count: usize, points: &[u32], longest: usize, random: &mut Random) {
        let all = all_rows(self.observations.len());
        let (first, rest) = all.split_at(count.min(all.len()));
        let point = |at: &u32| points[self.observations[*at as usize] as usize];
        let runs: Vec<&[u32]> =
            first.chunk_by(|a, b| point(a) == point(b)).flat_map(|own| own.chunks(longest)).collect();
        let order = [pick(&runs, &shuffled(runs.len(), random)).concat(), rest.to_vec()].concat();
        (self.observations, self.counts) = (pick(&self.observations, &order), pick(&self.counts, &order));
    }
}

impl Repeats {
    /// Every row is a record of its own, and weights are what they say.
    pub const NONE: Self = Self { firsts: Vec::new(), points: Vec::new(), are_evidence: true };

    pub fn find(runtime: &Runtime, covariates: &Covariates, sample: &Sample) -> Result<Self> {
        let outcomes = &sample.outcomes;
        let key = |row: usize| {
            let hash = mix(mix(0, outcomes.y[row]), sample.data.row(row)[0]);
            outcomes.spans.get(row).into_iter().flatten().copied().fold(hash, mix)
        };
        let mut by_response: Vec<(u64, u32)> = (0..sample.len()).map(key).zip(0..).collect();
        by_response.par_sort_unstable();
        let ties: Vec<&[(u64, u32)]> =
            by_response.chunk_by(|a, b| a.0 == b.0).filter(|tie| tie.len() > 1).collect();
        let are_whole = outcomes.counts.iter().all(|count| (count - count.round()).abs() < 1e-9 * count);
        // With random effects and nothing to tell a group's rows apart, a tie is no sign of a copy.
        let are_alike = covariates.width() == 0 && !sample.groupings.is_empty() && sample.is_gaussian();
        if are_alike || (ties.is_empty() && outcomes.counts.is_empty()) {
            return Ok(Self::NONE);
        }
        let total = outcomes.total_count();
        let mut shares: Vec<f64> = (0..sample.len()).map(|row| outcomes.count(row) / total).collect();
        for tie in &ties {
            let share = tie.iter().map(|entry| shares[entry.1 as usize]).sum();
            tie.iter().for_each(|entry| shares[entry.1 as usize] = share);
        }
        let among = |columns: &[usize]| -> Result<Self> {
            Ok(label(&equal_rows(runtime, covariates, sample, columns)?, outcomes, &key, &shares))
        };
        // Columns may have been added after the copying, so those that ties agree in come first.
        let copied = copied_columns(runtime, covariates, sample, &ties)?;
        let found = if copied.is_empty() { Self::NONE } else { among(&copied)? };
        let found =
            if found.are_evidence { among(&(0..covariates.width()).collect::<Vec<usize>>())? } else { found };
        let are_whole = are_whole
            && !(outcomes.family == Family::Survival
                && are_lone_times(outcomes, &by_response, &found.points));
        // Rows that tie by chance stay apart if their weights are shares, since a record is then evidence of one row.
        Ok(if found.are_evidence && !are_whole { Self { are_evidence: false, ..Self::NONE } } else { found })
    }

    /// In the order of their first appearance.
    pub(crate) fn records(&self, outcomes: &Outcomes, observations: &[u32]) -> Records {
        if self.firsts.is_empty() {
            return Records {
                observations: observations.to_vec(),
                counts: pick(&outcomes.counts, observations),
            };
        }
        let (mut places, mut records) = (vec![usize::MAX; self.firsts.len()], Records::default());
        for &observation in observations {
            let place = &mut places[self.firsts[observation as usize] as usize];
            if *place == usize::MAX {
                *place = records.counts.len();
                records.observations.push(observation);
                records.counts.push(0.0);
            }
            records.counts[*place] += outcomes.count(observation as usize);
        }
        records
    }
}

/// Whether whole weights are too large to count rows with the same time. Were there so many at one of the `points`, there
/// would be some at the others too. The rows are sorted `by_response`.
fn are_lone_times(outcomes: &Outcomes, by_response: &[(u64, u32)], points: &[u32]) -> bool {
    if outcomes.counts.is_empty() {
        return false;
    }
    let (sizes, total) = (sums_by_group(&outcomes.counts, points), outcomes.total_count());
    let (mut expected, mut shared) = (0.0, 0.0);
    for tie in by_response.chunk_by(|a, b| a.0 == b.0) {
        let count: f64 = tie.iter().map(|entry| outcomes.count(entry.1 as usize)).sum();
        let point = points[tie[0].1 as usize];
        if count > tie.len() as f64 {
            expected += 1.0 - (sizes[point as usize] / total).powf(count - 1.0);
            shared += f64::from(tie.iter().any(|entry| points[entry.1 as usize] != point));
        }
    }
    expected >= EXPECTED_DISAGREEMENTS && 10.0 * shared <= expected
}

/// The columns in which rows with the same rare response agree more often than other rows do.
fn copied_columns(
    runtime: &Runtime,
    covariates: &Covariates,
    sample: &Sample,
    ties: &[&[(u64, u32)]],
) -> Result<Vec<usize>> {
    let rare = ties.iter().filter(|tie| tie.len() <= RARE_RESPONSE).take(RARE_RESPONSE.pow(2));
    let rows = pick(&sample.rows, &rare.flat_map(|tie| [tie[0].1, tie[1].1]).collect::<Vec<u32>>());
    runtime.flat_map_chunks(covariates.width(), 256, |columns| {
        let is_copied = |&column: &usize| {
            let values = covariates.values(column, &rows);
            let agreeing = |from: usize| {
                values.get(from..).unwrap_or(&[]).chunks_exact(2).filter(|pair| pair[0] == pair[1]).count()
                    as f64
            };
            let (tied, unrelated) = (agreeing(0), agreeing(1));
            tied > unrelated + 2.0 + 4.0 * unrelated.sqrt()
        };
        columns.filter(is_copied).collect()
    })
}

/// The observations that equal another in these columns and in their design, weight, offset, groups and places, sorted by
/// a hash of all that.
fn equal_rows(
    runtime: &Runtime,
    covariates: &Covariates,
    sample: &Sample,
    mut columns: &[usize],
) -> Result<Vec<(u64, u32)>> {
    let setting = |row: usize| {
        let Outcome { weight, offset, .. } = sample.outcomes.at(row);
        let groups = sample.groupings.iter().flat_map(|own| {
            [f64::from(own.codes[row])].into_iter().chain(own.design.row(row).iter().copied())
        });
        sample.data.row(row)[1..]
            .iter()
            .copied()
            .chain([weight, offset, noise_at(&sample.noise, row)])
            .chain(groups)
            .chain(
                sample
                    .has_clusters
                    .then(|| sample.groups.as_ref().map_or(row as f64, |own| f64::from(own[row]))),
            )
            .chain(sample.fields.iter().flat_map(|own| own.places.row(row).iter().copied()))
            .fold(1, mix)
    };
    let mut left: Vec<(u64, u32)> = (0..sample.len()).map(setting).zip(0..).collect();
    if columns.is_empty() {
        left.par_sort_unstable();
    }
    let mut count = 1;
    // Most rows differ within a few columns, and are not read again.
    while !columns.is_empty() && !left.is_empty() {
        left.par_sort_unstable_by_key(|entry| entry.1);
        let rows: Vec<u32> = left.iter().map(|entry| sample.rows[entry.1 as usize]).collect();
        let (now, later) = columns.split_at(count.min(columns.len()));
        for &column in now {
            runtime.check()?;
            left.iter_mut()
                .zip(covariates.values(column, &rows))
                .for_each(|(entry, value)| entry.0 = mix(entry.0, value));
        }
        left.par_sort_unstable();
        left = left.chunk_by(|a, b| a.0 == b.0).filter(|run| run.len() > 1).flatten().copied().collect();
        (columns, count) = (later, 2 * count);
    }
    Ok(left)
}

/// `shares` gives the share of all rows that have each row's `response`.
fn label(
    equal: &[(u64, u32)],
    outcomes: &Outcomes,
    response: &dyn Fn(usize) -> u64,
    shares: &[f64],
) -> Repeats {
    let n = shares.len();
    let points = || equal.chunk_by(|a, b| a.0 == b.0);
    let response = |entry: &(u64, u32)| response(entry.1 as usize);
    let disagreeing =
        points().filter(|rows| rows.iter().any(|row| response(row) != response(&rows[0]))).count();
    // The rows at each row's point, counted at the first of them.
    let mut sizes = outcomes.first_counts(n);
    for rows in points() {
        sizes[rows[0].1 as usize] = rows.iter().map(|row| std::mem::take(&mut sizes[row.1 as usize])).sum();
    }
    let expected: f64 = sizes
        .iter()
        .zip(shares)
        .filter(|pair| *pair.0 > 1.0)
        .map(|(size, share)| 1.0 - share.powf(size - 1.0))
        .sum();
    let is_unanimous = expected >= EXPECTED_DISAGREEMENTS && 10.0 * disagreeing as f64 <= expected;
    let (mut firsts, mut at_point, mut found) = (all_rows(n), all_rows(n), false);
    for rows in points() {
        rows.iter().for_each(|entry| at_point[entry.1 as usize] = rows[0].1);
        let mut rows = rows.to_vec();
        rows.sort_by_key(response);
        for tie in rows.chunk_by(|a, b| response(a) == response(b)).filter(|tie| tie.len() > 1) {
            let is_unlikely = (rows.len() - 1) as f64 * shares[tie[0].1 as usize] < CHANCE_OF_TIE;
            if outcomes.weights_count_rows() || is_unanimous || is_unlikely {
                tie.iter().for_each(|entry| firsts[entry.1 as usize] = tie[0].1);
                found = true;
            }
        }
    }
    let are_evidence = if outcomes.weights_count_rows() { !is_unanimous } else { !found };
    Repeats { firsts: if found { firsts } else { Vec::new() }, points: at_point, are_evidence }
}
