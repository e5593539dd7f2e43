//! Checks a fit of censored times for proportional hazards, by residuals and the score test of Grambsch and Therneau
//! (1994).
//!
//! A *feature* is a column with a value for each row. The test lets a feature's coefficient change with time as
//! β + γ g(t), where g(t) is the share of all events that have come by time t, less one half. It is the score test of
//! γ = 0, with the constant coefficients β of all the features and the baseline hazard as nuisance parameters. The
//! features of one *term*, such as the indicators of a factor, are tested together.

use std::sync::Arc;

use super::baseline::Hazard;
use super::profile::Profile;
use super::risk_sets::RiskSets;
use crate::data::{Estimate, Outcomes, sums_by_group};
use crate::support::dense::SymmetricMatrix;
use crate::support::points::Points;
use crate::support::runtime::{Result, Runtime};
use crate::support::stats::{dot, quick_dot};

/// The baseline is fitted until a step gains less log-likelihood than this.
const SETTLED_GAIN: f64 = 1e-7;

/// A feature's change cannot be tested if the information about γ is at most this share of the information that β would
/// have under a known baseline.
const LEAST_INFORMATION: f64 = 1e-6;

/// The features may be collinear. A ridge of this share of each feature's own information then picks one solution.
const RIDGE: f64 = 1e-8;

/// The residuals and the tests of one fit.
pub struct HazardChecks {
    /// Each row's martingale residual: its events less the events that were expected of it.
    pub martingale: Vec<f64>,
    /// The Schoenfeld residuals: a row's features less their means over the risk set of its event. There is a row for
    /// each event at a known time, in the order of the data.
    pub schoenfeld: Points,
    /// The Schoenfeld residuals of the tested features, scaled to estimate how far each coefficient departs from its
    /// constant value at the event's time.
    pub scaled: Points,
    /// Each term's chi-squared statistic, with as many degrees of freedom as the term has features. It is NaN if none
    /// of the term's features can be tested.
    pub statistics: Vec<f64>,
}

/// Checks a fit with the linear predictors `links`, under the baseline that is best for them.
///
/// `terms` gives the term, counted from zero, of each of the first `features`. Any further features are allowed for but
/// not tested. If the rows have `clusters`, the test uses the cluster-robust sandwich variance.
pub fn check_hazards(
    runtime: &Runtime,
    outcomes: &Outcomes,
    links: &[f64],
    (features, terms): (&Points, &[usize]),
    clusters: Option<&[u32]>,
) -> Result<HazardChecks> {
    let links: Vec<Estimate> = links.iter().copied().map(Estimate::exactly).collect();
    let start = Arc::new(Hazard::start(outcomes.grid.clone()));
    let hazard = start.settled(runtime, outcomes, &links, SETTLED_GAIN)?;
    let sets = RiskSets::new(runtime, hazard, outcomes, &links)?;
    let profile = Profile::new(&sets, features);

    let martingale =
        sets.scores().iter().enumerate().map(|(row, score)| score / outcomes.count(row)).collect();
    let schoenfeld = schoenfeld_residuals(&sets, &profile);
    let scaled = scaled_residuals(&sets, &profile, &schoenfeld, terms.len());
    let test = ProportionalityTest::new(&sets, &profile, terms.len());
    let statistic_of = |term: usize| {
        let features: Vec<usize> = (0..terms.len()).filter(|&feature| terms[feature] == term).collect();
        test.statistic(&features, clusters)
    };
    let term_count = terms.iter().max().map_or(0, |last| last + 1);
    Ok(HazardChecks {
        martingale,
        schoenfeld,
        scaled,
        statistics: (0..term_count).map(statistic_of).collect(),
    })
}

fn schoenfeld_residuals(sets: &RiskSets, profile: &Profile) -> Points {
    let event_rows: Vec<usize> = (0..sets.len()).filter(|&row| sets.rows[row].is_known).collect();
    Points::from_fn(event_rows.len(), profile.features.len(), |event, feature| {
        let row = event_rows[event];
        profile.features[feature][row] - profile.means[feature][sets.rows[row].event_piece()]
    })
}

/// Multiplies the `schoenfeld` residuals of the first `tested` features by the number of events, and by the inverse of
/// those features' information.
fn scaled_residuals(sets: &RiskSets, profile: &Profile, schoenfeld: &Points, tested: usize) -> Points {
    let events: f64 = sets.known_events.iter().sum();
    let information = profile.information(|_| 0.0);
    let inverse = SymmetricMatrix::from_fn(tested, |a, b| information[(a, b)]).inverse();
    Points::from_fn(schoenfeld.len(), tested, |event, feature| {
        events * dot(&inverse[feature * tested..][..tested], &schoenfeld.row(event)[..tested])
    })
}

/// Computes g(t) at each piece of the time axis. The events of all the strata count, and those at t itself count half.
fn time_transform(sets: &RiskSets) -> Vec<f64> {
    let times = &sets.hazard.grid.times;
    let all_events: f64 = sets.known_events.iter().sum();
    let mut pieces: Vec<usize> = (0..times.len()).collect();
    pieces.sort_by(|&a, &b| times[a].total_cmp(&times[b]));
    let mut transform = vec![0.0; times.len()];
    let mut earlier_events = 0.0;
    for tied in pieces.chunk_by(|&a, &b| times[a] == times[b]) {
        let events: f64 = tied.iter().map(|&piece| sets.known_events[piece]).sum();
        tied.iter().for_each(|&piece| transform[piece] = (earlier_events + 0.5 * events) / all_events - 0.5);
        earlier_events += events;
    }
    transform
}

