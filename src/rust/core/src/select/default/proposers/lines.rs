//! Proposes the covariates of a linear model, by forward selection on the residuals.
//!
//! Several effects of equal strength hide each other, since each is noise in the tests of the others. Yet a model of
//! them all fits plainly. So forward selection goes on past columns that gain too little on their own. A column that
//! removes the share R² of the residual sum of squares gains -n/2 · ln(1 - R²) in log-likelihood, and pays a fixed
//! price. The proposal is the run of first columns with the largest total of gains less prices.

use rayon::prelude::*;

use super::proposer::{GENTLE_SHARE, Proposer};
use crate::select::default::candidate::Candidate;
use crate::select::default::evidence::EvidenceNeeded;
use crate::select::default::screen::{RANKED_COLUMNS, Screen};
use crate::select::default::stage::Stage;
use crate::support::runtime::Result;
use crate::support::stats::{quick_dot, standardize};

/// Forward selection takes at most this many new columns.
const MOST_NEW_COLUMNS: usize = 14;

/// The new columns come from this many of the screen's best.
const SEARCHED_COLUMNS: usize = RANKED_COLUMNS / 3;

/// The linear model has at least this many rows for each of its columns.
const ROWS_PER_COLUMN: usize = 5;

/// A column's price is this share of the gain that it would need to pass the test of a line.
const PRICE_SHARE: f64 = 0.75;

/// Forward selection gives up when its total has fallen this many prices below its best.
const MOST_PRICES_BEHIND: f64 = 3.0;

/// A column's sum of squares counts as at least this share of its first value, so that a column which the selected ones
/// determine gains next to nothing.
const LEAST_OWN_SHARE: f64 = 1e-6;

/// A thread takes this many columns at a time.
const COLUMNS_PER_CHUNK: usize = 64;

/// Proposes one set, whose columns enter together at a long range.
pub(super) struct LineProposer;

impl Proposer for LineProposer {
    fn propose(&self, stage: &Stage, screen: &Screen) -> Result<Vec<Vec<Candidate>>> {
        let candidate = |column| Candidate::new(column, f64::INFINITY, GENTLE_SHARE * screen.full_relevance);
        Ok(vec![select_forward(stage, screen)?.into_iter().map(candidate).collect()])
    }
}

/// Returns the new columns in their order of entry. The model's own columns enter first, and pay no price. The response
/// is the scores of the first latent function.
fn select_forward(stage: &Stage, screen: &Screen) -> Result<Vec<usize>> {
    let chosen = screen.model.columns();
    let searched = screen.candidates.iter().take(SEARCHED_COLUMNS).map(|candidate| candidate.column);
    let columns: Vec<usize> = chosen.iter().copied().chain(searched).collect();
    let mut regression = StepwiseRegression::new(stage, &columns, screen.scores[0].clone())?;
    let price = PRICE_SHARE * EvidenceNeeded::new(stage).gain_of_line();

    let mut entered = Vec::new();
    let mut total = 0.0;
    let mut best_total = 0.0;
    let mut best_count = 0;
    for step in 0..(chosen.len() + MOST_NEW_COLUMNS).min(stage.len() / ROWS_PER_COLUMN) {
        if step < chosen.len() {
            regression.enter(step);
        } else {
            let Some(next) = regression.best_column() else { break };
            total += regression.gain(next) - price;
            entered.push(columns[next]);
            if total > best_total {
                best_total = total;
                best_count = entered.len();
            }
            regression.enter(next);
        }
        if total < best_total - MOST_PRICES_BEHIND * price {
            break;
        }
    }
    entered.truncate(best_count);
    Ok(entered)
}

/// A least-squares regression that grows a column at a time, by Gram-Schmidt orthogonalisation.
struct StepwiseRegression {
    /// The part of each standardised column that the entered columns leave.
    columns: Vec<Vec<f64>>,
    /// The part of the response that the entered columns leave.
    residuals: Vec<f64>,
}

impl StepwiseRegression {
    fn new(stage: &Stage, columns: &[usize], response: Vec<f64>) -> Result<Self> {
        let standardized = |&column: &usize| {
            let mut values = stage.problem.covariates.values(column, stage.rows());
            standardize(&mut values);
            values
        };
        let columns = stage.problem.runtime.flat_map_chunks(columns.len(), COLUMNS_PER_CHUNK, |range| {
            columns[range].iter().map(standardized).collect()
        })?;
        Ok(Self { columns, residuals: response })
    }

    fn sum_of_squares(column: &[f64]) -> f64 {
        quick_dot(column, column).max(LEAST_OWN_SHARE * column.len() as f64)
    }

    /// Returns how much of the residual sum of squares a `column` would remove.
    fn removed_by(&self, column: &[f64]) -> f64 {
        quick_dot(column, &self.residuals).powi(2) / Self::sum_of_squares(column)
    }

    /// Returns the position of the column that would remove most.
    fn best_column(&self) -> Option<usize> {
        let removed: Vec<f64> = self
            .columns
            .par_iter()
            .with_min_len(COLUMNS_PER_CHUNK)
            .map(|column| self.removed_by(column))
            .collect();
        (0..removed.len()).max_by(|&a, &b| removed[a].total_cmp(&removed[b]))
    }

    /// Returns the gain in log-likelihood if the column at this `position` entered.
    fn gain(&self, position: usize) -> f64 {
        let r_squared =
            self.removed_by(&self.columns[position]) / quick_dot(&self.residuals, &self.residuals);
        -0.5 * self.residuals.len() as f64 * (1.0 - r_squared).max(1e-12).ln()
    }

    /// Projects the column at this `position` out of the residuals and out of all the columns.
    fn enter(&mut self, position: usize) {
        let entering = self.columns[position].clone();
        let sum_of_squares = Self::sum_of_squares(&entering);
        let project_out = |other: &mut Vec<f64>| {
            let slope = quick_dot(&entering, other) / sum_of_squares;
            other.iter_mut().zip(&entering).for_each(|(value, entering)| *value -= slope * entering);
        };
        project_out(&mut self.residuals);
        self.columns.par_iter_mut().with_min_len(COLUMNS_PER_CHUNK).for_each(project_out);
    }
}
