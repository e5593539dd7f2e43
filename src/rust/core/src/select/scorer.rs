//! The score of a step of the path: the root mean square error of predictions from nearest neighbours.
//!
//! The errors are those of the held-out rows. Without any, some training rows are each left out in turn. Every error is
//! divided by the root of its row's relative noise variance, so that imprecise rows count less.

use super::steps::Step;
use crate::data::{Sample, noise_at};
use crate::model::{Model, Objective, Problem};
use crate::support::random::{Random, draw};
use crate::support::runtime::Result;
use crate::support::stats::mean_square;

/// Without held-out rows, at most this many training rows are left out and predicted.
const SCORED_ROWS: usize = 1000;

/// Scores all the models of a path on the same rows.
pub(super) struct Scorer {
    /// A sample for each latent function: the training rows, and then the held-out rows.
    samples: Vec<Sample>,
    /// The number of training rows at the head of each sample.
    training_rows: usize,
    /// The rows that are predicted.
    targets: Vec<u32>,
    /// The number of neighbours of a prediction.
    neighbors: usize,
}

impl Scorer {
    pub fn new(samples: Vec<Sample>, training_rows: usize, neighbors: usize, random: &mut Random) -> Self {
        let all_rows = samples[0].len();
        let targets = if training_rows == all_rows {
            draw(training_rows, SCORED_ROWS / samples.len().isqrt(), random)
        } else {
            (training_rows as u32..all_rows as u32).collect()
        };
        Self { samples, training_rows, targets, neighbors }
    }

    /// Scores the `model`, and returns it as the path's step at `lambda`.
    pub fn step(&self, problem: &Problem, lambda: f64, model: Model) -> Result<Step> {
        // The latent functions share their covariates, and so their neighbours.
        let objective = problem.objective(&self.samples[0], &model);
        let blocks = objective.leave_out(&model, self.training_rows, &self.targets, self.neighbors)?;
        let mut weighted_errors = Vec::new();
        for sample in &self.samples {
            let (errors, _) = Objective { sample, ..objective.clone() }.errors(&model, &blocks)?;
            for (error, &row) in errors.iter().zip(&self.targets) {
                weighted_errors.push(error / noise_at(&sample.noise, row as usize).sqrt());
            }
        }
        Ok(Step { lambda, model, score: mean_square(&weighted_errors).sqrt() })
    }
}
