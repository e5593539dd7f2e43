//! The trees of a stack, and how they join the forecast of its processes.
//!
//! Only the function of the covariates is shared. If the processes give a row the linear predictor η, of which f is that
//! function, and the trees give it t, then the stack gives
//!
//! η + a (c − f) + b (t − c),
//!
//! where c is the trees' usual level. With a = b this is a weighted mean. They differ where one side is too timid.
//!
//! Trees have no posterior. They have a share only where the stack predicts better with them, so the processes' doubt
//! stands in for theirs.

use std::f64::consts::FRAC_PI_8;

use super::forecast::Forecast;
use crate::data::{Estimate, with_gaps};
use crate::response::Likelihood;
use crate::support::points::Points;
use crate::support::runtime::{Result, Runtime};
use crate::support::stats::dot;
use crate::trees::Forest;

/// The most variance of a link that trees borrow. Where classes are nearly separated, the processes' links and their
/// variances grow together without bound. Such a variance would only blur the chances that the trees give.
const BORROWED_VARIANCE: f64 = 1.0;

/// A forest, and the fold of each of the first records of a stack, which are those that it was grown on.
#[derive(Debug, Clone)]
pub struct Folded {
    pub forest: Forest,
    pub folds: Vec<u32>,
}

/// Trees on the scale of the link.
#[derive(Debug, Clone)]
pub struct Trees {
    pub grown: Folded,
    pub linear_mean: CentredMean,
    pub shares: Shares,
    /// The stack's own has the dispersion or baseline that suits it with the trees, and this one the processes alone.
    pub likelihood_of_processes: Likelihood,
}

/// Trees that treat ordered classes as unordered, with a latent function for each. They give this `share` of the chances.
#[derive(Debug, Clone)]
pub struct Unordered {
    pub grown: Folded,
    pub share: f64,
}

/// The linear mean less its average, which rids it of an intercept that the data hardly determine.
#[derive(Debug, Clone)]
pub struct CentredMean {
    /// The mean row of the design.
    pub centre: Vec<f64>,
    /// For each latent function.
    pub beta: Vec<Vec<f64>>,
}

#[derive(Debug, Clone)]
pub struct Shares {
    /// The a and the b of the formula, and its c for each latent function.
    pub replaced: f64,
    pub added: f64,
    pub pivots: Vec<f64>,
    /// The most by which the trees may move a prediction, as a multiple of their share.
    pub reach: f64,
    /// The factor on a Gaussian noise, some of which the trees explain.
    pub noise: f64,
    /// The standard deviation that the trees add to a belief, as a multiple of the distance by which they move it.
    pub doubt: f64,
    /// Whether the trees' part of a variance is at most `BORROWED_VARIANCE`.
    pub caps_variance: bool,
}

/// What the two sides say of the function, with a row for each of some rows and a column for each latent function.
pub(crate) struct Functions {
    pub of_processes: Points,
    pub of_trees: Points,
}

impl Folded {
    /// At the rows of a stack's `table`, whose first columns have these `fills`. A row that is the record in one of the
    /// `places` is predicted without its fold.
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

    /// The same at new rows, and how far each fold's trees depart from that mean. The squares of those departures add
    /// up to the jackknife's estimate of its variance, times two. That is the variance of Student's t with the four
    /// degrees of freedom that five folds have.
    pub(crate) fn jackknife(
        &self,
        runtime: &Runtime,
        table: &Points,
        fills: &[f64],
    ) -> Result<(Points, Vec<Points>)> {
        let (table, count) = (with_gaps(table.clone(), fills), self.forest.roots.len());
        let of_fold = |fold: u32| self.forest.predict(runtime, &table, &vec![Some(fold); table.len()]);
        let all = (0..count as u32).map(of_fold).collect::<Result<Vec<Points>>>()?;
        let (rows, functions) = (table.len(), self.forest.levels.len());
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
    pub(crate) fn at(&self, design: &[f64], function: usize) -> f64 {
        dot(design, &self.beta[function]) - dot(&self.centre, &self.beta[function])
    }

    /// The function in a forecast of the `population`, which has no effects of groups, at the rows of this `design`.
    pub(crate) fn removed_from(&self, population: &Forecast, design: &Points) -> Points {
        Points::from_fn(population.noise.len(), self.beta.len(), |row, function| {
            population.beliefs[function][row].value - self.at(design.row(row), function)
        })
    }
}

impl Shares {
    /// At a `factor` of the way from the processes alone.
    pub(crate) fn times(&self, factor: f64) -> Self {
        Self {
            replaced: factor * self.replaced,
            added: factor * self.added,
            noise: 1.0 + factor * (self.noise - 1.0),
            ..self.clone()
        }
    }

    /// How far the trees move the processes' mean.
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

    /// The standard deviation, with a sign, that the trees add to a belief.
    pub(crate) fn added_deviation(&self, functions: &Functions, row: usize, function: usize) -> f64 {
        self.doubt * self.change(functions, row, function)
    }

    /// What the stack keeps of the processes' `variance`.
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
        for (row, noise) in forecast.noise.iter_mut().enumerate() {
            let of_groups = forecast.shared.get(row).unwrap_or(&0.0);
            *noise = of_groups + self.noise * (*noise - of_groups);
        }
    }
}

impl Unordered {
    /// That of a class's link, where the one scale has this `variance`.
    pub(crate) fn variance(variance: f64) -> f64 {
        variance.min(BORROWED_VARIANCE)
    }

    /// Gives a `forecast` of the one scale a further latent function for each class, with these `links`. That scale
    /// does not describe the classes, so its doubt is too little, and the jackknife's `departures` add to it.
    ///
    /// The trees were fitted to give the mean chances. A variance v would draw those together by the factor
    /// √(1 + π v K / (8 (K − 1))), about, for K classes (after MacKay 1992). The links are stretched by as much.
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
