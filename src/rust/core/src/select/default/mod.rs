//! The default selection procedure, in which a covariate joins the path only if it passes a hypothesis test.
//!
//! A search without any penalty finds the covariates. The penalty then decides only their order of entry on the path.
//!
//! | module | holds |
//! | --- | --- |
//! | `search` | the main loop: screen, admit, fit, test, drop |
//! | `stage`, `fields` | the rows that the search uses at a time, and their likelihood |
//! | `screen`, `proposers`, `candidate` | the ranking of unchosen columns, and the choice of those to try |
//! | `evidence` | the tests that decide whether a covariate stays |
//! | `exact` | the end of the search for a response without noise |
//! | `penalized` | the path's models, from the search's covariates |
//! | `refit`, `shorter_range`, `starts` | the final fit of one model, and its starting values |
//! | `p_values` | a p-value for every candidate, beside the search's model |
//! | `score_test`, `clusters`, `bins`, `autocorrelation` | the statistics that those parts share |

mod autocorrelation;
mod bins;
mod candidate;
mod clusters;
mod evidence;
mod exact;
mod fields;
mod p_values;
mod penalized;
mod proposers;
mod refit;
mod score_test;
mod screen;
mod search;
mod shorter_range;
mod stage;
mod starts;

pub use p_values::{Tests, test_candidates};
pub(crate) use starts::{tuned_start, with_settled_fields};

use super::procedure::{Procedure, Refitted, Selector, Split, Thoroughness};
use super::steps::Path;
use crate::model::{Conventions, Model, Objective, Problem};
use crate::optimize::{Bridge, OrderedRows};
use crate::support::random::Random;
use crate::support::runtime::Result;
use penalized::Penalized;
use refit::SoughtOptimum;
use search::Search;
use stage::FIRST_ROWS;

/// The final fit conditions on the first number of neighbours up to [`FIRST_ROWS`] rows, and on the second beyond.
const NEIGHBORS_OF_FEW_ROWS: usize = 63;
const NEIGHBORS_OF_MANY_ROWS: usize = 31;

/// The default procedure.
pub(super) struct ByEvidence;

impl Procedure for ByEvidence {
    fn conventions(&self) -> Conventions {
        Conventions::default()
    }

    fn with_selector(
        &self,
        problem: &Problem,
        split: Split,
        random: Random,
        walk: &dyn Fn(&mut dyn Selector) -> Result<Path>,
    ) -> Result<Path> {
        let search = Search::run(problem, &split.train, random)?;
        walk(&mut Penalized::new(search, &split)?)
    }

    fn least_lambda_while_empty(&self) -> Option<f64> {
        None
    }

    fn trusts_last_step(&self) -> bool {
        true
    }

    /// Two rows of standardised columns are typically √(2 · width) apart. At this relevance that is about two ranges,
    /// however many columns there are.
    fn starting_relevance(&self, width: usize) -> f64 {
        1.5 / (width as f64).sqrt()
    }

    fn neighbors(&self, rows: usize) -> usize {
        if rows <= FIRST_ROWS { NEIGHBORS_OF_FEW_ROWS } else { NEIGHBORS_OF_MANY_ROWS }
    }

    fn refit(
        &self,
        objective: &Objective,
        rows: &mut OrderedRows,
        start: Model,
        penalty: Option<&Bridge>,
        thoroughness: Thoroughness,
    ) -> Result<Refitted> {
        let needs_restarts = match penalty {
            // No test has vouched for the columns of a fit without selection. Restarts work only without a penalty.
            Some(penalty) => penalty.is_zero(),
            // A model of a path is near its optimum, but the likelihood of a response without noise has many optima.
            None => objective.settings.is_exact,
        };
        let sought = if needs_restarts { SoughtOptimum::BestOfRestarts } else { SoughtOptimum::Nearest };
        refit::refit(objective, rows, &start, penalty.unwrap_or(&Bridge::default()), thoroughness, sought)
    }
}
