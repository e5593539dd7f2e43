//! The refined models of format 2. Nothing fits them any more; they are kept so that saved fits predict as they did.

mod background;
mod encoding;
mod main_effect;

use std::sync::{Arc, OnceLock};

use faer::Mat;

pub use background::{BackgroundEffect, LegacyBackground};
pub use encoding::Encoding;
pub use main_effect::{MainEffect, Spread};

use super::guard::Bounds;
use super::inputs::{Drawing, IndexedModel, Inputs, Others, Request, WeightedSums};
use super::stationary::{Guarded, Kriging};
use crate::data::{Estimate, Family, noise_at, pick};
use crate::model::Model;
use crate::refine::{Forecast, Weight};
use crate::response::Beliefs;
use crate::support::points::Points;
use crate::support::runtime::{Result, Runtime};
use crate::support::stats::dot;

/// One latent function: a [`Kriging`], whose coefficients go on with those of the `effects`, and a background.
#[derive(Debug, Clone)]
pub struct Surface {
    pub model: Model,
    pub effects: Vec<MainEffect>,
    pub covariance: Vec<f64>,
    pub background: Option<BackgroundEffect>,
    pub response: Vec<f64>,
    pub noise: Vec<f64>,
    /// The share of each row's error that the coefficients absorbed; empty if that is negligible.
    pub leverages: Vec<f64>,
    /// The range of the function less its linear mean in the data; empty for that of the responses.
    pub limits: Vec<f64>,
    pub m: usize,
    pub global: Vec<f64>,
    pub grain: Option<f64>,
}

#[derive(Debug, Clone)]
pub struct LegacyMember {
    pub weight: f64,
    /// One for each latent function.
    pub surfaces: Vec<Surface>,
}

/// A weighted mean of models. The first needs only the chosen columns, and stands in for all when the
/// others are not at hand.
#[derive(Debug, Clone)]
pub struct Ensemble {
    pub family: Family,
    pub members: Vec<LegacyMember>,
    /// What stands in the gaps of each chosen column; NaN where the data had none.
    pub fills: Vec<f64>,
    /// How the members' backgrounds read the candidates.
    pub background: Option<LegacyBackground>,
    /// How the noise varies, and what the mean gains per unit of it, so that the residuals sum to zero.
    pub noise: Option<Spread>,
    pub shift: f64,
    /// What is left of that pattern in the errors; it multiplies all variances.
    pub widening: Option<Spread>,
}

impl Surface {
    /// With the features of the main effects after the design.
    fn extended(&self, inputs: &Inputs) -> Inputs {
        let features =
            |row: usize| MainEffect::features_of(&self.effects, |column| inputs.table.row(row)[column]);
        let (all, count): (Vec<f64>, _) =
            ((0..inputs.len()).flat_map(features).collect(), self.model.beta.len() - inputs.design.dim());
        Inputs {
            design: inputs
                .design
                .clone()
                .beside(&Points::from_fn(inputs.len(), count, |row, at| all[row * count + at])),
            ..inputs.clone()
        }
    }

    fn residuals(&self, training: &Inputs) -> Vec<Estimate> {
        let residual = |(row, y): (usize, &f64)| Estimate {
            value: y - dot(training.design.row(row), &self.model.beta),
            variance: noise_at(&self.noise, row),
        };
        self.response.iter().enumerate().map(residual).collect()
    }

    fn guarded(&self, training: &Inputs, groups: Option<&[u32]>, is_guarded: bool) -> Guarded {
        let Self { model, covariance, mut response, noise, m, global, grain, .. } = self.clone();
        response
            .iter_mut()
            .zip(self.background.iter().flat_map(|effect| &effect.fitted))
            .for_each(|(y, fitted)| *y -= fitted);
        let mut guarded = Guarded::new(
            Kriging { model, covariance, response, noise, m, global, grain },
            self.extended(training),
            groups,
            is_guarded,
        );
        guarded.bounds = match self.limits[..] {
            _ if !is_guarded => Bounds::NONE,
            [low, high] => Bounds::new((low, high)),
            _ => Bounds::of_data(&self.residuals(training)),
        };
        guarded
    }
}

pub(super) struct Legacy {
    ensemble: Ensemble,
    training: Arc<Inputs>,
    groups: Option<Vec<u32>>,
    is_guarded: bool,
    /// For each member and latent function, built when first needed.
    guarded: Vec<Vec<OnceLock<Guarded>>>,
}

impl Legacy {
    pub fn new(
        ensemble: Ensemble,
        training: Arc<Inputs>,
        groups: Option<Vec<u32>>,
        is_guarded: bool,
    ) -> Self {
        let guarded = ensemble
            .members
            .iter()
            .map(|member| member.surfaces.iter().map(|_| OnceLock::new()).collect())
            .collect();
        Self { ensemble, training, groups, is_guarded, guarded }
    }

    fn surface(&self, member: usize, function: usize) -> (&Surface, &Guarded) {
        let surface = &self.ensemble.members[member].surfaces[function];
        (
            surface,
            self.guarded[member][function]
                .get_or_init(|| surface.guarded(&self.training, self.groups.as_deref(), self.is_guarded)),
        )
    }

