//! Unordered classes, whose chances are the softmax of one Gaussian process each: pₖ = exp(ηₖ) / Σ exp(ηⱼ).
//!
//! A row has a normal *belief* about each class's linear predictor, or *link*, and these beliefs are treated as
//! independent. The mean of a softmax over them has no closed form. Prediction ([`Softmax`]) integrates it on a fixed
//! Latin hypercube. Fitting ([`sites`]) uses the cheaper probit approximation, by which a logistic function of a normal
//! variable with mean m and variance v averages to about the logistic function of m / √(1 + πv/8).

use std::f64::consts::{FRAC_PI_4, FRAC_PI_8};
use std::sync::OnceLock;

use rand::SeedableRng;

use super::curve::Curve;
use super::distribution::band_of_chance;
use super::row_forecast::RowForecast;
use super::site::Site;
use crate::data::Estimate;
use crate::support::points::Points;
use crate::support::random::{Random, shuffled};
use crate::support::stats::{mean, normal_quantile, standard_deviation, standardize};

/// Means and variances are integrated on this many antithetic pairs of points.
const MOMENT_PAIRS: usize = 96;

/// The ends of an interval lie in the tails, and need this larger number of pairs.
const QUANTILE_PAIRS: usize = 4000;

/// [`Softmax::links_without_noise`] corrects its links this many times.
const MATCHING_STEPS: usize = 3;

/// The curve of the classes' chances. Its two sets of standard normal points are made when they are first needed.
#[derive(Default)]
pub(super) struct Softmax {
    moment_points: OnceLock<Points>,
    quantile_points: OnceLock<Points>,
    /// Whether each column is the chance of its class or any earlier one.
    is_cumulative: bool,
}

/// A Latin hypercube of standard normals, in which each point is followed by its mirror image. The seed is fixed, so
/// that predictions are reproducible and smooth in the linear predictors.
fn antithetic_hypercube(classes: usize, pairs: usize) -> Points {
    let mut random = Random::seed_from_u64(0);
    let mut quantiles: Vec<f64> =
        (0..pairs).map(|at| normal_quantile((at as f64 + 0.5) / pairs as f64)).collect();
    standardize(&mut quantiles);
    let orders: Vec<Vec<u32>> = (0..classes).map(|_| shuffled(pairs, &mut random)).collect();
    let normal = |point: usize, class: usize| {
        let sign = if point % 2 == 0 { 1.0 } else { -1.0 };
        quantiles[orders[class][point / 2] as usize] * sign
    };
    Points::from_fn(2 * pairs, classes, normal)
}

impl Softmax {
    /// The curve that gives, for each class, the chance of that class or any earlier one.
    pub fn cumulative() -> Self {
        Self { is_cumulative: true, ..Self::default() }
    }

    /// Overwrites the linear predictors of one point with the curve's columns.
    fn turn_into_chances(&self, links: &mut [f64]) {
        softmax_in_place(links);
        if self.is_cumulative {
            (1..links.len()).for_each(|class| links[class] = (links[class] + links[class - 1]).min(1.0));
        }
    }

    /// The curve at each of some points of standard `normals`, once they are scaled to the beliefs about the `links`.
    fn chances_at(&self, normals: &Points, links: &[Estimate]) -> Points {
        let sds: Vec<f64> = links.iter().map(|link| link.variance.sqrt()).collect();
        let mut chances = Points::from_fn(normals.len(), links.len(), |point, class| {
            links[class].value + sds[class] * normals.row(point)[class]
        });
        (0..normals.len()).for_each(|point| self.turn_into_chances(chances.row_mut(point)));
        chances
    }

    /// Beliefs about links whose plain softmax stands for the softmax averaged over the row's noise. They avoid an
    /// integral over the noise within each integral over the beliefs.
    ///
    /// A contrast of two links has twice the noise's variance, so the probit approximation shrinks the links by
    /// √(1 + π noise / 4). That rule is made for two classes, so the links are then moved until the mean chances match.
    fn links_without_noise(&self, row: &RowForecast) -> Vec<Estimate> {
        if row.noise == 0.0 {
            return row.links.clone();
        }
        let squared_shrinkage = (1.0 + FRAC_PI_4 * row.noise).recip();
        let shrunk = |link: &Estimate| Estimate {
            value: link.value * squared_shrinkage.sqrt(),
            variance: link.variance * squared_shrinkage,
        };
        let mut links: Vec<Estimate> = row.links.iter().map(shrunk).collect();
        let wanted = self.moments(&row.noisy_links(), 0.0);
        for _ in 0..MATCHING_STEPS {
            let found = self.moments(&links, 0.0);
            for (link, (wanted, found)) in links.iter_mut().zip(wanted.iter().zip(found)) {
                link.value += (wanted.value.max(f64::MIN_POSITIVE) / found.value.max(f64::MIN_POSITIVE)).ln();
            }
        }
        links
    }
}

