//! What a fitted model says about its covariates, and about other candidates.

use super::forecaster::Forecaster;
use super::predictor::Inputs;
use crate::data::{Covariates, Estimate, noise_at};
use crate::geometry::{OrderedIndex, maximin_order};
use crate::likelihood::{ColumnGradient, Vecchia};
use crate::model::{Model, Parameters, Term};
use crate::refine::Surface;
use crate::response::response_moments;
use crate::support::points::{Points, all_rows};
use crate::support::runtime::{Result, Runtime};
use crate::support::stats::{mean, standard_deviation};

/// The model of GpGp's fields, on a table of the chosen columns. A column with `levels` has a relevance
/// for the indicator of each.
pub fn stationary_model(parameters: &Parameters, table: &Points, levels: &[usize], beta: Vec<f64>) -> Model {
    let indicators = |(column, &count): (usize, &usize)| {
        (1..=count.max(1)).map(move |level| (column, (count > 0).then_some(level as f64)))
    };
    let term = |((column, indicates), &relevance): ((usize, Option<f64>), &f64)| {
        let values: Vec<f64> = table
            .column(column)
            .iter()
            .map(|&value| indicates.map_or(value, |level| f64::from(level == value)))
            .collect();
        Term { indicates, ..Term::new(column, None, &values, standard_deviation(&values), true) }
            .with_relevance(relevance)
    };
    let terms =
        levels.iter().enumerate().flat_map(indicators).zip(&parameters.relevances).map(term).collect();
    Model { kernel: parameters.kernel, terms, variance: parameters.variance, nugget: parameters.nugget, beta }
}

impl Forecaster {
    /// For each chosen column, half the mean squared change in the predicted response at the training
    /// `rows` when the column takes its values from the `donors`; summed over classes.
    pub fn importances(&self, runtime: &Runtime, rows: &[u32], donors: &[u32]) -> Result<Vec<f64>> {
        let (base, fills) = (self.training.select(rows), &self.ensemble.fills);
        let responses = |inputs: &Inputs| -> Result<Vec<f64>> {
            let certain =
                |means: Vec<f64>| means.into_iter().map(|value| Estimate { value, variance: 0.0 }).collect();
            let beliefs = self.means_of_filled(runtime, inputs)?.into_iter().map(certain).collect();
            Ok(response_moments(runtime, self.ensemble.family, &beliefs)?
                .iter()
                .flatten()
                .map(|moments| moments.value)
                .collect())
        };
        let (before, mut gaps) = (responses(&base)?, fills.len()..);
        let importance = |(column, fill): (usize, &f64)| {
            let mut swapped = base.clone();
            for column in [Some(column), if fill.is_nan() { None } else { gaps.next() }].into_iter().flatten()
            {
                donors.iter().enumerate().for_each(|(row, &donor)| {
                    swapped.table.row_mut(row)[column] = self.training.table.row(donor as usize)[column]
                });
            }
            let squares: Vec<f64> = responses(&swapped)?
                .iter()
                .zip(&before)
                .map(|(after, before)| (after - before).powi(2))
                .collect();
            Ok(0.5 * mean(&squares) * (before.len() / rows.len()) as f64)
        };
        fills.iter().enumerate().map(importance).collect()
    }

    /// The gradient in each candidate's squared relevance, from the summands at these increasing places in
    /// the maximin order; summed over classes.
    pub fn screen(
        &self,
        runtime: &Runtime,
        candidates: &Covariates,
        positions: &[u32],
        m: usize,
    ) -> Result<Vec<ColumnGradient>> {
        let rows = all_rows(self.training.len());
        candidates.spreads(runtime, &rows)?;
        let mut gradients = vec![ColumnGradient::default(); candidates.width()];
        for surface in &self.ensemble.members[0].surfaces {
            // Candidates differ between replicates, so those stay apart; a copy is given next to no weight.
            let noise = (0..rows.len()).map(|row| noise_at(&surface.noise, row).min(1e12)).collect();
            let apart = super::predictor::Predictor::new(
                &Surface { grain: None, noise, ..surface.clone() },
                &self.training,
                None,
            );
            let space = apart.model.space(&apart.points);
            let order = maximin_order(runtime, &space)?;
            let blocks = OrderedIndex::new(space, Some(order), None).blocks(runtime, positions, m)?;
            let residuals =
                Points::from_fn(rows.len(), 1, |row, _| apart.data.row(row)[0] / apart.model.variance.sqrt());
            let found = Vecchia::new(&apart.model.correlation(), &apart.points, &blocks)
                .with_noise(&apart.noise)
                .screen(runtime, &residuals, candidates, &rows)?;
            for (total, part) in gradients.iter_mut().zip(found) {
                (total.sum, total.sum_of_squares) =
                    (total.sum + part.sum, total.sum_of_squares + part.sum_of_squares);
            }
        }
        Ok(gradients)
    }
}
