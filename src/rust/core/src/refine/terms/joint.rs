//! The joint kernel: a Matérn function of the distance between warped, scaled and rotated coordinates.
//!
//! The rotation adds a weighted sum of all numbers, and a vector for each level of a factor, to the leading
//! coordinates. With few columns those are all, and with many it is of low rank.

use faer::{Mat, MatRef};

use super::features::{Features, Mixture, Reading};
use super::parameters::{Name, ProcessParameters};
use crate::likelihood::{Covariance, CovarianceGradient, Kernel, LEVEL_GAP, Runs, Shape};
use crate::support::dense::product;
use crate::support::real::Real;
use crate::support::stats::dot;

pub(crate) struct Joint<'a> {
    reading: &'a Reading,
    parameters: &'a ProcessParameters,
    kernels: [Kernel; 2],
    /// How far the smoothness lies from the first kernel to the second.
    share: f64,
    /// For each column; a scale of one halves the correlation within one unit, whatever the smoothness.
    scales: Vec<f64>,
    mixtures: Vec<Mixture>,
}

impl<'a> Joint<'a> {
    pub fn new(reading: &'a Reading, parameters: &'a ProcessParameters, kernel: Kernel) -> Self {
        let (kernels, share) = parameters[Name::Smoothness].first().map_or(([kernel; 2], 0.0), |&place| {
            let lower = (place as usize).min(Kernel::MATERN.len() - 2);
            ([Kernel::MATERN[lower], Kernel::MATERN[lower + 1]], place - lower as f64)
        });
        let half = Shape::between(kernels, share).half_distance();
        let scales = parameters[Name::Scales].iter().map(|log| half * log.exp()).collect();
        let mixtures = Mixture::all(
            &parameters[Name::Shapes],
            reading.numbers.len().min(parameters[Name::Scales].len()),
        );
        Self { reading, parameters, kernels, share, scales, mixtures }
    }

    pub fn describe(&self, covariance: &mut Covariance) {
        covariance.joint = self.parameters.positive(Name::JointVariance);
        covariance.shape = Shape::between(self.kernels, self.share);
        covariance.level_gaps =
            self.scales[self.mixtures.len()..].iter().map(|scale| LEVEL_GAP * scale * scale).collect();
    }

    /// A column for each number, and then one for each level.
    fn rotation(&self) -> MatRef<'a, f64> {
        let (values, sources) =
            (&self.parameters[Name::Rotation], self.mixtures.len() + self.reading.levels());
        MatRef::from_column_major_slice(values, values.len() / sources.max(1), sources)
    }

    /// Before the rotation, with a column for each row.
    fn scaled(&self, features: &Features, rows: &[u32]) -> Mat<f64> {
        let value = |number: usize, at: usize| {
            self.scales[number] * self.mixtures[number].at(&features.numbers(rows[at])[number])
        };
        Mat::from_fn(self.mixtures.len(), rows.len(), value)
    }

    pub fn coordinates<T: Real>(&self, features: &Features, rows: &[u32]) -> Runs<T> {
        let (scaled, rotation, numbers) = (self.scaled(features, rows), self.rotation(), self.mixtures.len());
        let mut added = product(rotation.subcols(0, numbers), scaled.as_ref());
        for (at, &row) in rows.iter().enumerate().filter(|_| rotation.nrows() > 0) {
            for (factor, level) in features.levels(self.reading, row) {
                let own = added.col_as_slice_mut(at).iter_mut().zip(rotation.col(numbers + level).iter());
                own.for_each(|(sum, entry)| *sum += self.scales[numbers + factor] * entry);
            }
        }
        let part = |matrix: &Mat<f64>, row: usize, axis: usize| {
            matrix.col_as_slice(row).get(axis).copied().unwrap_or(0.0)
        };
        Runs::from_fn(rows.len(), numbers.max(rotation.nrows()), |row, axis| {
            part(&scaled, row, axis) + part(&added, row, axis)
        })
    }

    pub fn add_gradient<T: Real>(
        &self,
        features: &Features,
        rows: &[u32],
        found: &CovarianceGradient<T>,
        gradient: &mut ProcessParameters,
    ) {
        if !self.parameters.has(Name::JointVariance) {
            return;
        }
        let (scaled, rotation, numbers) = (self.scaled(features, rows), self.rotation(), self.mixtures.len());
        let (rank, variance) = (rotation.nrows(), self.parameters.positive(Name::JointVariance));
        let leading = Mat::from_fn(rank, rows.len(), |axis, row| found.joint[(row, axis)].wide());
        let by_rotation = product(leading.as_ref(), scaled.transpose());
        gradient[Name::Rotation]
            .iter_mut()
            .zip(by_rotation.col_iter().flat_map(|column| column.iter()))
            .for_each(|(sum, term)| *sum += term);
        let through = product(rotation.subcols(0, numbers).transpose(), leading.as_ref());
        let mut by_scale = vec![0.0; self.scales.len()];
        for (at, &row) in rows.iter().enumerate() {
            for (number, read) in features.numbers(row).iter().enumerate() {
                let slope = found.joint[(at, number)].wide() + through[(number, at)];
                by_scale[number] += slope * scaled[(number, at)];
                self.mixtures[number].add_gradient(
                    read,
                    slope * self.scales[number],
                    number,
                    &mut gradient[Name::Shapes],
                );
            }
            for (factor, level) in features.levels(self.reading, row) {
                let (scale, own) =
                    (self.scales[numbers + factor], (numbers + level) * rank..(numbers + level + 1) * rank);
                by_scale[numbers + factor] +=
                    scale * dot(leading.col_as_slice(at), &self.parameters[Name::Rotation][own.clone()]);
                gradient[Name::Rotation][own]
                    .iter_mut()
                    .zip(leading.col_as_slice(at))
                    .for_each(|(sum, slope)| *sum += scale * slope);
            }
        }
        for (column, slope) in (numbers..).zip(&found.level_gaps) {
            by_scale[column] += 2.0 * LEVEL_GAP * self.scales[column].powi(2) * slope;
        }
        gradient[Name::Scales].iter_mut().zip(&by_scale).for_each(|(sum, term)| *sum += term);
        let [rough, smooth] =
            self.kernels.map(|kernel| variance * dot(&Shape::of(kernel).coefficients, &found.powers));
        let stretch = (self.kernels[1].half_distance() / self.kernels[0].half_distance()).ln();
        gradient.add_to(Name::JointVariance, rough + self.share * (smooth - rough));
        gradient.add_to(Name::Smoothness, smooth - rough + stretch * by_scale.iter().sum::<f64>());
    }
}
