//! Chooses the rows that a selection trains on.
//!
//! The likelihood and the tests of a selection count every row as one independent observation. So a *record* (a row's
//! covariates with its response) that was merely copied must appear once, and a row whose weight is a count of
//! independent rows must appear that many times. The rows are shuffled, so that any leading part is a random sample.

use crate::model::Problem;
use crate::model::budget::POOLED_ROWS;
use crate::support::random::{Random, shuffled};

/// Returns the independent observations that are not `held_out`, in random order. An observation may repeat.
pub(super) fn training_rows(problem: &Problem, held_out: &[u32], random: &mut Random) -> Vec<u32> {
    let mut is_held_out = vec![false; problem.sample.len()];
    for &observation in held_out {
        is_held_out[observation as usize] = true;
    }
    let mut observations = shuffled(problem.sample.len(), random);
    observations.retain(|&observation| !is_held_out[observation as usize]);

    let outcomes = &problem.sample.outcomes;
    if !problem.repeats.are_independent {
        return problem.repeats.records(outcomes, &observations).observations;
    }
    if outcomes.counts.is_empty() || !problem.settings.merges {
        return observations;
    }
    repeated_by_count(problem, &observations, random)
}

/// Repeats each of the `observations` as often as its count says, and shuffles the result. If that would give more rows
/// than both [`POOLED_ROWS`] and the number of observations, all counts are scaled down by one factor.
fn repeated_by_count(problem: &Problem, observations: &[u32], random: &mut Random) -> Vec<u32> {
    let count_of = |observation: u32| problem.sample.outcomes.count(observation as usize);
    let total: f64 = observations.iter().map(|&observation| count_of(observation)).sum();
    let kept_share = (POOLED_ROWS.max(observations.len()) as f64 / total).min(1.0);
    let mut rows = Vec::new();
    // The running total is rounded, and not each count, so fractions add up. Starting at a half rounds to the nearest.
    let mut running_total = 0.5;
    for &observation in observations {
        running_total += kept_share * count_of(observation);
        rows.resize(running_total as usize, observation);
    }
    shuffled(rows.len(), random).iter().map(|&at| rows[at as usize]).collect()
}
