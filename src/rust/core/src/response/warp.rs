//! A rising warp of a Gaussian response: a shifted Box-Cox power, from the identity to a logarithm.

use crate::data::Estimate;
use crate::support::stats::{mean, sorted_sample, standard_deviation};

/// The warp bends from the end of the responses' short tail, and goes on straight beyond that.
#[derive(Debug, Clone, Copy, PartialEq)]
pub struct ResponseWarp {
    pub origin: f64,
    /// Negative where the long tail is the lower one.
    pub unit: f64,
    /// How far the logarithm's pole lies beyond the origin, in units.
    pub shift: f64,
    pub power: f64,
    /// Of the bent responses, which these standardise.
    pub centre: f64,
    pub scale: f64,
}

impl ResponseWarp {
    pub const IDENTITY: Self =
        Self { origin: 0.0, unit: 1.0, shift: 1.0, power: 1.0, centre: 0.0, scale: 1.0 };

    /// As yet straight, with the least shift that the responses allow. Gives too some quantiles that stand for them.
    ///
    /// Where a share of the responses heap at the origin, their density grows without bound as the pole nears it. So the
    /// pole keeps the distance within which the same share of the other responses lie.
    pub(crate) fn new(responses: &[f64]) -> (Self, Vec<f64>) {
        let sorted = sorted_sample(responses, usize::MAX);
        let count = sorted.len().min(64);
        let quantiles: Vec<f64> =
            (0..count).map(|at| sorted[(2 * at + 1) * sorted.len() / (2 * count)]).collect();
        let centre = mean(&quantiles);
        let is_upper = quantiles.iter().map(|value| (value - centre).powi(3)).sum::<f64>() >= 0.0;
        let from_end = |rank: usize| sorted[if is_upper { rank } else { sorted.len() - 1 - rank }];
        let (origin, rows) = (from_end(0), sorted.len());
        let (unit, heaped) =
            (mean(responses) - origin, (0..rows).take_while(|&at| from_end(at) == origin).count());
        let shift = (from_end((heaped + heaped * (rows - heaped) / rows).min(rows - 1)) - origin) / unit;
        (Self { origin, unit, shift, ..Self::IDENTITY }, quantiles)
    }

    /// The power and the logarithm of the shift from which a climb starts: between a slight bend and nearly a logarithm,
    /// the first at which the `responses` are no longer skewed. A climb from afar stalls, since the covariates' warps
    /// must follow each of its steps.
    pub(crate) fn start(responses: &[f64]) -> (f64, f64) {
        let (straight, quantiles) = Self::new(responses);
        let along = |step: u32| (0.8 - 0.02 * f64::from(step), -1.0 - f64::from(step) / 15.0);
        let is_skewed = |&(power, log_shift): &(f64, f64)| {
            let warp = straight.bent(power, log_shift.exp(), &quantiles);
            let values: Vec<f64> = quantiles.iter().map(|&value| warp.at(value)).collect();
            let centre = mean(&values);
            straight.unit * values.iter().map(|value| (value - centre).powi(3)).sum::<f64>() > 0.0
        };
        (0..30).map(along).find(|start| !is_skewed(start)).unwrap_or(along(30))
    }

    /// A straight warp, bent with this much more `shift`. It keeps the mean and the standard deviation of the `quantiles`.
    pub(crate) fn bent(self, power: f64, shift: f64, quantiles: &[f64]) -> Self {
        let bare = Self { power, shift: self.shift + shift, centre: 0.0, scale: 1.0, ..self };
        let values: Vec<f64> = quantiles.iter().map(|&value| bare.at(value)).collect();
        let scale = standard_deviation(&values) / standard_deviation(quantiles);
        if scale > 0.0 {
            Self { centre: mean(&values) - scale * mean(quantiles), scale, ..bare }
        } else {
            Self::IDENTITY
        }
    }

    pub(crate) fn is_straight(&self) -> bool {
        self.power == 1.0
    }

    /// The logarithm of the distance from the pole, as a multiple of the origin's.
    fn log_distance(&self, y: f64) -> f64 {
        (((y - self.origin) / self.unit).max(0.0) / self.shift).ln_1p()
    }

    pub fn at(&self, y: f64) -> f64 {
        let along = (y - self.origin) / (self.unit * self.shift);
        let bent = match self.power {
            _ if along <= 0.0 || self.is_straight() => along,
            0.0 => along.ln_1p(),
            power => (power * along.ln_1p()).exp_m1() / power,
        };
        (bent * self.unit.signum() - self.centre) / self.scale
    }

    pub fn inverse(&self, warped: f64) -> f64 {
        let bent = (warped * self.scale + self.centre) * self.unit.signum();
        let along = match self.power {
            _ if bent <= 0.0 || self.is_straight() => bent,
            0.0 => bent.exp_m1(),
            power => ((power * bent).ln_1p() / power).exp_m1(),
        };
        self.origin + along * self.unit * self.shift
    }

    pub fn slope(&self, y: f64) -> f64 {
        ((self.power - 1.0) * self.log_distance(y)).exp() / (self.unit.abs() * self.shift * self.scale)
    }

    /// The mean of the response whose warp is normal.
    pub(crate) fn mean(&self, warped: Estimate) -> f64 {
        // The Gauss-Hermite rule of five nodes.
        let nodes = [(0.0, 4.0 / 15.0), (1.355_626_180, 0.222_075_922), (2.856_970_014, 0.011_257_411)];
        let pair = |z: f64| {
            self.inverse(warped.value + z * warped.variance.sqrt())
                + self.inverse(warped.value - z * warped.variance.sqrt())
        };
        if self.is_straight() {
            self.inverse(warped.value)
        } else {
            nodes.iter().map(|&(z, weight)| weight * pair(z)).sum()
        }
    }

    /// A `deviation` from a `mean` is one on the warped scale, stretched to the response's at that mean. This is the
    /// response that it leads to. Deviations of this `variance` keep the mean, to second order.
    pub fn deviate(&self, mean: f64, deviation: f64, variance: f64) -> f64 {
        self.inverse(self.at(mean) + self.slope(mean) * (deviation + self.bend(mean) * variance))
    }

    /// The inverse of [`Self::deviate`].
    pub fn deviation(&self, mean: f64, y: f64, variance: f64) -> f64 {
        (self.at(y) - self.at(mean)) / self.slope(mean) - self.bend(mean) * variance
    }

    /// Half the second derivative over the first.
    fn bend(&self, y: f64) -> f64 {
        if self.log_distance(y) > 0.0 {
            0.5 * (self.power - 1.0) / (y - self.origin + self.unit * self.shift)
        } else {
            0.0
        }
    }
}
