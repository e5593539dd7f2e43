//! A *warp*: an increasing transformation of one numeric covariate.
//!
//! A stationary process changes equally fast everywhere, which suits few real covariates on their own scale. A warp is
//! a weighted sum of five fixed increasing *shapes*, each divided by its standard deviation in the data:
//!
//! | index | shape |
//! | --- | --- |
//! | 0 | the value itself |
//! | 1 | the value compressed by asinh, so that it is as nearly normal as possible |
//! | 2 | the value's rank |
//! | 3 | a logarithm of the distance from just below the least value |
//! | 4 | the mirror image of that logarithm, from just above the greatest value |
//!
//! The search for covariates puts all the weight on the compressed shape if a column has a long tail. The predicting
//! model learns the weights. The logarithms are computed as asinh, which is defined for new values outside the data's
//! range too.

use crate::support::stats::{Bulk, correlation, normal_quantile, sorted_sample, standard_deviation};

/// The number of shapes in a warp.
pub const SHAPES: usize = 5;

// The indices of the first four shapes. The last is the logarithm from above.
const IDENTITY: usize = 0;
const COMPRESSED: usize = 1;
const RANK: usize = 2;
const LOG_FROM_BELOW: usize = 3;

/// A warp's shapes are set up from at most this many of the column's values.
const SAMPLED_VALUES: usize = 512;

/// The compressed shape is chosen on at most this many values.
const VALUES_FOR_NORMALITY: usize = 128;

/// The compressed shape tries this many widths. They start at [`WIDEST`] standard deviations, and each is a quarter of
/// the last.
const TRIED_WIDTHS: i32 = 11;
const WIDEST: f64 = 10.0;

/// A compressed shape must beat the best so far by this much correlation, so that rounding never chooses among equals.
const LEAST_NORMALITY_GAIN: f64 = 1e-4;

/// A constant column's spread is taken as this many times its size, so that no plausible change in it matters.
const CONSTANT_SPREAD: f64 = 1e8;

/// Ranks are interpolated between this many quantiles, which smooths their sampling noise.
const RANK_KNOTS: usize = 13;

/// The two logarithms start this many times [`Warp::spread`] outside the range of the values.
const LOG_MARGIN: f64 = 0.15;

/// A logarithm whose scale is this many standard deviations is as good as straight over the data.
const FAR_AWAY: f64 = 100.0;

/// A column counts as long-tailed if its values have a correlation under this with their compressed shape. The tail
/// would then set the column's scale.
const LONG_TAILED: f64 = 0.85;

/// A smoothed empirical distribution function. It is linear between its knots, and constant outside them.
#[derive(Debug, Clone, PartialEq)]
pub struct Ranks {
    /// Distinct quantiles of the values, from the least value to the greatest.
    pub knots: Vec<f64>,
    /// The share of the values that lie below each knot.
    pub shares: Vec<f64>,
}

impl Ranks {
    /// Builds the function from values in increasing order.
    pub(crate) fn new(sorted: &[f64]) -> Self {
        let mut knots: Vec<f64> =
            (0..RANK_KNOTS).map(|k| sorted[k * (sorted.len() - 1) / (RANK_KNOTS - 1)]).collect();
        knots.dedup();
        Self { shares: knots.iter().map(|&knot| share_below(sorted, knot)).collect(), knots }
    }

    /// The interpolated share of the values that lie below `value`.
    pub(crate) fn at(&self, value: f64) -> f64 {
        let above = self.knots.partition_point(|&knot| knot < value);
        if above == 0 || above == self.knots.len() {
            return self.shares[above.min(self.knots.len() - 1)];
        }
        let along = (value - self.knots[above - 1]) / (self.knots[above] - self.knots[above - 1]);
        self.shares[above - 1] + along * (self.shares[above] - self.shares[above - 1])
    }

    /// The least and the greatest value.
    pub(crate) fn range(&self) -> (f64, f64) {
        (self.knots[0], self.knots[self.knots.len() - 1])
    }
}

/// The share of the `sorted` values that lie below `value`. A value that equals it counts half.
fn share_below(sorted: &[f64], value: f64) -> f64 {
    let below = sorted.partition_point(|&x| x < value);
    let through = sorted.partition_point(|&x| x <= value);
    0.5 * (below + through) as f64 / sorted.len() as f64
}

/// The shapes of one covariate, and their weights.
#[derive(Debug, Clone, PartialEq)]
pub struct Warp {
    pub ranks: Ranks,
    pub median: f64,
    /// The unit of the identity shape and of the logarithms' margin. It is usually the values' standard deviation.
    pub spread: f64,
    /// The compressed shape is asinh((x - origin) / width). It is straight within `width` of `origin`, and logarithmic
    /// beyond.
    pub origin: f64,
    pub width: f64,
    /// Each shape's standard deviation, by which the shape is divided.
    pub norms: Vec<f64>,
    /// Each shape's weight in the sum.
    pub weights: Vec<f64>,
}

/// Whether the compressed and the logarithmic shapes bend within the range of the data.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Logarithms {
    Bent,
    /// Their scale is so large that they are straight near the values.
    Straight,
}

impl Warp {
    /// Sets up the shapes for a column's `values`. All the weight is on the identity, so the warp only standardises.
    pub(crate) fn new(values: &[f64]) -> Self {
        Self::with_logarithms(values, Logarithms::Bent)
    }

