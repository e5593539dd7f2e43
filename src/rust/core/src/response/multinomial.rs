//! Classes whose chances are the softmax of a process each. Beliefs about the processes stay independent.

use rand::SeedableRng;

use super::family::Site;
use crate::data::{Estimate, Outcome};
use crate::support::points::Points;
use crate::support::random::{Random, shuffled};
use crate::support::stats::{normal_quantile, standardize};

/// Mirrored pairs of points in the integrals.
const PAIRS: usize = 96;

/// A row removes at most this share of a belief's variance, whatever the integrals' error.
const MOST_NARROWING: f64 = 0.9;

pub(crate) struct Softmax {
    /// A fixed Latin hypercube of standard normals.
    normals: Points,
}

impl Softmax {
    pub fn new(classes: usize) -> Self {
        let mut random = Random::seed_from_u64(0);
        let mut quantiles: Vec<f64> =
            (0..PAIRS).map(|at| normal_quantile((at as f64 + 0.5) / PAIRS as f64)).collect();
        standardize(&mut quantiles);
        let orders: Vec<Vec<u32>> = (0..classes).map(|_| shuffled(PAIRS, &mut random)).collect();
        let normal = |at: usize, class: usize| {
            quantiles[orders[class][at / 2] as usize] * if at % 2 == 0 { 1.0 } else { -1.0 }
        };
        Self { normals: Points::from_fn(2 * PAIRS, classes, normal) }
    }

    /// The mean of `weight`, a function of the chances, and each chance's mean and variance under it.
    fn integrate(&self, beliefs: &[Estimate], weight: impl Fn(&[f64]) -> f64) -> (f64, Vec<Estimate>) {
        let sds: Vec<f64> = beliefs.iter().map(|belief| belief.variance.sqrt()).collect();
        let (mut total, mut sums, mut chances) = (0.0, vec![(0.0, 0.0); sds.len()], sds.clone());
        for point in 0..self.normals.len() {
            for (class, normal) in self.normals.row(point).iter().enumerate() {
                chances[class] = beliefs[class].value + sds[class] * normal;
            }
            let largest = chances.iter().copied().fold(f64::MIN, f64::max);
            chances.iter_mut().for_each(|chance| *chance = (*chance - largest).exp());
            let sum: f64 = chances.iter().sum();
            chances.iter_mut().for_each(|chance| *chance /= sum);
            let weight = weight(&chances).max(1e-300);
            total += weight;
            for (sums, chance) in sums.iter_mut().zip(&chances) {
                *sums = (sums.0 + weight * chance, sums.1 + weight * chance * chance);
            }
        }
        let moments = |sums: &(f64, f64)| Estimate {
            value: sums.0 / total,
            variance: (sums.1 / total - (sums.0 / total).powi(2)).max(0.0),
        };
        (total / self.normals.len() as f64, sums.iter().map(moments).collect())
    }

    pub fn chances(&self, beliefs: &[Estimate]) -> Vec<Estimate> {
        self.integrate(beliefs, |_| 1.0).1
    }

    /// A site for each class, from the first two derivatives of the row's log score in that belief's mean.
    /// A weight multiplies the information of one row.
    pub fn sites(&self, row: Outcome, beliefs: &[Estimate]) -> Vec<Site> {
        let observed = row.y as usize;
        let (score, chances) = self.integrate(beliefs, |chances| chances[observed]);
        let site = |(class, (belief, chance)): (usize, (&Estimate, &Estimate))| {
            let curvature = (chance.value * (1.0 - chance.value) - 2.0 * chance.variance).max(0.0);
            let precision = curvature / (1.0 - (curvature * belief.variance).min(MOST_NARROWING));
            let mut site = Site::new(
                *belief,
                f64::from(class == observed) - chance.value,
                precision,
                row.weight * score.ln(),
            );
            site.datum.variance /= row.weight;
            site
        };
        beliefs.iter().zip(&chances).enumerate().map(site).collect()
    }
}
