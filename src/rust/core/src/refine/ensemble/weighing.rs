//! Gives the fitted models their weights in the stack. A richer average is taken only as far as it plainly predicts
//! better than a simpler one, so a sparse, smooth problem keeps the plain process.
//!
//! The plain fit starts with all the weight. The best average of the fits that read only the chosen columns challenges
//! it, and the best average of all the fits then challenges the outcome. A challenger wins by the t statistic of its
//! gain on left-out rows.
//!
//! A left-out row has still helped to choose the columns and the parameters. So each fit is charged its *optimism*: the
//! log-likelihood per row by which its left-out errors flatter it.

use super::blend::Blend;
use super::contenders::{Climbed, Contender, ContenderFitter};
use super::stacking::{HeldOut, Stacking, optimism_of_selection};
use crate::refine::members::designs::Kind;
use crate::refine::members::trial::{FitContext, Trial};
use crate::refine::result::forecast::Weight;
use crate::response::Likelihood;
use crate::support::runtime::Result;

/// With n rows, Akaike's allowance for a richer fit's parameters is multiplied by 1 + `FEW_ROWS` / n. The allowance
/// assumes a likelihood that is quadratic in the parameters, which with few rows is far from true, and the ascent then
/// finds more luck. The constant is a tuned choice: at this many rows the allowance is doubled.
const FEW_ROWS: f64 = 130.0;

/// The bar for a challenger's t statistic. For fits that read unchosen columns it is halved if the tests of those
/// columns found them promising, and otherwise doubled.
const ADVANTAGE: f64 = 1.0;

/// A challenger whose t statistic is just at the bar gets this share of the weight. The share rises one for one with
/// the statistic, so that a row more or less changes little.
const SHARE_AT_BAR: f64 = 0.25;

/// A challenger gets nothing unless its share would exceed this.
const LEAST_SHARE: f64 = 0.1;

/// The most sweeps of expectation propagation for a fit that only measures an optimism.
const MEASURING_SWEEPS: usize = 3;

/// The gap between a fit that saw some rows and one that did not, as a multiple of the optimism. Half of the optimism
/// is the gain on the rows that were seen. The other half is the loss from the parameters' error, which two thirds of
/// the rows make 1.5 times as large. So the gap is ½ + 1.5 · ½.
const GAP_AN_OPTIMISM: f64 = 1.25;

/// Weighs some contenders, of which the first is the plain fit.
pub(super) struct Weigher<'a> {
    pub context: FitContext<'a>,
    /// The table's first `own` columns are the chosen ones.
    pub own: usize,
    /// The log-likelihood that the choice of columns could have gained by luck.
    pub selection_bias: f64,
    pub are_others_promising: bool,
    /// The optimism of each contender's parameters; empty unless it has been measured.
    pub measured_optimisms: Vec<f64>,
}

/// Whether the plain fit, which comes first, has all the weight.
pub(super) fn is_plain_alone(weights: &[Weight]) -> bool {
    weights[0] == Weight::of_both(1.0)
}

/// The dispersion or baseline under which all the contenders are scored: that of the first richer fit, or of the plain
/// fit if there is no other.
fn scoring_likelihood(contenders: &[Contender]) -> &Likelihood {
    &contenders.get(1).unwrap_or(&contenders[0]).trial.state.likelihood
}

