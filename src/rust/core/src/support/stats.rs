//! Elementary statistics that every layer uses: moments, quantiles and robust summaries of a slice of numbers, the
//! normal and chi-squared distributions, and two simple tests.
//!
//! Variances divide by n, not by n - 1, unless a function says otherwise.

use super::random::scattered;

/// Long sums are kept as this many independent partial sums, which the compiler can put into vector registers.
const PARTIAL_SUMS: usize = 8;

/// The inner product, summed from first to last.
pub(crate) fn dot(left: &[f64], right: &[f64]) -> f64 {
    left.iter().zip(right).map(|(a, b)| a * b).sum()
}

/// The inner product, summed in an order that vectorises. The result can differ from [`dot`]'s in its last bits.
pub(crate) fn quick_dot(left: &[f64], right: &[f64]) -> f64 {
    let mut sums = [0.0; PARTIAL_SUMS];
    let (left, right) = (left.chunks_exact(PARTIAL_SUMS), right[..left.len()].chunks_exact(PARTIAL_SUMS));
    let rest = dot(left.remainder(), right.remainder());
    for (left, right) in left.zip(right) {
        (0..PARTIAL_SUMS).for_each(|at| sums[at] += left[at] * right[at]);
    }
    sums.iter().sum::<f64>() + rest
}

/// The arithmetic mean, or zero if there are no values.
pub(crate) fn mean(values: &[f64]) -> f64 {
    let mut sums = [0.0; PARTIAL_SUMS];
    let chunks = values.chunks_exact(PARTIAL_SUMS);
    let rest: f64 = chunks.remainder().iter().sum();
    chunks.for_each(|chunk| (0..PARTIAL_SUMS).for_each(|at| sums[at] += chunk[at]));
    (sums.iter().sum::<f64>() + rest) / values.len().max(1) as f64
}

/// The mean of the squares, or zero if there are no values. The values are not centred first.
pub(crate) fn mean_square(values: &[f64]) -> f64 {
    quick_dot(values, values) / values.len().max(1) as f64
}

/// Subtracts the mean from every value.
pub(crate) fn center(values: &mut [f64]) {
    let mean = mean(values);
    values.iter_mut().for_each(|value| *value -= mean);
}

pub(crate) fn standard_deviation(values: &[f64]) -> f64 {
    let mut centred = values.to_vec();
    center(&mut centred);
    mean_square(&centred).sqrt()
}

/// Pearson's correlation, or zero if either variable is constant.
pub(crate) fn correlation(left: &[f64], right: &[f64]) -> f64 {
    let (mut left, mut right) = (left.to_vec(), right.to_vec());
    standardize(&mut left);
    standardize(&mut right);
    dot(&left, &right) / left.len() as f64
}

/// The least and the greatest value, ignoring NaN. Without values the result is (∞, -∞).
pub(crate) fn range(values: impl IntoIterator<Item = f64>) -> (f64, f64) {
    values.into_iter().fold((f64::INFINITY, f64::NEG_INFINITY), |(low, high), x| (low.min(x), high.max(x)))
}

/// The inverse of the logit, 1 / (1 + exp(-x)).
pub(crate) fn logistic(x: f64) -> f64 {
    (1.0 + (-x).exp()).recip()
}

/// The standard normal distribution function Φ(z).
pub(crate) fn normal_cdf(z: f64) -> f64 {
    0.5 * libm::erfc(-z * std::f64::consts::FRAC_1_SQRT_2)
}

/// The standard normal quantile Φ⁻¹(p), by Newton's method. The `probability` must be at least 1e-12 from zero and one.
pub(crate) fn normal_quantile(probability: f64) -> f64 {
    const NEWTON_STEPS: usize = 30;
    // Φ loses its digits near one but not near zero, so the far upper tail is found by symmetry.
    if probability > 1.0 - 1e-6 {
        return -normal_quantile(1.0 - probability);
    }
    // The quantile is about 0.6 times the logit near the centre, and grows like √(2 |logit|) in the tails.
    let logit = (probability / (1.0 - probability)).ln();
    let mut z = (0.6 * logit.abs()).min((2.0 * logit.abs()).sqrt() - 0.7).max(0.0).copysign(logit);
    for _ in 0..NEWTON_STEPS {
        z -= (normal_cdf(z) - probability) * std::f64::consts::TAU.sqrt() * (0.5 * z * z).exp();
    }
    z
}

