//! Finds rows that repeat each other, and tells copies from rows that agree by chance. This runs once, before a fit.
//!
//! - A *point* is a set of values of the covariates, together with the design, weight, offset, groups and places.
//! - *Replicates* are independent rows at one point.
//! - A *tie* is a set of rows with the same response.
//! - *Copies* are one row that was entered several times, as by a join or by resampling. They tie, at one point.
//! - A *record* is a set of tied rows at one point that the fit treats as one observation with a count.
//!
//! Taken for replicates, copies would suggest that there is no noise, and their evidence would count more than once.
//! But true replicates tie too, if the response is discrete. The tests here therefore compare the ties with what chance
//! would give if the responses were unrelated to the points.

use rayon::prelude::*;

use super::hashing::{HashedRow, equal_runs, mix};
use super::lists::{noise_at, pick, sums_by_group};
use super::{Covariates, Family, Outcome, Outcomes, Records, Sample};
use crate::support::points::all_rows;
use crate::support::runtime::{Result, Runtime};

/// Tied rows at one point are copies if a row has less than this chance of tying with another row at its point.
const CHANCE_OF_TIE: f64 = 0.05;

/// Rows agree too well to be independent if chance would give at least `LEAST_EXPECTED_DISAGREEMENTS`, and would give
/// at least `SHORTFALL_FACTOR` times as many as were seen.
const LEAST_EXPECTED_DISAGREEMENTS: f64 = 8.0;
const SHORTFALL_FACTOR: f64 = 10.0;

/// A response is rare if at most this many rows have it. A tie in a rare response is likely to come from copying.
const RARE_RESPONSE: usize = 30;

/// The search for copied columns reads one pair of rows from each of at most this many ties.
const MOST_PAIRS: usize = 900;

/// Says which observations of a sample form one record, and what the records' counts mean.
#[derive(Debug, Clone, Default)]
pub struct Repeats {
    /// For each observation, the first observation of its record, which may be itself; empty if no rows are merged.
    pub firsts: Vec<u32>,
    /// For each observation, the first observation at its point, whatever their responses; empty if that is not known.
    pub points: Vec<u32>,
    /// Whether a record is as much evidence as the rows that it stands for. That is false for copies, and for weights
    /// that cannot be counts of independent rows. A count then says only how much the record weighs in a mean.
    pub are_independent: bool,
}

impl Repeats {
    /// Nothing repeats: every row is a record of its own, and weights are taken at face value.
    pub const NONE: Self = Self { firsts: Vec::new(), points: Vec::new(), are_independent: true };

    /// Finds the records of a sample, and judges whether its repeats and weights are independent evidence.
    pub fn find(runtime: &Runtime, covariates: &Covariates, sample: &Sample) -> Result<Self> {
        let outcomes = &sample.outcomes;
        let mut by_response = hashed_rows(sample.len(), |row| response_hash(sample, row));
        by_response.par_sort_unstable();
        let ties: Vec<&[HashedRow]> = equal_runs(&by_response).filter(|tie| tie.len() > 1).collect();
        // With random effects and no covariates, nothing tells a group's rows apart, so a tie is no sign of a copy.
        let has_only_groups = covariates.width() == 0 && !sample.groupings.is_empty() && sample.is_gaussian();
        if has_only_groups || (ties.is_empty() && outcomes.counts.is_empty()) {
            return Ok(Self::NONE);
        }
        let frequencies = response_frequencies(sample, &ties);
        let judged_on = |columns: &[usize]| -> Result<Self> {
            let by_point = equal_rows(runtime, covariates, sample, columns)?;
            Ok(Self::from_points(sample, &by_point, &frequencies))
        };

        // Columns may have been added after the rows were copied, and copies differ in those. So the columns in which
        // ties agree are tried first, and all the columns only if that shows no copies.
        let copied = copied_columns(runtime, covariates, sample, &ties)?;
        let mut found = if copied.is_empty() { Self::NONE } else { judged_on(&copied)? };
        if found.are_independent {
            let all_columns: Vec<usize> = (0..covariates.width()).collect();
            found = judged_on(&all_columns)?;
        }

        // If the weights cannot be counts of rows, each record is only as much evidence as one row. Rows that tie by
        // chance must then stay apart.
        if found.are_independent && !weights_can_be_counts(outcomes, &by_response, &found.points) {
            return Ok(Self { are_independent: false, ..Self::NONE });
        }
        Ok(found)
    }

