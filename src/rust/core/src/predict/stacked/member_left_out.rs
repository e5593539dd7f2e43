//! One member's leave-one-out forecasts of its own training rows. A member is one fitted process of a stack.
//!
//! The member conditions on *records*, which are distinct training rows. Each record is left out alone or, if the fit
//! is meant for new groups, with its whole group. The parameters stay as they were fitted. These forecasts give a fit's
//! left-out residuals, and judge its trees after rows are added.

use super::member::{IndexedMember, Needed};
use crate::data::pick;
use crate::predict::inputs::Inputs;
use crate::refine::Forecast;
use crate::response::Beliefs;
use crate::support::runtime::Result;

impl IndexedMember<'_> {
    /// Predicts the records in these `places`, whose `inputs` are given.
    pub fn leave_one_out(&self, places: &[u32], inputs: &Inputs) -> Result<Forecast> {
        let groups = self.left_out_groups();
        let mut beliefs =
            if self.member.neighbors > 0 && self.leaves_out_all_effects(groups.as_deref(), inputs) {
                self.with_neighbors(|neighbors, index| {
                    neighbors.leave_out(index, places, groups.as_deref(), self.member.neighbors)
                })?
            } else {
                self.left_out_of_pool(places, inputs, groups.as_deref())?
            };
        self.restore_repeats(places, &mut beliefs);
        let mut forecast = self.on_response_scale(inputs, beliefs);
        if groups.is_some() {
            forecast.take_groups_as_new(&self.member.process, &inputs.fields);
        }
        Ok(forecast)
    }

    /// Returns the forecast of [`Self::leave_one_out`] with the random effects taken out of its means. A stack with
    /// random effects pools all its records, so every place has such an effect.
    pub fn left_out_population(&self, places: &[u32], inputs: &Inputs) -> Result<Forecast> {
        let effects = self.runtime.once(&self.cache.left_out_effects, || {
            let groups = self.left_out_groups();
            self.posterior()?.left_out_effects(self.runtime, groups.as_deref(), &self.member.solutions)
        })?;
        let effects: Vec<Vec<f64>> = effects.iter().map(|of_function| pick(of_function, places)).collect();
        Ok(self.leave_one_out(places, inputs)?.without(&effects))
    }

    /// Returns each record's group if whole groups are left out, and otherwise `None`.
    fn left_out_groups(&self) -> Option<Vec<u32>> {
        let stack = &self.stacked.stack;
        let groups = self.stacked.groups.as_ref().filter(|_| stack.predicts_new_groups);
        groups.map(|groups| pick(groups, &stack.records))
    }

    /// Returns whether the remaining rows say nothing about a left-out row's random effects: there are none, or each
    /// level lies within one of the groups that are left out. Only then can neighbours serve, since they predict no
    /// effects.
    fn leaves_out_all_effects(&self, left_out_groups: Option<&[u32]>, inputs: &Inputs) -> bool {
        if left_out_groups.is_none() {
            return inputs.groupings.is_empty();
        }
        let mut groupings = self.stacked.training.groupings.iter();
        groupings.all(|grouping| self.stacked.groups.iter().all(|groups| grouping.is_within(groups)))
    }

    /// Returns left-out beliefs from the joint posterior, which conditions on the first records, the *pool*. A record
    /// beyond the pool is no part of that posterior, and is predicted as a new row is.
    fn left_out_of_pool(&self, places: &[u32], inputs: &Inputs, groups: Option<&[u32]>) -> Result<Beliefs> {
        let stack = &self.stacked.stack;
        let of_pool = self.runtime.once(&self.cache.left_out, || {
            let groups = groups.map(|groups| &groups[..stack.pooled]);
            self.posterior()?.left_out(self.runtime, groups, &self.member.solutions)
        })?;
        let as_new_rows = if stack.pooled < stack.records.len() {
            self.beliefs(inputs, None, Needed::Variances)?
        } else {
            Vec::new()
        };
        let belief = |function: usize, at: usize| {
            *of_pool[function].get(places[at] as usize).unwrap_or_else(|| &as_new_rows[function][at])
        };
        let of_function = |function: usize| (0..places.len()).map(|at| belief(function, at)).collect();
        Ok((0..of_pool.len()).map(of_function).collect())
    }

    /// A record may stand for several independent rows, of which only one is to be left out. This updates each of the
    /// `beliefs` with the record's remaining rows.
    fn restore_repeats(&self, places: &[u32], beliefs: &mut Beliefs) {
        let counts = &self.stacked.stack.counts;
        if counts.is_empty() {
            return;
        }
        for (beliefs, data) in beliefs.iter_mut().zip(&self.member.data) {
            for (belief, &place) in beliefs.iter_mut().zip(places) {
                if let Some(&datum) = data.get(place as usize) {
                    *belief = belief.with_other_rows(datum, counts[place as usize]);
                }
            }
        }
    }
}
