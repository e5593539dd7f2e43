//! The background: what many columns explain together, though none would pass a test of its own. It is a linear
//! function of them all, and a smooth one that has no rotation and no warps.

use faer::Mat;

use super::features::Features;
use super::parameters::{Name, ProcessParameters};
use crate::likelihood::{Covariance, CovarianceGradient};
use crate::support::real::Real;

pub(crate) struct Background<'a>(pub &'a ProcessParameters);

impl Background<'_> {
    pub fn describe(&self, covariance: &mut Covariance) {
        covariance.linear = self.0.positive(Name::LinearVariance);
        covariance.smooth = self.0.positive(Name::SmoothVariance);
    }

    pub fn coordinates<T: Real>(&self, features: &Features, rows: &[u32]) -> Mat<T> {
        let scales = &self.0[Name::BackgroundScales];
        let read: Vec<&[f32]> = rows.iter().map(|&row| features.background(row)).collect();
        let mut scaled = Mat::zeros(rows.len(), features.background_width());
        for (column, log) in (0..scaled.ncols()).zip(scales.iter().cycle()) {
            let scale = T::of(log.exp());
            scaled
                .col_as_slice_mut(column)
                .iter_mut()
                .zip(&read)
                .for_each(|(out, row)| *out = scale * T::of(row[column].into()));
        }
        scaled
    }

    pub fn add_gradient<T: Real>(&self, found: &CovarianceGradient<T>, gradient: &mut ProcessParameters) {
        gradient.add_to(Name::LinearVariance, self.0.positive(Name::LinearVariance) * found.linear);
        gradient.add_to(Name::SmoothVariance, self.0.positive(Name::SmoothVariance) * found.smooth);
        let count = gradient[Name::BackgroundScales].len();
        found
            .background
            .iter()
            .enumerate()
            .for_each(|(column, term)| gradient[Name::BackgroundScales][column % count] += term);
    }
}
