//! Conditions one *member* of a stack (one fitted process) on a *pool* of training rows that has grown.
//!
//! The member keeps its kernel. Expectation propagation renews its *pseudo-data*, the normal observations that stand in
//! for the responses. The member then gets a way to compute its mean, its estimates of coefficients and random effects,
//! and the left-out forecasts by which the members are weighed. `extend.rs` calls this for each member in turn.

use rand::SeedableRng;

use crate::data::{Estimate, Field, Outcomes, Sample};
use crate::model::budget::{Blocking, CHECKED_ROWS, MATRIX_BYTES};
use crate::predict::inputs::Inputs;
use crate::refine::{
    Estimates, ExactMeans, Features, HeldOut, Member, Neighbors, Observed, Posterior, Process, Propagation,
    Stacking, State, Weight, may_gain_by_neighbors,
};
use crate::response::{Glm, Likelihood};
use crate::support::points::all_rows;
use crate::support::random::{Random, scattered};
use crate::support::runtime::{Result, Runtime};

/// Expectation propagation renews all the pseudo-data at most this many times.
const MOST_SWEEPS: usize = 20;

/// The grown pool, and the choices that are the same for all members.
pub(super) struct Growth<'a> {
    pub runtime: &'a Runtime,
    /// The likelihood under which the old stack's forecasts are scored.
    pub earlier_likelihood: &'a Likelihood,
    /// The pooled records (distinct training rows), in the form that the members read.
    pub inputs: &'a Inputs,
    /// Their responses, each with the count of the rows that it stands for.
    pub sample: &'a Sample,
    /// The same responses with only the counts of independent rows, and none from copies or sampling weights.
    pub evidence: &'a Outcomes,
    /// The sizes of the posteriors' blocks.
    pub blocking: Blocking,
    /// The number of records beyond the pool.
    pub unpooled: usize,
    /// Whether the random effects' covariances are fitted again.
    pub fits_variances: bool,
    /// Whether whole groups are left out together.
    pub predicts_new_groups: bool,
    /// Whether the members' weights are to follow their errors.
    pub reweighs: bool,
}

/// What a member does with the baseline that all members share: a baseline hazard, or the thresholds of ordered
/// classes.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum BaselineRole {
    Fits,
    Holds,
}

/// A member that has been conditioned on the grown pool, with what was found on the way.
pub(super) struct Grown {
    pub member: Member,
    pub likelihood: Likelihood,
    pub estimates: Estimates,
    /// The member's left-out forecasts of the checked records; `None` unless the members are to be reweighed.
    pub left_out: Option<HeldOut>,
}

