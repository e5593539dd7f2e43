//! Sums over the rows' conditional densities, from which the likelihood and its derivatives follow for any mean and
//! variance.
//!
//! The response has the mean Xβ and the covariance σ²K. With n rows, the log-likelihood is
//!
//! ```text
//! ℓ = -½ (n log 2πσ² + log |K| + Q / σ²),   where Q = (y - Xβ)ᵀK⁻¹(y - Xβ).
//! ```
//!
//! Q is the quadratic form cᵀGc in the *contrast* c = (1, -β), where G = [y X]ᵀK⁻¹[y X] is the Gram matrix of the data.
//! So one pass over the rows, which knows neither β nor σ², is enough. Afterwards β is the generalised least-squares
//! estimate, and the likeliest variance is Q / n. The gradient in a parameter of K is likewise a quadratic form in c
//! over σ², less a trace.

use std::f64::consts::TAU;

use super::batch::LEAST_PIVOT;
use super::triangle::row_start;
use super::{Conditionals, Vecchia};
use crate::data::Scatter;
use crate::geometry::Points;
use crate::support::dense::SymmetricMatrix;
use crate::support::runtime::{Result, Runtime};
use crate::support::stats::dot;

/// The least profiled variance. It keeps the likelihood finite for a response that the mean fits exactly.
const LEAST_PROFILED_VARIANCE: f64 = 1e-40;

/// The sums over a set of summands, each of which is one row's conditional density. Whatever depends on the residuals
/// is kept as a matrix over the columns of the data: the response, and then the design.
#[derive(Debug, Clone)]
pub struct Sums {
    /// The number of the data's columns.
    pub(super) columns: usize,
    /// The number of parameters with derivatives: the squared relevances and the nugget, or none.
    pub(super) parameters: usize,
    /// The number of rows, n.
    pub(super) count: f64,
    /// log |K|, the sum of the logarithms of the conditional variances.
    pub(super) log_determinant: f64,
    /// The least Cholesky pivot that was met.
    pub(super) least_pivot: f64,
    /// The Gram matrix, each parameter's score matrix, each parameter's trace, and the lower triangle of the
    /// information. The methods that end in `_index` locate the entries.
    pub(super) values: Vec<f64>,
}

/// The scatter of merged replicates about their own means, and the share of it that a likelihood counts.
#[derive(Clone, Copy)]
pub(crate) struct ScatterShare<'a> {
    pub scatter: &'a Scatter,
    /// The share of the sample's rows that the likelihood sums over.
    pub share: f64,
}

/// The log-likelihood with the mean profiled out, and its derivatives.
#[derive(Debug, Clone, Default)]
pub struct Evaluation {
    pub loglik: f64,
    /// The process's variance σ², whether it was given or profiled out.
    pub variance: f64,
    /// The derivatives in the variance, each squared relevance, and the nugget as a share of the variance. Dense blocks
    /// add those in the random effects and the fields. Sums without derivatives give only the first.
    pub gradient: Vec<f64>,
    /// The information matrix of the same parameters.
    pub information: SymmetricMatrix,
    /// The mean's coefficients, and their information matrix XᵀK⁻¹X / σ².
    pub beta: Vec<f64>,
    pub beta_information: SymmetricMatrix,
}

impl Evaluation {
    /// The weights (1, -β) that combine the data's columns into the residual.
    pub(crate) fn contrast(&self) -> Vec<f64> {
        contrast(&self.beta)
    }
}

fn contrast(beta: &[f64]) -> Vec<f64> {
    std::iter::once(1.0).chain(beta.iter().map(|b| -b)).collect()
}

impl Vecchia<'_> {
    /// The sums for the likelihood without derivatives. A row of `data` holds the response and then the design.
    pub fn sums(&self, runtime: &Runtime, data: &Points) -> Result<Sums> {
        Ok(Sums::of_conditionals(&self.conditional_means(runtime, data)?, &self.blocks.targets, data))
    }
}

impl Sums {
    /// The sums over no rows.
    pub(super) fn new(columns: usize, parameters: usize) -> Self {
        let values = vec![0.0; (parameters + 1) * columns * columns + parameters + row_start(parameters)];
        Self { columns, parameters, count: 0.0, log_determinant: 0.0, least_pivot: f64::INFINITY, values }
    }

    /// The sums without derivatives, from the conditional means of the columns of `data` at the rows `targets`.
    pub(crate) fn of_conditionals(means: &Conditionals, targets: &[u32], data: &Points) -> Self {
        let mut sums =
            Self { count: targets.len() as f64, least_pivot: means.least_pivot, ..Self::new(data.dim(), 0) };
        for (block, (&target, &variance)) in targets.iter().zip(&means.variances).enumerate() {
            let values = data.row(target as usize);
            let means = means.row(block);
            sums.log_determinant += variance.ln();
            for (a, row) in sums.values.chunks_exact_mut(data.dim()).enumerate() {
                let weight = (values[a] - means[a]) / variance;
                for (b, sum) in row.iter_mut().enumerate() {
                    *sum += weight * (values[b] - means[b]);
                }
            }
        }
        sums
    }

