//! Runs cross-validated gradient boosting, and decides how many rounds of trees to keep.
//!
//! Each fold has its own trees, which never see the fold's rows (`fold.rs`). So every training row gets an honest
//! prediction, by which a fit can weigh the trees against its Gaussian processes. All the folds keep the same number of
//! rounds: the one after which their total held-out loss was least.
//!
//! Trees often do not help, so boosting has two stages. [`Boosting::try_out`] is a short trial, and the caller goes on
//! to [`Boosting::finish`] only if the trial is promising.

use rand::SeedableRng;
use rayon::prelude::*;

use super::bins::{Binned, Knots};
use super::fold::Fold;
use super::forest::Forest;
use super::targets::Targets;
use crate::support::points::Points;
use crate::support::random::{Random, mixed};
use crate::support::runtime::{Result, Runtime};

/// The folds add this many rounds in parallel between two looks at their losses.
const BATCH_ROUNDS: usize = 10;

/// A trial has this many rounds, unless the loss stalls sooner.
const TRIAL_ROUNDS: usize = 30;
/// A trial goes on, to at most twice its length, while the last batch lowered the loss by more than this share.
const STEEP_FALL: f64 = 0.1;

/// Boosting has stalled when the last `PATIENCE` rounds have lowered the least loss by no more than `LEAST_SHARE` of
/// it, and also by no more than `LEAST_GAIN_A_ROW` for each unit of the rows' weight.
const PATIENCE: usize = 20;
const LEAST_SHARE: f64 = 0.002;
const LEAST_GAIN_A_ROW: f64 = 0.001;

/// Boosting never goes beyond this many rounds.
const MOST_ROUNDS: usize = 400;
/// Large data get fewer rounds, so that rounds × rows × columns × latent functions × folds stays near this budget. The
/// budget always allows twice the rounds of a trial.
const MOST_CELLS: usize = 4_000_000_000;

/// The trees of all the folds while they are grown.
pub(crate) struct Boosting<'a> {
    targets: &'a Targets,
    knots: Vec<Knots>,
    binned: Binned,
    /// For each latent function (each linear predictor of a row), the constant that its trees add to.
    levels: Vec<f64>,
    folds: Vec<Fold>,
}

impl<'a> Boosting<'a> {
    /// Prepares to boost on those columns of the `table` that have `knots`. The linear predictors start at the targets'
    /// offsets plus the `levels`. Each fold gets its own random stream from the `seed`.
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

    /// Runs the trial: enough rounds to show whether the trees are worth finishing.
    pub fn try_out(&mut self, runtime: &Runtime) -> Result<()> {
        self.grow(runtime, |losses| {
            let is_steep =
                || losses[losses.len() - 1] < (1.0 - STEEP_FALL) * losses[losses.len() - 1 - BATCH_ROUNDS];
            losses.len() < TRIAL_ROUNDS || (losses.len() < 2 * TRIAL_ROUNDS && is_steep())
        })
    }

    /// Adds rounds until they gain no more, or the budget is spent.
    pub fn finish(&mut self, runtime: &Runtime) -> Result<()> {
        let Targets { offsets, .. } = self.targets;
        let cells = offsets.len() * offsets.dim() * self.knots.len() * self.folds.len();
        let most_rounds = (MOST_CELLS / cells).clamp(2 * TRIAL_ROUNDS, MOST_ROUNDS);
        self.grow(runtime, |losses| losses.len() < most_rounds)
    }

    /// Adds batches of rounds until the loss stalls, or until `goes_on` returns false for the held-out losses so far.
    fn grow(&mut self, runtime: &Runtime, goes_on: impl Fn(&[f64]) -> bool) -> Result<()> {
        while goes_on(&self.losses()) && !self.has_stalled() {
            self.folds.par_iter_mut().with_max_len(1).try_for_each(|fold| {
                for _ in 0..BATCH_ROUNDS {
                    runtime.check()?;
                    fold.add_round(self.targets, &self.knots, &self.binned);
                }
                Ok(())
            })?;
        }
        Ok(())
    }

    /// The held-out loss after each round, summed over the folds.
    fn losses(&self) -> Vec<f64> {
        let after = |round: usize| self.folds.iter().map(|fold| fold.losses[round]).sum();
        (0..self.folds[0].losses.len()).map(after).collect()
    }

    /// Whether the last [`PATIENCE`] rounds have gained too little to go on.
    fn has_stalled(&self) -> bool {
        let losses = self.losses();
        let least = |losses: &[f64]| losses.iter().copied().fold(f64::INFINITY, f64::min);
        let before = least(&losses[..losses.len().saturating_sub(PATIENCE)]);
        let total_weight: f64 = self.targets.weights.iter().sum();
        let least_gain = (LEAST_SHARE * before.abs()).min(LEAST_GAIN_A_ROW * total_weight);
        losses.len() > PATIENCE && before - least(&losses) <= least_gain
    }

    /// Collects the trees of every fold, up to the round with the least held-out loss so far.
    pub fn forest(&self) -> Forest {
        let losses = self.losses();
        let best_round = (0..losses.len()).min_by(|&a, &b| losses[a].total_cmp(&losses[b]));
        let kept_rounds = best_round.map_or(0, |round| round + 1);
        let folds = self.folds.iter().map(|fold| &fold.rounds[..kept_rounds]);
        Forest::new(self.knots.clone(), self.levels.clone(), folds)
    }
}
