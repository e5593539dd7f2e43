//! Cross-validated boosting. Each fold has trees that never saw its rows, and all folds keep the number of rounds
//! after which their held-out loss was least.

use rand::SeedableRng;
use rayon::prelude::*;

use super::bins::{Binned, Knots};
use super::fold::Fold;
use super::forest::Forest;
use super::targets::Targets;
use crate::support::points::Points;
use crate::support::random::{Random, mixed};
use crate::support::runtime::{Result, Runtime};

/// The folds add so many rounds side by side, before their losses are looked at.
const BATCH: usize = 10;

/// A trial has so many rounds, and up to as many again while a batch lowers the loss by this share.
const TRIAL_ROUNDS: usize = 30;
const STEEP_FALL: f64 = 0.1;

/// Boosting stops when so many rounds have lowered the loss by less than this share of it, and by less than this a row.
const PATIENCE: usize = 20;
const LEAST_SHARE: f64 = 0.002;
const LEAST_GAIN_A_ROW: f64 = 0.001;

/// It stops too after so many rounds, or sooner once it has read about so many cells of the table.
const MOST_ROUNDS: usize = 400;
const MOST_CELLS: usize = 4_000_000_000;

pub(crate) struct Boosting<'a> {
    targets: &'a Targets,
    knots: Vec<Knots>,
    binned: Binned,
    levels: Vec<f64>,
    folds: Vec<Fold>,
}

impl<'a> Boosting<'a> {
    /// On the columns of the `table` that have `knots`, from these `levels` of the latent functions.
    pub fn new(targets: &'a Targets, table: &Points, knots: Vec<Knots>, levels: &[f64], seed: u64) -> Self {
        let offsets = &targets.offsets;
        let links =
            Points::from_fn(offsets.len(), offsets.dim(), |row, at| offsets.row(row)[at] + levels[at]);
        let fold = |fold: u32| {
            let random = Random::seed_from_u64(mixed(seed ^ u64::from(fold + 1)));
            Fold::new(links.clone(), |&row| targets.folds[row as usize] == fold, random)
        };
        let folds = (0..=targets.folds.iter().copied().max().unwrap_or(0)).map(fold).collect();
        Self { targets, binned: Binned::new(&knots, table), knots, levels: levels.to_vec(), folds }
    }

    /// Adds enough rounds to show what the trees can do.
    pub fn try_out(&mut self, runtime: &Runtime) -> Result<()> {
        self.grow(runtime, |losses| {
            let is_steep =
                || losses[losses.len() - 1] < (1.0 - STEEP_FALL) * losses[losses.len() - 1 - BATCH];
            losses.len() < TRIAL_ROUNDS || (losses.len() < 2 * TRIAL_ROUNDS && is_steep())
        })
    }

    /// Adds rounds until they gain no more, or the budget is spent.
    pub fn finish(&mut self, runtime: &Runtime) -> Result<()> {
        let Targets { offsets, .. } = self.targets;
        let cells = offsets.len() * offsets.dim() * self.knots.len() * self.folds.len();
        let most = (MOST_CELLS / cells).clamp(2 * TRIAL_ROUNDS, MOST_ROUNDS);
        self.grow(runtime, |losses| losses.len() < most)
    }

    fn grow(&mut self, runtime: &Runtime, goes_on: impl Fn(&[f64]) -> bool) -> Result<()> {
        while goes_on(&self.losses()) && !self.has_stalled() {
            self.folds.par_iter_mut().with_max_len(1).try_for_each(|fold| {
                let mut add_round = || fold.add_round(self.targets, &self.knots, &self.binned);
                (0..BATCH).try_for_each(|_| runtime.check().map(|()| add_round()))
            })?;
        }
        Ok(())
    }

    /// That of all the held-out rows, after each round.
    fn losses(&self) -> Vec<f64> {
        let after = |round: usize| self.folds.iter().map(|fold| fold.losses[round]).sum();
        (0..self.folds[0].losses.len()).map(after).collect()
    }

    fn has_stalled(&self) -> bool {
        let losses = self.losses();
        let least = |losses: &[f64]| losses.iter().copied().fold(f64::INFINITY, f64::min);
        let before = least(&losses[..losses.len().saturating_sub(PATIENCE)]);
        let size: f64 = self.targets.weights.iter().sum();
        let least_gain = (LEAST_SHARE * before.abs()).min(LEAST_GAIN_A_ROW * size);
        losses.len() > PATIENCE && before - least(&losses) <= least_gain
    }

    /// The trees up to the best round so far.
    pub fn forest(&self) -> Forest {
        let losses = self.losses();
        let best = (0..losses.len()).min_by(|&a, &b| losses[a].total_cmp(&losses[b]));
        let folds = self.folds.iter().map(|fold| &fold.rounds[..best.map_or(0, |best| best + 1)]);
        Forest::new(self.knots.clone(), self.levels.clone(), folds)
    }
}
