//! Picks a few states of a Markov chain to stand for all of them, by herding (Chen, Welling and Smola 2010).
//!
//! Every state that is kept costs time in each prediction, so few are kept, and a random few would miss the chain's
//! mean. One state is picked from each stretch of the chain, such that their departures from the mean cancel as far as
//! they can.

use crate::support::stats::{dot, mean};

/// Each stretch's pick is revised this many times.
const PASSES: usize = 3;

/// The places of `count` states whose average is near that of all. `fitted` has each state's fitted values.
pub(super) fn representatives(fitted: &[&[f64]], count: usize) -> Vec<usize> {
    let departures = departures(fitted);
    let stretch = |at: usize| at * fitted.len() / count..(at + 1) * fitted.len() / count;
    let mut picked: Vec<usize> = (0..count).map(|at| stretch(at).start).collect();
    for turn in (0..PASSES).flat_map(|_| 0..count) {
        let mut of_others = vec![0.0; departures[0].len()];
        for &state in picked.iter().filter(|&&state| state != picked[turn]) {
            of_others.iter_mut().zip(&departures[state]).for_each(|(sum, departure)| *sum += departure);
        }
        // The loss is the part of ‖of_others + departure‖² that depends on the state.
        let loss = |state: usize| {
            2.0 * dot(&of_others, &departures[state]) + dot(&departures[state], &departures[state])
        };
        picked[turn] =
            stretch(turn).min_by(|&a, &b| loss(a).total_cmp(&loss(b))).expect("each stretch has a state");
    }
    picked
}

/// Each state's fitted values less their mean over the states. A last coordinate has the state's squared distance from
/// that mean, centred and scaled to the units of the others, so that the picks keep the chain's spread too.
fn departures(fitted: &[&[f64]]) -> Vec<Vec<f64>> {
    let centre: Vec<f64> = (0..fitted[0].len())
        .map(|at| fitted.iter().map(|values| values[at]).sum::<f64>() / fitted.len() as f64)
        .collect();
    let mut departures: Vec<Vec<f64>> = fitted
        .iter()
        .map(|values| values.iter().zip(&centre).map(|(own, centre)| own - centre).collect())
        .collect();
    let squares: Vec<f64> = departures.iter().map(|own| dot(own, own)).collect();
    let usual = mean(&squares).max(f64::MIN_POSITIVE);
    departures.iter_mut().zip(&squares).for_each(|(own, square)| own.push((square - usual) / usual.sqrt()));
    departures
}
