//! The core's entry points for fitting, and the steps of a fit by name.
//!
//! [`path`] selects covariates. [`finish_step`], [`finish`] and [`fit_all`] each choose a starting model, and then run
//! the same steps in [`complete`]:
//!
//! | step | where |
//! | --- | --- |
//! | Discount gross outliers, and note copied rows | `records` |
//! | Adjust the linear mean for confounders | [`Confounding`] |
//! | Fit the plain model, and the model that predicts | `models`, with `stationary` and `prediction` |
//! | Condition again if there are clusters, groups or strata | `groups` |
//! | Match the intervals to the left-out errors | `intervals` |
//!
//! The *plain* model is one stationary process in the chosen columns, and is what a fit reports. The model that
//! predicts is usually a *stack*: a weighted average of the plain model and richer ones.

mod groups;
mod intervals;
mod models;
mod prediction;
mod records;
mod stationary;

pub use prediction::Planned;

use crate::data::Sample;
use crate::model::{Model, Parameters, Problem, Settings, Term};
use crate::optimize::Bridge;
use crate::refine::{Confounding, FEW_COLUMNS, PlainReport, Refined, Verdict, open_columns};
use crate::response::{Calibration, Outlier};
use crate::select::{self, Path, Preset, Procedure, Selection};
use crate::support::runtime::Result;
use groups::{condition_on_all_records, has_cluster_effects, marginalize_clusters};
use intervals::calibrate_intervals;
use models::{FitStart, FittedModels, fit_models};
use records::ScreenedRecords;

/// A finished fit.
#[derive(Debug, Clone)]
pub struct Fit {
    /// The plain model of the chosen columns.
    pub report: PlainReport,
    /// How the plain model predicts; empty if a stack predicts instead.
    pub planned: Planned,
    /// The stack, if there is one, and the left-out errors of the model that predicts.
    pub refined: Refined,
    pub calibration: Calibration,
    /// Each observation's noise as a multiple of the nugget; empty if all are one.
    pub noise: Vec<f64>,
    /// For each chosen column, the value that stands in for its missing values; NaN if there is no such value.
    pub fills: Vec<f64>,
    pub outliers: Vec<Outlier>,
    /// The result of the search for confounders, for each adjusted column of the linear mean.
    pub verdicts: Vec<Verdict>,
    /// Each copied observation, with the observation that it repeats.
    pub copies: Vec<(u32, u32)>,
}

/// Selects covariates along a path of penalties: the caller's `lambdas`, or else the path's own. The `held_out`
/// observations score each step.
pub fn path(problem: &Problem, preset: Preset, held_out: &[u32], lambdas: Option<&[f64]>) -> Result<Path> {
    let settings = &Settings { frees_exact_nugget: problem.settings.is_exact, ..problem.settings.clone() };
    select::within_strata(&Problem { settings, ..*problem }, |problem| {
        select::path(problem, preset.procedure(), held_out, lambdas)
    })
}

/// Finishes one `step` of a path that was just walked, starting from the search's own model.
pub fn finish_step(problem: &Problem, preset: Preset, path: &Path, step: usize) -> Result<Fit> {
    let selection = selection_at_step(problem, path, step);
    // The plain model has no warps, and none of its terms may leave.
    let plain_term = |term: &Term| Term { kept: true, warp: None, ..term.clone() };
    let model =
        Model { terms: selection.model.terms.iter().map(plain_term).collect(), ..selection.model.clone() };
    complete(problem, preset.procedure(), FitStart { model, selection: Some(selection), penalty: None })
}

/// Finishes a model of a saved path, of which only the `chosen` parameters are known.
pub fn finish(problem: &Problem, preset: Preset, chosen: &Parameters) -> Result<Fit> {
    let model = problem.model_of(chosen);
    complete(problem, preset.procedure(), FitStart { model, selection: None, penalty: None })
}