/// The sum, over the events, of the features' covariance matrix in the event's risk set times a weight of the event's
/// time. There is one of the `weights` for each piece of the time axis.
fn weighted_information(sets: &RiskSets, profile: &Profile, weights: &[f64]) -> SymmetricMatrix {
    // A covariance is a mean product less a product of means. The mean products are collected row by row.
    let rows = sets.rows.iter().zip(sets.hazard_changes(weights));
    let row_weights: Vec<f64> =
        rows.map(|(row, weighted_hazard)| row.risk * weighted_hazard.survived).collect();
    let piece_weights: Vec<f64> =
        weights.iter().zip(&sets.known_events).map(|(weight, events)| weight * events).collect();
    let mean_products = SymmetricMatrix::of_products(&profile.features, &row_weights);
    let products_of_means = SymmetricMatrix::of_products(&profile.means, &piece_weights);
    SymmetricMatrix::from_fn(mean_products.size(), |a, b| mean_products[(a, b)] - products_of_means[(a, b)])
}

/// The work that the score tests of all the terms share. The baseline is profiled out of every information matrix.
struct ProportionalityTest<'a> {
    sets: &'a RiskSets,
    profile: &'a Profile,
    /// The value of g(t) at each piece of the time axis.
    transform: Vec<f64>,
    /// The block I_γβ of the information.
    cross_information: SymmetricMatrix,
    /// The block I_γγ of the information.
    change_information: SymmetricMatrix,
    /// For each tested feature, its column of I_ββ⁻¹ I_βγ: the regression of its score for γ on the scores for β.
    regressions: Vec<Vec<f64>>,
    /// The rows' efficient scores for β, indexed by feature and then by row.
    constant_scores: Vec<Vec<f64>>,
    /// Each row's martingale residual, with each time weighted by g(t).
    weighted_residuals: Vec<f64>,
}

impl<'a> ProportionalityTest<'a> {
    /// Prepares the tests of the first `tested` features.
    fn new(sets: &'a RiskSets, profile: &'a Profile, tested: usize) -> Self {
        let transform = time_transform(sets);
        let squares: Vec<f64> = transform.iter().map(|g| g * g).collect();
        let cross_information = weighted_information(sets, profile, &transform);
        let constant_information = profile.information(|at| RIDGE * profile.given_baseline[(at, at)]);
        Self {
            sets,
            profile,
            change_information: weighted_information(sets, profile, &squares),
            regressions: (0..tested)
                .map(|feature| constant_information.solve(cross_information.row(feature)))
                .collect(),
            constant_scores: profile.scores(sets),
            weighted_residuals: sets.scores_along(&transform),
            cross_information,
            transform,
        }
    }

    /// Each row's score for one `feature`'s γ, less what the scores for the baseline and for β explain of it.
    fn efficient_scores(&self, feature: usize) -> Vec<f64> {
        let weighted_means: Vec<f64> =
            self.profile.means[feature].iter().zip(&self.transform).map(|(mean, g)| mean * g).collect();
        let of_baseline = self.sets.scores_along(&weighted_means);
        let of_constants = |row: usize| {
            let terms = self.regressions[feature].iter().zip(&self.constant_scores);
            terms.map(|(slope, scores)| slope * scores[row]).sum::<f64>()
        };
        let values = &self.profile.features[feature];
        (0..self.sets.len())
            .map(|row| values[row] * self.weighted_residuals[row] - of_baseline[row] - of_constants(row))
            .collect()
    }

    /// The entry of I_γγ - I_γβ I_ββ⁻¹ I_βγ for the features `a` and `b`.
    fn efficient_information(&self, a: usize, b: usize) -> f64 {
        self.change_information[(a, b)] - dot(&self.regressions[a], self.cross_information.row(b))
    }

    /// The chi-squared statistic for a change in the coefficients of some `features`, or NaN if none can be tested.
    fn statistic(&self, features: &[usize], clusters: Option<&[u32]>) -> f64 {
        let lacks_information = |&at: &usize| {
            self.efficient_information(at, at) <= LEAST_INFORMATION * self.profile.given_baseline[(at, at)]
        };
        if features.iter().all(lacks_information) {
            return f64::NAN;
        }
        let scores: Vec<Vec<f64>> = features.iter().map(|&feature| self.efficient_scores(feature)).collect();
        let totals: Vec<f64> = scores.iter().map(|of_rows| of_rows.iter().sum()).collect();
        let variance = match clusters {
            Some(clusters) => {
                let sums: Vec<Vec<f64>> =
                    scores.iter().map(|of_rows| sums_by_group(of_rows, clusters)).collect();
                SymmetricMatrix::from_fn(features.len(), |a, b| quick_dot(&sums[a], &sums[b]))
            }
            None => SymmetricMatrix::from_fn(features.len(), |a, b| {
                self.efficient_information(features[a], features[b])
            }),
        };
        dot(&totals, &variance.solve(&totals))
    }
}
