//! The published selection for each latent function of a family, and the union of what they find.

use rayon::prelude::*;

use super::ForwardBackward;
use crate::model::{Model, Term};
use crate::select::procedure::{Selector, Step};
use crate::support::runtime::Result;
use crate::support::stats::mean_square;

pub(super) struct ByClass<'a> {
    pub selectors: Vec<ForwardBackward<'a>>,
    /// The most covariates in the union.
    pub most: usize,
}

impl Selector for ByClass<'_> {
    /// A covariate gets its largest relevance, under the kernel of the class with the most covariates.
    fn select(&mut self, lambda: f64) -> Result<Step> {
        let steps = self
            .selectors
            .par_iter_mut()
            .map(|selector| selector.select(lambda))
            .collect::<Result<Vec<Step>>>()?;
        let richest = steps
            .iter()
            .map(|step| &step.model)
            .max_by_key(|model| model.terms.len())
            .expect("there are classes");
        let mut terms: Vec<Term> =
            steps.iter().flat_map(|step| step.model.with_kernel(richest.kernel).terms).collect();
        terms.sort_by(|a, b| b.kept.cmp(&a.kept).then(b.squared_relevance.total_cmp(&a.squared_relevance)));
        let mut model = Model { terms: Vec::new(), ..richest.clone() };
        for term in terms {
            if !model.has(term.column) && model.terms.len() < self.most {
                model.terms.push(term);
            }
        }
        let score = mean_square(&steps.iter().map(|step| step.score).collect::<Vec<f64>>()).sqrt();
        Ok(Step { lambda, model, score })
    }

    fn restart(&mut self) {
        self.selectors.iter_mut().for_each(|selector| selector.restart());
    }

    fn is_exhausted(&self) -> bool {
        self.selectors.iter().all(|selector| selector.is_exhausted())
    }
}
