//! How a model reads the columns of a table, and what it reads from them, which no parameter changes.

use crate::data::{Field, Grouping};
use crate::model::{SHAPES, Warp};
use crate::support::dense::{pivoted_factor, product};
use crate::support::points::{Points, all_rows};
use crate::support::stats::{Bulk, SHOWN_VALUES, mean, sorted_sample, standard_deviation};

/// A number can step between this many quantiles.
const STEPS: usize = 24;

/// The background reads a number as it is within this many spreads of its median, and beyond as a logarithm.
const BULK_REACH: f64 = 2.5;

/// A number of the kernels.
#[derive(Debug, Clone, PartialEq)]
pub struct Number {
    pub column: usize,
    pub warp: Warp,
    pub knots: Vec<f64>,
}

/// A factor of the kernels.
#[derive(Debug, Clone, Copy, PartialEq)]
pub struct Factor {
    pub column: usize,
    pub levels: usize,
}

/// A standard score of the background: of a number or, if the `level` is not zero, of a level's indicator.
#[derive(Debug, Clone, Copy, PartialEq)]
pub struct Score {
    pub column: usize,
    pub level: f64,
    pub median: f64,
    pub reach: f64,
    pub centre: f64,
    pub scale: f64,
}

/// Blocks with a value for each column hold the numbers' first, and then the factors'.
#[derive(Debug, Clone, Default, PartialEq)]
pub struct Reading {
    pub numbers: Vec<Number>,
    pub factors: Vec<Factor>,
    pub background: Vec<Score>,
}

impl Number {
    fn new(column: usize, values: &[f64], fields: &[Field]) -> Self {
        let mut sorted = sorted_sample(values, usize::MAX);
        let mut knots: Vec<f64> = (0..=STEPS).map(|knot| sorted[knot * (sorted.len() - 1) / STEPS]).collect();
        sorted.dedup();
        knots.dedup();
        Self {
            column,
            warp: if Field::any_runs_along(fields, values) {
                Warp::for_forecasts(values)
            } else {
                Warp::new(values)
            },
            knots: if sorted.len() <= STEPS + 1 { sorted } else { knots },
        }
    }

    pub(crate) fn steps(&self) -> usize {
        self.knots.len() - 1
    }

    /// Counted in knots, and linear between them.
    fn place(&self, value: f64) -> f64 {
        let above = self.knots.partition_point(|&knot| knot < value);
        if above == 0 || above == self.knots.len() {
            return above.min(self.steps()) as f64;
        }
        (above - 1) as f64 + (value - self.knots[above - 1]) / (self.knots[above] - self.knots[above - 1])
    }
}

impl Score {
    /// One for a number, and one for each level of a factor, whose variances add up to one.
    pub(crate) fn all(column: usize, values: &[f64], levels: Option<usize>) -> Vec<Self> {
        let plain = Self { column, level: 0.0, median: 0.0, reach: 1.0, centre: 0.0, scale: 1.0 };
        let mut scores: Vec<Self> = match levels {
            Some(levels) => (1..=levels)
                .skip(usize::from(levels == 2))
                .map(|level| Self { level: level as f64, ..plain })
                .collect(),
            None => {
                let bulk = Bulk::of(values);
                let spread = bulk.spread.max(0.1 * standard_deviation(values)).max(f64::MIN_POSITIVE);
                vec![Self { median: bulk.median, reach: BULK_REACH * spread, ..plain }]
            }
        };
        let mut variance = 0.0;
        for score in &mut scores {
            let own: Vec<f64> = values.iter().map(|&value| score.at(value)).collect();
            (score.centre, variance) = (mean(&own), variance + standard_deviation(&own).powi(2));
        }
        scores.iter_mut().for_each(|score| score.scale = if variance > 0.0 { variance.sqrt() } else { 1.0 });
        scores
    }

    pub(crate) fn at(&self, value: f64) -> f64 {
        let along = if self.level > 0.0 {
            f64::from(value == self.level)
        } else {
            (value - self.median) / self.reach
        };
        (if along.abs() > 1.0 { (1.0 + along.abs().ln()).copysign(along) } else { along } - self.centre)
            / self.scale
    }
}

/// What is read from one number.
#[derive(Debug, Clone, Copy, Default)]
pub(crate) struct Shapes {
    /// Each of unit variance, and zero at the median.
    pub shapes: [f64; SHAPES],
    /// The share of the values below, in standard units.
    pub rank: f64,
    pub place: f64,
}

