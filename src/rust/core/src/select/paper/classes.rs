//! Extends the published selection to a response with several latent functions, such as one for each class.
//!
//! Each latent function gets its own forward-backward selection. The path's model at a penalty is the union of their
//! covariates, and its score is the root mean square of their scores.

use rayon::prelude::*;

use super::forward_backward::ForwardBackward;
use crate::model::{Model, Term};
use crate::select::procedure::Selector;
use crate::select::steps::Step;
use crate::support::runtime::Result;
use crate::support::stats::mean_square;

/// A selector for each latent function, used as one.
pub(super) struct ByClass<'a> {
    pub selectors: Vec<ForwardBackward<'a>>,
    /// The most covariates in the union.
    pub max_selected: usize,
}

impl ByClass<'_> {
    /// Merges the classes' models. The model with the most covariates gives the kernel and the variances, and each
    /// covariate gets its largest relevance in any class. If there are too many, the kept and the most relevant stay.
    fn union(&self, steps: &[Step]) -> Model {
        let largest = steps
            .iter()
            .map(|step| &step.model)
            .max_by_key(|model| model.terms.len())
            .expect("there are classes");
        let mut terms: Vec<Term> =
            steps.iter().flat_map(|step| step.model.with_kernel(largest.kernel).terms).collect();
        terms.sort_by(|a, b| b.kept.cmp(&a.kept).then(b.squared_relevance.total_cmp(&a.squared_relevance)));
        let mut union = Model { terms: Vec::new(), ..largest.clone() };
        for term in terms {
            if !union.has(term.column) && union.terms.len() < self.max_selected {
                union.terms.push(term);
            }
        }
        union
    }
}

impl Selector for ByClass<'_> {
    fn select(&mut self, lambda: f64) -> Result<Step> {
        let steps = self
            .selectors
            .par_iter_mut()
            .map(|selector| selector.select(lambda))
            .collect::<Result<Vec<Step>>>()?;
        let scores: Vec<f64> = steps.iter().map(|step| step.score).collect();
        Ok(Step { lambda, model: self.union(&steps), score: mean_square(&scores).sqrt() })
    }

    fn restart(&mut self) {
        self.selectors.iter_mut().for_each(|selector| selector.restart());
    }

    fn is_exhausted(&self) -> bool {
        self.selectors.iter().all(|selector| selector.is_exhausted())
    }
}
