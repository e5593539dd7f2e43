//! The covariance of weighted sums of a process's values, as in the average behind a partial dependence.
//!
//! A sum reaches across all the data, which neighbours cannot follow, so this is dense. Beyond some thousand
//! points a sample of them stands for all, with less noise to match.

use faer::{Mat, MatRef};

use super::predictor::Predictor;
use crate::data::noise_at;
use crate::likelihood::Dense;
use crate::model::budget::EXACT_ROWS;
use crate::predict::inputs::{Inputs, Sums};
use crate::support::dense::{outer, product};
use crate::support::points::all_rows;
use crate::support::random::scattered;
use crate::support::runtime::{Result, Runtime};

/// The points that sums are conditioned on, factorised.
pub(super) struct Support {
    dense: Dense,
    /// L⁻¹ times the columns of the uncertain coefficients.
    white: Mat<f64>,
}

impl Support {
    pub fn new(runtime: &Runtime, predictor: &Predictor) -> Result<Self> {
        let places = scattered(predictor.points.len(), EXACT_ROWS);
        let share = places.len() as f64 / predictor.points.len() as f64;
        let noise = places.iter().map(|&place| share * noise_at(&predictor.noise, place as usize)).collect();
        let dense = Dense::new(
            runtime,
            &predictor.model.correlation(),
            predictor.points.select(&places),
            noise,
            Vec::new(),
        )?;
        let white = dense.root.solve(
            predictor.data.select(&places).to_matrix().subcols(1, predictor.data.dim() - 1).to_owned(),
        );
        Ok(Self { dense, white })
    }

    pub fn covariance(
        &self,
        runtime: &Runtime,
        predictor: &Predictor,
        inputs: &Inputs,
        sums: Sums,
    ) -> Result<Mat<f64>> {
        let (model, size, shares) =
            (&predictor.model, self.white.ncols(), sums.shares(&all_rows(inputs.len())));
        let (covariance, targets) = (
            model.correlation().covariance(),
            model.correlation().coordinates(&model.points_of(&inputs.table)),
        );
        let prior = product(
            shares.transpose(),
            covariance.times(runtime, &targets, &targets, shares.as_ref())?.as_ref(),
        );
        let white = self.dense.root.solve(covariance.times(
            runtime,
            &self.dense.coordinates,
            &targets,
            shares.as_ref(),
        )?);
        let own = product(inputs.design.to_matrix().subcols(0, size).transpose(), shares.as_ref());
        let leverage = own - product(self.white.transpose(), white.as_ref());
        let moved =
            product(MatRef::from_column_major_slice(&predictor.covariance, size, size), leverage.as_ref());
        Ok((prior - outer(white.transpose())) * model.variance
            + product(leverage.transpose(), moved.as_ref()))
    }
}
