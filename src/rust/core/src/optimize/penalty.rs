//! The adaptive bridge penalty, λ Σ (cₗ + rₗ²)^γ.

use std::collections::VecDeque;

use crate::model::Model;

/// cₗ sums rₗ² over the last κ iterates, which lets a relevance that one bad batch sent to zero
/// come back. Terms that may not leave or move are not penalised.
#[derive(Debug, Clone, Default)]
pub(crate) struct Bridge {
    lambda: f64,
    gamma: f64,
    history: VecDeque<Vec<f64>>,
}

impl Bridge {
    pub fn new(lambda: f64, gamma: f64) -> Self {
        Self { lambda, gamma, history: VecDeque::new() }
    }

    /// The penalty that weighs as much against `summands` of a likelihood as this does against `all`.
    pub fn scaled(&self, summands: usize, all: usize) -> Self {
        Self::new(self.lambda * summands as f64 / all as f64, self.gamma)
    }

    pub fn is_zero(&self) -> bool {
        self.lambda == 0.0
    }

    pub(super) fn remember(&mut self, model: &Model, kappa: usize) {
        self.history.push_front(model.terms.iter().map(|term| term.squared_relevance).collect());
        self.history.truncate(kappa);
    }

    fn base(&self, model: &Model, index: usize) -> Option<f64> {
        let term = &model.terms[index];
        let memory: f64 = self.history.iter().map(|past| past[index]).sum();
        (self.lambda > 0.0 && !term.kept && !term.fixed).then_some(memory + term.squared_relevance)
    }

    pub fn value(&self, model: &Model) -> f64 {
        let bases = (0..model.terms.len()).filter_map(|index| self.base(model, index));
        self.lambda * bases.map(|base| base.powf(self.gamma)).sum::<f64>()
    }

    /// The slope in a term's squared relevance; `None` where it is infinite, which holds it at zero.
    pub(super) fn slope(&self, model: &Model, index: usize) -> Option<f64> {
        let slope = self
            .base(model, index)
            .map_or(0.0, |base| self.lambda * self.gamma * base.powf(self.gamma - 1.0));
        slope.is_finite().then_some(slope)
    }
}
