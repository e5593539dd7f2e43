//! The likelihood with large conditioning sets: rows fall into cells, and each row conditions on
//! all earlier rows of its cell.
//!
//! Where the signal is faint or has many dimensions, near rows say little more than any others, and
//! their number is what counts. One dense factorisation then serves a whole cell. The Fisher
//! information would cost O(size³) a parameter, so the average information stands in for it:
//! ½ uⱼᵀK⁻¹uₖ / σ², with uⱼ = KⱼK⁻¹(y - Xβ).

use super::exact::{Dense, Terms};
use super::{Conditionals, Correlation, Evaluation, Sums};
use crate::data::{Scatter, pick};
use crate::geometry::Points;
use crate::support::dense::Matrix;
use crate::support::runtime::{Result, Runtime};

/// Rows in random order, cut into runs of equal length.
#[derive(Debug, Clone)]
pub(crate) struct DenseBlocks {
    pub rows: Vec<u32>,
    size: usize,
}

impl DenseBlocks {
    pub fn new(rows: Vec<u32>, largest: usize) -> Self {
        Self { size: rows.len().div_ceil(rows.len().div_ceil(largest)), rows }
    }

    /// The first cells, with at least `count` rows if there are so many.
    pub fn first(&self, count: usize) -> Self {
        Self {
            rows: self.rows[..self.rows.len().min(count.next_multiple_of(self.size))].to_vec(),
            size: self.size,
        }
    }

    fn each<T: Send>(
        &self,
        runtime: &Runtime,
        correlation: &Correlation,
        (points, noise): (&Points, &[f64]),
        work: impl Fn(&Dense, &[u32]) -> T + Sync,
    ) -> Result<Vec<T>> {
        let cells = runtime.map_chunks(self.rows.len(), self.size, |range| {
            let rows = &self.rows[range];
            let dense = Dense::new(runtime, correlation, points.select(rows), pick(noise, rows))?;
            runtime.check().map(|()| work(&dense, rows))
        })?;
        cells.into_iter().collect()
    }

    /// As [`super::Vecchia::conditional_means`], with `rows` for targets.
    pub fn conditional_means(
        &self,
        runtime: &Runtime,
        correlation: &Correlation,
        (points, noise): (&Points, &[f64]),
        data: &Points,
    ) -> Result<Conditionals> {
        Ok(Conditionals::join(self.each(runtime, correlation, (points, noise), |dense, rows| {
            dense.conditionals(&data.select(rows))
        })?))
    }

    /// The derivatives take the mean from `residuals`, the value profiles it out of `data`.
    pub fn evaluate(
        &self,
        runtime: &Runtime,
        correlation: &Correlation,
        (points, noise): (&Points, &[f64]),
        (data, residuals): (&Points, &Points),
        scatter: Option<(&Scatter, f64)>,
        variance: Option<f64>,
    ) -> Result<Evaluation> {
        let cells = self.each(runtime, correlation, (points, noise), |dense, rows| {
            (dense.conditionals(&data.select(rows)), dense.terms(runtime, residuals.select(rows).values()))
        })?;
        let (means, terms): (Vec<Conditionals>, Vec<Terms>) = cells.into_iter().unzip();
        let sums = Sums::of_conditionals(&Conditionals::join(means), &self.rows, data);
        let mut evaluation = sums.with_scatter(scatter, correlation.nugget).evaluate(variance);
        let variance = evaluation.variance;
        let unit = |j: usize| if j == 0 { variance } else { 1.0 };
        let total = |term: &dyn Fn(&Terms) -> f64| 0.5 * terms.iter().map(term).sum::<f64>();
        let size = points.dim() + 2;
        // The scatter depends on the variance and the nugget alone.
        let own = Sums::new(data.dim(), 1)
            .with_scatter(scatter, correlation.nugget)
            .at(evaluation.beta.clone(), Some(variance));
        let place = |j: usize| (j == 0 || j == size - 1).then_some(j.min(1));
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
