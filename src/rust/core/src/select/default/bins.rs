//! Tests of whether a response depends on a covariate, from the response's means in bins of the covariate.
//!
//! The likelihood's gradient at zero relevance sees only effects that are locally linear. Bins see any shape, at the
//! cost of one pass over the column. The screen uses them to rank candidates, and `evidence` to test a covariate.
//!
//! If each bin's sum s has the variance v under no effect, then Σ s² / v is about chi-squared. That test is made at
//! several resolutions, by merging adjacent bins, and beside tests of a linear and a quadratic trend over the bins.

use crate::support::stats::{
    Bulk, center, chi_squared_z, dot, sorted_sample, standard_deviation, standardize,
};

/// A number is cut into this many bins. [`Binning::bin`] is written for this value.
const BINS: usize = 32;

/// The chi-squared test is made with the bins merged into each of these numbers of groups.
const RESOLUTIONS: [usize; 4] = [4, 8, 16, 32];

/// Residuals are clipped at this many standard deviations from their median.
const CLIPPED_AT: f64 = 3.5;

/// Sorts a covariate's values into bins of about equal counts. Equal values share a bin.
pub(super) enum Binning {
    /// A number has the upper ends of its bins.
    Number(Box<[f64; BINS]>),
    /// A factor has its number of levels, each of which is a bin.
    Factor(usize),
}

/// The totals in each bin.
pub(super) struct Tally {
    /// The sums of each of two responses.
    pub sums: [Vec<f64>; 2],
    pub counts: Vec<f64>,
}

/// The strongest dependence that any of the tests found.
#[derive(Debug, Clone, Copy, Default)]
pub(super) struct Dependence {
    /// The test's statistic as a normal deviate.
    pub z: f64,
    /// The number of bins that showed it: 1 for a linear trend, 3 for a quadratic one, and 4 for any factor.
    pub resolution: usize,
}

impl Binning {
    /// Makes bins for a factor with this number of `levels`, or else at the quantiles of a sample of the `values`.
    pub fn new(values: &[f64], levels: Option<usize>) -> Self {
        if let Some(levels) = levels {
            return Self::Factor(levels);
        }
        let sorted = sorted_sample(values, 8 * BINS);
        let mut edges = [f64::INFINITY; BINS];
        for (bin, edge) in edges[..BINS - 1].iter_mut().enumerate() {
            *edge = sorted[(bin + 1) * sorted.len() / BINS];
        }
        // A value that fills several bins gets the middle one to itself. To that end, the first half of its edges move
        // just below it.
        for tied in edges.chunk_by_mut(|a, b| a == b) {
            let half = tied.len() / 2;
            for edge in &mut tied[..half] {
                *edge -= (edge.abs() * f64::EPSILON).max(f64::MIN_POSITIVE);
            }
        }
        Self::Number(Box::new(edges))
    }

    /// Returns the bin of a `value`. A factor's codes count from one. A number's bin is found by branch-free bisection.
    #[inline]
    pub fn bin(&self, value: f64) -> usize {
        match self {
            Self::Factor(_) => value as usize - 1,
            Self::Number(edges) => [16, 8, 4, 2, 1]
                .iter()
                .fold(0, |bin, step| bin + step * usize::from(edges[(bin + step - 1) % BINS] < value)),
        }
    }

    /// Counts the rows in each bin of the `values`, and sums two `responses` there.
    pub fn tally(&self, values: &[f64], responses: &[[f64; 2]]) -> Tally {
        let bins = if let Self::Factor(levels) = *self { levels } else { BINS };
        // A bin holds its two sums and its count side by side, padded to four numbers.
        let mut totals = vec![[0.0; 4]; bins];
        for (&value, response) in values.iter().zip(responses) {
            let total = &mut totals[self.bin(value)];
            total[0] += response[0];
            total[1] += response[1];
            total[2] += 1.0;
        }
        let part = |index: usize| totals.iter().map(|total| total[index]).collect();
        Tally { sums: [part(0), part(1)], counts: part(2) }
    }

    /// Subtracts from each row's `response` the mean response in its bin of the `values`.
    pub fn subtract_means(&self, values: &[f64], response: &mut [f64]) {
        let padded: Vec<[f64; 2]> = response.iter().map(|&response| [response, 0.0]).collect();
        let Tally { sums: [sums, _], counts } = self.tally(values, &padded);
        for (response, &value) in response.iter_mut().zip(values) {
            let bin = self.bin(value);
            *response -= sums[bin] / counts[bin];
        }
    }

