//! Draws models from the posterior over which columns matter and over their parameters.
//!
//! With few rows both are uncertain, and the exact likelihood is cheap enough to sample. The drawn models become
//! members of the stack, the weighted average that predicts, so every interval carries their spread. Their number falls
//! as the rows grow, until only the fitted members are left.
//!
//! `space.rs` defines the models and their prior, and `chain.rs` is a Metropolis chain over them. This file runs two
//! such chains from the plain fit, lets `herding.rs` pick a few of their states, and builds a posterior for each of
//! those.

mod chain;
mod herding;
mod space;

use rand::SeedableRng;

use super::trial::{FitContext, Trial};
use crate::data::{Estimate, Family, noise_at};
use crate::likelihood::Kernel;
use crate::model::budget::Sampling;
use crate::refine::inference::propagation::Propagation;
use crate::refine::terms::features::{Features, Reading};
use crate::refine::terms::observation::State;
use crate::refine::terms::parameters::{Name, ProcessParameters};
use crate::refine::terms::process::{Process, ProcessDesign};
use crate::response::{Beliefs, ResponseWarp};
use crate::support::random::{Random, mixed};
use crate::support::runtime::Result;
use crate::support::stats::{correlation, mean};
use chain::{Chain, Target};
use herding::representatives;
use space::{ModelSpace, NOISE, Point};

/// The most unchosen columns that the sampler may take in.
pub(crate) const SAMPLED_COLUMNS: usize = 32;

/// The number of independent chains, which run side by side.
const CHAINS: usize = 2;

/// A chain's moves are cut into this many equal strides, and its state is looked at after each.
const STRIDES: usize = 100;

/// The first strides are burn-in, in which the chain forgets its start and is not looked at.
const BURN_IN_STRIDES: usize = 15;

/// The unit of the prior variances is at most this. Rare events have pseudo-data (the normal observations that stand in
/// for them) of a huge variance, and a function on the link's scale is not believed to be as large.
const MOST_UNIT: f64 = 10.0;

/// A chain starts with at least this noise variance.
const LEAST_STARTING_NOISE: f64 = 1e-4;

/// The most sweeps of expectation propagation that renew a drawn model's pseudo-data.
const SWEEPS: usize = 4;

/// The drawn models, which share their weight equally.
#[derive(Default)]
pub(crate) struct DrawnModels {
    pub trials: Vec<Trial>,
    /// The log-likelihood that the models could have gained by luck, where the columns on offer were the best of many
    /// more.
    pub selection_bias: f64,
    /// The share of the full effort that the sampler has spent.
    pub effort: f64,
}

/// Draws the models. The table's first `own` columns are the chosen ones, and `plain` is their stationary fit.
pub(crate) fn draw(context: FitContext, plain: &Trial, own: usize, effort: Sampling) -> Result<DrawnModels> {
    let FitContext { problem, pool, .. } = context;
    let space = model_space(context, plain, own);
    if space.candidates.is_empty() {
        return Ok(DrawnModels::default());
    }
    let kept = (0..own).filter(|&column| is_kept(context, column)).count();
    let start = plain.start();
    let target = Target {
        runtime: problem.runtime,
        pool,
        space: &space,
        beta: &start.beta,
        kept,
        open: own - kept + unchosen_count(context),
    };
    let point = starting_point(context, &space, plain, own);
    let state = State {
        process: space.widest.clone(),
        likelihood: start.likelihood.clone(),
        cavities: start.cavities.clone(),
    };
    let run = |number: usize| {
        let random = Random::seed_from_u64(mixed(problem.settings.seed ^ mixed(number as u64 + 1)));
        run_chain(Chain::new(&target, point.clone(), state.clone(), random)?, effort.moves(), kept)
    };
    let chains = problem.runtime.map_chunks(CHAINS, 1, |at| run(at.start))?;
    let looks: Vec<Look> = chains.into_iter().collect::<Result<Vec<_>>>()?.into_iter().flatten().collect();

    let fitted: Vec<&[f64]> = looks.iter().map(|look| &look.fitted[..]).collect();
    let picked: Vec<&Look> =
        representatives(&fitted, effort.members()).into_iter().map(|at| &looks[at]).collect();
    // Each optional column of a model could have gained ln(open / offered) by luck, since the offered columns were the
    // best of all the open ones.
    let mean_size = mean(&looks.iter().map(|look| look.optional_columns as f64).collect::<Vec<f64>>());
    let offered = (space.candidates.len() - kept).max(1);
    Ok(DrawnModels {
        trials: trials_of(context, &picked)?,
        selection_bias: mean_size * (target.open as f64 / offered as f64).max(1.0).ln(),
        effort: effort.share,
    })
}

/// Whether a chosen `column` of the table is in every model: the caller asked to keep it, or there was no selection.
fn is_kept(FitContext { problem, layout, .. }: FitContext, column: usize) -> bool {
    let settings = problem.settings;
    !settings.reselects || layout.chosen.get(column).is_some_and(|chosen| settings.keep.contains(chosen))
}

/// The number of unchosen columns that could be in a model. The prior of a model's size counts all of them, and not
/// only the leading ones that the chains are offered.
fn unchosen_count(FitContext { problem, layout, .. }: FitContext) -> usize {
    if problem.settings.refinements.background == Some(false) {
        return 0;
    }
    let is_unchosen = |column: &usize| problem.spreads[*column] > 0.0 && !layout.chosen.contains(column);
    (0..problem.spreads.len()).filter(is_unchosen).count()
}

