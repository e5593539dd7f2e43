//! The coefficients and the random effects that a fit reports. Like a prediction, each is the weighted mean of the
//! members' posteriors, so the two cannot disagree.

use faer::{Mat, MatRef};

use super::forecast::Weight;
use super::stack::Member;
use crate::data::{Estimate, Family, Grouping};
use crate::refine::inference::posterior::Posterior;
use crate::refine::terms::features::Features;
use crate::refine::terms::fields::Fields;
use crate::refine::terms::parameters::Name;
use crate::solvers::{Conditioned, LevelBeliefs};
use crate::support::points::{Points, all_rows};
use crate::support::runtime::{Result, Runtime};
use crate::support::stats::mean;

#[derive(Debug, Clone, Default)]
pub struct Estimates {
    /// These two are for each latent function.
    pub beta: Vec<Vec<f64>>,
    pub beta_covariances: Vec<Vec<f64>>,
    /// For each grouping; none if there are several latent functions.
    pub effects: Vec<Effects>,
    /// For each field: its variance, that of its rough part, and its range along each direction.
    pub fields: Vec<Vec<f64>>,
    /// The mean variance of a Gaussian response of unit weight about its group's mean.
    pub noise: f64,
    /// The first latent function at each pooled record.
    pub(crate) fitted: Vec<f64>,
}

/// One grouping's random effects, with a row for each level.
#[derive(Debug, Clone)]
pub struct Effects {
    /// That of the levels' prior.
    pub covariance: Points,
    pub means: Points,
    /// Each row is a level's posterior covariance, with the linear mean at its estimate as in lme4.
    pub marginal: Points,
}

/// The straight line that best takes a member's latent function to the scale of the response. It is the identity
/// unless a Gaussian response is warped or has skewed noise.
struct Linearized {
    slope: f64,
    level: f64,
    noise: f64,
}

impl Linearized {
    fn new(member: &Member, family: Family, fitted: &[f64], features: &Features) -> Self {
        let rows = all_rows(fitted.len());
        let responses = |step: f64| {
            let beliefs = vec![fitted.iter().map(|value| Estimate::exactly(value + step)).collect()];
            member.scaling.forecast(&member.process, family, (features, &rows), beliefs)
        };
        let (here, step) = (responses(0.0), 1.0 / 1024.0);
        let level = mean(&here.means()[0]);
        let slope = if member.process.warp.is_straight() {
            1.0
        } else {
            (mean(&responses(step).means()[0]) - level) / step
        };
        Self { slope, level: level - slope * mean(fitted), noise: mean(&here.noise) }
    }
}

impl Estimates {
    /// Those of one member, whose `posterior` is on the rows of the `features`.
    pub(crate) fn new(
        runtime: &Runtime,
        member: &Member,
        family: Family,
        posterior: &Posterior,
        features: &Features,
    ) -> Result<Self> {
        let Posterior { anchored, given, .. } = posterior;
        let data = posterior.data[0].iter().zip(&given[0].alpha);
        let fitted: Vec<f64> = data.map(|(datum, alpha)| datum.value - datum.variance * alpha).collect();
        let Linearized { slope, level, noise } = Linearized::new(member, family, &fitted, features);
        let mut beta: Vec<Vec<f64>> = member.beta.iter().map(|own| scaled(own, slope)).collect();
        // The level belongs to the intercept.
        if let Some(ones) = anchored.intercept() {
            beta[0].iter_mut().zip(ones).for_each(|(coefficient, one)| *coefficient += level * one);
        }
        let mut effects = Vec::new();
        if let ([given], false) = (&given[..], features.groupings.is_empty()) {
            let weights = member.solutions.first().map_or(&given.alpha, |own| &own.weights);
            let factors = Grouping::with_factors(
                &anchored.levels.loadings,
                &member.process.parameters[Name::GroupFactors],
            );
            for ((loadings, factor), beliefs) in factors.zip(anchored.level_beliefs(runtime, given, true)?) {
                let entry = |a, b| if b <= a { slope * factor[Grouping::place(a, b)] } else { 0.0 };
                let root = Mat::from_fn(loadings.design.dim(), loadings.design.dim(), entry);
                effects.push(Effects::new(
                    root.as_ref(),
                    LevelBeliefs { means: loadings.totals(weights), ..beliefs },
                ));
            }
        }
        // The coefficients are in units of the thresholds' scale, and share its error. That of a hazard is in the sandwich.
        let scale_variance = if family == Family::Ordinal { posterior.scale_variance } else { 0.0 };
        let covariance = |(given, beta): (&Conditioned, &Vec<f64>)| {
            let of_scale = |at: usize| scale_variance * beta[at / beta.len()] * beta[at % beta.len()];
            (0..)
                .zip(anchored.beta_covariance(given))
                .map(|(at, entry)| slope * slope * entry + of_scale(at))
                .collect()
        };
        let beta_covariances = given.iter().zip(&beta).map(covariance).collect();
        let fields = Fields(&member.process.parameters).summaries(&features.fields, slope * slope);
        Ok(Self { beta, beta_covariances, effects, fields, noise, fitted })
    }

