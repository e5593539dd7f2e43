//! The weighted records on which targets are regressed, and what a gain on them is worth as evidence.

use crate::data::{Field, noise_at};
use crate::geometry::Cells;
use crate::model::Problem;
use crate::refine::learning::pool::Pool;
use crate::refine::result::adjustment::{BoundedScore, Feature};
use crate::support::points::{Points, all_rows};
use crate::support::stats::{chi_squared_log_tail, quick_dot};

pub(crate) struct Rows<'a> {
    pub problem: &'a Problem<'a>,
    /// Each record's row of the covariates, and of the linear mean's design.
    rows: Vec<u32>,
    pub design: Points,
    /// The square roots of the records' shares of the whole weight.
    roots: Vec<f64>,
    /// The number of independent rows.
    pub size: f64,
    /// The records of each level, for each way in which they are grouped. The regions of a field are groups too.
    groupings: Vec<Vec<Vec<usize>>>,
}

/// Values less their weighted mean, times the roots of their weights. An inner product of two is their covariance.
pub(crate) struct Centred {
    pub values: Vec<f64>,
    pub centre: f64,
}

/// A `field`'s rows in a few large regions, and in smaller ones. Its range is not known yet, so each size is a grouping.
fn regions(field: &Field) -> [Vec<Vec<usize>>; 3] {
    [4, 16, 64].map(|count| {
        let cells = Cells::new(&field.places, field.places.len().div_ceil(count), 0.0, None).members;
        cells.into_iter().map(|cell| cell.into_iter().map(|row| row as usize).collect()).collect()
    })
}

impl<'a> Rows<'a> {
    /// The first of a `pool`'s records, up to the `most`.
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

    pub fn values(&self, column: usize) -> Vec<f64> {
        self.problem.covariates.values(column, &self.rows)
    }

    /// The column of the linear mean that is this `combination` of the design's.
    pub fn target(&self, combination: &[f64]) -> Vec<f64> {
        (0..self.design.len()).map(|row| quick_dot(self.design.row(row), combination)).collect()
    }

    pub fn centred(&self, mut values: Vec<f64>) -> Centred {
        let centre = values.iter().zip(&self.roots).map(|(value, root)| value * root * root).sum();
        values.iter_mut().zip(&self.roots).for_each(|(value, root)| *value = root * (*value - centre));
        Centred { values, centre }
    }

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

    /// For each grouping, by how much a `column`'s sums over the groups vary more than they would by chance.
    pub fn clustering(&self, column: &Centred) -> Vec<f64> {
        let term = |&at: &usize| self.roots[at] * column.values[at];
        let of_grouping = |groups: &Vec<Vec<usize>>| {
            let of_groups: f64 = groups.iter().map(|own| own.iter().map(term).sum::<f64>().powi(2)).sum();
            let of_rows: f64 = groups.iter().flatten().map(|at| term(at).powi(2)).sum();
            (of_groups / of_rows - 1.0).max(0.0)
        };
        self.groupings.iter().map(of_grouping).collect()
    }

    /// Moulton's (1986) factor, by which groups inflate a test between two columns that have these clusterings.
    pub fn inflation(&self, first: &[f64], second: &[f64]) -> f64 {
        let of_grouping = |(at, groups): (usize, &Vec<Vec<usize>>)| {
            let size =
                groups.iter().map(|own| own.len().pow(2)).sum::<usize>() as f64 / self.rows.len() as f64;
            first[at] * second[at] / (size - 1.0).max(1.0)
        };
        let each: Vec<f64> = self.groupings.iter().enumerate().map(of_grouping).collect();
        // A field varies at all the regions' sizes at once.
        let (of_groups, of_regions) = each.split_at(self.problem.sample.groupings.len());
        1.0 + of_groups.iter().copied().fold(0.0, f64::max) + of_regions.iter().sum::<f64>()
    }

    /// The logarithm of the p-value of features of this `rank`, beside so many that were `taken` before. Their `gain` is
    /// the logarithm of the factor by which they lower the sum of squares. The test has Bartlett's correction.
    pub fn chance(&self, (gain, rank): (f64, usize), taken: usize, inflation: f64) -> f64 {
        let freedom = self.size - taken as f64 - 2.0 - 0.5 * rank as f64;
        chi_squared_log_tail(freedom.max(0.0) * gain / inflation, rank)
    }
}
