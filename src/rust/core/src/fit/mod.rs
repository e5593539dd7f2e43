//! The steps of a fit.

mod groups;

mod records;

mod stationary;

pub use stationary::Planned;

use crate::data::Sample;
use crate::model::budget::POOLED_ROWS;
use crate::model::{Model, NEGLIGIBLE_SHARE, Parameters, Problem, Settings, Term};
use crate::optimize::Bridge;
use crate::refine::{Checks, Confounding, FEW_COLUMNS, Refined, Report, Verdict, open_columns};
use crate::response::Calibration;
use crate::response::{Outlier, ResponseWarp};
use crate::select::{self, Path, Preset, Procedure, Selection};
use crate::support::runtime::Result;
use crate::support::stats::mean_square;
use groups::{marginalize, pool_all_groups};
use records::ScreenedRecords;
use stationary::{Stationary, report_of_many_noisy_rows};

#[derive(Debug, Clone)]
pub struct Fit {
    /// The plain model of the chosen columns, and how it predicts if it does.
    pub report: Report,
    pub planned: Planned,
    /// The model that predicts, and how well it does.
    pub refined: Refined,
    pub calibration: Calibration,
    /// Each observation's noise as a multiple of the nugget; empty for ones.
    pub noise: Vec<f64>,
    /// What stands in the gaps of each chosen column; NaN where it has none.
    pub fills: Vec<f64>,
    pub outliers: Vec<Outlier>,
    /// For each adjusted column of the linear mean.
    pub verdicts: Vec<Verdict>,
    /// Each copied observation, with the one that it repeats.
    pub copies: Vec<(u32, u32)>,
}

/// Walks the path of penalties.
pub fn path(problem: &Problem, preset: Preset, held_out: &[u32], lambdas: Option<&[f64]>) -> Result<Path> {
    let settings = &Settings { is_searching: problem.settings.is_exact, ..problem.settings.clone() };
    select::within_strata(&Problem { settings, ..*problem }, |problem| {
        select::path(problem, preset.procedure(), held_out, lambdas)
    })
}

/// Finishes one step of a path just walked, with all that the search learnt.
pub fn finish_step(problem: &Problem, preset: Preset, path: &Path, step: usize) -> Result<Fit> {
    let (model, selection_bias) =
        (&path.steps[step].model, path.unpenalized.as_ref().map_or(0.0, |found| found.selection_bias));
    let mut model = path
        .unpenalized
        .iter()
        .map(|found| &found.model)
        .find(|found| found.columns() == model.columns())
        .unwrap_or(model)
        .clone();
    model.terms.sort_by_key(|term| term.column);
    // The search may have had further coefficients, for strata.
    model.beta.truncate(problem.sample.data.dim() - 1);
    let plain = |term: &Term| Term { kept: true, warp: None, ..term.clone() };
    let start = Model { terms: model.terms.iter().map(plain).collect(), ..model.clone() };
    complete(problem, preset.procedure(), start, Some(Selection { model, selection_bias }), None)
}

/// Finishes a model of a saved path.
pub fn finish(problem: &Problem, preset: Preset, chosen: &Parameters) -> Result<Fit> {
    complete(problem, preset.procedure(), problem.model_of(chosen), None, None)
}

/// Fits all the columns. Without a penalty none of them leaves.
pub fn fit_all(problem: &Problem, preset: Preset, lambda: Option<f64>) -> Result<Fit> {
    let relevance = preset.procedure().starting_relevance(problem.covariates.width());
    let penalty = Bridge::new(lambda.unwrap_or(0.0), problem.settings.gamma);
    complete(
        problem,
        preset.procedure(),
        problem.model_of_all(relevance, lambda.is_some()),
        None,
        Some(&penalty),
    )
}

fn complete(
    problem: &Problem,
    procedure: &dyn Procedure,
    start: Model,
    selection: Option<Selection>,
    penalty: Option<&Bridge>,
) -> Result<Fit> {
    if problem.sample.has_clusters && !problem.sample.groupings.is_empty() && problem.covariates.width() == 0
    {
        // Without candidates there is no kernel, and so no use for the clusters' effects.
        let sample = &Sample { groupings: Vec::new(), ..problem.sample.clone() };
        return complete(
            &Problem { sample, ..*problem },
            procedure,
            Model { groups: Vec::new(), ..start },
            None,
            penalty,
        );
    }
    problem.runtime.report("Fitting", start.terms.len());
    let records = ScreenedRecords::new(problem, &start)?;
    let confounding = Confounding::new(problem)?;
    let (mut report, planned, mut refined) = if problem.sample.is_gaussian() && !problem.sample.has_effects()
    {
        gaussian(problem, procedure, &records, &confounding, start, selection, penalty)?
    } else {
        let start = penalty.map_or(Ok(start.clone()), |penalty| select::tuned(problem, &start, penalty))?;
        let start = if start.fields.is_empty() { start } else { with_fields(problem, start)? };
        let (refined, report) =
            confounding.refine(problem, &records.sample, &start, selection.as_ref(), true)?;
        (report.expect("only a Gaussian model is taken as given"), Planned::default(), refined)
    };
    if problem.sample.has_clusters && !problem.sample.groupings.is_empty() {
        marginalize(problem, &records.sample, &report.model, &mut refined)?;
    } else {
        pool_all_groups(problem, &records.sample, &report.model, &mut refined)?;
    }
    if problem.covariates.width() <= FEW_COLUMNS {
        refined.leading = open_columns(problem, &records.sample, &report.model.columns())?;
    }
    report.converged &= !refined.is_unfinished;
    if let Some(estimates) = &refined.estimates {
        report.beta.clone_from(&estimates.beta);
        let has_sandwich = refined.stack.as_ref().is_some_and(|stack| stack.sandwich.is_some());
        if !report.is_glm || has_sandwich || refined.has_process_beyond(report.model.terms.len()) {
            report.beta_covariances.clone_from(&estimates.beta_covariances);
        }
    }
    let is_calibrated = problem.sample.is_gaussian() && problem.settings.calibrates;
    let calibration = if is_calibrated {
        calibrate(&records, &refined, problem.settings.is_exact)
    } else {
        Calibration::default()
    };
    let fills = report.model.terms.iter().map(|term| problem.covariates.fill(term.column)).collect();
    Ok(Fit {
        report,
        planned,
        refined,
        calibration,
        fills,
        noise: records.noise(),
        outliers: records.outliers,
        verdicts: confounding.verdicts,
        copies: records.copies,
    })
}

