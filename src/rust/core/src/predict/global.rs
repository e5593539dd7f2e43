//! The weights K⁻¹(y - Xβ) of a predictive mean that uses thousands of rows at once.

use crate::Random;
use crate::likelihood::Dense;
use crate::model::Model;
use crate::objective::Likelihood;
use crate::runtime::Result;
use crate::sample::shuffled;

/// The factorisation takes rows³/3 operations and 8·rows² bytes. Of more rows, it takes a sample.
pub(crate) const MOST_ROWS: usize = 6500;

/// A weight for each row, and the leave-one-out errors at the increasing rows `checked`.
pub(super) fn solve(
    likelihood: &Likelihood,
    model: &Model,
    checked: &[u32],
    random: &mut Random,
) -> Result<(Vec<f64>, Vec<f64>)> {
    let n = likelihood.sample.len();
    let mut rows = shuffled(n, random);
    rows.retain(|row| checked.binary_search(row).is_err());
    rows.truncate(MOST_ROWS - checked.len());
    rows.extend(checked);
    let dense = Dense::new(likelihood.runtime, &model.correlation(), likelihood.points.select(&rows))?;
    let solved = dense.solve(likelihood.sample.residuals(&model.beta, 1.0).select(&rows).values());
    let precision = dense.inverse(checked.len());
    let errors = solved[rows.len() - checked.len()..]
        .iter()
        .enumerate()
        .map(|(at, weight)| weight / precision[(at, at)])
        .collect();
    let mut weights = vec![0.0; n];
    rows.iter().zip(solved).for_each(|(&row, weight)| weights[row as usize] = weight);
    Ok((weights, errors))
}
