//! The forecasts of one *member* of a stack, which is one fitted process with its linear mean and random effects.
//!
//! The member has a posterior on the *pool*, a set of distinct training rows. Its covariance is approximated by a
//! low-rank part from some anchor rows, plus independent *blocks* of near rows. The fit has chosen one of three ways to
//! the mean:
//!
//! | way | mean | variance |
//! | --- | --- | --- |
//! | blocks | the approximate posterior's | the approximate posterior's |
//! | a saved exact *solution* α = K⁻¹y | k(x)ᵀα, plus the linear mean and the effects | the blocks', rescaled |
//! | neighbours | from the nearest records, pooled or not | the neighbours', or the blocks' for rows with groups |
//!
//! The beliefs are then held near the data (`guard.rs`), and a warped Gaussian response is taken back to its own scale.

use faer::Mat;

use super::indexed::{MemberCache, Stacked};
use crate::data::{Estimate, Field, Grouping};
use crate::geometry::Index;
use crate::likelihood::{Coordinates, Covariance};
use crate::model::budget::BLOCK_ROWS;
use crate::predict::guard::Bounds;
use crate::predict::inputs::Inputs;
use crate::predict::questions::Variances;
use crate::refine::{Features, Forecast, Member, Name, Neighbors, Posterior};
use crate::response::Beliefs;
use crate::solvers::ModelRows;
use crate::support::points::{Points, all_rows};
use crate::support::random::scattered;
use crate::support::runtime::{Result, Runtime};
use crate::support::stats::{dot, range};

/// Where variances are computed only at a sample of the rows, the sample may take about this many multiplications, but
/// it has at least the second number of rows.
const SAMPLED_WORK: usize = 2_000_000_000;
const FEWEST_SAMPLED_ROWS: usize = 200;

/// A prediction that will only be averaged over many rows takes at most this many neighbours.
const FEW_NEIGHBORS: usize = BLOCK_ROWS / 8;

/// What a forecast must compute. Less is quicker only where the mean has exact weights, since the blocks and the
/// neighbours give means and variances together.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Needed {
    /// Only the means are needed, and the variances may be zero.
    Means,
    /// A row may take its variance from a row near it in the list.
    SomeVariances,
    /// Every row needs its own variance.
    Variances,
}

/// A view of one member, with the stack's training rows and the member's own cache.
#[derive(Clone, Copy)]
pub(super) struct IndexedMember<'a> {
    pub runtime: &'a Runtime,
    pub stacked: &'a Stacked,
    pub member: &'a Member,
    pub cache: &'a MemberCache,
}

impl Stacked {
    /// Returns a view of the member with the number `at`.
    pub(super) fn member<'a>(&'a self, runtime: &'a Runtime, at: usize) -> IndexedMember<'a> {
        IndexedMember { runtime, stacked: self, member: &self.stack.members[at], cache: &self.caches[at] }
    }
}

