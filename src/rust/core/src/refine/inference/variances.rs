//! A Newton step for the covariances of the random effects, and for the noise, on the likelihood of all the rows.
//! Expectation propagation takes one in each sweep.
//!
//! A level's effect is Λv, where Λ is the Cholesky factor of the effect's covariance and v is standard normal. The step
//! moves Λ to Λ(I + E), with E lower triangular. The gradient in E is the sum over the levels of v̂v̂ᵀ + V - I, where
//! v̂ and V are the posterior mean and covariance of a level's v.
//!
//! The curvature is the average information of Gilmour, Thompson and Cullis (1995). For two parameters a and b it is ½
//! (∂ₐK α)ᵀ K⁻¹ (∂ᵦK α), where K is the covariance of the data y, and α = K⁻¹y.

use faer::Mat;

use crate::data::Grouping;
use crate::refine::terms::parameters::{Name, ProcessParameters};
use crate::solvers::{Anchored, Equations, LevelBeliefs};
use crate::support::dense::SymmetricMatrix;
use crate::support::runtime::{Result, Runtime};
use crate::support::stats::dot;

/// One step leaves a standard deviation at least this share of its size.
const LEAST_SHARE: f64 = 0.2;

/// No diagonal entry of a Cholesky factor falls below this size.
const LEAST_SD: f64 = 1e-5;

/// One step multiplies the noise's variance by at most this factor.
const MOST_NOISE_GROWTH: f64 = 10.0;

/// A proposed change of the variances.
pub(super) struct VarianceStep {
    /// The entries of each grouping's E, and then the relative change of the noise's variance if that moves.
    steps: Vec<f64>,
    /// The log-likelihood that the step promises.
    pub gain: f64,
}

/// Which likelihood the step climbs, and in which parameters.
#[derive(Clone, Copy)]
pub(super) struct Criterion {
    /// Whether the linear mean is integrated out, as in restricted maximum likelihood.
    pub is_restricted: bool,
    /// Whether a common factor on the data's variances is a parameter too.
    pub fits_noise: bool,
    /// Whether the noise is at its floor, and so may only grow. For data without noise it would fall for ever.
    pub is_noise_least: bool,
}

impl VarianceStep {
    /// Proposes the step. The latent `functions` share the parameters, so their gradients and informations add up. The
    /// step is zero if its gain is not finite.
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
            let mean_is_known = !criterion.is_restricted;
            let beliefs = anchored.level_beliefs(runtime, given, mean_is_known)?;
            // Each parameter a has the column ∂ₐK α.
            let mut sides = Mat::zeros(data.len(), size);
            for (at, entry) in entries.iter().enumerate() {
                gradient[at] += entry.slope(&beliefs[entry.grouping]);
                let grouping = &loadings[entry.grouping];
                for (row, &code) in grouping.codes.iter().enumerate() {
                    let loading = grouping.design.row(row);
                    let effect = beliefs[entry.grouping].means.row(code as usize);
                    sides[(row, at)] =
                        loading[entry.row] * effect[entry.column] + loading[entry.column] * effect[entry.row];
                }
            }
            if criterion.fits_noise {
                for (row, datum) in data.iter().enumerate() {
                    gradient[size - 1] += 0.5 * datum.variance * (given.alpha[row].powi(2) - precisions[row]);
                    sides[(row, size - 1)] = datum.variance * given.alpha[row];
                }
            }
            information += 0.5 * sides.transpose() * anchored.divide(runtime, given, sides.as_ref())?.solved;
        }
        // The covariance is quadratic in E. That adds a curvature which the average information lacks, and which
        // matters where a variance is pressed towards zero.
        for (at, entry) in entries.iter().enumerate() {
            let diagonal_of_row = at - entry.column + entry.row;
            let of_diagonal = gradient[diagonal_of_row];
            information[(at, at)] +=
                if entry.is_diagonal() { (-of_diagonal).max(0.0) } else { of_diagonal.abs() };
        }
        // Noise that presses on its floor is left out of the step.
        if criterion.fits_noise && criterion.is_noise_least && gradient[size - 1] < 0.0 {
            gradient.pop();
        }
        let size = gradient.len();
        let steps = SymmetricMatrix::from_fn(size, |a, b| information[(a, b)]).solve(&gradient);
        let gain = 0.5 * dot(&steps, &gradient);
        Ok(if gain.is_finite() { Self { steps, gain } } else { Self { steps: vec![0.0; size], gain: 0.0 } })
    }

    /// Applies the step to the `parameters` of a model with these `groupings`.
    pub fn take(&self, groupings: &[Grouping], parameters: &mut ProcessParameters) {
        let entries = entries(groupings);
        // The multipliers are the entries of I + E, with safeguards on the diagonal.
        let multiplier = |(entry, &step): (&CovarianceEntry, &f64)| match entry.is_diagonal() {
            // A growing variance is multiplied by 1 + 2e, since (1 + e)² would overshoot.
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
            parameters.add_to(Name::Noise, (1.0 + step).clamp(LEAST_SHARE.powi(2), MOST_NOISE_GROWTH).ln());
        }
    }
}

/// Raises each diagonal entry of the random effects' Cholesky factors to the `least` size, and keeps its sign. At a
/// variance of zero the gradient is zero too, so no step could leave it.
pub(super) fn keep_from_zero(groupings: &[Grouping], parameters: &mut ProcessParameters, least: f64) {
    for (entry, factor) in entries(groupings).iter().zip(&mut parameters[Name::GroupFactors]) {
        if entry.is_diagonal() {
            *factor = factor.abs().max(least).copysign(*factor);
        }
    }
}

/// One entry of the lower triangle of a grouping's Λ or E.
struct CovarianceEntry {
    grouping: usize,
    /// The place of the triangle's first entry in the list of all the groupings' entries.
    first: usize,
    row: usize,
    column: usize,
}

impl CovarianceEntry {
    fn is_diagonal(&self) -> bool {
        self.row == self.column
    }

    /// The place, among all the groupings' entries, of another entry of the same triangle.
    fn place(&self, row: usize, column: usize) -> usize {
        self.first + Grouping::place(row, column)
    }

    /// The log-likelihood's slope in this entry of E, given the posterior of the grouping's levels.
    fn slope(&self, LevelBeliefs { means, covariances }: &LevelBeliefs) -> f64 {
        let of_level = |level: usize| {
            means.row(level)[self.row] * means.row(level)[self.column]
                + covariances.row(level)[self.row * means.dim() + self.column]
                - f64::from(self.is_diagonal())
        };
        (0..means.len()).map(of_level).sum()
    }
}

/// The entries of every grouping's triangle, row by row, in the order in which the parameters hold them.
fn entries(groupings: &[Grouping]) -> Vec<CovarianceEntry> {
    let mut entries = Vec::new();
    for (grouping, Grouping { design, .. }) in groupings.iter().enumerate() {
        let first = entries.len();
        for row in 0..design.dim() {
            entries.extend((0..=row).map(|column| CovarianceEntry { grouping, first, row, column }));
        }
    }
    entries
}
