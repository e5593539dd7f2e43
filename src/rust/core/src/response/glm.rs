//! The linear mean alone, at its maximum likelihood: where every fit of a family starts.

use super::hazards::fit_cox;
use super::likelihood::DIFFERENCE_STEP;
use super::{Beliefs, Likelihood};
use crate::data::{Estimate, Family, Outcomes};
use crate::likelihood::COEFFICIENT_VARIANCE;
use crate::support::dense::Matrix;
use crate::support::points::Points;
use crate::support::runtime::{Result, Runtime};
use crate::support::stats::{dot, mean_square};

pub(crate) struct Glm {
    pub likelihood: Likelihood,
    /// For each latent function.
    pub coefficients: Vec<Vec<f64>>,
    information: Vec<Matrix>,
    pub loglik: f64,
}

impl Glm {
    /// By Newton's steps, in turn with those in the family's own parameters.
    pub fn fit(
        runtime: &Runtime,
        outcomes: &Outcomes,
        design: &Points,
        likelihood: Likelihood,
    ) -> Result<Self> {
        if let Some(start) = &likelihood.hazard {
            let cox = fit_cox(runtime, outcomes, design, start)?;
            return Ok(Self {
                likelihood: Likelihood { hazard: Some(cox.hazard), ..likelihood },
                coefficients: vec![cox.coefficients],
                information: vec![cox.information],
                loglik: cox.loglik,
            });
        }
        let coefficients = vec![vec![0.0; design.dim()]; outcomes.functions];
        let mut glm = Self {
            likelihood: likelihood.proper(),
            coefficients,
            information: Vec::new(),
            loglik: f64::NEG_INFINITY,
        };
        glm.loglik = glm.value(runtime, outcomes, design)?;
        for _ in 0..100 {
            let (before, is_near) = (glm.loglik, glm.step(runtime, outcomes, design)?);
            if is_near {
                glm.likelihood.improve(runtime, outcomes, &glm.beliefs(design, 0.0))?;
                glm.loglik = glm.value(runtime, outcomes, design)?;
            }
            if is_near && (glm.loglik - before).abs() < 1e-7 * (1.0 + 1e-3 * before.abs()) {
                break;
            }
        }
        let settled = glm.likelihood.clone().settled(runtime, outcomes, &glm.beliefs(design, 0.0))?;
        if settled.parameters.len() < glm.likelihood.parameters.len() {
            Self::fit(runtime, outcomes, design, settled)
        } else {
            glm.likelihood.excess = settled.excess;
            Ok(glm)
        }
    }

    /// The fitted linear predictors, without offsets, with this variance.
    pub fn beliefs(&self, design: &Points, variance: f64) -> Beliefs {
        let of = |beta: &Vec<f64>| {
            (0..design.len()).map(|row| Estimate { value: dot(design.row(row), beta), variance }).collect()
        };
        self.coefficients.iter().map(of).collect()
    }

