//! Builds a small [`Problem`] from plain vectors, for the tests of this layer and the later ones.

use super::{Problem, Settings};
use crate::data::{Column, Covariates, Outcomes, Sample};
use crate::support::points::{Points, all_rows};
use crate::support::runtime::Runtime;

/// The data and settings that a [`Problem`] borrows. A test may change them before it calls [`Owned::with`].
pub struct Owned {
    pub columns: Vec<Vec<f64>>,
    pub sample: Sample,
    pub settings: Settings,
}

impl Owned {
    /// Takes the covariates' columns and a Gaussian response. The linear mean is an intercept, and the settings are the
    /// defaults.
    pub fn new((columns, y): (Vec<Vec<f64>>, Vec<f64>)) -> Self {
        let data = Points::from_fn(y.len(), 2, |row, column| if column == 0 { y[row] } else { 1.0 });
        let sample = Sample {
            rows: all_rows(y.len()),
            data,
            outcomes: Outcomes { functions: 1, y, ..Outcomes::default() },
            ..Sample::default()
        };
        Self { columns, sample, settings: Settings::default() }
    }

    /// Runs `work` on the problem that these data and settings make.
    pub fn with<T>(&self, work: impl FnOnce(&Problem) -> T) -> T {
        let covariates = Covariates::new(self.columns.iter().map(|column| Column::Double(column)).collect());
        Problem::solve(&Runtime::default(), &covariates, &self.sample, &self.settings, |problem| {
            Ok(work(problem))
        })
        .unwrap()
    }
}
