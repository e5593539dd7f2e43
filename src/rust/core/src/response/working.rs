//! The selection for a family other than the Gaussian: a working response proposes, and the family's own
//! likelihood judges.

use super::family::{Density, Site, improved_dispersion};
use crate::data::{Estimate, Family, Outcome, Outcomes, Sample};
use crate::model::Summands;
use crate::support::dense::Matrix;
use crate::support::points::Points;
use crate::support::stats::{dot, mean, mean_square, range};

/// A generalised linear model at its maximum likelihood.
pub(crate) struct Glm {
    /// Each row's linear predictor, without its offset.
    pub predictors: Vec<f64>,
    pub coefficients: Vec<f64>,
    pub dispersion: f64,
}

/// A prior this wide keeps the coefficients finite where the classes are separable.
pub(crate) const COEFFICIENT_VARIANCE: f64 = 1e4;

/// A dispersion is fitted to this many rows.
pub(crate) const DISPERSION_ROWS: usize = 4000;

impl Glm {
    /// The dispersion is estimated unless it starts at zero.
    pub fn fit(outcomes: &Outcomes, design: &Points, dispersion: f64) -> Self {
        let start =
            Self { predictors: vec![0.0; design.len()], coefficients: vec![0.0; design.dim()], dispersion };
        Self::resume(outcomes, design, start)
    }

    fn resume(outcomes: &Outcomes, design: &Points, start: Self) -> Self {
        let Self { predictors: mut now, coefficients: mut beta, mut dispersion } = start;
        let (n, size) = (design.len(), design.dim());
        let largest = if outcomes.family == Family::Gamma {
            f64::INFINITY
        } else {
            range(outcomes.y.iter().copied()).1
        };
        let predictors = |beta: &[f64]| (0..n).map(|row| dot(design.row(row), beta)).collect::<Vec<f64>>();
        let total = |predictors: &[f64], term: &dyn Fn(Outcome, f64) -> f64| -> f64 {
            (0..n).map(|at| term(outcomes.at(at), predictors[at] + outcomes.at(at).offset)).sum()
        };
        // The constants are costly, and a part of the rows shows the dispersion well enough.
        let loglik = |predictors: &[f64], density: &dyn Density| -> f64 {
            let rows =
                (0..n).step_by(n.div_ceil(DISPERSION_ROWS)).map(|at| (outcomes.at(at), predictors[at]));
            rows.map(|(row, predictor)| density.kernel(row, predictor + row.offset) + density.constant(row))
                .sum()
        };
        for _ in 0..60 {
            let density = outcomes.family.density(dispersion);
            let (mut score, mut information) = (vec![0.0; size], vec![0.0; size * size]);
            for (at, predictor) in now.iter().enumerate() {
                let (row, x) = (outcomes.at(at), design.row(at));
                let (slope, curvature) = density.slopes(row, predictor + row.offset);
                for a in 0..size {
                    score[a] += slope * x[a];
                    (0..size).for_each(|b| information[a * size + b] += curvature * x[a] * x[b]);
                }
            }
            score.iter_mut().zip(&beta).for_each(|(score, beta)| *score -= beta / COEFFICIENT_VARIANCE);
            let step = Matrix::from_fn(size, |a, b| {
                information[a * size + b] + f64::from(a == b) / COEFFICIENT_VARIANCE
            })
            .solve(&score);
            // No predictor moves far, since an exponential mean would overshoot.
            let mut length = (3.0 / mean_square(&predictors(&step)).sqrt()).min(1.0);
            let value = |beta: &[f64]| {
                total(&predictors(beta), &|row, eta| density.kernel(row, eta))
                    - 0.5 * dot(beta, beta) / COEFFICIENT_VARIANCE
            };
            let moved = |length: f64| {
                beta.iter().zip(&step).map(|(beta, step)| beta + length * step).collect::<Vec<f64>>()
            };
            let promise = dot(&step, &score);
            if promise > 1.0 {
                let before = value(&beta);
                while length > 1e-6
                    && value(&moved(length)).partial_cmp(&before).is_none_or(|order| order.is_lt())
                {
                    length *= 0.5;
                }
            }
            beta = moved(length);
            now = predictors(&beta);
            let last = dispersion;
            if dispersion > 0.0 && length == 1.0 {
                dispersion = improved_dispersion(dispersion, |trial| {
                    loglik(&now, outcomes.family.density(trial).as_ref())
                });
            }
            if promise < 1e-3 && (dispersion - last).abs() <= 0.02 * last + 1e-3 / (1.0 + largest) {
                break;
            }
        }
        Self { predictors: now, coefficients: beta, dispersion }
    }
}

/// A row that keeps this share of its weight is as good as predicted exactly.
const CERTAIN_SHARE: f64 = 0.7;

