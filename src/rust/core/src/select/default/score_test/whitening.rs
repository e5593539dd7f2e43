//! The scale on which the rows are alike and independent, as far as their weights and their groups' intercepts go.

use faer::Mat;

use crate::data::{Grouping, noise_at};
use crate::model::Model;
use crate::select::default::stage::Stage;
use crate::support::stats::mean;

pub(in crate::select::default) struct Whitening<'a> {
    /// Of the rows' precisions, which have a mean of one.
    roots: Vec<f64>,
    /// Each grouping's codes, and its variance over that of a usual row's noise.
    groupings: Vec<(&'a Grouping, f64)>,
}

impl<'a> Whitening<'a> {
    pub fn new(stage: &'a Stage, model: &'a Model) -> Self {
        let (rows, noise) = (stage.len(), &stage.sample.noise);
        let precision =
            |row: usize| (row..stage.sample.len()).step_by(rows).map(|at| noise_at(noise, at).recip()).sum();
        let precisions: Vec<f64> = (0..rows).map(precision).collect();
        let usual = mean(&precisions);
        // Under a baseline, a row's precision goes with its response, and says nothing of its score's variance.
        let has_baseline = stage.working.given.outcomes.family.has_baseline();
        let groupings = Grouping::with_factors(&stage.working.given.groupings, &model.groups);
        Self {
            roots: precisions
                .iter()
                .map(|own| if has_baseline { 1.0 } else { (own / usual).sqrt() })
                .collect(),
            groupings: groupings
                .map(|(own, shares)| (own, usual * shares[0].max(0.0) / model.nugget))
                .collect(),
        }
    }

    /// As columns.
    pub fn features(&self, features: &[Vec<f64>]) -> Mat<f64> {
        self.apply(features, 1)
    }

    /// Scores go the other way, so that their products with the features stay as they are.
    pub fn scores(&self, scores: &[Vec<f64>]) -> Mat<f64> {
        self.apply(scores, -1)
    }

    fn apply(&self, columns: &[Vec<f64>], power: i32) -> Mat<f64> {
        let scales: Vec<f64> = self.roots.iter().map(|root| root.powi(power)).collect();
        let mut white =
            Mat::from_fn(scales.len(), columns.len(), |row, column| scales[row] * columns[column][row]);
        for (grouping, ratio) in &self.groupings {
            let totals = |values: &[f64]| {
                let mut totals = vec![0.0; grouping.levels()];
                grouping
                    .codes
                    .iter()
                    .zip(values)
                    .zip(&self.roots)
                    .for_each(|((&code, value), root)| totals[code as usize] += value * root);
                totals
            };
            let change = |&size: &f64| ((1.0 + ratio * size).sqrt().powi(-power) - 1.0) / size;
            let changes: Vec<f64> = totals(&self.roots).iter().map(change).collect();
            for column in 0..columns.len() {
                let own = totals(white.col_as_slice(column));
                for ((value, &code), root) in
                    white.col_as_slice_mut(column).iter_mut().zip(&grouping.codes).zip(&self.roots)
                {
                    *value += root * changes[code as usize] * own[code as usize];
                }
            }
        }
        white
    }
}
