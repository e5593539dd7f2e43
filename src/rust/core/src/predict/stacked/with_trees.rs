//! Joins a stack's boosted trees to the blended forecast of its processes.
//!
//! Trees share only the function of the covariates, and not the linear mean or the random effects. If the processes
//! give a row the function f and the trees give it t, its linear predictor moves by a (c − f) + b (t − c), where c is
//! the trees' usual level and a and b are their *shares*. `refine/result/tree_members.rs` has that formula; this file
//! finds f and t. Trees have no posterior, so the processes' uncertainty stands in for theirs.
//!
//! Ordered classes may also have *unordered* trees, which ignore the order and add a latent function for each class
//! after the processes' one.

use super::indexed::Stacked;
use super::member::{IndexedMember, Needed};
use crate::data::Estimate;
use crate::predict::inputs::{Inputs, Others};
use crate::refine::{Forecast, Functions, Shares, Trees, Unordered};
use crate::support::runtime::{Result, Runtime};

impl Stacked {
    /// Returns f and t at some new rows, for which the `processes` have this forecast.
    fn functions(
        &self,
        runtime: &Runtime,
        trees: &Trees,
        inputs: &Inputs,
        others: &Others,
        processes: &Forecast,
    ) -> Result<Functions> {
        let of_trees = trees.grown.predict(runtime, &inputs.table, &self.stack.fills, &[])?;
        let of_processes = if inputs.groupings.is_empty() {
            trees.linear_mean.removed_from(processes, &inputs.design)
        } else {
            // The given forecast includes random effects, so the rows are predicted again without their groups.
            let population = Inputs { groupings: Vec::new(), ..inputs.clone() };
            let means = |member: &IndexedMember| member.forecast(&population, None, Needed::Means);
            trees.linear_mean.removed_from(&self.blend(runtime, others, means)?, &inputs.design)
        };
        Ok(Functions { of_processes, of_trees })
    }

    /// Turns the forecast that the `processes` give some new rows into the forecast with any trees.
    pub(super) fn with_trees(
        &self,
        runtime: &Runtime,
        inputs: &Inputs,
        others: &Others,
        mut processes: Forecast,
    ) -> Result<Forecast> {
        if let Some(trees) = &self.stack.trees {
            let functions = self.functions(runtime, trees, inputs, others, &processes)?;
            // Trees explain some of the noise. How much was measured with all the columns at hand, so a row that lacks
            // the unchosen ones keeps the whole noise.
            let lacks_columns = others.are_absent() && self.stack.others.dim() > 0;
            let noise = if lacks_columns { 1.0 } else { trees.shares.noise };
            Shares { noise, ..trees.shares.clone() }.join(&functions, &mut processes);
        }
        Ok(processes)
    }

    /// Joins any trees to the leave-one-out forecast that the `processes` give the records (distinct training rows) in
    /// these `places`. Each record is predicted by the trees of the fold that never saw it.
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
            self.blend_at_training_rows(runtime, |member| member.left_out_population(places, inputs))?
        };
        let functions = Functions {
            of_processes: trees.linear_mean.removed_from(&population, &inputs.design),
            of_trees: trees.grown.predict(runtime, &inputs.table, &self.stack.fills, places)?,
        };
        trees.shares.join(&functions, &mut processes);
        Ok(processes)
    }

    /// Gives a `forecast` the latent functions of any unordered trees. For new rows `places` is empty, and the
    /// jackknife over the trees' folds adds to the variances. Otherwise the rows are the records in those places, each
    /// left out.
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

    /// Returns the processes' latent function whose uncertainty a forecast's `function` has. That is the same function,
    /// except beside unordered trees: the processes then have only the first, and all the classes borrow from it.
    pub(super) fn process_function(&self, function: usize) -> usize {
        if self.stack.unordered.is_some() { 0 } else { function }
    }

    /// Returns, for each row, the share of the processes' standard deviation that one latent function keeps. Where
    /// classes are nearly separated that deviation grows without bound, and trees cap their part of it. The list is
    /// empty if no cap applies.
    pub(super) fn kept_shares_of_sd(
        &self,
        runtime: &Runtime,
        function: usize,
        inputs: &Inputs,
        others: &Others,
    ) -> Result<Vec<f64>> {
        let capping_shares =
            self.stack.trees.as_ref().map(|trees| &trees.shares).filter(|shares| shares.caps_variance);
        let is_unordered = function != self.process_function(function);
        if capping_shares.is_none() && !is_unordered {
            return Ok(Vec::new());
        }
        let inputs = self.widened(inputs, others);
        let processes = self.blend(runtime, others, |member| {
            member.forecast(&inputs, member.few_neighbors(), Needed::SomeVariances)
        })?;
        let kept_share = |belief: &Estimate| {
            let kept = capping_shares.map_or(belief.variance, |shares| shares.kept_variance(belief.variance));
            let kept = if is_unordered { Unordered::variance(kept) } else { kept };
            if kept < belief.variance { (kept / belief.variance).sqrt() } else { 1.0 }
        };
        Ok(processes.beliefs[self.process_function(function)].iter().map(kept_share).collect())
    }

    /// Returns the independent errors that trees add to one latent function. Each error is one standard normal
    /// variable, shared by all the rows, and is given as its signed factor at each row.
    ///
    /// A class of the unordered trees has an error for each fold of the jackknife. Other trees have at most one, in
    /// proportion to how far they move each row.
    pub(super) fn doubts_of_trees(
        &self,
        runtime: &Runtime,
        function: usize,
        inputs: &Inputs,
        others: &Others,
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
        let processes = self.blend(runtime, others, |member| {
            member.forecast(&population, member.few_neighbors(), Needed::Means)
        })?;
        let functions = self.functions(runtime, trees, &population, others, &processes)?;
        let doubts = (0..inputs.len()).map(|row| trees.shares.added_deviation(&functions, row, function));
        Ok(vec![doubts.collect()])
    }
}