/// Centres the values and scales them to a mean square of one. Constant values become zeros.
pub(crate) fn standardize(values: &mut [f64]) {
    center(values);
    let sd = mean_square(values).sqrt();
    let factor = if sd > 0.0 { sd.recip() } else { 0.0 };
    values.iter_mut().for_each(|value| *value *= factor);
}

/// A sample of this size stands for a long column wherever only the shape of its distribution matters. A larger sample
/// would give more exact quantiles, and take longer to sort.
pub(crate) const QUANTILE_SAMPLE_SIZE: usize = 4096;

/// At most `most` of the values, in increasing order. A longer slice is sampled evenly along its whole length.
pub(crate) fn sorted_sample(values: &[f64], most: usize) -> Vec<f64> {
    let mut keys: Vec<i64> = if values.len() <= most {
        values.iter().map(|&value| sort_key(value)).collect()
    } else {
        scattered(values.len(), most).iter().map(|&at| sort_key(values[at as usize])).collect()
    };
    keys.sort_unstable();
    keys.into_iter().map(from_sort_key).collect()
}

/// An integer that sorts as the number does under `f64::total_cmp`, and compares faster. The key has the number's bits,
/// with all but the sign flipped if the number is negative.
pub(crate) fn sort_key(value: f64) -> i64 {
    let bits = value.to_bits() as i64;
    bits ^ ((bits >> 63) & i64::MAX)
}

/// The number that has this [`sort_key`]. Flipping the same bits a second time restores them.
fn from_sort_key(key: i64) -> f64 {
    f64::from_bits(sort_key(f64::from_bits(key as u64)) as u64)
}

/// A quantile of some `sorted` values, interpolated linearly (type 6 in R). The k-th of n values is the quantile at
/// k / (n + 1), which is the chance that a new value falls below the k-th.
pub(crate) fn quantile(sorted: &[f64], probability: f64) -> f64 {
    let place = (probability * (sorted.len() + 1) as f64 - 1.0).clamp(0.0, (sorted.len() - 1) as f64);
    let (below, above) = (sorted[place.floor() as usize], sorted[place.ceil() as usize]);
    below + place.fract() * (above - below)
}

/// A robust location and scale, which the lowest and the highest 5% of the values do not affect.
#[derive(Debug, Clone, Copy)]
pub(crate) struct Bulk {
    pub median: f64,
    /// The standard deviation of a normal distribution whose central 90% is as wide as that of the values.
    pub spread: f64,
}

impl Bulk {
    /// Summarises at least one value. A long slice is represented by a sample of [`QUANTILE_SAMPLE_SIZE`].
    pub fn of(values: &[f64]) -> Self {
        /// The central 90% of a standard normal distribution reaches from -1.645 to 1.645.
        const NORMAL_WIDTH: f64 = 3.29;
        let sorted = sorted_sample(values, QUANTILE_SAMPLE_SIZE);
        let last = sorted.len() - 1;
        let in_each_tail = sorted.len() / 20;
        Self {
            median: 0.5 * (sorted[last / 2] + sorted[last.div_ceil(2)]),
            spread: (sorted[last - in_each_tail] - sorted[in_each_tail]) / NORMAL_WIDTH,
        }
    }
}

/// The number of hypotheses that Benjamini and Hochberg's rule rejects at a false discovery `rate`: the largest k whose
/// p-value is at most k · rate / m. The m `p_values` must be in increasing order.
pub(crate) fn discoveries(p_values: impl ExactSizeIterator<Item = f64>, rate: f64) -> usize {
    let step = rate / p_values.len() as f64;
    (1..).zip(p_values).filter(|&(rank, p)| p <= step * rank as f64).last().map_or(0, |(rank, _)| rank)
}

/// The one-sample t statistic for the hypothesis that the `terms` have a mean of zero. With `groups`, the terms of each
/// group are first added up into one observation, so they need not be independent. The result is zero if the
/// observations do not vary.
pub(crate) fn t_statistic(terms: &[f64], groups: Option<&[u32]>) -> f64 {
    let mut totals = match groups {
        None => terms.to_vec(),
        Some(groups) => {
            let mut totals = std::collections::BTreeMap::new();
            groups.iter().zip(terms).for_each(|(group, term)| *totals.entry(group).or_insert(0.0) += term);
            totals.into_values().collect()
        }
    };
    let mean = mean(&totals);
    center(&mut totals);
    let standard_error = (mean_square(&totals) / (totals.len() as f64 - 1.0)).sqrt();
    if standard_error > 0.0 { mean / standard_error } else { 0.0 }
}

