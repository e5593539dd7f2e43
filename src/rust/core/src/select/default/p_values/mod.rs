//! A p-value for every candidate column: whether it says anything about the response's mean beyond the other columns.
//!
//! A candidate's test uses the search's model without that candidate, whether it was chosen or not. The rows' scores
//! under that model and the candidate's features are both regressed on the other columns that matter, and on those that
//! resemble the candidate. The test is then wrong only as far as both fits are, as in the generalised covariance
//! measure (Shah and Peters 2020).
//!
//! 1. The default search finds a model.
//! 2. A first round of tests (`round`) finds further columns that may matter. They and the model's are *held* fixed.
//! 3. Each column gets its *partners*, the columns that could stand in for it (`partners`).
//! 4. Columns that hide each other are gathered into sets (`sets`).
//! 5. A second round tests each column and each set, beside the held columns and its partners.

mod partners;
mod round;
mod sets;

use super::search::Search;
use super::stage::Stage;
use crate::model::{Model, Problem};
use crate::select::rows::training_rows;
use crate::select::strata::within_strata;
use crate::support::runtime::Result;
use crate::support::stats::discoveries;
use partners::find_partners;
use round::Round;
use sets::sets_hiding_each_other;

/// Columns that the first round finds at this false discovery rate are held fixed in the second.
const LENIENT_RATE: f64 = 0.2;

/// Partners are sought among this many columns: those with the smallest p-values in the first round.
const POSSIBLE_PARTNERS: usize = 1000;

/// In the first round, a thread takes this many columns at a time.
const COLUMNS_PER_CHUNK: usize = 8;

/// The results of testing all the candidates.
pub struct Tests {
    /// The logarithm of each column's p-value.
    pub columns: Vec<f64>,
    /// Each set of columns that hide each other, with the logarithm of its joint p-value.
    pub sets: Vec<(Vec<usize>, f64)>,
    /// The columns that the search chose.
    pub selected: Vec<usize>,
}

/// Runs the steps in this file's header.
pub fn test_candidates(problem: &Problem) -> Result<Tests> {
    within_strata(problem, search_and_test)
}

fn search_and_test(problem: &Problem) -> Result<Tests> {
    let width = problem.covariates.width();
    let mut random = problem.random();
    let train = training_rows(problem, &[], &mut random);
    let search = Search::run(problem, &train, random)?;
    let stage = &search.stage;
    let mut model = stage.with_joined_fields(&search.fitted.model)?;
    model.terms.sort_by(|a, b| b.squared_relevance.total_cmp(&a.squared_relevance));
    let mut held: Vec<usize> = model.terms.iter().map(|term| term.column).collect();
    problem.runtime.report("Testing", held.len());

    let first_log_p = first_round(stage, &model, &held)?;
    let mut by_p_value: Vec<usize> = (0..width).collect();
    by_p_value.sort_by(|&a, &b| first_log_p[a].total_cmp(&first_log_p[b]));
    let discovered = discoveries(by_p_value.iter().map(|&column| first_log_p[column].exp()), LENIENT_RATE);
    // The model's columns sort first, and are held already.
    held.extend(&by_p_value[held.len()..discovered]);

    let partners = find_partners(stage, &by_p_value[..width.min(POSSIBLE_PARTNERS)])?;
    let sets = sets_hiding_each_other(stage, &held, &partners)?;

    let second_round = Round::new(stage, &model, &held, partners)?;
    let single_columns = (0..width).map(|column| vec![column]);
    let tested: Vec<Vec<usize>> = single_columns.chain(sets.iter().cloned()).collect();
    let log_p = problem
        .runtime
        .map_chunks(tested.len(), 1, |chunk| second_round.log_p_value(&tested[chunk.start]))?;
    let mut log_p = log_p.into_iter().collect::<Result<Vec<f64>>>()?;
    let log_p_of_sets = log_p.split_off(width);
    Ok(Tests {
        columns: log_p,
        sets: sets.into_iter().zip(log_p_of_sets).collect(),
        selected: model.columns(),
    })
}

/// Returns the logarithm of each column's p-value beside the `chosen` columns of the `model`, without any partners. The
/// chosen columns are not tested, and get a p-value of zero.
fn first_round(stage: &Stage, model: &Model, chosen: &[usize]) -> Result<Vec<f64>> {
    let width = stage.problem.covariates.width();
    let round = Round::new(stage, model, chosen, vec![Vec::new(); width])?;
    let test = |column| if model.has(column) { Ok(f64::MIN) } else { round.log_p_value(&[column]) };
    let log_p = stage
        .problem
        .runtime
        .flat_map_chunks(width, COLUMNS_PER_CHUNK, |columns| columns.map(test).collect())?;
    log_p.into_iter().collect()
}
