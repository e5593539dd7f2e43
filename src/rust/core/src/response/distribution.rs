//! The predictive distribution of a new response, which each family gives beside its density.

use rand::Rng;

use super::curve::{Curve, RowForecast, normal_reach};
use crate::data::Estimate;
use crate::support::interpolation::rising_root;
use crate::support::random::Random;
use crate::support::stats::{normal_cdf, normal_quantile};

/// No chance is taken to be nearer to zero or one.
const LEAST_CHANCE: f64 = 1e-12;

/// It draws one row's response, given its linear predictors.
pub(crate) type Drawer<'a> = Box<dyn Fn(&[f64], &mut Random) -> f64 + Sync + Send + 'a>;

pub(crate) trait Distribution: Sync {
    /// The mean response, or each class's chance.
    fn mean(&self) -> &dyn Curve;

    /// The chance that a new response exceeds `y`. Classes count from one.
    fn exceedance(&self, row: &RowForecast, y: f64) -> f64;

    /// The chance that it is `y` or more.
    fn chance_of_reaching(&self, row: &RowForecast, y: f64) -> f64 {
        self.exceedance(row, y - self.step(row))
    }

    /// A new response, given its linear predictors.
    fn draw(&self, row: &RowForecast, links: &[f64], random: &mut Random) -> f64;

    /// For many draws of one row.
    fn drawer<'a>(&'a self, row: &'a RowForecast) -> Drawer<'a> {
        Box::new(move |links, random| self.draw(row, links, random))
    }

    /// The variance of a new response, or of a class's indicator, whose mean has this estimate. A censored time has
    /// none that the data could show.
    fn variance(&self, _row: &RowForecast, _mean: Estimate) -> Option<f64> {
        None
    }

    /// The distance between a row's possible responses; zero if they are continuous.
    fn step(&self, _row: &RowForecast) -> f64 {
        0.0
    }

    /// An increasing map from the real line onto a row's possible responses, along which quantiles are sought.
    fn response_at(&self, row: &RowForecast, place: f64) -> f64 {
        let step = self.step(row);
        if step > 0.0 { step * place.exp().floor() } else { place.exp() }
    }

    /// The linear predictor that lies a `deviation` from a row's mean, where deviations have this `variance`.
    fn deviated(&self, row: &RowForecast, function: usize, deviation: f64, _variance: f64) -> f64 {
        row.links[function].value + deviation
    }

    /// Some `variance` of a row's forecast, as the errors on left-out rows have corrected it.
    fn calibrated(&self, _row: &RowForecast, variance: f64) -> f64 {
        variance
    }

    /// The factor by which those errors have corrected the reach of an interval of this `level`.
    fn stretch(&self, _level: f64) -> f64 {
        1.0
    }

    /// The least responses that are not exceeded with these `shares` of the chance.
    fn quantiles(&self, row: &RowForecast, shares: &[f64]) -> Vec<f64> {
        shares.iter().map(|&share| self.sought_quantile(row, share)).collect()
    }

    /// One of those, by a search along [`Self::response_at`].
    fn sought_quantile(&self, row: &RowForecast, share: f64) -> f64 {
        let at = |place: f64| self.response_at(row, place);
        let below = |place: f64| 1.0 - self.exceedance(row, at(place));
        let (mut low, mut high) = (-1.0, 1.0);
        while below(high) < share && high < 512.0 {
            (low, high) = (high, 2.0 * high);
        }
        while low < 0.0 && below(low) >= share {
            if low <= -512.0 || at(low) == at(2.0 * low) {
                return at(low);
            }
            (low, high) = (2.0 * low, low);
        }
        if self.step(row) == 0.0 {
            // Normal scores are nearly straight in the place, which makes a secant quick.
            let score = |chance: f64| normal_quantile(chance.clamp(1e-300, 1.0 - f64::EPSILON));
            return at(rising_root(|place| score(below(place)) - score(share), low, high));
        }
        while high - low > 1e-8 && at(high) - at(low) > 1.5 * self.step(row) {
            let middle = 0.5 * (low + high);
            *(if below(middle) >= share { &mut high } else { &mut low }) = middle;
        }
        at(high)
    }

    fn prediction_interval(&self, row: &RowForecast, level: f64) -> (f64, f64) {
        let ends = self.quantiles(row, &[0.5 - 0.5 * level, 0.5 + 0.5 * level]);
        (ends[0], ends[1])
    }

    /// The randomised quantile residual (Dunn and Smyth 1996) of a response that lies between two ends, which are
    /// equal unless it is censored. The `uniform` number places it within the chance of that span.
    fn normal_score(&self, row: &RowForecast, ends: (f64, f64), uniform: f64) -> f64 {
        self.score_by_chances(row, ends, uniform)
    }

    /// That, from the chances of the two ends.
    fn score_by_chances(&self, row: &RowForecast, (lower, upper): (f64, f64), uniform: f64) -> f64 {
        let (before, after) = (self.chance_of_reaching(row, lower), self.exceedance(row, upper));
        -normal_quantile((after + uniform * (before - after)).clamp(LEAST_CHANCE, 1.0 - LEAST_CHANCE))
    }
}

/// [`Curve::band`] for a chance, which is taken to be Φ(z) with z ~ N(μ, σ²). Its mean is then Φ(a) with
/// a = μ / √(1 + σ²), and its `error` is r φ(a) with r = σ / √(1 + σ²).
pub(super) fn band_of_chance(chance: f64, error: f64, level: f64) -> (f64, f64) {
    let a = normal_quantile(chance.clamp(LEAST_CHANCE, 1.0 - LEAST_CHANCE));
    let density = (-0.5 * a * a).exp() / std::f64::consts::TAU.sqrt();
    let r = (error / density).min(0.99);
    let end = |side: f64| normal_cdf((a + side * normal_reach(level) * r) / (1.0 - r * r).sqrt());
    (end(-1.0).min(chance), end(1.0).max(chance))
}

/// One of several classes, ordered or not, whose chances are a curve.
pub(super) struct Classes<C>(pub C);

impl<C: Curve> Distribution for Classes<C> {
    fn mean(&self) -> &dyn Curve {
        &self.0
    }

    fn exceedance(&self, row: &RowForecast, y: f64) -> f64 {
        self.0.estimate(row).iter().skip(y as usize).map(|chance| chance.value).sum()
    }

    fn draw(&self, _: &RowForecast, links: &[f64], random: &mut Random) -> f64 {
        let chances = self.0.at(links);
        let mut left: f64 = random.random();
        let passed = chances[..chances.len() - 1].iter().take_while(|&chance| {
            left -= chance;
            left > 0.0
        });
        (1 + passed.count()) as f64
    }

    fn variance(&self, row: &RowForecast, chance: Estimate) -> Option<f64> {
        Some(chance.value * (1.0 - chance.value) / row.weight)
    }

    fn step(&self, _: &RowForecast) -> f64 {
        1.0
    }
}
