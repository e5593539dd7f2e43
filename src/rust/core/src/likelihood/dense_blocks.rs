//! The likelihood with large conditioning sets: rows fall into cells, and each row conditions on
//! all earlier rows of its cell.
//!
//! Where the signal is faint or has many dimensions, near rows say little more than any others, and
//! their number is what counts. One dense factorisation then serves a whole cell. The Fisher
//! information would cost O(size³) a parameter, so the average information stands in for it:
//! ½ uⱼᵀK⁻¹uₖ / σ², with uⱼ = KⱼK⁻¹(y - Xβ).

use super::exact::{Cell, Dense, Terms};
use super::{Conditionals, Correlation, Evaluation, FieldParameters, Sums};
use crate::data::{Field, Grouping, Scatter, pick};
use crate::geometry::{Points, all_rows};
use crate::support::dense::Matrix;
use crate::support::random::{Random, draw};
use crate::support::runtime::{Result, Runtime};
use crate::support::stats::range;

/// In single precision the noise must be this share of the variance, and no coordinate more than its inverse.
const LEAST_SINGLE_NOISE: f64 = 2e-3;

#[derive(Debug, Clone)]
pub(crate) struct DenseBlocks {
    /// One cell after another.
    pub rows: Vec<u32>,
    ends: Vec<usize>,
    /// Whether single precision will do, where the noise allows it.
    is_rough: bool,
}

/// What a cell's covariance needs of its rows.
#[derive(Clone, Copy)]
pub(crate) struct Rows<'a> {
    pub points: &'a Points,
    pub noise: &'a [f64],
    pub groupings: &'a [Grouping],
    pub fields: &'a [Field],
}

impl DenseBlocks {
    pub fn new(cells: impl IntoIterator<Item = Vec<u32>>) -> Self {
        let (mut rows, mut ends) = (Vec::new(), Vec::new());
        for cell in cells.into_iter().filter(|cell| !cell.is_empty()) {
            rows.extend(cell);
            ends.push(rows.len());
        }
        Self { rows, ends, is_rough: false }
    }

    /// For decisions that turn on more than a hundredth in log-likelihood.
    pub fn rough(self) -> Self {
        Self { is_rough: true, ..self }
    }

    /// Runs of equal length, and of at most `largest`.
    pub fn of_runs(rows: &[u32], largest: usize) -> Self {
        Self::new(rows.chunks(rows.len().div_ceil(rows.len().div_ceil(largest))).map(<[u32]>::to_vec))
    }

    fn cell(&self, at: usize) -> &[u32] {
        &self.rows[if at > 0 { self.ends[at - 1] } else { 0 }..self.ends[at]]
    }

    /// Some of the cells, with about `count` rows.
    pub fn thinned(&self, count: usize, random: &mut Random) -> Self {
        let cells = (count * self.ends.len()).div_ceil(self.rows.len());
        let some =
            Self::new(draw(self.ends.len(), cells, random).iter().map(|&at| self.cell(at as usize).to_vec()));
        Self { is_rough: self.is_rough, ..some }
    }

