//! Finds the best way to split the rows of a tree's leaf on one column.
//!
//! The input is the column's *histogram*: for each bin of the column, the sums of the derivatives of its rows'
//! log-likelihoods. Bin zero holds the *gaps*, the rows whose value is missing.
//!
//! Let G be the sum of some rows' slopes, and H that of their curvatures (minus the second derivatives). Under a ridge
//! penalty λ, the best common step of their linear predictors is G / (H + λ), and it gains G² / (2 (H + λ)) to second
//! order (Chen and Guestrin 2016). A split is worth what its two sides gain beyond their parent.

use std::ops::{Add, Sub};

use super::bins::{BinSet, GAP};

/// The ridge penalty λ, which is the prior precision of a leaf's step on the scale of the linear predictor.
const RIDGE: f32 = 1.0;

/// Each side of a split must have at least this many sampled rows.
const FEWEST_LEAF_ROWS: f32 = 3.0;

/// When a factor's levels are sorted, each level's step is shrunk as if the level had this many more rows of no effect.
const LEVEL_PRIOR_ROWS: f32 = 10.0;

/// A free choice among sets of levels fits noise better than a threshold can. So the gain of a split of k levels is
/// divided by 1 + DISCOUNT_PER_LEVEL · (k - 2).
const DISCOUNT_PER_LEVEL: f32 = 0.1;

/// The derivatives of the log-likelihood and the numbers of rows, summed over some rows. A tree is grown on a sample of
/// the rows, weighted to stand for all. The alignment lets one vector instruction add all four fields.
#[derive(Debug, Clone, Copy, Default)]
#[repr(align(16))]
pub(super) struct GradientSums {
    /// G, the sum of the first derivatives.
    pub slope: f32,
    /// H, minus the sum of the second derivatives.
    pub curvature: f32,
    /// The number of sampled rows.
    pub sampled: f32,
    /// The total weight of the rows that the sampled ones stand for.
    pub rows: f32,
}

impl Add for GradientSums {
    type Output = Self;

    #[inline(always)]
    fn add(self, other: Self) -> Self {
        Self {
            slope: self.slope + other.slope,
            curvature: self.curvature + other.curvature,
            sampled: self.sampled + other.sampled,
            rows: self.rows + other.rows,
        }
    }
}

impl Sub for GradientSums {
    type Output = Self;

    #[inline(always)]
    fn sub(self, other: Self) -> Self {
        Self {
            slope: self.slope - other.slope,
            curvature: self.curvature - other.curvature,
            sampled: self.sampled - other.sampled,
            rows: self.rows - other.rows,
        }
    }
}

impl GradientSums {
    /// The Newton step G / (H + λ) that these rows would take together. A negative H counts as zero.
    pub fn step(self) -> f32 {
        self.slope / (self.curvature.max(0.0) + RIDGE)
    }

    /// Twice the gain of the Newton step, G² / (H + λ).
    pub fn gain(self) -> f32 {
        self.slope * self.step()
    }

    /// Whether there are enough sampled rows for two leaves.
    pub fn may_be_split(self) -> bool {
        self.sampled >= 2.0 * FEWEST_LEAF_ROWS
    }
}

/// A split of a leaf's rows on one column.
#[derive(Debug, Clone, Copy)]
pub(super) struct Division {
    /// The bins whose rows go left.
    pub left_bins: BinSet,
    /// The sums over the rows that go left.
    pub left: GradientSums,
    /// Twice the log-likelihood that the split gains, after any discount for a factor's levels.
    pub gain: f32,
}

/// The first few of a list of bins, as the left side of a split.
struct Prefix {
    /// The number of bins that go left.
    len: usize,
    /// The sums over the whole left side.
    sums: GradientSums,
    gain: f32,
}

impl Prefix {
    /// Whether the left side has more than half of the weight of the `whole` leaf.
    fn is_majority_of(&self, whole: GradientSums) -> bool {
        2.0 * self.sums.rows > whole.rows
    }
}

