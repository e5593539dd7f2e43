//! The steps of the refinement, from the columns that the selection chose to the model that predicts.
//!
//! 1. The *plain* model, one stationary process of the chosen columns, is fitted to the *pool*: the distinct rows, or a
//!    random subset of them if they are very many.
//! 2. Unchosen columns that may matter together are picked.
//! 3. Up to three richer models are fitted.
//! 4. Where rows are few, further models are drawn from the posterior over columns and parameters.
//! 5. All those are weighed by their errors on left-out rows. Their weighted average is the *stack*.
//! 6. Boosted trees are tried, and keep the share that they earn.

use super::contenders::{Contender, ContenderFitter, FEWEST_ROWS};
use super::refined::Refined;
use super::trees::TreeTrial;
use super::weighing::{Weigher, is_plain_alone};
use crate::data::Sample;
use crate::model::budget::{MATRIX_BYTES, SAMPLED_ROWS, Sampling};
use crate::model::{Model, Problem};
use crate::refine::learning::layout::Layout;
use crate::refine::learning::pool::Pool;
use crate::refine::members::columns::{FEW_COLUMNS, unchosen_columns};
use crate::refine::members::plain::{LEAST_NOISE_SHARE, fit_plain};
use crate::refine::members::report::PlainReport;
use crate::refine::members::sampling::{self, DrawnModels, SAMPLED_COLUMNS};
use crate::refine::members::trial::{FitContext, Trial};
use crate::refine::result::forecast::Weight;
use crate::select::Selection;
use crate::support::runtime::Result;
use crate::support::stats::mean_square;

/// Refines the `plain` model. `sample` is the problem's, with gross errors discounted.
///
/// A plain Gaussian model without random effects, `gp()` terms or missing values is taken as it is. If nothing beats
/// it, the result has no stack unless `needs_stack` asks for one, since such a model can predict from its nearest
/// neighbours. Any other plain model is fitted here, and its report is returned.
pub(crate) fn refine(
    problem: &Problem,
    sample: &Sample,
    plain: &Model,
    selection: Option<&Selection>,
    needs_stack: bool,
) -> Result<(Refined, Option<PlainReport>)> {
    let has_process = !plain.terms.is_empty();
    let pool = &Pool::new(problem, sample, has_process);
    let mut layout =
        Layout { chosen: plain.terms.iter().map(|term| term.column).collect(), others: Vec::new() };
    let (plain_trial, report) = fit_plain(
        FitContext { problem, pool, layout: &layout, table: &layout.table(problem, &pool.sample.rows) },
        plain,
        needs_stack,
    )?;
    let needs_stack = needs_stack || report.is_some();

    let effort = sampling_effort(problem, pool);
    let draws_models = effort.members() > 0;
    let sampled_columns = if draws_models { SAMPLED_COLUMNS } else { 0 };
    // A selection bias is the log-likelihood that a choice of columns could have gained by luck.
    let bias_of_chosen = selection.map_or(0.0, |found| found.selection_bias);
    let others =
        unchosen_columns(problem, pool, &layout.chosen, &plain_trial, bias_of_chosen, sampled_columns)?;
    let selection_bias = bias_of_chosen + others.selection_bias;
    layout.others.clone_from(&others.columns);
    let context =
        FitContext { problem, pool, layout: &layout, table: &layout.table(problem, &pool.sample.rows) };

    let fitter = ContenderFitter {
        context,
        start: plain_trial.start(),
        model: starting_model(context, plain, selection, &plain_trial),
        fitted_others: others.fitted,
        needs_stack,
    };
    let own = fitter.own_columns();
    let seems_stationary = fitter.seems_stationary(&plain_trial);
    let mut contenders = fitter.fit_all(plain_trial, seems_stationary)?;
    // If no richer fit has survived either, the function has no sharp rule for trees to find.
    let is_stationary = seems_stationary && contenders.len() == 1;

    let drawn = if draws_models {
        sampling::draw(context, &contenders[0].trial, own, effort)?
    } else {
        DrawnModels::default()
    };

    let mut weigher = Weigher {
        context,
        own,
        selection_bias,
        are_others_promising: others.are_promising,
        measured_optimisms: Vec::new(),
    };
    let mut weights = weigher.weigh(&contenders)?;
    let has_many_columns_for_rows = others.fitted > FEW_COLUMNS && pool.len() < SAMPLED_ROWS;
    let has_wide_member =
        contenders.iter().zip(&weights).any(|(own, weight)| own.kind.is_wide() && weight.counts());
    if has_many_columns_for_rows && has_wide_member {
        weigher.measure_optimisms(&fitter, &contenders)?;
        weights = weigher.weigh(&contenders)?;
    }
    if needs_stack || !is_plain_alone(&weights) {
        complete(&mut contenders, &weights, context, sample)?;
    }
    let blend = weigher.conclude(contenders, &weights, needs_stack)?;
    let mut refined = blend.with_drawn(context, drawn, own)?.into_refined(context, own)?;
    refined.leading = others.leading;

    if problem.settings.trees.unwrap_or(pool.len() >= FEWEST_ROWS) {
        problem.runtime.report("Growing trees", own);
        let trees = TreeTrial { context, selection_bias };
        if refined.stack.is_some() {
            trees.improve(&mut refined)?;
        } else if !is_stationary && trees.would_gain(&refined, &fitter.start.beta)? {
            // Trees can only join a stack, and so far they have met only the plain model's rough errors. So the
            // refinement is repeated with a stack, against which they must prove themselves again.
            let needs_stack = true;
            let (stacked, report) = refine(problem, sample, plain, selection, needs_stack)?;
            if stacked.has_trees() {
                return Ok((stacked, report));
            }
        }
    }
    Ok((refined, report))
}