/// No term may leave while the fields settle.
fn with_fields(problem: &Problem, mut start: Model) -> Result<Model> {
    start.terms.iter_mut().for_each(|term| term.kept = true);
    select::with_fields(problem, &start)
}

/// By the left-out errors of the rows that were not discounted.
fn calibrate(records: &ScreenedRecords, refined: &Refined, is_exact: bool) -> Calibration {
    let Checks { forecast, observations, optimism, .. } = &refined.checks;
    let warp = refined.stack.as_ref().map_or(ResponseWarp::IDENTITY, |stack| stack.warp);
    let is_ordinary =
        |row: &u32| records.outliers.binary_search_by_key(row, |outlier| outlier.observation).is_err();
    let errors =
        forecast.standardized(&records.sample.subset(observations), warp).into_iter().zip(observations);
    // New rows have larger errors than those that the parameters were fitted to, by about Akaike's factor.
    let errors: Vec<f64> =
        errors.filter(|pair| is_ordinary(pair.1)).map(|pair| pair.0 * optimism.exp()).collect();
    // Trees lower the errors, but leave coefficients and groups' effects as uncertain as the processes have them.
    let trees_hide_doubt = refined.has_trees() && !records.sample.is_function_alone();
    // In a field the left-out rows are near others, and their small errors say nothing of a gap or a forecast.
    let neighbors_hide_doubt = !records.sample.fields.is_empty();
    let least = if trees_hide_doubt || neighbors_hide_doubt {
        1.0
    } else {
        // Under a long tail most errors are small, while a mean owes its doubt to the noise's whole variance.
        (forecast.share_of_noise() * mean_square(&errors).min(1.0)).sqrt()
    };
    Calibration::of(errors, is_exact).no_narrower_than(least)
}

/// The plain model is fitted thoroughly only if it is to predict.
fn gaussian(
    problem: &Problem,
    procedure: &dyn Procedure,
    records: &ScreenedRecords,
    confounding: &Confounding,
    start: Model,
    selection: Option<Selection>,
    penalty: Option<&Bridge>,
) -> Result<(Report, Planned, Refined)> {
    let is_held = problem.settings.is_exact && !start.terms.is_empty();
    let start =
        Model { nugget: if is_held { problem.settings.held_nugget() } else { start.nugget }, ..start };
    let (merged, wanted) = (records.merged(problem, &start), problem.settings.refinements);
    let may_refine = !wanted.forbids_all();
    if may_refine && penalty.is_none() && problem.settings.m.is_none() {
        if let Some(report) = report_of_many_noisy_rows(problem, procedure, &merged, &start)? {
            let refined =
                confounding.refine(problem, &records.sample, &report.model, selection.as_ref(), true)?.0;
            return Ok((report, Planned::default(), refined));
        }
    }
    let mut plain = Stationary::new(problem, procedure, &merged, start)?;
    plain.refit(procedure, penalty, may_refine)?;
    let model = plain.refitted.model.clone();
    let has_gaps = model.terms.iter().any(|term| !problem.covariates.fill(term.column).is_nan());
    let unexplained = plain.unexplained_share()?;
    // GpGp's fields cannot say what share of the mean a copied record has.
    let needs_stack = !records.copies.is_empty()
        || confounding.needs_stack()
        || problem.settings.budget.blocking.is_some()
        || problem.settings.trees == Some(true)
        || plain.is_too_noisy_for_neighbors(unexplained);
    let may_gain =
        may_refine && unexplained > NEGLIGIBLE_SHARE * problem.sample.len().min(POOLED_ROWS) as f64 / 1000.0;
    let mut refined = Refined::default();
    if needs_stack || has_gaps || wanted.forces_any() || may_gain {
        refined = confounding.refine(problem, &records.sample, &model, selection.as_ref(), needs_stack)?.0;
    }
    if refined.stack.is_some() {
        return Ok((plain.report()?, Planned::default(), refined));
    }
    if may_refine {
        plain.refit(procedure, penalty, false)?;
    }
    let report = plain.report()?;
    problem.runtime.report("Checking predictions", report.model.terms.len());
    let (planned, checks) = plain.plan(records)?;
    refined.checks = Checks { optimism: checks.optimism.max(refined.checks.optimism), ..checks };
    Ok((report, planned, refined))
}
