//! The tail of a weighted sum of residuals, if each were drawn from all of them.
//!
//! A few heavy weights on skewed or long-tailed residuals make that tail far heavier than the normal's. The saddlepoint
//! approximation follows it, from the residuals' own cumulant generating function (Davison and Hinkley 1988).

use crate::support::stats::{mean_square, range};

/// Weights and residuals are each summed up in so many bins. What varies within the bins is taken for normal.
const BINS: usize = 32;

const BISECTIONS: usize = 24;

/// A sum near the most that the residuals allow would seem impossible, so a light tail raises a deviate by no more.
const MOST_GAIN: f64 = 1.1;

/// The mean and the count of the `values`, over their `unit`, in each of some equally wide bins.
fn atoms(values: &[f64], unit: f64) -> Vec<(f64, f64)> {
    let (least, most) = range(values.iter().copied());
    let mut bins = [(0.0, 0.0); BINS];
    for value in values {
        let bin = &mut bins[(((value - least) / (most - least) * BINS as f64) as usize).min(BINS - 1)];
        *bin = (bin.0 + value / unit, bin.1 + 1.0);
    }
    bins.iter().filter(|bin| bin.1 > 0.0).map(|(sum, count)| (sum / count, *count)).collect()
}

/// The size of the normal deviate whose tail is that of the sum beyond its `observed` value. The `weights` have unit
/// length, and the residuals are taken at unit mean square.
pub(super) fn deviate(weights: &[f64], residuals: &[f64], observed: f64) -> f64 {
    let rows = residuals.len() as f64;
    let weights = atoms(weights, observed.signum());
    let residuals = atoms(residuals, mean_square(residuals).sqrt());
    let squares =
        |atoms: &[(f64, f64)]| atoms.iter().map(|(value, count)| count * value * value).sum::<f64>();
    let normal_variance = (1.0 - squares(&weights) * squares(&residuals) / rows).max(1e-6);

    // The sum's cumulant generating function at `t`, and its first two derivatives.
    let cumulants = |t: f64| {
        let mut sums = [0.5 * normal_variance * t * t, normal_variance * t, normal_variance];
        for &(weight, count) in &weights {
            let largest = residuals.iter().map(|atom| t * weight * atom.0).fold(f64::MIN, f64::max);
            let mut moments = [0.0; 3];
            for &(residual, share) in &residuals {
                let (term, mass) =
                    (weight * residual, share / rows * (t * weight * residual - largest).exp());
                moments = [moments[0] + mass, moments[1] + mass * term, moments[2] + mass * term * term];
            }
            let mean = moments[1] / moments[0];
            sums[0] += count * (largest + moments[0].ln());
            sums[1] += count * mean;
            sums[2] += count * (moments[2] / moments[0] - mean * mean).max(0.0);
        }
        sums
    };
    let observed = observed.abs();
    let (mut below, mut above) = (0.0, observed);
    while cumulants(above)[1] < observed {
        (below, above) = (above, 2.0 * above);
    }
    for _ in 0..BISECTIONS {
        let middle = 0.5 * (below + above);
        *(if cumulants(middle)[1] < observed { &mut below } else { &mut above }) = middle;
    }
    let [value, _, curvature] = cumulants(above);
    let root = (2.0 * (above * observed - value)).max(f64::EPSILON).sqrt();
    // Barndorff-Nielsen's r*.
    (root + (above * curvature.sqrt() / root).ln() / root).clamp(0.0, MOST_GAIN * observed)
}

#[cfg(test)]
mod tests {
    use rand::{Rng, SeedableRng};

    use super::deviate;
    use crate::support::random::Random;
    use crate::support::stats::{dot, normal_cdf, standardize};

    #[test]
    fn the_tail_of_few_skewed_residuals_is_that_of_resampling() {
        let mut random = Random::seed_from_u64(1);
        let mut residuals: Vec<f64> = (0..200).map(|_| random.sample(rand_distr::Exp1)).collect();
        standardize(&mut residuals);
        let mut weights: Vec<f64> = (0..200).map(|row| f64::from(row < 6)).collect();
        standardize(&mut weights);
        let length = dot(&weights, &weights).sqrt();
        weights.iter_mut().for_each(|weight| *weight /= length);
        let mut draw = || weights.iter().map(|own| own * residuals[random.random_range(0..200)]).sum::<f64>();
        let counted = (0..100_000).filter(|_| draw() > 3.5).count() as f64 / 1e5;
        assert!(counted > 5.0 * normal_cdf(-3.5));
        assert!((normal_cdf(-deviate(&weights, &residuals, 3.5)) / counted).ln().abs() < 0.25);
    }
}
