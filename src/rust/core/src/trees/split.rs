//! The best way to divide some rows by one column, from the sums of their derivatives in each bin.
//!
//! With a slope G and a curvature H of their log-likelihood, rows that take a common step G / (H + λ) gain
//! G² / 2(H + λ) (Chen and Guestrin 2016). A split is worth what its two sides gain beyond their parent.

use std::ops::{Add, Sub};

use super::bins::{BinSet, GAP};

/// The λ above: the prior precision of a leaf's step, on the scale of the link.
const RIDGE: f32 = 1.0;

/// The fewest sampled rows in a leaf.
const LEAF_ROWS: f32 = 3.0;

/// A level's own step is shrunk as if it had so many more rows of no effect.
const LEVEL_PRIOR_ROWS: f32 = 10.0;

/// Sorted levels fit noise better than a threshold can. So their gain is divided by one plus this for each level beyond two.
const LUCK_OF_LEVEL: f32 = 0.1;

/// Sums over some rows. Their alignment lets one vector instruction add them.
#[derive(Debug, Clone, Copy, Default)]
#[repr(align(16))]
pub(super) struct GradientSums {
    pub slope: f32,
    pub curvature: f32,
    /// The rows that were sampled, and all that those stand for.
    pub sampled: f32,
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
    pub fn step(self) -> f32 {
        self.slope / (self.curvature.max(0.0) + RIDGE)
    }

    /// Twice the gain of that step.
    pub fn gain(self) -> f32 {
        self.slope * self.step()
    }

    pub fn may_be_split(self) -> bool {
        self.sampled >= 2.0 * LEAF_ROWS
    }
}

#[derive(Debug, Clone, Copy)]
pub(super) struct Division {
    pub left_bins: BinSet,
    pub left: GradientSums,
    /// Twice the log-likelihood that it gains.
    pub gain: f32,
}

/// The best place to end a run of bins: how many it takes, and what they sum to.
struct Prefix {
    len: usize,
    sums: GradientSums,
    gain: f32,
}

/// The left side has the `first` sums, and then some of the `bins` in their order.
#[inline(always)]
fn best_prefix(first: GradientSums, bins: &[GradientSums], whole: GradientSums) -> Option<Prefix> {
    let mut best = Prefix { len: 0, sums: first, gain: whole.gain() };
    let mut left = first;
    for (at, &bin) in bins.iter().enumerate() {
        left = left + bin;
        let right = whole - left;
        let gain = left.gain() + right.gain();
        if gain > best.gain && left.sampled.min(right.sampled) >= LEAF_ROWS {
            best = Prefix { len: at + 1, sums: left, gain };
        }
    }
    (best.len > 0).then(|| Prefix { gain: best.gain - whole.gain(), ..best })
}

/// At a threshold, with the gaps on the side where they gain more. If these rows have none, gaps follow the majority.
pub(super) fn divide_number(histogram: &[GradientSums], whole: GradientSums) -> Option<Division> {
    let (gaps, bins) = (histogram[usize::from(GAP)], &histogram[1..]);
    let gaps_right = best_prefix(GradientSums::default(), bins, whole).map(|prefix| (prefix, false));
    let gaps_left = (gaps.sampled > 0.0).then(|| best_prefix(gaps, bins, whole)).flatten();
    let choices = gaps_right.into_iter().chain(gaps_left.map(|prefix| (prefix, true)));
    let (prefix, takes_gaps) = choices.max_by(|a, b| a.0.gain.total_cmp(&b.0.gain))?;
    let takes_gaps = takes_gaps || (gaps.sampled == 0.0 && 2.0 * prefix.sums.rows > whole.rows);
    // Every threshold among the empty bins that follow divides these rows alike, and the middle one is the safest.
    let mut len = prefix.len;
    while bins[len - 1].sampled == 0.0 && len > 1 {
        len -= 1;
    }
    len += bins[len..].iter().take_while(|bin| bin.sampled == 0.0).count() / 2;
    let left_bins = (u8::from(!takes_gaps)..=len as u8).collect();
    Some(Division { left_bins, left: prefix.sums, gain: prefix.gain })
}

/// The best set of levels is a run of them in the order of their own steps (Fisher 1958). Those steps are shrunk, so that
/// a rare level sorts near the middle; one that these rows lack follows the majority.
pub(super) fn divide_factor(histogram: &[GradientSums], whole: GradientSums) -> Option<Division> {
    let shrinkage = LEVEL_PRIOR_ROWS * whole.curvature / whole.rows + RIDGE;
    let step = |&bin: &usize| {
        let own = histogram[bin];
        (own.slope - whole.step() * own.curvature) / (own.curvature.max(0.0) + shrinkage)
    };
    let (mut seen, unseen): (Vec<usize>, Vec<usize>) =
        (0..histogram.len()).partition(|&bin| histogram[bin].sampled > 0.0);
    seen.sort_by(|a, b| step(a).total_cmp(&step(b)));
    let sums: Vec<GradientSums> = seen.iter().map(|&bin| histogram[bin]).collect();
    let prefix = best_prefix(GradientSums::default(), &sums, whole)?;
    let luck = LUCK_OF_LEVEL * (seen.len() as f32 - 2.0);
    let followers = if 2.0 * prefix.sums.rows > whole.rows { &unseen[..] } else { &[] };
    let left_bins = seen[..prefix.len].iter().chain(followers).map(|&bin| bin as u8).collect();
    Some(Division { left_bins, left: prefix.sums, gain: prefix.gain / (1.0 + luck) })
}
