//! The boosted trees of a stack, and how they change the forecast of its processes. `ensemble/trees/` fits them.
//!
//! The trees compete only for the function of the covariates, and leave the linear mean and the random effects alone.
//! Let the processes give a row the linear predictor, or *link*, η, of which f is that function, and let the trees give
//! it t. The stack then gives
//!
//! η + a (c − f) + b (t − c),
//!
//! where c is the trees' usual level. With a = b this is a weighted mean of f and t. The two shares differ where one
//! side shrinks its function too much.
//!
//! Trees have no posterior. They have a share only where the stack predicts better with them, so the processes'
//! variance stands in for theirs.

use std::f64::consts::FRAC_PI_8;

use super::forecast::Forecast;
use crate::data::{Estimate, with_gaps};
use crate::response::Likelihood;
use crate::support::points::Points;
use crate::support::runtime::{Result, Runtime};
use crate::support::stats::dot;
use crate::trees::Forest;

/// The trees take over at most this much of the variance of the processes' link. Where classes are nearly separated,
/// the processes' links and their variances grow together without bound. Such a variance would only blur the
/// probabilities that the trees give.
const BORROWED_VARIANCE: f64 = 1.0;

/// A forest that was grown in cross-validation folds. Each fold has trees that never saw its rows.
#[derive(Debug, Clone)]
pub struct Folded {
    pub forest: Forest,
    /// The fold of each record that the forest was grown on. Those are the stack's first records.
    pub folds: Vec<u32>,
}

/// Trees that move the link, by the formula at the head of this file.
#[derive(Debug, Clone)]
pub struct Trees {
    pub grown: Folded,
    /// The linear mean that is subtracted from η to leave f.
    pub linear_mean: CentredMean,
    pub shares: Shares,
    /// The family with the dispersion or baseline that suits the processes alone. The stack's own likelihood suits the
    /// processes together with the trees.
    pub likelihood_of_processes: Likelihood,
}

/// Trees that treat ordered classes as unordered, with a latent function for each class.
#[derive(Debug, Clone)]
pub struct Unordered {
    pub grown: Folded,
    /// The weight of the trees' class probabilities in their average with those of the ordinal model.
    pub share: f64,
}

/// The linear mean less its average over the rows. Centring removes the intercept, which the data hardly tell from the
/// level of the process.
#[derive(Debug, Clone)]
pub struct CentredMean {
    /// The mean row of the design.
    pub centre: Vec<f64>,
    /// The coefficients, for each latent function.
    pub beta: Vec<Vec<f64>>,
}

/// How much the trees count beside the processes.
#[derive(Debug, Clone)]
pub struct Shares {
    /// The a of the formula: the share of the processes' function that is removed.
    pub replaced: f64,
    /// The b of the formula: the share of the trees' function that is added.
    pub added: f64,
    /// The c of the formula, for each latent function.
    pub pivots: Vec<f64>,
    /// The trees move a prediction by at most `added` times this distance, which may be infinite.
    pub reach: f64,
    /// The factor on a Gaussian noise variance. It is below one where the trees explain some of that noise.
    pub noise: f64,
    /// The standard deviation that the trees add to a belief, as a multiple of the distance by which they move it.
    pub doubt: f64,
    /// Whether the trees take over at most `BORROWED_VARIANCE` of the processes' variance.
    pub caps_variance: bool,
}

/// The f and the t of the formula at some rows, with a column for each latent function.
pub(crate) struct Functions {
    pub of_processes: Points,
    pub of_trees: Points,
}

impl Folded {
    /// The trees' function at the rows of a stack's `table`, whose chosen columns had missing values replaced by the
    /// `fills`. If the rows are records of the stack, `places` says which, and a record that the forest was grown on is
    /// predicted by the trees that never saw it.
    pub(crate) fn predict(
        &self,
        runtime: &Runtime,
        table: &Points,
        fills: &[f64],
        places: &[u32],
    ) -> Result<Points> {
        let folds: Vec<Option<u32>> = places.iter().map(|&at| self.folds.get(at as usize).copied()).collect();
        self.forest.predict(runtime, &with_gaps(table.clone(), fills), &folds)
    }

    /// The trees' function at new rows, which is the mean over the folds, and each fold's scaled departure from it.
    ///
    /// The squares of the departures add up to twice the jackknife's estimate of the mean's variance. Two is the
    /// variance of Student's t with the four degrees of freedom that five folds have.
    pub(crate) fn jackknife(
        &self,
        runtime: &Runtime,
        table: &Points,
        fills: &[f64],
    ) -> Result<(Points, Vec<Points>)> {
        let table = with_gaps(table.clone(), fills);
        let count = self.forest.roots.len();
        let of_fold = |fold: u32| self.forest.predict(runtime, &table, &vec![Some(fold); table.len()]);
        let all = (0..count as u32).map(of_fold).collect::<Result<Vec<Points>>>()?;
        let rows = table.len();
        let functions = self.forest.levels.len();
        let mean = Points::from_fn(rows, functions, |row, at| {
            all.iter().map(|own| own.row(row)[at]).sum::<f64>() / count as f64
        });
        let scale = (2.0 * (1.0 - (count as f64).recip())).sqrt();
        let departure = |own: &Points| {
            Points::from_fn(rows, functions, |row, at| scale * (own.row(row)[at] - mean.row(row)[at]))
        };
        let departures = all.iter().map(departure).collect();
        Ok((mean, departures))
    }
}

