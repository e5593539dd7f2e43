//! Minimises a smooth function of two variables over a rectangle, by Newton's method with finite differences.
//!
//! A fit uses this to choose the two weights with which boosted trees enter its prediction. The function is then minus
//! a log posterior, and each evaluation is a pass over the left-out rows, so few steps are taken and their precision is
//! coarse. The constants suit variables of the order of one.

use super::runtime::{Result, Runtime};

/// Both variables start at this value.
const START: f64 = 0.3;
/// The finite differences move a variable by this much.
const DIFFERENCE_STEP: f64 = 0.05;

/// The search tries at most this many points after the start.
const MOST_STEPS: usize = 5;
/// The search ends when a step promises to lower the function by less than this, which is a small fraction of a
/// log-likelihood's sampling error.
const NEGLIGIBLE_GAIN: f64 = 0.2;

/// The second-order Taylor expansion of a function about `centre`. A step s changes the function by about gᵀs + ½ sᵀHs,
/// for the gradient g and the Hessian H.
struct Quadratic {
    centre: [f64; 2],
    value: f64,
    gradient: [f64; 2],
    hessian: [[f64; 2]; 2],
}

impl Quadratic {
    /// Estimates the expansion from six values of the `function`, which are computed in parallel.
    fn about(
        runtime: &Runtime,
        centre: [f64; 2],
        function: &(impl Fn([f64; 2]) -> Result<f64> + Sync),
    ) -> Result<Self> {
        const MOVES: [[f64; 2]; 6] =
            [[0.0, 0.0], [1.0, 0.0], [-1.0, 0.0], [0.0, 1.0], [0.0, -1.0], [1.0, 1.0]];
        let moved = |steps: [f64; 2]| function([0, 1].map(|at| centre[at] + DIFFERENCE_STEP * steps[at]));
        let values = runtime.map_chunks(MOVES.len(), 1, |at| moved(MOVES[at.start]))?;
        let values = values.into_iter().collect::<Result<Vec<f64>>>()?;
        let value = values[0];
        // Entry i of `above` and of `below` is the function's value after a move of variable i alone.
        let above = [values[1], values[3]];
        let below = [values[2], values[4]];
        let both_above = values[5];
        let diagonal = [0, 1].map(|at| (above[at] + below[at] - 2.0 * value) / DIFFERENCE_STEP.powi(2));
        let cross = (both_above - above[0] - above[1] + value) / DIFFERENCE_STEP.powi(2);
        let gradient = [0, 1].map(|at| (above[at] - below[at]) / (2.0 * DIFFERENCE_STEP));
        Ok(Self { centre, value, gradient, hessian: [[diagonal[0], cross], [cross, diagonal[1]]] })
    }

    /// The predicted change of the function from the centre to `point`.
    fn change(&self, point: [f64; 2]) -> f64 {
        let step = [0, 1].map(|at| point[at] - self.centre[at]);
        let bend = |at: usize| self.hessian[at][0] * step[0] + self.hessian[at][1] * step[1];
        (0..2).map(|at| step[at] * (self.gradient[at] + 0.5 * bend(at))).sum()
    }

    /// The point between zero and the `bounds` at which the expansion is lowest. The candidates are the stationary
    /// point, if it lies inside, and the lowest point of each of the four edges.
    fn lowest(&self, bounds: [f64; 2]) -> [f64; 2] {
        let Self { centre, gradient, hessian, .. } = *self;
        // Along an edge, the variable `held` stays at `end`, and the other takes a Newton step. The absolute value of
        // the curvature makes that step go downhill.
        let on_edge = |held: usize, end: f64| {
            let free = 1 - held;
            let slope = gradient[free] + hessian[free][held] * (end - centre[held]);
            let mut point = [end; 2];
            point[free] = (centre[free] - slope / hessian[free][free].abs()).clamp(0.0, bounds[free]);
            point
        };
        let determinant = hessian[0][0] * hessian[1][1] - hessian[0][1].powi(2);
        let stationary_point = [0, 1].map(|at| {
            centre[at]
                - (hessian[1 - at][1 - at] * gradient[at] - hessian[0][1] * gradient[1 - at]) / determinant
        });
        let candidates = [
            stationary_point,
            on_edge(0, 0.0),
            on_edge(0, bounds[0]),
            on_edge(1, 0.0),
            on_edge(1, bounds[1]),
        ];
        let is_inside = |point: &[f64; 2]| (0..2).all(|at| (0.0..=bounds[at]).contains(&point[at]));
        candidates
            .into_iter()
            .filter(is_inside)
            .min_by(|&a, &b| self.change(a).total_cmp(&self.change(b)))
            .unwrap_or(centre)
    }
}

/// Finds the point between zero and the `bounds` at which the `function` is lowest. A step that does not lower the
/// function is halved.
///
/// The function must be on the scale of a log-likelihood, and be defined a little beyond the bounds, where the finite
/// differences reach.
pub(crate) fn minimize_in_box(
    runtime: &Runtime,
    bounds: [f64; 2],
    function: impl Fn([f64; 2]) -> Result<f64> + Sync,
) -> Result<[f64; 2]> {
    let mut best = Quadratic::about(runtime, [START; 2], &function)?;
    let mut next = best.lowest(bounds);
    for _ in 0..MOST_STEPS {
        if -best.change(next) < NEGLIGIBLE_GAIN {
            return Ok(next);
        }
        let there = Quadratic::about(runtime, next, &function)?;
        if there.value < best.value {
            next = there.lowest(bounds);
            best = there;
        } else {
            next = [0, 1].map(|at| 0.5 * (next[at] + best.centre[at]));
        }
    }
    Ok(best.centre)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn it_is_as_low_as_a_fine_grid_wherever_the_trough_lies() {
        for [first, second] in [[0.5, 0.7], [-0.4, 0.2], [1.5, 1.0], [0.2, 3.0], [-1.0, -1.0], [0.8, -0.3]] {
            let function = |[a, b]: [f64; 2]| {
                let (a, b) = (a - first, b - second);
                200.0 * (a - 0.8 * b).powi(2) + 50.0 * b.cosh()
            };
            let found =
                minimize_in_box(&Runtime::default(), [1.0, 2.0], |point| Ok(function(point))).unwrap();
            let grid =
                (0..=100).flat_map(|a| (0..=200).map(move |b| [f64::from(a) / 100.0, f64::from(b) / 100.0]));
            assert!((0.0..=1.0).contains(&found[0]) && (0.0..=2.0).contains(&found[1]));
            assert!(function(found) < grid.map(function).fold(f64::MAX, f64::min) + 0.1);
        }
    }
}
