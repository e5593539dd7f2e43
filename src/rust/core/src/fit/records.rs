//! The first step of a fit: it settles how much each row counts in the final model.
//!
//! A *record* is a row's covariates together with its response. Three kinds of rows would mislead about the noise, or
//! waste time:
//!
//! - An *outlier* is a gross error in a Gaussian response. It is discounted, by giving it a very large noise.
//! - A *copy* repeats an earlier record, and is no new evidence. It is left out of the plain model's sample.
//! - *Replicates* share their values of the chosen columns, but not their responses. They are merged into their mean.

use std::borrow::Cow;

use crate::data::{Replicates, Sample};
use crate::model::{Model, Problem};
use crate::response::{Discount, Outlier, find_outliers};
use crate::support::points::all_rows;
use crate::support::runtime::Result;

/// All the observations, with the outliers and the copies among them identified.
pub(super) struct ScreenedRecords<'a> {
    /// The problem's sample with its outliers discounted. It still has the copies.
    pub sample: Cow<'a, Sample>,
    /// The outliers, in increasing order of their observations.
    pub outliers: Vec<Outlier>,
    /// Each copy, with the observation that it repeats.
    pub copies: Vec<(u32, u32)>,
}

/// The plain model's Gaussian sample, which has no copies, and one observation for each set of replicates.
pub(super) struct Merged<'a> {
    pub sample: Cow<'a, Sample>,
    /// The rows behind each observation; `None` if no replicates were merged.
    pub replicates: Option<Replicates>,
}

impl<'a> ScreenedRecords<'a> {
    /// Finds the outliers by their errors under the `model`, and lists the copies.
    pub fn new(problem: &Problem<'a>, model: &Model) -> Result<Self> {
        let mut sample = Cow::Borrowed(problem.sample);
        let outliers = if sample.is_gaussian() {
            find_outliers(problem, &sample, model, Discount::GrossErrors)?
        } else {
            Vec::new()
        };
        for outlier in &outliers {
            outlier.discount(sample.to_mut());
        }
        let with_first_occurrence = (0..).zip(problem.copies().iter().copied());
        let copies = with_first_occurrence.filter(|(observation, first)| observation != first).collect();
        Ok(Self { sample, outliers, copies })
    }

    pub fn is_outlier(&self, observation: u32) -> bool {
        self.outliers.binary_search_by_key(&observation, |outlier| outlier.observation).is_ok()
    }

    /// Returns each observation's noise as a multiple of the nugget, which is infinite for a copy. The result is empty
    /// if all are one.
    pub fn noise(&self) -> Vec<f64> {
        let mut noise = self.sample.noise.clone();
        if !self.copies.is_empty() {
            noise.resize(self.sample.len(), 1.0);
        }
        for &(copy, _) in &self.copies {
            noise[copy as usize] = f64::INFINITY;
        }
        noise
    }

    /// Drops the copies and, if the settings allow, merges the rows that agree in all the columns of the `model`.
    pub fn merged(&self, problem: &Problem, model: &Model) -> Merged<'_> {
        let mut sample = Cow::Borrowed(self.sample.as_ref());
        if !self.copies.is_empty() {
            let mut originals = all_rows(sample.len());
            originals.retain(|&row| problem.copies()[row as usize] == row);
            sample = Cow::Owned(sample.subset(&originals));
        }
        let replicates = if problem.settings.merges {
            Replicates::of(
                &problem.covariates.table(&model.columns(), &sample.rows),
                sample.groups.as_deref(),
            )
        } else {
            None
        };
        if let Some(replicates) = &replicates {
            sample = Cow::Owned(replicates.merge(&sample));
        }
        Merged { sample, replicates }
    }
}

impl Merged<'_> {
    /// Whether the linear mean has more columns than one intercept. Its standard errors then need all the rows.
    pub fn needs_all_rows_for_mean(&self) -> bool {
        let columns_of_mean = self.sample.data.dim() - 1;
        columns_of_mean > 1
    }
}
