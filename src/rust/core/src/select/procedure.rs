//! What the path and the final fit ask of a procedure, and the parts that procedures share.

use super::Path;
use crate::data::{Sample, noise_at};
use crate::model::{Conditioning, Conventions, Model, Objective, Problem};
use crate::optimize::{Bridge, OrderedRows};
use crate::support::random::{Random, draw};
use crate::support::runtime::Result;
use crate::support::stats::mean_square;

/// A path that finds its own penalties ends below this one, which no longer moves the fit.
pub(super) const LEAST_LAMBDA: f64 = 0.5;

/// Without held-out rows, a model is scored on this many, each left out in turn.
const SCORED_ROWS: usize = 1000;

/// A way to select covariates and to fit the chosen ones.
pub(crate) trait Procedure: Sync {
    fn conventions(&self) -> Conventions;

    /// Lends `walk` a selector for this split.
    fn walk(
        &self,
        problem: &Problem,
        split: Split,
        random: Random,
        walk: &dyn Fn(&mut dyn Selector) -> Result<Path>,
    ) -> Result<Path>;

    /// The penalty down to which a path goes on while its model is empty, or as good as that.
    fn least_lambda_while_empty(&self) -> Option<f64>;

    /// Whether the path's last model is its best, since every covariate in it passed a test.
    fn trusts_last_step(&self) -> bool;

    /// The relevance, in standard units, from which a fit of all of `width` columns starts.
    fn starting_relevance(&self, width: usize) -> f64;

    /// The number of neighbours in the final fit of so many rows.
    fn neighbors(&self, rows: usize) -> usize;

    /// The final parameters. Without a `penalty`, `start` is a model of a path. Rough ones do for a model that is
    /// only reported.
    fn refit(
        &self,
        objective: &Objective,
        rows: &mut OrderedRows,
        start: Model,
        penalty: Option<&Bridge>,
        is_rough: bool,
    ) -> Result<Refitted>;
}

pub(crate) struct Refitted {
    pub model: Model,
    pub converged: bool,
    /// Whether the variance is to be estimated again from the neighbours of all rows.
    pub frees_variance: bool,
    /// The summands that the parameters were fitted to, if they were to one set.
    pub conditioning: Option<Conditioning>,
}

/// Chosen covariates, and the log-likelihood that choosing them among many may owe to luck.
#[derive(Debug, Clone)]
pub struct Selection {
    pub model: Model,
    pub selection_bias: f64,
}

/// The model at one penalty.
#[derive(Debug, Clone)]
pub struct Step {
    pub lambda: f64,
    pub model: Model,
    /// The root mean square error on the held-out rows.
    pub score: f64,
}

impl Step {
    pub(super) fn has_selected_nothing(&self) -> bool {
        self.model.terms.iter().all(|term| term.kept || term.fixed)
    }
}

/// Forward-backward selection that remembers where it stands.
pub(crate) trait Selector: Send {
    /// Selects at `lambda`, warm-started from the last call.
    fn select(&mut self, lambda: f64) -> Result<Step>;

    /// Forgets what was selected at a first penalty that proved too low.
    fn restart(&mut self) {}

    /// Whether no lower penalty can select more.
    fn is_exhausted(&self) -> bool;

    /// The model without a penalty, if the selection rests on one.
    fn selection(&self) -> Option<Selection> {
        None
    }
}

/// The observations to select on, in random order, and those to score on.
#[derive(Clone)]
pub(crate) struct Split {
    pub train: Vec<u32>,
    pub held_out: Vec<u32>,
}

/// Scores models on held-out rows. Without any, it leaves training rows out one at a time.
pub(super) struct Scorer {
    /// For each latent function, the training rows and then the held-out ones.
    samples: Vec<Sample>,
    known: usize,
    targets: Vec<u32>,
    m: usize,
}

impl Scorer {
    pub fn new(samples: Vec<Sample>, known: usize, m: usize, random: &mut Random) -> Self {
        let all = samples[0].len();
        let targets = if known == all {
            draw(known, SCORED_ROWS / samples.len().isqrt(), random)
        } else {
            (known as u32..all as u32).collect()
        };
        Self { samples, known, targets, m }
    }

    pub fn step(&self, problem: &Problem, lambda: f64, model: Model) -> Result<Step> {
        let first = problem.objective(&self.samples[0], &model);
        let (blocks, mut weighted) =
            (first.leave_out(&model, self.known, &self.targets, self.m)?, Vec::new());
        for sample in &self.samples {
            let errors = Objective { sample, ..first.clone() }.errors(&model, &blocks)?.0;
            weighted.extend(
                errors
                    .iter()
                    .zip(&self.targets)
                    .map(|(error, &row)| error / noise_at(&sample.noise, row as usize).sqrt()),
            );
        }
        Ok(Step { lambda, model, score: mean_square(&weighted).sqrt() })
    }
}