    /// The index in `values` of the Gram matrix's entry for the data's columns `a` and `b`.
    #[inline(always)]
    pub(super) fn gram_index(&self, a: usize, b: usize) -> usize {
        a * self.columns + b
    }

    /// The index of an entry of a parameter's score matrix, whose form in the contrast is ½ αᵀKⱼα for α = K⁻¹(y - Xβ).
    #[inline(always)]
    pub(super) fn score_index(&self, parameter: usize, a: usize, b: usize) -> usize {
        (parameter + 1) * self.columns * self.columns + self.gram_index(a, b)
    }

    /// The index of a parameter's trace term, ½ tr(K⁻¹Kⱼ).
    #[inline(always)]
    pub(super) fn trace_index(&self, parameter: usize) -> usize {
        self.score_index(self.parameters, 0, 0) + parameter
    }

    /// The index of the information between the parameters `j` and `k`.
    #[inline(always)]
    pub(super) fn information_index(&self, j: usize, k: usize) -> usize {
        self.trace_index(self.parameters) + row_start(j.max(k)) + j.min(k)
    }

    /// Adds the sums over further summands.
    pub(super) fn add(&mut self, other: &Self) {
        self.count += other.count;
        self.log_determinant += other.log_determinant;
        self.least_pivot = self.least_pivot.min(other.least_pivot);
        self.values.iter_mut().zip(&other.values).for_each(|(sum, term)| *sum += term);
    }

    /// Adds the likelihood of the replicates' deviations from their own means. Those deviations are pure noise, so they
    /// bear only on the variance, the mean and the nugget, which is the last parameter.
    pub(crate) fn with_scatter(mut self, scatter: Option<ScatterShare>, nugget: f64) -> Self {
        let Some(ScatterShare { scatter, share }) = scatter else { return self };
        let freedom = share * scatter.freedom;
        let nugget = nugget.max(LEAST_PIVOT);
        self.count += freedom;
        self.log_determinant += freedom * nugget.ln() + share * scatter.log_noise;
        self.values.iter_mut().zip(&scatter.products).for_each(|(sum, term)| *sum += share * term / nugget);
        if let Some(last) = self.parameters.checked_sub(1) {
            let score = self.score_index(last, 0, 0);
            let trace = self.trace_index(last);
            let information = self.information_index(last, last);
            for (sum, term) in self.values[score..].iter_mut().zip(&scatter.products) {
                *sum += 0.5 * share * term / (nugget * nugget);
            }
            self.values[trace] += 0.5 * freedom / nugget;
            self.values[information] += 0.5 * freedom / (nugget * nugget);
        }
        self
    }

    /// XᵀK⁻¹X, the design's part of the Gram matrix.
    fn design_gram(&self) -> SymmetricMatrix {
        SymmetricMatrix::from_fn(self.columns - 1, |a, b| self.values[self.gram_index(a + 1, b + 1)])
    }

    /// Whether every block was positive definite, in that all its pivots exceeded [`LEAST_PIVOT`].
    pub fn is_definite(&self) -> bool {
        self.least_pivot > LEAST_PIVOT
    }

    /// The likelihood at the generalised least-squares coefficients. If no `variance` is given, it takes the likeliest.
    pub fn evaluate(&self, variance: Option<f64>) -> Evaluation {
        let design_times_response = &self.values[1..self.columns];
        self.evaluate_at(self.design_gram().solve(design_times_response), variance)
    }

    /// The likelihood at the given coefficients. If no `variance` is given, it takes the likeliest.
    pub(super) fn evaluate_at(&self, beta: Vec<f64>, variance: Option<f64>) -> Evaluation {
        let count = self.count;
        let design = self.design_gram();
        let contrast = contrast(&beta);
        // This closure gives the quadratic form in the contrast of the matrix that begins at `start`.
        let form = |start: usize| -> f64 {
            let rows = self.values[start..].chunks_exact(self.columns).zip(&contrast);
            rows.map(|(row, weight)| weight * dot(row, &contrast)).sum()
        };
        let squares = form(self.gram_index(0, 0)).max(0.0);
        let variance = variance.unwrap_or((squares / count).max(LEAST_PROFILED_VARIANCE));
        let trace = |j: usize| self.values[self.trace_index(j)];
        let mut gradient = vec![0.5 * (squares / variance - count) / variance];
        gradient.extend((0..self.parameters).map(|j| form(self.score_index(j, 0, 0)) / variance - trace(j)));
        // The variance takes index 0, so parameter j of the sums has index j + 1.
        let information = SymmetricMatrix::from_fn(self.parameters + 1, |j, k| match (j.min(k), j.max(k)) {
            (0, 0) => 0.5 * count / (variance * variance),
            (0, j) => trace(j - 1) / variance,
            (j, k) => self.values[self.information_index(j - 1, k - 1)],
        });
        Evaluation {
            loglik: -0.5 * (count * (TAU * variance).ln() + self.log_determinant + squares / variance),
            variance,
            gradient,
            information,
            beta,
            beta_information: SymmetricMatrix::from_fn(design.size(), |a, b| design[(a, b)] / variance),
        }
    }
}
