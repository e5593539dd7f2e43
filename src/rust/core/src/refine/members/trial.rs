//! One fit of the model, from its start to its errors on left-out rows.

use crate::data::{Estimate, noise_at, pick};
use crate::model::budget::{BLOCK_ROWS, Blocking};
use crate::model::{Model, Problem};
use crate::refine::inference::finish::Finisher;
use crate::refine::inference::posterior::{Exact, Posterior};
use crate::refine::inference::propagation::Propagation;
use crate::refine::learning::ascent::Steps;
use crate::refine::learning::learn::Learner;
use crate::refine::learning::pool::{Layout, Pool};
use crate::refine::result::estimates::Estimates;
use crate::refine::result::forecast::{Forecast, Weight};
use crate::refine::result::stack::{Member, Scaling};
use crate::refine::terms::features::Features;
use crate::refine::terms::observation::{Observed, State};
use crate::refine::terms::parameters::Name;
use crate::refine::terms::process::{Design, Process};
use crate::response::{Beliefs, Likelihood, likeliest_noise};
use crate::support::points::{Points, all_rows};
use crate::support::runtime::{Result, Runtime};
use crate::support::stats::Bulk;

const FINISHING_STEPS: usize = 60;

/// A baseline's scale has moved far if it changes by this factor.
const FAR_SCALE: f64 = 1.5;
const MOST_CLIMBS_AGAIN: usize = 3;

/// What the fits of one table share.
#[derive(Clone, Copy)]
pub(crate) struct FitContext<'a> {
    pub problem: &'a Problem<'a>,
    pub pool: &'a Pool,
    pub layout: &'a Layout,
    pub table: &'a Points,
}

/// What a fit takes over from an earlier one.
#[derive(Clone)]
pub(crate) struct WarmStart {
    pub likelihood: Likelihood,
    pub cavities: Beliefs,
    pub beta: Vec<Vec<f64>>,
}

pub(crate) struct Trial {
    pub state: State,
    pub features: Features,
    pub posterior: Posterior,
    pub exact: Exact,
    pub neighbors: usize,
    /// For all the records, if they are more than the pooled ones.
    pub all_data: Option<Beliefs>,
    scaling: Scaling,
    /// For the first pooled rows, or for all.
    pub left_out: Forecast,
    /// Whether its parameters have converged: those of the climb, and the variances and scale that the sweeps move.
    pub has_converged: bool,
}

impl FitContext<'_> {
    pub fn state(&self, design: &Design, model: &Model, start: &WarmStart) -> (State, Features) {
        let process =
            Process::new(design, (self.table, &self.layout.levels(self.problem)), model, &self.pool.sample);
        let features =
            process.features(self.table, self.pool.sample.groupings.clone(), self.pool.sample.fields.clone());
        let is_shared = process.parameters[Name::BackgroundScales].len() < process.reading.background.len();
        let features = if is_shared { features.compressed() } else { features };
        (State { process, likelihood: start.likelihood.clone(), cavities: start.cavities.clone() }, features)
    }

    pub fn learner<'a>(
        &'a self,
        features: &'a Features,
        rows: &'a [u32],
        start: &'a WarmStart,
    ) -> Learner<'a> {
        Learner {
            runtime: self.problem.runtime,
            pool: self.pool,
            features,
            rows,
            beta: &start.beta,
            held: &[],
            block_rows: BLOCK_ROWS,
            seed: self.problem.settings.seed,
        }
    }

    /// An `m` that reaches all the rows asks for the exact posterior.
    pub fn blocking(&self) -> Blocking {
        let usual = Blocking::new(self.pool.len(), self.pool.sample.outcomes.functions, 1.0);
        let usual = self.problem.settings.budget.blocking.unwrap_or(usual);
        if self.problem.settings.m.is_some_and(|m| m + 1 >= self.pool.len()) {
            Blocking { rows: self.pool.len(), ..usual }
        } else {
            usual
        }
    }

    fn rough_blocking(&self) -> Blocking {
        Blocking { anchors: 0, ..Blocking::new(self.pool.len(), self.pool.sample.outcomes.functions, 0.2) }
    }

    /// The groups that are left out whole.
    pub fn groups(&self) -> Option<&[u32]> {
        self.pool.sample.groups.as_deref().filter(|_| self.problem.settings.predicts_new_groups)
    }
}

