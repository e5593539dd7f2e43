//! The one rule that keeps a covariate in the search's model: Holm's (1979), with its error rate shared by three tests.
//!
//! A covariate stays if, in one of the tests, its p-value times the number of candidates that are still out is under
//! that test's rate. As far as the tests hold their nominal levels, the chance that any irrelevant column stays is then
//! under the sum of the rates.
//!
//! - The score test of a *line*, or of a factor's means, is the classical test (`scores`).
//! - The score test of a *shape*, in bins of the column, sees any main effect (`scores`).
//! - The likelihood *ratio* sees any effect, alone or with other covariates (`ratio`).
//!
//! A test's *margin* is its evidence, in units of log-likelihood, as a multiple of what the first covariate needs
//! (`needed`). This file applies the rule. Each term is first tested cheaply, by switching it off in the fitted model.
//! The model is refitted without a term only where that could change the decision.

mod full_model;
mod needed;
mod ratio;
mod scores;
mod tested;

pub(super) use needed::EvidenceNeeded;

use super::stage::Stage;
use crate::model::{LEAST_KEPT, Model, NEGLIGIBLE_SHARE, Objective};
use crate::optimize::Fitted;
use crate::support::random::Random;
use crate::support::runtime::Result;
use full_model::{FullModel, ReducedModel};
use ratio::{Ratio, RatioTest};
use scores::TermScoreTests;
use tested::Tested;

/// This value of [`Doubted::floor`] sets no bound.
pub(super) const NO_FLOOR: f64 = f64::MIN;

/// A term with a margin below this value is taken to fail whichever of the other terms stay.
const HOPELESS_MARGIN: f64 = 0.2;

/// The likelihood ratio is checked against models of noise only if its margin is above this value.
const LEAST_MARGIN_FOR_NOISE_MODELS: f64 = 0.5;

/// A term has no evidence at all if the model without it leaves less than this share of the response's variance.
const NOTHING_LEFT: f64 = NEGLIGIBLE_SHARE / 100.0;

/// The optimiser takes at most the first number of steps after failed terms leave, and at most the second in a refit
/// that decides a test.
const STEPS_AFTER_DROP: usize = 3;
const STEPS_OF_REFIT: usize = 4;

/// The columns of a model that are to be tested.
pub(super) struct Doubted<'a> {
    pub columns: &'a [usize],
    /// A log-likelihood that the model is known to reach without all these columns, which bounds their gains.
    pub floor: f64,
}

/// What the tests of a term say should happen to it.
#[derive(Debug, Clone, Copy, PartialEq)]
enum Decision {
    Keep,
    Drop,
    /// The term passes so far, but must be tested against the model refitted without it.
    Refit,
}

/// The margins of one term in the three tests.
#[derive(Debug, Clone, Copy, Default)]
struct Test {
    /// The term's position in the model.
    term: usize,
    by_line: f64,
    by_shape: f64,
    by_ratio: Ratio,
    /// The share of the column's variance that the other terms leave.
    own_share: f64,
    /// Whether the term may have taken over part of a field (a `gp()` term), which only a refit without it gives back.
    may_be_field: bool,
}

impl Test {
    fn margin(&self) -> f64 {
        self.by_line.max(self.by_shape).max(self.by_ratio.margin)
    }

    /// Decides the term's fate, if a margin must exceed the `bar`.
    fn decision(&self, bar: f64) -> Decision {
        let fails_score_tests = self.by_line.max(self.by_shape) <= bar;
        if self.margin() <= bar {
            Decision::Drop
        } else if self.may_be_field || (fails_score_tests && self.by_ratio.is_close_call) {
            Decision::Refit
        } else {
            Decision::Keep
        }
    }

    /// Whether the term needs no further test when other terms leave. Passing by the line alone does not settle it, or
    /// an irrelevant column would get a new try at that lenient test with every change of the model.
    fn is_settled(&self) -> bool {
        Self { by_line: 0.0, ..*self }.decision(1.0) == Decision::Keep
    }
}

/// Tests the terms of models on the rows of one stage of the search.
pub(super) struct Evidence<'a> {
    stage: &'a Stage<'a>,
    needed: EvidenceNeeded,
}

impl<'a> Evidence<'a> {
    pub fn new(stage: &'a Stage<'a>) -> Self {
        Self { stage, needed: EvidenceNeeded::new(stage) }
    }

    /// Drops the `doubted` columns that the data do not support, in rounds of testing and dropping, and returns the
    /// model that is left. Columns that the caller keeps are not tested. `margins` gets each tested column's margin.
    pub fn prune(
        &self,
        mut fitted: Fitted,
        doubted: Doubted,
        margins: &mut [f64],
        random: &mut Random,
    ) -> Result<Fitted> {
        let mut unsettled = doubted.columns.to_vec();
        loop {
            let model = &fitted.model;
            let terms: Vec<usize> = (0..model.terms.len())
                .filter(|&at| unsettled.contains(&model.terms[at].column) && !model.terms[at].kept)
                .collect();
            if terms.is_empty() {
                return Ok(fitted);
            }
            let full = FullModel::new(self.stage, model, doubted.columns, doubted.floor, random)?;
            let mut tests = self.tests_from_weakest(&full, &terms)?;
            let bar = self.holm_bar(&tests, model.terms.len() - tests.len());
            let reduced = self.drop_failures(&full, &mut tests, bar)?;

            unsettled.clear();
            for test in &tests {
                let column = model.terms[test.term].column;
                margins[column] = test.margin();
                if !test.is_settled() {
                    unsettled.push(column);
                }
            }
            let Some(reduced) = reduced else {
                keep_relevances_positive(&mut fitted.model);
                return Ok(fitted);
            };
            fitted = reduced;
        }
    }

