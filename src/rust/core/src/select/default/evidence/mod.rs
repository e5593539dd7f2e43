//! The one rule that keeps a covariate: Holm's (1979), with its error rate shared among three tests.
//!
//! A covariate stays if the chance that noise does as well in one of the tests, times the number of candidates that are
//! still out, is under that test's rate. The chance that any column of noise stays is then under the sum of the rates.
//!
//! - The test of a *line*, or of a factor's means, is the classical one. In a small study it has the classical rate.
//! - The test in *bins* sees a main effect of any shape.
//! - The likelihood *ratio* sees any effect.
//!
//! A test's *margin* is its evidence, in units of log-likelihood, as a multiple of what the first covariate needs.

mod ratio;
mod scores;
mod tested;

use super::score_test::{CURVE, Nuisance, Whitening};
use super::stage::Stage;
use crate::model::{LEAST_KEPT, Model, NEGLIGIBLE_SHARE, Objective, Summands};
use crate::optimize::Fitted;
use crate::support::random::Random;
use crate::support::runtime::Result;
use crate::support::stats::normal_quantile;
use ratio::Ratio;
use scores::Beside;
use tested::Tested;

/// The rate of the test in bins and of the ratio, and the least of the line's.
const STRICT_RATE: f64 = 0.0025;

/// The line's rate, in a study of so many candidates and rows or a smaller one. Someone who names a few candidates has
/// reason to believe in each, so it falls in proportion to their number. It falls as the root of the rows, as the
/// evidence in a given p-value does (Jeffreys 1939). Fewer candidates thus make up for more rows.
const CLASSICAL_RATE: f64 = 0.05 - 2.0 * STRICT_RATE;
const SMALL_STUDY: (f64, f64) = (10.0, 200.0);

/// A term is tested beside a line in each of the others, and beside curves as far as the rows and the cost allow.
const ROWS_A_FEATURE: usize = 30;
const MOST_FEATURES: usize = 128;

/// Switching a term off overstates its gain, which a refit brings down by at most this factor unless other
/// columns can stand in.
const OVERSTATEMENT: f64 = 3.0;

/// A term of a lower margin fails whichever of the others stay.
const HOPELESS: f64 = 0.2;

#[derive(Debug, Clone, Copy, PartialEq)]
enum Decision {
    Keep,
    Drop,
    Refit,
}

#[derive(Debug, Clone, Copy, Default)]
struct Test {
    term: usize,
    by_line: f64,
    by_bins: f64,
    by_ratio: Ratio,
    /// The share of the column's variance that the other terms leave.
    own_share: f64,
    /// Whether the term may have taken over part of a field, which only a refit without it gives back.
    may_be_field: bool,
}

impl Test {
    fn margin(&self) -> f64 {
        self.by_line.max(self.by_bins).max(self.by_ratio.margin)
    }

    fn verdict(&self, bar: f64) -> Decision {
        match () {
            () if self.margin() <= bar => Decision::Drop,
            () if self.may_be_field => Decision::Refit,
            () if self.by_line.max(self.by_bins) <= bar && self.by_ratio.is_close => Decision::Refit,
            () => Decision::Keep,
        }
    }

    /// Whether it needs no further test when other terms leave. A line gets one, or noise would have several tries.
    fn is_settled(&self) -> bool {
        Self { by_line: 0.0, ..*self }.verdict(1.0) == Decision::Keep
    }
}

pub(super) struct Evidence<'a> {
    stage: &'a Stage<'a>,
    /// The gain in log-likelihood that the first covariate needs at the strict rate.
    needed: f64,
    /// The p-value that its line needs.
    line_level: f64,
}

/// A fitted model whose terms are tested.
struct FullModel<'a> {
    objective: Objective<'a>,
    model: &'a Model,
    whole: Summands,
    whitening: Whitening<'a>,
    /// The features of the linear mean and of all the terms.
    nuisance: Nuisance,
    /// What the doubted terms gain together, and how many they are.
    total: (f64, usize),
    seed: u64,
}

