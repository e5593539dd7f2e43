//! The rows and neighbours that the default search works with, and its fits on them.

use crate::geometry::Blocks;
use crate::model::Model;
use crate::optimize::{Bridge, Effort, score};
use crate::outliers::pull_in;
use crate::problem::{Likelihood, Problem};
use crate::runtime::Result;
use crate::sample::Sample;

/// A model at its optimum, and the blocks of all rows under it.
#[derive(Clone)]
pub(super) struct Fitted {
    pub model: Model,
    pub blocks: Blocks,
}

pub(super) struct Stage<'a> {
    pub problem: &'a Problem<'a>,
    /// In random order, with outliers pulled in.
    pub sample: Sample,
    pub m: usize,
}

impl<'a> Stage<'a> {
    /// On these observations; `model` judges which of them are outliers.
    pub fn new(problem: &'a Problem<'a>, observations: &[u32], model: &Model) -> Result<Self> {
        let observed = problem.sample.subset(observations);
        let (sample, _) = pull_in(&problem.likelihood(&observed, model), model)?;
        // Few rows leave time for more neighbours, and need all that they can give.
        let m = problem.settings.m.unwrap_or(if sample.len() <= 1500 { 59 } else { 31 });
        Ok(Self { problem, sample, m })
    }

    pub fn likelihood(&self, model: &Model) -> Likelihood<'_> {
        self.problem.likelihood(&self.sample, model)
    }

    /// Enough for decisions that turn on several units of log-likelihood.
    pub fn effort(&self, steps: usize) -> Effort {
        Effort { steps, tolerance: 0.2 + 1e-4 * self.sample.len() as f64 }
    }

    /// Runs QCCD without a penalty, finding neighbours anew while the relevances move, and drops
    /// the terms that it sets to zero.
    pub fn fit(&self, start: &Model) -> Result<Fitted> {
        let likelihood = self.likelihood(start);
        let mut model = start.clone();
        let mut blocks = likelihood.blocks(&model, self.m)?;
        for steps in [4, 6, 10, 20] {
            let optimum = score(&likelihood, &blocks, &model, &Bridge::default(), self.effort(steps))?;
            let moved = optimum.model.has_moved_from(&model);
            model = optimum.model;
            if moved {
                blocks = likelihood.blocks(&model, self.m)?;
            } else if optimum.converged {
                break;
            }
        }
        let had_terms = !model.terms.is_empty();
        model.prune();
        if had_terms && model.terms.is_empty() {
            return self.fit(&self.problem.model(Vec::new()));
        }
        Ok(Fitted { model, blocks })
    }
}
