//! Tools for functions of one variable: linear interpolation, a root finder, and a cubic spline that stands in for a
//! function that is too costly to evaluate at every row.

/// Evaluates, at the point `at`, the piecewise linear function through the points (`x`, `y`). The first and the last
/// piece go on straight beyond the ends. There must be at least two `x`, in increasing order.
pub(crate) fn broken_line(x: &[f64], y: &[f64], at: f64) -> f64 {
    let piece = x.partition_point(|&knot| knot <= at).clamp(1, x.len() - 1) - 1;
    y[piece] + (at - x[piece]) * (y[piece + 1] - y[piece]) / (x[piece + 1] - x[piece])
}

/// One end of an interval that holds a root.
#[derive(Clone, Copy)]
struct BracketEnd {
    place: f64,
    /// The function's value at `place`, which the Illinois rule may have halved.
    value: f64,
}

/// Finds where an increasing `function` reaches zero between `low` and `high`. The result is `low` if the function is
/// not negative there, and `high` if it never reaches zero.
///
/// The method is false position: each step replaces one end of the interval by the root of the chord between the ends.
/// Under the Illinois rule, an end that stays twice in a row has its value halved, so that both ends close in.
pub(crate) fn rising_root(function: impl Fn(f64) -> f64, low: f64, high: f64) -> f64 {
    /// The search ends once the interval's width or the function's size is below this.
    const TOLERANCE: f64 = 1e-9;
    const MOST_STEPS: usize = 200;
    let mut ends = [low, high].map(|place| BracketEnd { place, value: function(place) });
    let mut moved_last = None;
    for _ in 0..MOST_STEPS {
        let [lower, upper] = ends;
        let width = upper.place - lower.place;
        if !(lower.value < 0.0 && upper.value > 0.0 && width > TOLERANCE) {
            break;
        }
        let place = lower.place + width * lower.value / (lower.value - upper.value);
        let value = function(place);
        if value.abs() < TOLERANCE {
            return place;
        }
        let moved = usize::from(value > 0.0);
        ends[moved] = BracketEnd { place, value };
        if moved_last == Some(moved) {
            ends[1 - moved].value *= 0.5;
        }
        moved_last = Some(moved);
    }
    let [lower, upper] = ends;
    if lower.value >= 0.0 { lower.place } else { upper.place }
}

/// The natural cubic spline through a function's values at evenly spaced knots. It is constant beyond the outer knots.
#[derive(Debug, Clone)]
pub(crate) struct Spline {
    /// The first knot.
    first: f64,
    /// The distance between knots.
    step: f64,
    values: Vec<f64>,
    /// The second derivative at each knot, times step² / 6. It is zero at both ends.
    bends: Vec<f64>,
}

impl Spline {
    /// Tabulates `function` at `count` knots, at least two, from `first` to `last`.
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

    /// The spline's value at `x`.
    pub fn at(&self, x: f64) -> f64 {
        let place = ((x - self.first) / self.step).clamp(0.0, (self.values.len() - 1) as f64);
        let below = (place as usize).min(self.values.len() - 2);
        // Each of the two knots around x contributes w · value + (w³ - w) · bend, with w its weight in linear
        // interpolation.
        let from_knot = |knot: usize, w: f64| w * self.values[knot] + (w.powi(3) - w) * self.bends[knot];
        from_knot(below, (below + 1) as f64 - place) + from_knot(below + 1, place - below as f64)
    }
}