impl Trial {
    /// On all the pooled rows. Random effects and baselines get more `sweeps`, in which they settle too.
    pub fn new(context: FitContext, model: (State, Features), sweeps: usize) -> Result<Self> {
        let FitContext { problem, pool, .. } = context;
        let fits_variances = !pool.sample.groupings.is_empty();
        let fits_scale = pool.evidence.family.has_baseline() && !problem.settings.fixes_variance();
        let is_slow = sweeps > 0 && (fits_variances || fits_scale);
        let sweeps = if is_slow { sweeps.max(problem.settings.max_iter) } else { sweeps };
        let propagation = Propagation { sweeps, fits_family: true, fits_variances, fits_scale };
        let trial = Self::on_rows(context, model, &pool.rows(), context.blocking(), propagation)?;
        Ok(Self { has_converged: !is_slow || trial.posterior.has_settled, ..trial })
    }

    /// As [`Self::new`], after the last steps of the kernels' parameters where the anchors can see all the rows.
    pub fn finished(
        context: FitContext,
        model: (State, Features),
        held: &[(Name, usize)],
        sweeps: usize,
        has_converged: bool,
    ) -> Result<Self> {
        let FitContext { problem: Problem { runtime, settings, .. }, .. } = context;
        let trial = Self::at_settled_scale(context, model, held, sweeps, has_converged)?;
        let may_move = settings.calibrates && settings.m.is_none();
        let anchors = context.blocking().anchors;
        let finisher = may_move.then(|| Finisher::new(runtime, &trial.features, &trial.posterior, anchors));
        let Some(finisher) = finisher.transpose()?.flatten() else { return Ok(trial) };
        let mut state = trial.state.clone();
        let chooses_kernel =
            settings.kernel.is_none() && held.is_empty() && state.process.parameters.has(Name::Scales);
        let steps = Steps { of_round: FINISHING_STEPS, most: settings.max_iter };
        let Some(has_converged) = finisher.finish(&mut state, held, steps, chooses_kernel)? else {
            return Ok(trial);
        };
        let features = trial.into_model().1;
        Ok(Self::new(context, (state, features), sweeps)?.after_climb(has_converged))
    }

    /// A baseline's scale moves only in the sweeps. The kernels suit the noise that they were fitted to, so they climb
    /// again whenever the scale has moved far.
    fn at_settled_scale(
        context: FitContext,
        mut model: (State, Features),
        held: &[(Name, usize)],
        sweeps: usize,
        mut has_converged: bool,
    ) -> Result<Self> {
        for _ in 0..MOST_CLIMBS_AGAIN {
            let before = model.0.likelihood.log_scale();
            let trial = Self::new(context, model, sweeps)?;
            let has_moved = (trial.state.likelihood.log_scale() - before).abs() > FAR_SCALE.ln();
            if !has_moved || !trial.state.process.parameters.has(Name::Scales) {
                return Ok(trial.after_climb(has_converged));
            }
            let (start, rows) = (trial.start(), context.pool.rows());
            model = trial.into_model();
            let steps = Steps { of_round: FINISHING_STEPS, most: context.problem.settings.max_iter };
            has_converged =
                Learner { held, ..context.learner(&model.1, &rows, &start) }.learn(&mut model.0, steps)?;
        }
        Ok(Self::new(context, model, sweeps)?.after_climb(has_converged))
    }

    /// Frees the posterior, which may take hundreds of megabytes, before another is built.
    pub fn into_model(self) -> (State, Features) {
        (self.state, self.features)
    }

    fn after_climb(self, has_converged: bool) -> Self {
        Self { has_converged: self.has_converged && has_converged, ..self }
    }

    /// One that only starts a fit, or is only compared with another.
    pub fn rough(context: FitContext, model: (State, Features), rows: &[u32], sweeps: usize) -> Result<Self> {
        let propagation = Propagation { sweeps, fits_family: true, fits_variances: false, fits_scale: false };
        Self::on_rows(context, model, rows, context.rough_blocking(), propagation)
    }

