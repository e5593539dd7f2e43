//! What a family must say, and what follows from that: a row's effect on a Gaussian belief.

use crate::data::{Estimate, Outcome};

/// The distribution of a response given the linear predictor η, offset included. It must be log-concave in η.
pub(crate) trait Density: Sync {
    /// A row in the form that the other methods take, with the work done that does not depend on η.
    fn read(&self, row: Outcome) -> Outcome {
        row
    }

    /// The part of the log density that depends on η, and the rest.
    fn kernel(&self, row: Outcome, eta: f64) -> f64;
    fn constant(&self, row: Outcome) -> f64;

    /// The log density's slope in η, and minus its second derivative.
    fn slopes(&self, row: Outcome, eta: f64) -> (f64, f64);
}

/// Integrals run over this many standard deviations to each side.
const REACH: f64 = 6.0;
const NODES: i32 = 12;

/// The nodes to each side. A belief of a small `variance` stays nearly normal, and half of them serve.
fn nodes_for(variance: f64) -> i32 {
    if variance < 0.5 { NODES / 2 } else { NODES }
}

/// No pseudo-datum is less precise, which keeps it finite where the density is flat or straight.
const LEAST_PRECISION: f64 = 1e-4;

/// A row seen as a Gaussian observation of the process.
#[derive(Debug, Clone, Copy)]
pub(crate) struct Site {
    pub datum: Estimate,
    /// The log density of the response under the belief that the site was made for.
    pub log_score: f64,
}

impl Site {
    /// The datum that moves the `belief` by `shift` and adds this precision to it.
    pub(super) fn new(belief: Estimate, shift_per_variance: f64, precision: f64, log_score: f64) -> Self {
        let least =
            if belief.variance > 0.0 { LEAST_PRECISION / belief.variance.max(1.0) } else { f64::EPSILON };
        let precision = precision.max(least);
        let value = belief.value + shift_per_variance * (belief.variance + precision.recip());
        Self { datum: Estimate { value, variance: precision.recip() }, log_score }
    }

    /// The datum that pulls as hard on the `belief`, but promises no more gain than the row's whole loss. A row that a
    /// model gets badly wrong would otherwise seem worth any distortion.
    pub fn bounded(self, belief: Estimate) -> Estimate {
        let total = self.datum.variance + belief.variance;
        let pull = (self.datum.value - belief.value) / total;
        let most = (-2.0 * self.log_score / (pull * pull)).max(2.0 * belief.variance);
        // A row that says nothing has neither pull nor loss.
        if pull != 0.0 && self.log_score < 0.0 && most < total {
            Estimate { value: belief.value + pull * most, variance: most - belief.variance }
        } else {
            self.datum
        }
    }

    /// The datum that gives the `belief` about the process the mean and variance that the row gives it.
    pub fn matching(density: &dyn Density, row: Outcome, belief: Estimate) -> Self {
        let (centre, variance) = (belief.value + row.offset, belief.variance);
        if variance == 0.0 {
            let (slope, curvature) = density.slopes(row, centre);
            return Self::new(belief, slope, curvature, density.kernel(row, centre) + density.constant(row));
        }
        let mode = mode(density, row, centre, variance);
        let (slope, curvature) = density.slopes(row, centre + mode);
        let at_mode = density.kernel(row, centre + mode) - 0.5 * mode * mode / variance;
        let laplace = at_mode + density.constant(row) - 0.5 * (variance * curvature).ln_1p();
        // Here the quadrature's error would swamp the little that the row adds.
        if variance * curvature.max(slope * slope) < 1e-3 && variance < 1.0 {
            return Self::new(belief, slope, curvature, laplace);
        }
        let sd = (curvature + variance.recip()).recip().sqrt();
        let (mut total, mut first, mut second) = (0.0, 0.0, 0.0);
        let nodes = nodes_for(variance);
        for node in -nodes..=nodes {
            let gap = sd * REACH * f64::from(node) / f64::from(nodes);
            let weight =
                (density.kernel(row, centre + mode + gap) - 0.5 * (mode + gap).powi(2) / variance - at_mode)
                    .exp();
            (total, first, second) = (total + weight, first + weight * gap, second + weight * gap * gap);
        }
        let (shift, narrowed) = (mode + first / total, second / total - (first / total).powi(2));
        let correction = (total * REACH / f64::from(nodes) / std::f64::consts::TAU.sqrt()).ln();
        Self::new(belief, shift / variance, narrowed.recip() - variance.recip(), laplace + correction)
    }
}

/// The means of some functions `of` the linear predictor, with its offset, given the `belief` and the row; and the row's
/// log density under the belief.
pub(super) fn tilted<const N: usize>(
    density: &dyn Density,
    row: Outcome,
    belief: Estimate,
    of: impl Fn(f64) -> [f64; N],
) -> ([f64; N], f64) {
    let (centre, variance) = (belief.value + row.offset, belief.variance);
    if variance == 0.0 {
        return (of(centre), density.kernel(row, centre) + density.constant(row));
    }
    let mode = mode(density, row, centre, variance);
    let log_weight = |gap: f64| density.kernel(row, centre + gap) - 0.5 * gap * gap / variance;
    let sd = (density.slopes(row, centre + mode).1 + variance.recip()).recip().sqrt();
    let nodes = nodes_for(variance);
    let (at_mode, spacing) = (log_weight(mode), sd * REACH / f64::from(nodes));
    let (mut total, mut sums) = (0.0, [0.0; N]);
    for gap in (-nodes..=nodes).map(|node| mode + spacing * f64::from(node)) {
        let weight = (log_weight(gap) - at_mode).exp();
        total += weight;
        sums.iter_mut().zip(of(centre + gap)).for_each(|(sum, value)| *sum += weight * value);
    }
    let area = total * spacing / (std::f64::consts::TAU * variance).sqrt();
    (sums.map(|sum| sum / total), at_mode + density.constant(row) + area.ln())
}

/// How far from `centre` the belief times the density peaks, by Newton's steps within a bracket.
fn mode(density: &dyn Density, row: Outcome, centre: f64, variance: f64) -> f64 {
    let (mut at, mut low, mut high) = (0.0, f64::NEG_INFINITY, f64::INFINITY);
    for step in 0..200 {
        let (slope, curvature) = density.slopes(row, centre + at);
        let (slope, curvature) = (slope - at / variance, curvature + variance.recip());
        if slope * slope < 1e-8 * curvature && curvature.is_finite() {
            return at + slope / curvature;
        }
        *(if slope > 0.0 { &mut low } else { &mut high }) = at;
        let next = at + (slope / curvature).clamp(-3.0, 3.0);
        // Newton's steps creep along an exponential, so after a few, every other one doubles or halves the distance.
        let is_trusted = step < 8 || step % 2 == 1;
        at = match (low + high).is_finite() {
            _ if is_trusted && low < next && next < high => next,
            true => 0.5 * (low + high),
            false => at + (1.0 + at.abs()).copysign(slope),
        };
    }
    at
}
