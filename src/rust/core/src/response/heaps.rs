//! Finds the support of a numeric response and its *heaps*, and estimates the chance that a new response lies in a
//! heap.
//!
//! A heap is a least or greatest response that many rows share exactly, such as spending of zero or a score at its
//! ceiling. No continuous distribution can describe it, so the predictive distribution (`shape.rs`) gives each heap a
//! point mass. That mass is a monotone function of the predicted mean, and is fitted by isotonic regression.

use crate::support::interpolation::broken_line;
use crate::support::stats::mean;

/// A heap holds at least this many rows, and at least this share of all the rows.
const LEAST_ROWS: usize = 4;
const LEAST_SHARE: f64 = 0.01;

/// Rounding gives ties too. So a heap must be more than `TIMES_AS_COMMON` times as common as the next `NEXT_VALUES`
/// distinct values are on average.
const TIMES_AS_COMMON: f64 = 2.0;
const NEXT_VALUES: usize = 3;

/// Each step of a heap's chance counts this many imaginary rows in the heap, and as many outside it. A few rows then
/// cannot prove a chance of zero or one.
const PRIOR_ROWS: f64 = 0.25;

/// A step in a heap's chance is kept only if it gains this much log-likelihood.
const LEAST_GAIN: f64 = 4.0;

/// A run's chance blends into a neighbouring run over at most this many times its own number of rows.
const REACH_OF_RUN: usize = 3;

/// One end of the support.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(super) enum SupportEnd {
    Lower,
    Upper,
}

impl SupportEnd {
    /// Both ends, in the order in which a support lists them.
    pub const BOTH: [Self; 2] = [Self::Lower, Self::Upper];

    /// The sign of the direction from the responses towards this end.
    pub fn outwards(self) -> f64 {
        if self == Self::Lower { -1.0 } else { 1.0 }
    }
}

/// The least and the greatest possible response.
///
/// An end is the extreme of the `responses` if that is a heap. Otherwise it is zero, if `keeps_sign` is set and no
/// response lies beyond zero on that side. Otherwise it is infinite.
pub(super) fn support(responses: &[f64], keeps_sign: bool) -> Vec<f64> {
    let mut sorted = responses.to_vec();
    sorted.sort_unstable_by(f64::total_cmp);
    let bound = |end: SupportEnd, ties_from_end: &[&[f64]]| {
        let extreme = ties_from_end[0][0];
        if starts_with_heap(ties_from_end, responses.len()) {
            extreme
        } else if keeps_sign && end.outwards() * extreme <= 0.0 {
            0.0
        } else {
            end.outwards() * f64::INFINITY
        }
    };
    let mut ties: Vec<&[f64]> = sorted.chunk_by(|a, b| a == b).collect();
    let lower = bound(SupportEnd::Lower, &ties);
    ties.reverse();
    let upper = bound(SupportEnd::Upper, &ties);
    vec![lower, upper]
}

/// Whether the first of some runs of equal responses is a heap. The runs are ordered from one end of the responses.
fn starts_with_heap(ties: &[&[f64]], rows: usize) -> bool {
    let count = ties[0].len();
    // The opposite end may be a heap too, and is left out of the comparison.
    let inner = ties[..ties.len() - 1].iter().skip(1).take(NEXT_VALUES);
    let next_counts: Vec<f64> = inner.map(|tie| tie.len() as f64).collect();
    let stands_out = next_counts.is_empty() || count as f64 > TIMES_AS_COMMON * mean(&next_counts);
    stands_out && count >= LEAST_ROWS && count as f64 >= LEAST_SHARE * rows as f64
}

/// The distance from a `value` to the nearer end of a `support`.
pub(super) fn distance_to_ends(support: &[f64], value: f64) -> f64 {
    support.iter().map(|end| (value - end).abs()).fold(f64::INFINITY, f64::min)
}

/// Whether each of the `responses` lies in a heap. If no response lies between the heaps, none counts as heaped.
pub(crate) fn are_heaped(responses: &[f64]) -> Vec<bool> {
    let keeps_sign = false;
    let ends = support(responses, keeps_sign);
    let has_others = responses.iter().any(|y| !ends.contains(y));
    responses.iter().map(|y| has_others && ends.contains(y)).collect()
}

/// The chance that a response equals one end of the support, as a function of its predicted mean. The function is
/// linear between its knots, and constant beyond them.
#[derive(Debug, Clone, Default)]
pub struct Heap {
    /// The predicted means at the knots, in increasing order. There are none if no response lies at this end.
    pub means: Vec<f64>,
    /// The chance at each knot.
    pub chances: Vec<f64>,
}

