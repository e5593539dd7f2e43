//! Classes whose chances are the softmax of a process each. Beliefs about the processes stay independent.

use std::sync::OnceLock;

use rand::SeedableRng;

use super::curve::{Curve, RowForecast};
use super::distribution::band_of_chance;
use super::family::Site;
use crate::data::Estimate;
use crate::support::points::Points;
use crate::support::random::{Random, shuffled};
use crate::support::stats::{mean, normal_quantile, standard_deviation, standardize};

/// Mirrored pairs of points in the integrals, and in the quantiles, whose tails need more.
const PAIRS: usize = 96;
const QUANTILE_PAIRS: usize = 4000;

const MATCHING_STEPS: usize = 3;

/// Each class's chance. The points of its integrals and quantiles are made when first needed.
#[derive(Default)]
pub(super) struct Softmax {
    integration_points: OnceLock<Points>,
    quantile_points: OnceLock<Points>,
    /// Whether each column is the chance of its class or an earlier one.
    is_cumulative: bool,
}

/// A fixed Latin hypercube of standard normals, with its mirror image.
fn hypercube(classes: usize, pairs: usize) -> Points {
    let mut random = Random::seed_from_u64(0);
    let mut quantiles: Vec<f64> =
        (0..pairs).map(|at| normal_quantile((at as f64 + 0.5) / pairs as f64)).collect();
    standardize(&mut quantiles);
    let orders: Vec<Vec<u32>> = (0..classes).map(|_| shuffled(pairs, &mut random)).collect();
    let normal = |at: usize, class: usize| {
        quantiles[orders[class][at / 2] as usize] * if at % 2 == 0 { 1.0 } else { -1.0 }
    };
    Points::from_fn(2 * pairs, classes, normal)
}

impl Softmax {
    pub fn cumulative() -> Self {
        Self { is_cumulative: true, ..Self::default() }
    }

    fn turn_into_chances(&self, links: &mut [f64]) {
        normalize(links);
        if self.is_cumulative {
            (1..links.len()).for_each(|class| links[class] = (links[class] + links[class - 1]).min(1.0));
        }
    }

    /// At each of some standard `normals`.
    fn chances_at(&self, normals: &Points, links: &[Estimate]) -> Points {
        let sds: Vec<f64> = links.iter().map(|link| link.variance.sqrt()).collect();
        let mut chances = Points::from_fn(normals.len(), links.len(), |point, class| {
            links[class].value + sds[class] * normals.row(point)[class]
        });
        (0..normals.len()).for_each(|point| self.turn_into_chances(chances.row_mut(point)));
        chances
    }

    /// Beliefs about the links whose softmax is the mean one over the row's noise. The noise shrinks each contrast about
    /// as for a probit. That rule is one for two classes, so the links then move until the mean chances are right.
    fn without_noise(&self, row: &RowForecast) -> Vec<Estimate> {
        if row.noise == 0.0 {
            return row.links.clone();
        }
        let squared = (1.0 + std::f64::consts::FRAC_PI_4 * row.noise).recip();
        let shrunk = |link: &Estimate| Estimate {
            value: link.value * squared.sqrt(),
            variance: link.variance * squared,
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
        // Certain beliefs need one point, and more would only add rounding error.
        if links.iter().all(|link| link.variance == 0.0) {
            let values: Vec<f64> = links.iter().map(|link| link.value).collect();
            return self.at(&values).into_iter().map(Estimate::exactly).collect();
        }
        let chances =
            self.chances_at(self.integration_points.get_or_init(|| hypercube(links.len(), PAIRS)), links);
        let of_class = |class: usize| {
            let own = chances.column(class);
            Estimate { value: mean(&own).min(1.0), variance: standard_deviation(&own).powi(2) }
        };
        (0..links.len()).map(of_class).collect()
    }

    fn variances_over_noise(&self, row: &RowForecast) -> Vec<f64> {
        self.moments(&self.without_noise(row), 0.0).iter().map(|own| own.variance).collect()
    }

    fn interval(&self, row: &RowForecast, level: f64) -> Vec<(f64, f64)> {
        let normals = self.quantile_points.get_or_init(|| hypercube(row.links.len(), QUANTILE_PAIRS));
        let chances = self.chances_at(normals, &self.without_noise(row));
        let of_class = |class: usize| {
            let mut own = chances.column(class);
            let rank = |share: f64| ((share * normals.len() as f64) as usize).min(normals.len() - 1);
            let mut quantile = |share: f64| *own.select_nth_unstable_by(rank(share), f64::total_cmp).1;
            (quantile(0.5 - 0.5 * level), quantile(0.5 + 0.5 * level))
        };
        (0..row.links.len()).map(of_class).collect()
    }

    fn band(&self, average: f64, error: f64, level: f64) -> (f64, f64) {
        band_of_chance(average, error, level)
    }
}

/// Turns logarithms into shares, and gives the logarithm of the whole.
fn normalize(logs: &mut [f64]) -> f64 {
    let largest = logs.iter().copied().fold(f64::MIN, f64::max);
    logs.iter_mut().for_each(|log| *log = (*log - largest).exp());
    let sum: f64 = logs.iter().sum();
    logs.iter_mut().for_each(|share| *share /= sum);
    largest + sum.ln()
}

/// A site for each class, from the first two derivatives of the log chance of the `observed` one in that belief's
/// mean. The chance is a softmax of contrasts that are shrunk by their uncertainty, as for a probit.
pub(super) fn sites(observed: usize, beliefs: &[Estimate]) -> Vec<Site> {
    let own = beliefs[observed];
    let shrinkage = |other: &Estimate| {
        (1.0 + std::f64::consts::FRAC_PI_8 * (own.variance + other.variance)).sqrt().recip()
    };
    let shrinkages: Vec<f64> = beliefs.iter().map(shrinkage).collect();
    let mut shares: Vec<f64> =
        beliefs.iter().zip(&shrinkages).map(|(other, by)| (other.value - own.value) * by).collect();
    let log_score = -normalize(&mut shares);
    shares[observed] = 0.0;
    let moment =
        |power: i32| shares.iter().zip(&shrinkages).map(|(share, by)| share * by.powi(power)).sum::<f64>();
    let site = |(class, &belief): (usize, &Estimate)| {
        let (slope, square) = match class == observed {
            true => (moment(1), moment(2)),
            false => (-shares[class] * shrinkages[class], shares[class] * shrinkages[class].powi(2)),
        };
        let curvature = square - slope * slope;
        Site::new(belief, slope, curvature / (1.0 - curvature * belief.variance), log_score)
    };
    beliefs.iter().enumerate().map(site).collect()
}