impl<'a> Evidence<'a> {
    pub fn new(stage: &'a Stage<'a>) -> Self {
        let candidates = stage.problem.covariates.width() as f64;
        let of_rows = (stage.len() as f64 / SMALL_STUDY.1).max(1.0).sqrt();
        let largeness = (of_rows * candidates / SMALL_STUDY.0).max(1.0);
        let line_level = (CLASSICAL_RATE / largeness).max(STRICT_RATE) / candidates;
        Self { stage, needed: 0.5 * normal_quantile(STRICT_RATE / candidates).powi(2), line_level }
    }

    /// The gain in log-likelihood at which the first covariate's line passes.
    pub fn needed_of_line(&self) -> f64 {
        0.5 * normal_quantile(0.5 * self.line_level).powi(2)
    }

    /// Drops those of the `doubted` columns that the data do not support, and notes the others' `margins`. Without
    /// them all, the log-likelihood is known to reach the `floor`.
    pub fn prune(
        &self,
        mut fitted: Fitted,
        (doubted, floor): (&[usize], f64),
        margins: &mut [f64],
        random: &mut Random,
    ) -> Result<Fitted> {
        let (entered, mut doubted) = (doubted, doubted.to_vec());
        loop {
            let model = &fitted.model;
            let terms: Vec<usize> = (0..model.terms.len())
                .filter(|&at| doubted.contains(&model.terms[at].column) && !model.terms[at].kept)
                .collect();
            if terms.is_empty() {
                return Ok(fitted);
            }
            let objective = self.stage.objective(model);
            let whole = self.stage.summands(&objective, model)?;
            let total = (whole.loglik() - floor, entered.iter().filter(|&&column| model.has(column)).count());
            let (whitening, nuisance) = self.held_fixed(model, model)?;
            let seed = rand::RngCore::next_u64(random);
            let full = FullModel { whole, whitening, nuisance, total, objective, model, seed };
            let tests = self
                .stage
                .problem
                .runtime
                .map_chunks(terms.len(), 1, |at| self.switch_off(&full, terms[at.start]))?;
            let mut tests = tests.into_iter().collect::<Result<Vec<Test>>>()?;
            tests.sort_by(|a, b| a.margin().total_cmp(&b.margin()));
            let bar = self.bar(&tests, model.terms.len() - tests.len());
            let reduced = self.first_reduction(&full, &mut tests, bar)?;
            for test in &tests {
                margins[model.terms[test.term].column] = test.margin();
            }
            doubted = tests
                .iter()
                .filter(|test| !test.is_settled())
                .map(|test| model.terms[test.term].column)
                .collect();
            let Some(reduced) = reduced else {
                // A test of the scores can keep a term that is too faint for one cell to show.
                fitted
                    .model
                    .terms
                    .iter_mut()
                    .for_each(|term| term.squared_relevance = term.squared_relevance.max(LEAST_KEPT));
                return Ok(fitted);
            };
            fitted = reduced;
        }
    }

    /// The whitening under the `errors` of one model, and the features of all the terms of the `full` one.
    fn held_fixed(&self, full: &Model, errors: &Model) -> Result<(Whitening<'a>, Nuisance)> {
        let whitening = Whitening::new(self.stage, errors)?;
        let affordable = (self.stage.len() / ROWS_A_FEATURE).min(MOST_FEATURES) / full.terms.len();
        let nuisance =
            Nuisance::of_columns(self.stage, &whitening, &full.columns(), affordable.clamp(1, 2 * CURVE));
        Ok((whitening, nuisance))
    }

    /// The margin at which Holm's steps stop, for `tests` in increasing order beside so many `settled` terms.
    ///
    /// With k of d candidates kept, a p-value may be d / (d - k) times as large, which lowers the evidence that is needed
    /// by the logarithm of that. The steps go from the strongest down, and the weakest sets no bar for another.
    fn bar(&self, tests: &[Test], settled: usize) -> f64 {
        let candidates = self.stage.problem.covariates.width() as f64;
        let bar = |kept: usize| 1.0 + (1.0 - kept as f64 / candidates).ln() / self.needed;
        let passed =
            (settled..).zip(tests[1..].iter().rev()).take_while(|(kept, test)| test.margin() > bar(*kept));
        bar(settled + passed.count())
    }

