//! A likelihood with large conditioning sets. The rows are cut into *cells*, which are treated as independent, and each
//! cell gets its exact likelihood. So each row conditions on all the earlier rows of its cell.
//!
//! Where the signal is faint or has many dimensions, near rows say little more than any others, and the number of rows
//! that are conditioned on is what counts. One dense factorisation then serves a whole cell. Cells also carry the
//! random effects and the fields (the `gp()` terms), which the Vecchia engine ignores.
//!
//! Let the response have the covariance σ²K, with the derivatives Kⱼ, and let α = K⁻¹(y - Xβ). The gradient is
//! ½(αᵀKⱼα / σ² - tr(K⁻¹Kⱼ)). The Fisher information would cost O(size³) a parameter, so the *average information*
//! ½ αᵀKⱼK⁻¹Kₖα / σ² stands in for it.

use super::exact::{Cell, Dense, DerivativeTerms};
use super::{Conditionals, Correlation, Evaluation, FieldParameters, ScatterShare, Sums};
use crate::data::{Field, Grouping, pick};
use crate::geometry::{Points, all_rows};
use crate::support::dense::SymmetricMatrix;
use crate::support::random::{Random, draw};
use crate::support::runtime::{Result, Runtime};
use crate::support::stats::range;

/// Single precision needs every row's noise to exceed this share of the variance. It also needs every coordinate to be
/// smaller than the inverse of this number, since large coordinates lose the digits of their differences.
const LEAST_SINGLE_NOISE: f64 = 2e-3;

/// Single precision needs every row's noise to be under this value, which keeps it far from overflow.
const MOST_SINGLE_NOISE: f64 = 1e20;

/// Some of a sample's rows, cut into cells.
#[derive(Debug, Clone)]
pub(crate) struct DenseBlocks {
    /// The rows of all the cells, one cell after another.
    pub rows: Vec<u32>,
    /// Where each cell ends in `rows`.
    ends: Vec<usize>,
    /// Whether a cell is factorised in single precision when its noise and coordinates allow that.
    may_use_single_precision: bool,
}

/// What the covariance needs to know of all the sample's rows. Each cell picks its own rows from it.
#[derive(Clone, Copy)]
pub(crate) struct Rows<'a> {
    pub points: &'a Points,
    /// Each row's noise variance, as a multiple of the nugget. An empty list stands for ones.
    pub noise: &'a [f64],
    pub groupings: &'a [Grouping],
    pub fields: &'a [Field],
}

/// The results of [`DenseBlocks::conditional_means`], in the order of [`DenseBlocks::rows`].
pub(crate) struct SolvedCells {
    /// The distribution of each row given the earlier rows of its cell.
    pub conditionals: Conditionals,
    /// K⁻¹ times each column of the data.
    pub solved: Points,
}

impl DenseBlocks {
    /// Takes the rows of each cell, and drops the empty cells.
    pub fn new(cells: impl IntoIterator<Item = Vec<u32>>) -> Self {
        let mut rows = Vec::new();
        let mut ends = Vec::new();
        for cell in cells.into_iter().filter(|cell| !cell.is_empty()) {
            rows.extend(cell);
            ends.push(rows.len());
        }
        Self { rows, ends, may_use_single_precision: false }
    }

    /// Allows single precision, which is faster. It suits decisions that an error of a hundredth in the log-likelihood
    /// would not change.
    pub fn rough(self) -> Self {
        Self { may_use_single_precision: true, ..self }
    }

    /// Cuts `rows`, in their order, into the fewest cells of at most `largest` rows. All but the last are equally long.
    pub fn of_runs(rows: &[u32], largest: usize) -> Self {
        let cell_count = rows.len().div_ceil(largest);
        Self::new(rows.chunks(rows.len().div_ceil(cell_count)).map(<[u32]>::to_vec))
    }

    /// The rows of the cell with the index `at`.
    fn cell(&self, at: usize) -> &[u32] {
        let start = if at > 0 { self.ends[at - 1] } else { 0 };
        &self.rows[start..self.ends[at]]
    }

    /// Draws whole cells at random, enough to hold about `count` rows.
    pub fn thinned(&self, count: usize, random: &mut Random) -> Self {
        let cell_count = (count * self.ends.len()).div_ceil(self.rows.len());
        let drawn = draw(self.ends.len(), cell_count, random);
        let cells = drawn.iter().map(|&at| self.cell(at as usize).to_vec());
        Self { may_use_single_precision: self.may_use_single_precision, ..Self::new(cells) }
    }

    /// Factorises the cells in parallel, and returns the result of `work` on each cell's process and rows.
    fn map_cells<T: Send>(
        &self,
        runtime: &Runtime,
        correlation: &Correlation,
        all: Rows,
        work: impl Fn(&dyn Cell, &[u32]) -> T + Sync,
    ) -> Result<Vec<T>> {
        let cells = runtime.map_chunks(self.ends.len(), 1, |at| {
            let rows = self.cell(at.start);
            let groupings = Grouping::subset(all.groupings, rows);
            let fields = Field::subset(all.fields, rows);
            let points = all.points.select(rows);
            let noise = pick(all.noise, rows);
            let cell: Box<dyn Cell> = if self.may_use_single_precision
                && allows_single_precision(correlation, &points, &noise)
            {
                Box::new(Dense::<f32>::in_precision(runtime, correlation, points, noise, groupings, &fields)?)
            } else {
                Box::new(Dense::<f64>::in_precision(runtime, correlation, points, noise, groupings, &fields)?)
            };
            runtime.check().map(|()| work(cell.as_ref(), rows))
        })?;
        cells.into_iter().collect()
    }

