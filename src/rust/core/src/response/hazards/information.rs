//! Solves linear systems in the information matrix of a baseline hazard, without forming that matrix.
//!
//! The baseline has a parameter for each piece of the time axis that holds an event: the logarithm of the piece's
//! hazard. There may be as many parameters as rows. Where the gradient vanishes, their information is taken as
//!
//! I = diag(d) + Σᵢ cᵢ uᵢ uᵢᵀ.
//!
//! Here d is each piece's events at known times, plus those of the prior. The sum runs over the rows whose event lies
//! in an interval: uᵢ holds the pieces' shares of the interval's hazard, and cᵢ is the slope plus the curvature of the
//! interval's log-likelihood in the linear predictor. Without intervals, I is diagonal. With them, a product with I
//! takes one pass over the rows, and a system is solved by conjugate gradients with a diagonal preconditioner.

use super::risk_sets::RiskSets;
use crate::support::stats::dot;

/// Conjugate gradients stop when the residual's preconditioned square has fallen to this share of its first value.
const TOLERANCE: f64 = 1e-12;

/// A full solution takes at most this many iterations.
const MOST_ITERATIONS: usize = 300;

/// A Newton step is followed by others, so a rough solution within this many iterations is enough.
const NEWTON_ITERATIONS: usize = 25;

impl RiskSets {
    /// Computes I⁻¹ `side`. The entries of pieces without a parameter are zero.
    pub fn divide(&self, side: &[f64]) -> Vec<f64> {
        self.solve(side, MOST_ITERATIONS)
    }

    /// An approximate Newton step in the logarithms of the pieces' hazards.
    pub(super) fn newton_step(&self) -> Vec<f64> {
        self.solve(&self.gradient(), NEWTON_ITERATIONS)
    }

    /// Computes I `direction`.
    fn information_times(&self, direction: &[f64]) -> Vec<f64> {
        let changes = self.hazard_changes(direction);
        let of_intervals = self.over_intervals(|at, row| {
            (row.ending_slope + row.ending_curvature) * changes[at].log_ended / row.hazard_ended
        });
        self.sum_by_owner(|piece| of_intervals[piece] + self.held_events(piece) * direction[piece])
    }

    /// Divides `values` by the diagonal of I, and sets those of pieces without a parameter to zero.
    fn preconditioned(&self, values: &[f64]) -> Vec<f64> {
        let of_piece = |piece: usize| {
            if self.held_events(piece) > 0.0 { values[piece] / self.diagonal[piece] } else { 0.0 }
        };
        (0..values.len()).map(of_piece).collect()
    }

    fn solve(&self, side: &[f64], most_iterations: usize) -> Vec<f64> {
        let mut direction = self.preconditioned(side);
        if !self.has_intervals() {
            return direction;
        }
        let mut solution = vec![0.0; side.len()];
        let mut residual = side.to_vec();
        let first_square = dot(side, &direction);
        let mut square = first_square;
        for _ in 0..most_iterations {
            let product = self.information_times(&direction);
            let length = square / dot(&direction, &product);
            let can_progress = square > TOLERANCE * first_square && length.is_finite() && length > 0.0;
            if !can_progress {
                break;
            }
            solution.iter_mut().zip(&direction).for_each(|(sum, step)| *sum += length * step);
            residual.iter_mut().zip(&product).for_each(|(left, removed)| *left -= length * removed);
            let preconditioned = self.preconditioned(&residual);
            let ratio = dot(&residual, &preconditioned) / square;
            direction.iter_mut().zip(preconditioned).for_each(|(old, new)| *old = new + ratio * *old);
            square *= ratio;
        }
        solution
    }
}
