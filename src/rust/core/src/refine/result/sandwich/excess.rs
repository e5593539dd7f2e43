//! The directions in which the true covariance V of some coefficients exceeds their model's covariance V₀.

use faer::{Mat, Side};

use crate::data::sums_by_group;
use crate::support::cholesky::Cholesky;
use crate::support::dense::{Matrix, outer, product};
use crate::support::runtime::{Error, Result};

/// A direction whose variance grows by less than this share is not kept.
const LEAST_EXCESS: f64 = 1e-3;

/// The independent units of a sample, whose sums of scores make the sandwich.
pub(super) struct Units {
    /// For each record.
    pub codes: Vec<u32>,
    /// One, or 1 / √k for a record of k independent rows, which have k squares of a k-th of its score.
    pub scales: Vec<f64>,
}

impl Units {
    fn sums(&self, scores: &[f64]) -> Vec<f64> {
        let scaled: Vec<f64> = scores.iter().zip(&self.scales).map(|(score, scale)| score * scale).collect();
        sums_by_group(&scaled, &self.codes)
    }
}

/// What V has beyond V₀, or all of V.
pub(super) struct Excess {
    /// Their outer product is that covariance.
    pub loadings: Mat<f64>,
    /// Each cluster's part in the error of each coordinate; empty without the sandwich. An estimate's covariance with the
    /// coordinates is the sum over the clusters of its own parts times these.
    pub parts: Mat<f64>,
}

impl Excess {
    /// From the information with the baseline `held`, and the `information` itself, which has the `prior`. Given the
    /// units of the rows, and each feature's scores, V is `robust`.
    pub fn new(
        held: &Matrix,
        information: &Matrix,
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
        let kept: Vec<usize> =
            (0..size).filter(|&at| excess(at) > if is_whole { 0.0 } else { LEAST_EXCESS }).collect();
        let scaled = |scale: &dyn Fn(usize) -> f64| {
            Mat::from_fn(size, kept.len(), |a, at| eigen.U()[(a, kept[at])] * scale(kept[at]))
        };
        // A direction's error γ has the variance `ratio`, and its coordinate is γ / √ratio. Only the share excess / ratio
        // of that variance is kept, and so the root of that share of any covariance with it.
        Ok(Self {
            loadings: root.solve_transposed(scaled(&|at| excess(at).sqrt())),
            parts: product(influences.transpose(), scaled(&|at| excess(at).sqrt() / ratio(at)).as_ref()),
        })
    }
}
