//! The baseline hazard of censored times while it is being fitted.
//!
//! A [`TimeGrid`] cuts each stratum's time axis into *pieces*, each of which ends at a *knot*. The baseline's
//! parameters are the *jumps*: the cumulative hazard that each piece adds. A piece at whose end an event was observed
//! has all its hazard in a step at that time, as in Cox's model. Any other piece has its hazard spread evenly.
//!
//! Times appear here only as *places* on the grid. The place k + s lies past knot k, by the share s of the hazard of
//! piece k + 1. A row's *span* is the places of its entry and of the lower and the upper end of its time.

use std::sync::Arc;

use crate::data::{Span, TimeGrid, ending};

/// A piece that holds an event has a hazard within these bounds, which keeps its product with any risk finite.
const LEAST_JUMP: f64 = 1e-100;
const MOST_JUMP: f64 = 1e100;

/// A baseline hazard on a time grid. Each list has an entry for each piece.
#[derive(Debug, PartialEq)]
pub struct Hazard {
    pub grid: Arc<TimeGrid>,
    /// The hazard within each piece.
    pub(super) jumps: Vec<f64>,
    /// The correction for the events that tie at the end of each piece.
    pub(super) ties: Vec<Tie>,
    /// The sum of the jumps from the start of the stratum to the end of each piece.
    pub(super) cumulative: Vec<f64>,
}

/// Efron's correction for events that tie at one time.
///
/// Efron takes d tied events to come one after another, in an unknown order. The baseline's step is then made of d
/// *substeps*. Before substep k, each tied row has left the risk set with the chance k / d, so that substep's size is
/// proportional to 1 / (1 - s k / d), where s is the tied rows' share of the risk set's total risk.
#[derive(Debug, Clone, Copy, PartialEq)]
pub(super) struct Tie {
    /// The share of the whole step to which each tied row is expected to be exposed.
    pub exposure: f64,
    /// The mean logarithm of a substep's share of the whole step.
    pub log_share: f64,
}

impl Tie {
    /// A single event is exposed to the whole of its step.
    pub const NONE: Self = Self { exposure: 1.0, log_share: 0.0 };

    /// The sums use at most this many substeps, since more would change nothing that matters.
    const MOST_SUBSTEPS: f64 = 1000.0;

    /// The correction for a number of tied `events`, which need not be whole, whose rows have the share `risk_share` of
    /// the risk set's total risk.
    pub fn new(events: f64, risk_share: f64) -> Self {
        if events < 1.5 {
            return Self::NONE;
        }
        let substeps = events.round().min(Self::MOST_SUBSTEPS);
        let mut total = 0.0;
        let mut exposed = 0.0;
        let mut sum_of_logs = 0.0;
        for share_gone in (0..substeps as u32).map(|k| f64::from(k) / substeps) {
            let substep = (1.0 - share_gone * risk_share).recip();
            total += substep;
            exposed += (1.0 - share_gone) * substep;
            sum_of_logs += substep.ln();
        }
        Self {
            exposure: exposed / total,
            log_share: sum_of_logs / substeps - (total * events / substeps).ln(),
        }
    }
}

/// The baseline hazard that one row has met.
pub(super) struct HazardMet {
    /// The hazard that the row is known to have survived.
    pub survived: f64,
    /// The hazard of the step or the interval that holds the row's event, or `None` if the row is censored on the
    /// right.
    pub ended: Option<f64>,
}

impl Hazard {
    /// Builds a baseline from its `jumps`. A piece without events gets no hazard, and the others are kept within
    /// bounds.
    pub(super) fn new(grid: Arc<TimeGrid>, mut jumps: Vec<f64>, ties: Vec<Tie>) -> Self {
        for (jump, &events) in jumps.iter_mut().zip(&grid.events) {
            // Unlike `clamp`, `max` also replaces a NaN.
            let floored = jump.max(LEAST_JUMP);
            *jump = if events > 0.0 { floored.min(MOST_JUMP) } else { 0.0 };
        }
        Self { cumulative: grid.cumulated(&jumps), grid, jumps, ties }
    }

