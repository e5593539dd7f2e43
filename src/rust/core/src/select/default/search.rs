//! The default search for covariates: screen, admit, fit, test, drop.
//!
//! The search holds an unpenalised model in which every covariate has passed a test. It works on a *stage*, a random
//! part of the training rows, which grows when nothing more can be found in it.
//!
//! ```text
//! repeat:
//!     while some candidate stays: screen the unchosen columns, add the proposed ones, fit, and drop those that fail
//!     choose the kernel; if it changes, start again
//!     test the older covariates beside the newer ones; if any leaves, start again
//!     take more rows; if there are none to take, stop
//! ```

use super::candidate::{Candidate, distinct_terms};
use super::evidence::{Doubted, Evidence, NO_FLOOR, keep_relevances_positive};
use super::exact::completed_without_noise;
use super::proposers::PROPOSERS;
use super::screen::Screen;
use super::stage::{FIRST_ROWS, Stage, leading_rows};
use crate::model::budget::POOLED_ROWS;
use crate::model::{Conditioning, FAINT_SHARE, Model, NEGLIGIBLE_SHARE, Problem, Term};
use crate::optimize::{Fitted, fit_kernels};
use crate::support::random::Random;
use crate::support::runtime::Result;

/// Each stage has about this many times the rows of the one before.
const GROWTH: usize = 5;

/// A stage grows only until its rows times the candidates reach this number, since every screen reads all those values.
const MOST_VALUES: usize = 1_000_000_000;

/// An attempt counts as progress if it gains more than this log-likelihood per row, or if at least half of several
/// candidates stay.
const LEAST_GAIN_PER_ROW: f64 = 0.02;

/// A stage admits no more candidates after this much work without progress. An attempt's work is the square of its
/// number of terms, for each [`FIRST_ROWS`] rows. A model of few terms thus gets many attempts. In a table where every
/// column matters a little, the weak columns are left to the final model's background, a process on unchosen columns.
const PATIENCE: f64 = 500.0;

/// A column that the caller names enters at this relevance, in standard units, since no screen has suggested one.
const NAMED_RELEVANCE: f64 = 0.5;

/// After a change of the working response or of the stage, the model takes at most this many steps to adjust.
const ADJUSTING_STEPS: usize = 2;

/// The working response and the model are updated in turn at most this many times, and only while each update divides
/// the typical noise by more than `STEEP_FALL_OF_NOISE`.
const MOST_UPDATES: usize = 5;
const STEEP_FALL_OF_NOISE: f64 = 4.0;

/// The kernels are compared on about this many rows, after at most this many steps each.
const KERNEL_ROWS: usize = FIRST_ROWS / 3;
const KERNEL_STEPS: usize = 3;

/// The state of the search, and in the end its result.
pub(super) struct Search<'a> {
    pub stage: Stage<'a>,
    /// The present model, at its optimum on the stage.
    pub fitted: Fitted,
    pub random: Random,
    /// Each column's latest evidence, as a multiple of what a covariate needs; infinite if it was never tested.
    pub margins: Vec<f64>,
    /// The observations to select on, in random order.
    train: &'a [u32],
    /// The model's columns that have not been tested beside all its other columns.
    untested: Vec<usize>,
    /// Every set of columns held so far. No attempt may return to one, which ensures that the search ends.
    visited: Vec<Vec<usize>>,
    /// The work done since the last progress, in the units of [`PATIENCE`].
    idle_work: f64,
    /// The columns that failed their tests since the last progress.
    refused: Vec<usize>,
    /// The base for the number of candidates in the next attempt. It grows while many candidates stay.
    stride: usize,
    /// The columns for which the kernel was last chosen.
    kernel_chosen_for: Vec<usize>,
}

