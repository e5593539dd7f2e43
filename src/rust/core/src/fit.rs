//! The steps of a fit.

use crate::likelihood::Evaluation;
use crate::model::{Conditioning, Model, Parameters, Problem};
use crate::optimize::{Bridge, OrderedRows};
use crate::predict::Plan;
use crate::response::pull_in;
use crate::select::{self, Path, Preset, Refitted};
use crate::support::runtime::Result;

#[derive(Debug, Clone)]
pub struct Fit {
    pub model: Model,
    /// The likelihood of all rows at `model`.
    pub evaluation: Evaluation,
    pub converged: bool,
    /// The number of neighbours behind the likelihood.
    pub m: usize,
    /// Observations that were pulled in, with the response used for each.
    pub outliers: Vec<(u32, f64)>,
    pub plan: Plan,
}

/// Walks the path of penalties.
pub fn path(problem: &Problem, preset: Preset, held_out: &[u32], lambdas: Option<&[f64]>) -> Result<Path> {
    select::path(problem, preset.procedure(), held_out, lambdas)
}

/// Finishes a model of a path.
pub fn finish(problem: &Problem, preset: Preset, chosen: &Parameters) -> Result<Fit> {
    complete(problem, preset, problem.model_of(chosen), None)
}

/// Fits all the columns. Without a penalty none of them leaves.
pub fn fit_all(problem: &Problem, preset: Preset, lambda: Option<f64>) -> Result<Fit> {
    let relevance = preset.procedure().starting_relevance(problem.covariates.width());
    let penalty = Bridge::new(lambda.unwrap_or(0.0), problem.settings.gamma);
    complete(problem, preset, problem.model_of_all(relevance, lambda.is_some()), Some(&penalty))
}

fn complete(problem: &Problem, preset: Preset, start: Model, penalty: Option<&Bridge>) -> Result<Fit> {
    let (procedure, n) = (preset.procedure(), problem.sample.len());
    problem.runtime.report("Fitting", start.terms.len());
    let mut objective = problem.objective(problem.sample, &start);
    let (sample, outliers) = pull_in(&objective, &start)?;
    objective.sample = &sample;
    let m = if start.terms.is_empty() {
        0
    } else {
        problem.settings.m.unwrap_or(procedure.neighbors(n)).min(n - 1)
    };
    let mut rows = OrderedRows::new(&objective, &start, m, problem.random())?;
    let Refitted { mut model, converged, frees_variance } = if start.terms.is_empty() {
        Refitted { model: start, converged: true, frees_variance: true }
    } else {
        procedure.refit(&objective, &mut rows, start, penalty)?
    };
    let blocks = Conditioning::Neighbors(rows.index.all_blocks(problem.runtime, m)?);
    drop(rows.index);
    if model.terms.iter().any(|term| term.squared_relevance == 0.0) {
        model = problem.pruned(model);
        objective = problem.objective(&sample, &model);
    }
    let is_free = frees_variance || model.terms.is_empty();
    let variance = if is_free { objective.variance(&model) } else { Some(model.variance) };
    let evaluation = objective.derivatives(&model, &blocks, variance)?;
    drop(blocks);
    (model.variance, model.beta) = (evaluation.variance, evaluation.beta.clone());
    problem.runtime.report("Checking predictions", model.terms.len());
    let plan = Plan::new(&objective, &model, &mut rows.random)?;
    let outliers = outliers.into_iter().map(|at| (at, sample.data.row(at as usize)[0])).collect();
    Ok(Fit { model, evaluation, converged, m, outliers, plan })
}
