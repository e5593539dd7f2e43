//! Finds outliers in a Gaussian response, and discounts them by giving them a very large noise variance.
//!
//! A few gross errors would otherwise set the noise, and then any column of noise would seem to help. An extreme
//! response may also be real signal, so a row is an outlier only if it passes all of these steps:
//!
//! 1. Its response is a *suspect*: it lies far outside the *bulk*, the central 90% of the responses. For gross errors
//!    it must also stand apart from the response's own tail.
//! 2. It is no part of a peak of a *field*, a `gp()` term in space or time.
//! 3. The model does not predict it from its nearest neighbours.
//! 4. No candidate covariate, selected or not, sets it and other outliers apart from the ordinary rows.
//!
//! A row's *excess* is its response less the median response.

use std::ops::Range;

use libm::lgamma;

use crate::data::{Field, Sample, noise_at, pick};
use crate::geometry::Index;
use crate::model::{Model, Objective, Problem};
use crate::support::random::scattered;
use crate::support::runtime::Result;
use crate::support::stats::{Bulk, mean};

/// A sample of fewer rows is not searched for outliers.
const LEAST_ROWS: usize = 20;

/// A bulk with a smaller standard deviation is constant, and gives no scale to judge outliers by.
const LEAST_SPREAD: f64 = 1e-9;

/// A suspect lies more than this many of the bulk's standard deviations from the median.
const OUTSIDE_BULK: f64 = 3.0;

/// A suspect is predicted from this many neighbours.
const NEIGHBORS: usize = 30;

/// An outlier lies more than this many predictive standard deviations from what its neighbours predict.
const OUTLYING_Z: f64 = 5.0;

/// A suspect is signal if its neighbours account for at least this share of its excess.
const PREDICTED_SHARE: f64 = 0.35;

/// The suspects are predicted at most this many times, to uncover outliers that mask each other.
const UNMASKING_PASSES: usize = 4;

/// An outlier's noise variance is multiplied by this factor times its squared z-score. The factor is large so that the
/// row stays harmless while the fit's own noise falls.
pub(crate) const DISCOUNT: f64 = 1e4;

/// A covariate explains some outliers if their crowding into its tail, or into one of its levels, has less than this
/// chance after a Bonferroni correction for both tails of all the candidates.
const EXPLAINED_CHANCE: f64 = 0.002;

/// At most this many ordinary rows show how common a covariate's tail or level is.
const REFERENCE_ROWS: usize = 2500;

/// One parallel task examines this many covariates.
const COLUMNS_OF_CHUNK: usize = 64;

/// At most one row in this many can lie beyond a gap in the response's tail.
const ROWS_PER_ISOLATED: usize = 20;

/// The tail's index is measured on the rows just below a gap: an eighth of all rows, but within these bounds.
const LEAST_TAIL_ROWS: usize = 5;
const MOST_TAIL_ROWS: usize = 20;

/// A gap must be more than this multiple of the spacing that the tail below it would lead one to expect.
const GAP_SPACINGS: f64 = 7.0;

/// The excess just above a gap must also be more than this multiple of the excess just below it.
const GAP_RATIO: f64 = 1.4;

/// A Pareto tail whose extreme value index exceeds this bound has no variance.
const WILD_TAIL: f64 = 0.5;

/// Which of the surprising rows are discounted.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) enum Discount {
    /// All surprising rows are discounted, so that a few rows cannot carry a test of a covariate.
    LargeErrors,
    /// Only rows that stand apart from the response's tail are discounted. The tail itself is part of the mean.
    GrossErrors,
}

/// A row that has been found to be an outlier.
#[derive(Debug, Clone, Copy)]
pub struct Outlier {
    /// The row's index in the sample.
    pub observation: u32,
    /// The response that the row's neighbours predict, limited to the range of responses that are no suspects.
    pub predicted: f64,
    /// The prediction's error, in standard deviations.
    z: f64,
}

impl Outlier {
    /// Gives the row so much noise that a fit of the `sample` all but ignores it.
    pub(crate) fn discount(&self, sample: &mut Sample) {
        sample.noise_mut()[self.observation as usize] *= DISCOUNT * self.z.powi(2);
    }
}

