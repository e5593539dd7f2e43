//! The description of some rows, as a fitted model needs it to predict them. Training rows and new rows have the same
//! form, and neither includes a response.

use crate::data::{Covariates, Field, Grouping, pick};
use crate::support::points::Points;

/// Everything but the response that a model reads of some rows. Each part has an entry for each row.
#[derive(Debug, Clone, Default)]
pub struct Inputs {
    /// The values of the columns that the selection chose.
    pub table: Points,
    /// The design matrix of the linear mean.
    pub design: Points,
    /// The rows' levels and designs for each term of random effects.
    pub groupings: Vec<Grouping>,
    /// The rows' places in each *field*, which is a process in space or time from a `gp()` term.
    pub fields: Vec<Field>,
    /// The stratum of each row's baseline hazard; empty unless censored times have several strata.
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

    /// Returns these rows with the rows of `more` after them.
    pub(crate) fn followed_by(&self, more: &Self) -> Self {
        let joined_grouping = |(first, more): (&Grouping, &Grouping)| Grouping {
            codes: [&first.codes[..], &more.codes].concat(),
            design: first.design.above(&more.design),
        };
        let joined_field = |(first, more): (&Field, &Field)| first.at(first.places.above(&more.places));
        Self {
            table: self.table.above(&more.table),
            design: self.design.above(&more.design),
            groupings: self.groupings.iter().zip(&more.groupings).map(joined_grouping).collect(),
            fields: self.fields.iter().zip(&more.fields).map(joined_field).collect(),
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

/// Where to find the *other* columns of some rows. Those are candidates that the selection did not choose, but that the
/// model reads all the same, for example because they matter together though none passes a test.
#[derive(Clone)]
pub enum Others<'a> {
    /// The caller lacks the other columns, so the model predicts from the chosen columns alone.
    Absent,
    /// The rows are the training rows with these numbers, for which the fit has kept what it needs.
    Training(Vec<u32>),
    /// The caller gives the other columns, and the numbers of the rows to read in them.
    Given(&'a Covariates<'a>, Vec<u32>),
}

impl Others<'_> {
    /// Keeps the rows at some `places` in the list, to match [`Inputs::select`].
    pub(super) fn select(&self, places: &[u32]) -> Self {
        match self {
            Self::Absent => Self::Absent,
            Self::Training(rows) => Self::Training(pick(rows, places)),
            Self::Given(covariates, rows) => Self::Given(covariates, pick(rows, places)),
        }
    }

    pub(super) fn are_absent(&self) -> bool {
        matches!(self, Self::Absent)
    }
}
