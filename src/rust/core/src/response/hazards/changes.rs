//! Whether the hazards are proportional: residuals, and the score test of Grambsch and Therneau (1994).
//!
//! The test asks whether a feature's coefficient changes along g(t), the share of the events that have come by time t.

use std::sync::Arc;

use super::baseline::Hazard;
use super::profile::Profile;
use super::risk_sets::RiskSets;
use crate::data::{Estimate, Outcomes, sums_by_group};
use crate::support::dense::Matrix;
use crate::support::points::Points;
use crate::support::runtime::{Result, Runtime};
use crate::support::stats::{dot, quick_dot};

/// A change that the other features leave less than this share of its information cannot be tested.
const LEAST_INFORMATION: f64 = 1e-6;

pub struct HazardChecks {
    /// For each row, its events less those expected of it.
    pub martingale: Vec<f64>,
    /// For each event at a known time, in the order of the rows: its features less their means over its risk set.
    pub schoenfeld: Points,
    /// The same as changes of the tested features' coefficients.
    pub scaled: Points,
    /// For each term, a chi-squared statistic with as many degrees of freedom as it has features; NaN if it has none.
    pub statistics: Vec<f64>,
}

/// At these `links`, with the baseline that suits them. The first `features` belong to `terms`, which count from zero,
/// and the rest are only allowed for. Given the `clusters` of the rows, the test has the sandwich's variance.
pub fn check_hazards(
    runtime: &Runtime,
    outcomes: &Outcomes,
    links: &[f64],
    (features, terms): (&Points, &[usize]),
    clusters: Option<&[u32]>,
) -> Result<HazardChecks> {
    let links: Vec<Estimate> = links.iter().copied().map(Estimate::exactly).collect();
    let start = Arc::new(Hazard::start(outcomes.grid.clone()));
    let sets = RiskSets::new(runtime, start.settled(runtime, outcomes, &links, 1e-7)?, outcomes, &links)?;
    let profile = Profile::new(&sets, features);

    let events: Vec<usize> = (0..sets.len()).filter(|&row| sets.rows[row].is_known).collect();
    let schoenfeld = Points::from_fn(events.len(), features.dim(), |at, feature| {
        profile.features[feature][events[at]] - profile.means[feature][sets.rows[events[at]].ended.1 as usize]
    });
    let (information, total) = (profile.information(|_| 0.0), sets.known_events.iter().sum::<f64>());
    let inverse = Matrix::from_fn(terms.len(), |a, b| information[(a, b)]).inverse();
    let scaled = |at: usize, feature: usize| {
        total * dot(&inverse[feature * terms.len()..][..terms.len()], schoenfeld.row(at))
    };
    Ok(HazardChecks {
        martingale: sets
            .scores()
            .iter()
            .enumerate()
            .map(|(row, score)| score / outcomes.count(row))
            .collect(),
        scaled: Points::from_fn(events.len(), terms.len(), scaled),
        statistics: statistics(&sets, &profile, terms, clusters),
        schoenfeld,
    })
}

/// At each piece, g(t) less one half. The events of all the strata count.
fn course_of_time(sets: &RiskSets) -> Vec<f64> {
    let (times, total) = (&sets.hazard.grid.times, sets.known_events.iter().sum::<f64>());
    let mut pieces: Vec<usize> = (0..times.len()).collect();
    pieces.sort_by(|&a, &b| times[a].total_cmp(&times[b]));
    let (mut course, mut before) = (vec![0.0; times.len()], 0.0);
    for tied in pieces.chunk_by(|&a, &b| times[a] == times[b]) {
        let events: f64 = tied.iter().map(|&piece| sets.known_events[piece]).sum();
        tied.iter().for_each(|&piece| course[piece] = (before + 0.5 * events) / total - 0.5);
        before += events;
    }
    course
}

/// The sum over the events of a `weight` of their time, times the features' covariance over their risk set.
fn weighted_information(sets: &RiskSets, profile: &Profile, weight: &[f64]) -> Matrix {
    let of_rows: Vec<f64> =
        sets.rows.iter().zip(sets.met(weight)).map(|(row, met)| row.risk * met.survived).collect();
    let of_pieces: Vec<f64> =
        weight.iter().zip(&sets.known_events).map(|(weight, events)| weight * events).collect();
    let (squares, means) =
        (Matrix::of_products(&profile.features, &of_rows), Matrix::of_products(&profile.means, &of_pieces));
    Matrix::from_fn(squares.size(), |a, b| squares[(a, b)] - means[(a, b)])
}

fn statistics(sets: &RiskSets, profile: &Profile, terms: &[usize], clusters: Option<&[u32]>) -> Vec<f64> {
    let course = course_of_time(sets);
    let squares: Vec<f64> = course.iter().map(|own| own * own).collect();
    let (across, of_changes) =
        (weighted_information(sets, profile, &course), weighted_information(sets, profile, &squares));
    // The features may repeat each other, and a slight ridge picks one of their regressions.
    let constant = profile.information(|at| 1e-8 * profile.given_baseline[(at, at)]);
    let regressions: Vec<Vec<f64>> =
        (0..terms.len()).map(|feature| constant.solve(across.row(feature))).collect();

    // Each row's score for a change, less its regression on the scores for the constant coefficients.
    let (of_constants, of_course) = (profile.scores(sets), sets.scores_along(&course));
    let scores_of = |feature: usize| -> Vec<f64> {
        let means: Vec<f64> =
            profile.means[feature].iter().zip(&course).map(|(mean, time)| mean * time).collect();
        let taken = sets.scores_along(&means);
        let explained = |row: usize| {
            regressions[feature].iter().zip(&of_constants).map(|(slope, own)| slope * own[row]).sum::<f64>()
        };
        (0..sets.len())
            .map(|row| profile.features[feature][row] * of_course[row] - taken[row] - explained(row))
            .collect()
    };
    let of_term = |term: usize| {
        let left = |a: usize, b: usize| of_changes[(a, b)] - dot(&regressions[a], across.row(b));
        let own: Vec<usize> = (0..terms.len()).filter(|&at| terms[at] == term).collect();
        if own.iter().all(|&at| left(at, at) <= LEAST_INFORMATION * profile.given_baseline[(at, at)]) {
            return f64::NAN;
        }
        let scores: Vec<Vec<f64>> = own.iter().map(|&feature| scores_of(feature)).collect();
        let totals: Vec<f64> = scores.iter().map(|own| own.iter().sum()).collect();
        let variance = match clusters {
            Some(clusters) => {
                let sums: Vec<Vec<f64>> = scores.iter().map(|own| sums_by_group(own, clusters)).collect();
                Matrix::from_fn(own.len(), |a, b| quick_dot(&sums[a], &sums[b]))
            }
            None => Matrix::from_fn(own.len(), |a, b| left(own[a], own[b])),
        };
        dot(&totals, &variance.solve(&totals))
    };
    (0..terms.iter().max().map_or(0, |last| last + 1)).map(of_term).collect()
}
