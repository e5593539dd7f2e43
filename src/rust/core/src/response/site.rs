//! The step of expectation propagation for one row: the normal observation that stands in for its response.
//!
//! A Gaussian process can be conditioned in closed form only on normal observations. Suppose that the other rows give
//! this row's linear predictor the *belief* N(m, v), which the literature calls the cavity distribution. With the row's
//! own response the predictor has the *tilted* distribution, proportional to N(η; m, v) p(y | η + offset). The row's
//! *site* is the normal observation, or *pseudo-datum*, that would turn the belief into a normal distribution with the
//! tilted distribution's mean and variance.
//!
//! The tilted moments come from evenly spaced nodes, which are centred on the mode and scaled by the curvature there.

use std::f64::consts::TAU;

use super::density::Density;
use crate::data::{Estimate, Outcome};
use crate::trees::Derivatives;

/// The nodes reach this many standard deviations to each side of the mode.
const REACH: f64 = 6.0;

/// An integral has this many nodes on each side of the mode.
const NODES_A_SIDE: i32 = 12;

/// Below this variance of the belief, the tilted distribution is nearly normal and half of the nodes are enough.
const NARROW_VARIANCE: f64 = 0.5;

/// A pseudo-datum has at least this precision, divided by the belief's variance where that exceeds one. The floor keeps
/// the datum finite where the log density is flat or straight.
const LEAST_PRECISION: f64 = 1e-4;

/// A row counts as weak if its curvature and its squared slope are both below this share of the belief's precision.
const WEAK_ROW: f64 = 1e-3;

/// A row seen as a normal observation of the process.
#[derive(Debug, Clone, Copy)]
pub(crate) struct Site {
    /// The pseudo-datum and the variance of its noise.
    pub datum: Estimate,
    /// The log predictive density of the response under the belief that the site was made for.
    pub log_score: f64,
}

impl Site {
    /// The site that adds `precision` to the belief's precision, and moves the belief's mean by `shift_per_variance`
    /// times the belief's variance.
    pub(super) fn new(belief: Estimate, shift_per_variance: f64, precision: f64, log_score: f64) -> Self {
        let least_precision =
            if belief.variance > 0.0 { LEAST_PRECISION / belief.variance.max(1.0) } else { f64::EPSILON };
        let precision = precision.max(least_precision);
        let value = belief.value + shift_per_variance * (belief.variance + precision.recip());
        Self { datum: Estimate { value, variance: precision.recip() }, log_score }
    }

    /// The pseudo-datum, moved nearer to the belief if fitting it would promise more than the row can gain.
    ///
    /// Let s be the sum of the datum's and the belief's variances, and g = (datum - mean) / s the score. A model that
    /// moved onto the datum would gain g² s / 2 in log-likelihood, but the real response can gain at most `-log_score`.
    /// Without a bound, a row that a model gets badly wrong would seem worth any distortion. The bounded datum keeps g
    /// and lowers s, though never below twice the belief's variance.
    pub fn bounded(self, belief: Estimate) -> Estimate {
        let total_variance = self.datum.variance + belief.variance;
        let score = (self.datum.value - belief.value) / total_variance;
        let most_variance = (-2.0 * self.log_score / (score * score)).max(2.0 * belief.variance);
        // A row without information has neither a score nor a loss, and their ratio would mean nothing.
        if score != 0.0 && self.log_score < 0.0 && most_variance < total_variance {
            Estimate {
                value: belief.value + score * most_variance,
                variance: most_variance - belief.variance,
            }
        } else {
            self.datum
        }
    }

