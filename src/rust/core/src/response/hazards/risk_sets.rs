//! The slopes and the curvature of the likelihood in the baseline, given beliefs about the rows' linear predictors.
//!
//! The parameters are the logarithms θ of the pieces' hazards, and a *direction* is a change of each. Every sum over a
//! risk set takes one pass over the rows and one over the pieces.
//!
//! The rows may be only some of those that the grid was made for. A piece in which none of them ends then moves with
//! the next one in which some do, and that *owner* collects its sums.

use std::sync::Arc;

use super::baseline::{Hazard, between};
use super::density::{Survival, interval_slopes, risk_at};
use crate::data::{Estimate, Outcomes, ending};
use crate::response::family::{Density, tilted};
use crate::support::runtime::{Result, Runtime};
use crate::support::stats::dot;

/// A piece that only intervals cover has so many events a priori, which keeps its hazard from zero and from infinity.
/// The prior is Dirichlet's, on the pieces' shares of their stratum's hazard, so it says nothing of the level.
const PRIOR_EVENTS: f64 = 0.05;

/// Conjugate gradients stop when the preconditioned residual's square has fallen to this share.
const SOLVED: f64 = 1e-12;
const MOST_ITERATIONS: usize = 300;

/// A step of Newton's is followed by others, and needs no more than these.
const ROUGH_ITERATIONS: usize = 25;

pub(crate) struct RiskSets {
    pub hazard: Arc<Hazard>,
    pub(super) rows: Vec<RowAtRisk>,
    /// These three are for each piece. A stratum without any owner has its origin for one, which never moves.
    pub(super) known_events: Vec<f64>,
    pub(super) prior_events: Vec<f64>,
    owners: Vec<usize>,
    /// The diagonal of the information, at each owner.
    diagonal: Vec<f64>,
    /// With the prior.
    pub loglik: f64,
}

/// Its risk, pull and curvature are posterior means, times the rows that it stands for.
pub(super) struct RowAtRisk {
    /// The ranges of places that it survived and in which it ended, and the baseline hazard in each.
    pub survived: (f64, f64),
    pub ended: (f64, f64),
    pub hazard_survived: f64,
    pub hazard_ended: f64,
    pub is_known: bool,
    pub is_interval: bool,
    /// exp(η)
    pub risk: f64,
    /// The slope in η of its ending's log-likelihood, and minus the second derivative.
    pub pull: f64,
    pub curvature: f64,
    loglik: f64,
}

/// What a row meets of a direction: its integral over the hazard that the row survived, and its mean where it ended.
#[derive(Clone, Copy)]
pub(super) struct Met {
    pub survived: f64,
    pub ended: f64,
}

impl RowAtRisk {
    fn new(density: &Survival, outcomes: &Outcomes, at: usize, belief: Estimate) -> Self {
        let (span, count, row) = (outcomes.spans[at], outcomes.count(at), density.read(outcomes.at(at)));
        let (hazard_survived, last) = density.0.met(span);
        let ([risk, pull, curvature], log_score) = tilted(density, row, belief, |eta| {
            let (pull, curvature) = interval_slopes(row.span[2] * risk_at(eta));
            [risk_at(eta), row.y + pull, curvature]
        });
        Self {
            survived: density.0.survived(span),
            ended: ending(span).unwrap_or((span[1], span[1])),
            hazard_survived,
            hazard_ended: last.unwrap_or(1.0),
            is_known: row.y > 0.0,
            is_interval: row.span[2].is_finite(),
            risk: count * risk,
            pull: count * pull,
            curvature: count * curvature,
            loglik: count * log_score,
        }
    }

    /// The events that it was expected to have in the time that it survived.
    pub fn exposure(&self) -> f64 {
        self.risk * self.hazard_survived
    }
}