    pub fn on_rows(
        context: FitContext,
        (mut state, features): (State, Features),
        rows: &[u32],
        blocking: Blocking,
        propagation: Propagation,
    ) -> Result<Self> {
        let FitContext { problem: Problem { runtime, .. }, pool, .. } = context;
        let observed =
            Observed { features: &features, sample: &pool.sample, outcomes: &pool.sample.outcomes, rows };
        let posterior =
            Posterior::with_shares(runtime, &mut state, (observed, &pool.evidence), blocking, propagation)?;
        let beliefs =
            posterior.left_out(runtime, context.groups().map(|groups| pick(groups, rows)).as_deref(), &[])?;
        let scaling = Scaling::NONE.with_groups_of(&state.process, &features.fields);
        let (exact, left_out) = Default::default();
        let mut trial = Self {
            state,
            features,
            posterior,
            exact,
            neighbors: 0,
            all_data: None,
            scaling,
            left_out,
            has_converged: true,
        };
        trial.settle(pool, rows, beliefs);
        Ok(trial)
    }

    /// Within a block, a rough kernel can stand in for the noise. Where the errors are far larger than the noise, this
    /// gives it half of them, if they then fall.
    pub fn with_enough_noise(self, context: FitContext) -> Result<Self> {
        let (runtime, pool) = (context.problem.runtime, context.pool);
        let (errors, data) = (&self.state.cavities[0], &self.posterior.data[0]);
        let ratios: Vec<f64> =
            errors.iter().zip(data).map(|(error, datum)| error.value.powi(2) / datum.variance).collect();
        let factor = Bulk::of(&ratios).median;
        if !self.state.is_gaussian() || factor < 3.0 || context.problem.settings.fixes_nugget() {
            return Ok(self);
        }
        let mut state = self.state.clone();
        state.process.parameters.add_to(Name::Noise, factor.ln());
        let other = Self::new(context, (state, self.features.clone()), 1)?;
        let other = other.after_climb(self.has_converged);
        let loss = |trial: &Self| {
            trial.state.cavities[0]
                .iter()
                .enumerate()
                .map(|(row, error)| error.value.powi(2) / noise_at(&pool.sample.noise, row))
                .sum::<f64>()
        };
        runtime.check().map(|()| if loss(&other) < loss(&self) { other } else { self })
    }

    pub fn start(&self) -> WarmStart {
        let beta = self.posterior.beta(&self.exact);
        WarmStart { likelihood: self.state.likelihood.clone(), cavities: self.state.cavities.clone(), beta }
    }

    /// For each latent function, at the `rows` that it was made for: the response, and the standardised errors.
    pub fn sides(&self, pool: &Pool, rows: &[u32]) -> Vec<[Vec<f64>; 2]> {
        let of = |(function, data): (usize, &Vec<Estimate>)| {
            if pool.sample.has_effects() {
                // What a group or a place shares would make any column of those seem to matter. These scores are rid of it.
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
        // The scatter within cells shows the noise better than their means' errors do.
        if self.state.is_gaussian()
            && pool.sample.cells.is_empty()
            && !pool.is_exact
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
        self.left_out = self.scaling.forecast(process, likelihood.family, (&self.features, rows), beliefs);
    }

    /// The first pooled rows as they would be forecast if all their groups were new.
    pub fn as_of_new_groups(&self, runtime: &Runtime, pool: &Pool) -> Result<Forecast> {
        let beliefs = self.posterior.of_new_groups(runtime, pool.sample.groups.as_deref())?;
        let State { process, likelihood, .. } = &self.state;
        let rows = all_rows(beliefs[0].len());
        let mut forecast =
            self.scaling.forecast(process, likelihood.family, (&self.features, &rows), beliefs);
        forecast.take_groups_as_new(process, &pool.sample.fields);
        Ok(forecast)
    }

    /// Its left-out forecast without the random effects.
    pub fn left_out_population(&self, FitContext { problem, pool, .. }: FitContext) -> Result<Forecast> {
        let groups = pool.sample.groups.as_deref().filter(|_| problem.settings.predicts_new_groups);
        let effects = self.posterior.left_out_effects(problem.runtime, groups, &self.exact.solutions)?;
        Ok(self.left_out.clone().without(&effects))
    }

    pub fn into_member(
        self,
        runtime: &Runtime,
        weight: Weight,
        weight_alone: Weight,
    ) -> Result<(Member, Estimates)> {
        let Self { state, features, posterior, exact, neighbors, all_data, scaling, .. } = self;
        let member = Member {
            process: state.process,
            weight,
            weight_alone,
            data: all_data.unwrap_or_else(|| posterior.data.clone()),
            beta: posterior.beta(&exact),
            solutions: exact.solutions,
            neighbors,
            scaling,
        };
        let estimates = Estimates::new(runtime, &member, state.likelihood.family, &posterior, &features)?;
        Ok((member, estimates))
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
