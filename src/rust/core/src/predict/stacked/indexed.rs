//! A saved stack joined to its training rows, with the caches of what predictions build from them.
//!
//! A stack is a weighted mean of fitted processes, its *members*. It conditions on *records*, which are its distinct
//! training rows, and has joint posteriors on the first of those, the *pool*. This file puts rows into the form that
//! the members read, and rebuilds a member's posterior from its *pseudo-data*, the normal observations that stand in
//! for the responses.

use std::sync::{Arc, OnceLock};

use crate::data::{Estimate, Field, pick};
use crate::geometry::Index;
use crate::likelihood::{Coordinates, Covariance};
use crate::predict::guard::{Bounds, Region};
use crate::predict::inputs::{Inputs, Others};
use crate::refine::{Adjustment, Member, Posterior, Stack};
use crate::response::Beliefs;
use crate::support::points::{Points, all_rows};
use crate::support::runtime::{Result, Runtime};
use crate::support::stats::dot;

/// A stack with its training rows, ready to predict.
pub(in crate::predict) struct Stacked {
    pub(super) stack: Stack,
    /// The training rows, with the chosen columns and the caller's design.
    pub(super) training: Arc<Inputs>,
    /// The training design followed by the columns of the stack's *adjustment*, which are propensities and products
    /// with a treatment that the fit added to the linear mean. `None` without an adjustment.
    adjusted_design: Option<Points>,
    /// Each training row's group, if the rows come in groups.
    pub(super) groups: Option<Vec<u32>>,
    /// The limits of the chosen and the other columns; `None` if predictions are not guarded.
    pub(super) region: Option<Region>,
    /// A cache for each member.
    pub(super) caches: Vec<MemberCache>,
}

/// What one member's predictions share. Each part is built when first needed.
#[derive(Default)]
pub(super) struct MemberCache {
    pub posterior: OnceLock<Posterior>,
    /// The covariance function and the pool's coordinates, which are all that a mean needs if its weights were saved.
    pub pool_geometry: OnceLock<(Covariance, Coordinates<f64>)>,
    /// The plausible range of each latent function.
    pub bounds: OnceLock<Vec<Bounds>>,
    /// The index in which a row's nearest records are found.
    pub neighbors: OnceLock<Index>,
    /// The belief about each pooled record when it is left out.
    pub left_out: OnceLock<Beliefs>,
    /// The part of each of those beliefs' means that is due to random effects.
    pub left_out_effects: OnceLock<Vec<Vec<f64>>>,
    /// The levels' standardised random effects, for each latent function and grouping.
    pub effects: OnceLock<Vec<Vec<Points>>>,
}

/// Returns the first training row that belongs to the same record as `row`.
pub(super) fn first_of_record(stack: &Stack, row: usize) -> usize {
    stack.firsts.get(row).map_or(row, |&first| first as usize)
}

/// Returns the box about the training rows, in the chosen columns and then in the other columns.
fn guarded_region(stack: &Stack, training: &Inputs) -> Region {
    let is_factor =
        |column: usize| stack.members.iter().any(|member| member.process.reading.is_factor(column));
    // A time or a coordinate that a field (a `gp()` term) reads too is meant to be followed beyond the data.
    let is_place = |column: usize| Field::any_runs_along(&training.fields, &training.table.column(column));
    let of_chosen = Region::new(&training.table, |column| is_factor(column) || is_place(column));
    let of_others = Region::new(&stack.others, |at| is_factor(training.table.dim() + at));
    of_chosen.beside(of_others)
}

impl Stacked {
    /// Joins a `stack` to its `training` rows, whose missing values must have been filled. If `is_guarded` is set,
    /// predictions are held near the range of the data.
    pub fn new(stack: Stack, training: Arc<Inputs>, groups: Option<Vec<u32>>, is_guarded: bool) -> Self {
        let region = is_guarded.then(|| guarded_region(&stack, &training));
        let adjusted = |adjustment: &Adjustment| {
            training.design.clone().beside(&adjustment.design(&training.table.clone().beside(&stack.others)))
        };
        Self {
            adjusted_design: stack.adjustment.as_ref().map(adjusted),
            caches: stack.members.iter().map(|_| MemberCache::default()).collect(),
            stack,
            training,
            groups,
            region,
        }
    }

