//! Gradient boosting (Friedman 2001) for one fold of a cross-validation.
//!
//! The fold's own rows are held out, and the trees learn from the others. Each *round* adds one tree for each latent
//! function (each linear predictor of a row), fitted to the derivatives of the log-likelihood at the predictions so
//! far. The held-out rows' loss is noted after every round, and `boosting.rs` chooses the number of rounds from it.

use rand::Rng;

use super::bins::{Binned, Knots};
use super::grow::{Grower, Tree};
use super::split::GradientSums;
use super::targets::{Derivatives, Targets};
use crate::support::points::{Points, all_rows};
use crate::support::random::Random;

/// A row whose derivatives are of average size is sampled for a tree with this chance.
const USUAL_CHANCE: f32 = 0.5;
/// Every training row has at least this chance, which bounds the weight that a sampled row can get.
const LEAST_CHANCE: f32 = 0.02;

/// A row's size is √(slope² + SQUARED_STEP · curvature²). The factor is about the mean square of a leaf's step, since
/// an error in a curvature matters in proportion to the step that it multiplies.
const SQUARED_STEP: f32 = 0.1;

/// The boosted trees that never see one fold's rows.
pub(super) struct Fold {
    training: Vec<u32>,
    held_out: Vec<u32>,
    /// The linear predictors of all the rows, held out or not, with the trees so far.
    links: Points,
    /// For each round, a tree for each latent function.
    pub rounds: Vec<Vec<Tree>>,
    /// The loss of the held-out rows after each round.
    pub losses: Vec<f64>,
    random: Random,
}

impl Fold {
    /// Starts without trees, from the linear predictors `links`. `is_held_out` says which rows belong to the fold.
    pub fn new(links: Points, is_held_out: impl Fn(&u32) -> bool, random: Random) -> Self {
        let (held_out, training) = all_rows(links.len()).into_iter().partition(is_held_out);
        Self { training, held_out, links, rounds: Vec::new(), losses: Vec::new(), random }
    }

    /// Adds a tree for each latent function, and notes the held-out loss. All the trees of a round are fitted to the
    /// derivatives from before the round.
    pub fn add_round(&mut self, targets: &Targets, knots: &[Knots], binned: &Binned) {
        let mut trees = Vec::new();
        for (function, mut derivatives) in self.derivatives(targets).into_iter().enumerate() {
            let sampled = self.sample(&mut derivatives);
            let grower = Grower::new(knots, binned, &derivatives, sampled, &mut self.random);
            trees.push(grower.grow(|step, rows| {
                rows.iter().for_each(|&row| self.links.row_mut(row as usize)[function] += f64::from(step));
            }));
        }
        self.rounds.push(trees);
        let loss = |row: usize| targets.weights[row] * targets.loss.at(row, self.links.row(row));
        self.losses.push(self.held_out.iter().map(|&row| loss(row as usize)).sum());
    }

    /// Computes the weighted derivatives at the present linear predictors. The result has a list for each latent
    /// function, with an entry for every row. The entries of held-out rows are zero.
    fn derivatives(&self, targets: &Targets) -> Vec<Vec<GradientSums>> {
        let mut all = vec![vec![GradientSums::default(); self.links.len()]; self.links.dim()];
        let mut found = vec![Derivatives::default(); self.links.dim()];
        for row in self.training.iter().map(|&row| row as usize) {
            targets.loss.derivatives(row, self.links.row(row), &mut found);
            let weight = targets.weights[row];
            for (of_function, of_row) in all.iter_mut().zip(&found) {
                of_function[row] = GradientSums {
                    slope: (weight * of_row.slope) as f32,
                    curvature: (weight * of_row.curvature) as f32,
                    sampled: 1.0,
                    rows: weight as f32,
                };
            }
        }
        all
    }

    /// Draws the training rows for one tree, and divides the drawn rows' `derivatives` by their chances, so that sums
    /// over the sample are unbiased.
    ///
    /// A row's chance grows with the size of its derivatives, as in minimal variance sampling (Ibragimov and Gusev
    /// 2019). So the rows that are already well predicted cost next to nothing.
    fn sample(&mut self, derivatives: &mut [GradientSums]) -> Vec<u32> {
        let size =
            |of_row: &GradientSums| (of_row.slope.powi(2) + SQUARED_STEP * of_row.curvature.powi(2)).sqrt();
        let mean_size = derivatives.iter().map(size).sum::<f32>() / self.training.len() as f32;
        let mut sampled = Vec::new();
        for &row in &self.training {
            let of_row = &mut derivatives[row as usize];
            let chance = (USUAL_CHANCE * size(of_row) / mean_size).clamp(LEAST_CHANCE, 1.0);
            if self.random.random::<f32>() < chance {
                of_row.slope /= chance;
                of_row.curvature /= chance;
                of_row.rows /= chance;
                sampled.push(row);
            }
        }
        sampled
    }
}
