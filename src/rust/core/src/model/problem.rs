//! The [`Problem`]: the candidate covariates, the sample and the settings that all stages of a fit share.
//!
//! A problem also builds the pieces that depend on all three. It turns a column into a *term*, which is a covariate
//! with its units and its relevance (inverse range). It gives a list of terms their starting parameters as a model, and
//! it sets up a model's likelihood. The stages go through these methods, so the caller's starting values and kept
//! columns hold everywhere.

use rand::SeedableRng;

use crate::data::{Covariates, Grouping, Repeats, Sample, pick};
use crate::likelihood::{FieldParameters, Kernel};
use crate::model::{LEAST_KEPT, MOST_NUGGET, Model, Objective, Parameters, Settings, Term, VarianceRule};
use crate::support::random::{Random, scattered};
use crate::support::runtime::{Result, Runtime};
use crate::support::stats::QUANTILE_SAMPLE_SIZE;

/// Each coefficient of a random effect starts with this share of the noise's variance.
const STARTING_GROUP_SHARE: f64 = 0.5;

/// Each part of a `gp()` term starts with the noise's variance, but with at least this share of the process's.
const LEAST_STARTING_FIELD_SHARE: f64 = 0.5;

/// The borrowed inputs of a fit, with the few summaries of them that are computed once.
#[derive(Clone, Copy)]
pub struct Problem<'a> {
    pub(crate) runtime: &'a Runtime,
    pub(crate) covariates: &'a Covariates<'a>,
    pub(crate) settings: &'a Settings,
    pub(crate) sample: &'a Sample,
    /// Each column's standard deviation.
    pub(crate) spreads: &'a [f64],
    /// Which rows repeat an earlier row's covariates and response.
    pub(crate) repeats: &'a Repeats,
}

impl<'a> Problem<'a> {
    /// Builds the problem and runs `solve` on it. This reads all the covariates once, and fails if a value is not
    /// finite.
    pub fn solve<T>(
        runtime: &Runtime,
        covariates: &Covariates,
        sample: &Sample,
        settings: &Settings,
        solve: impl FnOnce(&Problem) -> Result<T>,
    ) -> Result<T> {
        runtime.report("Reading the covariates", 0);
        let spreads = &covariates.spreads(runtime, &sample.rows)?;
        // Copied rows would make the noise look small. They cannot mislead if the caller has fixed the nugget.
        let looks_for_repeats = settings.merges && (settings.is_exact || !settings.fixes_nugget());
        let repeats =
            &if looks_for_repeats { Repeats::find(runtime, covariates, sample)? } else { Repeats::NONE };
        solve(&Problem { runtime, covariates, settings, sample, spreads, repeats })
    }

    /// A new generator from the settings' seed. Every call gives the same stream of numbers.
    pub(crate) fn random(&self) -> Random {
        Random::seed_from_u64(self.settings.seed)
    }

    /// A column's values at rows from all over the sample, enough of them to show its distribution.
    pub(crate) fn some_values(&self, column: usize) -> Vec<f64> {
        let rows = pick(&self.sample.rows, &scattered(self.sample.len(), QUANTILE_SAMPLE_SIZE));
        self.covariates.values(column, &rows)
    }

    /// For each observation, the first one that it is a copy of, which may be itself. The list is empty if there are no
    /// copies, or if the repeated rows count as independent evidence.
    pub fn copies(&self) -> &[u32] {
        if self.repeats.are_independent { &[] } else { &self.repeats.firsts }
    }

    /// Makes a term of a column, at this `relevance` in standard units.
    ///
    /// A constant column gets the relevance zero. Starting values in the settings override either, and a column that
    /// must be kept gets a positive relevance.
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

    /// A model of these terms, with all its other parameters at their starting values.
    pub(crate) fn model(&self, terms: Vec<Term>) -> Model {
        let (variance, nugget) = match &self.settings.start {
            Some(start) if !self.settings.frees_exact_nugget => (start.variance, start.nugget),
            // During a search, the effects of the columns not yet found act as noise, so the given nugget does not
            // apply.
            Some(start) => (start.variance, self.settings.conventions.nugget),
            // Without terms there is no process, and the noise has all of the response's unit variance.
            None if terms.is_empty() => (MOST_NUGGET.recip(), MOST_NUGGET),
            None => (self.settings.conventions.variance, self.settings.conventions.nugget),
        };
        let kernel = self.settings.kernel.unwrap_or(Kernel::Matern25);
        let covariance_entry = |(_, row, column): (&Grouping, usize, usize)| {
            if row == column { STARTING_GROUP_SHARE * nugget } else { 0.0 }
        };
        let groups = Grouping::entries(&self.sample.groupings).map(covariance_entry).collect();
        let field_share = nugget.max(LEAST_STARTING_FIELD_SHARE);
        let fields =
            self.sample.fields.iter().map(|field| FieldParameters::start(field, field_share)).collect();
        Model { kernel, terms, variance, nugget, groups, fields, beta: vec![0.0; self.sample.data.dim() - 1] }
    }

    /// The model that the R side describes. All its terms are marked as kept, so none can leave.
    pub(crate) fn model_of(&self, chosen: &Parameters) -> Model {
        let term =
            |(&column, &relevance)| Term { kept: true, ..self.term(column, 0.0).with_relevance(relevance) };
        let model = self.model(chosen.columns.iter().zip(&chosen.relevances).map(term).collect());
        if model.terms.is_empty() {
            return model;
        }
        Model { kernel: chosen.kernel, variance: chosen.variance, nugget: chosen.nugget, ..model }
    }

    /// A model with every column as a term, at one `relevance`. If `may_leave` is false, all the terms are marked as
    /// kept, so no relevance can reach zero.
    pub(crate) fn model_of_all(&self, relevance: f64, may_leave: bool) -> Model {
        let mut terms: Vec<Term> =
            (0..self.covariates.width()).map(|column| self.term(column, relevance)).collect();
        if !may_leave {
            for term in &mut terms {
                term.kept = true;
                term.squared_relevance = term.squared_relevance.max(LEAST_KEPT);
            }
        }
        self.model(terms)
    }

    /// Adds `terms` to `model`. If the model had no terms, its parameters say nothing about a process, so they go back
    /// to their starting values.
    pub(crate) fn extend(&self, model: &Model, terms: impl IntoIterator<Item = Term>) -> Model {
        let terms = model.terms.iter().cloned().chain(terms).collect();
        if model.terms.is_empty() { self.model(terms) } else { Model { terms, ..model.clone() } }
    }

    /// Drops the terms whose relevance is zero. If none is left, the other parameters go back to their starting values.
    pub(crate) fn pruned(&self, model: Model) -> Model {
        let model = model.pruned();
        if model.terms.is_empty() { self.model(Vec::new()) } else { model }
    }

    /// The likelihood of `sample`, which may be a part of the problem's own, under models with the terms of `model`.
    pub(crate) fn objective<'b>(&'b self, sample: &'b Sample, model: &Model) -> Objective<'b> {
        Objective {
            runtime: self.runtime,
            settings: self.settings,
            sample,
            scale: if self.settings.fixes_variance() { VarianceRule::Held } else { VarianceRule::Profiled },
            holds_nugget: self.settings.fixes_nugget(),
            points: model.points(self.covariates, &sample.rows),
        }
    }
}
