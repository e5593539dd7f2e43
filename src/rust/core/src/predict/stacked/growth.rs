//! One member conditioned on a pool that has grown: its posterior, its solver, and its errors on left-out rows.

use rand::SeedableRng;

use crate::data::{Estimate, Field, Outcomes, Sample};
use crate::model::budget::{Blocking, CHECKED_ROWS, MATRIX_BYTES};
use crate::predict::inputs::Inputs;
use crate::refine::{
    Estimates, Exact, Features, HeldOut, Member, Neighbors, Observed, Posterior, Process, Propagation,
    Stacking, State, Weight, may_gain_by_neighbors,
};
use crate::response::{Glm, Likelihood};
use crate::support::points::all_rows;
use crate::support::random::{Random, scattered};
use crate::support::runtime::{Result, Runtime};

/// The most sweeps of the pseudo-data.
const SWEEPS: usize = 20;

pub(super) struct Growth<'a> {
    pub runtime: &'a Runtime,
    /// The likelihood under which the stack as it stood is judged.
    pub earlier: &'a Likelihood,
    /// The pooled records, their responses, and those with only the counts that are evidence.
    pub inputs: &'a Inputs,
    pub sample: &'a Sample,
    pub evidence: &'a Outcomes,
    pub blocking: Blocking,
    /// The number of records beyond the pool.
    pub unpooled: usize,
    pub fits_variances: bool,
    pub predicts_new_groups: bool,
    /// Whether the members' weights are to follow their errors.
    pub reweighs: bool,
}

pub(super) struct Grown {
    pub member: Member,
    pub likelihood: Likelihood,
    pub estimates: Estimates,
    /// If the growth reweighs.
    pub left_out: Option<HeldOut>,
}

impl Growth<'_> {
    /// The `old` member from this `state` on. Any baseline moves only if the member `leads`.
    pub fn condition(&self, old: &Member, mut state: State, leads: bool) -> Result<Grown> {
        let Self { runtime, inputs, sample, .. } = *self;
        // The linear mean alone is a generalised linear model, which has its maximum likelihood as in the fit.
        let is_glm = !sample.is_gaussian() && inputs.table.dim() == 0 && !sample.has_effects();
        let mut glm_covariances = None;
        if is_glm {
            let glm = Glm::fit(runtime, &sample.outcomes, &inputs.design, state.likelihood.or_dispersed())?;
            glm_covariances = Some(glm.covariances(runtime, &sample.outcomes, &inputs.design)?);
            state.cavities = glm.beliefs(&inputs.design, 0.0);
            state.likelihood = glm.likelihood;
        }
        let features = old.process.features(&inputs.table, inputs.groupings.clone(), inputs.fields.clone());
        let rows = all_rows(sample.len());
        let observed = Observed { features: &features, sample, outcomes: &sample.outcomes, rows: &rows };
        let propagation = Propagation {
            sweeps: if is_glm { 0 } else { SWEEPS },
            fits_family: leads && state.likelihood.family.has_baseline(),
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
        let member = self.solved(old, process, &posterior)?;
        let mut estimates = Estimates::new(runtime, &member, likelihood.family, &posterior, &features)?;
        estimates.beta_covariances = glm_covariances.unwrap_or(estimates.beta_covariances);
        let left_out = self.reweighs.then(|| self.left_out(&member, &posterior, &features)).transpose()?;
        Ok(Grown { member, likelihood, estimates, left_out })
    }

    /// A member keeps its neighbours. Any other has the blocks if they are accurate; else an exact solution if there
    /// can be one; else neighbours, if they beat the blocks.
    fn solved(&self, old: &Member, process: Process, posterior: &Posterior) -> Result<Member> {
        let mut neighbors = old.neighbors;
        let mut exact = Exact::default();
        if neighbors == 0 && !posterior.is_accurate(self.runtime)? {
            exact = posterior.solve(self.runtime, MATRIX_BYTES)?;
            if exact.solutions.is_empty() && self.unpooled == 0 {
                neighbors = self.best_neighbors(&process, posterior)?;
            }
        }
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

    /// The number of neighbours that beats the blocks; zero if none does.
    fn best_neighbors(&self, process: &Process, posterior: &Posterior) -> Result<usize> {
        let Self { runtime, inputs, sample, .. } = *self;
        let groups = sample.groups.as_deref();
        let by_blocks = posterior.left_out(runtime, groups, &[])?;
        let can_compare = inputs.groupings.iter().all(|own| groups.is_some_and(|all| own.is_within(all)));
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
        Ok(neighbors.best_count(&neighbors.index()?, groups, &by_blocks, None)?.map_or(0, |best| best.0))
    }

    /// The records whose errors weigh the members.
    pub fn checked(&self) -> Vec<u32> {
        scattered(self.sample.len(), CHECKED_ROWS)
    }

    fn left_out(&self, member: &Member, posterior: &Posterior, features: &Features) -> Result<HeldOut> {
        let groups = self.sample.groups.as_deref().filter(|_| self.predicts_new_groups);
        let checked = self.checked();
        let of_function = |(beliefs, data): (&Vec<Estimate>, &Vec<Estimate>)| {
            let own = |at: usize| beliefs[at].with_other_rows(data[at], self.evidence.count(at));
            checked.iter().map(|&at| own(at as usize)).collect()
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
            optimism: member.process.freedom() / self.evidence.total_count(),
        })
    }

    /// What `judge` makes of some `fits` at these `records`.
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

    /// The weights of the members that have these `fits`.
    pub fn weights(&self, likelihood: &Likelihood, fits: Vec<HeldOut>) -> Result<Vec<Weight>> {
        self.judged(likelihood, &self.checked(), fits, |stacking| stacking.weights(|_| true))
    }

    /// That of each of some `fits` at these `records`, less that of the first.
    pub fn logliks(&self, likelihood: &Likelihood, records: &[u32], fits: Vec<HeldOut>) -> Result<Vec<f64>> {
        self.judged(likelihood, records, fits, |stacking| {
            let size = stacking.evidence.total_count();
            (0..stacking.fits.len()).map(|at| Ok(size * stacking.gains_a_row(at, 0)?[1])).collect()
        })
    }
}
