//! What a family must provide for prediction: the predictive distribution of a new response at one row.
//!
//! That distribution is the family's own, averaged over the row's forecast of its linear predictors, or *links*. A
//! family gives at least its mean, its upper tail chance and a way to draw from it. Quantiles, prediction intervals and
//! quantile residuals follow from the tail chance by the default methods here. The `query` layer calls these methods
//! for each row, and needs to know no family.

use rand::Rng;

use super::curve::{Curve, critical_value};
use super::row_forecast::RowForecast;
use crate::data::Estimate;
use crate::support::interpolation::rising_root;
use crate::support::random::Random;
use crate::support::stats::{normal_cdf, normal_quantile};

/// A chance is kept this far from zero and one before its normal quantile is taken for a residual or a band.
const LEAST_CHANCE: f64 = 1e-12;

/// The search for a quantile looks no farther from zero than this place on [`Distribution::response_at`].
const FARTHEST_PLACE: f64 = 512.0;

/// The bisection for a discrete quantile ends at the latest when its two places are this close.
const PLACE_TOLERANCE: f64 = 1e-8;

/// A function that draws one row's response, given drawn values of the row's linear predictors.
pub(crate) type Drawer<'a> = Box<dyn Fn(&[f64], &mut Random) -> f64 + Sync + Send + 'a>;

/// The predictive distribution of a new response in one family.
pub(crate) trait Distribution: Sync {
    /// The mean response, or each class's chance, as a function of the linear predictors.
    fn mean(&self) -> &dyn Curve;

    /// The chance P(Y > y) for a new response Y. Classes are numbered from one.
    fn exceedance(&self, row: &RowForecast, y: f64) -> f64;

    /// The chance P(Y ≥ y), where `y` is a possible response.
    fn chance_of_reaching(&self, row: &RowForecast, y: f64) -> f64 {
        self.exceedance(row, y - self.spacing(row))
    }

    /// Draws a new response, given drawn `links` that already include the row's noise.
    fn draw(&self, row: &RowForecast, links: &[f64], random: &mut Random) -> f64;

    /// Prepares for many draws at one row. A family overrides this method if the draws can share costly work.
    fn drawer<'a>(&'a self, row: &'a RowForecast) -> Drawer<'a> {
        Box::new(move |links, random| self.draw(row, links, random))
    }

    /// The variance of a new response, or of a class's indicator, given the estimate of its mean. A censored time has
    /// no variance that the data could show, and gives `None`.
    fn variance(&self, _row: &RowForecast, _mean: Estimate) -> Option<f64> {
        None
    }

    /// The distance between successive possible responses of a row, or zero if the response is continuous.
    fn spacing(&self, _row: &RowForecast) -> f64 {
        0.0
    }

    /// A non-decreasing map from any real `place` to the row's possible responses. Quantiles are sought along this map.
    /// The default suits positive amounts and counts.
    fn response_at(&self, row: &RowForecast, place: f64) -> f64 {
        let spacing = self.spacing(row);
        if spacing > 0.0 { spacing * place.exp().floor() } else { place.exp() }
    }

    /// The value of one linear predictor after a normal `deviation` from its mean. A warped Gaussian response bends the
    /// deviation, and needs the deviations' variance to keep their mean.
    fn deviated(&self, row: &RowForecast, function: usize, deviation: f64, _variance: f64) -> f64 {
        row.links[function].value + deviation
    }

    /// Corrects a `variance` of the row's forecast by what the errors on left-out rows have shown. Only a Gaussian
    /// response is calibrated in this way.
    fn calibrated(&self, _row: &RowForecast, variance: f64) -> f64 {
        variance
    }

    /// The factor that the same calibration puts on the half-width of an interval of the given level.
    fn stretch(&self, _level: f64) -> f64 {
        1.0
    }

    /// For each probability p among the `shares`, the least response y with P(Y ≤ y) ≥ p.
    fn quantiles(&self, row: &RowForecast, shares: &[f64]) -> Vec<f64> {
        shares.iter().map(|&share| self.search_quantile(row, share)).collect()
    }