    /// The model without the terms that fail as they are or, if none does, without the first that fails a refit.
    fn first_reduction(&self, full: &FullModel, tests: &mut [Test], bar: f64) -> Result<Option<Fitted>> {
        // Columns that stand in for each other can each fail beside the other, so those leave one by one.
        let failed = tests.iter().filter(|test| test.verdict(bar) == Decision::Drop).enumerate();
        let leaving: Vec<usize> = failed
            .filter(|(rank, test)| *rank == 0 || test.margin() < test.own_share.max(HOPELESS))
            .map(|(_, test)| test.term)
            .collect();
        if !leaving.is_empty() {
            return self.stage.tune(&self.without(full.model, &leaving), 3).map(Some);
        }
        for test in tests.iter_mut().filter(|test| test.verdict(bar) == Decision::Refit) {
            let reduced = self.stage.tune(&self.without(full.model, &[test.term]), 4)?;
            *test = self.test_against(full, test.term, &reduced.model)?;
            if test.by_ratio.varies_slowly && test.margin() > bar {
                *test = self.test_against(full, test.term, &self.stage.with_best_fields(&reduced.model)?)?;
            }
            if test.verdict(bar) == Decision::Drop {
                return Ok(Some(reduced));
            }
        }
        Ok(None)
    }

    /// Against a `reduced` model at its optimum. Any fields are then that model's in the whitening too.
    fn test_against(&self, full: &FullModel, term: usize, reduced: &Model) -> Result<Test> {
        let rest = self.stage.summands(&self.stage.objective(reduced), reduced)?;
        if !self.stage.has_fields() {
            return self.test(full, term, &rest, true);
        }
        let (whitening, nuisance) = self.held_fixed(full.model, reduced)?;
        let (objective, whole) = (full.objective.clone(), full.whole.clone());
        self.test(&FullModel { whitening, nuisance, objective, whole, ..*full }, term, &rest, true)
    }

    fn without(&self, model: &Model, leaving: &[usize]) -> Model {
        let others = model.terms.iter().enumerate().filter(|(index, _)| !leaving.contains(index));
        self.stage.with_terms(model, others.map(|(_, term)| term.clone()).collect())
    }

    /// Only the variance is estimated again.
    fn switch_off(&self, full: &FullModel, term: usize) -> Result<Test> {
        if full.model.terms[term].squared_relevance == 0.0 {
            return self.test(full, term, &full.whole, true);
        }
        let model = self.without(full.model, &[term]);
        let objective = Objective { points: full.objective.points.without_column(term), ..full.objective };
        self.test(full, term, &self.stage.summands(&objective, &model)?, model.is_linear())
    }

    /// `rest` comes from the model without the term, which may be at its optimum.
    fn test(&self, full: &FullModel, term: usize, rest: &Summands, is_optimum: bool) -> Result<Test> {
        let tested = Tested::new(self.stage, full.model, &full.objective.points, term);
        let own_share = tested.own_share;
        if full.objective.unexplained_share(rest.loglik() / rest.log_scores.len() as f64)
            < NEGLIGIBLE_SHARE / 100.0
        {
            return Ok(Test { term, own_share, ..Test::default() });
        }
        let beside = Beside::new(full, &tested, rest)?;
        let by_line = 1.0 + (self.line_level.ln() - self.chance(&beside, &tested, 1)) / self.needed;
        let by_bins = self.gain_of_shape(&beside, &tested) / self.needed;
        let mut by_ratio = self.ratio(full, &tested, rest, is_optimum);
        // The models of noise cost as much again, so they are fitted only where the ratio could decide.
        let may_be_field = self.stage.has_fields() && !is_optimum;
        if by_bins <= 1.0 && by_ratio.margin > 0.5 && !by_ratio.is_close && !may_be_field {
            by_ratio.margin = by_ratio.margin.min(self.ratio_to_noise(full, &tested)?);
        }
        Ok(Test { term, by_line, by_bins, by_ratio, own_share, may_be_field })
    }
}