impl CentredMean {
    /// The centred linear mean of one latent `function`, at one row of the `design`.
    pub(crate) fn at(&self, design: &[f64], function: usize) -> f64 {
        dot(design, &self.beta[function]) - dot(&self.centre, &self.beta[function])
    }

    /// The processes' function f: a forecast of the `population`, which has no random effects, less the centred linear
    /// mean at the rows of the `design`.
    pub(crate) fn removed_from(&self, population: &Forecast, design: &Points) -> Points {
        Points::from_fn(population.noise.len(), self.beta.len(), |row, function| {
            population.beliefs[function][row].value - self.at(design.row(row), function)
        })
    }
}

impl Shares {
    /// The shares that lie a `factor` of the way from no trees to these shares.
    pub(crate) fn times(&self, factor: f64) -> Self {
        Self {
            replaced: factor * self.replaced,
            added: factor * self.added,
            noise: 1.0 + factor * (self.noise - 1.0),
            ..self.clone()
        }
    }

    /// How far the trees move the processes' mean: a (c − f) + b (t − c), limited by `reach`.
    fn change(&self, functions: &Functions, row: usize, function: usize) -> f64 {
        let pivot = self.pivots[function];
        let change = self.replaced * (pivot - functions.of_processes.row(row)[function])
            + self.added * (functions.of_trees.row(row)[function] - pivot);
        if self.reach.is_finite() {
            change.abs().min(self.added * self.reach).copysign(change)
        } else {
            change
        }
    }

    /// The standard deviation that the trees add to a belief. It has the sign of their change, so that one normal
    /// number can move all the rows of a draw.
    pub(crate) fn added_deviation(&self, functions: &Functions, row: usize, function: usize) -> f64 {
        self.doubt * self.change(functions, row, function)
    }

    /// The part of the processes' `variance` that the stack keeps. Under a cap, the excess over `BORROWED_VARIANCE`
    /// belongs to the processes' share alone, and so is multiplied by (1 − a)².
    pub(crate) fn kept_variance(&self, variance: f64) -> f64 {
        let unborrowed = if self.caps_variance { (variance - BORROWED_VARIANCE).max(0.0) } else { 0.0 };
        variance - unborrowed * (1.0 - (1.0 - self.replaced).powi(2))
    }

    /// Turns the processes' `forecast` into the stack's.
    pub(crate) fn join(&self, functions: &Functions, forecast: &mut Forecast) {
        for (function, beliefs) in forecast.beliefs.iter_mut().enumerate() {
            for (row, belief) in beliefs.iter_mut().enumerate() {
                belief.value += self.change(functions, row, function);
                belief.variance = self.kept_variance(belief.variance)
                    + self.added_deviation(functions, row, function).powi(2);
            }
        }
        // The trees explain none of the variance between groups.
        for (row, noise) in forecast.noise.iter_mut().enumerate() {
            let of_groups = forecast.shared.get(row).unwrap_or(&0.0);
            *noise = of_groups + self.noise * (*noise - of_groups);
        }
    }
}

impl Unordered {
    /// The variance that a class's link takes over from the ordinal model, whose own link has this `variance`.
    pub(crate) fn variance(variance: f64) -> f64 {
        variance.min(BORROWED_VARIANCE)
    }

    /// Appends to the ordinal model's `forecast` a latent function for each class, whose means are the trees' `links`.
    /// The ordinal model does not describe such classes well, so its variance is too small, and the squares of the
    /// jackknife's `departures` are added to it.
    ///
    /// The trees were fitted to give the mean probabilities. For K classes, averaging over a variance v would draw
    /// those together as if the links were divided by about √(1 + π v K / (8 (K − 1))) (after MacKay 1992). The links
    /// are multiplied by that factor to make up for it.
    pub(crate) fn join(links: &Points, departures: &[Points], forecast: &mut Forecast) {
        let classes = links.dim();
        let mut beliefs = vec![Vec::new(); classes];
        for (row, of_scale) in forecast.beliefs[0].iter().enumerate() {
            let of_trees =
                |class: usize| departures.iter().map(|own| own.row(row)[class].powi(2)).sum::<f64>();
            let variances: Vec<f64> =
                (0..classes).map(|class| Self::variance(of_scale.variance) + of_trees(class)).collect();
            let stretch = (1.0 + FRAC_PI_8 * variances.iter().sum::<f64>() / (classes - 1) as f64).sqrt();
            for ((beliefs, link), variance) in beliefs.iter_mut().zip(links.row(row)).zip(variances) {
                beliefs.push(Estimate { value: stretch * link, variance });
            }
        }
        forecast.beliefs.extend(beliefs);
    }
}
