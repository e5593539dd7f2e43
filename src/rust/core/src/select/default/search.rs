//! The default search: screen, admit, take a few steps, test, drop. It holds an unpenalised model in which the data
//! support every covariate.

use super::evidence::Evidence;
use super::exact::completed;
use super::proposers::{Candidate, PROPOSERS};
use super::screen::Screen;
use super::stage::Stage;
use crate::model::budget::{BLOCK_ROWS, POOLED_ROWS};
use crate::model::{Conditioning, FAINT_SHARE, LEAST_KEPT, Model, NEGLIGIBLE_SHARE, Problem};
use crate::optimize::{Fitted, fit_kernels};
use crate::support::random::Random;
use crate::support::runtime::Result;

/// The search starts on so many rows, and takes this many times as many whenever it stalls.
pub(super) const FIRST_ROWS: usize = 10 * BLOCK_ROWS;
const GROWTH: usize = 5;

/// It takes no more rows than make this many values, each of which every screen reads.
const MOST_VALUES: usize = 1_000_000_000;

/// An attempt makes progress if it gains this much log-likelihood a row, or if half of several candidates stay.
const LEAST_GAIN: f64 = 0.02;

/// A stage ends after this much work without progress. An attempt's work is the square of its number of terms, for
/// each first stage's worth of rows. Few terms thus get every chance, while the long tail of a table in which
/// everything matters a little is left to the background.
const PATIENCE: f64 = 500.0;

pub(super) struct Search<'a> {
    pub stage: Stage<'a>,
    pub fitted: Fitted,
    pub random: Random,
    /// The observations to select on, in random order.
    train: &'a [u32],
    /// Columns that have not been tested beside all the others.
    untested: Vec<usize>,
    /// Each column's latest test statistic, as a multiple of what it needed.
    pub margins: Vec<f64>,
    /// Every set held so far; none is returned to, so the search ends.
    visited: Vec<Vec<usize>>,
    /// The work done, and the columns turned down, since the last progress.
    idle_work: f64,
    refused: Vec<usize>,
    /// How many candidates the next step may take.
    stride: usize,
    /// The set for which the kernel was last chosen.
    kernel_for: Vec<usize>,
}

impl<'a> Search<'a> {
    pub fn run(problem: &'a Problem<'a>, train: &'a [u32], random: Random) -> Result<Self> {
        let mut search = Self::new(problem, train, random)?;
        let earlier = problem.settings.proposed.iter().map(|&column| Candidate::new(column, 0.0, 0.5));
        search.attempt(&earlier.collect::<Vec<_>>(), usize::MAX)?;
        if !problem.settings.keep.is_empty() {
            while search.admit()? {}
            search.take_kept()?;
        }
        loop {
            while search.admit()? {}
            if search.choose_kernel()? {
                continue;
            }
            if search.review()? {
                continue;
            }
            if !search.grow()? {
                if problem.settings.is_exact {
                    let limits = (train, search.room());
                    search.fitted.model =
                        completed(&search.stage, &search.fitted.model, limits, &mut search.random)?;
                }
                search
                    .fitted
                    .model
                    .terms
                    .iter_mut()
                    .for_each(|term| term.squared_relevance = term.squared_relevance.max(LEAST_KEPT));
                return Ok(search);
            }
        }
    }

    fn new(problem: &'a Problem<'a>, train: &'a [u32], random: Random) -> Result<Self> {
        let (empty, functions) = (problem.model(Vec::new()), problem.sample.outcomes.functions);
        let mut stage = Stage::new(problem, first_of(train, FIRST_ROWS / functions.isqrt()), &empty)?;
        let start = if stage.has_fields() { stage.settle_fields(&empty)? } else { empty };
        let fitted = stage.fit(&start)?;
        let (untested, refused, kernel_for) = Default::default();
        let (visited, margins) =
            (vec![fitted.model.columns()], vec![f64::INFINITY; problem.covariates.width()]);
        let mut search = Self {
            stage,
            fitted,
            random,
            train,
            untested,
            margins,
            visited,
            idle_work: 0.0,
            refused,
            stride: problem.settings.k,
            kernel_for,
        };
        search.follow()?;
        Ok(search)
    }

