//! How the background of saved format 2 (see `background.rs`) turns columns into features.
//!
//! A number has one coordinate, and a factor has one for the indicator of each level. Each coordinate is read in two
//! ways. Its *standard score*, (value − centre) / scale, enters the linear part. Its *blended value* enters distances:
//! for a number that is the mean of its standard score and its standardised rank. A missing value reads as zero, which
//! is the mean. Saved coefficients rest on every constant here, so none may change.

use std::f64::consts::PI;

use faer::Mat;

use crate::data::Covariates;
use crate::model::Ranks;

/// In a blended value, standard scores and standardised ranks are cut off at this size.
const MOST_SCORE: f64 = 4.0;

/// A number's score follows it this share of its range beyond the data, and then stays level.
const MARGIN: f64 = 0.1;

/// A number counts as having only two values if its variance reaches this share of (mean − low)(high − mean). No
/// variable with that mean and range has a larger variance, and only one with two values has as large a one.
const TWO_VALUED_SHARE: f64 = 0.999;

/// In a bend, a rank is divided by no less than this scale.
const LEAST_RANK_SCALE: f64 = 0.1;

/// A cosine of k half waves has this amplitude over k.
const WAVE_AMPLITUDE: f64 = 1.4;

/// How one column is standardised.
#[derive(Debug, Clone)]
pub struct Encoding {
    pub column: usize,
    /// A number's mean, or the share of each level of a factor.
    pub centres: Vec<f64>,
    /// The divisor of the standard scores.
    pub scale: f64,
    /// The map from a number to its rank between zero and one; `None` for a factor.
    pub ranks: Option<Ranks>,
    /// The divisor that standardises a rank.
    pub rank_scale: f64,
}

impl Encoding {
    /// Returns the number of the column's coordinates.
    pub(super) fn width(&self) -> usize {
        self.centres.len()
    }

    /// Returns the standard score and the blended value of a `value`, in one of the column's coordinates.
    fn read(&self, value: f64, coordinate: usize) -> (f64, f64) {
        if value.is_nan() {
            return (0.0, 0.0);
        }
        let Some(ranks) = &self.ranks else {
            let score = (f64::from(value == (coordinate + 1) as f64) - self.centres[coordinate]) / self.scale;
            return (score, score.min(MOST_SCORE));
        };
        let (low, high) = ranks.range();
        let margin = MARGIN * (high - low);
        let score = (value.clamp(low - margin, high + margin) - self.centres[0]) / self.scale;
        let rank_score = (ranks.at(value) - 0.5) / self.rank_scale;
        let blend = 0.5 * (score.clamp(-MOST_SCORE, MOST_SCORE) + rank_score.clamp(-MOST_SCORE, MOST_SCORE));
        (score, blend)
    }
}

/// Both readings of some rows, with a column for each coordinate.
pub(super) struct EncodedRows {
    pub scores: Mat<f64>,
    pub blends: Mat<f64>,
}

/// Reads and encodes some `rows` of the `covariates`.
pub(super) fn encode(encodings: &[Encoding], covariates: &Covariates, rows: &[u32]) -> EncodedRows {
    let width = encodings.iter().map(Encoding::width).sum();
    let mut scores = Mat::zeros(rows.len(), width);
    let mut blends = Mat::zeros(rows.len(), width);
    let mut values = Vec::new();
    let mut next_column = 0;
    for encoding in encodings {
        covariates.read(encoding.column, rows, &mut values);
        for coordinate in 0..encoding.width() {
            let outputs =
                scores.col_as_slice_mut(next_column).iter_mut().zip(blends.col_as_slice_mut(next_column));
            for ((score, blend), &value) in outputs.zip(&values) {
                (*score, *blend) = encoding.read(value, coordinate);
            }
            next_column += 1;
        }
    }
    EncodedRows { scores, blends }
}

/// Returns the *bends* of some `rows`, which are three columns for each number with more than two values: its
/// standardised rank, and cosines of two and of three half waves across its ranks.
pub(super) fn bends(encodings: &[Encoding], covariates: &Covariates, rows: &[u32]) -> Mat<f64> {
    let mut columns: Vec<Vec<f64>> = Vec::new();
    for encoding in encodings {
        let Some(ranks) = &encoding.ranks else { continue };
        let (low, high) = ranks.range();
        let mean = encoding.centres[0];
        let has_many_values = encoding.scale.powi(2) < TWO_VALUED_SHARE * (mean - low) * (high - mean);
        if !has_many_values {
            continue;
        }
        let values = covariates.values(encoding.column, rows);
        let column_of = |shape: &dyn Fn(f64) -> f64| {
            values.iter().map(|&value| if value.is_nan() { 0.0 } else { shape(ranks.at(value)) }).collect()
        };
        columns.push(column_of(&|rank| (rank - 0.5) / encoding.rank_scale.max(LEAST_RANK_SCALE)));
        for half_waves in [2.0, 3.0] {
            columns.push(column_of(&|rank| WAVE_AMPLITUDE / half_waves * (half_waves * PI * rank).cos()));
        }
    }
    Mat::from_fn(rows.len(), columns.len(), |row, column| columns[column][row])
}