    /// As [`Self::new`], for a column such as time whose new values lie beyond the data.
    ///
    /// A logarithm that starts at the last time is steepest just after it, and would put the next step of a forecast
    /// far from all the data. So the logarithms are made straight. Only the ranks bend, and they level off outside the
    /// data.
    pub(crate) fn for_forecasts(values: &[f64]) -> Self {
        Self::with_logarithms(values, Logarithms::Straight)
    }

    fn with_logarithms(values: &[f64], logarithms: Logarithms) -> Self {
        let sorted = sample_with_extremes(values);
        let median = Bulk::of(&sorted).median;
        // A constant column says nothing of what a change in it would do, so it gets a unit in which none matters.
        let varies = sorted[0] < sorted[sorted.len() - 1];
        let deviation =
            if varies { standard_deviation(&sorted) } else { CONSTANT_SPREAD * median.abs().max(1.0) };
        let is_bent = logarithms == Logarithms::Bent;
        let spread = deviation.max(f64::MIN_POSITIVE) * if is_bent { 1.0 } else { FAR_AWAY };
        let (origin, width) = if is_bent { most_normal(&sorted, median, spread) } else { (median, spread) };
        let mut warp = Self {
            ranks: Ranks::new(&sorted),
            median,
            spread,
            origin,
            width,
            norms: vec![1.0; SHAPES],
            weights: all_weight_on(IDENTITY),
        };
        // The norms are still one, so these are the unscaled shapes. A shape that is constant keeps the norm one.
        let shapes: Vec<[f64; SHAPES]> = sorted.iter().map(|&value| warp.shapes(value)).collect();
        let norm = |shape: usize| {
            let deviation = standard_deviation(&shapes.iter().map(|all| all[shape]).collect::<Vec<f64>>());
            if deviation > 0.0 { deviation } else { 1.0 }
        };
        warp.norms = (0..SHAPES).map(norm).collect();
        warp
    }

    /// The warp with all its weight on the compressed shape, if the `values` have a long tail. A column whose quantiles
    /// take only two distinct values gets none.
    pub(crate) fn of_long_tail(values: &[f64]) -> Option<Self> {
        let warp = Self { weights: all_weight_on(COMPRESSED), ..Self::new(values) };
        let compressed: Vec<f64> = values.iter().map(|&value| warp.at(value)).collect();
        (correlation(values, &compressed) < LONG_TAILED && warp.ranks.knots.len() > 2).then_some(warp)
    }

    /// The shape with the index `shape` at `value`, divided by its norm.
    pub(crate) fn shape(&self, shape: usize, value: f64) -> f64 {
        let (low, high) = self.ranks.range();
        let margin = LOG_MARGIN * self.spread;
        let unscaled = match shape {
            IDENTITY => (value - self.median) / self.spread,
            COMPRESSED => asinh((value - self.origin) / self.width),
            RANK => self.ranks.at(value),
            LOG_FROM_BELOW => asinh((value - low) / margin + 1.0),
            _ => asinh((value - high) / margin - 1.0),
        };
        unscaled / self.norms[shape]
    }

    /// All the shapes at `value`, without their weights.
    pub(crate) fn shapes(&self, value: f64) -> [f64; SHAPES] {
        std::array::from_fn(|shape| self.shape(shape, value))
    }

    /// The warped `value`, which is the weighted sum of the shapes.
    pub(crate) fn at(&self, value: f64) -> f64 {
        let used = self.weights.iter().enumerate().filter(|&(_, &weight)| weight != 0.0);
        used.map(|(shape, weight)| weight * self.shape(shape, value)).sum()
    }
}

/// The weights of a warp that consists of one shape.
fn all_weight_on(chosen: usize) -> Vec<f64> {
    (0..SHAPES).map(|shape| f64::from(shape == chosen)).collect()
}

/// A sample of the `values` in increasing order, whose two ends are the least and the greatest of all the values.
fn sample_with_extremes(values: &[f64]) -> Vec<f64> {
    let mut sorted = sorted_sample(values, SAMPLED_VALUES);
    let last = sorted.len() - 1;
    (sorted[0], sorted[last]) =
        values.iter().fold((sorted[0], sorted[last]), |(low, high), &x| (low.min(x), high.max(x)));
    sorted
}

/// The origin and the width at which the compressed values are most nearly normal, as judged by their correlation with
/// their normal scores. The origin is the median or one end of the values.
fn most_normal(sorted: &[f64], median: f64, spread: f64) -> (f64, f64) {
    let thinned: Vec<f64> =
        sorted.iter().copied().step_by(sorted.len().div_ceil(VALUES_FOR_NORMALITY)).collect();
    let scores: Vec<f64> =
        thinned.iter().map(|&value| normal_quantile(share_below(&thinned, value))).collect();
    let mut best = (median, spread);
    let mut best_normality = f64::NEG_INFINITY;
    for origin in [median, sorted[0], sorted[sorted.len() - 1]] {
        for width in (0..TRIED_WIDTHS).map(|step| WIDEST * spread / 4f64.powi(step)) {
            let compressed: Vec<f64> = thinned.iter().map(|value| asinh((value - origin) / width)).collect();
            let normality = correlation(&compressed, &scores);
            if normality > best_normality + LEAST_NORMALITY_GAIN {
                best = (origin, width);
                best_normality = normality;
            }
        }
    }
    best
}

/// The inverse hyperbolic sine. This form takes one root and one logarithm. It gives up the relative precision near
/// zero, which a coordinate does not need.
fn asinh(x: f64) -> f64 {
    // The cap keeps the square finite.
    let size = x.abs().min(1e150);
    (size + (size * size + 1.0).sqrt()).ln().copysign(x)
}
