//! The default forward-backward selection.
//!
//! The search holds an unpenalised model in which the data support every covariate. The path's
//! model at a penalty is the penalised fit of those. When that keeps them all, the penalty is no
//! longer what limits the model, and the search goes on.

use super::path::{LEAST_LAMBDA, Scorer, Selector, Split, Step};
use super::screen::{Candidate, Screen};
use super::stage::{Fitted, Stage};
use crate::Random;
use crate::model::{Model, NEGLIGIBLE_SHARE, Term};
use crate::objective::{Conditioning, Likelihood};
use crate::optimize::{Bridge, Effort, descend, fit_kernels, score};
use crate::problem::Problem;
use crate::runtime::Result;

/// The search starts on this many rows, and takes `GROWTH` times as many whenever it stalls.
pub(super) const FIRST_ROWS: usize = 2500;
const GROWTH: usize = 5;
const MOST_ROWS: usize = 100_000;

/// An effect that shows only in the size of the residuals is strong, so this many rows have shown it.
const MOST_FOR_SIZES: usize = 25_000;

/// The penalised fits decide only the order of entry, which a batch of this size settles.
const PENALIZED_SUMMANDS: usize = 800;

pub(super) struct Search<'a> {
    problem: &'a Problem<'a>,
    split: Split,
    random: Random,
    stage: Stage<'a>,
    scorer: Scorer,
    fitted: Fitted,
    /// Columns that have not been tested beside all the others.
    doubted: Vec<usize>,
    /// Every set held so far; none is returned to, so the search ends.
    visited: Vec<Vec<usize>>,
    /// Columns tried on many rows. One that only changes the noise would keep coming up.
    tried: Vec<usize>,
    /// How many candidates the next forward step may take.
    stride: usize,
    /// The set for which the kernel was last chosen.
    kernel_for: Vec<usize>,
    exhausted: bool,
    /// Whether the path's last model holds all the covariates of `fitted`.
    caught_up: bool,
}

impl<'a> Search<'a> {
    pub fn new(problem: &'a Problem<'a>, split: Split, mut random: Random) -> Result<Self> {
        let rows = &split.train[..rows_for(FIRST_ROWS, split.train.len())];
        let stage = Stage::new(problem, rows, &problem.model(Vec::new()))?;
        let kept = problem.settings.keep.iter().map(|&column| problem.term(column, 0.5)).collect();
        let fitted = stage.fit(&problem.model(kept), None)?;
        let scored = &split.train[..rows_for(2 * FIRST_ROWS, split.train.len())];
        let scorer = Scorer::new(problem, scored, &split.held_out, stage.m, &mut random);
        let visited = vec![fitted.model.columns()];
        Ok(Self {
            problem,
            split,
            random,
            stage,
            scorer,
            fitted,
            doubted: Vec::new(),
            tried: Vec::new(),
            visited,
            stride: problem.settings.k,
            kernel_for: Vec::new(),
            exhausted: false,
            caught_up: false,
        })
    }

    /// Changes the set of covariates; false if nothing more can be found.
    fn advance(&mut self) -> Result<bool> {
        loop {
            self.problem.runtime.report("Selecting", self.fitted.model.terms.len());
            let screen = self.stage.screen(&self.fitted, &mut self.random)?;
            if self.forward(&screen)? {
                return Ok(true);
            }
            if self.choose_kernel()? {
                continue;
            }
            if self.review()? {
                return Ok(true);
            }
            if (self.stage.is_large() && screen.unexplained < 10.0 * NEGLIGIBLE_SHARE) || !self.grow()? {
                return Ok(false);
            }
        }
    }

    /// Tries ever less likely candidates until the backward step lets some stay.
    fn forward(&mut self, screen: &Screen) -> Result<bool> {
        let (k, chance) = (self.problem.settings.k, self.stage.chance());
        let above =
            |z: f64| -> Vec<Candidate> { screen.candidates.iter().filter(|c| c.z > z).copied().collect() };
        let mut clear = above(chance + 0.8);
        clear.retain(|candidate| {
            !(candidate.by_size
                && (self.stage.sample.len() > MOST_FOR_SIZES || self.tried.contains(&candidate.column)))
        });
        let stride = std::mem::replace(&mut self.stride, k);
        if let Some(added) = self.attempt(&clear, stride)? {
            self.stride = k.max(2 * added);
            return Ok(true);
        }
        // With many rows the screens miss little, and a fit on a guess costs much.
        if self.stage.is_large() {
            return Ok(false);
        }
        if matches!(self.fitted.conditioning, Conditioning::Cells(_)) && self.stage.sample.len() > 1000 {
            return Ok(self.attempt(&self.stage.interacting(&self.fitted, screen)?, 2)?.is_some());
        }
        let gently: Vec<Candidate> = screen
            .candidates
            .iter()
            .map(|c| Candidate { relevance: c.relevance.min(0.1 * screen.boldness), ..*c })
            .collect();
        if self.attempt(&gently, k + k / 2)?.is_some() {
            return Ok(true);
        }
        for candidate in screen.candidates.iter().take(k).filter(|c| c.z > chance - 0.5) {
            if self
                .attempt(
                    &[Candidate { relevance: candidate.relevance.max(screen.boldness), ..*candidate }],
                    1,
                )?
                .is_some()
            {
                return Ok(true);
            }
        }
        Ok(self.attempt(&self.stage.interacting(&self.fitted, screen)?, 2)?.is_some())
    }

