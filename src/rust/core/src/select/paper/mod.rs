//! The algorithm of Cao, Guinness, Genton and Katzfuss (2022).

mod forward_backward;

use forward_backward::{ENTERING_RELEVANCE, ForwardBackward, NEIGHBORS};

use super::procedure::{LEAST_LAMBDA, Procedure, Refitted, Selector, Split};
use crate::model::{Conventions, Model, Objective, Problem};
use crate::optimize::{Bridge, OrderedRows, descend};
use crate::support::random::Random;
use crate::support::runtime::Result;

pub(super) struct AsPublished;

impl Procedure for AsPublished {
    fn conventions(&self) -> Conventions {
        Conventions { units_by_bulk: false, variance: 0.25, nugget: 1e-4 / 0.25 }
    }

    fn selector<'a>(
        &self,
        problem: &'a Problem<'a>,
        split: Split,
        random: Random,
    ) -> Result<Box<dyn Selector + 'a>> {
        Ok(Box::new(ForwardBackward::new(problem, &split, random)?))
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
    ) -> Result<Refitted> {
        let Some(penalty) = penalty else {
            return Ok(Refitted { model: start, converged: true, frees_variance: false });
        };
        let run = |rows: &mut OrderedRows, model: &Model| {
            descend(objective, &rows.index, rows.m, model, penalty.clone(), &mut rows.random)
        };
        let mut optimum = run(rows, &start)?;
        if optimum.converged && rows.follow(objective, &optimum.model)? {
            optimum = run(rows, &optimum.model)?;
        }
        Ok(Refitted { model: optimum.model, converged: optimum.converged, frees_variance: false })
    }
}
