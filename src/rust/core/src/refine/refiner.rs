//! From the chosen columns to the model that predicts.

use super::ascent::Steps;
use super::columns::{Others, others};
use super::designs::Kind;
use super::folds::Folds;
use super::plain::{Report, fit};
use super::pool::{Layout, Pool};
use super::process::Design;
use super::refined::{Blend, Refined};
use super::stack::{Forecast, Weight};
use super::stacking::{HeldOut, Stacking};
use super::trial::{Setting, Start, Trial};
use crate::data::{Estimate, Sample};
use crate::model::budget::{KEPT_VALUES, MATRIX_BYTES};
use crate::model::{Model, Problem, Refinements};
use crate::select::Selection;
use crate::support::points::all_rows;
use crate::support::runtime::Result;
use crate::support::stats::mean_square;

/// The steps of a fit.
const STEPS: usize = 80;

/// The log-likelihood a row that is worth a posterior.
const LEAST_GAIN: f64 = 0.005;

/// Fewer rows cannot tell one model from another.
const FEWEST_ROWS: usize = 12;

/// A richer blend must lower the loss by this t statistic, and by twice that if nothing else speaks for its columns.
const ADVANTAGE: f64 = 1.0;

/// Folds measure the parameters' optimism up to so many rows. They repeat the selection if its luck could be this
/// much log-likelihood a row.
const FOLDED_ROWS: usize = 1000;
const LARGE_SELECTION_BIAS: f64 = 0.03;

/// Beyond so many rows, a column that the selection could miss has an effect too small to gain weight.
const DOUBTED_ROWS: f64 = 2000.0;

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
        Setting { problem, pool, layout: &layout, table: &layout.table(problem, &pool.sample.rows) },
        plain,
        needs_stack,
    )?;

    let others = unchosen(problem, pool, &layout, &first, selection_bias)?;
    layout.others.clone_from(&others.columns);
    let setting =
        Setting { problem, pool, layout: &layout, table: &layout.table(problem, &pool.sample.rows) };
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
    let refiner = Refiner {
        setting,
        start: first.start(),
        model,
        selection_bias: selection_bias + others.selection_bias,
        doubted: if pool.size() <= DOUBTED_ROWS { others.doubted } else { 0 },
        needs_stack: needs_stack || report.is_some(),
    };
    let mut trials = refiner.fit_all(first)?;

    let corrections = refiner.cross_fit(&trials)?;
    let weights = refiner.adopt(
        &refiner.stacking(&trials, corrections.as_deref()),
        &trials,
        others.are_promising,
        |_| true,
    )?;
    if refiner.needs_stack(&weights) {
        complete(&mut trials, &weights, setting, sample)?;
    }
    Ok((refiner.conclude(trials, corrections.as_deref(), &weights, others.are_promising)?, report))
}

/// The heaviest fit first. The others index many records only if it has gained by that, and while the budget has room.
fn complete(
    trials: &mut [(Kind, Trial)],
    weights: &[Weight],
    setting: Setting,
    sample: &Sample,
) -> Result<()> {
    let mut in_use: Vec<_> = trials.iter_mut().zip(weights).filter(|pair| pair.1.mean > 0.0).collect();
    in_use.sort_by(|a, b| b.1.mean.total_cmp(&a.1.mean));
    let (mut bytes, mut may_index) = (0, true);
    for ((_, trial), _) in in_use {
        let own = trial.index_bytes(setting.pool);
        trial.complete(setting, sample, may_index && (bytes == 0 || bytes + own <= MATRIX_BYTES))?;
        bytes += own;
        may_index &= trial.neighbors > 0 || setting.pool.len() == setting.pool.records.observations.len();
    }
    Ok(())
}

fn unchosen(
    problem: &Problem,
    pool: &Pool,
    layout: &Layout,
    plain: &Trial,
    selection_bias: f64,
) -> Result<Others> {
    let (wanted, rows) = (problem.settings.refinements.background, all_rows(plain.left_out.noise.len()));
    if wanted == Some(false) {
        return Ok(Others::default());
    }
    let may_hide = wanted == Some(true)
        || selection_bias > LARGE_SELECTION_BIAS * pool.size()
        || layout.chosen.is_empty();
    let found = others(problem, pool, &rows, &layout.chosen, &plain.sides(pool, &rows), may_hide)?;
    if wanted.is_none() || !found.columns.is_empty() {
        return Ok(found);
    }
    let columns = (0..problem.covariates.width()).filter(|column| !layout.chosen.contains(column));
    Ok(Others { columns: columns.take(KEPT_VALUES / pool.records.observations.len()).collect(), ..found })
}

