//! The quick way to add a few rows to a stack that has many. A stack is a weighted mean of fitted processes, its
//! *members*.
//!
//! A member sees each response through a *pseudo-datum*, a normal observation that depends on what the other rows say.
//! A few new rows hardly move the other rows' pseudo-data or the members' weights. So each member only gains a
//! pseudo-datum for each new row, and builds its posterior on the whole *pool* (the rows that it conditions on) when it
//! next predicts. Where this would not be accurate, `extend.rs` conditions every member again.

use super::indexed::Stacked;
use crate::data::Sample;
use crate::model::budget::EXACT_ROWS;
use crate::predict::inputs::Inputs;
use crate::refine::{Observed, Stack, State};
use crate::response::Beliefs;
use crate::support::points::all_rows;
use crate::support::runtime::{Result, Runtime};

/// Every member is conditioned again whenever the pool's size passes a power of this number, however few rows are added
/// at a time.
const GROWTH_BETWEEN_RENEWALS: f64 = 1.02;

/// Each new row's pseudo-datum is made without regard to the other new rows. That is accurate while they hardly move
/// the beliefs about each other, so the sum of their leverages must stay below this bound.
const MOST_LEVERAGE: f64 = 1.0;

/// The new rows' moves of the linear predictor must add up to less than this bound. The sum runs on from call to call,
/// as the stack's `drift`, since the older rows' pseudo-data stay as they were.
const MOST_MOVE: f64 = 0.25;

impl Stacked {
    /// Returns whether appending is worth trying, where this stack is to become the `grown` one, whose pool has the
    /// responses in `pooled`.
    pub(super) fn may_append(&self, grown: &Stack, pooled: &Sample) -> bool {
        let old = &self.stack;
        let is_large = old.pooled > EXACT_ROWS.max(old.blocking.rows);
        let period = |rows: usize| (rows as f64).log(GROWTH_BETWEEN_RENEWALS).floor();
        let is_due_for_renewal = period(pooled.len()) != period(old.pooled);
        let are_single_rows = (old.pooled..pooled.len()).all(|row| pooled.outcomes.count(row) == 1.0);
        let has_process = self.training.table.dim() > 0;
        // Coefficients, random effects, thresholds, a baseline hazard, a sandwich, the weights of an exact mean and a
        // mean without a process would all have to be computed again.
        let needs_only_pseudo_data = has_process
            && pooled.is_function_alone()
            && !old.likelihood.family.has_baseline()
            && old.sandwich.is_none()
            && old.members.iter().all(|member| member.solutions.is_empty());
        self.gains_records(grown)
            && is_large
            && !is_due_for_renewal
            && are_single_rows
            && needs_only_pseudo_data
    }

    /// Returns the `grown` stack with pseudo-data for its new records, which have these `inputs` and this `sample`. Its
    /// likelihood and the sizes of its blocks stay as they were. Returns `None` if the new rows have too much
    /// influence.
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
            let features = old.features(inputs);
            let rows = all_rows(inputs.len());
            let data = state.data(
                runtime,
                Observed { features: &features, sample, outcomes: &sample.outcomes, rows: &rows },
            )?;
            // Gaussian responses with normal noise are their own pseudo-data, and are right however much they move the
            // beliefs.
            if state.depends_on_cavities() {
                let influence = Influence::of(&beliefs, &data);
                if influence.leverage >= MOST_LEVERAGE || earlier_drift + influence.link_move >= MOST_MOVE {
                    return Ok(None);
                }
                largest_move = largest_move.max(influence.link_move);
            }
            // The new records stand at the end of the pool, before any records beyond it.
            for (all, new) in member.data.iter_mut().zip(data) {
                all.splice(self.stack.pooled..self.stack.pooled, new);
            }
        }
        stack.drift = Some(earlier_drift + largest_move);
        Ok(Some(stack))
    }
}

/// How far some new rows move the beliefs about themselves, summed over the rows.
struct Influence {
    /// The sum of the leverages v / (v + s), for a belief of variance v and a datum of variance s. A leverage is the
    /// share of the way to the datum by which the belief moves.
    leverage: f64,
    /// The sum of the sizes of those moves, averaged over the latent functions.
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
