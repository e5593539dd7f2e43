//! A stationary model's dense posterior, for questions that reach across all the data, which neighbours cannot follow:
//! the covariance of averages, and draws that are one function. Beyond some thousand points a sample of them stands
//! for all, with less noise to match.

use faer::{Mat, MatRef};

use super::predictor::Predictor;
use crate::data::{Estimate, noise_at};
use crate::likelihood::Covariance;
use crate::model::budget::{Blocking, EXACT_ROWS};
use crate::predict::inputs::{Inputs, SUPPORT_ROWS, WeightedSums, with_shuffled_copy};
use crate::solvers::{Anchored, Conditioned, ModelRows};
use crate::support::cholesky::Cholesky;
use crate::support::dense::product;
use crate::support::points::Points;
use crate::support::random::{Normals, scattered};
use crate::support::runtime::{Result, Runtime};

pub(super) struct Pooled<'a> {
    pub predictor: &'a Predictor,
    pub posterior: &'a PooledPosterior,
}

pub(super) struct PooledPosterior {
    anchored: Anchored,
    given: Conditioned,
    /// It takes the design to units in which the solver's prior on the coefficients is as good as flat.
    transform: Mat<f64>,
}

/// The `design` has the columns of the uncertain coefficients first.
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
        places.retain(|&place| noise_at(noise, place as usize).is_finite());
        let datum = |&place: &u32| Estimate {
            value: 0.0,
            variance: share * predictor.noise_variance() * noise_at(noise, place as usize),
        };
        let size = covariance.len().isqrt();
        // The coefficients' posterior sd is then a hundredth, beside a prior one of a hundred.
        let transform =
            100.0 * Cholesky::new(MatRef::from_column_major_slice(covariance, size, size))?.lower();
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

    pub fn sum_covariance(&self, runtime: &Runtime, inputs: &Inputs, sums: WeightedSums) -> Result<Mat<f64>> {
        let PooledPosterior { anchored, given, .. } = self.posterior;
        anchored.sum_covariance(runtime, given, &self.rows(inputs), |rows| sums.shares(rows))
    }

    /// Draws that are one function, a column each, and each row's variance.
    pub fn deviations(
        &self,
        runtime: &Runtime,
        inputs: &Inputs,
        normals: Normals,
    ) -> Result<(Points, Vec<f64>)> {
        let PooledPosterior { anchored, given, transform } = self.posterior;
        let points = &self.predictor.points;
        let support = with_shuffled_copy(&points.select(&scattered(points.len(), SUPPORT_ROWS)));
        let design = Mat::zeros(support.len(), transform.nrows());
        let support = model_rows(self.predictor, transform, &support, design.as_ref());
        let rows = self.rows(inputs);
        let draws = anchored.deviations(runtime, given, &rows, Some(&support), normals)?;
        let beliefs = anchored.beliefs(runtime, std::slice::from_ref(given), &rows)?;
        Ok((
            Points::from_fn(inputs.len(), normals.draws, |row, draw| draws[(row, draw)]),
            beliefs[0].iter().map(|belief| belief.variance).collect(),
        ))
    }
}
