//! The last step of a fit whose rows come in groups or clusters: its stack is conditioned again, with the kernels held.

use crate::data::Sample;
use crate::model::{Model, Problem};
use crate::predict::{Extended, Forecaster, Inputs, with_all_records};
use crate::refine::{Name, Refined, Stack};
use crate::support::runtime::Result;

fn training_inputs(problem: &Problem, sample: &Sample, model: &Model) -> Inputs {
    Inputs {
        table: problem.covariates.table(&model.columns(), &sample.rows),
        design: sample.design(),
        groupings: sample.groupings.clone(),
        fields: sample.fields.clone(),
        strata: Vec::new(),
    }
}

/// A group's effect rests on its own rows, and so does a stratum's baseline. So a stack with either conditions on all
/// the records.
pub(super) fn pool_all_groups(
    problem: &Problem,
    sample: &Sample,
    model: &Model,
    refined: &mut Refined,
) -> Result<()> {
    let has_groups = !sample.groupings.is_empty() || sample.outcomes.grid.strata() > 1;
    let lacks_groups = |stack: &mut Stack| stack.pooled < stack.records.len() && has_groups;
    if let Some(stack) = refined.stack.take_if(lacks_groups) {
        let training = training_inputs(problem, sample, model);
        let Extended { stack, estimates } = with_all_records(problem.runtime, stack, training, sample)?;
        (refined.stack, refined.estimates) = (Some(stack), Some(estimates));
    }
    Ok(())
}

/// Clusters ask for the marginal model, in which they have no effects. They have had some so far, since a rough process
/// in any column of the clusters would else have taken their place.
pub(super) fn marginalize(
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
    let forecaster = Forecaster::stacked(stack.clone(), training, sample.groups.clone(), false);
    refined.checks.forecast = forecaster.leave_one_out(problem.runtime, &refined.checks.observations)?;
    (refined.stack, refined.estimates) = (Some(stack), Some(estimates));
    Ok(())
}
