//! Which of a problem's covariates stand in the *table* that the model reads, and in what order.
//!
//! A problem may have thousands of covariates, and a model reads few. Its table has the chosen covariates first, then
//! an indicator of the missing values (*gaps*) for each chosen covariate that has some, and then any unchosen
//! covariates that a wider fit may read. In every column, one fixed value (the *fill*) stands in the gaps.

use crate::data::gap_table;
use crate::model::{Model, Problem, Term};
use crate::support::points::Points;

/// The covariates of a table, by their numbers in the problem.
#[derive(Debug, Clone, Default)]
pub(crate) struct Layout {
    /// The covariates that the selection chose.
    pub chosen: Vec<usize>,
    /// The unchosen covariates that the table holds too.
    pub others: Vec<usize>,
}

impl Layout {
    /// The fill of each chosen covariate; NaN for one without gaps.
    pub fn fills(&self, problem: &Problem) -> Vec<f64> {
        self.chosen.iter().map(|&column| problem.covariates.fill(column)).collect()
    }

    /// The table at some `rows` of the problem's covariates.
    pub fn table(&self, problem: &Problem, rows: &[u32]) -> Points {
        let chosen = gap_table(problem.covariates.table(&self.chosen, rows), &self.fills(problem));
        chosen.beside(&problem.covariates.filled_table(&self.others, rows))
    }

    /// For each column of the table, the number of its levels if it is a factor. An indicator of gaps counts as a
    /// number.
    pub fn levels(&self, problem: &Problem) -> Vec<Option<usize>> {
        let of_covariate = |&column: &usize| problem.covariates.levels(column);
        let indicators = self.fills(problem).into_iter().filter(|fill| !fill.is_nan()).map(|_| None);
        self.chosen
            .iter()
            .map(of_covariate)
            .chain(indicators)
            .chain(self.others.iter().map(of_covariate))
            .collect()
    }

    /// Restates a stationary `model` of the chosen covariates in the table's columns. Each indicator of gaps gets a
    /// term too, with its covariate's squared relevance, up to one.
    pub fn model(&self, problem: &Problem, model: &Model) -> Model {
        let mut terms: Vec<Term> =
            model.terms.iter().enumerate().map(|(column, term)| Term { column, ..term.clone() }).collect();
        let with_gaps = model.terms.iter().zip(self.fills(problem)).filter(|(_, fill)| !fill.is_nan());
        for (column, (term, _)) in (model.terms.len()..).zip(with_gaps) {
            terms.push(Term {
                squared_relevance: term.squared_relevance.min(1.0),
                ..Term::new(column, None, &[0.0], 1.0, false)
            });
        }
        Model { terms, ..model.clone() }
    }
}
