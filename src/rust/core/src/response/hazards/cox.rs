//! Cox's model: a linear mean alone, by Newton's steps on its profile likelihood.

use std::sync::Arc;

use super::baseline::Hazard;
use super::profile::Profile;
use super::risk_sets::RiskSets;
use crate::data::{Estimate, Outcomes};
use crate::likelihood::COEFFICIENT_VARIANCE;
use crate::support::dense::{Matrix, intercept_of};
use crate::support::points::Points;
use crate::support::runtime::{Result, Runtime};
use crate::support::stats::{dot, mean_square};

/// The baseline has settled, and the coefficients have, when a step gains less log-likelihood than this.
const SETTLED: f64 = 1e-7;

/// No step moves the linear predictors by more than this root mean square, since their exponentials would overshoot.
const LONGEST: f64 = 3.0;

pub(in crate::response) struct Cox {
    pub coefficients: Vec<f64>,
    pub hazard: Arc<Hazard>,
    /// Where the baseline's level is held, so that the intercept has one too.
    pub information: Matrix,
    pub loglik: f64,
}

/// The `design` has an intercept, which takes the level, so that the baseline keeps that of the `start`.
pub(in crate::response) fn fit_cox(
    runtime: &Runtime,
    outcomes: &Outcomes,
    design: &Points,
    start: &Arc<Hazard>,
) -> Result<Cox> {
    let profiled = |hazard: &Arc<Hazard>, beta: &[f64]| {
        let links: Vec<Estimate> =
            (0..design.len()).map(|row| Estimate::exactly(dot(design.row(row), beta))).collect();
        RiskSets::new(runtime, hazard.settled(runtime, outcomes, &links, SETTLED)?, outcomes, &links)
    };
    let (ones, ridge) =
        (intercept_of(design).unwrap_or(vec![0.0; design.dim()]), COEFFICIENT_VARIANCE.recip());
    let mut beta = vec![0.0; design.dim()];
    let mut sets = profiled(start, &beta)?;
    let mut profile = Profile::new(&sets, design);
    for _ in 0..50 {
        let score: Vec<f64> = profile
            .scores(&sets)
            .iter()
            .zip(&beta)
            .map(|(own, beta)| own.iter().sum::<f64>() - ridge * beta)
            .collect();
        let step = profile.information(|_| ridge).solve(&score);
        let moves = (0..design.len()).map(|row| dot(design.row(row), &step) - dot(&profile.centre, &step));
        let reach = (LONGEST / mean_square(&moves.collect::<Vec<f64>>()).sqrt()).min(1.0);
        let value = |sets: &RiskSets, beta: &[f64]| sets.loglik - 0.5 * ridge * dot(beta, beta);
        let mut gain = 0.0;
        for halvings in (0..8).take_while(|_| dot(&step, &score) > 0.01 * SETTLED) {
            let moved: Vec<f64> = beta
                .iter()
                .zip(&step)
                .map(|(beta, step)| beta + reach * 0.5f64.powi(halvings) * step)
                .collect();
            let trial = profiled(&sets.hazard, &moved)?;
            gain = value(&trial, &moved) - value(&sets, &beta);
            if gain > 0.0 {
                (profile, sets, beta) = (Profile::new(&trial, design), trial, moved);
                break;
            }
        }
        if gain < SETTLED {
            break;
        }
    }
    let shift = sets.hazard.level() - start.level();
    let (information, total) = (profile.information(|_| ridge), sets.precisions().iter().sum::<f64>());
    Ok(Cox {
        coefficients: beta.iter().zip(&ones).map(|(beta, one)| beta + shift * one).collect(),
        hazard: Arc::new(sets.hazard.shifted(|_| -shift)),
        information: Matrix::from_fn(design.dim(), |a, b| {
            information[(a, b)] + total * profile.centre[a] * profile.centre[b]
        }),
        loglik: sets.loglik,
    })
}
