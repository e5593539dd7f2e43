//! The default forward-backward search, which holds an unpenalised model in which the data support
//! every covariate.

use super::evidence::Evidence;
use super::screen::{Candidate, Screen, Screener};
use super::subsample::{FIRST_ROWS, Subsample, rows_for};
use super::{fine_scale, lines};
use crate::model::{FAINT_SHARE, NEGLIGIBLE_SHARE, Problem};
use crate::optimize::{Fitted, fit_kernels};
use crate::support::random::Random;
use crate::support::runtime::Result;

/// The search takes this many times the rows whenever it stalls, up to a limit.
const GROWTH: usize = 5;
const MOST_ROWS: usize = 100_000;

/// Nor does it take more rows than make this many values, each of which every screen reads.
const MOST_VALUES: usize = 1_000_000_000;

/// An effect that shows only in the size of the residuals is strong, so this many rows have shown it.
const MOST_FOR_SIZES: usize = 25_000;

/// A z-score this far above chance is clear.
const CLEAR_MARGIN: f64 = 0.8;

/// A candidate this far below chance is still worth a fit of its own, since the screens see only part
/// of an interaction.
const GUESS_MARGIN: f64 = 0.5;

/// Guesses that enter together start at this share of a bold relevance, lest the fakes drown the rest.
const GENTLE_SHARE: f64 = 0.1;

/// Once a model explains most of the response, only this many candidates get a bold start of their own.
const LATE_BOLD_GUESSES: usize = 1;

/// On dense blocks of more rows, guesses cost more than they find.
const MOST_FOR_DENSE_GUESSES: usize = 1000;

/// Where a covariate that must be kept starts, in standard units.
const KEPT_RELEVANCE: f64 = 0.5;

/// An attempt makes headway if it gains this much log-likelihood a row, or if half of its candidates stay.
/// On few rows one candidate alone is too often luck.
const HEADWAY: f64 = 0.02;

/// The search on a subsample ends after this much work without headway. An attempt's work is the square of
/// its number of terms for each first subsample's worth of rows, up to the second number. Few terms thus get
/// every chance, while the long tail of a table in which everything matters a little is left to the background.
const PATIENCE: (usize, usize) = (700, 350);

pub(super) struct Search<'a> {
    pub problem: &'a Problem<'a>,
    /// The observations to select on, in random order.
    pub train: Vec<u32>,
    pub random: Random,
    pub subsample: Subsample<'a>,
    pub fitted: Fitted,
    /// Columns that have not been tested beside all the others.
    doubted: Vec<usize>,
    /// Every set held so far; none is returned to, so the search ends.
    visited: Vec<Vec<usize>>,
    /// Columns tried on many rows. One that only changes the noise would keep coming up.
    tried: Vec<usize>,
    /// The work done, and the columns turned down, since the last headway.
    idle_work: usize,
    refused: Vec<usize>,
    /// How many candidates the next forward step may take.
    stride: usize,
    /// The set for which the kernel was last chosen.
    kernel_for: Vec<usize>,
}

impl<'a> Search<'a> {
    pub fn new(problem: &'a Problem<'a>, train: Vec<u32>, random: Random) -> Result<Self> {
        let rows = &train[..rows_for(FIRST_ROWS, train.len())];
        let subsample = Subsample::new(problem, rows, &problem.model(Vec::new()))?;
        let kept = problem.settings.keep.iter().map(|&column| problem.term(column, KEPT_RELEVANCE)).collect();
        let fitted = subsample.fit(&problem.model(kept), None)?;
        let visited = vec![fitted.model.columns()];
        let (doubted, tried, kernel_for) = Default::default();
        Ok(Self {
            problem,
            train,
            random,
            subsample,
            fitted,
            doubted,
            tried,
            visited,
            idle_work: 0,
            refused: Vec::new(),
            stride: problem.settings.k,
            kernel_for,
        })
    }

