//! The tail of a weighted sum S = Σ wᵢeᵢ, if each residual eᵢ were drawn at random from all the residuals.
//!
//! A few heavy weights on skewed or long-tailed residuals make that tail far heavier than the normal's, and a score
//! test would then reject too often. The saddlepoint approximation follows the tail, from the residuals' own cumulant
//! generating function (Davison and Hinkley 1988). With K that function of S, and t the root of K′(t) = s, the chance
//! that S exceeds s is about the normal tail beyond Barndorff-Nielsen's
//!
//! ```text
//! r* = r + ln(t √K″(t) / r) / r,   where r = √(2 (ts - K(t))).
//! ```

use crate::support::stats::{mean_square, range};

/// Weights and residuals are each summarised in this many bins, so that K costs the same for any number of rows. What
/// varies within the bins is taken for normal.
const BINS: usize = 32;

/// The normal part has at least this variance, so that K′ grows without bound and the root exists.
const LEAST_NORMAL_VARIANCE: f64 = 1e-6;

/// The root's bracket is halved this many times.
const BISECTIONS: usize = 24;

/// A light tail raises a deviate by at most this factor. A sum near the most that the residuals allow would otherwise
/// seem impossible.
const MOST_RISE: f64 = 1.1;

/// Returns the size of the normal deviate whose tail is that of the sum beyond its `observed` value. The `weights` have
/// unit length, and the `observed` sum is that of the residuals scaled to unit mean square.
pub(super) fn deviate(weights: &[f64], residuals: &[f64], observed: f64) -> f64 {
    // Turning the weights' sign makes the observed sum positive.
    let sum = ResampledSum::new(weights, observed.signum(), residuals);
    let observed = observed.abs();
    let t = sum.saddlepoint(observed);
    let CumulantFunction { value, curvature, .. } = sum.cumulant_function(t);
    let r = (2.0 * (t * observed - value)).max(f64::EPSILON).sqrt();
    (r + (t * curvature.sqrt() / r).ln() / r).clamp(0.0, MOST_RISE * observed)
}

/// The values in one bin, as a point mass.
#[derive(Clone, Copy)]
struct Atom {
    mean: f64,
    count: f64,
}

/// K(t), K′(t) and K″(t).
struct CumulantFunction {
    value: f64,
    slope: f64,
    curvature: f64,
}

/// The distribution of S: binned weights times draws of binned residuals, plus a normal part.
struct ResampledSum {
    weights: Vec<Atom>,
    residuals: Vec<Atom>,
    rows: f64,
    /// The part of the sum's unit variance that the binning loses.
    normal_variance: f64,
}

impl ResampledSum {
    /// The `weights` are multiplied by the `sign`.
    fn new(weights: &[f64], sign: f64, residuals: &[f64]) -> Self {
        let rows = residuals.len() as f64;
        let weights = atoms(weights, sign);
        let residuals = atoms(residuals, mean_square(residuals).sqrt());
        let sum_of_squares =
            |atoms: &[Atom]| atoms.iter().map(|atom| atom.count * atom.mean * atom.mean).sum::<f64>();
        let binned_variance = sum_of_squares(&weights) * sum_of_squares(&residuals) / rows;
        Self { weights, residuals, rows, normal_variance: (1.0 - binned_variance).max(LEAST_NORMAL_VARIANCE) }
    }

    /// Evaluates K at `t`. Each weight w adds ln E exp(t·w·e), whose derivatives are the mean and the variance of w·e
    /// under exponential tilting.
    fn cumulant_function(&self, t: f64) -> CumulantFunction {
        let mut total = CumulantFunction {
            value: 0.5 * self.normal_variance * t * t,
            slope: self.normal_variance * t,
            curvature: self.normal_variance,
        };
        for &Atom { mean: weight, count } in &self.weights {
            // The largest exponent is taken out, against overflow.
            let largest =
                self.residuals.iter().map(|residual| t * weight * residual.mean).fold(f64::MIN, f64::max);
            let mut mass = 0.0;
            let mut first_moment = 0.0;
            let mut second_moment = 0.0;
            for residual in &self.residuals {
                let term = weight * residual.mean;
                let tilted = residual.count / self.rows * (t * weight * residual.mean - largest).exp();
                mass += tilted;
                first_moment += tilted * term;
                second_moment += tilted * term * term;
            }
            let mean = first_moment / mass;
            total.value += count * (largest + mass.ln());
            total.slope += count * mean;
            total.curvature += count * (second_moment / mass - mean * mean).max(0.0);
        }
        total
    }

    /// Solves K′(t) = `observed` for a positive sum, by doubling and then bisection.
    fn saddlepoint(&self, observed: f64) -> f64 {
        let is_too_low = |t: f64| self.cumulant_function(t).slope < observed;
        let (mut below, mut above) = (0.0, observed);
        while is_too_low(above) {
            (below, above) = (above, 2.0 * above);
        }
        for _ in 0..BISECTIONS {
            let middle = 0.5 * (below + above);
            if is_too_low(middle) {
                below = middle;
            } else {
                above = middle;
            }
        }
        above
    }
}

/// Divides the `values` by their `unit`, and returns a point mass for each filled one of some equally wide bins.
fn atoms(values: &[f64], unit: f64) -> Vec<Atom> {
    let (least, most) = range(values.iter().copied());
    let mut sums = [0.0; BINS];
    let mut counts = [0.0; BINS];
    for value in values {
        let bin = (((value - least) / (most - least) * BINS as f64) as usize).min(BINS - 1);
        sums[bin] += value / unit;
        counts[bin] += 1.0;
    }
    let filled = sums.into_iter().zip(counts).filter(|&(_, count)| count > 0.0);
    filled.map(|(sum, count)| Atom { mean: sum / count, count }).collect()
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
