//! The *joint* kernel of the model: a Matérn function of one distance between rows, to which all its columns
//! contribute.
//!
//! Each numeric column (a *number*) is warped and multiplied by its scale, which gives a vector s. A row's coordinates
//! are s + As, plus a vector for the level of each factor, times that factor's scale. The matrix A and those vectors
//! are together called the *rotation*, though they need not be orthogonal. The rotation lets an effect run obliquely to
//! the axes, and lets some levels lie nearer than others. It adds only to the leading coordinates: with few columns
//! those are all, and with many it has a low rank.
//!
//! Two different levels of a factor are also a fixed gap apart, times the factor's scale. The smoothness is continuous,
//! since the kernel is a mixture of two consecutive Matérn kernels.

use faer::{Mat, MatRef};

use super::features::{Features, Reading};
use super::mixture::Mixture;
use super::parameters::{Name, ProcessParameters};
use crate::likelihood::{Covariance, CovarianceGradient, Kernel, KernelShape, LEVEL_GAP, Runs};
use crate::support::dense::product;
use crate::support::real::Real;
use crate::support::stats::dot;

/// The joint kernel under some parameters. Its blocks are all empty in a model that lacks it.
pub(super) struct Joint<'a> {
    reading: &'a Reading,
    parameters: &'a ProcessParameters,
    /// The two Matérn kernels that the smoothness lies between.
    kernels: [Kernel; 2],
    /// The second kernel's share of the mixture.
    share: f64,
    /// The factor on each column: the parameter's exponential, times the distance at which the kernel falls to one
    /// half. So a parameter of zero halves the correlation over one unit of the column, whatever the smoothness.
    scales: Vec<f64>,
    /// The warp of each number.
    mixtures: Vec<Mixture>,
}

impl<'a> Joint<'a> {
    /// The fixed `kernel` is used unless the smoothness is one of the `parameters`.
    pub fn new(reading: &'a Reading, parameters: &'a ProcessParameters, kernel: Kernel) -> Self {
        let (kernels, share) = parameters[Name::Smoothness].first().map_or(([kernel; 2], 0.0), |&place| {
            let lower = (place as usize).min(Kernel::MATERN.len() - 2);
            ([Kernel::MATERN[lower], Kernel::MATERN[lower + 1]], place - lower as f64)
        });
        let half_distance = KernelShape::between(kernels, share).half_distance();
        let scales = parameters[Name::Scales].iter().map(|log| half_distance * log.exp()).collect();
        let mixtures = Mixture::all(
            &parameters[Name::Shapes],
            reading.numbers.len().min(parameters[Name::Scales].len()),
        );
        Self { reading, parameters, kernels, share, scales, mixtures }
    }

    /// Writes the variance, the kernel's shape and the squared distance between each factor's levels into the
    /// `covariance`.
    pub fn describe(&self, covariance: &mut Covariance) {
        covariance.joint = self.parameters.positive(Name::JointVariance);
        covariance.shape = KernelShape::between(self.kernels, self.share);
        covariance.level_gaps =
            self.scales[self.mixtures.len()..].iter().map(|scale| LEVEL_GAP * scale * scale).collect();
    }

