//! What a stack's trees add to the forecasts of its processes.

use super::Stacked;
use super::member::{IndexedMember, Needed};
use crate::data::Estimate;
use crate::predict::inputs::{Inputs, Others};
use crate::refine::{Forecast, Functions, Shares, Trees, Unordered};
use crate::support::runtime::{Result, Runtime};

impl Stacked {
    /// The function that each side gives some new rows, for which the `processes` have this forecast.
    fn functions(
        &self,
        runtime: &Runtime,
        trees: &Trees,
        (inputs, others): (&Inputs, &Others),
        processes: &Forecast,
    ) -> Result<Functions> {
        let of_trees = trees.grown.predict(runtime, &inputs.table, &self.stack.fills, &[])?;
        if inputs.groupings.is_empty() {
            return Ok(Functions {
                of_processes: trees.linear_mean.removed_from(processes, &inputs.design),
                of_trees,
            });
        }
        let population = Inputs { groupings: Vec::new(), ..inputs.clone() };
        let means = |member: &IndexedMember| member.forecast(&population, None, Needed::Means);
        let of_processes =
            trees.linear_mean.removed_from(&self.blend(runtime, others, means)?, &inputs.design);
        Ok(Functions { of_processes, of_trees })
    }

    /// The stack's forecast of some new `rows`, from that of its `processes`.
    pub(super) fn with_trees(
        &self,
        runtime: &Runtime,
        rows: (&Inputs, &Others),
        mut processes: Forecast,
    ) -> Result<Forecast> {
        if let Some(trees) = &self.stack.trees {
            let functions = self.functions(runtime, trees, rows, &processes)?;
            // The fall of the noise was measured with all the columns at hand.
            let lacks_columns = matches!(rows.1, Others::Absent) && self.stack.others.dim() > 0;
            let noise = if lacks_columns { 1.0 } else { trees.shares.noise };
            Shares { noise, ..trees.shares.clone() }.join(&functions, &mut processes);
        }
        Ok(processes)
    }

    /// The same for the records in these `places`, each left out.
    pub(super) fn left_out_with_trees(
        &self,
        runtime: &Runtime,
        places: &[u32],
        inputs: &Inputs,
        mut processes: Forecast,
    ) -> Result<Forecast> {
        let Some(trees) = &self.stack.trees else { return Ok(processes) };
        let population = if inputs.groupings.is_empty() {
            processes.clone()
        } else {
            self.blend(runtime, &Others::Training(Vec::new()), |member| {
                member.left_out_population(places, inputs)
            })?
        };
        let functions = Functions {
            of_processes: trees.linear_mean.removed_from(&population, &inputs.design),
            of_trees: trees.grown.predict(runtime, &inputs.table, &self.stack.fills, places)?,
        };
        trees.shares.join(&functions, &mut processes);
        Ok(processes)
    }

    /// With the latent functions of any trees that treat ordered classes as unordered. The rows are left out if they are
    /// the records in some `places`.
    pub(super) fn with_unordered(
        &self,
        runtime: &Runtime,
        inputs: &Inputs,
        places: &[u32],
        mut forecast: Forecast,
    ) -> Result<Forecast> {
        let Some(Unordered { grown, .. }) = &self.stack.unordered else { return Ok(forecast) };
        let (links, departures) = if places.is_empty() {
            grown.jackknife(runtime, &inputs.table, &self.stack.fills)?
        } else {
            (grown.predict(runtime, &inputs.table, &self.stack.fills, places)?, Vec::new())
        };
        Unordered::join(&links, &departures, &mut forecast);
        Ok(forecast)
    }

    /// The processes' latent function whose doubt a forecast's `function` has. With unordered trees a forecast has a
    /// further function for each class, and the processes have only the first, so all borrow from that.
    pub(super) fn lender(&self, function: usize) -> usize {
        if self.stack.unordered.is_some() { 0 } else { function }
    }

    /// For each row, the part of the processes' standard deviation that one latent function keeps beside the trees;
    /// none if it keeps all.
    pub(super) fn borrowed_parts(
        &self,
        runtime: &Runtime,
        function: usize,
        (inputs, others): (&Inputs, &Others),
    ) -> Result<Vec<f64>> {
        let shares = self.stack.trees.as_ref().map(|trees| &trees.shares).filter(|own| own.caps_variance);
        let is_unordered = function != self.lender(function);
        if shares.is_none() && !is_unordered {
            return Ok(Vec::new());
        }
        let inputs = self.widened(inputs, others);
        let of =
            |member: &IndexedMember| member.forecast(&inputs, member.few_neighbors(), Needed::SomeVariances);
        let part = |belief: &Estimate| {
            let kept = shares.map_or(belief.variance, |shares| shares.kept_variance(belief.variance));
            let kept = if is_unordered { Unordered::variance(kept) } else { kept };
            if kept < belief.variance { (kept / belief.variance).sqrt() } else { 1.0 }
        };
        Ok(self.blend(runtime, others, of)?.beliefs[self.lender(function)].iter().map(part).collect())
    }

    /// The independent parts of the doubt that trees add to one latent function. Each has a signed standard deviation
    /// for each row.
    pub(super) fn doubts_of_trees(
        &self,
        runtime: &Runtime,
        function: usize,
        (inputs, others): (&Inputs, &Others),
    ) -> Result<Vec<Vec<f64>>> {
        if let (Some(Unordered { grown, .. }), Some(class)) = (&self.stack.unordered, function.checked_sub(1))
        {
            let (_, departures) = grown.jackknife(runtime, &inputs.table, &self.stack.fills)?;
            return Ok(departures.iter().map(|of_fold| of_fold.column(class)).collect());
        }
        let Some(trees) = self.stack.trees.as_ref().filter(|trees| trees.shares.doubt > 0.0) else {
            return Ok(Vec::new());
        };
        let population = Inputs { groupings: Vec::new(), ..inputs.clone() };
        let means =
            |member: &IndexedMember| member.forecast(&population, member.few_neighbors(), Needed::Means);
        let functions =
            self.functions(runtime, trees, (&population, others), &self.blend(runtime, others, means)?)?;
        Ok(vec![
            (0..inputs.len()).map(|row| trees.shares.added_deviation(&functions, row, function)).collect(),
        ])
    }
}
