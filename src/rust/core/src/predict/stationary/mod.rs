//! Prediction from one stationary process and a linear mean, as GpGp's fields describe them.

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
use super::inputs::{Drawing, IndexedModel, Inputs, Others, Request, Variances, WeightedSums};
use crate::data::{Estimate, noise_at};
use crate::model::{Model, Parameters, Term};
use crate::refine::Forecast;
use crate::response::Beliefs;
use crate::support::points::Points;
use crate::support::random::scattered;
use crate::support::runtime::{Result, Runtime};
use crate::support::stats::{SHOWN_VALUES, dot, standard_deviation};
use pooled::{Pooled, PooledPosterior};
use predictor::Predictor;

/// The model of GpGp's fields, on a table of the chosen columns. A column with `levels` has a relevance
/// for the indicator of each.
pub fn stationary_model(parameters: &Parameters, table: &Points, levels: &[usize], beta: Vec<f64>) -> Model {
    let indicators = |(column, &count): (usize, &usize)| {
        (1..=count.max(1)).map(move |level| (column, (count > 0).then_some(level as f64)))
    };
    let shown = table.select(&scattered(table.len(), SHOWN_VALUES));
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
        levels.iter().enumerate().flat_map(indicators).zip(&parameters.relevances).map(term).collect();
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

pub(super) struct Guarded {
    pub predictor: Predictor,
    design: Points,
    pub region: Region,
    pub bounds: Bounds,
    pooled: OnceLock<PooledPosterior>,
}

impl Guarded {
    pub fn new(kriging: Kriging, training: Inputs, groups: Option<&[u32]>, is_guarded: bool) -> Self {
        let (mut region, mut bounds) = (Region::default(), Bounds::NONE);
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

    fn with_noise(&self, beliefs: Vec<Estimate>) -> Forecast {
        Forecast {
            noise: vec![self.predictor.noise_variance(); beliefs.len()],
            beliefs: vec![beliefs],
            ..Forecast::default()
        }
    }

    /// Within the region, at the rows as `read`.
    pub fn krige(
        &self,
        runtime: &Runtime,
        inputs: &Inputs,
        read: impl Fn(&Inputs) -> Inputs,
        m: Option<usize>,
    ) -> Result<Vec<Estimate>> {
        Ok(self
            .region
            .predict(inputs, |rows| {
                Ok(self.with_noise(self.predictor.krige(runtime, &read(rows), m)?.beliefs))
            })?
            .beliefs
            .concat())
    }

    /// Within the bounds.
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
        if variances == Variances::Sampled && m.is_none() {
            let means = self.means(runtime, inputs)?.concat();
            return Ok(self.with_noise(means.into_iter().map(Estimate::exactly).collect()));
        }
        Ok(self.with_noise(self.held(inputs, self.krige(runtime, inputs, Inputs::clone, m)?)))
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
        (inputs, _): (&Inputs, &Others),
        Drawing { normals, m, is_one_function }: Drawing,
    ) -> Result<(Points, Vec<f64>)> {
        if is_one_function {
            return self.pooled(runtime)?.deviations(runtime, inputs, normals);
        }
        draws::deviations(runtime, &self.predictor, inputs, normals, m)
    }

    fn sum_covariance(
        &self,
        runtime: &Runtime,
        _: usize,
        (inputs, _): (&Inputs, &Others),
        sums: WeightedSums,
    ) -> Result<Mat<f64>> {
        self.pooled(runtime)?.sum_covariance(runtime, inputs, sums)
    }

    fn residuals(&self) -> Beliefs {
        vec![(0..self.design.len()).map(|row| self.predictor.residual(row as u32)).collect()]
    }
}
