//! Functions that pass through given points, and roots that are found by such lines.

/// The broken line through `x` and `y`, which goes on straight beyond them. At least two `x` must increase.
pub(crate) fn broken_line(x: &[f64], y: &[f64], at: f64) -> f64 {
    let piece = x.partition_point(|&knot| knot <= at).clamp(1, x.len() - 1) - 1;
    y[piece] + (at - x[piece]) * (y[piece + 1] - y[piece]) / (x[piece + 1] - x[piece])
}

/// Where a rising `function` reaches zero between `low` and `high`, or `high` if it never does. This is the Illinois
/// form of false position: an end that stays twice has its value halved, so that both ends close in.
pub(crate) fn rising_root(function: impl Fn(f64) -> f64, low: f64, high: f64) -> f64 {
    const TOLERANCE: f64 = 1e-9;
    const MOST_STEPS: usize = 200;
    let mut ends = [(low, function(low)), (high, function(high))];
    let mut moved_last = None;
    for _ in 0..MOST_STEPS {
        let [(low, below), (high, above)] = ends;
        if !(below < 0.0 && above > 0.0 && high - low > TOLERANCE) {
            break;
        }
        let place = low + (high - low) * below / (below - above);
        let value = function(place);
        if value.abs() < TOLERANCE {
            return place;
        }
        let moved = usize::from(value > 0.0);
        ends[moved] = (place, value);
        if moved_last.replace(moved) == Some(moved) {
            ends[1 - moved].1 *= 0.5;
        }
    }
    if ends[0].1 >= 0.0 { ends[0].0 } else { ends[1].0 }
}

/// The natural cubic spline through evenly spaced values of a function. It stays level beyond them.
#[derive(Debug, Clone)]
pub(crate) struct Spline {
    first: f64,
    step: f64,
    values: Vec<f64>,
    /// The second derivatives, times step² / 6.
    bends: Vec<f64>,
}

impl Spline {
    pub fn new((first, last): (f64, f64), count: usize, function: impl Fn(f64) -> f64) -> Self {
        let step = (last - first) / (count - 1) as f64;
        let values: Vec<f64> = (0..count).map(|at| function(first + step * at as f64)).collect();
        // Thomas's algorithm solves bends[i - 1] + 4 bends[i] + bends[i + 1] = the values' second difference at i.
        let mut bends = vec![0.0; count];
        let mut ratios = vec![0f64; count];
        for at in 1..count - 1 {
            ratios[at] = (4.0 - ratios[at - 1]).recip();
            bends[at] = (values[at - 1] - 2.0 * values[at] + values[at + 1] - bends[at - 1]) * ratios[at];
        }
        (1..count - 1).rev().for_each(|at| bends[at] -= ratios[at] * bends[at + 1]);
        Self { first, step, values, bends }
    }

    pub fn at(&self, x: f64) -> f64 {
        let place = ((x - self.first) / self.step).clamp(0.0, (self.values.len() - 1) as f64);
        let below = (place as usize).min(self.values.len() - 2);
        let part = |at: usize, share: f64| share * self.values[at] + (share.powi(3) - share) * self.bends[at];
        part(below, (below + 1) as f64 - place) + part(below + 1, place - below as f64)
    }
}
