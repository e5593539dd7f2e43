//! An order of all the rows that follows a model's relevances.

use crate::geometry::OrderedIndex;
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

    /// Orders the rows for `model` unless their order suits it; true if it did.
    pub fn follow(&mut self, objective: &Objective, model: &Model) -> Result<bool> {
        let moved = model.has_moved_from(&self.ordered_for);
        if moved {
            self.index = objective.ordered(model, &mut self.random)?;
            self.ordered_for.clone_from(model);
        }
        Ok(moved)
    }
}
