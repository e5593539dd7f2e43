//! The *fields* of the model: the processes in space or time that `gp()` terms name.
//!
//! A field is the sum of a rough and a smooth Matérn process, each with a variance and a scale (one over its range).
//! Its distances may be stretched along each direction. `likelihood/field.rs` has the covariance. This file moves the
//! fields' parameters between the model's named blocks and that code, and summarises them for a fit's report.

use super::features::Features;
use super::parameters::{Name, ProcessParameters};
use crate::data::Field;
use crate::likelihood::{Coordinates, Covariance, FieldParameters, Runs, Sensitivity};
use crate::support::real::Real;
use crate::support::runtime::Runtime;
use crate::support::stats::quick_dot;

/// A field's range is reported as the distance at which its correlation has fallen to this value, as is usual in
/// geostatistics.
const CORRELATION_AT_RANGE: f64 = 0.05;

/// The fields under some parameters.
pub(crate) struct Fields<'a>(pub &'a ProcessParameters);

impl Fields<'_> {
    /// Appends one `field`'s values to the blocks of some `parameters`.
    pub(super) fn push(parameters: &mut ProcessParameters, field: &FieldParameters) {
        parameters[Name::FieldVariances].extend(field.variances);
        parameters[Name::FieldScales].extend(field.scales);
        parameters[Name::FieldStretches].extend(&field.stretches);
    }

    /// Pairs each of the `fields` with its parameters.
    pub(super) fn each<'b>(&self, fields: &'b [Field]) -> Vec<(&'b Field, FieldParameters)> {
        let Self(parameters) = *self;
        let mut stretches = parameters[Name::FieldStretches].iter().copied();
        let of_field = |(at, field): (usize, &'b Field)| {
            let rough_and_smooth = |name: Name| [parameters[name][2 * at], parameters[name][2 * at + 1]];
            let values = FieldParameters {
                variances: rough_and_smooth(Name::FieldVariances),
                scales: rough_and_smooth(Name::FieldScales),
                stretches: stretches.by_ref().take(field.stretches()).collect(),
            };
            (field, values)
        };
        fields.iter().enumerate().map(of_field).collect()
    }

    /// Writes each field's kernel into the `covariance`.
    pub(super) fn describe(&self, features: &Features, covariance: &mut Covariance) {
        covariance.fields =
            self.each(&features.fields).iter().map(|(field, values)| values.kernel(field)).collect();
    }

    /// For each field, the stretched places of some `rows` and the sample path that each row lies on.
    pub(super) fn coordinates(&self, features: &Features, rows: &[u32]) -> Vec<Runs<f64>> {
        let of_field = |(field, values): &(&Field, FieldParameters)| {
            values.coordinates(field, &features.groupings, rows)
        };
        self.each(&features.fields).iter().map(of_field).collect()
    }

    /// Sets the fields' blocks of the `gradient`, which no other term adds to. The `sensitivity` is the
    /// log-likelihood's gradient in each entry of the `rows`' covariance matrix.
    pub fn add_gradient<T: Real>(
        runtime: &Runtime,
        covariance: &Covariance,
        rows: &Coordinates<T>,
        sensitivity: &Sensitivity<T>,
        gradient: &mut ProcessParameters,
    ) {
        let mut found = ProcessParameters::default();
        for (kernel, places) in covariance.fields.iter().zip(&rows.fields) {
            let mut sums = vec![0.0; kernel.parameter_count()];
            kernel.each_column_of_slopes(runtime, (places, rows.len), |column, slopes| {
                let weights = sensitivity.below(column);
                sums.iter_mut().zip(slopes).for_each(|(sum, slope)| *sum += quick_dot(slope, &weights));
            });
            // The slopes are in the order of the two variances, the two scales, and the stretches.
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

    /// For each of the `fields`: its variance, the variance of its rough part, and then its range along each direction.
    /// The variances are multiplied by a `factor`, which takes them to the response's units.
    pub fn summaries(&self, fields: &[Field], factor: f64) -> Vec<Vec<f64>> {
        let of_field = |(field, values): (&Field, FieldParameters)| {
            let kernel = values.times(factor).kernel(field);
            let range = kernel.distance_at(CORRELATION_AT_RANGE);
            let ranges =
                (0..field.direction_count()).map(|direction| range / values.stretch(field, direction));
            [kernel.variance(), kernel.variances[0]].into_iter().chain(ranges).collect()
        };
        self.each(fields).into_iter().map(of_field).collect()
    }
}
