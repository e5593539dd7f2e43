//! The fits with their weights in the stack, and the rule by which models that the sampler drew join them.
//!
//! The drawn models carry the uncertainty about columns and parameters, and the fitted ones have parts that the drawn
//! ones lack. So a nearly even split between the two sides is hard to beat. On n rows the drawn side gets about the
//! share
//!
//! logistic(prior log odds + √n · its gain in log-likelihood per row),
//!
//! so that left-out errors move the split only by a gain that is large beside its own error.

use super::stacking::{HeldOut, Stacking, optimism_of_selection};
use crate::refine::members::columns::FEW_COLUMNS;
use crate::refine::members::sampling::DrawnModels;
use crate::refine::members::trial::{FitContext, Trial};
use crate::refine::result::forecast::Weight;
use crate::response::Likelihood;
use crate::support::runtime::Result;
use crate::support::stats::logistic;

/// The prior log odds of the drawn models against the fitted ones, where the sampler has spent its full effort.
const ODDS_OF_DRAWN: f64 = 0.5;

/// The plain fit is like a drawn model without the uncertainty, so the drawn models' log odds rise by this multiple of
/// its weight. Drawn models read few columns, so their log odds fall by this multiple of the weight of the fits that
/// read many.
const ODDS_BY_WEIGHT: f64 = 2.0;

/// A side with less weight than this is not worth keeping. The shares between this and one minus this are stretched to
/// run from zero to one, so that neither side falls away at once.
const LEAST_SHARE: f64 = 0.05;

/// The fits with their final weights.
pub(super) struct Blend {
    /// The fitted trials, with the plain one first, followed by any drawn ones.
    pub trials: Vec<Trial>,
    /// The number of fitted trials.
    pub fitted: usize,
    pub weights: Vec<Weight>,
    /// The weights for new data that have only the chosen columns.
    pub alone: Vec<Weight>,
    /// The left-out forecast under `weights`.
    pub held_out: HeldOut,
    /// The left-out forecast under `alone`.
    pub held_out_alone: HeldOut,
    /// The family, with the dispersion or baseline under which the forecasts are scored.
    pub likelihood: Likelihood,
    /// False if the plain Gaussian model has all the weight, and may predict without a stack.
    pub needs_stack: bool,
}

impl Blend {
    fn stacking<'a>(&'a self, context: FitContext<'a>, fits: Vec<HeldOut>) -> Stacking<'a> {
        Stacking::of_pool(context, &self.likelihood, fits)
    }

    /// Adds the `drawn` models, which divide their side's share equally. The table's first `own` columns are the chosen
    /// ones.
    pub fn with_drawn(mut self, context: FitContext, drawn: DrawnModels, own: usize) -> Result<Self> {
        if drawn.trials.is_empty() {
            return Ok(self);
        }
        let count = drawn.trials.len() as f64;
        let each_drawn = |optimism: f64| {
            drawn.trials.iter().map(move |trial| HeldOut { forecast: trial.left_out.clone(), optimism })
        };
        let average = self.stacking(context, each_drawn(0.0).collect()).posterior_average()?;
        // In deciding the share, the only optimism that is charged is the luck of picking the candidate columns. The
        // average's own optimism, which is Watanabe's, is too noisy to decide a weight, and enters only the error that
        // is reported.
        let luck = optimism_of_selection(drawn.selection_bias, context.pool.size());
        let share =
            self.share_of_drawn(context, HeldOut { optimism: luck, ..average.clone() }, drawn.effort, own)?;
        if !share.counts() {
            return Ok(self);
        }

        let optimism = average.optimism + luck;
        let sides = vec![self.held_out.clone(), HeldOut { optimism, ..average }];
        self.held_out = self.stacking(context, sides).blend(&[share.rest(), share]);
        self.weights.iter_mut().for_each(|weight| *weight = weight.part_of(share.rest()));
        self.weights.extend(drawn.trials.iter().map(|_| share.times(1.0 / count)));

        // Without the unchosen columns, the fitted members take over the weight of the drawn models that read those.
        let is_usable = |trial: &&Trial| !trial.state.process.reads_beyond(own);
        let of_fitted = share.times(drawn.trials.iter().filter(is_usable).count() as f64 / count).rest();
        self.alone.iter_mut().for_each(|weight| *weight = weight.part_of(of_fitted));
        self.alone.extend(drawn.trials.iter().map(|trial| share.times(f64::from(is_usable(&trial)) / count)));
        let sides = std::iter::once(self.held_out_alone.clone()).chain(each_drawn(optimism)).collect();
        let weights = [&[of_fitted], &self.alone[self.fitted..]].concat();
        self.held_out_alone = self.stacking(context, sides).blend(&weights);

        self.trials.extend(drawn.trials);
        self.needs_stack = true;
        Ok(self)
    }

    /// The share of the drawn side, which has this `average` and has had this share of the full `effort`. Its noise is
    /// the same in every row, so it may deserve less of the variance than of the mean.
    fn share_of_drawn(
        &self,
        context: FitContext,
        average: HeldOut,
        effort: f64,
        own: usize,
    ) -> Result<Weight> {
        let of_plain = self.weights[0].mean;
        let of_many_columns: f64 = (self.trials.iter().zip(&self.weights))
            .filter(|(trial, _)| trial.state.process.reads_beyond(own + FEW_COLUMNS))
            .map(|(_, weight)| weight.mean)
            .sum();
        let log_odds = ODDS_OF_DRAWN + ODDS_BY_WEIGHT * (of_plain - of_many_columns) + effort.ln();
        let gains = self.stacking(context, vec![self.held_out.clone(), average]).gains_a_row(1, 0)?;
        let [mean, variance] = gains.map(|gain| {
            let share = logistic(log_odds + gain * context.pool.size().sqrt());
            ((share - LEAST_SHARE) / (1.0 - 2.0 * LEAST_SHARE)).clamp(0.0, 1.0)
        });
        Ok(Weight { mean, variance })
    }

    /// The share of the left-out loss that the unchosen columns remove.
    pub fn background_gain(&self, context: FitContext) -> Result<f64> {
        let stacking = self.stacking(context, vec![self.held_out.clone(), self.held_out_alone.clone()]);
        let with_others = stacking.losses_of(0)?;
        let without_others = stacking.losses_of(1)?;
        Ok(stacking.share_removed(&without_others, &with_others).max(0.0))
    }
}
