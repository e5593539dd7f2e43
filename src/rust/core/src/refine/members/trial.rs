//! A *trial*: one fit of the model, which is a candidate for the stack. Given a model whose parameters have been
//! learnt, this file builds its posterior and its *left-out forecast*, in which each record is predicted from the
//! others. The trials are later weighed by those forecasts.
//!
//! A *record* is a distinct row of the data, and the *pool* is the random subset of the records that is fitted. The
//! posterior sees each record as one normal datum: a warped Gaussian response, or a *pseudo-datum* that stands in for
//! any other response. Expectation propagation renews those data in *sweeps*, from each record's *cavity*, which is
//! what the other records say of it.
//!
//! A model travels as a pair: its `State` has the parameters and the cavities, and its `Features` have the pool's
//! columns as the process reads them.

use super::noise_scaling::measure_scaling;
use crate::data::{noise_at, pick};
use crate::model::budget::{BLOCK_ROWS, Blocking};
use crate::model::{Model, Problem};
use crate::refine::inference::finish::Finisher;
use crate::refine::inference::posterior::{ExactMeans, Posterior};
use crate::refine::inference::propagation::Propagation;
use crate::refine::learning::ascent::Steps;
use crate::refine::learning::layout::Layout;
use crate::refine::learning::learn::Learner;
use crate::refine::learning::pool::Pool;
use crate::refine::result::estimates::Estimates;
use crate::refine::result::forecast::{Forecast, Weight};
use crate::refine::result::stack::{Member, Scaling};
use crate::refine::terms::features::Features;
use crate::refine::terms::observation::{Observed, State};
use crate::refine::terms::parameters::Name;
use crate::refine::terms::process::{Process, ProcessDesign};
use crate::response::{Beliefs, Likelihood};
use crate::support::points::{Points, all_rows};
use crate::support::runtime::{Result, Runtime};
use crate::support::stats::Bulk;

/// The gradient steps of one round, for parameters that are already near their optimum.
const FINISHING_STEPS: usize = 60;

/// The kernels' parameters are learnt again if the sweeps change a baseline's scale by more than this factor.
const FAR_SCALE: f64 = 1.5;

/// The kernels' parameters are learnt again for a baseline's new scale at most this many times.
const MOST_CLIMBS_AGAIN: usize = 3;

/// A rough posterior gets this share of the usual work.
const ROUGH_EFFORT: f64 = 0.2;

/// The noise seems too small if the median squared left-out error is at least this many times its variance.
const FAR_ABOVE_NOISE: f64 = 3.0;

/// What all the fits to one table share.
#[derive(Clone, Copy)]
pub(crate) struct FitContext<'a> {
    pub problem: &'a Problem<'a>,
    pub pool: &'a Pool,
    /// Which covariates stand in the table: first the chosen ones, and then any others.
    pub layout: &'a Layout,
    /// Those covariates at the pooled records.
    pub table: &'a Points,
}

/// What a fit takes over from an earlier one.
#[derive(Clone)]
pub(crate) struct WarmStart {
    pub likelihood: Likelihood,
    pub cavities: Beliefs,
    /// The coefficients of the linear mean, for each latent function.
    pub beta: Vec<Vec<f64>>,
}

/// A fitted model, with its posterior and its left-out forecast.
pub(crate) struct Trial {
    pub state: State,
    pub features: Features,
    pub posterior: Posterior,
    /// The exact posterior means, if they have been solved for.
    pub exact: ExactMeans,
    /// The number of nearest neighbours from which it predicts; zero if it uses the posterior's blocks.
    pub neighbors: usize,
    /// The data of all the records, pooled or not, if it predicts from neighbours.
    pub all_data: Option<Beliefs>,
    scaling: Scaling,
    /// The left-out forecast of all the pooled records, or of the first of them.
    pub left_out: Forecast,
    /// Whether the parameters have converged: those of the gradient ascent, and the variances and the scale that the
    /// sweeps move.
    pub has_converged: bool,
}

