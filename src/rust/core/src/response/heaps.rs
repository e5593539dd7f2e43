//! Finds the support of a numeric response and its *heaps*, and estimates the chance that a new response lies in a
//! heap.
//!
//! A heap is a least or greatest response that many rows share exactly, such as spending of zero or a score at its
//! ceiling. No continuous distribution can describe it, so the predictive distribution (`shape.rs`) gives each heap a
//! point mass. That mass is a monotone function of the predicted mean. It is fitted by isotonic regression, whose steps
//! are then smoothed as far as the data allow. A support that ends at zero only because the responses keep their sign
//! gets a point mass there too, however few the zeros.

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

/// A step in a heap's chance is kept only if it gains this much log-likelihood, and may lose as much by being smoothed.
const LEAST_GAIN: f64 = 4.0;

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
        if !are_heaped.contains(&true) {
            return Self::default();
        }
        let runs = without_slight_steps(isotonic_runs(are_heaped, end));
        if let [only] = runs[..] {
            return Self { means: vec![mean(means)], chances: vec![only.chance()] };
        }
        let mut heap = Self::default();
        for pair in runs.windows(2) {
            let ramp = Self::widest_ramp(means, are_heaped, pair[0], pair[1]);
            for (knot, chance) in ramp.means.into_iter().zip(ramp.chances) {
                if heap.means.last().is_none_or(|&last| last < knot) {
                    heap.means.push(knot);
                    heap.chances.push(chance);
                }
            }
        }
        heap
    }

    /// Replaces the step from the run `before` to the run `after` by a straight line between two knots.
    ///
    /// Each knot is the average predicted mean of the run's rows that are nearest to the step. At first those are all
    /// its rows, which suits a chance that changes smoothly. Their number is halved until the line fits the two runs
    /// nearly as well as the step does, so that a real jump does not raise the chance of the rows beyond it.
    fn widest_ramp(means: &[f64], are_heaped: &[bool], before: Run, after: Run) -> Self {
        let step = after.first;
        let log_score =
            |row: usize, chance: f64| if are_heaped[row] { chance.ln() } else { (-chance).ln_1p() };
        let rows = before.first..step + after.rows;
        let of_step: f64 =
            rows.clone().map(|row| log_score(row, if row < step { before } else { after }.chance())).sum();
        let ramp_over = |reach: usize| {
            let start = mean(&means[step - reach.min(before.rows)..step]);
            let end = mean(&means[step..step + reach.min(after.rows)]);
            // The knots must differ even if rows with one predicted mean lie on both sides of the step.
            let end = end.max(start + f64::EPSILON * start.abs().max(1.0));
            Self { means: vec![start, end], chances: vec![before.chance(), after.chance()] }
        };
        let fits_well = |ramp: &Self| {
            rows.clone().map(|row| log_score(row, ramp.at(means[row]))).sum::<f64>() > of_step - LEAST_GAIN
        };
        let halved = |&reach: &usize| (reach > 1).then_some(reach / 2);
        let reaches = std::iter::successors(Some(before.rows.max(after.rows)), halved);
        reaches.map(ramp_over).find(fits_well).unwrap_or_else(|| ramp_over(1))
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
    /// The run's chance of lying in the heap.
    fn chance(self) -> f64 {
        (self.heaped as f64 + PRIOR_ROWS) / (self.rows as f64 + 2.0 * PRIOR_ROWS)
    }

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
    use rand::{Rng, SeedableRng};

    use super::*;
    use crate::support::random::Random;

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

    #[test]
    fn the_chance_follows_a_jump_and_a_slope_alike() {
        let means: Vec<f64> = (0..4000).map(|row| f64::from(row) / 4000.0).collect();
        let jump = |mean: f64| if mean < 0.2 { 0.4 } else { 0.005 };
        let slope = |mean: f64| 0.9 - 0.8 * mean;
        for (truth, most_error) in [(&jump as &dyn Fn(f64) -> f64, 0.01), (&slope, 0.03)] {
            let mut random = Random::seed_from_u64(1);
            let are_heaped: Vec<bool> = means.iter().map(|&at| random.random::<f64>() < truth(at)).collect();
            let heap = Heap::new(&means, &are_heaped, SupportEnd::Lower);
            let errors: Vec<f64> = means.iter().map(|&at| (heap.at(at) - truth(at)).abs()).collect();
            assert!(mean(&errors) < most_error, "{}", mean(&errors));
        }
    }
}
