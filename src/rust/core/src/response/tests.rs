//! Checks the families' densities against finite differences, and their sites against brute-force integrals.
//!
//! A *site* is the normal observation that stands in for a row's response in expectation propagation. The density of
//! censored times is checked in `hazards/tests.rs`.

use std::f64::consts::TAU;

use proptest::prelude::*;

use super::Likelihood;
use super::binomial::Proportion;
use super::curve::{Curve, Exponential};
use super::density::Density;
use super::multinomial::{Softmax, sites};
use super::site::Site;
use crate::data::{Estimate, Family, Outcome};
use crate::support::testing::{assert_close, cases};
use crate::trees::Derivatives;

/// The families whose response is a number with a density in one linear predictor.
const FAMILIES: [Family; 6] = [
    Family::Logit,
    Family::Probit,
    Family::Poisson,
    Family::NegativeBinomial,
    Family::Gamma,
    Family::Tweedie,
];

/// The family's density at its starting parameters. Poisson counts have no dispersion here.
fn density(family: Family) -> Box<dyn Density> {
    let likelihood = Likelihood::new(family);
    if family == Family::Poisson { likelihood.without_dispersion() } else { likelihood }.density()
}

fn mean_curve(family: Family) -> &'static dyn Curve {
    match family {
        Family::Logit => &Proportion::LOGIT,
        Family::Probit => &Proportion::PROBIT,
        _ => &Exponential,
    }
}

/// A grid that covers nearly all of a family's probability. Each response comes with the width that it stands for in an
/// integral, which is one for a discrete response.
fn response_grid(family: Family) -> Vec<(Outcome, f64)> {
    const LOG_STEP: f64 = 0.02;
    let row = |y, weight| Outcome { y, weight, offset: 0.3, span: [0.0; 3] };
    let amount = |step: i32| {
        let y = (LOG_STEP * f64::from(step)).exp();
        (row(y, 2.0), LOG_STEP * y)
    };
    match family {
        Family::Logit | Family::Probit => {
            (0..=3).map(|successes| (row(f64::from(successes) / 3.0, 3.0), 1.0)).collect()
        }
        Family::Gamma => (-600..300).map(amount).collect(),
        Family::Tweedie => std::iter::once((row(0.0, 2.0), 1.0)).chain((-1000..300).map(amount)).collect(),
        _ => (0..400).map(|count| (row(f64::from(count), 1.0), 1.0)).collect(),
    }
}

/// The slope of a `function` at zero, and minus its second derivative, by central differences.
fn numerical_derivatives(function: impl Fn(f64) -> f64) -> [f64; 2] {
    let (above, below) = (function(1e-3), function(-1e-3));
    [(above - below) / 2e-3, (2.0 * function(0.0) - above - below) / 1e-6]
}

fn assert_derivatives_match(density: &dyn Density, row: Outcome, eta: f64) {
    let Derivatives { slope, curvature } = density.derivatives(row, eta);
    assert_close(
        &numerical_derivatives(|step| density.log_kernel(row, eta + step)),
        &[slope, curvature],
        1e-5,
    );
}

/// The log predictive density of a `row` under a `belief`, and the mean and the variance of the standardised linear
/// predictor given the row, by a sum over a fine grid.
fn brute_force_moments(density: &dyn Density, row: Outcome, belief: Estimate) -> [f64; 3] {
    let mut total = 0.0;
    let mut first = 0.0;
    let mut second = 0.0;
    for z in (-6000..=6000).map(|step| f64::from(step) / 400.0) {
        let eta = belief.value + z * belief.variance.sqrt() + row.offset;
        let weight = (density.log_density(row, eta) - 0.5 * z * z).exp() / 400.0 / TAU.sqrt();
        total += weight;
        first += weight * z;
        second += weight * z * z;
    }
    [total.ln(), first / total, second / total - (first / total).powi(2)]
}

/// The slope and the curvature, in the `belief`'s mean, of the log predictive density of a `site`'s datum.
fn implied_derivatives(site: Site, belief: Estimate) -> [f64; 2] {
    let variance = site.datum.variance + belief.variance;
    [(site.datum.value - belief.value) / variance, 1.0 / variance]
}

