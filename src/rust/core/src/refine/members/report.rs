//! Describes the fit of the plain stationary model in the terms in which the caller sees it, which are those of the R
//! package GpGp: a variance, a relevance for each column and a nugget, with coefficients, information and
//! log-likelihood.
//!
//! A response that is not Gaussian has been fitted through *pseudo-data*, normal observations that stand in for it. The
//! information is that of the pseudo-data, and the log-likelihood is expectation propagation's approximation.

use super::trial::{FitContext, Trial};
use crate::data::{Grouping, Sample, noise_at};
use crate::likelihood::DenseBlocks;
use crate::model::budget::CHECKED_ROWS;
use crate::model::{Conditioning, Model, Term};
use crate::refine::terms::parameters::Name;
use crate::refine::terms::process::Process;
use crate::support::dense::SymmetricMatrix;
use crate::support::runtime::Result;

/// The information is estimated from blocks that hold about this many data in all.
const INFORMATION_ROWS: usize = CHECKED_ROWS / 4;

/// The fitted plain model of the chosen columns.
#[derive(Debug, Clone)]
pub struct PlainReport {
    pub model: Model,
    /// For each latent function, the coefficients of the linear mean.
    pub beta: Vec<Vec<f64>>,
    /// For each latent function, their covariance matrix, flattened.
    pub beta_covariances: Vec<Vec<f64>>,
    /// The Fisher information in the variance, each squared relevance and the nugget.
    pub information: SymmetricMatrix,
    /// The log-likelihood of all the rows, scaled up from those that were used.
    pub loglik: f64,
    /// The share of the rows that was used.
    pub share: f64,
    pub converged: bool,
    /// Whether the model is a generalised linear one, whose `beta_covariances` allow for the error of any baseline.
    pub is_glm: bool,
    /// The number of neighbours in the likelihood; zero if it has none.
    pub m: usize,
}

/// The results of a generalised linear model's own fit, which replace those of the posterior.
pub(super) struct GlmSummary {
    pub loglik: f64,
    pub covariances: Vec<Vec<f64>>,
}

impl PlainReport {
    /// Reports a `trial` that started from `model`. `is_glm` says that the model is its linear mean alone, and such a
    /// model has a `glm` summary unless it is Gaussian.
    pub(super) fn new(
        context: FitContext,
        trial: &Trial,
        model: &Model,
        is_glm: bool,
        glm: Option<GlmSummary>,
    ) -> Result<Self> {
        let FitContext { problem, pool, .. } = context;
        let posterior = &trial.posterior;
        let fitted = stationary_model(&pool.sample, &trial.state.process, model);
        // Where richer fits may follow, the pseudo-data get only a few sweeps and need not settle.
        let must_settle = !is_glm && problem.settings.refinements.forbids_all();
        let mut report = Self {
            is_glm,
            m: 0,
            beta: trial.start().beta,
            beta_covariances: posterior
                .given
                .iter()
                .map(|given| posterior.anchored.beta_covariance(given))
                .collect(),
            information: information(context, trial, &fitted)?,
            loglik: log_likelihood(context, trial)?,
            share: pool.len() as f64 / pool.records.observations.len() as f64,
            converged: trial.has_converged && (posterior.has_settled || !must_settle),
            model: Model { nugget: if pool.sample.is_gaussian() { fitted.nugget } else { 0.0 }, ..fitted },
        };
        if let Some(glm) = glm {
            report.loglik = glm.loglik;
            report.beta_covariances = glm.covariances;
        }
        report.loglik /= report.share;
        Ok(report)
    }
}