    /// Changes the set of covariates; false if nothing more can be found.
    pub fn advance(&mut self) -> Result<bool> {
        let mut has_new_kernel = false;
        loop {
            self.problem.runtime.report("Selecting", self.fitted.model.terms.len());
            let screen = Screener(&self.subsample).screen(&self.fitted, &mut self.random)?;
            if self.forward(&screen, has_new_kernel)? {
                return Ok(true);
            }
            has_new_kernel = self.choose_kernel()?;
            if has_new_kernel {
                continue;
            }
            if self.review()? {
                return Ok(true);
            }
            let is_explained = self.subsample.is_large() && screen.unexplained < 10.0 * NEGLIGIBLE_SHARE;
            if is_explained || !self.grow()? {
                return Ok(false);
            }
        }
    }

    /// Tries ever less likely candidates until the backward step lets some stay.
    fn forward(&mut self, screen: &Screen, is_repeat: bool) -> Result<bool> {
        let stride = std::mem::replace(&mut self.stride, self.problem.settings.k);
        if let Some(added) = self.attempt(&self.clear_candidates(screen), stride)? {
            self.stride = self.stride.max(2 * added);
            return Ok(true);
        }
        if self.is_spent() {
            return Ok(false);
        }
        let is_costly = self.fitted.is_dense() && self.subsample.sample.len() > MOST_FOR_DENSE_GUESSES;
        let may_guess = !is_costly && !self.subsample.is_large();
        // All else has just failed for this set, under another kernel.
        if is_repeat {
            return Ok(may_guess && self.guess_gently(screen)?);
        }
        let least_z = self.subsample.chance() + CLEAR_MARGIN;
        let fine = fine_scale::candidates(&self.subsample, &self.fitted.model, &screen.residuals, least_z)?;
        if self.attempt(&fine, 1)?.is_some() {
            return Ok(true);
        }
        if self.subsample.is_large() {
            return Ok(false);
        }
        let price = Evidence(&self.subsample).price();
        let lines = lines::pursuit(&self.subsample, &self.fitted.model.columns(), screen, price)?;
        let refused = lines.iter().filter(|line| self.refused.contains(&line.column)).count();
        Ok((2 * refused <= lines.len() && self.attempt(&lines, lines.len())?.is_some())
            || (may_guess && (self.guess_gently(screen)? || self.guess_boldly(screen)?))
            || (!self.is_spent()
                && self.attempt(&Screener(&self.subsample).interacting(&self.fitted, screen)?, 2)?.is_some()))
    }

    fn is_spent(&self) -> bool {
        self.idle_work >= PATIENCE.0
    }

    fn clear_candidates(&self, screen: &Screen) -> Vec<Candidate> {
        let sizes_are_spent =
            |column| self.subsample.sample.len() > MOST_FOR_SIZES || self.tried.contains(column);
        let clear =
            screen.candidates.iter().filter(|candidate| candidate.z > self.subsample.chance() + CLEAR_MARGIN);
        clear
            .filter(|candidate| !self.refused.contains(&candidate.column))
            .filter(|candidate| !(candidate.by_size && sizes_are_spent(&candidate.column)))
            .copied()
            .collect()
    }

    /// Tries the leading candidates, clear or not, together from a long range.
    fn guess_gently(&mut self, screen: &Screen) -> Result<bool> {
        let k = self.problem.settings.k;
        let gently =
            |c: &Candidate| Candidate { relevance: c.relevance.min(GENTLE_SHARE * screen.boldness), ..*c };
        Ok(self.attempt(&screen.candidates.iter().map(gently).collect::<Vec<_>>(), k + k / 2)?.is_some())
    }

    /// Tries them one by one from a short range.
    fn guess_boldly(&mut self, screen: &Screen) -> Result<bool> {
        let (k, least_z) = (self.problem.settings.k, self.subsample.chance() - GUESS_MARGIN);
        let boldly = |c: &Candidate| Candidate { relevance: c.relevance.max(screen.boldness), ..*c };
        let count = if screen.unexplained > FAINT_SHARE { k } else { LATE_BOLD_GUESSES };
        for candidate in screen.candidates.iter().take(count).filter(|candidate| candidate.z > least_z) {
            if self.attempt(&[boldly(candidate)], 1)?.is_some() {
                return Ok(true);
            }
        }
        Ok(false)
    }