/// The outliers of the `sample` under the `model`, in the order of their rows.
pub(crate) fn find_outliers(
    problem: &Problem,
    sample: &Sample,
    model: &Model,
    which: Discount,
) -> Result<Vec<Outlier>> {
    if !problem.settings.robust || sample.len() < LEAST_ROWS {
        return Ok(Vec::new());
    }
    let response = sample.response();
    let bulk = Bulk::of(&response);
    let excesses: Vec<f64> =
        (0..sample.len()).map(|row| (response[row] - bulk.median) / extra_spread(sample, row)).collect();

    // A suspect is predicted from the covariates alone, which would leave every large value of a field as an error. So
    // a sample with fields is searched only for gross errors.
    let needs_gap = which == Discount::GrossErrors || !sample.fields.is_empty();
    let end_of_tail = if needs_gap { end_of_tail(&excesses) } else { 0.0 };
    let least_excess = end_of_tail.max(OUTSIDE_BULK * bulk.spread);
    let mut suspects: Vec<u32> =
        (0..sample.len() as u32).filter(|&row| excesses[row as usize].abs() > least_excess).collect();
    for field in &sample.fields {
        suspects = outside_peaks(problem, field, &excesses, suspects)?;
    }
    if suspects.is_empty() || bulk.spread < LEAST_SPREAD {
        return Ok(Vec::new());
    }

    let mut outliers = unpredicted(&problem.objective(sample, model), model, &suspects, bulk)?;
    for sign in [-1.0, 1.0] {
        let on_this_side: Vec<u32> = outliers
            .iter()
            .filter(|outlier| outlier.z * sign > 0.0)
            .map(|outlier| outlier.observation)
            .collect();
        let explained = explained_by_covariates(problem, sample, &on_this_side)?;
        outliers.retain(|outlier| !explained.contains(&outlier.observation));
    }
    Ok(outliers)
}

/// A row of little weight has more noise than others, and may lie farther out by this factor.
fn extra_spread(sample: &Sample, row: usize) -> f64 {
    noise_at(&sample.noise, row).max(1.0).sqrt()
}

/// The `suspects` that are no part of a peak of the `field`: no row at the nearest places is far out on the same side.
fn outside_peaks(problem: &Problem, field: &Field, excesses: &[f64], suspects: Vec<u32>) -> Result<Vec<u32>> {
    if suspects.is_empty() {
        return Ok(suspects);
    }
    let places = &field.places;
    let neighbors = 2 * places.dim();
    let index = Index::new(places, places.len());
    let blocks = index.leave_out(problem.runtime, &places.select(&suspects), None, &suspects, neighbors)?;
    let stands_alone = |at: usize, row: u32| {
        let share_of_excess = |&other: &u32| excesses[other as usize] / excesses[row as usize];
        blocks.neighbors_of(at).iter().all(|other| share_of_excess(other) < PREDICTED_SHARE)
    };
    Ok(suspects.iter().enumerate().filter(|&(at, &row)| stands_alone(at, row)).map(|(_, &row)| row).collect())
}

/// The `suspects` that their neighbours do not predict.
///
/// An outlier can mask another that has it among its neighbours. So after each pass, the responses of the outliers that
/// were found are replaced by their predictions, and all the suspects are judged again.
fn unpredicted(objective: &Objective, model: &Model, suspects: &[u32], bulk: Bulk) -> Result<Vec<Outlier>> {
    let observed = objective.sample.response();
    let mut cleaned = objective.sample.clone();
    let blocks = objective.leave_out(model, cleaned.len(), suspects, NEIGHBORS)?;
    let bulk_reach = OUTSIDE_BULK * bulk.spread;
    let mut outliers = Vec::new();
    for _ in 0..UNMASKING_PASSES {
        let (errors, relative_variances) =
            Objective { sample: &cleaned, ..objective.clone() }.errors(model, &blocks)?;
        outliers.clear();
        for ((&row, error), relative_variance) in suspects.iter().zip(errors).zip(relative_variances) {
            // The outliers may have inflated the model's variance, so the bulk's spread caps the standard deviation.
            let most_sd = bulk.spread * extra_spread(&cleaned, row as usize);
            let sd = (relative_variance * model.variance).sqrt().min(most_sd);
            let observed = observed[row as usize];
            let response = &mut cleaned.data.row_mut(row as usize)[0];
            let predicted = *response - error;
            let z = (observed - predicted) / sd;
            let predicted_share = (predicted - bulk.median) / (observed - bulk.median);
            if z.abs() > OUTLYING_Z && predicted_share < PREDICTED_SHARE {
                *response = predicted.clamp(bulk.median - bulk_reach, bulk.median + bulk_reach);
                outliers.push(Outlier { observation: row, predicted: *response, z });
            } else {
                *response = observed;
            }
        }
        if outliers.is_empty() {
            break;
        }
    }
    Ok(outliers)
}

/// The absolute excess above which rows are no part of the response's own tail.
///
/// The tail ends at the lowest gap that a Pareto tail would not leave, and at infinity if there is no such gap. If the
/// tails are too heavy to have a variance and lie on both sides, the result is zero. Every suspect may then be
/// discounted, since discounting on both sides moves the mean little.
fn end_of_tail(excesses: &[f64]) -> f64 {
    let most_isolated = (excesses.len() / ROWS_PER_ISOLATED).max(1);
    let count = (most_isolated + MOST_TAIL_ROWS + 1).min(excesses.len() / 2);
    let largest = largest_in_size(excesses, count);

    // The ratio of the rank-th largest excess to the next, where the largest has the rank one.
    let ratio = |rank: usize| (largest[rank - 1] / largest[rank]).abs();
    // Under a Pareto tail these spacings are exponential. Their mean is Hill's estimate of the extreme value index.
    let spacing = |rank: usize| rank as f64 * ratio(rank).ln();
    let tail_index = |ranks: Range<usize>| mean(&ranks.map(spacing).collect::<Vec<f64>>());

    let top = &largest[..count.min(MOST_TAIL_ROWS)];
    let positive = top.iter().filter(|&&excess| excess > 0.0).count();
    let has_a_quarter_on_each_side = 4 * positive.min(top.len() - positive) >= top.len();
    if tail_index(1..count) > WILD_TAIL && has_a_quarter_on_each_side {
        return 0.0;
    }

    // The bulk of any distribution looks like a heavy tail, so with few rows the index uses only an eighth of them.
    let tail_rows = (excesses.len() / 8).clamp(LEAST_TAIL_ROWS, MOST_TAIL_ROWS);
    let has_gap_below = |&rank: &usize| {
        let index = tail_index(rank + 1..count.min(rank + tail_rows + 1));
        ratio(rank) > GAP_RATIO && spacing(rank) > GAP_SPACINGS * index
    };
    (1..=most_isolated.min(count - 1))
        .rev()
        .find(has_gap_below)
        .map_or(f64::INFINITY, |rank| largest[rank].abs())
}

