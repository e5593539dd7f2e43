//! The most exact way to predict from a fit that the budget allows, and the errors that it leaves.

use super::neighbors::Neighbors;
use super::observation::{Observed, State};
use super::pool::Pool;
use super::posterior::Posterior;
use super::trial::{Setting, Trial};
use crate::data::{Estimate, Grouping, Sample, pick};
use crate::model::Problem;
use crate::model::budget::{BLOCK_ROWS, CHECKED_ROWS, checked_rows};
use crate::response::Beliefs;
use crate::support::points::all_rows;
use crate::support::runtime::Result;
use crate::support::stats::mean;

/// More rows, and more neighbours, are taken while they remove this share of the squared error.
const WORTHWHILE: f64 = 0.01;

/// The rows on which numbers of neighbours are compared.
const COMPARED_ROWS: usize = CHECKED_ROWS / 6;

impl Trial {
    /// The bytes of an index of all the records.
    pub fn index_bytes(&self, pool: &Pool) -> usize {
        size_of::<f64>() * pool.records.observations.len() * self.posterior.anchored.space.dim()
    }

    /// The blocks if they are accurate; else an exact solution if there can be one; else neighbours, if it
    /// `may_index` and they beat the blocks.
    pub fn complete(&mut self, setting: Setting, sample: &Sample, may_index: bool) -> Result<()> {
        let Setting { problem: Problem { runtime, settings, .. }, pool, .. } = setting;
        let wanted = settings.m.filter(|&m| m + 1 < pool.len());
        if pool.records.observations.len() == pool.len() && wanted.is_none() {
            if self.posterior.is_accurate(runtime)? {
                return Ok(());
            }
            self.exact = self.posterior.solve(runtime, settings.budget.matrix_bytes)?;
            if !self.exact.solutions.is_empty() {
                let beliefs = self.posterior.left_out(runtime, setting.groups(), &self.exact.solutions)?;
                self.settle(pool, &pool.rows(), beliefs);
                return Ok(());
            }
        }
        let by_blocks = self.posterior.left_out(runtime, setting.groups(), &[])?;
        let pairs = by_blocks.iter().flatten().zip(self.posterior.data.iter().flatten());
        let shares: Vec<f64> =
            pairs.map(|(own, datum)| own.variance / (own.variance + datum.variance)).collect();
        // No number of rows removes the noise, and neighbours remove only part of the rest.
        let may_gain = mean(&shares) > 2.0 * WORTHWHILE && self.posterior.anchored.space.dim() > 0;
        // A row's neighbours do not know the effects of its groups, so they serve only where those are all new.
        let knows_no_effects =
            pool.sample.groupings.iter().all(|own| setting.groups().is_some_and(|all| own.is_within(all)));
        if !knows_no_effects {
            if let Some(m) = wanted {
                (self.neighbors, self.all_data) = (m, Some(self.data_of_all(setting, sample)?));
            }
        } else if wanted.is_some() || (may_gain && may_index) {
            self.try_neighbors(setting, sample, &by_blocks, wanted)?;
        }
        Ok(())
    }

    fn try_neighbors(
        &mut self,
        setting: Setting,
        sample: &Sample,
        by_blocks: &Beliefs,
        wanted: Option<usize>,
    ) -> Result<()> {
        let Setting { problem, pool, layout, .. } = setting;
        let (data, process) = (self.data_of_all(setting, sample)?, &self.state.process);
        let features = |observations: &[u32]| {
            let table = layout.table(problem, &pick(&sample.rows, observations));
            process.features(&table, Grouping::subset(&sample.groupings, observations))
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
            setting.groups().and(sample.groups.as_ref()).map(|groups| pick(groups, neighbors.records));
        let index = neighbors.index()?;
        let places = pool.rows();
        let leave_out = |from: usize, to: usize, m: usize| {
            neighbors.leave_out(
                &index,
                &places[from.min(pool.len())..to.min(pool.len())],
                groups.as_deref(),
                m,
            )
        };
        let loss = |beliefs: &Beliefs| {
            let rows =
                beliefs.iter().zip(&data).zip(by_blocks).flat_map(|((beliefs, data), usual)| {
                    beliefs.iter().zip(data).zip(usual).take(COMPARED_ROWS)
                });
            rows.map(|((belief, datum), usual)| {
                (datum.value - belief.value).powi(2) / (datum.variance + usual.variance)
            })
            .sum::<f64>()
        };
        let (mut least, mut best, mut last) = (loss(by_blocks), None, f64::INFINITY);
        for m in wanted.map_or([8, 4, 2, 1].map(|part| BLOCK_ROWS / part).to_vec(), |m| vec![m]) {
            let beliefs = leave_out(0, COMPARED_ROWS, m)?;
            let own = loss(&beliefs);
            if wanted.is_some() || own < (1.0 - WORTHWHILE) * least {
                (least, best) = (own, Some((m, beliefs)));
            } else if own > (1.0 - 2.0 * WORTHWHILE) * last {
                break;
            }
            last = own;
        }
        if let Some((m, mut beliefs)) = best {
            let count = checked_rows(m).min(CHECKED_ROWS / 2);
            beliefs
                .iter_mut()
                .zip(leave_out(COMPARED_ROWS, count, m)?)
                .for_each(|(own, more)| own.extend(more));
            self.settle(pool, &places, beliefs);
            (self.neighbors, self.all_data) = (m, Some(data));
        }
        Ok(())
    }

    /// The records beyond the pool get theirs from the trend.
    fn data_of_all(&self, setting: Setting, sample: &Sample) -> Result<Beliefs> {
        let Setting { problem, pool, layout, .. } = setting;
        let (runtime, process, Posterior { anchored, given, .. }) =
            (problem.runtime, &self.state.process, &self.posterior);
        let usual =
            |cavities: &Vec<Estimate>| mean(&cavities.iter().map(|own| own.variance).collect::<Vec<f64>>());
        let variances: Vec<f64> = self.state.cavities.iter().map(usual).collect();
        let beyond = pool.records.observations.len() - pool.len();
        let parts = runtime.map_chunks(beyond, pool.len() / 8 + 1, |range| {
            let part = Pool::part(&pool.records, sample, pool.len() + range.start..pool.len() + range.end);
            let features = process.features(&layout.table(problem, &part.rows), part.groupings.clone());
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