impl Weigher<'_> {
    /// The weights of the simplest average that no richer one plainly beats.
    pub fn weigh(&self, contenders: &[Contender]) -> Result<Vec<Weight>> {
        self.weigh_among(&self.stacking(contenders), contenders, |_| true)
    }

    /// Measures the optimism of the fits that read unchosen columns.
    ///
    /// A fit of many columns can have more parameters than there are rows, and no formula then gives its optimism. So
    /// its parameters are learnt again without a third of the rows, and the two fits are compared on that third.
    pub fn measure_optimisms(&mut self, fitter: &ContenderFitter, contenders: &[Contender]) -> Result<()> {
        let context = self.context;
        let rows = context.pool.rows();
        let unseen = rows.len() / 3;
        let measure = |Contender { kind, trial }: &Contender| {
            if !kind.is_wide() {
                return Ok(0.0);
            }
            let Climbed { state, features, .. } = fitter.climb(*kind, &rows[unseen..])?;
            let blind = Trial::new(context, (state, features), MEASURING_SWEEPS)?;
            let on_third = |trial: &Trial| HeldOut { forecast: trial.left_out.head(unseen), optimism: 0.0 };
            let fits = vec![on_third(trial), on_third(&blind)];
            let [gap, _] =
                Stacking::of_pool(context, scoring_likelihood(contenders), fits).gains_a_row(0, 1)?;
            Ok(gap / GAP_AN_OPTIMISM)
        };
        let measured =
            context.problem.runtime.map_chunks(contenders.len(), 1, |at| measure(&contenders[at.start]))?;
        self.measured_optimisms = measured.into_iter().collect::<Result<_>>()?;
        Ok(())
    }

    /// Weighs the contenders that have an `earlier` weight once more, since completing them may have changed their
    /// left-out forecasts. The blend needs a stack if `needs_stack` says so, or if a richer fit keeps any weight.
    pub fn conclude(
        &self,
        contenders: Vec<Contender>,
        earlier: &[Weight],
        needs_stack: bool,
    ) -> Result<Blend> {
        let stacking = self.stacking(&contenders);
        let weights = self.weigh_among(&stacking, &contenders, |at| earlier[at].counts())?;
        let reads_others = |at: usize| self.reads_others(&contenders[at]);
        let needs_others = (0..contenders.len()).any(|at| weights[at].counts() && reads_others(at));
        let alone = if needs_others { stacking.weights(|at| !reads_others(at))? } else { weights.clone() };
        Ok(Blend {
            held_out: stacking.blend(&weights),
            held_out_alone: stacking.blend(&alone),
            likelihood: stacking.likelihood.clone(),
            needs_stack: needs_stack || !is_plain_alone(&weights),
            fitted: contenders.len(),
            trials: contenders.into_iter().map(|contender| contender.trial).collect(),
            weights,
            alone,
        })
    }

    fn reads_others(&self, contender: &Contender) -> bool {
        contender.trial.state.process.reads_beyond(self.own)
    }

    /// The contenders' left-out forecasts. Each optimism is Akaike's allowance for the parameters, or the measured one
    /// if that is larger, plus an allowance for the selection's luck.
    fn stacking<'a>(&'a self, contenders: &'a [Contender]) -> Stacking<'a> {
        let size = self.context.pool.size();
        let held_out = |(at, Contender { kind, trial }): (usize, &Contender)| {
            let process = &trial.state.process;
            let effective_parameters = match kind {
                Kind::Plain => process.parameters.values().count() as f64,
                _ => process.effective_parameters() * (1.0 + FEW_ROWS / size),
            };
            // The linear fit treats chosen and unchosen columns alike, and so owes nothing to the selection.
            let selection_bias = if *kind == Kind::Linear { 0.0 } else { self.selection_bias };
            let measured = self.measured_optimisms.get(at).copied().unwrap_or(0.0);
            HeldOut {
                forecast: trial.left_out.clone(),
                optimism: measured.max(effective_parameters / size)
                    + optimism_of_selection(selection_bias, size),
            }
        };
        let fits = contenders.iter().enumerate().map(held_out).collect();
        Stacking::of_pool(self.context, scoring_likelihood(contenders), fits)
    }

    /// Runs the two challenges among the contenders whose places pass `is_open`.
    fn weigh_among(
        &self,
        stacking: &Stacking,
        contenders: &[Contender],
        is_open: impl Fn(usize) -> bool,
    ) -> Result<Vec<Weight>> {
        let wanted = self.context.problem.settings.refinements;
        let reads_others = |at: usize| self.reads_others(&contenders[at]);
        let last = contenders.len() - 1;
        // A fit that lacks what the caller has forced gets no weight, unless no fit has it.
        let obeys_settings = |at: usize| match wanted.background {
            Some(true) if reads_others(last) => reads_others(at),
            _ => at > 0 || last == 0 || !wanted.forces_any(),
        };
        let mut best = if wanted.forces_any() { None } else { Some(stacking.weights(|at| at == 0)?) };
        let bar_for_others = if self.are_others_promising { 0.5 * ADVANTAGE } else { 2.0 * ADVANTAGE };
        for (admits_others, bar) in [(false, ADVANTAGE), (true, bar_for_others)] {
            let may_enter =
                |at: usize| is_open(at) && obeys_settings(at) && (admits_others || !reads_others(at));
            let has_newcomer =
                (0..contenders.len()).any(|at| may_enter(at) && reads_others(at) == admits_others);
            if has_newcomer {
                let challenger = stacking.weights(may_enter)?;
                best = Some(match best {
                    None => challenger,
                    Some(holder) => challenge(stacking, holder, &challenger, bar)?,
                });
            }
        }
        Ok(best.expect("some fit may enter"))
    }
}

/// Moves the `holder`'s weights towards the `challenger`'s, as far as the t statistic of the gain warrants.
fn challenge(
    stacking: &Stacking,
    holder: Vec<Weight>,
    challenger: &[Weight],
    bar: f64,
) -> Result<Vec<Weight>> {
    let share = (stacking.advantage(challenger, &holder)? - bar + SHARE_AT_BAR).min(1.0);
    if share > LEAST_SHARE {
        Ok(holder.iter().zip(challenger).map(|(old, new)| old.towards(*new, share)).collect())
    } else {
        Ok(holder)
    }
}
