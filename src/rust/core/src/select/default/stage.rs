//! A *stage* of the default search: the rows that it works with at a time, and their likelihood.
//!
//! The search starts on a random part of the training rows, and moves to a larger stage whenever it stalls. A stage
//! evaluates one objective: the Gaussian log-likelihood of its *working response*, which is the response itself or a
//! Gaussian stand-in for it, such as the *pseudo-data* of expectation propagation. The rows are cut into *cells* of
//! near rows. The likelihood is exact within each cell, and takes the cells for independent.
//!
//! `fields.rs` adds the methods for a model with *fields*, the processes of `gp()` terms in space or time.

use crate::data::Sample;
use crate::geometry::Cells;
use crate::likelihood::DenseBlocks;
use crate::model::budget::{BLOCK_ROWS, Blocking};
use crate::model::{Conditioning, LEAST_NUGGET, Model, Objective, Problem, Summands, Term, VarianceRule};
use crate::optimize::{Bridge, Effort, Fitted};
use crate::response::{Discount, find_outliers};
use crate::select::working::Working;
use crate::solvers::Partition;
use crate::support::points::all_rows;
use crate::support::runtime::Result;

/// The first stage has about this many rows. Other sizes in the default procedure are multiples of it.
pub(super) const FIRST_ROWS: usize = 10 * BLOCK_ROWS;

/// A fit takes at most the first number of steps, while the relevances still move far. If it has not converged or the
/// cells no longer suit it, it then cuts them again and takes at most the second number.
const STEPS_ON_FIRST_CELLS: usize = 4;
const STEPS_ON_SECOND_CELLS: usize = 8;

/// New pseudo-data start from a model without covariates, and get this many updates to catch up with one that has some.
const CATCH_UP_UPDATES: usize = 3;

/// The size of a cell is chosen for this share of the work that a posterior may take.
const CELL_EFFORT: f64 = 0.1;

/// Cells are cut along a term only if its scaled variance, summed over a cell's rows, is this many times the noise.
const LEAST_SIGNAL_TO_CUT: f64 = 10.0;

/// Some of the training rows, with their working response under the search's latest model.
pub(crate) struct Stage<'a> {
    pub problem: &'a Problem<'a>,
    pub working: Working,
    /// The working sample with its outliers discounted. The likelihood is that of this sample.
    pub sample: Sample,
    /// The cells and anchor rows that the fields dictate; `None` without fields.
    pub partition: Option<Partition>,
}

impl<'a> Stage<'a> {
    /// Makes a stage of these `observations`, with its working response under the `model`. An observation that stands
    /// for several rows must already be repeated.
    pub fn new(problem: &'a Problem<'a>, observations: &[u32], model: &Model) -> Result<Self> {
        let mut observed = problem.sample.subset(observations);
        observed.outcomes.counts.clear();
        let working = Working::new(problem.runtime, observed)?;
        let updates = if working.has_pseudo_data() && !model.terms.is_empty() { CATCH_UP_UPDATES } else { 1 };
        let mut stage = Self { problem, sample: working.sample.clone(), working, partition: None };
        for _ in 0..updates {
            stage.follow(model)?;
        }
        Ok(stage)
    }

    /// Brings the stage up to date with the `model`: the fields' partition, and either the pseudo-data or the outliers.
    /// Returns whether the sample changed.
    pub fn follow(&mut self, model: &Model) -> Result<bool> {
        self.partition = self.partition_by_fields(model)?;
        if !self.working.has_pseudo_data() {
            return self.discount_outliers(model);
        }
        if model.is_linear() {
            // A model without any process has nothing to add to the linear model that the pseudo-data start from.
            return Ok(false);
        }
        self.update_pseudo_data(model)?;
        Ok(true)
    }

    /// Takes a step of expectation propagation, in which each row is predicted from the other rows of its cell.
    fn update_pseudo_data(&mut self, model: &Model) -> Result<()> {
        // Pseudo-data have known variances, which this nugget leaves unscaled, and have lost their linear mean.
        let model =
            Model { nugget: model.variance.recip(), beta: vec![0.0; model.beta.len()], ..model.clone() };
        let objective = self.objective(&model);
        let cavities = objective.cavities(&model, &self.cells(&objective, &model))?;
        self.working.update(self.problem.runtime, &cavities)?;
        self.sample = self.working.sample.clone();
        Ok(())
    }

