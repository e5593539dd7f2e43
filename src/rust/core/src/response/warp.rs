//! The *warp* of a Gaussian response: an increasing transformation that makes skewed errors nearly normal.
//!
//! The process is fitted to the warped response, and predictions are carried back. The warp is a shifted Box-Cox
//! transformation. With t = (y - origin) / (unit · shift), the response's distance from the end of its short tail,
//!
//! warp(y) = (sign(unit) · ((1 + t)^power - 1) / power - centre) / scale.
//!
//! A power of one is a straight line, and a power of zero means log(1 + t), which has its *pole* at t = -1. For t ≤ 0
//! the warp continues as a straight line, so that it is defined for any new response. The fit learns the power and the
//! shift together with the process's parameters.

use crate::data::Estimate;
use crate::support::stats::{mean, sorted_sample, standard_deviation};

/// At most this many evenly spaced quantiles stand for the responses when a warp is standardised.
const MOST_QUANTILES: usize = 64;

/// The five-point Gauss-Hermite rule for a standard normal, as pairs of a node z and the weight of each of z and -z.
/// The node at zero is thus counted twice.
const GAUSS_HERMITE: [(f64, f64); 3] =
    [(0.0, 4.0 / 15.0), (1.355_626_180, 0.222_075_922), (2.856_970_014, 0.011_257_411)];

/// A shifted Box-Cox transformation; see the formula in this file's header.
#[derive(Debug, Clone, Copy, PartialEq)]
pub struct ResponseWarp {
    /// The most extreme response in the short tail.
    pub origin: f64,
    /// The mean response less the origin. It is negative if the long tail is the lower one.
    pub unit: f64,
    /// The distance from the origin to the pole, in units.
    pub shift: f64,
    pub power: f64,
    /// The centre and the scale give the warped responses the mean and the standard deviation of the original ones.
    pub centre: f64,
    pub scale: f64,
}

impl ResponseWarp {
    pub const IDENTITY: Self =
        Self { origin: 0.0, unit: 1.0, shift: 1.0, power: 1.0, centre: 0.0, scale: 1.0 };

    /// Returns a straight warp with the origin, the unit and the least shift that suit the `responses`, and some
    /// quantiles that stand for the responses. Both are meant to be passed on to [`Self::bent`].
    ///
    /// If a share of the responses equal the origin, their density grows without bound as the pole nears them. The
    /// least shift therefore keeps the pole as far away as the distance within which the same share of the other
    /// responses lie.
    pub(crate) fn new(responses: &[f64]) -> (Self, Vec<f64>) {
        let sorted = sorted_sample(responses, usize::MAX);
        let rows = sorted.len();
        let count = rows.min(MOST_QUANTILES);
        let quantiles: Vec<f64> = (0..count).map(|at| sorted[(2 * at + 1) * rows / (2 * count)]).collect();

        let has_long_upper_tail = sum_of_cubed_deviations(&quantiles) >= 0.0;
        let from_short_tail = |rank: usize| sorted[if has_long_upper_tail { rank } else { rows - 1 - rank }];
        let origin = from_short_tail(0);
        let unit = mean(responses) - origin;
        let at_origin = (0..rows).take_while(|&rank| from_short_tail(rank) == origin).count();
        let rank_of_shift = (at_origin + at_origin * (rows - at_origin) / rows).min(rows - 1);
        let shift = (from_short_tail(rank_of_shift) - origin) / unit;
        (Self { origin, unit, shift, ..Self::IDENTITY }, quantiles)
    }

    /// The power and the logarithm of the added shift at which the optimiser starts.
    ///
    /// The candidates run from a slight bend to nearly a logarithm, and the first that removes the skewness of the
    /// `responses` is taken. A good start matters: from afar the optimiser stalls, because the covariates' warps must
    /// follow each step of the response's warp.
    pub(crate) fn start(responses: &[f64]) -> (f64, f64) {
        /// Over this many steps the power falls from 0.8 to 0.2, and the log shift from -1 to -3.
        const STEPS: u32 = 30;
        let candidate = |step: u32| (0.8 - 0.02 * f64::from(step), -1.0 - f64::from(step) / 15.0);

        let (straight, quantiles) = Self::new(responses);
        let is_still_skewed = |&(power, log_shift): &(f64, f64)| {
            let warp = straight.bent(power, log_shift.exp(), &quantiles);
            let warped: Vec<f64> = quantiles.iter().map(|&value| warp.at(value)).collect();
            straight.unit * sum_of_cubed_deviations(&warped) > 0.0
        };
        (0..STEPS).map(candidate).find(|start| !is_still_skewed(start)).unwrap_or(candidate(STEPS))
    }