impl RiskSets {
    pub fn new(
        runtime: &Runtime,
        hazard: Arc<Hazard>,
        outcomes: &Outcomes,
        beliefs: &[Estimate],
    ) -> Result<Self> {
        let (density, grid) = (Survival(hazard.clone()), hazard.grid.clone());
        let rows = runtime.flat_map_chunks(outcomes.y.len(), 256, |rows| {
            rows.map(|at| RowAtRisk::new(&density, outcomes, at, beliefs[at])).collect()
        })?;
        let mut known_events = vec![0.0; grid.len()];
        rows.iter().filter(|row| row.is_known).for_each(|row| known_events[row.ended.1 as usize] += row.pull);
        let intervals = rows.iter().filter(|row| row.is_interval);
        let covers = grid.overlaps(intervals.map(|row| (row.ended.0, row.ended.1, 1.0)));
        let needs_prior =
            |piece: usize| known_events[piece] == 0.0 && covers[piece] > 1e-9 && hazard.jumps[piece] > 0.0;
        let prior_events: Vec<f64> =
            (0..grid.len()).map(|piece| PRIOR_EVENTS * f64::from(needs_prior(piece))).collect();

        let is_owner = |piece: &usize| known_events[*piece] + prior_events[*piece] > 0.0;
        let (mut owners, mut loglik) = (vec![0; grid.len()], rows.iter().map(|row| row.loglik).sum::<f64>());
        for knots in (0..grid.strata()).map(|stratum| grid.knots_of(stratum)) {
            let (total, mut owner) =
                (hazard.cumulative[knots.end - 1], knots.clone().rfind(is_owner).unwrap_or(knots.start));
            for piece in knots.rev() {
                owner = if is_owner(&piece) { piece } else { owner };
                owners[piece] = owner;
                if prior_events[piece] > 0.0 {
                    loglik += prior_events[piece] * (hazard.jumps[piece] / total).ln();
                }
            }
        }
        let mut sets =
            Self { hazard, rows, known_events, prior_events, owners, diagonal: Vec::new(), loglik };
        let squares = sets.over_intervals(|_, row| (row.pull + row.curvature) / row.hazard_ended.powi(2));
        let diagonal =
            |piece: usize| sets.held_events(piece) + (squares[piece] * sets.hazard.jumps[piece]).max(0.0);
        sets.diagonal = sets.pooled(diagonal);
        Ok(sets)
    }

    pub fn len(&self) -> usize {
        self.rows.len()
    }

    pub fn stratum(&self, row: usize) -> usize {
        self.hazard.grid.stratum_at(self.rows[row].survived.0)
    }

    pub(super) fn has_intervals(&self) -> bool {
        self.rows.iter().any(|row| row.is_interval)
    }

    pub(super) fn held_events(&self, piece: usize) -> f64 {
        self.known_events[piece] + self.prior_events[piece]
    }

    /// The slope of each row's log-likelihood in its linear predictor, which is its martingale residual.
    pub fn scores(&self) -> Vec<f64> {
        self.rows.iter().map(|row| row.pull - row.exposure()).collect()
    }

    /// Minus the second derivatives.
    pub fn precisions(&self) -> Vec<f64> {
        self.rows.iter().map(|row| row.exposure() + row.curvature).collect()
    }

    /// Each piece's hazard, times the sum of a `weight` over the rows that survived it.
    pub(super) fn over_survivors(&self, weight: impl Fn(usize, &RowAtRisk) -> f64) -> Vec<f64> {
        self.times_jumps(
            self.rows.iter().enumerate().map(|(at, row)| (row.survived.0, row.survived.1, weight(at, row))),
        )
    }

    /// The same over the rows whose interval covers it.
    pub(super) fn over_intervals(&self, weight: impl Fn(usize, &RowAtRisk) -> f64) -> Vec<f64> {
        let intervals = self.rows.iter().enumerate().filter(|pair| pair.1.is_interval);
        self.times_jumps(intervals.map(|(at, row)| (row.ended.0, row.ended.1, weight(at, row))))
    }

    fn times_jumps(&self, ranges: impl Iterator<Item = (f64, f64, f64)>) -> Vec<f64> {
        self.hazard
            .grid
            .overlaps(ranges)
            .iter()
            .zip(&self.hazard.jumps)
            .map(|(sum, jump)| sum * jump)
            .collect()
    }

    /// At each owner, the sum of a `value` over its pieces.
    pub(super) fn pooled(&self, value: impl Fn(usize) -> f64) -> Vec<f64> {
        let mut sums = vec![0.0; self.owners.len()];
        self.owners.iter().enumerate().for_each(|(piece, &owner)| sums[owner] += value(piece));
        sums
    }

    /// The baseline after a `step` of each owner.
    pub fn shifted(&self, step: &[f64]) -> Hazard {
        self.hazard.shifted(|piece| step[self.owners[piece]])
    }

    /// For each piece, the events that the rows have in it given what was seen, and those that their risks promise.
    pub(super) fn events_and_exposures(&self) -> [Vec<f64>; 2] {
        let mut events = self.over_intervals(|_, row| row.pull / row.hazard_ended);
        let mut exposures = self.over_survivors(|_, row| row.risk);
        let Hazard { grid, jumps, cumulative, .. } = self.hazard.as_ref();
        for knots in (0..grid.strata()).map(|stratum| grid.knots_of(stratum)) {
            let prior: f64 = self.prior_events[knots.clone()].iter().sum();
            for piece in knots.clone().filter(|&piece| jumps[piece] > 0.0) {
                events[piece] = events[piece].max(0.0) + self.held_events(piece);
                exposures[piece] =
                    exposures[piece].max(0.0) + prior * jumps[piece] / cumulative[knots.end - 1];
            }
        }
        [events, exposures]
    }

