//! A few rows beside many. They move neither the members' weights nor the other rows' pseudo-data, so each member only
//! gains a datum for each. Its posterior on all the rows is built when it next predicts.

use super::Stacked;
use crate::data::Sample;
use crate::model::budget::EXACT_ROWS;
use crate::predict::inputs::Inputs;
use crate::refine::{Observed, Stack, State};
use crate::response::Beliefs;
use crate::support::points::all_rows;
use crate::support::runtime::{Result, Runtime};

/// Everything is settled again whenever the pooled records pass a power of this, however few are added at a time.
const GROWTH_BETWEEN_SETTLINGS: f64 = 1.02;

/// Pseudo-data are made for each new row apart. That is right while the rows hardly move the beliefs about each other:
/// their leverages add up to less than the first bound, and their moves of the link to less than the second. The
/// moves add up from call to call, since the older rows' pseudo-data stay as they were.
const MOST_LEVERAGE: f64 = 1.0;
const MOST_MOVE: f64 = 0.25;

impl Stacked {
    /// Whether rows may be appended, if they bring the pool to this `sample`. Coefficients, random effects, thresholds, a
    /// baseline hazard, an exact solution and a mean without a process would have to be computed again.
    pub(super) fn may_append(&self, sample: &Sample) -> bool {
        let period = |rows: usize| (rows as f64).log(GROWTH_BETWEEN_SETTLINGS).floor();
        let stack = &self.stack;
        stack.pooled > EXACT_ROWS.max(stack.blocking.rows)
            && self.training.table.dim() > 0
            && (stack.pooled..sample.len()).all(|row| sample.outcomes.count(row) == 1.0)
            && sample.len() > stack.pooled
            && period(sample.len()) == period(stack.pooled)
            && sample.is_function_alone()
            && !stack.likelihood.family.has_baseline()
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
        let earlier_drift = self.stack.drift.unwrap_or(0.0);
        let mut largest_move = 0.0_f64;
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
            if state.follows() {
                let influence = Influence::of(&beliefs, &data);
                if influence.leverage >= MOST_LEVERAGE || earlier_drift + influence.link_move >= MOST_MOVE {
                    return Ok(None);
                }
                largest_move = largest_move.max(influence.link_move);
            }
            for (all, new) in member.data.iter_mut().zip(data) {
                all.splice(self.stack.pooled..self.stack.pooled, new);
            }
        }
        stack.drift = Some(earlier_drift + largest_move);
        Ok(Some(stack))
    }
}

/// What some new rows do to the beliefs about themselves, summed over the rows.
struct Influence {
    /// A row's leverage is the share of the way to its datum by which that moves the belief about it.
    leverage: f64,
    /// The size of those moves, averaged over the latent functions.
    link_move: f64,
}

impl Influence {
    fn of(beliefs: &Beliefs, data: &Beliefs) -> Self {
        let functions = data.len() as f64;
        let mut sums = Self { leverage: 0.0, link_move: 0.0 };
        for (belief, datum) in beliefs.iter().flatten().zip(data.iter().flatten()) {
            let leverage = belief.variance / (belief.variance + datum.variance);
            sums.leverage += leverage;
            sums.link_move += leverage * (datum.value - belief.value).abs() / functions;
        }
        sums
    }
}
