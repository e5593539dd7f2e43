//! The derivatives of the likelihood of censored times in the baseline hazard, as sums over risk sets.
//!
//! The time axis is cut into *pieces*, and the baseline's parameters θ are the logarithms of the pieces' hazards. A
//! piece's *risk set* is the rows that were exposed to its hazard. A *direction* is a vector of changes in θ. The sums
//! over all the risk sets take one pass over the rows and one over the pieces. They serve to fit the baseline
//! (`renewal.rs`), and to allow for its estimation in the inference on coefficients (`profile.rs`).
//!
//! The rows may be only some of those that the grid was made for. A piece in which none of them ends has no parameter
//! of its own. It moves with the next piece in which some row does end or, failing that, with the last such piece of
//! its stratum. That piece is its *owner*, and collects its sums. Gradients and directions have an entry for every
//! piece, but only the owners' entries count.

use std::sync::Arc;

use super::baseline::{Hazard, sum_over_range};
use super::density::Survival;
use super::row_at_risk::RowAtRisk;
use crate::data::{Estimate, Outcomes};
use crate::support::runtime::{Result, Runtime};

/// A piece that only intervals cover gets this many events from a prior, which keeps its hazard away from zero and from
/// infinity. The prior is a Dirichlet on the pieces' shares of their stratum's hazard, so it says nothing of the level.
const PRIOR_EVENTS: f64 = 0.05;

/// A piece counts as covered by intervals if their overlap with it exceeds this allowance for rounding.
const LEAST_COVER: f64 = 1e-9;

/// One parallel task computes the terms of this many rows.
const ROWS_OF_CHUNK: usize = 256;

/// The rows' terms under one baseline, and under one set of normal beliefs about their linear predictors.
pub(crate) struct RiskSets {
    pub hazard: Arc<Hazard>,
    pub(super) rows: Vec<RowAtRisk>,
    /// For each piece, the number of events at a known time.
    pub(super) known_events: Vec<f64>,
    /// For each piece, the number of events that the prior adds.
    prior_events: Vec<f64>,
    /// For each piece, its owner. A stratum without any events is owned by its first knot, which never moves.
    owners: Vec<usize>,
    /// For each owner, the diagonal entry of the information about θ. It is approximate if there are intervals, and
    /// then serves only as a preconditioner.
    pub(super) diagonal: Vec<f64>,
    /// The log-likelihood of the rows, plus the baseline's log prior.
    pub loglik: f64,
}

/// How a direction changes the baseline hazard that one row meets.
#[derive(Clone, Copy)]
pub(super) struct HazardChange {
    /// The change in the hazard that the row survived.
    pub survived: f64,
    /// The change in the logarithm of the hazard within which the row ended.
    pub log_ended: f64,
}

/// The two sides of the baseline's likelihood equations, for each piece. Both include the prior.
pub(super) struct PieceTotals {
    /// The events in the piece. Each interval's event is shared among its pieces in proportion to their hazards.
    pub events: Vec<f64>,
    /// The events that the rows which survived the piece were expected to have in it.
    pub exposures: Vec<f64>,
}

impl RiskSets {
    /// Computes the terms of all the rows of `outcomes`, given the `beliefs` about their linear predictors.
    pub fn new(
        runtime: &Runtime,
        hazard: Arc<Hazard>,
        outcomes: &Outcomes,
        beliefs: &[Estimate],
    ) -> Result<Self> {
        let density = Survival { hazard: hazard.clone() };
        let rows = runtime.flat_map_chunks(outcomes.y.len(), ROWS_OF_CHUNK, |rows| {
            rows.map(|at| RowAtRisk::new(&density, outcomes, at, beliefs[at])).collect()
        })?;
        let mut known_events = vec![0.0; hazard.grid.len()];
        for row in rows.iter().filter(|row| row.is_known) {
            known_events[row.event_piece()] += row.ending_slope;
        }
        let prior_events = prior_events(&hazard, &rows, &known_events);
        let owners = owners(&hazard, |piece| known_events[piece] + prior_events[piece] > 0.0);
        let loglik = plus_log_prior(rows.iter().map(|row| row.loglik).sum(), &hazard, &prior_events);

        let mut sets =
            Self { hazard, rows, known_events, prior_events, owners, diagonal: Vec::new(), loglik };
        sets.diagonal = sets.information_diagonal();
        Ok(sets)
    }

    /// Computes the field `diagonal`. `information.rs` gives the matrix whose diagonal it approximates.
    fn information_diagonal(&self) -> Vec<f64> {
        let of_intervals = self
            .over_intervals(|_, row| (row.ending_slope + row.ending_curvature) / row.hazard_ended.powi(2));
        self.sum_by_owner(|piece| {
            self.held_events(piece) + (of_intervals[piece] * self.hazard.jumps[piece]).max(0.0)
        })
    }

