//! The search's likelihood for a model with *fields*: the processes of `gp()` terms, in space or time.
//!
//! Parameters are still fitted on independent cells of near rows. But a field ties neighbouring cells together, and a
//! smooth column that merely resembles the field would gain likelihood in each cell anew. So covariates are judged by
//! the *joined* likelihood, whose covariance is the cells' blocks plus a low-rank part through some *anchor* rows.
//!
//! Each field is the sum of a rough part and a smooth part, each with a variance and a scale.

use faer::Mat;

use super::stage::Stage;
use crate::data::{Estimate, Grouping, noise_at};
use crate::likelihood::{Conditionals, Covariance, DenseBlocks, FieldParameters};
use crate::model::budget::{BLOCK_ROWS, Blocking};
use crate::model::{Conditioning, Model, Objective, Summands};
use crate::optimize::{Bridge, Effort, Optimum, fisher_scoring};
use crate::solvers::{Anchored, ModelRows, Partition, Whitener};
use crate::support::points::{Points, all_rows};
use crate::support::random::scattered;
use crate::support::runtime::Result;

/// The joined likelihood asks for this many anchors, for the covariates' process and for the fields.
const ANCHORS: usize = 96;

/// Fields are fitted on this many cells of all the stage's rows, and on half as many cells of each sparser sample.
const CELLS_AT_FULL_DENSITY: usize = 6;

/// Each sparser sample has this many times fewer rows than the one before.
const THINNING: usize = 8;

/// The optimiser has these limits when it fits the fields on cells.
const FIELD_EFFORT: Effort = Effort { steps: 25, tolerance: 0.1 };

/// At a fresh start, each part of a field has this variance.
const START_VARIANCE: f64 = 0.3;

/// Under the joined likelihood, a parameter's logarithm moves by steps of this size, and by at most this many.
const JOINED_STEP: f64 = 0.5;
const MOST_JOINED_STEPS: usize = 8;

/// The parameters move in this order, given as positions in [`FieldParameters::values_mut`]: the smooth part's scale
/// and variance, and then the rough part's scale and variance.
const JOINED_ORDER: [usize; 4] = [3, 1, 2, 0];