    /// The columns that the caller keeps enter after the first others. Alone, one of them could take a range so short
    /// that it stood in for all that sets its distinct values apart.
    fn take_kept(&mut self) -> Result<()> {
        let (problem, old) = (self.stage.problem, &self.fitted.model);
        let missing = problem.settings.keep.iter().filter(|&&column| !old.has(column));
        let terms = old.terms.iter().cloned().chain(missing.map(|&column| problem.term(column, 0.5)));
        self.untested = old.columns();
        self.fitted = self.stage.fit(&self.stage.with_terms(old, terms.collect()))?;
        self.visited.push(self.fitted.model.columns());
        (self.idle_work, self.refused) = Default::default();
        self.follow()
    }

    /// Tries each proposer's candidates until some stay; false if none do.
    fn admit(&mut self) -> Result<bool> {
        let problem = self.stage.problem;
        problem.runtime.report("Selecting", self.fitted.model.terms.len());
        if self.is_spent() || self.room() == 0 {
            return Ok(false);
        }
        let screen = Screen::new(&self.stage, &self.fitted.model, &mut self.random)?;
        let stride = std::mem::replace(&mut self.stride, problem.settings.k);
        for proposer in PROPOSERS {
            if self.is_spent() || (proposer.guesses() && self.is_large()) {
                break;
            }
            for mut candidates in proposer.propose(&self.stage, &screen)? {
                candidates.retain(|candidate| {
                    proposer.guesses() || candidate.is_fine || !self.refused.contains(&candidate.column)
                });
                if !self.is_spent() && self.attempt(&candidates, proposer.most(stride))? {
                    return Ok(true);
                }
            }
        }
        Ok(false)
    }

    /// Adds at most `most` candidates, fits, and drops those that the data do not support; true if any stay.
    fn attempt(&mut self, candidates: &[Candidate], most: usize) -> Result<bool> {
        let old = &self.fitted.model;
        let entering = Candidate::distinct_terms(&self.stage, old, candidates, most.min(self.room()));
        let columns: Vec<usize> = entering.iter().map(|term| term.column).collect();
        if columns.is_empty() {
            return Ok(false);
        }
        // A faint model's variance is too small for a fast cycle to show in, so one that enters gets a fresh start.
        let is_afresh = candidates[0].is_fine && old.nugget > 1.0;
        let start = if is_afresh { &self.stage.with_terms(old, Vec::new()) } else { old };
        let trial = self.stage.fit(&self.stage.with_terms(start, [old.terms.clone(), entering].concat()))?;
        // Where little is explained, new terms of short range can pose as the noise, and each then seems needed.
        // Only there are the likelihoods of different cells close enough to bound their gain. Fields keep the cells fixed.
        let is_faint =
            self.stage.objective(old).unexplained_share(self.fitted.value / self.stage.sample.len() as f64)
                > FAINT_SHARE;
        let is_bounded = is_faint && self.stage.len() <= FIRST_ROWS / 2 || old.terms.is_empty();
        let floor = match self.stage.has_fields() {
            true => self.stage.summands(&self.stage.objective(old), old)?.loglik(),
            false if is_bounded => self.fitted.value,
            false => f64::MIN,
        };
        let trial = Evidence::new(&self.stage).prune(
            trial,
            (&columns, floor),
            &mut self.margins,
            &mut self.random,
        )?;
        let (stayed, left): (Vec<usize>, Vec<usize>) =
            columns.iter().partition(|&&column| trial.model.has(column));
        let is_new = !self.visited.contains(&trial.model.columns());
        let gain = (trial.value - self.fitted.value) / self.stage.len() as f64;
        if is_new && (gain > LEAST_GAIN || (stayed.len() > 1 && stayed.len() >= left.len())) {
            (self.idle_work, self.refused) = Default::default();
        } else {
            let size = (self.stage.sample.len() as f64 / FIRST_ROWS as f64).max(1.0);
            self.idle_work += size * ((old.terms.len() + columns.len()) as f64).powi(2);
            self.refused.extend(left);
        }
        if is_new {
            (self.untested, self.stride) = (old.columns(), self.stride.max(2 * stayed.len()));
            self.visited.push(trial.model.columns());
            self.fitted = trial;
            self.follow()?;
        }
        Ok(is_new)
    }

