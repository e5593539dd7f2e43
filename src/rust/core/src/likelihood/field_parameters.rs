//! The parameters of a field, their start and their prior.

use faer::Mat;

use super::coordinates::Runs;
use super::field::FieldKernel;
use crate::data::{Field, Grouping};

/// A normal prior on a logarithm, for data in standard units.
#[derive(Debug, Clone, Copy)]
pub(crate) struct LogPrior {
    pub centre: f64,
    pub spread: f64,
}

/// The data often cannot rule out that a part of a field, or the noise beside it, is absent. A mode at zero would then
/// make intervals far too narrow. So these two priors are centred above the likely values, and only their slope there
/// matters. It is (centre - value) / spread², from a half to one, as for a flat prior on the sd or the variance. That
/// pushes a variance up from zero by about a standard error (Chung and others 2013). The search needs no prior on the
/// noise, since it gives no intervals.
pub(crate) const FIELD_VARIANCE: LogPrior = LogPrior { centre: 0.5, spread: 2.2 };
pub(crate) const NOISE_BESIDE_FIELDS: LogPrior = LogPrior { centre: 10.0, spread: 4.0 };

pub(crate) const FIELD_SCALE: LogPrior = LogPrior { centre: 0.7, spread: 2.5 };
pub(crate) const FIELD_STRETCH: LogPrior = LogPrior { centre: 0.0, spread: 1.2 };

/// A diagonal stretch acts with this factor, which narrows its prior: the units of the columns give no reason for one.
const SHEAR: f64 = 0.3;

/// All are logarithms. Each pair is for the rough part and then the smooth one; see [`FieldKernel`].
#[derive(Debug, Clone, PartialEq)]
pub struct FieldParameters {
    pub variances: [f64; 2],
    /// One over the ranges.
    pub scales: [f64; 2],
    /// The factor on distances along each direction and then on a plane's diagonal; empty if there is one direction.
    pub stretches: Vec<f64>,
}

impl FieldParameters {
    /// Each part has this `variance`. The smooth one has a long range, and the rough one's lies halfway, in its logarithm,
    /// between the places' spread and their spacing.
    pub(crate) fn start(field: &Field, variance: f64) -> Self {
        let rough = if field.grouping.is_some() { FIELD_SCALE.centre } else { 0.5 * finest_scale(field) };
        Self {
            variances: [variance.ln(); 2],
            scales: [rough, FIELD_SCALE.centre],
            stretches: vec![0.0; field.stretches()],
        }
    }

    /// The other way to share out the variance: a rough part of long range, and smooth detail over a few spacings.
    pub(crate) fn with_smooth_detail(&self, field: &Field) -> Self {
        let finest = if field.grouping.is_some() { FIELD_SCALE.centre + 2.0 } else { finest_scale(field) };
        Self {
            variances: [0.9, 0.1].map(|share| (share * self.variance()).ln()),
            scales: [FIELD_SCALE.centre, finest - 1.0],
            stretches: self.stretches.clone(),
        }
    }

    /// With the variances multiplied by a `factor`.
    pub(crate) fn times(&self, factor: f64) -> Self {
        Self { variances: self.variances.map(|log| log + factor.ln()), ..self.clone() }
    }

    pub(crate) fn variance(&self) -> f64 {
        self.variances.iter().map(|log| log.exp()).sum()
    }

    /// Each value with its prior, in the order of [`FieldKernel::each_column_of_slopes`].
    pub(crate) fn with_priors(&self) -> impl Iterator<Item = (f64, LogPrior)> + '_ {
        let variances = self.variances.iter().map(|&log| (log, FIELD_VARIANCE));
        let scales = self.scales.iter().map(|&log| (log, FIELD_SCALE));
        variances.chain(scales).chain(self.stretches.iter().map(|&log| (log, FIELD_STRETCH)))
    }

    /// In the same order.
    pub(crate) fn values_mut(&mut self) -> impl Iterator<Item = &mut f64> {
        self.variances.iter_mut().chain(&mut self.scales).chain(&mut self.stretches)
    }

    /// The kernel reads a place x as Mx. M stretches each direction, and then a plane along its diagonal, by the matrix
    /// exponential of a `shear` off the diagonal. So the correlation's contours may be any ellipses.
    fn metric(&self, field: &Field) -> Mat<f64> {
        let size = field.directions.len();
        let stretch = |axis: usize| self.stretches.get(field.directions[axis]).map_or(1.0, |log| log.exp());
        self.shear(field, 1.0) * Mat::from_fn(size, size, |a, b| if a == b { stretch(a) } else { 0.0 })
    }

    /// That exponential, to this `power`.
    fn shear(&self, field: &Field, power: f64) -> Mat<f64> {
        let (size, shear) =
            (field.directions.len(), if field.is_plane() { power * SHEAR * self.stretches[2] } else { 0.0 });
        Mat::from_fn(size, size, |a, b| if a == b { shear.cosh() } else { shear.sinh() })
    }

    /// The kernel's distance for a unit step along a `direction`.
    pub(crate) fn stretch(&self, field: &Field, direction: usize) -> f64 {
        let axis =
            field.directions.iter().position(|&own| own == direction).expect("the field has this direction");
        self.metric(field).col(axis).norm_l2()
    }

    /// For each stretch, (∂M)M⁻¹.
    fn slopes_of_metric(&self, field: &Field) -> Vec<Mat<f64>> {
        let size = field.directions.len();
        let of = |direction: usize| {
            if direction == field.direction_count() {
                return Mat::from_fn(size, size, |a, b| if a == b { 0.0 } else { SHEAR });
            }
            let axes = Mat::from_fn(size, size, |a, b| f64::from(a == b && field.directions[a] == direction));
            self.shear(field, 1.0) * axes * self.shear(field, -1.0)
        };
        (0..self.stretches.len()).map(of).collect()
    }

    pub(crate) fn kernel(&self, field: &Field) -> FieldKernel {
        FieldKernel {
            variances: self.variances.map(f64::exp),
            scales: self.scales.map(f64::exp),
            axes: field.directions.len(),
            slopes_of_metric: self.slopes_of_metric(field),
            is_by_level: field.grouping.is_some(),
        }
    }

    /// Some `rows` as the kernel reads them: the stretched places, and then the number of the row's path. Rows without
    /// `groupings` stand for the population, which has no level's path, and that number is then zero.
    pub(crate) fn coordinates(&self, field: &Field, groupings: &[Grouping], rows: &[u32]) -> Runs<f64> {
        let metric = self.metric(field);
        let path = |row: usize| match field.grouping {
            Some(at) => groupings.get(at).map_or(0.0, |own| f64::from(own.codes[row] + 1)),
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

/// About the logarithm of the places' spread over their spacing.
fn finest_scale(field: &Field) -> f64 {
    (field.places.len() as f64).ln() / field.places.dim() as f64
}
