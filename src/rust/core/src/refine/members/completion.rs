//! Chooses the most exact way to predict from a trial that the budget allows, and renews its left-out forecast to
//! match. Only a trial that has earned a weight in the stack gets this work.
//!
//! A trial's posterior is approximate: it cuts the *pool*, the subset of the distinct rows (*records*) that was fitted,
//! into blocks of near rows. The first of these ways that applies is taken:
//!
//! 1. the blocks, if the pool has all the records and the blocks' means are as good as exact, except on a map, where
//!    they would show seams;
//! 2. an exact solution, if the pool has all the records and their covariance matrix fits into memory;
//! 3. each row's nearest neighbours among all the records, if those predict better than the blocks;
//! 4. the blocks after all.
//!
//! A number of neighbours `m` in the settings asks for the third way.

use super::trial::{FitContext, Trial};
use crate::data::{Estimate, Field, Grouping, Sample, pick};
use crate::model::Problem;
use crate::model::budget::{CHECKED_ROWS, checked_rows};
use crate::refine::inference::neighbors::{Neighbors, may_gain_by_neighbors};
use crate::refine::inference::posterior::Posterior;
use crate::refine::learning::pool::Pool;
use crate::refine::terms::observation::{Observed, State};
use crate::response::Beliefs;
use crate::support::points::all_rows;
use crate::support::runtime::Result;
use crate::support::stats::mean;

/// The forecast that neighbours have to beat.
struct BlockBeliefs {
    /// What the blocks say of each pooled record when it is left out.
    beliefs: Beliefs,
    /// Whether a record's whole group is left out with it.
    leaves_groups: bool,
}

impl Trial {
    /// The memory that an index for finding neighbours among all the records would take.
    pub fn index_bytes(&self, pool: &Pool) -> usize {
        size_of::<f64>() * pool.records.observations.len() * self.posterior.anchored.space.dim()
    }

    /// Chooses the way to predict. `sample` has all the observations. Without `may_index`, neighbours are used only if
    /// the settings ask for them.
    pub fn complete(&mut self, context: FitContext, sample: &Sample, may_index: bool) -> Result<()> {
        let FitContext { problem: Problem { runtime, settings, .. }, pool, .. } = context;
        let allows_neighbors = !Field::rule_out_neighbors(&sample.fields);
        let given_m = settings.m.filter(|&m| allows_neighbors && m + 1 < pool.len());
        if pool.records.observations.len() == pool.len() && given_m.is_none() {
            let means =
                self.posterior.checked_means(runtime, &sample.fields, settings.budget.matrix_bytes)?;
            if means.suffice() {
                self.exact = means.exact;
                if !self.exact.solutions.is_empty() {
                    let beliefs =
                        self.posterior.left_out(runtime, context.groups(), &self.exact.solutions)?;
                    self.set_left_out(pool, &pool.rows(), beliefs);
                }
                return Ok(());
            }
        }
        // A row's neighbours do not know the effects of its groups, so they are compared on whole groups left out.
        let groups =
            if pool.sample.groupings.is_empty() { context.groups() } else { pool.sample.groups.as_deref() };
        let can_compare =
            pool.sample.groupings.iter().all(|own| groups.is_some_and(|all| own.is_within(all)));
        if can_compare && allows_neighbors {
            let beliefs = self.posterior.left_out(runtime, groups, &[])?;
            if given_m.is_some() || (may_index && may_gain_by_neighbors(&self.posterior, &beliefs)) {
                let by_blocks = BlockBeliefs { beliefs, leaves_groups: groups.is_some() };
                self.try_neighbors(context, sample, &by_blocks, given_m)?;
            }
        } else if let Some(m) = given_m {
            self.all_data = Some(self.data_of_all(context, sample)?);
            self.neighbors = m;
        }
        Ok(())
    }