    /// Lets the working response follow the model, and the model that. While its noise goes on falling steeply, they
    /// take turns, and what was tested under the old noise is in doubt again.
    fn follow(&mut self) -> Result<()> {
        for _ in 0..5 {
            let before = self.stage.working.typical_noise();
            if self.stage.follow(&self.fitted.model)? {
                self.fitted = self.stage.tune(&self.fitted.model, 2)?;
            }
            if 4.0 * self.stage.working.typical_noise() >= before {
                break;
            }
            self.untested = self.fitted.model.columns();
        }
        Ok(())
    }

    /// Compares the kernels, once for each set; true if that changes the kernel.
    fn choose_kernel(&mut self) -> Result<bool> {
        let Fitted { model, conditioning: Conditioning::Dense(cells), .. } = &self.fitted else {
            return Ok(false);
        };
        let is_settled =
            self.kernel_for == model.columns() || (self.is_large() && !self.kernel_for.is_empty());
        if self.stage.problem.settings.kernel.is_some() || is_settled || model.terms.is_empty() {
            return Ok(false);
        }
        self.kernel_for = model.columns();
        let some = Conditioning::Dense(cells.thinned(FIRST_ROWS / 3, &mut self.random));
        let best = fit_kernels(&self.stage.objective(model), &some, model, self.stage.effort(3, model))?
            .swap_remove(0);
        let has_changed = best.kernel != model.kernel;
        if has_changed {
            self.fitted = self.stage.fit(&best)?;
        }
        Ok(has_changed)
    }

    /// Tests the older covariates beside the newer ones; true if any had only stood in for those.
    fn review(&mut self) -> Result<bool> {
        let (before, untested) = (self.fitted.model.terms.len(), std::mem::take(&mut self.untested));
        self.fitted = Evidence::new(&self.stage).prune(
            self.fitted.clone(),
            (&untested, f64::MIN),
            &mut self.margins,
            &mut self.random,
        )?;
        self.visited.push(self.fitted.model.columns());
        Ok(self.fitted.model.terms.len() < before)
    }

    /// Takes more rows, which can show weaker effects; false if there are none to take, or nothing is left to find.
    fn grow(&mut self) -> Result<bool> {
        let (problem, Model { variance, nugget, .. }) = (self.stage.problem, &self.fitted.model);
        let affordable = (MOST_VALUES / problem.covariates.width().max(1)).min(POOLED_ROWS)
            / self.stage.working.functions();
        let rows = first_of(&self.train[..self.train.len().min(affordable)], GROWTH * self.stage.len());
        let is_explained = self.is_large() && variance * nugget < NEGLIGIBLE_SHARE;
        if rows.len() <= self.stage.len() || self.room() == 0 || is_explained {
            return Ok(false);
        }
        (self.idle_work, self.refused) = Default::default();
        self.stage = Stage::new(problem, rows, &self.fitted.model)?;
        self.fitted = self.stage.tune(&self.fitted.model, 2)?;
        Ok(true)
    }

    fn room(&self) -> usize {
        let (problem, model) = (self.stage.problem, &self.fitted.model);
        let missing = problem.settings.keep.iter().filter(|&&column| !model.has(column)).count();
        problem
            .settings
            .max_selected
            .min(problem.covariates.width())
            .saturating_sub(model.terms.len() + missing)
    }

    fn is_spent(&self) -> bool {
        self.idle_work >= PATIENCE
    }

    /// With many rows the screens miss little, and a fit on a guess costs much.
    fn is_large(&self) -> bool {
        self.stage.len() > 2 * FIRST_ROWS
    }
}

/// So many of the `rows`, or all of them if fewer would be left over.
pub(super) fn first_of(rows: &[u32], wanted: usize) -> &[u32] {
    if rows.len() <= 2 * wanted { rows } else { &rows[..wanted] }
}
