//! Classes whose chances are the softmax of a process each. Beliefs about the processes stay independent.

use rand::SeedableRng;

use super::family::Site;
use crate::data::Estimate;
use crate::support::points::Points;
use crate::support::random::{Random, shuffled};
use crate::support::runtime::{Result, Runtime};
use crate::support::stats::{normal_quantile, standardize};

/// Mirrored pairs of points in the integrals, and in the quantiles, whose tails need more.
const PAIRS: usize = 96;
const QUANTILE_PAIRS: usize = 1000;

pub(crate) struct Softmax {
    /// A fixed Latin hypercube of standard normals.
    normals: Points,
}

impl Softmax {
    pub fn new(classes: usize) -> Self {
        Self::of_pairs(classes, PAIRS)
    }

    fn of_pairs(classes: usize, pairs: usize) -> Self {
        let mut random = Random::seed_from_u64(0);
        let mut quantiles: Vec<f64> =
            (0..pairs).map(|at| normal_quantile((at as f64 + 0.5) / pairs as f64)).collect();
        standardize(&mut quantiles);
        let orders: Vec<Vec<u32>> = (0..classes).map(|_| shuffled(pairs, &mut random)).collect();
        let normal = |at: usize, class: usize| {
            quantiles[orders[class][at / 2] as usize] * if at % 2 == 0 { 1.0 } else { -1.0 }
        };
        Self { normals: Points::from_fn(2 * pairs, classes, normal) }
    }

    /// The mean and the variance of each class's chance.
    pub fn chances(&self, beliefs: &[Estimate]) -> Vec<Estimate> {
        let sds: Vec<f64> = beliefs.iter().map(|belief| belief.variance.sqrt()).collect();
        // Certain beliefs need one point, and more would only add rounding error.
        let points = if sds.iter().all(|&sd| sd == 0.0) { 1 } else { self.normals.len() };
        let count = points as f64;
        let mut sums = vec![(0.0, 0.0); sds.len()];
        let mut chances = sds.clone();
        for point in 0..points {
            for (class, normal) in self.normals.row(point).iter().enumerate() {
                chances[class] = beliefs[class].value + sds[class] * normal;
            }
            normalize(&mut chances);
            for (sums, chance) in sums.iter_mut().zip(&chances) {
                *sums = (sums.0 + chance / count, sums.1 + chance * chance / count);
            }
        }
        sums.iter()
            .map(|sums| Estimate { value: sums.0.min(1.0), variance: (sums.1 - sums.0 * sums.0).max(0.0) })
            .collect()
    }
}

/// For each of the `shares`, that quantile of each class's chance, with a row for each row of the `beliefs`.
pub fn class_quantiles(runtime: &Runtime, beliefs: &[Vec<Estimate>], shares: &[f64]) -> Result<Vec<Points>> {
    let Softmax { normals } = Softmax::of_pairs(beliefs.len(), QUANTILE_PAIRS);
    let of_row = |row: usize| {
        let sds: Vec<f64> = beliefs.iter().map(|own| own[row].variance.sqrt()).collect();
        let mut chances = Points::from_fn(normals.len(), sds.len(), |point, class| {
            beliefs[class][row].value + sds[class] * normals.row(point)[class]
        });
        (0..normals.len()).for_each(|point| _ = normalize(chances.row_mut(point)));
        let of_class = |class: usize| {
            let mut own = chances.column(class);
            let rank = |share: f64| ((share * normals.len() as f64) as usize).min(normals.len() - 1);
            shares.iter().map(|&share| *own.select_nth_unstable_by(rank(share), f64::total_cmp).1).collect()
        };
        (0..sds.len()).map(of_class).collect::<Vec<Vec<f64>>>()
    };
    let found = runtime.flat_map_chunks(beliefs[0].len(), 16, |rows| rows.map(of_row).collect())?;
    Ok((0..shares.len())
        .map(|at| Points::from_fn(found.len(), beliefs.len(), |row, class| found[row][class][at]))
        .collect())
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
