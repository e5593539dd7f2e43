//! Models drawn from the posterior over which columns matter and over their parameters.
//!
//! Few rows settle neither, and a likelihood is then cheap. The drawn models are members of the stack, so every
//! interval carries their spread. Their number falls with the rows, until the fitted members are left alone.

mod chain;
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
use crate::refine::terms::process::{Design, Process};
use crate::response::{Beliefs, ResponseWarp};
use crate::support::random::{Random, mixed};
use crate::support::runtime::Result;
use crate::support::stats::{correlation, dot, mean};
use chain::{Chain, Target};
use space::{ModelSpace, NOISE, Point};

/// The most unchosen columns that the sampler may take in.
pub(crate) const SAMPLED_COLUMNS: usize = 32;

const CHAINS: usize = 2;

/// A chain is looked at so many times, after the first few that it needs to forget its start.
const LOOKS: usize = 100;
const FIRST_LOOKS: usize = 15;

const HERDING_PASSES: usize = 3;

/// Rare events have pseudo-data of a huge variance, and a function on the link's scale is not taken to be as large.
const MOST_UNIT: f64 = 10.0;

/// The sweeps of a drawn model's pseudo-data.
const SWEEPS: usize = 4;

#[derive(Default)]
pub(crate) struct DrawnModels {
    pub trials: Vec<Trial>,
    /// The log-likelihood that they could have gained by luck, where their columns were the best of many more.
    pub selection_bias: f64,
    /// The share of the full effort that they have had.
    pub effort: f64,
}

/// The table's first `own` columns are the chosen ones, and the `plain` fit is theirs.
pub(crate) fn draw(context: FitContext, plain: &Trial, own: usize, effort: Sampling) -> Result<DrawnModels> {
    let FitContext { problem, pool, .. } = context;
    let (space, kept) = space(context, plain, own);
    if space.candidates.is_empty() {
        return Ok(DrawnModels::default());
    }
    // The prior of the number of columns counts every column that could be in or out, and not only the leading ones.
    let is_unchosen =
        |column: &usize| problem.spreads[*column] > 0.0 && !context.layout.chosen.contains(column);
    let may_read_others = problem.settings.refinements.background != Some(false);
    let unchosen = if may_read_others { (0..problem.spreads.len()).filter(is_unchosen).count() } else { 0 };
    let start = plain.start();
    let target = Target {
        runtime: problem.runtime,
        pool,
        space: &space,
        beta: &start.beta,
        kept,
        open: own - kept + unchosen,
    };
    let mut point = Point {
        shared: Default::default(),
        columns: (0..space.candidates.len()).map(|at| (at < own).then(Default::default)).collect(),
    };
    if pool.sample.is_gaussian() {
        // A chain that starts with too little noise lets a rough kernel stand in for it, and is slow to leave that.
        let square = |(row, belief): (usize, &Estimate)| {
            (pool.sample.data.row(row)[0] - belief.value).powi(2) / noise_at(&pool.sample.noise, row)
        };
        let squares: Vec<f64> = plain.left_out.beliefs[0].iter().enumerate().map(square).collect();
        // Where groups are left out whole, the errors hold their effects too.
        let fitted = plain.state.process.parameters.positive(Name::Noise);
        let noise = if context.groups().is_some() { fitted } else { mean(&squares) };
        point.shared[NOISE] = space.noise_coordinate(noise.max(1e-4));
    }
    let state = State {
        process: space.widest.clone(),
        likelihood: start.likelihood.clone(),
        cavities: start.cavities.clone(),
    };

    let run = |number: usize| -> Result<Vec<Look>> {
        let random = Random::seed_from_u64(mixed(problem.settings.seed ^ mixed(number as u64 + 1)));
        let mut chain = Chain::new(&target, point.clone(), state.clone(), random)?;
        let stride = ((effort.moves() + LOOKS / 2) / LOOKS).max(1);
        chain.advance(FIRST_LOOKS * stride)?;
        let look = |_| {
            chain.advance(stride)?;
            Ok(Look { model: chain.model(), fitted: chain.fitted(), size: chain.point.size() - kept })
        };
        (FIRST_LOOKS..LOOKS).map(look).collect()
    };
    let looks = problem.runtime.map_chunks(CHAINS, 1, |at| run(at.start))?;
    let looks: Vec<Look> = looks.into_iter().collect::<Result<Vec<_>>>()?.into_iter().flatten().collect();
    let picked = representatives(&looks, effort.members());
    let propagation = Propagation {
        sweeps: if pool.sample.is_gaussian() { 1 } else { SWEEPS },
        fits_family: false,
        fits_variances: false,
        fits_scale: false,
    };
    let rows = pool.rows();
    // The drawn models hold the thresholds fixed, and their coefficients share the error of their scale all the same.
    let scale_variance = match pool.evidence.family == Family::Ordinal {
        true => {
            Trial::rough(context, looks[picked[0]].model.clone(), &rows, SWEEPS)?.posterior.scale_variance
        }
        false => 0.0,
    };
    let fit = |at: usize| {
        let mut trial =
            Trial::on_rows(context, looks[picked[at]].model.clone(), &rows, context.blocking(), propagation)?;
        trial.posterior.scale_variance = scale_variance;
        Ok(trial)
    };
    let size = mean(&looks.iter().map(|look| look.size as f64).collect::<Vec<f64>>());
    let offered = (space.candidates.len() - kept).max(1);
    Ok(DrawnModels {
        trials: problem
            .runtime
            .map_chunks(picked.len(), 1, |at| fit(at.start))?
            .into_iter()
            .collect::<Result<_>>()?,
        selection_bias: size * (target.open as f64 / offered as f64).max(1.0).ln(),
        effort: effort.share,
    })
}