    fn each<T: Send>(
        &self,
        runtime: &Runtime,
        correlation: &Correlation,
        all: Rows,
        work: impl Fn(&dyn Cell, &[u32]) -> T + Sync,
    ) -> Result<Vec<T>> {
        let cells = runtime.map_chunks(self.ends.len(), 1, |at| {
            let rows = self.cell(at.start);
            let (groupings, fields) =
                (Grouping::subset(all.groupings, rows), Field::subset(all.fields, rows));
            let (points, noise) = (all.points.select(rows), pick(all.noise, rows));
            let cell: Box<dyn Cell> = if self.is_rough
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

    /// As [`super::Vecchia::conditional_means`], with `rows` for targets; and K⁻¹ times the `data` at those.
    pub fn conditional_means(
        &self,
        runtime: &Runtime,
        correlation: &Correlation,
        all: Rows,
        data: &Points,
    ) -> Result<(Conditionals, Points)> {
        let cells = self.each(runtime, correlation, all, |dense, rows| {
            let own = data.select(rows);
            (dense.conditionals(&own), dense.divide(&own))
        })?;
        let solved: Vec<f64> = cells.iter().flat_map(|cell| cell.1.values().iter().copied()).collect();
        let solved =
            Points::from_fn(self.rows.len(), data.dim(), |row, column| solved[row * data.dim() + column]);
        Ok((Conditionals::join(cells.into_iter().map(|cell| cell.0).collect()), solved))
    }

    /// Likewise, of each row given all the others of its cell.
    pub fn leave_one_out(
        &self,
        runtime: &Runtime,
        correlation: &Correlation,
        all: Rows,
        data: &Points,
    ) -> Result<Conditionals> {
        let cells = self.each(runtime, correlation, all, |dense, rows| {
            dense.leave_one_out(runtime, &all_rows(rows.len()), &data.select(rows))
        })?;
        Ok(Conditionals::join(cells.into_iter().collect::<Result<_>>()?))
    }

    /// The derivatives take the mean from `residuals`, the value profiles it out of `data`.
    pub fn evaluate(
        &self,
        runtime: &Runtime,
        correlation: &Correlation,
        all: Rows,
        (data, residuals): (&Points, &Points),
        scatter: Option<(&Scatter, f64)>,
        variance: Option<f64>,
    ) -> Result<Evaluation> {
        let cells = self.each(runtime, correlation, all, |dense, rows| {
            (dense.conditionals(&data.select(rows)), dense.terms(runtime, residuals.select(rows).values()))
        })?;
        let (means, terms): (Vec<Conditionals>, Vec<Terms>) = cells.into_iter().unzip();
        let sums = Sums::of_conditionals(&Conditionals::join(means), &self.rows, data);
        let mut evaluation = sums.with_scatter(scatter, correlation.nugget).evaluate(variance);
        let variance = evaluation.variance;
        let unit = |j: usize| if j == 0 { variance } else { 1.0 };
        let total = |term: &dyn Fn(&Terms) -> f64| 0.5 * terms.iter().map(term).sum::<f64>();
        let (size, nugget) = (terms[0].traces.len(), all.points.dim() + 1);
        // The scatter depends on the variance and the nugget alone.
        let own = Sums::new(data.dim(), 1)
            .with_scatter(scatter, correlation.nugget)
            .at(evaluation.beta.clone(), Some(variance));
        let place = |j: usize| (j == 0 || j == nugget).then_some(j.min(1));
        evaluation.gradient.extend((1..size).map(|j| {
            total(&|cell| cell.quadratics[j] / variance - cell.traces[j])
                + place(j).map_or(0.0, |j| own.gradient[j])
        }));
        evaluation.information = Matrix::from_fn(size, |j, k| {
            total(&|cell| cell.information[(j, k)]) / (variance * unit(j) * unit(k))
                + place(j).zip(place(k)).map_or(0.0, |at| own.information[at])
        });
        Ok(evaluation)
    }
}

fn allows_single_precision(correlation: &Correlation, points: &Points, noise: &[f64]) -> bool {
    let (least, most) = if noise.is_empty() { (1.0, 1.0) } else { range(noise.iter().copied()) };
    let of_fields = correlation.fields.iter().map(FieldParameters::variance);
    let variance = 1.0 + correlation.groups.iter().map(|share| share.abs()).chain(of_fields).sum::<f64>();
    let scales: Vec<f64> =
        correlation.squared_relevances.iter().map(|squared| squared.sqrt().max(1.0)).collect();
    let is_near = |row: usize| {
        points
            .row(row)
            .iter()
            .zip(&scales)
            .all(|(value, scale)| value.abs() * scale * LEAST_SINGLE_NOISE < 1.0)
    };
    correlation.nugget * least > LEAST_SINGLE_NOISE * variance
        && correlation.nugget * most < 1e20
        && (0..points.len()).all(is_near)
}
