//! The few coordinates in which rows count as near under a covariance.

use crate::likelihood::{Coordinates, Covariance};
use crate::model::budget::BLOCK_ROWS;
use crate::support::points::Points;
use crate::support::stats::{SHOWN_VALUES, standard_deviation};

/// The coordinates hold all but this share of the variance, unless that takes more than so many.
const NEGLECTED_SHARE: f32 = 0.01;
const MOST_AXES: usize = 32;

/// Two paths of a field lie so many spreads of its places apart.
const PATHS_APART: f64 = 8.0;

#[derive(Debug, Clone, Copy)]
enum CoordinateOrigin {
    Joint(usize),
    Axis(usize),
    /// One binary digit of a factor's code.
    Digit(usize, u32),
    /// An axis of a field's places.
    Place(usize, usize),
    /// The number of a field's path. A little of the first axis orders the rows within it, so that a cut through one
    /// path leaves runs of near rows.
    Path(usize),
}

#[derive(Debug, Clone, Default)]
pub(crate) struct Space(Vec<(CoordinateOrigin, f64)>);

impl CoordinateOrigin {
    fn at(self, rows: &Coordinates<f64>, row: usize) -> f64 {
        match self {
            Self::Joint(axis) => rows.joint.at(row, axis),
            Self::Axis(axis) => rows.axes.at(row, 3 * axis),
            Self::Digit(factor, digit) => f64::from(rows.codes.at(row, factor) as u32 >> digit & 1),
            Self::Place(field, axis) => rows.fields[field].at(row, axis),
            Self::Path(field) => {
                let places = &rows.fields[field];
                places.at(row, places.width - 1) + 0.1 * places.at(row, 0).atan()
            }
        }
    }
}

impl Space {
    /// A squared distance is about the variance that the two rows do not share.
    pub fn new(covariance: &Covariance, rows: &Coordinates<f64>) -> Self {
        let shown = rows.len.min(SHOWN_VALUES / 4);
        let spread = |source: CoordinateOrigin| {
            standard_deviation(&(0..shown).map(|row| source.at(rows, row)).collect::<Vec<f64>>())
        };
        let joint = covariance.joint * 0.5 / covariance.shape.half_distance().powi(2);
        let mut axes: Vec<(CoordinateOrigin, f64)> =
            (0..rows.joint.width).map(|axis| (CoordinateOrigin::Joint(axis), joint.sqrt())).collect();
        // The product's other factors scale down what one of them takes away.
        let product =
            covariance.product * (-0.25 * covariance.axes.iter().map(|axis| axis.weight).sum::<f64>()).exp();
        for (axis, own) in covariance.axes.iter().enumerate() {
            axes.push((
                CoordinateOrigin::Axis(axis),
                (0.3 * product * own.weight).sqrt() / spread(CoordinateOrigin::Axis(axis)).max(1.0).sqrt(),
            ));
        }
        for (factor, gap) in covariance.level_gaps.iter().enumerate() {
            let digits =
                (0..shown).map(|row| rows.codes.at(row, factor) as u32).max().unwrap_or(0).max(1).ilog2() + 1;
            let lost = joint * gap + product * covariance.level_weights.get(factor).unwrap_or(&0.0);
            axes.extend((0..digits).map(|digit| {
                (CoordinateOrigin::Digit(factor, digit), (lost / f64::from(digits.div_ceil(2))).sqrt())
            }));
        }
        let mut sized: Vec<(f32, (CoordinateOrigin, f64))> =
            axes.into_iter().map(|axis| ((axis.1 * spread(axis.0)).powi(2) as f32, axis)).collect();
        sized.sort_by(|a, b| b.0.total_cmp(&a.0));
        let total: f32 = sized.iter().map(|axis| axis.0).sum();
        let remainders = sized.iter().scan(total, |left, axis| Some(std::mem::replace(left, *left - axis.0)));
        let count = remainders.take_while(|&left| left > NEGLECTED_SHARE * total).count();
        let mut axes: Vec<(CoordinateOrigin, f64)> =
            sized.into_iter().take(count.min(MOST_AXES)).map(|axis| axis.1).collect();
        for (field, kernel) in covariance.fields.iter().enumerate() {
            let places = (0..kernel.axes).map(|axis| CoordinateOrigin::Place(field, axis));
            let extent = places.clone().map(|own| spread(own).powi(2)).sum::<f64>().sqrt().max(1e-100);
            // The weight is right at about the distance between anchors, which is what the blocks must resolve.
            let spacing = extent * (BLOCK_ROWS as f64).powf(-1.0 / kernel.axes as f64);
            let weight = (kernel.variance() - kernel.at(spacing)).max(0.0).sqrt() / spacing;
            axes.extend(places.map(|own| (own, weight)));
            axes.extend(
                kernel.is_by_level.then_some((CoordinateOrigin::Path(field), PATHS_APART * weight * extent)),
            );
        }
        Self(axes)
    }

    pub fn points(&self, rows: &Coordinates<f64>) -> Points {
        Points::from_fn(rows.len, self.0.len(), |row, axis| self.0[axis].1 * self.0[axis].0.at(rows, row))
    }

    pub fn dim(&self) -> usize {
        self.0.len()
    }
}
