//! Prediction from a row's nearest neighbours, where the rows are too many or too exact to solve for all at once.
//! The anchors give a trend, and the neighbours what it leaves.

use faer::Mat;

use super::posterior::Partition;
use crate::data::{Estimate, pick};
use crate::geometry::{Blocks, Index, NONE};
use crate::likelihood::{Conditioned, Coordinates};
use crate::response::Beliefs;
use crate::support::cholesky::Cholesky;
use crate::support::points::Points;
use crate::support::runtime::{Result, Runtime};
use crate::support::stats::dot;

pub(crate) struct Neighbors {
    coordinates: Coordinates<f64>,
    points: Points,
    index: Index,
    /// For each latent function, each record's datum less the trend.
    residuals: Beliefs,
}

impl Neighbors {
    /// For all the records, whether pooled or not.
    pub fn new(
        runtime: &Runtime,
        (partition, given): (&Partition, &[Conditioned]),
        coordinates: Coordinates<f64>,
        design: &Points,
        data: &Beliefs,
    ) -> Result<Self> {
        let mut residuals = data.clone();
        for (residuals, given) in residuals.iter_mut().zip(given) {
            let trend = partition.anchored.trend(runtime, given, &coordinates, design)?;
            residuals.iter_mut().zip(trend).for_each(|(datum, trend)| datum.value -= trend);
        }
        let points = Self::points(partition, &coordinates);
        Ok(Self { index: Index::new(&points, points.len()), points, coordinates, residuals })
    }

    fn points(partition: &Partition, rows: &Coordinates<f64>) -> Points {
        if partition.space.is_empty() {
            Points::from_fn(rows.len, 1, |_, _| 0.0)
        } else {
            partition.space.points(rows)
        }
    }

    pub fn predict(
        &self,
        runtime: &Runtime,
        (partition, given): (&Partition, &[Conditioned]),
        (targets, design): (&Coordinates<f64>, &Points),
        m: usize,
    ) -> Result<Beliefs> {
        let blocks = self.index.nearest(runtime, &Self::points(partition, targets), m)?;
        let mut beliefs = self.krige(runtime, partition, targets, &blocks)?;
        for (beliefs, given) in beliefs.iter_mut().zip(given) {
            let trend = partition.anchored.trend(runtime, given, targets, design)?;
            beliefs.iter_mut().zip(trend).for_each(|(belief, trend)| belief.value += trend);
        }
        Ok(beliefs)
    }

    /// At these records, whose `data` are given, without them and their groups.
    pub fn leave_out(
        &self,
        runtime: &Runtime,
        partition: &Partition,
        (rows, data): (&[u32], &Beliefs),
        groups: Option<&[u32]>,
        m: usize,
    ) -> Result<Beliefs> {
        let blocks = self.index.leave_out(runtime, &self.points, groups, rows, m)?;
        let mut beliefs = self.krige(runtime, partition, &self.coordinates.select(rows), &blocks)?;
        for ((beliefs, data), residuals) in beliefs.iter_mut().zip(data).zip(&self.residuals) {
            beliefs.iter_mut().zip(rows).for_each(|(belief, &row)| {
                belief.value += data[row as usize].value - residuals[row as usize].value
            });
        }
        Ok(beliefs)
    }

    /// A block for each of the `targets`, in their order.
    fn krige(
        &self,
        runtime: &Runtime,
        partition: &Partition,
        targets: &Coordinates<f64>,
        blocks: &Blocks,
    ) -> Result<Beliefs> {
        let (covariance, functions) = (&partition.anchored.covariance, self.residuals.len());
        let variances = covariance.variances(targets);
        let of_target = |target: usize| -> Result<Vec<Estimate>> {
            let rows: Vec<u32> =
                blocks.neighbors_of(target).iter().copied().filter(|&row| row != NONE).collect();
            let near = self.coordinates.select::<f64>(&rows);
            let (among, across) = (
                covariance.among(runtime, &near),
                covariance.between(runtime, &near, &targets.select(&[target as u32])),
            );
            let of_function = |residuals: &Vec<Estimate>| {
                let data = pick(residuals, &rows);
                let root = Cholesky::jittered(runtime, || {
                    let mut matrix = among.clone();
                    data.iter().enumerate().for_each(|(at, datum)| matrix[(at, at)] += datum.variance);
                    matrix
                })?;
                let white = root.solve(Mat::from_fn(rows.len(), 2, |at, side| {
                    if side == 0 { across[(at, 0)] } else { data[at].value }
                }));
                let (own, data) = (white.col_as_slice(0), white.col_as_slice(1));
                Ok(Estimate { value: dot(own, data), variance: (variances[target] - dot(own, own)).max(0.0) })
            };
            self.residuals.iter().map(of_function).collect()
        };
        let found = runtime
            .flat_map_chunks(targets.len, 16, |range| range.map(of_target).collect())?
            .into_iter()
            .collect::<Result<Vec<_>>>()?;
        Ok((0..functions).map(|function| found.iter().map(|target| target[function]).collect()).collect())
    }
}
