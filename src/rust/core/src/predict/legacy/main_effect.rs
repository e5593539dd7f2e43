//! Functions of one column each: main effects beside the process, and the parts of a varying noise.

use crate::model::Warp;
use crate::support::stats::dot;

/// Features of a table's column: indicators of a factor's levels, or a line and ever faster cosines of a
/// number's position.
#[derive(Debug, Clone)]
pub struct MainEffect {
    pub column: usize,
    /// Gives the position; none for a factor.
    pub warp: Option<Warp>,
    pub count: usize,
}

impl MainEffect {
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
        out.push(3.0 * (position - 0.5));
        let first = (std::f64::consts::PI * position).cos();
        let (mut last, mut cosine) = (1.0, first);
        for waves in 1..self.count {
            out.push(cosine * if waves < 4 { 1.0 / (waves as f64).max(1.5) } else { 4.0 / waves as f64 });
            (last, cosine) = (cosine, 2.0 * first * cosine - last);
        }
    }
}

/// From zero to one across the values, half by rank and half by compressed value.
fn position(warp: &Warp, value: f64) -> f64 {
    let ((low, high), shares, compressed) =
        (warp.ranks.range(), &warp.ranks.shares, |x: f64| warp.shape(1, x));
    if low == high {
        return 0.5;
    }
    let by_value =
        (compressed(value.clamp(low, high)) - compressed(low)) / (compressed(high) - compressed(low));
    0.5 * (by_value + (warp.ranks.at(value) - shares[0]) / (shares[shares.len() - 1] - shares[0]))
}

/// A variance as a function of a table's row and its prediction.
#[derive(Debug, Clone)]
pub struct Spread {
    /// An effect of a column beyond the table's is one of the prediction.
    pub effects: Vec<MainEffect>,
    /// The intercept comes first.
    pub coefficients: Vec<f64>,
    /// The range of the logarithm.
    pub low: f64,
    pub high: f64,
}

impl Spread {
    pub(super) fn at(&self, row: &[f64], prediction: f64) -> f64 {
        let features =
            MainEffect::features_of(&self.effects, |column| row.get(column).copied().unwrap_or(prediction));
        (self.coefficients[0] + dot(&features, &self.coefficients[1..])).clamp(self.low, self.high).exp()
    }
}
