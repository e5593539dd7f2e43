//! The stationary [`Model`]: its covariates, its parameters, and the coordinates that it gives to rows.
//!
//! The model is y = Xβ + f(x) + random effects + fields + noise. The process f has the covariance σ²k(q), where k is
//! the kernel and q² = Σₗ rₗ²(xₗ - x′ₗ)². Each covariate l is a *term*, and its *relevance* rₗ is one over its range. A
//! *field* is the process of a `gp()` term in space or time. Every other variance is held as a share of σ², so that σ²
//! can be profiled out of the likelihood.

use super::Term;
use crate::data::Covariates;
use crate::geometry::Points;
use crate::likelihood::{Correlation, FieldParameters, Kernel};

/// The least nugget that an optimiser may reach.
pub(crate) const LEAST_NUGGET: f64 = 1e-10;

/// The largest nugget. A model without a process is written down with this nugget and a tiny variance.
pub(crate) const MOST_NUGGET: f64 = 1e8;

/// An error whose variance is under this share of the response's is not worth further work.
pub(crate) const NEGLIGIBLE_SHARE: f64 = 1e-6;

/// Rows need new neighbours once a normalised relevance has changed by more than this ratio plus this margin. The
/// margin keeps changes among tiny relevances from counting.
const MOVED_RATIO: f64 = 1.4;
const MOVED_MARGIN: f64 = 0.01;

/// For the search for neighbours, coordinates are rounded to multiples of one over this number.
const GRID: f64 = (1u32 << 22) as f64;

/// Adding this number, 1.5·2⁵², and subtracting it again rounds a moderate `f64` to a whole number.
const ROUNDER: f64 = 1.5 / f64::EPSILON;

/// These two caps keep the squared distances between any rows finite in the search for neighbours.
const MOST_GRID_STEPS: f64 = 1e100;
const MOST_SPACE_RELEVANCE: f64 = 1e30;

/// A stationary model's covariates and parameters, in standard units.
#[derive(Debug, Clone, PartialEq)]
pub struct Model {
    pub kernel: Kernel,
    pub terms: Vec<Term>,
    /// The process's variance σ².
    pub variance: f64,
    /// The noise variance, as a share of `variance`.
    pub nugget: f64,
    /// The lower triangle of each random effect's covariance, as shares of `variance`.
    pub groups: Vec<f64>,
    /// The parameters of each field, whose variances are shares of `variance` too.
    pub fields: Vec<FieldParameters>,
    /// The coefficients of the linear mean.
    pub beta: Vec<f64>,
}

/// Where one parameter of a field stands in its normal prior.
pub(crate) struct PriorDeviation {
    /// The parameter less the prior's mean.
    pub gap: f64,
    /// One over the prior's variance.
    pub precision: f64,
}

/// One axis of the space in which neighbours are found.
struct NeighborAxis {
    /// The index of the term that the axis reads.
    term: usize,
    /// For a factor, the coordinate of the one level that the axis indicates.
    level: Option<f64>,
    relevance: f64,
}

impl Model {
    /// The chosen columns, in increasing order.
    pub(crate) fn columns(&self) -> Vec<usize> {
        let mut columns: Vec<usize> = self.terms.iter().map(|term| term.column).collect();
        columns.sort_unstable();
        columns
    }

    /// Whether `column` is one of the model's covariates.
    pub(crate) fn has(&self, column: usize) -> bool {
        self.terms.iter().any(|term| term.column == column)
    }

    /// The parameters in the form that the likelihood reads, which leaves out the variance and the mean.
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

    /// Whether the model has only a linear mean and noise.
    pub(crate) fn is_linear(&self) -> bool {
        self.terms.is_empty() && self.groups.is_empty() && self.fields.is_empty()
    }

    /// Each parameter of the fields, set against its prior. The priors are on the fields' own variances, and not on
    /// their shares of the process's variance.
    pub(crate) fn field_priors(&self) -> Vec<PriorDeviation> {
        let with_priors =
            |field: &FieldParameters| field.times(self.variance).with_priors().collect::<Vec<_>>();
        self.fields
            .iter()
            .flat_map(with_priors)
            .map(|(log, prior)| PriorDeviation { gap: log - prior.centre, precision: prior.spread.powi(-2) })
            .collect()
    }

    /// The log prior density of the fields' parameters, up to a constant.
    pub(crate) fn log_prior_of_fields(&self) -> f64 {
        self.field_priors().iter().map(|PriorDeviation { gap, precision }| -0.5 * precision * gap * gap).sum()
    }

    /// Drops the terms whose relevance is zero.
    pub(crate) fn pruned(mut self) -> Self {
        self.terms.retain(|term| term.squared_relevance > 0.0);
        self
    }

