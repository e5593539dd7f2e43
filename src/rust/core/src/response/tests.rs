//! Every family against finite differences and brute-force integrals.

use proptest::prelude::*;

use super::Likelihood;
use super::binomial::Proportion;
use super::curve::{Curve, Exponential};
use super::family::{Density, Site};
use super::multinomial::{Softmax, sites};
use crate::data::{Estimate, Family, Outcome};
use crate::support::testing::{assert_close, cases};

const FAMILIES: [Family; 6] = [
    Family::Logit,
    Family::Probit,
    Family::Poisson,
    Family::NegativeBinomial,
    Family::Gamma,
    Family::Tweedie,
];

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

/// Every response of the family with the width that it stands for, as good as all of them.
fn support(family: Family) -> Vec<(Outcome, f64)> {
    let row = |y, weight| Outcome { y, weight, offset: 0.3, span: [0.0; 3] };
    match family {
        Family::Logit | Family::Probit => {
            (0..=3).map(|successes| (row(f64::from(successes) / 3.0, 3.0), 1.0)).collect()
        }
        Family::Gamma => {
            (-600..300).map(|step| (0.02 * f64::from(step)).exp()).map(|y| (row(y, 2.0), 0.02 * y)).collect()
        }
        Family::Tweedie => {
            let amounts = (-1000..300).map(|step| (0.02 * f64::from(step)).exp());
            std::iter::once((row(0.0, 2.0), 1.0)).chain(amounts.map(|y| (row(y, 2.0), 0.02 * y))).collect()
        }
        _ => (0..400).map(|count| (row(f64::from(count), 1.0), 1.0)).collect(),
    }
}

proptest! {
    #![proptest_config(cases(24))]

    #[test]
    fn densities_sum_to_one_with_their_mean_and_slopes(eta in -2.0..2.0f64) {
        for family in FAMILIES {
            let (density, mut sums) = (density(family), [0.0; 2]);
            for (row, width) in support(family) {
                let (at, (slope, curvature)) = (|step: f64| density.kernel(row, eta + step), density.slopes(row, eta));
                assert_close(&[(at(1e-3) - at(-1e-3)) / 2e-3, (2.0 * at(0.0) - at(1e-3) - at(-1e-3)) / 1e-6], &[slope, curvature], 1e-5);
                let chance = width * (at(0.0) + density.constant(row)).exp();
                sums = [sums[0] + chance, sums[1] + chance * row.y];
            }
            assert_close(&sums, &[1.0, mean_curve(family).at(&[eta])[0]], 1e-6);
        }
    }

    #[test]
    fn the_spans_along_a_baseline_share_all_chance(eta in -2.0..2.0f64, first in -1.0..1.0f64, second in -1.0..1.0f64) {
        let density = Likelihood { parameters: vec![first, second], ..Likelihood::new(Family::Ordinal) }.density();
        let mut total = 0.0;
        for ends in [f64::NEG_INFINITY, 0.0, 1.0, 1.001, 2.5, f64::INFINITY].windows(2) {
            let row = density.read(Outcome { y: 0.0, weight: 1.0, offset: 0.0, span: [f64::NEG_INFINITY, ends[0], ends[1]] });
            let (at, (slope, curvature)) = (|step: f64| density.kernel(row, eta + step), density.slopes(row, eta));
            assert_close(&[(at(1e-3) - at(-1e-3)) / 2e-3, (2.0 * at(0.0) - at(1e-3) - at(-1e-3)) / 1e-6], &[slope, curvature], 1e-5);
            total += (at(0.0) + density.constant(row)).exp();
        }
        assert_close(&[total], &[1.0], 1e-9);
    }

    #[test]
    fn a_site_matches_the_moments_that_its_row_gives(value in -2.0..2.0f64, log_variance in -9.0..1.5f64, place in 0.0..1.0f64) {
        let belief = Estimate { value, variance: log_variance.exp() };
        for family in FAMILIES {
            let (density, rows) = (density(family), support(family));
            let row = if family == Family::Gamma { rows[500 + (200.0 * place) as usize].0 } else { rows[(place * rows.len().min(30) as f64) as usize].0 };
            let mut sums = [0.0; 3];
            for z in (-6000..=6000).map(|step| f64::from(step) / 400.0) {
                let eta = value + z * belief.variance.sqrt() + row.offset;
                let weight = (density.kernel(row, eta) + density.constant(row) - 0.5 * z * z).exp() / 400.0 / std::f64::consts::TAU.sqrt();
                sums = [sums[0] + weight, sums[1] + weight * z, sums[2] + weight * z * z];
            }
            let Site { datum, log_score } = Site::matching(density.as_ref(), row, belief);
            let share = belief.variance / (belief.variance + datum.variance);
            let found = [log_score, share * (datum.value - value) / belief.variance.sqrt(), 1.0 - share];
            assert_close(&found, &[sums[0].ln(), sums[1] / sums[0], sums[2] / sums[0] - (sums[1] / sums[0]).powi(2)], 2e-3);
        }
    }

    #[test]
    fn two_classes_are_a_logit_of_their_difference(first in -2.0..2.0f64, second in -2.0..2.0f64, variance in 0.01..1.0f64) {
        let beliefs = [first, second].map(|value| Estimate { value, variance });
        let difference = Estimate { value: second - first, variance: 2.0 * variance };
        let (logit, row) = (density(Family::Logit), Outcome { y: 1.0, weight: 1.0, offset: 0.0, span: [0.0; 3] });
        assert_close(&[Softmax::default().moments(&beliefs, 0.0)[1].value], &[mean_curve(Family::Logit).moments(&[difference], 0.0)[0].value], 0.01);
        let pull = |site: Site, belief: Estimate| [(site.datum.value - belief.value), 1.0].map(|part| part / (site.datum.variance + belief.variance));
        let (found, exact) = (pull(sites(1, &beliefs)[1], beliefs[1]), pull(Site::matching(logit.as_ref(), row, difference), difference));
        // The shrunk softmax is a little too flat in its tails, but a site has exactly its slopes.
        assert_close(&found, &exact, 0.07);
        let at = |step: f64| sites(1, &[beliefs[0], Estimate { value: second + step, variance }])[1].log_score;
        assert_close(&found, &[(at(1e-3) - at(-1e-3)) / 2e-3, (2.0 * at(0.0) - at(1e-3) - at(-1e-3)) / 1e-6], 1e-5);
    }
}
