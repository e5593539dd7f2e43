//! Estimates and reports the *plain* model of a Gaussian response: one stationary process in the chosen columns, with a
//! linear mean and noise, but no random effects.
//!
//! The selection procedure's own optimiser moves the parameters. This file holds the state between its runs, and makes
//! the report: the coefficients, the log-likelihood and the Fisher information at the final parameters.

use super::records::Merged;
use crate::data::{Estimate, noise_at};
use crate::likelihood::{Covariance, DenseBlocks, Evaluation};
use crate::model::budget::{Blocking, CHECKED_ROWS, EXACT_ROWS, POOLED_ROWS};
use crate::model::{Conditioning, Model, Objective, Problem};
use crate::optimize::{Bridge, OrderedRows};
use crate::refine::PlainReport;
use crate::select::{Procedure, Refitted, Thoroughness};
use crate::solvers::{Anchored, ModelRows};
use crate::support::dense::SymmetricMatrix;
use crate::support::points::all_rows;
use crate::support::random::{Random, draw, shuffled};
use crate::support::runtime::Result;

/// Rows count as noisy if the noise is more than this share of the errors' variance. The error of the predicted mean
/// then has less than a third of the noise's variance.
const NOISY_SHARE: f64 = 0.75;

/// The unexplained share of the variance is estimated from about this many summands of the likelihood.
const SUMMANDS_FOR_SHARE: usize = CHECKED_ROWS / 10;

/// The report's anchored likelihood may take this multiple of a posterior's usual work.
const ANCHORED_EFFORT: f64 = 4.0;

/// The plain model on all the rows, at its latest parameters.
pub(super) struct Stationary<'a> {
    problem: &'a Problem<'a>,
    pub merged: &'a Merged<'a>,
    /// The rows' order for Vecchia's approximation, with the number of neighbours and the fit's random numbers.
    pub rows: OrderedRows,
    refitted: Refitted,
}

/// The likelihood that a report gives.
struct ReportedLikelihood {
    evaluation: Evaluation,
    /// Its summands, if it is Vecchia's. They may be those of a sample of the rows.
    neighbors: Option<Conditioning>,
}

