//! The predictive distribution of one row of a numeric response whose errors have a learnt shape.
//!
//! The distribution has a point mass, or *heap*, at each end of the support, and a continuous part between the ends.
//! The continuous part is the distribution of bend(q(Z)) for a standard normal Z. Here q is the broken line through
//! some quantiles that are kept at fixed normal scores, and the *bend* maps the real line into the support (`bend.rs`).
//!
//! `shaped.rs` supplies the quantiles. This file adjusts them until the distribution has the predicted mean, so that
//! all answers about a row agree with its prediction, and then gives the distribution's quantiles, chances and
//! variance.

use std::sync::LazyLock;

use super::bend::Bend;
use super::heaps::{SupportEnd, distance_to_ends};
use super::shape::{SCORES, score};
use crate::support::interpolation::broken_line;
use crate::support::stats::{dot, normal_cdf, normal_quantile};

static KEPT_SCORES: LazyLock<[f64; SCORES]> = LazyLock::new(|| std::array::from_fn(score));

/// The nodes of an integral over Z, as pairs of a normal score and its weight. They lie a third as far apart as the
/// kept scores, and run from -6 to 6.
static NODES: LazyLock<Vec<(f64, f64)>> = LazyLock::new(|| {
    const A_SIDE: i32 = 72;
    let step = (score(1) - score(0)) / 3.0;
    let nodes = || (-A_SIDE..=A_SIDE).map(|at| step * f64::from(at)).map(|z| (z, (-0.5 * z * z).exp()));
    let total: f64 = nodes().map(|(_, density)| density).sum();
    nodes().map(|(z, density)| (z, density / total)).collect()
});

/// The mean of q(Z) is linear in the kept quantiles, with these weights.
static WEIGHTS: LazyLock<[f64; SCORES]> = LazyLock::new(|| {
    std::array::from_fn(|at| {
        let indicator: [f64; SCORES] = std::array::from_fn(|other| f64::from(other == at));
        NODES.iter().map(|&(z, weight)| weight * broken_line(&*KEPT_SCORES, &indicator, z)).sum()
    })
});

/// The index of the median among the kept quantiles.
const MEDIAN: usize = SCORES / 2;

/// The quartiles lie about this many kept quantiles from the median.
const TO_QUARTILE: usize = 3;

/// A probability is kept this far from zero and one before its normal quantile is taken.
const LEAST_SHARE: f64 = 1e-15;

/// The slope b of the line b z that fits the kept `quantiles` best, by least squares under the normal's weights. It is
/// the standard deviation of the nearest normal distribution.
pub(super) fn nearest_normal_sd(quantiles: &[f64; SCORES]) -> f64 {
    let moment =
        |values: &[f64; SCORES]| (0..SCORES).map(|at| WEIGHTS[at] * score(at) * values[at]).sum::<f64>();
    moment(quantiles) / moment(&KEPT_SCORES)
}

/// The distribution of a new response at one row.
pub(super) struct RowDistribution<'a> {
    /// The least and the greatest possible response.
    support: &'a [f64],
    /// The chances of the lower and of the upper end.
    heaps: [f64; 2],
    bend: Bend,
    /// The continuous part's quantiles at the kept scores, before the bend.
    quantiles: [f64; SCORES],
}

impl<'a> RowDistribution<'a> {
    /// Builds the distribution, and moves its `quantiles` until the continuous part has the mean `centre`.
    pub fn new(support: &'a [f64], heaps: [f64; 2], quantiles: [f64; SCORES], centre: f64) -> Self {
        let mut distribution = Self { support, heaps, bend: Bend::about(support, centre), quantiles };
        distribution.scale_tail_towards(centre);
        distribution.shift_to(centre);
        distribution
    }

    /// The least response y with P(Y ≤ y) ≥ `share`.
    pub fn quantile(&self, share: f64) -> f64 {
        let [lower_heap, upper_heap] = self.heaps;
        if lower_heap > 0.0 && share <= lower_heap {
            self.support[0]
        } else if upper_heap > 0.0 && share > 1.0 - upper_heap {
            self.support[1]
        } else {
            let share_of_continuous = (share - lower_heap) / self.continuous_chance();
            self.continuous_at(normal_quantile(share_of_continuous.clamp(LEAST_SHARE, 1.0 - LEAST_SHARE)))
        }
    }

    /// The chance P(Y > y).
    pub fn exceedance(&self, y: f64) -> f64 {
        if y < self.support[0] {
            1.0
        } else if y >= self.support[1] {
            0.0
        } else if y == self.support[0] {
            1.0 - self.heaps[0]
        } else {
            self.heaps[1] + self.continuous_chance() * normal_cdf(-self.continuous_score(y))
        }
    }

    /// The chance P(Y = y), which is zero except at a heap.
    pub fn point_mass(&self, y: f64) -> f64 {
        self.support.iter().position(|&end| end == y).map_or(0.0, |end| self.heaps[end])
    }

    /// The mean of (Y - `mean`)².
    pub fn mean_square_about(&self, mean: f64) -> f64 {
        let square = |y: f64| (y - mean).powi(2);
        let heaps = self.heaps.iter().zip(self.support).filter(|&(&chance, _)| chance > 0.0);
        let of_heaps: f64 = heaps.map(|(chance, &end)| chance * square(end)).sum();
        of_heaps + self.continuous_chance() * self.continuous_mean_of(square)
    }

