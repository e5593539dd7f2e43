//! Finds gross errors in the response, and discounts them by giving them much noise.

use crate::data::{Field, Sample, noise_at, pick};
use crate::geometry::Index;
use crate::model::{Model, Objective, Problem};
use crate::support::random::scattered;
use crate::support::runtime::Result;
use crate::support::stats::{Bulk, mean};

/// Only a response this many bulk standard deviations from the median is a suspect.
const OUTSIDE_BULK: f64 = 3.0;

/// An outlier is this many predictive standard deviations from what its neighbours predict.
const OUTLYING_Z: f64 = 5.0;

/// If the neighbours predict this share of a suspect's excess, it is signal.
const PREDICTED_SHARE: f64 = 0.35;

/// A discounted row's noise is this multiple of its squared z, so that it stays harmless while
/// the fit's own noise falls.
pub(crate) const DISCOUNT: f64 = 1e4;

/// A candidate explains outliers if so many lie in its tail, or level, with less than this chance
/// among all candidates. It is judged against so many other rows.
const EXPLAINED_CHANCE: f64 = 0.002;
const REFERENCE_ROWS: usize = 2500;

/// The tail of the response is measured on this many rows below a gap. The gap isolates the rows above
/// it if it is this many times the spacing that such a tail would have, and this ratio wide.
const TAIL_ROWS: usize = 20;
const GAP_SPACINGS: f64 = 7.0;
const GAP_RATIO: f64 = 1.4;

/// A tail of a larger index has no variance.
const WILD_TAIL: f64 = 0.5;

/// Which surprising rows are discounted.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) enum Discount {
    /// All of them, so that a few rows cannot carry a test.
    LargeErrors,
    /// Only those that stand apart from the response's tail, which is part of its mean.
    GrossErrors,
}

#[derive(Debug, Clone, Copy)]
pub struct Outlier {
    pub observation: u32,
    /// What its neighbours predict.
    pub predicted: f64,
    /// Its error in standard deviations.
    z: f64,
}

impl Outlier {
    pub(crate) fn discount(&self, sample: &mut Sample) {
        sample.noise_mut()[self.observation as usize] *= DISCOUNT * self.z.powi(2);
    }
}

/// In increasing order.
pub(crate) fn find_outliers(
    problem: &Problem,
    sample: &Sample,
    model: &Model,
    which: Discount,
) -> Result<Vec<Outlier>> {
    if !problem.settings.robust || sample.len() < 20 {
        return Ok(Vec::new());
    }
    let response = sample.response();
    let bulk = Bulk::of(&response);
    // A row of little weight may lie far out.
    let excess = |row: usize| (response[row] - bulk.median) / noise_at(&sample.noise, row).max(1.0).sqrt();
    let excesses: Vec<f64> = (0..sample.len()).map(excess).collect();
    // Only the covariates predict a suspect, and they leave every large value of a field as an error.
    let least = if which == Discount::GrossErrors || !sample.fields.is_empty() {
        isolated_from(&excesses)
    } else {
        0.0
    };
    let is_suspect = |&row: &u32| excesses[row as usize].abs() > least.max(OUTSIDE_BULK * bulk.spread);
    let mut suspects: Vec<u32> = (0..sample.len() as u32).filter(is_suspect).collect();
    for field in &sample.fields {
        suspects = off_peaks(problem, field, &excesses, suspects)?;
    }
    if suspects.is_empty() || bulk.spread < 1e-9 {
        return Ok(Vec::new());
    }
    let mut outliers = unpredicted(&problem.objective(sample, model), model, &suspects, bulk)?;
    for sign in [-1.0, 1.0] {
        let rows =
            outliers.iter().filter(|outlier| outlier.z * sign > 0.0).map(|outlier| outlier.observation);
        let explained = explained(problem, sample, &rows.collect::<Vec<u32>>())?;
        outliers.retain(|outlier| !explained.contains(&outlier.observation));
    }
    Ok(outliers)
}

/// The `suspects` that are no part of a peak of the `field`: none of the rows at the nearest places is far out too.
fn off_peaks(problem: &Problem, field: &Field, excesses: &[f64], suspects: Vec<u32>) -> Result<Vec<u32>> {
    if suspects.is_empty() {
        return Ok(suspects);
    }
    let (places, count) = (&field.places, 2 * field.places.dim());
    let index = Index::new(places, places.len());
    let blocks = index.leave_out(problem.runtime, &places.select(&suspects), None, &suspects, count)?;
    let stands_alone = |&(at, &row): &(usize, &u32)| {
        let share = |&other: &u32| excesses[other as usize] / excesses[row as usize];
        blocks.neighbors_of(at).iter().all(|other| share(other) < PREDICTED_SHARE)
    };
    Ok(suspects.iter().enumerate().filter(stands_alone).map(|pair| *pair.1).collect())
}