    /// Joins a `stack` to its `training` rows for work at those rows, which needs no guard.
    pub fn unguarded(stack: Stack, training: Arc<Inputs>, groups: Option<Vec<u32>>) -> Self {
        Self::new(stack, training, groups, false)
    }

    /// Returns the design that the members' coefficients belong to, at every training row.
    pub(super) fn training_design(&self) -> &Points {
        self.adjusted_design.as_ref().unwrap_or(&self.training.design)
    }

    /// Puts some rows into the form that the members read. The table gains the *other* columns (unchosen ones that some
    /// member uses) if they are at hand, and the design gains the columns of any adjustment.
    pub(super) fn widened(&self, inputs: &Inputs, others: &Others) -> Inputs {
        let mut other_columns = match others {
            Others::Training(rows) if self.stack.others.dim() > 0 => self.stack.others.select(rows),
            Others::Given(covariates, rows) => {
                covariates.table(&(0..self.stack.others.dim()).collect::<Vec<usize>>(), rows)
            }
            _ => Points::default(),
        };
        for row in 0..other_columns.len() {
            for (value, fill) in other_columns.row_mut(row).iter_mut().zip(&self.stack.other_fills) {
                if !value.is_finite() {
                    *value = *fill;
                }
            }
        }
        let table = inputs.table.clone().beside(&other_columns);
        let added =
            self.stack.adjustment.as_ref().map(|adjustment| adjustment.design(&table)).unwrap_or_default();
        Inputs {
            table,
            design: inputs.design.clone().beside(&added),
            groupings: inputs.groupings.clone(),
            fields: inputs.fields.clone(),
            strata: inputs.strata.clone(),
        }
    }

    /// Returns some training `rows` in the form that the members read.
    pub(super) fn training_rows(&self, rows: &[u32]) -> Inputs {
        self.widened(&self.training.select(rows), &Others::Training(rows.to_vec()))
    }

    /// Builds a `member`'s posterior from its pseudo-data at the pooled records.
    pub(super) fn posterior(&self, runtime: &Runtime, member: &Member) -> Result<Posterior> {
        let pool = &self.stack.records[..self.stack.pooled];
        let rows = self.training_rows(pool);
        let groups = self.groups.as_ref().map(|groups| pick(groups, pool));
        let features = member.process.features(&rows.table, rows.groupings, rows.fields);
        let anchored = member.process.anchored(
            runtime,
            &features,
            &all_rows(pool.len()),
            rows.design,
            groups.as_deref(),
            self.stack.blocking,
        )?;
        let data = member.data.iter().map(|data| data[..pool.len()].to_vec()).collect();
        Posterior::given(runtime, anchored, data)
    }

    /// Returns a `member`'s pseudo-data less its linear mean, for each latent function and record.
    pub(super) fn residuals_of(&self, member: &Member) -> Beliefs {
        let of_function = |(function, data): (usize, &Vec<Estimate>)| {
            let residual = |(datum, &row): (&Estimate, &u32)| Estimate {
                value: datum.value - dot(self.training_design().row(row as usize), &member.beta[function]),
                ..*datum
            };
            data.iter().zip(&self.stack.records).map(residual).collect()
        };
        member.data.iter().enumerate().map(of_function).collect()
    }

    /// Returns, for each training row, the place of its record in `stack.records`.
    pub(super) fn record_places(&self) -> Vec<u32> {
        let first = |row: usize| first_of_record(&self.stack, row);
        let mut place_of_first = vec![0; self.training.len()];
        for (place, &row) in (0..).zip(&self.stack.records) {
            place_of_first[first(row as usize)] = place;
        }
        (0..self.training.len()).map(|row| place_of_first[first(row)]).collect()
    }
}
