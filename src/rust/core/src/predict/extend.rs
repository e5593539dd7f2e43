//! Takes an ensemble from the rows that it was fitted to on to all the rows, and plans how it predicts.

use super::forecaster::{Forecaster, Others};
use super::plan::neighbors_for;
use super::predictor::{Inputs, Predictor, boxed};
use crate::data::{Estimate, Replicates, Sample, gap_table, noise_at, pick};
use crate::model::{Model, Objective, Problem};
use crate::refine::{Ensemble, Records, Refined, Surface};
use crate::response::{Site, sites};
use crate::support::points::{Points, all_rows};
use crate::support::runtime::Result;

/// Rows outside the fitted ones get their noise, or their pseudo-data, from predictions with so many neighbours.
const ROUGH_NEIGHBORS: usize = 23;

/// A class or a count says little, so a prediction takes all of up to the first number of points, or else
/// the second number of neighbours.
const LATENT_ROWS: (usize, usize) = (4000, 179);

/// Beyond this many such rows, near ones are merged, in boxes of up to this share of the distance at which
/// the correlation halves.
const UNMERGED_ROWS: usize = 30_000;
const COARSEST_GRAIN: f64 = 0.12;

/// `training` holds all the rows, with NaN in gaps.
pub(crate) fn extend(
    problem: &Problem,
    records: &Records,
    refined: &Refined,
    mut ensemble: Ensemble,
    training: &Inputs,
) -> Result<Ensemble> {
    let (sample, fitted, runtime) = (&records.sample, &refined.observations, problem.runtime);
    let mut place = vec![usize::MAX; sample.len()];
    fitted.iter().enumerate().for_each(|(at, &row)| place[row as usize] = at);
    let rest: Vec<u32> = (0..sample.len() as u32).filter(|&row| place[row as usize] == usize::MAX).collect();
    rest.iter().enumerate().for_each(|(at, &row)| place[row as usize] = fitted.len() + at);
    let (rest_rows, rest_sample) = (pick(&sample.rows, &rest), sample.subset(&rest));
    let mut data = vec![
        (0..rest.len())
            .map(|at| Estimate {
                value: rest_sample.data.row(at)[0],
                variance: noise_at(&rest_sample.noise, at),
            })
            .collect::<Vec<_>>(),
    ];
    if !rest.is_empty() && (ensemble.noise.is_some() || !sample.is_gaussian()) {
        let level = ensemble
            .members
            .iter()
            .map(|member| member.weight * member.surfaces[0].model.variance * member.surfaces[0].model.nugget)
            .sum::<f64>();
        let rough = Forecaster::new(ensemble, training.select(fitted), None, false);
        let found = rough.forecast(
            runtime,
            &training.select(&rest),
            Others::Given(problem.covariates, &rest_rows),
            Some(ROUGH_NEIGHBORS),
        )?;
        ensemble = rough.into_ensemble();
        if sample.is_gaussian() {
            data[0].iter_mut().zip(found.noise).for_each(|(datum, noise)| datum.variance *= noise / level);
        } else {
            let with_copies = |(at, site): (usize, &Site)| Estimate {
                variance: site.datum.variance * noise_at(&rest_sample.noise, at),
                ..site.datum
            };
            let sites = sites(runtime, &rest_sample.outcomes, refined.dispersion, &found.beliefs)?;
            data = sites.iter().map(|sites| sites.iter().enumerate().map(with_copies).collect()).collect();
        }
    }
    let joined = |own: &[f64], more: Vec<f64>| {
        place
            .iter()
            .map(|&at| if at < own.len() { own[at] } else { more[at - own.len()] })
            .collect::<Vec<f64>>()
    };
    let filled =
        Inputs { table: gap_table(training.table.clone(), &ensemble.fills), design: training.design.clone() };
    for member in &mut ensemble.members {
        for (function, surface) in member.surfaces.iter_mut().enumerate() {
            let data = &data[function.min(data.len() - 1)];
            surface.response = joined(&surface.response, data.iter().map(|datum| datum.value).collect());
            surface.noise = joined(&surface.noise, data.iter().map(|datum| datum.variance).collect());
            surface.leverages = if rest.len() > records.copies.len() {
                Vec::new()
            } else {
                joined(&surface.leverages, vec![0.0; rest.len()])
            };
            if let Some((background, effect)) = ensemble.background.as_ref().zip(surface.background.as_mut())
            {
                effect.fitted = joined(
                    &effect.fitted,
                    background.values(runtime, effect, problem.covariates, &rest_rows)?,
                );
            }
            plan(problem, surface, &filled, sample)?;
        }
    }
    Ok(ensemble)
}

fn plan(problem: &Problem, surface: &mut Surface, training: &Inputs, sample: &Sample) -> Result<()> {
    let n = training.len();
    if let Some(m) = problem.settings.m.or(surface.model.terms.is_empty().then_some(0)) {
        surface.m = if m + 1 >= n { n } else { m };
    } else if sample.is_gaussian() {
        let predictor = Predictor::new(
            &Surface { covariance: Vec::new(), ..surface.clone() },
            training,
            sample.groups.as_deref(),
        );
        let residuals = Sample {
            rows: all_rows(predictor.points.len()),
            data: predictor.data,
            noise: predictor.noise,
            groups: predictor.groups,
            ..Sample::default()
        };
        let objective = Objective {
            runtime: problem.runtime,
            settings: problem.settings,
            sample: &residuals,
            points: predictor.points,
            holds_variance: true,
        };
        surface.m = neighbors_for(
            &objective,
            &Model { beta: Vec::new(), ..surface.model.clone() },
            &mut problem.random(),
        )?;
    } else {
        let (grain, points) =
            grain_for(&surface.model, &surface.model.points_of(&training.table), sample.groups.as_deref());
        (surface.grain, surface.m) =
            (Some(grain), if points <= LATENT_ROWS.0 { points } else { LATENT_ROWS.1 });
    }
    Ok(())
}

/// The width of the boxes, and the number that hold a row.
fn grain_for(model: &Model, points: &Points, groups: Option<&[u32]>) -> (f64, usize) {
    let count = |grain: f64| {
        Replicates::of(&boxed(model, points, grain), groups)
            .map_or(points.len(), |found| found.first_rows.len())
    };
    let mut found = (0.0, count(0.0));
    for share in [0.25, 0.5, 1.0] {
        if found.1 > UNMERGED_ROWS {
            let grain = share * COARSEST_GRAIN * model.kernel.half_distance();
            found = (grain, count(grain));
        }
    }
    found
}
