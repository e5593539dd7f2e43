//! The rows that the search works with at a time, and its one objective: the likelihood of their working response,
//! exact within cells of near rows.

use super::score_test::Clusters;
use crate::data::{Grouping, Sample};
use crate::geometry::Cells;
use crate::likelihood::DenseBlocks;
use crate::model::budget::{BLOCK_ROWS, Blocking};
use crate::model::{Conditioning, LEAST_NUGGET, Model, Objective, Problem, Scale, Summands, Term};
use crate::optimize::{Bridge, Effort, Fitted};
use crate::response::{Discount, find_outliers};
use crate::select::working::Working;
use crate::solvers::Partition;
use crate::support::runtime::Result;

/// Cells are cut again after the first number of steps, while the relevances still move far.
const ROUNDS: [usize; 2] = [4, 8];

pub(super) struct Stage<'a> {
    pub problem: &'a Problem<'a>,
    pub working: Working,
    /// With the outliers discounted.
    pub sample: Sample,
    /// That of any fields.
    pub partition: Option<Partition>,
}

impl<'a> Stage<'a> {
    /// On these observations, which may repeat.
    pub fn new(problem: &'a Problem<'a>, observations: &[u32], model: &Model) -> Result<Self> {
        let mut given = problem.sample.subset(observations);
        given.outcomes.counts.clear();
        let working = Working::new(problem.runtime, given)?;
        let mut stage = Self { problem, sample: working.sample.clone(), working, partition: None };
        for _ in 0..if stage.working.follows_model() && !model.terms.is_empty() { 3 } else { 1 } {
            stage.follow(model)?;
        }
        Ok(stage)
    }

    /// Renews the working response under `model`: the pseudo-data, or which rows are outliers. True if it changed.
    pub fn follow(&mut self, model: &Model) -> Result<bool> {
        self.partition = self.partition_by_fields(model)?;
        if self.working.follows_model() {
            if model.is_linear() {
                return Ok(false);
            }
            let model =
                Model { nugget: model.variance.recip(), beta: vec![0.0; model.beta.len()], ..model.clone() };
            let objective = self.objective(&model);
            let cavities = objective.cavities(&model, &self.cells(&objective, &model))?;
            self.working.follow(self.problem.runtime, &cavities)?;
            self.sample = self.working.sample.clone();
            return Ok(true);
        }
        let mut sample = self.working.sample.clone();
        for outlier in find_outliers(self.problem, &self.working.sample, model, Discount::LargeErrors)? {
            outlier.discount(&mut sample);
        }
        Ok(std::mem::replace(&mut self.sample, sample).noise != self.sample.noise)
    }

    /// The number of rows, not counted again for each latent function.
    pub fn len(&self) -> usize {
        self.working.given.len()
    }

    /// The z-score that the best of the candidates reaches by chance.
    pub fn chance(&self) -> f64 {
        (2.0 * (self.problem.covariates.width() as f64).ln()).sqrt().max(2.0)
    }

    /// Of the covariates.
    pub fn rows(&self) -> &[u32] {
        &self.working.given.rows
    }

