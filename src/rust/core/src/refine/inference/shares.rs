//! Expectation propagation for responses that are not Gaussian, where the rows' weights are *shares*: survey weights,
//! say, or the counts of copied rows.
//!
//! A share says how much of the population a row stands for. It is not *evidence* of so many independent rows. Plain
//! propagation would take a large share for many rows that agree, which would inflate every variance. So there are up
//! to three stages.
//!
//! 1. The variances are fitted to the evidence, in which each row counts once.
//! 2. The function is fitted to the shares, with all the parameters held.
//! 3. A baseline (thresholds or a hazard), or the dispersion of counts, is fitted to the shares too. If it moved
//!    sooner, it would bend to supply the function's level, and be slow to unbend.
//!
//! A row's *cavity* is the belief about the function there from the other rows.

use std::collections::BTreeMap;

use super::posterior::Posterior;
use super::propagation::Propagation;
use crate::data::{Estimate, Outcomes};
use crate::model::budget::Blocking;
use crate::refine::terms::observation::{Observed, State};
use crate::response::Likelihood;
use crate::support::runtime::{Result, Runtime};
use crate::support::stats::mean;

/// The cavities have stayed in place if a run's mean squared move is under this share of their variance.
const STAYED: f64 = 1e-3;

/// The propagation is run at most this many times while the cavities still move.
const MOST_RUNS: usize = 60;

/// Shares are nearly even if they depart from their mean by less than this part of it, on average. They then leave the
/// cavities near those of the unweighted rows. A few copied rows give such shares.
const NEARLY_EVEN: f64 = 0.25;

/// A dispersion and the function are fitted in turn this many times. They are nearly orthogonal, so few rounds settle
/// both.
const DISPERSION_ROUNDS: usize = 2;

impl Posterior {
    /// As [`Self::new`], where the counts of the `observed` rows may be shares. The `evidence` has the same responses,
    /// with the counts of independent rows.
    pub(crate) fn with_shares(
        runtime: &Runtime,
        state: &mut State,
        (observed, evidence): (Observed, &Outcomes),
        blocking: Blocking,
        propagation: Propagation,
    ) -> Result<Self> {
        if state.is_gaussian() || observed.outcomes.counts == evidence.counts {
            return Self::new(runtime, state, observed, blocking, propagation);
        }
        let Propagation { sweeps, fits_family, fits_variances, fits_scale } = propagation;
        let moves_family = sweeps > 0 && fits_family && state.likelihood.has_parameters();
        // Where a family's weights are precisions or numbers of trials, the only shares come from copied rows. Those
        // say nothing new of the dispersion.
        let family_follows_shares = moves_family && evidence.weights_count_rows();

        // The first stage fits the parameters that must not see the shares.
        let needs_evidence =
            (sweeps > 0 && (fits_variances || fits_scale)) || (moves_family && !family_follows_shares);
        let as_evidence = Observed { outcomes: evidence, ..observed };
        let of_evidence = needs_evidence
            .then(|| Self::new(runtime, state, as_evidence, blocking, propagation))
            .transpose()?;

        // The second stage fits the function alone.
        let held = Propagation { sweeps, fits_family: false, fits_variances: false, fits_scale: false };
        if of_evidence.is_none() && !moves_family && are_nearly_even(observed.outcomes) {
            return Self::new(runtime, state, observed, blocking, held);
        }
        let mut posterior = Self::until_cavities_stay(runtime, state, observed, blocking, held)?;

        // The third stage fits the family's own parameters to the shares.
        if family_follows_shares && evidence.family.has_baseline() {
            posterior = Self::until_cavities_stay(
                runtime,
                state,
                observed,
                blocking,
                Propagation { fits_family, ..held },
            )?;
        } else if family_follows_shares {
            // The dispersion starts anew, since the unweighted rows may have shown none.
            let mut likelihood = Likelihood::new(evidence.family);
            let outcomes = observed.outcomes.subset(observed.rows);
            for _ in 0..DISPERSION_ROUNDS {
                let beliefs = posterior.beliefs_for_dispersion(runtime, of_evidence.as_ref(), &outcomes)?;
                likelihood = likelihood.settled(runtime, &outcomes, &vec![beliefs])?;
                state.likelihood = likelihood.clone();
                posterior = Self::until_cavities_stay(runtime, state, observed, blocking, held)?;
            }
        }
        posterior.has_settled &= of_evidence.is_none_or(|first_stage| first_stage.has_settled);
        Ok(posterior)
    }

    /// Runs the propagation again and again, until the cavities stay where they are. They may start from the unweighted
    /// rows, and so be far off. One run may then stop too soon, since its test misses moves that many rows make
    /// together.
    fn until_cavities_stay(
        runtime: &Runtime,
        state: &mut State,
        observed: Observed,
        blocking: Blocking,
        propagation: Propagation,
    ) -> Result<Self> {
        let mut runs = 0;
        let mut anchored = None;
        loop {
            let before = state.cavities.clone();
            let mut posterior = Self::from_prior(runtime, state, observed, anchored, blocking, propagation)?;
            let moves = before.iter().flatten().zip(state.cavities.iter().flatten());
            let squared_moves: f64 =
                moves.map(|(old, new)| (new.value - old.value).powi(2) / new.variance.max(1e-12)).sum();
            let has_stayed = squared_moves < STAYED * observed.rows.len() as f64;
            runs += 1;
            if has_stayed || runs == MOST_RUNS {
                posterior.has_settled &= has_stayed;
                return Ok(posterior);
            }
            anchored = Some(posterior.anchored);
        }
    }

    /// The beliefs about the function under which a dispersion is fitted to the `shares`.
    ///
    /// Each row is left out with its whole share. A cavity would keep most of a large share's own response, and hide
    /// its noise.
    ///
    /// Heavy rows also make their groups' effects seem surer than they are, which would pass for dispersion. So if
    /// there is a posterior `of_evidence`, a mean's squared error is taken as that posterior's variance, plus the
    /// square of the gap between the two posteriors' means. The average gap is not counted, since weights are meant to
    /// move the level.
    fn beliefs_for_dispersion(
        &self,
        runtime: &Runtime,
        of_evidence: Option<&Self>,
        shares: &Outcomes,
    ) -> Result<Vec<Estimate>> {
        let weighted = self.left_out(runtime, None, &[])?.swap_remove(0);
        let Some(of_evidence) = of_evidence else { return Ok(weighted) };
        let unweighted = of_evidence.left_out(runtime, None, &[])?.swap_remove(0);
        let gap = |row: usize| weighted[row].value - unweighted[row].value;
        let mean_gap =
            (0..weighted.len()).map(|row| shares.count(row) * gap(row)).sum::<f64>() / shares.total_count();
        let belief = |row: usize| Estimate {
            variance: unweighted[row].variance + (gap(row) - mean_gap).powi(2),
            ..weighted[row]
        };
        Ok((0..weighted.len()).map(belief).collect())
    }
}

/// Whether the shares are [`NEARLY_EVEN`] among the rows of each distinct response. Each response is tested apart,
/// since the shares of a rare class move the function however few its rows are.
fn are_nearly_even(Outcomes { y, counts: shares, .. }: &Outcomes) -> bool {
    let mean_share = mean(shares);
    let mut excesses = BTreeMap::<u64, f64>::new();
    for (y, share) in y.iter().zip(shares) {
        *excesses.entry(y.to_bits()).or_default() += (share / mean_share - 1.0).abs() - NEARLY_EVEN;
    }
    excesses.values().all(|&excess| excess < 0.0)
}
