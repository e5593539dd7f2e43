//! The rows as the final model sees them: outliers discounted, copies counted once, replicates known.

use std::borrow::Cow;

use crate::data::{Replicates, Sample};
use crate::model::{Model, Problem};
use crate::response::{Discount, Outlier, find_outliers};
use crate::support::points::all_rows;
use crate::support::runtime::Result;

pub(super) struct ScreenedRecords<'a> {
    pub sample: Cow<'a, Sample>,
    pub outliers: Vec<Outlier>,
    /// Each copy, with the observation that it repeats.
    pub copies: Vec<(u32, u32)>,
}

/// A Gaussian sample with one observation for each point.
pub(super) struct Merged<'a> {
    pub sample: Cow<'a, Sample>,
    pub replicates: Option<Replicates>,
}

impl<'a> ScreenedRecords<'a> {
    pub fn new(problem: &Problem<'a>, model: &Model) -> Result<Self> {
        let mut sample = Cow::Borrowed(problem.sample);
        let outliers = if sample.is_gaussian() {
            find_outliers(problem, &sample, model, Discount::GrossErrors)?
        } else {
            Vec::new()
        };
        outliers.iter().for_each(|outlier| outlier.discount(sample.to_mut()));
        let copies =
            (0..).zip(problem.copies().iter().copied()).filter(|(copy, first)| copy != first).collect();
        Ok(Self { sample, outliers, copies })
    }

    /// Each observation's noise as a multiple of the nugget, which is infinite for a copy; empty for ones.
    pub fn noise(&self) -> Vec<f64> {
        let mut noise = self.sample.noise.clone();
        noise.resize(if self.copies.is_empty() { noise.len() } else { self.sample.len() }, 1.0);
        self.copies.iter().for_each(|&(copy, _)| noise[copy as usize] = f64::INFINITY);
        noise
    }

    /// Without the copies.
    pub fn merged(&self, problem: &Problem, model: &Model) -> Merged<'_> {
        let mut sample = Cow::Borrowed(self.sample.as_ref());
        if !self.copies.is_empty() {
            let mut rows = all_rows(sample.len());
            rows.retain(|&row| problem.copies()[row as usize] == row);
            sample = Cow::Owned(sample.subset(&rows));
        }
        let values = || problem.covariates.table(&model.columns(), &sample.rows);
        let replicates =
            problem.settings.merges.then(|| Replicates::of(&values(), sample.groups.as_deref())).flatten();
        Merged {
            sample: replicates.as_ref().map(|found| Cow::Owned(found.merge(&sample))).unwrap_or(sample),
            replicates,
        }
    }
}