/// Turns a chi-squared statistic into the z-score that has about the same upper tail probability, so that tests with
/// different degrees of `freedom` can be compared. A statistic at or below its mean gets zero.
///
/// The z-score is the saddlepoint approximation r* = r + ln(u / r) / r. For a statistic that is t times its k degrees
/// of freedom, r = √(k (t - 1 - ln t)) is the root of the likelihood ratio and u = (t - 1) √(k / 2) is Wald's
/// statistic.
pub(crate) fn chi_squared_z(statistic: f64, freedom: usize) -> f64 {
    // The margin keeps r away from zero, where the formula would divide rounding errors by each other.
    if freedom == 0 || statistic <= freedom as f64 + 1e-3 {
        return 0.0;
    }
    let freedom = freedom as f64;
    let ratio = statistic / freedom;
    let root = (freedom * (ratio - 1.0 - ratio.ln())).sqrt();
    let wald = (ratio - 1.0) * (freedom / 2.0).sqrt();
    root + (wald / root).ln() / root
}

/// The logarithm of the chance that a chi-squared variable exceeds the `statistic`. The result stays finite where the
/// chance itself would underflow.
///
/// With h half the statistic and k degrees of `freedom`, the chance is the sum of hᵃ exp(-h) / Γ(a + 1) over
/// a = k/2 - 1, k/2 - 2, … down to 0 or ½, plus erfc(√h) if k is odd.
pub(crate) fn chi_squared_log_tail(statistic: f64, freedom: usize) -> f64 {
    if freedom == 0 || statistic <= 0.0 {
        return 0.0;
    }
    let half = 0.5 * statistic;
    let shapes = (freedom % 2..freedom).step_by(2).map(|twice| 0.5 * twice as f64);
    let mut log_terms: Vec<f64> =
        shapes.map(|shape| shape * half.ln() - half - libm::lgamma(shape + 1.0)).collect();
    if freedom % 2 == 1 {
        let erfc = libm::erfc(half.sqrt());
        // Where erfc(√h) underflows, its asymptote exp(-h) / √(πh) takes over.
        let log_asymptote = -half - 0.5 * (std::f64::consts::PI * half).ln();
        log_terms.push(if erfc.is_normal() { erfc.ln() } else { log_asymptote });
    }
    let (_, largest) = range(log_terms.iter().copied());
    largest + log_terms.iter().map(|log| (log - largest).exp()).sum::<f64>().ln()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn chi_squared_z_matches_tabulated_tails() {
        // Chi-squared exceeds each of these statistics with a chance of 0.001, as a normal variable exceeds 3.090.
        for (statistic, freedom) in [(10.828, 1), (16.266, 3), (37.697, 15), (61.098, 31)] {
            assert!((chi_squared_z(statistic, freedom) - 3.090).abs() < 0.05);
            assert!((chi_squared_log_tail(statistic, freedom).exp() - 0.001).abs() < 1e-6);
        }
        assert!((chi_squared_log_tail(18.467, 4).exp() - 0.001).abs() < 1e-6);
    }

    #[test]
    fn normal_quantiles_match_tabulated_ones() {
        for (probability, z) in
            [(0.5, 0.0), (0.975, 1.959_963_985), (0.001, -3.090_232_306), (1e-6, -4.753_424_309)]
        {
            assert!((normal_quantile(probability) - z).abs() < 1e-8);
        }
    }

    #[test]
    fn grouped_terms_count_once() {
        let terms = [1.0, 1.0, 3.0, 3.0];
        assert!((t_statistic(&terms, Some(&[0, 0, 1, 1])) - 2.0).abs() < 1e-12);
        assert!((t_statistic(&terms, None) - 12f64.sqrt()).abs() < 1e-12);
    }

    #[test]
    fn a_sample_is_sorted_whatever_its_signs() {
        assert_eq!(sorted_sample(&[3.0, -1e300, 0.0, -2.5, 1e-300], 5), [-1e300, -2.5, 0.0, 1e-300, 3.0]);
    }

    #[test]
    fn discoveries_reach_to_the_last_p_value_under_its_step() {
        assert_eq!(discoveries([0.001, 0.06, 0.07, 0.5].into_iter(), 0.1), 3);
        assert_eq!(discoveries([0.06, 0.5].into_iter(), 0.1), 0);
    }
}