proptest! {
    #![proptest_config(cases(24))]

    #[test]
    fn densities_sum_to_one_with_their_mean_and_slopes(eta in -2.0..2.0f64) {
        for family in FAMILIES {
            let density = density(family);
            let mut total = 0.0;
            let mut mean = 0.0;
            for (row, width) in response_grid(family) {
                assert_derivatives_match(density.as_ref(), row, eta);
                let chance = width * density.log_density(row, eta).exp();
                total += chance;
                mean += chance * row.y;
            }
            assert_close(&[total, mean], &[1.0, mean_curve(family).at(&[eta])[0]], 1e-6);
        }
    }

    #[test]
    fn the_chances_of_ordered_classes_sum_to_one(
        eta in -2.0..2.0f64,
        first_log_rise in -1.0..1.0f64,
        second_log_rise in -1.0..1.0f64,
    ) {
        let parameters = vec![first_log_rise, second_log_rise];
        let density = Likelihood { parameters, ..Likelihood::new(Family::Ordinal) }.density();
        let mut total = 0.0;
        for ends in [f64::NEG_INFINITY, 0.0, 1.0, 1.001, 2.5, f64::INFINITY].windows(2) {
            let span = [f64::NEG_INFINITY, ends[0], ends[1]];
            let row = density.prepare(Outcome { y: 0.0, weight: 1.0, offset: 0.0, span });
            assert_derivatives_match(density.as_ref(), row, eta);
            total += density.log_density(row, eta).exp();
        }
        assert_close(&[total], &[1.0], 1e-9);
    }

    #[test]
    fn a_site_matches_the_moments_that_its_row_gives(
        value in -2.0..2.0f64,
        log_variance in -9.0..1.5f64,
        place in 0.0..1.0f64,
    ) {
        let belief = Estimate { value, variance: log_variance.exp() };
        for family in FAMILIES {
            let density = density(family);
            let grid = response_grid(family);
            // A gamma amount lies between exp(-2) and exp(2). Other families take one of their first 30 responses.
            let (row, _) = match family {
                Family::Gamma => grid[500 + (200.0 * place) as usize],
                _ => grid[(place * grid.len().min(30) as f64) as usize],
            };
            let Site { datum, log_score } = Site::matching(density.as_ref(), row, belief);
            let gain = belief.variance / (belief.variance + datum.variance);
            let found = [log_score, gain * (datum.value - value) / belief.variance.sqrt(), 1.0 - gain];
            assert_close(&found, &brute_force_moments(density.as_ref(), row, belief), 2e-3);
        }
    }

    #[test]
    fn two_classes_are_a_logit_of_their_difference(
        first in -2.0..2.0f64,
        second in -2.0..2.0f64,
        variance in 0.01..1.0f64,
    ) {
        let beliefs = [first, second].map(|value| Estimate { value, variance });
        let difference = Estimate { value: second - first, variance: 2.0 * variance };
        let softmax_chance = Softmax::default().moments(&beliefs, 0.0)[1].value;
        let logit_chance = mean_curve(Family::Logit).moments(&[difference], 0.0)[0].value;
        assert_close(&[softmax_chance], &[logit_chance], 0.01);

        // The probit approximation to the softmax is a little too flat in its tails, so it matches a logit only
        // roughly.
        let success = Outcome { y: 1.0, weight: 1.0, offset: 0.0, span: [0.0; 3] };
        let logit_site = Site::matching(density(Family::Logit).as_ref(), success, difference);
        let found = implied_derivatives(sites(1, &beliefs)[1], beliefs[1]);
        assert_close(&found, &implied_derivatives(logit_site, difference), 0.07);

        // The site does have exactly the derivatives of that approximation.
        let log_score = |step: f64| sites(1, &[beliefs[0], Estimate { value: second + step, variance }])[1].log_score;
        assert_close(&found, &numerical_derivatives(log_score), 1e-5);
    }
}