    /// Returns the number of tests that [`Self::dependence`] takes the best of.
    pub fn test_count(&self) -> usize {
        if let Self::Factor(_) = self { 1 } else { 2 + RESOLUTIONS.len() }
    }

    /// Tests the bins' `sums` of a centred response. The sums have these `variances` if the covariate has no effect.
    pub fn dependence(&self, sums: &[f64], variances: &[f64]) -> Dependence {
        if let Self::Factor(_) = self {
            return Dependence { z: z_of_any_difference(sums, variances, 1), resolution: RESOLUTIONS[0] };
        }
        let linear = Dependence { z: z_of_trend(sums, variances, 1), resolution: 1 };
        let quadratic = Dependence { z: z_of_trend(sums, variances, 2), resolution: 3 };
        let any_shape = RESOLUTIONS.map(|resolution| Dependence {
            z: z_of_any_difference(sums, variances, BINS / resolution),
            resolution,
        });
        [linear, quadratic]
            .into_iter()
            .chain(any_shape)
            .fold(Dependence::default(), |best, test| if test.z > best.z { test } else { best })
    }
}

/// Returns the normal deviate of the chi-squared test, with each run of `merged` adjacent bins taken as one.
#[inline]
fn z_of_any_difference(sums: &[f64], variances: &[f64], merged: usize) -> f64 {
    let mut statistic = 0.0;
    let mut filled_bins = 0usize;
    for (sums, variances) in sums.chunks(merged).zip(variances.chunks(merged)) {
        let sum: f64 = sums.iter().sum();
        let variance: f64 = variances.iter().sum();
        if variance > 0.0 {
            statistic += sum * sum / variance;
            filled_bins += 1;
        }
    }
    chi_squared_z(statistic, filled_bins.saturating_sub(1))
}

/// Returns the normal deviate of the test of one contrast: this `power` of a bin's offset from the middle.
#[inline]
fn z_of_trend(sums: &[f64], variances: &[f64], power: i32) -> f64 {
    let total_variance: f64 = variances.iter().sum();
    let shape: [f64; BINS] = std::array::from_fn(|bin| (bin as f64 - 0.5 * (BINS - 1) as f64).powi(power));
    let mean = dot(&shape, variances) / total_variance;
    let variance: f64 =
        shape.iter().zip(variances).map(|(shape, variance)| (shape - mean).powi(2) * variance).sum();
    let contrast: f64 = shape.iter().zip(sums).map(|(shape, sum)| (shape - mean) * sum).sum();
    // The contrast has no variance if its shape is the same in all the filled bins.
    if variance > 1e-9 * total_variance { chi_squared_z(contrast * contrast / variance, 1) } else { 0.0 }
}

/// Whether one of the `values` is so common that it fills more than a bin.
pub(super) fn is_heaped(values: &[f64]) -> bool {
    let sorted = sorted_sample(values, BINS * BINS);
    sorted.chunk_by(|a, b| a == b).any(|tie| tie.len() > (sorted.len() / BINS).max(2))
}

/// Clips the tails of the `residuals` and standardises them, so that a few rows cannot carry a test. Nothing is clipped
/// if the bulk of the residuals is constant.
pub(super) fn clipped(residuals: &[f64]) -> Vec<f64> {
    let bulk = Bulk::of(residuals);
    let limit = if bulk.spread > 0.0 {
        CLIPPED_AT * bulk.spread.max(standard_deviation(residuals))
    } else {
        f64::INFINITY
    };
    let mut clipped: Vec<f64> =
        residuals.iter().map(|residual| (residual - bulk.median).clamp(-limit, limit)).collect();
    standardize(&mut clipped);
    clipped
}

/// Returns the standardised ranks of the residuals' distances from their mean. The ranks are taken within a sample.
pub(super) fn size_ranks(residuals: &[f64]) -> Vec<f64> {
    let mut sizes = residuals.to_vec();
    center(&mut sizes);
    sizes.iter_mut().for_each(|size| *size = size.abs());
    let sorted = sorted_sample(&sizes, BINS * BINS);
    let mut ranks: Vec<f64> =
        sizes.iter().map(|size| sorted.partition_point(|other| other < size) as f64).collect();
    standardize(&mut ranks);
    ranks
}