impl FitContext<'_> {
    /// A model with this `design`. Its parameters start from the stationary `model`, and its family and cavities from
    /// `start`.
    pub fn state(&self, design: &ProcessDesign, model: &Model, start: &WarmStart) -> (State, Features) {
        let process =
            Process::new(design, (self.table, &self.layout.levels(self.problem)), model, &self.pool.sample);
        let features =
            process.features(self.table, self.pool.sample.groupings.clone(), self.pool.sample.fields.clone());
        // Where the background's columns share one scale, only their inner products matter, and fewer columns can give
        // those.
        let shares_one_scale =
            process.parameters[Name::BackgroundScales].len() < process.reading.background.len();
        let features = if shares_one_scale { features.compressed() } else { features };
        (State { process, likelihood: start.likelihood.clone(), cavities: start.cavities.clone() }, features)
    }

    /// The gradient ascent on these `rows` of the pool, with no parameter held.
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

    /// The sizes of a posterior's blocks. A given number of neighbours `m` that reaches all the rows asks for the exact
    /// posterior, which is a single block.
    pub fn blocking(&self) -> Blocking {
        let usual = Blocking::new(self.pool.len(), self.pool.sample.outcomes.functions, 1.0);
        let usual = self.problem.settings.budget.blocking.unwrap_or(usual);
        if self.problem.settings.m.is_some_and(|m| m + 1 >= self.pool.len()) {
            Blocking { rows: self.pool.len(), ..usual }
        } else {
            usual
        }
    }

    /// Small blocks without the anchor rows that would tie them together.
    fn rough_blocking(&self) -> Blocking {
        Blocking {
            anchors: 0,
            ..Blocking::new(self.pool.len(), self.pool.sample.outcomes.functions, ROUGH_EFFORT)
        }
    }

    /// Each pooled record's group, if a left-out forecast leaves out whole groups.
    pub fn groups(&self) -> Option<&[u32]> {
        self.pool.sample.groups.as_deref().filter(|_| self.problem.settings.predicts_new_groups)
    }
}

impl Trial {
    /// Builds the posterior on the whole pool, in at most `sweeps` sweeps. The variances of random effects and the
    /// scale of a baseline move in the sweeps too, and a model with either may take up to the settings' `max_iter`.
    pub fn new(context: FitContext, model: (State, Features), sweeps: usize) -> Result<Self> {
        let FitContext { problem, pool, .. } = context;
        let fits_variances = !pool.sample.groupings.is_empty();
        let fits_scale = pool.evidence.family.has_baseline() && !problem.settings.fixes_variance();
        let moves_parameters = sweeps > 0 && (fits_variances || fits_scale);
        let sweeps = if moves_parameters { sweeps.max(problem.settings.max_iter) } else { sweeps };
        let propagation = Propagation { sweeps, fits_family: true, fits_variances, fits_scale };
        let trial = Self::on_rows(context, model, &pool.rows(), context.blocking(), propagation)?;
        Ok(Self { has_converged: !moves_parameters || trial.posterior.has_settled, ..trial })
    }

    /// As [`Self::new`], but first gives the kernels' parameters their last steps, on a likelihood that sees all the
    /// rows at once, where the [`Finisher`] can do so. The `held` parameters stay. `has_converged` is the verdict of
    /// the ascent that gave the `model`.
    pub fn finished(
        context: FitContext,
        model: (State, Features),
        held: &[(Name, usize)],
        sweeps: usize,
        has_converged: bool,
    ) -> Result<Self> {
        let FitContext { problem: Problem { runtime, settings, .. }, .. } = context;
        let trial = Self::at_settled_scale(context, model, held, sweeps, has_converged)?;
        let may_move = settings.chooses_approximation && settings.m.is_none();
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
        let (_, features) = trial.into_model();
        Ok(Self::new(context, (state, features), sweeps)?.after_climb(has_converged))
    }

    /// As [`Self::new`], but learns the kernels again whenever the sweeps have moved a baseline's scale far. That
    /// scale, of ordinal thresholds or of a hazard, moves only in the sweeps, and the kernels suit the scale at which
    /// they were learnt.
    fn at_settled_scale(
        context: FitContext,
        (mut state, mut features): (State, Features),
        held: &[(Name, usize)],
        sweeps: usize,
        mut has_converged: bool,
    ) -> Result<Self> {
        for _ in 0..MOST_CLIMBS_AGAIN {
            let before = state.likelihood.log_scale();
            let trial = Self::new(context, (state, features), sweeps)?;
            let has_moved = (trial.state.likelihood.log_scale() - before).abs() > FAR_SCALE.ln();
            if !has_moved || !trial.state.process.parameters.has(Name::Scales) {
                return Ok(trial.after_climb(has_converged));
            }
            let start = trial.start();
            let rows = context.pool.rows();
            (state, features) = trial.into_model();
            let steps = Steps { of_round: FINISHING_STEPS, most: context.problem.settings.max_iter };
            let learner = Learner { held, ..context.learner(&features, &rows, &start) };
            has_converged = learner.learn(&mut state, steps)?;
        }
        Ok(Self::new(context, (state, features), sweeps)?.after_climb(has_converged))
    }

    /// Frees the posterior, which may take hundreds of megabytes, before another is built.
    pub fn into_model(self) -> (State, Features) {
        (self.state, self.features)
    }

    /// Adds the verdict of the gradient ascent to that of the sweeps.
    fn after_climb(self, has_converged: bool) -> Self {
        Self { has_converged: self.has_converged && has_converged, ..self }
    }

    /// A cheap trial on some `rows` of the pool, which is good enough to start another fit or to be compared with one.
    pub fn rough(context: FitContext, model: (State, Features), rows: &[u32], sweeps: usize) -> Result<Self> {
        let propagation = Propagation { sweeps, fits_family: true, fits_variances: false, fits_scale: false };
        Self::on_rows(context, model, rows, context.rough_blocking(), propagation)
    }

