//! The minimum of a smooth function of two shares, by Newton's steps on finite differences.

use super::runtime::{Result, Runtime};

const START: f64 = 0.3;
const DIFFERENCE_STEP: f64 = 0.05;

/// The steps end when one promises to lower the function by less than this, a small fraction of a log-likelihood's error.
const MOST_STEPS: usize = 5;
const SETTLED: f64 = 0.2;

/// The change of a function over a step s is about `slopes`·s + ½ s'`curvatures`s.
struct Quadratic {
    centre: [f64; 2],
    value: f64,
    slopes: [f64; 2],
    curvatures: [[f64; 2]; 2],
}

impl Quadratic {
    fn about(
        runtime: &Runtime,
        centre: [f64; 2],
        of: &(impl Fn([f64; 2]) -> Result<f64> + Sync),
    ) -> Result<Self> {
        const MOVES: [[f64; 2]; 6] =
            [[0.0, 0.0], [1.0, 0.0], [-1.0, 0.0], [0.0, 1.0], [0.0, -1.0], [1.0, 1.0]];
        let moved = |steps: [f64; 2]| of([0, 1].map(|at| centre[at] + DIFFERENCE_STEP * steps[at]));
        let values = runtime.map_chunks(MOVES.len(), 1, |at| moved(MOVES[at.start]))?;
        let values = values.into_iter().collect::<Result<Vec<f64>>>()?;
        let (value, above, below, both) =
            (values[0], [values[1], values[3]], [values[2], values[4]], values[5]);
        let own = [0, 1].map(|at| (above[at] + below[at] - 2.0 * value) / DIFFERENCE_STEP.powi(2));
        let cross = (both - above[0] - above[1] + value) / DIFFERENCE_STEP.powi(2);
        let slopes = [0, 1].map(|at| (above[at] - below[at]) / (2.0 * DIFFERENCE_STEP));
        Ok(Self { centre, value, slopes, curvatures: [[own[0], cross], [cross, own[1]]] })
    }

    fn change(&self, point: [f64; 2]) -> f64 {
        let step = [0, 1].map(|at| point[at] - self.centre[at]);
        let bend = |at: usize| self.curvatures[at][0] * step[0] + self.curvatures[at][1] * step[1];
        (0..2).map(|at| step[at] * (self.slopes[at] + 0.5 * bend(at))).sum()
    }

    /// Between zero and the `bounds`. It is the trough if that lies inside, and otherwise the lowest point of an edge.
    fn lowest(&self, bounds: [f64; 2]) -> [f64; 2] {
        let Self { centre, slopes, curvatures, .. } = *self;
        let on_edge = |held: usize, end: f64| {
            let free = 1 - held;
            let slope = slopes[free] + curvatures[free][held] * (end - centre[held]);
            let mut point = [end; 2];
            point[free] = (centre[free] - slope / curvatures[free][free].abs()).clamp(0.0, bounds[free]);
            point
        };
        let determinant = curvatures[0][0] * curvatures[1][1] - curvatures[0][1].powi(2);
        let trough = [0, 1].map(|at| {
            centre[at]
                - (curvatures[1 - at][1 - at] * slopes[at] - curvatures[0][1] * slopes[1 - at]) / determinant
        });
        let candidates =
            [trough, on_edge(0, 0.0), on_edge(0, bounds[0]), on_edge(1, 0.0), on_edge(1, bounds[1])];
        let is_inside = |point: &[f64; 2]| (0..2).all(|at| (0.0..=bounds[at]).contains(&point[at]));
        candidates
            .into_iter()
            .filter(is_inside)
            .min_by(|&a, &b| self.change(a).total_cmp(&self.change(b)))
            .unwrap_or(centre)
    }
}

/// The lowest point `of` a function between zero and the `bounds`. The function is on the scale of a log-likelihood, and
/// is defined a little beyond the bounds. A step that does not lower it is halved.
pub(crate) fn minimize_in_box(
    runtime: &Runtime,
    bounds: [f64; 2],
    of: impl Fn([f64; 2]) -> Result<f64> + Sync,
) -> Result<[f64; 2]> {
    let mut best = Quadratic::about(runtime, [START; 2], &of)?;
    let mut next = best.lowest(bounds);
    for _ in 0..MOST_STEPS {
        if -best.change(next) < SETTLED {
            return Ok(next);
        }
        let there = Quadratic::about(runtime, next, &of)?;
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
