//! Fields, the processes in space or time that `gp()` terms name.

use super::features::Features;
use super::parameters::{Name, ProcessParameters};
use crate::data::Field;
use crate::likelihood::{Coordinates, Covariance, FieldParameters, Runs, Sensitivity};
use crate::support::real::Real;
use crate::support::runtime::Runtime;
use crate::support::stats::quick_dot;

/// A field's range is reported as the distance at which its correlation is this, as is usual in geostatistics.
const CORRELATION_AT_RANGE: f64 = 0.05;

pub(crate) struct Fields<'a>(pub &'a ProcessParameters);

impl Fields<'_> {
    /// Appends one field's values to the blocks of some `parameters`.
    pub fn push(parameters: &mut ProcessParameters, field: &FieldParameters) {
        parameters[Name::FieldVariances].extend(field.variances);
        parameters[Name::FieldScales].extend(field.scales);
        parameters[Name::FieldStretches].extend(&field.stretches);
    }

    pub fn each<'b>(&self, fields: &'b [Field]) -> Vec<(&'b Field, FieldParameters)> {
        let mut stretches = self.0[Name::FieldStretches].iter().copied();
        let of = |(at, field): (usize, &'b Field)| {
            let pair = |name: Name| [self.0[name][2 * at], self.0[name][2 * at + 1]];
            let stretches = stretches.by_ref().take(field.stretches()).collect();
            (
                field,
                FieldParameters {
                    variances: pair(Name::FieldVariances),
                    scales: pair(Name::FieldScales),
                    stretches,
                },
            )
        };
        fields.iter().enumerate().map(of).collect()
    }

    pub fn describe(&self, features: &Features, covariance: &mut Covariance) {
        covariance.fields =
            self.each(&features.fields).iter().map(|(field, own)| own.kernel(field)).collect();
    }

    pub fn coordinates(&self, features: &Features, rows: &[u32]) -> Vec<Runs<f64>> {
        let of = |(field, own): &(&Field, FieldParameters)| own.coordinates(field, &features.groupings, rows);
        self.each(&features.fields).iter().map(of).collect()
    }

    pub fn add_gradient<T: Real>(
        runtime: &Runtime,
        (covariance, rows): (&Covariance, &Coordinates<T>),
        sensitivity: &Sensitivity<T>,
        gradient: &mut ProcessParameters,
    ) {
        let mut found = ProcessParameters::default();
        for (kernel, places) in covariance.fields.iter().zip(&rows.fields) {
            let mut sums = vec![0.0; kernel.parameter_count()];
            kernel.each_column_of_slopes(runtime, (places, rows.len), |column, slopes| {
                let weights = sensitivity.below(column);
                sums.iter_mut().zip(slopes).for_each(|(sum, own)| *sum += quick_dot(own, &weights));
            });
            let stretches = sums.split_off(4);
            Self::push(
                &mut found,
                &FieldParameters { variances: [sums[0], sums[1]], scales: [sums[2], sums[3]], stretches },
            );
        }
        for name in [Name::FieldVariances, Name::FieldScales, Name::FieldStretches] {
            gradient[name] = std::mem::take(&mut found[name]);
        }
    }

    /// For each field: its variance, that of its rough part, and its range along each direction. The variances are
    /// multiplied by a `factor`.
    pub fn summaries(&self, fields: &[Field], factor: f64) -> Vec<Vec<f64>> {
        let of = |(field, own): (&Field, FieldParameters)| {
            let kernel = own.times(factor).kernel(field);
            let range = kernel.distance_at(CORRELATION_AT_RANGE);
            let ranges = (0..field.direction_count()).map(|direction| range / own.stretch(field, direction));
            [kernel.variance(), kernel.variances[0]].into_iter().chain(ranges).collect()
        };
        self.each(fields).into_iter().map(of).collect()
    }
}
