//! The weighted mean of a stack's *members*, which are its fitted processes.
//!
//! Each member has a weight aₖ for means and a weight bₖ for variances. If it gives a row the mean μₖ and the variance
//! vₖ, the blend has
//!
//! mean μ = Σ aₖ μₖ, and variance = Σ bₖ vₖ + Σ aₖ (μₖ − μ)².
//!
//! The last sum is the members' disagreement, which stacks of saved format 3 leave out. Trees join afterwards, in
//! `with_trees.rs`.

use faer::Mat;

use super::indexed::Stacked;
use super::member::{IndexedMember, Needed};
use crate::predict::inputs::{Inputs, Others};
use crate::refine::{Forecast, Member, Weight};
use crate::support::runtime::{Result, Runtime};

/// A member that takes part in a prediction, with its weight there.
#[derive(Clone, Copy)]
pub(super) struct WeightedMember<'a> {
    pub weight: Weight,
    pub member: IndexedMember<'a>,
}

impl Stacked {
    /// Returns the members whose weight is not zero. Where the unchosen columns are absent, a second set of weights
    /// applies, which suits the chosen columns alone.
    pub(super) fn members_in_use<'a>(
        &'a self,
        runtime: &'a Runtime,
        others: &Others,
    ) -> Vec<WeightedMember<'a>> {
        let weighted = |(at, member): (usize, &Member)| {
            let weight = if others.are_absent() { member.weight_alone } else { member.weight };
            weight.counts().then(|| WeightedMember { weight, member: self.member(runtime, at) })
        };
        self.stack.members.iter().enumerate().filter_map(weighted).collect()
    }

    /// Calls `forecast` on each member in use, in parallel, and blends the results. The variances are then scaled by
    /// the stack's *widening*, a factor that depends on the prediction and was learnt from left-out errors.
    pub(super) fn blend(
        &self,
        runtime: &Runtime,
        others: &Others,
        forecast: impl Fn(&IndexedMember) -> Result<Forecast> + Sync,
    ) -> Result<Forecast> {
        let members = self.members_in_use(runtime, others);
        let forecasts =
            runtime.map_chunks(members.len(), 1, |chunk| forecast(&members[chunk.start].member))?;
        let forecasts = forecasts.into_iter().collect::<Result<Vec<Forecast>>>()?;
        let parts = members.iter().map(|used| used.weight).zip(&forecasts);
        let mut blend = if self.stack.has_spread { Forecast::blend(parts) } else { Forecast::average(parts) };
        self.stack.widening.apply(&mut blend, self.stack.predicts_new_groups);
        Ok(blend)
    }

    /// Blends forecasts of training rows, whose unchosen columns are always at hand.
    pub(super) fn blend_at_training_rows(
        &self,
        runtime: &Runtime,
        forecast: impl Fn(&IndexedMember) -> Result<Forecast> + Sync,
    ) -> Result<Forecast> {
        // Only the variant matters to the weights, so the list of rows may be empty.
        self.blend(runtime, &Others::Training(Vec::new()), forecast)
    }

    /// Blends the members' leave-one-out forecasts of the records (distinct training rows) in these `places`, whose
    /// `inputs` are given.
    pub(super) fn left_out_processes(
        &self,
        runtime: &Runtime,
        places: &[u32],
        inputs: &Inputs,
    ) -> Result<Forecast> {
        self.blend_at_training_rows(runtime, |member| member.leave_one_out(places, inputs))
    }

    /// Returns the matrix D with the entries √aₖ (μₖ − μ) for one latent function: a row for each of the `inputs`, and
    /// a column for each member in use. DDᵀ is the covariance that the members' disagreement adds. D has no columns if
    /// there is only one member, or if the stack leaves the disagreement out.
    pub(super) fn departures_of_members(
        &self,
        runtime: &Runtime,
        function: usize,
        inputs: &Inputs,
        others: &Others,
    ) -> Result<Mat<f64>> {
        let members = self.members_in_use(runtime, others);
        if !self.stack.has_spread || members.len() == 1 {
            return Ok(Mat::zeros(inputs.len(), 0));
        }
        let means_of = |member: &IndexedMember| {
            Ok(member.forecast(inputs, member.few_neighbors(), Needed::Means)?.means().swap_remove(function))
        };
        let means = runtime.map_chunks(members.len(), 1, |chunk| means_of(&members[chunk.start].member))?;
        let means = means.into_iter().collect::<Result<Vec<Vec<f64>>>>()?;
        let blended_mean =
            |row: usize| members.iter().zip(&means).map(|(used, means)| used.weight.mean * means[row]).sum();
        let blended_means: Vec<f64> = (0..inputs.len()).map(blended_mean).collect();
        Ok(Mat::from_fn(inputs.len(), members.len(), |row, at| {
            members[at].weight.mean.sqrt() * (means[at][row] - blended_means[row])
        }))
    }
}
