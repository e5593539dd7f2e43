//! An order of all the rows that follows a model's relevances.

use crate::geometry::{Blocks, MANY_ROWS, OrderedIndex};
use crate::model::{Model, Objective};
use crate::support::random::Random;
use crate::support::runtime::Result;

pub(crate) struct OrderedRows {
    pub index: OrderedIndex,
    ordered_for: Model,
    /// The number of neighbours.
    pub m: usize,
    pub random: Random,
}

impl OrderedRows {
    pub fn new(objective: &Objective, model: &Model, m: usize, mut random: Random) -> Result<Self> {
        let index = objective.ordered(model, &mut random)?;
        Ok(Self { index, ordered_for: model.clone(), m, random })
    }

    /// As [`Objective::leave_out`], for increasing `targets`. Many rows make do with the tree that is built.
    pub fn leave_out(
        &self,
        objective: &Objective,
        model: &Model,
        targets: &[u32],
        m: usize,
    ) -> Result<Blocks> {
        let suits = !model.terms.is_empty()
            && model.terms.len() == self.ordered_for.terms.len()
            && !model.has_moved_from(&self.ordered_for);
        if suits && objective.sample.len() > MANY_ROWS {
            return self.index.leave_out(objective.runtime, targets, m);
        }
        objective.leave_out(model, objective.sample.len(), targets, m)
    }

    /// Orders the rows for `model` unless their order suits it; true if it did.
    pub fn follow(&mut self, objective: &Objective, model: &Model) -> Result<bool> {
        let moved = model.has_moved_from(&self.ordered_for);
        if moved {
            self.index.clear();
            self.index = objective.ordered(model, &mut self.random)?;
            self.ordered_for.clone_from(model);
        }
        Ok(moved)
    }
}
