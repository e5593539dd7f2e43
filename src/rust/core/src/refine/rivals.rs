//! The models with a background that compete with the one of the chosen columns, and their weights.

use std::sync::Arc;

use super::background::{BackgroundEffect, Basis, Screened};
use super::ensemble::Member;
use super::folds::{blend, stack};
use super::layout::Layout;
use super::losses;
use super::refinement::Refinement;
use super::tune::{Moving, State, Tuned, tune};
use crate::data::noise_at;
use crate::model::Problem;
use crate::response::Beliefs;
use crate::support::runtime::Result;
use crate::support::stats::{mean, t_statistic};

/// A background must gain this much in log-likelihood, and lower the losses by this t statistic.
const BACKGROUND_EVIDENCE: (f64, f64) = (3.0, 1.0);

/// A model, with its beliefs about each row from the others and its fitted values.
pub(super) struct Rival {
    pub member: Member,
    pub beliefs: Beliefs,
    pub fitted: Vec<f64>,
}

impl Rival {
    pub fn new(layout: &Layout, tuned: &Tuned, basis: Option<&Basis>) -> Self {
        Self {
            member: Member::new(layout, tuned, basis, 0.0),
            beliefs: tuned.cavities(),
            fitted: tuned.fitted(),
        }
    }

    /// A Lasso in the place of the background `alone`, whose variances it takes over.
    fn sparse(problem: &Problem, layout: &Layout, basis: &Basis, alone: &Tuned) -> Result<Self> {
        let (effect, held_out) = basis.sparse(problem, layout)?;
        let mut rival = Self { fitted: effect.fitted.clone(), ..Self::new(layout, alone, Some(basis)) };
        let surface = &mut rival.member.surfaces[0];
        surface.model.beta.fill(0.0);
        // Leverages that turn its residuals into its held-out errors, on average.
        let size = |fitted: &[f64]| {
            fitted.iter().zip(&surface.response).map(|(fit, y)| (y - fit).abs()).sum::<f64>()
        };
        surface.leverages.fill((1.0 - size(&effect.fitted) / size(&held_out)).clamp(0.0, 0.99));
        surface.background =
            Some(BackgroundEffect { variance: alone.posteriors[0].background_variance, ..effect });
        rival.beliefs[0].iter_mut().zip(held_out).for_each(|(belief, value)| belief.value = value);
        Ok(rival)
    }
}

/// The models with a background: beside the chosen columns and, if rows are so few that those owe much to
/// luck (`is_small`), without them.
pub(super) fn with_backgrounds(
    problem: &Problem,
    layout: &mut Layout,
    own: &Tuned,
    screened: &Screened,
    is_small: bool,
) -> Result<Option<(Basis, Vec<Rival>)>> {
    let information = |row: usize| own.state.data.iter().map(|data| data[row].variance.recip()).sum();
    let information: Vec<f64> = (0..layout.len()).map(information).collect();
    let Some(basis) = Basis::new(problem, &layout.sample.rows, &information, &screened.columns)? else {
        return Ok(None);
    };
    layout.add_background(basis.features(problem, &layout.sample.rows)?, basis.sizes());
    let layout = &*layout;
    let with_background = |state: &State| {
        tune(problem, layout, state.with(|composite| basis.propose(layout, composite, 1.0)), Moving::All)
    };
    let rival = |tuned: &Tuned| Rival::new(layout, tuned, Some(&basis));
    if !is_small {
        let joint = with_background(&own.state)?;
        let is_heard = joint.evidence >= own.evidence + BACKGROUND_EVIDENCE.0 + screened.luck
            || problem.settings.refinements.background.is_some();
        if !is_heard {
            return Ok(None);
        }
        let rivals = vec![rival(&with_coefficients(problem, layout, joint)?)];
        return Ok(Some((basis, rivals)));
    }
    let line = tune(problem, layout, State::new(problem, layout, &problem.model(Vec::new()))?, Moving::All)?;
    let alone = with_background(&line.state)?;
    let chosen = own.state.composites[0].model.terms.len();
    let luck = chosen as f64 * problem.price(layout.len());
    let is_rival = alone.evidence > (line.evidence + BACKGROUND_EVIDENCE.0).max(own.evidence - luck);
    if !is_rival && !screened.is_promising {
        return Ok(None);
    }
    let alone = with_coefficients(problem, layout, alone)?;
    let joint = if chosen == 0 {
        rival(&alone)
    } else {
        rival(&with_coefficients(problem, layout, with_background(&own.state)?)?)
    };
    let mut rivals = vec![joint, rival(&alone)];
    if layout.sample.is_gaussian() {
        rivals.push(Rival::sparse(problem, layout, &basis, &alone)?);
    }
    Ok(Some((basis, rivals)))
}

/// A background that was tuned as kernels gets the coefficients of its features, from which it predicts.
fn with_coefficients(problem: &Problem, layout: &Layout, tuned: Tuned) -> Result<Tuned> {
    if layout.kernels.is_empty() {
        return Ok(tuned);
    }
    let mut by_features = layout.clone();
    by_features.kernels = Arc::default();
    Ok(Tuned { posteriors: tuned.state.posteriors(problem, &by_features, false)?, ..tuned })
}

/// The rivals' weights, and the share of the first one's loss that they remove.
pub(super) fn weigh(
    problem: &Problem,
    layout: &Layout,
    dispersion: f64,
    rivals: &[Beliefs],
) -> Result<(Vec<f64>, f64)> {
    let only = |chosen: usize| (0..rivals.len()).map(|at| f64::from(at == chosen)).collect::<Vec<f64>>();
    if rivals.len() == 1 {
        return Ok((only(0), 0.0));
    }
    let is_forced = problem.settings.refinements.background == Some(true);
    let mut weights = if rivals.len() > 2 { stack(problem, layout, dispersion, rivals)? } else { only(1) };
    if is_forced && weights[0] == 1.0 {
        weights = only(1);
    }
    let before = losses(problem, layout, dispersion, &rivals[0])?;
    let after = losses(problem, layout, dispersion, &blend(rivals, &weights))?;
    let gains: Vec<f64> = before.iter().zip(after).map(|(before, after)| before - after).collect();
    // Where the noise varies, the noisiest rows would drown what the others show.
    let steadied = |(row, gain): (usize, &f64)| {
        gain * noise_at(&layout.given_noise, row) / noise_at(&layout.sample.noise, row)
    };
    let t = t_statistic(
        &gains.iter().enumerate().map(steadied).collect::<Vec<f64>>(),
        layout.sample.groups.as_deref(),
    );
    let is_adopted = is_forced || (t > BACKGROUND_EVIDENCE.1 && mean(&gains) > 0.0);
    Ok(if is_adopted { (weights, mean(&gains) / mean(&before).abs()) } else { (only(0), 0.0) })
}
