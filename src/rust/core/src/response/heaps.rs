//! The support of a number, and its *heaps*: the ends of the support that many responses equal exactly.

use crate::support::interpolation::broken_line;
use crate::support::stats::mean;

/// An extreme response is a heap if so many rows, and this share of all, have it.
const ROWS_OF_HEAP: usize = 4;
const SHARE_OF_HEAP: f64 = 0.01;

/// Rounding gives ties too. A heap is so many times as common as the next few values are.
const TIMES_AS_COMMON: f64 = 2.0;
const NEXT_VALUES: usize = 3;

/// A run of rows counts for this much more in a heap and out of it, so that few rows prove no chance of zero.
const PRIOR_ROWS: f64 = 0.25;

/// A step in the chance must gain this much log-likelihood.
const LEAST_GAIN: f64 = 4.0;

/// The least and the greatest response that there can be. An end is a heap of the `responses`. Failing that it is zero,
/// if they lie on one side of it and the fit `keeps_sign`; and otherwise infinite.
pub(super) fn support(responses: &[f64], keeps_sign: bool) -> Vec<f64> {
    let mut sorted = responses.to_vec();
    sorted.sort_unstable_by(f64::total_cmp);
    let mut ties: Vec<&[f64]> = sorted.chunk_by(|a, b| a == b).collect();
    let mut end = |sign: f64| {
        let (extreme, count) = (ties[0][0], ties[0].len());
        let inner = ties[..ties.len() - 1].iter().skip(1).take(NEXT_VALUES);
        let next: Vec<f64> = inner.map(|tie| tie.len() as f64).collect();
        let stands_out = next.is_empty() || count as f64 > TIMES_AS_COMMON * mean(&next);
        ties.reverse();
        if stands_out && count >= ROWS_OF_HEAP && count as f64 >= SHARE_OF_HEAP * responses.len() as f64 {
            extreme
        } else if keeps_sign && sign * extreme <= 0.0 {
            0.0
        } else {
            sign * f64::INFINITY
        }
    };
    vec![end(-1.0), end(1.0)]
}

/// From a `value` to the nearer end of a `support`.
pub(super) fn distance_to_ends(support: &[f64], value: f64) -> f64 {
    support.iter().map(|end| (value - end).abs()).fold(f64::INFINITY, f64::min)
}

/// Whether each of the `responses` lies in a heap; none does unless some lie between the heaps.
pub(crate) fn are_heaped(responses: &[f64]) -> Vec<bool> {
    let ends = support(responses, false);
    let has_others = responses.iter().any(|y| !ends.contains(y));
    responses.iter().map(|y| has_others && ends.contains(y)).collect()
}

/// The chance of one end as a function of the predicted mean. It is linear between its knots and stays beyond them.
#[derive(Debug, Clone, Default)]
pub struct Heap {
    /// Empty if no response lies at that end.
    pub means: Vec<f64>,
    pub chances: Vec<f64>,
}

/// Rows with neighbouring means, of which so many are in the heap.
#[derive(Clone, Copy)]
struct Run {
    first: usize,
    rows: usize,
    heaped: usize,
}

impl Run {
    fn with(self, next: Self) -> Self {
        Self { rows: self.rows + next.rows, heaped: self.heaped + next.heaped, ..self }
    }

    fn loglik(self) -> f64 {
        let term = |count: usize| {
            if count > 0 { count as f64 * (count as f64 / self.rows as f64).ln() } else { 0.0 }
        };
        term(self.heaped) + term(self.rows - self.heaped)
    }
}

/// Isotonic regression finds steps in noise, above all at its ends. So neighbours are joined while that loses little.
fn without_slight_steps(mut runs: Vec<Run>) -> Vec<Run> {
    loop {
        let losses =
            runs.windows(2).map(|pair| pair[0].loglik() + pair[1].loglik() - pair[0].with(pair[1]).loglik());
        match losses.enumerate().min_by(|a, b| a.1.total_cmp(&b.1)) {
            Some((at, loss)) if loss < LEAST_GAIN => {
                let next = runs.remove(at + 1);
                runs[at] = runs[at].with(next);
            }
            _ => return runs,
        }
    }
}

impl Heap {
    /// By isotonic regression, with adjacent violators pooled. The `means` increase, and the chance rises along them
    /// if the end `is_upper` and else falls.
    pub(super) fn new(means: &[f64], are_heaped: &[bool], is_upper: bool) -> Self {
        let mut heap = Self::default();
        if !are_heaped.contains(&true) {
            return heap;
        }
        let mut runs: Vec<Run> = Vec::new();
        for (first, &is_heaped) in are_heaped.iter().enumerate() {
            let mut run = Run { first, rows: 1, heaped: usize::from(is_heaped) };
            let violates = |before: &Run, run: &Run| {
                let (earlier, later) = (before.heaped * run.rows, run.heaped * before.rows);
                if is_upper { earlier >= later } else { earlier <= later }
            };
            while let Some(&before) = runs.last().filter(|before| violates(before, &run)) {
                runs.pop();
                run = before.with(run);
            }
            runs.push(run);
        }
        for Run { first, rows, heaped } in without_slight_steps(runs) {
            let own = &means[first..first + rows];
            // A run that is all in the heap, or all out of it, is so up to its edges.
            let knots = if heaped % rows == 0 { vec![own[0], own[rows - 1]] } else { vec![mean(own)] };
            for knot in knots {
                if heap.means.last().is_none_or(|&last| last < knot) {
                    heap.means.push(knot);
                    heap.chances.push((heaped as f64 + PRIOR_ROWS) / (rows as f64 + 2.0 * PRIOR_ROWS));
                }
            }
        }
        heap
    }

    pub(super) fn at(&self, mean: f64) -> f64 {
        match self.means[..] {
            [] => 0.0,
            [_] => self.chances[0],
            [first, .., last] => broken_line(&self.means, &self.chances, mean.clamp(first, last)),
        }
    }
}
