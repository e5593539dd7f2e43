//! A stationary model's dense posterior, for two questions that reach across all the data, where neighbours cannot
//! follow: the covariance of averages, and draws that are one function whichever rows are asked for.
//!
//! The posterior conditions on a *pool* of at most `EXACT_ROWS` training points. If the pool holds only a share s of
//! the points, their noise variances are multiplied by s, so that the pool carries about as much information as all the
//! data. Both questions concern only deviations from the mean, which do not depend on the responses.

use faer::{Mat, MatRef};

use super::predictor::Predictor;
use crate::data::{Estimate, noise_at};
use crate::likelihood::Covariance;
use crate::model::budget::{Blocking, EXACT_ROWS};
use crate::predict::inputs::Inputs;
use crate::predict::questions::{DrawnDeviations, WeightedSums};
use crate::predict::support_rows::{SUPPORT_ROWS, with_shuffled_copy};
use crate::solvers::{Anchored, Conditioned, ModelRows};
use crate::support::cholesky::Cholesky;
use crate::support::dense::product;
use crate::support::points::Points;
use crate::support::random::{Normals, scattered};
use crate::support::runtime::{Result, Runtime};

/// The design is transformed so that each coefficient's posterior standard deviation is one over this number. The
/// solver's prior has a standard deviation of a hundred, and is then as good as flat.
const DESIGN_SCALE: f64 = 100.0;

/// A dense posterior, with the predictor that it was built from.
pub(super) struct Pooled<'a> {
    pub predictor: &'a Predictor,
    pub posterior: &'a PooledPosterior,
}

/// The factorised posterior of the process and the coefficients, given the pool.
pub(super) struct PooledPosterior {
    /// The pool's covariance, held as one block and therefore exact.
    anchored: Anchored,
    /// The factorisation of that covariance with the pool's noise.
    given: Conditioned,
    /// `DESIGN_SCALE` · L, where LLᵀ is the coefficients' covariance. Every design is multiplied by this matrix.
    transform: Mat<f64>,
}

/// Describes some `points` to the solver. Only the first columns of the `design` are used, which are those whose
/// coefficients are uncertain.
fn model_rows(
    predictor: &Predictor,
    transform: &Mat<f64>,
    points: &Points,
    design: MatRef<f64>,
) -> ModelRows {
    let design = product(design.subcols(0, transform.nrows()), transform.as_ref());
    ModelRows {
        coordinates: predictor.model.correlation().coordinates(points),
        design: Points::from_fn(points.len(), design.ncols(), |row, column| design[(row, column)]),
        groupings: Vec::new(),
    }
}

impl PooledPosterior {
    pub fn new(runtime: &Runtime, predictor: &Predictor) -> Result<Self> {
        let Predictor { model, points, data, noise, covariance, .. } = predictor;
        let mut places = scattered(points.len(), EXACT_ROWS);
        let share = places.len() as f64 / points.len() as f64;
        // A copy of another row has infinite noise, and carries no information.
        places.retain(|&place| noise_at(noise, place as usize).is_finite());
        let datum = |&place: &u32| Estimate {
            value: 0.0,
            variance: share * predictor.noise_variance() * noise_at(noise, place as usize),
        };
        let size = covariance.len().isqrt();
        let transform =
            DESIGN_SCALE * Cholesky::new(MatRef::from_column_major_slice(covariance, size, size))?.lower();
        let design = data.select(&places).without_column(0).to_matrix();
        let rows = model_rows(predictor, &transform, &points.select(&places), design.as_ref());
        let process = Covariance { joint: model.variance, ..model.correlation().covariance() };
        let one_block = Blocking { rows: EXACT_ROWS, ..Blocking::new(places.len(), 1, 1.0) };
        let anchored = Anchored::new(runtime, &process, &[], rows, None, one_block)?;
        let given = anchored.condition(runtime, &places.iter().map(datum).collect::<Vec<Estimate>>())?;
        Ok(Self { anchored, given, transform })
    }
}

impl Pooled<'_> {
    fn rows(&self, inputs: &Inputs) -> ModelRows {
        let points = self.predictor.model.points_of(&inputs.table);
        model_rows(self.predictor, &self.posterior.transform, &points, inputs.design.to_matrix().as_ref())
    }

    /// Returns the posterior covariance matrix of weighted sums of the function's values at the `inputs`.
    pub fn sum_covariance(&self, runtime: &Runtime, inputs: &Inputs, sums: WeightedSums) -> Result<Mat<f64>> {
        let PooledPosterior { anchored, given, .. } = self.posterior;
        anchored.sum_covariance(runtime, given, &self.rows(inputs), |rows| sums.weight_matrix(rows))
    }

    /// Draws the function less its mean at the `inputs`. The draws go through a fixed support, so a row gets the same
    /// values whichever other rows are drawn with it.
    pub fn deviations(
        &self,
        runtime: &Runtime,
        inputs: &Inputs,
        normals: Normals,
    ) -> Result<DrawnDeviations> {
        let PooledPosterior { anchored, given, transform } = self.posterior;
        let points = &self.predictor.points;
        let support = with_shuffled_copy(&points.select(&scattered(points.len(), SUPPORT_ROWS)));
        let design = Mat::zeros(support.len(), transform.nrows());
        let support = model_rows(self.predictor, transform, &support, design.as_ref());
        let rows = self.rows(inputs);
        let draws = anchored.deviations(runtime, given, &rows, Some(&support), normals)?;
        let beliefs = anchored.beliefs(runtime, std::slice::from_ref(given), &rows)?;
        Ok(DrawnDeviations {
            draws: Points::from_fn(inputs.len(), normals.draws, |row, draw| draws[(row, draw)]),
            variances: beliefs[0].iter().map(|belief| belief.variance).collect(),
        })
    }
}