    /// Whether the relevances differ enough from those of `earlier`, a model with the same terms, to call for new
    /// neighbours. Multiplying all the relevances by one number changes no neighbour, so they are compared as unit
    /// vectors.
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
            .any(|(now, then)| now.max(then) > MOVED_RATIO * now.min(then) + MOVED_MARGIN)
    }

    /// The model under another kernel. The relevances that are not fixed are rescaled, so that the correlation still
    /// halves at the same distance.
    pub(crate) fn with_kernel(&self, kernel: Kernel) -> Self {
        let stretch = (kernel.half_distance() / self.kernel.half_distance()).powi(2);
        let mut model = Self { kernel, ..self.clone() };
        model.terms.iter_mut().filter(|term| !term.fixed).for_each(|term| term.squared_relevance *= stretch);
        model
    }

    /// The model with every squared relevance that is not fixed set to the mean of all of them.
    pub(crate) fn leveled(&self) -> Self {
        let mean =
            self.terms.iter().map(|term| term.squared_relevance).sum::<f64>() / self.terms.len() as f64;
        let mut model = self.clone();
        model.terms.iter_mut().filter(|term| !term.fixed).for_each(|term| term.squared_relevance = mean);
        model
    }

    /// Each row's coordinate for each term, not yet multiplied by its relevance. The terms' columns index `table`.
    pub(crate) fn points_of(&self, table: &Points) -> Points {
        Points::from_fn(table.len(), self.terms.len(), |row, axis| {
            self.terms[axis].coordinate(table.row(row)[self.terms[axis].column])
        })
    }

    /// As [`Self::points_of`], for these `rows` of the `covariates`.
    pub(crate) fn points(&self, covariates: &Covariates, rows: &[u32]) -> Points {
        Points::by_columns(rows, self.terms.len(), |axis, rows, values| {
            covariates.read(self.terms[axis].column, rows, values);
            values.iter_mut().for_each(|value| *value = self.terms[axis].coordinate(*value));
        })
    }

    /// The space in which rows are ordered and neighbours are found: `points` multiplied by the relevances, with an
    /// indicator for each level of a factor.
    ///
    /// The coordinates and the relevances are first rounded to about seven digits. Otherwise the rounding error of a
    /// change of units would break the ties of discrete covariates differently, and so change the fit.
    pub(crate) fn space(&self, points: &Points) -> Points {
        self.space_in_order(points, None)
    }

    /// As [`Self::space`], with the rows rearranged into `order` if one is given.
    pub(crate) fn space_in_order(&self, points: &Points, order: Option<&[u32]>) -> Points {
        let row_at = |place: usize| order.map_or(place, |order| order[place] as usize);
        let axes = self.neighbor_axes();
        if axes.is_empty() {
            // All the rows coincide. Their numbers stand in as a coordinate, or all would have the same neighbours.
            return Points::from_fn(points.len(), 1, |place, _| row_at(place) as f64);
        }
        Points::by_runs(points.len(), axes.len(), |first, run| {
            for (place, scaled) in (first..).zip(run.chunks_exact_mut(axes.len())) {
                let row = points.row(row_at(place));
                for (scaled, &NeighborAxis { term, level, relevance }) in scaled.iter_mut().zip(&axes) {
                    let coordinate = level.map_or(row[term], |level| f64::from(level == row[term]));
                    let steps = (coordinate * GRID).clamp(-MOST_GRID_STEPS, MOST_GRID_STEPS);
                    let whole_steps = (steps + ROUNDER) - ROUNDER;
                    *scaled = whole_steps * (relevance / GRID);
                }
            }
        })
    }

    /// The axes of [`Self::space`]: one for each numeric term and one for each level of a factor. A term of relevance
    /// zero has none.
    fn neighbor_axes(&self) -> Vec<NeighborAxis> {
        let mut axes = Vec::new();
        for (index, term) in self.terms.iter().enumerate().filter(|(_, term)| term.squared_relevance > 0.0) {
            let relevance = f64::from(term.squared_relevance.sqrt() as f32).min(MOST_SPACE_RELEVANCE);
            // A level's coordinate is twice its code; see `Term::coordinate`.
            axes.extend((1..=term.levels.unwrap_or(1)).map(|code| NeighborAxis {
                term: index,
                level: term.levels.map(|_| 2.0 * code as f64),
                relevance,
            }));
        }
        axes
    }
}

/// A stationary model in the form that the R side holds it.
#[derive(Debug, Clone)]
pub struct Parameters {
    pub kernel: Kernel,
    pub columns: Vec<usize>,
    /// The relevance of each of `columns`, in that column's own units.
    pub relevances: Vec<f64>,
    pub variance: f64,
    /// The noise variance, as a share of `variance`.
    pub nugget: f64,
}
