//! Condenses all that the rows say about the function into one noisy observation of each anchor (inducing point). A fit
//! makes its last adjustments to the kernels' parameters by maximising the likelihood of that observation, at a cost
//! that does not grow with the rows.
//!
//! The function's values at the anchors are u = Lc, where LLᵀ is their prior covariance and c is standard normal. Let c
//! have the posterior mean ĉ and the posterior precision P. The rows' information about c is then A = P - I, and the
//! rows act as one observation A⁻¹Pĉ of c, whose errors have the covariance A⁻¹. Multiplied by L, it is an observation
//! of u.
//!
//! If the weights that interpolate the rows from the anchors are held fixed, that observation has a likelihood under
//! any other covariance of u. These are the dual parameters of Adam, Chang, Khan and Solin (2021).

use faer::Mat;

use super::anchored::Anchored;
use super::conditioned::Conditioned;
use crate::support::cholesky::Cholesky;
use crate::support::dense::{add_outer, mirror, outer, times};
use crate::support::runtime::{Result, Runtime};

/// This share of the prior's information is added to A in every direction, so that A has an inverse.
const LEAST_INFORMATION: f64 = 1e-4;

/// An observation of the anchors: the `values` are u plus normal errors, whose covariance is the `noise`.
pub(crate) struct AnchorSummary {
    pub values: Vec<f64>,
    pub noise: Mat<f64>,
}

impl Anchored {
    /// The observation that stands for all the data. The linear mean, the random effects and the blocks' remainders are
    /// integrated out. The model must have no fields (`gp()` terms), since those have anchors of their own.
    pub fn summary(&self, runtime: &Runtime, given: &Conditioned) -> Result<AnchorSummary> {
        let count = self.anchors.len;
        let joint_precision = outer(given.corner.lower().as_ref());
        // The joint precision is of c and the linear mean's coefficients. P is its Schur complement for c.
        let (of_anchors, _, across, of_mean) = joint_precision.as_ref().split_at(count, count);
        let mut precision = of_anchors.to_owned();
        add_outer(precision.as_mut(), Cholesky::new(of_mean)?.solve(across.to_owned()).transpose(), -1.0);
        mirror(&mut precision);
        let weighted_mean =
            times(precision.as_ref(), &given.coefficients[self.levels.feature_count..][..count]);
        // The matrix P becomes A.
        (0..count).for_each(|at| precision[(at, at)] += LEAST_INFORMATION - 1.0);
        let information = Cholesky::jittered(runtime, || precision.clone())?;
        let prior_root = self.anchors.sets[0].root.lower();
        Ok(AnchorSummary {
            values: times(prior_root.as_ref(), &information.divide(&weighted_mean)),
            noise: outer(information.solve(prior_root.transpose().to_owned()).transpose()),
        })
    }
}
