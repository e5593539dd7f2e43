//! Sums over summands, from which the likelihood and its derivatives follow for any variance.

use std::f64::consts::TAU;

use super::batch::LEAST_PIVOT;
use super::triangle::row_start;
use super::{Conditionals, Vecchia};
use crate::data::Scatter;
use crate::geometry::Points;
use crate::support::dense::Matrix;
use crate::support::runtime::{Result, Runtime};
use crate::support::stats::dot;

/// The mean is known only after the last summand, so whatever depends on the residuals is kept as a
/// quadratic form in the columns of the data: the response, then the design.
#[derive(Debug, Clone)]
pub struct Sums {
    pub(super) columns: usize,
    /// The squared relevances and the nugget; none in sums without derivatives.
    pub(super) parameters: usize,
    pub(super) count: f64,
    pub(super) log_determinant: f64,
    pub(super) least_pivot: f64,
    pub(super) values: Vec<f64>,
}

/// The log-likelihood with the mean profiled out. Derivatives are with respect to the variance,
/// each squared relevance, and the nugget as a share of the variance.
#[derive(Debug, Clone, Default)]
pub struct Evaluation {
    pub loglik: f64,
    pub variance: f64,
    pub gradient: Vec<f64>,
    pub information: Matrix,
    pub beta: Vec<f64>,
    pub beta_information: Matrix,
}

impl Evaluation {
    /// The combination of the data's columns that gives the residual.
    pub(crate) fn contrast(&self) -> Vec<f64> {
        contrast(&self.beta)
    }
}

fn contrast(beta: &[f64]) -> Vec<f64> {
    std::iter::once(1.0).chain(beta.iter().map(|b| -b)).collect()
}

impl Vecchia<'_> {
    /// The sums for the likelihood alone.
    pub fn sums(&self, runtime: &Runtime, data: &Points) -> Result<Sums> {
        Ok(Sums::of_conditionals(&self.conditional_means(runtime, data)?, &self.blocks.targets, data))
    }
}

impl Sums {
    pub(super) fn new(columns: usize, parameters: usize) -> Self {
        let values = vec![0.0; (parameters + 1) * columns * columns + parameters + row_start(parameters)];
        Self { columns, parameters, count: 0.0, log_determinant: 0.0, least_pivot: f64::INFINITY, values }
    }

    pub(crate) fn of_conditionals(means: &Conditionals, targets: &[u32], data: &Points) -> Self {
        let mut sums =
            Self { count: targets.len() as f64, least_pivot: means.least_pivot, ..Self::new(data.dim(), 0) };
        for (block, (&target, &variance)) in targets.iter().zip(&means.variances).enumerate() {
            let (values, means) = (data.row(target as usize), means.row(block));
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

    #[inline(always)]
    pub(super) fn gram(&self, a: usize, b: usize) -> usize {
        a * self.columns + b
    }

    #[inline(always)]
    pub(super) fn score(&self, parameter: usize, a: usize, b: usize) -> usize {
        (parameter + 1) * self.columns * self.columns + self.gram(a, b)
    }

    #[inline(always)]
    pub(super) fn trace(&self, parameter: usize) -> usize {
        self.score(self.parameters, 0, 0) + parameter
    }

    #[inline(always)]
    pub(super) fn information(&self, j: usize, k: usize) -> usize {
        self.trace(self.parameters) + row_start(j.max(k)) + j.min(k)
    }

    pub(super) fn add(&mut self, other: &Self) {
        self.count += other.count;
        self.log_determinant += other.log_determinant;
        self.least_pivot = self.least_pivot.min(other.least_pivot);
        self.values.iter_mut().zip(&other.values).for_each(|(sum, term)| *sum += term);
    }

    /// Adds a share of the replicates' scatter, whose variance is the nugget's.
    pub(crate) fn with_scatter(mut self, scatter: Option<(&Scatter, f64)>, nugget: f64) -> Self {
        let Some((scatter, share)) = scatter else { return self };
        let (freedom, nugget) = (share * scatter.freedom, nugget.max(LEAST_PIVOT));
        self.count += freedom;
        self.log_determinant += freedom * nugget.ln() + share * scatter.log_noise;
        self.values.iter_mut().zip(&scatter.products).for_each(|(sum, term)| *sum += share * term / nugget);
        if let Some(j) = self.parameters.checked_sub(1) {
            let (score, trace, information) = (self.score(j, 0, 0), self.trace(j), self.information(j, j));
            for (sum, term) in self.values[score..].iter_mut().zip(&scatter.products) {
                *sum += 0.5 * share * term / (nugget * nugget);
            }
            self.values[trace] += 0.5 * freedom / nugget;
            self.values[information] += 0.5 * freedom / (nugget * nugget);
        }
        self
    }

    fn design(&self) -> Matrix {
        Matrix::from_fn(self.columns - 1, |a, b| self.values[self.gram(a + 1, b + 1)])
    }

    /// Whether every block was positive definite, so that no pivot had to be raised.
    pub fn is_definite(&self) -> bool {
        self.least_pivot > LEAST_PIVOT
    }

    /// At this variance, or at the most likely one.
    pub fn evaluate(&self, variance: Option<f64>) -> Evaluation {
        self.at(self.design().solve(&self.values[1..self.columns]), variance)
    }

    pub(super) fn at(&self, beta: Vec<f64>, variance: Option<f64>) -> Evaluation {
        let (count, design) = (self.count, self.design());
        let contrast = contrast(&beta);
        let form = |start: usize| -> f64 {
            let rows = self.values[start..].chunks_exact(self.columns).zip(&contrast);
            rows.map(|(row, weight)| weight * dot(row, &contrast)).sum()
        };
        let squares = form(0).max(0.0);
        // The floor keeps the likelihood of a response that the mean fits exactly finite.
        let variance = variance.unwrap_or((squares / count).max(1e-40));
        let trace = |j: usize| self.values[self.trace(j)];
        let mut gradient = vec![0.5 * (squares / variance - count) / variance];
        gradient.extend((0..self.parameters).map(|j| form(self.score(j, 0, 0)) / variance - trace(j)));
        let information = Matrix::from_fn(self.parameters + 1, |j, k| match (j.min(k), j.max(k)) {
            (0, 0) => 0.5 * count / (variance * variance),
            (0, j) => trace(j - 1) / variance,
            (j, k) => self.values[self.information(j - 1, k - 1)],
        });
        Evaluation {
            loglik: -0.5 * (count * (TAU * variance).ln() + self.log_determinant + squares / variance),
            variance,
            gradient,
            information,
            beta,
            beta_information: Matrix::from_fn(design.size(), |a, b| design[(a, b)] / variance),
        }
    }
}
