//! The plain stationary model of the chosen columns: its estimate, its report, and how it predicts.

use std::borrow::Cow;

use super::records::{Merged, ScreenedRecords};
use crate::data::{Estimate, Sample, noise_at, pick};
use crate::likelihood::{Covariance, DenseBlocks, Evaluation};
use crate::model::budget::{Blocking, CHECKED_ROWS, EXACT_ROWS, POOLED_ROWS};
use crate::model::{Conditioning, Model, Objective, Problem};
use crate::optimize::{Bridge, OrderedRows};
use crate::predict::Plan;
use crate::refine::{Checks, Forecast, Report};
use crate::select::{Procedure, Refitted};
use crate::solvers::{Anchored, ModelRows};
use crate::support::dense::Matrix;
use crate::support::points::all_rows;
use crate::support::random::{draw, shuffled};
use crate::support::runtime::Result;
use crate::support::stats::dot;

/// Where the noise is this share of the errors' variance, a prediction averages some ten rows or more.
const NOISY_SHARE: f64 = 0.75;

/// Very many rows are first tried on a sample of this size, if the search found this share of their variance to be noise.
const SAMPLE_OF_MANY_ROWS: usize = 2 * POOLED_ROWS;
const SOME_NOISE: f64 = 0.01;

/// The sample's likelihood stands for that of all the rows if this share of its errors' variance is noise, which nearer
/// neighbours would not remove.
const NEARLY_ALL_NOISE: f64 = 0.9;

/// A Gaussian model without random effects, on all the rows.
pub(super) struct Stationary<'a> {
    problem: &'a Problem<'a>,
    merged: &'a Merged<'a>,
    pub rows: OrderedRows,
    pub refitted: Refitted,
}

/// How a plain model predicts.
#[derive(Debug, Clone, Default)]
pub struct Planned {
    pub m: usize,
    /// For each observation, K⁻¹(y - Xβ) on the correlation scale, where the mean is to come from all rows.
    pub global: Vec<f64>,
}

impl<'a> Stationary<'a> {
    /// As yet at the `start`.
    pub fn new(
        problem: &'a Problem<'a>,
        procedure: &dyn Procedure,
        merged: &'a Merged<'a>,
        start: Model,
    ) -> Result<Self> {
        let n = merged.sample.len();
        let m = if start.terms.is_empty() {
            0
        } else {
            problem.settings.m.unwrap_or(procedure.neighbors(n)).min(n - 1)
        };
        let rows = OrderedRows::new(&problem.objective(&merged.sample, &start), &start, m, problem.random())?;
        Ok(Self {
            problem,
            merged,
            rows,
            refitted: Refitted { model: start, converged: true, frees_variance: true, conditioning: None },
        })
    }

