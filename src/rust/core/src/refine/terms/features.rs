//! What the model reads from the columns of a table before any parameter acts.
//!
//! A [`Reading`] says how each column is read. It is made once from the training rows and saved with the fit, so that
//! new rows are read in the same way. [`Features`] are the values that it reads at some rows. They stay fixed while the
//! parameters are learnt, and so are computed only once.
//!
//! - The kernels and the noise read a numeric column, a *number*, as a few increasing *shapes* of its value. They read
//!   a factor as the code of its level.
//! - The *background*, the term for many weak columns, reads a standard score of each number and of each level's
//!   indicator.

use crate::data::{Field, Grouping};
use crate::model::{SHAPES, Warp};
use crate::support::dense::{pivoted_factor, product};
use crate::support::points::{Points, all_rows};
use crate::support::stats::{Bulk, QUANTILE_SAMPLE_SIZE, mean, sorted_sample, standard_deviation};

/// The product kernel's warp of a number has a learnt rise over each of at most this many intervals between quantiles.
const STEPS: usize = 24;

/// The background reads a number linearly within this many spreads of its median, and as a logarithm beyond, so that a
/// few far values do not dominate a linear function.
const BULK_REACH: f64 = 2.5;

/// A number's spread is taken as at least this share of its standard deviation, since its central values may all be
/// equal.
const LEAST_SPREAD_SHARE: f64 = 0.1;

/// Compressing the background's scores may leave out this share of a typical row's sum of squares.
const COMPRESSION_TOLERANCE: f64 = 1e-5;

/// How the kernels read a numeric column.
#[derive(Debug, Clone, PartialEq)]
pub struct Number {
    /// The column's place in the table.
    pub column: usize,
    /// The definitions of its shapes.
    pub warp: Warp,
    /// The ends of its steps: distinct quantiles, or all the distinct values if those are few.
    pub knots: Vec<f64>,
}

/// How the kernels read a factor: its place in the table, and its number of levels.
#[derive(Debug, Clone, Copy, PartialEq)]
pub struct Factor {
    pub column: usize,
    pub levels: usize,
}

/// One standard score that the background reads: that of a number, or that of the indicator of a factor's level.
#[derive(Debug, Clone, Copy, PartialEq)]
pub struct Score {
    /// The column's place in the table.
    pub column: usize,
    /// The level, counted from one; zero for a number.
    pub level: f64,
    /// A number is read linearly within the `reach` of its `median`, and as a logarithm beyond.
    pub median: f64,
    pub reach: f64,
    /// The result is standardised by this `centre` and `scale`.
    pub centre: f64,
    pub scale: f64,
}

/// How a model reads a table. The `numbers` and the `factors` are the columns of the kernels and the noise. A block of
/// parameters with a value for each of those columns holds the numbers' values first, and then the factors'.
#[derive(Debug, Clone, Default, PartialEq)]
pub struct Reading {
    pub numbers: Vec<Number>,
    pub factors: Vec<Factor>,
    pub background: Vec<Score>,
}

impl Number {
    /// The reading of a `column` with these training `values`. A column that is also an axis of one of the `fields`, as
    /// a time may be, gets shapes that are safe to extrapolate.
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

    /// The number of intervals between the knots.
    pub(super) fn steps(&self) -> usize {
        self.knots.len() - 1
    }

    /// Where a `value` lies among the knots: k at knot k, linear between knots, and constant beyond the ends.
    fn place(&self, value: f64) -> f64 {
        let above = self.knots.partition_point(|&knot| knot < value);
        if above == 0 || above == self.knots.len() {
            return above.min(self.steps()) as f64;
        }
        (above - 1) as f64 + (value - self.knots[above - 1]) / (self.knots[above] - self.knots[above - 1])
    }
}