    /// Switches to neighbours if their number is given, or if some number of them predicts better than the blocks.
    fn try_neighbors(
        &mut self,
        context: FitContext,
        sample: &Sample,
        by_blocks: &BlockBeliefs,
        given_m: Option<usize>,
    ) -> Result<()> {
        let FitContext { problem, pool, layout, .. } = context;
        let data = self.data_of_all(context, sample)?;
        let process = &self.state.process;
        let features = |observations: &[u32]| {
            let table = layout.table(problem, &pick(&sample.rows, observations));
            process.features(
                &table,
                Grouping::subset(&sample.groupings, observations),
                Field::subset(&sample.fields, observations),
            )
        };
        let neighbors = Neighbors {
            runtime: problem.runtime,
            process,
            posterior: &self.posterior,
            records: &pool.records.observations,
            data: &data,
            design: &sample.design(),
            groupings: &sample.groupings,
            features: &features,
        };
        let groups = sample
            .groups
            .as_ref()
            .filter(|_| by_blocks.leaves_groups)
            .map(|groups| pick(groups, neighbors.records));
        let index = neighbors.index()?;
        let Some((m, mut beliefs)) =
            neighbors.best_count(&index, groups.as_deref(), &by_blocks.beliefs, given_m)?
        else {
            return Ok(());
        };
        // The neighbours' forecast replaces the blocks' only if it leaves out what the fit is judged on, whether rows
        // or groups. The comparison used few records, so the forecast is first extended to more.
        if by_blocks.leaves_groups == context.groups().is_some() {
            let places = pool.rows();
            let more = &places[beliefs[0].len()..checked_rows(m).min(CHECKED_ROWS / 2).min(pool.len())];
            let more = neighbors.leave_out(&index, more, groups.as_deref(), m)?;
            beliefs.iter_mut().zip(more).for_each(|(own, more)| own.extend(more));
            self.set_left_out(pool, &places, beliefs);
        }
        self.neighbors = m;
        self.all_data = Some(data);
        Ok(())
    }

    /// The normal datum of every record, which neighbours need. Pooled records have theirs already.
    ///
    /// A datum depends on its record's *cavity*, which is what the other records say of it. A record beyond the pool
    /// has no cavity, so it gets the pool's mean cavity variance and the posterior's broad trend. A Gaussian cavity is
    /// held as an error, which is taken to be zero.
    fn data_of_all(&self, context: FitContext, sample: &Sample) -> Result<Beliefs> {
        let FitContext { problem, pool, layout, .. } = context;
        let runtime = problem.runtime;
        let process = &self.state.process;
        let Posterior { anchored, given, .. } = &self.posterior;
        let mean_variance =
            |cavities: &Vec<Estimate>| mean(&cavities.iter().map(|own| own.variance).collect::<Vec<f64>>());
        let variances: Vec<f64> = self.state.cavities.iter().map(mean_variance).collect();
        let beyond = pool.records.observations.len() - pool.len();
        let parts = runtime.map_chunks(beyond, pool.len() / 8 + 1, |range| {
            let part = Pool::part(&pool.records, sample, pool.len() + range.start..pool.len() + range.end);
            let features = process.features(
                &layout.table(problem, &part.rows),
                part.groupings.clone(),
                part.fields.clone(),
            );
            let rows = all_rows(part.len());
            let model_rows = (!self.state.is_gaussian())
                .then(|| process.model_rows(runtime, &features, &rows, part.design()));
            let cavities = |(given, &variance): (_, &f64)| -> Result<Vec<Estimate>> {
                let trend = model_rows.as_ref().map(|own| anchored.trend(runtime, given, own));
                let trend = trend.transpose()?.unwrap_or_else(|| vec![0.0; rows.len()]);
                Ok(trend.into_iter().map(|value| Estimate { value, variance }).collect())
            };
            let state = State {
                cavities: given.iter().zip(&variances).map(cavities).collect::<Result<_>>()?,
                process: process.clone(),
                likelihood: self.state.likelihood.clone(),
            };
            state.data(
                runtime,
                Observed { features: &features, sample: &part, outcomes: &part.outcomes, rows: &rows },
            )
        })?;
        let mut data = self.posterior.data.clone();
        data.iter_mut().for_each(|data| data.reserve_exact(beyond));
        for part in parts {
            data.iter_mut().zip(part?).for_each(|(data, more)| data.extend(more));
        }
        Ok(data)
    }
}