/// Fits all the columns, without a search. A column can leave only if there is a penalty `lambda`.
pub fn fit_all(problem: &Problem, preset: Preset, lambda: Option<f64>) -> Result<Fit> {
    let procedure = preset.procedure();
    let columns_may_leave = lambda.is_some();
    let model =
        problem.model_of_all(procedure.starting_relevance(problem.covariates.width()), columns_may_leave);
    let penalty = Bridge::new(lambda.unwrap_or(0.0), problem.settings.gamma);
    complete(problem, procedure, FitStart { model, selection: None, penalty: Some(penalty) })
}

/// Runs the steps in this file's header.
fn complete(problem: &Problem, procedure: &dyn Procedure, start: FitStart) -> Result<Fit> {
    if has_cluster_effects(problem.sample) && problem.covariates.width() == 0 {
        return complete_without_cluster_effects(problem, procedure, start);
    }
    problem.runtime.report("Fitting", start.model.terms.len());
    let records = ScreenedRecords::new(problem, &start.model)?;
    let confounding = Confounding::new(problem)?;
    let FittedModels { mut report, planned, mut refined } =
        fit_models(problem, procedure, &records, &confounding, start)?;
    if has_cluster_effects(problem.sample) {
        marginalize_clusters(problem, &records.sample, &report.model, &mut refined)?;
    } else {
        condition_on_all_records(problem, &records.sample, &report.model, &mut refined)?;
    }
    if problem.covariates.width() <= FEW_COLUMNS {
        // `leading` lists the unchosen columns that came nearest to being chosen. Among few candidates it lists all
        // that could have been chosen.
        refined.leading = open_columns(problem, &records.sample, &report.model.columns())?;
    }
    update_report_from_stack(&mut report, &refined);
    let calibration = calibrate_intervals(problem, &records, &refined);

    Ok(Fit {
        fills: report.model.terms.iter().map(|term| problem.covariates.fill(term.column)).collect(),
        report,
        planned,
        refined,
        calibration,
        noise: records.noise(),
        outliers: records.outliers,
        verdicts: confounding.verdicts,
        copies: records.copies,
    })
}

/// Fits a model that has clusters but no candidate columns. Clusters have random effects only so that columns can be
/// selected and kernels learnt beside them. Without candidates there is no kernel, so the effects are dropped at once.
fn complete_without_cluster_effects(
    problem: &Problem,
    procedure: &dyn Procedure,
    start: FitStart,
) -> Result<Fit> {
    let sample = &Sample { groupings: Vec::new(), ..problem.sample.clone() };
    let model = Model { groups: Vec::new(), ..start.model };
    complete(
        &Problem { sample, ..*problem },
        procedure,
        FitStart { model, selection: None, penalty: start.penalty },
    )
}

/// Returns the model at a `step` of the `path`, with its terms in the order of their columns. If the path has an
/// unpenalised model of the same columns, that one is taken, since a penalty biases the relevances.
fn selection_at_step(problem: &Problem, path: &Path, step: usize) -> Selection {
    let penalized = &path.steps[step].model;
    let mut model = match &path.unpenalized {
        Some(unpenalized) if unpenalized.model.columns() == penalized.columns() => unpenalized.model.clone(),
        _ => penalized.clone(),
    };
    model.terms.sort_by_key(|term| term.column);
    // The search may have had further coefficients, for strata.
    model.beta.truncate(problem.sample.data.dim() - 1);
    let selection_bias = path.unpenalized.as_ref().map_or(0.0, |unpenalized| unpenalized.selection_bias);
    Selection { model, selection_bias }
}

/// Makes the `report` agree with the stack, in its convergence and its coefficients.
fn update_report_from_stack(report: &mut PlainReport, refined: &Refined) {
    report.converged &= !refined.is_unfinished;
    let Some(estimates) = &refined.estimates else { return };
    report.beta.clone_from(&estimates.beta);
    // The covariances of a generalised linear model allow for the error of any baseline. They stand unless the stack
    // has a sandwich estimate of its own, or a process in further columns.
    let has_sandwich = refined.stack.as_ref().is_some_and(|stack| stack.sandwich.is_some());
    if !report.is_glm || has_sandwich || refined.has_process_beyond(report.model.terms.len()) {
        report.beta_covariances.clone_from(&estimates.beta_covariances);
    }
}