impl Score {
    /// The scores of a `column` with these training `values`: one for a number, and one for each of a factor's
    /// `levels`. Two levels need only one score. The variances of a column's scores add up to one.
    pub(crate) fn all(column: usize, values: &[f64], levels: Option<usize>) -> Vec<Self> {
        let plain = Self { column, level: 0.0, median: 0.0, reach: 1.0, centre: 0.0, scale: 1.0 };
        let mut scores: Vec<Self> = match levels {
            Some(levels) => (1..=levels)
                .skip(usize::from(levels == 2))
                .map(|level| Self { level: level as f64, ..plain })
                .collect(),
            None => {
                let bulk = Bulk::of(values);
                let spread =
                    bulk.spread.max(LEAST_SPREAD_SHARE * standard_deviation(values)).max(f64::MIN_POSITIVE);
                vec![Self { median: bulk.median, reach: BULK_REACH * spread, ..plain }]
            }
        };
        let mut variance = 0.0;
        for score in &mut scores {
            let raw: Vec<f64> = values.iter().map(|&value| score.at(value)).collect();
            score.centre = mean(&raw);
            variance += standard_deviation(&raw).powi(2);
        }
        scores.iter_mut().for_each(|score| score.scale = if variance > 0.0 { variance.sqrt() } else { 1.0 });
        scores
    }

    /// The score of a row that has this `value` in the column.
    pub(crate) fn at(&self, value: f64) -> f64 {
        let along = if self.level > 0.0 {
            f64::from(value == self.level)
        } else {
            (value - self.median) / self.reach
        };
        let compressed = if along.abs() > 1.0 { (1.0 + along.abs().ln()).copysign(along) } else { along };
        (compressed - self.centre) / self.scale
    }
}

/// What is read from one number at one row.
#[derive(Debug, Clone, Copy, Default)]
pub(super) struct Shapes {
    /// The shapes of the value. Each has unit variance, and is zero at the column's median.
    pub shapes: [f64; SHAPES],
    /// The share of the column's values that lie below, standardised as a uniform variable.
    pub rank: f64,
    /// The value's place among the number's knots.
    pub place: f64,
}

/// The values that a [`Reading`] has read at some rows, with those rows' groups and their places in any fields.
#[derive(Clone)]
pub(crate) struct Features {
    /// The number of rows.
    pub(crate) len: usize,
    /// An entry for each number, row by row.
    numbers: Vec<Shapes>,
    /// Each factor's level at each row. Levels count from one, and zero stands for no level.
    pub(super) codes: Points,
    /// The background's scores, row by row.
    background: Vec<f32>,
    pub(crate) groupings: Vec<Grouping>,
    pub(crate) fields: Vec<Field>,
}

impl Features {
    /// Reads every row of a `table`. A model without warps needs only each number's first shape, and the other shapes
    /// are left at zero unless `reads_all_shapes` is true.
    pub(crate) fn new(
        reading: &Reading,
        reads_all_shapes: bool,
        table: &Points,
        groupings: Vec<Grouping>,
        fields: Vec<Field>,
    ) -> Self {
        use rayon::prelude::*;
        let len = table.len();
        let number_count = reading.numbers.len();
        let score_count = reading.background.len();
        let shape_count = if reads_all_shapes { SHAPES } else { 1 };

        let at_medians: Vec<[f64; SHAPES]> =
            reading.numbers.iter().map(|number| number.warp.shapes(number.warp.median)).collect();
        let mut numbers = vec![Shapes::default(); len * number_count];
        numbers.par_chunks_mut(number_count.max(1)).enumerate().with_min_len(256).for_each(
            |(row, of_row)| {
                for ((read, number), at_median) in of_row.iter_mut().zip(&reading.numbers).zip(&at_medians) {
                    let value = table.row(row)[number.column];
                    for (shape, out) in read.shapes.iter_mut().enumerate().take(shape_count) {
                        *out = number.warp.shape(shape, value) - at_median[shape];
                    }
                    // A uniform variable has the mean 1/2 and the variance 1/12.
                    read.rank = 12f64.sqrt() * (number.warp.ranks.at(value) - 0.5);
                    read.place = number.place(value);
                }
            },
        );

        let mut background = vec![0.0; len * score_count];
        background.par_chunks_mut(score_count.max(1)).enumerate().with_min_len(64).for_each(
            |(row, of_row)| {
                for (out, score) in of_row.iter_mut().zip(&reading.background) {
                    *out = score.at(table.row(row)[score.column]) as f32;
                }
            },
        );

        let codes =
            Points::from_fn(len, reading.factors.len(), |row, at| table.row(row)[reading.factors[at].column]);
        Self { len, numbers, codes, background, groupings, fields }
    }

