//! The refinement of a model whose linear mean has propensities and modifiers beside the caller's columns.
//!
//! The selection has not seen them, and the plain model is reported without them. A propensity would stand in for the
//! confounders, which would then seem not to matter.

use super::confounders::{Verdict, find_adjustment};
use super::modifiers::modifiers;
use crate::data::Sample;
use crate::model::{Model, Problem};
use crate::refine::ensemble::refined::Refined;
use crate::refine::ensemble::refiner::refine;
use crate::refine::learning::pool::{Layout, Pool};
use crate::refine::members::plain::{Report, fit};
use crate::refine::members::trial::FitContext;
use crate::refine::result::adjustment::Adjustment;
use crate::refine::result::estimates::corner;
use crate::select::Selection;
use crate::support::runtime::Result;

/// What the columns of a problem's linear mean need.
pub(crate) struct Confounding {
    adjustment: Adjustment,
    has_treatment: bool,
    pub verdicts: Vec<Verdict>,
}

impl Confounding {
    pub fn new(problem: &Problem) -> Result<Self> {
        let (adjustment, verdicts) = find_adjustment(problem)?;
        Ok(Self { adjustment, has_treatment: problem.settings.treatment.is_some(), verdicts })
    }

    /// Whether there may be an adjustment, which only a stack can hold.
    pub fn needs_stack(&self) -> bool {
        self.has_treatment || !self.adjustment.propensities.is_empty()
    }

    /// As [`refine`]. The estimates and the report have only the caller's coefficients.
    pub fn refine(
        &self,
        problem: &Problem,
        sample: &Sample,
        plain: &Model,
        selection: Option<&Selection>,
        needs_stack: bool,
    ) -> Result<(Refined, Option<Report>)> {
        if !self.needs_stack() {
            return refine(problem, sample, plain, selection, needs_stack);
        }
        let layout = Layout { chosen: plain.columns(), others: Vec::new() };
        let pool = &Pool::new(problem, sample, !plain.terms.is_empty());
        let context =
            FitContext { problem, pool, layout: &layout, table: &layout.table(problem, &pool.sample.rows) };
        let (mut adjustment, mut unadjusted) = (self.adjustment.clone(), None);
        if let Some(treatment) = problem.settings.treatment {
            let (trial, report) = fit(context, plain, false)?;
            adjustment.modifiers = modifiers(context, treatment, (plain, &trial), &adjustment.columns());
            unadjusted = report;
        }
        let columns = adjustment.columns();
        let place = |among: &[usize], column: usize| among.iter().position(|&own| own == column);
        let widened = adjustment
            .moved(|column| place(&columns, column).expect("it reads this column"))
            .widened(sample, &problem.covariates.filled_table(&columns, &sample.rows));
        let (mut refined, report) = refine(problem, &widened, plain, selection, true)?;

        let is_unread = |column: &usize| !layout.chosen.contains(column) && !refined.others.contains(column);
        let others = [refined.others.clone(), columns.iter().copied().filter(is_unread).collect()].concat();
        refined.read_others(problem, &others);
        let own = layout.levels(problem).len();
        let in_table =
            |column: usize| place(&layout.chosen, column).or(place(&others, column).map(|at| own + at));
        refined.stack.as_mut().expect("a stack was asked for").adjustment =
            Some(adjustment.moved(|column| in_table(column).expect("the stack keeps this column")));

        let given = sample.data.dim() - 1;
        refined.estimates.iter_mut().for_each(|estimates| estimates.keep_first(given));
        let Some(adjusted) = report else { return Ok((refined, None)) };
        if unadjusted.is_none() {
            unadjusted = fit(context, plain, true)?.1;
        }
        let with_coefficients = |unadjusted: Report| Report {
            beta_covariances: adjusted.beta_covariances.iter().map(|own| corner(own, given)).collect(),
            ..unadjusted
        };
        Ok((refined, unadjusted.map(with_coefficients)))
    }
}