/// The stationary model from which the richer fits start, with a term for each of the table's chosen columns. It is the
/// selection's model if that has transformed any column, and otherwise the `plain` one.
fn starting_model(
    context: FitContext,
    plain: &Model,
    selection: Option<&Selection>,
    plain_trial: &Trial,
) -> Model {
    let FitContext { problem, pool, layout, .. } = context;
    let has_warps = |model: &&Model| model.terms.iter().any(|term| term.warp.is_some());
    let mut model =
        layout.model(problem, selection.map(|found| &found.model).filter(has_warps).unwrap_or(plain));
    if pool.sample.is_gaussian() {
        // A process that starts by interpolating would keep the noise from ever growing. The cavities of a Gaussian
        // response are its left-out errors.
        let checked = plain_trial.left_out.noise.len();
        let errors: Vec<f64> =
            plain_trial.state.cavities[0][..checked].iter().map(|error| error.value).collect();
        model.nugget = model.nugget.max(LEAST_NOISE_SHARE * mean_square(&errors) / model.variance);
    }
    model.fields = plain_trial.state.process.field_shares(&pool.sample.fields, model.variance);
    model
}

/// Gives each fit that has a weight in the mean its most exact way to predict, starting with the heaviest.
///
/// Prediction from neighbours needs an index of all the rows. A later fit may build one only while the memory budget
/// has room and, where there are rows beyond the pool, only if every heavier fit has gained by its own.
fn complete(
    contenders: &mut [Contender],
    weights: &[Weight],
    context: FitContext,
    sample: &Sample,
) -> Result<()> {
    let pool = context.pool;
    let pools_all_records = pool.len() == pool.records.observations.len();
    let mut in_use: Vec<_> =
        contenders.iter_mut().zip(weights).filter(|(_, weight)| weight.mean > 0.0).collect();
    in_use.sort_by(|(_, a), (_, b)| b.mean.total_cmp(&a.mean));
    let mut bytes_so_far = 0;
    let mut may_index = true;
    for (Contender { trial, .. }, _) in in_use {
        let bytes = trial.index_bytes(pool);
        let has_room = bytes_so_far == 0 || bytes_so_far + bytes <= MATRIX_BYTES;
        trial.complete(context, sample, may_index && has_room)?;
        bytes_so_far += bytes;
        may_index &= trial.neighbors > 0 || pools_all_records;
    }
    Ok(())
}

/// How much the sampler of models may do. No models are drawn where the caller has said which model is wanted, nor from
/// very few rows, nor beside `gp()` terms.
fn sampling_effort(Problem { settings, .. }: &Problem, pool: &Pool) -> Sampling {
    let is_given = settings.refinements.forces_any()
        || settings.refinements.forbids_all()
        || settings.fixes_variance()
        || (settings.fixes_nugget() && !settings.is_exact)
        || settings.m.is_some()
        || settings.budget.blocking.is_some();
    if is_given || pool.len() < FEWEST_ROWS || !pool.sample.fields.is_empty() {
        return Sampling::default();
    }
    Sampling::new(pool.len(), pool.sample.outcomes.functions)
}
