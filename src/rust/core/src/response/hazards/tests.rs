//! The sums over risk sets against finite differences of the rows' own densities.

use std::sync::Arc;

use proptest::prelude::*;

use super::{Hazard, RiskSets};
use crate::data::{Estimate, Family, Outcomes, Span};
use crate::support::runtime::Runtime;
use crate::support::stats::dot;
use crate::support::testing::assert_close;

/// Rows of every kind, on so few times that many tie: known, late, and censored on the right, on the left or on both sides.
fn rows() -> impl Strategy<Value = Vec<(Span, u32, f64)>> {
    let row =
        (0..5u8, 0..8u8, 1..4u8, 0..2u32, -1.0..1.0f64).prop_map(|(kind, time, length, stratum, link)| {
            let (never, time, length) = (f64::INFINITY, f64::from(time), f64::from(length));
            let span = match kind {
                0 => [-never, time, time],
                1 => [time - length, time, time],
                2 => [-never, time, never],
                3 => [-never, -never, time + 0.5],
                _ => [-never, time + 0.25, time + length],
            };
            (span, stratum, link)
        });
    prop::collection::vec(row, 20..50)
}

proptest! {
    #[test]
    fn the_slopes_and_the_information_are_those_of_the_likelihood(rows in rows()) {
        let (spans, strata): (Vec<Span>, Vec<u32>) = rows.iter().map(|row| (row.0, row.1)).unzip();
        let plain = Outcomes::new(Family::Survival, 1, vec![0.0; rows.len()], Vec::new(), Vec::new());
        let (runtime, outcomes) = (Runtime::default(), plain.with_times(&spans, &strata, 2));
        let links: Vec<Estimate> = rows.iter().map(|row| Estimate::exactly(row.2)).collect();
        let sets_of = |hazard: Arc<Hazard>, links: &[Estimate]| RiskSets::new(&runtime, hazard, &outcomes, links).unwrap();
        let start = sets_of(Arc::new(Hazard::start(outcomes.grid.clone())), &links);
        let direction: Vec<f64> = (0..outcomes.grid.len()).map(|piece| (piece as f64).sin() * f64::from(start.held_events(piece) > 0.0)).collect();
        let moved = |length: f64| sets_of(Arc::new(start.shifted(&direction.iter().map(|own| length * own).collect::<Vec<f64>>())), &links);
        let (above, below) = (moved(1e-4), moved(-1e-4));
        assert_close(&[(above.loglik - below.loglik) / 2e-4], &[dot(&start.gradient(), &direction)], 1e-5);

        let feature: Vec<f64> = (0..rows.len()).map(|row| (row as f64).cos()).collect();
        let change = (dot(&below.scores(), &feature) - dot(&above.scores(), &feature)) / 2e-4;
        assert_close(&[change], &[dot(&start.coupling(&feature), &direction)], 1e-5);

        let lifted = |length: f64| {
            let moved: Vec<Estimate> = links.iter().zip(&feature).map(|(link, own)| Estimate::exactly(link.value + length * own)).collect();
            sets_of(start.hazard.clone(), &moved).loglik
        };
        let squares: Vec<f64> = feature.iter().map(|own| own * own).collect();
        let differences = [(lifted(1e-3) - lifted(-1e-3)) / 2e-3, (2.0 * start.loglik - lifted(1e-3) - lifted(-1e-3)) / 1e-6];
        assert_close(&differences, &[dot(&start.scores(), &feature), dot(&start.precisions(), &squares)], 1e-4);

        // A settled baseline leaves a step of Newton's next to nothing to gain.
        let settled = sets_of(start.hazard.settled(&runtime, &outcomes, &links, 1e-9).unwrap(), &links);
        prop_assert!(dot(&settled.gradient(), &settled.divide(&settled.gradient())) < 1e-3);
    }
}
