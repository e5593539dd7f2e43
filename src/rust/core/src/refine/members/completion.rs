//! The most exact way to predict from a fit that the budget allows, and the errors that it leaves.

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

impl Trial {
    /// The bytes of an index of all the records.
    pub fn index_bytes(&self, pool: &Pool) -> usize {
        size_of::<f64>() * pool.records.observations.len() * self.posterior.anchored.space.dim()
    }

    /// The blocks if they are accurate; else an exact solution if there can be one; else neighbours, if it
    /// `may_index` and they beat the blocks.
    pub fn complete(&mut self, context: FitContext, sample: &Sample, may_index: bool) -> Result<()> {
        let FitContext { problem: Problem { runtime, settings, .. }, pool, .. } = context;
        let has_neighbors = !Field::rule_out_neighbors(&sample.fields);
        let wanted = settings.m.filter(|&m| has_neighbors && m + 1 < pool.len());
        if pool.records.observations.len() == pool.len() && wanted.is_none() {
            if self.posterior.is_accurate(runtime)? {
                return Ok(());
            }
            self.exact = self.posterior.solve(runtime, settings.budget.matrix_bytes)?;
            if !self.exact.solutions.is_empty() {
                let beliefs = self.posterior.left_out(runtime, context.groups(), &self.exact.solutions)?;
                self.settle(pool, &pool.rows(), beliefs);
                return Ok(());
            }
        }
        // A row's neighbours do not know the effects of its groups, so they are compared on whole groups left out.
        let groups =
            if pool.sample.groupings.is_empty() { context.groups() } else { pool.sample.groups.as_deref() };
        let can_compare =
            pool.sample.groupings.iter().all(|own| groups.is_some_and(|all| own.is_within(all)));
        if can_compare && has_neighbors {
            let by_blocks = self.posterior.left_out(runtime, groups, &[])?;
            if wanted.is_some() || (may_index && may_gain_by_neighbors(&self.posterior, &by_blocks)) {
                self.try_neighbors(context, sample, (groups.is_some(), &by_blocks), wanted)?;
            }
        } else if let Some(m) = wanted {
            (self.neighbors, self.all_data) = (m, Some(self.data_of_all(context, sample)?));
        }
        Ok(())
    }

    /// The beliefs `by_blocks` are those about left-out rows or, if it `leaves_groups`, left-out groups.
    fn try_neighbors(
        &mut self,
        context: FitContext,
        sample: &Sample,
        (leaves_groups, by_blocks): (bool, &Beliefs),
        wanted: Option<usize>,
    ) -> Result<()> {
        let FitContext { problem, pool, layout, .. } = context;
        let (data, process) = (self.data_of_all(context, sample)?, &self.state.process);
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
        let groups =
            sample.groups.as_ref().filter(|_| leaves_groups).map(|groups| pick(groups, neighbors.records));
        let index = neighbors.index()?;
        let Some((m, mut beliefs)) = neighbors.best_count(&index, groups.as_deref(), by_blocks, wanted)?
        else {
            return Ok(());
        };
        // The neighbours' errors replace the blocks' if they leave out what the fit is judged on, rows or groups. They
        // were compared on a few rows, and are now found for more.
        if leaves_groups == context.groups().is_some() {
            let places = pool.rows();
            let more = &places[beliefs[0].len()..checked_rows(m).min(CHECKED_ROWS / 2).min(pool.len())];
            let more = neighbors.leave_out(&index, more, groups.as_deref(), m)?;
            beliefs.iter_mut().zip(more).for_each(|(own, more)| own.extend(more));
            self.settle(pool, &places, beliefs);
        }
        (self.neighbors, self.all_data) = (m, Some(data));
        Ok(())
    }

    /// The records beyond the pool get theirs from the trend.
    fn data_of_all(&self, context: FitContext, sample: &Sample) -> Result<Beliefs> {
        let FitContext { problem, pool, layout, .. } = context;
        let (runtime, process, Posterior { anchored, given, .. }) =
            (problem.runtime, &self.state.process, &self.posterior);
        let usual =
            |cavities: &Vec<Estimate>| mean(&cavities.iter().map(|own| own.variance).collect::<Vec<f64>>());
        let variances: Vec<f64> = self.state.cavities.iter().map(usual).collect();
        let beyond = pool.records.observations.len() - pool.len();
        let parts = runtime.map_chunks(beyond, pool.len() / 8 + 1, |range| {
            let part = Pool::part(&pool.records, sample, pool.len() + range.start..pool.len() + range.end);
            let features = process.features(
                &layout.table(problem, &part.rows),
                part.groupings.clone(),
                part.fields.clone(),
            );
            let rows = all_rows(part.len());
            let own = (!self.state.is_gaussian())
                .then(|| process.model_rows(runtime, &features, &rows, part.design()));
            let cavities = |(given, &variance): (_, &f64)| -> Result<Vec<Estimate>> {
                let trend = own.as_ref().map(|own| anchored.trend(runtime, given, own));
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
