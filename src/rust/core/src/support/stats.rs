//! Small statistics on slices.

use super::random::scattered;

pub(crate) fn dot(left: &[f64], right: &[f64]) -> f64 {
    left.iter().zip(right).map(|(a, b)| a * b).sum()
}

/// As [`dot`], in an order that vectorises.
pub(crate) fn quick_dot(left: &[f64], right: &[f64]) -> f64 {
    let mut sums = [0.0; 8];
    let (left, right) = (left.chunks_exact(8), right[..left.len()].chunks_exact(8));
    let rest = dot(left.remainder(), right.remainder());
    for (left, right) in left.zip(right) {
        (0..8).for_each(|at| sums[at] += left[at] * right[at]);
    }
    sums.iter().sum::<f64>() + rest
}

pub(crate) fn mean(values: &[f64]) -> f64 {
    let (mut sums, runs) = ([0.0; 8], values.chunks_exact(8));
    let rest: f64 = runs.remainder().iter().sum();
    runs.for_each(|run| (0..8).for_each(|at| sums[at] += run[at]));
    (sums.iter().sum::<f64>() + rest) / values.len().max(1) as f64
}

pub(crate) fn mean_square(values: &[f64]) -> f64 {
    quick_dot(values, values) / values.len().max(1) as f64
}

pub(crate) fn center(values: &mut [f64]) {
    let mean = mean(values);
    values.iter_mut().for_each(|value| *value -= mean);
}

pub(crate) fn standard_deviation(values: &[f64]) -> f64 {
    let mut centred = values.to_vec();
    center(&mut centred);
    mean_square(&centred).sqrt()
}

/// Zero if either is constant.
pub(crate) fn correlation(left: &[f64], right: &[f64]) -> f64 {
    let (mut left, mut right) = (left.to_vec(), right.to_vec());
    standardize(&mut left);
    standardize(&mut right);
    dot(&left, &right) / left.len() as f64
}

/// The least and the greatest.
pub(crate) fn range(values: impl IntoIterator<Item = f64>) -> (f64, f64) {
    values.into_iter().fold((f64::INFINITY, f64::NEG_INFINITY), |(low, high), x| (low.min(x), high.max(x)))
}

pub(crate) fn logistic(x: f64) -> f64 {
    (1.0 + (-x).exp()).recip()
}

pub(crate) fn normal_cdf(z: f64) -> f64 {
    0.5 * libm::erfc(-z * std::f64::consts::FRAC_1_SQRT_2)
}

/// By Newton's method from the logistic quantile, for shares at least 1e-12 from zero and one.
pub(crate) fn normal_quantile(share: f64) -> f64 {
    if share > 1.0 - 1e-6 {
        return -normal_quantile(1.0 - share);
    }
    let logit = (share / (1.0 - share)).ln();
    let start = (0.6 * logit.abs()).min((2.0 * logit.abs()).sqrt() - 0.7).max(0.0).copysign(logit);
    (0..30)
        .fold(start, |z, _| z - (normal_cdf(z) - share) * std::f64::consts::TAU.sqrt() * (0.5 * z * z).exp())
}

/// Centres and scales to a mean square of one; constant values become zeros.
pub(crate) fn standardize(values: &mut [f64]) {
    center(values);
    let sd = mean_square(values).sqrt();
    let factor = if sd > 0.0 { sd.recip() } else { 0.0 };
    values.iter_mut().for_each(|value| *value *= factor);
}

/// So many values show their distribution.
pub(crate) const SHOWN_VALUES: usize = 4096;

/// At most `most` of the values, from all over, in increasing order.
pub(crate) fn sorted_sample(values: &[f64], most: usize) -> Vec<f64> {
    let mut keys: Vec<i64> = if values.len() <= most {
        values.iter().map(|&value| sort_key(value)).collect()
    } else {
        scattered(values.len(), most).iter().map(|&at| sort_key(values[at as usize])).collect()
    };
    keys.sort_unstable();
    keys.into_iter().map(|key| f64::from_bits(sort_key(f64::from_bits(key as u64)) as u64)).collect()
}

/// An integer that sorts as the number does, and compares faster. Its own key has the number's bits.
pub(crate) fn sort_key(value: f64) -> i64 {
    let bits = value.to_bits() as i64;
    bits ^ ((bits >> 63) & i64::MAX)
}

