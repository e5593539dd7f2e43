//! The information about the coefficients of some features of the rows, with the baseline profiled out.

use super::risk_sets::RiskSets;
use crate::support::dense::Matrix;
use crate::support::points::Points;
use crate::support::stats::{dot, quick_dot};

pub(crate) struct Profile {
    /// Each feature's mean, by the rows' precisions, and its values less that.
    pub centre: Vec<f64>,
    pub features: Vec<Vec<f64>>,
    /// For each feature, how far the baseline falls when its coefficient rises, and the side that this solves. With
    /// known times, that is the feature's mean over each risk set.
    pub means: Vec<Vec<f64>>,
    pub couplings: Vec<Vec<f64>>,
    /// The information were the baseline known.
    pub given_baseline: Matrix,
}

impl Profile {
    pub fn new(sets: &RiskSets, features: &Points) -> Self {
        let precisions = sets.precisions();
        let total = precisions.iter().sum::<f64>().max(f64::MIN_POSITIVE);
        let mut features: Vec<Vec<f64>> = (0..features.dim()).map(|at| features.column(at)).collect();
        let centre: Vec<f64> = features.iter().map(|own| dot(own, &precisions) / total).collect();
        for (own, centre) in features.iter_mut().zip(&centre) {
            own.iter_mut().for_each(|value| *value -= centre);
        }
        let couplings: Vec<Vec<f64>> = features.iter().map(|own| sets.coupling(own)).collect();
        let means = couplings.iter().map(|own| sets.divide(own)).collect();
        Self {
            given_baseline: Matrix::of_products(&features, &precisions),
            centre,
            features,
            means,
            couplings,
        }
    }

    /// With the precision of each coefficient's `prior` added.
    pub fn information(&self, prior: impl Fn(usize) -> f64) -> Matrix {
        let entry = |a: usize, b: usize| {
            let (a, b) = (a.min(b), a.max(b));
            self.given_baseline[(a, b)] - quick_dot(&self.couplings[a], &self.means[b])
                + f64::from(a == b) * prior(a)
        };
        Matrix::from_fn(self.centre.len(), entry)
    }

    /// For each feature, each row's efficient score: that of the coefficient, less what the baseline takes of it.
    pub fn scores(&self, sets: &RiskSets) -> Vec<Vec<f64>> {
        let residuals = sets.scores();
        let of = |(feature, means): (&Vec<f64>, &Vec<f64>)| {
            let rows = feature.iter().zip(&residuals).zip(sets.scores_along(means));
            rows.map(|((value, residual), taken)| value * residual - taken).collect()
        };
        self.features.iter().zip(&self.means).map(of).collect()
    }
}
