//! The main step of a fit: it estimates the plain model, and decides which model predicts.
//!
//! The *plain* model is one stationary process in the chosen columns. The layer `refine` fits richer models, and
//! averages them with the plain one in a *stack*.
//!
//! - A response that is not Gaussian, or that has random effects or *fields* (`gp()` terms), always gets a stack, and
//!   `refine` fits its plain model too.
//! - Any other response gets its plain model from `stationary`, at first only roughly if a stack may follow. If no
//!   stack turns out to be needed or better, the plain model is fitted thoroughly and predicts.

use std::borrow::Cow;

use super::prediction::{Planned, plan_predictions};
use super::records::{Merged, ScreenedRecords};
use super::stationary::Stationary;
use crate::model::budget::POOLED_ROWS;
use crate::model::{Model, NEGLIGIBLE_SHARE, Problem};
use crate::optimize::Bridge;
use crate::refine::{Checks, Confounding, PlainReport, Refined};
use crate::select::{self, Procedure, Selection, Thoroughness};
use crate::support::random::draw;
use crate::support::runtime::Result;

/// A data set with at least twice this many rows is first tried on a random sample of this size.
const SAMPLE_OF_MANY_ROWS: usize = 2 * POOLED_ROWS;

/// That trial is made only if the search found at least this share of the response's variance to be noise.
const SOME_NOISE: f64 = 0.01;

/// The sample's likelihood stands for that of all the rows if noise makes up at least this share of its errors'
/// variance, since the nearer neighbours among all the rows would not remove noise.
const NEARLY_ALL_NOISE: f64 = 0.9;

/// Where a fit starts.
pub(super) struct FitStart {
    /// The plain model at its starting values.
    pub model: Model,
    /// The search's own model, from which the richer models start; `None` unless a path was just walked.
    pub selection: Option<Selection>,
    /// The penalty, which may be zero, of a fit of all the columns; `None` for a model of a path.
    pub penalty: Option<Bridge>,
}

/// The plain model and the model that predicts.
pub(super) struct FittedModels {
    pub report: PlainReport,
    /// How the plain model predicts; empty if there is a stack.
    pub planned: Planned,
    pub refined: Refined,
}

impl FittedModels {
    fn with_stack(report: PlainReport, refined: Refined) -> Self {
        Self { report, planned: Planned::default(), refined }
    }
}

/// Fits both models, by the route that suits the response.
pub(super) fn fit_models(
    problem: &Problem,
    procedure: &dyn Procedure,
    records: &ScreenedRecords,
    confounding: &Confounding,
    start: FitStart,
) -> Result<FittedModels> {
    if problem.sample.is_gaussian() && !problem.sample.has_effects() {
        fit_gaussian(problem, procedure, records, confounding, start)
    } else {
        fit_by_stack(problem, records, confounding, start)
    }
}

/// Improves the starting values, and leaves both models to the layer `refine`.
fn fit_by_stack(
    problem: &Problem,
    records: &ScreenedRecords,
    confounding: &Confounding,
    FitStart { mut model, selection, penalty }: FitStart,
) -> Result<FittedModels> {
    if let Some(penalty) = &penalty {
        model = select::tuned_start(problem, &model, penalty)?;
    }
    if !model.fields.is_empty() {
        // No term may leave while the fields settle.
        model.terms.iter_mut().for_each(|term| term.kept = true);
        model = select::with_settled_fields(problem, &model)?;
    }
    let needs_stack = true;
    let (refined, report) =
        confounding.refine(problem, &records.sample, &model, selection.as_ref(), needs_stack)?;
    Ok(FittedModels::with_stack(report.expect("only a Gaussian model is taken as given"), refined))
}