    /// Blends the members' beliefs, and lets the noise vary.
    fn combine(
        &self,
        table: &Points,
        others: &Others,
        beliefs_of: impl Fn(&Surface, &Guarded) -> Result<Vec<Estimate>>,
    ) -> Result<Forecast> {
        let Ensemble { members, noise, shift, widening, .. } = &self.ensemble;
        let mut parts = Vec::new();
        for (at, LegacyMember { weight, surfaces }) in members.iter().enumerate() {
            let weight = if matches!(others, Others::Absent) { f64::from(at == 0) } else { *weight };
            if weight > 0.0 {
                let beliefs = (0..surfaces.len())
                    .map(|function| self.surface(at, function))
                    .map(|(surface, guarded)| beliefs_of(surface, guarded));
                let noise = vec![
                    surfaces[0].model.variance
                        * surfaces[0].model.nugget
                        * f64::from(self.ensemble.family == Family::Gaussian);
                    table.len()
                ];
                parts.push((
                    Weight::of_both(weight),
                    Forecast { beliefs: beliefs.collect::<Result<_>>()?, noise, ..Forecast::default() },
                ));
            }
        }
        let mut found = Forecast::average(parts.iter().map(|part| (part.0, &part.1)));
        for (row, (belief, level)) in found.beliefs[0].iter_mut().zip(&mut found.noise).enumerate() {
            let multiple = noise.as_ref().map_or(1.0, |spread| spread.at(table.row(row), belief.value));
            belief.value += shift * multiple;
            let wider = widening.as_ref().map_or(1.0, |spread| spread.at(table.row(row), belief.value));
            (belief.variance, *level) = (belief.variance * wider, *level * multiple * wider);
        }
        Ok(found)
    }

    /// Adds a surface's background to its `beliefs`.
    fn add_background(
        &self,
        runtime: &Runtime,
        surface: &Surface,
        others: &Others,
        beliefs: &mut [Estimate],
    ) -> Result<()> {
        let values = match (self.ensemble.background.as_ref().zip(surface.background.as_ref()), others) {
            (Some((_, effect)), Others::Training(rows)) => pick(&effect.fitted, rows),
            (Some((background, effect)), Others::Given(covariates, rows)) => {
                background.values(runtime, effect, covariates, rows)?
            }
            _ => Vec::new(),
        };
        beliefs.iter_mut().zip(values).for_each(|(belief, value)| belief.value += value);
        Ok(())
    }
}

impl IndexedModel for Legacy {
    fn forecast(
        &self,
        runtime: &Runtime,
        inputs: &Inputs,
        others: &Others,
        Request { m, .. }: Request,
    ) -> Result<Forecast> {
        self.combine(&inputs.table, others, |surface, guarded| {
            let mut beliefs = guarded.krige(runtime, inputs, |rows| surface.extended(rows), m)?;
            self.add_background(runtime, surface, others, &mut beliefs)?;
            beliefs.iter_mut().for_each(|belief| {
                belief.variance += surface.background.as_ref().map_or(0.0, |effect| effect.variance)
            });
            Ok(guarded.held(inputs, beliefs))
        })
    }

    fn means(&self, runtime: &Runtime, inputs: &Inputs) -> Result<Vec<Vec<f64>>> {
        let found = self.combine(&inputs.table, &Others::Absent, |surface, guarded| {
            let means =
                guarded.predictor.means(runtime, &surface.extended(&guarded.region.confine(inputs)))?;
            Ok(guarded.held(inputs, means.into_iter().map(Estimate::exactly)))
        })?;
        Ok(found.means())
    }

    fn leave_one_out(&self, runtime: &Runtime, rows: &[u32]) -> Result<Forecast> {
        let (inputs, others) = (self.training.select(rows), Others::Training(rows.to_vec()));
        self.combine(&inputs.table, &others, |surface, guarded| {
            let mut beliefs = guarded.predictor.leave_one_out(
                runtime,
                rows,
                &surface.extended(&inputs).design,
                &surface.leverages,
            )?;
            self.add_background(runtime, surface, &others, &mut beliefs).map(|()| beliefs)
        })
    }

    fn deviations(
        &self,
        runtime: &Runtime,
        function: usize,
        (inputs, others): (&Inputs, &Others),
        drawing: Drawing,
    ) -> Result<(Points, Vec<f64>)> {
        let (surface, guarded) = self.surface(0, function);
        guarded.deviations(runtime, 0, (&surface.extended(inputs), others), drawing)
    }

    fn sum_covariance(
        &self,
        runtime: &Runtime,
        function: usize,
        (inputs, others): (&Inputs, &Others),
        sums: WeightedSums,
    ) -> Result<Mat<f64>> {
        let (surface, guarded) = self.surface(0, function);
        guarded.sum_covariance(runtime, 0, (&surface.extended(inputs), others), sums)
    }

    fn residuals(&self) -> Beliefs {
        (0..self.guarded[0].len()).flat_map(|function| self.surface(0, function).1.residuals()).collect()
    }
}
