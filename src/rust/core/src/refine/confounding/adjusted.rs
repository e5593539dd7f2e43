//! Runs the refinement with further columns in the linear mean, and hides them from what a fit reports.
//!
//! The columns are *propensities*, which predict the caller's columns from the candidate covariates, and *modifiers*,
//! which are a treatment's products with the covariates. Together they are the *adjustment*. The selection has not seen
//! them, and the plain stationary model is reported without them: a propensity would stand in for the confounders,
//! which would then seem not to matter.

use super::confounders::{Verdict, find_adjustment};
use super::modifiers::modifiers;
use crate::data::Sample;
use crate::model::{Model, Problem};
use crate::refine::ensemble::refined::Refined;
use crate::refine::ensemble::refiner::refine;
use crate::refine::learning::layout::Layout;
use crate::refine::learning::pool::Pool;
use crate::refine::members::plain::fit_plain;
use crate::refine::members::report::PlainReport;
use crate::refine::members::trial::FitContext;
use crate::refine::result::adjustment::Adjustment;
use crate::refine::result::estimates::corner;
use crate::select::Selection;
use crate::support::runtime::Result;

/// The adjustment that a problem's linear mean needs.
pub(crate) struct Confounding {
    /// The propensities. The modifiers are added later, since they depend on a fitted model.
    adjustment: Adjustment,
    has_treatment: bool,
    /// What was found for each column that the settings ask to adjust.
    pub verdicts: Vec<Verdict>,
}

impl Confounding {
    /// Searches the candidates for confounders.
    pub fn new(problem: &Problem) -> Result<Self> {
        let (adjustment, verdicts) = find_adjustment(problem)?;
        Ok(Self { adjustment, has_treatment: problem.settings.treatment.is_some(), verdicts })
    }

    /// Whether there may be an adjustment. Only a stack can hold one, so a plain Gaussian model would not suffice.
    pub fn needs_stack(&self) -> bool {
        self.has_treatment || !self.adjustment.propensities.is_empty()
    }

    /// Calls [`refine`] with the adjustment's columns in the design. The estimates and the report that come back have
    /// only the caller's coefficients.
    pub fn refine(
        &self,
        problem: &Problem,
        sample: &Sample,
        plain: &Model,
        selection: Option<&Selection>,
        needs_stack: bool,
    ) -> Result<(Refined, Option<PlainReport>)> {
        if !self.needs_stack() {
            return refine(problem, sample, plain, selection, needs_stack);
        }
        let layout = Layout { chosen: plain.columns(), others: Vec::new() };
        let pool = &Pool::new(problem, sample, !plain.terms.is_empty());
        let context =
            FitContext { problem, pool, layout: &layout, table: &layout.table(problem, &pool.sample.rows) };
        let mut adjustment = self.adjustment.clone();
        let mut unadjusted_report = None;
        if let Some(treatment) = problem.settings.treatment {
            let will_predict = false;
            let (trial, report) = fit_plain(context, plain, will_predict)?;
            adjustment.modifiers = modifiers(context, treatment, plain, &trial, &adjustment.columns());
            unadjusted_report = report;
        }
        let widened = with_adjustment(problem, sample, &adjustment);
        let needs_stack = true;
        let (mut refined, report) = refine(problem, &widened, plain, selection, needs_stack)?;
        keep_in_stack(problem, &layout, &adjustment, &mut refined);

        let callers_columns = sample.data.dim() - 1;
        refined.estimates.iter_mut().for_each(|estimates| estimates.keep_first(callers_columns));
        let Some(adjusted_report) = report else { return Ok((refined, None)) };
        if unadjusted_report.is_none() {
            let will_predict = true;
            (_, unadjusted_report) = fit_plain(context, plain, will_predict)?;
        }
        // The report describes the unadjusted model, but takes the coefficients' covariance from the adjusted one.
        let with_covariances = |unadjusted: PlainReport| PlainReport {
            beta_covariances: adjusted_report
                .beta_covariances
                .iter()
                .map(|own| corner(own, callers_columns))
                .collect(),
            ..unadjusted
        };
        Ok((refined, unadjusted_report.map(with_covariances)))
    }
}

/// The `sample` with the columns of the `adjustment` appended to its design.
fn with_adjustment(problem: &Problem, sample: &Sample, adjustment: &Adjustment) -> Sample {
    let columns = adjustment.columns();
    adjustment
        .moved(|column| place(&columns, column).expect("it reads this column"))
        .widened(sample, &problem.covariates.filled_table(&columns, &sample.rows))
}

/// Saves the `adjustment` in the stack, with every unchosen covariate that it reads. So far the adjustment has named
/// covariates by their numbers in the problem. The saved one names them by their places in the stack's table.
fn keep_in_stack(problem: &Problem, layout: &Layout, adjustment: &Adjustment, refined: &mut Refined) {
    let is_unread = |column: &usize| !layout.chosen.contains(column) && !refined.others.contains(column);
    let others =
        [refined.others.clone(), adjustment.columns().into_iter().filter(is_unread).collect()].concat();
    refined.keep_unchosen_columns(problem, &others);
    let first_other = layout.levels(problem).len();
    let in_table =
        |column: usize| place(&layout.chosen, column).or(place(&others, column).map(|at| first_other + at));
    refined.stack.as_mut().expect("a stack was asked for").adjustment =
        Some(adjustment.moved(|column| in_table(column).expect("the stack keeps this column")));
}

fn place(among: &[usize], column: usize) -> Option<usize> {
    among.iter().position(|&own| own == column)
}
