//! The plain stationary model as a fit of the one model: the first of the stack, and what a fit reports where
//! the response is not Gaussian or rows come in groups.

use super::designs::Kind;
use super::trial::{FitContext, Trial, WarmStart};
use crate::data::{Estimate, Family, Grouping, Sample, noise_at};
use crate::likelihood::DenseBlocks;
use crate::model::budget::{BLOCK_ROWS, CHECKED_ROWS};
use crate::model::{Conditioning, Model, NEGLIGIBLE_SHARE, Problem, Term};
use crate::refine::learning::ascent::Steps;
use crate::refine::learning::learn::Learner;
use crate::refine::terms::features::Reading;
use crate::refine::terms::parameters::Name;
use crate::response::{Glm, Likelihood};
use crate::support::dense::Matrix;
use crate::support::points::all_rows;
use crate::support::runtime::Result;
use crate::support::stats::mean_square;

/// The steps of a round of the climb from the search's model.
const STEPS: usize = 40;

/// The most sweeps of the pseudo-data where this is the only fit, and where richer ones follow.
const FINAL_SWEEPS: usize = 40;
const FIRST_SWEEPS: usize = 5;

/// The plain model of the chosen columns, as GpGp's fields give it.
#[derive(Debug, Clone)]
pub struct Report {
    pub model: Model,
    /// For each latent function.
    pub beta: Vec<Vec<f64>>,
    pub beta_covariances: Vec<Vec<f64>>,
    /// In the variance, each squared relevance and the nugget.
    pub information: Matrix,
    /// Of all the rows, estimated from this share of them.
    pub loglik: f64,
    pub share: f64,
    pub converged: bool,
    /// Whether it is a generalised linear model, whose `beta_covariances` allow for the error of any baseline.
    pub is_glm: bool,
    /// The number of neighbours, if the likelihood has any.
    pub m: usize,
}

