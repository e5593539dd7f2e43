//! Steps towards the likeliest baseline, given beliefs about the rows' linear predictors.

use std::sync::Arc;

use super::baseline::{Hazard, Tie};
use super::risk_sets::RiskSets;
use crate::data::{Estimate, Outcomes};
use crate::support::runtime::{Result, Runtime};

/// Newton's step multiplies a piece's hazard by a factor within these.
const NEWTON_FACTORS: (f64, f64) = (0.2, 5.0);

impl Hazard {
    /// The next baseline, and about the log-likelihood that it gains.
    pub(in crate::response) fn renewed(
        self: &Arc<Self>,
        runtime: &Runtime,
        outcomes: &Outcomes,
        beliefs: &[Estimate],
    ) -> Result<(Arc<Self>, f64)> {
        let sets_of = |hazard: Arc<Self>| RiskSets::new(runtime, hazard, outcomes, beliefs);
        let first = sets_of(self.clone())?;
        let (hazard, gain) = first.maximized(outcomes);
        let hazard = Arc::new(hazard);
        if !first.has_intervals() {
            return Ok((hazard, gain));
        }
        // Expectation-maximisation crawls where intervals overlap. The log-likelihood is concave in the hazards
        // themselves, so Newton's step is taken in those.
        let second = sets_of(hazard.clone())?;
        let step = second.newton_step();
        for length in [1.0, 0.3, 0.1] {
            let log_factor = |own: &f64| (1.0 + length * own).clamp(NEWTON_FACTORS.0, NEWTON_FACTORS.1).ln();
            let third =
                sets_of(Arc::new(second.shifted(&step.iter().map(log_factor).collect::<Vec<f64>>())))?;
            if third.loglik > second.loglik {
                return Ok((third.hazard, gain + third.loglik - second.loglik));
            }
        }
        Ok((hazard, gain))
    }

    /// The baseline after as many of those steps as gain more than `least`.
    pub(crate) fn settled(
        self: &Arc<Self>,
        runtime: &Runtime,
        outcomes: &Outcomes,
        beliefs: &[Estimate],
        least: f64,
    ) -> Result<Arc<Self>> {
        let mut hazard = self.clone();
        for _ in 0..50 {
            let gain;
            (hazard, gain) = hazard.renewed(runtime, outcomes, beliefs)?;
            if gain < least {
                break;
            }
        }
        Ok(hazard)
    }

    /// With the same shape, at the level that expects as many events as the rows have.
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
    /// The step of expectation-maximisation, with its gain. Each piece gets its events over the risk of its risk set,
    /// which for known times and risks is the estimate of Breslow (1972), or with ties of Efron.
    fn maximized(&self, outcomes: &Outcomes) -> (Hazard, f64) {
        let Hazard { grid, jumps, ties: old_ties, .. } = self.hazard.as_ref();
        let (mut tied_rows, mut tied_exposures) = (vec![0.0; grid.len()], vec![0.0; grid.len()]);
        for row in self.rows.iter().filter(|row| row.is_known) {
            let piece = row.ended.1 as usize;
            // A share is one row, however large, where a count is so many rows.
            tied_rows[piece] += if outcomes.are_shares { 1.0 } else { row.pull.max(1.0) };
            tied_exposures[piece] += row.risk * jumps[piece];
        }
        // A row's events in its interval are taken for a Poisson count of at least one (Zeng, Mao and Lin 2016).
        let in_intervals = self.over_intervals(|_, row| row.risk);
        let [mut events, mut exposures] = self.events_and_exposures();
        let mut ties = old_ties.clone();
        for piece in 0..grid.len() {
            events[piece] += in_intervals[piece].max(0.0);
            exposures[piece] += in_intervals[piece].max(0.0);
            if tied_rows[piece] > 0.0 {
                let tied = tied_exposures[piece];
                let whole = (exposures[piece] + (1.0 - old_ties[piece].exposure) * tied).max(tied);
                ties[piece] = Tie::new(tied_rows[piece], tied / whole);
                exposures[piece] = whole - (1.0 - ties[piece].exposure) * tied;
            }
        }
        let (events, exposures) = (self.pooled(|piece| events[piece]), self.pooled(|piece| exposures[piece]));
        let step = |piece: usize| {
            let step = (events[piece] / exposures[piece]).ln();
            if self.held_events(piece) > 0.0 && step.is_finite() { step } else { 0.0 }
        };
        let steps: Vec<f64> = (0..grid.len()).map(step).collect();
        let gain = events.iter().zip(&steps).map(|(events, step)| events * (step + (-step).exp_m1())).sum();
        (Hazard { ties, ..self.shifted(&steps) }, gain)
    }
}
