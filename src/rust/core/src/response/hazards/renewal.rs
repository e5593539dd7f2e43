//! Fits the baseline hazard of censored times, given normal beliefs about the rows' linear predictors.
//!
//! A fit alternates between the process and the baseline, and this file has the baseline's turn. The baseline has a
//! free hazard in each *piece* of the time axis. One step of expectation-maximisation (EM) gives each piece its events
//! divided by the total risk of the rows at risk in it. For known times and known risks, that is the estimate of
//! Breslow (1972) or, with ties, of Efron. EM crawls where the events are known only within overlapping intervals, so a
//! Newton step then follows it.

use std::sync::Arc;

use super::baseline::{Hazard, Tie};
use super::risk_sets::{PieceTotals, RiskSets};
use crate::data::{Estimate, Outcomes};
use crate::support::runtime::{Result, Runtime};

/// A Newton step multiplies a piece's hazard by a factor within these bounds.
const LEAST_FACTOR: f64 = 0.2;
const MOST_FACTOR: f64 = 5.0;

/// The line search tries these shares of a Newton step in turn, and takes the first that gains.
const STEP_SHARES: [f64; 3] = [1.0, 0.3, 0.1];

/// [`Hazard::settled`] renews the baseline at most this many times.
const MOST_RENEWALS: usize = 50;

impl Hazard {
    /// Returns the baseline after one EM step and any Newton step, and an estimate of the log-likelihood that it gains.
    pub(in crate::response) fn renewed(
        self: &Arc<Self>,
        runtime: &Runtime,
        outcomes: &Outcomes,
        beliefs: &[Estimate],
    ) -> Result<(Arc<Self>, f64)> {
        let sets_of = |hazard: Arc<Self>| RiskSets::new(runtime, hazard, outcomes, beliefs);
        let before = sets_of(self.clone())?;
        let (hazard, em_gain) = before.em_step(outcomes);
        let hazard = Arc::new(hazard);
        if !before.has_intervals() {
            return Ok((hazard, em_gain));
        }
        // The log-likelihood is concave in the hazards themselves, so the Newton step is taken in those. A step s in a
        // logarithm thus becomes the factor 1 + s.
        let after_em = sets_of(hazard.clone())?;
        let steps = after_em.newton_step();
        for share in STEP_SHARES {
            let log_factors: Vec<f64> =
                steps.iter().map(|step| (1.0 + share * step).clamp(LEAST_FACTOR, MOST_FACTOR).ln()).collect();
            let trial = sets_of(Arc::new(after_em.shifted(&log_factors)))?;
            if trial.loglik > after_em.loglik {
                return Ok((trial.hazard, em_gain + trial.loglik - after_em.loglik));
            }
        }
        Ok((hazard, em_gain))
    }

    /// Renews the baseline until a renewal gains less log-likelihood than `least_gain`.
    pub(crate) fn settled(
        self: &Arc<Self>,
        runtime: &Runtime,
        outcomes: &Outcomes,
        beliefs: &[Estimate],
        least_gain: f64,
    ) -> Result<Arc<Self>> {
        let mut hazard = self.clone();
        for _ in 0..MOST_RENEWALS {
            let (renewed, gain) = hazard.renewed(runtime, outcomes, beliefs)?;
            hazard = renewed;
            if gain < least_gain {
                break;
            }
        }
        Ok(hazard)
    }

    /// Scales the whole baseline so that it expects about as many events as the rows have, and keeps its shape. The
    /// logarithm of the factor is one Newton step, damped by adding one to the information.
    pub(in crate::response) fn relevelled(
        self: &Arc<Self>,
        runtime: &Runtime,
        outcomes: &Outcomes,
        beliefs: &[Estimate],
    ) -> Result<Arc<Self>> {
        let sets = RiskSets::new(runtime, self.clone(), outcomes, beliefs)?;
        let step = sets.scores().iter().sum::<f64>() / (1.0 + sets.precisions().iter().sum::<f64>());
        Ok(Arc::new(self.shifted(|_| step)))
    }
}

impl RiskSets {
    /// Returns the baseline after one EM step, and that step's gain in the expected complete-data log-likelihood.
    fn em_step(&self, outcomes: &Outcomes) -> (Hazard, f64) {
        let PieceTotals { mut events, mut exposures } = self.piece_totals();
        // A row's events in its interval are taken for a Poisson count of at least one (Zeng, Mao and Lin 2016). The
        // row is then exposed throughout the interval, and its expected events grow by just that exposure.
        let in_intervals = self.over_intervals(|_, row| row.risk);
        for (piece, in_intervals) in in_intervals.iter().enumerate() {
            events[piece] += in_intervals.max(0.0);
            exposures[piece] += in_intervals.max(0.0);
        }
        let ties = self.renew_ties(outcomes, &mut exposures);

        // A piece without events of its own shares a parameter with another, its owner, which takes the step for both.
        let events = self.sum_by_owner(|piece| events[piece]);
        let exposures = self.sum_by_owner(|piece| exposures[piece]);
        let log_step = |piece: usize| {
            let step = (events[piece] / exposures[piece]).ln();
            if self.held_events(piece) > 0.0 && step.is_finite() { step } else { 0.0 }
        };
        let steps: Vec<f64> = (0..events.len()).map(log_step).collect();
        // A Poisson count of d events gains d (s + exp(-s) - 1) when its log mean takes the step s to its optimum.
        let gain = events.iter().zip(&steps).map(|(events, step)| events * (step + (-step).exp_m1())).sum();
        (Hazard { ties, ..self.shifted(&steps) }, gain)
    }

    /// Returns Efron's corrections for ties at the rows' current risks, and brings the pieces' `exposures` into line
    /// with them. A piece in which none of these rows has a known event keeps its correction.
    fn renew_ties(&self, outcomes: &Outcomes, exposures: &mut [f64]) -> Vec<Tie> {
        let Hazard { jumps, ties: old_ties, .. } = self.hazard.as_ref();
        let mut tied_rows = vec![0.0; jumps.len()];
        let mut tied_exposures = vec![0.0; jumps.len()];
        for row in self.rows.iter().filter(|row| row.is_known) {
            let piece = row.event_piece();
            // A row with a sampling weight is one event, however large the weight. A row with a frequency weight is
            // that many tied events. For an event at a known time, `ending_slope` equals the weight.
            tied_rows[piece] += if outcomes.are_shares { 1.0 } else { row.ending_slope.max(1.0) };
            tied_exposures[piece] += row.risk * jumps[piece];
        }
        let mut ties = old_ties.clone();
        for piece in (0..jumps.len()).filter(|&piece| tied_rows[piece] > 0.0) {
            // The old correction is undone, as if the tied rows met the whole step, and the new one is applied.
            let tied = tied_exposures[piece];
            let uncorrected = (exposures[piece] + (1.0 - old_ties[piece].exposure) * tied).max(tied);
            ties[piece] = Tie::new(tied_rows[piece], tied / uncorrected);
            exposures[piece] = uncorrected - (1.0 - ties[piece].exposure) * tied;
        }
        ties
    }
}
