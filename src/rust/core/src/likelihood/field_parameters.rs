//! The parameters of a field as the optimisers move them, with their starting values and their priors.
//!
//! A *field* is the process of a `gp()` term over the rows' *places* in space or time. It is the sum of a rough part
//! and a smooth part, each with a variance and a *scale*, which is one over its range; `field` has the formula. If the
//! places have several directions, such as east, north and time, each direction also has a *stretch* that multiplies
//! distances along it. All these parameters are held as logarithms.
//!
//! This file turns the parameters into what the dense engine reads: a [`FieldKernel`], and the stretched places.

use faer::Mat;

use super::coordinates::Runs;
use super::field::FieldKernel;
use crate::data::{Field, Grouping};

/// A normal prior on the logarithm of a parameter, for data in standard units.
#[derive(Debug, Clone, Copy)]
pub(crate) struct LogPrior {
    /// The prior's mean.
    pub centre: f64,
    /// The prior's standard deviation.
    pub spread: f64,
}

/// The prior on the variance of each part of a field.
///
/// The data often cannot rule out that a part of a field is absent, and a mode at zero would then make intervals far
/// too narrow. So the prior is centred above the likely values, and only its slope at those values matters. The slope
/// in the log variance is (centre - value) / spread². For variances from about 0.01 to 0.15 it lies between 0.5 and 1,
/// the slopes that flat priors on the sd and on the variance would have. It pushes a variance up from zero by about a
/// standard error (Chung and others 2013).
pub(crate) const FIELD_VARIANCE: LogPrior = LogPrior { centre: 0.5, spread: 2.2 };

/// The prior on the noise of a model with fields. It keeps the noise off zero for the same reason, and in the same way,
/// as [`FIELD_VARIANCE`] does. The search for covariates does without it, since the search gives no intervals.
pub(crate) const NOISE_BESIDE_FIELDS: LogPrior = LogPrior { centre: 10.0, spread: 4.0 };

/// The prior on each scale. Its centre is a range of about half a standard unit.
pub(crate) const FIELD_SCALE: LogPrior = LogPrior { centre: 0.7, spread: 2.5 };

/// The prior on each stretch. Its centre treats all directions alike.
pub(crate) const FIELD_STRETCH: LogPrior = LogPrior { centre: 0.0, spread: 1.2 };

/// The stretch along a plane's diagonal is multiplied by this number, which in effect narrows its prior. Two columns
/// may have different units, which is a reason to expect a stretch along the axes, but not along the diagonal.
const SHEAR: f64 = 0.3;

/// The shares of the variance that [`FieldParameters::with_smooth_detail`] gives to the rough and the smooth part.
const SHARES_WITH_SMOOTH_DETAIL: [f64; 2] = [0.9, 0.1];

/// The logarithms of one field's parameters.
#[derive(Debug, Clone, PartialEq)]
pub struct FieldParameters {
    /// The variances of the rough part and the smooth part.
    pub variances: [f64; 2],
    /// The inverse ranges of the rough part and the smooth part.
    pub scales: [f64; 2],
    /// The multiplier of distances along each direction, and then for a plane along its diagonal. The list is empty if
    /// there is only one direction.
    pub stretches: Vec<f64>,
}

impl FieldParameters {
    /// The usual starting values, at which each part has the given `variance`.
    ///
    /// The smooth part starts at the long range that is the prior's centre. The rough part's range lies halfway, on a
    /// log scale, between the places' spread and their spacing. If each level of a grouping has its own path, the rough
    /// part too starts at the prior's centre.
    pub(crate) fn start(field: &Field, variance: f64) -> Self {
        let rough_scale =
            if field.grouping.is_some() { FIELD_SCALE.centre } else { 0.5 * finest_scale(field) };
        Self {
            variances: [variance.ln(); 2],
            scales: [rough_scale, FIELD_SCALE.centre],
            stretches: vec![0.0; field.stretches()],
        }
    }

    /// A second start, which shares out the same variance the other way round. The rough part gets most of it and a
    /// long range, and the smooth part describes detail over a few spacings of the places.
    pub(crate) fn with_smooth_detail(&self, field: &Field) -> Self {
        let finest = if field.grouping.is_some() { FIELD_SCALE.centre + 2.0 } else { finest_scale(field) };
        Self {
            variances: SHARES_WITH_SMOOTH_DETAIL.map(|share| (share * self.variance()).ln()),
            scales: [FIELD_SCALE.centre, finest - 1.0],
            stretches: self.stretches.clone(),
        }
    }

    /// The same field with both variances multiplied by `factor`.
    pub(crate) fn times(&self, factor: f64) -> Self {
        Self { variances: self.variances.map(|log| log + factor.ln()), ..self.clone() }
    }

