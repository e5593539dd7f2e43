//! Constrained coordinate descent (CCD): the minimum of a quadratic within bounds on each coordinate.
//!
//! Both optimisers find their step δ by minimising gᵀδ + ½δᵀHδ, where g is a gradient and H an information matrix. CCD
//! sweeps over the coordinates, and moves each to its own minimum given the others:
//!
//! ```text
//! δⱼ ← δⱼ - (g + Hδ)ⱼ / Hⱼⱼ, clamped to its bounds
//! ```
//!
//! A clamped coordinate lies exactly on its bound, which is how a squared relevance becomes exactly zero.

use crate::support::dense::SymmetricMatrix;
use crate::support::stats::dot;

/// The descent ends when a sweep's squared moves are at most this share of the squared step. Each coordinate is
/// weighted by its curvature in both.
const TOLERANCE: f64 = 1e-12;

/// The sweeps may take about this many multiplications in all, within the two limits on their number that follow.
const MOST_WORK: usize = 100_000_000;
const FEWEST_ALLOWED_SWEEPS: usize = 10;
const MOST_ALLOWED_SWEEPS: usize = 3000;

/// The interval in which one coordinate of a step must lie.
#[derive(Debug, Clone, Copy)]
pub(super) struct StepBounds {
    pub lower: f64,
    pub upper: f64,
}

impl StepBounds {
    /// The bounds of a parameter that may not move.
    pub const HELD: Self = Self { lower: 0.0, upper: 0.0 };

    /// The bounds from `lower` to `upper`, widened to include zero. A parameter that already lies outside its range may
    /// then stay where it is, but may not move farther out.
    pub fn including_zero(lower: f64, upper: f64) -> Self {
        Self { lower: lower.min(0.0), upper: upper.max(0.0) }
    }
}

/// The step δ within `bounds` that minimises gᵀδ + ½δᵀHδ. The descent starts at zero, which all bounds must include. A
/// coordinate without a positive, finite curvature stays at zero.
pub(super) fn minimize(gradient: &[f64], hessian: &SymmetricMatrix, bounds: &[StepBounds]) -> Vec<f64> {
    let size = gradient.len();
    let most_sweeps = (MOST_WORK / (size * size).max(1)).clamp(FEWEST_ALLOWED_SWEEPS, MOST_ALLOWED_SWEEPS);
    let mut step = vec![0.0; size];
    for _ in 0..most_sweeps {
        let mut squared_moves = 0.0;
        let mut squared_step = 0.0;
        for j in 0..size {
            let curvature = hessian[(j, j)];
            if curvature > 0.0 && curvature.is_finite() {
                let free = step[j] - (gradient[j] + dot(hessian.row(j), &step)) / curvature;
                let bounded = free.max(bounds[j].lower).min(bounds[j].upper);
                squared_moves += curvature * (bounded - step[j]).powi(2);
                squared_step += curvature * bounded * bounded;
                step[j] = bounded;
            }
        }
        if squared_moves <= TOLERANCE * squared_step {
            break;
        }
    }
    step
}

#[cfg(test)]
mod tests {
    use rand::{Rng, SeedableRng};

    use super::*;

    #[test]
    fn the_step_meets_the_optimality_conditions() {
        let mut random = crate::support::random::Random::seed_from_u64(1);
        let mut bounds_met = 0;
        for size in 1..12 {
            let mut draw =
                |len: usize| (0..len).map(|_| random.random_range(-1.0..1.0)).collect::<Vec<f64>>();
            let roots: Vec<Vec<f64>> = (0..size).map(|_| draw(2 * size)).collect();
            let hessian = SymmetricMatrix::from_fn(size, |i, j| dot(&roots[i], &roots[j]));
            let gradient = draw(size);
            let bounds = vec![StepBounds { lower: -0.1, upper: f64::INFINITY }; size];
            let step = minimize(&gradient, &hessian, &bounds);
            // At the minimum each slope is zero, except that it may be positive at the lower bound.
            for j in 0..size {
                let slope = gradient[j] + dot(hessian.row(j), &step);
                assert!(step[j] >= -0.1 && slope > -1e-4 && (step[j] == -0.1 || slope < 1e-4));
                bounds_met += usize::from(step[j] == -0.1);
            }
        }
        assert!(bounds_met > 0);
    }
}
