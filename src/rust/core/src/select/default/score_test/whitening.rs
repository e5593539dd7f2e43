//! Puts the rows of a score test on a scale where their errors are alike and independent.
//!
//! Errors differ by their rows' weights, and depend on each other through random intercepts and through *fields* (the
//! processes of `gp()` terms). If their covariance is WWᵀ, features are multiplied by W⁻¹, as in generalised least
//! squares. Scores are multiplied by Wᵀ, so that their products with the features stay as they were. W is scaled so
//! that a typical row keeps about its size. Several random intercepts are taken one after another, as an approximation.

use faer::Mat;

use crate::data::{Grouping, noise_at};
use crate::model::Model;
use crate::select::default::stage::Stage;
use crate::solvers::Whitener;
use crate::support::runtime::Result;
use crate::support::stats::{Bulk, mean};

/// These are the values of `power` in [`Whitening::apply`]. Features are multiplied by W⁻¹, and scores by Wᵀ.
const POWER_FOR_FEATURES: i32 = 1;
const POWER_FOR_SCORES: i32 = -1;

/// The whitening of one stage's rows under one model.
pub(crate) struct Whitening<'a> {
    /// The square roots of the rows' precisions, after those are scaled to a mean of one.
    root_precisions: Vec<f64>,
    intercepts: Vec<WhitenedIntercepts<'a>>,
    /// The whitening that replaces both of the above where there are fields.
    with_fields: Option<FieldWhitening>,
}

/// The random intercepts of one grouping.
struct WhitenedIntercepts<'a> {
    grouping: &'a Grouping,
    /// Their variance over that of a typical row's noise.
    variance_ratio: f64,
}

/// The whitening of the fields, the random effects and the noise together.
struct FieldWhitening {
    whitener: Whitener,
    /// The root of the median of the rows' conditional variances.
    typical_sd: f64,
}

impl<'a> Whitening<'a> {
    pub fn new(stage: &'a Stage, model: &Model) -> Result<Self> {
        let rows = stage.len();
        let observed = &stage.working.observed;
        // A row's precision is summed over its latent functions.
        let precision = |row: usize| {
            (row..stage.sample.len()).step_by(rows).map(|at| noise_at(&stage.sample.noise, at).recip()).sum()
        };
        let precisions: Vec<f64> = (0..rows).map(precision).collect();
        let mean_precision = mean(&precisions);
        // Under a baseline (ordered classes or censored times), a row's precision goes with its response, and says
        // nothing of its score's variance.
        let root_precisions: Vec<f64> = if observed.outcomes.family.has_baseline() {
            vec![1.0; rows]
        } else {
            precisions.iter().map(|precision| (precision / mean_precision).sqrt()).collect()
        };
        // The first entry of a random effect's covariance is the variance of its first coefficient, the intercept.
        let intercepts = Grouping::with_factors(&observed.groupings, &model.groups)
            .zip(&observed.groupings)
            .map(|((_, covariance), grouping)| WhitenedIntercepts {
                grouping,
                variance_ratio: mean_precision * covariance[0].max(0.0) / model.nugget,
            })
            .collect();
        let mut with_fields = None;
        if let Some(partition) = &stage.partition {
            let functions = stage.working.functions() as f64;
            let noise = root_precisions.iter().map(|root| functions / (mean_precision * root * root));
            let whitener = stage.whitener(model, partition, noise)?;
            let typical_sd = Bulk::of(&whitener.variances()).median.sqrt();
            with_fields = Some(FieldWhitening { whitener, typical_sd });
        }
        Ok(Self { root_precisions, intercepts, with_fields })
    }

    /// Whitens some `features`, and returns them as the columns of a matrix.
    pub fn features(&self, features: &[Vec<f64>]) -> Mat<f64> {
        self.apply(features, POWER_FOR_FEATURES)
    }

    /// Whitens some `scores`, and returns them as the columns of a matrix.
    pub fn scores(&self, scores: &[Vec<f64>]) -> Mat<f64> {
        self.apply(scores, POWER_FOR_SCORES)
    }

    fn apply(&self, columns: &[Vec<f64>], power: i32) -> Mat<f64> {
        let rows = self.root_precisions.len();
        if let Some(FieldWhitening { whitener, typical_sd }) = &self.with_fields {
            let scaled =
                Mat::from_fn(rows, columns.len(), |row, at| columns[at][row] * typical_sd.powi(power));
            return if power == POWER_FOR_FEATURES {
                whitener.whiten(scaled.as_ref())
            } else {
                whitener.whiten_scores(scaled.as_ref())
            };
        }
        let scales: Vec<f64> = self.root_precisions.iter().map(|root| root.powi(power)).collect();
        let mut whitened = Mat::from_fn(rows, columns.len(), |row, at| scales[row] * columns[at][row]);
        for intercepts in &self.intercepts {
            self.whiten_intercepts(intercepts, &mut whitened, power);
        }
        whitened
    }

    /// Whitens the `columns` for one grouping's random intercepts, after they were scaled by the rows' precisions.
    ///
    /// With r the root precisions of a level's rows, s = rᵀr and ρ the variance ratio, those rows have the covariance
    /// I + ρrrᵀ. Its power -p/2 is I + c·rrᵀ, where c = ((1 + ρs)^(-p/2) - 1) / s.
    fn whiten_intercepts(&self, intercepts: &WhitenedIntercepts, columns: &mut Mat<f64>, power: i32) {
        let WhitenedIntercepts { grouping, variance_ratio } = intercepts;
        let roots = &self.root_precisions;
        let products_with_roots = |values: &[f64]| {
            let mut products = vec![0.0; grouping.levels()];
            for ((&level, value), root) in grouping.codes.iter().zip(values).zip(roots) {
                products[level as usize] += value * root;
            }
            products
        };
        let coefficient = |&size: &f64| ((1.0 + variance_ratio * size).sqrt().powi(-power) - 1.0) / size;
        let coefficients: Vec<f64> = products_with_roots(roots).iter().map(coefficient).collect();
        for column in 0..columns.ncols() {
            let products = products_with_roots(columns.col_as_slice(column));
            for ((value, &level), root) in
                columns.col_as_slice_mut(column).iter_mut().zip(&grouping.codes).zip(roots)
            {
                *value += root * coefficients[level as usize] * products[level as usize];
            }
        }
    }
}
