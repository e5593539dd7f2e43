//! Gradient boosting without one fold of the rows. Each round adds a tree for each latent function, fitted to the
//! derivatives of the log-likelihood (Friedman 2001).

use rand::Rng;

use super::bins::{Binned, Knots};
use super::grow::{Grower, Tree};
use super::split::GradientSums;
use super::targets::{Derivatives, Targets};
use crate::support::points::{Points, all_rows};
use crate::support::random::Random;

/// The chance that a tree draws a row of average derivatives, and the least for any row.
const USUAL_CHANCE: f32 = 0.5;
const LEAST_CHANCE: f32 = 0.02;

/// About the mean square of a leaf's step, by which an error in a curvature matters beside one in a slope.
const SQUARED_STEP: f32 = 0.1;

pub(super) struct Fold {
    training: Vec<u32>,
    held_out: Vec<u32>,
    /// The linear predictors of all the rows, with the trees so far.
    links: Points,
    /// For each round, a tree for each latent function.
    pub rounds: Vec<Vec<Tree>>,
    /// The loss of the held-out rows after each round.
    pub losses: Vec<f64>,
    random: Random,
}

impl Fold {
    pub fn new(links: Points, is_held_out: impl Fn(&u32) -> bool, random: Random) -> Self {
        let (held_out, training) = all_rows(links.len()).into_iter().partition(is_held_out);
        Self { training, held_out, links, rounds: Vec::new(), losses: Vec::new(), random }
    }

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

    /// For each latent function, those of every row; zero for the held-out ones.
    fn derivatives(&self, targets: &Targets) -> Vec<Vec<GradientSums>> {
        let mut all = vec![vec![GradientSums::default(); self.links.len()]; self.links.dim()];
        let mut found = vec![Derivatives::default(); self.links.dim()];
        for row in self.training.iter().map(|&row| row as usize) {
            targets.loss.derivatives(row, self.links.row(row), &mut found);
            let weight = targets.weights[row];
            for (of_function, own) in all.iter_mut().zip(&found) {
                of_function[row] = GradientSums {
                    slope: (weight * own.slope) as f32,
                    curvature: (weight * own.curvature) as f32,
                    sampled: 1.0,
                    rows: weight as f32,
                };
            }
        }
        all
    }

    /// Draws the rows of one tree, and divides their `derivatives` by their chances, so that sums stay unbiased. A row's
    /// chance grows with its derivatives, as in minimal variance sampling (Ibragimov and Gusev 2019). So the rows that
    /// are already well predicted cost next to nothing.
    fn sample(&mut self, derivatives: &mut [GradientSums]) -> Vec<u32> {
        let size = |own: &GradientSums| (own.slope.powi(2) + SQUARED_STEP * own.curvature.powi(2)).sqrt();
        let usual = derivatives.iter().map(size).sum::<f32>() / self.training.len() as f32;
        let mut sampled = Vec::new();
        for &row in &self.training {
            let own = &mut derivatives[row as usize];
            let chance = (USUAL_CHANCE * size(own) / usual).clamp(LEAST_CHANCE, 1.0);
            if self.random.random::<f32>() < chance {
                own.slope /= chance;
                own.curvature /= chance;
                own.rows /= chance;
                sampled.push(row);
            }
        }
        sampled
    }
}