    /// The rotation, with a row for each leading coordinate. It has a column for each number, and then one for each
    /// level.
    fn rotation(&self) -> MatRef<'a, f64> {
        let values = &self.parameters[Name::Rotation];
        let sources = self.mixtures.len() + self.reading.levels();
        MatRef::from_column_major_slice(values, values.len() / sources.max(1), sources)
    }

    /// The warped and scaled numbers s, before the rotation, with a column for each of the `rows`.
    fn scaled(&self, features: &Features, rows: &[u32]) -> Mat<f64> {
        let value = |number: usize, at: usize| {
            self.scales[number] * self.mixtures[number].at(&features.numbers(rows[at])[number])
        };
        Mat::from_fn(self.mixtures.len(), rows.len(), value)
    }

    /// The coordinates of some `rows`, between which the kernel takes Euclidean distances.
    pub fn coordinates<T: Real>(&self, features: &Features, rows: &[u32]) -> Runs<T> {
        let scaled = self.scaled(features, rows);
        let rotation = self.rotation();
        let numbers = self.mixtures.len();
        let mut added = product(rotation.subcols(0, numbers), scaled.as_ref());
        if rotation.nrows() > 0 {
            for (at, &row) in rows.iter().enumerate() {
                for (factor, level) in features.levels(self.reading, row) {
                    let pairs =
                        added.col_as_slice_mut(at).iter_mut().zip(rotation.col(numbers + level).iter());
                    pairs.for_each(|(sum, entry)| *sum += self.scales[numbers + factor] * entry);
                }
            }
        }
        // The rotation may have fewer rows than there are numbers, or more.
        let entry_or_zero = |matrix: &Mat<f64>, row: usize, axis: usize| {
            matrix.col_as_slice(row).get(axis).copied().unwrap_or(0.0)
        };
        Runs::from_fn(rows.len(), numbers.max(rotation.nrows()), |row, axis| {
            entry_or_zero(&scaled, row, axis) + entry_or_zero(&added, row, axis)
        })
    }

    /// Takes the gradient `found` in the covariance of some `rows` to the kernel's parameters, and adds it to the
    /// `gradient`.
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
        let mut by_log_scale = self.add_coordinate_gradient(features, rows, found, gradient);
        for (column, slope) in (self.mixtures.len()..).zip(&found.level_gaps) {
            by_log_scale[column] += 2.0 * LEVEL_GAP * self.scales[column].powi(2) * slope;
        }
        gradient[Name::Scales].iter_mut().zip(&by_log_scale).for_each(|(sum, term)| *sum += term);

        // Each of the two kernels has the slope in the log variance that it would have if it stood alone.
        let variance = self.parameters.positive(Name::JointVariance);
        let [rough, smooth] =
            self.kernels.map(|kernel| variance * dot(&KernelShape::of(kernel).coefficients, &found.powers));
        gradient.add_to(Name::JointVariance, rough + self.share * (smooth - rough));
        // The smoothness moves the mixture, and also all the scales, through the half distance.
        let log_stretch = (self.kernels[1].half_distance() / self.kernels[0].half_distance()).ln();
        gradient.add_to(Name::Smoothness, smooth - rough + log_stretch * by_log_scale.iter().sum::<f64>());
    }

    /// Takes the gradient `found` in the rows' coordinates to the rotation and the warps, and adds it to the
    /// `gradient`. Returns the gradient that the coordinates pass to the logarithm of each column's scale.
    fn add_coordinate_gradient<T: Real>(
        &self,
        features: &Features,
        rows: &[u32],
        found: &CovarianceGradient<T>,
        gradient: &mut ProcessParameters,
    ) -> Vec<f64> {
        let scaled = self.scaled(features, rows);
        let rotation = self.rotation();
        let numbers = self.mixtures.len();
        let rank = rotation.nrows();
        let by_leading = Mat::from_fn(rank, rows.len(), |axis, row| found.joint[(row, axis)].wide());
        let by_rotation = product(by_leading.as_ref(), scaled.transpose());
        gradient[Name::Rotation]
            .iter_mut()
            .zip(by_rotation.col_iter().flat_map(|column| column.iter()))
            .for_each(|(sum, term)| *sum += term);

        let through_rotation = product(rotation.subcols(0, numbers).transpose(), by_leading.as_ref());
        let mut by_log_scale = vec![0.0; self.scales.len()];
        for (at, &row) in rows.iter().enumerate() {
            for (number, read) in features.numbers(row).iter().enumerate() {
                // A scaled number acts on its own coordinate, and on the leading ones through the rotation.
                let by_scaled = found.joint[(at, number)].wide() + through_rotation[(number, at)];
                by_log_scale[number] += by_scaled * scaled[(number, at)];
                let by_warped = by_scaled * self.scales[number];
                self.mixtures[number].add_gradient(read, by_warped, number, &mut gradient[Name::Shapes]);
            }
            for (factor, level) in features.levels(self.reading, row) {
                let scale = self.scales[numbers + factor];
                let level_entries = (numbers + level) * rank..(numbers + level + 1) * rank;
                by_log_scale[numbers + factor] += scale
                    * dot(
                        by_leading.col_as_slice(at),
                        &self.parameters[Name::Rotation][level_entries.clone()],
                    );
                gradient[Name::Rotation][level_entries]
                    .iter_mut()
                    .zip(by_leading.col_as_slice(at))
                    .for_each(|(sum, slope)| *sum += scale * slope);
            }
        }
        by_log_scale
    }
}
