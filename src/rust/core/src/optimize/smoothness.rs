//! The choice among the Matérn kernels.

use super::{Bridge, Effort, Optimum, OrderedRows, score};
use crate::likelihood::Kernel;
use crate::model::{Conditioning, Model, Objective};
use crate::support::runtime::Result;
use crate::support::stats::{mean, mean_square, t_statistic};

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
/// neighbours, which flatter a rough kernel.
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
    let blocks = &rows.leave_out(objective, &models[0], &targets, rows.m)?;
    let first = objective.errors(&models[0], blocks)?.0;
    let mut best = (0.01 * mean_square(&first), 0);
    for (index, model) in models.iter().enumerate().skip(1) {
        let gains: Vec<f64> =
            first.iter().zip(objective.errors(model, blocks)?.0).map(|(a, b)| a * a - b * b).collect();
        if mean(&gains) > best.0 && t_statistic(&gains, None) > 2.0 {
            best = (mean(&gains), index);
        }
    }
    Ok(models.swap_remove(best.1))
}
