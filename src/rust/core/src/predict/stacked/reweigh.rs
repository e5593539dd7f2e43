//! Which members a stack keeps when rows are added, and with what weights. The *members* are the fitted processes whose
//! weighted mean the stack predicts.
//!
//! A fit on few rows averages many models drawn from the posterior, and each costs more as the rows grow. So a grown
//! stack keeps only as many as a new fit of its size could have. The weights then move towards those that stacking
//! gives on all the rows. In the methods here, `self` is the stack as it was before the rows were added.

use super::growth::Growth;
use super::indexed::Stacked;
use super::member::Needed;
use crate::data::pick;
use crate::model::budget::{CHECKED_ROWS, Sampling};
use crate::refine::{HeldOut, Member, Stack, Weight};
use crate::support::points::all_rows;
use crate::support::random::scattered;
use crate::support::runtime::Result;

/// A fit has at most this many optimised members, beside those that it draws from the posterior over models.
const FITTED_MEMBERS: usize = 4;

impl Stacked {
    /// Returns whether the members' weights should follow their left-out errors in the `grown` stack.
    ///
    /// Those errors come from the posterior's blocks, which would be unfair to a member that the fit chose for how it
    /// predicts from neighbours. A member that switches to neighbours only during this growth is still weighed by its
    /// blocks, as every member is when a fit first weighs them.
    pub(super) fn should_reweigh(&self, grown: &Stack) -> bool {
        grown.members.len() > 1
            && self.gains_records(grown)
            && grown.members.iter().all(|member| member.neighbors == 0)
    }

    /// Returns the numbers of the members that stay.
    ///
    /// If there are too many, they are ranked as by Bayes's rule: by their weight times the likelihood that they gave
    /// the new rows. In a stack that reads unchosen columns, the member with most weight where those are absent always
    /// stays.
    pub(super) fn affordable_members(&self, growth: &Growth) -> Result<Vec<usize>> {
        let members = &self.stack.members;
        let rows = growth.inputs.len();
        let most = FITTED_MEMBERS + Sampling::new(rows, growth.sample.outcomes.functions).members();
        let mut order: Vec<usize> = (0..members.len()).collect();
        if members.len() <= most || rows == self.stack.pooled {
            return Ok(order);
        }
        let logliks = self.logliks_of_new_records(growth)?;
        let weight_alone = |at: &usize| members[*at].weight_alone.mean;
        let indispensable = (0..members.len())
            .max_by(|a, b| weight_alone(a).total_cmp(&weight_alone(b)))
            .filter(|_| self.stack.others.dim() > 0);
        let merit = |at: usize| {
            if Some(at) == indispensable { f64::INFINITY } else { members[at].weight.mean.ln() + logliks[at] }
        };
        order.sort_by(|&a, &b| merit(b).total_cmp(&merit(a)));
        order.truncate(most);
        Ok(order)
    }

    /// Returns each old member's predictive log-likelihood of at most `CHECKED_ROWS` of the newly pooled records, less
    /// that of the first member.
    fn logliks_of_new_records(&self, growth: &Growth) -> Result<Vec<f64>> {
        let new = all_rows(growth.inputs.len()).split_off(self.stack.pooled);
        let checked = pick(&new, &scattered(new.len(), CHECKED_ROWS));
        let inputs = growth.inputs.select(&checked);
        let fit = |at: usize| {
            let forecast = self.member(growth.runtime, at).forecast(&inputs, None, Needed::Variances)?;
            Ok(HeldOut { forecast, optimism: 0.0 })
        };
        let fits = (0..self.stack.members.len()).map(fit).collect::<Result<_>>()?;
        growth.logliks(growth.earlier_likelihood, &checked, fits)
    }

    /// Moves the `stack`'s members, given by number, towards the `weights` that all the rows give them. The old weights
    /// allowed for the luck of the old rows, so they keep the share (old rows / all rows)².
    pub(super) fn reweigh(&self, stack: &mut Stack, weights: impl Iterator<Item = (usize, Weight)>) {
        let kept = (self.stack.rows() / stack.rows()).min(1.0).powi(2);
        // The weights for rows without the unchosen columns are not measured again. They follow only where they
        // equalled the usual weights.
        let has_two_sets_of_weights = stack.members.iter().any(|member| member.weight_alone != member.weight);
        for (at, weight) in weights {
            let member = &mut stack.members[at];
            member.weight = weight.towards(member.weight, kept);
            if !has_two_sets_of_weights {
                member.weight_alone = member.weight;
            }
        }
    }
}

/// Leaves the `stack` with the `kept` members, in that order, and scales their weights to a sum of one.
pub(super) fn keep_members(stack: &mut Stack, kept: &[usize]) {
    stack.members = kept.iter().map(|&at| stack.members[at].clone()).collect();
    normalize(&mut stack.members, |member| &mut member.weight);
    normalize(&mut stack.members, |member| &mut member.weight_alone);
}

/// Scales one set of the `members`' weights to a sum of one. If no member has a weight for variances, the weights for
/// means serve for both.
fn normalize(members: &mut [Member], weight_of: fn(&mut Member) -> &mut Weight) {
    let weights: Vec<Weight> = members.iter_mut().map(|member| *weight_of(member)).collect();
    let mean_total: f64 = weights.iter().map(|weight| weight.mean).sum();
    let variance_total: f64 = weights.iter().map(|weight| weight.variance).sum();
    for (member, Weight { mean, variance }) in members.iter_mut().zip(weights) {
        let variance = if variance_total > 0.0 { variance / variance_total } else { mean / mean_total };
        *weight_of(member) = Weight { mean: mean / mean_total, variance };
    }
}
