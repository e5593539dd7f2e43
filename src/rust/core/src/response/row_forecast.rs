//! The forecast of one row on the scale of its linear predictors, and integrals over that forecast.
//!
//! The `predict` layer gives each row a *belief*, a normal distribution, about each of its linear predictors. The
//! `query` layer packs those beliefs into a [`RowForecast`], together with what else a family needs to know about the
//! row. Every curve and predictive distribution in this folder takes its row in this form.

use crate::data::Estimate;
use crate::support::stats::normal_cdf;

/// An integral over a normal linear predictor reaches this many standard deviations to each side.
const REACH: f64 = 6.0;

/// Such an integral has at most this many nodes on each side of the mean.
const MOST_NODES_A_SIDE: i32 = 400;

/// [`RowForecast::average`] uses at least this many nodes on each side of the mean.
const LEAST_AVERAGE_NODES: i32 = 16;

/// The forecast of one row, in the caller's units and with the row's offset.
#[derive(Debug, Clone, Default)]
pub(crate) struct RowForecast {
    /// The belief about each linear predictor. For a Gaussian response it is the belief about the mean.
    pub links: Vec<Estimate>,
    /// The variance that a new observation adds to each linear predictor. For a Gaussian response it is the noise.
    pub noise: f64,
    /// The part of a belief's variance that is the prior variance of random effects whose groups the fit has not seen.
    pub unseen: f64,
    /// The part of a Gaussian mean that is added after any warp of the response has been undone.
    pub base: f64,
    /// The row's prior weight, such as a binomial's number of trials or an amount's precision.
    pub weight: f64,
    /// For a censored time, the time at which the row came under observation.
    pub entry: f64,
    /// For a censored time, the stratum whose baseline hazard applies.
    pub stratum: usize,
    /// For each time or quantile that is asked for, the variance of the row's log cumulative hazard at that time less
    /// the variance of its linear predictor. An empty list stands for zeros.
    pub baseline_variances: Vec<f64>,
    /// If the row lacks a covariate that was never missing in the fit, it is forecast once for each of several
    /// filled-in values, and those forecasts are its *donors*. The row is then an even mixture of its donors, and
    /// `links` holds the mixture's mean and variance. Other rows have no donors.
    pub donors: Vec<RowForecast>,
}

impl RowForecast {
    /// The components of the row as an even mixture: its donors or, if it has none, the row itself.
    pub fn parts(&self) -> &[Self] {
        if self.donors.is_empty() { std::slice::from_ref(self) } else { &self.donors }
    }

    /// The beliefs about the linear predictors of a new observation, which include its noise.
    pub fn noisy_links(&self) -> Vec<Estimate> {
        self.links.iter().map(|link| Estimate { variance: link.variance + self.noise, ..*link }).collect()
    }

    /// The mean of a `function` of a new observation's linear predictor, for a family that has only one.
    pub fn average(&self, function: impl Fn(f64) -> f64) -> f64 {
        self.mean_over_parts(|belief| {
            normal_nodes(belief, LEAST_AVERAGE_NODES).map(|(link, weight)| weight * function(link)).sum()
        })
    }

    /// The mean of a `chance` that rises from zero to one with the linear predictor, perhaps steeply.
    ///
    /// The nodes of [`Self::average`] could miss a steep rise. So the caller describes a normal distribution function
    /// that resembles the chance, by the mean and the variance in `rise`. That function is averaged in closed form, and
    /// the nodes integrate only the difference between the two.
    pub fn average_chance(&self, chance: impl Fn(f64) -> f64, rise: Estimate) -> f64 {
        let mean_of_normal =
            |link: Estimate| normal_cdf((link.value - rise.value) / (link.variance + rise.variance).sqrt());
        let difference = self.average(|link| chance(link) - mean_of_normal(Estimate::exactly(link)));
        (difference + self.mean_over_parts(mean_of_normal)).clamp(0.0, 1.0)
    }

    /// The mean over the mixture's components of a function of the belief about a new observation's linear predictor.
    fn mean_over_parts(&self, of_belief: impl Fn(Estimate) -> f64) -> f64 {
        let parts = self.parts();
        parts.iter().map(|part| of_belief(part.noisy_links()[0])).sum::<f64>() / parts.len() as f64
    }
}

/// Evenly spaced nodes for an integral over a normal `belief`, as pairs of a linear predictor and its weight.
///
/// The weights sum to one. A wide belief gets more than `least_a_side` nodes on each side, so that they lie about half
/// a unit apart and can follow a function that turns within one unit. A belief without variance gets a single node.
pub(super) fn normal_nodes(belief: Estimate, least_a_side: i32) -> impl Iterator<Item = (f64, f64)> {
    let sd = belief.variance.sqrt();
    let a_side =
        if sd > 0.0 { ((2.0 * REACH * sd) as i32).clamp(least_a_side, MOST_NODES_A_SIDE) } else { 0 };
    let z = move |node: i32| REACH * f64::from(node) / f64::from(a_side.max(1));
    let density = move |node: i32| (-0.5 * z(node).powi(2)).exp();
    let total: f64 = (-a_side..=a_side).map(density).sum();
    (-a_side..=a_side).map(move |node| (belief.value + sd * z(node), density(node) / total))
}
