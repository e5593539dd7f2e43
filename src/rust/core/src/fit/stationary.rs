//! The plain stationary model of the chosen columns, from all the rows.

use crate::data::{Estimate, Sample, noise_at, pick};
use crate::model::{Conditioning, Model, Problem};
use crate::optimize::{Bridge, OrderedRows};
use crate::predict::{Checks, Plan, checked_rows};
use crate::refine::{Latent, Records, Refined};
use crate::response::working_sample;
use crate::select::{Procedure, Refitted};
use crate::support::dense::Matrix;
use crate::support::random::{draw, shuffled};
use crate::support::runtime::Result;
use crate::support::stats::dot;

/// Beyond this many points the log-likelihood is estimated from so many summands.
const MOST_SUMMANDS: usize = 100_000;

/// A family's fit of all columns starts from a fit of so many rows' working response.
const STARTING_ROWS: usize = 2500;

#[derive(Debug, Clone)]
pub struct Function {
    pub model: Model,
    pub beta_covariance: Vec<f64>,
    /// In the variance, each squared relevance and the nugget.
    pub information: Matrix,
}

#[derive(Debug, Clone, Default)]
pub struct Stationary {
    pub functions: Vec<Function>,
    pub loglik: f64,
    /// The share of the rows behind `loglik`.
    pub loglik_share: f64,
    pub converged: bool,
    /// The numbers of neighbours for the likelihood and for prediction.
    pub m: usize,
    pub m_pred: usize,
    /// For each observation, K⁻¹(y - Xβ) on the correlation scale, where the mean is to come from all rows.
    pub global: Vec<f64>,
    pub(super) checks: Checks,
}

/// The Gaussian model. For another family only a start, since its fit is that of a composite model.
pub(super) fn fit(
    problem: &Problem,
    procedure: &dyn Procedure,
    records: &Records,
    start: Model,
    penalty: Option<&Bridge>,
) -> Result<(Model, Option<Stationary>)> {
    let originals = records.originals();
    if !records.sample.is_gaussian() {
        if penalty.is_none() || problem.settings.start.is_some() {
            return Ok((start, None));
        }
        let rows = pick(&originals, &draw(originals.len(), STARTING_ROWS, &mut problem.random()));
        let working = working_sample(&records.sample.subset(&rows), 0).0;
        return Ok((refit(problem, procedure, &working, start, penalty)?.0.model, None));
    }
    let merged = match &records.replicates {
        Some(replicates) => Some(replicates.merge(&records.sample)),
        None => (!records.copies.is_empty()).then(|| records.sample.subset(&originals)),
    };
    let sample = merged.as_ref().unwrap_or(&records.sample);
    let (Refitted { mut model, converged, frees_variance }, mut rows) =
        refit(problem, procedure, sample, start, penalty)?;
    // A linear mean beyond an intercept needs all the rows for its standard errors.
    let may_estimate = problem.settings.calibrates && sample.data.dim() <= 2;
    let positions =
        draw(sample.len(), if may_estimate { MOST_SUMMANDS } else { usize::MAX }, &mut problem.random());
    let blocks = Conditioning::Neighbors(rows.index.blocks(problem.runtime, &positions, rows.m)?);
    let objective = problem.objective(sample, &model);
    let variance = if frees_variance || model.terms.is_empty() {
        objective.variance(&model)
    } else {
        Some(model.variance)
    };
    let evaluation = objective.derivatives(&model, &blocks, variance)?;
    drop(blocks);
    (model.variance, model.beta) = (evaluation.variance, evaluation.beta.clone());
    // Rows are drawn and not points, since one point may hold a large share of the rows.
    let drawn = draw(originals.len(), checked_rows(0), &mut rows.random);
    let drawn = pick(&drawn, &shuffled(drawn.len(), &mut rows.random));
    let candidates = records
        .replicates
        .as_ref()
        .map_or(drawn.clone(), |replicates| pick(&replicates.point_of, &pick(&originals, &drawn)));
    let plan = Plan::new(&objective, &model, &rows, &candidates, &mut rows.random.clone())?;
    let share = positions.len() as f64 / sample.len() as f64;
    let information =
        Matrix::from_fn(evaluation.information.size(), |j, k| evaluation.information[(j, k)] / share);
    let function = Function {
        model: model.clone(),
        beta_covariance: evaluation.beta_information.inverse(),
        information,
    };
    let first_rows = records.replicates.as_ref().map_or(&originals, |replicates| &replicates.first_rows);
    let mut global = vec![0.0; if plan.weights.is_some() { records.sample.len() } else { 0 }];
    plan.weights.iter().flatten().zip(first_rows).for_each(|(&weight, &row)| global[row as usize] = weight);
    let mut checked: Vec<(u32, u32)> =
        pick(&originals, &drawn).into_iter().zip(candidates).take(plan.count).collect();
    checked.sort_unstable();
    let checks = row_checks(records, &checked, sample, &model, &plan);
    let (loglik, m, m_pred) = (evaluation.loglik / share, rows.m, plan.m);
    Ok((
        model,
        Some(Stationary {
            functions: vec![function],
            loglik,
            loglik_share: share,
            converged,
            m,
            m_pred,
            global,
            checks,
        }),
    ))
}

