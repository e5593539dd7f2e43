//! Tests of whether a response depends on a covariate, from its means in bins of the covariate.
//!
//! The likelihood's gradient at zero relevance sees only effects that are locally linear. Bins see
//! any shape, at the cost of one pass.

use crate::support::stats::{
    Bulk, center, chi_squared_z, dot, sorted_sample, standard_deviation, standardize,
};

const BINS: usize = 32;

/// The numbers of bins among which any difference is tested, after a trend and a bend.
const RESOLUTIONS: [usize; 4] = [4, 8, 16, 32];

/// Sorts a covariate's values into bins of about equal counts. Equal values share a bin.
pub(super) enum Binning {
    /// The upper ends of the bins.
    Number(Box<[f64; BINS]>),
    /// Each level is a bin.
    Factor(usize),
}

pub(super) struct Tally {
    pub sums: [Vec<f64>; 2],
    pub counts: Vec<f64>,
}

/// The strongest dependence found.
#[derive(Debug, Clone, Copy, Default)]
pub(super) struct Dependence {
    /// As a normal deviate.
    pub z: f64,
    /// The number of bins that showed it; one for a trend.
    pub resolution: usize,
}

impl Binning {
    pub fn new(values: &[f64], levels: Option<usize>) -> Self {
        if let Some(levels) = levels {
            return Self::Factor(levels);
        }
        let sorted = sorted_sample(values, 8 * BINS);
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
        Self::Number(Box::new(edges))
    }

    #[inline]
    pub fn bin(&self, value: f64) -> usize {
        match self {
            Self::Factor(_) => value as usize - 1,
            Self::Number(edges) => [16, 8, 4, 2, 1]
                .iter()
                .fold(0, |bin, step| bin + step * usize::from(edges[(bin + step - 1) % BINS] < value)),
        }
    }

    /// The bins' counts and their sums of two responses.
    pub fn tally(&self, values: &[f64], responses: &[[f64; 2]]) -> Tally {
        let mut cells = vec![[0.0; 4]; if let Self::Factor(levels) = *self { levels } else { BINS }];
        for (&value, response) in values.iter().zip(responses) {
            let cell = &mut cells[self.bin(value)];
            cell[0] += response[0];
            cell[1] += response[1];
            cell[2] += 1.0;
        }
        let part = |index: usize| cells.iter().map(|cell| cell[index]).collect();
        Tally { sums: [part(0), part(1)], counts: part(2) }
    }

    /// How many tests [`Self::dependence`] takes the best of.
    pub fn shapes(&self) -> usize {
        if let Self::Factor(_) = self { 1 } else { 2 + RESOLUTIONS.len() }
    }

    /// Tests the bins' `sums` of a centred response, which have these `variances` if nothing matters.
    pub fn dependence(&self, sums: &[f64], variances: &[f64]) -> Dependence {
        let any_difference = |run: usize| {
            let cells = sums
                .chunks(run)
                .zip(variances.chunks(run))
                .map(|(sums, variances)| (sums.iter().sum::<f64>(), variances.iter().sum::<f64>()));
            let (statistic, filled) = cells
                .filter(|cell| cell.1 > 0.0)
                .fold((0.0, 0usize), |(statistic, filled), (sum, variance)| {
                    (statistic + sum * sum / variance, filled + 1)
                });
            chi_squared_z(statistic, filled.saturating_sub(1))
        };
        if let Self::Factor(_) = self {
            return Dependence { z: any_difference(1), resolution: RESOLUTIONS[0] };
        }
        let total: f64 = variances.iter().sum();
        let contrast = |power: i32| {
            let shape: [f64; BINS] =
                std::array::from_fn(|bin| (bin as f64 - 0.5 * (BINS - 1) as f64).powi(power));
            let mean = dot(&shape, variances) / total;
            let spread: f64 =
                shape.iter().zip(variances).map(|(s, variance)| (s - mean).powi(2) * variance).sum();
            let sum: f64 = shape.iter().zip(sums).map(|(s, sum)| (s - mean) * sum).sum();
            if spread > 1e-9 * total { chi_squared_z(sum * sum / spread, 1) } else { 0.0 }
        };
        let tests = [(contrast(1), 1), (contrast(2), 3)]
            .into_iter()
            .chain(RESOLUTIONS.map(|resolution| (any_difference(BINS / resolution), resolution)));
        tests.fold(
            Dependence::default(),
            |best, (z, resolution)| if z > best.z { Dependence { z, resolution } } else { best },
        )
    }
}

/// Whether one value fills more than a bin.
pub(super) fn is_heaped(values: &[f64]) -> bool {
    let sorted = sorted_sample(values, BINS * BINS);
    sorted.chunk_by(|a, b| a == b).any(|tie| tie.len() > (sorted.len() / BINS).max(2))
}

/// Standardised residuals with their tails clipped, so that a few rows cannot carry a test.
pub(super) fn clipped(residuals: &[f64]) -> Vec<f64> {
    let bulk = Bulk::of(residuals);
    let reach =
        if bulk.spread > 0.0 { 3.5 * bulk.spread.max(standard_deviation(residuals)) } else { f64::INFINITY };
    let mut clipped: Vec<f64> =
        residuals.iter().map(|residual| (residual - bulk.median).clamp(-reach, reach)).collect();
    standardize(&mut clipped);
    clipped
}

/// The standardised ranks of the residuals' sizes.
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