/// A Gaussian `model` without random effects is taken as it is, and needs no report. Its posterior may be a
/// rough one, unless it `will_predict`.
pub(crate) fn fit(context: FitContext, model: &Model, will_predict: bool) -> Result<(Trial, Option<Report>)> {
    let FitContext { problem, pool, layout, table } = context;
    let (settings, rows) = (problem.settings, pool.rows());
    let mut on_table = layout.model(problem, model);
    if settings.reselects && !pool.sample.is_gaussian() {
        // A covariate may have passed its test at no relevance, from which steps in the logarithm would never return.
        on_table
            .terms
            .iter_mut()
            .filter(|term| term.squared_relevance < NEGLIGIBLE_SHARE)
            .for_each(|term| term.squared_relevance = 0.1);
    }
    let design = Kind::Plain.design(settings, pool.sample.is_gaussian(), table.dim(), table.dim());
    let is_line = model.terms.is_empty() && !pool.sample.has_effects();
    let (mut start, line) = first_start(context, is_line)?;
    let (mut state, mut features) = context.state(&design, &on_table, &start);
    if model.terms.is_empty() {
        state.process.parameters[Name::Noise].retain(|_| pool.sample.is_gaussian());
    }
    let is_given =
        pool.sample.is_gaussian() && !pool.sample.has_effects() && table.dim() == model.terms.len();
    let held = held(problem, &state.process.reading, &on_table);
    let mut has_converged = true;
    if !is_given && !is_line {
        // The search's process is a good start once the pseudo-data have followed it.
        let first = Trial::rough(context, (state, features), &rows, 3)?;
        start = first.start();
        (state, features) = first.into_model();
        if state.is_gaussian() && !model.fields.is_empty() {
            // The search lets a rough field take all the noise, and steps in its logarithm would be slow to return.
            let errors: Vec<f64> = state.cavities[0].iter().map(|error| error.value).collect();
            let noise = &mut state.process.parameters[Name::Noise][0];
            *noise = noise.max((0.1 * mean_square(&errors)).ln());
        }
        let is_free = held.len() < state.process.parameters.values().count();
        let steps = Steps { of_round: if is_free { STEPS } else { 0 }, most: settings.max_iter };
        // A forecast rests on a field's longest ranges, which larger blocks show better.
        let block_rows = if model.fields.is_empty() { BLOCK_ROWS } else { 2 * BLOCK_ROWS };
        has_converged = Learner { held: &held, block_rows, ..context.learner(&features, &rows, &start) }
            .learn(&mut state, steps)?;
    }
    let is_final = settings.refinements.forbids_all();
    if is_given && rows.len() > CHECKED_ROWS && !is_final && !will_predict {
        // This may well be the only fit, and then needs no posterior on all the rows.
        return Ok((Trial::rough(context, (state, features), &rows[..CHECKED_ROWS], 1)?, None));
    }
    let sweeps = match (is_line, is_final) {
        (true, _) => 0,
        (false, true) => FINAL_SWEEPS,
        (false, false) => FIRST_SWEEPS,
    };
    let trial = Trial::finished(context, (state, features), &held, sweeps, has_converged)?;
    if is_given {
        return Ok((trial, None));
    }
    let (process, posterior) = (&trial.state.process, &trial.posterior);
    let mut fitted = Model { kernel: process.kernel, ..model.clone() };
    let scales =
        process.parameters[Name::Scales].iter().map(|log| log.exp() * process.kernel.half_distance());
    let units = process
        .reading
        .numbers
        .iter()
        .map(|number| (number.column, number.warp.spread * number.warp.norms[0]));
    for ((column, unit), scale) in
        units.chain(process.reading.factors.iter().map(|factor| (factor.column, 1.0))).zip(scales)
    {
        if let Some(term) = fitted.terms.get_mut(column).filter(|term| !term.fixed) {
            *term = Term { warp: None, ..term.clone() }.with_relevance(scale / unit);
        }
    }
    let noise = if pool.sample.is_gaussian() { process.parameters.positive(Name::Noise) } else { 1.0 };
    fitted.variance = if model.terms.is_empty() {
        noise / model.nugget
    } else {
        process.parameters.positive(Name::JointVariance)
    };
    fitted.nugget = noise / fitted.variance;
    fitted.groups = Grouping::covariances(&pool.sample.groupings, &process.parameters[Name::GroupFactors])
        .iter()
        .map(|entry| entry / fitted.variance)
        .collect();
    fitted.fields = process.field_shares(&pool.sample.fields, fitted.variance);
    let anchored = &posterior.anchored;
    let mut plain = Report {
        is_glm: is_line,
        m: 0,
        beta: trial.start().beta,
        beta_covariances: posterior.given.iter().map(|given| anchored.beta_covariance(given)).collect(),
        information: information(context, &trial, &fitted)?,
        loglik: evidence(context, &trial)?,
        share: pool.len() as f64 / pool.records.observations.len() as f64,
        converged: trial.has_converged && (posterior.has_settled || is_line || !is_final),
        model: Model { nugget: if pool.sample.is_gaussian() { fitted.nugget } else { 0.0 }, ..fitted },
    };
    if let Some(line) = line {
        (plain.loglik, plain.beta_covariances) = (line.loglik, line.covariances);
    }
    plain.loglik /= plain.share;
    Ok((trial, Some(plain)))
}

/// What a generalised linear model reports.
struct Line {
    loglik: f64,
    covariances: Vec<Vec<f64>>,
}

/// From the linear mean alone. Unless that `is_all`, its cavities leave room for a process.
fn first_start(
    FitContext { problem, pool, .. }: FitContext,
    is_all: bool,
) -> Result<(WarmStart, Option<Line>)> {
    let (outcomes, design) = (&pool.sample.outcomes, pool.sample.design());
    let mut likelihood = Likelihood::of(outcomes);
    if pool.sample.is_gaussian() {
        let cavities = vec![vec![Estimate { value: 0.0, variance: 1.0 }; pool.len()]];
        return Ok((WarmStart { likelihood, cavities, beta: vec![vec![0.0; design.dim()]] }, None));
    }
    if outcomes.family == Family::Poisson && problem.settings.fixes_variance() {
        likelihood = likelihood.without_dispersion();
    }
    let needs_all = is_all || likelihood.hazard.is_some();
    let some = all_rows(if needs_all { pool.len() } else { pool.len().min(CHECKED_ROWS) });
    let glm = Glm::fit(problem.runtime, &outcomes.subset(&some), &design.select(&some), likelihood.clone())?;
    let likelihood = if is_all || glm.likelihood.parameters.len() == likelihood.parameters.len() {
        glm.likelihood.clone()
    } else {
        likelihood
    };
    let start = WarmStart {
        likelihood,
        cavities: glm.beliefs(&design, f64::from(!is_all)),
        beta: glm.coefficients.clone(),
    };
    let covariances = is_all.then(|| glm.covariances(problem.runtime, outcomes, &design)).transpose()?;
    Ok((start, covariances.map(|covariances| Line { loglik: glm.loglik, covariances })))
}

