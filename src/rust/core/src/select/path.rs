//! The walk down the penalties, and its stopping rules.

use super::published::Published;
use super::supported::Supported;
use crate::Random;
use crate::model::Model;
use crate::problem::Problem;
use crate::runtime::Result;
use crate::sample::{Sample, draw, shuffled};
use crate::settings::Preset;
use crate::stats::mean_square;

/// A path that finds its own penalties ends below this one, which no longer moves the fit.
pub(super) const LEAST_LAMBDA: f64 = 0.5;

/// The paper's path goes on to this one, the least of the authors' scripts, while its model is empty.
const LEAST_LAMBDA_WHILE_EMPTY: f64 = LEAST_LAMBDA / 64.0;

/// The model at one penalty.
#[derive(Debug, Clone)]
pub struct Step {
    pub lambda: f64,
    pub model: Model,
    /// The root mean square error on the held-out rows.
    pub score: f64,
}

impl Step {
    fn has_selected_nothing(&self) -> bool {
        self.model.terms.iter().all(|term| term.kept || term.fixed)
    }
}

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
}

/// Forward-backward selection that remembers where it stands.
pub(super) trait Selector {
    /// Selects at `lambda`, warm-started from the last call.
    fn select(&mut self, lambda: f64) -> Result<Step>;

    /// Forgets what was selected at a first penalty that proved too low.
    fn restart(&mut self) {}

    /// Whether no lower penalty can select more.
    fn is_exhausted(&self) -> bool;
}

/// The observations to select on, in random order, and those to score on.
pub(super) struct Split {
    pub train: Vec<u32>,
    pub held_out: Vec<u32>,
}

/// Scores models on held-out rows. Without any, it leaves training rows out one at a time.
pub(super) struct Scorer {
    /// The training rows and then the held-out ones.
    sample: Sample,
    known: usize,
    targets: Vec<u32>,
    m: usize,
}

impl Scorer {
    pub fn new(problem: &Problem, train: &[u32], held_out: &[u32], m: usize, random: &mut Random) -> Self {
        let (known, sample) = (train.len(), problem.sample.subset(&[train, held_out].concat()));
        let targets = if held_out.is_empty() {
            draw(known, 1000, random)
        } else {
            (known as u32..sample.len() as u32).collect()
        };
        Self { sample, known, targets, m }
    }

    pub fn step(&self, problem: &Problem, lambda: f64, model: Model) -> Result<Step> {
        let likelihood = problem.likelihood(&self.sample, &model);
        let blocks = likelihood.leave_out(&model, self.known, &self.targets, self.m)?;
        let score = mean_square(&likelihood.errors(&model, &blocks)?.0).sqrt();
        Ok(Step { lambda, model, score })
    }
}

impl Problem<'_> {
    /// Walks the decreasing `lambdas`, or without them halves the penalty until a rule stops it.
    /// The `held_out` observations are scored, and not fitted.
    pub fn path(&self, held_out: &[u32], lambdas: Option<&[f64]>) -> Result<Path> {
        let mut random = self.random();
        let mut is_held = vec![false; self.sample.len()];
        held_out.iter().for_each(|&at| is_held[at as usize] = true);
        let mut train = shuffled(self.sample.len(), &mut random);
        train.retain(|&at| !is_held[at as usize]);
        let first_lambda = train.len() as f64;
        let split = Split { train, held_out: held_out.to_vec() };
        let mut selector: Box<dyn Selector> = match self.settings.preset {
            Preset::Default => Box::new(Supported::new(self, split, random)?),
            Preset::Paper => Box::new(Published::new(self, &split, random)?),
        };
        let Some(lambdas) = lambdas else { return self.walk(selector.as_mut(), first_lambda) };
        let steps = lambdas.iter().map(|&lambda| selector.select(lambda)).collect::<Result<Vec<_>>>()?;
        Ok(Path { best: lowest_score(&steps), steps, stop: Stop::EndOfLambdas })
    }

    fn walk(&self, selector: &mut dyn Selector, first_lambda: f64) -> Result<Path> {
        let mut steps = vec![first_step(selector, first_lambda)?];
        let stop = loop {
            let last = &steps[steps.len() - 1];
            let is_starting = self.settings.preset == Preset::Paper && last.has_selected_nothing();
            let least_lambda = if is_starting { LEAST_LAMBDA_WHILE_EMPTY } else { LEAST_LAMBDA };
            if last.model.terms.len() >= self.settings.max_selected {
                break Stop::MaxSelected;
            } else if selector.is_exhausted() && (has_levelled(&steps) || last.lambda < LEAST_LAMBDA) {
                break Stop::NoEvidence;
            } else if last.lambda < least_lambda {
                break Stop::LeastLambda;
            }
            let step = selector.select(last.lambda / 2.0)?;
            let has_news = step.model.terms.iter().any(|term| !last.model.has(term.column));
            let too_little =
                self.settings.min_improvement.is_some_and(|least| step.score > (1.0 - least) * last.score);
            steps.push(step);
            // As in the authors' scripts: a fake that enters first must not end the search.
            if has_news && too_little && !is_starting {
                break Stop::SmallImprovement;
            }
        };
        let admitted = &steps[..steps.len() - usize::from(stop == Stop::SmallImprovement)];
        let best =
            if self.settings.preset == Preset::Default { admitted.len() - 1 } else { lowest_score(admitted) };
        Ok(Path { steps, best, stop })
    }
}

/// Raises the penalty until nothing is selected that could be left out.
fn first_step(selector: &mut dyn Selector, mut lambda: f64) -> Result<Step> {
    loop {
        let step = selector.select(lambda)?;
        if step.has_selected_nothing() || lambda > 1e15 {
            return Ok(step);
        }
        selector.restart();
        lambda *= 2.0;
    }
}

/// Whether the last halving of the penalty did little for the score.
fn has_levelled(steps: &[Step]) -> bool {
    matches!(steps, [.., before, last] if last.score > 0.99 * before.score)
}

fn lowest_score(steps: &[Step]) -> usize {
    (0..steps.len()).min_by(|&a, &b| steps[a].score.total_cmp(&steps[b].score)).unwrap_or(0)
}
