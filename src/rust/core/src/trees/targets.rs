//! What trees are fitted to.

use crate::support::points::Points;

/// Of a row's log-likelihood in one linear predictor: the first derivative, and minus the second.
#[derive(Debug, Clone, Copy, Default)]
pub(crate) struct Derivatives {
    pub slope: f64,
    pub curvature: f64,
}

/// Minus the log-likelihood of a row, as a function of its linear predictors.
pub(crate) trait Loss: Sync {
    fn at(&self, row: usize, links: &[f64]) -> f64;

    fn derivatives(&self, row: usize, links: &[f64], out: &mut [Derivatives]);
}

pub(crate) struct Targets {
    pub loss: Box<dyn Loss>,
    /// The factor on each row's loss.
    pub weights: Vec<f64>,
    /// The linear predictors that the trees add to, with a column for each latent function.
    pub offsets: Points,
    /// The fold that holds each row out. They count from zero, and none is empty.
    pub folds: Vec<u32>,
}

impl Targets {
    /// The constants that fit best beside the offsets. Newton's steps from the `start` are halved, since the latent
    /// functions of several classes all move at once.
    pub fn best_levels(&self, start: Vec<f64>) -> Vec<f64> {
        let mut levels = start;
        let mut links = levels.clone();
        let mut found = vec![Derivatives::default(); levels.len()];
        for _ in 0..40 {
            let mut sums = vec![Derivatives::default(); levels.len()];
            for (row, weight) in self.weights.iter().enumerate() {
                (0..links.len()).for_each(|at| links[at] = levels[at] + self.offsets.row(row)[at]);
                self.loss.derivatives(row, &links, &mut found);
                for (sum, own) in sums.iter_mut().zip(&found) {
                    sum.slope += weight * own.slope;
                    sum.curvature += weight * own.curvature;
                }
            }
            // The added precision keeps the level of a class without rows finite.
            let steps: Vec<f64> = sums.iter().map(|sum| sum.slope / (sum.curvature + 1.0)).collect();
            levels.iter_mut().zip(&steps).for_each(|(level, step)| *level += (0.5 * step).clamp(-1.0, 1.0));
            if steps.iter().all(|step| step.abs() < 0.05) {
                break;
            }
        }
        levels
    }
}