/// The k-th of n values stands at k / (n + 1), so a new value falls below it with that chance.
pub(crate) fn quantile(sorted: &[f64], share: f64) -> f64 {
    let place = (share * (sorted.len() + 1) as f64 - 1.0).clamp(0.0, (sorted.len() - 1) as f64);
    let (below, above) = (sorted[place.floor() as usize], sorted[place.ceil() as usize]);
    below + place.fract() * (above - below)
}

/// Where the bulk of some values lies, whatever their tails do.
#[derive(Debug, Clone, Copy)]
pub(crate) struct Bulk {
    pub median: f64,
    /// The standard deviation of a normal with the same central 90%.
    pub spread: f64,
}

impl Bulk {
    pub fn of(values: &[f64]) -> Self {
        let sorted = sorted_sample(values, SHOWN_VALUES);
        let (last, tail) = (sorted.len() - 1, sorted.len() / 20);
        Self {
            median: 0.5 * (sorted[last / 2] + sorted[last.div_ceil(2)]),
            spread: (sorted[last - tail] - sorted[tail]) / 3.29,
        }
    }
}

/// How many of some increasing p-values Benjamini and Hochberg's rule finds at this false discovery `rate`.
pub(crate) fn discoveries(p_values: impl ExactSizeIterator<Item = f64>, rate: f64) -> usize {
    let step = rate / p_values.len() as f64;
    (1..).zip(p_values).filter(|&(rank, p)| p <= step * rank as f64).last().map_or(0, |found| found.0)
}

/// The t statistic of the sum of `terms`; the terms of a group count as one observation.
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
    let error = (mean_square(&totals) / (totals.len() as f64 - 1.0)).sqrt();
    if error > 0.0 { mean / error } else { 0.0 }
}

/// The normal deviate with about the upper tail probability of a chi-squared statistic: the
/// saddlepoint approximation r*. Zero for a statistic under its mean.
pub(crate) fn chi_squared_z(statistic: f64, freedom: usize) -> f64 {
    if freedom == 0 || statistic <= freedom as f64 + 1e-3 {
        return 0.0;
    }
    let (ratio, freedom) = (statistic / freedom as f64, freedom as f64);
    let root = (freedom * (ratio - 1.0 - ratio.ln())).sqrt();
    let wald = (ratio - 1.0) * (freedom / 2.0).sqrt();
    root + (wald / root).ln() / root
}

/// The logarithm of the chance that chi-squared exceeds the `statistic`, as a finite sum of terms.
pub(crate) fn chi_squared_log_tail(statistic: f64, freedom: usize) -> f64 {
    if freedom == 0 || statistic <= 0.0 {
        return 0.0;
    }
    let half = 0.5 * statistic;
    let shapes = (freedom % 2..freedom).step_by(2).map(|twice| 0.5 * twice as f64);
    let mut logs: Vec<f64> =
        shapes.map(|shape| shape * half.ln() - half - libm::lgamma(shape + 1.0)).collect();
    if freedom % 2 == 1 {
        let (exact, far_out) = (libm::erfc(half.sqrt()), -half - 0.5 * (std::f64::consts::PI * half).ln());
        logs.push(if exact.is_normal() { exact.ln() } else { far_out });
    }
    let largest = range(logs.iter().copied()).1;
    largest + logs.iter().map(|log| (log - largest).exp()).sum::<f64>().ln()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn chi_squared_z_matches_tabulated_tails() {
        // Upper 0.001 points of chi-squared, whose normal deviate is 3.090.
        for (statistic, freedom) in [(10.828, 1), (16.266, 3), (37.697, 15), (61.098, 31)] {
            assert!((chi_squared_z(statistic, freedom) - 3.090).abs() < 0.05);
            assert!((chi_squared_log_tail(statistic, freedom).exp() - 0.001).abs() < 1e-6);
        }
        assert!((chi_squared_log_tail(18.467, 4).exp() - 0.001).abs() < 1e-6);
    }

    #[test]
    fn normal_quantiles_match_tabulated_ones() {
        for (share, z) in
            [(0.5, 0.0), (0.975, 1.959_963_985), (0.001, -3.090_232_306), (1e-6, -4.753_424_309)]
        {
            assert!((normal_quantile(share) - z).abs() < 1e-8);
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