    /// For each latent function. They allow for a baseline's being estimated too; a dispersion is orthogonal to them.
    pub fn covariances(
        &self,
        runtime: &Runtime,
        outcomes: &Outcomes,
        design: &Points,
    ) -> Result<Vec<Vec<f64>>> {
        if outcomes.family != Family::Ordinal {
            let widened = |own: &Matrix| {
                own.inverse().iter().map(|entry| entry * self.likelihood.excess.exp()).collect()
            };
            return Ok(self.information.iter().map(widened).collect());
        }
        let (size, rises, beliefs) =
            (design.dim(), self.likelihood.parameters.len(), self.beliefs(design, 0.0));
        // The slopes in the coefficients and then the log-likelihood, with two rises nudged. The last stands for none.
        let nudged = |a: usize, b: usize| -> Result<Vec<f64>> {
            let likelihood =
                self.likelihood.moved(|at| DIFFERENCE_STEP * (f64::from(at == a) + f64::from(at == b)));
            let mut sums = vec![0.0; size + 1];
            for (row, site) in likelihood.sites(runtime, outcomes, &beliefs)?[0].iter().enumerate() {
                let slope = (site.datum.value - beliefs[0][row].value) / site.datum.variance;
                let terms = design.row(row).iter().map(|x| x * slope).chain([site.log_score]);
                sums.iter_mut().zip(terms).for_each(|(sum, term)| *sum += outcomes.count(row) * term);
            }
            Ok(sums)
        };
        let found =
            (0..=rises).map(|a| (0..=a).map(|b| nudged(a, b)).collect()).collect::<Result<Vec<Vec<_>>>>()?;
        let (single, here) = (&found[rises], &found[rises][rises]);
        let entry = |a: usize, b: usize| match (a.max(b).checked_sub(size), a.min(b).checked_sub(size)) {
            (Some(a), Some(b)) => {
                (single[a][size] + single[b][size] - found[a][b][size] - here[size]) / DIFFERENCE_STEP.powi(2)
            }
            (Some(rise), None) => (here[a.min(b)] - single[rise][a.min(b)]) / DIFFERENCE_STEP,
            _ => self.information[0][(a, b)],
        };
        let all = Matrix::from_fn(size + rises, entry).inverse();
        Ok(vec![(0..size * size).map(|at| all[at / size * (size + rises) + at % size]).collect()])
    }

    fn value(&self, runtime: &Runtime, outcomes: &Outcomes, design: &Points) -> Result<f64> {
        let scores = self.likelihood.log_scores(runtime, outcomes, &self.beliefs(design, 0.0))?;
        Ok(scores.iter().enumerate().map(|(row, score)| score * outcomes.count(row)).sum())
    }

    /// True unless the step had to be cut short.
    fn step(&mut self, runtime: &Runtime, outcomes: &Outcomes, design: &Points) -> Result<bool> {
        let (size, beliefs) = (design.dim(), self.beliefs(design, 0.0));
        let sites = self.likelihood.sites(runtime, outcomes, &beliefs)?;
        let mut steps = Vec::new();
        self.information.clear();
        for ((sites, beliefs), beta) in sites.iter().zip(&beliefs).zip(&self.coefficients) {
            let mut score: Vec<f64> = beta.iter().map(|beta| -beta / COEFFICIENT_VARIANCE).collect();
            let mut sums = vec![0.0; size * size];
            for (row, (site, belief)) in sites.iter().zip(beliefs).enumerate() {
                let (x, precision) = (design.row(row), outcomes.count(row) / site.datum.variance);
                for a in 0..size {
                    score[a] += precision * (site.datum.value - belief.value) * x[a];
                    (0..size).for_each(|b| sums[a * size + b] += precision * x[a] * x[b]);
                }
            }
            let information =
                Matrix::from_fn(size, |a, b| sums[a * size + b] + f64::from(a == b) / COEFFICIENT_VARIANCE);
            steps.push(information.solve(&score));
            self.information.push(information);
        }
        // No predictor moves far, since an exponential mean would overshoot.
        let moves =
            steps.iter().flat_map(|step| (0..design.len()).map(move |row| dot(design.row(row), step)));
        let reach = (3.0 / mean_square(&moves.collect::<Vec<f64>>()).sqrt()).min(1.0);
        let damping = if outcomes.family == Family::Multinomial { self.likelihood.damping() } else { 1.0 };
        let start = self.coefficients.clone();
        for halvings in 0..10 {
            let length = damping * reach * 0.5f64.powi(halvings);
            let moved = |(beta, step): (&Vec<f64>, &Vec<f64>)| {
                beta.iter().zip(step).map(|(beta, step)| beta + length * step).collect()
            };
            self.coefficients = start.iter().zip(&steps).map(moved).collect();
            let loglik = self.value(runtime, outcomes, design)?;
            if loglik >= self.loglik {
                self.loglik = loglik;
                return Ok(reach == 1.0);
            }
        }
        self.coefficients = start;
        Ok(true)
    }
}