    fn objective(&self) -> Objective<'a> {
        self.problem.objective(&self.merged.sample, &self.refitted.model)
    }

    pub fn refit(
        &mut self,
        procedure: &dyn Procedure,
        penalty: Option<&Bridge>,
        is_rough: bool,
    ) -> Result<()> {
        if !self.refitted.model.terms.is_empty() {
            let found = procedure.refit(
                &self.objective(),
                &mut self.rows,
                self.refitted.model.clone(),
                penalty,
                is_rough,
            )?;
            self.refitted = Refitted { model: self.problem.pruned(found.model), ..found };
        }
        Ok(())
    }

    /// The share of the response's variance that the model leaves.
    pub fn unexplained_share(&self) -> Result<f64> {
        let (objective, Refitted { model, conditioning, .. }) = (self.objective(), &self.refitted);
        let Some(summands) = conditioning
            .as_ref()
            .map(|all| all.thinned(CHECKED_ROWS / 10, self.rows.m, &mut self.problem.random()))
        else {
            return Ok(1.0);
        };
        Ok(objective.unexplained_share(
            objective.value(model, &summands, None)?.loglik / objective.rows_in(&summands),
        ))
    }

    /// Whether the noise is most of what the model leaves `unexplained`. Some neighbours then average too little of it
    /// away, and predict a smooth function as a zigzag. Few rows are predicted exactly, and an `m` is the caller's wish.
    pub fn is_too_noisy_for_neighbors(&self, unexplained: f64) -> bool {
        let (settings, model) = (self.problem.settings, &self.refitted.model);
        let is_free = settings.calibrates && settings.m.is_none() && !model.terms.is_empty();
        is_free
            && self.merged.sample.len() > EXACT_ROWS / 3
            && model.variance * model.nugget > NOISY_SHARE * unexplained
    }

    /// The mean and the likelihood are those of the reported parameters, and the information that of the summands
    /// that estimated them.
    pub fn report(&mut self) -> Result<Report> {
        let (objective, sample, Refitted { model, converged, frees_variance, conditioning }) =
            (self.objective(), &self.merged.sample, &mut self.refitted);
        // A linear mean beyond an intercept needs all the rows for its standard errors.
        let most =
            if objective.settings.calibrates && sample.data.dim() <= 2 { POOLED_ROWS } else { usize::MAX };
        let variance = if *frees_variance || model.terms.is_empty() {
            objective.variance(model)
        } else {
            Some(model.variance)
        };
        // Whoever names a number of neighbours gets their likelihood.
        let is_free = objective.settings.m.is_none() || matches!(conditioning, Some(Conditioning::Dense(_)));
        let (all, mut found) = match conditioning {
            Some(_) if is_free && sample.len() <= EXACT_ROWS && sample.groups.is_none() => {
                let all = Conditioning::Dense(DenseBlocks::new([all_rows(sample.len())]));
                (None, objective.value(model, &all, variance)?)
            }
            Some(Conditioning::Dense(_)) if sample.len() <= most && sample.scatter.is_none() => {
                (None, anchored(&objective, model, &mut self.rows)?)
            }
            _ => {
                let positions = draw(sample.len(), most, &mut self.problem.random());
                let all = Conditioning::Neighbors(self.rows.index.blocks(
                    objective.runtime,
                    &positions,
                    self.rows.m,
                )?);
                let found = objective.value(model, &all, variance)?;
                (Some(all), found)
            }
        };
        (model.variance, model.beta) = (found.variance, std::mem::take(&mut found.beta));
        let share = all.as_ref().map_or(1.0, |all| all.targets().len() as f64 / sample.len() as f64);
        let summands =
            conditioning.take().or(all).expect("a model without summands of its own has neighbours");
        Ok(Report {
            is_glm: false,
            beta: vec![model.beta.clone()],
            beta_covariances: vec![found.beta_information.inverse()],
            information: objective.derivatives(model, &summands, Some(model.variance))?.information,
            loglik: found.loglik / share,
            model: model.clone(),
            converged: *converged,
            share,
            m: self.rows.m,
        })
    }

    /// There must be no copies among the `records`.
    pub fn plan(&mut self, records: &ScreenedRecords) -> Result<(Planned, Checks)> {
        let (Merged { sample, replicates }, model) = (self.merged, &self.refitted.model);
        // Rows are drawn and not points, since one point may hold a large share of the rows.
        let drawn = draw(records.sample.len(), CHECKED_ROWS, &mut self.rows.random);
        let mut drawn = pick(&drawn, &shuffled(drawn.len(), &mut self.rows.random));
        let points = replicates.as_ref().map_or(drawn.clone(), |found| pick(&found.point_of, &drawn));
        let plan = Plan::new(&self.objective(), model, &self.rows, &points, &mut self.rows.random.clone())?;
        let mut global = vec![0.0; if plan.weights.is_some() { records.sample.len() } else { 0 }];
        for (point, &weight) in plan.weights.iter().flatten().enumerate() {
            global[replicates.as_ref().map_or(point, |found| found.first_rows[point] as usize)] = weight;
        }
        drawn.truncate(plan.count);
        let residual = |sample: &Sample, row: u32| {
            let values = sample.data.row(row as usize);
            Estimate {
                value: values[0] - dot(&values[1..], &model.beta),
                variance: model.variance * model.nugget * noise_at(&sample.noise, row as usize),
            }
        };
        let belief = |(&row, &point): (&u32, &u32)| {
            let at = plan.checked.partition_point(|&other| other < point);
            let (own, mean) = (residual(&records.sample, row), residual(sample, point));
            let others = Estimate {
                value: mean.value - plan.errors[at],
                variance: (plan.variances[at] * model.variance - mean.variance).max(0.0),
            };
            let belief = if sample.groups.is_none() { others.with_replicates(mean, own) } else { others };
            Estimate { value: records.sample.data.row(row as usize)[0] - own.value + belief.value, ..belief }
        };
        let forecast = Forecast {
            beliefs: vec![drawn.iter().zip(&points).map(belief).collect()],
            noise: vec![model.variance * model.nugget; drawn.len()],
            ..Forecast::default()
        };
        let free = model.terms.iter().filter(|term| !term.fixed).count();
        let optimism =
            (model.beta.len() + free + if free > 0 { 2 } else { 0 }) as f64 / records.sample.len() as f64;
        Ok((
            Planned { m: plan.m, global },
            Checks {
                observations: drawn,
                counts: Vec::new(),
                forecast,
                of_new_groups: None,
                population: None,
                optimism,
            },
        ))
    }
}

