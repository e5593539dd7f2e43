//! How the background reads a column: as standard scores for its linear part, and blended with ranks for
//! its smooth one. A gap reads as the mean.

use faer::Mat;

use crate::data::Covariates;
use crate::model::Ranks;

/// In a distance, no standard score counts for more.
const MOST_SCORE: f64 = 4.0;

#[derive(Debug, Clone)]
pub struct Encoding {
    pub column: usize,
    /// A number's mean, or the share of each level of a factor.
    pub centres: Vec<f64>,
    pub scale: f64,
    /// None for a factor.
    pub ranks: Option<Ranks>,
    pub rank_scale: f64,
}

impl Encoding {
    pub(super) fn width(&self) -> usize {
        self.centres.len()
    }

    /// The standard score and the blended value, in one of the column's coordinates.
    fn read(&self, value: f64, coordinate: usize) -> (f64, f64) {
        if value.is_nan() {
            return (0.0, 0.0);
        }
        let Some(ranks) = &self.ranks else {
            let score = (f64::from(value == (coordinate + 1) as f64) - self.centres[coordinate]) / self.scale;
            return (score, score.min(MOST_SCORE));
        };
        let (low, high) = ranks.range();
        let margin = 0.1 * (high - low);
        let score = (value.clamp(low - margin, high + margin) - self.centres[0]) / self.scale;
        (
            score,
            0.5 * (score.clamp(-MOST_SCORE, MOST_SCORE)
                + ((ranks.at(value) - 0.5) / self.rank_scale).clamp(-MOST_SCORE, MOST_SCORE)),
        )
    }
}

/// The standard scores and the blended values at these rows.
pub(super) fn encode(encodings: &[Encoding], covariates: &Covariates, rows: &[u32]) -> [Mat<f64>; 2] {
    let width = encodings.iter().map(Encoding::width).sum();
    let [mut scores, mut blends] = [(); 2].map(|()| Mat::zeros(rows.len(), width));
    let (mut values, mut next) = (Vec::new(), 0);
    for encoding in encodings {
        covariates.read(encoding.column, rows, &mut values);
        for coordinate in 0..encoding.width() {
            let outputs = scores.col_as_slice_mut(next).iter_mut().zip(blends.col_as_slice_mut(next));
            outputs
                .zip(&values)
                .for_each(|((score, blend), &value)| (*score, *blend) = encoding.read(value, coordinate));
            next += 1;
        }
    }
    [scores, blends]
}

/// For each number of more than two values: its rank, and a wave and one and a half waves across its ranks.
pub(super) fn bends(encodings: &[Encoding], covariates: &Covariates, rows: &[u32]) -> Mat<f64> {
    let mut columns: Vec<Vec<f64>> = Vec::new();
    for (encoding, ranks) in
        encodings.iter().filter_map(|encoding| Some((encoding, encoding.ranks.as_ref()?)))
    {
        let (low, high) = ranks.range();
        // Only two values can have the largest variance that their mean and range allow.
        if encoding.scale.powi(2) < 0.999 * (encoding.centres[0] - low) * (high - encoding.centres[0]) {
            let values = covariates.values(encoding.column, rows);
            let shape = |shape: &dyn Fn(f64) -> f64| {
                values
                    .iter()
                    .map(|&value| if value.is_nan() { 0.0 } else { shape(ranks.at(value)) })
                    .collect()
            };
            columns.push(shape(&|rank| (rank - 0.5) / encoding.rank_scale.max(0.1)));
            columns.extend(
                [2.0, 3.0]
                    .map(|turns| shape(&|rank| 1.4 / turns * (turns * std::f64::consts::PI * rank).cos())),
            );
        }
    }
    Mat::from_fn(rows.len(), columns.len(), |row, column| columns[column][row])
}
