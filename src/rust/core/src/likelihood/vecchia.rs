//! The inputs of Vecchia's approximation, ℓ = Σᵢ log p(yᵢ | the neighbours of row i).
//!
//! Each term of that sum is a *summand*. Its row i is the *target*, and the target with its m neighbours is a *block*.
//! The approximation costs O(m³) a row, where the exact likelihood of n rows costs O(n³) in all.
//!
//! The computations are methods of [`Vecchia`] in other files: `conditional` has the conditional distributions, `sums`
//! the likelihood, `derivatives` its gradient and information, and `screening` the gradient for candidate columns.

use super::correlation::Correlation;
use crate::geometry::{ConditioningSets, Points};

/// The number of arithmetic operations that one parallel task aims at.
const TASK_WORK: usize = 400_000_000;

/// Few blocks are still cut into about this many tasks, so that the threads can share them.
const WANTED_TASKS: usize = 16;

/// The most SIMD lanes of any instruction set. A task holds a multiple of this many blocks, so its lanes are full.
pub(super) const MOST_LANES: usize = 8;

/// The most blocks in one parallel task.
const MOST_TASK_BLOCKS: usize = 128;

/// A set of summands: the conditional density of each block's target given its neighbours.
#[derive(Clone, Copy)]
pub struct Vecchia<'a> {
    pub correlation: &'a Correlation,
    /// The points that the blocks' neighbours index.
    pub points: &'a Points,
    /// The points that the blocks' targets index. They are `points` again, except in a prediction.
    pub targets: &'a Points,
    pub blocks: &'a ConditioningSets,
    /// The noise variance of each point, as a multiple of the nugget. An empty list stands for ones.
    pub noise: &'a [f64],
    /// The noise variance of each target, in the same form.
    pub target_noise: &'a [f64],
}

impl<'a> Vecchia<'a> {
    /// Summands whose targets are among the `points`, with equal noise in every row.
    pub fn new(correlation: &'a Correlation, points: &'a Points, blocks: &'a ConditioningSets) -> Self {
        Self { correlation, points, targets: points, blocks, noise: &[], target_noise: &[] }
    }

    /// Gives each point its own multiple of the nugget. The targets must be among the points.
    pub fn with_noise(self, noise: &'a [f64]) -> Self {
        Self { noise, target_noise: noise, ..self }
    }

    /// The number of blocks in one parallel task. It does not depend on the number of threads, so neither does the
    /// order in which sums are added.
    pub(super) fn blocks_per_task(&self) -> usize {
        // The rough cost of one entry of a block: its share of the factorisation, its kernel, and its coordinates.
        let size = self.blocks.m + 1;
        let entry_work = size + 200 + 30 * self.points.dim();
        let block_work = size * size * entry_work;
        (TASK_WORK / block_work)
            .min(self.blocks.len().div_ceil(WANTED_TASKS))
            .clamp(MOST_LANES, MOST_TASK_BLOCKS)
            .next_multiple_of(MOST_LANES)
    }
}