    /// Merges the tied rows at each point where that is called for. `by_point` comes from [`equal_rows`], and
    /// `frequencies` from [`response_frequencies`].
    ///
    /// Where a weight of k means k equal rows, as for classes, counts and times, merging loses nothing. All ties are
    /// then merged, and they stay evidence unless the rows at a point agree far more often than independent rows would.
    /// For the other families only copies are merged.
    fn from_points(sample: &Sample, by_point: &[HashedRow], frequencies: &[f64]) -> Self {
        let merging_is_exact = sample.outcomes.weights_count_rows();
        let all_ties_are_copies = points_are_too_unanimous(sample, by_point, frequencies);
        let response = |entry: &HashedRow| response_hash(sample, entry.index());
        let mut firsts = all_rows(sample.len());
        let mut points = all_rows(sample.len());
        let mut has_merged = false;
        for at_point in equal_runs(by_point) {
            at_point.iter().for_each(|entry| points[entry.index()] = at_point[0].row);
            let mut rows = at_point.to_vec();
            rows.sort_by_key(response);
            for tie in rows.chunk_by(|a, b| response(a) == response(b)).filter(|tie| tie.len() > 1) {
                // The expected number of other rows with this response bounds the chance that there is one.
                let chance_of_tie = (rows.len() - 1) as f64 * frequencies[tie[0].index()];
                if merging_is_exact || all_ties_are_copies || chance_of_tie < CHANCE_OF_TIE {
                    tie.iter().for_each(|entry| firsts[entry.index()] = tie[0].row);
                    has_merged = true;
                }
            }
        }
        let are_independent = if merging_is_exact { !all_ties_are_copies } else { !has_merged };
        Self { firsts: if has_merged { firsts } else { Vec::new() }, points, are_independent }
    }

    /// Collects the records among some `observations`, in the order of their first appearance. A record's count is the
    /// sum of the counts of its rows among the `observations`.
    pub(crate) fn records(&self, outcomes: &Outcomes, observations: &[u32]) -> Records {
        const UNSEEN: usize = usize::MAX;
        if self.firsts.is_empty() {
            return Records {
                observations: observations.to_vec(),
                counts: pick(&outcomes.counts, observations),
            };
        }
        let mut record_of_first = vec![UNSEEN; self.firsts.len()];
        let mut records = Records::default();
        for &observation in observations {
            let record = &mut record_of_first[self.firsts[observation as usize] as usize];
            if *record == UNSEEN {
                *record = records.counts.len();
                records.observations.push(observation);
                records.counts.push(0.0);
            }
            records.counts[*record] += outcomes.count(observation as usize);
        }
        records
    }
}

/// The rows `0..len` with their hashes, not yet sorted.
fn hashed_rows(len: usize, hash: impl Fn(usize) -> u64) -> Vec<HashedRow> {
    (0..len).map(|row| HashedRow { hash: hash(row), row: row as u32 }).collect()
}

/// Hashes a row's response: as observed, as standardised, and as a span if it has one.
fn response_hash(sample: &Sample, row: usize) -> u64 {
    let hash = mix(mix(0, sample.outcomes.y[row]), sample.data.row(row)[0]);
    sample.outcomes.spans.get(row).into_iter().flatten().copied().fold(hash, mix)
}

/// Hashes all that makes up a row's point apart from its covariates: its design, weight, offset, noise, random effects,
/// cluster, and places under `gp()` terms.
fn setting_hash(sample: &Sample, row: usize) -> u64 {
    let Outcome { weight, offset, .. } = sample.outcomes.at(row);
    let design = sample.data.row(row)[1..].iter().copied();
    let random_effects = sample.groupings.iter().flat_map(|grouping| {
        [f64::from(grouping.codes[row])].into_iter().chain(grouping.design.row(row).iter().copied())
    });
    let cluster = sample
        .has_clusters
        .then(|| sample.groups.as_ref().map_or(row as f64, |groups| f64::from(groups[row])));
    let places = sample.fields.iter().flat_map(|field| field.places.row(row).iter().copied());
    design
        .chain([weight, offset, noise_at(&sample.noise, row)])
        .chain(random_effects)
        .chain(cluster)
        .chain(places)
        .fold(1, mix)
}

/// For each row, the relative frequency of its response: the share of the total count that has the same response.
fn response_frequencies(sample: &Sample, ties: &[&[HashedRow]]) -> Vec<f64> {
    let total = sample.outcomes.total_count();
    let mut frequencies: Vec<f64> = (0..sample.len()).map(|row| sample.outcomes.count(row) / total).collect();
    for tie in ties {
        let frequency = tie.iter().map(|entry| frequencies[entry.index()]).sum();
        tie.iter().for_each(|entry| frequencies[entry.index()] = frequency);
    }
    frequencies
}

/// Whether the `seen` number of disagreements is too far below the number `expected` of independent rows.
fn are_too_few_disagreements(seen: f64, expected: f64) -> bool {
    expected >= LEAST_EXPECTED_DISAGREEMENTS && SHORTFALL_FACTOR * seen <= expected
}

/// Whether far fewer points have rows with different responses than independent rows would give.
///
/// If a point's first row has a response of frequency p, and the point has k rows in all, the others all agree with the
/// first with the chance p^(k - 1). A row with a count stands for that many rows.
fn points_are_too_unanimous(sample: &Sample, by_point: &[HashedRow], frequencies: &[f64]) -> bool {
    let response = |entry: &HashedRow| response_hash(sample, entry.index());
    let disagrees = |rows: &&[HashedRow]| rows.iter().any(|row| response(row) != response(&rows[0]));
    let disagreeing = equal_runs(by_point).filter(disagrees).count();

    // Each point's counts are moved to its first row, which leaves zeros at its other rows.
    let mut sizes = sample.outcomes.first_counts(sample.len());
    for rows in equal_runs(by_point) {
        let size = rows.iter().map(|row| sizes[row.index()]).sum();
        rows.iter().for_each(|row| sizes[row.index()] = 0.0);
        sizes[rows[0].index()] = size;
    }
    let expected: f64 = sizes
        .iter()
        .zip(frequencies)
        .filter(|&(&size, _)| size > 1.0)
        .map(|(size, frequency)| 1.0 - frequency.powf(size - 1.0))
        .sum();
    are_too_few_disagreements(disagreeing as f64, expected)
}

