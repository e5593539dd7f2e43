//! The posterior of classes, counts and times whose weights are *shares*: survey weights, say, or copies. A share says
//! how much of the population a row stands for, and is no evidence of so many rows.
//!
//! Propagation takes a large share for rows that agree, which would inflate every variance. So there are three stages.
//! The variances settle on the evidence; the function follows the shares; and then a baseline or a dispersion of counts
//! follows them too. The last would otherwise bend to supply the function's level, and be slow to unbend.

use std::collections::BTreeMap;

use super::posterior::Posterior;
use super::propagation::Propagation;
use crate::data::{Estimate, Outcomes};
use crate::model::budget::Blocking;
use crate::refine::terms::observation::{Observed, State};
use crate::response::Likelihood;
use crate::support::runtime::{Result, Runtime};
use crate::support::stats::mean;

/// The cavities have stayed if their mean squared move is under this share of their variance.
const STAYED: f64 = 1e-3;
const MOST_RUNS: usize = 60;

/// Shares that depart from their mean by less than this part of it, on average, leave the cavities near those of the
/// unweighted rows. A few copied rows give such shares.
const NEARLY_EVEN: f64 = 0.25;

/// A dispersion is nearly orthogonal to the function, so few rounds settle both.
const DISPERSION_ROUNDS: usize = 2;

impl Posterior {
    /// As [`Self::new`], where the `observed` counts may be shares, and the `evidence` has those of independent rows.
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
        // An amount's weights are precisions, so its only shares are copies, which say nothing new of its dispersion.
        let family_follows_shares = moves_family && evidence.weights_count_rows();

        let needs_evidence =
            (sweeps > 0 && (fits_variances || fits_scale)) || (moves_family && !family_follows_shares);
        let as_evidence = Observed { outcomes: evidence, ..observed };
        let of_evidence = needs_evidence
            .then(|| Self::new(runtime, state, as_evidence, blocking, propagation))
            .transpose()?;

        let held = Propagation { sweeps, fits_family: false, fits_variances: false, fits_scale: false };
        if of_evidence.is_none() && !moves_family && are_nearly_even(observed.outcomes) {
            return Self::new(runtime, state, observed, blocking, held);
        }
        let mut posterior = Self::from_afar(runtime, state, observed, blocking, held)?;

        if family_follows_shares && evidence.family.has_baseline() {
            posterior =
                Self::from_afar(runtime, state, observed, blocking, Propagation { fits_family, ..held })?;
        } else if family_follows_shares {
            // The dispersion starts anew, since the rows alone may have shown none.
            let (mut likelihood, outcomes) =
                (Likelihood::new(evidence.family), observed.outcomes.subset(observed.rows));
            for _ in 0..DISPERSION_ROUNDS {
                let beliefs = posterior.beliefs_for_dispersion(runtime, of_evidence.as_ref(), &outcomes)?;
                likelihood = likelihood.settled(runtime, &outcomes, &vec![beliefs])?;
                state.likelihood = likelihood.clone();
                posterior = Self::from_afar(runtime, state, observed, blocking, held)?;
            }
        }
        posterior.has_settled &= of_evidence.is_none_or(|own| own.has_settled);
        Ok(posterior)
    }

    /// The cavities may come from the unweighted rows, and so be far off. A sweep's promise misses moves that many rows
    /// make together, so the propagation is run again until the cavities stay where they are.
    fn from_afar(
        runtime: &Runtime,
        state: &mut State,
        observed: Observed,
        blocking: Blocking,
        propagation: Propagation,
    ) -> Result<Self> {
        let (mut runs, mut anchored) = (0, None);
        loop {
            let before = state.cavities.clone();
            let mut posterior =
                Self::from_prior(runtime, state, observed, (anchored, blocking), propagation)?;
            let moves = before.iter().flatten().zip(state.cavities.iter().flatten());
            let total: f64 =
                moves.map(|(old, new)| (new.value - old.value).powi(2) / new.variance.max(1e-12)).sum();
            let has_stayed = total < STAYED * observed.rows.len() as f64;
            runs += 1;
            if has_stayed || runs == MOST_RUNS {
                posterior.has_settled &= has_stayed;
                return Ok(posterior);
            }
            anchored = Some(posterior.anchored);
        }
    }

    /// Each record is left out whole, since a cavity keeps most of a large share's own response, and hides its noise.
    ///
    /// Heavy rows make their groups' effects seem surer than they are, and that would pass for dispersion. Given the
    /// posterior `of_evidence`, a mean's squared error is that one's variance plus the square of the gap between the two
    /// means. The gap's mean is no error, as weights are meant to move the level.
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
        let level =
            (0..weighted.len()).map(|row| shares.count(row) * gap(row)).sum::<f64>() / shares.total_count();
        let belief = |row: usize| Estimate {
            variance: unweighted[row].variance + (gap(row) - level).powi(2),
            ..weighted[row]
        };
        Ok((0..weighted.len()).map(belief).collect())
    }
}

/// Among the rows of each response, since the shares of a rare class move the function however few its rows are.
fn are_nearly_even(Outcomes { y, counts: shares, .. }: &Outcomes) -> bool {
    let usual = mean(shares);
    let mut excesses = BTreeMap::<u64, f64>::new();
    for (y, share) in y.iter().zip(shares) {
        *excesses.entry(y.to_bits()).or_default() += (share / usual - 1.0).abs() - NEARLY_EVEN;
    }
    excesses.values().all(|&excess| excess < 0.0)
}
