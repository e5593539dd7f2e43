//! The learnt warp of a numeric column: a weighted mean of a few fixed, increasing *shapes* of its values.
//!
//! The shapes are the value itself, a compressed form, the ranks, and logarithms from either end (`model/warp.rs`).
//! With weights wₖ ≥ 0 and shapes sₖ, the warp is Σ wₖsₖ(x) / Σ wₖ, which is increasing too. It lets a stationary
//! kernel fit a function that changes faster at one end of a column. The joint and the product kernel each have their
//! own weights.

use super::features::Shapes;
use crate::model::SHAPES;

/// This is added to the weight of the first shape, so that the mean is defined when all the weights are zero.
const HEAD_START: f64 = 1e-3;

/// The warp of one numeric column.
#[derive(Debug, Clone, Copy)]
pub(super) struct Mixture {
    /// The weights divided by their `total`.
    shares: [f64; SHAPES],
    total: f64,
}

impl Mixture {
    /// The warps of so many `numbers`, from a block of `weights` with [`SHAPES`] values for each. If the block is
    /// empty, each warp is the first shape, a straight line.
    pub fn all(weights: &[f64], numbers: usize) -> Vec<Self> {
        let of_number = |number: usize| {
            let given = weights.get(number * SHAPES..(number + 1) * SHAPES).unwrap_or(&[]);
            let padded: [f64; SHAPES] = std::array::from_fn(|shape| {
                given.get(shape).unwrap_or(&0.0) + HEAD_START * f64::from(shape == 0)
            });
            let total = padded.iter().sum::<f64>();
            Self { shares: padded.map(|weight| weight / total), total }
        };
        (0..numbers).map(of_number).collect()
    }

    /// The warped value, given the shapes that were `read` at one row.
    pub fn at(&self, read: &Shapes) -> f64 {
        self.shares.iter().zip(&read.shapes).map(|(share, shape)| share * shape).sum()
    }

    /// Takes a `slope` in the warped value to the weights of this `number`, and adds it to the `gradient` of the whole
    /// block of weights. The warp's derivative in a weight is (shape - warped value) / total.
    pub fn add_gradient(&self, read: &Shapes, slope: f64, number: usize, gradient: &mut [f64]) {
        let value = self.at(read);
        let slope = slope / self.total;
        let of_number = gradient.iter_mut().skip(number * SHAPES).zip(&read.shapes);
        of_number.for_each(|(sum, shape)| *sum += slope * (shape - value));
    }
}
