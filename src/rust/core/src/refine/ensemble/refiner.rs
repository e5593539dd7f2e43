//! From the chosen columns to the model that predicts.

use super::race::Race;
use super::refined::{Blend, Refined};
use super::stacking::{HeldOut, Stacking};
use super::trees::TreeTrial;
use crate::data::Sample;
use crate::model::budget::{KEPT_VALUES, MATRIX_BYTES, SAMPLED_ROWS, Sampling};
use crate::model::{Model, Problem, Refinements};
use crate::refine::learning::ascent::Steps;
use crate::refine::learning::pool::{Layout, Pool};
use crate::refine::members::columns::{FEW_COLUMNS, UnchosenColumns, others};
use crate::refine::members::designs::Kind;
use crate::refine::members::plain::{Report, fit};
use crate::refine::members::sampling::{self, DrawnModels, SAMPLED_COLUMNS};
use crate::refine::members::trial::{FitContext, Trial, WarmStart};
use crate::refine::result::forecast::Weight;
use crate::refine::terms::features::Features;
use crate::refine::terms::observation::State;
use crate::refine::terms::process::Design;
use crate::response::ResponseWarp;
use crate::select::Selection;
use crate::support::points::all_rows;
use crate::support::runtime::Result;
use crate::support::stats::mean_square;

/// The steps of a fit.
const STEPS: usize = 80;

/// The most sweeps of a richer fit's pseudo-data. Two or three settle them, unless there are several classes.
const SWEEPS: usize = 12;

/// The log-likelihood a row that is worth a posterior. More is asked where the plain model could predict from its
/// neighbours alone, which is several times as quick as any stack.
const LEAST_GAIN: f64 = 0.005;
const LEAST_GAIN_OVER_NEIGHBORS: f64 = 0.01;

/// That of normal errors is three.
const NEARLY_NORMAL_KURTOSIS: f64 = 4.0;

/// Akaike's allowance assumes a likelihood that is quadratic in the parameters. With few rows it is far from that, and the
/// climb finds more luck. On real tables the left-out errors of so many rows flatter a full model twice as much as he says.
const FEW_ROWS: f64 = 130.0;

/// Fewer rows cannot tell one model from another.
const FEWEST_ROWS: usize = 12;

/// A richer blend must lower the loss by this t statistic, and by twice that if nothing else speaks for its columns.
const ADVANTAGE: f64 = 1.0;

/// The chosen columns may hide others if their luck could be this much log-likelihood a row.
const LARGE_SELECTION_BIAS: f64 = 0.03;

