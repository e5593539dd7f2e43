//! What the refinement hands back: the stack that predicts, what it has learnt, and how well it does.

use super::stacking::{HeldOut, Stacking};
use crate::model::{Problem, Refinements};
use crate::refine::members::columns::FEW_COLUMNS;
use crate::refine::members::sampling::DrawnModels;
use crate::refine::members::trial::{FitContext, Trial};
use crate::refine::result::estimates::Estimates;
use crate::refine::result::forecast::{Forecast, Weight};
use crate::refine::result::stack::Stack;
use crate::refine::result::widening::Widening;
use crate::response::ResponseWarp;
use crate::support::points::{Points, all_rows};
use crate::support::runtime::Result;
use crate::support::stats::{Bulk, logistic};

/// The log odds of the drawn models against the fitted ones, where they have the full effort and both do equally well.
const ODDS_OF_DRAWN: f64 = 0.5;

/// The plain fit is one of the models that are drawn from, without their doubt. So its weight, times this,
/// adds to their log odds. Drawn models read few columns, so the weight of the fits that read many counts against them.
const ODDS_BY_WEIGHT: f64 = 2.0;

/// A side of less weight is not worth keeping. That much is taken from every weight, so that none falls away at once.
const LEAST_SHARE: f64 = 0.05;

#[derive(Debug, Clone, Default)]
pub struct Refined {
    /// `None` if the plain model stands, and GpGp's fields suffice to predict.
    pub stack: Option<Stack>,
    /// The stack's coefficients and random effects.
    pub estimates: Option<Estimates>,
    pub adopted: Refinements<bool>,
    /// The share of the loss that the unchosen columns remove, and those columns.
    pub background_gain: f64,
    pub others: Vec<usize>,
    /// The few unchosen columns that came nearest to being chosen. Of few candidates, all that could have been.
    pub leading: Vec<usize>,
    pub checks: Checks,
    /// Whether the parameters of some member that predicts have not converged.
    pub is_unfinished: bool,
    /// The mean variance of a Gaussian response of unit weight about its mean.
    pub noise: f64,
}

impl Refined {
    /// Whether some process reads more than the table's first `own` columns.
    pub(crate) fn has_process_beyond(&self, own: usize) -> bool {
        self.stack.iter().flat_map(|stack| &stack.members).any(|member| member.process.reads_beyond(own))
    }

    /// Lets its stack keep these unchosen columns, of which the first are those that it has.
    pub(crate) fn read_others(&mut self, problem: &Problem, columns: &[usize]) {
        if let Some(stack) = self.stack.as_mut().filter(|_| columns != self.others) {
            stack.others = problem.covariates.filled_table(columns, &problem.sample.rows);
            stack.other_fills = fills(problem, columns, &stack.others);
            self.others = columns.to_vec();
        }
    }

    pub fn has_trees(&self) -> bool {
        self.stack.as_ref().is_some_and(|stack| stack.trees.is_some() || stack.unordered.is_some())
    }
}

/// Some records, each forecast from the others.
#[derive(Debug, Clone, Default)]
pub struct Checks {
    pub observations: Vec<u32>,
    /// The rows that each stands for; empty for ones.
    pub counts: Vec<f64>,
    pub forecast: Forecast,
    /// The same for the first of them if all their groups were new, where they are otherwise forecast with their groups' effects.
    pub of_new_groups: Option<Forecast>,
    /// The processes' forecast without its random effects, where it has some and trees may follow.
    pub population: Option<Forecast>,
    /// The log-likelihood a row by which the forecast flatters the model.
    pub optimism: f64,
}

/// The fits with their final weights.
pub(crate) struct Blend {
    pub trials: Vec<Trial>,
    pub weights: Vec<Weight>,
    /// Those where only the chosen columns are at hand.
    pub alone: Vec<Weight>,
    pub held_out: HeldOut,
    pub held_out_alone: HeldOut,
    /// So many of the first trials were fitted, and the rest were drawn.
    pub fitted: usize,
    pub needs_stack: bool,
}

