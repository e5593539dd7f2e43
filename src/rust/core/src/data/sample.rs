//! [`Sample`], which holds all that is known of the observations apart from their candidate covariates.
//!
//! The covariates can be very large, so they stay in the caller's memory (`covariates.rs`), and a sample keeps only
//! each observation's row number in them. Every step of a fit works on a sample: the whole one that R passes in, or a
//! subset.

use super::lists::{noise_at, pick};
use super::{CellScatter, Family, Field, Grouping, Outcomes, Scatter};
use crate::support::points::Points;
use crate::support::stats::dot;

/// The observations that a model is fitted to. Each list has an entry for each observation, unless it says otherwise.
#[derive(Debug, Clone, Default)]
pub struct Sample {
    /// Each observation's row in the covariates.
    pub rows: Vec<u32>,
    /// The response in column zero, followed by the design matrix of the linear mean. The response is a least-squares
    /// residual of unit variance, so coefficients of zero are right for a model without covariates.
    pub data: Points,
    /// The number of *modifiers*, which are the design's last columns. A modifier is the product of a treatment with a
    /// covariate, and its coefficient has a narrow prior.
    pub modifiers: usize,
    /// Each observation's noise variance as a multiple of the model's own, the nugget. The list is empty if all are
    /// one.
    pub noise: Vec<f64>,
    /// Each observation's group, such as its subject. Observations of one group are left out together, so they never
    /// predict each other.
    pub groups: Option<Vec<u32>>,
    /// Whether the model is marginal, with errors that are robust to dependence within clusters. The clusters are the
    /// `groups`, or the single rows if there are no groups. The random effects then serve only to select covariates and
    /// to learn kernels.
    pub has_clusters: bool,
    /// The random effects, one for each bar term such as `(1 | school)`.
    pub groupings: Vec<Grouping>,
    /// The `gp()` terms, which are further processes in space or time.
    pub fields: Vec<Field>,
    /// The responses as they were observed, with their family.
    pub outcomes: Outcomes,
    /// If the observations are means of several rows each, the variation of all those rows about their means.
    pub scatter: Option<Scatter>,
    /// If each observation is the mean of a *cell* of a database table's rows, the variation within each cell.
    /// Otherwise the list is empty.
    pub cells: Vec<CellScatter>,
}

impl Sample {
    pub(crate) fn len(&self) -> usize {
        self.rows.len()
    }

    pub(crate) fn is_gaussian(&self) -> bool {
        self.outcomes.family == Family::Gaussian
    }

    /// Chooses the outcomes to which the family's own parameters, a dispersion or a baseline, are fitted.
    ///
    /// Classes, counts and times use the sample's outcomes, in which every weight counts, as in `glm.nb`. The other
    /// families, such as amounts and a binomial with trials, use `evidence`: the same outcomes with each copied row
    /// counted once.
    pub(crate) fn outcomes_of_family<'a>(&'a self, evidence: &'a Outcomes) -> &'a Outcomes {
        if self.outcomes.weights_count_rows() { &self.outcomes } else { evidence }
    }

    /// Whether random effects or `gp()` terms make the rows dependent, beyond what their covariates do.
    pub(crate) fn has_effects(&self) -> bool {
        !self.groupings.is_empty() || !self.fields.is_empty()
    }

    /// Whether the model is only a constant plus the function of the covariates: no column of the design varies, and
    /// there are no random effects or `gp()` terms.
    pub(crate) fn is_function_alone(&self) -> bool {
        // An intercept that was scaled by weights varies in its last bits, so the comparison has a tolerance.
        let are_equal = |(own, first): (&f64, &f64)| (own - first).abs() <= 1e-9 * first.abs();
        let is_constant = |row: usize| self.data.row(row).iter().zip(self.data.row(0)).skip(1).all(are_equal);
        !self.has_effects() && (0..self.len()).all(is_constant)
    }

    /// The sample of the given `observations`, in the given order. It has no `scatter`, which belongs to the whole
    /// sample.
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

    /// Marks the observations as the means of these `cells`, and totals the cells' scatter, which is evidence on the
    /// noise variance. Without cells the sample has no scatter.
    pub fn of_cells(self, cells: Vec<CellScatter>) -> Self {
        // Only the response varies within a cell, so only the first of the products is not zero.
        let mut products = vec![0.0; self.data.dim().pow(2)];
        products[0] =
            cells.iter().enumerate().map(|(row, cell)| cell.squares / noise_at(&self.noise, row)).sum();
        let freedom = cells.iter().map(|cell| cell.freedom).sum();
        let scatter = Scatter { products, freedom, log_noise: 0.0 };
        Self { scatter: (!cells.is_empty()).then_some(scatter), cells, ..self }
    }

    /// The standardised response, which is column zero of `data`.
    pub(crate) fn response(&self) -> Vec<f64> {
        self.data.column(0)
    }

    /// The design matrix of the linear mean, with any modifiers.
    pub(crate) fn design(&self) -> Points {
        Points::from_fn(self.len(), self.data.dim() - 1, |row, column| self.data.row(row)[column + 1])
    }

    /// One observation's row of the design, without the modifiers.
    ///
    /// Kernels and the noise variance are learnt beside this shorter design. That step takes the coefficients as nearly
    /// known, so many modifiers would absorb a part of the noise.
    pub(crate) fn free_design(&self, observation: usize) -> &[f64] {
        &self.data.row(observation)[1..self.data.dim() - self.modifiers]
    }

    /// Gives access to each observation's relative noise variance, after filling an empty list with ones.
    pub(crate) fn noise_mut(&mut self) -> &mut [f64] {
        self.noise.resize(self.rows.len(), 1.0);
        &mut self.noise
    }

    /// Computes (y - Xβ) / `scale` for the response y and the design X, as a table of one column.
    pub(crate) fn residuals(&self, beta: &[f64], scale: f64) -> Points {
        let residual = |row: &[f64]| (row[0] - dot(&row[1..], beta)) / scale;
        Points::from_fn(self.len(), 1, |at, _| residual(self.data.row(at)))
    }
}