/// `sample` is the problem's, with gross errors discounted. The `plain` model is final if it is Gaussian and has no
/// random effects, and is otherwise fitted and reported. The richer ones start from the `selection`. Unless
/// it `needs_stack`, a plain Gaussian model that no richer one beats is left to predict from GpGp's fields.
pub(crate) fn refine(
    problem: &Problem,
    sample: &Sample,
    plain: &Model,
    selection: Option<&Selection>,
    needs_stack: bool,
) -> Result<(Refined, Option<Report>)> {
    let pool = &Pool::new(problem, sample, !plain.terms.is_empty());
    let selection_bias = selection.map_or(0.0, |found| found.selection_bias);
    let mut layout =
        Layout { chosen: plain.terms.iter().map(|term| term.column).collect(), others: Vec::new() };
    let (first, report) = fit(
        FitContext { problem, pool, layout: &layout, table: &layout.table(problem, &pool.sample.rows) },
        plain,
        needs_stack,
    )?;

    let effort = sampling_effort(problem, pool);
    let sampled = if effort.members() > 0 { SAMPLED_COLUMNS } else { 0 };
    let others = unchosen(problem, pool, &layout, &first, selection_bias, sampled)?;
    layout.others.clone_from(&others.columns);
    let context =
        FitContext { problem, pool, layout: &layout, table: &layout.table(problem, &pool.sample.rows) };
    let mut model = layout.model(
        problem,
        selection
            .map(|found| &found.model)
            .filter(|model| model.terms.iter().any(|term| term.warp.is_some()))
            .unwrap_or(plain),
    );
    if pool.sample.is_gaussian() {
        // A process that interpolates would keep the noise from ever growing.
        let errors: Vec<f64> =
            first.state.cavities[0][..first.left_out.noise.len()].iter().map(|error| error.value).collect();
        model.nugget = model.nugget.max(0.1 * mean_square(&errors) / model.variance);
    }
    model.fields = first.state.process.field_shares(&pool.sample.fields, model.variance);
    let mut refiner = Refiner {
        context,
        start: first.start(),
        model,
        selection_bias: selection_bias + others.selection_bias,
        fitted_others: others.fitted,
        needs_stack: needs_stack || report.is_some(),
        measured_optimisms: Vec::new(),
    };
    let seems_stationary = refiner.seems_stationary(&first);
    let mut trials = refiner.fit_all(first, seems_stationary)?;
    // If no richer fit gains either, the function has no sharp rule for trees to find.
    let is_stationary = seems_stationary && trials.len() == 1;

    let drawn = if effort.members() > 0 {
        sampling::draw(context, &trials[0].1, refiner.own_columns(), effort)?
    } else {
        DrawnModels::default()
    };

    let adopt = |refiner: &Refiner| {
        refiner.adopt(&refiner.stacking(&trials), &trials, others.are_promising, |_| true)
    };
    let mut weights = adopt(&refiner)?;
    let reads_many = others.fitted > FEW_COLUMNS && pool.len() < SAMPLED_ROWS;
    if reads_many && trials.iter().zip(&weights).any(|(trial, weight)| trial.0.is_wide() && weight.counts()) {
        refiner.measured_optimisms = refiner.measure_optimisms(&trials)?;
        weights = adopt(&refiner)?;
    }
    if refiner.needs_stack(&weights) {
        complete(&mut trials, &weights, context, sample)?;
    }
    let blend = refiner.conclude(trials, &weights, others.are_promising)?;
    let own = refiner.own_columns();
    let mut refined = blend.with_drawn(context, drawn, own)?.into_refined(context, own)?;
    refined.leading = others.leading;

    if problem.settings.trees.unwrap_or(pool.len() >= FEWEST_ROWS) {
        problem.runtime.report("Growing trees", own);
        let trees = TreeTrial { context, selection_bias: refiner.selection_bias };
        if refined.stack.is_some() {
            trees.improve(&mut refined)?;
        } else if !is_stationary && trees.would_gain(&refined, &refiner.start.beta)? {
            // Only the plain model's rough errors are known so far, so the trees must prove themselves against its stack.
            let (stacked, report) = refine(problem, sample, plain, selection, true)?;
            if stacked.has_trees() {
                return Ok((stacked, report));
            }
        }
    }
    Ok((refined, report))
}

/// The heaviest fit first. The others index many records only if it has gained by that, and while the budget has room.
fn complete(
    trials: &mut [(Kind, Trial)],
    weights: &[Weight],
    context: FitContext,
    sample: &Sample,
) -> Result<()> {
    let mut in_use: Vec<_> = trials.iter_mut().zip(weights).filter(|pair| pair.1.mean > 0.0).collect();
    in_use.sort_by(|a, b| b.1.mean.total_cmp(&a.1.mean));
    let (mut bytes, mut may_index) = (0, true);
    for ((_, trial), _) in in_use {
        let own = trial.index_bytes(context.pool);
        trial.complete(context, sample, may_index && (bytes == 0 || bytes + own <= MATRIX_BYTES))?;
        bytes += own;
        may_index &= trial.neighbors > 0 || context.pool.len() == context.pool.records.observations.len();
    }
    Ok(())
}

/// No models are drawn where the caller has said which model is wanted, nor beside fields.
fn sampling_effort(Problem { settings, .. }: &Problem, pool: &Pool) -> Sampling {
    let is_given = settings.refinements.forces_any()
        || settings.refinements.forbids_all()
        || settings.fixes_variance()
        || (settings.fixes_nugget() && !settings.is_exact)
        || settings.m.is_some()
        || settings.budget.blocking.is_some();
    if is_given || pool.len() < FEWEST_ROWS || !pool.sample.fields.is_empty() {
        return Sampling::default();
    }
    Sampling::new(pool.len(), pool.sample.outcomes.functions)
}

