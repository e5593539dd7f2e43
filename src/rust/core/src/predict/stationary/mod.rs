//! Prediction from one stationary process and a linear mean: y = Xβ + f(x) + noise.
//!
//! A plain Gaussian fit saves this model in the same list elements as the R package GpGp. Its predictions are universal
//! kriging, from all the training rows or from each new row's nearest ones. This file builds the model from the saved
//! parameters, and applies the guards of `guard.rs` to the kriging.
//!
//! | file | computes |
//! | --- | --- |
//! | `plan.rs`, `global.rs` | at the end of a fit, how many rows a prediction should use |
//! | `predictor.rs` | the means and variances, also of left-out rows |
//! | `draws.rs` | joint draws, from neighbours |
//! | `pooled.rs` | covariances of sums, and draws that are one function, from a dense posterior |

mod global;

mod plan;

mod predictor;

mod draws;

mod pooled;

use std::sync::OnceLock;

use faer::Mat;

pub(crate) use plan::Plan;
pub use predictor::Kriging;

use super::guard::{Bounds, Region};
use super::inputs::{Inputs, Others};
use super::questions::{Drawing, DrawnDeviations, IndexedModel, Request, Variances, WeightedSums};
use crate::data::{Estimate, noise_at};
use crate::model::{Model, Parameters, Term};
use crate::refine::Forecast;
use crate::response::Beliefs;
use crate::support::points::Points;
use crate::support::random::scattered;
use crate::support::runtime::{Result, Runtime};
use crate::support::stats::{QUANTILE_SAMPLE_SIZE, dot, standard_deviation};
use pooled::{Pooled, PooledPosterior};
use predictor::Predictor;

/// Builds the model that has these `parameters` and coefficients `beta`, on a `table` of the chosen columns.
///
/// `levels` has each column's number of levels, or zero for a number. A number takes one of the relevances, and a
/// factor takes one for the indicator of each level.
pub fn stationary_model(parameters: &Parameters, table: &Points, levels: &[usize], beta: Vec<f64>) -> Model {
    let terms_of_column = |(column, &count): (usize, &usize)| {
        (1..=count.max(1)).map(move |level| (column, (count > 0).then_some(level as f64)))
    };
    // A sample of the rows is enough to find each term's centre and unit.
    let shown = table.select(&scattered(table.len(), QUANTILE_SAMPLE_SIZE));
    let term = |((column, indicates), &relevance): ((usize, Option<f64>), &f64)| {
        let values: Vec<f64> = shown
            .column(column)
            .iter()
            .map(|&value| indicates.map_or(value, |level| f64::from(level == value)))
            .collect();
        Term { indicates, ..Term::new(column, None, &values, standard_deviation(&values), true) }
            .with_relevance(relevance)
    };
    let terms =
        levels.iter().enumerate().flat_map(terms_of_column).zip(&parameters.relevances).map(term).collect();
    Model {
        kernel: parameters.kernel,
        terms,
        variance: parameters.variance,
        nugget: parameters.nugget,
        groups: Vec::new(),
        fields: Vec::new(),
        beta,
    }
}

/// A stationary model with its training rows indexed, and with the guards that hold it near the data. Where predictions
/// are not guarded, the region and the bounds allow everything.
pub(super) struct Guarded {
    pub predictor: Predictor,
    /// The training rows' design matrix.
    design: Points,
    /// The limits of the covariates.
    pub region: Region,
    /// The limits of the function less its linear mean.
    pub bounds: Bounds,
    /// The dense posterior, which is built when first needed.
    pooled: OnceLock<PooledPosterior>,
}

impl Guarded {
    pub fn new(kriging: Kriging, training: Inputs, groups: Option<&[u32]>, is_guarded: bool) -> Self {
        let mut region = Region::default();
        let mut bounds = Bounds::NONE;
        if is_guarded {
            let is_factor = |term: &Term| term.levels.is_some() || term.indicates.is_some();
            region = Region::new(&training.table, |column| {
                kriging.model.terms.iter().any(|term| term.column == column && is_factor(term))
            });
            let residual = |(row, y): (usize, &f64)| Estimate {
                value: y - dot(training.design.row(row), &kriging.model.beta),
                variance: noise_at(&kriging.noise, row),
            };
            bounds = Bounds::of_data(&kriging.response.iter().enumerate().map(residual).collect::<Vec<_>>());
        }
        Self {
            predictor: Predictor::new(kriging, training.table, &training.design, groups),
            design: training.design,
            region,
            bounds,
            pooled: OnceLock::new(),
        }
    }

