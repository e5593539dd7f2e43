//! The steps of refining a model, and the rules for adopting each.

use super::additive::MainEffects;
use super::background::{Screened, screen};
use super::composite::Role;
use super::ensemble::{Ensemble, Member};
use super::folds::{blend, honest_beliefs};
use super::layout::{BLOCK_ROWS, Layout};
use super::refinement::{Refinement, TEST_STRENGTH, is_promising};
use super::rivals::{Rival, weigh, with_backgrounds};
use super::tune::{Moving, State, Tuned, tune};
use super::warps::Warps;
use super::{Records, Spread, Squares};
use crate::data::{Estimate, noise_at, pick};
use crate::model::{Model, NEGLIGIBLE_SHARE, Problem, Refinements};
use crate::response::Beliefs;
use crate::select::Procedure;
use crate::support::dense::Matrix;
use crate::support::points::Points;
use crate::support::random::{draw, spaced};
use crate::support::runtime::Result;
use crate::support::stats::mean;

/// The refinements are tested on the first number of rows, and fitted to the second.
const TESTED_ROWS: usize = 3000;
const FITTED_ROWS: usize = 20_000;

/// Taking a refinement on to many more rows costs as much as the fit, so it must gain this much a row.
const GAIN_FOR_MANY_ROWS: f64 = 0.01;

/// The tests' blocks cost as much as one of this many rows.
const TESTED_BLOCK_ROWS: usize = 650;

/// The selection's luck matters up to the first number of rows, and for a background's weight up to the
/// second. Folds then measure it; with fewer than the third they would have nothing to select from.
const LUCKY_ROWS: (usize, usize, usize) = (300, 700, 20);

const FEW_COLUMNS: usize = 200;

/// Noise varies in the fit only if it is this share of the errors' variance.
const NOISY_SHARE: f64 = 0.2;

/// The stationary model of a family other than the Gaussian.
pub(crate) struct Latent {
    /// One for each latent function, with the covariance of its coefficients, and the information in its
    /// relevances and its variance.
    pub models: Vec<(Model, Vec<f64>, Matrix)>,
    pub loglik: f64,
    /// The share of the rows that it was fitted to.
    pub share: f64,
    pub converged: bool,
}

pub(crate) struct Refined {
    /// `None` if the plain Gaussian model stands. Its surfaces hold the `observations` only.
    pub ensemble: Option<Ensemble>,
    pub observations: Vec<u32>,
    pub latent: Option<Latent>,
    pub adopted: Refinements<bool>,
    pub dispersion: f64,
    /// At the observations, from the others; empty for a plain Gaussian model without folds.
    pub beliefs: Beliefs,
    /// Whether each of those rests on all the other rows, and none on its own group.
    pub is_exact: bool,
    /// The number of parameters that were fitted to the rows behind the `beliefs`; `None` after folds.
    pub optimism: Option<f64>,
    /// The share of the loss that the background removes.
    pub background_gain: f64,
}

struct Refiner<'a> {
    problem: &'a Problem<'a>,
    /// The columns of the covariates behind the table.
    chosen: &'a [usize],
    model: &'a Model,
    wanted: Refinements<Option<bool>>,
}

/// What the tests on a plain fit call for.
struct Findings {
    refinements: Vec<&'static dyn Refinement>,
    noise_varies: bool,
    background: Option<Screened>,
}