    /// The features of the `wanted` columns alone, without reading the table again. The `reading` is the one that made
    /// `self`, and the result is what its [`Reading::of_columns`] would read.
    pub(crate) fn of_columns(&self, reading: &Reading, wanted: impl Fn(usize) -> bool) -> Self {
        fn picked<T: Copy>(values: &[T], are_wanted: Vec<bool>) -> Vec<T> {
            let flagged = values.iter().zip(are_wanted.iter().cycle());
            flagged.filter(|&(_, &is_wanted)| is_wanted).map(|(&value, _)| value).collect()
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

    /// What was read from each number at one `row`.
    pub(super) fn numbers(&self, row: u32) -> &[Shapes] {
        let count = self.numbers.len() / self.len;
        &self.numbers[row as usize * count..][..count]
    }

    /// The number of the background's scores at a row.
    pub(super) fn background_width(&self) -> usize {
        self.background.len() / self.len.max(1)
    }

    /// Replaces the background's scores by at most as many as there are rows, with the same inner products between
    /// rows. The covariance of these rows is unchanged as long as all the scores share one scale, and is cheaper to
    /// compute.
    pub(crate) fn compressed(self) -> Self {
        let scores =
            faer::MatRef::from_column_major_slice(&self.background, self.background_width(), self.len);
        let gram = product(scores.transpose(), scores);
        let column = |row: usize| gram.col_as_slice(row).iter().map(|&entry| f64::from(entry)).collect();
        let variances: Vec<f64> = (0..self.len).map(|row| gram[(row, row)].into()).collect();
        let (_, factor) =
            pivoted_factor(variances.clone(), column, self.len, COMPRESSION_TOLERANCE * mean(&variances));
        Self {
            background: factor.row_iter().flat_map(|row| row.iter().map(|&entry| entry as f32)).collect(),
            ..self
        }
    }

    /// The background's scores at one `row`.
    pub(super) fn background(&self, row: u32) -> &[f32] {
        let width = self.background_width();
        &self.background[row as usize * width..][..width]
    }

    /// For each factor that has a level at this `row`: the factor's place among the factors, and the level's place
    /// among the levels of all the factors.
    pub(super) fn levels<'a>(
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
    /// Learns from a `table` of training rows how to read the columns of the `kernels` and of the `background`. For
    /// each column of the table, `levels` has the number of its levels if it is a factor.
    pub(crate) fn new(
        kernels: &[usize],
        background: &[usize],
        table: &Points,
        levels: &[Option<usize>],
        fields: &[Field],
    ) -> Self {
        use rayon::prelude::*;
        let first_rows = table.select(&all_rows(table.len().min(QUANTILE_SAMPLE_SIZE)));
        let numbers = kernels.par_iter().filter(|&&column| levels[column].is_none());
        Self {
            numbers: numbers.map(|&column| Number::new(column, &table.column(column), fields)).collect(),
            factors: kernels
                .iter()
                .filter_map(|&column| Some(Factor { column, levels: levels[column]? }))
                .collect(),
            background: background
                .par_iter()
                .flat_map_iter(|&column| Score::all(column, &first_rows.column(column), levels[column]))
                .collect(),
        }
    }

    /// The part of the reading that concerns the `wanted` columns of the table.
    pub(crate) fn of_columns(&self, wanted: impl Fn(usize) -> bool) -> Self {
        Self {
            numbers: self.numbers.iter().filter(|own| wanted(own.column)).cloned().collect(),
            factors: self.factors.iter().filter(|own| wanted(own.column)).copied().collect(),
            background: self.background.iter().filter(|own| wanted(own.column)).copied().collect(),
        }
    }

    /// The table's columns that are read. A column may be listed several times.
    pub(crate) fn table_columns(&self) -> impl Iterator<Item = usize> + '_ {
        let kernels =
            self.numbers.iter().map(|own| own.column).chain(self.factors.iter().map(|own| own.column));
        kernels.chain(self.background.iter().map(|own| own.column))
    }

    pub(crate) fn is_factor(&self, column: usize) -> bool {
        self.factors.iter().any(|own| own.column == column)
            || self.background.iter().any(|own| own.column == column && own.level > 0.0)
    }

    /// The number of the kernels' columns.
    pub(super) fn columns(&self) -> usize {
        self.numbers.len() + self.factors.len()
    }

    /// The number of the levels of all the kernels' factors together.
    pub(super) fn levels(&self) -> usize {
        self.factors.iter().map(|factor| factor.levels).sum()
    }
}