    /// Leaves only the first so many coefficients.
    pub(crate) fn keep_first(&mut self, count: usize) {
        self.beta.iter_mut().for_each(|own| own.truncate(count));
        self.beta_covariances.iter_mut().for_each(|own| *own = corner(own, count));
    }

    /// The means and the covariances of a mixture of the `parts`.
    pub(crate) fn blend(parts: &[(Weight, Self)]) -> Self {
        let sum = |share: fn(Weight) -> f64, of: &dyn Fn(&Self) -> &[f64]| -> Vec<f64> {
            let at = |at: usize| parts.iter().map(|(weight, own)| share(*weight) * of(own)[at]).sum();
            (0..of(&parts[0].1).len()).map(at).collect()
        };
        // The spread between the parts' means, of which each `size` in turn have a covariance matrix.
        let with_spread = |mut covariances: Vec<f64>, size: usize, of: &dyn Fn(&Self) -> &[f64]| {
            let centre = sum(|own| own.mean, of);
            for (weight, own) in parts {
                let gap = |at: usize| of(own)[at] - centre[at];
                for (at, entry) in covariances.iter_mut().enumerate() {
                    *entry += weight.mean * gap(at / size) * gap(at / (size * size) * size + at % size);
                }
            }
            covariances
        };
        let by_mean: fn(Weight) -> f64 = |own| own.mean;
        let by_variance: fn(Weight) -> f64 = |own| own.variance;
        let first = &parts[0].1;
        let effects = |at: usize| {
            let Effects { covariance, means, marginal } = &first.effects[at];
            let shaped = |like: &Points, values: Vec<f64>| {
                Points::from_fn(like.len(), like.dim(), |row, column| values[row * like.dim() + column])
            };
            let within = sum(by_variance, &|own| own.effects[at].marginal.values());
            Effects {
                covariance: shaped(covariance, sum(by_variance, &|own| own.effects[at].covariance.values())),
                means: shaped(means, sum(by_mean, &|own| own.effects[at].means.values())),
                marginal: shaped(
                    marginal,
                    with_spread(within, means.dim(), &|own| own.effects[at].means.values()),
                ),
            }
        };
        let functions = 0..first.beta.len();
        Self {
            beta: functions.clone().map(|at| sum(by_mean, &|own| &own.beta[at])).collect(),
            beta_covariances: functions
                .map(|at| {
                    let within = sum(by_variance, &|own| &own.beta_covariances[at]);
                    with_spread(within, first.beta[at].len(), &|own| &own.beta[at])
                })
                .collect(),
            effects: (0..first.effects.len()).map(effects).collect(),
            fields: (0..first.fields.len()).map(|at| sum(by_variance, &|own| &own.fields[at])).collect(),
            fitted: sum(by_mean, &|own| &own.fitted),
            noise: parts.iter().map(|(weight, own)| weight.variance * own.noise).sum(),
        }
    }
}

impl Effects {
    /// From beliefs about v, where an effect is `root` · v.
    fn new(root: MatRef<f64>, LevelBeliefs { means, covariances }: LevelBeliefs) -> Self {
        let size = means.dim();
        let by_root =
            |a: usize, of: &dyn Fn(usize) -> f64| (0..size).map(|k| root[(a, k)] * of(k)).sum::<f64>();
        let marginal = |level: usize, at: usize| {
            by_root(at / size, &|j| by_root(at % size, &|k| covariances.row(level)[j * size + k]))
        };
        Self {
            covariance: Points::from_fn(size, size, |a, b| by_root(a, &|k| root[(b, k)])),
            means: Points::from_fn(means.len(), size, |level, a| by_root(a, &|k| means.row(level)[k])),
            marginal: Points::from_fn(means.len(), size * size, marginal),
        }
    }
}

/// The first so many rows and columns of a square `matrix`.
pub(crate) fn corner(matrix: &[f64], count: usize) -> Vec<f64> {
    let size = matrix.len().isqrt();
    (0..count * count).map(|at| matrix[at / count * size + at % count]).collect()
}

fn scaled(values: &[f64], factor: f64) -> Vec<f64> {
    values.iter().map(|value| factor * value).collect()
}
