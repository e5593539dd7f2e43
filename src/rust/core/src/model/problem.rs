//! The candidates and settings that all stages of a fit share.

use rand::SeedableRng;

use crate::data::Covariates;
use crate::data::{Sample, find_copies};
use crate::likelihood::Kernel;
use crate::model::Objective;
use crate::model::Settings;
use crate::model::{LEAST_KEPT, Model, NUGGET_RANGE, Parameters, Term};
use crate::support::random::Random;
use crate::support::runtime::{Result, Runtime};

#[derive(Clone)]
pub struct Problem<'a> {
    pub(crate) runtime: &'a Runtime,
    pub(crate) covariates: &'a Covariates<'a>,
    pub(crate) settings: &'a Settings,
    pub(crate) sample: &'a Sample,
    /// Each column's standard deviation.
    pub spreads: Vec<f64>,
    /// Each observation's first copy, where records were copied.
    pub(crate) copies: Option<Vec<u32>>,
}

impl<'a> Problem<'a> {
    /// Reads all the covariates once, and fails if one is not finite, unless their `spreads` are known.
    pub fn new(
        runtime: &'a Runtime,
        covariates: &'a Covariates<'a>,
        sample: &'a Sample,
        settings: &'a Settings,
        spreads: Option<Vec<f64>>,
    ) -> Result<Self> {
        runtime.report("Reading the covariates", 0);
        Ok(Self {
            runtime,
            covariates,
            settings,
            sample,
            spreads: spreads.map_or_else(|| covariates.spreads(runtime, &sample.rows), Ok)?,
            // With a known nugget, copies cannot mislead about the noise.
            copies: if settings.merges && !settings.fixes_nugget() {
                find_copies(runtime, covariates, sample)?
            } else {
                None
            },
        })
    }

    pub(crate) fn random(&self) -> Random {
        Random::seed_from_u64(self.settings.seed)
    }

    /// The gain in log-likelihood on so many rows that a covariate must bring, which is more than luck would.
    pub(crate) fn price(&self, rows: usize) -> f64 {
        (self.covariates.width() as f64).ln() + 0.5 * (rows as f64).ln()
    }

    /// Enough of a column's values to show their distribution.
    pub(crate) fn some_values(&self, column: usize) -> Vec<f64> {
        let rows: Vec<u32> =
            self.sample.rows.iter().step_by(self.sample.len().div_ceil(4096)).copied().collect();
        self.covariates.values(column, &rows)
    }

    /// Each observation's first copy, which may be itself; empty if no record was copied.
    pub fn copies(&self) -> &[u32] {
        self.copies.as_deref().unwrap_or_default()
    }

    pub(crate) fn is_copy(&self, observation: u32) -> bool {
        self.copies.as_ref().is_some_and(|copies| copies[observation as usize] != observation)
    }

    /// A column as a term, at this relevance in standard units unless the settings give one.
    pub(crate) fn term(&self, column: usize, relevance: f64) -> Term {
        let values = self.some_values(column);
        let by_bulk = self.settings.conventions.units_by_bulk;
        let mut term =
            Term::new(column, self.covariates.levels(column), &values, self.spreads[column], by_bulk);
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
        let (variance, nugget) = match &self.settings.start {
            Some(start) => (start.variance, start.nugget),
            None if terms.is_empty() => (NUGGET_RANGE.1.recip(), NUGGET_RANGE.1),
            None => (self.settings.conventions.variance, self.settings.conventions.nugget),
        };
        let kernel = self.settings.kernel.unwrap_or(Kernel::Matern25);
        Model { kernel, terms, variance, nugget, beta: vec![0.0; self.sample.data.dim() - 1] }
    }

    /// The model that the R side describes, none of whose terms may leave.
    pub(crate) fn model_of(&self, chosen: &Parameters) -> Model {
        let term =
            |(&column, &relevance)| Term { kept: true, ..self.term(column, 0.0).with_relevance(relevance) };
        let model = self.model(chosen.columns.iter().zip(&chosen.relevances).map(term).collect());
        if model.terms.is_empty() {
            return model;
        }
        Model { kernel: chosen.kernel, variance: chosen.variance, nugget: chosen.nugget, ..model }
    }

    /// All the columns at one relevance. Unless they `may_leave`, none does.
    pub(crate) fn model_of_all(&self, relevance: f64, may_leave: bool) -> Model {
        let mut terms: Vec<Term> =
            (0..self.covariates.width()).map(|column| self.term(column, relevance)).collect();
        for term in terms.iter_mut().filter(|_| !may_leave) {
            (term.kept, term.squared_relevance) = (true, term.squared_relevance.max(LEAST_KEPT));
        }
        self.model(terms)
    }

    /// `model` with further terms. A model without terms has no parameters worth keeping.
    pub(crate) fn extend(&self, model: &Model, terms: impl IntoIterator<Item = Term>) -> Model {
        let terms = model.terms.iter().cloned().chain(terms).collect();
        if model.terms.is_empty() { self.model(terms) } else { Model { terms, ..model.clone() } }
    }

    /// [`Model::pruned`], at the starting values if no term is left.
    pub(crate) fn pruned(&self, model: Model) -> Model {
        let model = model.pruned();
        if model.terms.is_empty() { self.model(Vec::new()) } else { model }
    }

    pub(crate) fn objective<'b>(&'b self, sample: &'b Sample, model: &Model) -> Objective<'b> {
        Objective {
            runtime: self.runtime,
            settings: self.settings,
            sample,
            holds_variance: self.settings.fixes_variance(),
            points: model.points(self.covariates, &sample.rows),
        }
    }
}
