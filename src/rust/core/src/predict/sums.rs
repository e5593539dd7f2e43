//! The covariance of weighted sums of a surface's values, as in the average behind a partial dependence.
//!
//! A sum reaches across all the data, which neighbours cannot follow, so this is dense. Beyond some thousand
//! points a sample of them stands for all, with less noise to match.

use faer::{Mat, MatRef};

use super::predictor::{Inputs, Predictor};
use crate::data::noise_at;
use crate::likelihood::KernelRows;
use crate::support::dense::{Root, outer, product};
use crate::support::points::Points;
use crate::support::random::spaced;
use crate::support::runtime::{Result, Runtime};

const MOST_POINTS: usize = 2000;

/// The points that sums are conditioned on, factorised.
pub(super) struct Support {
    rows: KernelRows,
    root: Root,
    /// L⁻¹ times the columns of the uncertain coefficients.
    white: Mat<f64>,
}

impl Support {
    pub fn new(runtime: &Runtime, predictor: &Predictor) -> Result<Self> {
        let (model, n) = (&predictor.model, predictor.points.len());
        let places = spaced(n, MOST_POINTS);
        let points = predictor.points.select(&places);
        let rows = KernelRows::new(&model.correlation(), &points);
        let [mut matrix, _] = rows.matrices(runtime, &points);
        for (at, &place) in places.iter().enumerate() {
            matrix[(at, at)] += 1e-11
                + model.nugget * noise_at(&predictor.noise, place as usize) * places.len() as f64 / n as f64;
        }
        let root = Root::new(matrix.as_ref())?;
        let white = root.solve(Mat::from_fn(places.len(), predictor.data.dim() - 1, |row, column| {
            predictor.data.row(places[row] as usize)[column + 1]
        }));
        Ok(Self { rows, root, white })
    }

    /// Each of the `inputs` has a weight in one of the sums, which count from zero.
    pub fn covariance(
        &self,
        runtime: &Runtime,
        predictor: &Predictor,
        inputs: &Inputs,
        (sums, weights): (&[u32], &[f64]),
    ) -> Result<Vec<f64>> {
        let (model, count) = (&predictor.model, sums.iter().max().map_or(0, |&last| last as usize + 1));
        let targets = model.points_of(&inputs.table);
        let shares =
            Mat::from_fn(
                inputs.len(),
                count,
                |row, sum| if sums[row] as usize == sum { weights[row] } else { 0.0 },
            );
        let summed = |rows: &KernelRows| -> Result<Mat<f64>> {
            let parts = runtime.map_chunks(inputs.len(), 128, |range| {
                let some: Points = targets.select(&range.clone().map(|row| row as u32).collect::<Vec<u32>>());
                product(rows.matrices(runtime, &some)[0].as_ref(), shares.subrows(range.start, range.len()))
            })?;
            Ok(parts.into_iter().reduce(|sum, part| sum + part).unwrap_or_else(Mat::new))
        };
        let prior =
            product(shares.transpose(), summed(&KernelRows::new(&model.correlation(), &targets))?.as_ref());
        let white = self.root.solve(summed(&self.rows)?);
        let size = self.white.ncols();
        let columns = predictor.linear_columns(inputs);
        let own = product(
            Mat::from_fn(size, inputs.len(), |column, row| columns.row(row)[column]).as_ref(),
            shares.as_ref(),
        );
        let leverage = own - product(self.white.transpose(), white.as_ref());
        let of_mean = product(
            leverage.transpose(),
            product(MatRef::from_column_major_slice(&predictor.covariance, size, size), leverage.as_ref())
                .as_ref(),
        );
        let total = (prior - outer(white.transpose())) * model.variance + of_mean;
        Ok(total.col_iter().flat_map(|column| column.iter().copied()).collect())
    }
}
