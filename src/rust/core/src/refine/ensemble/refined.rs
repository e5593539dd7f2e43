//! What the refinement returns: the *stack*, which is the weighted average of models that predicts; what it has learnt;
//! and its forecasts of left-out rows, from which a fit reports its error and calibrates its intervals.

use crate::model::{Problem, Refinements};
use crate::refine::result::estimates::Estimates;
use crate::refine::result::forecast::Forecast;
use crate::refine::result::stack::Stack;
use crate::support::points::Points;
use crate::support::stats::Bulk;

/// The result of the refinement.
#[derive(Debug, Clone, Default)]
pub struct Refined {
    /// `None` if nothing beat the plain Gaussian model, which then predicts from its nearest neighbours.
    pub stack: Option<Stack>,
    /// The stack's coefficients and random effects.
    pub estimates: Option<Estimates>,
    /// Which optional parts of the model are in use.
    pub adopted: Refinements<bool>,
    /// The share of the left-out loss that the unchosen columns remove.
    pub background_gain: f64,
    /// The unchosen columns that the stack reads.
    pub others: Vec<usize>,
    /// The few unchosen columns that came nearest to being chosen. If the candidates are few, all that could have been
    /// chosen.
    pub leading: Vec<usize>,
    pub checks: Checks,
    /// Whether the parameters of some member that predicts have not converged.
    pub is_unfinished: bool,
    /// The mean variance of a Gaussian response of unit weight about its mean.
    pub noise: f64,
}

impl Refined {
    /// Whether some member reads more than the first `own` columns of the stack's table.
    pub(crate) fn has_process_beyond(&self, own: usize) -> bool {
        self.stack.iter().flat_map(|stack| &stack.members).any(|member| member.process.reads_beyond(own))
    }

    /// Makes the stack keep these unchosen `columns`. The list must start with those that the stack already has.
    pub(crate) fn keep_unchosen_columns(&mut self, problem: &Problem, columns: &[usize]) {
        if let Some(stack) = self.stack.as_mut().filter(|_| columns != self.others) {
            stack.others = problem.covariates.filled_table(columns, &problem.sample.rows);
            stack.other_fills = fills(problem, columns, &stack.others);
            self.others = columns.to_vec();
        }
    }

    pub fn has_trees(&self) -> bool {
        self.stack.as_ref().is_some_and(|stack| stack.trees.is_some() || stack.unordered.is_some())
    }
}

/// The forecast of some records, each predicted from the others. A record is a distinct row of the data.
#[derive(Debug, Clone, Default)]
pub struct Checks {
    /// The observation that stands for each record.
    pub observations: Vec<u32>,
    /// The number of rows that each record stands for; empty if all are one.
    pub counts: Vec<f64>,
    pub forecast: Forecast,
    /// The forecast that the first of the records would get if all their groups were new. It is `None` without random
    /// effects, and where `forecast` itself leaves out whole groups.
    pub of_new_groups: Option<Forecast>,
    /// The processes' forecast with the random effects subtracted, which the trees need. It is `None` without random
    /// effects, or if trees are forbidden.
    pub population: Option<Forecast>,
    /// The log-likelihood per row by which `forecast` flatters the model, whose columns and parameters have seen the
    /// records.
    pub optimism: f64,
}

/// The value that replaces a missing one in each of the `columns`, whose values are in the `table`. A column that had
/// missing values keeps its own. Otherwise a factor gets the code of no level, and a number its median.
pub(super) fn fills(problem: &Problem, columns: &[usize], table: &Points) -> Vec<f64> {
    let fill = |(at, &column): (usize, &usize)| match problem.covariates.fill(column) {
        fill if !fill.is_nan() => fill,
        _ if problem.covariates.levels(column).is_some() => 0.0,
        _ => Bulk::of(&table.column(at)).median,
    };
    columns.iter().enumerate().map(fill).collect()
}