    /// The number of rows.
    pub fn len(&self) -> usize {
        self.rows.len()
    }

    pub fn stratum(&self, row: usize) -> usize {
        let (entry, _) = self.rows[row].survived;
        self.hazard.grid.stratum_at(entry)
    }

    pub(super) fn has_intervals(&self) -> bool {
        self.rows.iter().any(|row| row.is_interval)
    }

    /// The events that belong to a `piece` whatever the baseline is: those at a known time, and those of the prior. The
    /// pieces with any such events are the ones that have a parameter.
    pub(super) fn held_events(&self, piece: usize) -> f64 {
        self.known_events[piece] + self.prior_events[piece]
    }

    /// The slope of each row's log-likelihood in its linear predictor, which is its martingale residual times its
    /// count.
    pub fn scores(&self) -> Vec<f64> {
        self.rows.iter().map(|row| row.ending_slope - row.exposure()).collect()
    }

    /// Minus the second derivative of each row's log-likelihood in its linear predictor.
    pub fn precisions(&self) -> Vec<f64> {
        self.rows.iter().map(|row| row.exposure() + row.ending_curvature).collect()
    }

    /// For each piece, its hazard times the sum of a `weight` over the rows that survived it.
    fn over_survivors(&self, weight: impl Fn(usize, &RowAtRisk) -> f64) -> Vec<f64> {
        self.hazard_times_overlaps(self.rows.iter().enumerate().map(|(at, row)| {
            let (from, to) = row.survived;
            (from, to, weight(at, row))
        }))
    }

    /// For each piece, its hazard times the sum of a `weight` over the rows whose interval covers it.
    pub(super) fn over_intervals(&self, weight: impl Fn(usize, &RowAtRisk) -> f64) -> Vec<f64> {
        let intervals = self.rows.iter().enumerate().filter(|(_, row)| row.is_interval);
        self.hazard_times_overlaps(intervals.map(|(at, row)| {
            let (from, to) = row.ended;
            (from, to, weight(at, row))
        }))
    }

    /// For each piece, its hazard times the total weight of the `ranges` that cover it. Each range is its two ends on
    /// the grid and its weight, and counts in proportion if it covers only a part of the piece.
    fn hazard_times_overlaps(&self, ranges: impl Iterator<Item = (f64, f64, f64)>) -> Vec<f64> {
        let overlaps = self.hazard.grid.overlaps(ranges);
        overlaps.iter().zip(&self.hazard.jumps).map(|(overlap, jump)| overlap * jump).collect()
    }

    /// For each owner, the sum of a `value` over the pieces that it owns. The other pieces get zero.
    pub(super) fn sum_by_owner(&self, value: impl Fn(usize) -> f64) -> Vec<f64> {
        let mut sums = vec![0.0; self.owners.len()];
        self.owners.iter().enumerate().for_each(|(piece, &owner)| sums[owner] += value(piece));
        sums
    }

    /// The baseline after a `step` in θ, in which each piece moves with its owner.
    pub fn shifted(&self, step: &[f64]) -> Hazard {
        self.hazard.shifted(|piece| step[self.owners[piece]])
    }

    /// Each piece's events and exposure. Their difference is the log-likelihood's slope in the piece's log hazard.
    pub(super) fn piece_totals(&self) -> PieceTotals {
        let mut events = self.over_intervals(|_, row| row.ending_slope / row.hazard_ended);
        let mut exposures = self.over_survivors(|_, row| row.risk);
        let Hazard { grid, jumps, cumulative, .. } = self.hazard.as_ref();
        for knots in (0..grid.strata()).map(|stratum| grid.knots_of(stratum)) {
            let prior_total: f64 = self.prior_events[knots.clone()].iter().sum();
            let stratum_hazard = cumulative[knots.end - 1];
            for piece in knots.filter(|&piece| jumps[piece] > 0.0) {
                // The sums over the rows are differences, which rounding can leave just below zero.
                events[piece] = events[piece].max(0.0) + self.held_events(piece);
                exposures[piece] = exposures[piece].max(0.0) + prior_total * jumps[piece] / stratum_hazard;
            }
        }
        PieceTotals { events, exposures }
    }

    /// The gradient of [`Self::loglik`] in θ.
    pub fn gradient(&self) -> Vec<f64> {
        let PieceTotals { events, exposures } = self.piece_totals();
        self.sum_by_owner(|piece| events[piece] - exposures[piece])
    }

