//! A model's covariates and parameters, and the coordinates that they give to rows.

use super::Term;
use crate::data::Covariates;
use crate::geometry::Points;
use crate::likelihood::{Correlation, FieldParameters, Kernel};

/// Bounds on the nugget. The upper one is how a model without a process is written down.
pub(crate) const LEAST_NUGGET: f64 = 1e-10;
pub(crate) const MOST_NUGGET: f64 = 1e8;

/// An error with this share of the response's variance is not worth further work.
pub(crate) const NEGLIGIBLE_SHARE: f64 = 1e-6;

#[derive(Debug, Clone, PartialEq)]
pub struct Model {
    pub kernel: Kernel,
    pub terms: Vec<Term>,
    pub variance: f64,
    /// The noise variance as a share of `variance`.
    pub nugget: f64,
    /// The covariances of the sample's random effects, likewise.
    pub groups: Vec<f64>,
    /// Their variances are shares too.
    pub fields: Vec<FieldParameters>,
    pub beta: Vec<f64>,
}

impl Model {
    /// The chosen columns, in increasing order.
    pub(crate) fn columns(&self) -> Vec<usize> {
        let mut columns: Vec<usize> = self.terms.iter().map(|term| term.column).collect();
        columns.sort_unstable();
        columns
    }

    pub(crate) fn has(&self, column: usize) -> bool {
        self.terms.iter().any(|term| term.column == column)
    }

    pub(crate) fn correlation(&self) -> Correlation {
        Correlation {
            kernel: self.kernel,
            squared_relevances: self.terms.iter().map(|term| term.squared_relevance).collect(),
            factors: (0..self.terms.len()).filter(|&index| self.terms[index].levels.is_some()).collect(),
            nugget: self.nugget,
            groups: self.groups.clone(),
            fields: self.fields.clone(),
        }
    }

    /// Whether it has only a linear mean and noise.
    pub(crate) fn is_linear(&self) -> bool {
        self.terms.is_empty() && self.groups.is_empty() && self.fields.is_empty()
    }

    /// For each parameter of the fields, its distance from its prior's centre and that prior's precision.
    pub(crate) fn field_priors(&self) -> Vec<(f64, f64)> {
        let of = |field: &FieldParameters| field.times(self.variance).with_priors().collect::<Vec<_>>();
        self.fields
            .iter()
            .flat_map(of)
            .map(|(log, prior)| (log - prior.centre, prior.spread.powi(-2)))
            .collect()
    }

    /// Up to a constant.
    pub(crate) fn log_prior_of_fields(&self) -> f64 {
        self.field_priors().iter().map(|(gap, precision)| -0.5 * precision * gap * gap).sum()
    }

    /// Without the terms whose relevance is zero.
    pub(crate) fn pruned(mut self) -> Self {
        self.terms.retain(|term| term.squared_relevance > 0.0);
        self
    }

    /// Whether the relevances differ enough from those of `earlier`, a model of the same terms, to
    /// call for new neighbours. A common factor changes no neighbour.
    pub(crate) fn has_moved_from(&self, earlier: &Self) -> bool {
        let direction = |model: &Self| -> Vec<f64> {
            let total: f64 = model.terms.iter().map(|term| term.squared_relevance).sum();
            model
                .terms
                .iter()
                .map(|term| (term.squared_relevance / total.max(f64::MIN_POSITIVE)).sqrt())
                .collect()
        };
        direction(self)
            .iter()
            .zip(direction(earlier))
            .any(|(now, then)| now.max(then) > 1.4 * now.min(then) + 0.01)
    }

    /// The same model under another kernel, whose correlations halve at the same distance.
    pub(crate) fn with_kernel(&self, kernel: Kernel) -> Self {
        let stretch = (kernel.half_distance() / self.kernel.half_distance()).powi(2);
        let mut model = Self { kernel, ..self.clone() };
        model.terms.iter_mut().filter(|term| !term.fixed).for_each(|term| term.squared_relevance *= stretch);
        model
    }

    /// The model with all free squared relevances at their mean.
    pub(crate) fn leveled(&self) -> Self {
        let mean =
            self.terms.iter().map(|term| term.squared_relevance).sum::<f64>() / self.terms.len() as f64;
        let mut model = self.clone();
        model.terms.iter_mut().filter(|term| !term.fixed).for_each(|term| term.squared_relevance = mean);
        model
    }

    /// A coordinate for each term, from a table of the columns' values.
    pub(crate) fn points_of(&self, table: &Points) -> Points {
        Points::from_fn(table.len(), self.terms.len(), |row, axis| {
            self.terms[axis].coordinate(table.row(row)[self.terms[axis].column])
        })
    }

    /// A coordinate for each term at these rows.
    pub(crate) fn points(&self, covariates: &Covariates, rows: &[u32]) -> Points {
        Points::by_columns(rows, self.terms.len(), |axis, rows, values| {
            covariates.read(self.terms[axis].column, rows, values);
            values.iter_mut().for_each(|value| *value = self.terms[axis].coordinate(*value));
        })
    }

    /// The space in which rows are ordered and neighbours found: `points` scaled by the relevances,
    /// with an indicator for each level of a factor.
    ///
    /// Both are first rounded to about seven digits. Otherwise the rounding error of a change of
    /// units would break the ties of discrete covariates differently, and change the fit.
    pub(crate) fn space(&self, points: &Points) -> Points {
        self.space_in_order(points, None)
    }

    pub(crate) fn space_in_order(&self, points: &Points, order: Option<&[u32]>) -> Points {
        let row_at = |place: usize| order.map_or(place, |order| order[place] as usize);
        const GRID: f64 = (1u32 << 22) as f64;
        let mut axes: Vec<(usize, Option<f64>, f64)> = Vec::new();
        for (axis, term) in self.terms.iter().enumerate().filter(|(_, term)| term.squared_relevance > 0.0) {
            let relevance = f64::from(term.squared_relevance.sqrt() as f32).min(1e30);
            axes.extend(
                (1..=term.levels.unwrap_or(1))
                    .map(|code| (axis, term.levels.map(|_| 2.0 * code as f64), relevance)),
            );
        }
        if axes.is_empty() {
            // All rows coincide; their numbers keep them from all having the same neighbours.
            return Points::from_fn(points.len(), 1, |place, _| row_at(place) as f64);
        }
        Points::by_runs(points.len(), axes.len(), |first, run| {
            for (place, scaled) in (first..).zip(run.chunks_exact_mut(axes.len())) {
                let row = points.row(row_at(place));
                for (scaled, &(axis, level, relevance)) in scaled.iter_mut().zip(&axes) {
                    // Keeps squared distances finite for any point, and adding 1.5 * 2^52 rounds.
                    let steps = (level.map_or(row[axis], |level| f64::from(level == row[axis])) * GRID)
                        .clamp(-1e100, 1e100);
                    *scaled = ((steps + 1.5 / f64::EPSILON) - 1.5 / f64::EPSILON) * (relevance / GRID);
                }
            }
        })
    }
}

/// A model as the R side holds it: relevances in the columns' own units.
#[derive(Debug, Clone)]
pub struct Parameters {
    pub kernel: Kernel,
    pub columns: Vec<usize>,
    pub relevances: Vec<f64>,
    pub variance: f64,
    pub nugget: f64,
}
