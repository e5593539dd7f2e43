//! The observations that a model is fitted to.

use std::sync::Arc;

use super::{Field, Grouping, Scatter, Span, TimeGrid};
use crate::support::points::Points;
use crate::support::stats::dot;

/// The distribution of the response given the process, with its link.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
pub enum Family {
    #[default]
    Gaussian,
    Logit,
    Probit,
    Multinomial,
    Poisson,
    NegativeBinomial,
    Gamma,
    Ordinal,
    Survival,
    Tweedie,
}

impl Family {
    pub const ALL: [Self; 10] = [
        Self::Gaussian,
        Self::Logit,
        Self::Probit,
        Self::Multinomial,
        Self::Poisson,
        Self::NegativeBinomial,
        Self::Gamma,
        Self::Ordinal,
        Self::Survival,
        Self::Tweedie,
    ];

    /// Whether its parameters are those of a baseline, along which each response has a span.
    pub(crate) fn has_baseline(self) -> bool {
        matches!(self, Self::Ordinal | Self::Survival)
    }

    /// Whether a response is a measurement or a count, which can fix its linear predictor to any precision.
    pub(crate) fn has_amounts(self) -> bool {
        matches!(self, Self::Gaussian | Self::Poisson | Self::NegativeBinomial) || self.is_gamma_or_tweedie()
    }

    /// Their responses are continuous amounts under the log link, and a weight is the precision of one.
    pub(crate) fn is_gamma_or_tweedie(self) -> bool {
        matches!(self, Self::Gamma | Self::Tweedie)
    }
}

/// One response as it was observed: a number, a proportion, or a class counted from zero.
#[derive(Debug, Clone, Copy)]
pub struct Outcome {
    pub y: f64,
    pub weight: f64,
    pub offset: f64,
    /// Among a baseline's knots: where the row came under observation, and the two places that its response lies between.
    pub span: [f64; 3],
}

#[derive(Debug, Clone, Default)]
pub struct Outcomes {
    pub family: Family,
    /// The number of latent functions: one, or one for each class of a multinomial.
    pub functions: usize,
    pub y: Vec<f64>,
    /// A binomial's trials or an amount's precision, the rows that each stands for, and the offsets. Each is empty
    /// where none were given.
    pub weights: Vec<f64>,
    pub counts: Vec<f64>,
    pub offsets: Vec<f64>,
    /// Whether the counts say only what share of the mean a row has, and not how many independent rows it is.
    pub are_shares: bool,
    /// For a family with a baseline, each row's span. Ordered classes have so many thresholds, and times a grid.
    pub spans: Vec<Span>,
    pub knots: usize,
    pub grid: Arc<TimeGrid>,
}

impl Outcomes {
    /// `weights` mean what they mean in `glm`.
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

    /// With the `spans` of censored times, in so many `strata`.
    pub fn with_times(self, spans: &[Span], strata: &[u32], count: usize) -> Self {
        let (grid, spans) = TimeGrid::new(spans, strata, count);
        Self { grid: Arc::new(grid), spans, ..self }
    }

    pub fn at(&self, row: usize) -> Outcome {
        let or = |values: &[f64], default| values.get(row).copied().unwrap_or(default);
        let span = self.spans.get(row).copied().unwrap_or_default();
        Outcome { y: self.y[row], weight: or(&self.weights, 1.0), offset: or(&self.offsets, 0.0), span }
    }

    pub(crate) fn count(&self, row: usize) -> f64 {
        self.counts.get(row).copied().unwrap_or(1.0)
    }

    /// The counts of the first so many `rows`.
    pub(crate) fn first_counts(&self, rows: usize) -> Vec<f64> {
        (0..rows).map(|row| self.count(row)).collect()
    }

    /// The number of rows that all stand for.
    pub(crate) fn total_count(&self) -> f64 {
        (0..self.y.len()).map(|row| self.count(row)).sum()
    }

    /// By this factor shares inflate a ratio of log-likelihoods: Σc² / Σc, after Rao and Scott (1981).
    pub(crate) fn design_effect(&self) -> f64 {
        let is_inflated = self.are_shares && !self.counts.is_empty();
        if is_inflated { dot(&self.counts, &self.counts) / self.total_count() } else { 1.0 }
    }

    /// Whether each row is a proportion of several trials, which may vary more than the binomial allows.
    pub(crate) fn has_trials(&self) -> bool {
        matches!(self.family, Family::Logit | Family::Probit) && !self.weights.is_empty()
    }

    /// The stratum of each censored time.
    pub(crate) fn strata(&self) -> Vec<u32> {
        self.spans.iter().map(|span| self.grid.stratum_at(span[0]) as u32).collect()
    }

    pub(crate) fn are_yes_or_no(&self) -> bool {
        matches!(self.family, Family::Logit | Family::Probit) && !self.has_trials()
    }

    /// Whether a weight would stand for as many rows, and not for the precision of one.
    pub(crate) fn weights_count_rows(&self) -> bool {
        self.family != Family::Gaussian && !self.family.is_gamma_or_tweedie() && !self.has_trials()
    }

    pub fn subset(&self, rows: &[u32]) -> Self {
        let [y, weights, counts, offsets] =
            [&self.y, &self.weights, &self.counts, &self.offsets].map(|values| pick(values, rows));
        Self { y, weights, counts, offsets, spans: pick(&self.spans, rows), grid: self.grid.clone(), ..*self }
    }
}

