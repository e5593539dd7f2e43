//! Tests of whether a response depends on a covariate, from its means in bins of the covariate.
//!
//! The likelihood's gradient at zero relevance sees only effects that are locally linear. Bins see
//! any shape, at the cost of one pass.

use crate::support::stats::{Bulk, center, chi_squared_z, sorted_sample, standardize};

const BINS: usize = 32;

/// Sorts a covariate's values into bins of about equal counts. Equal values share a bin.
pub(super) struct Binning {
    /// The upper ends of the bins; none for a factor, whose codes are its bins.
    edges: Option<[f64; BINS]>,
}

impl Binning {
    pub fn new(values: &[f64], is_factor: bool) -> Self {
        if is_factor {
            return Self { edges: None };
        }
        let sorted = sorted_sample(values, 256);
        let mut edges = [f64::INFINITY; BINS];
        for (bin, edge) in edges[..BINS - 1].iter_mut().enumerate() {
            *edge = sorted[(bin + 1) * sorted.len() / BINS];
        }
        // A value that fills several bins gets the middle one, and leaves both sides to the others.
        for tied in edges.chunk_by_mut(|a, b| a == b) {
            let half = tied.len() / 2;
            tied[..half]
                .iter_mut()
                .for_each(|edge| *edge -= (edge.abs() * f64::EPSILON).max(f64::MIN_POSITIVE));
        }
        Self { edges: Some(edges) }
    }

    #[inline]
    pub fn bin(&self, value: f64) -> usize {
        match &self.edges {
            None => value as usize % BINS,
            Some(edges) => [16, 8, 4, 2, 1]
                .iter()
                .fold(0, |bin, step| bin + step * usize::from(edges[(bin + step - 1) % BINS] < value)),
        }
    }

    /// The bins' counts and their sums of two responses.
    pub fn tally(&self, values: &[f64], responses: &[[f64; 2]]) -> Tally {
        let mut cells = [[0.0; 4]; BINS];
        for (&value, response) in values.iter().zip(responses) {
            let cell = &mut cells[self.bin(value) % BINS];
            cell[0] += response[0];
            cell[1] += response[1];
            cell[2] += 1.0;
        }
        let part = |index: usize| cells.map(|cell| cell[index]);
        Tally { sums: [part(0), part(1)], counts: part(2) }
    }
}

pub(super) struct Tally {
    pub sums: [[f64; BINS]; 2],
    pub counts: [f64; BINS],
}

/// The strongest dependence found.
#[derive(Debug, Clone, Copy, Default)]
pub(super) struct Dependence {
    /// As a normal deviate.
    pub z: f64,
    /// The number of bins that showed it; one for a trend.
    pub resolution: usize,
}

/// Tests the bins' `sums` of a centred response, which have these `variances` if nothing matters:
/// for a trend, for a bend, and for any difference among 4, 8, 16 and 32 bins.
pub(super) fn dependence(sums: &[f64; BINS], variances: &[f64; BINS]) -> Dependence {
    let mut best = Dependence::default();
    let mut consider = |statistic: f64, freedom: usize, resolution: usize| {
        let z = chi_squared_z(statistic, freedom);
        if z > best.z {
            best = Dependence { z, resolution };
        }
    };
    let total: f64 = variances.iter().sum();
    let contrast = |shape: &dyn Fn(f64) -> f64| {
        let shape: [f64; BINS] = std::array::from_fn(|bin| shape(bin as f64 - 0.5 * (BINS - 1) as f64));
        let mean = crate::support::stats::dot(&shape, variances) / total;
        let spread: f64 =
            shape.iter().zip(variances).map(|(s, variance)| (s - mean).powi(2) * variance).sum();
        let sum: f64 = shape.iter().zip(sums).map(|(s, sum)| (s - mean) * sum).sum();
        if spread > 1e-9 * total { sum * sum / spread } else { 0.0 }
    };
    consider(contrast(&|x| x), 1, 1);
    consider(contrast(&|x| x * x), 1, 3);
    for resolution in [4, 8, 16, 32] {
        let merged = sums.chunks(BINS / resolution).zip(variances.chunks(BINS / resolution));
        let cells = merged.map(|(sums, variances)| (sums.iter().sum::<f64>(), variances.iter().sum::<f64>()));
        let (statistic, filled) =
            cells.filter(|cell| cell.1 > 0.0).fold((0.0, 0usize), |(statistic, filled), (sum, variance)| {
                (statistic + sum * sum / variance, filled + 1)
            });
        consider(statistic, filled.saturating_sub(1), resolution);
    }
    best
}

/// Standardised residuals with their tails clipped, so that a few rows cannot carry a test.
pub(super) fn tamed(residuals: &[f64]) -> Vec<f64> {
    let bulk = Bulk::of(residuals);
    let reach = if bulk.spread > 0.0 { 3.5 * bulk.spread } else { f64::INFINITY };
    let mut tamed: Vec<f64> =
        residuals.iter().map(|residual| (residual - bulk.median).clamp(-reach, reach)).collect();
    standardize(&mut tamed);
    tamed
}

/// The standardised ranks of the residuals' sizes.
pub(super) fn size_ranks(residuals: &[f64]) -> Vec<f64> {
    let mut sizes = residuals.to_vec();
    center(&mut sizes);
    sizes.iter_mut().for_each(|size| *size = size.abs());
    let sorted = sorted_sample(&sizes, 1024);
    let mut ranks: Vec<f64> =
        sizes.iter().map(|size| sorted.partition_point(|other| other < size) as f64).collect();
    standardize(&mut ranks);
    ranks
}