    /// The variance of both parts together, not as a logarithm.
    pub(crate) fn variance(&self) -> f64 {
        self.variances.iter().map(|log| log.exp()).sum()
    }

    /// Each parameter with its prior, in the order of [`FieldKernel::each_column_of_slopes`].
    pub(crate) fn with_priors(&self) -> impl Iterator<Item = (f64, LogPrior)> + '_ {
        let variances = self.variances.iter().map(|&log| (log, FIELD_VARIANCE));
        let scales = self.scales.iter().map(|&log| (log, FIELD_SCALE));
        variances.chain(scales).chain(self.stretches.iter().map(|&log| (log, FIELD_STRETCH)))
    }

    /// Each parameter, in the order of [`Self::with_priors`].
    pub(crate) fn values_mut(&mut self) -> impl Iterator<Item = &mut f64> {
        self.variances.iter_mut().chain(&mut self.scales).chain(&mut self.stretches)
    }

    /// The matrix M that takes a place x to the stretched place Mx, which the kernel reads. M stretches each direction,
    /// and then shears a plane along its diagonal. So the contours of the correlation on a plane may be any ellipses.
    fn metric(&self, field: &Field) -> Mat<f64> {
        let size = field.directions.len();
        let stretch = |axis: usize| self.stretches.get(field.directions[axis]).map_or(1.0, |log| log.exp());
        self.shear(field, 1.0) * Mat::from_fn(size, size, |a, b| if a == b { stretch(a) } else { 0.0 })
    }

    /// The matrix exponential of [[0, t], [t, 0]], where t is `power` times the diagonal stretch times [`SHEAR`]. A
    /// `power` of -1 gives the inverse. For a field that is not a plane, the result is the identity.
    fn shear(&self, field: &Field, power: f64) -> Mat<f64> {
        let size = field.directions.len();
        let shear = if field.is_plane() { power * SHEAR * self.stretches[2] } else { 0.0 };
        Mat::from_fn(size, size, |a, b| if a == b { shear.cosh() } else { shear.sinh() })
    }

    /// The distance that the kernel sees for a unit step along `direction`.
    pub(crate) fn stretch(&self, field: &Field, direction: usize) -> f64 {
        let axis = field
            .directions
            .iter()
            .position(|&other| other == direction)
            .expect("the field has this direction");
        self.metric(field).col(axis).norm_l2()
    }

    /// The matrix (∂M)M⁻¹ for each stretch. It takes a stretched place to its derivative in that stretch.
    fn slopes_of_metric(&self, field: &Field) -> Vec<Mat<f64>> {
        let size = field.directions.len();
        let slope = |direction: usize| {
            // The stretch after those of the directions is the one along a plane's diagonal.
            if direction == field.direction_count() {
                return Mat::from_fn(size, size, |a, b| if a == b { 0.0 } else { SHEAR });
            }
            let axes = Mat::from_fn(size, size, |a, b| f64::from(a == b && field.directions[a] == direction));
            self.shear(field, 1.0) * axes * self.shear(field, -1.0)
        };
        (0..self.stretches.len()).map(slope).collect()
    }

    /// The covariance function at these parameters.
    pub(crate) fn kernel(&self, field: &Field) -> FieldKernel {
        FieldKernel {
            variances: self.variances.map(f64::exp),
            scales: self.scales.map(f64::exp),
            axes: field.directions.len(),
            slopes_of_metric: self.slopes_of_metric(field),
            is_by_level: field.grouping.is_some(),
        }
    }

    /// The coordinates that the kernel reads for `rows`: the stretched place, and then the number of the row's sample
    /// path.
    ///
    /// A field without `by` has the single path 1. With `by`, each level has a path of its own. If `groupings` is
    /// empty, the rows stand for the population, which lies on no level's path and gets the number zero.
    pub(crate) fn coordinates(&self, field: &Field, groupings: &[Grouping], rows: &[u32]) -> Runs<f64> {
        let metric = self.metric(field);
        let path = |row: usize| match field.grouping {
            Some(at) => groupings.get(at).map_or(0.0, |grouping| f64::from(grouping.codes[row] + 1)),
            None => 1.0,
        };
        Runs::from_fn(rows.len(), metric.nrows() + 1, |at, axis| {
            let row = rows[at] as usize;
            if axis == metric.nrows() {
                return path(row);
            }
            field.places.row(row).iter().enumerate().map(|(along, x)| metric[(axis, along)] * x).sum()
        })
    }
}

/// The log scale whose range is about the spacing of the places. Evenly spread, n places in d dimensions lie about
/// n^(-1/d) standard units apart.
fn finest_scale(field: &Field) -> f64 {
    (field.places.len() as f64).ln() / field.places.dim() as f64
}
