//! The choice among the Matérn kernels.

use super::{Bridge, Effort, Optimum, OrderedRows, score};
use crate::likelihood::Kernel;
use crate::model::{Conditioning, Model, Objective};
use crate::support::runtime::Result;
use crate::support::stats::{mean_square, t_statistic};

/// Far neighbours come from at most one row in so many. Their errors count for this much beside the near ones'.
const THINNING: usize = 64;
const WEIGHT_OF_FAR_ROWS: f64 = 0.5;
const FEWEST_FAR_ROWS: usize = 150;
const MOST_FAR_ROWS: usize = 2000;

/// The model under each kernel, the most likely first. Each is fitted from its neighbour's optimum,
/// and all are, since the likelihood need not rise steadily towards the best.
pub(crate) fn fit_kernels(
    objective: &Objective,
    conditioning: &Conditioning,
    start: &Model,
    effort: Effort,
) -> Result<Vec<Model>> {
    let fit = |model: &Model| score(objective, conditioning, model, &Bridge::default(), effort);
    let first = fit(start)?;
    let walk = |kernels: &mut dyn Iterator<Item = &Kernel>| -> Result<Vec<Optimum>> {
        let mut optima: Vec<Optimum> = Vec::new();
        for &kernel in kernels {
            optima.push(fit(&optima.last().unwrap_or(&first).model.with_kernel(kernel))?);
        }
        Ok(optima)
    };
    let (rougher, smoother) = Kernel::MATERN.split_at(start.kernel as usize);
    let (rougher, smoother) =
        rayon::join(|| walk(&mut rougher.iter().rev()), || walk(&mut smoother[1..].iter()));
    let mut optima = [vec![first], rougher?, smoother?].concat();
    // The present kernel stays unless another is better by more than the fits' tolerance.
    optima[0].objective += effort.tolerance;
    optima.sort_by(|a, b| b.objective.total_cmp(&a.objective));
    Ok(optima.into_iter().map(|optimum| optimum.model).collect())
}

/// The first model, unless a rougher one has clearly smaller squared errors. Where the errors have heavy
/// tails, the likelihood heeds the rows that are easy to predict, and may choose too smooth a kernel.
///
/// The errors are leave-one-out ones, as a prediction's will be. The likelihood's own come from sparser
/// neighbours, which flatter a rough kernel. But near rows also hide what a kernel gets wrong at long distances, so with
/// many rows the errors from far neighbours count too, as across a gap in the data.
pub(crate) fn most_accurate(
    objective: &Objective,
    rows: &OrderedRows,
    targets: &[u32],
    mut models: Vec<Model>,
) -> Result<Model> {
    let likeliest = models[0].kernel;
    models.retain(|model| model.kernel <= likeliest);
    if models.len() == 1 {
        return Ok(models.swap_remove(0));
    }
    let mut targets = targets.to_vec();
    targets.sort_unstable();
    let mut distances = vec![(rows.leave_out(objective, &models[0], &targets, rows.m)?, 1.0)];
    // The first rows of the order lie far apart.
    let sparse = objective.sample.len() / THINNING;
    if sparse >= FEWEST_FAR_ROWS {
        let positions: Vec<u32> =
            (sparse as u32 / 8..sparse as u32).step_by(sparse.div_ceil(MOST_FAR_ROWS)).collect();
        distances.push((rows.index.blocks(objective.runtime, &positions, rows.m)?, WEIGHT_OF_FAR_ROWS));
    }
    // For each model, the logarithm of the factor by which it lowers the squared errors, and whether that is clear.
    let mut gains = vec![(0.0, false); models.len()];
    for (blocks, weight) in &distances {
        let first = objective.errors(&models[0], blocks)?.0;
        for (model, gain) in models.iter().zip(&mut gains).skip(1) {
            let errors = objective.errors(model, blocks)?.0;
            let by_row: Vec<f64> = first.iter().zip(&errors).map(|(a, b)| a * a - b * b).collect();
            gain.0 += weight * (mean_square(&first) / mean_square(&errors)).ln();
            gain.1 |= t_statistic(&by_row, None) > 2.0;
        }
    }
    let mut best = (0.01, 0);
    for (index, &(gain, is_clear)) in gains.iter().enumerate() {
        if is_clear && gain > best.0 {
            best = (gain, index);
        }
    }
    Ok(models.swap_remove(best.1))
}
