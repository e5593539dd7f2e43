//! A column that the search may try, and how such columns become terms of a model.

use super::stage::Stage;
use crate::model::{Model, Term, Warp};
use crate::support::stats::{dot, standardize};

/// Two columns are copies of each other if the size of their correlation is above this value.
const COPY_CORRELATION: f64 = 1.0 - 1e-9;

/// An unchosen column, with what a screen has seen of its effect.
#[derive(Debug, Clone, Copy)]
pub(crate) struct Candidate {
    pub column: usize,
    /// The z-score of the statistic that found it.
    pub z: f64,
    /// The relevance (inverse range, in standard units) at which it enters.
    pub relevance: f64,
    /// Whether its signal has a very short range, as a fast cycle has.
    pub is_fine_scale: bool,
}

impl Candidate {
    pub fn new(column: usize, z: f64, relevance: f64) -> Self {
        Self { column, z, relevance, is_fine_scale: false }
    }

    /// Makes the candidate a term. A number with a long tail enters on a logarithmic scale, since the tail would leave
    /// the other values too close together to show their effect. Such a warp would distort a fine-scale signal.
    fn term(&self, stage: &Stage) -> Term {
        let problem = stage.problem;
        let term = problem.term(self.column, self.relevance);
        let settings_allow_warp =
            problem.settings.refinements.warp != Some(false) && problem.settings.start.is_none();
        let may_warp = settings_allow_warp && !self.is_fine_scale && term.levels.is_none();
        let warp = if may_warp { Warp::of_long_tail(&problem.some_values(term.column)) } else { None };
        Term { warp, ..term }
    }
}

/// Returns terms for the first `most` of the `candidates` that are no copy of each other, nor of a term of the `model`.
/// A copy may be in other units. Among candidates that are copies, the one with the lowest column number enters.
pub(super) fn distinct_terms(
    stage: &Stage,
    model: &Model,
    candidates: &[Candidate],
    most: usize,
) -> Vec<Term> {
    let standardized = |column: usize| {
        let mut values = stage.problem.covariates.values(column, stage.rows());
        standardize(&mut values);
        values
    };
    // The model's columns come first, and then those of `distinct`.
    let mut known_columns: Vec<Vec<f64>> = model.columns().into_iter().map(standardized).collect();
    let mut distinct: Vec<Candidate> = Vec::new();
    let most_examined = most.saturating_mul(2).saturating_add(model.terms.len() + 1);
    for candidate in candidates.iter().take(most_examined) {
        let values = standardized(candidate.column);
        let is_copy = |other: &Vec<f64>| dot(&values, other).abs() > COPY_CORRELATION * values.len() as f64;
        match known_columns.iter().position(is_copy) {
            Some(original) if original >= model.terms.len() => {
                let earlier = &mut distinct[original - model.terms.len()];
                earlier.column = earlier.column.min(candidate.column);
            }
            None if distinct.len() < most => {
                known_columns.push(values);
                distinct.push(*candidate);
            }
            _ => {}
        }
    }
    distinct.iter().map(|candidate| candidate.term(stage)).collect()
}
