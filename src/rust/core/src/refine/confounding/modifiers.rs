//! Columns of the linear mean that let a treatment's effect vary by as much as the study could have missed.
//!
//! The process learns how the effect varies from its likelihood, and where that is flat it takes the effect for
//! constant. The interval for one row's effect would then be as narrow as that for the average effect. So the linear
//! mean gets the treatment's product with each covariate, a *modifier*, whose coefficient has a narrow prior of its
//! own.
//!
//! Let the coefficients of J covariates be drawn with the variance v, and let each be estimated with the variance s.
//! Near v = 0, the estimate of v has the standard error s√(2 / J). The prior takes v to be two such errors, which a
//! test would just miss. So v stays away from zero, as Chung, Rabe-Hesketh, Dorie, Gelman and Liu (2013) advise, and it
//! fades as the rows grow. A factor counts as one covariate, whose levels share its v.

use super::confounders::TargetRows;
use crate::likelihood::COEFFICIENT_VARIANCE;
use crate::model::budget::POOLED_ROWS;
use crate::model::{Model, Problem};
use crate::refine::members::trial::{FitContext, Trial};
use crate::refine::result::adjustment::{BoundedScore, Feature, FeatureSum};
use crate::support::stats::mean;

/// The prior variance v is this many standard errors of its own estimate. More would widen single rows' intervals.
const UNSEEN_ERRORS: f64 = 2.0;

/// Each modifier is a column in every solver, so there are at most this many.
const MOST_MODIFIERS: usize = 64;

/// The modifiers of the covariate `treatment`: one for each pair of a score of the treatment, an *arm*, and a score of
/// another covariate. A score is a standardised number or indicator. The modifiers name covariates by their numbers in
/// the problem. `trial` is the fit of the `plain` model without modifiers, and `confounders` are the covariates that
/// the propensities read.
pub(crate) fn modifiers(
    FitContext { problem, pool, .. }: FitContext,
    treatment: usize,
    plain: &Model,
    trial: &Trial,
    confounders: &[usize],
) -> Vec<FeatureSum> {
    let rows = TargetRows::new(problem, pool, POOLED_ROWS / 2);
    let scores_of =
        |column: usize| BoundedScore::all(column, &rows.values(column), problem.covariates.levels(column));
    let arms = scores_of(treatment);
    let columns = modifying_columns(problem, treatment, plain, confounders, MOST_MODIFIERS / arms.len());

    let precisions: Vec<f64> =
        trial.posterior.data.iter().flatten().map(|datum| datum.variance.recip()).collect();
    let noise = mean(&precisions).recip();
    let between_groups = trial.state.process.group_variance();
    let modifier = |score: BoundedScore, arm: BoundedScore| {
        let feature = Feature { score, power: 1, partner: Some(arm) };
        let values = rows.feature(&feature);
        // A modifier that belongs to whole groups is estimated from the groups, and so less surely.
        let clustering = rows.clustering(&values).into_iter().fold(0.0, f64::max);
        // This is the s of the formula. The variances of the arms' scores add up to one, so a modifier's variance is
        // about one over the number of arms.
        let estimate_variance = arms.len() as f64 * (noise + clustering * between_groups)
            / pool.records.observations.len() as f64;
        let prior_variance = UNSEEN_ERRORS * (2.0 / columns.len() as f64).sqrt() * estimate_variance;
        // The solvers give all coefficients the same wide prior, so a column gets a narrow one by being scaled down.
        let size = (prior_variance / COEFFICIENT_VARIANCE).sqrt();
        FeatureSum { features: vec![feature], centres: vec![values.centre], coefficients: vec![size] }
    };
    let scores = columns.iter().flat_map(|&column| scores_of(column));
    scores.flat_map(|score| arms.iter().map(move |&arm| modifier(score, arm))).collect()
}

/// The covariates that modify the `treatment`, with at most `room` scores in all. The `plain` model's columns come
/// first, by relevance, and then the `confounders`. Nothing ranks the others, so those with the same number of scores
/// enter all together or not at all.
fn modifying_columns(
    problem: &Problem,
    treatment: usize,
    plain: &Model,
    confounders: &[usize],
    mut room: usize,
) -> Vec<usize> {
    let scores =
        |column: &usize| problem.covariates.levels(*column).filter(|&levels| levels > 2).unwrap_or(1);
    let mut terms: Vec<_> = plain.terms.iter().collect();
    terms.sort_by(|a, b| b.squared_relevance.total_cmp(&a.squared_relevance));
    let chosen: Vec<usize> = terms.iter().map(|term| term.column).collect();
    let mut others: Vec<usize> = (0..problem.covariates.width()).collect();
    others.sort_by_key(scores);

    let mut columns = Vec::new();
    for batch in chosen.chunks(1).chain([confounders]).chain(others.chunk_by(|a, b| scores(a) == scores(b))) {
        let is_new = |column: &usize| {
            *column != treatment && problem.spreads[*column] > 0.0 && !columns.contains(column)
        };
        let new: Vec<usize> = batch.iter().copied().filter(is_new).collect();
        if let Some(left) = room.checked_sub(new.iter().map(scores).sum()) {
            room = left;
            columns.extend(new);
        }
    }
    columns
}
