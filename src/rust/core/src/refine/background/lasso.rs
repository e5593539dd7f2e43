//! The sparse form of the background's linear part: an elastic net, close to the Lasso.

use faer::MatRef;

use crate::support::runtime::{Result, Runtime};
use crate::support::stats::{dot, mean_square, quick_dot};

const FOLDS: usize = 10;

/// The penalties fall by this factor so many times.
const PENALTIES: (f64, usize) = (0.8, 22);

/// The share of the penalty that is a ridge, which lets correlated columns share their effect.
const RIDGE: f64 = 0.1;

const MOST_SWEEPS: usize = 40;

pub(super) struct Lasso {
    pub coefficients: Vec<f64>,
    /// Each row's prediction from the other folds.
    pub held_out: Vec<f64>,
}

/// For centred columns and response, at the penalty of least cross-validated error.
pub(super) fn fit(
    runtime: &Runtime,
    scores: MatRef<f64>,
    response: &[f64],
    precisions: &[f64],
) -> Result<Lasso> {
    let n = response.len();
    let columns: Vec<Vec<f64>> = scores.col_iter().map(|column| column.iter().copied().collect()).collect();
    let weighted: Vec<f64> = response.iter().zip(precisions).map(|(y, precision)| y * precision).collect();
    let largest = columns.iter().map(|column| dot(column, &weighted).abs()).fold(0.0, f64::max)
        / precisions.iter().sum::<f64>();
    // The last fit leaves no row out.
    let paths = runtime.map_chunks(FOLDS + 1, 1, |fold| {
        let weights: Vec<f64> =
            (0..n).map(|row| if row % FOLDS == fold.start { 0.0 } else { precisions[row] }).collect();
        path(&columns, response, &weights, largest)
    })?;
    let held_out = |step: usize| (0..n).map(|row| paths[row % FOLDS][step].1[row]).collect::<Vec<f64>>();
    let error = |step: usize| {
        mean_square(
            &held_out(step)
                .iter()
                .zip(precisions)
                .map(|(error, precision)| error * precision.sqrt())
                .collect::<Vec<f64>>(),
        )
    };
    let best = (0..PENALTIES.1).min_by(|&a, &b| error(a).total_cmp(&error(b))).unwrap_or(0);
    Ok(Lasso {
        coefficients: paths[FOLDS][best].0.clone(),
        held_out: response.iter().zip(held_out(best)).map(|(y, error)| y - error).collect(),
    })
}

/// The coefficients and all rows' residuals at each penalty, by coordinate descent.
fn path(columns: &[Vec<f64>], response: &[f64], weights: &[f64], largest: f64) -> Vec<(Vec<f64>, Vec<f64>)> {
    let total: f64 = weights.iter().sum();
    let weights: Vec<f64> = weights.iter().map(|weight| weight / total).collect();
    let weigh = |values: &[f64]| {
        values.iter().zip(&weights).map(|(value, weight)| value * weight).collect::<Vec<f64>>()
    };
    let sizes: Vec<f64> = columns.iter().map(|column| dot(&weigh(column), column)).collect();
    let (mut coefficients, mut residuals) = (vec![0.0; columns.len()], response.to_vec());
    let step = |step: i32| {
        let penalty = largest * PENALTIES.0.powi(step + 1);
        // A column enters only if it is near the penalty already.
        let mut weighted = weigh(&residuals);
        let active: Vec<usize> = (0..columns.len())
            .filter(|&at| {
                coefficients[at] != 0.0 || quick_dot(&columns[at], &weighted).abs() > 0.85 * penalty
            })
            .collect();
        for _ in 0..MOST_SWEEPS {
            let (level, mut moved) = (weighted.iter().sum::<f64>(), 0.0);
            residuals.iter_mut().for_each(|residual| *residual -= level);
            weighted = weigh(&residuals);
            for &at in &active {
                let free = quick_dot(&columns[at], &weighted) + sizes[at] * coefficients[at];
                let change = (free.abs() - penalty).max(0.0).copysign(free) / (sizes[at] + RIDGE * penalty)
                    - coefficients[at];
                if change != 0.0 {
                    coefficients[at] += change;
                    moved += sizes[at] * change * change;
                    for (((residual, weighted), value), weight) in
                        residuals.iter_mut().zip(&mut weighted).zip(&columns[at]).zip(&weights)
                    {
                        *residual -= change * value;
                        *weighted = *residual * weight;
                    }
                }
            }
            if moved < 1e-5 {
                break;
            }
        }
        (coefficients.clone(), residuals.clone())
    };
    (0..PENALTIES.1 as i32).map(step).collect()
}
