//! The search beside fields.
//!
//! Parameters are fitted on independent cells, as ever. But a field ties neighbouring cells together, and a smooth
//! column that merely resembles it would gain in each of them anew. So covariates are judged by a likelihood in which
//! anchors join the cells.

use faer::Mat;

use super::stage::Stage;
use crate::data::{Estimate, Grouping, noise_at};
use crate::likelihood::{Conditionals, Covariance, DenseBlocks, FieldParameters};
use crate::model::budget::{BLOCK_ROWS, Blocking};
use crate::model::{Conditioning, Model, Objective, Summands};
use crate::optimize::{Bridge, Effort, Optimum, score};
use crate::solvers::{Anchored, ModelRows, Partition, Whitener};
use crate::support::points::{Points, all_rows};
use crate::support::random::scattered;
use crate::support::runtime::Result;

/// Those of the covariates' process, and of the fields.
const ANCHORS: usize = 96;

/// Fields are settled on so many cells of all the rows, and on half as many of every sparser sample.
const CELLS_AT_FULL_DENSITY: usize = 6;
const THINNING: usize = 8;
const SETTLING: Effort = Effort { steps: 25, tolerance: 0.1 };

/// That of each part of a field, at a fresh start.
const START_VARIANCE: f64 = 0.3;

/// The steps in a parameter's logarithm under the joined likelihood.
const JOINED_STEP: f64 = 0.5;
const MOST_JOINED_STEPS: usize = 8;

