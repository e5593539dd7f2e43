//! A late step of a fit whose rows come in groups, strata or clusters: its stack is conditioned on the data again.
//!
//! A *stack* is the weighted average of models that predicts. Its kernels are learnt on a limited *pool* of the records
//! (the distinct rows), and its posterior covers only that pool. Here the kernels are held fixed, and the posterior is
//! computed anew on all the records.

use crate::data::Sample;
use crate::model::{Model, Problem};
use crate::predict::{Extended, Forecaster, Inputs, with_all_records};
use crate::refine::{Name, Refined, Stack};
use crate::support::runtime::Result;

/// Whether the `sample` has clusters that are fitted as random effects until [`marginalize_clusters`] removes those.
pub(super) fn has_cluster_effects(sample: &Sample) -> bool {
    sample.has_clusters && !sample.groupings.is_empty()
}

/// Conditions a stack with random effects or strata on all the records, if its pool lacks some. A group's effect rests
/// on that group's own rows, and so does a stratum's baseline. `model` is the plain model, with the chosen columns.
pub(super) fn condition_on_all_records(
    problem: &Problem,
    sample: &Sample,
    model: &Model,
    refined: &mut Refined,
) -> Result<()> {
    let has_groups = !sample.groupings.is_empty() || sample.outcomes.grid.strata() > 1;
    let lacks_records = |stack: &mut Stack| stack.pooled < stack.records.len();
    let Some(stack) = refined.stack.take_if(|stack| has_groups && lacks_records(stack)) else {
        return Ok(());
    };
    let training = training_inputs(problem, sample, model);
    let Extended { stack, estimates } = with_all_records(problem.runtime, stack, training, sample)?;
    refined.stack = Some(stack);
    refined.estimates = estimates;
    Ok(())
}

/// Removes the clusters' random effects from the stack, conditions it again, and renews its left-out forecasts.
///
/// Clusters ask for the marginal model, in which they have no effects. The kernels are nevertheless learnt beside such
/// effects, since a rough process in any column that varies between clusters would otherwise take their place.
pub(super) fn marginalize_clusters(
    problem: &Problem,
    sample: &Sample,
    model: &Model,
    refined: &mut Refined,
) -> Result<()> {
    let Some(mut stack) = refined.stack.take() else { return Ok(()) };
    for member in &mut stack.members {
        member.process.parameters[Name::GroupFactors].clear();
        member.scaling.shared = 0.0;
    }
    let sample = &Sample { groupings: Vec::new(), ..sample.clone() };
    let training = training_inputs(problem, sample, model);
    let Extended { stack, estimates } = with_all_records(problem.runtime, stack, training.clone(), sample)?;
    let is_guarded = false;
    let forecaster = Forecaster::stacked(stack.clone(), training, sample.groups.clone(), is_guarded);
    refined.checks.forecast = forecaster.leave_one_out(problem.runtime, &refined.checks.observations)?;
    refined.stack = Some(stack);
    refined.estimates = estimates;
    Ok(())
}

/// Returns the training rows in the form that a forecaster reads.
fn training_inputs(problem: &Problem, sample: &Sample, model: &Model) -> Inputs {
    Inputs {
        table: problem.covariates.table(&model.columns(), &sample.rows),
        design: sample.design(),
        groupings: sample.groupings.clone(),
        fields: sample.fields.clone(),
        strata: Vec::new(),
    }
}
