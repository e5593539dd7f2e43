//! A few rows beside many. They move neither the members' weights nor the other rows' pseudo-data, so each member only
//! gains a datum for each. Its posterior on all the rows is built when it next predicts.

use super::Stacked;
use crate::data::{Estimate, Sample};
use crate::model::budget::EXACT_ROWS;
use crate::predict::inputs::Inputs;
use crate::refine::{Observed, Stack, State};
use crate::response::Beliefs;
use crate::support::points::all_rows;
use crate::support::runtime::{Result, Runtime};

/// Everything is settled again whenever the pooled records pass a power of this, however few are added at a time.
const GROWTH_BETWEEN_SETTLINGS: f64 = 1.02;

/// Pseudo-data are made for each new row apart. That is right while the rows say little of each other, which they do
/// if their leverages add up to less than this.
const MOST_LEVERAGE: f64 = 1.0;

impl Stacked {
    /// Whether rows may be appended, if they bring the pool to this `sample`. Coefficients, random effects, a baseline
    /// hazard and an exact solution would have to be computed again.
    pub(super) fn may_append(&self, sample: &Sample) -> bool {
        let period = |rows: usize| (rows as f64).log(GROWTH_BETWEEN_SETTLINGS).floor();
        let stack = &self.stack;
        stack.pooled > EXACT_ROWS
            && sample.len() > stack.pooled
            && period(sample.len()) == period(stack.pooled)
            && sample.is_function_alone()
            && stack.likelihood.hazard.is_none()
            && stack.sandwich.is_none()
            && stack.members.iter().all(|member| member.solutions.is_empty())
    }

    /// The `grown` stack, whose last pooled records have these `inputs` and this `sample`, with their data in its members.
    /// `None` if they say too much of each other.
    pub(super) fn appended(
        &self,
        runtime: &Runtime,
        grown: &Stack,
        inputs: &Inputs,
        sample: &Sample,
    ) -> Result<Option<Stack>> {
        let mut stack = Stack {
            likelihood: self.stack.likelihood.clone(),
            blocking: self.stack.blocking,
            ..grown.clone()
        };
        for (at, member) in stack.members.iter_mut().enumerate() {
            let old = self.member(runtime, at);
            let beliefs = old.by_blocks(inputs)?;
            let state = State::from_beliefs(
                member.process.clone(),
                grown.likelihood.clone(),
                sample,
                beliefs.clone(),
            );
            let (features, rows) = (old.features(inputs), all_rows(inputs.len()));
            let data = state.data(
                runtime,
                Observed { features: &features, sample, outcomes: &sample.outcomes, rows: &rows },
            )?;
            if state.follows() && leverage(&beliefs, &data) > MOST_LEVERAGE {
                return Ok(None);
            }
            for (all, new) in member.data.iter_mut().zip(data) {
                all.splice(self.stack.pooled..self.stack.pooled, new);
            }
        }
        Ok(Some(stack))
    }
}

/// The sum over the rows of the share by which a row's datum moves the belief about it.
fn leverage(beliefs: &Beliefs, data: &Beliefs) -> f64 {
    let share =
        |(belief, datum): (&Estimate, &Estimate)| belief.variance / (belief.variance + datum.variance);
    beliefs.iter().flatten().zip(data.iter().flatten()).map(share).sum()
}
