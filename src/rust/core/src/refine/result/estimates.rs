//! The coefficients, random effects and variances that a fit reports.
//!
//! They are read from the posterior of each member of the stack, and averaged under the members' weights. A prediction
//! is averaged in the same way, so the two cannot disagree. A member may model a transformed Gaussian response, so its
//! estimates are first taken to the response's own scale by a straight line.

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

/// The step of the finite difference that measures the slope of a response's inverse warp.
const SLOPE_STEP: f64 = 1.0 / 1024.0;

/// The estimates of one member, or of a whole stack.
#[derive(Debug, Clone, Default)]
pub struct Estimates {
    /// For each latent function, the coefficients of the linear mean.
    pub beta: Vec<Vec<f64>>,
    /// For each latent function, their covariance matrix, flattened.
    pub beta_covariances: Vec<Vec<f64>>,
    /// The random effects of each grouping; empty if there are several latent functions.
    pub effects: Vec<Effects>,
    /// For each `gp()` term: its variance, the variance of its rough part, and its range along each direction.
    pub fields: Vec<Vec<f64>>,
    /// The mean variance of a Gaussian response of unit weight about its group's mean.
    pub noise: f64,
    /// The posterior mean of the first latent function at each record that the posterior conditions on.
    pub(crate) fitted: Vec<f64>,
}

/// The random effects of one grouping.
#[derive(Debug, Clone)]
pub struct Effects {
    /// The prior covariance matrix of one level's effects.
    pub covariance: Points,
    /// The posterior means, with a row for each level.
    pub means: Points,
    /// A row for each level, which holds its flattened posterior covariance. As in lme4, the linear mean is held at its
    /// estimate.
    pub marginal: Points,
}

/// The straight line, `level` + `slope` · f, that best takes a member's latent function f to the scale of the response.
/// It is the identity unless a Gaussian response is warped or has skewed noise.
struct Linearized {
    slope: f64,
    level: f64,
    /// The mean noise variance on the response's scale.
    noise: f64,
}

impl Linearized {
    /// Matches the line to the mean response, and to its mean slope, at the `fitted` values of the latent function.
    fn new(member: &Member, family: Family, fitted: &[f64], features: &Features) -> Self {
        let rows = all_rows(fitted.len());
        let responses = |step: f64| {
            let beliefs = vec![fitted.iter().map(|value| Estimate::exactly(value + step)).collect()];
            member.scaling.forecast(&member.process, family, (features, &rows), beliefs)
        };
        let here = responses(0.0);
        let level = mean(&here.means()[0]);
        let slope = if member.process.warp.is_straight() {
            1.0
        } else {
            (mean(&responses(SLOPE_STEP).means()[0]) - level) / SLOPE_STEP
        };
        Self { slope, level: level - slope * mean(fitted), noise: mean(&here.noise) }
    }
}

impl Estimates {
    /// The estimates of one `member`, whose `posterior` conditions on the rows of the `features`.
    pub(crate) fn new(
        runtime: &Runtime,
        member: &Member,
        family: Family,
        posterior: &Posterior,
        features: &Features,
    ) -> Result<Self> {
        let Posterior { anchored, given, .. } = posterior;
        // The posterior mean at a row is y − σ²α, where α = K⁻¹y and K is the covariance of the data, noise included.
        let data = posterior.data[0].iter().zip(&given[0].alpha);
        let fitted: Vec<f64> = data.map(|(datum, alpha)| datum.value - datum.variance * alpha).collect();
        let Linearized { slope, level, noise } = Linearized::new(member, family, &fitted, features);
        let mut beta: Vec<Vec<f64>> = member.beta.iter().map(|own| scaled(own, slope)).collect();
        // The level belongs to the intercept.
        if let Some(ones) = anchored.intercept() {
            beta[0].iter_mut().zip(ones).for_each(|(coefficient, one)| *coefficient += level * one);
        }
        let effects = random_effects(runtime, member, posterior, features, slope)?;
        // With ordered classes the coefficients are in units of the thresholds' scale. If its logarithm has the
        // variance v, their covariance gains v ββᵀ. The like error of a baseline hazard is left to the stack's
        // sandwich.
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

    /// Drops all but the first `count` coefficients.
    pub(crate) fn keep_first(&mut self, count: usize) {
        self.beta.iter_mut().for_each(|own| own.truncate(count));
        self.beta_covariances.iter_mut().for_each(|own| *own = corner(own, count));
    }

    /// The means and the covariances of a mixture of the `parts`.
    pub(crate) fn blend(parts: &[(Weight, Self)]) -> Self {
        let mixture = EstimateMixture { parts };
        let (_, first) = &parts[0];
        let effects = |at: usize| {
            let Effects { covariance, means, marginal } = &first.effects[at];
            let shaped = |like: &Points, values: Vec<f64>| {
                Points::from_fn(like.len(), like.dim(), |row, column| values[row * like.dim() + column])
            };
            let within = mixture.variances(&|own| own.effects[at].marginal.values());
            let total = mixture.with_spread(within, means.dim(), &|own| own.effects[at].means.values());
            Effects {
                covariance: shaped(covariance, mixture.variances(&|own| own.effects[at].covariance.values())),
                means: shaped(means, mixture.means(&|own| own.effects[at].means.values())),
                marginal: shaped(marginal, total),
            }
        };
        let beta_covariance = |at: usize| {
            let within = mixture.variances(&|own| &own.beta_covariances[at]);
            mixture.with_spread(within, first.beta[at].len(), &|own| &own.beta[at])
        };
        Self {
            beta: (0..first.beta.len()).map(|at| mixture.means(&|own| &own.beta[at])).collect(),
            beta_covariances: (0..first.beta.len()).map(beta_covariance).collect(),
            effects: (0..first.effects.len()).map(effects).collect(),
            fields: (0..first.fields.len()).map(|at| mixture.variances(&|own| &own.fields[at])).collect(),
            fitted: mixture.means(&|own| &own.fitted),
            noise: parts.iter().map(|(weight, own)| weight.variance * own.noise).sum(),
        }
    }
}

/// The members' estimates with their weights. Each method averages the values that `of` picks from a member.
struct EstimateMixture<'a> {
    parts: &'a [(Weight, Estimates)],
}