/// Some rows, as read.
#[derive(Clone)]
pub(crate) struct Features {
    pub(crate) len: usize,
    numbers: Vec<Shapes>,
    /// Levels count from one; zero is none.
    pub(crate) codes: Points,
    background: Vec<f32>,
    pub(crate) groupings: Vec<Grouping>,
    pub(crate) fields: Vec<Field>,
}

impl Features {
    /// Unless the model `warps`, only the first shape is read.
    pub(crate) fn new(
        reading: &Reading,
        warps: bool,
        table: &Points,
        groupings: Vec<Grouping>,
        fields: Vec<Field>,
    ) -> Self {
        use rayon::prelude::*;
        let (len, count, width) = (table.len(), reading.numbers.len(), reading.background.len());
        let origins: Vec<[f64; SHAPES]> =
            reading.numbers.iter().map(|number| number.warp.shapes(number.warp.median)).collect();
        let (mut numbers, mut background) = (vec![Shapes::default(); len * count], vec![0.0; len * width]);
        numbers.par_chunks_mut(count.max(1)).enumerate().with_min_len(256).for_each(|(row, own)| {
            for ((own, number), origin) in own.iter_mut().zip(&reading.numbers).zip(&origins) {
                let value = table.row(row)[number.column];
                for (shape, out) in own.shapes.iter_mut().enumerate().take(if warps { SHAPES } else { 1 }) {
                    *out = number.warp.shape(shape, value) - origin[shape];
                }
                (own.rank, own.place) =
                    (12f64.sqrt() * (number.warp.ranks.at(value) - 0.5), number.place(value));
            }
        });
        background.par_chunks_mut(width.max(1)).enumerate().with_min_len(64).for_each(|(row, own)| {
            own.iter_mut()
                .zip(&reading.background)
                .for_each(|(own, score)| *own = score.at(table.row(row)[score.column]) as f32);
        });
        let codes =
            Points::from_fn(len, reading.factors.len(), |row, at| table.row(row)[reading.factors[at].column]);
        Self { len, numbers, codes, background, groupings, fields }
    }

    /// What [`Reading::of_columns`] would read, where these are what the whole `reading` has read.
    pub(crate) fn of_columns(&self, reading: &Reading, wanted: impl Fn(usize) -> bool) -> Self {
        fn picked<T: Copy>(values: &[T], are_wanted: Vec<bool>) -> Vec<T> {
            values.iter().zip(are_wanted.iter().cycle()).filter(|pair| *pair.1).map(|pair| *pair.0).collect()
        }
        let factors: Vec<usize> =
            (0..reading.factors.len()).filter(|&at| wanted(reading.factors[at].column)).collect();
        Self {
            len: self.len,
            numbers: picked(&self.numbers, reading.numbers.iter().map(|own| wanted(own.column)).collect()),
            codes: Points::from_fn(self.len, factors.len(), |row, at| self.codes.row(row)[factors[at]]),
            background: picked(
                &self.background,
                reading.background.iter().map(|own| wanted(own.column)).collect(),
            ),
            groupings: self.groupings.clone(),
            fields: self.fields.clone(),
        }
    }

    pub(crate) fn numbers(&self, row: u32) -> &[Shapes] {
        let count = self.numbers.len() / self.len;
        &self.numbers[row as usize * count..][..count]
    }

    pub(crate) fn background_width(&self) -> usize {
        self.background.len() / self.len.max(1)
    }

    /// With no more background scores than rows, and the same inner products.
    pub(crate) fn compressed(self) -> Self {
        let scores =
            faer::MatRef::from_column_major_slice(&self.background, self.background_width(), self.len);
        let gram = product(scores.transpose(), scores);
        let column = |row: usize| gram.col_as_slice(row).iter().map(|&entry| f64::from(entry)).collect();
        let variances: Vec<f64> = (0..self.len).map(|row| gram[(row, row)].into()).collect();
        let factor = pivoted_factor(variances.clone(), column, self.len, 1e-5 * mean(&variances)).1;
        Self {
            background: factor.row_iter().flat_map(|row| row.iter().map(|&entry| entry as f32)).collect(),
            ..self
        }
    }

