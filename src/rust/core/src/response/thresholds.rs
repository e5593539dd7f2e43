//! The thresholds that separate ordered classes on the scale of the linear predictor.
//!
//! A fit works with the logarithms of the *rises*, the gaps between successive thresholds, so that any parameters give
//! increasing thresholds. The middle threshold is fixed at zero, because the data cannot tell a common shift of all the
//! thresholds from the intercept.

/// Increasing thresholds, of which the middle one is zero.
pub(super) struct Thresholds {
    pub values: Vec<f64>,
}

impl Thresholds {
    pub fn new(log_rises: &[f64]) -> Self {
        let mut values = vec![0.0];
        for log_rise in log_rises {
            values.push(values[values.len() - 1] + log_rise.exp());
        }
        let middle = values[log_rises.len() / 2];
        Self { values: values.iter().map(|value| value - middle).collect() }
    }

    /// The threshold whose index is `place`, counted from zero. The open ends of the first and the last class have
    /// infinite places, which stay infinite. Any other place is interpolated or extrapolated linearly.
    pub fn at(&self, place: f64) -> f64 {
        if place.is_infinite() || self.values.len() == 1 {
            return place;
        }
        let below = (place as usize).min(self.values.len() - 2);
        self.values[below] + (place - below as f64) * (self.values[below + 1] - self.values[below])
    }
}
