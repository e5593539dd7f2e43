//! What a fitted stationary model says about other candidates.

use crate::data::Covariates;
use crate::geometry::{OrderedIndex, maximin_order};
use crate::likelihood::{ColumnGradient, Vecchia};
use crate::model::Model;
use crate::response::Beliefs;
use crate::support::points::{Points, all_rows};
use crate::support::runtime::{Result, Runtime};

/// The gradient in each candidate's squared relevance, from the summands at these increasing `positions` in the
/// maximin order. It is summed over the latent functions, each of which has its `residuals` with their noise.
pub fn screen(
    runtime: &Runtime,
    (model, table): (&Model, &Points),
    residuals: &Beliefs,
    candidates: &Covariates,
    positions: &[u32],
    m: usize,
) -> Result<Vec<ColumnGradient>> {
    let (rows, points) = (all_rows(table.len()), model.points_of(table));
    candidates.spreads(runtime, &rows)?;
    let space = model.space(&points);
    let order = maximin_order(runtime, &space)?;
    let blocks = OrderedIndex::new(space, Some(order), None).blocks(runtime, positions, m)?;
    let correlation = Model { nugget: 1.0, ..model.clone() }.correlation();
    let mut gradients = vec![ColumnGradient::default(); candidates.width()];
    for residuals in residuals {
        // A copy is given next to no weight.
        let noise: Vec<f64> =
            residuals.iter().map(|datum| (datum.variance / model.variance).min(1e20)).collect();
        let values = Points::from_fn(rows.len(), 1, |row, _| residuals[row].value / model.variance.sqrt());
        let found = Vecchia::new(&correlation, &points, &blocks)
            .with_noise(&noise)
            .screen(runtime, &values, candidates, &rows)?;
        for (total, part) in gradients.iter_mut().zip(found) {
            (total.sum, total.sum_of_squares) =
                (total.sum + part.sum, total.sum_of_squares + part.sum_of_squares);
        }
    }
    Ok(gradients)
}