/// The model of the `own` chosen columns, with every parameter but a Gaussian noise at the centre of its prior.
fn starting_point(context: FitContext, space: &ModelSpace, plain: &Trial, own: usize) -> Point {
    let sample = &context.pool.sample;
    let mut point = Point {
        shared: Default::default(),
        columns: (0..space.candidates.len()).map(|at| (at < own).then(Default::default)).collect(),
    };
    if sample.is_gaussian() {
        // A chain that starts with too little noise lets a rough kernel stand in for it, and is slow to leave that
        // state. So the noise starts at the plain fit's mean squared left-out error.
        let square = |(row, belief): (usize, &Estimate)| {
            (sample.data.row(row)[0] - belief.value).powi(2) / noise_at(&sample.noise, row)
        };
        let squares: Vec<f64> = plain.left_out.beliefs[0].iter().enumerate().map(square).collect();
        // Where groups are left out whole, the errors hold the groups' effects too, and the fitted noise is a better
        // start.
        let fitted = plain.state.process.parameters.positive(Name::Noise);
        let noise = if context.groups().is_some() { fitted } else { mean(&squares) };
        point.shared[NOISE] = space.noise_coordinate(noise.max(LEAST_STARTING_NOISE));
    }
    point
}

/// A state of a chain.
struct Look {
    model: (State, Features),
    /// The model's posterior mean at each row.
    fitted: Vec<f64>,
    /// The number of its columns, not counting those that are in every model.
    optional_columns: usize,
}

/// Runs a `chain` for about this many `moves`. Every model has the same first `kept` columns.
fn run_chain(mut chain: Chain, moves: usize, kept: usize) -> Result<Vec<Look>> {
    let stride = ((moves + STRIDES / 2) / STRIDES).max(1);
    chain.advance(BURN_IN_STRIDES * stride)?;
    let mut looks = Vec::new();
    for _ in BURN_IN_STRIDES..STRIDES {
        chain.advance(stride)?;
        looks.push(Look {
            model: chain.model(),
            fitted: chain.fitted(),
            optional_columns: chain.point.size() - kept,
        });
    }
    Ok(looks)
}

/// Builds the posterior and the left-out forecast of each `picked` model. No parameter moves.
fn trials_of(context: FitContext, picked: &[&Look]) -> Result<Vec<Trial>> {
    let FitContext { problem, pool, .. } = context;
    let propagation = Propagation {
        sweeps: if pool.sample.is_gaussian() { 1 } else { SWEEPS },
        fits_family: false,
        fits_variances: false,
        fits_scale: false,
    };
    let rows = pool.rows();
    // The drawn models hold ordinal thresholds fixed, but their coefficients still share the error of the thresholds'
    // scale. That error is measured once, on the first model.
    let scale_variance = if pool.evidence.family == Family::Ordinal {
        Trial::rough(context, picked[0].model.clone(), &rows, SWEEPS)?.posterior.scale_variance
    } else {
        0.0
    };
    let fit = |look: &Look| {
        let mut trial = Trial::on_rows(context, look.model.clone(), &rows, context.blocking(), propagation)?;
        trial.posterior.scale_variance = scale_variance;
        Ok(trial)
    };
    problem.runtime.map_chunks(picked.len(), 1, |at| fit(picked[at.start]))?.into_iter().collect()
}

/// The models of the `own` chosen columns and the leading unchosen ones. Among the candidates, the columns that are in
/// every model come first, then the other chosen ones, and then the unchosen ones.
fn model_space(context: FitContext, plain: &Trial, own: usize) -> ModelSpace {
    let FitContext { problem, pool, layout, table } = context;
    let settings = problem.settings;
    let data = &plain.posterior.data;
    // The chosen columns are ranked by their correlation with the data, so that the order of the caller's columns does
    // not affect the chain.
    let values: Vec<f64> = data[0].iter().map(|datum| datum.value).collect();
    let strength = |column: usize| correlation(&table.column(column), &values).abs();
    let mut candidates: Vec<usize> = (0..table.dim().min(own + SAMPLED_COLUMNS)).collect();
    candidates[..own].sort_by(|&a, &b| {
        is_kept(context, b).cmp(&is_kept(context, a)).then(strength(b).total_cmp(&strength(a)))
    });

    let parts = settings.refinements.map(|part| part != Some(false));
    let has_lines = parts.additive && parts.background;
    let design = ProcessDesign {
        kernels: candidates.clone(),
        background: if has_lines { candidates.clone() } else { Vec::new() },
        ..ProcessDesign::default()
    };
    let reading = Reading::new(
        &design.kernels,
        &design.background,
        table,
        &layout.levels(problem),
        &pool.sample.fields,
    );
    let mut parameters = ProcessParameters::default();
    for name in [Name::GroupFactors, Name::Noise] {
        parameters[name].clone_from(&plain.state.process.parameters[name]);
    }
    let features =
        Features::new(&reading, parts.warp, table, pool.sample.groupings.clone(), pool.sample.fields.clone());
    let kernel = settings.kernel.unwrap_or(Kernel::Matern25);
    ModelSpace {
        widest: Process { reading, parameters, kernel, warp: ResponseWarp::IDENTITY },
        candidates,
        features,
        parts,
        unit: if pool.sample.is_gaussian() { 1.0 } else { variance_of(data).min(MOST_UNIT) },
        response: pool.sample.is_gaussian().then(|| ResponseWarp::new(&pool.sample.response())),
        is_exact: pool.is_exact,
    }
}

/// The variance of the `data` about each latent function's own mean, with each datum weighted by its precision.
fn variance_of(data: &Beliefs) -> f64 {
    let mut total = 0.0;
    let mut squares = 0.0;
    for own in data {
        let weight: f64 = own.iter().map(|datum| datum.variance.recip()).sum();
        let centre = own.iter().map(|datum| datum.value / datum.variance).sum::<f64>() / weight;
        total += weight;
        squares += own.iter().map(|datum| (datum.value - centre).powi(2) / datum.variance).sum::<f64>();
    }
    squares / total
}
