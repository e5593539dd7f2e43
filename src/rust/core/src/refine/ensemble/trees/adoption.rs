//! Gives a refined model the trees that improve it.

use super::on_link::OnLink;
use super::search::{ForestSearch, Found, Role, folds};
use super::unordered::AsUnordered;
use crate::data::Family;
use crate::refine::ensemble::refined::Refined;
use crate::refine::ensemble::stacking::{HeldOut, Stacking};
use crate::refine::members::trial::FitContext;
use crate::refine::result::stack::Stack;
use crate::refine::result::tree_members::{Trees, Unordered};
use crate::response::Likelihood;
use crate::support::points::all_rows;
use crate::support::runtime::Result;

/// Trees that the caller wants get at least this share.
const LEAST_WANTED: f64 = 0.1;

pub(crate) struct TreeTrial<'a> {
    pub context: FitContext<'a>,
    /// The log-likelihood that the choice of columns could have gained by luck.
    pub selection_bias: f64,
}

impl TreeTrial<'_> {
    /// Whether trees would get a share beside a plain Gaussian model without a stack, whose coefficients are `beta`.
    pub fn would_gain(&self, refined: &Refined, beta: &[Vec<f64>]) -> Result<bool> {
        let likelihood = Likelihood::new(Family::Gaussian);
        let stacking = self.stacking(refined, &likelihood);
        let Some(role) = self.on_link(refined, &stacking, beta) else { return Ok(false) };
        Ok(self.search(refined, &stacking, &role, false)?.is_some())
    }

    /// The `refined` model must have a stack.
    pub fn improve(&self, refined: &mut Refined) -> Result<()> {
        self.add_on_link(refined)?;
        if self.context.pool.sample.outcomes.family == Family::Ordinal {
            self.add_unordered(refined)?;
        }
        Ok(())
    }

    fn add_on_link(&self, refined: &mut Refined) -> Result<()> {
        let FitContext { problem, pool, .. } = self.context;
        let is_wanted = problem.settings.trees == Some(true);
        let likelihood = stack_of(refined).likelihood.clone();
        let stacking = self.stacking(refined, &likelihood);
        let estimates = refined.estimates.as_ref().expect("a stack has estimates");
        let Some(role) = self.on_link(refined, &stacking, &estimates.beta) else { return Ok(()) };
        let Some(found) = self.search(refined, &stacking, &role, is_wanted)? else { return Ok(()) };
        let mut shares = found.shares.times(found.earned);
        if is_wanted {
            shares.replaced = shares.replaced.max(LEAST_WANTED);
            shares.added = shares.added.max(LEAST_WANTED);
        }
        shares.noise = role.noise_left(&found.links, &shares);
        self.read_others(refined, &found);

        let checks = &mut refined.checks;
        HeldOut { forecast: checks.forecast, optimism: checks.optimism } =
            role.held_out(&found.links, &shares);
        checks.of_new_groups =
            checks.of_new_groups.as_ref().map(|own| role.joined(own, &found.links, &shares));
        if pool.sample.is_gaussian() {
            refined.noise = checks.forecast.typical_noise(&pool.sample);
            refined.estimates.iter_mut().for_each(|estimates| estimates.noise *= shares.noise);
        } else {
            let (outcomes, rows) =
                (pool.sample.outcomes_of_family(&pool.evidence), all_rows(checks.observations.len()));
            let beliefs = checks.forecast.with_noise();
            stack_of(refined).likelihood =
                likelihood.clone().concluded(problem.runtime, outcomes, &rows, &beliefs)?;
        }
        stack_of(refined).trees = Some(Trees {
            grown: found.grown,
            linear_mean: role.linear_mean,
            shares,
            likelihood_of_processes: likelihood.clone(),
        });
        Ok(())
    }

    fn add_unordered(&self, refined: &mut Refined) -> Result<()> {
        let likelihood = stack_of(refined).likelihood.clone();
        let stacking = self.stacking(refined, &likelihood);
        let Some(folds) = folds(self.context) else { return Ok(()) };
        let Some(role) = AsUnordered::new(&stacking, folds)? else { return Ok(()) };
        let Some(found) = self.search(refined, &stacking, &role, false)? else { return Ok(()) };
        self.read_others(refined, &found);
        Unordered::join(&found.links, &[], &mut refined.checks.forecast);
        stack_of(refined).unordered =
            Some(Unordered { grown: found.grown, share: found.earned * found.shares });
        Ok(())
    }

    /// The left-out errors of the `refined` model.
    fn stacking<'a>(&'a self, refined: &Refined, likelihood: &'a Likelihood) -> Stacking<'a> {
        let FitContext { problem, pool, .. } = self.context;
        Stacking {
            runtime: problem.runtime,
            random: problem.random(),
            sample: &pool.sample,
            evidence: &pool.evidence,
            likelihood,
            fits: vec![HeldOut {
                forecast: refined.checks.forecast.clone(),
                optimism: refined.checks.optimism,
            }],
        }
    }

    fn on_link<'a>(
        &self,
        refined: &Refined,
        stacking: &'a Stacking,
        beta: &[Vec<f64>],
    ) -> Option<OnLink<'a>> {
        let population = refined.checks.population.as_ref().unwrap_or(&refined.checks.forecast);
        let optimism = 0.5 * self.selection_bias / self.context.pool.size();
        Some(OnLink::new(stacking, population, beta.to_vec(), folds(self.context)?, optimism))
    }

    fn search<R: Role>(
        &self,
        refined: &Refined,
        stacking: &Stacking,
        role: &R,
        is_wanted: bool,
    ) -> Result<Option<Found<R::Shares>>> {
        ForestSearch { context: self.context, stacking, role, others: &refined.others, is_wanted }.run()
    }

    /// Lets the stack keep the unchosen columns that the trees read.
    fn read_others<S>(&self, refined: &mut Refined, found: &Found<S>) {
        refined.adopted.background |= found.others != refined.others;
        refined.read_others(self.context.problem, &found.others);
        refined.background_gain = 1.0 - (1.0 - refined.background_gain) * (1.0 - found.background_gain);
    }
}

fn stack_of(refined: &mut Refined) -> &mut Stack {
    refined.stack.as_mut().expect("trees join a stack")
}
