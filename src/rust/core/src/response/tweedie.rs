//! Amounts with exact zeros, in the Tweedie family under the log link: their density for fitting, and their
//! predictions.
//!
//! An amount has the mean μ = exp(η) and the variance dispersion · μᵖ / weight, for a power p between one and two. It
//! is the sum of a Poisson number of *claims*, each of which has a gamma distribution (Jørgensen 1987), and it is zero
//! if there is no claim. Neither the density nor the distribution function has a closed form, so both are summed as
//! series over the number of claims.

use libm::lgamma;

use super::counts::poisson_draw;
use super::curve::{Curve, Exponential};
use super::density::Density;
use super::distribution::Distribution;
use super::gamma::gamma_draw;
use super::row_forecast::RowForecast;
use crate::data::{Estimate, Outcome};
use crate::support::random::Random;
use crate::support::special::gamma_cdf;
use crate::trees::Derivatives;

/// The fitted power is at least this value. Nearer to one, the density has a spike at each multiple of the mean claim,
/// and rounded amounts would draw the power there.
pub(super) const LEAST_POWER: f64 = 1.05;

/// The fitted power is at most this value. At two the family becomes the gamma, which has no zeros.
pub(super) const MOST_POWER: f64 = 1.99;

/// A series ends where the logarithm of a term has fallen this far below its value at the peak.
const NEGLIGIBLE_LOG_DROP: f64 = 25.0;

/// A series has fewer than this many terms on each side of its peak.
const MOST_TERMS_A_SIDE: i32 = 1000;

/// A wide series is sampled at strides of about this many standard deviations of the number of claims.
const STRIDE_IN_SDS: f64 = 0.7;

/// A series is centred on at most this many claims, a count that a double still holds exactly.
const MOST_CLAIMS: f64 = 1e15;

/// The distribution of an amount that may be zero.
pub(super) struct Tweedie {
    pub dispersion: f64,
    pub power: f64,
}

impl Tweedie {
    /// The shape α of one claim's gamma distribution.
    fn claim_shape(&self) -> f64 {
        (2.0 - self.power) / (self.power - 1.0)
    }

    /// The expected number of claims in an amount of the given `mean` and `weight`.
    fn expected_claims(&self, mean: f64, weight: f64) -> f64 {
        weight * mean.powf(2.0 - self.power) / (self.dispersion * (2.0 - self.power))
    }
}

/// One term of a series over the number of claims.
struct ClaimTerm {
    claims: f64,
    /// The logarithm of the term times the stride, so that the term also stands for its skipped neighbours.
    log_value: f64,
}

/// The terms that matter in a series over one or more claims. As a function of the number of claims, the terms must be
/// bell-shaped with roughly the given `peak` and `variance`. A wide bell is smooth, and is summed by strides.
fn claim_series(peak: f64, variance: f64, log_term: impl Fn(f64) -> f64) -> Vec<ClaimTerm> {
    let centre = peak.round().clamp(1.0, MOST_CLAIMS);
    let stride = (STRIDE_IN_SDS * variance.sqrt()).floor().max(1.0);
    let term_at = |claims: f64| ClaimTerm { claims, log_value: log_term(claims) + stride.ln() };
    let mut terms = vec![term_at(centre)];
    let least_log = terms[0].log_value - NEGLIGIBLE_LOG_DROP;
    for signed_stride in [-stride, stride] {
        let counts = (1..MOST_TERMS_A_SIDE)
            .map(|step| centre + signed_stride * f64::from(step))
            .take_while(|&claims| claims >= 1.0);
        terms.extend(counts.map(term_at).take_while(|term| term.log_value > least_log));
    }
    terms
}

impl Density for Tweedie {
    /// The kernel is -weight / dispersion · (y μ^(1 - p) / (p - 1) + μ^(2 - p) / (2 - p)).
    fn log_kernel(&self, row: Outcome, eta: f64) -> f64 {
        let (above_one, below_two) = (self.power - 1.0, 2.0 - self.power);
        let of_amount = if row.y > 0.0 { row.y * (-above_one * eta).exp() / above_one } else { 0.0 };
        -row.weight / self.dispersion * (of_amount + (below_two * eta).exp() / below_two)
    }

