//! Fits the richer models that compete with the plain stationary one for weight in the stack.
//!
//! Each kind of fit learns its parameters by gradient ascent, a *climb*, on blocks of the rows. Its posterior on all
//! the rows can cost far more than that, so a fit must first pass two cheap gates:
//!
//! 1. On a few blocks, a Gaussian fit of the chosen columns must be clearly likelier than the plain fit.
//! 2. Where the rows are many, a fit must improve the plain fit's left-out forecast of some of them (`race.rs`).
//!
//! Neither gate applies if the caller has forced a part of the model.

use super::race::Race;
use crate::model::budget::SAMPLED_ROWS;
use crate::model::{Model, Refinements};
use crate::refine::learning::ascent::Steps;
use crate::refine::members::designs::Kind;
use crate::refine::members::trial::{FitContext, Trial, WarmStart};
use crate::refine::terms::features::Features;
use crate::refine::terms::observation::State;
use crate::refine::terms::process::ProcessDesign;
use crate::response::ResponseWarp;
use crate::support::runtime::Result;
use crate::support::stats::mean_square;

/// The usual gradient steps of one round of a climb.
const STEPS: usize = 80;

/// The most sweeps of expectation propagation for a richer fit. Two or three suffice unless there are several classes.
const SWEEPS: usize = 12;

/// At the first gate a fit must gain this much log-likelihood per row, beyond an allowance for its parameters.
const LEAST_GAIN: f64 = 0.005;

/// The first gate asks for this larger gain where the plain model could predict from its neighbours alone, which is
/// several times as quick as any stack.
const LEAST_GAIN_OVER_NEIGHBORS: f64 = 0.01;

/// Errors count as nearly normal below this kurtosis. Normal errors have a kurtosis of 3.
const NEARLY_NORMAL_KURTOSIS: f64 = 4.0;

/// Fewer rows than this cannot tell one model from another.
pub(super) const FEWEST_ROWS: usize = 12;

/// A fit that competes for weight in the stack.
pub(super) struct Contender {
    pub kind: Kind,
    pub trial: Trial,
}

/// A model whose parameters have been learnt, and which has no posterior yet.
pub(super) struct Climbed {
    pub state: State,
    pub features: Features,
    has_converged: bool,
}

/// What all the richer fits start from.
pub(super) struct ContenderFitter<'a> {
    pub context: FitContext<'a>,
    /// What they take over from the plain fit.
    pub start: WarmStart,
    /// The stationary model that gives their first parameters.
    pub model: Model,
    /// The number of unchosen columns that the wider fits read.
    pub fitted_others: usize,
    /// Whether there will be a stack even if the plain fit keeps all the weight.
    pub needs_stack: bool,
}

/// The first gate, which compares a fit's likelihood on blocks with the plain model's.
struct BlockGate<'a> {
    /// The plain model.
    rival: (&'a State, &'a Features),
    /// Whether that model would otherwise predict from its nearest neighbours. The blocks then hold the nearest of all
    /// the rows, and the bar is higher.
    is_against_neighbors: bool,
}