/// Whether the rows' counts can be numbers of independent rows. They must be whole, and those of censored times must
/// also pass the test of [`weighted_times_are_too_isolated`].
fn weights_can_be_counts(outcomes: &Outcomes, by_response: &[HashedRow], points: &[u32]) -> bool {
    let are_whole = outcomes.counts.iter().all(|count| (count - count.round()).abs() < 1e-9 * count);
    let are_weighted_times = outcomes.family == Family::Survival && !outcomes.counts.is_empty();
    are_whole && !(are_weighted_times && weighted_times_are_too_isolated(outcomes, by_response, points))
}

/// Whether times with weights above one occur at a single point too often for the weights to be counts.
///
/// If k independent rows had the very same time, times would be coarse, and some of those rows would lie at other
/// points. All k lie at the first one's point with the chance q^(k - 1), where q is that point's share of the total
/// count. `by_response` has the rows sorted by their response, and `points` has each row's point.
fn weighted_times_are_too_isolated(outcomes: &Outcomes, by_response: &[HashedRow], points: &[u32]) -> bool {
    let point_sizes = sums_by_group(&outcomes.counts, points);
    let total = outcomes.total_count();
    // These are the expected and the seen number of weighted times that occur at more than one point.
    let (mut expected, mut seen) = (0.0, 0.0);
    for tie in equal_runs(by_response) {
        let count: f64 = tie.iter().map(|entry| outcomes.count(entry.index())).sum();
        let point = points[tie[0].index()];
        if count > tie.len() as f64 {
            expected += 1.0 - (point_sizes[point as usize] / total).powf(count - 1.0);
            seen += f64::from(tie.iter().any(|entry| points[entry.index()] != point));
        }
    }
    are_too_few_disagreements(seen, expected)
}

/// Finds the columns that seem to have been copied with the response: those in which two rows with the same rare
/// response agree clearly more often than two unrelated rows do.
fn copied_columns(
    runtime: &Runtime,
    covariates: &Covariates,
    sample: &Sample,
    ties: &[&[HashedRow]],
) -> Result<Vec<usize>> {
    const COLUMNS_PER_CHUNK: usize = 256;
    let rare_ties = ties.iter().filter(|tie| tie.len() <= RARE_RESPONSE).take(MOST_PAIRS);
    let pairs: Vec<u32> = rare_ties.flat_map(|tie| [tie[0].row, tie[1].row]).collect();
    let rows = pick(&sample.rows, &pairs);
    let is_copied = |&column: &usize| {
        let values = covariates.values(column, &rows);
        let equal_pairs_from = |start: usize| {
            values.get(start..).unwrap_or(&[]).chunks_exact(2).filter(|pair| pair[0] == pair[1]).count()
                as f64
        };
        let tied = equal_pairs_from(0);
        // Shifted by one, each pair has its rows from two different ties.
        let unrelated = equal_pairs_from(1);
        // The margin is four standard deviations of a Poisson count, plus two for counts near zero.
        tied > unrelated + 2.0 + 4.0 * unrelated.sqrt()
    };
    runtime
        .flat_map_chunks(covariates.width(), COLUMNS_PER_CHUNK, |columns| columns.filter(is_copied).collect())
}

/// Finds the observations that share their point with another, where only these `columns` of the covariates count. The
/// result is sorted by a hash of the point. Without columns it also has the observations that are alone at their point.
fn equal_rows(
    runtime: &Runtime,
    covariates: &Covariates,
    sample: &Sample,
    mut columns: &[usize],
) -> Result<Vec<HashedRow>> {
    let mut candidates = hashed_rows(sample.len(), |row| setting_hash(sample, row));
    if columns.is_empty() {
        candidates.par_sort_unstable();
    }
    // Most rows differ from all others within a few columns. So the columns are hashed in batches of doubling size, and
    // a row whose hash has become unique is not read again.
    let mut batch_size = 1;
    while !columns.is_empty() && !candidates.is_empty() {
        candidates.par_sort_unstable_by_key(|entry| entry.row);
        let rows: Vec<u32> = candidates.iter().map(|entry| sample.rows[entry.index()]).collect();
        let (batch, later) = columns.split_at(batch_size.min(columns.len()));
        for &column in batch {
            runtime.check()?;
            for (entry, value) in candidates.iter_mut().zip(covariates.values(column, &rows)) {
                entry.hash = mix(entry.hash, value);
            }
        }
        candidates.par_sort_unstable();
        candidates = equal_runs(&candidates).filter(|run| run.len() > 1).flatten().copied().collect();
        columns = later;
        batch_size *= 2;
    }
    Ok(candidates)
}