fn unchosen(
    problem: &Problem,
    pool: &Pool,
    layout: &Layout,
    plain: &Trial,
    selection_bias: f64,
    sampled: usize,
) -> Result<UnchosenColumns> {
    let (wanted, rows) = (problem.settings.refinements.background, all_rows(plain.left_out.noise.len()));
    if wanted == Some(false) && !layout.chosen.is_empty() {
        return Ok(UnchosenColumns::default());
    }
    let may_hide = wanted == Some(true)
        || selection_bias > LARGE_SELECTION_BIAS * pool.size()
        || layout.chosen.is_empty();
    let found = others(problem, pool, &rows, &layout.chosen, &plain.sides(pool, &rows), may_hide, sampled)?;
    if wanted == Some(false) {
        return Ok(UnchosenColumns { leading: found.leading, ..UnchosenColumns::default() });
    }
    if wanted.is_none() || found.fitted > 0 {
        return Ok(found);
    }
    let columns = (0..problem.covariates.width()).filter(|column| !layout.chosen.contains(column));
    let columns: Vec<usize> = columns.take(KEPT_VALUES / pool.records.observations.len()).collect();
    Ok(UnchosenColumns { fitted: columns.len(), columns, ..found })
}

struct Refiner<'a> {
    context: FitContext<'a>,
    start: WarmStart,
    /// The search's, on the table.
    model: Model,
    selection_bias: f64,
    /// The number of unchosen columns that the wider fits read.
    fitted_others: usize,
    needs_stack: bool,
    /// For each fit, or for none.
    measured_optimisms: Vec<f64>,
}

