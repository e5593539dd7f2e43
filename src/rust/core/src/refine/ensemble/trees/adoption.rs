//! Gives a refined model the boosted trees that improve it. This is the last step of the refinement.
//!
//! Every family tries trees that move the linear predictor, or *link*. Ordered classes then also try trees that ignore
//! their order. A forest that earns a share joins the stack, and the model's left-out forecasts, noise and dispersion
//! are renewed to include it.

use super::on_link::OnLink;
use super::search::{ForestSearch, Found, Role, folds};
use super::unordered::AsUnordered;
use crate::data::Family;
use crate::refine::ensemble::refined::Refined;
use crate::refine::ensemble::stacking::{HeldOut, Stacking, optimism_of_selection};
use crate::refine::members::trial::FitContext;
use crate::refine::result::stack::Stack;
use crate::refine::result::tree_members::{Trees, Unordered};
use crate::response::Likelihood;
use crate::support::points::all_rows;
use crate::support::runtime::Result;

/// Trees that the caller has forced get at least this share.
const LEAST_WANTED: f64 = 0.1;

/// The attempt to add trees to one refined model.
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
        let is_wanted = false;
        Ok(self.search(refined, &stacking, &role, is_wanted)?.is_some())
    }

    /// Adds each kind of forest that earns a share. The `refined` model must have a stack.
    pub fn improve(&self, refined: &mut Refined) -> Result<()> {
        self.add_on_link(refined)?;
        if self.context.pool.sample.outcomes.family == Family::Ordinal {
            self.add_unordered(refined)?;
        }
        Ok(())
    }

    /// Tries trees that move the link.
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
        self.keep_unchosen_columns(refined, &found);

        let checks = &mut refined.checks;
        HeldOut { forecast: checks.forecast, optimism: checks.optimism } =
            role.held_out(&found.links, &shares);
        checks.of_new_groups =
            checks.of_new_groups.as_ref().map(|own| role.joined(own, &found.links, &shares));
        if pool.sample.is_gaussian() {
            refined.noise = checks.forecast.typical_noise(&pool.sample);
            refined.estimates.iter_mut().for_each(|estimates| estimates.noise *= shares.noise);
        } else {
            // The dispersion or baseline is fitted again, to the forecast with the trees.
            let outcomes = pool.sample.outcomes_of_family(&pool.evidence);
            let rows = all_rows(checks.observations.len());
            let beliefs = checks.forecast.with_noise();
            stack_of(refined).likelihood =
                likelihood.clone().settled_on_rows(problem.runtime, outcomes, &rows, &beliefs)?;
        }
        stack_of(refined).trees = Some(Trees {
            grown: found.grown,
            linear_mean: role.linear_mean,
            shares,
            likelihood_of_processes: likelihood.clone(),
        });
        Ok(())
    }

    /// Tries trees that treat ordered classes as unordered. The caller cannot force these.
    fn add_unordered(&self, refined: &mut Refined) -> Result<()> {
        let likelihood = stack_of(refined).likelihood.clone();
        let stacking = self.stacking(refined, &likelihood);
        let Some(folds) = folds(self.context) else { return Ok(()) };
        let Some(role) = AsUnordered::new(&stacking, folds)? else { return Ok(()) };
        let is_wanted = false;
        let Some(found) = self.search(refined, &stacking, &role, is_wanted)? else { return Ok(()) };
        self.keep_unchosen_columns(refined, &found);
        Unordered::join(&found.links, &[], &mut refined.checks.forecast);
        stack_of(refined).unordered =
            Some(Unordered { grown: found.grown, share: found.earned * found.shares });
        Ok(())
    }

    /// The scoring of left-out rows, with the `refined` model as its only fit.
    fn stacking<'a>(&'a self, refined: &Refined, likelihood: &'a Likelihood) -> Stacking<'a> {
        let so_far = HeldOut { forecast: refined.checks.forecast.clone(), optimism: refined.checks.optimism };
        Stacking::of_pool(self.context, likelihood, vec![so_far])
    }

    /// The role of trees on the link, beside processes with the coefficients `beta`; `None` if the rows cannot be cut
    /// into folds.
    fn on_link<'a>(
        &self,
        refined: &Refined,
        stacking: &'a Stacking,
        beta: &[Vec<f64>],
    ) -> Option<OnLink<'a>> {
        let population = refined.checks.population.as_ref().unwrap_or(&refined.checks.forecast);
        let optimism = optimism_of_selection(self.selection_bias, self.context.pool.size());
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

    /// Makes the stack keep the unchosen columns that the trees read, and adds what those gain to the model's account.
    fn keep_unchosen_columns<S>(&self, refined: &mut Refined, found: &Found<S>) {
        refined.adopted.background |= found.others != refined.others;
        refined.keep_unchosen_columns(self.context.problem, &found.others);
        refined.background_gain = 1.0 - (1.0 - refined.background_gain) * (1.0 - found.background_gain);
    }
}

fn stack_of(refined: &mut Refined) -> &mut Stack {
    refined.stack.as_mut().expect("trees join a stack")
}
