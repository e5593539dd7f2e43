//! Varying noise: the logarithm of the errors' variance is a sum of smooth functions of the prediction
//! and of the covariates.

use faer::Mat;

use super::additive::MainEffect;
use crate::data::Estimate;
use crate::model::Term;
use crate::support::dense::{Root, outer, times};
use crate::support::points::Points;
use crate::support::runtime::Result;
use crate::support::stats::{dot, mean, range};

/// Squared errors beyond this multiple of their variance count logarithmically, so that a few cannot
/// make a pattern.
const LARGE_SQUARE: f64 = 16.0;

/// The gain in log-likelihood that a pattern needs, beyond one for each of its parts.
const LEAST_EVIDENCE: f64 = 4.0;

/// No variance falls below this share of the mean one.
const LEAST_SHARE: f64 = 0.002;

/// Features for the prediction, and for all covariates together.
const FEATURES: (usize, usize) = (7, 14);

/// A part of less prior variance has dropped out.
const IDLE: f64 = 2e-3;

/// A variance as a function of a table's row and its prediction.
#[derive(Debug, Clone)]
pub struct Spread {
    /// An effect of a column beyond the table's is one of the prediction.
    pub effects: Vec<MainEffect>,
    /// The intercept comes first.
    pub coefficients: Vec<f64>,
    /// The range of the logarithm.
    pub low: f64,
    pub high: f64,
}

/// Squared errors over the variances that a model gives them.
pub(crate) struct Squares<'a> {
    pub table: &'a Points,
    /// From the other rows, with the variance of the function alone.
    pub predictions: &'a [Estimate],
    pub squares: &'a [f64],
}

impl Spread {
    fn features(&self, row: &[f64], prediction: f64) -> Vec<f64> {
        let mut features = vec![1.0];
        self.effects.iter().for_each(|effect| {
            effect.features(row.get(effect.column).copied().unwrap_or(prediction), &mut features)
        });
        features
    }

    pub(crate) fn at(&self, row: &[f64], prediction: f64) -> f64 {
        dot(&self.features(row, prediction), &self.coefficients).clamp(self.low, self.high).exp()
    }

    /// A gamma regression whose parts shrink by their own evidence. `None` unless it beats a constant or
    /// is `forced`.
    pub(crate) fn fit(errors: &Squares, terms: &[Term], forced: bool) -> Result<Option<Self>> {
        let Squares { table, predictions, squares } = *errors;
        let (n, level) = (squares.len(), mean(squares));
        if terms.is_empty() || level <= 0.0 || (n < 40 && !forced) {
            return Ok(None);
        }
        let predictions = &blurred(predictions);
        let most = (FEATURES.1 / terms.len()).clamp(3, FEATURES.0);
        let mut effects = vec![MainEffect::new(table.dim(), predictions, None, FEATURES.0)];
        effects.extend(
            terms
                .iter()
                .map(|term| MainEffect::new(term.column, &table.column(term.column), term.levels, most)),
        );
        let mut spread = Self { effects, coefficients: Vec::new(), low: 0.0, high: 0.0 };
        let rows: Vec<Vec<f64>> =
            (0..n).map(|row| spread.features(table.row(row), predictions[row])).collect();
        let features = Mat::from_fn(n, rows[0].len(), |row, column| rows[row][column]);
        let sizes: Vec<usize> = spread.effects.iter().flat_map(MainEffect::groups).collect();
        let squares: Vec<f64> = squares.iter().map(|square| square / level).collect();
        let (coefficients, evidence) = regress(&features, &sizes, &squares)?;
        if evidence < LEAST_EVIDENCE && !forced {
            return Ok(None);
        }
        let logs = times(features.as_ref(), &coefficients);
        // Large squares were shrunk, so the level is set again.
        let shift = mean(
            &squares
                .iter()
                .zip(&logs)
                .map(|(square, log)| square / log.exp().max(LEAST_SHARE))
                .collect::<Vec<f64>>(),
        )
        .min(1.5)
        .ln()
            + level.ln();
        let (low, high) = range(logs);
        (spread.coefficients, spread.low, spread.high) =
            (coefficients, low.max(LEAST_SHARE.ln()).min(high) + shift, high + shift);
        spread.coefficients[0] += shift;
        Ok(Some(spread))
    }
}

