//! The forward selection of the blocks that predict one target.
//!
//! Of D blocks, the k-th to be taken earns ln(q k / D) less the logarithm of its p-value. The selection ends where the
//! sum of those is largest, which is a step-up rule at the false discovery rate q. It is a liberal one, since a missed
//! confounder costs a bias, and a needless one only a degree of freedom.

use faer::Mat;

use super::products::GramMatrix;
use super::rows::{Centred, Rows};
use super::screen::FeatureSet;
use crate::refine::result::adjustment::{Feature, FeatureSum};
use crate::support::dense::{Matrix, outer};
use crate::support::stats::dot;

const DISCOVERY_RATE: f64 = 0.4;

/// The selection gives up when its earnings have fallen so far below their best.
const PATIENCE: f64 = 6.0;

/// It chooses among so many of the screen's best blocks, and the products of so many of their lines.
const MOST_BLOCKS: usize = 64;
const PARTNERS: usize = 6;

const ROWS_A_FEATURE: f64 = 5.0;

/// A target of whose variance less than this share is left is a function of the candidates.
pub(super) const DETERMINED: f64 = 0.01;

pub(super) struct Regression {
    pub propensity: FeatureSum,
    /// Of the target's variance.
    pub share_left: f64,
}

fn earning(step: usize, blocks: usize, chance: f64) -> f64 {
    (DISCOVERY_RATE * step as f64 / blocks as f64).ln() - chance
}

/// The `screened` blocks come with the logarithms of their own p-values. `None` unless some earn the `least` together,
/// `beside` some columns that are no part of the propensity.
pub(super) fn regress(
    rows: &Rows,
    target: &Centred,
    beside: &[&Centred],
    mut screened: Vec<(FeatureSet, f64)>,
    least: f64,
) -> Option<Regression> {
    let count = screened.len();
    screened.sort_by(|a, b| a.1.total_cmp(&b.1));
    screened.truncate(MOST_BLOCKS);
    // Blocks that say the same all earn here, so what fails this would fail the selection.
    let mut earned = 0.0;
    (1..).zip(&screened).find(|(step, own)| {
        earned += earning(*step, count, own.1);
        earned > least
    })?;

    let mut blocks: Vec<FeatureSet> = screened.iter().map(|own| own.0).collect();
    blocks.extend(products_of(&blocks));
    let features: Vec<Feature> = blocks.iter().flat_map(|block| block.features()).collect();
    let columns: Vec<Centred> = features.iter().map(|feature| rows.feature(feature)).collect();
    let all: Vec<&Centred> = columns.iter().chain(beside.iter().copied()).chain([target]).collect();
    let column = |at: usize| &all[at].values;
    let last = all.len() - 1;
    let covariances =
        outer(Mat::from_fn(target.values.len(), last + 1, |row, at| column(at)[row]).transpose());

    let of_target = rows.clustering(target);
    let mut first = 0;
    let placed = |block: &FeatureSet| {
        let inflation = rows.inflation(&rows.clustering(&columns[first]), &of_target);
        first += block.highest.power;
        Placed { places: (first - block.highest.power..first).collect(), inflation }
    };
    let placed: Vec<Placed> = blocks.iter().map(placed).collect();
    let mut products = GramMatrix::new(last + 1, |a, b| covariances[(a, b)]);
    for at in features.len()..last {
        products.take(at);
    }
    let partial = products.clone();
    let taken = select(rows, (products, last), &placed, count + blocks.len() - screened.len(), least)?;

    let across: Vec<f64> = taken.iter().map(|&at| partial.between(at, last)).collect();
    let coefficients =
        Matrix::from_fn(taken.len(), |a, b| partial.between(taken[a], taken[b])).solve(&across);
    let with_propensity =
        |&a: &usize| taken.iter().zip(&coefficients).map(|(&b, own)| own * covariances[(a, b)]).sum::<f64>();
    let variance = dot(&coefficients, &taken.iter().map(with_propensity).collect::<Vec<f64>>());
    let propensity = FeatureSum {
        features: taken.iter().map(|&at| features[at]).collect(),
        centres: taken.iter().map(|&at| columns[at].centre).collect(),
        coefficients: coefficients.iter().map(|own| own / variance.sqrt()).collect(),
    };
    let left = partial.between(last, last) - dot(&coefficients, &across);
    Some(Regression { propensity, share_left: left / covariances[(last, last)] })
}

/// Those of the leading `blocks`' lines, two at a time.
fn products_of(blocks: &[FeatureSet]) -> Vec<FeatureSet> {
    let lines: Vec<Feature> =
        blocks.iter().map(|block| block.highest).filter(|own| own.power == 1).take(PARTNERS).collect();
    let pairs = (0..lines.len()).flat_map(|a| (0..a).map(move |b| (a, b)));
    pairs
        .filter(|&(a, b)| lines[a].score.score.column != lines[b].score.score.column)
        .map(|(a, b)| FeatureSet { highest: Feature { partner: Some(lines[b].score), ..lines[a] } })
        .collect()
}

/// A block's places among the products, and the factor by which groups inflate its test.
struct Placed {
    places: Vec<usize>,
    inflation: f64,
}

/// The places of the features that are taken for the `target`. The `blocks` were picked among so many in `all`.
fn select(
    rows: &Rows,
    (mut products, target): (GramMatrix, usize),
    blocks: &[Placed],
    all: usize,
    least: f64,
) -> Option<Vec<usize>> {
    let mut taken = Vec::new();
    let mut earned = 0.0;
    let (mut most_earned, mut best_count) = (0.0, 0);
    for step in 1..=blocks.len() {
        let chance_of = |block: &Placed| {
            let gain = products.among(&[&block.places[..], &[target]].concat()).gain_of_last();
            rows.chance(gain, taken.len(), block.inflation)
        };
        let has_room =
            |block: &&Placed| ROWS_A_FEATURE * (taken.len() + block.places.len()) as f64 <= rows.size;
        let tested = blocks.iter().filter(has_room).map(|block| (block, chance_of(block)));
        let Some((block, chance)) = tested.min_by(|a, b| a.1.total_cmp(&b.1)) else { break };
        taken.extend(block.places.iter().copied().filter(|&at| products.take(at)));
        earned += earning(step, all, chance);
        if earned > most_earned {
            (most_earned, best_count) = (earned, taken.len());
        }
        if earned < most_earned - PATIENCE || products.share_left(target) < DETERMINED {
            break;
        }
    }
    taken.truncate(best_count);
    (most_earned > least).then_some(taken)
}