impl Refiner<'_> {
    fn own_columns(&self) -> usize {
        self.model.terms.len()
    }

    fn needs_stack(&self, weights: &[Weight]) -> bool {
        self.needs_stack || weights[0] != Weight::of_both(1.0)
    }

    fn steps(&self) -> usize {
        STEPS.min(self.context.problem.settings.max_iter)
    }

    /// The parameters that some pooled `rows` give to a `kind` of fit, and whether they have converged.
    fn climb(&self, kind: Kind, rows: &[u32]) -> Result<((State, Features), bool)> {
        let (FitContext { problem, pool, .. }, own) = (self.context, self.own_columns());
        let design = kind.design(problem.settings, pool.sample.is_gaussian(), own, own + self.fitted_others);
        let design = Design { learns_smoothness: problem.settings.kernel.is_none(), ..design };
        let (mut state, features) = self.context.state(&design, &self.model, &self.start);
        let steps = Steps { of_round: kind.steps(self.steps()), most: problem.settings.max_iter };
        let has_converged = self.context.learner(&features, rows, &self.start).learn(&mut state, steps)?;
        Ok(((state, features), has_converged))
    }

    /// A fit of many columns can have more parameters than there are rows, and no formula then says how far they flatter
    /// its left-out errors. So it climbs again without a third of the rows, and the two are compared on that third.
    fn measure_optimisms(&self, trials: &[(Kind, Trial)]) -> Result<Vec<f64>> {
        let FitContext { problem, pool, .. } = self.context;
        let (rows, unseen) = (pool.rows(), pool.len() / 3);
        let measure = |(kind, trial): &(Kind, Trial)| {
            if !kind.is_wide() {
                return Ok(0.0);
            }
            let blind = Trial::new(self.context, self.climb(*kind, &rows[unseen..])?.0, 3)?;
            let on_third = |trial: &Trial| HeldOut { forecast: trial.left_out.head(unseen), optimism: 0.0 };
            let fits = vec![on_third(trial), on_third(&blind)];
            // Half of the gap is the parameters' error, which two thirds of the rows make half again as large.
            // So the gap is ½ + 1.5 · ½ times the optimism.
            Ok(Stacking { fits, ..self.stacking(trials) }.gains_a_row(0, 1)?[0] / 1.25)
        };
        problem.runtime.map_chunks(trials.len(), 1, |at| measure(&trials[at.start]))?.into_iter().collect()
    }

    /// Whether the `plain` model could predict by itself, and its errors look normal. Where a function has a step or a
    /// rough patch, a few of them are far larger than the rest.
    fn seems_stationary(&self, plain: &Trial) -> bool {
        let FitContext { problem, pool, .. } = self.context;
        let is_free = problem.settings.refinements.map(|wanted| wanted.is_none());
        if self.needs_stack
            || self.own_columns() == 0
            || pool.len() < SAMPLED_ROWS
            || !(is_free.additive && is_free.warp)
        {
            return false;
        }
        let errors = plain.left_out.standardized(&pool.sample, ResponseWarp::IDENTITY);
        let squares: Vec<f64> = errors.iter().map(|error| error * error).collect();
        mean_square(&squares) < NEARLY_NORMAL_KURTOSIS * mean_square(&errors).powi(2)
    }

    fn fit_all(&self, plain: Trial, seems_stationary: bool) -> Result<Vec<(Kind, Trial)>> {
        let FitContext { problem, pool, .. } = self.context;
        let (own, wanted) = (self.own_columns(), problem.settings.refinements);
        let width = own + self.fitted_others;
        let is_worth = pool.len() >= FEWEST_ROWS || wanted.forces_any();
        let has_news = |kind: &Kind| {
            let Design { kernels, background, parts, .. } =
                kind.design(problem.settings, pool.sample.is_gaussian(), own, width);
            let has_parts = *kind != Kind::Linear
                && !kernels.is_empty()
                && Refinements { background: false, ..parts }.all().contains(&true);
            background.len() > own || has_parts
        };
        let kinds: Vec<Kind> = [Kind::Chosen, Kind::Wide, Kind::Linear]
            .into_iter()
            .filter(|kind| is_worth && has_news(kind) && !(pool.is_exact && *kind == Kind::Linear))
            .collect();
        problem.runtime.report("Refining", own);
        let rows = pool.rows();
        let may_drop_out = !kinds.is_empty() && !wanted.forces_any();
        let race = if may_drop_out { Race::new(self.context, &plain)? } else { None };
        // A plain model that may predict by itself is only roughly tuned so far. A richer one must not win by better tuning.
        let is_rough = may_drop_out && seems_stationary;
        let tuned = is_rough.then(|| self.climb(Kind::Plain, &rows)).transpose()?;
        let rival = tuned
            .as_ref()
            .map_or((&plain.state, &plain.features), |((state, features), _)| (state, features));
        let fit = |kind: Kind| {
            let ((state, features), has_converged) = self.climb(kind, &rows)?;
            // A fit that is hardly likelier than the plain one drops out, for speed.
            // Blocks say too little of a function in many noisy rows, so those leave that to the race.
            let blocks_can_tell = state.is_gaussian() && !(race.is_some() && self.needs_stack);
            if blocks_can_tell && !state.process.reads_beyond(own) && may_drop_out {
                let learner = self.context.learner(&features, &rows, &self.start);
                let gain = learner.gain(&state, rival, is_rough)?;
                let least = if is_rough { LEAST_GAIN_OVER_NEIGHBORS } else { LEAST_GAIN };
                if gain < least + 0.5 * state.process.freedom() / pool.size() {
                    return Ok(None);
                }
            }
            if !race.as_ref().map_or(Ok(true), |race| race.is_promising(&state, &features))? {
                return Ok(None);
            }
            let trial = Trial::finished(self.context, (state, features), &[], SWEEPS, has_converged)?;
            Ok(Some((kind, trial.with_enough_noise(self.context)?)))
        };
        let richer = problem
            .runtime
            .map_chunks(kinds.len(), 1, |at| fit(kinds[at.start]))?
            .into_iter()
            .collect::<Result<Vec<_>>>()?;
        let is_partial = plain.left_out.noise.len() < rows.len() && richer.iter().any(Option::is_some);
        let plain = if is_partial { Trial::new(self.context, plain.into_model(), 1)? } else { plain };
        Ok(std::iter::once((Kind::Plain, plain)).chain(richer.into_iter().flatten()).collect())
    }

    /// The errors of the fitted members, with Akaike's allowance for their parameters and for the selection's luck.
    fn stacking<'a>(&'a self, trials: &'a [(Kind, Trial)]) -> Stacking<'a> {
        let FitContext { problem, pool, .. } = self.context;
        let fit = |(at, (kind, trial)): (usize, &(Kind, Trial))| {
            let process = &trial.state.process;
            let freedom = match kind {
                Kind::Plain => process.parameters.values().count() as f64,
                _ => process.freedom() * (1.0 + FEW_ROWS / pool.size()),
            };
            let selection_bias = if *kind == Kind::Linear { 0.0 } else { self.selection_bias };
            let measured = self.measured_optimisms.get(at).copied().unwrap_or(0.0);
            HeldOut {
                forecast: trial.left_out.clone(),
                optimism: measured.max(freedom / pool.size()) + 0.5 * selection_bias / pool.size(),
            }
        };
        Stacking {
            runtime: problem.runtime,
            random: problem.random(),
            sample: &pool.sample,
            evidence: &pool.evidence,
            likelihood: &trials[trials.len().min(2) - 1].1.state.likelihood,
            fits: trials.iter().enumerate().map(fit).collect(),
        }
    }

    /// The weights of the simplest blend that no richer one plainly beats.
    fn adopt(
        &self,
        stacking: &Stacking,
        trials: &[(Kind, Trial)],
        is_promising: bool,
        is_open: impl Fn(usize) -> bool,
    ) -> Result<Vec<Weight>> {
        let (wanted, last) = (self.context.problem.settings.refinements, trials.len() - 1);
        let reads_others = |at: usize| trials[at].1.state.process.reads_beyond(self.own_columns());
        let is_forced = |at: usize| match wanted.background {
            Some(true) if reads_others(last) => reads_others(at),
            _ => at > 0 || last == 0 || !wanted.forces_any(),
        };
        let mut best = (!wanted.forces_any()).then(|| stacking.weights(|at| at == 0)).transpose()?;
        // The fits enter in turns: those of the chosen columns, and those of all.
        let turn_of = |at: usize| usize::from(reads_others(at));
        let for_all = if is_promising { 0.5 * ADVANTAGE } else { 2.0 * ADVANTAGE };
        for (turn, least) in [ADVANTAGE, for_all].into_iter().enumerate() {
            let may_enter = |at: usize| is_open(at) && is_forced(at) && turn_of(at) <= turn;
            if (0..trials.len()).any(|at| may_enter(at) && turn_of(at) == turn) {
                let richer = stacking.weights(may_enter)?;
                best = Some(match best {
                    None => richer,
                    Some(best) => {
                        // It gains its weight gradually, so that a row more or less changes little.
                        let share = (stacking.advantage(&richer, &best)?.0 - least + 0.25).min(1.0);
                        let moved = |(old, new): (&Weight, &Weight)| old.towards(*new, share);
                        if share > 0.1 { best.iter().zip(&richer).map(moved).collect() } else { best }
                    }
                });
            }
        }
        Ok(best.expect("some fit may enter"))
    }

    fn conclude(&self, trials: Vec<(Kind, Trial)>, weights: &[Weight], is_promising: bool) -> Result<Blend> {
        let stacking = self.stacking(&trials);
        let reads = |at: usize| trials[at].1.state.process.reads_beyond(self.own_columns());
        let weights = self.adopt(&stacking, &trials, is_promising, |at| weights[at].counts())?;
        let reads_others = (0..trials.len()).any(|at| weights[at].counts() && reads(at));
        let alone = if reads_others { stacking.weights(|at| !reads(at))? } else { weights.clone() };
        Ok(Blend {
            held_out: stacking.blend(&weights),
            held_out_alone: stacking.blend(&alone),
            needs_stack: self.needs_stack(&weights),
            fitted: trials.len(),
            trials: trials.into_iter().map(|trial| trial.1).collect(),
            weights,
            alone,
        })
    }
}
