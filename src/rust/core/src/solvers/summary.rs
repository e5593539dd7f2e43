//! All that the rows say about the function at the anchors, as one noisy observation of each.
//!
//! The anchors' values are u = Lc, where LLᵀ is their prior covariance and c is standard normal. If c has the posterior
//! mean ĉ and precision P, the rows' information about it is A = P - I, and they act as the observation A⁻¹Pĉ with the
//! covariance A⁻¹. While the rows keep their interpolation from the anchors, that observation has a likelihood under any
//! other covariance of u, at a cost that does not grow with the rows. These are the dual parameters of Adam, Chang, Khan
//! and Solin (2021).

use faer::Mat;

use super::anchored::Anchored;
use super::conditioned::Conditioned;
use crate::support::cholesky::Cholesky;
use crate::support::dense::{add_outer, mirror, outer, times};
use crate::support::runtime::{Result, Runtime};

/// The information that is added in every direction, as a share of the prior's, so that A has an inverse.
const LEAST_INFORMATION: f64 = 1e-4;

/// The `values` are u plus normal errors, whose covariance is the `noise`.
pub(crate) struct AnchorSummary {
    pub values: Vec<f64>,
    pub noise: Mat<f64>,
}

impl Anchored {
    /// The linear mean, the random effects and the blocks' remainders are integrated out. There must be no fields.
    pub fn summary(&self, runtime: &Runtime, given: &Conditioned) -> Result<AnchorSummary> {
        let count = self.anchors.len;
        let joint = outer(given.corner.lower().as_ref());
        // P is the Schur complement of the linear mean's corner in the precision of c and those coefficients.
        let (of_anchors, _, across, of_mean) = joint.as_ref().split_at(count, count);
        let mut precision = of_anchors.to_owned();
        add_outer(precision.as_mut(), Cholesky::new(of_mean)?.solve(across.to_owned()).transpose(), -1.0);
        mirror(&mut precision);
        let pulls = times(precision.as_ref(), &given.coefficients[self.levels.features..][..count]);
        (0..count).for_each(|at| precision[(at, at)] += LEAST_INFORMATION - 1.0);
        let information = Cholesky::jittered(runtime, || precision.clone())?;
        let prior_root = self.anchors.sets[0].root.lower();
        Ok(AnchorSummary {
            values: times(prior_root.as_ref(), &information.divide(&pulls)),
            noise: outer(information.solve(prior_root.transpose().to_owned()).transpose()),
        })
    }
}