    /// Gives a straight warp from [`Self::new`] its `power`, and adds `shift` to its least shift. The result keeps the
    /// mean and the standard deviation of the `quantiles`, or is the identity if they do not vary.
    pub(crate) fn bent(self, power: f64, shift: f64, quantiles: &[f64]) -> Self {
        let unscaled = Self { power, shift: self.shift + shift, centre: 0.0, scale: 1.0, ..self };
        let warped: Vec<f64> = quantiles.iter().map(|&value| unscaled.at(value)).collect();
        let scale = standard_deviation(&warped) / standard_deviation(quantiles);
        if scale > 0.0 {
            Self { centre: mean(&warped) - scale * mean(quantiles), scale, ..unscaled }
        } else {
            Self::IDENTITY
        }
    }

    pub(crate) fn is_straight(&self) -> bool {
        self.power == 1.0
    }

    /// Computes log(1 + t) where the warp bends, and zero on its straight continuation.
    fn log_distance_from_pole(&self, y: f64) -> f64 {
        (((y - self.origin) / self.unit).max(0.0) / self.shift).ln_1p()
    }

    /// The warped value of the response `y`.
    pub fn at(&self, y: f64) -> f64 {
        let t = (y - self.origin) / (self.unit * self.shift);
        let box_cox = match self.power {
            _ if t <= 0.0 || self.is_straight() => t,
            0.0 => t.ln_1p(),
            power => (power * t.ln_1p()).exp_m1() / power,
        };
        (box_cox * self.unit.signum() - self.centre) / self.scale
    }

    /// The response that has this `warped` value.
    pub fn inverse(&self, warped: f64) -> f64 {
        let box_cox = (warped * self.scale + self.centre) * self.unit.signum();
        let t = match self.power {
            _ if box_cox <= 0.0 || self.is_straight() => box_cox,
            0.0 => box_cox.exp_m1(),
            power => ((power * box_cox).ln_1p() / power).exp_m1(),
        };
        self.origin + t * self.unit * self.shift
    }

    /// The warp's first derivative at the response `y`.
    pub fn slope(&self, y: f64) -> f64 {
        ((self.power - 1.0) * self.log_distance_from_pole(y)).exp()
            / (self.unit.abs() * self.shift * self.scale)
    }

    /// The mean of a response whose `warped` value is normal with the given mean and variance.
    pub(crate) fn mean(&self, warped: Estimate) -> f64 {
        if self.is_straight() {
            return self.inverse(warped.value);
        }
        let sd = warped.variance.sqrt();
        let on_both_sides =
            |z: f64| self.inverse(warped.value + z * sd) + self.inverse(warped.value - z * sd);
        GAUSS_HERMITE.iter().map(|&(z, weight)| weight * on_both_sides(z)).sum()
    }

    /// Turns a normal `deviation` from a `mean` into a response with the skewness that the warp implies.
    ///
    /// The deviation is in the response's units. The warp's slope at the mean carries it to the warped scale, and the
    /// warp's inverse carries the result back. A shift on the warped scale ensures, to second order, that deviations of
    /// the given `variance` lead to responses that still average to the mean.
    pub fn deviate(&self, mean: f64, deviation: f64, variance: f64) -> f64 {
        self.inverse(
            self.at(mean) + self.slope(mean) * (deviation + self.relative_curvature(mean) * variance),
        )
    }

    /// The deviation that [`Self::deviate`] turns into the response `y`.
    pub fn deviation(&self, mean: f64, y: f64, variance: f64) -> f64 {
        (self.at(y) - self.at(mean)) / self.slope(mean) - self.relative_curvature(mean) * variance
    }

    /// Half the warp's second derivative at `y`, divided by its first derivative.
    fn relative_curvature(&self, y: f64) -> f64 {
        if self.log_distance_from_pole(y) > 0.0 {
            0.5 * (self.power - 1.0) / (y - self.origin + self.unit * self.shift)
        } else {
            0.0
        }
    }
}

/// The sum of the cubed deviations from the mean, which has the sign of the skewness.
fn sum_of_cubed_deviations(values: &[f64]) -> f64 {
    let centre = mean(values);
    values.iter().map(|value| (value - centre).powi(3)).sum()
}
