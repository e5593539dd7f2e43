//! The columns that a fit adds to its linear mean, so that the coefficients are adjusted for the candidate covariates.
//! `confounding/` chooses them, and the types here compute them at any rows.
//!
//! A process shrinks the effect of a confounder, and a treatment's coefficient, which nothing shrinks, takes up the
//! rest. So the linear mean gets a further column: the treatment's prediction from the candidates, or its *propensity*.
//! The coefficient then rests only on what the candidates leave of the treatment (Robinson 1988; Hahn, Murray and
//! Carvalho 2020).
//!
//! Each further column is a weighted sum of *features*, which are powers and products of *scores*. A score is a
//! standardised number, or the standardised indicator of a factor's level.

use crate::data::Sample;
use crate::refine::terms::features::Score;
use crate::support::points::Points;
use crate::support::stats::range;

/// A score follows a number beyond the data for this share of the data's range, and is constant from there on.
const MARGIN: f64 = 0.1;

/// The further columns of a linear mean: first the propensities, and then the modifiers.
#[derive(Debug, Clone, Default)]
pub struct Adjustment {
    /// Predictions of columns of the linear mean from the candidates, each scaled to a variance of one.
    pub propensities: Vec<FeatureSum>,
    /// Products of a treatment with the covariates, which let its effect vary with them.
    pub modifiers: Vec<FeatureSum>,
}

/// One further column of the linear mean: Σ coefficient · (feature − centre). Its mean is zero.
#[derive(Debug, Clone)]
pub struct FeatureSum {
    pub features: Vec<Feature>,
    /// The mean of each feature.
    pub centres: Vec<f64>,
    pub coefficients: Vec<f64>,
}

/// A power of one column's score, or the product of two columns' scores.
#[derive(Debug, Clone, Copy)]
pub struct Feature {
    pub score: BoundedScore,
    pub power: usize,
    /// The second factor of a product.
    pub partner: Option<BoundedScore>,
}

/// A score whose column is first clamped between `low` and `high`. It levels off beyond the data, as the processes'
/// predictions do.
#[derive(Debug, Clone, Copy)]
pub struct BoundedScore {
    pub score: Score,
    pub low: f64,
    pub high: f64,
}

impl BoundedScore {
    /// The scores that [`Score::all`] gives a `column` with these `values`, with bounds. A factor's codes are not
    /// clamped.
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
    /// A `power` of a `score` s. For powers above the first, s is squashed into (−1, 1) by s / √(s² + 4), so that
    /// extreme values do not dominate.
    pub(crate) fn raised(score: f64, power: usize) -> f64 {
        if power == 1 { score } else { (score / (score * score + 4.0).sqrt()).powi(power as i32) }
    }

    /// The one or two columns that the feature reads.
    pub(crate) fn columns(&self) -> impl Iterator<Item = usize> + use<> {
        [Some(self.score), self.partner].into_iter().flatten().map(|own| own.score.column)
    }

    /// The feature's value at a `row` of a table; `None` if the row is too short to have one of its columns.
    fn at(&self, row: &[f64]) -> Option<f64> {
        let of = |own: &BoundedScore| row.get(own.score.column).map(|&value| own.at(value));
        Some(Self::raised(of(&self.score)?, self.power) * self.partner.as_ref().map_or(Some(1.0), of)?)
    }
}

impl FeatureSum {
    /// The sum at a `row` of a table. A feature whose column the row lacks counts as its mean.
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

    /// The `sample` with the further columns appended to its design. The `table` has a row for each observation.
    pub(crate) fn widened(&self, sample: &Sample, table: &Points) -> Sample {
        let mut widened = sample.clone();
        widened.data = widened.data.beside(&self.design(table));
        widened.modifiers = self.modifiers.len();
        widened
    }

    /// The distinct columns that the adjustment reads, in increasing order.
    pub(crate) fn columns(&self) -> Vec<usize> {
        let features = self.sums().flat_map(|own| &own.features);
        let mut columns: Vec<usize> = features.flat_map(Feature::columns).collect();
        columns.sort_unstable();
        columns.dedup();
        columns
    }

    /// The same adjustment for a table that is laid out differently. `place` maps an old column number to the new one.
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
