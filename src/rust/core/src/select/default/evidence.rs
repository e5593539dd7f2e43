//! The one rule that keeps a covariate: the chance that a column of noise does as well, times the number of
//! candidates, is under [`ERROR_RATE`]. Two statistics share that chance.
//!
//! - The *score test* asks whether the residuals of the model without the covariate depend on it. It pools all cells,
//!   so it sees a faint main effect.
//! - The *likelihood ratio* sees any effect. It is taken against the model without the covariate, and against shuffled
//!   copies, since under a wrong kernel noise too can raise a likelihood; and it is shrunk where few rows carry it.

use faer::Mat;

use super::bins::{Binning, clipped};
use super::stage::Stage;
use crate::data::Grouping;
use crate::geometry::{Points, all_rows};
use crate::model::{Conditioning, LEAST_KEPT, Model, NEGLIGIBLE_SHARE, Objective, Summands, Term};
use crate::optimize::{Bridge, Fitted};
use crate::support::dense::{Matrix, outer};
use crate::support::random::{Random, shuffled};
use crate::support::runtime::Result;
use crate::support::stats::{center, dot, normal_quantile, quick_dot, t_statistic};

/// Of a selection that has any column of noise.
const ERROR_RATE: f64 = 0.005;

/// Switching a term off overstates its gain, which a refit brings down by at most this factor unless other
/// columns can stand in.
const OVERSTATEMENT: f64 = 3.0;

#[derive(Debug, Clone, Copy, PartialEq)]
enum Verdict {
    Keep,
    Drop,
    Refit,
}

#[derive(Debug, Clone, Copy)]
struct Test {
    term: usize,
    /// Each statistic, as a gain in log-likelihood and over what is needed.
    by_score: f64,
    by_ratio: f64,
    /// Whether a refit could bring the ratio down to that.
    is_close: bool,
    /// The share of the column's variance that the other terms leave.
    own_share: f64,
}

impl Test {
    fn margin(&self) -> f64 {
        self.by_score.max(self.by_ratio)
    }

    fn verdict(&self, bar: f64) -> Verdict {
        match () {
            () if self.margin() <= bar => Verdict::Drop,
            () if self.by_score <= bar && self.is_close => Verdict::Refit,
            () => Verdict::Keep,
        }
    }
}

pub(super) struct Evidence<'a> {
    stage: &'a Stage<'a>,
    /// The gain in log-likelihood that either statistic needs.
    pub needed: f64,
}

/// A fitted model whose terms are tested.
struct FullModel<'a> {
    objective: Objective<'a>,
    model: &'a Model,
    whole: Summands,
    /// What the doubted terms gain together, and how many they are.
    total: (f64, usize),
    seed: u64,
}

