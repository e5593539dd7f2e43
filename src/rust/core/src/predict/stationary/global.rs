//! The *global* predictive mean of a stationary model, which uses thousands of rows at once.
//!
//! With the weights w = K⁻¹(y − Xβ), the process's mean at x is k(x)ᵀw, where K and k hold correlations. `plan.rs`
//! tries this mean where even hundreds of nearest neighbours leave much to gain. K is factorised densely, so on more
//! than `MOST_DENSE_ROWS` rows a random sample of them is used.

use crate::data::pick;
use crate::likelihood::Dense;
use crate::model::{MOST_DENSE_ROWS, Model, Objective};
use crate::support::random::{Random, shuffled};
use crate::support::runtime::Result;

/// The weights of the global mean, with the errors by which it is judged.
pub(super) struct GlobalMean {
    /// A weight for each row, which is zero for a row outside the sample.
    pub weights: Vec<f64>,
    /// The leave-one-out error at each checked row.
    pub errors: Vec<f64>,
}

/// Solves for the weights on a sample that includes the `checked` rows, which must be in increasing order.
pub(super) fn solve(
    objective: &Objective,
    model: &Model,
    checked: &[u32],
    random: &mut Random,
) -> Result<GlobalMean> {
    let n = objective.sample.len();
    // The checked rows come last, so that only the last corner of K⁻¹ is needed for their errors.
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
    // The leave-one-out error of row i is wᵢ / (K⁻¹)ᵢᵢ.
    let precision = dense.root.inverse(checked.len());
    let errors = solved[rows.len() - checked.len()..]
        .iter()
        .enumerate()
        .map(|(at, weight)| weight / precision[(at, at)])
        .collect();
    let mut weights = vec![0.0; n];
    rows.iter().zip(solved).for_each(|(&row, weight)| weights[row as usize] = weight);
    Ok(GlobalMean { weights, errors })
}