impl IndexedMember<'_> {
    /// Reads some `rows` as the member's process does.
    pub fn features(&self, rows: &Inputs) -> Features {
        self.member.process.features(&rows.table, rows.groupings.clone(), rows.fields.clone())
    }

    /// Describes some `rows` to the solvers: their coordinates in the kernels, their design and their groupings.
    pub fn model_rows(&self, rows: &Inputs) -> ModelRows {
        self.member.process.model_rows(
            self.runtime,
            &self.features(rows),
            &all_rows(rows.len()),
            rows.design.clone(),
        )
    }

    /// Returns the posterior on the pool, which is built on first use.
    pub fn posterior(&self) -> Result<&Posterior> {
        self.runtime.once(&self.cache.posterior, || self.stacked.posterior(self.runtime, self.member))
    }

    /// Returns what this member must compute for a forecast that wants these `variances`.
    pub fn needed_for(&self, variances: Variances) -> Needed {
        // Under a link or a warp, the mean response depends on the variance too.
        let mean_ignores_variance =
            self.stacked.stack.is_gaussian() && self.member.process.warp.is_straight();
        match variances {
            Variances::Sampled if mean_ignores_variance => Needed::Means,
            Variances::Sampled => Needed::SomeVariances,
            // A member without a solution computes its variances all the same. Its mean then comes from the blocks, and
            // has the same bits whether or not the caller asked for variances.
            Variances::ForMeans if mean_ignores_variance && !self.member.solutions.is_empty() => {
                Needed::Means
            }
            Variances::ForMeans | Variances::All => Needed::Variances,
        }
    }

    /// Returns a number of neighbours that is enough for an average over many rows, or `None` if the member does not
    /// predict from neighbours.
    pub fn few_neighbors(&self) -> Option<usize> {
        (self.member.neighbors > 0).then_some(self.member.neighbors.min(FEW_NEIGHBORS))
    }

    /// Returns the plausible range of each latent function less its linear mean.
    fn bounds(&self) -> Result<&Vec<Bounds>> {
        let Stacked { stack, training, region, .. } = self.stacked;
        let of_function = |(function, residuals): (usize, Vec<Estimate>)| {
            // A field (a `gp()` term) is meant to carry a trend on, and returns to the mean by itself.
            if region.is_none() || !training.fields.is_empty() {
                return Ok(Bounds::NONE);
            }
            if stack.is_gaussian() {
                return Ok(Bounds::of_data(&residuals));
            }
            // Other families have only pseudo-data, so the bounds come from the fitted function. At a datum y with the
            // noise variance v, the posterior mean is y − vα.
            let alphas = &self.posterior()?.given[function].alpha;
            let fitted =
                residuals.iter().zip(alphas).map(|(datum, alpha)| datum.value - datum.variance * alpha);
            Ok(Bounds::new(range(fitted)))
        };
        self.runtime.once(&self.cache.bounds, || {
            self.stacked.residuals_of(self.member).into_iter().enumerate().map(of_function).collect()
        })
    }

    /// Returns the process's mean k(x)ᵀα at some `rows`, with a column for each latent function's `weights` α. The
    /// posterior is used if it exists, but is not built for this.
    fn process_means(&self, rows: &Coordinates<f64>, weights: &[&[f64]]) -> Result<Mat<f64>> {
        let Self { runtime, stacked, member, cache } = *self;
        let (covariance, pooled) = match cache.posterior.get() {
            Some(Posterior { anchored, .. }) => (&anchored.covariance, &anchored.rows.coordinates),
            None => {
                let (covariance, pooled) = runtime.once(&cache.pool_geometry, || {
                    let features =
                        self.features(&stacked.training_rows(&stacked.stack.records[..stacked.stack.pooled]));
                    let rows = all_rows(stacked.stack.pooled);
                    Ok((
                        Covariance { groups: Vec::new(), ..member.process.covariance(&features) },
                        member.process.coordinates(runtime, &features, &rows),
                    ))
                })?;
                (covariance, pooled)
            }
        };
        let weights = Mat::from_fn(pooled.len, weights.len(), |row, function| weights[function][row]);
        covariance.times(runtime, rows, pooled, weights.as_ref())
    }

    /// Calls `work` with the member's view for predictions from neighbours, and with the index of its records.
    pub fn with_neighbors(&self, work: impl FnOnce(Neighbors, &Index) -> Result<Beliefs>) -> Result<Beliefs> {
        let Self { runtime, stacked, member, cache } = *self;
        let neighbors = Neighbors {
            runtime,
            process: &member.process,
            posterior: self.posterior()?,
            records: &stacked.stack.records[..member.data[0].len()],
            data: &member.data,
            design: stacked.training_design(),
            groupings: &stacked.training.groupings,
            features: &|observations| self.features(&stacked.training_rows(observations)),
        };
        work(neighbors, runtime.once(&cache.neighbors, || neighbors.index())?)
    }

    /// Returns each latent function's weights α = K⁻¹y: those of the saved solution if there is one, else the blocks'.
    fn mean_weights(&self) -> Result<Vec<&[f64]>> {
        Ok(match &self.member.solutions[..] {
            [] => self.posterior()?.given.iter().map(|given| &given.alpha[..]).collect(),
            solutions => solutions.iter().map(|solution| &solution.weights[..]).collect(),
        })
    }

    /// Returns, for each latent function, the posterior mean of the sum of random effects at each of the `rows`.
    ///
    /// A row's effect is zᵀv, where z has its *loadings* and v is its level's vector of standard normal effects. The
    /// posterior mean of v is Σ zᵢαᵢ over the level's pooled records.
    fn effects(&self, rows: &Inputs) -> Result<Vec<Vec<f64>>> {
        let Self { runtime, stacked: Stacked { stack, training, .. }, member, cache } = *self;
        if rows.groupings.is_empty() {
            return Ok(vec![vec![0.0; rows.len()]; member.data.len()]);
        }
        let factors = &member.process.parameters[Name::GroupFactors];
        let level_means = runtime.once(&cache.effects, || {
            let pooled = Grouping::subset(&training.groupings, &stack.records[..stack.pooled]);
            let pooled_loadings = Grouping::loadings(&pooled, factors);
            let of_function =
                |weights| pooled_loadings.iter().map(|grouping| grouping.totals(weights)).collect();
            Ok(self.mean_weights()?.into_iter().map(of_function).collect())
        })?;
        let loadings = Grouping::loadings(&rows.groupings, factors);
        let effect_at = |means: &[Points], row| {
            loadings.iter().zip(means).map(|(grouping, means)| grouping.effect(means, row)).sum()
        };
        Ok(level_means
            .iter()
            .map(|means| (0..rows.len()).map(|row| effect_at(means, row)).collect())
            .collect())
    }

    /// Returns the factor that corrects the blocks' variances, as measured against the exact solution. It is one if
    /// there is no solution.
    pub fn narrowing(&self, function: usize) -> f64 {
        self.member.solutions.get(function).map_or(1.0, |solution| solution.narrowing)
    }

    /// Returns the approximate posterior's beliefs, with their variances corrected by the narrowing. A row of a level
    /// that no training row has also gets the prior variance of that level's effect.
    pub fn by_blocks(&self, inputs: &Inputs) -> Result<Beliefs> {
        let Posterior { anchored, given, .. } = self.posterior()?;
        let rows = self.model_rows(inputs);
        let mut beliefs = anchored.beliefs(self.runtime, given, &rows)?;
        let unseen = anchored.unseen_variances(&rows.groupings);
        for (function, beliefs) in beliefs.iter_mut().enumerate() {
            let narrowing = self.narrowing(function);
            beliefs.iter_mut().for_each(|belief| belief.variance *= narrowing);
            beliefs.iter_mut().zip(&unseen).for_each(|(belief, unseen)| belief.variance += unseen);
        }
        Ok(beliefs)
    }

    /// Predicts from `m` neighbours, or from as many as the fit planned. Neighbours give the mean without random
    /// effects, so rows with groups get their effects, and their whole variance, from the posterior on the pool.
    fn by_neighbors(&self, inputs: &Inputs, m: Option<usize>) -> Result<Beliefs> {
        let rows = self.model_rows(inputs);
        let planned = self.member.neighbors;
        let mut beliefs = self.with_neighbors(|neighbors, index| match m {
            None if !inputs.fields.is_empty() => neighbors.predict_across_gaps(index, &rows, planned),
            _ => neighbors.predict(index, &rows, m.unwrap_or(planned)),
        })?;
        if !inputs.groupings.is_empty() {
            let effects = self.effects(inputs)?.concat();
            let of_blocks = self.by_blocks(inputs)?.concat();
            for ((belief, effect), of_blocks) in beliefs.iter_mut().flatten().zip(effects).zip(of_blocks) {
                *belief = Estimate { value: belief.value + effect, variance: of_blocks.variance };
            }
        }
        Ok(beliefs)
    }

    /// Computes the blocks' beliefs at an even sample of the rows, and gives each row the belief of a sampled row near
    /// it in the list.
    fn sampled_by_blocks(&self, inputs: &Inputs) -> Result<Beliefs> {
        let stack = &self.stacked.stack;
        let work_of_row = stack.blocking.rows.min(stack.pooled).pow(2) * self.member.data.len();
        let sampled = scattered(inputs.len(), (SAMPLED_WORK / work_of_row).max(FEWEST_SAMPLED_ROWS));
        let at_all_rows = |of_sample: Vec<Estimate>| {
            (0..inputs.len()).map(|row| of_sample[row * of_sample.len() / inputs.len()]).collect()
        };
        Ok(self.by_blocks(&inputs.select(&sampled))?.into_iter().map(at_all_rows).collect())
    }

    /// Returns the unguarded beliefs about the latent functions, by whichever way suits the member. A given `m` asks
    /// for neighbours, unless it would take all the records or a field rules neighbours out.
    pub fn beliefs(&self, inputs: &Inputs, m: Option<usize>, needed: Needed) -> Result<Beliefs> {
        let member = self.member;
        let m = m.filter(|&m| m < member.data[0].len() && !Field::rule_out_neighbors(&inputs.fields));
        if m.is_some() || member.neighbors > 0 {
            return self.by_neighbors(inputs, m);
        }
        if member.solutions.is_empty()
            && (needed == Needed::Variances || !self.posterior()?.anchored.is_exact())
        {
            return self.by_blocks(inputs);
        }
        // Here the mean has exact weights: a saved solution's, or those of a posterior that is itself exact. The blocks
        // supply only the variances.
        let mut beliefs = match needed {
            Needed::Variances => self.by_blocks(inputs)?,
            Needed::SomeVariances => self.sampled_by_blocks(inputs)?,
            Needed::Means => vec![vec![Estimate::default(); inputs.len()]; member.data.len()],
        };
        let process = self.process_means(&self.model_rows(inputs).coordinates, &self.mean_weights()?)?;
        let effects = self.effects(inputs)?;
        for (function, beliefs) in beliefs.iter_mut().enumerate() {
            for (row, belief) in beliefs.iter_mut().enumerate() {
                let linear = dot(inputs.design.row(row), &member.beta[function]);
                belief.value = process[(row, function)] + linear + effects[function][row];
            }
        }
        Ok(beliefs)
    }

    /// Returns the member's forecast, held near the data if the stack is guarded. `m` is as in [`Self::beliefs`].
    pub fn forecast(&self, inputs: &Inputs, m: Option<usize>, needed: Needed) -> Result<Forecast> {
        let forecast_at = |rows: &Inputs| self.bounded_forecast(rows, m, needed);
        match &self.stacked.region {
            Some(region) if needed == Needed::Variances => region.predict(inputs, forecast_at),
            Some(region) => forecast_at(&region.confine(inputs)),
            None => forecast_at(inputs),
        }
    }

    /// Returns the forecast at the `rows` as they are, with the process held within its bounds. The linear mean and the
    /// random effects are not bounded.
    fn bounded_forecast(&self, rows: &Inputs, m: Option<usize>, needed: Needed) -> Result<Forecast> {
        let mut beliefs = self.beliefs(rows, m, needed)?;
        let effects = self.effects(rows)?;
        for (function, (beliefs, bounds)) in beliefs.iter_mut().zip(self.bounds()?).enumerate() {
            for (row, belief) in beliefs.iter_mut().enumerate() {
                let linear = dot(rows.design.row(row), &self.member.beta[function]);
                *belief = bounds.hold(*belief, linear + effects[function][row]);
            }
        }
        let mut forecast = self.on_response_scale(rows, beliefs);
        if needed != Needed::Means && !rows.groupings.is_empty() {
            forecast.unseen = self.variances_of_new_groups(rows)?;
        }
        Ok(forecast)
    }

    /// Returns the prior variance that each row has from levels that no training row has. It comes from their random
    /// effects, and from any field that gives each level a sample path of its own.
    pub fn variances_of_new_groups(&self, rows: &Inputs) -> Result<Vec<f64>> {
        let anchored = &self.posterior()?.anchored;
        let mut variances = anchored.unseen_variances(&rows.groupings);
        for (grouping, path_variance) in self.member.process.variances_by_level(&rows.fields) {
            for (variance, &level) in variances.iter_mut().zip(&rows.groupings[grouping].codes) {
                if anchored.is_unseen(grouping, level) {
                    *variance += path_variance;
                }
            }
        }
        Ok(variances)
    }

    /// Adds each row's noise to `beliefs` about the latent functions. For a Gaussian response it also undoes any warp,
    /// so that the beliefs are about the mean response.
    pub fn on_response_scale(&self, inputs: &Inputs, beliefs: Beliefs) -> Forecast {
        let Member { scaling, process, .. } = self.member;
        scaling.forecast(
            process,
            self.stacked.stack.likelihood.family,
            (&self.features(inputs), &all_rows(inputs.len())),
            beliefs,
        )
    }
}
