//! One pass over all the candidates, which tests each one's line and curve against each target.

use super::products::GramMatrix;
use super::rows::{Centred, Rows};
use crate::refine::result::adjustment::{BoundedScore, Feature};
use crate::support::runtime::Result;
use crate::support::stats::{quick_dot, range};

/// A curve is a polynomial of this degree.
const DEGREE: usize = 5;

/// Features that are taken together: a line or an indicator, a curve, or a product.
#[derive(Clone, Copy)]
pub(super) struct FeatureSet {
    /// Its feature of the highest power; it has the lower ones too.
    pub highest: Feature,
}

pub(super) struct Screened {
    pub block: FeatureSet,
    /// For each target, the logarithm of the p-value.
    pub chances: Vec<f64>,
}

impl FeatureSet {
    pub fn features(self) -> impl Iterator<Item = Feature> {
        (1..=self.highest.power).map(move |power| Feature { power, ..self.highest })
    }
}

pub(super) fn screen(rows: &Rows, targets: &[Centred]) -> Result<Vec<Screened>> {
    let problem = rows.problem;
    let variances: Vec<f64> = targets.iter().map(|own| quick_dot(&own.values, &own.values)).collect();
    let clusterings: Vec<Vec<f64>> = targets.iter().map(|own| rows.clustering(own)).collect();
    let of_score = |score: BoundedScore, values: &[f64], degree: usize| -> Vec<Screened> {
        let scores: Vec<f64> = values.iter().map(|&value| score.at(value)).collect();
        let raised =
            |power: usize| rows.centred(scores.iter().map(|&own| Feature::raised(own, power)).collect());
        let powers: Vec<Centred> = (1..=degree).map(raised).collect();
        let with = |other: &Centred| powers.iter().map(|own| quick_dot(&own.values, &other.values)).collect();
        let among: Vec<Vec<f64>> = powers.iter().map(with).collect();
        let across: Vec<Vec<f64>> = targets.iter().map(with).collect();
        let clustering = rows.clustering(&powers[0]);
        let tested = |power: usize| {
            let chance = |target: usize| {
                let entry = |a: usize, b: usize| match (a < power, b < power) {
                    (true, true) => among[a][b],
                    (false, false) => variances[target],
                    _ => across[target][a.min(b)],
                };
                let gain = GramMatrix::new(power + 1, entry).gain_of_last();
                rows.chance(gain, 0, rows.inflation(&clustering, &clusterings[target]))
            };
            let block = FeatureSet { highest: Feature { score, power, partner: None } };
            Screened { block, chances: (0..targets.len()).map(chance).collect() }
        };
        if degree > 1 { vec![tested(1), tested(degree)] } else { vec![tested(1)] }
    };
    let of_column = |column: usize| -> Vec<Screened> {
        let (values, levels) = (rows.values(column), problem.covariates.levels(column));
        let (low, high) = range(values.iter().copied());
        let has_curve = levels.is_none() && values.iter().any(|&value| low < value && value < high);
        let scores = BoundedScore::all(column, &values, levels).into_iter();
        scores.flat_map(|score| of_score(score, &values, if has_curve { DEGREE } else { 1 })).collect()
    };
    problem.runtime.flat_map_chunks(problem.covariates.width(), 16, |columns| {
        columns.filter(|&column| problem.spreads[column] > 0.0).flat_map(of_column).collect()
    })
}