impl Curve for Softmax {
    fn at(&self, links: &[f64]) -> Vec<f64> {
        let mut chances = links.to_vec();
        self.turn_into_chances(&mut chances);
        chances
    }

    fn moments(&self, links: &[Estimate], _: f64) -> Vec<Estimate> {
        // Beliefs without variance need one point, and more would only add rounding error.
        if links.iter().all(|link| link.variance == 0.0) {
            let values: Vec<f64> = links.iter().map(|link| link.value).collect();
            return self.at(&values).into_iter().map(Estimate::exactly).collect();
        }
        let normals = self.moment_points.get_or_init(|| antithetic_hypercube(links.len(), MOMENT_PAIRS));
        let chances = self.chances_at(normals, links);
        let of_class = |class: usize| {
            let at_points = chances.column(class);
            Estimate { value: mean(&at_points).min(1.0), variance: standard_deviation(&at_points).powi(2) }
        };
        (0..links.len()).map(of_class).collect()
    }

    fn variances_over_noise(&self, row: &RowForecast) -> Vec<f64> {
        self.moments(&self.links_without_noise(row), 0.0).iter().map(|chance| chance.variance).collect()
    }

    /// The ends are the empirical quantiles of each class's chance over the hypercube.
    fn interval(&self, row: &RowForecast, level: f64) -> Vec<(f64, f64)> {
        let normals =
            self.quantile_points.get_or_init(|| antithetic_hypercube(row.links.len(), QUANTILE_PAIRS));
        let chances = self.chances_at(normals, &self.links_without_noise(row));
        let rank = |share: f64| ((share * normals.len() as f64) as usize).min(normals.len() - 1);
        let of_class = |class: usize| {
            let mut at_points = chances.column(class);
            let mut quantile = |share: f64| {
                let (_, ranked, _) = at_points.select_nth_unstable_by(rank(share), f64::total_cmp);
                *ranked
            };
            (quantile(0.5 - 0.5 * level), quantile(0.5 + 0.5 * level))
        };
        (0..row.links.len()).map(of_class).collect()
    }

    fn band(&self, average: f64, error: f64, level: f64) -> (f64, f64) {
        band_of_chance(average, error, level)
    }
}

/// Replaces the `logs` by their softmax, and returns the logarithm of the sum of their exponentials.
fn softmax_in_place(logs: &mut [f64]) -> f64 {
    let largest = logs.iter().copied().fold(f64::MIN, f64::max);
    logs.iter_mut().for_each(|log| *log = (*log - largest).exp());
    let sum: f64 = logs.iter().sum();
    logs.iter_mut().for_each(|share| *share /= sum);
    largest + sum.ln()
}

/// One row's sites in expectation propagation: for each class, the normal observation of its process that stands in
/// for the `observed` class.
///
/// Let the `beliefs` have the means mₖ and the variances vₖ, and let c be the observed class. The probit approximation
/// gives that class the chance Z = 1 / Σ exp(sₖ (mₖ - m_c)), with the shrinkage sₖ = 1 / √(1 + π (v_c + vₖ) / 8). If
/// log Z has the slope g and the second derivative -h in mₖ, then matching moments moves mₖ by g vₖ and adds the
/// precision h / (1 - h vₖ).
pub(super) fn sites(observed: usize, beliefs: &[Estimate]) -> Vec<Site> {
    let of_observed = beliefs[observed];
    let shrinkage =
        |other: &Estimate| (1.0 + FRAC_PI_8 * (of_observed.variance + other.variance)).sqrt().recip();
    let shrinkages: Vec<f64> = beliefs.iter().map(shrinkage).collect();
    let shrunk_contrast =
        |(other, shrinkage): (&Estimate, &f64)| (other.value - of_observed.value) * shrinkage;
    let mut chances: Vec<f64> = beliefs.iter().zip(&shrinkages).map(shrunk_contrast).collect();
    let log_total = softmax_in_place(&mut chances);
    let log_score = -log_total;

    // The observed class's contrast with itself is always zero, and adds nothing to any derivative.
    chances[observed] = 0.0;
    let shrinkage_moment = |power: i32| {
        chances.iter().zip(&shrinkages).map(|(chance, shrinkage)| chance * shrinkage.powi(power)).sum::<f64>()
    };
    let site = |(class, &belief): (usize, &Estimate)| {
        let (slope, second_moment) = if class == observed {
            (shrinkage_moment(1), shrinkage_moment(2))
        } else {
            (-chances[class] * shrinkages[class], chances[class] * shrinkages[class].powi(2))
        };
        let curvature = second_moment - slope * slope;
        Site::new(belief, slope, curvature / (1.0 - curvature * belief.variance), log_score)
    };
    beliefs.iter().enumerate().map(site).collect()
}