    /// The ways in which rows hang together for a test of a column with these centred `values`: by the groups that
    /// cells keep whole, and by any others that it varies between.
    pub fn clusters(&self, values: &[f64]) -> Clusters<'_> {
        let Sample { groups, groupings, .. } = &self.working.given;
        let others =
            groupings.iter().filter(|own| Some(&own.codes) != groups.as_ref() && own.explains(values));
        Clusters {
            codes: groups.iter().chain(others.map(|own| &own.codes)).map(Vec::as_slice).collect(),
            // Where the model has no effects of the groups, it knows nothing of how their rows hang together.
            is_between: self.grouping_of(values).is_some() || (groups.is_some() && groupings.is_empty()),
        }
    }

    /// As [`Self::clusters`], and failing those by the finest grouping, whose groups are too long for a cell. A model with
    /// their intercepts still takes the rows of one for independent, and a p-value must not.
    pub fn clusters_of_any_length(&self, values: &[f64]) -> Clusters<'_> {
        let mut clusters = self.clusters(values);
        if clusters.codes.is_empty() {
            let finest = self.working.given.groupings.iter().max_by_key(|own| own.levels());
            clusters.codes.extend(finest.map(|own| own.codes.as_slice()));
        }
        clusters
    }

    /// The coarsest grouping that a column with these centred `values` varies mostly between.
    pub fn grouping_of(&self, values: &[f64]) -> Option<&Grouping> {
        self.working.given.groupings.iter().filter(|own| own.explains(values)).min_by_key(|own| own.levels())
    }

    pub fn objective(&self, model: &Model) -> Objective<'_> {
        let objective = self.problem.objective(&self.sample, model);
        let is_known = self.working.has_known_noise() && objective.scale == Scale::Profiled;
        Objective { scale: if is_known { Scale::OfNoise } else { objective.scale }, ..objective }
    }

    /// Each latent function has the same ones.
    pub fn cells(&self, objective: &Objective, model: &Model) -> DenseBlocks {
        let cells = match &self.partition {
            Some(partition) => self.for_each_function(&partition.cells.members),
            None => self.for_each_function(&self.cells_by_terms(objective, model)),
        };
        // A plain Gaussian fit goes on from the search's model, and would show its rounding.
        if self.working.given.is_gaussian() { cells } else { cells.rough() }
    }

    /// A cell is cut only along a term that varies enough for a cell's rows to show, since its cells then hold part
    /// of that term's effect.
    fn cells_by_terms(&self, objective: &Objective, model: &Model) -> Vec<Vec<u32>> {
        let (n, groups) = (self.len() as u32, self.working.given.groups.as_deref());
        let space = model.space(&objective.points.select(&(0..n).collect::<Vec<u32>>()));
        let size = self
            .problem
            .settings
            .m
            .map_or(Blocking::new(self.len(), self.working.functions(), 0.1).rows.min(BLOCK_ROWS), |m| {
                2 * m + 2
            });
        let least = 10.0 * model.nugget * self.working.typical_noise() * model.kernel.half_distance().powi(2)
            / size as f64;
        Cells::new(&space, size, least, groups).members
    }

    pub fn summands(&self, objective: &Objective, model: &Model) -> Result<Summands> {
        match &self.partition {
            Some(partition) => self.joined_summands(objective, model, partition),
            None => objective.summands(model, &self.cells(objective, model)),
        }
    }

    /// Enough for decisions that turn on several units of log-likelihood. Each of many terms may stop a little short.
    pub fn effort(&self, steps: usize, model: &Model) -> Effort {
        Effort { steps, tolerance: 0.3 + 1e-4 * self.sample.len() as f64 + 0.1 * model.terms.len() as f64 }
    }

    /// A few steps from a `start` that is near.
    pub fn tune(&self, start: &Model, steps: usize) -> Result<Fitted> {
        let objective = self.objective(start);
        let cells = Conditioning::Dense(self.cells(&objective, start));
        Fitted::on(&objective, cells, start, &Bridge::default(), self.effort(steps, start))
    }

    pub fn fit(&self, start: &Model) -> Result<Fitted> {
        let first = self.tune(start, ROUNDS[0])?;
        let has_new_cells = self.len() > BLOCK_ROWS && first.model.has_moved_from(start);
        if first.converged && !has_new_cells { Ok(first) } else { self.tune(&first.model, ROUNDS[1]) }
    }

    /// `model` with these terms instead of its own. One without terms has no process worth keeping.
    pub fn with_terms(&self, model: &Model, terms: Vec<Term>) -> Model {
        if terms.is_empty() == model.terms.is_empty() {
            return Model { terms, ..model.clone() };
        }
        let mut start = self.problem.model(terms);
        if self.working.follows_model() && !start.terms.is_empty() && self.problem.settings.start.is_none() {
            start.variance = (0.25 * self.working.typical_noise()).min(2.0) + 2.0 * self.working.latent_noise;
            start.nugget = start.variance.recip();
        } else if self.has_fields() && !start.terms.is_empty() {
            // The fields' variances are carried over as multiples of the noise, so the noise must keep its size.
            start.nugget = (model.variance * model.nugget / start.variance).max(LEAST_NUGGET);
        }
        let groups = model.groups.iter().map(|share| share * start.nugget / model.nugget).collect();
        let fields = model.fields.iter().map(|field| field.times(start.nugget / model.nugget)).collect();
        Model { groups, fields, ..start }
    }
}