impl<'a> Stationary<'a> {
    /// Orders the rows for the `start`. The parameters stay at the start until [`Self::refit`] is called.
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
        let refitted =
            Refitted { model: start, converged: true, reestimates_variance: true, conditioning: None };
        Ok(Self { problem, merged, rows, refitted })
    }

    pub fn model(&self) -> &Model {
        &self.refitted.model
    }

    /// Returns the likelihood of all the rows, for models with the present terms.
    pub fn objective(&self) -> Objective<'a> {
        self.problem.objective(&self.merged.sample, self.model())
    }

    /// Optimises from the present parameters, and drops the terms whose relevance falls to zero.
    pub fn refit(
        &mut self,
        procedure: &dyn Procedure,
        penalty: Option<&Bridge>,
        thoroughness: Thoroughness,
    ) -> Result<()> {
        if self.model().terms.is_empty() {
            return Ok(());
        }
        let start = self.model().clone();
        let refitted = procedure.refit(&self.objective(), &mut self.rows, start, penalty, thoroughness)?;
        self.refitted = Refitted { model: self.problem.pruned(refitted.model), ..refitted };
        Ok(())
    }

    /// Returns the share of the response's variance that the model leaves, judged on some of the summands that it was
    /// fitted to. Returns one if it was fitted to no fixed set of summands.
    pub fn unexplained_share(&self) -> Result<f64> {
        let Some(fitted_to) = &self.refitted.conditioning else { return Ok(1.0) };
        let objective = self.objective();
        let summands = fitted_to.thinned(SUMMANDS_FOR_SHARE, self.rows.m, &mut self.problem.random());
        let loglik = objective.value(self.model(), &summands, None)?.loglik;
        Ok(objective.unexplained_share(loglik / objective.rows_in(&summands)))
    }

    /// Whether the noise is most of what the model leaves `unexplained`. A few dozen neighbours then average too little
    /// of it away, and predict a smooth function as a zigzag. The answer is no for few rows, which are predicted
    /// exactly, and for a caller who names the number of neighbours.
    pub fn is_too_noisy_for_neighbors(&self, unexplained: f64) -> bool {
        let settings = self.problem.settings;
        let model = self.model();
        let may_replace_neighbors = settings.chooses_approximation && settings.m.is_none();
        may_replace_neighbors
            && !model.terms.is_empty()
            && self.merged.sample.len() > EXACT_ROWS / 3
            && model.variance * model.nugget > NOISY_SHARE * unexplained
    }

    /// Sets the model's linear mean and variance from the reported likelihood, and returns the report. The Fisher
    /// information is that of the summands that the parameters were fitted to, which this call uses up.
    pub fn report(&mut self) -> Result<PlainReport> {
        let objective = self.objective();
        let ReportedLikelihood { evaluation, neighbors } = self.reported_likelihood(&objective)?;
        let Refitted { model, converged, conditioning, .. } = &mut self.refitted;
        model.variance = evaluation.variance;
        model.beta = evaluation.beta;
        let n = self.merged.sample.len();
        let share_of_rows =
            neighbors.as_ref().map_or(1.0, |summands| summands.targets().len() as f64 / n as f64);
        let summands =
            conditioning.take().or(neighbors).expect("a model without summands of its own has neighbours");
        Ok(PlainReport {
            is_glm: false,
            beta: vec![model.beta.clone()],
            beta_covariances: vec![evaluation.beta_information.inverse()],
            information: objective.derivatives(model, &summands, Some(model.variance))?.information,
            loglik: evaluation.loglik / share_of_rows,
            model: model.clone(),
            converged: *converged,
            share: share_of_rows,
            m: self.rows.m,
        })
    }

    /// Evaluates the likelihood at the final parameters: exactly for few rows, with anchors for a model that was fitted
    /// on dense blocks, and otherwise by Vecchia's approximation.
    fn reported_likelihood(&mut self, objective: &Objective) -> Result<ReportedLikelihood> {
        let settings = objective.settings;
        let sample = objective.sample;
        let Refitted { model, reestimates_variance, conditioning, .. } = &self.refitted;
        let variance = if *reestimates_variance || model.terms.is_empty() {
            objective.variance(model)
        } else {
            Some(model.variance)
        };
        let may_sample_rows = settings.chooses_approximation && !self.merged.needs_all_rows_for_mean();
        let most_rows = if may_sample_rows { POOLED_ROWS } else { usize::MAX };

        let was_fitted_on_blocks = matches!(conditioning, Some(Conditioning::Dense(_)));
        // A caller who names a number of neighbours gets their likelihood, and so does a model without fixed summands.
        let may_be_exact = was_fitted_on_blocks || (conditioning.is_some() && settings.m.is_none());
        if may_be_exact && sample.len() <= EXACT_ROWS && sample.groups.is_none() {
            let one_block = Conditioning::Dense(DenseBlocks::new([all_rows(sample.len())]));
            let evaluation = objective.value(model, &one_block, variance)?;
            return Ok(ReportedLikelihood { evaluation, neighbors: None });
        }
        if was_fitted_on_blocks && sample.len() <= most_rows && sample.scatter.is_none() {
            let evaluation = anchored_likelihood(objective, model, &mut self.rows.random)?;
            return Ok(ReportedLikelihood { evaluation, neighbors: None });
        }
        let positions = draw(sample.len(), most_rows, &mut self.problem.random());
        let neighbors =
            Conditioning::Neighbors(self.rows.index.blocks(objective.runtime, &positions, self.rows.m)?);
        let evaluation = objective.value(model, &neighbors, variance)?;
        Ok(ReportedLikelihood { evaluation, neighbors: Some(neighbors) })
    }
}

/// Evaluates the likelihood at the model's own variance, under a covariance of independent blocks plus a low-rank part
/// through some *anchor* rows. It suits data in which near rows are hardly nearer than any others, since the anchors
/// carry the function from block to block.
fn anchored_likelihood(objective: &Objective, model: &Model, random: &mut Random) -> Result<Evaluation> {
    let runtime = objective.runtime;
    let n = objective.sample.len();
    let order = shuffled(n, random);
    let sample = objective.sample.subset(&order);
    let correlation = model.correlation();
    let covariance = Covariance { joint: model.variance, ..correlation.covariance() };
    let rows = ModelRows {
        coordinates: correlation.coordinates(&objective.points.select(&order)),
        design: sample.design(),
        groupings: Vec::new(),
    };
    let mut blocking = Blocking::new(n, 1, ANCHORED_EFFORT);
    blocking.anchors *= 2;
    let anchored = Anchored::new(runtime, &covariance, &[], rows, None, blocking)?;

    let datum = |row: usize| Estimate {
        value: sample.data.row(row)[0],
        variance: model.variance * model.nugget * noise_at(&sample.noise, row),
    };
    let posterior = anchored.condition(runtime, &(0..n).map(datum).collect::<Vec<_>>())?;
    let beta = anchored.beta(&posterior).to_vec();
    let square_matrix =
        |entries: &[f64]| SymmetricMatrix::from_fn(beta.len(), |a, b| entries[a * beta.len() + b]);
    let beta_information = square_matrix(&square_matrix(&anchored.beta_covariance(&posterior)).inverse());
    Ok(Evaluation {
        loglik: posterior.loglik,
        variance: model.variance,
        beta_information,
        beta,
        ..Evaluation::default()
    })
}
