//! The walk down the penalties, and its stopping rules.

use super::procedure::{LEAST_LAMBDA, Procedure, Selection, Selector, Split, Step};
use crate::model::budget::POOLED_ROWS;
use crate::model::{Problem, Settings};
use crate::support::random::{Random, shuffled};
use crate::support::runtime::Result;

/// The score has levelled off when a halving of the penalty leaves this share of it.
const LEVELLED: f64 = 0.99;

/// A model that leaves this share of the empty model's score is as good as empty.
const LITTLE_EXPLAINED: f64 = 0.8;

/// The search for a first, empty model ends here, since kept covariates may never let it be empty.
const MOST_LAMBDA: f64 = 1e15;

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Stop {
    /// No remaining candidate passes the rules for keeping one.
    NoEvidence,
    /// The newest covariates improved the held-out error too little.
    SmallImprovement,
    MaxSelected,
    LeastLambda,
    /// The caller's penalties were all walked.
    EndOfLambdas,
}

#[derive(Debug, Clone)]
pub struct Path {
    pub steps: Vec<Step>,
    pub best: usize,
    pub stop: Stop,
    /// What the search found, which a penalty shrinks.
    pub unpenalized: Option<Selection>,
}

/// Walks the decreasing `lambdas`, or without them halves the penalty until a rule stops it.
/// The `held_out` observations are scored, and not fitted.
pub(crate) fn path(
    problem: &Problem,
    procedure: &dyn Procedure,
    held_out: &[u32],
    lambdas: Option<&[f64]>,
) -> Result<Path> {
    let mut random = problem.random();
    let mut is_held = vec![false; problem.sample.len()];
    held_out.iter().for_each(|&at| is_held[at as usize] = true);
    let mut train = shuffled(problem.sample.len(), &mut random);
    train.retain(|&at| !is_held[at as usize]);
    let train = independent_rows(problem, train, &mut random);
    let first_lambda = train.len() as f64;
    procedure.walk(problem, Split { train, held_out: held_out.to_vec() }, random, &|selector| {
        let Some(lambdas) = lambdas else {
            return walk(selector, procedure, problem.settings, first_lambda);
        };
        let steps = lambdas.iter().map(|&lambda| selector.select(lambda)).collect::<Result<Vec<_>>>()?;
        Ok(Path {
            best: lowest_score(&steps),
            steps,
            stop: Stop::EndOfLambdas,
            unpenalized: selector.selection(),
        })
    })
}

/// Each record once if it was copied, and as often as its weight says if that counts rows. The `observations` are in
/// random order, and so is the result.
pub(super) fn independent_rows(problem: &Problem, observations: Vec<u32>, random: &mut Random) -> Vec<u32> {
    let outcomes = &problem.sample.outcomes;
    if !problem.repeats.are_evidence {
        return problem.repeats.records(outcomes, &observations).observations;
    }
    if outcomes.counts.is_empty() || !problem.settings.merges {
        return observations;
    }
    let total: f64 = observations.iter().map(|&at| outcomes.count(at as usize)).sum();
    let share = (POOLED_ROWS.max(observations.len()) as f64 / total).min(1.0);
    let (mut rows, mut due) = (Vec::new(), 0.5);
    for at in observations {
        due += share * outcomes.count(at as usize);
        rows.resize(due as usize, at);
    }
    shuffled(rows.len(), random).iter().map(|&at| rows[at as usize]).collect()
}

fn walk(
    selector: &mut dyn Selector,
    procedure: &dyn Procedure,
    settings: &Settings,
    first_lambda: f64,
) -> Result<Path> {
    let mut steps = vec![first_step(selector, first_lambda)?];
    let stop = loop {
        let last = &steps[steps.len() - 1];
        let is_searching = last.has_selected_nothing() || last.score > LITTLE_EXPLAINED * steps[0].score;
        let patience = procedure.least_lambda_while_empty().filter(|_| is_searching);
        let is_excused = patience.is_some() && last.has_selected_nothing();
        if last.model.terms.len() >= settings.max_selected {
            break Stop::MaxSelected;
        } else if selector.is_exhausted() && (has_levelled(&steps) || last.lambda < LEAST_LAMBDA) {
            break Stop::NoEvidence;
        } else if last.lambda < patience.unwrap_or(LEAST_LAMBDA) {
            break Stop::LeastLambda;
        }
        let step = selector.select(last.lambda / 2.0)?;
        let has_news = step.model.terms.iter().any(|term| !last.model.has(term.column));
        let too_little =
            settings.min_improvement.is_some_and(|least| step.score > (1.0 - least) * last.score);
        steps.push(step);
        if has_news && too_little && !is_excused {
            break Stop::SmallImprovement;
        }
    };
    let admitted = &steps[..steps.len() - usize::from(stop == Stop::SmallImprovement)];
    let best = if procedure.trusts_last_step() { admitted.len() - 1 } else { lowest_score(admitted) };
    Ok(Path { steps, best, stop, unpenalized: selector.selection() })
}

/// Raises the penalty until nothing is selected that could be left out.
fn first_step(selector: &mut dyn Selector, mut lambda: f64) -> Result<Step> {
    loop {
        let step = selector.select(lambda)?;
        if step.has_selected_nothing() || lambda > MOST_LAMBDA {
            return Ok(step);
        }
        selector.restart();
        lambda *= 2.0;
    }
}

/// Whether the last halving of the penalty did little for the score.
fn has_levelled(steps: &[Step]) -> bool {
    matches!(steps, [.., before, last] if last.score > LEVELLED * before.score)
}

fn lowest_score(steps: &[Step]) -> usize {
    (0..steps.len()).min_by(|&a, &b| steps[a].score.total_cmp(&steps[b].score)).unwrap_or(0)
}