impl Blend {
    /// The errors of some `fits` at the pooled rows.
    fn stacking<'a>(
        &'a self,
        FitContext { problem, pool, .. }: FitContext<'a>,
        fits: Vec<HeldOut>,
    ) -> Stacking<'a> {
        Stacking {
            runtime: problem.runtime,
            random: problem.random(),
            sample: &pool.sample,
            evidence: &pool.evidence,
            likelihood: &self.trials[self.fitted.min(2) - 1].state.likelihood,
            fits,
        }
    }

    /// The `drawn` models share a weight equally, and the fitted members keep the rest. The first `own` columns are the
    /// chosen ones.
    ///
    /// The drawn models know their doubt, and the fitted ones have parts that those lack, so their plain average is hard
    /// to beat. Left-out errors move the weight only by a gain that is large beside its own error, about the root of the
    /// number of rows. The drawn models' noise is even, so they may deserve less of the variance than of the mean.
    pub fn with_drawn(mut self, context: FitContext, drawn: DrawnModels, own: usize) -> Result<Self> {
        let (count, size) = (drawn.trials.len() as f64, context.pool.size());
        if count == 0.0 {
            return Ok(self);
        }
        let each = |optimism: f64| {
            drawn.trials.iter().map(move |trial| HeldOut { forecast: trial.left_out.clone(), optimism })
        };
        let average = self.stacking(context, each(0.0).collect()).posterior_average()?;
        // The weights go by the left-out errors as they are, less the luck of picking the candidates. Watanabe's allowance is
        // too noisy to decide a weight, and enters only the error that is reported.
        let luck = 0.5 * drawn.selection_bias / size;
        let rivals = vec![self.held_out.clone(), HeldOut { optimism: luck, ..average.clone() }];
        let reads_many = |pair: &(&Trial, &Weight)| pair.0.state.process.reads_beyond(own + FEW_COLUMNS);
        let of_many: f64 =
            self.trials.iter().zip(&self.weights).filter(reads_many).map(|pair| pair.1.mean).sum();
        let odds = ODDS_OF_DRAWN + ODDS_BY_WEIGHT * (self.weights[0].mean - of_many) + drawn.effort.ln();
        let [mean, variance] = self.stacking(context, rivals).gains_a_row(1, 0)?.map(|gain| {
            ((logistic(odds + gain * size.sqrt()) - LEAST_SHARE) / (1.0 - 2.0 * LEAST_SHARE)).clamp(0.0, 1.0)
        });
        let share = Weight { mean, variance };
        if !share.counts() {
            return Ok(self);
        }

        let optimism = average.optimism + luck;
        let sides = vec![self.held_out.clone(), HeldOut { optimism, ..average }];
        self.held_out = self.stacking(context, sides).blend(&[share.rest(), share]);
        self.weights.iter_mut().for_each(|weight| *weight = weight.part_of(share.rest()));
        self.weights.extend(drawn.trials.iter().map(|_| share.times(1.0 / count)));
        // Without the unchosen columns, the fitted members take over from the drawn models that read those.
        let is_usable = |trial: &&Trial| !trial.state.process.reads_beyond(own);
        let rest = share.times(drawn.trials.iter().filter(is_usable).count() as f64 / count).rest();
        self.alone.iter_mut().for_each(|weight| *weight = weight.part_of(rest));
        self.alone.extend(drawn.trials.iter().map(|trial| share.times(f64::from(is_usable(&trial)) / count)));
        let sides = std::iter::once(self.held_out_alone.clone()).chain(each(optimism)).collect();
        let weights = [&[rest], &self.alone[self.fitted..]].concat();
        self.held_out_alone = self.stacking(context, sides).blend(&weights);
        self.trials.extend(drawn.trials);
        self.needs_stack = true;
        Ok(self)
    }

    /// The share of the loss that the unchosen columns remove.
    fn background_gain(&self, context: FitContext) -> Result<f64> {
        let stacking = self.stacking(context, vec![self.held_out.clone(), self.held_out_alone.clone()]);
        let (all, none) = (Weight::of_both(1.0), Weight::default());
        Ok(stacking.advantage(&[all, none], &[none, all])?.1.max(0.0))
    }

    /// The table's first `own` columns are the chosen ones.
    pub fn into_refined(self, context: FitContext, own: usize) -> Result<Refined> {
        let FitContext { problem, pool, layout, .. } = context;
        let in_use = self.trials.iter().zip(&self.weights).filter(|pair| pair.1.counts());
        let read = in_use.flat_map(|pair| pair.0.state.process.reading.table_columns());
        let other_columns = read.max().map_or(0, |last| (last + 1).saturating_sub(own));
        let background_gain = (other_columns > 0).then(|| self.background_gain(context)).transpose()?;
        let Self { trials, weights, alone, held_out: HeldOut { mut forecast, optimism }, .. } = self;
        let alone = if other_columns > 0 { alone } else { weights.clone() };
        let (settings, is_gaussian, checked) =
            (problem.settings, pool.sample.is_gaussian(), forecast.noise.len());
        let in_use = trials.iter().zip(&weights).filter(|pair| pair.1.counts());
        let forced = settings.refinements.map(|wanted| wanted == Some(true));
        let mut adopted = trials[..self.fitted]
            .iter()
            .zip(&weights)
            .filter(|pair| pair.1.counts())
            .map(|pair| pair.0.state.process.parts(own))
            .fold(forced, Refinements::or);
        let is_unfinished = in_use.clone().any(|pair| !pair.0.has_converged);
        let warp =
            median_warp(in_use.clone().map(|(trial, weight)| (trial.state.process.warp, weight.variance)));
        let heaviest =
            &in_use.max_by(|a, b| a.1.variance.total_cmp(&b.1.variance)).expect("some fit is in use").0.state;

        if settings.predicts_new_groups {
            forecast.take_groups_as_new(&heaviest.process, &pool.sample.fields);
        }
        let (mut likelihood, mut widening) = (heaviest.likelihood.clone(), Widening::default());
        // In a field the left-out rows are near others, so the pattern of their errors says nothing of a gap or a forecast.
        if is_gaussian
            && pool.sample.fields.is_empty()
            && self.needs_stack
            && settings.calibrates
            && settings.refinements.varying_noise != Some(false)
        {
            widening = Widening::new(&forecast.beliefs[0], &forecast.standardized(&pool.sample, warp));
            widening.apply(&mut forecast, settings.predicts_new_groups);
        } else if !is_gaussian && weights[0].mean < 1.0 {
            let outcomes = pool.sample.outcomes_of_family(&pool.evidence);
            likelihood = likelihood.or_dispersed().concluded(
                problem.runtime,
                outcomes,
                &all_rows(checked),
                &forecast.with_noise(),
            )?;
        }
        adopted.background = background_gain.is_some();
        adopted.varying_noise = is_gaussian && (adopted.varying_noise || !widening.knots.is_empty());
        adopted.warp_response = is_gaussian && (adopted.warp_response || warp.power < 0.9);

        let others = layout.others[..other_columns].to_vec();
        let table = problem
            .covariates
            .filled_table(&others, if adopted.background { &problem.sample.rows } else { &[] });
        let (mut of_new_groups, mut populations) = (Vec::new(), Vec::new());
        let (mut members, mut estimates) = (Vec::new(), Vec::new());
        for (trial, (weight, alone)) in trials.into_iter().zip(weights.into_iter().zip(alone)) {
            if weight.counts() && !pool.sample.groupings.is_empty() && !settings.predicts_new_groups {
                of_new_groups.push((weight, trial.as_of_new_groups(problem.runtime, pool)?));
            }
            if weight.counts() && !pool.sample.groupings.is_empty() && settings.trees != Some(false) {
                populations.push((weight, trial.left_out_population(context)?));
            }
            if self.needs_stack && (weight.counts() || alone.counts()) {
                let (member, own) = trial.into_member(problem.runtime, weight, alone)?;
                members.push(member);
                estimates.push((weight, own));
            }
        }
        let mut stack = self.needs_stack.then(|| Stack {
            members,
            trees: None,
            unordered: None,
            adjustment: None,
            sandwich: None,
            records: pool.records.observations.clone(),
            pooled: pool.len(),
            blocking: context.blocking(),
            firsts: problem.repeats.firsts.clone(),
            counts: if problem.repeats.are_evidence { pool.records.counts.clone() } else { Vec::new() },
            fills: layout.fills(problem),
            other_fills: fills(problem, &others, &table),
            others: table,
            predicts_new_groups: settings.predicts_new_groups,
            drift: None,
            has_spread: true,
            likelihood,
            widening,
            warp,
        });
        let mut estimates = self.needs_stack.then(|| Estimates::blend(&estimates));
        if let (Some(stack), Some(estimates)) = (&mut stack, &mut estimates) {
            stack.fit_sandwich(
                problem.runtime,
                &pool.sample,
                pool.sample.outcomes.are_shares,
                (context.table, own),
                estimates,
            )?;
        }
        Ok(Refined {
            stack,
            estimates,
            adopted,
            is_unfinished,
            others,
            leading: Vec::new(),
            background_gain: background_gain.unwrap_or(0.0),
            noise: if is_gaussian { forecast.typical_noise(&pool.sample) } else { 0.0 },
            checks: Checks {
                observations: pool.records.observations[..checked].to_vec(),
                counts: pool.records.counts.iter().copied().take(checked).collect(),
                of_new_groups: blend_of(&of_new_groups),
                population: blend_of(&populations),
                forecast,
                optimism,
            },
        })
    }
}

