//! The prior on a composite's parameters, and Newton's step under it.

use super::composite::{Parameter, RELEVANCE_SPREAD};
use super::posterior::Posterior;
use crate::optimize::ccd;
use crate::support::dense::Matrix;
use crate::support::stats::dot;

/// The normal prior on the logarithms.
pub(super) struct Prior {
    centre: Vec<f64>,
    is_variance: Vec<bool>,
    precision: Matrix,
}

impl Prior {
    pub fn new(parameters: &[Parameter]) -> Self {
        let precision = |j: usize, k: usize| {
            let (a, b) = (parameters[j], parameters[k]);
            if a.spread == 0.0 || (j != k && (a.term.is_none() || a.term != b.term)) {
                return 0.0;
            }
            let siblings =
                parameters.iter().filter(|other| a.term.is_some() && other.term == a.term).count() as f64;
            let common =
                if siblings > 1.0 { (siblings + (a.spread / RELEVANCE_SPREAD).powi(2)).recip() } else { 0.0 };
            (f64::from(j == k) - common) / a.spread.powi(2)
        };
        Self {
            centre: parameters.iter().map(|parameter| parameter.value).collect(),
            is_variance: parameters.iter().map(|parameter| parameter.term.is_none()).collect(),
            precision: Matrix::from_fn(parameters.len(), precision),
        }
    }

    pub fn len(&self) -> usize {
        self.centre.len()
    }

    /// Follows the variances when their unit is multiplied by `factor`.
    pub fn stretch(&mut self, factor: f64) {
        let variances = self.centre.iter_mut().zip(&self.is_variance).filter(|pair| *pair.1);
        variances.for_each(|(centre, _)| *centre *= factor);
    }

    fn distances(&self, parameters: &[Parameter]) -> Vec<f64> {
        let distance = |(parameter, centre): (&Parameter, &f64)| {
            if *centre > 0.0 { (parameter.value / centre).ln() } else { 0.0 }
        };
        parameters.iter().zip(&self.centre).map(distance).collect()
    }

    pub fn log_density(&self, parameters: &[Parameter]) -> f64 {
        let distances = self.distances(parameters);
        -0.5 * distances
            .iter()
            .enumerate()
            .map(|(j, distance)| distance * dot(self.precision.row(j), &distances))
            .sum::<f64>()
    }

    /// The precision of the logarithms, from the data and the prior.
    fn hessian(&self, parameters: &[Parameter], posterior: &Posterior) -> Matrix {
        Matrix::from_fn(parameters.len(), |j, k| {
            parameters[j].free_value() * parameters[k].free_value() * posterior.information[(j, k)]
                + self.precision[(j, k)]
        })
    }

    /// The number of free parameters, less the shares of their precision that they owe to the prior.
    pub fn determined(&self, parameters: &[Parameter], posterior: &Posterior) -> f64 {
        let free = parameters.iter().filter(|parameter| parameter.spread > 0.0).count();
        free as f64 - dot(&self.hessian(parameters, posterior).inverse(), self.precision.values())
    }

    /// The steps in the logarithms, none beyond `reach`, and the gain that they promise.
    pub fn newton_step(
        &self,
        parameters: &[Parameter],
        posterior: &Posterior,
        reach: f64,
    ) -> (Vec<f64>, f64) {
        let distances = self.distances(parameters);
        let descent: Vec<f64> = (0..parameters.len())
            .map(|j| {
                dot(self.precision.row(j), &distances) - parameters[j].free_value() * posterior.gradient[j]
            })
            .collect();
        let hessian = self.hessian(parameters, posterior);
        // A relevance enters squared, and nothing may sink into rounding error.
        let bound = |parameter: &Parameter| {
            let reach = if parameter.spread == 0.0 {
                0.0
            } else if parameter.term.is_some() {
                0.7 * reach
            } else {
                reach
            };
            (if parameter.value < 1e-9 { 0.0 } else { -reach }, reach)
        };
        best_step(&descent, &hessian, &parameters.iter().map(bound).collect::<Vec<_>>())
    }
}

/// The minimum of a quadratic within bounds, and how much lower it is.
pub(super) fn best_step(descent: &[f64], hessian: &Matrix, bounds: &[(f64, f64)]) -> (Vec<f64>, f64) {
    let steps = ccd::minimize_to(descent, hessian, bounds, 1e-7);
    let gain = steps
        .iter()
        .enumerate()
        .map(|(j, step)| -step * (descent[j] + 0.5 * dot(hessian.row(j), &steps)))
        .sum();
    (steps, gain)
}
