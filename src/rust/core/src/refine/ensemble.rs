//! What a fit predicts from, as it is saved.

use super::additive::MainEffect;
use super::background::{Background, BackgroundEffect, Basis};
use super::composite::Role;
use super::layout::Layout;
use super::tune::Tuned;
use super::varying_noise::Spread;
use crate::data::Family;
use crate::model::{Model, NUGGET_RANGE};
use crate::support::dense::outer;
use crate::support::stats::{dot, range};

/// Beyond this many rows the main effects are as good as known.
const ROWS_THAT_FIX_EFFECTS: usize = 6000;

/// One latent function: a process on a table's columns, a linear mean, and perhaps more.
#[derive(Debug, Clone)]
pub struct Surface {
    /// Its coefficients are those of the design, and then those of the `effects`.
    pub model: Model,
    pub effects: Vec<MainEffect>,
    /// Of the leading coefficients; the others count as known.
    pub covariance: Vec<f64>,
    pub background: Option<BackgroundEffect>,
    /// Each training row's datum, and its noise as a multiple of the nugget: empty for ones, infinite
    /// for a copy.
    pub response: Vec<f64>,
    pub noise: Vec<f64>,
    /// The share of each row's error that the coefficients absorbed; empty if that is negligible.
    pub leverages: Vec<f64>,
    /// The range of the function less its linear mean in the data; empty for that of the responses.
    pub limits: Vec<f64>,
    /// The number of neighbours that a prediction conditions on.
    pub m: usize,
    /// K⁻¹ times the residuals, where the mean is to come from all rows.
    pub global: Vec<f64>,
    /// Rows are merged if they are at one point or, where this is positive, in one box of this scaled width.
    pub grain: Option<f64>,
}

#[derive(Debug, Clone)]
pub struct Member {
    pub weight: f64,
    /// One for each latent function.
    pub surfaces: Vec<Surface>,
}

/// A weighted mean of models. The first needs only the chosen columns, and stands in for all when the
/// others are not at hand.
#[derive(Debug, Clone, Default)]
pub struct Ensemble {
    pub family: Family,
    pub members: Vec<Member>,
    /// What stands in the gaps of each chosen column; NaN where the data had none.
    pub fills: Vec<f64>,
    /// How the members' backgrounds read the candidates.
    pub background: Option<Background>,
    /// How the noise varies, and what the mean gains per unit of it, so that the residuals sum to zero.
    pub noise: Option<Spread>,
    pub shift: f64,
    /// What is left of that pattern in the errors; it multiplies all variances.
    pub widening: Option<Spread>,
}

impl Surface {
    /// A stationary process and a linear mean alone.
    pub fn plain(model: Model, covariance: Vec<f64>, response: Vec<f64>, noise: Vec<f64>) -> Self {
        let (leverages, limits, global) = Default::default();
        Self {
            model,
            effects: Vec::new(),
            covariance,
            background: None,
            response,
            noise,
            leverages,
            limits,
            m: 0,
            global,
            grain: Some(0.0),
        }
    }
}

impl Member {
    /// On the layout's rows. How it predicts is yet to be planned.
    pub(super) fn new(layout: &Layout, tuned: &Tuned, basis: Option<&Basis>, weight: f64) -> Self {
        let basis = basis.filter(|_| tuned.has(Role::Background));
        let surface = |function: usize| {
            let (composite, posterior, data) =
                (&tuned.state.composites[function], &tuned.posteriors[function], &tuned.state.data[function]);
            let design = layout.sample.data.dim() - 1;
            let own = design + composite.effects.iter().map(|effect| effect.count).sum::<usize>();
            let uncertain = if layout.len() > ROWS_THAT_FIX_EFFECTS { design } else { own };
            let covariance = outer(posterior.root.submatrix(0, 0, uncertain, uncertain));
            // Between groups, what a group shares is noise.
            let is_gaussian = layout.sample.is_gaussian();
            let (noise, extra) =
                if is_gaussian { (composite.noise + composite.shared, 0.0) } else { (1.0, composite.shared) };
            let variance = if composite.model.terms.is_empty() {
                noise / NUGGET_RANGE.1
            } else {
                composite.model.variance
            };
            let beta = posterior.coefficients[..own].to_vec();
            let level =
                |row: usize| posterior.cavities[row].value - dot(&layout.sample.data.row(row)[1..], &beta);
            let limits = if is_gaussian {
                Vec::new()
            } else {
                <[f64; 2]>::from(range((0..layout.len()).map(level))).to_vec()
            };
            let effect = |(basis, features): (&Basis, &std::sync::Arc<_>)| {
                basis.effect(features, &posterior.coefficients[own..], posterior.background_variance)
            };
            Surface {
                effects: composite.effects.clone(),
                background: basis.zip(layout.background.as_ref()).map(effect),
                leverages: posterior.leverages.clone(),
                limits,
                ..Surface::plain(
                    Model { variance, nugget: noise / variance, beta, ..composite.model.clone() },
                    covariance.col_iter().flat_map(|column| column.iter().copied()).collect(),
                    data.iter().map(|datum| datum.value).collect(),
                    data.iter().map(|datum| datum.variance + extra).collect(),
                )
            }
        };
        Self { weight, surfaces: (0..tuned.posteriors.len()).map(surface).collect() }
    }
}
