//! The default procedure: a covariate joins the path only if the data support it.
//!
//! `search` proposes through `screen` and keeps what `evidence` supports, on a `subsample` that grows.
//! `penalized` turns its covariates into the path's models, and `refit` finishes one on all rows.

mod bins;
mod evidence;
mod fine_scale;
mod lines;
mod penalized;
mod products;
mod refit;
mod screen;
mod search;
mod subsample;

use super::procedure::{Procedure, Refitted, Selector, Split};
use crate::model::{Conventions, Model, Objective, Problem};
use crate::optimize::{Bridge, OrderedRows};
use crate::support::random::Random;
use crate::support::runtime::Result;

/// Up to this many rows, the final fit has time for twice the neighbours.
const FEW_ROWS: usize = 2500;

pub(super) struct ByEvidence;

impl Procedure for ByEvidence {
    fn conventions(&self) -> Conventions {
        Conventions::default()
    }

    fn selector<'a>(
        &self,
        problem: &'a Problem<'a>,
        split: Split,
        random: Random,
    ) -> Result<Box<dyn Selector + 'a>> {
        Ok(Box::new(penalized::PenalizedSearch::new(problem, split, random)?))
    }

    fn least_lambda_while_empty(&self) -> Option<f64> {
        None
    }

    fn trusts_last_step(&self) -> bool {
        true
    }

    /// Typical rows then lie about two ranges apart, however many columns there are.
    fn starting_relevance(&self, width: usize) -> f64 {
        1.5 / (width as f64).sqrt()
    }

    fn neighbors(&self, rows: usize) -> usize {
        if rows <= FEW_ROWS { 63 } else { 31 }
    }

    fn refit(
        &self,
        objective: &Objective,
        rows: &mut OrderedRows,
        start: Model,
        penalty: Option<&Bridge>,
    ) -> Result<Refitted> {
        refit::refit(objective, rows, &start, penalty.unwrap_or(&Bridge::default()))
    }
}
