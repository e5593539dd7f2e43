//! The rows to predict, and what every kind of fitted model answers about them.

use rand::SeedableRng;

use crate::data::{Covariates, Field, Grouping, Sample, pick};
use crate::refine::{Estimates, Forecast, Stack};
use crate::response::{Beliefs, TimeModel};
use crate::support::points::Points;
use crate::support::random::{Normals, Random, shuffled};
use crate::support::runtime::{Result, Runtime};

/// The values of the model's columns, the design of the mean, the groups of any random effects, and the places of any fields.
#[derive(Debug, Clone, Default)]
pub struct Inputs {
    pub table: Points,
    pub design: Points,
    pub groupings: Vec<Grouping>,
    pub fields: Vec<Field>,
    /// Those of censored times; empty if there is one.
    pub strata: Vec<u32>,
}

impl Inputs {
    pub(crate) fn select(&self, rows: &[u32]) -> Self {
        Self {
            table: self.table.select(rows),
            design: self.design.select(rows),
            groupings: Grouping::subset(&self.groupings, rows),
            fields: Field::subset(&self.fields, rows),
            strata: pick(&self.strata, rows),
        }
    }

    pub(crate) fn followed_by(&self, more: &Self) -> Self {
        let both = |(own, more): (&Grouping, &Grouping)| Grouping {
            codes: [&own.codes[..], &more.codes].concat(),
            design: own.design.above(&more.design),
        };
        Self {
            table: self.table.above(&more.table),
            design: self.design.above(&more.design),
            groupings: self.groupings.iter().zip(&more.groupings).map(both).collect(),
            fields: self
                .fields
                .iter()
                .zip(&more.fields)
                .map(|(own, more)| own.at(own.places.above(&more.places)))
                .collect(),
            strata: [&self.strata[..], &more.strata].concat(),
        }
    }

    pub fn len(&self) -> usize {
        self.table.len()
    }

    pub fn is_empty(&self) -> bool {
        self.table.is_empty()
    }
}

/// Where the unchosen columns that a model reads are to be found.
#[derive(Clone)]
pub enum Others<'a> {
    /// Nowhere: the model of the chosen columns alone predicts.
    Absent,
    /// The rows are these training rows.
    Training(Vec<u32>),
    /// Those columns, and the rows of them.
    Given(&'a Covariates<'a>, Vec<u32>),
}

impl Others<'_> {
    pub(super) fn select(&self, places: &[u32]) -> Self {
        match self {
            Self::Absent => Self::Absent,
            Self::Training(rows) => Self::Training(pick(rows, places)),
            Self::Given(covariates, rows) => Self::Given(covariates, pick(rows, places)),
        }
    }
}

#[derive(Debug, Clone, Copy)]
pub struct Request {
    /// The number of nearest rows to predict from; without it, as the fit planned.
    pub m: Option<usize>,
    pub variances: Variances,
}

/// How much a forecast must know of its variances, which cost far more than its means.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Variances {
    All,
    /// The mean responses are the same, but the variances may be too small.
    ForMeans,
    /// A row may have the variance of one near it in the list, which serves for an average over many.
    Sampled,
}

/// Which joint draws are wanted.
#[derive(Debug, Clone, Copy)]
pub struct Drawing {
    pub normals: Normals,
    /// The neighbours that a stationary model conditions each row on.
    pub m: usize,
    /// Whether a row must get the same values whichever others are drawn with it.
    pub is_one_function: bool,
}

/// Draws that are one function go through so many training rows, and as many made of their shuffled columns.
pub(super) const SUPPORT_ROWS: usize = 600;

/// The `table` above a copy with each column shuffled, which reaches the combinations that a contrast asks for.
pub(super) fn with_shuffled_copy(table: &Points) -> Points {
    let mut random = Random::seed_from_u64(0);
    let orders: Vec<Vec<u32>> = (0..table.dim()).map(|_| shuffled(table.len(), &mut random)).collect();
    table.above(&Points::from_fn(table.len(), table.dim(), |row, at| table.row(orders[at][row] as usize)[at]))
}

/// Each of some rows has a weight in one of the sums, which count from zero.
#[derive(Clone, Copy)]
pub struct WeightedSums<'a> {
    pub places: &'a [u32],
    pub weights: &'a [f64],
}

impl WeightedSums<'_> {
    /// A row for each of the `rows`, and a column for each sum.
    pub(super) fn shares(&self, rows: &[u32]) -> faer::Mat<f64> {
        let count = self.places.iter().max().map_or(0, |&last| last as usize + 1);
        let share =
            |row: usize, sum: usize| if self.places[row] as usize == sum { self.weights[row] } else { 0.0 };
        faer::Mat::from_fn(rows.len(), count, |at, sum| share(rows[at] as usize, sum))
    }
}

/// A stack that has taken more rows, with its new coefficients and random effects.
pub struct Extended {
    pub stack: Stack,
    /// Empty if a few rows were appended, which leave the earlier estimates as they are.
    pub estimates: Estimates,
}

/// A fitted model with its training rows indexed. Inputs have their gaps filled.
pub(super) trait IndexedModel: Send + Sync {
    fn forecast(
        &self,
        runtime: &Runtime,
        inputs: &Inputs,
        others: &Others,
        request: Request,
    ) -> Result<Forecast>;

    /// The linear predictors alone, quickly, from the chosen columns.
    fn means(&self, runtime: &Runtime, inputs: &Inputs) -> Result<Vec<Vec<f64>>>;

    /// At these training rows, none a copy, from the rows outside each one's group.
    fn leave_one_out(&self, runtime: &Runtime, rows: &[u32]) -> Result<Forecast>;

    /// Joint draws of one latent function less its mean, a column each, and their variances.
    fn deviations(
        &self,
        runtime: &Runtime,
        function: usize,
        rows: (&Inputs, &Others),
        drawing: Drawing,
    ) -> Result<(Points, Vec<f64>)>;

    /// The covariance of sums of one latent function's values.
    fn sum_covariance(
        &self,
        runtime: &Runtime,
        function: usize,
        rows: (&Inputs, &Others),
        sums: WeightedSums,
    ) -> Result<faer::Mat<f64>>;

    /// For each latent function, the normal datum through which it sees each training row, less the linear mean.
    fn residuals(&self) -> Beliefs;

    /// By how much the variance of each row's log cumulative hazard, at each of its times, exceeds that of its link. Only
    /// a stack with a sandwich knows.
    fn baseline_variances(&self, _: (&Inputs, &Others), _: &TimeModel, times: &Points) -> Points {
        Points::from_fn(times.len(), times.dim(), |_, _| 0.0)
    }

    /// A stack that also conditions on some new rows. The sample has the training rows and then those. Only a stack
    /// has an answer.
    fn extended(&self, _: &Runtime, _: (&Inputs, &Others), _: &Sample) -> Result<Option<Extended>> {
        Ok(None)
    }
}