impl Stage<'_> {
    pub fn has_fields(&self) -> bool {
        !self.sample.fields.is_empty()
    }

    fn blocking(&self) -> Blocking {
        Blocking { rows: BLOCK_ROWS, anchors: ANCHORS, ..Blocking::new(self.len(), 1, 1.0) }
    }

    /// The prior of `model` at these `rows`, whose terms have these `points`, on the scale of its correlation.
    fn prior(
        &self,
        model: &Model,
        points: &Points,
        rows: &[u32],
        kept: Option<&Partition>,
    ) -> Result<Anchored> {
        let (own, correlation) = (self.working.given.subset(rows), model.correlation());
        let (covariance, coordinates) =
            correlation.with_effects(&points.select(rows), &own.groupings, &own.fields);
        let covariance = Covariance { joint: f64::from(!model.terms.is_empty()), ..covariance };
        let factors = Grouping::factors(&own.groupings, &model.groups);
        let rows = ModelRows { coordinates, design: no_columns(rows.len()), groupings: own.groupings };
        let (runtime, groups) = (self.problem.runtime, own.groups.as_deref());
        match kept {
            Some(partition) => {
                Anchored::within(runtime, &covariance, &factors, rows, partition, self.blocking())
            }
            None => Anchored::new(runtime, &covariance, &factors, rows, groups, self.blocking()),
        }
    }

    /// That of the fields and the random effects alone.
    fn prior_of_errors(&self, model: &Model, rows: usize, kept: Option<&Partition>) -> Result<Anchored> {
        self.prior(&Model { terms: Vec::new(), ..model.clone() }, &no_columns(rows), &all_rows(rows), kept)
    }

    /// Cells of rows that are near in the fields, and the fields' anchors. Models are compared within one partition,
    /// since the approximation's error would differ between two by more than a weak covariate gains.
    pub fn partition_by_fields(&self, model: &Model) -> Result<Option<Partition>> {
        self.has_fields().then(|| Ok(self.prior_of_errors(model, self.len(), None)?.partition())).transpose()
    }

    /// As [`Objective::summands`], with the cells of a `partition` joined by anchors.
    pub fn joined_summands(
        &self,
        objective: &Objective,
        model: &Model,
        partition: &Partition,
    ) -> Result<Summands> {
        let (runtime, n, data) = (self.problem.runtime, self.len(), &self.sample.data);
        let anchored = self.prior(model, &objective.points, &all_rows(n), Some(partition))?;
        let (mut variances, mut means, mut solved) = (Vec::new(), data.clone(), data.clone());
        for first in (0..data.len()).step_by(n) {
            let noise = (first..first + n).map(|row| model.nugget * noise_at(&self.sample.noise, row));
            let given = anchored.condition(runtime, &as_data(noise))?;
            let whitener = anchored.whitener(runtime, &given)?;
            let sides = Mat::from_fn(n, data.dim(), |row, side| data.row(first + row)[side]);
            let (white, divided) =
                (whitener.whiten(sides.as_ref()), anchored.divide(runtime, &given, sides.as_ref())?);
            variances.extend(whitener.variances());
            for (row, side) in (0..n).flat_map(|row| (0..data.dim()).map(move |side| (row, side))) {
                means.row_mut(first + row)[side] -= variances[first + row].sqrt() * white[(row, side)];
                solved.row_mut(first + row)[side] = divided.solved[(row, side)];
            }
        }
        Ok(objective.summands_of(
            model,
            &all_rows(data.len()),
            &Conditionals::new(variances, &means),
            &solved,
        ))
    }

    /// `model` with the fields that best explain what it lacks, after a column has left it.
    pub fn with_best_fields(&self, model: &Model) -> Result<Model> {
        if self.has_fields() {
            self.with_joined_fields(&self.with_settled_fields(model)?)
        } else {
            Ok(model.clone())
        }
    }

    /// `model` with its fields nearer to the optimum of the joined likelihood. Independent cells miss what varies from one
    /// to the next, and a test would credit that to any smooth column. That likelihood has no gradient here, so each
    /// scale and variance takes steps while they gain, the smooth part's first.
    pub fn with_joined_fields(&self, model: &Model) -> Result<Model> {
        let mut best = model.clone();
        if self.partition.as_ref().is_none_or(|partition| partition.cells.members.len() == 1) {
            return Ok(best);
        }
        let objective = self.objective(model);
        let value =
            |model: &Model| Ok(self.summands(&objective, model)?.loglik() + model.log_prior_of_fields());
        let mut highest: f64 = value(&best)?;
        for (field, parameter) in (0..model.fields.len()).flat_map(|field| [3, 1, 2, 0].map(|at| (field, at)))
        {
            for step in [JOINED_STEP, -JOINED_STEP] {
                let before = highest;
                for _ in 0..MOST_JOINED_STEPS {
                    let mut trial = best.clone();
                    trial.fields[field].values_mut().skip(parameter).take(1).for_each(|log| *log += step);
                    let found = value(&trial)?;
                    if found <= highest + SETTLING.tolerance {
                        break;
                    }
                    (best, highest) = (trial, found);
                }
                if highest > before {
                    break;
                }
            }
        }
        Ok(best)
    }

    /// That of the fields, the random effects and a `noise`, which is in multiples of the nugget.
    pub fn whitener(
        &self,
        model: &Model,
        partition: &Partition,
        noise: impl Iterator<Item = f64>,
    ) -> Result<Whitener> {
        let (runtime, anchored) =
            (self.problem.runtime, self.prior_of_errors(model, self.len(), Some(partition))?);
        anchored
            .whitener(runtime, &anchored.condition(runtime, &as_data(noise.map(|own| model.nugget * own)))?)
    }

    /// Pseudo-data that have not yet seen the fields say little of them, so the two take turns.
    pub fn settle_fields(&mut self, start: &Model) -> Result<Model> {
        let model = self.with_settled_fields(start)?;
        if !self.follow(&model)? {
            return Ok(model);
        }
        // One sweep moves the pseudo-data only part of the way.
        self.follow(&model)?;
        self.with_settled_fields(&model)
    }

    /// `model` at the optimum of cells of every density, which show its fields at short and at long distances. Either part
    /// of a field may have the shorter range, so both orders are tried. So is a fresh start, since a covariate may have
    /// taken the place of either.
    fn with_settled_fields(&self, model: &Model) -> Result<Model> {
        let mut cells = Vec::new();
        let sizes = std::iter::successors(Some(self.len()), |&rows| {
            (rows > BLOCK_ROWS).then(|| (rows / THINNING).max(BLOCK_ROWS))
        });
        for rows in sizes {
            let all = self.prior_of_errors(model, rows, None)?.cells.members;
            let count = if rows == self.len() { CELLS_AT_FULL_DENSITY } else { CELLS_AT_FULL_DENSITY / 2 };
            cells.extend(scattered(all.len(), count).into_iter().map(|at| all[at as usize].clone()));
        }
        let (objective, cells) = (self.objective(model), Conditioning::Dense(self.for_each_function(&cells)));
        let with_smooth_detail = |at: usize| {
            let mut start = model.clone();
            start.fields[at] = model.fields[at].with_smooth_detail(&self.working.given.fields[at]);
            start
        };
        let afresh = |field| FieldParameters::start(field, START_VARIANCE / model.variance);
        let fresh = Model { fields: self.working.given.fields.iter().map(afresh).collect(), ..model.clone() };
        let others = (0..model.fields.len()).map(with_smooth_detail);
        let starts: Vec<Model> = [model.clone(), fresh].into_iter().chain(others).collect();
        let climb = |start: &Model| score(&objective, &cells, start, &Bridge::default(), SETTLING);
        let found = self.problem.runtime.map_chunks(starts.len(), 1, |at| climb(&starts[at.start]))?;
        let found = found.into_iter().collect::<Result<Vec<Optimum>>>()?;
        Ok(found
            .into_iter()
            .max_by(|a, b| a.objective.total_cmp(&b.objective))
            .expect("the model is a start")
            .model)
    }

    /// The same `cells` among the rows of each latent function.
    pub fn for_each_function(&self, cells: &[Vec<u32>]) -> DenseBlocks {
        let n = self.len() as u32;
        let shifted = |function: usize| {
            cells.iter().map(move |cell| cell.iter().map(|row| row + function as u32 * n).collect())
        };
        DenseBlocks::new((0..self.working.functions()).flat_map(shifted))
    }
}

fn no_columns(rows: usize) -> Points {
    Points::from_fn(rows, 0, |_, _| 0.0)
}

/// A factorisation needs only the data's `variances`.
fn as_data(variances: impl Iterator<Item = f64>) -> Vec<Estimate> {
    variances.map(|variance| Estimate { value: 0.0, variance }).collect()
}
