//! Describes what boosted trees are fitted to: a loss for each row, as a function of its linear predictors.
//!
//! A row has one linear predictor for each *latent function*: one in most families, and one for each class of a
//! multinomial. The code calls their values *links*. The caller supplies the loss, so the trees need not know the
//! family.

use crate::support::points::Points;

/// The derivatives of a row's log-likelihood with respect to one linear predictor.
#[derive(Debug, Clone, Copy, Default)]
pub(crate) struct Derivatives {
    /// The first derivative.
    pub slope: f64,
    /// Minus the second derivative, or a stand-in for that.
    pub curvature: f64,
}

/// Minus the log-likelihood of a row, as a function of its linear predictors.
pub(crate) trait Loss: Sync {
    /// The loss of a `row` whose linear predictors are `links`.
    fn at(&self, row: usize, links: &[f64]) -> f64;

    /// Writes to `out` the derivatives for each linear predictor. They are those of the log-likelihood, not of the
    /// loss.
    fn derivatives(&self, row: usize, links: &[f64], out: &mut [Derivatives]);
}

/// The problem that boosting solves: to minimise Σ weightᵢ · lossᵢ(offsetᵢ + level + trees(xᵢ)), where the level is a
/// constant for each latent function.
pub(crate) struct Targets {
    pub loss: Box<dyn Loss>,
    /// The factor on each row's loss.
    pub weights: Vec<f64>,
    /// The known part of each row's linear predictors, with a column for each latent function.
    pub offsets: Points,
    /// For each row, the fold of the cross-validation that holds it out. Folds count from zero, and none is empty.
    pub folds: Vec<u32>,
}

impl Targets {
    /// Fits the constant of each latent function in a model without trees, by damped Newton steps from `start`. The
    /// trees start from these levels, so they need not be precise.
    pub fn best_levels(&self, start: Vec<f64>) -> Vec<f64> {
        const MOST_STEPS: usize = 40;
        /// The iteration ends once every level's full Newton step is shorter than this.
        const TOLERANCE: f64 = 0.05;
        /// This precision is added to the curvature, which keeps the level of a class without rows finite.
        const RIDGE: f64 = 1.0;
        let mut levels = start;
        let mut links = levels.clone();
        let mut derivatives = vec![Derivatives::default(); levels.len()];
        for _ in 0..MOST_STEPS {
            let mut sums = vec![Derivatives::default(); levels.len()];
            for (row, weight) in self.weights.iter().enumerate() {
                (0..links.len()).for_each(|at| links[at] = levels[at] + self.offsets.row(row)[at]);
                self.loss.derivatives(row, &links, &mut derivatives);
                for (sum, of_row) in sums.iter_mut().zip(&derivatives) {
                    sum.slope += weight * of_row.slope;
                    sum.curvature += weight * of_row.curvature;
                }
            }
            let steps: Vec<f64> = sums.iter().map(|sum| sum.slope / (sum.curvature + RIDGE)).collect();
            // The steps are halved, because the levels of several classes all move at once, each as if the others
            // stayed. No level moves by more than one.
            levels.iter_mut().zip(&steps).for_each(|(level, step)| *level += (0.5 * step).clamp(-1.0, 1.0));
            if steps.iter().all(|step| step.abs() < TOLERANCE) {
                break;
            }
        }
        levels
    }
}
