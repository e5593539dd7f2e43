//! One fit of the model, from its start to its errors on left-out rows.

use super::features::Features;
use super::learn::Learner;
use super::observation::{Observed, State};
use super::parameters::Name;
use super::pool::{Layout, Pool};
use super::posterior::{Posterior, Solution};
use super::process::{Design, Process};
use super::stack::{Forecast, Member, Scaling, Weight};
use crate::data::{Estimate, noise_at, pick};
use crate::model::budget::Blocking;
use crate::model::{Model, Problem};
use crate::response::{Beliefs, Likelihood, likeliest_noise};
use crate::support::points::Points;
use crate::support::runtime::Result;
use crate::support::stats::Bulk;

/// What the fits of one table share.
#[derive(Clone, Copy)]
pub(super) struct Setting<'a> {
    pub problem: &'a Problem<'a>,
    pub pool: &'a Pool,
    pub layout: &'a Layout,
    pub table: &'a Points,
}

/// What a fit takes over from an earlier one.
#[derive(Clone)]
pub(super) struct Start {
    pub likelihood: Likelihood,
    pub cavities: Beliefs,
    pub beta: Vec<Vec<f64>>,
}

pub(super) struct Trial {
    pub state: State,
    pub features: Features,
    pub posterior: Posterior,
    pub solutions: Vec<Solution>,
    pub neighbors: usize,
    /// For all the records, if they are more than the pooled ones.
    pub all_data: Option<Beliefs>,
    scaling: Scaling,
    /// For the first pooled rows, or for all.
    pub left_out: Forecast,
}

impl Setting<'_> {
    pub fn state(&self, design: &Design, model: &Model, start: &Start) -> (State, Features) {
        let process =
            Process::new(design, (self.table, &self.layout.levels(self.problem)), model, &self.pool.sample);
        let features = process.features(self.table, self.pool.sample.groupings.clone());
        let is_shared = process.parameters[Name::BackgroundScales].len() < process.reading.background.len();
        let features = if is_shared { features.compressed() } else { features };
        (State { process, likelihood: start.likelihood.clone(), cavities: start.cavities.clone() }, features)
    }

    pub fn learner<'a>(&'a self, features: &'a Features, rows: &'a [u32], start: &'a Start) -> Learner<'a> {
        Learner {
            runtime: self.problem.runtime,
            pool: self.pool,
            features,
            rows,
            beta: &start.beta,
            held: &[],
            seed: self.problem.settings.seed,
        }
    }

    /// An `m` that reaches all the rows asks for the exact posterior.
    pub fn blocking(&self) -> Blocking {
        let usual = Blocking::new(self.pool.len(), self.pool.sample.outcomes.functions, 1.0);
        if self.problem.settings.m.is_some_and(|m| m + 1 >= self.pool.len()) {
            Blocking { rows: self.pool.len(), ..usual }
        } else {
            usual
        }
    }

    /// For a posterior that only starts a fit, or is only compared with another.
    pub fn rough_blocking(&self) -> Blocking {
        Blocking { anchors: 0, ..Blocking::new(self.pool.len(), self.pool.sample.outcomes.functions, 0.2) }
    }

    /// The groups that are left out whole.
    pub fn groups(&self) -> Option<&[u32]> {
        self.pool.sample.groups.as_deref().filter(|_| self.problem.settings.predicts_new_groups)
    }
}

impl Trial {
    /// On these `rows` of the pool.
    pub fn new(
        setting: Setting,
        (mut state, features): (State, Features),
        rows: &[u32],
        blocking: Blocking,
        sweeps: usize,
    ) -> Result<Self> {
        let Setting { problem: Problem { runtime, .. }, pool, .. } = setting;
        let observed =
            Observed { features: &features, sample: &pool.sample, outcomes: &pool.sample.outcomes, rows };
        let posterior = Posterior::new(runtime, &mut state, (observed, &pool.evidence), blocking, sweeps)?;
        let beliefs =
            posterior.left_out(runtime, setting.groups().map(|groups| pick(groups, rows)).as_deref(), &[])?;
        let (solutions, left_out) = Default::default();
        let scaling = Scaling {
            shared: setting.groups().map_or(0.0, |_| state.process.group_variance()),
            ..Scaling::NONE
        };
        let mut trial =
            Self { state, features, posterior, solutions, neighbors: 0, all_data: None, scaling, left_out };
        trial.settle(pool, rows, beliefs);
        Ok(trial)
    }

    /// Within a block, a rough kernel can stand in for the noise. Where the errors are far larger than the noise, this
    /// gives it half of them, if they then fall.
    pub fn with_enough_noise(self, setting: Setting) -> Result<Self> {
        let (runtime, pool, rows) = (setting.problem.runtime, setting.pool, setting.pool.rows());
        let (errors, data) = (&self.state.cavities[0], &self.posterior.data[0]);
        let ratios: Vec<f64> =
            errors.iter().zip(data).map(|(error, datum)| error.value.powi(2) / datum.variance).collect();
        let factor = Bulk::of(&ratios).median;
        if !self.state.is_gaussian() || factor < 3.0 || setting.problem.settings.fixes_nugget() {
            return Ok(self);
        }
        let mut state = self.state.clone();
        state.process.parameters.add_to(Name::Noise, factor.ln());
        let other = Self::new(setting, (state, self.features.clone()), &rows, setting.blocking(), 1)?;
        let loss = |trial: &Self| {
            trial.state.cavities[0]
                .iter()
                .enumerate()
                .map(|(row, error)| error.value.powi(2) / noise_at(&pool.sample.noise, row))
                .sum::<f64>()
        };
        runtime.check().map(|()| if loss(&other) < loss(&self) { other } else { self })
    }

