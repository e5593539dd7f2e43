//! Prediction from the refined models of saved format 2. Nothing fits such models; the code is kept so that saved fits
//! predict as they did when they were made.
//!
//! An [`Ensemble`] is a weighted mean of *members*. A member has a [`Surface`] for each latent function (linear
//! predictor), which is the sum of a stationary process, a linear mean, main effects of single columns
//! (`main_effect.rs`) and a *background* of many weak columns (`background.rs`). The main effects are further columns
//! of the design, and the background is subtracted from the responses, so that the rest is the kriging of
//! `stationary/`.
//!
//! The names of the public types' fields are those of the saved lists.

mod background;
mod encoding;
mod main_effect;

use std::sync::{Arc, OnceLock};

use faer::Mat;

pub use background::{BackgroundEffect, LegacyBackground};
pub use encoding::Encoding;
pub use main_effect::{MainEffect, Spread};

use super::guard::Bounds;
use super::inputs::{Inputs, Others};
use super::questions::{Drawing, DrawnDeviations, IndexedModel, Request, WeightedSums};
use super::stationary::{Guarded, Kriging};
use crate::data::{Estimate, Family, noise_at, pick};
use crate::model::Model;
use crate::refine::{Forecast, Weight};
use crate::response::Beliefs;
use crate::support::points::Points;
use crate::support::runtime::{Result, Runtime};
use crate::support::stats::dot;

/// One latent function of one member. The fields without a comment are those of a [`Kriging`].
#[derive(Debug, Clone)]
pub struct Surface {
    /// The process. Its coefficients are those of the design, and then those of the `effects`' features.
    pub model: Model,
    /// The main effects of single columns.
    pub effects: Vec<MainEffect>,
    pub covariance: Vec<f64>,
    /// The coefficients of the background, if the surface has one.
    pub background: Option<BackgroundEffect>,
    pub response: Vec<f64>,
    pub noise: Vec<f64>,
    /// The share of each row's error that the coefficients absorbed; empty if that is negligible.
    pub leverages: Vec<f64>,
    /// The least and the greatest value of the function less its linear mean in the data. If this is empty, the
    /// responses set the bounds.
    pub limits: Vec<f64>,
    pub m: usize,
    pub global: Vec<f64>,
    pub grain: Option<f64>,
}

/// One model of an ensemble, with its weight in the mean.
#[derive(Debug, Clone)]
pub struct LegacyMember {
    pub weight: f64,
    /// A surface for each latent function.
    pub surfaces: Vec<Surface>,
}

/// A weighted mean of models. The first member needs only the chosen columns, and predicts alone when the other columns
/// are not at hand.
#[derive(Debug, Clone)]
pub struct Ensemble {
    pub family: Family,
    pub members: Vec<LegacyMember>,
    /// The value that replaces a missing one in each chosen column; NaN where the data had none missing.
    pub fills: Vec<f64>,
    /// How the members' backgrounds read the candidates.
    pub background: Option<LegacyBackground>,
    /// The factor by which a row's noise variance differs from the usual one.
    pub noise: Option<Spread>,
    /// The mean gains this multiple of the noise's factor, so that the residuals sum to zero.
    pub shift: f64,
    /// A further factor on all variances, for the pattern that was left in the errors' sizes.
    pub widening: Option<Spread>,
}

impl Surface {
    /// Returns the `inputs` with the main effects' features as further columns of their design.
    fn with_main_effects(&self, inputs: &Inputs) -> Inputs {
        let features_at =
            |row: usize| MainEffect::features_of(&self.effects, |column| inputs.table.row(row)[column]);
        let values: Vec<f64> = (0..inputs.len()).flat_map(features_at).collect();
        let count = self.model.beta.len() - inputs.design.dim();
        let features = Points::from_fn(inputs.len(), count, |row, at| values[row * count + at]);
        Inputs { design: inputs.design.clone().beside(&features), ..inputs.clone() }
    }

    /// Returns the responses less the linear mean of the caller's design, which leaves the main effects in them.
    fn residuals(&self, training: &Inputs) -> Vec<Estimate> {
        let residual = |(row, y): (usize, &f64)| Estimate {
            value: y - dot(training.design.row(row), &self.model.beta),
            variance: noise_at(&self.noise, row),
        };
        self.response.iter().enumerate().map(residual).collect()
    }

    /// Indexes the `training` rows for kriging the responses less their background.
    fn guarded(&self, training: &Inputs, groups: Option<&[u32]>, is_guarded: bool) -> Guarded {
        let Self { model, covariance, mut response, noise, m, global, grain, .. } = self.clone();
        response
            .iter_mut()
            .zip(self.background.iter().flat_map(|effect| &effect.fitted))
            .for_each(|(y, fitted)| *y -= fitted);
        let mut guarded = Guarded::new(
            Kriging { model, covariance, response, noise, m, global, grain },
            self.with_main_effects(training),
            groups,
            is_guarded,
        );
        // The bounds apply to the sum of the process, the main effects and the background, and not to the process
        // alone.
        guarded.bounds = match self.limits[..] {
            _ if !is_guarded => Bounds::NONE,
            [low, high] => Bounds::new((low, high)),
            _ => Bounds::of_data(&self.residuals(training)),
        };
        guarded
    }
}