    /// The site that matches the mean and the variance of the tilted distribution. The `belief` excludes the offset,
    /// and the `row` must have passed through [`Density::prepare`].
    pub fn matching(density: &dyn Density, row: Outcome, belief: Estimate) -> Self {
        let centre = belief.value + row.offset;
        let variance = belief.variance;
        if variance == 0.0 {
            // For a known predictor, the datum is the working response of Newton's method.
            let Derivatives { slope, curvature } = density.derivatives(row, centre);
            return Self::new(belief, slope, curvature, density.log_density(row, centre));
        }

        let mode = tilted_mode(density, row, centre, variance);
        let Derivatives { slope, curvature } = density.derivatives(row, centre + mode);
        let log_peak = density.log_kernel(row, centre + mode) - 0.5 * mode * mode / variance;
        let laplace_score = log_peak + density.log_constant(row) - 0.5 * (variance * curvature).ln_1p();
        // The quadrature's error would swamp the little that a weak row adds, so Laplace's approximation is used.
        if variance * curvature.max(slope * slope) < WEAK_ROW && variance < 1.0 {
            return Self::new(belief, slope, curvature, laplace_score);
        }

        let sd = (curvature + variance.recip()).recip().sqrt();
        let nodes = nodes_a_side(variance);
        let mut total = 0.0;
        let mut sum_of_gaps = 0.0;
        let mut sum_of_squares = 0.0;
        for node in -nodes..=nodes {
            let gap = sd * REACH * f64::from(node) / f64::from(nodes);
            let log_weight =
                density.log_kernel(row, centre + mode + gap) - 0.5 * (mode + gap).powi(2) / variance;
            let weight = (log_weight - log_peak).exp();
            total += weight;
            sum_of_gaps += weight * gap;
            sum_of_squares += weight * gap * gap;
        }
        let shift = mode + sum_of_gaps / total;
        let tilted_variance = sum_of_squares / total - (sum_of_gaps / total).powi(2);
        let added_precision = tilted_variance.recip() - variance.recip();
        // The correction is the log ratio of the quadrature's integral to Laplace's.
        let correction = (total * REACH / f64::from(nodes) / TAU.sqrt()).ln();
        Self::new(belief, shift / variance, added_precision, laplace_score + correction)
    }
}

fn nodes_a_side(belief_variance: f64) -> i32 {
    if belief_variance < NARROW_VARIANCE { NODES_A_SIDE / 2 } else { NODES_A_SIDE }
}

/// Returns the means of N `functions` of the linear predictor (offset included) under the tilted distribution, and the
/// log predictive density of the row's response under the `belief`.
pub(super) fn tilted_means<const N: usize>(
    density: &dyn Density,
    row: Outcome,
    belief: Estimate,
    functions: impl Fn(f64) -> [f64; N],
) -> ([f64; N], f64) {
    let centre = belief.value + row.offset;
    let variance = belief.variance;
    if variance == 0.0 {
        return (functions(centre), density.log_density(row, centre));
    }
    let mode = tilted_mode(density, row, centre, variance);
    let log_weight = |gap: f64| density.log_kernel(row, centre + gap) - 0.5 * gap * gap / variance;
    let log_peak = log_weight(mode);
    let sd = (density.derivatives(row, centre + mode).curvature + variance.recip()).recip().sqrt();
    let nodes = nodes_a_side(variance);
    let spacing = sd * REACH / f64::from(nodes);

    let mut total = 0.0;
    let mut sums = [0.0; N];
    for gap in (-nodes..=nodes).map(|node| mode + spacing * f64::from(node)) {
        let weight = (log_weight(gap) - log_peak).exp();
        total += weight;
        sums.iter_mut().zip(functions(centre + gap)).for_each(|(sum, value)| *sum += weight * value);
    }
    let area = total * spacing / (TAU * variance).sqrt();
    (sums.map(|sum| sum / total), log_peak + density.log_constant(row) + area.ln())
}

/// The mode of the tilted distribution, as a signed distance from the belief's `centre`. The search takes Newton's
/// steps, and keeps a bracket around the mode to fall back on.
fn tilted_mode(density: &dyn Density, row: Outcome, centre: f64, variance: f64) -> f64 {
    const MOST_STEPS: i32 = 200;
    const LONGEST_STEP: f64 = 3.0;
    /// The search ends when the square of Newton's step, in standard deviations, is below this tolerance.
    const TOLERANCE: f64 = 1e-8;
    /// Newton's steps creep along an exponential. After this many of them, every other step therefore halves the
    /// bracket or, while the bracket is still open on one side, moves outwards by more than the distance so far.
    const PLAIN_NEWTON_STEPS: i32 = 8;

    let mut at = 0.0;
    let (mut low, mut high) = (f64::NEG_INFINITY, f64::INFINITY);
    for step in 0..MOST_STEPS {
        let of_row = density.derivatives(row, centre + at);
        let slope = of_row.slope - at / variance;
        let curvature = of_row.curvature + variance.recip();
        if slope * slope < TOLERANCE * curvature && curvature.is_finite() {
            return at + slope / curvature;
        }
        if slope > 0.0 {
            low = at;
        } else {
            high = at;
        }
        let newton = at + (slope / curvature).clamp(-LONGEST_STEP, LONGEST_STEP);
        let is_newtons_turn = step < PLAIN_NEWTON_STEPS || step % 2 == 1;
        let is_bracketed = (low + high).is_finite();
        at = if is_newtons_turn && low < newton && newton < high {
            newton
        } else if is_bracketed {
            0.5 * (low + high)
        } else {
            at + (1.0 + at.abs()).copysign(slope)
        };
    }
    at
}