/// The parameters that the settings fix.
fn held(problem: &Problem, reading: &Reading, model: &Model) -> Vec<(Name, usize)> {
    let columns =
        reading.numbers.iter().map(|own| own.column).chain(reading.factors.iter().map(|own| own.column));
    let scales = columns
        .enumerate()
        .filter(|&(_, column)| model.terms[column].fixed)
        .map(|(at, _)| (Name::Scales, at));
    let variance =
        (problem.settings.fixes_variance() && !model.terms.is_empty()).then_some((Name::JointVariance, 0));
    scales
        .chain(variance)
        .chain((problem.settings.fixes_nugget() && problem.sample.is_gaussian()).then_some((Name::Noise, 0)))
        .collect()
}

/// That of the pseudo-data, within the posterior's blocks.
fn information(FitContext { problem, pool, .. }: FitContext, trial: &Trial, model: &Model) -> Result<Matrix> {
    let size = model.terms.len() + 2;
    let cells = &trial.posterior.anchored.cells.members;
    let every = (pool.len() * trial.posterior.data.len()).div_ceil(CHECKED_ROWS / 4);
    let some = Conditioning::Dense(DenseBlocks::new(cells.iter().step_by(every).cloned()));
    let mut sums = vec![0.0; size * size];
    for (data, beta) in
        trial.posterior.data.iter().zip(trial.start().beta).filter(|_| !model.terms.is_empty())
    {
        let mut sample = Sample {
            noise: data.iter().map(|datum| datum.variance / (model.variance * model.nugget)).collect(),
            ..pool.sample.clone()
        };
        data.iter().enumerate().for_each(|(row, datum)| sample.data.row_mut(row)[0] = datum.value);
        let found = problem
            .objective(&sample, model)
            .derivatives(&Model { beta, ..model.clone() }, &some, Some(model.variance))?
            .information;
        // The pseudo-data's noise is known, so the nugget falls as the variance rises.
        let by_variance = if pool.sample.is_gaussian() { 0.0 } else { -model.nugget / model.variance };
        let chain = |j: usize, of: &dyn Fn(usize) -> f64| {
            of(j) + if j == 0 { by_variance * of(size - 1) } else { 0.0 }
        };
        (0..size * size)
            .for_each(|at| sums[at] += chain(at / size, &|a| chain(at % size, &|b| found[(a, b)])));
    }
    let share = some.targets().len() as f64 / pool.len() as f64;
    Ok(Matrix::from_fn(size, |j, k| sums[j * size + k] / share))
}

/// The log-likelihood of the data, with each pseudo-datum's density exchanged for that of its responses.
fn evidence(FitContext { problem, pool, .. }: FitContext, trial: &Trial) -> Result<f64> {
    let (state, posterior) = (&trial.state, &trial.posterior);
    let latent = |row: usize| {
        state.process.noise().at(&trial.features, row as u32) * noise_at(&pool.sample.noise, row)
    };
    let (beliefs, noise) =
        ((&posterior.data, &state.cavities), (0..pool.len()).map(latent).collect::<Vec<f64>>());
    Ok(posterior.given.iter().map(|given| given.loglik).sum::<f64>()
        + state.likelihood.beyond_data(problem.runtime, &pool.sample.outcomes, beliefs, &noise)?)
}