/// Fits a Gaussian response that has no random effects or fields.
fn fit_gaussian(
    problem: &Problem,
    procedure: &dyn Procedure,
    records: &ScreenedRecords,
    confounding: &Confounding,
    FitStart { model: mut start, selection, penalty }: FitStart,
) -> Result<FittedModels> {
    let settings = problem.settings;
    if settings.is_exact && !start.terms.is_empty() {
        start.nugget = settings.held_nugget();
    }
    let merged = records.merged(problem, &start);
    let may_refine = !settings.refinements.forbids_all();
    let try_stack = |plain: &Model, needs_stack: bool| -> Result<Refined> {
        let (refined, _) =
            confounding.refine(problem, &records.sample, plain, selection.as_ref(), needs_stack)?;
        Ok(refined)
    };

    // Very many noisy rows go straight to a stack.
    if may_refine && penalty.is_none() && settings.m.is_none() {
        if let Some(report) = report_of_many_noisy_rows(problem, procedure, &merged, &start)? {
            let needs_stack = true;
            let refined = try_stack(&report.model, needs_stack)?;
            return Ok(FittedModels::with_stack(report, refined));
        }
    }

    // The plain model is fitted, and a stack gets its chance.
    let mut plain = Stationary::new(problem, procedure, &merged, start)?;
    let thoroughness = if may_refine { Thoroughness::Rough } else { Thoroughness::Thorough };
    plain.refit(procedure, penalty.as_ref(), thoroughness)?;
    let unexplained = plain.unexplained_share()?;
    let needs_stack =
        is_stack_required(problem, records, confounding) || plain.is_too_noisy_for_neighbors(unexplained);
    let mut refined = if needs_stack || is_stack_worth_trying(problem, plain.model(), unexplained) {
        try_stack(plain.model(), needs_stack)?
    } else {
        Refined::default()
    };
    if refined.stack.is_some() {
        return Ok(FittedModels::with_stack(plain.report()?, refined));
    }

    // The plain model predicts.
    if thoroughness == Thoroughness::Rough {
        plain.refit(procedure, penalty.as_ref(), Thoroughness::Thorough)?;
    }
    let report = plain.report()?;
    problem.runtime.report("Checking predictions", report.model.terms.len());
    let (planned, checks) = plan_predictions(&mut plain, records)?;
    refined.checks = Checks { optimism: checks.optimism.max(refined.checks.optimism), ..checks };
    Ok(FittedModels { report, planned, refined })
}

/// Whether the fit needs something that only a stack can hold. A plain model is saved in the fields of the package
/// GpGp, which cannot record, for example, that a copied row counts towards the mean although it is no new evidence.
fn is_stack_required(problem: &Problem, records: &ScreenedRecords, confounding: &Confounding) -> bool {
    !records.copies.is_empty()
        || confounding.needs_stack()
        || problem.settings.budget.blocking.is_some()
        || problem.settings.trees == Some(true)
}

/// Whether richer models should be tried: a chosen column has missing values, the settings force a refinement, or the
/// `plain` model leaves enough of the variance `unexplained`. More rows make the trial dearer, and raise that bar.
fn is_stack_worth_trying(problem: &Problem, plain: &Model, unexplained: f64) -> bool {
    let refinements = problem.settings.refinements;
    let has_gaps = plain.terms.iter().any(|term| !problem.covariates.fill(term.column).is_nan());
    let least_unexplained = NEGLIGIBLE_SHARE * problem.sample.len().min(POOLED_ROWS) as f64 / 1000.0;
    has_gaps || refinements.forces_any() || (!refinements.forbids_all() && unexplained > least_unexplained)
}

/// Fits the plain model to a random sample of very many rows, and returns its report if the rows prove too noisy for
/// nearest neighbours. A stack will then predict, and ordering all the rows would take longer than the rest of the fit.
fn report_of_many_noisy_rows(
    problem: &Problem,
    procedure: &dyn Procedure,
    merged: &Merged,
    start: &Model,
) -> Result<Option<PlainReport>> {
    let all = &merged.sample;
    let are_plain_rows = merged.replicates.is_none()
        && all.scatter.is_none()
        && all.groups.is_none()
        && !merged.needs_all_rows_for_mean();
    if all.len() < 2 * SAMPLE_OF_MANY_ROWS || !are_plain_rows || start.variance * start.nugget < SOME_NOISE {
        return Ok(None);
    }
    let sample = all.subset(&draw(all.len(), SAMPLE_OF_MANY_ROWS, &mut problem.random()));
    let sample = Merged { sample: Cow::Owned(sample), replicates: None };
    let mut plain = Stationary::new(problem, procedure, &sample, start.clone())?;
    plain.refit(procedure, None, Thoroughness::Rough)?;
    let noise = plain.model().variance * plain.model().nugget;
    let unexplained = plain.unexplained_share()?;
    if !plain.is_too_noisy_for_neighbors(unexplained) || noise < NEARLY_ALL_NOISE * unexplained {
        return Ok(None);
    }
    let report = plain.report()?;
    let sampled_share = SAMPLE_OF_MANY_ROWS as f64 / all.len() as f64;
    Ok(Some(PlainReport {
        loglik: report.loglik / sampled_share,
        share: report.share * sampled_share,
        ..report
    }))
}
