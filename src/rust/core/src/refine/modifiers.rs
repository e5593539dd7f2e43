//! The part of a treatment's effect that varies too little for the study to show it.
//!
//! The process learns how the effect varies from its likelihood, and where that is flat it takes the effect for
//! constant. Single rows' intervals would then be those of the average. So the linear mean gets the treatment's product
//! with each covariate, a *modifier*, whose coefficient has a narrow prior of its own.
//!
//! The sum of J squared z statistics has the standard deviation √(2J). So the variance of J coefficients is known to
//! within √(2 / J) times that of their estimates, and the prior's variance is what a test would then just miss. It keeps
//! the variance off zero, as Chung, Rabe-Hesketh, Dorie, Gelman and Liu (2013) advise, and it fades as the rows grow.

use super::adjustment::{BoundedScore, Feature, FeatureSum};
use super::confounders::Rows;
use super::pool::Pool;
use crate::data::{Sample, noise_at};
use crate::likelihood::COEFFICIENT_VARIANCE;
use crate::model::budget::{CHECKED_ROWS, POOLED_ROWS};
use crate::model::{Model, Problem};
use crate::response::{Glm, Likelihood};
use crate::support::points::all_rows;
use crate::support::runtime::Result;
use crate::support::stats::mean;

/// A variance goes unseen within so many standard errors of zero.
const UNSEEN_ERRORS: f64 = 2.0;

/// Each modifier is a column in every solver, so there are at most this many.
const MOST_MODIFIERS: usize = 64;

/// None unless the settings name a treatment. They read the candidates by their numbers: all of them if there is room,
/// else the `plain` model's and the `confounders`, else as many of the plain model's as there is room for.
pub(super) fn modifiers(
    problem: &Problem,
    sample: &Sample,
    plain: &Model,
    confounders: &[usize],
) -> Result<Vec<FeatureSum>> {
    let Some(treatment) = problem.settings.treatment else { return Ok(Vec::new()) };
    let pool = Pool::new(problem, sample, true);
    let rows = Rows::new(problem, &pool, POOLED_ROWS / 2);
    let scores_of =
        |column: usize| BoundedScore::all(column, &rows.values(column), problem.covariates.levels(column));
    let arms = scores_of(treatment);
    let columns = modifying_columns(problem, plain, confounders, MOST_MODIFIERS / arms.len());

    // A factor's scores have variances that add up to one, so each arm's has this share of the precision.
    let sampling_variance = arms.len() as f64 / precision_of_level(problem, &pool, plain)?;
    let prior_variance = UNSEEN_ERRORS * (2.0 / columns.len() as f64).sqrt() * sampling_variance;
    // All coefficients have one wide prior, so a column gets a narrow one by being small.
    let size = (prior_variance / COEFFICIENT_VARIANCE).sqrt();
    let modifier = |score: BoundedScore, arm: BoundedScore| {
        let feature = Feature { score, power: 1, partner: Some(arm) };
        FeatureSum {
            features: vec![feature],
            centres: vec![rows.feature(&feature).centre],
            coefficients: vec![size],
        }
    };
    let scores = columns.into_iter().flat_map(scores_of);
    Ok(scores.flat_map(|score| arms.iter().map(move |&arm| modifier(score, arm))).collect())
}

/// With at most so much `room` for their scores.
fn modifying_columns(problem: &Problem, plain: &Model, confounders: &[usize], room: usize) -> Vec<usize> {
    let may_modify =
        |column: &usize| problem.spreads[*column] > 0.0 && Some(*column) != problem.settings.treatment;
    let scores =
        |column: &usize| problem.covariates.levels(*column).filter(|&levels| levels > 2).unwrap_or(1);
    let mut terms: Vec<_> = plain.terms.iter().collect();
    terms.sort_by(|a, b| b.squared_relevance.total_cmp(&a.squared_relevance));
    let chosen: Vec<usize> = terms.iter().map(|term| term.column).filter(may_modify).collect();
    let further = confounders.iter().copied().filter(|column| may_modify(column) && !chosen.contains(column));

    let all: Vec<usize> = (0..problem.covariates.width()).filter(may_modify).collect();
    let known: Vec<usize> = chosen.iter().copied().chain(further).collect();
    let mut left = room;
    let has_room = |column: &usize| left.checked_sub(scores(column)).map(|rest| left = rest).is_some();
    let leading = chosen.into_iter().filter(has_room).collect();
    [all, known]
        .into_iter()
        .find(|columns| columns.iter().map(scores).sum::<usize>() <= room)
        .unwrap_or(leading)
}

/// That with which all the records fix a constant of the linear predictor. Classes and counts have it from the
/// pseudo-data of their linear mean.
fn precision_of_level(problem: &Problem, pool: &Pool, plain: &Model) -> Result<f64> {
    let some = all_rows(pool.len().min(CHECKED_ROWS));
    let (sample, evidence) = (pool.sample.subset(&some), pool.evidence.subset(&some));
    let precisions: Vec<f64> = if sample.is_gaussian() {
        let noise = plain.variance * plain.nugget;
        (0..sample.len()).map(|row| evidence.count(row) / (noise * noise_at(&sample.noise, row))).collect()
    } else {
        let glm = Glm::fit(problem.runtime, &evidence, &sample.design(), Likelihood::of(&evidence))?;
        let data =
            glm.likelihood.pseudo_data(problem.runtime, &evidence, &glm.beliefs(&sample.design(), 0.0))?;
        data.iter().flatten().map(|datum| datum.variance.recip()).collect()
    };
    Ok(mean(&precisions) * pool.records.observations.len() as f64)
}