/// Each prediction, moved within its own uncertainty. Among rows that share a cell, predictions from the
/// other rows differ only by the response that was left out, so any finer detail would give its error away.
fn blurred(predictions: &[Estimate]) -> Vec<f64> {
    const GOLDEN_RATIO: f64 = 1.618_033_988_749_895;
    let uniform = |row: usize| 12f64.sqrt() * ((row as f64 * GOLDEN_RATIO).fract() - 0.5);
    predictions
        .iter()
        .enumerate()
        .map(|(row, belief)| belief.value + uniform(row) * belief.variance.sqrt())
        .collect()
}

/// Twice the negative log-likelihood of a squared error at this logarithm of its variance, and minus its slope.
fn loss(square: f64, log: f64) -> f64 {
    let (ratio, below) = (square / log.exp(), (LEAST_SHARE.ln() - log).max(0.0));
    let misfit =
        if ratio < LARGE_SQUARE { ratio } else { LARGE_SQUARE * (1.0 + (ratio / LARGE_SQUARE).ln()) };
    log + misfit + 0.5 * below * below
}

fn score(square: f64, log: f64) -> f64 {
    (square / log.exp()).min(LARGE_SQUARE) - 1.0 + (LEAST_SHARE.ln() - log).max(0.0)
}

/// The coefficients, and the log evidence for them against an intercept alone.
fn regress(features: &Mat<f64>, sizes: &[usize], squares: &[f64]) -> Result<(Vec<f64>, f64)> {
    let (q, gram) = (features.ncols(), outer(features.transpose()));
    let group_of: Vec<usize> =
        sizes.iter().enumerate().flat_map(|(group, &size)| vec![group; size]).collect();
    let (mut variances, mut coefficients) = (vec![0.3; sizes.len()], vec![0.0; q]);
    let (mut dispersion, mut occam) = (2.0, 0.0);
    for _ in 0..40 {
        let logs = times(features.as_ref(), &coefficients);
        let scores: Vec<f64> = squares.iter().zip(&logs).map(|(&square, &log)| score(square, log)).collect();
        dispersion = (dot(&scores, &scores) / scores.len() as f64).max(2.0);
        let prior = |at: usize| if at == 0 { 1e-6 } else { f64::recip(variances[group_of[at - 1]]) };
        let root = Root::new(
            Mat::from_fn(q, q, |a, b| gram[(a, b)] / dispersion + if a == b { prior(a) } else { 0.0 })
                .as_ref(),
        )?;
        let covariance = root.inverse();
        let slopes: Vec<f64> = times(features.transpose(), &scores)
            .iter()
            .enumerate()
            .map(|(at, sum)| sum / dispersion - prior(at) * coefficients[at])
            .collect();
        let steps = times(covariance.as_ref(), &slopes);
        // Where variances are far too small, a whole step would overshoot many times over.
        let changes = times(features.as_ref(), &steps);
        let total = |length: f64| {
            let misfit: f64 =
                (0..logs.len()).map(|row| loss(squares[row], logs[row] + length * changes[row])).sum();
            misfit / dispersion
                + 0.5
                    * (0..q)
                        .map(|at| prior(at) * (coefficients[at] + length * steps[at]).powi(2))
                        .sum::<f64>()
        };
        let before = total(0.0);
        let length = (0..6)
            .map(|halvings| 0.5f64.powi(halvings))
            .find(|&length| total(length) < before)
            .unwrap_or(0.0);
        coefficients.iter_mut().zip(&steps).for_each(|(coefficient, step)| *coefficient += length * step);
        let penalty: f64 = (1..q).map(|at| prior(at) * coefficients[at].powi(2) - prior(at).ln()).sum();
        occam = 0.5 * (root.log_determinant() - (gram[(0, 0)] / dispersion).ln() + penalty);
        let mut sums = vec![(0.0, 0.0); sizes.len()];
        for (at, &group) in (1..q).zip(&group_of) {
            sums[group] = (
                sums[group].0 + coefficients[at].powi(2),
                sums[group].1 + 1.0 - prior(at) * covariance[(at, at)],
            );
        }
        variances = sums
            .iter()
            .map(|(squares, determined)| (squares / determined.max(1e-9)).clamp(1e-6, 20.0))
            .collect();
    }
    let constant = (0..30).fold(0.0, |log: f64, _| {
        log + mean(&squares.iter().map(|&square| score(square, log)).collect::<Vec<f64>>())
    });
    let gain: f64 = squares
        .iter()
        .zip(times(features.as_ref(), &coefficients))
        .map(|(&square, log)| loss(square, constant) - loss(square, log))
        .sum();
    let parts = variances.iter().filter(|&&variance| variance > IDLE).count();
    Ok((coefficients, gain / dispersion - occam - parts as f64))
}
