//! The last word on which model predicts, from leave-one-out errors, and the calibration of its intervals.

use super::Stationary;
use crate::data::{Estimate, noise_at, pick};
use crate::model::{Model, Problem, Refinements};
use crate::predict::{Calibration, Checks, Forecaster, Inputs, checked_rows, extend};
use crate::refine::{Background, Ensemble, Member, Records, Refined, Spread, Squares, Surface};
use crate::response::Beliefs;
use crate::support::points::Points;
use crate::support::random::spaced;
use crate::support::runtime::Result;
use crate::support::stats::t_statistic;

/// The refinements were fitted on blocks of rows. They are given up if, predicting as the fit will, their
/// squared errors are larger than the plain model's by this t statistic.
const WORSE: f64 = 1.0;

#[derive(Debug, Clone, Default)]
pub struct Verdict {
    /// `None` if the stationary Gaussian model predicts.
    pub ensemble: Option<Ensemble>,
    pub adopted: Refinements<bool>,
    pub calibration: Calibration,
    pub dispersion: f64,
    /// The share of the chosen columns' loss that the background removes.
    pub background_gain: f64,
    /// The candidates that the background reads.
    pub background_columns: Vec<usize>,
    /// Observations, and beliefs about them that do not rest on them.
    pub checked: Vec<u32>,
    pub beliefs: Beliefs,
    /// The parameters that were fitted to those very rows, per row.
    pub optimism: f64,
}

pub(super) fn judge(
    problem: &Problem,
    records: &Records,
    stationary: &Stationary,
    mut refined: Refined,
    (table, model): (&Points, &Model),
) -> Result<Verdict> {
    let (sample, plain) = (&records.sample, &stationary.functions[0]);
    let chosen: Vec<usize> = plain.model.terms.iter().map(|term| term.column).collect();
    let fills: Vec<f64> = chosen.iter().map(|&column| problem.covariates.fill(column)).collect();
    let training =
        || Inputs { table: problem.covariates.table(&chosen, &sample.rows), design: sample.design() };
    let per_row = |parameters: f64| parameters / (sample.len() - records.copies.len()) as f64;
    let mut verdict = Verdict {
        adopted: refined.adopted,
        dispersion: refined.dispersion,
        background_gain: refined.background_gain,
        optimism: per_row(refined.optimism.unwrap_or(0.0)),
        ..Verdict::default()
    };
    if let Some(ensemble) = refined.ensemble.take() {
        let mut ensemble =
            extend(problem, records, &refined, Ensemble { fills: fills.clone(), ..ensemble }, &training())?;
        verdict.background_columns = ensemble.background.as_mut().map_or(Vec::new(), Background::narrow);
        verdict.ensemble = Some(ensemble);
    }
    let has_folds = !refined.beliefs.is_empty() && refined.optimism.is_none();
    if !sample.is_gaussian() {
        if has_folds || refined.is_exact {
            return Ok(Verdict { checked: refined.observations, beliefs: refined.beliefs, ..verdict });
        }
        let ensemble = verdict.ensemble.take().expect("a family has an ensemble");
        let (originals, m) = (records.originals(), ensemble.members[0].surfaces[0].m);
        let checked = pick(&originals, &spaced(originals.len(), checked_rows(if m > 1000 { 0 } else { m })));
        let forecaster = Forecaster::new(ensemble, training(), sample.groups.clone(), false);
        let beliefs = forecaster.leave_one_out(problem.runtime, &checked)?.beliefs;
        return Ok(Verdict { checked, beliefs, ensemble: Some(forecaster.into_ensemble()), ..verdict });
    }

    let mut checks = stationary.checks.clone();
    if let Some(ensemble) = verdict.ensemble.take() {
        let forecaster = Forecaster::new(ensemble, training(), sample.groups.clone(), false);
        let own = check(problem, records, &forecaster, &checks.observations)?;
        let loss = |checks: &Checks, at: usize| {
            checks.errors[at].powi(2) / noise_at(&sample.noise, checks.observations[at] as usize)
        };
        let excess: Vec<f64> = (0..own.errors.len()).map(|at| loss(&own, at) - loss(&checks, at)).collect();
        let Refinements { warp, additive, background, varying_noise } = problem.settings.refinements;
        let must_stay =
            [warp, additive, background, varying_noise].contains(&Some(true)) || table.dim() > chosen.len();
        // Where folds weighed a background, the plain model's errors are flattered by its luck.
        if must_stay || (has_folds && verdict.adopted.background) || t_statistic(&excess, None) < WORSE {
            (checks, verdict.ensemble) = (own, Some(forecaster.into_ensemble()));
        } else {
            (verdict.adopted, verdict.background_gain, verdict.background_columns) = Default::default();
        }
    }
    if has_folds {
        for (&row, belief) in refined.observations.iter().zip(&refined.beliefs[0]) {
            if let Ok(at) = checks.observations.binary_search(&row) {
                checks.errors[at] = sample.data.row(row as usize)[0] - belief.value;
            }
        }
    } else if verdict.ensemble.is_none() {
        let free = plain.model.terms.iter().filter(|term| !term.fixed).count();
        verdict.optimism = per_row((plain.model.beta.len() + free + if free > 0 { 2 } else { 0 }) as f64);
    }
    let predicted = |(&row, error): (&u32, &f64)| Estimate {
        value: sample.data.row(row as usize)[0] - error,
        variance: 0.0,
    };
    verdict.beliefs = vec![checks.observations.iter().zip(&checks.errors).map(predicted).collect()];
    verdict.checked.clone_from(&checks.observations);

    checks.retain(|row| records.outliers.iter().all(|outlier| outlier.observation != row));
    // New rows have larger errors than those that the parameters were fitted to, by about Akaike's factor.
    let mut errors: Vec<f64> =
        checks.standardized().iter().map(|error| error * (1.0 + 2.0 * verdict.optimism).sqrt()).collect();
    if problem.settings.calibrates && problem.settings.refinements.varying_noise != Some(false) {
        if let Some(widening) = widen(&table.select(&checks.observations), model, &checks, &mut errors)? {
            let ensemble =
                verdict.ensemble.take().unwrap_or_else(|| plain_ensemble(records, stationary, model, fills));
            (verdict.ensemble, verdict.adopted.varying_noise) =
                (Some(Ensemble { widening: Some(widening), ..ensemble }), true);
        }
    }
    if problem.settings.calibrates {
        verdict.calibration = Calibration::of(errors);
    }
    Ok(verdict)
}