    fn pooled(&self, runtime: &Runtime) -> Result<Pooled<'_>> {
        let posterior = runtime.once(&self.pooled, || PooledPosterior::new(runtime, &self.predictor))?;
        Ok(Pooled { predictor: &self.predictor, posterior })
    }

    /// Makes a forecast of `beliefs` about the function, with the same noise at every row.
    fn with_noise(&self, beliefs: Vec<Estimate>) -> Forecast {
        Forecast {
            noise: vec![self.predictor.noise_variance(); beliefs.len()],
            beliefs: vec![beliefs],
            ..Forecast::default()
        }
    }

    /// Kriges at the `inputs` confined to the region, from `m` neighbours or as the fit planned. `prepare` turns the
    /// confined rows into those that the predictor reads, which lets a model of format 2 add columns to their design.
    pub fn krige(
        &self,
        runtime: &Runtime,
        inputs: &Inputs,
        prepare: impl Fn(&Inputs) -> Inputs,
        m: Option<usize>,
    ) -> Result<Vec<Estimate>> {
        let forecast_at = |rows: &Inputs| {
            let kriged = self.predictor.krige(runtime, &prepare(rows), m)?;
            Ok(self.with_noise(kriged.beliefs))
        };
        Ok(self.region.predict(inputs, forecast_at)?.beliefs.concat())
    }

    /// Holds the `beliefs` about the rows of the `inputs` near the function's bounds.
    pub fn held(&self, inputs: &Inputs, beliefs: impl IntoIterator<Item = Estimate>) -> Vec<Estimate> {
        beliefs
            .into_iter()
            .enumerate()
            .map(|(row, belief)| {
                self.bounds.hold(belief, dot(inputs.design.row(row), &self.predictor.model.beta))
            })
            .collect()
    }
}

impl IndexedModel for Guarded {
    fn forecast(
        &self,
        runtime: &Runtime,
        inputs: &Inputs,
        _: &Others,
        Request { m, variances }: Request,
    ) -> Result<Forecast> {
        // The response is Gaussian, so an average of mean responses needs no variances.
        if variances == Variances::Sampled && m.is_none() {
            let means = self.means(runtime, inputs)?.concat();
            return Ok(self.with_noise(means.into_iter().map(Estimate::exactly).collect()));
        }
        let beliefs = self.krige(runtime, inputs, Inputs::clone, m)?;
        Ok(self.with_noise(self.held(inputs, beliefs)))
    }

    fn means(&self, runtime: &Runtime, inputs: &Inputs) -> Result<Vec<Vec<f64>>> {
        let means =
            self.predictor.means(runtime, &self.region.confine(inputs))?.into_iter().map(Estimate::exactly);
        Ok(vec![self.held(inputs, means).iter().map(|belief| belief.value).collect()])
    }

    fn leave_one_out(&self, runtime: &Runtime, rows: &[u32]) -> Result<Forecast> {
        Ok(self.with_noise(self.predictor.leave_one_out(runtime, rows, &self.design.select(rows), &[])?))
    }

    fn deviations(
        &self,
        runtime: &Runtime,
        _: usize,
        inputs: &Inputs,
        _: &Others,
        Drawing { normals, m, is_one_function }: Drawing,
    ) -> Result<DrawnDeviations> {
        if is_one_function {
            return self.pooled(runtime)?.deviations(runtime, inputs, normals);
        }
        draws::deviations(runtime, &self.predictor, inputs, normals, m)
    }

    fn sum_covariance(
        &self,
        runtime: &Runtime,
        _: usize,
        inputs: &Inputs,
        _: &Others,
        sums: WeightedSums,
    ) -> Result<Mat<f64>> {
        self.pooled(runtime)?.sum_covariance(runtime, inputs, sums)
    }

    fn residuals(&self) -> Beliefs {
        vec![(0..self.design.len()).map(|row| self.predictor.residual(row as u32)).collect()]
    }
}
