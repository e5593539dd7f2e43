//! The selection procedure of Cao, Guinness, Genton and Katzfuss (2022), which is the preset "paper".
//!
//! At each penalty it runs forward-backward selection (`forward_backward`) on the penalised Vecchia likelihood, and the
//! held-out error decides what stays. The paper treats a Gaussian response. Any other is replaced here by a Gaussian
//! stand-in under the model without covariates, and each of its latent functions gets its own selection (`classes`).

mod classes;
mod forward_backward;

use classes::ByClass;
use forward_backward::{ENTERING_RELEVANCE, ForwardBackward, NEIGHBORS};

use super::procedure::{LEAST_LAMBDA, Procedure, Refitted, Selector, Split, Thoroughness};
use super::steps::Path;
use super::working::Working;
use crate::data::Sample;
use crate::model::{Conventions, Model, Objective, Problem};
use crate::optimize::{Bridge, OrderedRows, descend};
use crate::support::random::Random;
use crate::support::runtime::Result;

/// The paper starts from these variances σ² of the process and τ² of the noise.
const FIRST_VARIANCE: f64 = 0.25;
const FIRST_NOISE: f64 = 1e-4;

/// The authors' scripts end their path at about this penalty.
const LEAST_LAMBDA_OF_SCRIPTS: f64 = LEAST_LAMBDA / 64.0;

/// The published procedure.
pub(super) struct AsPublished;

impl Procedure for AsPublished {
    fn conventions(&self) -> Conventions {
        Conventions { units_by_bulk: false, variance: FIRST_VARIANCE, nugget: FIRST_NOISE / FIRST_VARIANCE }
    }

    fn with_selector(
        &self,
        problem: &Problem,
        split: Split,
        random: Random,
        walk: &dyn Fn(&mut dyn Selector) -> Result<Path>,
    ) -> Result<Path> {
        if problem.sample.is_gaussian() {
            return walk(&mut ForwardBackward::new(problem, &split, random)?);
        }
        let working = Working::new(problem.runtime, problem.sample.clone())?;
        let samples: Vec<Sample> =
            (0..working.functions()).map(|function| standardized(working.of_function(function))).collect();
        let problems: Vec<Problem> = samples.iter().map(|sample| Problem { sample, ..*problem }).collect();
        let selectors = problems
            .iter()
            .map(|problem| ForwardBackward::new(problem, &split, random.clone()))
            .collect::<Result<_>>()?;
        walk(&mut ByClass { selectors, max_selected: problem.settings.max_selected })
    }

    /// As in the authors' scripts, an irrelevant covariate that happens to enter first does not end the path.
    fn least_lambda_while_empty(&self) -> Option<f64> {
        Some(LEAST_LAMBDA_OF_SCRIPTS)
    }

    fn trusts_last_step(&self) -> bool {
        false
    }

    fn starting_relevance(&self, _width: usize) -> f64 {
        ENTERING_RELEVANCE
    }

    fn neighbors(&self, _rows: usize) -> usize {
        NEIGHBORS
    }

    /// A model of a path is final as it is. A fit of all the columns runs the paper's optimiser, and runs it once more
    /// if it converged at relevances that call for a new order of the rows.
    fn refit(
        &self,
        objective: &Objective,
        rows: &mut OrderedRows,
        start: Model,
        penalty: Option<&Bridge>,
        _: Thoroughness,
    ) -> Result<Refitted> {
        let refitted =
            |model, converged| Refitted { model, converged, reestimates_variance: false, conditioning: None };
        let Some(penalty) = penalty else { return Ok(refitted(start, true)) };
        let optimize = |rows: &mut OrderedRows, model: &Model| {
            descend(objective, &rows.index, rows.m, model, penalty.clone(), &mut rows.random)
        };
        let mut optimum = optimize(rows, &start)?;
        if optimum.converged {
            let was_reordered = rows.follow(objective, &optimum.model)?;
            if was_reordered {
                optimum = optimize(rows, &optimum.model)?;
            }
        }
        Ok(refitted(optimum.model, optimum.converged))
    }
}

/// Rescales a working sample to precisions of mean one and a response of unit weighted variance, as the published
/// starting values expect.
fn standardized(mut sample: Sample) -> Sample {
    let n = sample.len() as f64;
    let mean_precision = sample.noise.iter().map(|noise| noise.recip()).sum::<f64>() / n;
    for noise in &mut sample.noise {
        *noise *= mean_precision;
    }
    let response = sample.response();
    let scale = (response.iter().zip(&sample.noise).map(|(y, noise)| y * y / noise).sum::<f64>() / n).sqrt();
    for (row, y) in response.iter().enumerate() {
        sample.data.row_mut(row)[0] = y / scale.max(f64::MIN_POSITIVE);
    }
    sample
}
