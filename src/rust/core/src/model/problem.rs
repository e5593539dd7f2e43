//! The candidates and settings that all stages of a fit share.

use rand::SeedableRng;

use crate::data::{Covariates, Grouping, Repeats, Sample, pick};
use crate::likelihood::{FieldParameters, Kernel};
use crate::model::{LEAST_KEPT, MOST_NUGGET, Model, Objective, Parameters, Scale, Settings, Term};
use crate::support::random::{Random, scattered};
use crate::support::runtime::{Result, Runtime};
use crate::support::stats::SHOWN_VALUES;

#[derive(Clone, Copy)]
pub struct Problem<'a> {
    pub(crate) runtime: &'a Runtime,
    pub(crate) covariates: &'a Covariates<'a>,
    pub(crate) settings: &'a Settings,
    pub(crate) sample: &'a Sample,
    /// Each column's standard deviation.
    pub(crate) spreads: &'a [f64],
    pub(crate) repeats: &'a Repeats,
}

impl<'a> Problem<'a> {
    /// Reads all the covariates once, and fails if one is not finite.
    pub fn solve<T>(
        runtime: &Runtime,
        covariates: &Covariates,
        sample: &Sample,
        settings: &Settings,
        solve: impl FnOnce(&Problem) -> Result<T>,
    ) -> Result<T> {
        runtime.report("Reading the covariates", 0);
        let spreads = &covariates.spreads(runtime, &sample.rows)?;
        // With a known nugget, copies cannot mislead about the noise.
        let repeats = &if settings.merges && (settings.is_exact || !settings.fixes_nugget()) {
            Repeats::find(runtime, covariates, sample)?
        } else {
            Repeats::NONE
        };
        solve(&Problem { runtime, covariates, settings, sample, spreads, repeats })
    }

    pub(crate) fn random(&self) -> Random {
        Random::seed_from_u64(self.settings.seed)
    }

    /// Enough of a column's values to show their distribution.
    pub(crate) fn some_values(&self, column: usize) -> Vec<f64> {
        let rows = pick(&self.sample.rows, &scattered(self.sample.len(), SHOWN_VALUES));
        self.covariates.values(column, &rows)
    }

    /// Each observation's first copy, which may be itself; empty if no record was copied.
    pub fn copies(&self) -> &[u32] {
        if self.repeats.are_evidence { &[] } else { &self.repeats.firsts }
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
            Some(start) if !self.settings.is_searching => (start.variance, start.nugget),
            Some(start) => (start.variance, self.settings.conventions.nugget),
            None if terms.is_empty() => (MOST_NUGGET.recip(), MOST_NUGGET),
            None => (self.settings.conventions.variance, self.settings.conventions.nugget),
        };
        let kernel = self.settings.kernel.unwrap_or(Kernel::Matern25);
        let share =
            |(_, row, column): (&Grouping, usize, usize)| if row == column { 0.5 * nugget } else { 0.0 };
        let groups = Grouping::entries(&self.sample.groupings).map(share).collect();
        let fields =
            self.sample.fields.iter().map(|field| FieldParameters::start(field, nugget.max(0.5))).collect();
        Model { kernel, terms, variance, nugget, groups, fields, beta: vec![0.0; self.sample.data.dim() - 1] }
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
            scale: if self.settings.fixes_variance() { Scale::Held } else { Scale::Profiled },
            points: model.points(self.covariates, &sample.rows),
        }
    }
}