    pub fn start(&self) -> Start {
        let beta = self
            .posterior
            .given
            .iter()
            .map(|given| self.posterior.partition.anchored.beta(given).to_vec())
            .collect();
        Start { likelihood: self.state.likelihood.clone(), cavities: self.state.cavities.clone(), beta }
    }

    /// For each latent function, at the `rows` that it was made for: the response, and the standardised errors.
    pub fn sides(&self, pool: &Pool, rows: &[u32]) -> Vec<[Vec<f64>; 2]> {
        let of = |(function, data): (usize, &Vec<Estimate>)| {
            if !pool.sample.groupings.is_empty() {
                // What a group shares would make any column of the groups seem to matter. These scores are rid of it.
                return [(); 2].map(|()| self.posterior.given[function].alpha.clone());
            }
            let response = |&row: &u32| match pool.sample.outcomes.y[row as usize] {
                _ if self.state.is_gaussian() => pool.sample.data.row(row as usize)[0],
                class if self.posterior.data.len() > 1 => f64::from(class as usize == function),
                y => y,
            };
            let error = |(datum, belief): (&Estimate, &Estimate)| {
                (datum.value - belief.value) / (datum.variance + belief.variance)
            };
            [
                rows.iter().map(response).collect(),
                data.iter().zip(&self.left_out.beliefs[function]).map(error).collect(),
            ]
        };
        self.posterior.data.iter().enumerate().map(of).collect()
    }

    /// From `beliefs` about the first of the `rows`, each without its own record.
    pub fn settle(&mut self, pool: &Pool, rows: &[u32], mut beliefs: Beliefs) {
        let (State { process, likelihood, .. }, rows) = (&self.state, &rows[..beliefs[0].len()]);
        let observed = Observed {
            features: &self.features,
            sample: &pool.sample,
            outcomes: &pool.sample.outcomes,
            rows,
        };
        if self.state.is_gaussian()
            && (self.state.follows()
                || process.parameters.has(Name::NoiseEffects)
                || process.parameters.has(Name::WarpPower))
        {
            self.scaling = Scaling {
                shared: self.scaling.shared,
                ..scaling(process, observed, &self.posterior.data[0], &beliefs[0])
            };
        }
        for (beliefs, data) in beliefs.iter_mut().zip(&self.posterior.data) {
            for ((belief, datum), &row) in beliefs.iter_mut().zip(data).zip(rows) {
                *belief = belief.with_other_rows(*datum, pool.evidence.count(row as usize));
            }
        }
        self.left_out = self.scaling.forecast(
            process,
            likelihood.family,
            (&self.features, rows),
            self.scaling.of_population(beliefs),
        );
    }

    pub fn into_member(self, weight: Weight, weight_alone: Weight) -> Member {
        let (beta, Self { state, posterior, solutions, neighbors, all_data, scaling, .. }) =
            (self.start().beta, self);
        Member {
            process: state.process,
            weight,
            weight_alone,
            data: all_data.unwrap_or(posterior.data),
            beta,
            solutions,
            neighbors,
            scaling,
        }
    }
}

/// The noise's variance is that of the left-out errors, and its mean makes the residuals sum to zero.
fn scaling(process: &Process, observed: Observed, data: &[Estimate], left_out: &[Estimate]) -> Scaling {
    let (Observed { features, sample, outcomes, rows }, cores) = (observed, observed.noise(process));
    let standardized = |((datum, belief), core): ((&Estimate, &Estimate), &f64)| Estimate {
        value: (datum.value - belief.value) / core.sqrt(),
        variance: 1.0 + belief.variance / core,
    };
    let spread = 1.0
        + likeliest_noise(&data.iter().zip(left_out).zip(&cores).map(standardized).collect::<Vec<_>>(), 1.0);
    let fitted = vec![left_out.iter().zip(data).map(|(belief, datum)| belief.given(*datum)).collect()];
    let found = Scaling::NONE.forecast(process, outcomes.family, (features, rows), fitted);
    let (mut residuals, mut room) = (0.0, 0.0);
    for ((&row, belief), noise) in rows.iter().zip(&found.beliefs[0]).zip(&found.noise) {
        let weight = outcomes.count(row as usize) / noise_at(&sample.noise, row as usize);
        (residuals, room) = (
            residuals + weight * (sample.data.row(row as usize)[0] - belief.value),
            room + weight * noise.sqrt(),
        );
    }
    Scaling { spread, mean: residuals / room, ..Scaling::NONE }
}