fn blend_of(parts: &[(Weight, Forecast)]) -> Option<Forecast> {
    (!parts.is_empty()).then(|| Forecast::blend(parts.iter().map(|(weight, own)| (*weight, own))))
}

/// One warp shapes the intervals. It has the median power of some `warps` with their weights.
fn median_warp(warps: impl Iterator<Item = (ResponseWarp, f64)>) -> ResponseWarp {
    let mut warps: Vec<(ResponseWarp, f64)> = warps.collect();
    warps.sort_by(|a, b| a.0.power.total_cmp(&b.0.power));
    let mut left = 0.5 * warps.iter().map(|pair| pair.1).sum::<f64>();
    let is_past_half = |pair: &(ResponseWarp, f64)| {
        left -= pair.1;
        left < 0.0
    };
    warps.into_iter().find(is_past_half).map_or(ResponseWarp::IDENTITY, |pair| pair.0)
}

/// What stands in a gap of each of the `columns`, whose values are in the `table`: no level, or the median.
fn fills(problem: &Problem, columns: &[usize], table: &Points) -> Vec<f64> {
    let fill = |(at, &column): (usize, &usize)| match problem.covariates.fill(column) {
        fill if !fill.is_nan() => fill,
        _ if problem.covariates.levels(column).is_some() => 0.0,
        _ => Bulk::of(&table.column(at)).median,
    };
    columns.iter().enumerate().map(fill).collect()
}
