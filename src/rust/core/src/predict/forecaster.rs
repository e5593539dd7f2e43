//! An ensemble with its rows indexed: the one way to a fit's means, variances and draws.

use std::sync::OnceLock;

use super::draws::deviations;
use super::guard::{Bounds, Region};
use super::predictor::{Inputs, Predictor};
use crate::data::{Covariates, Estimate, gap_table, pick};
use crate::refine::{Ensemble, Member, Surface};
use crate::response::Beliefs;
use crate::support::points::{Points, all_rows};
use crate::support::runtime::{Result, Runtime};
use crate::support::stats::dot;

/// The neighbours of all the rows that are predicted at once number at most this.
const HELD_NEIGHBORS: usize = 4_000_000;

/// Where the background's columns are to be read.
#[derive(Clone, Copy)]
pub enum Others<'a> {
    /// Nowhere: the model of the chosen columns alone predicts.
    Absent,
    /// The rows are these training rows.
    Training(&'a [u32]),
    /// The background's columns, and the rows of them.
    Given(&'a Covariates<'a>, &'a [u32]),
}

#[derive(Debug, Clone, Default)]
pub struct Forecast {
    /// About the linear predictors, without offsets.
    pub beliefs: Beliefs,
    /// The variance of a Gaussian response of unit weight about its mean.
    pub noise: Vec<f64>,
}

pub struct Forecaster {
    pub(super) ensemble: Ensemble,
    pub(super) training: Inputs,
    groups: Option<Vec<u32>>,
    /// For each member and latent function, built when first needed.
    predictors: Vec<Vec<OnceLock<(Predictor, Bounds)>>>,
    /// None where predictions are the model's own, however far from the data.
    region: Option<Region>,
}

impl Forecaster {
    /// The table of `training` holds the chosen columns, with NaN in their gaps, as that of any inputs will.
    pub fn new(ensemble: Ensemble, training: Inputs, groups: Option<Vec<u32>>, is_guarded: bool) -> Self {
        let training = Inputs { table: gap_table(training.table, &ensemble.fills), ..training };
        let predictors = ensemble
            .members
            .iter()
            .map(|member| member.surfaces.iter().map(|_| OnceLock::new()).collect())
            .collect();
        let region = is_guarded.then(|| Region::new(&training.table, &ensemble.members[0].surfaces[0]));
        Self { ensemble, training, groups, predictors, region }
    }

    pub(crate) fn into_ensemble(self) -> Ensemble {
        self.ensemble
    }

    pub(super) fn predictor(&self, member: usize, function: usize) -> &(Predictor, Bounds) {
        let surface = &self.ensemble.members[member].surfaces[function];
        self.predictors[member][function].get_or_init(|| {
            (
                Predictor::new(surface, &self.training, self.groups.as_deref()),
                Bounds::of_function(surface, &self.training),
            )
        })
    }

    fn filled(&self, inputs: &Inputs) -> Inputs {
        Inputs { table: gap_table(inputs.table.clone(), &self.ensemble.fills), design: inputs.design.clone() }
    }

    /// From the `m` nearest rows or, without it, as the fit planned.
    pub fn forecast(
        &self,
        runtime: &Runtime,
        inputs: &Inputs,
        others: Others,
        m: Option<usize>,
    ) -> Result<Forecast> {
        self.in_parts(runtime, inputs.len(), m, |rows| {
            let inputs = self.filled(&inputs.select(rows));
            self.combine(&inputs.table, others, |member, function| {
                let background = self.background(runtime, (member, function), others, rows)?;
                self.krige(runtime, (member, function), &inputs, &background, m)
            })
        })
    }

    /// The linear predictors alone, quickly, from the chosen columns.
    pub fn means(&self, runtime: &Runtime, inputs: &Inputs) -> Result<Vec<Vec<f64>>> {
        self.means_of_filled(runtime, &self.filled(inputs))
    }

    pub(super) fn means_of_filled(&self, runtime: &Runtime, inputs: &Inputs) -> Result<Vec<Vec<f64>>> {
        let found = self.in_parts(runtime, inputs.len(), None, |rows| {
            let inputs = inputs.select(rows);
            let inside = self.region.as_ref().map_or(inputs.clone(), |region| region.confine(&inputs).0);
            self.combine(&inputs.table, Others::Absent, |member, function| {
                let means = self.predictor(member, function).0.means(runtime, &inside)?;
                let belief = |(row, value)| {
                    self.bounded((member, function), &inputs, row, Estimate { value, variance: 0.0 })
                };
                Ok(means.into_iter().enumerate().map(belief).collect())
            })
        })?;
        Ok(found.beliefs.iter().map(|beliefs| beliefs.iter().map(|belief| belief.value).collect()).collect())
    }

    /// At these training rows, none a copy, from the rows outside each one's group.
    pub fn leave_one_out(&self, runtime: &Runtime, rows: &[u32]) -> Result<Forecast> {
        self.in_parts(runtime, rows.len(), None, |places| {
            let rows = pick(rows, places);
            let inputs = self.training.select(&rows);
            self.combine(&inputs.table, Others::Training(&rows), |member, function| {
                let surface = &self.ensemble.members[member].surfaces[function];
                let mut beliefs =
                    self.predictor(member, function).0.leave_one_out(runtime, surface, &rows, &inputs)?;
                if let Some(effect) = &surface.background {
                    beliefs
                        .iter_mut()
                        .zip(&rows)
                        .for_each(|(belief, &row)| belief.value += effect.fitted[row as usize]);
                }
                Ok(beliefs)
            })
        })
    }

    /// Joint draws of one latent function less its mean, under the model of the chosen columns, and their variances.
    pub fn deviations(
        &self,
        runtime: &Runtime,
        function: usize,
        inputs: &Inputs,
        normals: &Points,
        m: usize,
    ) -> Result<(Points, Vec<f64>)> {
        deviations(runtime, &self.predictor(0, function).0, &self.filled(inputs), normals, m)
    }

    /// The covariance of sums of one latent function's values, under the model of the chosen columns. Each of
    /// the `inputs` has a sum and a weight in it.
    pub fn sum_covariance(
        &self,
        runtime: &Runtime,
        function: usize,
        inputs: &Inputs,
        sums: (&[u32], &[f64]),
    ) -> Result<Vec<f64>> {
        let predictor = &self.predictor(0, function).0;
        predictor.support(runtime)?.covariance(runtime, predictor, &self.filled(inputs), sums)
    }

    /// Bounds the memory that neighbours take.
    fn in_parts(
        &self,
        runtime: &Runtime,
        count: usize,
        m: Option<usize>,
        predict: impl Fn(&[u32]) -> Result<Forecast>,
    ) -> Result<Forecast> {
        let surfaces = &self.ensemble.members[0].surfaces;
        let mut whole = Forecast {
            beliefs: vec![Vec::with_capacity(count); surfaces.len()],
            noise: Vec::with_capacity(count),
        };
        let held =
            m.unwrap_or(surfaces[0].m).min(HELD_NEIGHBORS / 4000).max(surfaces[0].model.beta.len()).max(30);
        for rows in all_rows(count).chunks(HELD_NEIGHBORS / held) {
            runtime.report_rows(rows[0] as usize);
            let part = predict(rows)?;
            whole.beliefs.iter_mut().zip(part.beliefs).for_each(|(whole, part)| whole.extend(part));
            whole.noise.extend(part.noise);
        }
        Ok(whole)
    }

    /// Blends the members' beliefs, and lets the noise vary.
    fn combine(
        &self,
        table: &Points,
        others: Others,
        beliefs_of: impl Fn(usize, usize) -> Result<Vec<Estimate>>,
    ) -> Result<Forecast> {
        let Ensemble { members, noise, shift, widening, .. } = &self.ensemble;
        let zero = Estimate { value: 0.0, variance: 0.0 };
        let (mut beliefs, mut level) = (vec![vec![zero; table.len()]; members[0].surfaces.len()], 0.0);
        for (member, Member { weight, surfaces, .. }) in members.iter().enumerate() {
            let weight = if matches!(others, Others::Absent) { f64::from(member == 0) } else { *weight };
            level += weight * surfaces[0].model.variance * surfaces[0].model.nugget;
            for (function, sums) in beliefs.iter_mut().enumerate().filter(|_| weight > 0.0) {
                for (sum, belief) in sums.iter_mut().zip(beliefs_of(member, function)?) {
                    *sum = Estimate {
                        value: sum.value + weight * belief.value,
                        variance: sum.variance + weight * belief.variance,
                    };
                }
            }
        }
        let vary = |(row, belief): (usize, &mut Estimate)| {
            let multiple = noise.as_ref().map_or(1.0, |spread| spread.at(table.row(row), belief.value));
            belief.value += shift * multiple;
            let wider = widening.as_ref().map_or(1.0, |spread| spread.at(table.row(row), belief.value));
            belief.variance *= wider;
            level * multiple * wider
        };
        Ok(Forecast { noise: beliefs[0].iter_mut().enumerate().map(vary).collect(), beliefs })
    }

    /// At these places of the inputs; empty if the member has none.
    fn background(
        &self,
        runtime: &Runtime,
        (member, function): (usize, usize),
        others: Others,
        places: &[u32],
    ) -> Result<Vec<f64>> {
        let member = &self.ensemble.members[member];
        match (self.ensemble.background.as_ref().zip(member.surfaces[function].background.as_ref()), others) {
            (Some((_, effect)), Others::Training(rows)) => Ok(pick(&effect.fitted, &pick(rows, places))),
            (Some((background, effect)), Others::Given(covariates, rows)) => {
                background.values(runtime, effect, covariates, &pick(rows, places))
            }
            _ => Ok(Vec::new()),
        }
    }

    fn krige(
        &self,
        runtime: &Runtime,
        which: (usize, usize),
        inputs: &Inputs,
        background: &[f64],
        m: Option<usize>,
    ) -> Result<Vec<Estimate>> {
        let (predictor, surface): (_, &Surface) =
            (&self.predictor(which.0, which.1).0, &self.ensemble.members[which.0].surfaces[which.1]);
        let (inside, moved) =
            self.region.as_ref().map_or((inputs.clone(), Vec::new()), |region| region.confine(inputs));
        let mut beliefs = predictor.krige(runtime, &inside, m)?.beliefs;
        if !moved.is_empty() {
            for (&row, outside) in
                moved.iter().zip(predictor.krige(runtime, &inputs.select(&moved), m)?.beliefs)
            {
                beliefs[row as usize].variance = beliefs[row as usize].variance.max(outside.variance);
            }
        }
        let uncertainty = surface.background.as_ref().map_or(0.0, |effect| effect.variance);
        let complete = |(row, belief): (usize, Estimate)| {
            let value = belief.value + background.get(row).unwrap_or(&0.0);
            self.bounded(which, inputs, row, Estimate { value, variance: belief.variance + uncertainty })
        };
        Ok(beliefs.into_iter().enumerate().map(complete).collect())
    }

    /// A mean that is held back leaves the interval wide enough for what the model said.
    fn bounded(&self, which: (usize, usize), inputs: &Inputs, row: usize, belief: Estimate) -> Estimate {
        let (predictor, bounds) = self.predictor(which.0, which.1);
        let own = belief.value - dot(inputs.design.row(row), &predictor.model.beta);
        let change = if self.region.is_some() { bounds.soften(own) - own } else { 0.0 };
        Estimate { value: belief.value + change, variance: belief.variance + 0.25 * change * change }
    }
}
