//! What a fit adds to its linear mean, so that the coefficients are adjusted for the candidates.
//!
//! A process shrinks the effect of a confounder, and a treatment's coefficient, which nothing shrinks, takes up the
//! rest. So the linear mean gets a further column: the treatment's prediction from the candidates, or its *propensity*.
//! The coefficient then rests only on what the candidates leave of the treatment (Robinson 1988; Hahn, Murray and
//! Carvalho 2020).

use crate::data::Sample;
use crate::refine::terms::features::Score;
use crate::support::points::Points;
use crate::support::stats::range;

/// A score follows a number this share of its range beyond the data.
const MARGIN: f64 = 0.1;

#[derive(Debug, Clone, Default)]
pub struct Adjustment {
    /// Each has a variance of one.
    pub propensities: Vec<FeatureSum>,
    /// Products of a treatment with the covariates, which let its effect vary with them.
    pub modifiers: Vec<FeatureSum>,
}

/// A further column of the linear mean, with a mean of zero.
#[derive(Debug, Clone)]
pub struct FeatureSum {
    pub features: Vec<Feature>,
    /// For each feature, its mean and its coefficient.
    pub centres: Vec<f64>,
    pub coefficients: Vec<f64>,
}

/// A power of one column's score, or the product of two columns' scores.
#[derive(Debug, Clone, Copy)]
pub struct Feature {
    pub score: BoundedScore,
    pub power: usize,
    pub partner: Option<BoundedScore>,
}

/// A standard score that is level below `low` and above `high`, as the processes' predictions are.
#[derive(Debug, Clone, Copy)]
pub struct BoundedScore {
    pub score: Score,
    pub low: f64,
    pub high: f64,
}

impl BoundedScore {
    /// As [`Score::all`].
    pub(crate) fn all(column: usize, values: &[f64], levels: Option<usize>) -> Vec<Self> {
        let (low, high) = range(values.iter().copied());
        let margin = if levels.is_some() { f64::INFINITY } else { MARGIN * (high - low) };
        let bounded = |score: Score| Self { score, low: low - margin, high: high + margin };
        Score::all(column, values, levels).into_iter().map(bounded).collect()
    }

    pub(crate) fn at(&self, value: f64) -> f64 {
        self.score.at(value.clamp(self.low, self.high))
    }
}

impl Feature {
    /// The powers above the first are those of a score that is squashed into (−1, 1), so that they do not run wild.
    pub(crate) fn raised(score: f64, power: usize) -> f64 {
        if power == 1 { score } else { (score / (score * score + 4.0).sqrt()).powi(power as i32) }
    }

    pub(crate) fn columns(&self) -> impl Iterator<Item = usize> + use<> {
        [Some(self.score), self.partner].into_iter().flatten().map(|own| own.score.column)
    }

    /// `None` if the `row` lacks a column of it.
    fn at(&self, row: &[f64]) -> Option<f64> {
        let of = |own: &BoundedScore| row.get(own.score.column).map(|&value| own.at(value));
        Some(Self::raised(of(&self.score)?, self.power) * self.partner.as_ref().map_or(Some(1.0), of)?)
    }
}

impl FeatureSum {
    /// A feature of an absent column counts as its mean.
    fn at(&self, row: &[f64]) -> f64 {
        let terms = self.features.iter().zip(&self.centres).zip(&self.coefficients);
        terms
            .filter_map(|((feature, centre), coefficient)| Some(coefficient * (feature.at(row)? - centre)))
            .sum()
    }
}

impl Adjustment {
    fn sums(&self) -> impl Iterator<Item = &FeatureSum> {
        self.propensities.iter().chain(&self.modifiers)
    }

    /// The further columns of the linear mean, at the rows of a `table` that may lack its last columns.
    pub(crate) fn design(&self, table: &Points) -> Points {
        let sums: Vec<&FeatureSum> = self.sums().collect();
        Points::from_fn(table.len(), sums.len(), |row, at| sums[at].at(table.row(row)))
    }

    /// The `sample` with those columns, where the `table` has a row for each of its observations.
    pub(crate) fn widened(&self, sample: &Sample, table: &Points) -> Sample {
        let mut widened = sample.clone();
        widened.data = widened.data.beside(&self.design(table));
        widened.modifiers = self.modifiers.len();
        widened
    }

    /// The distinct columns that it reads.
    pub(crate) fn columns(&self) -> Vec<usize> {
        let features = self.sums().flat_map(|own| &own.features);
        let mut columns: Vec<usize> = features.flat_map(Feature::columns).collect();
        columns.sort_unstable();
        columns.dedup();
        columns
    }

    /// For a table in which each of its columns has another `place`.
    pub(crate) fn moved(&self, place: impl Fn(usize) -> usize) -> Self {
        let mut moved = self.clone();
        let sums = moved.propensities.iter_mut().chain(&mut moved.modifiers);
        for feature in sums.flat_map(|own| &mut own.features) {
            for own in std::iter::once(&mut feature.score).chain(&mut feature.partner) {
                own.score.column = place(own.score.column);
            }
        }
        moved
    }
}