    /// Finds one quantile by inverting [`Self::exceedance`] numerically along [`Self::response_at`].
    fn search_quantile(&self, row: &RowForecast, share: f64) -> f64 {
        let response = |place: f64| self.response_at(row, place);
        let cdf = |place: f64| 1.0 - self.exceedance(row, response(place));

        // The bracket doubles upwards or downwards until it holds the quantile.
        let (mut low, mut high) = (-1.0, 1.0);
        while cdf(high) < share && high < FARTHEST_PLACE {
            (low, high) = (high, 2.0 * high);
        }
        while low < 0.0 && cdf(low) >= share {
            let is_least_response = low <= -FARTHEST_PLACE || response(low) == response(2.0 * low);
            if is_least_response {
                return response(low);
            }
            (low, high) = (2.0 * low, low);
        }

        if self.spacing(row) == 0.0 {
            // The normal score of the distribution function is nearly linear in the place, so secants converge quickly.
            let score = |chance: f64| normal_quantile(chance.clamp(1e-300, 1.0 - f64::EPSILON));
            return response(rising_root(|place| score(cdf(place)) - score(share), low, high));
        }
        // A discrete response is bisected until the bracket's ends are neighbouring responses.
        while high - low > PLACE_TOLERANCE && response(high) - response(low) > 1.5 * self.spacing(row) {
            let middle = 0.5 * (low + high);
            if cdf(middle) >= share {
                high = middle;
            } else {
                low = middle;
            }
        }
        response(high)
    }

    /// The lower and the upper end of the equal-tailed interval for a new response.
    fn prediction_interval(&self, row: &RowForecast, level: f64) -> (f64, f64) {
        let ends = self.quantiles(row, &[0.5 - 0.5 * level, 0.5 + 0.5 * level]);
        (ends[0], ends[1])
    }

    /// The randomised quantile residual (Dunn and Smyth 1996), which is standard normal if the model is right.
    ///
    /// The response lies between two `ends`, which are equal unless it is censored. A discrete or censored response
    /// covers a range of the distribution function, and the `uniform` random number picks a point in that range.
    fn normal_score(&self, row: &RowForecast, ends: (f64, f64), uniform: f64) -> f64 {
        self.score_by_chances(row, ends, uniform)
    }

    /// Computes [`Self::normal_score`] from the tail chances at the two ends. A family that overrides that method can
    /// still fall back on this one.
    fn score_by_chances(&self, row: &RowForecast, (lower, upper): (f64, f64), uniform: f64) -> f64 {
        let from_lower = self.chance_of_reaching(row, lower);
        let beyond_upper = self.exceedance(row, upper);
        let tail = beyond_upper + uniform * (from_lower - beyond_upper);
        -normal_quantile(tail.clamp(LEAST_CHANCE, 1.0 - LEAST_CHANCE))
    }
}

/// [`Curve::band`] for an average `chance`. The band stays between zero and one, and holds the chance itself.
///
/// The chance is modelled as Φ(z) with z   N(μ, σ²). Its mean is then Φ(a) with a = μ / √(1 + σ²), and its delta-method
/// `error` is r φ(a) with r = σ / √(1 + σ²). For the critical value q, the ends Φ(μ ± q σ) are
/// Φ((a ± q r) / √(1 - r²)).
pub(super) fn band_of_chance(chance: f64, error: f64, level: f64) -> (f64, f64) {
    /// An r of one or more would need an infinite σ, so r is capped just below one.
    const MOST_R: f64 = 0.99;

    let a = normal_quantile(chance.clamp(LEAST_CHANCE, 1.0 - LEAST_CHANCE));
    let density = (-0.5 * a * a).exp() / std::f64::consts::TAU.sqrt();
    let r = (error / density).min(MOST_R);
    let end = |side: f64| normal_cdf((a + side * critical_value(level) * r) / (1.0 - r * r).sqrt());
    (end(-1.0).min(chance), end(1.0).max(chance))
}

/// A response that is one of several classes, ordered or not. The classes are numbered from one.
pub(super) struct Classes<C> {
    /// The curve whose columns are the classes' chances.
    pub chances: C,
}

impl<C: Curve> Distribution for Classes<C> {
    fn mean(&self) -> &dyn Curve {
        &self.chances
    }

    fn exceedance(&self, row: &RowForecast, y: f64) -> f64 {
        self.chances.estimate(row).iter().skip(y as usize).map(|chance| chance.value).sum()
    }

    /// The draw is the first class at which the cumulative chance reaches a uniform random number.
    fn draw(&self, _: &RowForecast, links: &[f64], random: &mut Random) -> f64 {
        let chances = self.chances.at(links);
        let mut remaining: f64 = random.random();
        let passed = chances[..chances.len() - 1].iter().take_while(|&chance| {
            remaining -= chance;
            remaining > 0.0
        });
        (1 + passed.count()) as f64
    }

    fn variance(&self, row: &RowForecast, chance: Estimate) -> Option<f64> {
        Some(chance.value * (1.0 - chance.value) / row.weight)
    }

    fn spacing(&self, _: &RowForecast) -> f64 {
        1.0
    }
}
