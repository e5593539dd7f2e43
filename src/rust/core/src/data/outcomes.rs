//! The responses as they were observed, with their weights and offsets. A family's likelihood is evaluated on these.
//!
//! What the user calls a weight can mean two things, which are kept apart here. A *weight* is part of one response's
//! distribution: a binomial's number of trials, or an amount's precision. A *count* multiplies the row's
//! log-likelihood, as if the row occurred that many times.

use std::sync::Arc;

use super::lists::pick;
use super::{Family, Span, TimeGrid};
use crate::support::stats::dot;

/// One row's response, with all that its likelihood needs apart from the model.
#[derive(Debug, Clone, Copy)]
pub struct Outcome {
    /// A number, a proportion, or a class counted from zero.
    pub y: f64,
    /// A binomial's number of trials, or an amount's precision; otherwise one.
    pub weight: f64,
    /// A known term of the linear predictor.
    pub offset: f64,
    /// For ordered classes and times, three places among the knots of the baseline (the thresholds or the hazard):
    /// where the row came under observation, and the two ends of the interval that holds its response.
    pub span: [f64; 3],
}

/// The responses of all the rows.
#[derive(Debug, Clone, Default)]
pub struct Outcomes {
    pub family: Family,
    /// The number of latent functions: one, or one for each class of a multinomial.
    pub functions: usize,
    pub y: Vec<f64>,
    /// Each row's number of trials or precision; empty if all are one.
    pub weights: Vec<f64>,
    /// The number of rows that each row stands for; empty if all are one.
    pub counts: Vec<f64>,
    /// Each row's offset; empty if all are zero.
    pub offsets: Vec<f64>,
    /// Whether the counts are only *shares*, like sampling weights: they say how much a row weighs in a mean, and not
    /// how many independent rows it is.
    pub are_shares: bool,
    /// Each row's [`Outcome::span`]; empty for a family without a baseline.
    pub spans: Vec<Span>,
    /// The number of thresholds between ordered classes.
    pub knots: usize,
    /// The knots of the baseline hazard of censored times.
    pub grid: Arc<TimeGrid>,
}

impl Outcomes {
    /// Collects the responses. The `weights` mean what they mean in R's `glm`: they become trials for proportions,
    /// precisions for gamma and Tweedie amounts, and counts for any other response.
    pub fn new(family: Family, functions: usize, y: Vec<f64>, weights: Vec<f64>, offsets: Vec<f64>) -> Self {
        let has_proportions =
            matches!(family, Family::Logit | Family::Probit) && y.iter().any(|&y| 0.0 < y && y < 1.0);
        let mut outcomes = Self { family, functions, y, offsets, ..Self::default() };
        match family {
            _ if has_proportions && weights.is_empty() => outcomes.weights = vec![1.0; outcomes.y.len()],
            _ if has_proportions || family.is_gamma_or_tweedie() => outcomes.weights = weights,
            _ => outcomes.counts = weights,
        }
        outcomes
    }

    /// Adds censored times, and lays out the knots of their baseline hazard. The arguments are those of
    /// [`TimeGrid::new`].
    pub fn with_times(self, spans: &[Span], strata: &[u32], stratum_count: usize) -> Self {
        let (grid, spans) = TimeGrid::new(spans, strata, stratum_count);
        Self { grid: Arc::new(grid), spans, ..self }
    }

    /// One row's response, with the defaults in place of whatever was not given.
    pub fn at(&self, row: usize) -> Outcome {
        let value_or = |values: &[f64], default| values.get(row).copied().unwrap_or(default);
        let span = self.spans.get(row).copied().unwrap_or_default();
        Outcome {
            y: self.y[row],
            weight: value_or(&self.weights, 1.0),
            offset: value_or(&self.offsets, 0.0),
            span,
        }
    }

    /// The number of rows that `row` stands for.
    pub(crate) fn count(&self, row: usize) -> f64 {
        self.counts.get(row).copied().unwrap_or(1.0)
    }

    /// The counts of the rows `0..rows`, with ones if none were given.
    pub(crate) fn first_counts(&self, rows: usize) -> Vec<f64> {
        (0..rows).map(|row| self.count(row)).collect()
    }

    /// The sum of all the counts.
    pub(crate) fn total_count(&self) -> f64 {
        (0..self.y.len()).map(|row| self.count(row)).sum()
    }

    /// The factor by which a likelihood-ratio statistic is too large when the counts c are only shares: Σc² / Σc, after
    /// Rao and Scott (1981). It is one for true counts.
    pub(crate) fn design_effect(&self) -> f64 {
        let is_inflated = self.are_shares && !self.counts.is_empty();
        if is_inflated { dot(&self.counts, &self.counts) / self.total_count() } else { 1.0 }
    }

    /// Whether each row is a proportion of several trials, which may vary more than the binomial allows.
    pub(crate) fn has_trials(&self) -> bool {
        matches!(self.family, Family::Logit | Family::Probit) && !self.weights.is_empty()
    }

    /// The stratum of each row of censored times, which follows from the row's place on the grid.
    pub(crate) fn strata(&self) -> Vec<u32> {
        self.spans.iter().map(|&[entry, _, _]| self.grid.stratum_at(entry) as u32).collect()
    }

    /// Whether each response is a single trial, with the value zero or one.
    pub(crate) fn are_yes_or_no(&self) -> bool {
        matches!(self.family, Family::Logit | Family::Probit) && !self.has_trials()
    }

    /// Whether a weight of k means k rows with the same response, as it does for classes, counts and times. For the
    /// other families it means one response with k times the precision.
    pub(crate) fn weights_count_rows(&self) -> bool {
        self.family != Family::Gaussian && !self.family.is_gamma_or_tweedie() && !self.has_trials()
    }

    /// The outcomes of the given `rows`, in the given order. The baseline keeps its knots.
    pub fn subset(&self, rows: &[u32]) -> Self {
        let [y, weights, counts, offsets] =
            [&self.y, &self.weights, &self.counts, &self.offsets].map(|values| pick(values, rows));
        Self { y, weights, counts, offsets, spans: pick(&self.spans, rows), grid: self.grid.clone(), ..*self }
    }
}
