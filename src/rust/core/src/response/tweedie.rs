//! Amounts with zeros, of variance dispersion · μᵖ / weight for a power p between one and two, under the log link.
//!
//! Such an amount is the sum of a Poisson number of claims, each of which has a gamma distribution (Jørgensen 1987).

use libm::lgamma;

use super::counts::poisson_draw;
use super::curve::{Curve, Exponential, RowForecast};
use super::distribution::Distribution;
use super::family::Density;
use super::gamma::gamma_of_mean;
use crate::data::{Estimate, Outcome};
use crate::support::random::Random;
use crate::support::special::gamma_cdf;

/// Near one the density has a spike at each multiple of a claim, and rounded amounts would draw the power there.
pub(super) const POWERS: (f64, f64) = (1.05, 1.99);

/// A series ends where its terms are this far below the largest, in their logarithm.
const NEGLIGIBLE: f64 = 25.0;

pub(super) struct Tweedie {
    pub dispersion: f64,
    pub power: f64,
}

impl Tweedie {
    /// That of one claim.
    fn shape(&self) -> f64 {
        (2.0 - self.power) / (self.power - 1.0)
    }

    /// The mean number of claims behind a `mean` amount.
    fn claims(&self, mean: f64, weight: f64) -> f64 {
        weight * mean.powf(2.0 - self.power) / (self.dispersion * (2.0 - self.power))
    }
}

/// The numbers of claims from one on that matter in a series, each with the logarithm of its term. The terms have a
/// bell's shape, with its `peak` and `variance` about as given. A wide bell is summed by strides, which its terms allow for.
fn series(peak: f64, variance: f64, log_term: impl Fn(f64) -> f64) -> Vec<(f64, f64)> {
    let (first, stride) = (peak.round().clamp(1.0, 1e15), (0.7 * variance.sqrt()).floor().max(1.0));
    let at = |count: f64| (count, log_term(count) + stride.ln());
    let mut terms = vec![at(first)];
    let least = terms[0].1 - NEGLIGIBLE;
    for side in [-stride, stride] {
        let counts = (1..1000).map(|step| first + side * f64::from(step)).take_while(|&count| count >= 1.0);
        terms.extend(counts.map(at).take_while(|term| term.1 > least));
    }
    terms
}

impl Density for Tweedie {
    fn kernel(&self, row: Outcome, eta: f64) -> f64 {
        let (falling, rising) = (self.power - 1.0, 2.0 - self.power);
        let of_amount = if row.y > 0.0 { row.y * (-falling * eta).exp() / falling } else { 0.0 };
        -row.weight / self.dispersion * (of_amount + (rising * eta).exp() / rising)
    }

    /// By the series of Dunn and Smyth (2005), Σ zʲ / (j! Γ(jα)) / y, where α is a claim's shape.
    fn constant(&self, row: Outcome) -> f64 {
        if row.y == 0.0 {
            return 0.0;
        }
        let (shape, peak) = (self.shape(), self.claims(row.y, row.weight));
        let log_z = (1.0 + shape) * peak.ln() + shape * shape.ln();
        let terms = series(peak, peak / (1.0 + shape), |count| {
            count * log_z - lgamma(count + 1.0) - lgamma(count * shape)
        });
        let largest = terms.iter().map(|term| term.1).fold(f64::MIN, f64::max);
        largest + terms.iter().map(|term| (term.1 - largest).exp()).sum::<f64>().ln() - row.y.ln()
    }

    fn slopes(&self, row: Outcome, eta: f64) -> (f64, f64) {
        let (falling, rising, precision) = (self.power - 1.0, 2.0 - self.power, row.weight / self.dispersion);
        let of_amount = if row.y > 0.0 { row.y * (-falling * eta).exp() } else { 0.0 };
        let of_mean = (rising * eta).exp();
        (precision * (of_amount - of_mean), precision * (falling * of_amount + rising * of_mean))
    }
}

impl Distribution for Tweedie {
    fn mean(&self) -> &dyn Curve {
        &Exponential
    }

    fn exceedance(&self, row: &RowForecast, y: f64) -> f64 {
        if y <= 0.0 {
            let of_any_claim = |link: f64| -(-self.claims(link.exp(), row.weight)).exp_m1();
            return if y < 0.0 { 1.0 } else { row.average(of_any_claim) };
        }
        let shape = self.shape();
        let chance = |link: f64| {
            let claims = self.claims(link.exp(), row.weight);
            let scaled = shape * claims * y * (-link).exp();
            let terms = series(claims, claims / (1.0 + shape), |count| {
                count * claims.ln() - claims - lgamma(count + 1.0)
            });
            terms.iter().map(|(count, log)| log.exp() * (1.0 - gamma_cdf(count * shape, scaled))).sum()
        };
        let variance = self.dispersion * y.powf(self.power - 2.0) / row.weight;
        row.average_chance(chance, Estimate { value: y.ln(), variance })
    }

    fn chance_of_reaching(&self, row: &RowForecast, y: f64) -> f64 {
        if y <= 0.0 { 1.0 } else { self.exceedance(row, y) }
    }

    fn quantiles(&self, row: &RowForecast, shares: &[f64]) -> Vec<f64> {
        let of_zero = 1.0 - self.exceedance(row, 0.0);
        shares
            .iter()
            .map(|&share| if share <= of_zero { 0.0 } else { self.sought_quantile(row, share) })
            .collect()
    }

    fn draw(&self, row: &RowForecast, links: &[f64], random: &mut Random) -> f64 {
        let (mean, claims) = (links[0].exp(), self.claims(links[0].exp(), row.weight));
        let count = poisson_draw(claims, random);
        if count > 0.0 { gamma_of_mean(count * self.shape(), count * mean / claims, random) } else { 0.0 }
    }

    fn variance(&self, row: &RowForecast, mean: Estimate) -> Option<f64> {
        Some(self.dispersion * mean.value.powf(self.power) / row.weight + mean.variance)
    }
}
