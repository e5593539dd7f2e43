//! Checks the sums over risk sets against finite differences of the log-likelihood of censored times.

use std::sync::Arc;

use proptest::prelude::*;

use super::{Hazard, RiskSets};
use crate::data::{Estimate, Family, Outcomes, Span};
use crate::support::runtime::Runtime;
use crate::support::stats::dot;
use crate::support::testing::assert_close;

const STRATA: u32 = 2;

#[derive(Debug)]
struct TimedRow {
    /// The row's entry, and the lower and the upper end of its time.
    span: Span,
    stratum: u32,
    /// The row's linear predictor.
    link: f64,
}

/// Generates rows of every kind, on so few times that many of them tie.
fn rows() -> impl Strategy<Value = Vec<TimedRow>> {
    let parts = (0..5u8, 0..8u8, 1..4u8, 0..STRATA, -1.0..1.0f64);
    let row = parts.prop_map(|(kind, time, length, stratum, link)| {
        let never = f64::INFINITY;
        let time = f64::from(time);
        let length = f64::from(length);
        let span = match kind {
            0 => [-never, time, time],                 // an event at a known time
            1 => [time - length, time, time],          // the same after a late entry
            2 => [-never, time, never],                // censored on the right
            3 => [-never, -never, time + 0.5],         // censored on the left
            _ => [-never, time + 0.25, time + length], // an event within an interval
        };
        TimedRow { span, stratum, link }
    });
    prop::collection::vec(row, 20..50)
}

fn outcomes_of(rows: &[TimedRow]) -> Outcomes {
    let (spans, strata): (Vec<Span>, Vec<u32>) = rows.iter().map(|row| (row.span, row.stratum)).unzip();
    let without_times = Outcomes::new(Family::Survival, 1, vec![0.0; rows.len()], Vec::new(), Vec::new());
    without_times.with_times(&spans, &strata, STRATA as usize)
}

proptest! {
    #[test]
    fn the_slopes_and_the_information_are_those_of_the_likelihood(rows in rows()) {
        let runtime = Runtime::default();
        let outcomes = outcomes_of(&rows);
        let links: Vec<Estimate> = rows.iter().map(|row| Estimate::exactly(row.link)).collect();
        let sets_of =
            |hazard: Arc<Hazard>, links: &[Estimate]| RiskSets::new(&runtime, hazard, &outcomes, links).unwrap();
        let start = sets_of(Arc::new(Hazard::start(outcomes.grid.clone())), &links);

        // The gradient in the baseline is checked along an arbitrary direction of the pieces that have a parameter.
        let direction: Vec<f64> = (0..outcomes.grid.len())
            .map(|piece| (piece as f64).sin() * f64::from(start.held_events(piece) > 0.0))
            .collect();
        let with_moved_baseline = |length: f64| {
            let step: Vec<f64> = direction.iter().map(|entry| length * entry).collect();
            sets_of(Arc::new(start.shifted(&step)), &links)
        };
        let (above, below) = (with_moved_baseline(1e-4), with_moved_baseline(-1e-4));
        assert_close(&[(above.loglik - below.loglik) / 2e-4], &[dot(&start.gradient(), &direction)], 1e-5);

        // The coupling is the rate at which the score of an arbitrary feature falls along that direction.
        let feature: Vec<f64> = (0..rows.len()).map(|row| (row as f64).cos()).collect();
        let fall = (dot(&below.scores(), &feature) - dot(&above.scores(), &feature)) / 2e-4;
        assert_close(&[fall], &[dot(&start.coupling(&feature), &direction)], 1e-5);

        // The rows' scores and precisions give the first two derivatives in that feature's coefficient.
        let loglik_at = |coefficient: f64| {
            let moved = |(link, value): (&Estimate, &f64)| Estimate::exactly(link.value + coefficient * value);
            sets_of(start.hazard.clone(), &links.iter().zip(&feature).map(moved).collect::<Vec<_>>()).loglik
        };
        let slope = (loglik_at(1e-3) - loglik_at(-1e-3)) / 2e-3;
        let curvature = (2.0 * start.loglik - loglik_at(1e-3) - loglik_at(-1e-3)) / 1e-6;
        let squares: Vec<f64> = feature.iter().map(|value| value * value).collect();
        assert_close(&[slope, curvature], &[dot(&start.scores(), &feature), dot(&start.precisions(), &squares)], 1e-4);

        // At a settled baseline, a Newton step has next to nothing left to gain.
        let settled = sets_of(start.hazard.settled(&runtime, &outcomes, &links, 1e-9).unwrap(), &links);
        prop_assert!(dot(&settled.gradient(), &settled.divide(&settled.gradient())) < 1e-3);
    }
}
