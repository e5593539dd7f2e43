//! A Euclidean space of few dimensions in which rows are near if a covariance makes them alike.
//!
//! The covariance is a sum of kernels, each with its own inputs, and has no distance of its own. Yet cutting rows into
//! blocks and finding nearest neighbours both need one. So each input gets a weight under which a squared distance is
//! about the variance that two rows do not share, and the inputs that matter least are dropped. The weights are rough
//! rules: they decide only which rows are taken together.
//!
//! The *joint* kernel is a Matérn function of one distance, and the *product* kernel multiplies one-column kernels,
//! each of which has a weight. An input's *loss* is the covariance that two rows lose by differing in it. A *field* is
//! the process of a `gp()` term, whose inputs are *places* in space or time.

use crate::likelihood::{Coordinates, Covariance};
use crate::model::budget::BLOCK_ROWS;
use crate::support::points::Points;
use crate::support::stats::{QUANTILE_SAMPLE_SIZE, standard_deviation};

/// The covariates' axes are dropped, smallest first, as long as they hold at most this share of the variance together.
const NEGLECTED_SHARE: f32 = 0.01;

/// The covariates keep at most this many axes, whatever share the others hold.
const MOST_AXES: usize = 32;

/// The spread of an axis is measured on this many of the first rows.
const MEASURED_ROWS: usize = QUANTILE_SAMPLE_SIZE / 4;

/// Between typical rows, one column's kernel in the product is taken to be exp(-`TYPICAL_LOSS` · its weight).
const TYPICAL_LOSS: f64 = 0.25;

/// At a unit distance, one column's kernel in the product is taken to have lost this share of its weight.
const LOSS_AT_UNIT_DISTANCE: f64 = 0.3;

/// Two sample paths of a field lie this many times as far apart as the field's places are spread.
const PATHS_APART: f64 = 8.0;

/// Within a path, the first axis of the places enters the path's coordinate with this weight, too small to mix two
/// paths.
const ORDER_WITHIN_PATH: f64 = 0.1;

/// The input of the kernels that an axis of the space is read from.
#[derive(Debug, Clone, Copy)]
enum CoordinateOrigin {
    /// A coordinate of the joint kernel.
    Joint(usize),
    /// A numeric column as the product kernel reads it.
    Product(usize),
    /// One binary digit of a factor's code. The digits set the levels apart in few axes.
    Digit { factor: usize, digit: u32 },
    /// An axis of a field's places.
    Place { field: usize, axis: usize },
    /// The number of the row's sample path in this field. A little of the first axis orders the rows within a path, so
    /// that a cut through one path leaves runs of near rows.
    Path(usize),
}

impl CoordinateOrigin {
    fn at(self, rows: &Coordinates<f64>, row: usize) -> f64 {
        match self {
            Self::Joint(axis) => rows.joint.at(row, axis),
            // Each coordinate of the product kernel is followed by two exponentials of it.
            Self::Product(axis) => rows.axes.at(row, 3 * axis),
            Self::Digit { factor, digit } => f64::from(rows.codes.at(row, factor) as u32 >> digit & 1),
            Self::Place { field, axis } => rows.fields[field].at(row, axis),
            Self::Path(field) => {
                let places = &rows.fields[field];
                places.at(row, places.width - 1) + ORDER_WITHIN_PATH * places.at(row, 0).atan()
            }
        }
    }

    /// The standard deviation over the first rows.
    fn spread(self, rows: &Coordinates<f64>) -> f64 {
        let measured = 0..rows.len.min(MEASURED_ROWS);
        standard_deviation(&measured.map(|row| self.at(rows, row)).collect::<Vec<f64>>())
    }
}

/// One axis of the space: an input of the kernels, times a weight.
#[derive(Debug, Clone, Copy)]
struct WeightedAxis {
    origin: CoordinateOrigin,
    weight: f64,
}

/// The map from the kernels' inputs to points whose distances say how alike rows are.
#[derive(Debug, Clone, Default)]
pub(crate) struct Space {
    axes: Vec<WeightedAxis>,
}

impl Space {
    /// The space for a `covariance`. The first of the `rows` show how widely each input varies.
    pub fn new(covariance: &Covariance, rows: &Coordinates<f64>) -> Self {
        let mut axes = leading_axes(covariate_axes(covariance, rows), rows);
        axes.extend(field_axes(covariance, rows));
        Self { axes }
    }

