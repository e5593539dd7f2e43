//! The candidates and settings that all stages of a fit share, and the likelihood of a model.

use rand::SeedableRng;

use crate::Random;
use crate::covariates::Covariates;
use crate::dense::Matrix;
use crate::geometry::{Blocks, Index, OrderedIndex, Points, maximin_order};
use crate::likelihood::{Evaluation, Kernel, Sums, Vecchia};
use crate::model::{LEAST_KEPT, Model, NUGGET_RANGE, Term};
use crate::runtime::{Result, Runtime};
use crate::sample::{Sample, shuffled};
use crate::settings::{Ordering, Preset, Settings};

/// Above this many rows an automatic ordering is random.
const MOST_FOR_MAXIMIN: usize = 100_000;

pub struct Problem<'a> {
    pub(crate) runtime: &'a Runtime,
    pub(crate) covariates: &'a Covariates<'a>,
    pub(crate) settings: &'a Settings,
    pub(crate) sample: &'a Sample,
    /// Each column's standard deviation.
    pub(crate) spreads: Vec<f64>,
}

impl<'a> Problem<'a> {
    /// Reads all the covariates once, and fails if one is not finite.
    pub fn new(
        runtime: &'a Runtime,
        covariates: &'a Covariates<'a>,
        sample: &'a Sample,
        settings: &'a Settings,
    ) -> Result<Self> {
        runtime.report("Reading the covariates", 0);
        Ok(Self { runtime, covariates, settings, sample, spreads: covariates.spreads(runtime, &sample.rows)? })
    }

    pub(crate) fn random(&self) -> Random {
        Random::seed_from_u64(self.settings.seed)
    }

    /// A column as a term, at this relevance in standard units unless the settings give one.
    pub(crate) fn term(&self, column: usize, relevance: f64) -> Term {
        let rows: Vec<u32> = self.sample.rows.iter().step_by(self.sample.len().div_ceil(4096)).copied().collect();
        let values = self.covariates.values(column, &rows);
        let by_bulk = self.settings.preset == Preset::Default;
        let mut term = Term::new(column, self.covariates.levels(column), &values, self.spreads[column], by_bulk);
        term.squared_relevance = if self.spreads[column] > 0.0 { relevance * relevance } else { 0.0 };
        if let Some(start) = &self.settings.start {
            term = term.with_relevance(start.relevances[column]);
            term.fixed = start.fixed_columns.contains(&column);
        }
        if self.settings.keep.contains(&column) {
            term.kept = true;
            term.squared_relevance = term.squared_relevance.max(LEAST_KEPT);
        }
        term
    }

    /// A model of these terms at the starting values.
    pub(crate) fn model(&self, terms: Vec<Term>) -> Model {
        let (variance, nugget) = match (&self.settings.start, self.settings.preset) {
            (Some(start), _) => (start.variance, start.nugget),
            (None, _) if terms.is_empty() => (NUGGET_RANGE.1.recip(), NUGGET_RANGE.1),
            (None, Preset::Paper) => (0.25, 1e-4 / 0.25),
            (None, Preset::Default) => (0.7, 0.4),
        };
        let kernel = self.settings.kernel.unwrap_or(Kernel::Matern25);
        Model { kernel, terms, variance, nugget, beta: vec![0.0; self.sample.data.dim() - 1] }
    }

    /// `model` with further terms. A model without terms has no parameters worth keeping.
    pub(crate) fn extend(&self, model: &Model, terms: impl IntoIterator<Item = Term>) -> Model {
        let terms = model.terms.iter().cloned().chain(terms).collect();
        if model.terms.is_empty() { self.model(terms) } else { Model { terms, ..model.clone() } }
    }

    pub(crate) fn likelihood<'b>(&'b self, sample: &'b Sample, model: &Model) -> Likelihood<'b> {
        Likelihood { runtime: self.runtime, settings: self.settings, sample, points: model.points(self.covariates, &sample.rows) }
    }
}

/// The likelihood of a sample under models with one set of terms.
#[derive(Clone)]
pub(crate) struct Likelihood<'a> {
    pub runtime: &'a Runtime,
    pub settings: &'a Settings,
    pub sample: &'a Sample,
    pub points: Points,
}

/// Each summand's share of the log-likelihood, and its standardised prediction error.
pub(crate) struct Summands {
    pub log_scores: Vec<f64>,
    pub innovations: Vec<f64>,
}

impl Summands {
    pub fn loglik(&self) -> f64 {
        self.log_scores.iter().sum()
    }
}