impl<'a> Search<'a> {
    /// Runs the loop in this file's header on the observations in `train`, which are in random order.
    pub fn run(problem: &'a Problem<'a>, train: &'a [u32], random: Random) -> Result<Self> {
        let mut search = Self::new(problem, train, random)?;
        search.attempt_earlier_selection()?;
        if !problem.settings.keep.is_empty() {
            while search.admit()? {}
            search.add_kept_columns()?;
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
                break;
            }
        }
        if problem.settings.is_exact {
            let room = search.room();
            search.fitted.model = completed_without_noise(
                &search.stage,
                &search.fitted.model,
                train,
                room,
                &mut search.random,
            )?;
        }
        keep_relevances_positive(&mut search.fitted.model);
        Ok(search)
    }

    /// Fits the model without covariates on the first stage.
    fn new(problem: &'a Problem<'a>, train: &'a [u32], random: Random) -> Result<Self> {
        let empty = problem.model(Vec::new());
        let rows = leading_rows(train, FIRST_ROWS / problem.sample.outcomes.functions.isqrt());
        let mut stage = Stage::new(problem, rows, &empty)?;
        let start = if stage.has_fields() { stage.settle_fields(&empty)? } else { empty };
        let fitted = stage.fit(&start)?;
        let mut search = Self {
            visited: vec![fitted.model.columns()],
            stage,
            fitted,
            random,
            margins: vec![f64::INFINITY; problem.covariates.width()],
            train,
            untested: Vec::new(),
            idle_work: 0.0,
            refused: Vec::new(),
            stride: problem.settings.k,
            kernel_chosen_for: Vec::new(),
        };
        search.update_working_response()?;
        Ok(search)
    }

    /// Tries all the columns of an earlier fit at once, if the settings name any.
    fn attempt_earlier_selection(&mut self) -> Result<()> {
        let columns = &self.stage.problem.settings.proposed;
        let candidates: Vec<Candidate> =
            columns.iter().map(|&column| Candidate::new(column, 0.0, NAMED_RELEVANCE)).collect();
        self.attempt(&candidates, usize::MAX)?;
        Ok(())
    }

    /// Adds the columns that the caller keeps. They enter after the first others, because a kept column on its own
    /// could take so short a range that it stood in for everything that differs between its distinct values.
    fn add_kept_columns(&mut self) -> Result<()> {
        let problem = self.stage.problem;
        let old = &self.fitted.model;
        let missing = problem.settings.keep.iter().filter(|&&column| !old.has(column));
        let entering = missing.map(|&column| problem.term(column, NAMED_RELEVANCE));
        let terms = old.terms.iter().cloned().chain(entering).collect();
        self.untested = old.columns();
        self.fitted = self.stage.fit(&self.stage.with_terms(old, terms))?;
        self.visited.push(self.fitted.model.columns());
        self.renew_patience();
        self.update_working_response()
    }

    /// Screens the unchosen columns, and tries each proposer's candidates until an attempt changes the model's columns.
    /// Returns whether one did.
    fn admit(&mut self) -> Result<bool> {
        let problem = self.stage.problem;
        problem.runtime.report("Selecting", self.fitted.model.terms.len());
        if self.is_out_of_patience() || self.room() == 0 {
            return Ok(false);
        }
        let screen = Screen::new(&self.stage, &self.fitted.model, &mut self.random)?;
        let stride = std::mem::replace(&mut self.stride, problem.settings.k);
        for proposer in PROPOSERS {
            // With many rows the screen misses little, and a fit on a guess costs much.
            if self.is_out_of_patience() || (proposer.guesses() && self.stage.is_large()) {
                break;
            }
            for mut candidates in proposer.propose(&self.stage, &screen)? {
                if self.is_out_of_patience() {
                    break;
                }
                // A refused column may come back only in a new way: as part of a guess, or at a very short range.
                if !proposer.guesses() {
                    candidates.retain(|candidate| {
                        candidate.is_fine_scale || !self.refused.contains(&candidate.column)
                    });
                }
                let has_changed = self.attempt(&candidates, proposer.most_entering(stride))?;
                if has_changed {
                    return Ok(true);
                }
            }
        }
        Ok(false)
    }

    /// Adds at most `most` of the `candidates`, fits the model, and drops those of them that fail their tests. The
    /// search adopts the result if it has never held that set of columns. Returns whether it adopted the result.
    fn attempt(&mut self, candidates: &[Candidate], most: usize) -> Result<bool> {
        let entering = distinct_terms(&self.stage, &self.fitted.model, candidates, most.min(self.room()));
        if entering.is_empty() {
            return Ok(false);
        }
        let entered: Vec<usize> = entering.iter().map(|term| term.column).collect();
        let trial = self.stage.fit(&self.start_with(entering, &candidates[0]))?;
        let doubted = Doubted { columns: &entered, floor: self.loglik_without_candidates()? };
        let trial = Evidence::new(&self.stage).prune(trial, doubted, &mut self.margins, &mut self.random)?;

        let (stayed, left): (Vec<usize>, Vec<usize>) =
            entered.iter().partition(|&&column| trial.model.has(column));
        let is_new = !self.visited.contains(&trial.model.columns());
        let gain_per_row = (trial.value - self.fitted.value) / self.stage.len() as f64;
        let many_stayed = stayed.len() > 1 && stayed.len() >= left.len();
        if is_new && (gain_per_row > LEAST_GAIN_PER_ROW || many_stayed) {
            self.renew_patience();
        } else {
            self.idle_work += self.work_of_fit(self.fitted.model.terms.len() + entered.len());
            self.refused.extend(left);
        }
        if is_new {
            self.untested = self.fitted.model.columns();
            self.stride = self.stride.max(2 * stayed.len());
            self.visited.push(trial.model.columns());
            self.fitted = trial;
            self.update_working_response()?;
        }
        Ok(is_new)
    }

    /// Returns the present model with the `entering` terms, of which `best` was the leading candidate.
    fn start_with(&self, entering: Vec<Term>, best: &Candidate) -> Model {
        let old = &self.fitted.model;
        let terms = [old.terms.clone(), entering].concat();
        // A process with less variance than the noise is too faint to show a fast cycle, so the variances start afresh.
        if best.is_fine_scale && old.nugget > 1.0 {
            self.stage.with_terms(&self.stage.with_terms(old, Vec::new()), terms)
        } else {
            self.stage.with_terms(old, terms)
        }
    }

    /// Returns the present model's log-likelihood, as a bound on what new terms can gain together, or [`NO_FLOOR`].
    ///
    /// Where the model explains little, new terms of short range can pose as the noise, and each of them then seems to
    /// be needed. The bound prevents that. But new terms bring new cells, and likelihoods on different cells are close
    /// enough to compare only for an empty model, or a faint one on few rows. Fields keep the cells fixed.
    fn loglik_without_candidates(&self) -> Result<f64> {
        let Fitted { model, value, .. } = &self.fitted;
        if self.stage.has_fields() {
            return Ok(self.stage.summands(model)?.loglik());
        }
        let unexplained =
            self.stage.objective(model).unexplained_share(value / self.stage.sample.len() as f64);
        let is_faint_on_few_rows = unexplained > FAINT_SHARE && self.stage.len() <= FIRST_ROWS / 2;
        Ok(if is_faint_on_few_rows || model.terms.is_empty() { *value } else { NO_FLOOR })
    }

    /// Updates the working response under the model, and then the model under that response. While the noise falls
    /// steeply the two take further turns, and the covariates that passed under the old noise must be tested again.
    fn update_working_response(&mut self) -> Result<()> {
        for _ in 0..MOST_UPDATES {
            let noise_before = self.stage.working.typical_noise();
            let has_changed = self.stage.follow(&self.fitted.model)?;
            if has_changed {
                self.fitted = self.stage.tune(&self.fitted.model, ADJUSTING_STEPS)?;
            }
            if STEEP_FALL_OF_NOISE * self.stage.working.typical_noise() >= noise_before {
                break;
            }
            self.untested = self.fitted.model.columns();
        }
        Ok(())
    }

    /// Adopts the likeliest kernel, and returns whether the kernel changed. The kernels are compared once for each set
    /// of columns, but on a large stage only if they never were.
    fn choose_kernel(&mut self) -> Result<bool> {
        let Fitted { model, conditioning: Conditioning::Dense(cells), .. } = &self.fitted else {
            return Ok(false);
        };
        let is_settled = self.kernel_chosen_for == model.columns()
            || (self.stage.is_large() && !self.kernel_chosen_for.is_empty());
        if self.stage.problem.settings.kernel.is_some() || is_settled || model.terms.is_empty() {
            return Ok(false);
        }
        self.kernel_chosen_for = model.columns();
        let some_cells = Conditioning::Dense(cells.thinned(KERNEL_ROWS, &mut self.random));
        let effort = self.stage.effort(KERNEL_STEPS, model);
        let likeliest = fit_kernels(&self.stage.objective(model), &some_cells, model, effort)?.swap_remove(0);
        let has_changed = likeliest.kernel != model.kernel;
        if has_changed {
            self.fitted = self.stage.fit(&likeliest)?;
        }
        Ok(has_changed)
    }

    /// Tests the older covariates beside the newer ones, since an older one may only have stood in for a newer one.
    /// Returns whether any covariate left.
    fn review(&mut self) -> Result<bool> {
        let terms_before = self.fitted.model.terms.len();
        let untested = std::mem::take(&mut self.untested);
        let doubted = Doubted { columns: &untested, floor: NO_FLOOR };
        let evidence = Evidence::new(&self.stage);
        self.fitted = evidence.prune(self.fitted.clone(), doubted, &mut self.margins, &mut self.random)?;
        self.visited.push(self.fitted.model.columns());
        Ok(self.fitted.model.terms.len() < terms_before)
    }

    /// Moves to a larger stage, whose rows can show weaker effects. Returns false, and changes nothing, if no more rows
    /// are to be had, the model is full, or a large stage has next to no noise left to explain.
    fn grow(&mut self) -> Result<bool> {
        let problem = self.stage.problem;
        let most_rows = (MOST_VALUES / problem.covariates.width().max(1)).min(POOLED_ROWS)
            / self.stage.working.functions();
        let rows = leading_rows(&self.train[..self.train.len().min(most_rows)], GROWTH * self.stage.len());
        let noise = self.fitted.model.variance * self.fitted.model.nugget;
        let is_explained = self.stage.is_large() && noise < NEGLIGIBLE_SHARE;
        if rows.len() <= self.stage.len() || self.room() == 0 || is_explained {
            return Ok(false);
        }
        self.renew_patience();
        self.stage = Stage::new(problem, rows, &self.fitted.model)?;
        self.fitted = self.stage.tune(&self.fitted.model, ADJUSTING_STEPS)?;
        Ok(true)
    }

    /// Returns how many more covariates may enter, with places set aside for the kept columns that are still out.
    fn room(&self) -> usize {
        let Problem { settings, covariates, .. } = self.stage.problem;
        let model = &self.fitted.model;
        let missing = settings.keep.iter().filter(|&&column| !model.has(column)).count();
        settings.max_selected.min(covariates.width()).saturating_sub(model.terms.len() + missing)
    }

    /// Returns the work of fitting this number of `terms` on the stage, in the units of [`PATIENCE`].
    fn work_of_fit(&self, terms: usize) -> f64 {
        let relative_size = (self.stage.sample.len() as f64 / FIRST_ROWS as f64).max(1.0);
        relative_size * (terms as f64).powi(2)
    }

    fn is_out_of_patience(&self) -> bool {
        self.idle_work >= PATIENCE
    }

    /// Forgets the failed attempts, so that their columns get another chance.
    fn renew_patience(&mut self) {
        self.idle_work = 0.0;
        self.refused.clear();
    }
}