/// The values at these places; none if there are none.
pub(crate) fn pick<T: Copy>(values: &[T], places: &[u32]) -> Vec<T> {
    if values.is_empty() { Vec::new() } else { places.iter().map(|&at| values[at as usize]).collect() }
}

/// A row's noise, where an empty list stands for ones.
pub(crate) fn noise_at(noise: &[f64], row: usize) -> f64 {
    noise.get(row).copied().unwrap_or(1.0)
}

#[derive(Debug, Clone, Default)]
pub struct Sample {
    /// Each observation's row of the covariates.
    pub rows: Vec<u32>,
    /// Each observation's response and then its design of the mean. The response is a least-squares
    /// residual of unit variance, so zero coefficients are right for a model without covariates.
    pub data: Points,
    /// So many of the design's last columns are a treatment's modifiers, whose coefficients have a narrow prior.
    pub modifiers: usize,
    /// Each observation's noise variance as a multiple of the nugget; empty if all are one.
    pub noise: Vec<f64>,
    /// Observations of one group never predict each other.
    pub groups: Option<Vec<u32>>,
    /// Whether those, or else the single rows, are the clusters of a marginal model. Any grouping then serves only to select and to learn kernels.
    pub has_clusters: bool,
    /// The random effects.
    pub groupings: Vec<Grouping>,
    pub fields: Vec<Field>,
    pub outcomes: Outcomes,
    /// What is left of replicates that were merged into these observations.
    pub scatter: Option<Scatter>,
    /// For each observation that is the mean of a cell of rows, what is left of those; empty if none is.
    pub cells: Vec<CellScatter>,
}

/// The scatter of a cell's rows about their mean.
#[derive(Debug, Clone, Copy)]
pub struct CellScatter {
    /// Their sum of squares over their number. It is the variance of the mean times a chi-squared variable.
    pub squares: f64,
    pub freedom: f64,
}

impl Sample {
    pub(crate) fn len(&self) -> usize {
        self.rows.len()
    }

    pub(crate) fn is_gaussian(&self) -> bool {
        self.outcomes.family == Family::Gaussian
    }

    /// The outcomes that a dispersion or a baseline is fitted to. Classes, counts and times have their shares, as in
    /// `glm.nb`. Amounts and a binomial with trials have the `evidence`, in which copies count once.
    pub(crate) fn outcomes_of_family<'a>(&'a self, evidence: &'a Outcomes) -> &'a Outcomes {
        if self.outcomes.weights_count_rows() { &self.outcomes } else { evidence }
    }

    /// Whether random effects or fields tie its rows together, apart from their covariates.
    pub(crate) fn has_effects(&self) -> bool {
        !self.groupings.is_empty() || !self.fields.is_empty()
    }

    /// Whether the function of the covariates has only a constant beside it, and no coefficients or effects.
    pub(crate) fn is_function_alone(&self) -> bool {
        // An intercept that was scaled by weights varies in its last bits.
        let are_equal = |(own, first): (&f64, &f64)| (own - first).abs() <= 1e-9 * first.abs();
        let is_constant = |row: usize| self.data.row(row).iter().zip(self.data.row(0)).skip(1).all(are_equal);
        !self.has_effects() && (0..self.len()).all(is_constant)
    }

    pub(crate) fn subset(&self, observations: &[u32]) -> Self {
        Self {
            rows: pick(&self.rows, observations),
            data: self.data.select(observations),
            modifiers: self.modifiers,
            noise: pick(&self.noise, observations),
            groups: self.groups.as_ref().map(|groups| pick(groups, observations)),
            has_clusters: self.has_clusters,
            groupings: Grouping::subset(&self.groupings, observations),
            fields: Field::subset(&self.fields, observations),
            outcomes: self.outcomes.subset(observations),
            scatter: None,
            cells: pick(&self.cells, observations),
        }
    }

    /// The sample of the means of these `cells`, whose scatter is evidence on the noise.
    pub fn of_cells(self, cells: Vec<CellScatter>) -> Self {
        let mut products = vec![0.0; self.data.dim().pow(2)];
        products[0] =
            cells.iter().enumerate().map(|(row, cell)| cell.squares / noise_at(&self.noise, row)).sum();
        let scatter =
            Scatter { products, freedom: cells.iter().map(|cell| cell.freedom).sum(), log_noise: 0.0 };
        Self { scatter: (!cells.is_empty()).then_some(scatter), cells, ..self }
    }

    pub(crate) fn response(&self) -> Vec<f64> {
        self.data.column(0)
    }

    pub(crate) fn design(&self) -> Points {
        Points::from_fn(self.len(), self.data.dim() - 1, |row, column| self.data.row(row)[column + 1])
    }

    /// An observation's design without any modifiers. Kernels and the noise are learnt beside this, since they take its
    /// coefficients as nearly known, and many modifiers would then have taken a part of the noise.
    pub(crate) fn free_design(&self, observation: usize) -> &[f64] {
        &self.data.row(observation)[1..self.data.dim() - self.modifiers]
    }

    /// Each observation's noise, to be changed.
    pub(crate) fn noise_mut(&mut self) -> &mut [f64] {
        self.noise.resize(self.rows.len(), 1.0);
        &mut self.noise
    }

    /// The response less its linear mean, over `scale`, as one column.
    pub(crate) fn residuals(&self, beta: &[f64], scale: f64) -> Points {
        let residual = |row: &[f64]| (row[0] - dot(&row[1..], beta)) / scale;
        Points::from_fn(self.len(), 1, |at, _| residual(self.data.row(at)))
    }
}
