//! Trees for ordered classes that follow no single scale, as when the middle class has causes of its own.
//!
//! The ordinal model puts all the classes on one latent scale. These trees ignore the order, and have a latent function
//! for each class. With the trees' share s, a class gets the probability s · (that of the trees) + (1 − s) · (that of
//! the scale).

use super::search::Role;
use crate::refine::ensemble::stacking::{Losses, Stacking};
use crate::response::MultinomialLoss;
use crate::support::points::Points;
use crate::support::runtime::Result;
use crate::trees::Targets;

/// There are no such trees for more classes than this. Each class costs a forest, and a response with more is a count
/// or a score, whose order is not in doubt.
const MOST_CLASSES: usize = 12;

/// The number of steps of the EM algorithm that finds the trees' share.
const MIXTURE_STEPS: usize = 50;

/// The role of trees that treat ordered classes as unordered.
pub(super) struct AsUnordered<'a> {
    stacking: &'a Stacking<'a>,
    /// The probability that the ordinal model gave each left-out row's class.
    chances_of_scale: Vec<f64>,
    targets: Targets,
    levels: Vec<f64>,
}

impl<'a> AsUnordered<'a> {
    /// The only fit of the `stacking` is the stack so far. Coefficients, offsets and random effects have a meaning only
    /// on the one scale, so with any of those the result is `None`, as it is for too few or too many classes.
    pub fn new(stacking: &'a Stacking, folds: Vec<u32>) -> Result<Option<Self>> {
        let sample = stacking.sample;
        let outcomes = &sample.outcomes;
        let classes = outcomes.knots + 1;
        if !sample.is_function_alone()
            || !outcomes.offsets.is_empty()
            || !(3..=MOST_CLASSES).contains(&classes)
        {
            return Ok(None);
        }
        let targets = Targets {
            loss: Box::new(MultinomialLoss::of_ordered(outcomes)),
            weights: outcomes.first_counts(sample.len()),
            offsets: Points::from_fn(sample.len(), classes, |_, _| 0.0),
            folds,
        };
        // A loss is the optimism less the log probability.
        let optimism = stacking.fits[0].optimism;
        let chances_of_scale = stacking.losses_of(0)?[0].iter().map(|loss| (optimism - loss).exp()).collect();
        Ok(Some(Self {
            stacking,
            chances_of_scale,
            levels: targets.best_levels(vec![0.0; classes]),
            targets,
        }))
    }

    /// The probability that the trees gave each left-out row's class.
    fn chances(&self, links: &Points) -> Vec<f64> {
        (0..links.len()).map(|row| (-self.targets.loss.at(row, links.row(row))).exp()).collect()
    }
}

/// The best share for trees with these left-out `links`, beside the only fit of a `stacking`; `None` if the model can
/// have no such trees.
pub(crate) fn best_unordered_share(stacking: &Stacking, links: &Points) -> Result<Option<f64>> {
    AsUnordered::new(stacking, Vec::new())?.map(|role| role.best_shares(links)).transpose()
}

impl Role for AsUnordered<'_> {
    type Shares = f64;

    fn targets(&self) -> &Targets {
        &self.targets
    }

    fn levels(&self) -> &[f64] {
        &self.levels
    }

    /// The mixture's likeliest weight, by the EM algorithm. Each step sets the share to the mean posterior probability
    /// that a row's class came from the trees.
    fn best_shares(&self, links: &Points) -> Result<f64> {
        let chances = self.chances(links);
        let weights = &self.targets.weights[..links.len()];
        let step = |share: f64| {
            let of_trees = |row: usize| {
                weights[row] * share * chances[row]
                    / (share * chances[row] + (1.0 - share) * self.chances_of_scale[row])
            };
            (0..links.len()).map(of_trees).sum::<f64>() / weights.iter().sum::<f64>()
        };
        Ok((0..MIXTURE_STEPS).fold(0.5, |share, _| step(share)))
    }

    fn losses(&self, links: &Points, &share: &f64) -> Result<Losses> {
        let loss = |(of_trees, of_scale): (f64, &f64)| {
            self.stacking.fits[0].optimism - (share * of_trees + (1.0 - share) * of_scale).ln()
        };
        Ok(vec![self.chances(links).into_iter().zip(&self.chances_of_scale).map(loss).collect()])
    }
}