/// The `count` values of the largest absolute size, with their signs, from the largest down.
fn largest_in_size(values: &[f64], count: usize) -> Vec<f64> {
    let mut largest = values.to_vec();
    largest.select_nth_unstable_by(count, |a, b| b.abs().total_cmp(&a.abs()));
    largest.truncate(count);
    largest.sort_unstable_by(|a, b| b.abs().total_cmp(&a.abs()));
    largest
}

/// Tests whether outliers crowd into a *region* of one covariate: the values beyond a cut, or one level of a factor.
struct CrowdingTest {
    outliers: usize,
    /// The number of ordinary rows that the outliers are compared with.
    references: usize,
    /// The number of rows in the whole sample.
    rows: usize,
    /// The logarithm of the significance level of a single region.
    log_level: f64,
}

impl CrowdingTest {
    /// Whether the outliers make up at least half of the region, going by the share of the reference rows in it.
    fn is_mostly_outliers(&self, outliers_inside: usize, references_inside: usize) -> bool {
        references_inside * self.rows <= outliers_inside * self.references
    }

    /// Whether the region is mostly outliers, and holds more of them than chance allows. The chance that k of n
    /// outliers fall into a region that has the share p of the rows is at most C(n, k) pᵏ.
    fn sets_apart(&self, outliers_inside: usize, references_inside: usize) -> bool {
        let log_choices = lgamma(self.outliers as f64 + 1.0)
            - lgamma(outliers_inside as f64 + 1.0)
            - lgamma((self.outliers - outliers_inside) as f64 + 1.0);
        let share = (outliers_inside + references_inside) as f64 / (self.outliers + self.references) as f64;
        self.is_mostly_outliers(outliers_inside, references_inside)
            && log_choices + outliers_inside as f64 * share.ln() < self.log_level
    }
}

/// The `outliers` that some candidate covariate sets apart from the other rows, possibly with repeats. Such rows are
/// signal that the model has not found yet. The `outliers` must be in increasing order.
fn explained_by_covariates(problem: &Problem, sample: &Sample, outliers: &[u32]) -> Result<Vec<u32>> {
    if outliers.is_empty() {
        return Ok(Vec::new());
    }
    let covariates = problem.covariates;
    let mut references = scattered(sample.len(), REFERENCE_ROWS);
    references.retain(|row| outliers.binary_search(row).is_err());
    let outlier_rows = pick(&sample.rows, outliers);
    let reference_rows = pick(&sample.rows, &references);
    let test = CrowdingTest {
        outliers: outliers.len(),
        references: references.len(),
        rows: sample.len(),
        log_level: (EXPLAINED_CHANCE / (2 * covariates.width()) as f64).ln(),
    };
    problem.runtime.flat_map_chunks(covariates.width(), COLUMNS_OF_CHUNK, |columns| {
        let mut explained = Vec::new();
        for column in columns {
            let outlier_values = covariates.values(column, &outlier_rows);
            let reference_values = covariates.values(column, &reference_rows);
            let is_factor = covariates.levels(column).is_some();
            for sign in [-1.0, 1.0] {
                // Each outlier's value is tried as a cut, from the extreme of this tail inwards.
                let mut cuts = outlier_values.clone();
                cuts.sort_unstable_by(|a, b| (sign * b).total_cmp(&(sign * a)));
                cuts.dedup();
                for cut in cuts {
                    let is_inside =
                        |value: f64| if is_factor { value == cut } else { sign * value >= sign * cut };
                    let references_inside =
                        reference_values.iter().filter(|&&value| is_inside(value)).count();
                    let inside = outliers
                        .iter()
                        .zip(&outlier_values)
                        .filter(|&(_, &value)| is_inside(value))
                        .map(|(&row, _)| row);
                    if test.sets_apart(inside.clone().count(), references_inside) {
                        explained.extend(inside);
                    } else if !is_factor && !test.is_mostly_outliers(outliers.len(), references_inside) {
                        // All the outliers together would be outnumbered here, and later cuts only add ordinary rows.
                        break;
                    }
                }
            }
        }
        explained
    })
}