fn check(problem: &Problem, records: &Records, forecaster: &Forecaster, rows: &[u32]) -> Result<Checks> {
    let mut found = forecaster.leave_one_out(problem.runtime, rows)?;
    let noise = found
        .noise
        .iter()
        .zip(rows)
        .map(|(noise, &row)| noise * noise_at(&records.sample.noise, row as usize))
        .collect();
    let errors = rows
        .iter()
        .zip(&found.beliefs[0])
        .map(|(&row, belief)| records.sample.data.row(row as usize)[0] - belief.value)
        .collect();
    Ok(Checks { observations: rows.to_vec(), predictions: found.beliefs.swap_remove(0), noise, errors })
}

/// The pattern in the sizes of the standardised `errors`, if there is one, which is then divided out.
fn widen(table: &Points, model: &Model, checks: &Checks, errors: &mut [f64]) -> Result<Option<Spread>> {
    let predictions = &checks.predictions;
    let squares: Vec<f64> = errors.iter().map(|error| error * error).collect();
    let found = Spread::fit(&Squares { table, predictions, squares: &squares }, &model.terms, false)?;
    if let Some(spread) = &found {
        errors
            .iter_mut()
            .enumerate()
            .for_each(|(at, error)| *error /= spread.at(table.row(at), predictions[at].value).sqrt());
    }
    Ok(found)
}

fn plain_ensemble(records: &Records, stationary: &Stationary, model: &Model, fills: Vec<f64>) -> Ensemble {
    let covariance = stationary.functions[0].beta_covariance.clone();
    let surface =
        Surface::plain(model.clone(), covariance, records.sample.response(), records.sample.noise.clone());
    let surface = Surface { m: stationary.m_pred, global: stationary.global.clone(), ..surface };
    Ensemble { members: vec![Member { weight: 1.0, surfaces: vec![surface] }], fills, ..Ensemble::default() }
}
