//! Chooses the smoothness of the stationary process among the five Matérn kernels.
//!
//! [`fit_kernels`] fits the model under each kernel and ranks the fits by likelihood. Where the errors have heavy
//! tails, the likelihood heeds the rows that are easy to predict and may choose too smooth a kernel. So
//! [`most_accurate`] then checks whether a rougher kernel predicts clearly better.

use super::{Bridge, Effort, Optimum, OrderedRows, fisher_scoring};
use crate::geometry::ConditioningSets;
use crate::likelihood::Kernel;
use crate::model::{Conditioning, Model, Objective};
use crate::support::runtime::Result;
use crate::support::stats::{mean_square, t_statistic};

/// Errors from far neighbours are measured among the first rows of the order, which are one in this many of all rows.
const THINNING: usize = 64;

/// Errors from far neighbours are used only if the thinning leaves at least this many rows.
const FEWEST_FAR_ROWS: usize = 150;

/// At most this many rows are predicted from far neighbours.
const MOST_FAR_ROWS: usize = 2000;

/// The weight of the errors from far neighbours, where those from near neighbours have the weight one.
const WEIGHT_OF_FAR_ROWS: f64 = 0.5;

/// A fall in the squared errors is clear if its paired t statistic exceeds this value.
const CLEAR_T_STATISTIC: f64 = 2.0;

/// A rougher kernel must lower the weighted sum of the log mean squared errors by more than this, about 1%.
const LEAST_LOG_GAIN: f64 = 0.01;

/// Fits the model under each Matérn kernel, and returns the fits with the likeliest first. `start` must have a Matérn
/// kernel.
///
/// Each kernel starts from the optimum of the kernel next to it. All are fitted, because the likelihood need not rise
/// steadily towards the best one.
pub(crate) fn fit_kernels(
    objective: &Objective,
    conditioning: &Conditioning,
    start: &Model,
    effort: Effort,
) -> Result<Vec<Model>> {
    let fit = |model: &Model| fisher_scoring(objective, conditioning, model, &Bridge::default(), effort);
    let first = fit(start)?;
    let fit_in_turn = |kernels: &mut dyn Iterator<Item = &Kernel>| -> Result<Vec<Optimum>> {
        let mut optima: Vec<Optimum> = Vec::new();
        for &kernel in kernels {
            let previous = optima.last().unwrap_or(&first);
            optima.push(fit(&previous.model.with_kernel(kernel))?);
        }
        Ok(optima)
    };
    let present = start.kernel as usize;
    let (rougher, smoother) = rayon::join(
        || fit_in_turn(&mut Kernel::MATERN[..present].iter().rev()),
        || fit_in_turn(&mut Kernel::MATERN[present + 1..].iter()),
    );
    let mut optima = [vec![first], rougher?, smoother?].concat();
    // The present kernel stays unless another is better by more than the fits' tolerance.
    optima[0].objective += effort.tolerance;
    optima.sort_by(|a, b| b.objective.total_cmp(&a.objective));
    Ok(optima.into_iter().map(|optimum| optimum.model).collect())
}

/// Some rows with the neighbours that predict them, and the weight of their errors in the comparison of kernels.
struct KernelCheck {
    blocks: ConditioningSets,
    weight: f64,
}

/// How much better a model predicts than the likeliest model does.
#[derive(Clone, Default)]
struct AccuracyGain {
    /// The weighted sum, over the checks, of the logarithm of the factor by which the mean squared error falls.
    log_ratio: f64,
    /// Whether the fall is clear in at least one check.
    is_clear: bool,
}

/// Returns the first of the `models`, which must be the likeliest, unless one with a rougher kernel has clearly smaller
/// squared errors. Of several such models it returns the one that gains most.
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
    let checks = kernel_checks(objective, rows, targets, &models[0])?;
    let mut best = 0;
    let mut gain_to_beat = LEAST_LOG_GAIN;
    for (index, gain) in gains_over_first(objective, &models, &checks)?.iter().enumerate() {
        if gain.is_clear && gain.log_ratio > gain_to_beat {
            best = index;
            gain_to_beat = gain.log_ratio;
        }
    }
    Ok(models.swap_remove(best))
}

/// The predictions on which the kernels are compared.
///
/// The first check predicts the `targets` from their nearest neighbours among all the other rows, as a real prediction
/// will. The likelihood's own errors come from sparser neighbours, which flatter a rough kernel. But near rows also
/// hide what a kernel gets wrong at long distances. So with many rows a second check predicts from far neighbours, as
/// across a gap in the data.
fn kernel_checks(
    objective: &Objective,
    rows: &OrderedRows,
    targets: &[u32],
    model: &Model,
) -> Result<Vec<KernelCheck>> {
    let mut targets = targets.to_vec();
    targets.sort_unstable();
    let mut checks =
        vec![KernelCheck { blocks: rows.leave_out(objective, model, &targets, rows.m)?, weight: 1.0 }];
    // The first rows of the order lie far apart. The first eighth of those have the fewest rows before them, and serve
    // only as neighbours.
    let sparse_rows = objective.sample.len() / THINNING;
    if sparse_rows >= FEWEST_FAR_ROWS {
        let stride = sparse_rows.div_ceil(MOST_FAR_ROWS);
        let positions: Vec<u32> = (sparse_rows as u32 / 8..sparse_rows as u32).step_by(stride).collect();
        let blocks = rows.index.blocks(objective.runtime, &positions, rows.m)?;
        checks.push(KernelCheck { blocks, weight: WEIGHT_OF_FAR_ROWS });
    }
    Ok(checks)
}

/// Compares the errors of each of the `models` with those of the first, which itself has no gain.
fn gains_over_first(
    objective: &Objective,
    models: &[Model],
    checks: &[KernelCheck],
) -> Result<Vec<AccuracyGain>> {
    let mut gains = vec![AccuracyGain::default(); models.len()];
    for KernelCheck { blocks, weight } in checks {
        let (first_errors, _) = objective.errors(&models[0], blocks)?;
        for (model, gain) in models.iter().zip(&mut gains).skip(1) {
            let (errors, _) = objective.errors(model, blocks)?;
            let gain_by_row: Vec<f64> =
                first_errors.iter().zip(&errors).map(|(a, b)| a * a - b * b).collect();
            gain.log_ratio += weight * (mean_square(&first_errors) / mean_square(&errors)).ln();
            gain.is_clear |= t_statistic(&gain_by_row, None) > CLEAR_T_STATISTIC;
        }
    }
    Ok(gains)
}
