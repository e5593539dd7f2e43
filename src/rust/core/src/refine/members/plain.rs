//! Fits the *plain* model: one stationary process of the chosen columns, with none of the richer parts. It is the first
//! trial of every stack, and the richer fits start from it.
//!
//! A Gaussian model without random effects, `gp()` terms or missing values arrives fully fitted, and only gets a
//! posterior. Any other arrives as the selection left it, so its parameters are learnt here, and it is also described
//! in a [`PlainReport`].
//!
//! A response that is not Gaussian is fitted through *pseudo-data*, normal observations that stand in for it. They are
//! renewed in *sweeps*, from each row's *cavity*, which is what the other rows say of it.

use super::designs::Kind;
use super::report::{GlmSummary, PlainReport};
use super::trial::{FitContext, Trial, WarmStart};
use crate::data::{Estimate, Family};
use crate::model::budget::{BLOCK_ROWS, CHECKED_ROWS};
use crate::model::{Model, NEGLIGIBLE_SHARE, Problem};
use crate::refine::learning::ascent::Steps;
use crate::refine::learning::learn::Learner;
use crate::refine::terms::features::{Features, Reading};
use crate::refine::terms::observation::State;
use crate::refine::terms::parameters::Name;
use crate::response::{Glm, Likelihood};
use crate::support::points::all_rows;
use crate::support::runtime::Result;
use crate::support::stats::mean_square;

/// The gradient steps of one round of the ascent from the selection's model.
const STEPS: usize = 40;

/// The most sweeps that adapt the pseudo-data to the selection's model before that ascent.
const STARTING_SWEEPS: usize = 3;

/// The most sweeps after the ascent, where this is the only fit.
const FINAL_SWEEPS: usize = 40;

/// The most sweeps after the ascent, where richer fits may follow.
const FIRST_SWEEPS: usize = 5;

/// A covariate of negligible relevance starts again from this squared relevance.
const RESTARTED_SQUARED_RELEVANCE: f64 = 0.1;

/// A noise that may have collapsed starts from at least this share of the mean squared left-out error.
pub(crate) const LEAST_NOISE_SHARE: f64 = 0.1;

/// Fits the plain `model` to the pool, and reports it unless it arrived fully fitted. Without `will_predict`, a fully
/// fitted model may get only a rough posterior on some of the rows.
pub(crate) fn fit_plain(
    context: FitContext,
    model: &Model,
    will_predict: bool,
) -> Result<(Trial, Option<PlainReport>)> {
    let FitContext { problem, pool, table, .. } = context;
    let settings = problem.settings;
    let is_gaussian = pool.sample.is_gaussian();
    // The table has a further column, an indicator, for each chosen one with missing values.
    let is_given = is_gaussian && !pool.sample.has_effects() && table.dim() == model.terms.len();
    let is_glm = model.terms.is_empty() && !pool.sample.has_effects();
    let is_only_fit = settings.refinements.forbids_all();

    let on_table = starting_model(context, model);
    let design = Kind::Plain.design(settings, is_gaussian, table.dim(), table.dim());
    let (start, glm) = start_from_linear_mean(context, is_glm)?;
    let (mut state, mut features) = context.state(&design, &on_table, &start);
    if model.terms.is_empty() && !is_gaussian {
        state.process.parameters[Name::Noise].clear();
    }
    let held = held_parameters(problem, &state.process.reading, &on_table);
    let mut has_converged = true;
    if !is_given && !is_glm {
        // The selection's process is a good start once the pseudo-data have followed it.
        let rough = Trial::rough(context, (state, features), &pool.rows(), STARTING_SWEEPS)?;
        let start = rough.start();
        (state, features) = rough.into_model();
        has_converged = learn_parameters(context, model, &mut state, &features, &start, &held)?;
    }

    if is_given && pool.len() > CHECKED_ROWS && !is_only_fit && !will_predict {
        // If no richer fit beats it, this model predicts without a stack, and never needs a posterior on all the rows.
        return Ok((Trial::rough(context, (state, features), &all_rows(CHECKED_ROWS), 1)?, None));
    }
    let sweeps = if is_glm {
        0
    } else if is_only_fit {
        FINAL_SWEEPS
    } else {
        FIRST_SWEEPS
    };
    let trial = Trial::finished(context, (state, features), &held, sweeps, has_converged)?;
    if is_given {
        return Ok((trial, None));
    }
    let report = PlainReport::new(context, &trial, model, is_glm, glm)?;
    Ok((trial, Some(report)))
}

