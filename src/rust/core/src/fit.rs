//! The last stage of a fit: the parameters of a chosen set of covariates, from all the rows.

use crate::likelihood::{Evaluation, Kernel};
use crate::model::{LEAST_KEPT, Model, Term};
use crate::objective::Conditioning;
use crate::optimize::{Bridge, Optimum};
use crate::outliers::pull_in;
use crate::predict::Plan;
use crate::problem::Problem;
use crate::refit::Refit;
use crate::runtime::Result;
use crate::select::{ENTERING_RELEVANCE, NEIGHBORS};
use crate::settings::Preset;

/// A model as the R side holds it: relevances in the columns' own units.
#[derive(Debug, Clone)]
pub struct Parameters {
    pub kernel: Kernel,
    pub columns: Vec<usize>,
    pub relevances: Vec<f64>,
    pub variance: f64,
    pub nugget: f64,
}

#[derive(Debug, Clone)]
pub struct Fit {
    pub model: Model,
    /// The likelihood of all rows at `model`.
    pub evaluation: Evaluation,
    pub converged: bool,
    /// The number of neighbours behind the likelihood.
    pub m: usize,
    /// Observations that were pulled in, with the response used for each.
    pub outliers: Vec<(u32, f64)>,
    pub plan: Plan,
}

impl Problem<'_> {
    /// Finishes a model of a path. The default refits it without a penalty; the paper does not.
    pub fn finish(&self, chosen: &Parameters) -> Result<Fit> {
        let term =
            |(&column, &relevance)| Term { kept: true, ..self.term(column, 0.0).with_relevance(relevance) };
        let mut model = self.model(chosen.columns.iter().zip(&chosen.relevances).map(term).collect());
        if !model.terms.is_empty() {
            model =
                Model { kernel: chosen.kernel, variance: chosen.variance, nugget: chosen.nugget, ..model };
        }
        self.complete(model, (self.settings.preset == Preset::Default).then(Bridge::default))
    }

    /// Fits all the columns. Without a penalty none of them leaves.
    pub fn fit_all(&self, lambda: Option<f64>) -> Result<Fit> {
        let width = self.covariates.width();
        let relevance = if self.settings.preset == Preset::Paper {
            ENTERING_RELEVANCE
        } else {
            1.5 / (width as f64).sqrt()
        };
        let mut terms: Vec<Term> = (0..width).map(|column| self.term(column, relevance)).collect();
        for term in terms.iter_mut().filter(|_| lambda.is_none()) {
            (term.kept, term.squared_relevance) = (true, term.squared_relevance.max(LEAST_KEPT));
        }
        self.complete(self.model(terms), Some(Bridge::new(lambda.unwrap_or(0.0), self.settings.gamma)))
    }

    /// Optimises under `penalty`, if there is one, then evaluates on all rows and plans prediction.
    fn complete(&self, start: Model, penalty: Option<Bridge>) -> Result<Fit> {
        self.runtime.report("Fitting", start.terms.len());
        let mut likelihood = self.likelihood(self.sample, &start);
        let (sample, outliers) = pull_in(&likelihood, &start)?;
        likelihood.sample = &sample;
        let n = sample.len();
        let own_m = if self.settings.preset == Preset::Paper {
            NEIGHBORS
        } else if n <= 2500 {
            63
        } else {
            31
        };
        let m = if start.terms.is_empty() { 0 } else { self.settings.m.unwrap_or(own_m).min(n - 1) };
        let mut refit = Refit::new(likelihood, &start, m, self.random())?;
        let Optimum { mut model, converged, .. } = match &penalty {
            Some(penalty) if !start.terms.is_empty() => refit.optimize(start, penalty)?,
            _ => Optimum { model: start, objective: f64::NAN, converged: true },
        };
        let Refit { mut likelihood, index, mut random, used_cells, .. } = refit;
        let blocks = Conditioning::Neighbors(index.all_blocks(self.runtime, m)?);
        drop(index);
        if model.terms.iter().any(|term| term.squared_relevance == 0.0) {
            model = self.pruned(model);
            likelihood = self.likelihood(&sample, &model);
        }
        let is_estimated = (self.settings.preset == Preset::Default && !used_cells) || model.terms.is_empty();
        let variance = if is_estimated { likelihood.variance(&model) } else { Some(model.variance) };
        let evaluation = likelihood.derivatives(&model, &blocks, variance)?;
        drop(blocks);
        (model.variance, model.beta) = (evaluation.variance, evaluation.beta.clone());
        self.runtime.report("Checking predictions", model.terms.len());
        let plan = Plan::new(&likelihood, &model, &mut random)?;
        let outliers = outliers.into_iter().map(|at| (at, sample.data.row(at as usize)[0])).collect();
        Ok(Fit { model, evaluation, converged, m, outliers, plan })
    }
}
