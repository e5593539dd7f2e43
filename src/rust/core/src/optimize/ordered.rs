//! An order of all the rows for Vecchia's approximation, kept in step with a model's relevances.
//!
//! Each row conditions on its nearest earlier rows. Both the order and the neighbours are found among the covariates
//! multiplied by their relevances, so they go out of date as a fit moves the relevances. Ordering is costly, so it is
//! repeated only when the relevances have changed markedly.

use crate::geometry::{ConditioningSets, MANY_ROWS, OrderedIndex};
use crate::model::{Model, Objective};
use crate::support::random::Random;
use crate::support::runtime::Result;

/// The ordered rows, with what is needed to find their neighbours and to order them again.
pub(crate) struct OrderedRows {
    /// The order, with the search trees that find each row's earlier neighbours.
    pub index: OrderedIndex,
    /// The model whose relevances the order was made for.
    ordered_for: Model,
    /// The number of neighbours.
    pub m: usize,
    /// The generator for random orders, which callers also use to draw rows.
    pub random: Random,
}

impl OrderedRows {
    /// Orders the rows for the relevances of `model`.
    pub fn new(objective: &Objective, model: &Model, m: usize, mut random: Random) -> Result<Self> {
        let index = objective.ordered(model, &mut random)?;
        Ok(Self { index, ordered_for: model.clone(), m, random })
    }

    /// Finds `m` neighbours for each of the `targets` among all the other rows, as [`Objective::leave_out`] does. The
    /// targets must be in increasing order. With many rows a new search tree is costly, so the existing index serves if
    /// it still suits `model`.
    pub fn leave_out(
        &self,
        objective: &Objective,
        model: &Model,
        targets: &[u32],
        m: usize,
    ) -> Result<ConditioningSets> {
        let index_suits_model = !model.terms.is_empty()
            && model.terms.len() == self.ordered_for.terms.len()
            && !model.has_moved_from(&self.ordered_for);
        if index_suits_model && objective.sample.len() > MANY_ROWS {
            return self.index.leave_out(objective.runtime, targets, m);
        }
        objective.leave_out(model, objective.sample.len(), targets, m)
    }

    /// Orders the rows again if the relevances of `model` have moved too far from those of the present order. Returns
    /// whether it did so.
    pub fn follow(&mut self, objective: &Objective, model: &Model) -> Result<bool> {
        let moved = model.has_moved_from(&self.ordered_for);
        if moved {
            // The old index is freed first, so that two are never held at once.
            self.index.clear();
            self.index = objective.ordered(model, &mut self.random)?;
            self.ordered_for.clone_from(model);
        }
        Ok(moved)
    }
}