impl ContenderFitter<'_> {
    /// The number of the table's first columns that are chosen ones, or indicators of their missing values.
    pub fn own_columns(&self) -> usize {
        self.model.terms.len()
    }

    fn design(&self, kind: Kind) -> ProcessDesign {
        let FitContext { problem, pool, .. } = self.context;
        let own = self.own_columns();
        kind.design(problem.settings, pool.sample.is_gaussian(), own, own + self.fitted_others)
    }

    /// Learns the parameters of a richer `kind` of fit from some `rows` of the pool.
    pub fn climb(&self, kind: Kind, rows: &[u32]) -> Result<Climbed> {
        self.climb_with(&self.design(kind), kind.steps(self.usual_steps()), rows)
    }

    /// Learns the plain model's parameters as a richer fit learns its own, which includes the kernel's smoothness. A
    /// richer fit must not beat the plain one merely by being better tuned.
    fn tune_plain(&self, rows: &[u32]) -> Result<Climbed> {
        let learns_smoothness = self.context.problem.settings.kernel.is_none();
        let design = ProcessDesign { learns_smoothness, ..self.design(Kind::Plain) };
        self.climb_with(&design, Kind::Plain.steps(self.usual_steps()), rows)
    }

    fn usual_steps(&self) -> usize {
        STEPS.min(self.context.problem.settings.max_iter)
    }

    fn climb_with(&self, design: &ProcessDesign, steps_of_round: usize, rows: &[u32]) -> Result<Climbed> {
        let (mut state, features) = self.context.state(design, &self.model, &self.start);
        let steps = Steps { of_round: steps_of_round, most: self.context.problem.settings.max_iter };
        let has_converged = self.context.learner(&features, rows, &self.start).learn(&mut state, steps)?;
        Ok(Climbed { state, features, has_converged })
    }

    /// Whether the `plain` model could predict without a stack, and its left-out errors look normal. Where a function
    /// has a step or a rough patch, a few errors are far larger than the rest.
    pub fn seems_stationary(&self, plain: &Trial) -> bool {
        let FitContext { problem, pool, .. } = self.context;
        let is_left_to_data = problem.settings.refinements.map(|wanted| wanted.is_none());
        if self.needs_stack
            || self.own_columns() == 0
            || pool.len() < SAMPLED_ROWS
            || !(is_left_to_data.additive && is_left_to_data.warp)
        {
            return false;
        }
        let errors = plain.left_out.standardized(&pool.sample, ResponseWarp::IDENTITY);
        let squares: Vec<f64> = errors.iter().map(|error| error * error).collect();
        mean_square(&squares) < NEARLY_NORMAL_KURTOSIS * mean_square(&errors).powi(2)
    }

    /// The `plain` fit, followed by each richer one that passes the gates.
    pub fn fit_all(&self, mut plain: Trial, seems_stationary: bool) -> Result<Vec<Contender>> {
        let FitContext { problem, pool, .. } = self.context;
        let kinds = self.kinds_worth_fitting();
        problem.runtime.report("Refining", self.own_columns());
        let rows = pool.rows();

        let has_gates = !kinds.is_empty() && !problem.settings.refinements.forces_any();
        let race = if has_gates { Race::new(self.context, &plain)? } else { None };
        let tuned = if has_gates && seems_stationary { Some(self.tune_plain(&rows)?) } else { None };
        // Blocks say too little of a function in many noisy rows. So if a stack is needed anyway, a race decides alone.
        let is_left_to_race = race.is_some() && self.needs_stack;
        let block_gate = (has_gates && !is_left_to_race).then_some(match &tuned {
            Some(tuned) => BlockGate { rival: (&tuned.state, &tuned.features), is_against_neighbors: true },
            None => BlockGate { rival: (&plain.state, &plain.features), is_against_neighbors: false },
        });

        let fit = |kind: Kind| self.fit_richer(kind, &rows, block_gate.as_ref(), race.as_ref());
        let fits = problem.runtime.map_chunks(kinds.len(), 1, |at| fit(kinds[at.start]))?;
        let richer: Vec<Contender> =
            fits.into_iter().collect::<Result<Vec<_>>>()?.into_iter().flatten().collect();
        // The plain fit may have only a rough posterior on some of the rows, which cannot be weighed against full ones.
        if plain.left_out.noise.len() < rows.len() && !richer.is_empty() {
            plain = Trial::new(self.context, plain.into_model(), 1)?;
        }
        Ok(std::iter::once(Contender { kind: Kind::Plain, trial: plain }).chain(richer).collect())
    }

    /// The richer kinds of fit that would differ from the plain one. A response without noise gets no linear fit.
    fn kinds_worth_fitting(&self) -> Vec<Kind> {
        let FitContext { problem, pool, .. } = self.context;
        if pool.len() < FEWEST_ROWS && !problem.settings.refinements.forces_any() {
            return Vec::new();
        }
        let differs_from_plain = |kind: Kind| {
            let ProcessDesign { kernels, background, parts, .. } = self.design(kind);
            let has_further_parts = kind != Kind::Linear
                && !kernels.is_empty()
                && Refinements { background: false, ..parts }.all().contains(&true);
            background.len() > self.own_columns() || has_further_parts
        };
        [Kind::Chosen, Kind::Wide, Kind::Linear]
            .into_iter()
            .filter(|&kind| differs_from_plain(kind) && !(pool.is_exact && kind == Kind::Linear))
            .collect()
    }

    /// Fits one richer `kind`; `None` if it fails at a gate.
    fn fit_richer(
        &self,
        kind: Kind,
        rows: &[u32],
        block_gate: Option<&BlockGate>,
        race: Option<&Race>,
    ) -> Result<Option<Contender>> {
        let Climbed { state, features, has_converged } = self.climb(kind, rows)?;
        if let Some(gate) = block_gate {
            if self.fails_on_blocks(gate, &state, &features, rows)? {
                return Ok(None);
            }
        }
        if let Some(race) = race {
            if !race.is_promising(&state, &features)? {
                return Ok(None);
            }
        }
        let trial = Trial::finished(self.context, (state, features), &[], SWEEPS, has_converged)?;
        Ok(Some(Contender { kind, trial: trial.with_enough_noise(self.context)? }))
    }

    /// Whether a fit is hardly likelier than the plain one on a few blocks. Only a Gaussian fit that reads no unchosen
    /// column is judged in this way.
    fn fails_on_blocks(
        &self,
        gate: &BlockGate,
        state: &State,
        features: &Features,
        rows: &[u32],
    ) -> Result<bool> {
        if !state.is_gaussian() || state.process.reads_beyond(self.own_columns()) {
            return Ok(false);
        }
        let learner = self.context.learner(features, rows, &self.start);
        let gain = learner.gain(state, gate.rival, gate.is_against_neighbors)?;
        let least = if gate.is_against_neighbors { LEAST_GAIN_OVER_NEIGHBORS } else { LEAST_GAIN };
        // Each needless parameter gains half a unit of log-likelihood by chance.
        Ok(gain < least + 0.5 * state.process.effective_parameters() / self.context.pool.size())
    }
}