impl EstimateMixture<'_> {
    fn weighted_sum(&self, share: fn(Weight) -> f64, of: &dyn Fn(&Estimates) -> &[f64]) -> Vec<f64> {
        let (_, first) = &self.parts[0];
        let entry = |at: usize| self.parts.iter().map(|(weight, own)| share(*weight) * of(own)[at]).sum();
        (0..of(first).len()).map(entry).collect()
    }

    /// Averages under the weights of the means.
    fn means(&self, of: &dyn Fn(&Estimates) -> &[f64]) -> Vec<f64> {
        self.weighted_sum(|weight| weight.mean, of)
    }

    /// Averages under the weights of the variances.
    fn variances(&self, of: &dyn Fn(&Estimates) -> &[f64]) -> Vec<f64> {
        self.weighted_sum(|weight| weight.variance, of)
    }

    /// Adds the covariance between the members' means to `covariances`. The means are a run of vectors of length
    /// `size`, and `covariances` is a run of flattened matrices, one for each vector.
    fn with_spread(
        &self,
        mut covariances: Vec<f64>,
        size: usize,
        of: &dyn Fn(&Estimates) -> &[f64],
    ) -> Vec<f64> {
        let centre = self.means(of);
        for (weight, own) in self.parts {
            let gap = |at: usize| of(own)[at] - centre[at];
            for (at, entry) in covariances.iter_mut().enumerate() {
                let of_row = at / size;
                let of_column = at / (size * size) * size + at % size;
                *entry += weight.mean * gap(of_row) * gap(of_column);
            }
        }
        covariances
    }
}

/// A member's random effects for each grouping, multiplied by `slope`; none if there are several latent functions.
fn random_effects(
    runtime: &Runtime,
    member: &Member,
    Posterior { anchored, given, .. }: &Posterior,
    features: &Features,
    slope: f64,
) -> Result<Vec<Effects>> {
    if given.len() != 1 || features.groupings.is_empty() {
        return Ok(Vec::new());
    }
    let given = &given[0];
    let weights = member.solutions.first().map_or(&given.alpha, |own| &own.weights);
    let factors =
        Grouping::with_factors(&anchored.levels.loadings, &member.process.parameters[Name::GroupFactors]);
    let mut effects = Vec::new();
    for ((loadings, factor), beliefs) in factors.zip(anchored.level_beliefs(runtime, given, true)?) {
        let entry = |a, b| if b <= a { slope * factor[Grouping::place(a, b)] } else { 0.0 };
        let root = Mat::from_fn(loadings.design.dim(), loadings.design.dim(), entry);
        effects
            .push(Effects::new(root.as_ref(), LevelBeliefs { means: loadings.totals(weights), ..beliefs }));
    }
    Ok(effects)
}

impl Effects {
    /// A level's effects are Lv, where L is the Cholesky factor `root` and v has a standard normal prior. Given the
    /// posterior mean m and covariance C of v, the effects have the mean Lm and the covariance LCLᵀ.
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

/// The first `count` rows and columns of a flattened square `matrix`.
pub(crate) fn corner(matrix: &[f64], count: usize) -> Vec<f64> {
    let size = matrix.len().isqrt();
    (0..count * count).map(|at| matrix[at / count * size + at % count]).collect()
}

fn scaled(values: &[f64], factor: f64) -> Vec<f64> {
    values.iter().map(|value| factor * value).collect()
}