impl Growth<'_> {
    /// Conditions the `old` member on the pool, by expectation propagation from this `state`.
    pub fn condition(&self, old: &Member, mut state: State, role: BaselineRole) -> Result<Grown> {
        let Self { runtime, inputs, sample, .. } = *self;
        // A linear mean alone is a generalised linear model. It is fitted by maximum likelihood, as in the first fit,
        // and needs no propagation.
        let is_glm = !sample.is_gaussian() && inputs.table.dim() == 0 && !sample.has_effects();
        let mut glm_covariances = None;
        if is_glm {
            let glm = Glm::fit(
                runtime,
                &sample.outcomes,
                &inputs.design,
                state.likelihood.with_dispersion_restored(),
            )?;
            glm_covariances = Some(glm.covariances(runtime, &sample.outcomes, &inputs.design)?);
            state.cavities = glm.beliefs(&inputs.design, 0.0);
            state.likelihood = glm.likelihood;
        }
        let features = old.process.features(&inputs.table, inputs.groupings.clone(), inputs.fields.clone());
        let rows = all_rows(sample.len());
        let observed = Observed { features: &features, sample, outcomes: &sample.outcomes, rows: &rows };
        let propagation = Propagation {
            sweeps: if is_glm { 0 } else { MOST_SWEEPS },
            fits_family: role == BaselineRole::Fits && state.likelihood.family.has_baseline(),
            fits_variances: self.fits_variances,
            fits_scale: false,
        };
        let posterior = Posterior::with_shares(
            runtime,
            &mut state,
            (observed, self.evidence),
            self.blocking,
            propagation,
        )?;

        let State { process, likelihood, .. } = state;
        let member = self.with_solver(old, process, &posterior)?;
        let mut estimates = Estimates::new(runtime, &member, likelihood.family, &posterior, &features)?;
        estimates.beta_covariances = glm_covariances.unwrap_or(estimates.beta_covariances);
        let left_out = self.reweighs.then(|| self.left_out(&member, &posterior, &features)).transpose()?;
        Ok(Grown { member, likelihood, estimates, left_out })
    }

    /// Returns the `old` member with its new `process` and `posterior`, and with a way to compute its mean.
    ///
    /// A member that predicted from neighbours goes on doing so. Any other uses the posterior's blocks if they are
    /// accurate and show no seams. Failing that it gets an exact solution if memory allows, or else neighbours if they
    /// beat inaccurate blocks.
    fn with_solver(&self, old: &Member, process: Process, posterior: &Posterior) -> Result<Member> {
        let mut neighbors = old.neighbors;
        let mut exact = ExactMeans::default();
        if neighbors == 0 {
            let means = posterior.checked_means(self.runtime, &self.sample.fields, MATRIX_BYTES)?;
            if !means.suffice() && self.unpooled == 0 {
                neighbors = self.best_neighbors(&process, posterior)?;
            }
            exact = means.exact;
        }
        // A member with neighbours also has pseudo-data at the records beyond the pool, and keeps them as they are.
        let unpooled = if old.neighbors > 0 { self.unpooled } else { 0 };
        let with_unpooled =
            |(new, old): (&Vec<Estimate>, &Vec<Estimate>)| [new, &old[old.len() - unpooled..]].concat();
        Ok(Member {
            data: posterior.data.iter().zip(&old.data).map(with_unpooled).collect(),
            beta: posterior.beta(&exact),
            solutions: exact.solutions,
            scaling: old.scaling.with_groups_of(&process, &self.inputs.fields),
            neighbors,
            process,
            ..*old
        })
    }

    /// Returns the best number of neighbours by left-out error, or zero if no number beats the posterior's blocks.
    fn best_neighbors(&self, process: &Process, posterior: &Posterior) -> Result<usize> {
        let Self { runtime, inputs, sample, .. } = *self;
        let groups = sample.groups.as_deref();
        let by_blocks = posterior.left_out(runtime, groups, &[])?;
        // Neighbours predict no random effects, so the comparison is fair only if each level is left out whole.
        let can_compare =
            inputs.groupings.iter().all(|grouping| groups.is_some_and(|all| grouping.is_within(all)));
        if !can_compare
            || Field::rule_out_neighbors(&inputs.fields)
            || !may_gain_by_neighbors(posterior, &by_blocks)
        {
            return Ok(0);
        }
        let features = |places: &[u32]| {
            let Inputs { table, groupings, fields, .. } = inputs.select(places);
            process.features(&table, groupings, fields)
        };
        let neighbors = Neighbors {
            runtime,
            process,
            posterior,
            records: &all_rows(inputs.len()),
            data: &posterior.data,
            design: &inputs.design,
            groupings: &inputs.groupings,
            features: &features,
        };
        Ok(neighbors.best_count(&neighbors.index()?, groups, &by_blocks, None)?.map_or(0, |(count, _)| count))
    }

    /// Returns the places of the records whose left-out errors are scored: all of them, or an even sample.
    pub fn checked(&self) -> Vec<u32> {
        scattered(self.sample.len(), CHECKED_ROWS)
    }

    /// Returns a `member`'s left-out forecasts of the checked records. The parameters were fitted to those records too,
    /// so the score is marked as optimistic by the effective number of parameters per row.
    fn left_out(&self, member: &Member, posterior: &Posterior, features: &Features) -> Result<HeldOut> {
        let groups = self.sample.groups.as_deref().filter(|_| self.predicts_new_groups);
        let checked = self.checked();
        let of_function = |(beliefs, data): (&Vec<Estimate>, &Vec<Estimate>)| {
            // Only one of the independent rows that a record stands for is left out.
            let belief = |at: usize| beliefs[at].with_other_rows(data[at], self.evidence.count(at));
            checked.iter().map(|&at| belief(at as usize)).collect()
        };
        let beliefs = posterior.left_out(self.runtime, groups, &member.solutions)?;
        let beliefs = beliefs.iter().zip(&member.data).map(of_function).collect();
        Ok(HeldOut {
            forecast: member.scaling.forecast(
                &member.process,
                self.evidence.family,
                (features, &checked),
                beliefs,
            ),
            optimism: member.process.effective_parameters() / self.evidence.total_count(),
        })
    }

    /// Sets up the comparison of some `fits`, which are forecasts of these `records`, and returns what `judge` makes of
    /// it.
    pub fn judged<T>(
        &self,
        likelihood: &Likelihood,
        records: &[u32],
        fits: Vec<HeldOut>,
        judge: impl FnOnce(&Stacking) -> T,
    ) -> T {
        judge(&Stacking {
            runtime: self.runtime,
            random: Random::seed_from_u64(0),
            sample: &self.sample.subset(records),
            evidence: &self.evidence.subset(records),
            likelihood,
            fits,
        })
    }

    /// Returns the stacking weights of the members whose left-out forecasts of the checked records are the `fits`.
    pub fn weights(&self, likelihood: &Likelihood, fits: Vec<HeldOut>) -> Result<Vec<Weight>> {
        self.judged(likelihood, &self.checked(), fits, |stacking| stacking.weights(|_| true))
    }

    /// Returns the predictive log-likelihood of each of some `fits` at these `records`, less that of the first fit.
    pub fn logliks(&self, likelihood: &Likelihood, records: &[u32], fits: Vec<HeldOut>) -> Result<Vec<f64>> {
        self.judged(likelihood, records, fits, |stacking| {
            let rows = stacking.evidence.total_count();
            let loglik = |fit: usize| {
                // The first gain judges the means alone, and the second the whole predictive distribution.
                let [_, gain_per_row] = stacking.gains_a_row(fit, 0)?;
                Ok(rows * gain_per_row)
            };
            (0..stacking.fits.len()).map(loglik).collect()
        })
    }
}
