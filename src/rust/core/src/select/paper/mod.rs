//! The algorithm of Cao, Guinness, Genton and Katzfuss (2022).

mod classes;
mod forward_backward;

use classes::ByClass;
use forward_backward::{ENTERING_RELEVANCE, ForwardBackward, NEIGHBORS};

use super::Path;
use super::procedure::{LEAST_LAMBDA, Procedure, Refitted, Selector, Split};
use super::working::Working;
use crate::data::Sample;
use crate::model::{Conventions, Model, Objective, Problem};
use crate::optimize::{Bridge, OrderedRows, descend};
use crate::support::random::Random;
use crate::support::runtime::Result;

pub(super) struct AsPublished;

impl Procedure for AsPublished {
    fn conventions(&self) -> Conventions {
        Conventions { units_by_bulk: false, variance: 0.25, nugget: 1e-4 / 0.25 }
    }

    fn walk(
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
        walk(&mut ByClass { selectors, most: problem.settings.max_selected })
    }

    /// The least of the authors' scripts. As there, a fake that enters first does not end the search.
    fn least_lambda_while_empty(&self) -> Option<f64> {
        Some(LEAST_LAMBDA / 64.0)
    }

    fn trusts_last_step(&self) -> bool {
        false
    }

    fn starting_relevance(&self, _: usize) -> f64 {
        ENTERING_RELEVANCE
    }

    fn neighbors(&self, _: usize) -> usize {
        NEIGHBORS
    }

    /// A model of a path stays as it is.
    fn refit(
        &self,
        objective: &Objective,
        rows: &mut OrderedRows,
        start: Model,
        penalty: Option<&Bridge>,
        _: bool,
    ) -> Result<Refitted> {
        let Some(penalty) = penalty else {
            return Ok(Refitted { model: start, converged: true, frees_variance: false, conditioning: None });
        };
        let run = |rows: &mut OrderedRows, model: &Model| {
            descend(objective, &rows.index, rows.m, model, penalty.clone(), &mut rows.random)
        };
        let mut optimum = run(rows, &start)?;
        if optimum.converged && rows.follow(objective, &optimum.model)? {
            optimum = run(rows, &optimum.model)?;
        }
        Ok(Refitted {
            model: optimum.model,
            converged: optimum.converged,
            frees_variance: false,
            conditioning: None,
        })
    }
}

/// With weights of mean one and a response of unit variance, as the published starting values expect.
fn standardized(mut sample: Sample) -> Sample {
    let (n, response) = (sample.len() as f64, sample.response());
    let weight = sample.noise.iter().map(|noise| noise.recip()).sum::<f64>() / n;
    sample.noise.iter_mut().for_each(|noise| *noise *= weight);
    let scale = (response.iter().zip(&sample.noise).map(|(y, noise)| y * y / noise).sum::<f64>() / n).sqrt();
    response
        .iter()
        .enumerate()
        .for_each(|(row, y)| sample.data.row_mut(row)[0] = y / scale.max(f64::MIN_POSITIVE));
    sample
}