    /// That of the log-likelihood, at each owner.
    pub fn gradient(&self) -> Vec<f64> {
        let [events, exposures] = self.events_and_exposures();
        self.pooled(|piece| events[piece] - exposures[piece])
    }

    /// Minus the mixed second derivatives, in each owner and in the coefficient of a `feature` of the rows.
    pub fn coupling(&self, feature: &[f64]) -> Vec<f64> {
        let survived = self.over_survivors(|at, row| row.risk * feature[at]);
        let ended = self.over_intervals(|at, row| row.curvature * feature[at] / row.hazard_ended);
        self.pooled(|piece| survived[piece] + ended[piece])
    }

    pub(super) fn met(&self, direction: &[f64]) -> Vec<Met> {
        let values: Vec<f64> = self
            .owners
            .iter()
            .zip(&self.hazard.jumps)
            .map(|(&owner, jump)| jump * direction[owner])
            .collect();
        let cumulative = self.hazard.grid.cumulated(&values);
        let of = |row: &RowAtRisk| Met {
            survived: between(&values, &cumulative, row.survived),
            ended: between(&values, &cumulative, row.ended) / row.hazard_ended,
        };
        self.rows.iter().map(of).collect()
    }

    /// The slope of each row's log-likelihood along a `direction`.
    pub fn scores_along(&self, direction: &[f64]) -> Vec<f64> {
        self.rows
            .iter()
            .zip(self.met(direction))
            .map(|(row, met)| row.pull * met.ended - row.risk * met.survived)
            .collect()
    }

    /// For each row, the change of its linear predictor that moves its score as a `direction` does.
    pub fn equivalents(&self, direction: &[f64]) -> Vec<f64> {
        let of = |(row, met): (&RowAtRisk, Met)| {
            (row.risk * met.survived + row.curvature * met.ended)
                / (row.exposure() + row.curvature).max(f64::MIN_POSITIVE)
        };
        self.rows.iter().zip(self.met(direction)).map(of).collect()
    }

    /// The information about the owners, as it is where the gradient vanishes, times a `direction`.
    fn information_times(&self, direction: &[f64]) -> Vec<f64> {
        let met = self.met(direction);
        let of_intervals =
            self.over_intervals(|at, row| (row.pull + row.curvature) * met[at].ended / row.hazard_ended);
        self.pooled(|piece| of_intervals[piece] + self.held_events(piece) * direction[piece])
    }

    /// The inverse of that information times a `side`. Without intervals it is diagonal; with them, this takes
    /// conjugate gradients.
    pub fn divide(&self, side: &[f64]) -> Vec<f64> {
        self.divide_within(side, MOST_ITERATIONS)
    }

    pub(super) fn newton_step(&self) -> Vec<f64> {
        self.divide_within(&self.gradient(), ROUGH_ITERATIONS)
    }

    fn divide_within(&self, side: &[f64], iterations: usize) -> Vec<f64> {
        let scaled = |values: &[f64]| -> Vec<f64> {
            let of = |piece: usize| {
                if self.held_events(piece) > 0.0 { values[piece] / self.diagonal[piece] } else { 0.0 }
            };
            (0..values.len()).map(of).collect()
        };
        let (mut residual, mut direction) = (side.to_vec(), scaled(side));
        if !self.has_intervals() {
            return direction;
        }
        let (mut solution, first) = (vec![0.0; side.len()], dot(side, &direction));
        let mut size = first;
        for _ in 0..iterations {
            let pushed = self.information_times(&direction);
            let length = size / dot(&direction, &pushed);
            if !(size > SOLVED * first && length.is_finite() && length > 0.0) {
                break;
            }
            solution.iter_mut().zip(&direction).for_each(|(sum, own)| *sum += length * own);
            residual.iter_mut().zip(&pushed).for_each(|(left, own)| *left -= length * own);
            let next = scaled(&residual);
            let kept = dot(&residual, &next) / size;
            direction.iter_mut().zip(next).for_each(|(old, new)| *old = new + kept * *old);
            size *= kept;
        }
        solution
    }

    /// At each owner, the slope in it of the logarithm of the cumulative hazard at the `knot` of its stratum.
    pub fn slopes_of_cumulative(&self, knot: impl Fn(usize) -> usize) -> Vec<f64> {
        let Hazard { grid, jumps, cumulative, .. } = self.hazard.as_ref();
        self.pooled(|piece| {
            let last = knot(grid.stratum_at(piece as f64));
            if piece <= last && jumps[piece] > 0.0 { jumps[piece] / cumulative[last] } else { 0.0 }
        })
    }
}