    pub fn points(&self, rows: &Coordinates<f64>) -> Points {
        Points::from_fn(rows.len, self.axes.len(), |row, axis| {
            let WeightedAxis { origin, weight } = self.axes[axis];
            weight * origin.at(rows, row)
        })
    }

    pub fn dim(&self) -> usize {
        self.axes.len()
    }
}

/// An axis for every input of the joint and the product kernel.
fn covariate_axes(covariance: &Covariance, rows: &Coordinates<f64>) -> Vec<WeightedAxis> {
    // The joint kernel loses half of its variance over its half distance, which gives its loss per squared distance.
    let joint_loss = covariance.joint * 0.5 / covariance.shape.half_distance().powi(2);
    let of_joint = |axis| WeightedAxis { origin: CoordinateOrigin::Joint(axis), weight: joint_loss.sqrt() };
    let mut axes: Vec<WeightedAxis> = (0..rows.joint.width).map(of_joint).collect();

    // One column's loss is multiplied by the other columns' kernels, which are taken at their typical values.
    let total_weight = covariance.axes.iter().map(|axis| axis.weight).sum::<f64>();
    let product_variance = covariance.product * (-TYPICAL_LOSS * total_weight).exp();
    for (at, axis) in covariance.axes.iter().enumerate() {
        let origin = CoordinateOrigin::Product(at);
        // A column's kernel cannot lose more than its weight, so an axis that spans many ranges is shrunk.
        let weight = (LOSS_AT_UNIT_DISTANCE * product_variance * axis.weight).sqrt()
            / origin.spread(rows).max(1.0).sqrt();
        axes.push(WeightedAxis { origin, weight });
    }

    for (factor, gap) in covariance.level_gaps.iter().enumerate() {
        let codes = (0..rows.len.min(MEASURED_ROWS)).map(|row| rows.codes.at(row, factor) as u32);
        let digits = codes.max().unwrap_or(0).max(1).ilog2() + 1;
        // Two levels differ in about half of their digits, which share the variance that the levels lose.
        let lost = joint_loss * gap + product_variance * covariance.level_weights.get(factor).unwrap_or(&0.0);
        let weight = (lost / f64::from(digits.div_ceil(2))).sqrt();
        axes.extend(
            (0..digits)
                .map(|digit| WeightedAxis { origin: CoordinateOrigin::Digit { factor, digit }, weight }),
        );
    }
    axes
}

/// The `axes` along which the `rows` vary most, in falling order of their variance.
fn leading_axes(axes: Vec<WeightedAxis>, rows: &Coordinates<f64>) -> Vec<WeightedAxis> {
    let variance = |axis: WeightedAxis| (axis.weight * axis.origin.spread(rows)).powi(2) as f32;
    let mut by_variance: Vec<(f32, WeightedAxis)> =
        axes.into_iter().map(|axis| (variance(axis), axis)).collect();
    by_variance.sort_by(|(a, _), (b, _)| b.total_cmp(a));
    let total: f32 = by_variance.iter().map(|&(variance, _)| variance).sum();
    let mut left = total;
    let mut leading = Vec::new();
    for (variance, axis) in by_variance.into_iter().take(MOST_AXES) {
        let is_needed = left > NEGLECTED_SHARE * total;
        if !is_needed {
            break;
        }
        leading.push(axis);
        left -= variance;
    }
    leading
}

/// The axes of every field's places, and one more for a field that has a sample path for each level.
fn field_axes(covariance: &Covariance, rows: &Coordinates<f64>) -> Vec<WeightedAxis> {
    let mut axes = Vec::new();
    for (field, kernel) in covariance.fields.iter().enumerate() {
        let places = (0..kernel.axes).map(|axis| CoordinateOrigin::Place { field, axis });
        let extent = places.clone().map(|origin| origin.spread(rows).powi(2)).sum::<f64>().sqrt().max(1e-100);
        // The weight is right at about the distance between anchors, which is what the blocks must resolve.
        let spacing = extent * (BLOCK_ROWS as f64).powf(-1.0 / kernel.axes as f64);
        let weight = (kernel.variance() - kernel.at(spacing)).max(0.0).sqrt() / spacing;
        axes.extend(places.map(|origin| WeightedAxis { origin, weight }));
        if kernel.is_by_level {
            axes.push(WeightedAxis {
                origin: CoordinateOrigin::Path(field),
                weight: PATHS_APART * weight * extent,
            });
        }
    }
    axes
}
