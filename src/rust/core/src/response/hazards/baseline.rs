//! The baseline hazard while it is being fitted: how much of it lies in each piece of the time axis.

use std::sync::Arc;

use crate::data::{Span, TimeGrid, ending};

/// No piece that holds an event has a hazard beyond these, which keeps its product with any risk finite.
const BOUNDS: (f64, f64) = (1e-100, 1e100);

#[derive(Debug, PartialEq)]
pub struct Hazard {
    pub grid: Arc<TimeGrid>,
    /// These three are for each piece.
    pub(super) jumps: Vec<f64>,
    pub(super) ties: Vec<Tie>,
    pub(super) cumulative: Vec<f64>,
}

/// Efron takes d tied events to come one after another, in an order that is not known. So the step is d smaller ones.
#[derive(Debug, Clone, Copy, PartialEq)]
pub(super) struct Tie {
    /// The share of the step that each of those rows is expected to meet.
    pub exposure: f64,
    /// The mean logarithm of a smaller step's share.
    pub log_share: f64,
}

impl Tie {
    pub const NONE: Self = Self { exposure: 1.0, log_share: 0.0 };

    /// More smaller steps than this change nothing that matters.
    const MOST_STEPS: f64 = 1000.0;

    /// For so many `events`, which have this `share` of the risk of all the rows at risk.
    pub fn new(events: f64, share: f64) -> Self {
        if events < 1.5 {
            return Self::NONE;
        }
        let steps = events.round().min(Self::MOST_STEPS);
        let (mut total, mut exposed, mut logs) = (0.0, 0.0, 0.0);
        for gone in (0..steps as u32).map(|step| f64::from(step) / steps) {
            let step = (1.0 - gone * share).recip();
            (total, exposed, logs) = (total + step, exposed + (1.0 - gone) * step, logs + step.ln());
        }
        Self { exposure: exposed / total, log_share: logs / steps - (total * events / steps).ln() }
    }
}

impl Hazard {
    pub(super) fn new(grid: Arc<TimeGrid>, mut jumps: Vec<f64>, ties: Vec<Tie>) -> Self {
        for (jump, &events) in jumps.iter_mut().zip(&grid.events) {
            *jump = if events > 0.0 { jump.max(BOUNDS.0).min(BOUNDS.1) } else { 0.0 };
        }
        Self { cumulative: grid.cumulated(&jumps), grid, jumps, ties }
    }

    /// Nelson and Aalen's estimate, at a [`Self::level`] of zero.
    pub(crate) fn start(grid: Arc<TimeGrid>) -> Self {
        let jumps = grid.events.iter().zip(&grid.at_risk).map(|(events, at_risk)| events / at_risk).collect();
        let hazard = Self::new(grid.clone(), jumps, vec![Tie::NONE; grid.len()]);
        hazard.shifted(|_| -hazard.level())
    }

    /// With the logarithm of each piece's hazard moved by its `step`.
    pub(crate) fn shifted(&self, step: impl Fn(usize) -> f64) -> Self {
        let jumps = self.jumps.iter().enumerate().map(|(piece, jump)| jump * step(piece).exp()).collect();
        Self::new(self.grid.clone(), jumps, self.ties.clone())
    }

    /// With the cumulative hazard raised to a `power`.
    pub(crate) fn raised(&self, power: f64) -> Self {
        let of =
            |(jump, total): (&f64, &f64)| -total.powf(power) * (power * (-jump / total).ln_1p()).exp_m1();
        Self::new(
            self.grid.clone(),
            self.jumps.iter().zip(&self.cumulative).map(of).collect(),
            self.ties.clone(),
        )
    }

    /// At each knot.
    pub(crate) fn log_cumulative(&self) -> Vec<f64> {
        self.cumulative.iter().map(|total| total.ln()).collect()
    }

    fn mean_over_events(&self, of: impl Fn(f64) -> f64) -> f64 {
        let pieces = self.grid.events.iter().zip(&self.cumulative).filter(|piece| *piece.0 > 0.0);
        pieces.map(|(events, total)| events * of(total.ln())).sum::<f64>()
            / self.grid.events.iter().sum::<f64>()
    }

    /// The mean logarithm of the cumulative hazard at the events. The data cannot tell it from an intercept.
    pub(crate) fn level(&self) -> f64 {
        self.mean_over_events(|log| log)
    }

    /// The standard deviation of those logarithms.
    pub(crate) fn spread(&self) -> f64 {
        let level = self.level();
        self.mean_over_events(|log| (log - level).powi(2)).sqrt()
    }

    /// The range of places that a row with this `span` is known to have survived.
    pub(super) fn survived(&self, [entry, lower, upper]: Span) -> (f64, f64) {
        (entry, if lower == upper { upper - 1.0 + self.ties[upper as usize].exposure } else { lower })
    }

    /// The hazard that it survived, and that within which it ended, if it did.
    pub(super) fn met(&self, span: Span) -> (f64, Option<f64>) {
        let within = |range| between(&self.jumps, &self.cumulative, range);
        (within(self.survived(span)), ending(span).map(|range| within(range).max(BOUNDS.0)))
    }
}

/// The sum of the pieces' `values` over a range of places, given their `cumulative` sums.
pub(super) fn between(values: &[f64], cumulative: &[f64], (from, to): (f64, f64)) -> f64 {
    if to <= from {
        return 0.0;
    }
    // The first and the last piece are taken directly, since a difference of large sums would lose a small one.
    let (first, last) = (from as usize + 1, to.ceil() as usize);
    if first == last {
        return (to - from) * values[first];
    }
    (first as f64 - from) * values[first]
        + (cumulative[last - 1] - cumulative[first])
        + (to - (last - 1) as f64) * values[last]
}