    /// Adds at most `most` candidates, runs QCCD and steps backward; says how many stayed, if any.
    fn attempt(&mut self, candidates: &[Candidate], most: usize) -> Result<Option<usize>> {
        let old = &self.fitted.model;
        let room = self.problem.settings.max_selected.saturating_sub(old.terms.len());
        let entering = self.stage.distinct_terms(&self.fitted, candidates, most.min(room));
        if entering.is_empty() {
            return Ok(None);
        }
        let columns: Vec<usize> = entering.iter().map(|term| term.column).collect();
        let trial = self.stage.fit(&self.problem.extend(old, entering), Some(&self.fitted.conditioning))?;
        let trial = self.stage.backward(trial, columns.clone(), &mut self.random)?;
        let added = columns.iter().filter(|&&column| trial.model.has(column)).count();
        if self.stage.is_large() {
            self.tried.extend(&columns);
        }
        if added == 0 || self.visited.contains(&trial.model.columns()) {
            return Ok(None);
        }
        self.doubted = old.columns();
        self.visited.push(trial.model.columns());
        self.fitted = trial;
        self.restage(self.stage.sample.len())?;
        Ok(Some(added))
    }

    /// Compares the kernels, once for each set; true if that changes the kernel.
    fn choose_kernel(&mut self) -> Result<bool> {
        let Fitted { model, conditioning } = &self.fitted;
        let is_settled =
            self.kernel_for == model.columns() || (self.stage.is_large() && !self.kernel_for.is_empty());
        if self.problem.settings.kernel.is_some() || is_settled || model.terms.is_empty() {
            return Ok(false);
        }
        self.kernel_for = model.columns();
        let batch = conditioning.thinned(FIRST_ROWS, &mut self.random);
        let best =
            fit_kernels(&self.stage.likelihood(model), &batch, model, self.stage.effort(4))?.swap_remove(0);
        let changed = best.kernel != model.kernel;
        if changed {
            self.fitted = self.stage.fit(&best, Some(&self.fitted.conditioning))?;
        }
        Ok(changed)
    }

    /// Tests the older covariates beside the newer ones; true if any had only stood in for those.
    fn review(&mut self) -> Result<bool> {
        let before = self.fitted.model.terms.len();
        self.fitted =
            self.stage.backward(self.fitted.clone(), std::mem::take(&mut self.doubted), &mut self.random)?;
        self.visited.push(self.fitted.model.columns());
        Ok(self.fitted.model.terms.len() < before)
    }

    /// Takes more rows, which can show weaker effects; false if there are none to take.
    fn grow(&mut self) -> Result<bool> {
        let rows = rows_for(GROWTH * self.stage.sample.len(), self.split.train.len().min(MOST_ROWS));
        let is_full = self.fitted.model.terms.len() >= self.problem.settings.max_selected;
        if rows == self.stage.sample.len() || is_full {
            return Ok(false);
        }
        self.restage(rows)?;
        Ok(true)
    }

    /// Moves to the first `rows` observations, with the outliers that the current model sees in them.
    fn restage(&mut self, rows: usize) -> Result<()> {
        let stage = Stage::new(self.problem, &self.split.train[..rows], &self.fitted.model)?;
        if stage.sample.response() != self.stage.sample.response() {
            self.fitted = stage.adopt(&self.fitted, &mut self.random)?;
            self.stage = stage;
        }
        Ok(())
    }

    /// The penalised fit of the supported covariates.
    fn penalized(&mut self, lambda: f64) -> Result<Model> {
        let (settings, stage, Fitted { model, conditioning }) =
            (self.problem.settings, &self.stage, &self.fitted);
        // A free variance would buy off the penalty, by growing as the relevances shrink.
        let likelihood = Likelihood { holds_variance: true, ..stage.likelihood(model) };
        // The summands in use stand for those of all the training rows.
        let penalty = |summands| Bridge::new(lambda, settings.gamma).scaled(summands, self.split.train.len());
        let mut shrunk = if settings.batch_size.is_some_and(|size| size < stage.sample.len()) {
            let index = stage.index(&likelihood, model)?;
            descend(&likelihood, &index, stage.m, model, penalty(stage.sample.len()), &mut self.random)?.model
        } else {
            let batch =
                conditioning.thinned(settings.batch_size.unwrap_or(PENALIZED_SUMMANDS), &mut self.random);
            score(
                &likelihood,
                &batch,
                model,
                &penalty(batch.targets().len()),
                Effort { steps: 20, tolerance: 0.5 },
            )?
            .model
        };
        shrunk.prune();
        Ok(if shrunk.terms.is_empty() { self.problem.model(Vec::new()) } else { shrunk })
    }
}

/// `wanted` of the `available` rows, or all of them if few would be left over.
fn rows_for(wanted: usize, available: usize) -> usize {
    if available <= 2 * wanted { available } else { wanted }
}

impl Selector for Search<'_> {
    fn select(&mut self, lambda: f64) -> Result<Step> {
        loop {
            let model =
                if lambda < LEAST_LAMBDA { self.fitted.model.clone() } else { self.penalized(lambda)? };
            self.caught_up = model.terms.len() == self.fitted.model.terms.len();
            if !self.caught_up || self.exhausted || !self.advance()? {
                self.exhausted |= self.caught_up;
                return self.scorer.step(self.problem, lambda, model);
            }
        }
    }

    fn start(&mut self, mut lambda: f64) -> Result<Step> {
        loop {
            let step = self.select(lambda)?;
            if step.model.terms.iter().all(|term: &Term| term.kept || term.fixed) || lambda > 1e15 {
                return Ok(step);
            }
            lambda *= 2.0;
        }
    }

    fn is_exhausted(&self) -> bool {
        self.exhausted && self.caught_up
    }
}
