//! The directions in which the true covariance V of some coefficients exceeds the covariance V₀ that a stack's
//! posteriors give them. The stack's sandwich adds that excess to its variances.
//!
//! V₀ is the inverse of the information with any baseline hazard held fixed. With H for the information with the
//! baseline profiled out, V is H⁻¹ or, in the robust case, H⁻¹ (Σ sₖsₖᵀ + P) H⁻¹. There sₖ is the sum of the scores of
//! independent unit k, and P is the prior's precision, which both informations include.
//!
//! The coefficients are whitened so that V₀ is the identity. An eigenvector of V with the eigenvalue λ > 1 is then a
//! direction with the excess variance λ − 1. Each such direction is one *coordinate* of the sandwich.

use faer::{Mat, Side};

use crate::data::sums_by_group;
use crate::support::cholesky::Cholesky;
use crate::support::dense::{SymmetricMatrix, outer, product};
use crate::support::runtime::{Error, Result};

/// A direction whose variance grows by less than this share is not kept.
const LEAST_EXCESS: f64 = 1e-3;

/// The independent units of a sample, whose sums of scores make the sandwich.
pub(super) struct Units {
    /// The unit of each record.
    pub codes: Vec<u32>,
    /// The factor on each record's score. It is one, or 1 / √k for a record of k independent rows: each of those has a
    /// k-th of the score s, so their squares add up to s² / k.
    pub scales: Vec<f64>,
}

impl Units {
    /// The sum of the scaled `scores` in each unit.
    fn sums(&self, scores: &[f64]) -> Vec<f64> {
        let scaled: Vec<f64> = scores.iter().zip(&self.scales).map(|(score, scale)| score * scale).collect();
        sums_by_group(&scaled, &self.codes)
    }
}

/// The part of V that lies beyond V₀, or all of V.
pub(super) struct Excess {
    /// A matrix T, with a column for each coordinate, for which TTᵀ is that covariance.
    pub loadings: Mat<f64>,
    /// Each unit's part in the error of each coordinate; empty unless V is robust. Another estimate's covariance with
    /// the coordinates is the sum over the units of its own parts times these.
    pub parts: Mat<f64>,
}

impl Excess {
    /// `held` is the information with the baseline held fixed, and lacks the prior. `information` is H, and includes
    /// it. `prior` gives each coefficient's prior precision. For a robust V, `robust` has the units and each feature's
    /// score at each record. With `is_whole`, the result is all of V.
    pub fn new(
        held: &SymmetricMatrix,
        information: &SymmetricMatrix,
        prior: &dyn Fn(usize) -> f64,
        robust: Option<(&Units, Vec<Vec<f64>>)>,
        is_whole: bool,
    ) -> Result<Self> {
        let size = held.size();
        let root = Cholesky::new(
            Mat::from_fn(size, size, |a, b| held[(a, b)] + f64::from(a == b) * prior(a)).as_ref(),
        )?;
        let inverse = information.inverse();
        let inverse = Mat::from_fn(size, size, |a, b| inverse[a * size + b]);
        // With V₀⁻¹ = LLᵀ, the coefficients times Lᵀ have the covariance I under V₀.
        let bread = root.transposed_times(inverse.as_ref());
        let mut influences = Mat::zeros(size, 0);
        let covariance = if let Some((units, scores)) = robust {
            let sums: Vec<Vec<f64>> = scores.iter().map(|own| units.sums(own)).collect();
            influences = product(
                bread.as_ref(),
                Mat::from_fn(size, sums[0].len(), |a, cluster| sums[a][cluster]).as_ref(),
            );
            let of_prior = Mat::from_fn(size, size, |a, b| bread[(a, b)] * prior(b).sqrt());
            outer(influences.as_ref()) + outer(of_prior.as_ref())
        } else {
            root.transposed_times(bread.transpose())
        };
        let eigen = covariance.self_adjoint_eigen(Side::Lower).map_err(|_| Error::NotPositiveDefinite)?;
        let ratio = |at: usize| eigen.S()[at];
        let excess = |at: usize| ratio(at) - f64::from(!is_whole);
        let least_excess = if is_whole { 0.0 } else { LEAST_EXCESS };
        let kept: Vec<usize> = (0..size).filter(|&at| excess(at) > least_excess).collect();
        let scaled = |scale: &dyn Fn(usize) -> f64| {
            Mat::from_fn(size, kept.len(), |a, at| eigen.U()[(a, kept[at])] * scale(kept[at]))
        };
        // A direction's error γ has the variance `ratio`, and its coordinate is γ / √ratio. Only the share excess /
        // ratio of that variance is kept, so a covariance with the coordinate is multiplied by the root of that share.
        Ok(Self {
            loadings: root.solve_transposed(scaled(&|at| excess(at).sqrt())),
            parts: product(influences.transpose(), scaled(&|at| excess(at).sqrt() / ratio(at)).as_ref()),
        })
    }
}