    /// The constant is the logarithm of the series of Dunn and Smyth (2005), Σ zʲ / (j! Γ(jα)) / y. Here α is a claim's
    /// shape, and z = n^(1 + α) α^α for the number n of claims that is expected at a mean of y.
    fn log_constant(&self, row: Outcome) -> f64 {
        if row.y == 0.0 {
            return 0.0;
        }
        let shape = self.claim_shape();
        let peak = self.expected_claims(row.y, row.weight);
        let log_z = (1.0 + shape) * peak.ln() + shape * shape.ln();
        let terms = claim_series(peak, peak / (1.0 + shape), |claims| {
            claims * log_z - lgamma(claims + 1.0) - lgamma(claims * shape)
        });
        let largest = terms.iter().map(|term| term.log_value).fold(f64::MIN, f64::max);
        largest + terms.iter().map(|term| (term.log_value - largest).exp()).sum::<f64>().ln() - row.y.ln()
    }

    fn derivatives(&self, row: Outcome, eta: f64) -> Derivatives {
        let (above_one, below_two) = (self.power - 1.0, 2.0 - self.power);
        let precision = row.weight / self.dispersion;
        let of_amount = if row.y > 0.0 { row.y * (-above_one * eta).exp() } else { 0.0 };
        let of_mean = (below_two * eta).exp();
        Derivatives {
            slope: precision * (of_amount - of_mean),
            curvature: precision * (above_one * of_amount + below_two * of_mean),
        }
    }
}

impl Distribution for Tweedie {
    fn mean(&self) -> &dyn Curve {
        &Exponential
    }

    /// The series sums, over j, the Poisson chance of j claims times the gamma chance that j claims exceed `y`.
    fn exceedance(&self, row: &RowForecast, y: f64) -> f64 {
        if y <= 0.0 {
            let chance_of_any_claim = |link: f64| -(-self.expected_claims(link.exp(), row.weight)).exp_m1();
            return if y < 0.0 { 1.0 } else { row.average(chance_of_any_claim) };
        }
        let shape = self.claim_shape();
        let chance = |link: f64| {
            let expected = self.expected_claims(link.exp(), row.weight);
            let y_over_claim_scale = shape * expected * y * (-link).exp();
            let log_poisson = |claims: f64| claims * expected.ln() - expected - lgamma(claims + 1.0);
            claim_series(expected, expected / (1.0 + shape), log_poisson)
                .iter()
                .map(|term| term.log_value.exp() * (1.0 - gamma_cdf(term.claims * shape, y_over_claim_scale)))
                .sum()
        };
        // As a function of the log mean, the chance rises at log y. The width of the rise is about an amount's
        // coefficient of variation there.
        let rise =
            Estimate { value: y.ln(), variance: self.dispersion * y.powf(self.power - 2.0) / row.weight };
        row.average_chance(chance, rise)
    }

    fn chance_of_reaching(&self, row: &RowForecast, y: f64) -> f64 {
        if y <= 0.0 { 1.0 } else { self.exceedance(row, y) }
    }

    fn quantiles(&self, row: &RowForecast, shares: &[f64]) -> Vec<f64> {
        let chance_of_zero = 1.0 - self.exceedance(row, 0.0);
        shares
            .iter()
            .map(|&share| if share <= chance_of_zero { 0.0 } else { self.search_quantile(row, share) })
            .collect()
    }

    /// The number of claims is drawn first. Their sum is then a single gamma variable.
    fn draw(&self, row: &RowForecast, links: &[f64], random: &mut Random) -> f64 {
        let mean = links[0].exp();
        let expected = self.expected_claims(mean, row.weight);
        let claims = poisson_draw(expected, random);
        if claims > 0.0 {
            gamma_draw(claims * self.claim_shape(), claims * mean / expected, random)
        } else {
            0.0
        }
    }

    /// By the law of total variance, this is the expectation of dispersion · μᵖ / weight plus the variance of the mean
    /// μ.
    fn variance(&self, row: &RowForecast, _: Estimate) -> Option<f64> {
        let mean = self.mean().at_new_observation(row)[0];
        // A log-normal μ with mean m and variance v has E μᵖ = mᵖ·(1 + v / m²)^(p·(p − 1) / 2).
        let spread = 1.0 + mean.variance / mean.value.powi(2).max(f64::MIN_POSITIVE);
        let mean_power = mean.value.powf(self.power) * spread.powf(0.5 * self.power * (self.power - 1.0));
        Some(self.dispersion * mean_power / row.weight + mean.variance)
    }
}
