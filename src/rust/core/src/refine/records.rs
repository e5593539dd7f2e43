//! The rows as the final model sees them: outliers discounted, copies counted once, replicates known.

use std::borrow::Cow;

use crate::data::{Replicates, Sample, gap_table};
use crate::model::{Model, Problem, Term};
use crate::response::{Discount, Outlier, find_outliers};
use crate::support::points::{Points, all_rows};
use crate::support::runtime::Result;

/// A family's process starts with a variance in this range, whatever the working response suggests.
const LATENT_VARIANCE: (f64, f64) = (0.3, 4.0);

pub(crate) struct Records<'a> {
    pub sample: Cow<'a, Sample>,
    pub replicates: Option<Replicates>,
    pub outliers: Vec<Outlier>,
    /// Each copy, which has infinite noise, with the observation that it repeats.
    pub copies: Vec<(u32, u32)>,
}

impl<'a> Records<'a> {
    pub fn new(problem: &Problem<'a>, model: &Model) -> Result<Self> {
        let mut sample = Cow::Borrowed(problem.sample);
        let outliers = if sample.is_gaussian() {
            find_outliers(problem, &sample, model, Discount::GrossErrors)?
        } else {
            Vec::new()
        };
        outliers.iter().for_each(|outlier| outlier.discount(sample.to_mut()));
        let values = problem.covariates.table(&model.columns(), &sample.rows);
        let replicates =
            problem.settings.merges.then(|| Replicates::of(&values, sample.groups.as_deref())).flatten();
        let is_same_point = |&(copy, first): &(u32, u32)| {
            copy != first
                && replicates.as_ref().map_or(model.terms.is_empty(), |found| {
                    found.point_of[copy as usize] == found.point_of[first as usize]
                })
        };
        let copies: Vec<(u32, u32)> =
            (0..).zip(problem.copies.iter().flatten().copied()).filter(is_same_point).collect();
        copies.iter().for_each(|&(copy, _)| sample.to_mut().noise_mut()[copy as usize] = f64::INFINITY);
        Ok(Self { sample, replicates, outliers, copies })
    }

    /// The observations that are no copies.
    pub fn originals(&self) -> Vec<u32> {
        let mut rows = all_rows(self.sample.len());
        rows.retain(|&row| self.sample.noise.get(row as usize).is_none_or(|noise| noise.is_finite()));
        rows
    }

    /// The values of a model's columns at a sample's rows, with indicators of their gaps, and the model
    /// on that table.
    pub fn table(problem: &Problem, sample: &Sample, model: &Model) -> (Points, Model) {
        let columns: Vec<usize> = model.terms.iter().map(|term| term.column).collect();
        let fills: Vec<f64> = columns.iter().map(|&column| problem.covariates.fill(column)).collect();
        let table = gap_table(problem.covariates.table(&columns, &sample.rows), &fills);
        let on_table = |(column, term): (usize, &Term)| Term { column, warp: None, ..term.clone() };
        let mut terms: Vec<Term> = model.terms.iter().enumerate().map(on_table).collect();
        let gappy = model.terms.iter().zip(&fills).filter(|pair| !pair.1.is_nan());
        for (column, (term, _)) in (columns.len()..).zip(gappy) {
            terms.push(Term {
                squared_relevance: term.squared_relevance.min(1.0),
                ..Term::new(column, None, &[0.0], 1.0, false)
            });
        }
        let is_given = sample.is_gaussian() || problem.settings.start.is_some();
        let variance = if is_given {
            model.variance
        } else {
            (4.0 * model.variance).clamp(LATENT_VARIANCE.0, LATENT_VARIANCE.1)
        };
        (table, Model { terms, variance, ..model.clone() })
    }
}