    /// Builds the posterior and the left-out forecast on some `rows` of the pool.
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
        let mut trial = Self {
            state,
            features,
            posterior,
            exact: ExactMeans::default(),
            neighbors: 0,
            all_data: None,
            scaling,
            left_out: Forecast::default(),
            has_converged: true,
        };
        trial.set_left_out(pool, rows, beliefs);
        Ok(trial)
    }

    /// Raises a Gaussian noise that is far smaller than the left-out errors, if that lowers those errors.
    ///
    /// Parameters are learnt on blocks, within which a rough kernel can stand in for the noise. The noise's variance is
    /// multiplied by the median ratio of a squared error to it, which gives it about half of the errors' variance.
    pub fn with_enough_noise(self, context: FitContext) -> Result<Self> {
        let FitContext { problem, pool, .. } = context;
        // The cavity of a Gaussian response is held as its left-out error.
        let errors = &self.state.cavities[0];
        let data = &self.posterior.data[0];
        let ratios: Vec<f64> =
            errors.iter().zip(data).map(|(error, datum)| error.value.powi(2) / datum.variance).collect();
        let factor = Bulk::of(&ratios).median;
        if !self.state.is_gaussian() || factor < FAR_ABOVE_NOISE || problem.settings.fixes_nugget() {
            return Ok(self);
        }
        let mut state = self.state.clone();
        state.process.parameters.add_to(Name::Noise, factor.ln());
        let noisier = Self::new(context, (state, self.features.clone()), 1)?.after_climb(self.has_converged);
        let loss = |trial: &Self| {
            trial.state.cavities[0]
                .iter()
                .enumerate()
                .map(|(row, error)| error.value.powi(2) / noise_at(&pool.sample.noise, row))
                .sum::<f64>()
        };
        problem.runtime.check()?;
        Ok(if loss(&noisier) < loss(&self) { noisier } else { self })
    }

    /// What a further fit takes over from this one.
    pub fn start(&self) -> WarmStart {
        let beta = self.posterior.beta(&self.exact);
        WarmStart { likelihood: self.state.likelihood.clone(), cavities: self.state.cavities.clone(), beta }
    }

    /// Sets the left-out forecast, and measures a Gaussian noise's scaling from it. `beliefs` are about the first of
    /// the `rows`, each without its own record.
    pub fn set_left_out(&mut self, pool: &Pool, rows: &[u32], mut beliefs: Beliefs) {
        let State { process, likelihood, .. } = &self.state;
        let rows = &rows[..beliefs[0].len()];
        let observed = Observed {
            features: &self.features,
            sample: &pool.sample,
            outcomes: &pool.sample.outcomes,
            rows,
        };
        let has_shaped_noise = self.state.is_gaussian()
            && (self.state.depends_on_cavities()
                || process.parameters.has(Name::NoiseEffects)
                || process.parameters.has(Name::WarpPower));
        // Where records are the means of cells, the scatter within the cells shows the noise better than the errors do.
        if has_shaped_noise && pool.sample.cells.is_empty() && !pool.is_exact {
            let measured = measure_scaling(process, observed, &self.posterior.data[0], &beliefs[0]);
            self.scaling = Scaling { shared: self.scaling.shared, ..measured };
        }
        // Of a record that stands for several independent rows, only one row is left out.
        for (beliefs, data) in beliefs.iter_mut().zip(&self.posterior.data) {
            for ((belief, datum), &row) in beliefs.iter_mut().zip(data).zip(rows) {
                *belief = belief.with_other_rows(*datum, pool.evidence.count(row as usize));
            }
        }
        self.left_out = self.scaling.forecast(process, likelihood.family, (&self.features, rows), beliefs);
    }

    /// The forecast that the first pooled records would get if all their groups were new.
    pub fn left_out_as_new_groups(&self, runtime: &Runtime, pool: &Pool) -> Result<Forecast> {
        let beliefs = self.posterior.of_new_groups(runtime, pool.sample.groups.as_deref())?;
        let State { process, likelihood, .. } = &self.state;
        let rows = all_rows(beliefs[0].len());
        let mut forecast =
            self.scaling.forecast(process, likelihood.family, (&self.features, &rows), beliefs);
        forecast.take_groups_as_new(process, &pool.sample.fields);
        Ok(forecast)
    }

    /// The left-out forecast with the random effects subtracted.
    pub fn left_out_population(&self, context: FitContext) -> Result<Forecast> {
        let effects = self.posterior.left_out_effects(
            context.problem.runtime,
            context.groups(),
            &self.exact.solutions,
        )?;
        Ok(self.left_out.clone().without(&effects))
    }

    /// Turns the trial into a member of the stack, and reads its estimates before the posterior is freed.
    /// `weight_alone` is its weight where new data have only the chosen columns.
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
