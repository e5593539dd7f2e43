//! Screens candidate columns against a fitted stationary model, for `vgpr_screen()`.
//!
//! A column that is not in the model has a relevance r of zero. The slope of the Vecchia log-likelihood in r², at zero,
//! says how much the column would improve the fit on entering (Cao, Guinness, Genton and Katzfuss 2022).

use crate::data::Covariates;
use crate::geometry::{OrderedIndex, maximin_order};
use crate::likelihood::{ColumnGradient, Vecchia};
use crate::model::Model;
use crate::response::Beliefs;
use crate::support::points::{Points, all_rows};
use crate::support::runtime::{Result, Runtime};

/// Noise is capped at this multiple of the process's variance. A copy of another row has infinite noise, and so gets a
/// finite one that leaves it next to no weight.
const MOST_RELATIVE_NOISE: f64 = 1e20;

/// Returns the log-likelihood's gradient in each candidate's squared relevance, summed over the latent functions.
///
/// The `table` has the `model`'s columns at the training rows. The `residuals` have, for each latent function, each
/// row's datum less the linear mean, with the variance of its noise. Only the likelihood's summands at the increasing
/// `positions` in the maximin order count, and each conditions on `m` neighbours.
pub fn screen(
    runtime: &Runtime,
    (model, table): (&Model, &Points),
    residuals: &Beliefs,
    candidates: &Covariates,
    positions: &[u32],
    m: usize,
) -> Result<Vec<ColumnGradient>> {
    let rows = all_rows(table.len());
    let points = model.points_of(table);
    // The spreads are not needed, but computing them refuses a column whose values are unusable.
    candidates.spreads(runtime, &rows)?;
    let space = model.space(&points);
    let order = maximin_order(runtime, &space)?;
    let blocks = OrderedIndex::new(space, Some(order), None).blocks(runtime, positions, m)?;
    // A row's noise multiplies the nugget, so with a nugget of one the residuals' own variances apply.
    let correlation = Model { nugget: 1.0, ..model.clone() }.correlation();
    let mut gradients = vec![ColumnGradient::default(); candidates.width()];
    for residuals in residuals {
        let noise: Vec<f64> = residuals
            .iter()
            .map(|datum| (datum.variance / model.variance).min(MOST_RELATIVE_NOISE))
            .collect();
        let standardized =
            Points::from_fn(rows.len(), 1, |row, _| residuals[row].value / model.variance.sqrt());
        let of_function = Vecchia::new(&correlation, &points, &blocks).with_noise(&noise).screen(
            runtime,
            &standardized,
            candidates,
            &rows,
        )?;
        for (total, part) in gradients.iter_mut().zip(of_function) {
            total.sum += part.sum;
            total.sum_of_squares += part.sum_of_squares;
        }
    }
    Ok(gradients)
}