/// Finds how many of the `bins`, taken in their order, should go left. The left side also has the rows summed in
/// `first`, and the right side has the rest of the `whole` leaf. The result is `None` if no allowed split gains
/// anything.
#[inline(always)]
fn best_prefix(first: GradientSums, bins: &[GradientSums], whole: GradientSums) -> Option<Prefix> {
    let mut best = Prefix { len: 0, sums: first, gain: whole.gain() };
    let mut left = first;
    for (at, &bin) in bins.iter().enumerate() {
        left = left + bin;
        let right = whole - left;
        let gain = left.gain() + right.gain();
        if gain > best.gain && left.sampled.min(right.sampled) >= FEWEST_LEAF_ROWS {
            best = Prefix { len: at + 1, sums: left, gain };
        }
    }
    (best.len > 0).then(|| Prefix { gain: best.gain - whole.gain(), ..best })
}

/// Finds the best threshold on a number, for a leaf whose rows sum to `whole`. The gaps go to the side where they gain
/// more. If the leaf's sampled rows have no gaps, gaps follow the majority of the rows.
pub(super) fn divide_number(histogram: &[GradientSums], whole: GradientSums) -> Option<Division> {
    let gaps = histogram[usize::from(GAP)];
    let bins = &histogram[1..];
    let with_gaps_right = best_prefix(GradientSums::default(), bins, whole);
    let with_gaps_left = if gaps.sampled > 0.0 { best_prefix(gaps, bins, whole) } else { None };
    let left_gains_more = match (&with_gaps_left, &with_gaps_right) {
        (Some(left), Some(right)) => left.gain.total_cmp(&right.gain).is_ge(),
        (left, _) => left.is_some(),
    };
    let prefix = if left_gains_more { with_gaps_left } else { with_gaps_right }?;
    let gaps_go_left = left_gains_more || (gaps.sampled == 0.0 && prefix.is_majority_of(whole));

    // Every threshold within a run of empty bins divides the leaf's rows alike, and the middle one is the safest for
    // new rows.
    let mut len = prefix.len;
    while bins[len - 1].sampled == 0.0 && len > 1 {
        len -= 1;
    }
    len += bins[len..].iter().take_while(|bin| bin.sampled == 0.0).count() / 2;
    let first_bin = if gaps_go_left { GAP } else { GAP + 1 };
    let left_bins = (first_bin..=len as u8).collect();
    Some(Division { left_bins, left: prefix.sums, gain: prefix.gain })
}

/// Finds the best set of a factor's levels to send left, for a leaf whose rows sum to `whole`. Gaps count as one more
/// level.
///
/// If the levels are sorted by their own steps, the best set is the first few of them (Fisher 1958). The steps are
/// taken relative to the leaf's and are shrunk, so that a rare level sorts near the middle. A level that the leaf's
/// sampled rows lack follows the majority of the rows.
pub(super) fn divide_factor(histogram: &[GradientSums], whole: GradientSums) -> Option<Division> {
    let shrinkage = LEVEL_PRIOR_ROWS * whole.curvature / whole.rows + RIDGE;
    let step = |&bin: &usize| {
        let level = histogram[bin];
        (level.slope - whole.step() * level.curvature) / (level.curvature.max(0.0) + shrinkage)
    };
    let (mut seen, unseen): (Vec<usize>, Vec<usize>) =
        (0..histogram.len()).partition(|&bin| histogram[bin].sampled > 0.0);
    seen.sort_by(|a, b| step(a).total_cmp(&step(b)));
    let sums: Vec<GradientSums> = seen.iter().map(|&bin| histogram[bin]).collect();
    let prefix = best_prefix(GradientSums::default(), &sums, whole)?;
    let discount = DISCOUNT_PER_LEVEL * (seen.len() as f32 - 2.0);
    let followers = if prefix.is_majority_of(whole) { &unseen[..] } else { &[] };
    let left_bins = seen[..prefix.len].iter().chain(followers).map(|&bin| bin as u8).collect();
    Some(Division { left_bins, left: prefix.sums, gain: prefix.gain / (1.0 + discount) })
}
