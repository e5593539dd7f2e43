//! The weighted rows on which the search for confounders regresses each *target*, a column of the linear mean, on
//! features of the candidate covariates; and the test of whether some features predict a target.
//!
//! The test is that of the likelihood ratio in a normal regression. Rows of one group, or near rows under a `gp()`
//! term, are not independent, so its statistic is divided by a design effect.

use super::gram::Reduction;
use crate::data::{Field, noise_at};
use crate::geometry::Cells;
use crate::model::Problem;
use crate::refine::learning::pool::Pool;
use crate::refine::result::adjustment::{BoundedScore, Feature};
use crate::support::points::{Points, all_rows};
use crate::support::stats::{chi_squared_log_tail, quick_dot};

/// The rows of each `gp()` term are cut into regions in three ways, with about this many regions in each.
const REGION_COUNTS: [usize; 3] = [4, 16, 64];

/// The records of the regressions. A record is a distinct row of the data, which stands for all its repeats.
pub(crate) struct TargetRows<'a> {
    pub problem: &'a Problem<'a>,
    /// Each record's row of the covariates.
    rows: Vec<u32>,
    /// The design of the linear mean at the records.
    pub design: Points,
    /// The square roots of the records' shares of the whole weight.
    roots: Vec<f64>,
    /// The number of independent rows.
    pub size: f64,
    /// For each grouping, the records of each group. The random effects' groupings come first, and then the regions of
    /// the `gp()` terms.
    groupings: Vec<Vec<Vec<usize>>>,
}

/// A column less its weighted mean, times the roots of the records' weights. The inner product of two such columns is
/// their weighted covariance.
pub(crate) struct Centred {
    pub values: Vec<f64>,
    /// The weighted mean that was subtracted.
    pub centre: f64,
}

/// Groups the rows of a `gp()` term into a few large regions, and into smaller ones. The term's range is not known yet,
/// so each size of region counts as a grouping.
fn regions(field: &Field) -> [Vec<Vec<usize>>; 3] {
    REGION_COUNTS.map(|count| {
        let cells = Cells::new(&field.places, field.places.len().div_ceil(count), 0.0, None).members;
        cells.into_iter().map(|cell| cell.into_iter().map(|row| row as usize).collect()).collect()
    })
}

impl<'a> TargetRows<'a> {
    /// Takes the first records of the `pool`, which is in random order, up to `most` of them.
    pub fn new(problem: &'a Problem<'a>, pool: &Pool, most: usize) -> Self {
        let places = all_rows(pool.len().min(most));
        let sample = pool.sample.subset(&places);
        let trials = |at: usize| if pool.evidence.has_trials() { pool.evidence.weights[at] } else { 1.0 };
        let weight = |at: usize| sample.outcomes.count(at) * trials(at) / noise_at(&sample.noise, at);
        let total: f64 = (0..sample.len()).map(weight).sum();
        Self {
            problem,
            design: sample.design(),
            roots: (0..sample.len()).map(|at| (weight(at) / total).sqrt()).collect(),
            size: (0..sample.len()).map(|at| pool.evidence.count(at) * trials(at)).sum(),
            groupings: sample
                .groupings
                .iter()
                .map(|own| own.members(&places))
                .chain(sample.fields.iter().flat_map(regions))
                .collect(),
            rows: sample.rows,
        }
    }

    /// The values of a candidate at the records.
    pub fn values(&self, column: usize) -> Vec<f64> {
        self.problem.covariates.values(column, &self.rows)
    }

    /// The values of a target, which is given as a linear `combination` of the design's columns.
    pub fn target(&self, combination: &[f64]) -> Vec<f64> {
        (0..self.design.len()).map(|row| quick_dot(self.design.row(row), combination)).collect()
    }

    pub fn centred(&self, mut values: Vec<f64>) -> Centred {
        let centre = values.iter().zip(&self.roots).map(|(value, root)| value * root * root).sum();
        values.iter_mut().zip(&self.roots).for_each(|(value, root)| *value = root * (*value - centre));
        Centred { values, centre }
    }

    /// The centred values of a `feature` at the records.
    pub fn feature(&self, feature: &Feature) -> Centred {
        let scores =
            |own: BoundedScore| self.values(own.score.column).into_iter().map(move |value| own.at(value));
        let mut values: Vec<f64> =
            scores(feature.score).map(|score| Feature::raised(score, feature.power)).collect();
        if let Some(partner) = feature.partner {
            values.iter_mut().zip(scores(partner)).for_each(|(value, score)| *value *= score);
        }
        self.centred(values)
    }

    /// For each grouping, the share by which the squares of a `column`'s sums over the groups exceed what independent
    /// rows would give. For groups of m rows with the intraclass correlation ρ, this is about (m − 1) ρ.
    pub fn clustering(&self, column: &Centred) -> Vec<f64> {
        let term = |&at: &usize| self.roots[at] * column.values[at];
        let of_grouping = |groups: &Vec<Vec<usize>>| {
            let of_groups: f64 = groups.iter().map(|own| own.iter().map(term).sum::<f64>().powi(2)).sum();
            let of_rows: f64 = groups.iter().flatten().map(|at| term(at).powi(2)).sum();
            (of_groups / of_rows - 1.0).max(0.0)
        };
        self.groupings.iter().map(of_grouping).collect()
    }

    /// Moulton's (1986) factor, 1 + (m − 1) ρ₁ ρ₂, by which groups of m rows inflate a test between two columns.
    /// `first` and `second` are the [`Self::clustering`] of those columns.
    pub fn inflation(&self, first: &[f64], second: &[f64]) -> f64 {
        let of_grouping = |(at, groups): (usize, &Vec<Vec<usize>>)| {
            let size =
                groups.iter().map(|own| own.len().pow(2)).sum::<usize>() as f64 / self.rows.len() as f64;
            first[at] * second[at] / (size - 1.0).max(1.0)
        };
        let each: Vec<f64> = self.groupings.iter().enumerate().map(of_grouping).collect();
        // Of the random effects' groupings only the worst counts. A `gp()` term varies at all the regions' sizes at
        // once, so their terms add up.
        let (of_groups, of_regions) = each.split_at(self.problem.sample.groupings.len());
        1.0 + of_groups.iter().copied().fold(0.0, f64::max) + of_regions.iter().sum::<f64>()
    }

    /// The logarithm of the p-value of the features that gave a `reduction`, in a regression that already had `taken`
    /// features. The statistic has Bartlett's correction, and is divided by the `inflation` that groups cause.
    pub(super) fn log_p_value(&self, reduction: Reduction, taken: usize, inflation: f64) -> f64 {
        let Reduction { log_ratio, rank } = reduction;
        let residual_freedom = self.size - taken as f64 - 2.0 - 0.5 * rank as f64;
        chi_squared_log_tail(residual_freedom.max(0.0) * log_ratio / inflation, rank)
    }
}