    pub(crate) fn background(&self, row: u32) -> &[f32] {
        let width = self.background_width();
        &self.background[row as usize * width..][..width]
    }

    /// For each factor that has a level at this row: its place among the factors, and the level's among all levels.
    pub(crate) fn levels<'a>(
        &'a self,
        reading: &'a Reading,
        row: u32,
    ) -> impl Iterator<Item = (usize, usize)> + 'a {
        let firsts = reading
            .factors
            .iter()
            .scan(0, |first, factor| Some(std::mem::replace(first, *first + factor.levels)));
        let codes = self.codes.row(row as usize).iter().zip(firsts).enumerate();
        codes
            .filter(|(_, (code, _))| **code >= 1.0)
            .map(|(at, (&code, first))| (at, first + code as usize - 1))
    }
}

impl Reading {
    /// Of these columns of a `table`, some of which are factors with so many `levels`, or axes of the `fields`.
    pub(crate) fn new(
        kernels: &[usize],
        background: &[usize],
        table: &Points,
        levels: &[Option<usize>],
        fields: &[Field],
    ) -> Self {
        use rayon::prelude::*;
        let shown = table.select(&all_rows(table.len().min(SHOWN_VALUES)));
        let numbers = kernels.par_iter().filter(|&&column| levels[column].is_none());
        Self {
            numbers: numbers.map(|&column| Number::new(column, &table.column(column), fields)).collect(),
            factors: kernels
                .iter()
                .filter_map(|&column| Some(Factor { column, levels: levels[column]? }))
                .collect(),
            background: background
                .par_iter()
                .flat_map_iter(|&column| Score::all(column, &shown.column(column), levels[column]))
                .collect(),
        }
    }

    /// The part that reads the columns that are `wanted`.
    pub(crate) fn of_columns(&self, wanted: impl Fn(usize) -> bool) -> Self {
        Self {
            numbers: self.numbers.iter().filter(|own| wanted(own.column)).cloned().collect(),
            factors: self.factors.iter().filter(|own| wanted(own.column)).copied().collect(),
            background: self.background.iter().filter(|own| wanted(own.column)).copied().collect(),
        }
    }

    /// The table's columns that it reads, some of them several times.
    pub(crate) fn table_columns(&self) -> impl Iterator<Item = usize> + '_ {
        let kernels =
            self.numbers.iter().map(|own| own.column).chain(self.factors.iter().map(|own| own.column));
        kernels.chain(self.background.iter().map(|own| own.column))
    }

    pub(crate) fn is_factor(&self, column: usize) -> bool {
        self.factors.iter().any(|own| own.column == column)
            || self.background.iter().any(|own| own.column == column && own.level > 0.0)
    }

    pub(crate) fn columns(&self) -> usize {
        self.numbers.len() + self.factors.len()
    }

    pub(crate) fn levels(&self) -> usize {
        self.factors.iter().map(|factor| factor.levels).sum()
    }
}

/// A number's warp: the mean of its shapes under weights, or the first shape where there are none.
#[derive(Debug, Clone, Copy)]
pub(crate) struct Mixture {
    shares: [f64; SHAPES],
    total: f64,
}

impl Mixture {
    pub fn all(weights: &[f64], numbers: usize) -> Vec<Self> {
        let of = |number: usize| {
            let own = weights.get(number * SHAPES..(number + 1) * SHAPES).unwrap_or(&[]);
            // The first shape's small head start keeps the mean defined.
            let padded: [f64; SHAPES] =
                std::array::from_fn(|shape| own.get(shape).unwrap_or(&0.0) + 1e-3 * f64::from(shape == 0));
            let total = padded.iter().sum::<f64>();
            Self { shares: padded.map(|weight| weight / total), total }
        };
        (0..numbers).map(of).collect()
    }

    pub fn at(&self, read: &Shapes) -> f64 {
        self.shares.iter().zip(&read.shapes).map(|(share, shape)| share * shape).sum()
    }

    /// Passes on a `slope` in the warped value to the weights of this number.
    pub fn add_gradient(&self, read: &Shapes, slope: f64, number: usize, gradient: &mut [f64]) {
        let (value, slope) = (self.at(read), slope / self.total);
        let own = gradient.iter_mut().skip(number * SHAPES).zip(&read.shapes);
        own.for_each(|(sum, shape)| *sum += slope * (shape - value));
    }
}