impl Likelihood<'_> {
    /// Orders the rows as the settings ask.
    pub fn ordered(&self, model: &Model, random: &mut Random) -> Result<OrderedIndex> {
        let space = model.space(&self.points);
        let order = match self.settings.ordering {
            Ordering::Auto if space.len() <= MOST_FOR_MAXIMIN => maximin_order(self.runtime, &space)?,
            Ordering::Maximin => maximin_order(self.runtime, &space)?,
            _ => shuffled(space.len(), random),
        };
        Ok(OrderedIndex::new(space, Some(order), self.sample.groups.as_deref()))
    }

    /// The blocks of all rows of a sample that is already in random order.
    pub fn blocks(&self, model: &Model, m: usize) -> Result<Blocks> {
        let space = model.space(&self.points);
        let order = (self.settings.ordering == Ordering::Maximin).then(|| maximin_order(self.runtime, &space)).transpose()?;
        let m = if model.terms.is_empty() { 0 } else { m };
        OrderedIndex::new(space, order, self.sample.groups.as_deref()).all_blocks(self.runtime, m)
    }

    /// Blocks for `targets` from the first `known` rows, without the target and its group.
    pub fn leave_out(&self, model: &Model, known: usize, targets: &[u32], m: usize) -> Result<Blocks> {
        let space = model.space(&self.points);
        let m = if model.terms.is_empty() { 0 } else { m };
        Index::new(&space, known).leave_out(self.runtime, &space, self.sample.groups.as_deref(), targets, m)
    }

    /// The prediction errors of the targets, and their variances on the correlation scale.
    pub fn errors(&self, model: &Model, blocks: &Blocks) -> Result<(Vec<f64>, Vec<f64>)> {
        let residuals = self.sample.residuals(&model.beta, 1.0);
        let means = Vecchia::new(&model.correlation(), &self.points, blocks).conditional_means(self.runtime, &residuals)?;
        Ok((means.errors(blocks, &residuals, &[1.0]), means.variances))
    }

    /// The variance at which to evaluate `model`: none where it is profiled out.
    pub fn variance(&self, model: &Model) -> Option<f64> {
        self.settings.fixes_variance().then_some(model.variance)
    }

    /// Row by row, given the blocks of all rows.
    pub fn summands(&self, model: &Model, blocks: &Blocks) -> Result<Summands> {
        let data = &self.sample.data;
        let means = Vecchia::new(&model.correlation(), &self.points, blocks).conditional_means(self.runtime, data)?;
        let whole = Sums::of_conditionals(&means, blocks, data).evaluate(self.variance(model));
        let mut summands = Summands { log_scores: vec![0.0; blocks.len()], innovations: vec![0.0; blocks.len()] };
        let errors = means.errors(blocks, data, &whole.contrast());
        for ((&row, error), share) in blocks.targets.iter().zip(errors).zip(&means.variances) {
            let variance = share * whole.variance;
            summands.innovations[row as usize] = error / variance.sqrt();
            summands.log_scores[row as usize] = -0.5 * ((std::f64::consts::TAU * variance).ln() + error * error / variance);
        }
        Ok(summands)
    }

    /// Without derivatives.
    pub fn value(&self, model: &Model, blocks: &Blocks, variance: Option<f64>) -> Result<Evaluation> {
        Ok(Vecchia::new(&model.correlation(), &self.points, blocks).sums(self.runtime, &self.sample.data)?.evaluate(variance))
    }

    /// With derivatives in the variance, each term's squared relevance, and the nugget.
    pub fn derivatives(&self, model: &Model, blocks: &Blocks, variance: Option<f64>) -> Result<Evaluation> {
        let sums = Vecchia::new(&model.correlation(), &self.points, blocks).derivative_sums(self.runtime, &self.sample.data)?;
        let mut evaluation = sums.evaluate(variance);
        let mut spans = Vec::new();
        for width in [1].into_iter().chain(model.terms.iter().map(Term::width)).chain([1]) {
            let start = spans.last().map_or(0, |span: &std::ops::Range<usize>| span.end);
            spans.push(start..start + width);
        }
        let Evaluation { gradient, information, .. } = &mut evaluation;
        *gradient = spans.iter().map(|span| gradient[span.clone()].iter().sum()).collect();
        *information = Matrix::from_fn(spans.len(), |j, k| {
            spans[j].clone().map(|row| information.row(row)[spans[k].clone()].iter().sum::<f64>()).sum()
        });
        Ok(evaluation)
    }
}
