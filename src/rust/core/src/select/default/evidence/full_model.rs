//! The two models in the test of a term: the *full* model that has the term, and the *reduced* model that lacks it.
//!
//! The tests of all the terms share one full model, so its likelihood and its features are computed once, here.

use crate::model::{Model, Objective, Summands};
use crate::select::default::score_test::{CURVE_FEATURES, Nuisance, Whitening};
use crate::select::default::stage::Stage;
use crate::support::random::Random;
use crate::support::runtime::Result;

/// A score test holds a line in each other term fixed. It holds curves fixed too, as long as all terms together have at
/// most one feature for each `ROWS_PER_FEATURE` rows, and at most `MOST_FEATURES`.
const ROWS_PER_FEATURE: usize = 30;
const MOST_FEATURES: usize = 128;

/// A fitted model whose terms are tested.
pub(super) struct FullModel<'a> {
    pub stage: &'a Stage<'a>,
    pub model: &'a Model,
    pub objective: Objective<'a>,
    /// The model's log-likelihood, row by row.
    pub summands: Summands,
    pub whitening: Whitening<'a>,
    /// The whitened features of the linear mean and of all the terms.
    pub nuisance: Nuisance,
    /// The most log-likelihood that the doubted terms can have gained together; huge if no bound is known.
    pub joint_gain: f64,
    /// The number of doubted terms that are still in the model.
    pub doubted_count: usize,
    /// The seed for shuffled copies of the terms, so that parallel tests need no common generator.
    pub seed: u64,
}

/// The model without the tested term.
#[derive(Clone, Copy)]
pub(super) struct ReducedModel<'a> {
    /// Its log-likelihood and its scores, row by row.
    pub summands: &'a Summands,
    /// Whether its parameters are at their optimum. If they are still the full model's, the term's gain is overstated.
    pub is_at_optimum: bool,
}

impl<'a> FullModel<'a> {
    /// Prepares the tests of the `doubted` columns. Without them all, the log-likelihood is known to reach the `floor`.
    pub fn new(
        stage: &'a Stage<'a>,
        model: &'a Model,
        doubted: &[usize],
        floor: f64,
        random: &mut Random,
    ) -> Result<Self> {
        let objective = stage.objective(model);
        let summands = stage.summands_with(&objective, model)?;
        let whitening = Whitening::new(stage, model)?;
        Ok(Self {
            nuisance: features_of_terms(stage, model, &whitening),
            joint_gain: summands.loglik() - floor,
            doubted_count: doubted.iter().filter(|&&column| model.has(column)).count(),
            seed: rand::RngCore::next_u64(random),
            stage,
            model,
            objective,
            summands,
            whitening,
        })
    }

    /// Returns the same full model, with its rows whitened for the noise, random effects and fields of `other`.
    pub fn whitened_under(&self, other: &Model) -> Result<Self> {
        let whitening = Whitening::new(self.stage, other)?;
        let nuisance = features_of_terms(self.stage, self.model, &whitening);
        Ok(Self {
            whitening,
            nuisance,
            objective: self.objective.clone(),
            summands: self.summands.clone(),
            ..*self
        })
    }
}

/// Returns the features of the linear mean, and as many features of each of the `model`'s terms as are affordable.
fn features_of_terms(stage: &Stage, model: &Model, whitening: &Whitening) -> Nuisance {
    let affordable_per_term = (stage.len() / ROWS_PER_FEATURE).min(MOST_FEATURES) / model.terms.len();
    Nuisance::of_columns(stage, whitening, &model.columns(), affordable_per_term.clamp(1, 2 * CURVE_FEATURES))
}
