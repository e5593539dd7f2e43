//! Scores and information for regression coefficients of censored times, with the baseline hazard profiled out.
//!
//! A *feature* is a column with a value for each row, which enters the linear predictor with a coefficient β. With θ
//! for the logarithms of the baseline's hazards, the profile information about β is the Schur complement
//!
//! I_ββ - I_βθ I_θθ⁻¹ I_θβ.
//!
//! For known times this is the information of Cox's partial likelihood. It serves Cox's model, the test of proportional
//! hazards, and the sandwich that adds the baseline's uncertainty to a fit's posterior.

use super::risk_sets::RiskSets;
use crate::support::dense::SymmetricMatrix;
use crate::support::points::Points;
use crate::support::stats::{dot, quick_dot};

/// The blocks of the joint information about some coefficients and the baseline. Each list is indexed by feature.
pub(crate) struct Profile {
    /// Each feature's mean, in which a row is weighted by its information about its linear predictor.
    pub centre: Vec<f64>,
    /// Each feature's values less that mean. The other fields refer to these centred features.
    pub features: Vec<Vec<f64>>,
    /// The columns of I_θθ⁻¹ I_θβ, which say how far the best θ falls when a coefficient rises. For known times, an
    /// entry is the feature's risk-weighted mean over a risk set.
    pub means: Vec<Vec<f64>>,
    /// The columns of I_θβ.
    pub couplings: Vec<Vec<f64>>,
    /// The block I_ββ, which would be the information if the baseline were known.
    pub given_baseline: SymmetricMatrix,
}

impl Profile {
    /// The information at the baseline and the linear predictors of `sets`. The `features` have a column each.
    pub fn new(sets: &RiskSets, features: &Points) -> Self {
        let precisions = sets.precisions();
        let total = precisions.iter().sum::<f64>().max(f64::MIN_POSITIVE);
        let mut features: Vec<Vec<f64>> = (0..features.dim()).map(|at| features.column(at)).collect();
        let centre: Vec<f64> = features.iter().map(|feature| dot(feature, &precisions) / total).collect();
        for (feature, centre) in features.iter_mut().zip(&centre) {
            feature.iter_mut().for_each(|value| *value -= centre);
        }
        let couplings: Vec<Vec<f64>> = features.iter().map(|feature| sets.coupling(feature)).collect();
        let means = couplings.iter().map(|coupling| sets.divide(coupling)).collect();
        let given_baseline = SymmetricMatrix::of_products(&features, &precisions);
        Self { centre, features, means, couplings, given_baseline }
    }

    /// The profile information, with `prior_precision(j)` added to the j-th diagonal entry.
    pub fn information(&self, prior_precision: impl Fn(usize) -> f64) -> SymmetricMatrix {
        let entry = |a: usize, b: usize| {
            // Both triangles are computed in one way, so that the matrix is exactly symmetric.
            let (a, b) = (a.min(b), a.max(b));
            self.given_baseline[(a, b)] - quick_dot(&self.couplings[a], &self.means[b])
                + f64::from(a == b) * prior_precision(a)
        };
        SymmetricMatrix::from_fn(self.centre.len(), entry)
    }

    /// The rows' efficient scores, indexed by feature and then by row. A row's efficient score is its score for the
    /// coefficient, less the projection of that score on its scores for the baseline.
    pub fn scores(&self, sets: &RiskSets) -> Vec<Vec<f64>> {
        let residuals = sets.scores();
        let of_feature = |(feature, means): (&Vec<f64>, &Vec<f64>)| {
            let rows = feature.iter().zip(&residuals).zip(sets.scores_along(means));
            rows.map(|((value, residual), projection)| value * residual - projection).collect()
        };
        self.features.iter().zip(&self.means).map(of_feature).collect()
    }
}