    /// The normal score of `y`, if there are no heaps and `y` lies inside the support. The score does not pass through
    /// a probability, and so is exact however far out `y` lies.
    pub fn exact_score(&self, y: f64) -> Option<f64> {
        let is_inside = self.support[0] < y && y < self.support[1];
        (self.continuous_chance() == 1.0 && is_inside).then(|| self.continuous_score(y))
    }

    /// The chance that a response lies between the ends.
    fn continuous_chance(&self) -> f64 {
        1.0 - self.heaps[0] - self.heaps[1]
    }

    /// The response that has the normal score `z` within the continuous part.
    fn continuous_at(&self, z: f64) -> f64 {
        self.bend.at(broken_line(&*KEPT_SCORES, &self.quantiles, z))
    }

    /// The inverse of [`Self::continuous_at`].
    fn continuous_score(&self, y: f64) -> f64 {
        broken_line(&self.quantiles, &*KEPT_SCORES, self.bend.inverse(y))
    }

    /// The mean of a `function` of the response within the continuous part.
    fn continuous_mean_of(&self, function: impl Fn(f64) -> f64) -> f64 {
        NODES.iter().map(|&(z, weight)| weight * function(self.continuous_at(z))).sum()
    }

    /// The continuous part's mean less the `centre`. If the bend touches no kept quantile, a short weighted sum gives
    /// it.
    fn mean_above(&self, centre: f64) -> f64 {
        let is_bent =
            [self.quantiles[0], self.quantiles[SCORES - 1]].iter().any(|&end| self.bend.at(end) != end);
        if is_bent {
            self.continuous_mean_of(|y| y - centre)
        } else {
            WEIGHTS.iter().zip(&self.quantiles).map(|(weight, quantile)| weight * (quantile - centre)).sum()
        }
    }

    /// The *long tail* at one `end`: for each kept quantile, how far it lies beyond the normal distribution that has
    /// the same median and quartiles. The tail never shrinks outwards, and is zero on the other side or at a finite
    /// end.
    fn long_tail(&self, end: SupportEnd) -> [f64; SCORES] {
        let mut tail = [0.0; SCORES];
        if !self.support[end as usize].is_infinite() {
            return tail;
        }
        let quantiles = &self.quantiles;
        let bulk_sd = (quantiles[MEDIAN + TO_QUARTILE] - quantiles[MEDIAN - TO_QUARTILE])
            / (2.0 * score(MEDIAN + TO_QUARTILE));
        let mut farthest = 0f64;
        for step in 1..=MEDIAN {
            let at = if end == SupportEnd::Lower { MEDIAN - step } else { MEDIAN + step };
            farthest =
                farthest.max(end.outwards() * (quantiles[at] - quantiles[MEDIAN] - bulk_sd * score(at)));
            tail[at] = end.outwards() * farthest;
        }
        tail
    }

    /// Brings the continuous part's mean nearer to the `centre` by scaling the heavier of its two long tails, by a
    /// factor between a half and two. A long tail weighs much in a mean and is the least known part, so it yields
    /// first.
    fn scale_tail_towards(&mut self, centre: f64) {
        let [lower, upper] = SupportEnd::BOTH.map(|end| self.long_tail(end));
        let (lower_mean, upper_mean) = (dot(&*WEIGHTS, &lower), dot(&*WEIGHTS, &upper));
        let (tail, tail_mean) =
            if -lower_mean > upper_mean { (lower, lower_mean) } else { (upper, upper_mean) };
        if tail_mean != 0.0 {
            let removed_share = (self.mean_above(centre) / tail_mean).clamp(-1.0, 0.5);
            self.quantiles
                .iter_mut()
                .zip(tail)
                .for_each(|(quantile, tail)| *quantile -= removed_share * tail);
        }
    }

    /// Shifts all the quantiles alike until the continuous part has the mean `centre`. The bend makes that mean
    /// nonlinear in the shift, so the shift is found by the secant method.
    fn shift_to(&mut self, centre: f64) {
        const MOST_STEPS: usize = 40;
        /// The mean may be off by this share of the quantiles' range, or of the distance to an end if that is less.
        const TOLERANCE: f64 = 1e-6;
        /// One step moves the quantiles by at most this share of their range.
        const LONGEST_STEP: f64 = 0.25;

        let range = self.quantiles[SCORES - 1] - self.quantiles[0];
        let tolerance = TOLERANCE * distance_to_ends(self.support, centre).min(range);
        let mut gap = self.mean_above(centre);
        let mut slope = 1.0;
        for _ in 0..MOST_STEPS {
            if gap.abs() <= tolerance || slope <= 0.0 {
                break;
            }
            let step = (gap / slope).clamp(-LONGEST_STEP * range, LONGEST_STEP * range);
            self.quantiles.iter_mut().for_each(|quantile| *quantile -= step);
            let next_gap = self.mean_above(centre);
            slope = (gap - next_gap) / step;
            gap = next_gap;
        }
    }
}
