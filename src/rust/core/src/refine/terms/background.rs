//! The *background* term of the model: what many columns explain together, though none would pass a test of its own.
//!
//! Let z be a row's standard scores in those columns, each multiplied by a learnt scale. The covariance of two rows is
//! a · zᵀz' + b · exp(-|z - z'|²): a ridge regression on all the columns, plus a smooth function of them. With so many
//! columns there is too little to learn from about each, so the term has no rotation and no warps.

use faer::Mat;

use super::features::Features;
use super::parameters::{Name, ProcessParameters};
use crate::likelihood::{Covariance, CovarianceGradient};
use crate::support::real::Real;

/// The background term under some parameters. Its block of scales has one value for each score, or one for them all.
pub(super) struct Background<'a> {
    pub parameters: &'a ProcessParameters,
}

impl Background<'_> {
    /// Writes the variances a and b into the `covariance`.
    pub fn describe(&self, covariance: &mut Covariance) {
        covariance.linear = self.parameters.positive(Name::LinearVariance);
        covariance.smooth = self.parameters.positive(Name::SmoothVariance);
    }

    /// The scaled scores z, with a row for each of the `rows`.
    pub fn coordinates<T: Real>(&self, features: &Features, rows: &[u32]) -> Mat<T> {
        let log_scales = &self.parameters[Name::BackgroundScales];
        let scores: Vec<&[f32]> = rows.iter().map(|&row| features.background(row)).collect();
        let mut scaled = Mat::zeros(rows.len(), features.background_width());
        for (column, log_scale) in (0..scaled.ncols()).zip(log_scales.iter().cycle()) {
            let scale = T::of(log_scale.exp());
            for (entry, of_row) in scaled.col_as_slice_mut(column).iter_mut().zip(&scores) {
                *entry = scale * T::of(of_row[column].into());
            }
        }
        scaled
    }

    /// Takes the gradient `found` in the covariance to the logarithms of the variances and the scales, and adds it to
    /// the `gradient`.
    pub fn add_gradient<T: Real>(&self, found: &CovarianceGradient<T>, gradient: &mut ProcessParameters) {
        gradient.add_to(Name::LinearVariance, self.parameters.positive(Name::LinearVariance) * found.linear);
        gradient.add_to(Name::SmoothVariance, self.parameters.positive(Name::SmoothVariance) * found.smooth);
        let scale_count = gradient[Name::BackgroundScales].len();
        for (column, slope) in found.background.iter().enumerate() {
            gradient[Name::BackgroundScales][column % scale_count] += slope;
        }
    }
}