    /// Predicts each column of `data` at each row from the earlier rows of its cell, and solves K against the `data`.
    pub fn conditional_means(
        &self,
        runtime: &Runtime,
        correlation: &Correlation,
        all: Rows,
        data: &Points,
    ) -> Result<SolvedCells> {
        let cells = self.map_cells(runtime, correlation, all, |dense, rows| {
            let data = data.select(rows);
            SolvedCells { conditionals: dense.conditionals(&data), solved: dense.divide(&data) }
        })?;
        let solved: Vec<f64> = cells.iter().flat_map(|cell| cell.solved.values().iter().copied()).collect();
        Ok(SolvedCells {
            conditionals: Conditionals::join(cells.into_iter().map(|cell| cell.conditionals).collect()),
            solved: Points::from_fn(self.rows.len(), data.dim(), |row, column| {
                solved[row * data.dim() + column]
            }),
        })
    }

    /// Predicts each column of `data` at each row from all the other rows of its cell, in the order of `self.rows`.
    pub fn leave_one_out(
        &self,
        runtime: &Runtime,
        correlation: &Correlation,
        all: Rows,
        data: &Points,
    ) -> Result<Conditionals> {
        let cells = self.map_cells(runtime, correlation, all, |dense, rows| {
            dense.leave_one_out(runtime, &all_rows(rows.len()), &data.select(rows))
        })?;
        Ok(Conditionals::join(cells.into_iter().collect::<Result<_>>()?))
    }

    /// The log-likelihood with its gradient and average information. If no `variance` is given, it takes the likeliest.
    ///
    /// The value profiles the mean out of `data`, which holds the response and then the design. The derivatives are
    /// needed in the same pass, before that mean is known, so they use the caller's `residuals`.
    pub fn evaluate(
        &self,
        runtime: &Runtime,
        correlation: &Correlation,
        all: Rows,
        (data, residuals): (&Points, &Points),
        scatter: Option<ScatterShare>,
        variance: Option<f64>,
    ) -> Result<Evaluation> {
        let cells = self.map_cells(runtime, correlation, all, |dense, rows| {
            let conditionals = dense.conditionals(&data.select(rows));
            let terms = dense.derivative_terms(runtime, residuals.select(rows).values());
            (conditionals, terms)
        })?;
        let (means, terms): (Vec<Conditionals>, Vec<DerivativeTerms>) = cells.into_iter().unzip();
        let sums = Sums::of_conditionals(&Conditionals::join(means), &self.rows, data);
        let mut evaluation = sums.with_scatter(scatter, correlation.nugget).evaluate(variance);
        let variance = evaluation.variance;

        // The scatter of replicates depends on the variance and the nugget alone. Its derivatives are evaluated on
        // their own, where those two parameters have the indices 0 and 1.
        let of_scatter = Sums::new(data.dim(), 1)
            .with_scatter(scatter, correlation.nugget)
            .evaluate_at(evaluation.beta.clone(), Some(variance));
        let nugget_index = all.points.dim() + 1;
        let index_in_scatter = |j: usize| (j == 0 || j == nugget_index).then_some(j.min(1));

        let parameters = terms[0].traces.len();
        let half_total = |term: &dyn Fn(&DerivativeTerms) -> f64| 0.5 * terms.iter().map(term).sum::<f64>();
        // The sums have already given the derivative in the variance, which has the index 0.
        evaluation.gradient.extend((1..parameters).map(|j| {
            half_total(&|cell| cell.quadratics[j] / variance - cell.traces[j])
                + index_in_scatter(j).map_or(0.0, |j| of_scatter.gradient[j])
        }));
        // The cells' terms for the variance are those for its logarithm, and need one more division by it.
        let unit = |j: usize| if j == 0 { variance } else { 1.0 };
        evaluation.information = SymmetricMatrix::from_fn(parameters, |j, k| {
            half_total(&|cell| cell.information[(j, k)]) / (variance * unit(j) * unit(k))
                + index_in_scatter(j).zip(index_in_scatter(k)).map_or(0.0, |at| of_scatter.information[at])
        });
        Ok(evaluation)
    }
}

/// Whether a cell's noise is large enough, and its coordinates small enough, for single precision to be accurate.
fn allows_single_precision(correlation: &Correlation, points: &Points, noise: &[f64]) -> bool {
    let (least, most) = if noise.is_empty() { (1.0, 1.0) } else { range(noise.iter().copied()) };
    let of_fields = correlation.fields.iter().map(FieldParameters::variance);
    let variance = 1.0 + correlation.groups.iter().map(|share| share.abs()).chain(of_fields).sum::<f64>();
    let scales: Vec<f64> =
        correlation.squared_relevances.iter().map(|squared| squared.sqrt().max(1.0)).collect();
    let has_small_coordinates = |row: usize| {
        points
            .row(row)
            .iter()
            .zip(&scales)
            .all(|(value, scale)| value.abs() * scale * LEAST_SINGLE_NOISE < 1.0)
    };
    correlation.nugget * least > LEAST_SINGLE_NOISE * variance
        && correlation.nugget * most < MOST_SINGLE_NOISE
        && (0..points.len()).all(has_small_coordinates)
}