/// The `model` with the parameters of a fitted `process`. The nugget and the variances of random effects and `gp()`
/// terms are shares of the process's variance. A response that is not Gaussian gets a nominal noise of one.
fn stationary_model(sample: &Sample, process: &Process, model: &Model) -> Model {
    let Process { reading, parameters, kernel, .. } = process;
    let mut fitted = Model { kernel: *kernel, ..model.clone() };
    // The process reads each number in standard units, and a relevance is in the column's own.
    let scales = parameters[Name::Scales].iter().map(|log| log.exp() * kernel.half_distance());
    let numbers =
        reading.numbers.iter().map(|number| (number.column, number.warp.spread * number.warp.norms[0]));
    let factors = reading.factors.iter().map(|factor| (factor.column, 1.0));
    for ((column, unit), scale) in numbers.chain(factors).zip(scales) {
        if let Some(term) = fitted.terms.get_mut(column).filter(|term| !term.fixed) {
            *term = Term { warp: None, ..term.clone() }.with_relevance(scale / unit);
        }
    }
    let noise = if sample.is_gaussian() { parameters.positive(Name::Noise) } else { 1.0 };
    fitted.variance =
        if model.terms.is_empty() { noise / model.nugget } else { parameters.positive(Name::JointVariance) };
    fitted.nugget = noise / fitted.variance;
    fitted.groups = Grouping::covariances(&sample.groupings, &parameters[Name::GroupFactors])
        .iter()
        .map(|entry| entry / fitted.variance)
        .collect();
    fitted.fields = process.field_shares(&sample.fields, fitted.variance);
    fitted
}

/// The Fisher information of the trial's normal data about the `model`'s variance, squared relevances and nugget. It is
/// summed over some of the posterior's blocks, taken as independent, and scaled up to all the rows that were fitted.
fn information(
    FitContext { problem, pool, .. }: FitContext,
    trial: &Trial,
    model: &Model,
) -> Result<SymmetricMatrix> {
    let size = model.terms.len() + 2;
    let cells = &trial.posterior.anchored.cells.members;
    let stride = (pool.len() * trial.posterior.data.len()).div_ceil(INFORMATION_ROWS);
    let blocks = Conditioning::Dense(DenseBlocks::new(cells.iter().step_by(stride).cloned()));
    let mut sums = vec![0.0; size * size];
    for (data, beta) in
        trial.posterior.data.iter().zip(trial.start().beta).filter(|_| !model.terms.is_empty())
    {
        let mut sample = Sample {
            noise: data.iter().map(|datum| datum.variance / (model.variance * model.nugget)).collect(),
            ..pool.sample.clone()
        };
        data.iter().enumerate().for_each(|(row, datum)| sample.data.row_mut(row)[0] = datum.value);
        let found = problem
            .objective(&sample, model)
            .derivatives(&Model { beta, ..model.clone() }, &blocks, Some(model.variance))?
            .information;
        // The noise of pseudo-data is known, and equals variance · nugget. So the nugget, the last parameter, falls as
        // the variance, the first, rises. The chain rule is applied to the rows and to the columns.
        let nugget_by_variance = if pool.sample.is_gaussian() { 0.0 } else { -model.nugget / model.variance };
        let chain = |j: usize, of: &dyn Fn(usize) -> f64| {
            of(j) + if j == 0 { nugget_by_variance * of(size - 1) } else { 0.0 }
        };
        for (at, sum) in sums.iter_mut().enumerate() {
            *sum += chain(at / size, &|a| chain(at % size, &|b| found[(a, b)]));
        }
    }
    let share = blocks.targets().len() as f64 / pool.len() as f64;
    Ok(SymmetricMatrix::from_fn(size, |j, k| sums[j * size + k] / share))
}

/// The marginal log-likelihood of the fitted rows: that of the normal data, with each pseudo-datum's density exchanged
/// for the density of its responses.
fn log_likelihood(FitContext { problem, pool, .. }: FitContext, trial: &Trial) -> Result<f64> {
    let Trial { state, posterior, features, .. } = trial;
    let noise_of =
        |row: usize| state.process.noise().at(features, row as u32) * noise_at(&pool.sample.noise, row);
    let noise: Vec<f64> = (0..pool.len()).map(noise_of).collect();
    let of_data: f64 = posterior.given.iter().map(|given| given.loglik).sum();
    let beliefs = (&posterior.data, &state.cavities);
    Ok(of_data
        + state.likelihood.evidence_correction(problem.runtime, &pool.sample.outcomes, beliefs, &noise)?)
}