/// The plain model of a random part of very many rows, if that shows them to be too noisy for neighbours. A stack will
/// then predict, and ordering all the rows would take longer than the rest of the fit.
pub(super) fn report_of_many_noisy_rows(
    problem: &Problem,
    procedure: &dyn Procedure,
    merged: &Merged,
    start: &Model,
) -> Result<Option<Report>> {
    let all = &merged.sample;
    let are_plain_rows =
        merged.replicates.is_none() && all.scatter.is_none() && all.groups.is_none() && all.data.dim() <= 2;
    if all.len() < 2 * SAMPLE_OF_MANY_ROWS || !are_plain_rows || start.variance * start.nugget < SOME_NOISE {
        return Ok(None);
    }
    let sample = all.subset(&draw(all.len(), SAMPLE_OF_MANY_ROWS, &mut problem.random()));
    let some = Merged { sample: Cow::Owned(sample), replicates: None };
    let mut plain = Stationary::new(problem, procedure, &some, start.clone())?;
    plain.refit(procedure, None, true)?;
    let Model { variance, nugget, .. } = plain.refitted.model;
    let unexplained = plain.unexplained_share()?;
    if !plain.is_too_noisy_for_neighbors(unexplained) || variance * nugget < NEARLY_ALL_NOISE * unexplained {
        return Ok(None);
    }
    let (report, share) = (plain.report()?, SAMPLE_OF_MANY_ROWS as f64 / all.len() as f64);
    Ok(Some(Report { loglik: report.loglik / share, share: report.share * share, ..report }))
}

/// Where near rows are hardly nearer than any others, anchors carry the mean from block to block.
fn anchored(objective: &Objective, model: &Model, rows: &mut OrderedRows) -> Result<Evaluation> {
    let (runtime, sample, order) =
        (objective.runtime, objective.sample, shuffled(objective.sample.len(), &mut rows.random));
    let (own, points, correlation) =
        (sample.subset(&order), objective.points.select(&order), model.correlation());
    let usual = Blocking::new(sample.len(), 1, 4.0);
    let covariance = Covariance { joint: model.variance, ..correlation.covariance() };
    let all = ModelRows {
        coordinates: correlation.coordinates(&points),
        design: own.design(),
        groupings: Vec::new(),
    };
    let whole = Anchored::new(
        runtime,
        &covariance,
        &[],
        all,
        None,
        Blocking { anchors: 2 * usual.anchors, ..usual },
    )?;
    let datum = |row: usize| Estimate {
        value: own.data.row(row)[0],
        variance: model.variance * model.nugget * noise_at(&own.noise, row),
    };
    let given = whole.condition(runtime, &(0..own.len()).map(datum).collect::<Vec<_>>())?;
    let (beta, covariance) = (whole.beta(&given).to_vec(), whole.beta_covariance(&given));
    let information = Matrix::from_fn(beta.len(), |a, b| covariance[a * beta.len() + b]).inverse();
    Ok(Evaluation {
        loglik: given.loglik,
        variance: model.variance,
        beta_information: Matrix::from_fn(beta.len(), |a, b| information[a * beta.len() + b]),
        beta,
        ..Evaluation::default()
    })
}
