//! The Vecchia likelihood: its summands, their derivatives, and the gradient for screening.
//!
//! Everything here works on the correlation scale, K = R + nugget·I. The variance enters only when
//! sums are assembled, so it can be profiled out at no cost.

mod batch;
mod conditional;
mod dense_blocks;
mod derivatives;
mod exact;
mod kernel;
mod kernel_rows;
mod screening;
mod sums;
mod triangle;

#[cfg(test)]
mod tests;

pub use conditional::Conditionals;
pub(crate) use dense_blocks::DenseBlocks;
pub(crate) use exact::Dense;
pub use kernel::Kernel;
pub(crate) use kernel_rows::KernelRows;
pub use screening::ColumnGradient;
pub use sums::{Evaluation, Sums};

use crate::geometry::{Blocks, Points};

/// The squared distance between two levels of a factor, as between their indicators.
pub(crate) const LEVEL_GAP: f64 = 2.0;

/// A correlation function with its parameters.
#[derive(Debug, Clone, PartialEq)]
pub struct Correlation {
    pub kernel: Kernel,
    /// One per coordinate.
    pub squared_relevances: Vec<f64>,
    /// The coordinates that hold a factor's codes, whose squared differences stop at [`LEVEL_GAP`].
    pub factors: Vec<usize>,
    /// The noise variance as a share of the process variance.
    pub nugget: f64,
}

/// A set of summands: the conditional density of each block's target given its neighbours.
#[derive(Clone, Copy)]
pub struct Vecchia<'a> {
    pub correlation: &'a Correlation,
    /// The points that neighbours index.
    pub points: &'a Points,
    /// The points that targets index; `points` again, except in prediction.
    pub targets: &'a Points,
    pub blocks: &'a Blocks,
    /// The noise of each point and of each target, as a multiple of the nugget; empty for ones.
    pub noise: &'a [f64],
    pub target_noise: &'a [f64],
}

impl<'a> Vecchia<'a> {
    pub fn new(correlation: &'a Correlation, points: &'a Points, blocks: &'a Blocks) -> Self {
        Self { correlation, points, targets: points, blocks, noise: &[], target_noise: &[] }
    }

    /// With this noise at the points, which are also the targets.
    pub fn with_noise(self, noise: &'a [f64]) -> Self {
        Self { noise, target_noise: noise, ..self }
    }

    /// Blocks in one parallel task: some milliseconds of work, and enough tasks to share out.
    fn chunk(&self) -> usize {
        let size = self.blocks.m + 1;
        let work = size * size * (size + 200 + 30 * self.points.dim());
        (400_000_000 / work).min(self.blocks.len().div_ceil(16)).clamp(8, 128).next_multiple_of(8)
    }
}