    /// Gives much noise to the rows with large errors under the `model`. Returns whether any row's noise changed.
    fn discount_outliers(&mut self, model: &Model) -> Result<bool> {
        let mut sample = self.working.sample.clone();
        for outlier in find_outliers(self.problem, &self.working.sample, model, Discount::LargeErrors)? {
            outlier.discount(&mut sample);
        }
        let has_changed = sample.noise != self.sample.noise;
        self.sample = sample;
        Ok(has_changed)
    }

    /// Returns the number of rows. The sample has this many for each latent function.
    pub fn len(&self) -> usize {
        self.working.observed.len()
    }

    /// Whether the stage has more rows than a first stage can have.
    pub fn is_large(&self) -> bool {
        self.len() > 2 * FIRST_ROWS
    }

    /// Returns the stage's rows as indices into the covariates.
    pub fn rows(&self) -> &[u32] {
        &self.working.observed.rows
    }

    /// Returns the positions of the stage's rows, sorted so that a column of the covariates is read from front to back.
    pub fn reading_order(&self) -> Vec<u32> {
        let mut order = all_rows(self.len());
        order.sort_unstable_by_key(|&at| self.rows()[at as usize]);
        order
    }

    /// Cuts `values`, which has an entry for each row of the sample, into a vector for each latent function.
    pub fn split_by_function(&self, values: &[f64]) -> Vec<Vec<f64>> {
        values.chunks_exact(self.len()).map(<[f64]>::to_vec).collect()
    }

    /// Returns √(2 ln d), but at least 2. The largest z-score of d irrelevant candidates is about that large.
    pub fn chance_z(&self) -> f64 {
        (2.0 * (self.problem.covariates.width() as f64).ln()).sqrt().max(2.0)
    }