    /// The baseline from which a fit starts: the Nelson-Aalen estimate, scaled to a [`Self::level`] of zero.
    pub(crate) fn start(grid: Arc<TimeGrid>) -> Self {
        let jumps = grid.events.iter().zip(&grid.at_risk).map(|(events, at_risk)| events / at_risk).collect();
        let hazard = Self::new(grid.clone(), jumps, vec![Tie::NONE; grid.len()]);
        hazard.shifted(|_| -hazard.level())
    }

    /// Adds `step(piece)` to the logarithm of each piece's hazard.
    pub(crate) fn shifted(&self, step: impl Fn(usize) -> f64) -> Self {
        let jumps = self.jumps.iter().enumerate().map(|(piece, jump)| jump * step(piece).exp()).collect();
        Self::new(self.grid.clone(), jumps, self.ties.clone())
    }

    /// Raises the cumulative hazard to a `power`.
    pub(crate) fn raised(&self, power: f64) -> Self {
        // The new jump is totalᵖ - (total - jump)ᵖ, written so that a small jump is not lost in rounding.
        let raised_jump =
            |(jump, total): (&f64, &f64)| -total.powf(power) * (power * (-jump / total).ln_1p()).exp_m1();
        let jumps = self.jumps.iter().zip(&self.cumulative).map(raised_jump).collect();
        Self::new(self.grid.clone(), jumps, self.ties.clone())
    }

    /// The logarithm of the cumulative hazard at each knot.
    pub(crate) fn log_cumulative(&self) -> Vec<f64> {
        self.cumulative.iter().map(|total| total.ln()).collect()
    }

    /// The mean over the events of a `function` of the log cumulative hazard at the end of the event's piece.
    fn mean_over_events(&self, function: impl Fn(f64) -> f64) -> f64 {
        let pieces = self.grid.events.iter().zip(&self.cumulative).filter(|&(&events, _)| events > 0.0);
        pieces.map(|(events, total)| events * function(total.ln())).sum::<f64>()
            / self.grid.events.iter().sum::<f64>()
    }

    /// The mean of the log cumulative hazard over the events. The data cannot tell this level from an intercept.
    pub(crate) fn level(&self) -> f64 {
        self.mean_over_events(|log| log)
    }

    /// The standard deviation of the log cumulative hazard over the events.
    pub(crate) fn spread(&self) -> f64 {
        let level = self.level();
        self.mean_over_events(|log| (log - level).powi(2)).sqrt()
    }

    /// The range of places that a row with the given span is known to have survived. A row with an event at a known
    /// time is also exposed to its own step, or to Efron's share of that step.
    pub(super) fn survived_range(&self, [entry, lower, upper]: Span) -> (f64, f64) {
        (entry, if lower == upper { upper - 1.0 + self.ties[upper as usize].exposure } else { lower })
    }

    /// The hazard that a row with the given `span` has met.
    pub(super) fn met_by(&self, span: Span) -> HazardMet {
        let within = |range| sum_over_range(&self.jumps, &self.cumulative, range);
        HazardMet {
            survived: within(self.survived_range(span)),
            ended: ending(span).map(|range| within(range).max(LEAST_JUMP)),
        }
    }
}

/// The sum of the pieces' `values` over a range of places, given their `cumulative` sums. A piece that lies partly in
/// the range counts in proportion.
pub(super) fn sum_over_range(values: &[f64], cumulative: &[f64], (from, to): (f64, f64)) -> f64 {
    if to <= from {
        return 0.0;
    }
    // The first and the last piece are taken directly, since a difference of large sums would lose a small value.
    let (first, last) = (from as usize + 1, to.ceil() as usize);
    if first == last {
        return (to - from) * values[first];
    }
    (first as f64 - from) * values[first]
        + (cumulative[last - 1] - cumulative[first])
        + (to - (last - 1) as f64) * values[last]
}
