//! Monotone transformations of a covariate: mixtures of a few fixed shapes.

use crate::support::stats::{Bulk, correlation, normal_quantile, sorted_sample, standard_deviation};

/// The values themselves, their compressed form, their ranks, and logarithms from either end.
pub const SHAPES: usize = 5;

/// Ranks are interpolated between this many quantiles, which smooths their sampling noise.
const RANK_KNOTS: usize = 13;

/// The logarithms start this many standard deviations outside the values.
const LOG_MARGIN: f64 = 0.15;

/// A logarithm whose scale is this many standard deviations is as good as straight.
const FAR_AWAY: f64 = 100.0;

/// Values that correlate less than this with their compressed form have a tail that would set their scale.
const LONG_TAILED: f64 = 0.85;

/// A piecewise linear map to the share of values below, constant outside its knots.
#[derive(Debug, Clone, PartialEq)]
pub struct Ranks {
    pub knots: Vec<f64>,
    pub shares: Vec<f64>,
}

impl Ranks {
    pub(crate) fn new(sorted: &[f64]) -> Self {
        let mut knots: Vec<f64> =
            (0..RANK_KNOTS).map(|k| sorted[k * (sorted.len() - 1) / (RANK_KNOTS - 1)]).collect();
        knots.dedup();
        Self { shares: knots.iter().map(|&knot| share_below(sorted, knot)).collect(), knots }
    }

    pub(crate) fn at(&self, value: f64) -> f64 {
        let above = self.knots.partition_point(|&knot| knot < value);
        if above == 0 || above == self.knots.len() {
            return self.shares[above.min(self.knots.len() - 1)];
        }
        let along = (value - self.knots[above - 1]) / (self.knots[above] - self.knots[above - 1]);
        self.shares[above - 1] + along * (self.shares[above] - self.shares[above - 1])
    }

    pub(crate) fn range(&self) -> (f64, f64) {
        (self.knots[0], self.knots[self.knots.len() - 1])
    }
}

/// Ties count half.
fn share_below(sorted: &[f64], value: f64) -> f64 {
    let (below, through) = (sorted.partition_point(|&x| x < value), sorted.partition_point(|&x| x <= value));
    0.5 * (below + through) as f64 / sorted.len() as f64
}

#[derive(Debug, Clone, PartialEq)]
pub struct Warp {
    pub ranks: Ranks,
    pub median: f64,
    pub spread: f64,
    /// The compressed form is asinh((x - origin) / width): a logarithm beyond `width` of the origin.
    pub origin: f64,
    pub width: f64,
    /// Each shape's standard deviation, and its weight.
    pub norms: Vec<f64>,
    pub weights: Vec<f64>,
}

impl Warp {
    /// The identity, in standard units.
    pub(crate) fn new(values: &[f64]) -> Self {
        Self::with_logarithms(values, true)
    }

    /// The identity too, but its logarithms are straight. One that starts at the last time is steepest just after it,
    /// where it would put the next step of a forecast far from all the data. Only the ranks bend, and they level off.
    pub(crate) fn for_forecasts(values: &[f64]) -> Self {
        Self::with_logarithms(values, false)
    }

    /// Unless the logarithms `bend`, they start so far away that they are straight near the values.
    fn with_logarithms(values: &[f64], bend: bool) -> Self {
        let mut sorted = sorted_sample(values, 512);
        let last = sorted.len() - 1;
        (sorted[0], sorted[last]) =
            values.iter().fold((sorted[0], sorted[last]), |(low, high), &x| (low.min(x), high.max(x)));
        let median = Bulk::of(&sorted).median;
        // A constant says nothing of what a change in it would do, and gets a unit in which none matters.
        let deviation =
            if sorted[0] < sorted[last] { standard_deviation(&sorted) } else { 1e8 * median.abs().max(1.0) };
        let spread = deviation.max(f64::MIN_POSITIVE) * if bend { 1.0 } else { FAR_AWAY };
        let (origin, width) = if bend { most_normal(&sorted, median, spread) } else { (median, spread) };
        let (norms, weights) = (vec![1.0; SHAPES], (0..SHAPES).map(|shape| f64::from(shape == 0)).collect());
        let mut warp = Self { ranks: Ranks::new(&sorted), median, spread, origin, width, norms, weights };
        let shapes: Vec<[f64; SHAPES]> = sorted.iter().map(|&value| warp.shapes(value)).collect();
        let norm =
            |shape: usize| standard_deviation(&shapes.iter().map(|all| all[shape]).collect::<Vec<f64>>());
        warp.norms =
            (0..SHAPES).map(|shape| Some(norm(shape)).filter(|&norm| norm > 0.0).unwrap_or(1.0)).collect();
        warp
    }

    /// The logarithmic shape alone, if the values have a long tail.
    pub(crate) fn of_long_tail(values: &[f64]) -> Option<Self> {
        let warp =
            Self { weights: (0..SHAPES).map(|shape| f64::from(shape == 1)).collect(), ..Self::new(values) };
        let logs: Vec<f64> = values.iter().map(|&value| warp.at(value)).collect();
        (correlation(values, &logs) < LONG_TAILED && warp.ranks.knots.len() > 2).then_some(warp)
    }

    pub(crate) fn shape(&self, shape: usize, value: f64) -> f64 {
        let ((low, high), margin) = (self.ranks.range(), LOG_MARGIN * self.spread);
        let unscaled = match shape {
            0 => (value - self.median) / self.spread,
            1 => asinh((value - self.origin) / self.width),
            2 => self.ranks.at(value),
            3 => asinh((value - low) / margin + 1.0),
            _ => asinh((value - high) / margin - 1.0),
        };
        unscaled / self.norms[shape]
    }

    pub(crate) fn shapes(&self, value: f64) -> [f64; SHAPES] {
        std::array::from_fn(|shape| self.shape(shape, value))
    }

    pub(crate) fn at(&self, value: f64) -> f64 {
        let used = self.weights.iter().enumerate().filter(|entry| *entry.1 != 0.0);
        used.map(|(shape, weight)| weight * self.shape(shape, value)).sum()
    }
}

/// The origin and width that make the values most nearly normal.
fn most_normal(sorted: &[f64], median: f64, spread: f64) -> (f64, f64) {
    let thinned: Vec<f64> = sorted.iter().copied().step_by(sorted.len().div_ceil(128)).collect();
    let scores: Vec<f64> =
        thinned.iter().map(|&value| normal_quantile(share_below(&thinned, value))).collect();
    let mut best = (f64::NEG_INFINITY, (median, spread));
    for origin in [median, sorted[0], sorted[sorted.len() - 1]] {
        for width in (0..11).map(|step| 10.0 * spread / 4f64.powi(step)) {
            let compressed: Vec<f64> = thinned.iter().map(|value| asinh((value - origin) / width)).collect();
            let fit = correlation(&compressed, &scores);
            // The margin keeps rounding from choosing among equals.
            if fit > best.0 + 1e-4 {
                best = (fit, (origin, width));
            }
        }
    }
    best.1
}

/// Twice as fast as the standard library's, which keeps its relative precision near zero.
fn asinh(x: f64) -> f64 {
    let size = x.abs().min(1e150);
    (size + (size * size + 1.0).sqrt()).ln().copysign(x)
}