    /// Returns the likelihood of the sample for models with the terms of `model`.
    pub fn objective(&self, model: &Model) -> Objective<'_> {
        let objective = self.problem.objective(&self.sample, model);
        let noise_sets_scale = self.working.has_known_noise() && objective.scale == VarianceRule::Profiled;
        Objective {
            scale: if noise_sets_scale { VarianceRule::OfNoise } else { objective.scale },
            ..objective
        }
    }

    /// Cuts the sample into cells of rows that are near in the fields or, without fields, in the terms of the `model`.
    pub fn cells(&self, objective: &Objective, model: &Model) -> DenseBlocks {
        let cells = match &self.partition {
            Some(partition) => self.repeat_for_each_function(&partition.cells.members),
            None => self.repeat_for_each_function(&self.cells_by_terms(objective, model)),
        };
        // Rough cells are factorised in single precision. A Gaussian response keeps double precision, since its final
        // fit goes on from the search's model and would show the rounding.
        if self.working.observed.is_gaussian() { cells } else { cells.rough() }
    }

    /// Cuts the rows along the terms that vary most. A cut leaves each cell with only part of that term's effect, so a
    /// term is cut only if it varies enough for a cell's rows to show it.
    fn cells_by_terms(&self, objective: &Objective, model: &Model) -> Vec<Vec<u32>> {
        let space = model.space(&objective.points.select(&all_rows(self.len())));
        let cell_rows = match self.problem.settings.m {
            // A row then conditions on about m earlier rows of its cell, on average.
            Some(m) => 2 * m + 2,
            None => Blocking::new(self.len(), self.working.functions(), CELL_EFFORT).rows.min(BLOCK_ROWS),
        };
        let least_variance = LEAST_SIGNAL_TO_CUT
            * model.nugget
            * self.working.typical_noise()
            * model.kernel.half_distance().powi(2)
            / cell_rows as f64;
        Cells::new(&space, cell_rows, least_variance, self.working.observed.groups.as_deref()).members
    }

    /// Repeats the same `cells` among the rows of each latent function.
    pub fn repeat_for_each_function(&self, cells: &[Vec<u32>]) -> DenseBlocks {
        let n = self.len() as u32;
        let shifted = |function: usize| {
            cells.iter().map(move |cell| cell.iter().map(|row| row + function as u32 * n).collect())
        };
        DenseBlocks::new((0..self.working.functions()).flat_map(shifted))
    }

    /// Returns each row's term of the log-likelihood, its standardised error and its score, under the `model`.
    pub fn summands(&self, model: &Model) -> Result<Summands> {
        self.summands_with(&self.objective(model), model)
    }

    /// As [`Self::summands`], for an `objective` that is at hand or whose coordinates were changed.
    pub fn summands_with(&self, objective: &Objective, model: &Model) -> Result<Summands> {
        match &self.partition {
            Some(partition) => self.joined_summands(objective, model, partition),
            None => objective.summands(model, &self.cells(objective, model)),
        }
    }

    /// Returns the optimiser's limits. The search's decisions turn on several units of log-likelihood, so the tolerance
    /// is loose. It grows with the rows, and with the terms, since each term may stop a little short.
    pub fn effort(&self, steps: usize, model: &Model) -> Effort {
        Effort { steps, tolerance: 0.3 + 1e-4 * self.sample.len() as f64 + 0.1 * model.terms.len() as f64 }
    }

    /// Takes a few unpenalised `steps` from a `start` that is near the optimum, on cells that are cut for the start.
    pub fn tune(&self, start: &Model, steps: usize) -> Result<Fitted> {
        let objective = self.objective(start);
        let cells = Conditioning::Dense(self.cells(&objective, start));
        Fitted::on(&objective, cells, start, &Bridge::default(), self.effort(steps, start))
    }

    /// Optimises from a `start` that may be far from the optimum.
    pub fn fit(&self, start: &Model) -> Result<Fitted> {
        let first = self.tune(start, STEPS_ON_FIRST_CELLS)?;
        let needs_new_cells = self.len() > BLOCK_ROWS && first.model.has_moved_from(start);
        if first.converged && !needs_new_cells {
            Ok(first)
        } else {
            self.tune(&first.model, STEPS_ON_SECOND_CELLS)
        }
    }

    /// Returns the `model` with these `terms` in place of its own.
    ///
    /// A model without terms has no process. So when the first terms enter, or the last ones leave, the variance and
    /// the nugget go back to starting values.
    pub fn with_terms(&self, model: &Model, terms: Vec<Term>) -> Model {
        if terms.is_empty() == model.terms.is_empty() {
            return Model { terms, ..model.clone() };
        }
        let mut start = self.problem.model(terms);
        let gains_process = !start.terms.is_empty();
        if gains_process && self.working.has_pseudo_data() && self.problem.settings.start.is_none() {
            start.variance = self.starting_variance_for_pseudo_data();
            start.nugget = start.variance.recip();
        } else if gains_process && self.has_fields() {
            // The fields' variances are carried over as multiples of the noise, so the noise must keep its size.
            start.nugget = (model.variance * model.nugget / start.variance).max(LEAST_NUGGET);
        }
        // The parameters of random effects and fields keep their ratios to the nugget.
        let groups = model.groups.iter().map(|share| share * start.nugget / model.nugget).collect();
        let fields = model.fields.iter().map(|field| field.times(start.nugget / model.nugget)).collect();
        Model { groups, fields, ..start }
    }

    /// Returns the `model` without the terms at the positions in `leaving`.
    pub fn without_terms(&self, model: &Model, leaving: &[usize]) -> Model {
        let staying = model.terms.iter().enumerate().filter(|(index, _)| !leaving.contains(index));
        self.with_terms(model, staying.map(|(_, term)| term.clone()).collect())
    }

    /// Returns the variance, on the link's scale, at which a process starts. It is a share of the pseudo-data's noise,
    /// up to a cap, plus a multiple of the latent noise, which holds whatever the covariates have yet to explain.
    fn starting_variance_for_pseudo_data(&self) -> f64 {
        (0.25 * self.working.typical_noise()).min(2.0) + 2.0 * self.working.latent_noise
    }
}

/// Returns the first `wanted` of the `rows`, or all of them if they are at most twice that many.
pub(super) fn leading_rows(rows: &[u32], wanted: usize) -> &[u32] {
    if rows.len() <= 2 * wanted { rows } else { &rows[..wanted] }
}