/// A state of a chain, with its posterior mean at each row and the number of its columns that could be out.
struct Look {
    model: (State, Features),
    fitted: Vec<f64>,
    size: usize,
}

/// The places of so many `looks` whose average is near that of all. One comes from each stretch of the chains, and it
/// is the one that best makes up for the others' departure (Chen, Welling and Smola 2010). The departure is measured in
/// the fitted values and in their distance from the mean, so that the spread is kept too.
fn representatives(looks: &[Look], count: usize) -> Vec<usize> {
    let width = looks[0].fitted.len();
    let centre: Vec<f64> = (0..width)
        .map(|at| looks.iter().map(|look| look.fitted[at]).sum::<f64>() / looks.len() as f64)
        .collect();
    let mut departures: Vec<Vec<f64>> = looks
        .iter()
        .map(|look| look.fitted.iter().zip(&centre).map(|(own, centre)| own - centre).collect())
        .collect();
    let squares: Vec<f64> = departures.iter().map(|own| dot(own, own)).collect();
    let usual = mean(&squares).max(f64::MIN_POSITIVE);
    // A last coordinate has the squared distance, scaled to the units of the others.
    departures.iter_mut().zip(&squares).for_each(|(own, square)| own.push((square - usual) / usual.sqrt()));

    let stretch = |at: usize| at * looks.len() / count..(at + 1) * looks.len() / count;
    let mut picked: Vec<usize> = (0..count).map(|at| stretch(at).start).collect();
    for turn in (0..HERDING_PASSES).flat_map(|_| 0..count) {
        let mut of_others = vec![0.0; width + 1];
        for &look in picked.iter().filter(|&&look| look != picked[turn]) {
            of_others.iter_mut().zip(&departures[look]).for_each(|(sum, departure)| *sum += departure);
        }
        // This is the part of the total departure's square that depends on the look.
        let loss = |look: usize| {
            2.0 * dot(&of_others, &departures[look]) + dot(&departures[look], &departures[look])
        };
        picked[turn] =
            stretch(turn).min_by(|&a, &b| loss(a).total_cmp(&loss(b))).expect("each stretch has a look");
    }
    picked
}

/// With the number of its first candidates that stay in.
fn space(context: FitContext, plain: &Trial, own: usize) -> (ModelSpace, usize) {
    let FitContext { problem, pool, layout, table } = context;
    let settings = problem.settings;
    let is_kept = |column: usize| {
        !settings.reselects || layout.chosen.get(column).is_some_and(|chosen| settings.keep.contains(chosen))
    };
    let data = &plain.posterior.data;
    // An order that owes nothing to that of the caller's columns.
    let strength = |column: usize| {
        let values: Vec<f64> = data[0].iter().map(|datum| datum.value).collect();
        correlation(&table.column(column), &values).abs()
    };
    let mut candidates: Vec<usize> = (0..table.dim().min(own + SAMPLED_COLUMNS)).collect();
    candidates[..own].sort_by(|&a, &b| is_kept(b).cmp(&is_kept(a)).then(strength(b).total_cmp(&strength(a))));

    let parts = settings.refinements.map(|part| part != Some(false));
    let has_lines = parts.additive && parts.background;
    let design = Design {
        kernels: candidates.clone(),
        background: if has_lines { candidates.clone() } else { Vec::new() },
        ..Design::default()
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
    let space = ModelSpace {
        widest: Process { reading, parameters, kernel, warp: ResponseWarp::IDENTITY },
        candidates,
        features,
        parts,
        unit: if pool.sample.is_gaussian() { 1.0 } else { variance_of(data).min(MOST_UNIT) },
        response: pool.sample.is_gaussian().then(|| ResponseWarp::new(&pool.sample.response())),
        is_exact: pool.is_exact,
    };
    (space, (0..own).filter(|&column| is_kept(column)).count())
}

/// About each latent function's own mean, with each datum weighted by its precision.
fn variance_of(data: &Beliefs) -> f64 {
    let (mut total, mut squares) = (0.0, 0.0);
    for own in data {
        let weight: f64 = own.iter().map(|datum| datum.variance.recip()).sum();
        let centre = own.iter().map(|datum| datum.value / datum.variance).sum::<f64>() / weight;
        total += weight;
        squares += own.iter().map(|datum| (datum.value - centre).powi(2) / datum.variance).sum::<f64>();
    }
    squares / total
}
