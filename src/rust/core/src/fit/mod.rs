//! The steps of a fit.

mod stationary;
mod verdict;

pub use stationary::{Function, Stationary};
pub use verdict::Verdict;

use crate::model::{Model, Parameters, Problem};
use crate::optimize::Bridge;
use crate::refine::{Records, refine};
use crate::response::Outlier;
use crate::select::{self, Path, Preset};
use crate::support::runtime::Result;

#[derive(Debug, Clone)]
pub struct Fit {
    /// The plain model of the chosen columns, in their own units.
    pub stationary: Stationary,
    /// The model that predicts, and how well it does.
    pub verdict: Verdict,
    /// Each observation's noise as a multiple of the nugget; empty for ones.
    pub noise: Vec<f64>,
    /// What stands in the gaps of each chosen column; NaN where it has none.
    pub fills: Vec<f64>,
    pub outliers: Vec<Outlier>,
    /// Each copied observation, with the one that it repeats.
    pub copies: Vec<(u32, u32)>,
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
    problem.runtime.report("Fitting", start.terms.len());
    let records = Records::new(problem, &start)?;
    let (model, gaussian) = stationary::fit(problem, preset.procedure(), &records, start, penalty)?;
    let chosen: Vec<usize> = model.terms.iter().map(|term| term.column).collect();
    let (table, on_table) = Records::table(problem, &records.sample, &model);
    let refined = refine(problem, preset.procedure(), &records, &chosen, (&table, &on_table))?;
    let stationary = gaussian.unwrap_or_else(|| Stationary::of_latent(&model, &refined));
    problem.runtime.report("Checking predictions", chosen.len());
    let verdict = verdict::judge(problem, &records, &stationary, refined, (&table, &on_table))?;
    let fills = chosen.iter().map(|&column| problem.covariates.fill(column)).collect();
    Ok(Fit {
        stationary,
        verdict,
        fills,
        noise: records.sample.noise.clone(),
        outliers: records.outliers,
        copies: records.copies,
    })
}
