//! Joint draws of a process's deviations from its predictive mean.

use faer::MatRef;

use super::predictor::Predictor;
use crate::data::noise_at;
use crate::geometry::{Blocks, NONE, OrderedIndex, maximin_order};
use crate::likelihood::Vecchia;
use crate::predict::inputs::Inputs;
use crate::support::cholesky::Cholesky;
use crate::support::dense::product;
use crate::support::points::Points;
use crate::support::random::Normals;
use crate::support::runtime::{Result, Runtime};

/// Stands in for the nugget at the new points, which have no noise and may coincide.
const JITTER: f64 = 1e-11;

/// Gives the draws, a column each, and each row's variance.
///
/// The new rows come last, in maximin order. Each conditions on its `m` nearest training rows and its
/// `m` nearest earlier new rows: in one pool, a fine grid would crowd the data out.
pub(super) fn deviations(
    runtime: &Runtime,
    predictor: &Predictor,
    inputs: &Inputs,
    normals: Normals,
    m: usize,
) -> Result<(Points, Vec<f64>)> {
    let (model, known, count) = (&predictor.model, predictor.points.len(), inputs.len());
    let targets = model.points_of(&inputs.table);
    let space = model.space(&targets);
    let old = predictor.index.nearest(runtime, &space, predictor.neighbors(m))?;
    let order = maximin_order(runtime, &space)?;
    let new = OrderedIndex::new(space, Some(order), None).all_blocks(runtime, predictor.neighbors(m))?;
    let shift = |&row: &u32| if row == NONE { NONE } else { row + known as u32 };
    let neighbors_of = |(block, &target): (usize, &u32)| {
        new.neighbors_of(block).iter().map(shift).chain(old.neighbors_of(target as usize).iter().copied())
    };
    let blocks = Blocks {
        m: old.m + new.m,
        targets: new.targets.iter().map(shift).collect(),
        neighbors: new.targets.iter().enumerate().flat_map(neighbors_of).collect(),
    };
    let points = Points::from_fn(known + count, targets.dim(), |row, axis| {
        if row < known { predictor.points.row(row)[axis] } else { targets.row(row - known)[axis] }
    });
    let noise: Vec<f64> = (0..known + count)
        .map(
            |row| {
                if row < known { noise_at(&predictor.noise, row) } else { (JITTER / model.nugget).min(1.0) }
            },
        )
        .collect();
    let weights = Vecchia::new(&model.correlation(), &points, &blocks)
        .with_noise(&noise)
        .conditional_weights(runtime)?;
    let mut draws = Points::from_fn(count, normals.draws, |_, _| 0.0);
    let of_rows = normals.stream(0).matrix(count);
    for (block, &target) in new.targets.iter().enumerate() {
        runtime.check()?;
        let sd = (weights.variances[block] * model.variance).sqrt();
        let mut own: Vec<f64> = of_rows.row(target as usize).iter().map(|normal| sd * normal).collect();
        for (&row, weight) in
            new.neighbors_of(block).iter().zip(weights.row(block)).filter(|pair| *pair.0 != NONE)
        {
            own.iter_mut().zip(draws.row(row as usize)).for_each(|(draw, earlier)| *draw += weight * earlier);
        }
        draws.row_mut(target as usize).copy_from_slice(&own);
    }
    let kriged = predictor.krige(runtime, inputs, Some(m))?;
    let size = predictor.covariance.len().isqrt();
    let covariance = MatRef::from_column_major_slice(&predictor.covariance, size, size);
    // With C = LLᵀ, the coefficients' errors are Lz = CL⁻ᵀz.
    let errors = product(
        covariance,
        Cholesky::new(covariance)?.solve_transposed(normals.stream(1).matrix(size)).as_ref(),
    );
    let effects = product(MatRef::from_row_major_slice(&kriged.leverage, count, size), errors.as_ref());
    let draws =
        Points::from_fn(count, normals.draws, |row, draw| draws.row(row)[draw] + effects[(row, draw)]);
    Ok((draws, kriged.beliefs.iter().map(|belief| belief.variance).collect()))
}
