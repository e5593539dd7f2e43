//! The first step of the search for confounders: one pass over all the candidate covariates, which tests each one alone
//! against each *target*, a column of the linear mean. The forward selection then considers only the best.
//!
//! A number is tested twice, as a line and as a polynomial curve. A factor has a test for each of its indicators.

use super::gram::GramMatrix;
use super::rows::{Centred, TargetRows};
use crate::refine::result::adjustment::{BoundedScore, Feature};
use crate::support::runtime::Result;
use crate::support::stats::{quick_dot, range};

/// A curve is a polynomial of this degree.
const DEGREE: usize = 5;

/// Features that enter a regression together: a line or an indicator, the powers of a curve, or a product.
#[derive(Clone, Copy)]
pub(super) struct FeatureSet {
    /// The set's feature of the highest power. The set also has each lower power.
    pub highest: Feature,
}

/// A set of features with the results of its tests.
pub(super) struct Screened {
    pub set: FeatureSet,
    /// For each target, the logarithm of the p-value.
    pub log_p_values: Vec<f64>,
}

impl FeatureSet {
    pub fn features(self) -> impl Iterator<Item = Feature> {
        (1..=self.highest.power).map(move |power| Feature { power, ..self.highest })
    }
}

/// Tests every candidate that varies against every target.
pub(super) fn screen(rows: &TargetRows, targets: &[Centred]) -> Result<Vec<Screened>> {
    let problem = rows.problem;
    let screen = TargetScreen {
        rows,
        targets,
        variances: targets.iter().map(|own| quick_dot(&own.values, &own.values)).collect(),
        clusterings: targets.iter().map(|own| rows.clustering(own)).collect(),
    };
    problem.runtime.flat_map_chunks(problem.covariates.width(), 16, |columns| {
        columns
            .filter(|&column| problem.spreads[column] > 0.0)
            .flat_map(|column| screen.test_column(column))
            .collect()
    })
}

/// The targets, with what all their tests share.
struct TargetScreen<'a> {
    rows: &'a TargetRows<'a>,
    targets: &'a [Centred],
    variances: Vec<f64>,
    clusterings: Vec<Vec<f64>>,
}

impl TargetScreen<'_> {
    fn test_column(&self, column: usize) -> Vec<Screened> {
        let values = self.rows.values(column);
        let levels = self.rows.problem.covariates.levels(column);
        let (low, high) = range(values.iter().copied());
        // A line already fits any function of a number with only two values.
        let has_curve = levels.is_none() && values.iter().any(|&value| low < value && value < high);
        let degree = if has_curve { DEGREE } else { 1 };
        let scores = BoundedScore::all(column, &values, levels).into_iter();
        scores.flat_map(|score| self.test_score(score, &values, degree)).collect()
    }

    /// Tests the line in one `score` of a column with these `values` and, if `degree` is above one, its polynomial.
    fn test_score(&self, score: BoundedScore, values: &[f64], degree: usize) -> Vec<Screened> {
        let Self { rows, targets, .. } = *self;
        let scores: Vec<f64> = values.iter().map(|&value| score.at(value)).collect();
        let raised =
            |power: usize| rows.centred(scores.iter().map(|&own| Feature::raised(own, power)).collect());
        let powers: Vec<Centred> = (1..=degree).map(raised).collect();
        let covariances =
            |other: &Centred| powers.iter().map(|own| quick_dot(&own.values, &other.values)).collect();
        let among_powers: Vec<Vec<f64>> = powers.iter().map(covariances).collect();
        let with_targets: Vec<Vec<f64>> = targets.iter().map(covariances).collect();
        let clustering = rows.clustering(&powers[0]);
        let tested = |power: usize| {
            let log_p_value = |target: usize| {
                // The matrix has the first `power` powers, and the target last.
                let entry = |a: usize, b: usize| match (a < power, b < power) {
                    (true, true) => among_powers[a][b],
                    (false, false) => self.variances[target],
                    _ => with_targets[target][a.min(b)],
                };
                let reduction = GramMatrix::new(power + 1, entry).reduction_of_last();
                rows.log_p_value(reduction, 0, rows.inflation(&clustering, &self.clusterings[target]))
            };
            let set = FeatureSet { highest: Feature { score, power, partner: None } };
            Screened { set, log_p_values: (0..targets.len()).map(log_p_value).collect() }
        };
        if degree > 1 { vec![tested(1), tested(degree)] } else { vec![tested(1)] }
    }
}