/// `model` is the plain one, on `table`, whose first columns are the `chosen` ones.
pub(crate) fn refine(
    problem: &Problem,
    procedure: &dyn Procedure,
    records: &Records,
    chosen: &[usize],
    (table, model): (&Points, &Model),
) -> Result<Refined> {
    let refiner = Refiner { problem, chosen, model, wanted: problem.settings.refinements };
    let (originals, is_gaussian) = (records.originals(), records.sample.is_gaussian());
    let lay_out = |most: usize, block: usize| {
        let rows = pick(&originals, &draw(originals.len(), most, &mut problem.random()));
        Layout::new(&records.sample, table, &rows, model, block)
    };
    let may_fold =
        problem.settings.reselects && records.sample.groups.is_none() && originals.len() >= LUCKY_ROWS.2;
    let has_folds = may_fold && originals.len() <= LUCKY_ROWS.0;
    let mut layout = lay_out(FITTED_ROWS, BLOCK_ROWS.0);
    let start = State::new(problem, &layout, model)?;
    let plain = if is_gaussian { None } else { Some(tune(problem, &layout, start.clone(), Moving::All)?) };
    let findings = match &plain {
        Some(plain) => refiner.test(&layout, &plain.state)?,
        None => {
            let tested = lay_out(TESTED_ROWS, TESTED_BLOCK_ROWS);
            refiner.test(&tested, &State::new(problem, &tested, model)?)?
        }
    };
    let latent = plain.as_ref().map(|plain| latent(&layout, plain, originals.len()));
    let mut refined = Refined {
        ensemble: None,
        observations: layout.observations.clone(),
        latent,
        adopted: Refinements::default(),
        dispersion: 0.0,
        beliefs: Vec::new(),
        is_exact: layout.blocks(true).len() == 1 && layout.sample.groups.is_none(),
        optimism: None,
        background_gain: 0.0,
    };
    let is_changed = !findings.refinements.is_empty() || findings.noise_varies || table.dim() > chosen.len();
    let is_small = may_fold && layout.len() <= LUCKY_ROWS.1;
    // On few rows the chosen columns' luck hides a background from the test.
    let screened = findings.background.filter(|found| found.is_promising || is_small);
    if is_gaussian && !is_changed && !has_folds && screened.is_none() {
        return Ok(refined);
    }

    problem.runtime.report("Refining", chosen.len());
    let mut ensemble = Ensemble { family: records.sample.outcomes.family, ..Ensemble::default() };
    let mut state = plain.as_ref().map_or(start, |plain| plain.state.clone());
    if findings.noise_varies {
        ensemble.noise = refiner.vary_noise(&mut layout, &mut state)?;
    }
    let own = match plain {
        Some(plain) if !is_changed => plain,
        _ => {
            let propose = |state: State, refinement: &&dyn Refinement| {
                state.with(|composite| refinement.propose(&layout, composite, 1.0))
            };
            tune(problem, &layout, findings.refinements.iter().fold(state, propose), Moving::All)?
        }
    };
    let (mut basis, mut rivals) = (None, vec![Rival::new(&layout, &own, None)]);
    if let Some(screened) = screened {
        problem.runtime.report("Fitting the background", chosen.len());
        if let Some(found) = with_backgrounds(problem, &mut layout, &own, &screened, is_small)? {
            basis = Some(found.0);
            rivals.extend(found.1);
        }
    }
    let mut beliefs: Vec<Beliefs> = rivals.iter().map(|rival| rival.beliefs.clone()).collect();
    refined.dispersion = own.state.dispersion;
    if has_folds || (is_small && basis.is_some()) {
        problem.runtime.report("Repeating the selection on folds", chosen.len());
        let honest = honest_beliefs(problem, procedure, &layout, &findings.refinements, basis.as_ref())?;
        beliefs.iter_mut().zip(honest).for_each(|(beliefs, honest)| *beliefs = honest);
    } else {
        refined.optimism = Some(own.free_parameters(problem));
    }
    let (weights, gain) = weigh(problem, &layout, refined.dispersion, &beliefs)?;
    (refined.beliefs, refined.background_gain) = (blend(&beliefs, &weights), gain);
    if let Some(noise) = &ensemble.noise {
        let blended =
            |row: usize| rivals.iter().zip(&weights).map(|(rival, weight)| weight * rival.fitted[row]).sum();
        ensemble.shift =
            balancing_shift(&layout, &(0..layout.len()).map(blended).collect::<Vec<f64>>(), noise);
    }
    let mut members: Vec<Member> =
        rivals.into_iter().zip(weights).map(|(rival, weight)| Member { weight, ..rival.member }).collect();
    members.retain(|member| member.surfaces[0].background.is_none() || member.weight > 0.0);
    ensemble.background = basis.filter(|_| members.len() > 1).map(|basis| basis.background);
    refined.adopted = Refinements {
        warp: own.has(Role::Warp),
        additive: own.has(Role::Additive),
        background: members.len() > 1,
        varying_noise: ensemble.noise.is_some(),
    };
    refined.ensemble =
        (!is_gaussian || is_changed || members.len() > 1).then_some(Ensemble { members, ..ensemble });
    Ok(refined)
}