fn refit(
    problem: &Problem,
    procedure: &dyn Procedure,
    sample: &Sample,
    start: Model,
    penalty: Option<&Bridge>,
) -> Result<(Refitted, OrderedRows)> {
    let (objective, n) = (problem.objective(sample, &start), sample.len());
    let m = if start.terms.is_empty() {
        0
    } else {
        problem.settings.m.unwrap_or(procedure.neighbors(n)).min(n - 1)
    };
    let mut rows = OrderedRows::new(&objective, &start, m, problem.random())?;
    if start.terms.is_empty() {
        return Ok((Refitted { model: start, converged: true, frees_variance: true }, rows));
    }
    let refitted = procedure.refit(&objective, &mut rows, start, penalty)?;
    Ok((Refitted { model: problem.pruned(refitted.model), ..refitted }, rows))
}

/// From the plan's errors at the points of `merged` to those of the `checked` rows, each with its point.
fn row_checks(
    records: &Records,
    checked: &[(u32, u32)],
    merged: &Sample,
    model: &Model,
    plan: &Plan,
) -> Checks {
    let noise = model.variance * model.nugget;
    let residual = |sample: &Sample, row: u32| {
        let values = sample.data.row(row as usize);
        Estimate {
            value: values[0] - dot(&values[1..], &model.beta),
            variance: noise * noise_at(&sample.noise, row as usize),
        }
    };
    let mut checks = Checks::default();
    for &(row, point) in checked {
        let at = plan.checked.partition_point(|&other| other < point);
        let (own, mean) = (residual(&records.sample, row), residual(merged, plan.checked[at]));
        let mut belief = Estimate {
            value: mean.value - plan.errors[at],
            variance: (plan.variances[at] * model.variance - mean.variance).max(0.0),
        };
        if merged.groups.is_none() {
            belief = belief.with_replicates(mean, own);
        }
        let error = own.value - belief.value;
        checks.observations.push(row);
        checks.errors.push(error);
        checks.noise.push(own.variance);
        checks
            .predictions
            .push(Estimate { value: records.sample.data.row(row as usize)[0] - error, ..belief });
    }
    checks
}

impl Stationary {
    /// `start` has the terms on the covariates' own columns.
    pub(super) fn of_latent(start: &Model, refined: &Refined) -> Self {
        let Latent { models, loglik, converged, share } =
            refined.latent.as_ref().expect("a family has a latent fit");
        let function = |(fitted, beta_covariance, information): &(Model, Vec<f64>, Matrix)| {
            let mut model = Model { terms: start.terms.clone(), nugget: 0.0, ..fitted.clone() };
            model
                .terms
                .iter_mut()
                .zip(&fitted.terms)
                .for_each(|(term, fitted)| term.squared_relevance = fitted.squared_relevance);
            // From the relevances, which come first there, to their squares.
            let place = |j: usize| {
                if j == 0 {
                    (fitted.terms.len(), 1.0)
                } else {
                    (j - 1, 0.5 / fitted.terms[j - 1].squared_relevance.sqrt())
                }
            };
            let size = model.terms.len() + 2;
            let entry = |j: usize, k: usize| {
                if j.max(k) == size - 1 || information.size() == 0 {
                    f64::from(j == k)
                } else {
                    information[(place(j).0, place(k).0)] * place(j).1 * place(k).1 / share
                }
            };
            Function {
                information: Matrix::from_fn(size, entry),
                model,
                beta_covariance: beta_covariance.clone(),
            }
        };
        Self {
            functions: models.iter().map(function).collect(),
            loglik: loglik / share,
            loglik_share: *share,
            converged: *converged,
            ..Self::default()
        }
    }
}