impl Heap {
    /// Fits the chance of one `end` to rows with increasing predicted `means`, given which of them lie at that end.
    pub(super) fn new(means: &[f64], are_heaped: &[bool], end: SupportEnd) -> Self {
        let mut heap = Self::default();
        if !are_heaped.contains(&true) {
            return heap;
        }
        let runs = without_slight_steps(isotonic_runs(are_heaped, end));
        for (at, &Run { first, rows, heaped }) in runs.iter().enumerate() {
            let run_means = &means[first..first + rows];
            let chance = (heaped as f64 + PRIOR_ROWS) / (rows as f64 + 2.0 * PRIOR_ROWS);
            // A run that lies wholly in the heap, or wholly outside it, has the same chance right up to its edges.
            let is_pure = heaped == 0 || heaped == rows;
            let knots = if is_pure {
                vec![run_means[0], run_means[rows - 1]]
            } else {
                knots_of_run(run_means, runs[..at].last(), runs.get(at + 1))
            };
            for knot in knots {
                if heap.means.last().is_none_or(|&last| last < knot) {
                    heap.means.push(knot);
                    heap.chances.push(chance);
                }
            }
        }
        heap
    }

    /// The chance at a predicted `mean`.
    pub(super) fn at(&self, mean: f64) -> f64 {
        match self.means[..] {
            [] => 0.0,
            [_] => self.chances[0],
            [first, .., last] => broken_line(&self.means, &self.chances, mean.clamp(first, last)),
        }
    }
}

/// The predicted means between which a run has its own chance. Beyond them the chance moves towards that of the
/// `previous` or the `next` run.
///
/// Between runs of similar length, both knots are the run's own mean. Beside a much shorter run, the knot is the mean
/// of only the nearest rows. A few rows with a high chance would otherwise raise the chance of half of a long run.
fn knots_of_run(means: &[f64], previous: Option<&Run>, next: Option<&Run>) -> Vec<f64> {
    let near_rows = |neighbor: &Run| means.len().min(REACH_OF_RUN * neighbor.rows);
    let lower = previous.map(|run| mean(&means[..near_rows(run)]));
    let upper = next.map(|run| mean(&means[means.len() - near_rows(run)..]));
    let knots: Vec<f64> = lower.into_iter().chain(upper).collect();
    if knots.is_empty() { vec![mean(means)] } else { knots }
}

/// Consecutive rows, in the order of their predicted means, that share one chance of lying in the heap.
#[derive(Clone, Copy)]
struct Run {
    /// The position of the run's first row.
    first: usize,
    rows: usize,
    /// The number of the run's rows that lie in the heap.
    heaped: usize,
}

impl Run {
    fn joined_with(self, next: Self) -> Self {
        Self { rows: self.rows + next.rows, heaped: self.heaped + next.heaped, ..self }
    }

    /// The Bernoulli log-likelihood of the run's rows, at their own share of heaped rows.
    fn loglik(self) -> f64 {
        let term = |count: usize| {
            if count > 0 { count as f64 * (count as f64 / self.rows as f64).ln() } else { 0.0 }
        };
        term(self.heaped) + term(self.rows - self.heaped)
    }
}

/// Isotonic regression by pooling adjacent violators. The share of heaped rows rises from run to run for the upper
/// `end`, and falls for the lower.
fn isotonic_runs(are_heaped: &[bool], end: SupportEnd) -> Vec<Run> {
    let violates = |earlier: &Run, later: &Run| {
        // The two shares are compared after multiplying both by the product of their denominators.
        let (earlier_share, later_share) = (earlier.heaped * later.rows, later.heaped * earlier.rows);
        match end {
            SupportEnd::Lower => earlier_share <= later_share,
            SupportEnd::Upper => earlier_share >= later_share,
        }
    };
    let mut runs: Vec<Run> = Vec::new();
    for (first, &is_heaped) in are_heaped.iter().enumerate() {
        let mut run = Run { first, rows: 1, heaped: usize::from(is_heaped) };
        while let Some(&earlier) = runs.last().filter(|earlier| violates(earlier, &run)) {
            runs.pop();
            run = earlier.joined_with(run);
        }
        runs.push(run);
    }
    runs
}

/// Isotonic regression finds steps in noise, above all near its ends. So the two neighbouring runs whose union loses
/// the least log-likelihood are joined, again and again, while that loss is below [`LEAST_GAIN`].
fn without_slight_steps(mut runs: Vec<Run>) -> Vec<Run> {
    loop {
        let losses = runs
            .windows(2)
            .map(|pair| pair[0].loglik() + pair[1].loglik() - pair[0].joined_with(pair[1]).loglik());
        match losses.enumerate().min_by(|(_, a), (_, b)| a.total_cmp(b)) {
            Some((at, loss)) if loss < LEAST_GAIN => {
                let next = runs.remove(at + 1);
                runs[at] = runs[at].joined_with(next);
            }
            _ => return runs,
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_few_rows_that_are_often_heaped_do_not_raise_the_chance_of_many() {
        let means: Vec<f64> = (0..6000).map(f64::from).collect();
        let are_heaped: Vec<bool> = (0..6000).map(|row| row % if row < 30 { 3 } else { 200 } == 0).collect();
        let heap = Heap::new(&means, &are_heaped, SupportEnd::Lower);
        let expected: f64 = means.iter().map(|&mean| heap.at(mean)).sum();
        let observed = are_heaped.iter().filter(|&&is_heaped| is_heaped).count() as f64;
        assert!((expected / observed - 1.0).abs() < 0.2, "{expected} against {observed}");
        assert!(heap.at(10.0) > 0.2 && heap.at(500.0) < 0.01);
    }
}
