//! A Newton step for the covariances of the random effects, and for the noise, on the likelihood of all the rows.
//!
//! The curvature is the average information of Gilmour, Thompson and Cullis (1995): ½ (∂ₐK α)ᵀ K⁻¹ (∂ᵦK α). A
//! covariance's Cholesky factor Λ moves to Λ(I + E), with E lower triangular. In E the gradient is the sum over the
//! levels of v̂v̂ᵀ + V - I, where v̂ and V are the posterior mean and covariance of a level's standardised effect.

use faer::Mat;

use crate::data::Grouping;
use crate::refine::terms::parameters::{Name, ProcessParameters};
use crate::solvers::{Anchored, Equations, LevelBeliefs};
use crate::support::dense::Matrix;
use crate::support::runtime::{Result, Runtime};
use crate::support::stats::dot;

/// A standard deviation keeps at least this share of its size in one step, and never falls below the second.
const LEAST_SHARE: f64 = 0.2;
const LEAST_SD: f64 = 1e-5;

pub(crate) struct VarianceStep {
    /// The entries of each E, and then the change in the noise's logarithm if that moves.
    steps: Vec<f64>,
    /// The log-likelihood that the step promises.
    pub gain: f64,
}

/// Which likelihood the step climbs.
#[derive(Clone, Copy)]
pub(crate) struct Criterion {
    /// Whether the linear mean is integrated out, as in restricted maximum likelihood.
    pub is_restricted: bool,
    /// Whether a common factor on the data's variances is a parameter too.
    pub fits_noise: bool,
    /// Whether that factor may only grow. Without noise in the data it would fall for ever.
    pub is_noise_least: bool,
}

impl VarianceStep {
    /// The latent `functions` share the parameters.
    pub fn new(
        runtime: &Runtime,
        anchored: &Anchored,
        functions: &[Equations],
        criterion: Criterion,
    ) -> Result<Self> {
        let loadings = &anchored.levels.loadings;
        let entries = entries(loadings);
        let size = entries.len() + usize::from(criterion.fits_noise);
        let mut gradient = vec![0.0; size];
        let mut information = Mat::<f64>::zeros(size, size);
        for &Equations { given, data, precisions } in functions {
            let beliefs = anchored.level_beliefs(runtime, given, !criterion.is_restricted)?;
            let mut sides = Mat::zeros(data.len(), size);
            for (at, entry) in entries.iter().enumerate() {
                gradient[at] += entry.slope(&beliefs[entry.grouping]);
                let (own, means) = (&loadings[entry.grouping], &beliefs[entry.grouping].means);
                for (row, &code) in own.codes.iter().enumerate() {
                    let (z, v) = (own.design.row(row), means.row(code as usize));
                    sides[(row, at)] = z[entry.row] * v[entry.column] + z[entry.column] * v[entry.row];
                }
            }
            for (row, datum) in data.iter().enumerate().filter(|_| criterion.fits_noise) {
                gradient[size - 1] += 0.5 * datum.variance * (given.alpha[row].powi(2) - precisions[row]);
                sides[(row, size - 1)] = datum.variance * given.alpha[row];
            }
            information += 0.5 * sides.transpose() * anchored.divide(runtime, given, sides.as_ref())?.solved;
        }
        // The covariance is quadratic in E, which curves the likelihood where a variance is pressed towards zero.
        for (at, entry) in entries.iter().enumerate() {
            let diagonal_of_row = at - entry.column + entry.row;
            let of_diagonal = gradient[diagonal_of_row];
            information[(at, at)] +=
                if entry.is_diagonal() { (-of_diagonal).max(0.0) } else { of_diagonal.abs() };
        }
        if criterion.fits_noise && criterion.is_noise_least && gradient[size - 1] < 0.0 {
            gradient.pop();
        }
        let size = gradient.len();
        let steps = Matrix::from_fn(size, |a, b| information[(a, b)]).solve(&gradient);
        let gain = 0.5 * dot(&steps, &gradient);
        Ok(if gain.is_finite() { Self { steps, gain } } else { Self { steps: vec![0.0; size], gain: 0.0 } })
    }

    pub fn take(&self, groupings: &[Grouping], parameters: &mut ProcessParameters) {
        let entries = entries(groupings);
        let multiplier = |(entry, &step): (&CovarianceEntry, &f64)| match entry.is_diagonal() {
            // A growing variance takes the step in itself, and not in its root.
            true if step > 0.0 => (1.0 + 2.0 * step).sqrt(),
            true => (1.0 + step).max(LEAST_SHARE),
            false => step,
        };
        let multipliers: Vec<f64> = entries.iter().zip(&self.steps).map(multiplier).collect();
        let old = &parameters[Name::GroupFactors];
        let moved = |entry: &CovarianceEntry| {
            let term = |k: usize| old[entry.place(entry.row, k)] * multipliers[entry.place(k, entry.column)];
            (entry.column..=entry.row).map(term).sum()
        };
        parameters[Name::GroupFactors] = entries.iter().map(moved).collect();
        keep_from_zero(groupings, parameters, LEAST_SD);
        if let Some(step) = self.steps.get(entries.len()) {
            parameters.add_to(Name::Noise, (1.0 + step).clamp(LEAST_SHARE.powi(2), 10.0).ln());
        }
    }
}

/// At a variance of zero the gradient is zero too, so each factor's diagonal is kept at the `least` or above.
pub(crate) fn keep_from_zero(groupings: &[Grouping], parameters: &mut ProcessParameters, least: f64) {
    for (entry, factor) in entries(groupings).iter().zip(&mut parameters[Name::GroupFactors]) {
        if entry.is_diagonal() {
            *factor = factor.abs().max(least).copysign(*factor);
        }
    }
}

/// One entry of a grouping's lower triangle.
struct CovarianceEntry {
    grouping: usize,
    /// The place of that triangle among all the factors.
    first: usize,
    row: usize,
    column: usize,
}

impl CovarianceEntry {
    fn is_diagonal(&self) -> bool {
        self.row == self.column
    }

    fn place(&self, row: usize, column: usize) -> usize {
        self.first + Grouping::place(row, column)
    }

    fn slope(&self, LevelBeliefs { means, covariances }: &LevelBeliefs) -> f64 {
        let of_level = |level: usize| {
            means.row(level)[self.row] * means.row(level)[self.column]
                + covariances.row(level)[self.row * means.dim() + self.column]
                - f64::from(self.is_diagonal())
        };
        (0..means.len()).map(of_level).sum()
    }
}

fn entries(groupings: &[Grouping]) -> Vec<CovarianceEntry> {
    let mut entries = Vec::new();
    for (grouping, own) in groupings.iter().enumerate() {
        let first = entries.len();
        for row in 0..own.design.dim() {
            entries.extend((0..=row).map(|column| CovarianceEntry { grouping, first, row, column }));
        }
    }
    entries
}