    /// Adds at most `most` candidates, runs QCCD and steps backward; says how many stayed, if any.
    fn attempt(&mut self, candidates: &[Candidate], most: usize) -> Result<Option<usize>> {
        let old = &self.fitted.model;
        if self.is_spent() {
            return Ok(None);
        }
        let room = self.problem.settings.max_selected.saturating_sub(old.terms.len());
        let entering = Screener(&self.subsample).distinct_terms(&self.fitted, candidates, most.min(room));
        if entering.is_empty() {
            return Ok(None);
        }
        let columns: Vec<usize> = entering.iter().map(|term| term.column).collect();
        let trial =
            self.subsample.fit(&self.problem.extend(old, entering), Some(&self.fitted.conditioning))?;
        let trial = Evidence(&self.subsample).backward(trial, columns.clone(), &mut self.random)?;
        let added = columns.iter().filter(|&&column| trial.model.has(column)).count();
        if self.subsample.is_large() {
            self.tried.extend(&columns);
        }
        let is_new = added > 0 && !self.visited.contains(&trial.model.columns());
        let gain = (trial.value - self.fitted.value) / self.subsample.sample.len() as f64;
        let has_many = added > 1 || self.subsample.is_large();
        if is_new && (gain > HEADWAY || (has_many && 2 * added >= columns.len())) {
            (self.idle_work, self.refused) = Default::default();
        } else {
            let batches = (self.subsample.sample.len() / FIRST_ROWS).max(1);
            self.idle_work += (batches * (old.terms.len() + columns.len()).pow(2)).min(PATIENCE.1);
            self.refused.extend(columns.iter().filter(|&&column| !trial.model.has(column)));
        }
        if !is_new {
            return Ok(None);
        }
        self.doubted = old.columns();
        self.visited.push(trial.model.columns());
        self.fitted = trial;
        self.restage(self.subsample.sample.len())?;
        Ok(Some(added))
    }

    /// Compares the kernels, once for each set; true if that changes the kernel.
    fn choose_kernel(&mut self) -> Result<bool> {
        let Fitted { model, conditioning, .. } = &self.fitted;
        let is_settled =
            self.kernel_for == model.columns() || (self.subsample.is_large() && !self.kernel_for.is_empty());
        if self.problem.settings.kernel.is_some() || is_settled || model.terms.is_empty() || self.is_spent() {
            return Ok(false);
        }
        self.kernel_for = model.columns();
        let batch = conditioning.thinned(FIRST_ROWS, self.subsample.m, &mut self.random);
        let best =
            fit_kernels(&self.subsample.objective(model), &batch, model, self.subsample.effort(4, model))?
                .swap_remove(0);
        let changed = best.kernel != model.kernel;
        if changed {
            self.fitted = self.subsample.fit(&best, Some(&self.fitted.conditioning))?;
        }
        Ok(changed)
    }

    /// Tests the older covariates beside the newer ones; true if any had only stood in for those.
    fn review(&mut self) -> Result<bool> {
        let before = self.fitted.model.terms.len();
        self.fitted = Evidence(&self.subsample).backward(
            self.fitted.clone(),
            std::mem::take(&mut self.doubted),
            &mut self.random,
        )?;
        self.visited.push(self.fitted.model.columns());
        Ok(self.fitted.model.terms.len() < before)
    }

    /// Takes more rows, which can show weaker effects; false if there are none to take.
    fn grow(&mut self) -> Result<bool> {
        let affordable = (MOST_VALUES / self.problem.covariates.width()).clamp(2 * FIRST_ROWS, MOST_ROWS);
        let rows = rows_for(GROWTH * self.subsample.sample.len(), self.train.len().min(affordable));
        let is_full = self.fitted.model.terms.len()
            >= self.problem.settings.max_selected.min(self.problem.covariates.width());
        if rows <= self.subsample.sample.len() || is_full {
            return Ok(false);
        }
        (self.idle_work, self.refused) = Default::default();
        self.restage(rows)?;
        Ok(true)
    }

    /// Moves to the first `rows` observations, with the outliers that the current model sees in them.
    fn restage(&mut self, rows: usize) -> Result<()> {
        let subsample = Subsample::new(self.problem, &self.train[..rows], &self.fitted.model)?;
        if rows != self.subsample.sample.len() || subsample.outliers != self.subsample.outliers {
            self.fitted = subsample.pruned(subsample.tune(
                &self.fitted.model,
                &self.fitted.conditioning,
                &mut self.random,
            )?)?;
            self.subsample = subsample;
        }
        Ok(())
    }
}