impl<'a> Evidence<'a> {
    pub fn new(stage: &'a Stage<'a>) -> Self {
        let chance = ERROR_RATE / (2 * stage.problem.covariates.width()) as f64;
        Self { stage, needed: 0.5 * normal_quantile(chance).powi(2) }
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
            let full = FullModel { whole, total, objective, model, seed: rand::Rng::next_u64(random) };
            let tests = self
                .stage
                .problem
                .runtime
                .map_chunks(terms.len(), 1, |at| self.switch_off(&full, terms[at.start]))?;
            let mut tests = tests.into_iter().collect::<Result<Vec<Test>>>()?;
            tests.sort_by(|a, b| a.margin().total_cmp(&b.margin()));
            let bar = self.bar(&tests);
            let reduced = self.first_reduction(&full, &mut tests, bar)?;
            for test in &tests {
                margins[model.terms[test.term].column] = test.margin();
            }
            doubted = tests
                .iter()
                .filter(|test| test.verdict(1.0) != Verdict::Keep)
                .map(|test| model.terms[test.term].column)
                .collect();
            let Some(reduced) = reduced else {
                // The score test can keep a term that is too faint for one cell to show.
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

    /// That several near misses are all noise is far less likely than that one is. So, as in Benjamini and Hochberg's
    /// rule, k of them each get k times the chance.
    fn bar(&self, tests: &[Test]) -> f64 {
        let bar = |count: usize| 1.0 - (count as f64).ln() / self.needed;
        let near = |count: usize| {
            tests.iter().filter(|test| (bar(count)..OVERSTATEMENT).contains(&test.margin())).count()
        };
        (2..=tests.len()).rev().find(|&count| near(count) >= count).map_or(1.0, bar)
    }

    /// The model without the terms that fail as they are or, if none does, without the first that fails a refit.
    fn first_reduction(&self, full: &FullModel, tests: &mut [Test], bar: f64) -> Result<Option<Fitted>> {
        // Columns that stand in for each other can each fail beside the other, so those leave one by one.
        let failed = tests.iter().filter(|test| test.verdict(bar) == Verdict::Drop).enumerate();
        let leaving: Vec<usize> = failed
            .filter(|(rank, test)| *rank == 0 || test.margin() < test.own_share.max(0.2))
            .map(|(_, test)| test.term)
            .collect();
        if !leaving.is_empty() {
            return self.stage.tune(&self.without(full.model, &leaving), 3).map(Some);
        }
        for test in tests.iter_mut().filter(|test| test.verdict(bar) == Verdict::Refit) {
            let reduced = self.stage.tune(&self.without(full.model, &[test.term]), 4)?;
            let rest = self.stage.summands(&self.stage.objective(&reduced.model), &reduced.model)?;
            *test = self.test(full, test.term, &rest, true)?;
            if test.verdict(bar) == Verdict::Drop {
                return Ok(Some(reduced));
            }
        }
        Ok(None)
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
        self.test(
            full,
            term,
            &self.stage.summands(&objective, &model)?,
            model.terms.is_empty() && model.groups.is_empty(),
        )
    }

    /// `rest` comes from the model without the term, which may be at its optimum.
    fn test(&self, full: &FullModel, term: usize, rest: &Summands, is_optimum: bool) -> Result<Test> {
        let (own, own_share) = own_part(full.model, &full.objective.points, self.stage.len(), term);
        if full.objective.unexplained_share(rest.loglik() / rest.log_scores.len() as f64)
            < NEGLIGIBLE_SHARE / 100.0
        {
            return Ok(Test { term, by_score: 0.0, by_ratio: 0.0, is_close: false, own_share });
        }
        let mut values = full.objective.points.column(term)[..own.len()].to_vec();
        center(&mut values);
        let clusterings = self.stage.clusterings(&values);
        let by_score = self.score_gain(full.model.terms[term].levels, (&values, &own), rest) / self.needed;
        // A marginal likelihood has paid for a line already, but a short range is the best of many.
        let needed = self.needed - 1.0 + 0.6 * (4.0 * full.model.terms[term].squared_relevance).ln_1p();
        let mut by_ratio =
            self.gain(&full.whole, std::slice::from_ref(rest), &clusterings).min(full.total.0) / needed;
        let is_close = !is_optimum
            && (by_ratio * own_share).min(full.total.0 / (needed * full.total.1 as f64)) < OVERSTATEMENT;
        if by_score <= 1.0 && by_ratio > 0.5 && !is_close {
            let gain = match self.stage.grouping_of(&values).filter(|_| full.model.terms.len() > 1) {
                Some(grouping) => {
                    let [with, without] = self.beside_the_groups(full, term, grouping)?;
                    self.gain(&with, &[without], &clusterings)
                }
                None => self.gain(&full.whole, &self.shuffled_copies(full, term, &own)?, &clusterings),
            };
            by_ratio = by_ratio.min(gain / needed);
        }
        Ok(Test { term, by_score, by_ratio, is_close, own_share })
    }

    /// The gain in log-likelihood over the mean of some `others`. Under a wrong model a few rows or groups can carry
    /// any gain, so it counts only as far as the t statistic of the rows' gains comes near the best of the candidates'.
    fn gain(&self, whole: &Summands, others: &[Summands], clusterings: &[&[u32]]) -> f64 {
        let mut gains = vec![0.0; self.stage.len()];
        for other in others {
            for (row, (own, theirs)) in whole.log_scores.iter().zip(&other.log_scores).enumerate() {
                gains[row % self.stage.len()] += (own - theirs) / others.len() as f64;
            }
        }
        let by_groups = clusterings.iter().map(|groups| t_statistic(&gains, Some(groups))).reduce(f64::min);
        let t = by_groups.unwrap_or_else(|| t_statistic(&gains, None));
        gains.iter().sum::<f64>().min(self.needed * (t / (0.75 * self.stage.chance())).powi(2))
    }

    /// The score test in bins of what is the term's `own`, as the gain that has the same chance. If its `values` vary
    /// mostly between some groups, those take the place of the rows.
    fn score_gain(&self, levels: Option<usize>, (values, own): (&[f64], &[f64]), rest: &Summands) -> f64 {
        let (given, rows) = (&self.stage.working.given, all_rows(own.len()));
        if given.groups.is_some() && given.groupings.is_empty() {
            return 0.0;
        }
        let units = self.stage.grouping_of(values).map(|grouping| grouping.members(&rows));
        let own: Vec<f64> =
            units.as_ref().map_or(own.to_vec(), |units| units.iter().map(|unit| own[unit[0]]).collect());
        // A group's scores sum to about zero, so each says a little more than its square shows.
        let spent =
            given.groupings.iter().map(|own| own.members(&rows).len()).max().filter(|_| units.is_none());
        let freedom = (1.0 - spent.unwrap_or(0) as f64 / rows.len() as f64).max(0.5);
        let binning = Binning::new(&own, levels);
        let gain_of = |scores: &[f64]| {
            let totals = |units: &Vec<Vec<usize>>| {
                units.iter().map(|unit| unit.iter().map(|&row| scores[row]).sum()).collect()
            };
            let scores = clipped(&units.as_ref().map_or(scores.to_vec(), totals));
            let tally =
                binning.tally(&own, &scores.iter().map(|&score| [score, score * score]).collect::<Vec<_>>());
            // A bin's own squares guard against uneven noise, and its count against skewed noise.
            let variances: Vec<f64> = tally.sums[1]
                .iter()
                .zip(&tally.counts)
                .map(|(squares, count)| squares.max(*count) / freedom)
                .collect();
            0.5 * binning.dependence(&tally.sums[0], &variances).z.powi(2)
        };
        let tests = (binning.shapes() * self.stage.working.functions()) as f64;
        rest.scores.chunks_exact(rows.len()).map(gain_of).fold(0.0, f64::max) - tests.ln()
    }

    /// Any column of the groups tells them apart, and so lets each have a curve of its own. This gives the model with
    /// the `term` and the one without it, each fitted beside a factor of the groups themselves.
    fn beside_the_groups(&self, full: &FullModel, term: usize, grouping: &Grouping) -> Result<[Summands; 2]> {
        let (rest, points) = (self.without(full.model, &[term]), full.objective.points.without_column(term));
        let cells = self.stage.cells(&Objective { points: points.clone(), ..full.objective }, &rest);
        let factor = Term {
            squared_relevance: 0.1,
            ..Term::new(usize::MAX, Some(grouping.levels()), &[0.0], 1.0, false)
        };
        let codes = Points::from_fn(points.len(), 1, |row, _| {
            factor.coordinate(grouping.codes[row % grouping.codes.len()].into())
        });
        let fit = |start: &Model, points: Points| -> Result<(Model, Summands)> {
            let objective = Objective { points: points.beside(&codes), ..full.objective };
            let effort = self.stage.effort(12, start);
            let model = Fitted::on(
                &objective,
                Conditioning::Dense(cells.clone()),
                start,
                &Bridge::default(),
                effort,
            )?
            .model;
            objective.summands(&model, &cells).map(|summands| (model, summands))
        };
        let (mut model, without) =
            fit(&Model { terms: [rest.terms.clone(), vec![factor.clone()]].concat(), ..rest }, points)?;
        model.terms.insert(
            term,
            Term {
                squared_relevance: full.model.terms[term].squared_relevance.min(0.1),
                ..full.model.terms[term].clone()
            },
        );
        Ok([fit(&model, full.objective.points.clone())?.1, without])
    }

    /// The model with the term's `own` part shuffled, which spares what it shares with the other terms.
    fn shuffled_copies(&self, full: &FullModel, term: usize, own: &[f64]) -> Result<Vec<Summands>> {
        let mut random: Random = rand::SeedableRng::seed_from_u64(full.seed ^ term as u64);
        let copy = |_| {
            let (mut copy, order) = (full.objective.clone(), shuffled(own.len(), &mut random));
            let unit = if full.model.terms[term].levels.is_some() { 2.0 } else { 1.0 };
            for row in 0..copy.points.len() {
                copy.points.row_mut(row)[term] +=
                    unit * (own[order[row % own.len()] as usize] - own[row % own.len()]);
            }
            self.stage.summands(&copy, full.model)
        };
        (0..2).map(copy).collect()
    }
}

/// At the first `count` points: a term's residuals from a linear regression on the other numbers, and their share of
/// its variance. All of a factor's codes are its own.
fn own_part(model: &Model, points: &Points, count: usize, term: usize) -> (Vec<f64>, f64) {
    let centred = |axis: usize| {
        let mut values: Vec<f64> = (0..count).map(|row| points.row(row)[axis]).collect();
        center(&mut values);
        values
    };
    if model.terms[term].levels.is_some() {
        return ((0..count).map(|row| 0.5 * points.row(row)[term]).collect(), 1.0);
    }
    let others = (0..model.terms.len())
        .filter(|&other| other != term && model.terms[other].levels.is_none_or(|levels| levels == 2));
    let (others, mut own): (Vec<Vec<f64>>, _) = (others.map(centred).collect(), centred(term));
    let total = dot(&own, &own);
    let products = outer(Mat::from_fn(count, others.len(), |row, at| others[at][row]).transpose());
    let gram = Matrix::from_fn(others.len(), |a, b| products[(a, b)]);
    let slopes = gram.solve(&others.iter().map(|other| quick_dot(other, &own)).collect::<Vec<f64>>());
    for (other, slope) in others.iter().zip(slopes) {
        own.iter_mut().zip(other).for_each(|(value, other)| *value -= slope * other);
    }
    let share = dot(&own, &own) / total;
    // Less is rounding error, which the bins would blow up into a pattern.
    if share > 1e-12 { (own, share) } else { (vec![0.0; count], 0.0) }
}
