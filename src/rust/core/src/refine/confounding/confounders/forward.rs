//! Builds the *propensity* of one *target*: predicts a column of the linear mean from the candidate covariates, by a
//! forward selection among sets of features. A set is a candidate's line, its curve, or a product of two lines.
//!
//! Of D sets, the k-th to be taken *earns* ln(q k / D) − ln p, where p is its p-value given the earlier ones. The
//! selection ends where the sum of the earnings is largest, which is a step-up rule at the false discovery rate q. The
//! rule is a liberal one, since a missed confounder costs a bias, and a needless one only a degree of freedom.

use faer::Mat;

use super::gram::GramMatrix;
use super::rows::{Centred, TargetRows};
use super::screen::FeatureSet;
use crate::refine::result::adjustment::{Feature, FeatureSum};
use crate::support::dense::{SymmetricMatrix, outer};
use crate::support::stats::dot;

/// The false discovery rate q.
const DISCOVERY_RATE: f64 = 0.4;

/// The selection gives up when its earnings have fallen this far below their best.
const PATIENCE: f64 = 6.0;

/// The selection chooses among this many of the sets that did best in the screen.
const MOST_SETS: usize = 64;

/// The selection is also offered the products of pairs among this many of the best lines.
const PARTNERS: usize = 6;

/// A regression needs this many rows for each of its features.
const ROWS_A_FEATURE: f64 = 5.0;

/// A target counts as a function of the candidates if they leave less than this share of its variance.
pub(super) const DETERMINED: f64 = 0.01;

/// A set of features, with the logarithm of its p-value when it alone predicts the target.
pub(super) struct TestedSet {
    pub set: FeatureSet,
    pub log_p_value: f64,
}

/// The regression of a target on the features that were selected.
pub(super) struct Regression {
    /// The fitted value, scaled to a variance of one.
    pub propensity: FeatureSum,
    /// The share of the target's variance that is left unexplained.
    pub share_left: f64,
}

/// What the set that is taken at this `step`, counted from one, earns among `set_count` sets.
fn earning(step: usize, set_count: usize, log_p_value: f64) -> f64 {
    (DISCOVERY_RATE * step as f64 / set_count as f64).ln() - log_p_value
}

/// Regresses the `target` on a selection of the `screened` sets; `None` unless the selected sets together earn more
/// than `least_earning`. The columns in `beside` are regressed out first, and are no part of the propensity.
pub(super) fn regress(
    rows: &TargetRows,
    target: &Centred,
    beside: &[&Centred],
    mut screened: Vec<TestedSet>,
    least_earning: f64,
) -> Option<Regression> {
    let screened_count = screened.len();
    screened.sort_by(|a, b| a.log_p_value.total_cmp(&b.log_p_value));
    screened.truncate(MOST_SETS);
    if !may_earn(&screened, screened_count, least_earning) {
        return None;
    }

    let mut sets: Vec<FeatureSet> = screened.iter().map(|own| own.set).collect();
    let products = products_of(&sets);
    let set_count = screened_count + products.len();
    sets.extend(products);
    let features: Vec<Feature> = sets.iter().flat_map(|set| set.features()).collect();
    let columns: Vec<Centred> = features.iter().map(|feature| rows.feature(feature)).collect();
    let all: Vec<&Centred> = columns.iter().chain(beside.iter().copied()).chain([target]).collect();
    let target_place = all.len() - 1;
    let covariances =
        outer(Mat::from_fn(target.values.len(), all.len(), |row, at| all[at].values[row]).transpose());

    let mut partial = GramMatrix::new(all.len(), |a, b| covariances[(a, b)]);
    for place_beside in features.len()..target_place {
        partial.take(place_beside);
    }
    let placed = place_sets(rows, &sets, &columns, target);
    let taken = select(rows, partial.clone(), target_place, &placed, set_count, least_earning)?;

    let with_target: Vec<f64> = taken.iter().map(|&at| partial.between(at, target_place)).collect();
    let coefficients =
        SymmetricMatrix::from_fn(taken.len(), |a, b| partial.between(taken[a], taken[b])).solve(&with_target);
    let with_propensity =
        |&a: &usize| taken.iter().zip(&coefficients).map(|(&b, own)| own * covariances[(a, b)]).sum::<f64>();
    let variance = dot(&coefficients, &taken.iter().map(with_propensity).collect::<Vec<f64>>());
    let propensity = FeatureSum {
        features: taken.iter().map(|&at| features[at]).collect(),
        centres: taken.iter().map(|&at| columns[at].centre).collect(),
        coefficients: coefficients.iter().map(|own| own / variance.sqrt()).collect(),
    };
    let left = partial.between(target_place, target_place) - dot(&coefficients, &with_target);
    Some(Regression { propensity, share_left: left / covariances[(target_place, target_place)] })
}