/// An ensemble with its training rows, ready to predict.
pub(super) struct Legacy {
    ensemble: Ensemble,
    training: Arc<Inputs>,
    groups: Option<Vec<u32>>,
    is_guarded: bool,
    /// The kriging of each member and latent function, built when first needed.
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

    /// Returns one latent function of one member, with its kriging.
    fn surface(&self, member: usize, function: usize) -> (&Surface, &Guarded) {
        let surface = &self.ensemble.members[member].surfaces[function];
        (
            surface,
            self.guarded[member][function]
                .get_or_init(|| surface.guarded(&self.training, self.groups.as_deref(), self.is_guarded)),
        )
    }

    /// Takes the weighted mean of the members' beliefs about the rows of a `table`, which `beliefs_of` gives for each
    /// surface, and then lets the noise vary from row to row.
    fn combine(
        &self,
        table: &Points,
        others: &Others,
        beliefs_of: impl Fn(&Surface, &Guarded) -> Result<Vec<Estimate>>,
    ) -> Result<Forecast> {
        let Ensemble { family, members, noise, shift, widening, .. } = &self.ensemble;
        let mut parts = Vec::new();
        for (at, LegacyMember { weight, surfaces }) in members.iter().enumerate() {
            let weight = if others.are_absent() { f64::from(at == 0) } else { *weight };
            if weight > 0.0 {
                let beliefs = (0..surfaces.len())
                    .map(|function| self.surface(at, function))
                    .map(|(surface, guarded)| beliefs_of(surface, guarded))
                    .collect::<Result<_>>()?;
                // Only a Gaussian response has noise beside its linear predictor.
                let model = &surfaces[0].model;
                let noise_variance = model.variance * model.nugget * f64::from(*family == Family::Gaussian);
                let noise = vec![noise_variance; table.len()];
                parts.push((Weight::of_both(weight), Forecast { beliefs, noise, ..Forecast::default() }));
            }
        }
        let mut forecast = Forecast::average(parts.iter().map(|(weight, part)| (*weight, part)));
        for (row, (belief, row_noise)) in forecast.beliefs[0].iter_mut().zip(&mut forecast.noise).enumerate()
        {
            let noise_factor = noise.as_ref().map_or(1.0, |spread| spread.at(table.row(row), belief.value));
            belief.value += shift * noise_factor;
            let widening_factor =
                widening.as_ref().map_or(1.0, |spread| spread.at(table.row(row), belief.value));
            belief.variance *= widening_factor;
            *row_noise = *row_noise * noise_factor * widening_factor;
        }
        Ok(forecast)
    }

    /// Adds a surface's background to the means of its `beliefs`, if it has one and the other columns are at hand.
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
            let mut beliefs = guarded.krige(runtime, inputs, |rows| surface.with_main_effects(rows), m)?;
            self.add_background(runtime, surface, others, &mut beliefs)?;
            beliefs.iter_mut().for_each(|belief| {
                belief.variance += surface.background.as_ref().map_or(0.0, |effect| effect.variance)
            });
            Ok(guarded.held(inputs, beliefs))
        })
    }

    fn means(&self, runtime: &Runtime, inputs: &Inputs) -> Result<Vec<Vec<f64>>> {
        let forecast = self.combine(&inputs.table, &Others::Absent, |surface, guarded| {
            let means = guarded
                .predictor
                .means(runtime, &surface.with_main_effects(&guarded.region.confine(inputs)))?;
            Ok(guarded.held(inputs, means.into_iter().map(Estimate::exactly)))
        })?;
        Ok(forecast.means())
    }

    fn leave_one_out(&self, runtime: &Runtime, rows: &[u32]) -> Result<Forecast> {
        let inputs = self.training.select(rows);
        let others = Others::Training(rows.to_vec());
        self.combine(&inputs.table, &others, |surface, guarded| {
            let mut beliefs = guarded.predictor.leave_one_out(
                runtime,
                rows,
                &surface.with_main_effects(&inputs).design,
                &surface.leverages,
            )?;
            self.add_background(runtime, surface, &others, &mut beliefs)?;
            Ok(beliefs)
        })
    }

    fn deviations(
        &self,
        runtime: &Runtime,
        function: usize,
        inputs: &Inputs,
        others: &Others,
        drawing: Drawing,
    ) -> Result<DrawnDeviations> {
        // Draws, covariances and residuals all come from the first member alone.
        let (surface, guarded) = self.surface(0, function);
        guarded.deviations(runtime, 0, &surface.with_main_effects(inputs), others, drawing)
    }

    fn sum_covariance(
        &self,
        runtime: &Runtime,
        function: usize,
        inputs: &Inputs,
        others: &Others,
        sums: WeightedSums,
    ) -> Result<Mat<f64>> {
        let (surface, guarded) = self.surface(0, function);
        guarded.sum_covariance(runtime, 0, &surface.with_main_effects(inputs), others, sums)
    }

    fn residuals(&self) -> Beliefs {
        let of_function = |function: usize| {
            let (_, guarded) = self.surface(0, function);
            guarded.residuals()
        };
        (0..self.guarded[0].len()).flat_map(of_function).collect()
    }
}