    /// The information's cross terms between θ and the coefficient of a `feature`, which has a value for each row. They
    /// are minus the mixed second derivatives of the log-likelihood.
    pub fn coupling(&self, feature: &[f64]) -> Vec<f64> {
        let survived = self.over_survivors(|at, row| row.risk * feature[at]);
        let ended = self.over_intervals(|at, row| row.ending_curvature * feature[at] / row.hazard_ended);
        self.sum_by_owner(|piece| survived[piece] + ended[piece])
    }

    /// For each row, the derivatives along a `direction` of the hazards that the row meets.
    pub(super) fn hazard_changes(&self, direction: &[f64]) -> Vec<HazardChange> {
        let pieces = self.owners.iter().zip(&self.hazard.jumps);
        let changes: Vec<f64> = pieces.map(|(&owner, jump)| jump * direction[owner]).collect();
        let cumulative = self.hazard.grid.cumulated(&changes);
        let of_row = |row: &RowAtRisk| HazardChange {
            survived: sum_over_range(&changes, &cumulative, row.survived),
            log_ended: sum_over_range(&changes, &cumulative, row.ended) / row.hazard_ended,
        };
        self.rows.iter().map(of_row).collect()
    }

    /// The slope of each row's log-likelihood along a `direction`.
    pub fn scores_along(&self, direction: &[f64]) -> Vec<f64> {
        let rows = self.rows.iter().zip(self.hazard_changes(direction));
        rows.map(|(row, change)| row.ending_slope * change.log_ended - row.risk * change.survived).collect()
    }

    /// For each row, the change of its linear predictor that would move its score as much as a `direction` does.
    pub fn equivalents(&self, direction: &[f64]) -> Vec<f64> {
        let of_row = |(row, change): (&RowAtRisk, HazardChange)| {
            let precision = (row.exposure() + row.ending_curvature).max(f64::MIN_POSITIVE);
            (row.risk * change.survived + row.ending_curvature * change.log_ended) / precision
        };
        self.rows.iter().zip(self.hazard_changes(direction)).map(of_row).collect()
    }

    /// The gradient in θ of the log cumulative hazard at one knot of each stratum. `knot` maps a stratum to that knot.
    pub fn slopes_of_cumulative(&self, knot: impl Fn(usize) -> usize) -> Vec<f64> {
        let Hazard { grid, jumps, cumulative, .. } = self.hazard.as_ref();
        self.sum_by_owner(|piece| {
            let last = knot(grid.stratum_at(piece as f64));
            if piece <= last && jumps[piece] > 0.0 { jumps[piece] / cumulative[last] } else { 0.0 }
        })
    }
}

/// The prior's events in each piece. Only a piece with some hazard that intervals cover, and that has no event at a
/// known time, gets any.
fn prior_events(hazard: &Hazard, rows: &[RowAtRisk], known_events: &[f64]) -> Vec<f64> {
    let intervals = rows.iter().filter(|row| row.is_interval).map(|row| row.ended);
    let covers = hazard.grid.overlaps(intervals.map(|(from, to)| (from, to, 1.0)));
    let needs_prior =
        |piece: usize| known_events[piece] == 0.0 && covers[piece] > LEAST_COVER && hazard.jumps[piece] > 0.0;
    (0..hazard.grid.len()).map(|piece| PRIOR_EVENTS * f64::from(needs_prior(piece))).collect()
}

/// The owner of each piece, given which pieces have events.
fn owners(hazard: &Hazard, has_events: impl Fn(usize) -> bool) -> Vec<usize> {
    let grid = &hazard.grid;
    let mut owners = vec![0; grid.len()];
    for knots in (0..grid.strata()).map(|stratum| grid.knots_of(stratum)) {
        let mut owner = knots.clone().rfind(|&piece| has_events(piece)).unwrap_or(knots.start);
        for piece in knots.rev() {
            if has_events(piece) {
                owner = piece;
            }
            owners[piece] = owner;
        }
    }
    owners
}

/// Adds the Dirichlet log prior to `loglik`: each piece's prior events times the log of its share of its stratum's
/// hazard.
fn plus_log_prior(mut loglik: f64, hazard: &Hazard, prior_events: &[f64]) -> f64 {
    let grid = &hazard.grid;
    for knots in (0..grid.strata()).map(|stratum| grid.knots_of(stratum)) {
        let stratum_hazard = hazard.cumulative[knots.end - 1];
        for piece in knots.rev().filter(|&piece| prior_events[piece] > 0.0) {
            loglik += prior_events[piece] * (hazard.jumps[piece] / stratum_hazard).ln();
        }
    }
    loglik
}