impl Refiner<'_> {
    fn test(&self, layout: &Layout, state: &State) -> Result<Findings> {
        let (problem, wanted) = (self.problem, self.wanted);
        let mut findings = Findings { refinements: Vec::new(), noise_varies: false, background: None };
        if [wanted.warp, wanted.additive, wanted.background, wanted.varying_noise] == [Some(false); 4] {
            return Ok(findings);
        }
        let offered: [(&'static dyn Refinement, _); 2] =
            [(&Warps, wanted.warp), (&MainEffects, wanted.additive)];
        let offered: Vec<_> = offered
            .into_iter()
            .filter(|offer| offer.1 != Some(false) && !self.model.terms.is_empty())
            .collect();
        let tested = offered.iter().fold(state.clone(), |state, offer| {
            state.with(|composite| offer.0.propose(layout, composite, TEST_STRENGTH))
        });
        let posteriors = tested.posteriors(problem, layout, !offered.is_empty())?;
        let errors: Vec<Vec<f64>> =
            (0..posteriors.len()).map(|at| standard_errors(state, at, &posteriors[at].cavities)).collect();
        let left = mean(&posteriors[0].cavities.iter().map(|cavity| cavity.variance).collect::<Vec<f64>>())
            + state.composites[0].noise;
        let is_worth = left > 10.0 * NEGLIGIBLE_SHARE;
        let is_costly = layout.sample.is_gaussian() && problem.sample.len() > 5 * FITTED_ROWS;
        let least = if is_costly { GAIN_FOR_MANY_ROWS * layout.len() as f64 } else { 0.0 };
        let is_taken = |offer: &(&dyn Refinement, Option<bool>)| {
            offer.1.unwrap_or_else(|| {
                is_worth && is_promising(problem, &tested.composites, &posteriors, offer.0.role(), least)
            })
        };
        findings.refinements = offered.into_iter().filter(is_taken).map(|offer| offer.0).collect();
        if layout.sample.is_gaussian() && wanted.varying_noise != Some(false) {
            let is_noisy = is_worth && state.composites[0].noise > NOISY_SHARE * left;
            findings.noise_varies = (is_noisy || self.forces_noise())
                && self.spread(layout, &posteriors[0].cavities, &errors[0])?.is_some();
        }
        if wanted.background != Some(false) && problem.covariates.width() > self.chosen.len() {
            let mut rows = spaced(layout.len(), 2 * TESTED_ROWS);
            // Each column is then read from front to back.
            rows.sort_unstable_by_key(|&row| layout.sample.rows[row as usize]);
            let response = |function: usize| match layout.sample.is_gaussian() {
                true => layout
                    .sample
                    .response()
                    .iter()
                    .enumerate()
                    .map(|(row, y)| y / noise_at(&layout.sample.noise, row).sqrt())
                    .collect(),
                false => layout.sample.outcomes.of_function(function).y,
            };
            let clipped =
                |errors: &[f64]| pick(errors, &rows).iter().map(|error| error.clamp(-4.0, 4.0)).collect();
            let responses: Vec<[Vec<f64>; 2]> = errors
                .iter()
                .enumerate()
                .map(|(at, errors)| [pick(&response(at), &rows), clipped(errors)])
                .collect();
            let points = self.model.points_of(&layout.table.select(&rows));
            let found =
                screen(problem, &pick(&layout.sample.rows, &rows), (self.chosen, &points), &responses)?;
            // The screen sees lines only. Where one process did not suffice, that is too little to rule the
            // others out, unless they are so many that a smooth function of them all would drown.
            let is_likely = problem.covariates.width() <= FEW_COLUMNS && !findings.refinements.is_empty();
            let is_cheap = (LUCKY_ROWS.1 + 1..=FITTED_ROWS).contains(&problem.sample.len());
            let is_promising = found.is_promising || (is_likely && is_cheap);
            findings.background = Some(Screened {
                is_promising: wanted.background.unwrap_or(is_worth && is_promising),
                ..found
            });
        }
        Ok(findings)
    }

    /// Rows with gaps are less predictable than the others.
    fn forces_noise(&self) -> bool {
        self.wanted.varying_noise == Some(true) || self.model.terms.len() > self.chosen.len()
    }

    fn spread(&self, layout: &Layout, cavities: &[Estimate], errors: &[f64]) -> Result<Option<Spread>> {
        let squares: Vec<f64> = errors.iter().map(|error| error * error).collect();
        Spread::fit(
            &Squares { table: &layout.table, predictions: cavities, squares: &squares },
            &self.model.terms,
            self.forces_noise(),
        )
    }

    /// Gives the rows the noise that the plain model's errors show.
    fn vary_noise(&self, layout: &mut Layout, state: &mut State) -> Result<Option<Spread>> {
        let cavities = state.posteriors(self.problem, layout, false)?.swap_remove(0).cavities;
        let Some(spread) = self.spread(layout, &cavities, &standard_errors(state, 0, &cavities))? else {
            return Ok(None);
        };
        for (row, cavity) in cavities.iter().enumerate() {
            layout.sample.noise_mut()[row] *= spread.at(layout.table.row(row), cavity.value);
        }
        *state = state.clone().on(self.problem, layout)?;
        Ok(Some(spread))
    }
}

/// Each datum's distance from its cavity, in standard deviations.
fn standard_errors(state: &State, function: usize, cavities: &[Estimate]) -> Vec<f64> {
    let noise = state.composites[function].noise;
    let error = |(datum, cavity): (&Estimate, &Estimate)| {
        (datum.value - cavity.value) / (cavity.variance + noise * datum.variance).sqrt()
    };
    state.data[function].iter().zip(cavities).map(error).collect()
}

/// Noisy rows count little in a weighted fit, which under a long tail leaves their `fitted` values too low.
fn balancing_shift(layout: &Layout, fitted: &[f64], spread: &Spread) -> f64 {
    let (mut residuals, mut room) = (0.0, 0.0);
    for (row, &fitted) in fitted.iter().enumerate() {
        let weight = noise_at(&layout.given_noise, row).recip();
        residuals += weight * (layout.sample.data.row(row)[0] - fitted);
        room += weight * spread.at(layout.table.row(row), fitted);
    }
    residuals / room
}

fn latent(layout: &Layout, tuned: &Tuned, rows: usize) -> Latent {
    let surfaces = Member::new(layout, tuned, None, 1.0).surfaces;
    let models = surfaces
        .into_iter()
        .zip(&tuned.posteriors)
        .map(|(surface, posterior)| (surface.model, surface.covariance, posterior.information.clone()));
    Latent {
        models: models.collect(),
        loglik: tuned.evidence + tuned.of_design(),
        share: layout.len() as f64 / rows as f64,
        converged: tuned.converged,
    }
}