struct Refiner<'a> {
    setting: Setting<'a>,
    start: Start,
    /// The search's, on the table.
    model: Model,
    selection_bias: f64,
    /// The number of unchosen columns that are in doubt.
    doubted: usize,
    needs_stack: bool,
}

impl Refiner<'_> {
    fn own_columns(&self) -> usize {
        self.model.terms.len()
    }

    fn needs_stack(&self, weights: &[Weight]) -> bool {
        self.needs_stack || weights[0] != Weight::of_both(1.0)
    }

    fn reselects(&self) -> bool {
        self.setting.problem.settings.reselects
            && self.selection_bias > LARGE_SELECTION_BIAS * self.setting.pool.size()
    }

    fn steps(&self) -> usize {
        STEPS.min(self.setting.problem.settings.max_iter)
    }

    fn fit_all(&self, plain: Trial) -> Result<Vec<(Kind, Trial)>> {
        let Setting { problem, pool, table, .. } = self.setting;
        let (own, wanted) = (self.own_columns(), problem.settings.refinements);
        let is_worth = pool.len() >= FEWEST_ROWS || wanted.forces_any();
        let has_news = |kind: &Kind| {
            let Design { kernels, background, parts, .. } =
                kind.design(problem.settings, pool.sample.is_gaussian(), own, table.dim());
            let has_parts = *kind != Kind::Linear
                && !kernels.is_empty()
                && Refinements { background: false, ..parts }.all().contains(&true);
            background.len() > own || (has_parts && (*kind == Kind::Chosen || pool.sample.is_gaussian()))
        };
        let kinds: Vec<Kind> = [Kind::Chosen, Kind::Wide, Kind::Linear]
            .into_iter()
            .filter(|kind| is_worth && has_news(kind))
            .chain(
                (is_worth && self.doubted > 0 && !wanted.forces_any()).then_some(Kind::Doubted(self.doubted)),
            )
            .collect();
        problem.runtime.report("Refining", own);
        let rows = pool.rows();
        let fit = |kind: Kind| {
            let (mut state, features) = self.setting.state(
                &kind.design(problem.settings, pool.sample.is_gaussian(), own, table.dim()),
                &self.model,
                &self.start,
            );
            let learner = self.setting.learner(&features, &rows, &self.start);
            let steps = Steps { of_round: kind.steps(self.steps()), most: problem.settings.max_iter };
            let has_converged = learner.learn(&mut state, steps)?;
            // A fit that is hardly likelier than the plain one drops out, for speed.
            if state.is_gaussian() && !state.process.reads_beyond(own) && !wanted.forces_any() {
                let gain = learner.gain(&state, (&plain.state, &plain.features))?;
                if gain < LEAST_GAIN + 0.5 * state.process.freedom() / pool.size() {
                    return Ok(None);
                }
            }
            let trial = Trial::finished(self.setting, (state, features), &[], 3, has_converged)?;
            Ok(Some((kind, trial.with_enough_noise(self.setting)?)))
        };
        let richer = problem
            .runtime
            .map_chunks(kinds.len(), 1, |at| fit(kinds[at.start]))?
            .into_iter()
            .collect::<Result<Vec<_>>>()?;
        let is_partial = plain.left_out.noise.len() < rows.len() && richer.iter().any(Option::is_some);
        let plain =
            if is_partial { Trial::new(self.setting, (plain.state, plain.features), 1)? } else { plain };
        Ok(std::iter::once((Kind::Plain, plain)).chain(richer.into_iter().flatten()).collect())
    }

    /// `None` if the rows are too many for their luck to need folds.
    fn cross_fit(&self, trials: &[(Kind, Trial)]) -> Result<Option<Vec<Forecast>>> {
        let Setting { problem, pool, .. } = self.setting;
        let reselects = self.reselects();
        if pool.size() > FOLDED_ROWS as f64 || pool.len() < FEWEST_ROWS || (trials.len() == 1 && !reselects) {
            return Ok(None);
        }
        problem.runtime.report("Cross-fitting", self.own_columns());
        Folds { setting: self.setting, start: &self.start, reselects, steps: self.steps() }
            .corrections(trials)
            .map(Some)
    }

    fn stacking<'a>(&'a self, trials: &'a [(Kind, Trial)], corrections: Option<&[Forecast]>) -> Stacking<'a> {
        let Setting { problem, pool, .. } = self.setting;
        let has_reselected = corrections.is_some() && self.reselects();
        let fit = |(at, (kind, trial)): (usize, &(Kind, Trial))| {
            let mut forecast = trial.left_out.clone();
            for (beliefs, moves) in
                forecast.beliefs.iter_mut().zip(corrections.iter().flat_map(|all| &all[at].beliefs))
            {
                beliefs.iter_mut().zip(moves).for_each(|(belief, moved)| {
                    *belief = Estimate {
                        value: belief.value + moved.value,
                        variance: belief.variance * moved.variance,
                    }
                });
            }
            forecast
                .noise
                .iter_mut()
                .zip(corrections.iter().flat_map(|all| &all[at].noise))
                .for_each(|(noise, factor)| *noise *= factor);
            let process = &trial.state.process;
            let freedom = match kind {
                _ if corrections.is_some() => 0.0,
                Kind::Plain | Kind::Doubted(_) => process.parameters.values().count() as f64,
                _ => process.freedom(),
            };
            // The best of several columns of noise gains about the logarithm of their number.
            let of_doubted = |count: usize| count as f64 * (self.setting.layout.others.len() as f64).ln();
            let selection_bias = match *kind {
                _ if has_reselected => 0.0,
                Kind::Linear => 0.0,
                Kind::Doubted(count) => self.selection_bias + of_doubted(count),
                _ => self.selection_bias,
            };
            HeldOut { forecast, optimism: (freedom + 0.5 * selection_bias) / pool.size() }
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
        let (wanted, last) = (self.setting.problem.settings.refinements, trials.len() - 1);
        let reads_others = |at: usize| trials[at].1.state.process.reads_beyond(self.own_columns());
        let is_forced = |at: usize| match wanted.background {
            Some(true) if reads_others(last) => reads_others(at),
            _ => at > 0 || last == 0 || !wanted.forces_any(),
        };
        let mut best = (!wanted.forces_any()).then(|| stacking.weights(|at| at == 0)).transpose()?;
        // The fits enter in turns: those of the chosen columns, that of the doubted ones, and those of all.
        let turn_of = |at: usize| match trials[at].0 {
            Kind::Doubted(_) => 1,
            _ => 2 * usize::from(reads_others(at)),
        };
        let for_all = if is_promising { 0.5 * ADVANTAGE } else { 2.0 * ADVANTAGE };
        for (turn, least) in [ADVANTAGE, 0.25 * ADVANTAGE, for_all].into_iter().enumerate() {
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

    fn conclude(
        &self,
        trials: Vec<(Kind, Trial)>,
        corrections: Option<&[Forecast]>,
        weights: &[Weight],
        is_promising: bool,
    ) -> Result<Refined> {
        let (stacking, own) = (self.stacking(&trials, corrections), self.own_columns());
        let reads = |at: usize| trials[at].1.state.process.reads_beyond(own);
        let weights = self.adopt(&stacking, &trials, is_promising, |at| weights[at].counts())?;
        let reads_others = (0..trials.len()).any(|at| weights[at].counts() && reads(at));
        let alone = if reads_others { stacking.weights(|at| !reads(at))? } else { weights.clone() };
        let background_gain =
            if reads_others { Some(stacking.advantage(&weights, &alone)?.1.max(0.0)) } else { None };
        let columns_of = |at: usize| match trials[at].0 {
            Kind::Doubted(count) => count,
            _ => usize::from(reads(at)) * self.setting.layout.others.len(),
        };
        let blend = Blend {
            other_columns: (0..trials.len())
                .filter(|&at| weights[at].counts())
                .map(columns_of)
                .max()
                .unwrap_or(0),
            held_out: stacking.blend(&weights),
            needs_stack: self.needs_stack(&weights),
            has_folds: corrections.is_some(),
            trials: trials.into_iter().map(|trial| trial.1).collect(),
            weights,
            alone,
            background_gain,
        };
        blend.into_refined(self.setting, own)
    }
}
