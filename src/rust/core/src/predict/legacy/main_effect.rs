//! Basis expansions of single columns, as saved format 2 used them: for main effects beside the process, and for the
//! logarithm of a variance that differs from row to row. Saved coefficients rest on every constant here, so none may
//! change.

use crate::model::Warp;
use crate::support::stats::dot;

/// The line among a number's features rises by this much across the number's values.
const LINE_SLOPE: f64 = 3.0;

/// The shape with this number in a `Warp` is an inverse hyperbolic sine, which compresses long tails.
const COMPRESSED_SHAPE: usize = 1;

/// The features of one column. A factor has the indicators of its levels. A number has a line in its position p between
/// zero and one, and then the cosines cos(kπp) for k = 1, 2, ...
#[derive(Debug, Clone)]
pub struct MainEffect {
    pub column: usize,
    /// The transformation that gives a number's position; `None` for a factor.
    pub warp: Option<Warp>,
    /// The number of features.
    pub count: usize,
}

impl MainEffect {
    /// Returns the features of all the `effects` at one row, whose `value` in each column is given.
    pub(super) fn features_of(effects: &[Self], value: impl Fn(usize) -> f64) -> Vec<f64> {
        let mut features = Vec::new();
        effects.iter().for_each(|effect| effect.add_features(value(effect.column), &mut features));
        features
    }

    fn add_features(&self, value: f64, out: &mut Vec<f64>) {
        let Some(warp) = &self.warp else {
            return out.extend((1..=self.count).map(|level| f64::from(level as f64 == value)));
        };
        let position = position(warp, value);
        out.push(LINE_SLOPE * (position - 0.5));
        // The recurrence cos((k + 1)t) = 2 cos(t) cos(kt) − cos((k − 1)t) gives all the cosines from the first.
        let first = (std::f64::consts::PI * position).cos();
        let (mut last, mut cosine) = (1.0, first);
        for half_waves in 1..self.count {
            out.push(cosine * amplitude(half_waves));
            (last, cosine) = (cosine, 2.0 * first * cosine - last);
        }
    }
}

/// Returns the factor on the cosine with k half waves: 2/3, 1/2 and 1/3 for k = 1, 2 and 3, and 4/k for a larger k.
fn amplitude(half_waves: usize) -> f64 {
    if half_waves < 4 { 1.0 / (half_waves as f64).max(1.5) } else { 4.0 / half_waves as f64 }
}

/// Places a `value` between zero and one across the training values, half by its rank and half by its compressed value.
fn position(warp: &Warp, value: f64) -> f64 {
    let (low, high) = warp.ranks.range();
    if low == high {
        return 0.5;
    }
    let compressed = |x: f64| warp.shape(COMPRESSED_SHAPE, x);
    let by_value =
        (compressed(value.clamp(low, high)) - compressed(low)) / (compressed(high) - compressed(low));
    let shares = &warp.ranks.shares;
    let by_rank = (warp.ranks.at(value) - shares[0]) / (shares[shares.len() - 1] - shares[0]);
    0.5 * (by_value + by_rank)
}

/// A factor on a variance, whose logarithm is a sum of main effects of a row's columns and of its prediction.
#[derive(Debug, Clone)]
pub struct Spread {
    /// The main effects. One whose column lies past the table's last is an effect of the prediction.
    pub effects: Vec<MainEffect>,
    /// The intercept, and then a coefficient for each feature.
    pub coefficients: Vec<f64>,
    /// The least logarithm allowed.
    pub low: f64,
    /// The greatest logarithm allowed.
    pub high: f64,
}

impl Spread {
    /// Returns the factor at a `row` of the table that has this `prediction`.
    pub(super) fn at(&self, row: &[f64], prediction: f64) -> f64 {
        let features =
            MainEffect::features_of(&self.effects, |column| row.get(column).copied().unwrap_or(prediction));
        (self.coefficients[0] + dot(&features, &self.coefficients[1..])).clamp(self.low, self.high).exp()
    }
}
