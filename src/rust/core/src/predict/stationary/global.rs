//! The weights K⁻¹(y - Xβ) of a predictive mean that uses thousands of rows at once.

use crate::data::pick;
use crate::likelihood::Dense;
use crate::model::{MOST_DENSE_ROWS, Model, Objective};
use crate::support::random::{Random, shuffled};
use crate::support::runtime::Result;

/// A weight for each row, and the leave-one-out errors at the increasing rows `checked`.
pub(super) fn solve(
    objective: &Objective,
    model: &Model,
    checked: &[u32],
    random: &mut Random,
) -> Result<(Vec<f64>, Vec<f64>)> {
    let n = objective.sample.len();
    let mut rows = shuffled(n, random);
    rows.retain(|row| checked.binary_search(row).is_err());
    rows.truncate(MOST_DENSE_ROWS - checked.len());
    rows.extend(checked);
    let dense = Dense::new(
        objective.runtime,
        &model.correlation(),
        objective.points.select(&rows),
        pick(&objective.sample.noise, &rows),
        Vec::new(),
    )?;
    let solved = dense.root.divide(objective.sample.residuals(&model.beta, 1.0).select(&rows).values());
    let precision = dense.root.inverse(checked.len());
    let errors = solved[rows.len() - checked.len()..]
        .iter()
        .enumerate()
        .map(|(at, weight)| weight / precision[(at, at)])
        .collect();
    let mut weights = vec![0.0; n];
    rows.iter().zip(solved).for_each(|(&row, weight)| weights[row as usize] = weight);
    Ok((weights, errors))
}