/// Whether the `sorted` sets would earn enough if each kept the p-value that it has alone. Sets that carry the same
/// information each earn in full here, so this cheap check is as a rule more lenient than the selection.
fn may_earn(sorted: &[TestedSet], set_count: usize, least_earning: f64) -> bool {
    let mut earned = 0.0;
    for (step, tested) in (1..).zip(sorted) {
        earned += earning(step, set_count, tested.log_p_value);
        if earned > least_earning {
            return true;
        }
    }
    false
}

/// The products of each two of the leading lines among the `sets`, unless both belong to one candidate.
fn products_of(sets: &[FeatureSet]) -> Vec<FeatureSet> {
    let lines: Vec<Feature> =
        sets.iter().map(|set| set.highest).filter(|own| own.power == 1).take(PARTNERS).collect();
    let pairs = (0..lines.len()).flat_map(|a| (0..a).map(move |b| (a, b)));
    pairs
        .filter(|&(a, b)| lines[a].score.score.column != lines[b].score.score.column)
        .map(|(a, b)| FeatureSet { highest: Feature { partner: Some(lines[b].score), ..lines[a] } })
        .collect()
}

/// A set as the selection sees it.
struct PlacedSet {
    /// The places of its features in the Gram matrix.
    places: Vec<usize>,
    /// The factor by which groups of rows inflate its test.
    inflation: f64,
}

/// `columns` holds the features of all the `sets`, one set after another.
fn place_sets(
    rows: &TargetRows,
    sets: &[FeatureSet],
    columns: &[Centred],
    target: &Centred,
) -> Vec<PlacedSet> {
    let clustering_of_target = rows.clustering(target);
    let mut placed = Vec::new();
    let mut first = 0;
    for set in sets {
        let end = first + set.highest.power;
        let inflation = rows.inflation(&rows.clustering(&columns[first]), &clustering_of_target);
        placed.push(PlacedSet { places: (first..end).collect(), inflation });
        first = end;
    }
    placed
}

/// Runs the forward selection for the column `target` of `gram`, and returns the places of the features that it keeps.
/// `set_count` is the D of the formula, and includes the sets that the screen has ruled out.
fn select(
    rows: &TargetRows,
    mut gram: GramMatrix,
    target: usize,
    sets: &[PlacedSet],
    set_count: usize,
    least_earning: f64,
) -> Option<Vec<usize>> {
    let mut taken = Vec::new();
    let mut earned = 0.0;
    let mut most_earned = 0.0;
    let mut best_count = 0;
    for step in 1..=sets.len() {
        let test = |set: &PlacedSet| {
            let reduction = gram.among(&[&set.places[..], &[target]].concat()).reduction_of_last();
            rows.log_p_value(reduction, taken.len(), set.inflation)
        };
        let has_room =
            |set: &&PlacedSet| ROWS_A_FEATURE * (taken.len() + set.places.len()) as f64 <= rows.size;
        let tested = sets.iter().filter(has_room).map(|set| (set, test(set)));
        let Some((best, log_p_value)) = tested.min_by(|(_, a), (_, b)| a.total_cmp(b)) else { break };
        for &place in &best.places {
            let is_new = gram.take(place);
            if is_new {
                taken.push(place);
            }
        }
        earned += earning(step, set_count, log_p_value);
        if earned > most_earned {
            most_earned = earned;
            best_count = taken.len();
        }
        if earned < most_earned - PATIENCE || gram.share_left(target) < DETERMINED {
            break;
        }
    }
    taken.truncate(best_count);
    (most_earned > least_earning).then_some(taken)
}
