//! The adaptive bridge penalty on the squared relevances, λ Σₗ (cₗ + rₗ²)^γ (Cao, Guinness, Genton and Katzfuss 2022).
//!
//! The relevance rₗ is the inverse range of covariate l. For γ < 1 the penalty is steepest at zero, so it removes weak
//! covariates and shrinks strong ones little. With cₗ = 0 it is the classic bridge penalty, whose slope at zero is
//! infinite, so a relevance that reaches zero stays there. The stochastic optimiser sets cₗ to the sum of rₗ² over its
//! last κ iterates, which lets a relevance come back after one bad batch has sent it to zero.
//!
//! The optimisers use only the penalty's value and slope. It adds nothing to their curvature.

use std::collections::VecDeque;

use crate::model::Model;

/// The penalty, with its memory of earlier iterates. The default is no penalty.
#[derive(Debug, Clone, Default)]
pub(crate) struct Bridge {
    /// The strength λ.
    lambda: f64,
    /// The exponent γ.
    gamma: f64,
    /// The squared relevances of the last κ iterates, the newest first.
    history: VecDeque<Vec<f64>>,
}

impl Bridge {
    pub fn new(lambda: f64, gamma: f64) -> Self {
        Self { lambda, gamma, history: VecDeque::new() }
    }

    /// Rescales a penalty that is meant for the likelihood of `all` rows, so that it weighs as much against the
    /// likelihood of only `summands` rows. The result remembers no iterates.
    pub fn scaled(&self, summands: usize, all: usize) -> Self {
        Self::new(self.lambda * summands as f64 / all as f64, self.gamma)
    }

    pub fn is_zero(&self) -> bool {
        self.lambda == 0.0
    }

    /// Adds `model` to the remembered iterates, and keeps only the last `kappa` of them.
    pub(super) fn remember(&mut self, model: &Model, kappa: usize) {
        self.history.push_front(model.terms.iter().map(|term| term.squared_relevance).collect());
        self.history.truncate(kappa);
    }

    /// cₗ + rₗ² for the term at `index`, or `None` if that term is not penalised. Terms that must stay in the model, or
    /// whose relevance is fixed, are never penalised.
    fn base(&self, model: &Model, index: usize) -> Option<f64> {
        let term = &model.terms[index];
        let memory: f64 = self.history.iter().map(|past| past[index]).sum();
        (self.lambda > 0.0 && !term.kept && !term.fixed).then_some(memory + term.squared_relevance)
    }

    /// The penalty of `model`.
    pub fn value(&self, model: &Model) -> f64 {
        let bases = (0..model.terms.len()).filter_map(|index| self.base(model, index));
        self.lambda * bases.map(|base| base.powf(self.gamma)).sum::<f64>()
    }

    /// The penalty's derivative in the squared relevance of the term at `index`. It is `None` where the derivative is
    /// infinite, and the optimiser must then hold the term at zero.
    pub(super) fn slope(&self, model: &Model, index: usize) -> Option<f64> {
        let slope = self
            .base(model, index)
            .map_or(0.0, |base| self.lambda * self.gamma * base.powf(self.gamma - 1.0));
        slope.is_finite().then_some(slope)
    }
}