impl Stage<'_> {
    pub fn has_fields(&self) -> bool {
        !self.sample.fields.is_empty()
    }

    /// Returns the anchored covariance of the `model`, without its noise, at the stage's positions `rows`. It is on the
    /// scale on which the covariates' process has unit variance. `points` has the terms' coordinates. The cells and the
    /// fields' anchors come from the `partition` if there is one, and are otherwise chosen anew.
    fn anchored_prior(
        &self,
        model: &Model,
        points: &Points,
        rows: &[u32],
        partition: Option<&Partition>,
    ) -> Result<Anchored> {
        let runtime = self.problem.runtime;
        let sample = self.working.observed.subset(rows);
        let correlation = model.correlation();
        let (covariance, coordinates) =
            correlation.with_effects(&points.select(rows), &sample.groupings, &sample.fields);
        let covariance = Covariance { joint: f64::from(!model.terms.is_empty()), ..covariance };
        let factors = Grouping::factors(&sample.groupings, &model.groups);
        let rows = ModelRows { coordinates, design: no_columns(rows.len()), groupings: sample.groupings };
        let blocking = Blocking { rows: BLOCK_ROWS, anchors: ANCHORS, ..Blocking::new(self.len(), 1, 1.0) };
        match partition {
            Some(partition) => Anchored::within(runtime, &covariance, &factors, rows, partition, blocking),
            None => Anchored::new(runtime, &covariance, &factors, rows, sample.groups.as_deref(), blocking),
        }
    }

    /// Returns the anchored covariance of the fields and random effects alone, at the stage's first `count` rows.
    fn prior_without_terms(
        &self,
        model: &Model,
        count: usize,
        partition: Option<&Partition>,
    ) -> Result<Anchored> {
        let without_terms = Model { terms: Vec::new(), ..model.clone() };
        self.anchored_prior(&without_terms, &no_columns(count), &all_rows(count), partition)
    }

    /// Chooses cells of rows that are near in the fields, and the fields' anchors. Returns `None` without fields.
    ///
    /// Models are compared within one partition, since the approximation's error would differ between two partitions by
    /// more than a weak covariate gains.
    pub fn partition_by_fields(&self, model: &Model) -> Result<Option<Partition>> {
        if !self.has_fields() {
            return Ok(None);
        }
        Ok(Some(self.prior_without_terms(model, self.len(), None)?.partition()))
    }

    /// As [`Objective::summands`], under the joined likelihood of the `partition`.
    pub fn joined_summands(
        &self,
        objective: &Objective,
        model: &Model,
        partition: &Partition,
    ) -> Result<Summands> {
        let runtime = self.problem.runtime;
        let n = self.len();
        // The columns of the data are the response and the design of the linear mean.
        let data = &self.sample.data;
        let anchored = self.anchored_prior(model, &objective.points, &all_rows(n), Some(partition))?;
        let mut variances = Vec::new();
        let mut conditional_means = data.clone();
        let mut precision_times_data = data.clone();
        // Each latent function has its own n rows, from `first` on.
        for first in (0..data.len()).step_by(n) {
            let noise = (first..first + n).map(|row| model.nugget * noise_at(&self.sample.noise, row));
            let conditioned = anchored.condition(runtime, &zeros_with_variances(noise))?;
            let whitener = anchored.whitener(runtime, &conditioned)?;
            let columns = Mat::from_fn(n, data.dim(), |row, column| data.row(first + row)[column]);
            let whitened = whitener.whiten(columns.as_ref());
            let divided = anchored.divide(runtime, &conditioned, columns.as_ref())?;
            variances.extend(whitener.variances());
            for row in 0..n {
                for column in 0..data.dim() {
                    // A whitened value plays the part of a standardised error, (value - mean) / sd.
                    let error = variances[first + row].sqrt() * whitened[(row, column)];
                    conditional_means.row_mut(first + row)[column] -= error;
                    precision_times_data.row_mut(first + row)[column] = divided.solved[(row, column)];
                }
            }
        }
        let conditionals = Conditionals::new(variances, &conditional_means);
        Ok(objective.summands_of(model, &all_rows(data.len()), &conditionals, &precision_times_data))
    }

    /// Returns the whitener of the fields, the random effects and a `noise` that is given in multiples of the nugget.
    pub fn whitener(
        &self,
        model: &Model,
        partition: &Partition,
        noise: impl Iterator<Item = f64>,
    ) -> Result<Whitener> {
        let runtime = self.problem.runtime;
        let anchored = self.prior_without_terms(model, self.len(), Some(partition))?;
        let data = zeros_with_variances(noise.map(|multiple| model.nugget * multiple));
        anchored.whitener(runtime, &anchored.condition(runtime, &data)?)
    }

    /// Fits the fields from a `start`, and brings the stage up to date with them. Pseudo-data that were made without
    /// the fields say little about them, so the fields are fitted again if the working response changes.
    pub fn settle_fields(&mut self, start: &Model) -> Result<Model> {
        let model = self.fit_fields_on_cells(start)?;
        let has_changed = self.follow(&model)?;
        if !has_changed {
            return Ok(model);
        }
        // One update moves the pseudo-data only part of the way.
        self.follow(&model)?;
        self.fit_fields_on_cells(&model)
    }

    /// Fits any fields of a `model` that has just lost a column, so that they take over what they can of its effect.
    pub fn with_best_fields(&self, model: &Model) -> Result<Model> {
        if self.has_fields() {
            self.with_joined_fields(&self.fit_fields_on_cells(model)?)
        } else {
            Ok(model.clone())
        }
    }

    /// Moves the fields of the `model` towards the mode of the joined likelihood times the fields' prior.
    ///
    /// Independent cells miss what varies from one cell to the next, and a test would credit that variation to any
    /// smooth column. The joined likelihood has no gradient here, so this is one sweep of a coordinate search: each
    /// parameter takes steps up while they gain, or failing that steps down.
    pub fn with_joined_fields(&self, model: &Model) -> Result<Model> {
        let mut best = model.clone();
        if self.partition.as_ref().is_none_or(|partition| partition.cells.members.len() == 1) {
            return Ok(best);
        }
        let objective = self.objective(model);
        let log_posterior =
            |model: &Model| Ok(self.summands_with(&objective, model)?.loglik() + model.log_prior_of_fields());
        let mut highest: f64 = log_posterior(&best)?;
        for field in 0..model.fields.len() {
            for parameter in JOINED_ORDER {
                for step in [JOINED_STEP, -JOINED_STEP] {
                    let before = highest;
                    for _ in 0..MOST_JOINED_STEPS {
                        let trial = with_field_moved(&best, field, parameter, step);
                        let value = log_posterior(&trial)?;
                        if value <= highest + FIELD_EFFORT.tolerance {
                            break;
                        }
                        best = trial;
                        highest = value;
                    }
                    if highest > before {
                        break;
                    }
                }
            }
        }
        Ok(best)
    }

    /// Optimises the `model` on cells of every density, from several starts, and returns the best optimum.
    fn fit_fields_on_cells(&self, model: &Model) -> Result<Model> {
        let cells = Conditioning::Dense(self.cells_of_every_density(model)?);
        let objective = self.objective(model);
        let starts = self.starts_for_fields(model);
        let optimize =
            |start: &Model| fisher_scoring(&objective, &cells, start, &Bridge::default(), FIELD_EFFORT);
        let optima =
            self.problem.runtime.map_chunks(starts.len(), 1, |chunk| optimize(&starts[chunk.start]))?;
        let optima = optima.into_iter().collect::<Result<Vec<Optimum>>>()?;
        let best = optima.into_iter().max_by(|a, b| a.objective.total_cmp(&b.objective));
        Ok(best.expect("the model is a start").model)
    }

    /// Returns a few cells of all the stage's rows, and a few of each ever sparser sample. A cell of a sparser sample
    /// covers a wider area, so together they show the fields at short and at long distances.
    fn cells_of_every_density(&self, model: &Model) -> Result<DenseBlocks> {
        let mut cells = Vec::new();
        let sample_sizes = std::iter::successors(Some(self.len()), |&rows| {
            (rows > BLOCK_ROWS).then(|| (rows / THINNING).max(BLOCK_ROWS))
        });
        for rows in sample_sizes {
            let all = self.prior_without_terms(model, rows, None)?.cells.members;
            let count = if rows == self.len() { CELLS_AT_FULL_DENSITY } else { CELLS_AT_FULL_DENSITY / 2 };
            cells.extend(scattered(all.len(), count).into_iter().map(|at| all[at as usize].clone()));
        }
        Ok(self.repeat_for_each_function(&cells))
    }

    /// Returns the starts for a fit of the fields. The first is the `model`. The second has fresh fields, since a
    /// covariate may have taken the place of a field's part. Either part may have the shorter range, so each field also
    /// gets a start in which the smooth part's range is the shorter.
    fn starts_for_fields(&self, model: &Model) -> Vec<Model> {
        let fields = &self.working.observed.fields;
        let fresh_field = |field| FieldParameters::start(field, START_VARIANCE / model.variance);
        let fresh = Model { fields: fields.iter().map(fresh_field).collect(), ..model.clone() };
        let with_smooth_detail = |field: usize| {
            let mut start = model.clone();
            start.fields[field] = model.fields[field].with_smooth_detail(&fields[field]);
            start
        };
        [model.clone(), fresh].into_iter().chain((0..model.fields.len()).map(with_smooth_detail)).collect()
    }
}

/// Returns the `model` with `step` added to the logarithm of one `parameter` of one `field`.
fn with_field_moved(model: &Model, field: usize, parameter: usize, step: f64) -> Model {
    let mut moved = model.clone();
    if let Some(logarithm) = moved.fields[field].values_mut().nth(parameter) {
        *logarithm += step;
    }
    moved
}

/// Returns a table with this number of `rows` and no columns.
fn no_columns(rows: usize) -> Points {
    Points::from_fn(rows, 0, |_, _| 0.0)
}

/// Returns data of value zero with these `variances`. The factorisation of a covariance depends on no values.
fn zeros_with_variances(variances: impl Iterator<Item = f64>) -> Vec<Estimate> {
    variances.map(|variance| Estimate { value: 0.0, variance }).collect()
}
