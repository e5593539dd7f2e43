//! The scale on which the rows are alike and independent, as far as their weights, their groups' intercepts and any fields go.

use faer::Mat;

use crate::data::{Grouping, noise_at};
use crate::model::Model;
use crate::select::default::stage::Stage;
use crate::solvers::Whitener;
use crate::support::runtime::Result;
use crate::support::stats::{Bulk, mean};

pub(in crate::select::default) struct Whitening<'a> {
    /// Of the rows' precisions, which have a mean of one.
    roots: Vec<f64>,
    /// Each grouping's codes, and its variance over that of a usual row's noise.
    groupings: Vec<(&'a Grouping, f64)>,
    /// It takes the place of both where there are fields, with the root of a usual row's variance.
    by_fields: Option<(Whitener, f64)>,
}

impl<'a> Whitening<'a> {
    pub fn new(stage: &'a Stage, model: &Model) -> Result<Self> {
        let (rows, noise) = (stage.len(), &stage.sample.noise);
        let precision =
            |row: usize| (row..stage.sample.len()).step_by(rows).map(|at| noise_at(noise, at).recip()).sum();
        let precisions: Vec<f64> = (0..rows).map(precision).collect();
        let usual = mean(&precisions);
        // Under a baseline, a row's precision goes with its response, and says nothing of its score's variance.
        let has_baseline = stage.working.given.outcomes.family.has_baseline();
        let groupings = &stage.working.given.groupings;
        let shares = Grouping::with_factors(groupings, &model.groups).map(|own| own.1[0].max(0.0));
        let root = |own: &f64| if has_baseline { 1.0 } else { (own / usual).sqrt() };
        let roots: Vec<f64> = precisions.iter().map(root).collect();
        let by_fields = |partition| {
            let functions = stage.working.functions() as f64;
            let whitener = stage.whitener(
                model,
                partition,
                roots.iter().map(|root| functions / (usual * root * root)),
            )?;
            let unit = Bulk::of(&whitener.variances()).median.sqrt();
            Ok((whitener, unit))
        };
        Ok(Self {
            by_fields: stage.partition.as_ref().map(by_fields).transpose()?,
            roots,
            groupings: groupings.iter().zip(shares.map(|share| usual * share / model.nugget)).collect(),
        })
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
        if let Some((whitener, unit)) = &self.by_fields {
            let plain =
                Mat::from_fn(self.roots.len(), columns.len(), |row, at| columns[at][row] * unit.powi(power));
            return if power > 0 {
                whitener.whiten(plain.as_ref())
            } else {
                whitener.whiten_scores(plain.as_ref())
            };
        }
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