    /// Tests each of the `terms` by switching it off, and sorts the tests by increasing margin.
    fn tests_from_weakest(&self, full: &FullModel, terms: &[usize]) -> Result<Vec<Test>> {
        let runtime = self.stage.problem.runtime;
        let tests =
            runtime.map_chunks(terms.len(), 1, |chunk| self.test_switched_off(full, terms[chunk.start]))?;
        let mut tests = tests.into_iter().collect::<Result<Vec<Test>>>()?;
        tests.sort_by(|a, b| a.margin().total_cmp(&b.margin()));
        Ok(tests)
    }

    /// Returns the margin at which Holm's steps stop. The `tests` are in increasing order, and the model has `settled`
    /// further terms. The steps go from the strongest term down, and each term that passes lowers the bar for the next.
    /// The weakest term has no next, so it is skipped.
    fn holm_bar(&self, tests: &[Test], settled: usize) -> f64 {
        let mut kept = settled;
        for test in tests[1..].iter().rev() {
            if test.margin() > self.needed.margin_after(kept) {
                kept += 1;
            } else {
                break;
            }
        }
        self.needed.margin_after(kept)
    }

    /// Returns the model without terms that fail their `tests` or, if none does, without the first term that fails
    /// after a refit. Returns `None` if all stay. The result of a refit replaces the term's earlier test.
    fn drop_failures(&self, full: &FullModel, tests: &mut [Test], bar: f64) -> Result<Option<Fitted>> {
        let stage = self.stage;
        // Columns that stand in for each other can each fail beside the other. So the weakest leaves, and with it only
        // the terms whose margins are too low to be blamed on the others.
        let failed = tests.iter().filter(|test| test.decision(bar) == Decision::Drop).enumerate();
        let leaving: Vec<usize> = failed
            .filter(|(rank, test)| *rank == 0 || test.margin() < test.own_share.max(HOPELESS_MARGIN))
            .map(|(_, test)| test.term)
            .collect();
        if !leaving.is_empty() {
            return stage.tune(&stage.without_terms(full.model, &leaving), STEPS_AFTER_DROP).map(Some);
        }
        for test in tests.iter_mut().filter(|test| test.decision(bar) == Decision::Refit) {
            let reduced = stage.tune(&stage.without_terms(full.model, &[test.term]), STEPS_OF_REFIT)?;
            *test = self.test_against_refit(full, test.term, &reduced.model)?;
            if test.by_ratio.varies_slowly && test.margin() > bar {
                *test = self.test_against_refit(full, test.term, &stage.with_best_fields(&reduced.model)?)?;
            }
            if test.decision(bar) == Decision::Drop {
                return Ok(Some(reduced));
            }
        }
        Ok(None)
    }

    /// Tests a `term` against the full model with that term switched off. Of the covariance's parameters, only the
    /// variance is estimated again.
    fn test_switched_off(&self, full: &FullModel, term: usize) -> Result<Test> {
        if full.model.terms[term].squared_relevance == 0.0 {
            return self.test(full, term, ReducedModel { summands: &full.summands, is_at_optimum: true });
        }
        let model = self.stage.without_terms(full.model, &[term]);
        let objective = Objective { points: full.objective.points.without_column(term), ..full.objective };
        let summands = &self.stage.summands_with(&objective, &model)?;
        // A linear model has no parameter left that a refit could move.
        self.test(full, term, ReducedModel { summands, is_at_optimum: model.is_linear() })
    }

    /// Tests a `term` against the model that was `refitted` without it. Beside fields, the score tests then whiten the
    /// rows under the refitted fields.
    fn test_against_refit(&self, full: &FullModel, term: usize, refitted: &Model) -> Result<Test> {
        let reduced = ReducedModel { summands: &self.stage.summands(refitted)?, is_at_optimum: true };
        if self.stage.has_fields() {
            self.test(&full.whitened_under(refitted)?, term, reduced)
        } else {
            self.test(full, term, reduced)
        }
    }

    /// Makes all three tests of a `term`, given the `reduced` model that lacks it.
    fn test(&self, full: &FullModel, term: usize, reduced: ReducedModel) -> Result<Test> {
        let tested = Tested::new(self.stage, full.model, &full.objective.points, term);
        let own_share = tested.own_share;
        let loglik_per_row = reduced.summands.loglik() / reduced.summands.log_scores.len() as f64;
        if full.objective.unexplained_share(loglik_per_row) < NOTHING_LEFT {
            return Ok(Test { term, own_share, ..Test::default() });
        }
        let score_tests = TermScoreTests::new(full, &tested, reduced.summands, self.needed)?;
        let by_line = score_tests.margin_of_line();
        let by_shape = score_tests.margin_of_shape();
        let ratio_test = RatioTest { full, tested: &tested, needed: self.needed };
        let mut by_ratio = ratio_test.against_reduced(reduced);
        let may_be_field = self.stage.has_fields() && !reduced.is_at_optimum;
        // The models of noise cost as much again, so they are used only where the ratio could decide without a refit.
        let may_be_refitted = by_ratio.is_close_call || may_be_field;
        if by_shape <= 1.0 && by_ratio.margin > LEAST_MARGIN_FOR_NOISE_MODELS && !may_be_refitted {
            by_ratio.margin = by_ratio.margin.min(ratio_test.margin_against_noise()?);
        }
        Ok(Test { term, by_line, by_shape, by_ratio, own_share, may_be_field })
    }
}

/// Raises any relevance of zero to a tiny positive value, so that the term is not pruned. A score test pools all the
/// likelihood's cells, and so can keep a term that is too faint for any one cell to show.
pub(super) fn keep_relevances_positive(model: &mut Model) {
    for term in &mut model.terms {
        term.squared_relevance = term.squared_relevance.max(LEAST_KEPT);
    }
}