/// The `model` with a term for each column of the table.
fn starting_model(FitContext { problem, pool, layout, .. }: FitContext, model: &Model) -> Model {
    let mut on_table = layout.model(problem, model);
    if problem.settings.reselects && !pool.sample.is_gaussian() {
        // A covariate may have passed its test at no relevance, from which steps in the logarithm would never return.
        for term in on_table.terms.iter_mut().filter(|term| term.squared_relevance < NEGLIGIBLE_SHARE) {
            term.squared_relevance = RESTARTED_SQUARED_RELEVANCE;
        }
    }
    on_table
}

/// Moves the parameters in the `state` that are not `held`, and returns whether they have converged.
fn learn_parameters(
    context: FitContext,
    model: &Model,
    state: &mut State,
    features: &Features,
    start: &WarmStart,
    held: &[(Name, usize)],
) -> Result<bool> {
    let has_fields = !model.fields.is_empty();
    if state.is_gaussian() && has_fields {
        // The selection lets a rough `gp()` term take all the noise, and steps in the noise's logarithm would be slow
        // to return. A Gaussian cavity is held as its left-out error.
        let errors: Vec<f64> = state.cavities[0].iter().map(|error| error.value).collect();
        let log_noise = &mut state.process.parameters[Name::Noise][0];
        *log_noise = log_noise.max((LEAST_NOISE_SHARE * mean_square(&errors)).ln());
    }
    let is_any_free = held.len() < state.process.parameters.values().count();
    let steps =
        Steps { of_round: if is_any_free { STEPS } else { 0 }, most: context.problem.settings.max_iter };
    // A forecast in space or time rests on a `gp()` term's longest ranges, which larger blocks show better.
    let block_rows = if has_fields { 2 * BLOCK_ROWS } else { BLOCK_ROWS };
    let rows = context.pool.rows();
    Learner { held, block_rows, ..context.learner(features, &rows, start) }.learn(state, steps)
}

/// The first family parameters, coefficients and cavities. Unless the response is Gaussian, they come from a
/// generalised linear model of the linear mean alone. With `is_glm` that is the whole model, and its summary is
/// returned too.
fn start_from_linear_mean(
    FitContext { problem, pool, .. }: FitContext,
    is_glm: bool,
) -> Result<(WarmStart, Option<GlmSummary>)> {
    let outcomes = &pool.sample.outcomes;
    let design = pool.sample.design();
    let mut likelihood = Likelihood::of(outcomes);
    if pool.sample.is_gaussian() {
        // The response is already a least-squares residual of unit variance.
        let cavities = vec![vec![Estimate { value: 0.0, variance: 1.0 }; pool.len()]];
        return Ok((WarmStart { likelihood, cavities, beta: vec![vec![0.0; design.dim()]] }, None));
    }
    if outcomes.family == Family::Poisson && problem.settings.fixes_variance() {
        likelihood = likelihood.without_dispersion();
    }
    let needs_all_rows = is_glm || likelihood.hazard.is_some();
    let rows = all_rows(if needs_all_rows { pool.len() } else { pool.len().min(CHECKED_ROWS) });
    let glm = Glm::fit(problem.runtime, &outcomes.subset(&rows), &design.select(&rows), likelihood.clone())?;
    // If the linear model has dropped a parameter of the family, such as a dispersion, a larger model starts with it.
    let has_all_parameters = glm.likelihood.parameters.len() == likelihood.parameters.len();
    if is_glm || has_all_parameters {
        likelihood = glm.likelihood.clone();
    }
    // The cavities leave room for a process or random effects, if the model has any.
    let cavity_variance = if is_glm { 0.0 } else { 1.0 };
    let start = WarmStart {
        likelihood,
        cavities: glm.beliefs(&design, cavity_variance),
        beta: glm.coefficients.clone(),
    };
    let covariances = is_glm.then(|| glm.covariances(problem.runtime, outcomes, &design)).transpose()?;
    Ok((start, covariances.map(|covariances| GlmSummary { loglik: glm.loglik, covariances })))
}

/// The parameters that the settings fix, each as its block and its place in that block.
fn held_parameters(problem: &Problem, reading: &Reading, model: &Model) -> Vec<(Name, usize)> {
    // The scales are those of the numbers, followed by those of the factors.
    let columns =
        reading.numbers.iter().map(|own| own.column).chain(reading.factors.iter().map(|own| own.column));
    let mut held: Vec<(Name, usize)> = columns
        .enumerate()
        .filter(|&(_, column)| model.terms[column].fixed)
        .map(|(at, _)| (Name::Scales, at))
        .collect();
    if problem.settings.fixes_variance() && !model.terms.is_empty() {
        held.push((Name::JointVariance, 0));
    }
    if problem.settings.fixes_nugget() && problem.sample.is_gaussian() {
        held.push((Name::Noise, 0));
    }
    held
}