/// The suspects that their neighbours do not predict.
fn unpredicted(objective: &Objective, model: &Model, suspects: &[u32], bulk: Bulk) -> Result<Vec<Outlier>> {
    let (mut sample, observed) = (objective.sample.clone(), objective.sample.response());
    let blocks = objective.leave_out(model, sample.len(), suspects, 30)?;
    let (mut outliers, reach) = (Vec::new(), OUTSIDE_BULK * bulk.spread);
    // An outlier can hide behind another among its neighbours, so each pass puts predictions in the
    // place of those that the last one found.
    for _ in 0..4 {
        let (errors, shares) = Objective { sample: &sample, ..objective.clone() }.errors(model, &blocks)?;
        outliers.clear();
        for ((&row, error), share) in suspects.iter().zip(errors).zip(shares) {
            let most = bulk.spread * noise_at(&sample.noise, row as usize).max(1.0).sqrt();
            let (observed, value) = (observed[row as usize], &mut sample.data.row_mut(row as usize)[0]);
            let predicted = *value - error;
            let z = (observed - predicted) / (share * model.variance).sqrt().min(most);
            *value = observed;
            if z.abs() > OUTLYING_Z && (predicted - bulk.median) / (observed - bulk.median) < PREDICTED_SHARE
            {
                *value = predicted.clamp(bulk.median - reach, bulk.median + reach);
                outliers.push(Outlier { observation: row, predicted: *value, z });
            }
        }
        if outliers.is_empty() {
            break;
        }
    }
    Ok(outliers)
}

/// The size above which excesses are no part of the tail: beyond a gap that a Pareto tail would not
/// leave, or anywhere in tails that are wild on both sides, where discounting does not move the mean.
fn isolated_from(excesses: &[f64]) -> f64 {
    let most = (excesses.len() / 20).max(1);
    let mut largest = excesses.to_vec();
    let count = (most + TAIL_ROWS + 1).min(excesses.len() / 2);
    largest.select_nth_unstable_by(count, |a, b| b.abs().total_cmp(&a.abs()));
    largest.truncate(count);
    largest.sort_unstable_by(|a, b| b.abs().total_cmp(&a.abs()));
    let ratio = |above: usize| (largest[above - 1] / largest[above]).abs();
    // Under a Pareto tail these are exponential, with its index for their mean.
    let spacings = |ranks: std::ops::Range<usize>| {
        ranks.map(|rank| rank as f64 * ratio(rank).ln()).collect::<Vec<f64>>()
    };
    // Any bulk looks like a heavy tail, so the measure stays in the outer eighth of few rows.
    let tail_rows = (excesses.len() / 8).clamp(5, TAIL_ROWS);
    let is_gap = |&above: &usize| {
        let index = mean(&spacings(above + 1..count.min(above + tail_rows + 1)));
        ratio(above) > GAP_RATIO && above as f64 * ratio(above).ln() > GAP_SPACINGS * index
    };
    let top = &largest[..count.min(TAIL_ROWS)];
    let positive = top.iter().filter(|&&excess| excess > 0.0).count();
    if mean(&spacings(1..count)) > WILD_TAIL && 4 * positive.min(top.len() - positive) >= top.len() {
        return 0.0;
    }
    (1..=most.min(count - 1)).rev().find(is_gap).map_or(f64::INFINITY, |above| largest[above].abs())
}

/// Those of these outliers that some candidate sets apart from the other rows.
fn explained(problem: &Problem, sample: &Sample, outliers: &[u32]) -> Result<Vec<u32>> {
    if outliers.is_empty() {
        return Ok(Vec::new());
    }
    let mut others = scattered(sample.len(), REFERENCE_ROWS);
    others.retain(|row| outliers.binary_search(row).is_err());
    let (own_rows, other_rows) = (pick(&sample.rows, outliers), pick(&sample.rows, &others));
    let (covariates, count) = (problem.covariates, outliers.len());
    let bar = (EXPLAINED_CHANCE / (2 * covariates.width()) as f64).ln();
    let is_apart = |inside: usize, others_inside: usize| {
        let ways = libm::lgamma(count as f64 + 1.0)
            - libm::lgamma(inside as f64 + 1.0)
            - libm::lgamma((count - inside) as f64 + 1.0);
        let share = (inside + others_inside) as f64 / (count + others.len()) as f64;
        others_inside * sample.len() <= inside * others.len() && ways + inside as f64 * share.ln() < bar
    };
    problem.runtime.flat_map_chunks(covariates.width(), 64, |columns| {
        let mut found = Vec::new();
        for column in columns {
            let (own, others) =
                (covariates.values(column, &own_rows), covariates.values(column, &other_rows));
            let is_factor = covariates.levels(column).is_some();
            for sign in [-1.0, 1.0] {
                let mut cuts = own.clone();
                cuts.sort_unstable_by(|a, b| (sign * b).total_cmp(&(sign * a)));
                cuts.dedup();
                for cut in cuts {
                    let is_inside =
                        |value: f64| if is_factor { value == cut } else { sign * value >= sign * cut };
                    let others_inside = others.iter().filter(|&&value| is_inside(value)).count();
                    let inside =
                        outliers.iter().zip(&own).filter(|pair| is_inside(*pair.1)).map(|pair| *pair.0);
                    if is_apart(inside.clone().count(), others_inside) {
                        found.extend(inside);
                    } else if !is_factor && others_inside * sample.len() > count * others.len() {
                        break;
                    }
                }
            }
        }
        found
    })
}