impl Outcomes {
    /// What one latent function answers for: the response, or one class against the rest.
    pub(crate) fn of_function(&self, function: usize) -> Self {
        if self.family != Family::Multinomial {
            return self.clone();
        }
        let y = self.y.iter().map(|&class| f64::from(class as usize == function)).collect();
        Self { family: Family::Logit, functions: 1, y, ..self.clone() }
    }
}

/// The sample with a working response of unit variance for one latent function, and that response's scale.
/// Its offsets hold the linear model that the response departs from.
pub(crate) fn working_sample(sample: &Sample, function: usize) -> (Sample, f64) {
    let mut outcomes = sample.outcomes.of_function(function);
    let null = Glm::fit(&outcomes, &sample.design(), outcomes.family.starting_dispersion());
    outcomes.offsets =
        null.predictors.iter().enumerate().map(|(at, eta)| eta + outcomes.at(at).offset).collect();
    let density = outcomes.family.density(null.dispersion);
    let rows = || (0..sample.len()).map(|at| outcomes.at(at));
    let mut precisions: Vec<f64> =
        rows().map(|row| density.information(row.weight, row.offset).max(1e-12)).collect();
    let typical = mean(&precisions);
    precisions.iter_mut().for_each(|precision| *precision /= typical);
    let mut response: Vec<f64> = rows()
        .map(|row| density.working_response(row, row.offset))
        .map(|z| if z.is_finite() { z } else { 0.0 })
        .collect();
    let centre = dot(&response, &precisions) / sample.len() as f64;
    response.iter_mut().for_each(|value| *value -= centre);
    let scale =
        mean(&response.iter().zip(&precisions).map(|(z, precision)| z * z * precision).collect::<Vec<f64>>())
            .sqrt()
            .max(1e-12);
    let mut working = Sample { outcomes, noise: Vec::new(), ..sample.clone() };
    response.iter().enumerate().for_each(|(at, value)| working.data.row_mut(at)[0] = value / scale);
    if precisions.iter().any(|precision| (precision - 1.0).abs() > 1e-9) {
        working.noise = precisions.iter().map(|precision| precision.recip()).collect();
    }
    (working, scale)
}

/// Replaces the summands of a working sample by the family's own: each response's density and Pearson
/// residual, at a linear predictor that follows the row's prediction from earlier rows.
pub(crate) fn in_own_family(sample: &Sample, summands: Summands) -> Summands {
    if sample.is_gaussian() {
        return summands;
    }
    let (n, outcomes) = (sample.len(), &sample.outcomes);
    let predicted = |row: usize| sample.data.row(row)[0] - summands.errors[row].value;
    let design = Points::from_fn(n, 2, |row, column| if column == 0 { 1.0 } else { predicted(row) });
    let mut glm = Glm::fit(outcomes, &design, outcomes.family.starting_dispersion());
    // The information in a row, and the variance of its predictor.
    let about = |glm: &Glm, density: &dyn Density, at: usize| {
        let row = outcomes.at(at);
        (
            density.information(row.weight, glm.predictors[at] + row.offset).max(1e-12),
            summands.errors[at].variance * glm.coefficients[1].powi(2),
        )
    };
    // A yes or a no says too little for the prediction's own error to matter. A large count would take that
    // error for dispersion, so the rows that are predicted worst count less.
    let is_binary = outcomes.weights.is_empty() && glm.dispersion == 0.0;
    for _ in 0..if is_binary { 0 } else { 2 } {
        let density = outcomes.family.density(glm.dispersion);
        let shares: Vec<f64> = (0..n)
            .map(|at| about(&glm, density.as_ref(), at))
            .map(|(information, variance)| 1.0 / (1.0 + information * variance))
            .collect();
        if shares.iter().all(|&share| share > CERTAIN_SHARE) {
            break;
        }
        let weights = shares.iter().enumerate().map(|(at, share)| share * outcomes.at(at).weight).collect();
        glm = Glm::resume(&Outcomes { weights, ..outcomes.clone() }, &design, glm);
    }
    let density = outcomes.family.density(glm.dispersion);
    let of_row = |at: usize| {
        let (row, (information, variance)) = (outcomes.at(at), about(&glm, density.as_ref(), at));
        let eta = glm.predictors[at] + row.offset;
        let score = if is_binary || information * variance < 1.0 - CERTAIN_SHARE {
            density.kernel(row, eta) + density.constant(row)
        } else {
            Site::matching(density.as_ref(), row, Estimate { value: glm.predictors[at], variance }).log_score
        };
        (score, density.slopes(row, eta).0 / (information * (1.0 + information * variance)).sqrt())
    };
    let (mut log_scores, innovations): (Vec<f64>, Vec<f64>) = (0..n).map(of_row).unzip();
    // Proportions of many trials may vary more than the binomial allows, which is no evidence.
    if !is_binary && glm.dispersion == 0.0 {
        let excess = mean_square(&innovations).max(1.0);
        log_scores.iter_mut().for_each(|score| *score /= excess);
    }
    Summands { log_scores, innovations, errors: summands.errors }
}
